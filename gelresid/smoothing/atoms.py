"""Which repeated values are atoms, and a distribution function that keeps its jumps there.

The rules look only at how often each value occurs, so a frequency weight acts as repeated rows do,
and sampling weights have no say.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from gelresid.numerics.arrays import BoolArray, FloatArray, IntArray
from gelresid.smoothing.curve import Curve
from gelresid.smoothing.sample import Sample

_NEIGHBOURS = 5
_FEWEST_TO_SMOOTH = 10
# Values further apart than this many standard deviations are categories, and not rounding.
_COARSE = 0.4


@dataclass(frozen=True)
class Atoms:
    """Sorted values that have probability of their own; ``slots`` is each row's, or -1."""

    values: FloatArray
    slots: IntArray

    @cached_property
    def rows(self) -> BoolArray:
        """Mark the rows that are at an atom."""
        return self.slots >= 0


def _usual_counts(counts: FloatArray, chosen: IntArray) -> FloatArray:
    """Give the median count around some values, or that of all values if it is greater."""
    windows = sliding_window_view(np.pad(counts, _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1)
    return np.maximum(np.median(windows[chosen], axis=1), np.median(counts))


def mark_atoms(values: FloatArray, counts: FloatArray, copied: bool, rounding: bool) -> BoolArray:
    """Mark the atoms among sorted distinct values, given how often each occurs.

    ``copied`` says that ties come from copies of whole rows. ``rounding`` asks that the values of
    a rounded variable be marked too, if their jumps are larger than the sampling error.
    """
    size, marked = counts.sum(), np.zeros(len(values), bool)
    below = np.cumsum(counts) - counts / 2
    # Such a jump exceeds the standard error of the distribution function at that value.
    large = (counts >= 3) & (counts**2 > below * (1 - below / size))
    tied = np.flatnonzero(counts >= 5)
    count, usual = counts[tied], _usual_counts(counts, tied)
    if copied:
        marked[tied] = large[tied] & (count >= 10 * usual)
        return marked
    # The chance of so high a count from rounding, even at twice the density of its neighbours.
    chance = special.gammainc(count, 2 * usual)
    marked[tied] = (chance < 0.01 / len(values)) | (large[tied] & (count >= 5 * usual))
    if len(tied) and len(values) > 1:
        # A top code may be no more frequent than the values of a grid, but it stands far from them.
        gaps = np.diff(values, prepend=-np.inf, append=np.inf)
        apart = np.minimum(gaps[:-1], gaps[1:]) / Sample(values, counts / size, size).scale
        marked[tied] |= large[tied] & (apart[tied] > _COARSE)
    few = marked.any() and (~marked).sum() < _FEWEST_TO_SMOOTH
    discrete = counts[large & ~marked].sum() > counts[~marked].sum() / 2
    if discrete and not few and not rounding and len(values) > 1:
        discrete = Sample(values, counts / size, size).resolution > _COARSE
    return marked | few | discrete


@dataclass(frozen=True)
class JumpCurve:
    """A distribution function with ``jumps`` at ``atoms``, and a share ``rest`` that is smooth."""

    atoms: FloatArray
    jumps: FloatArray
    rest: float
    smooth: Curve

    @classmethod
    def of(cls, curve: Curve, atoms: Atoms) -> "JumpCurve":
        """Take the rows at atoms out of a kernel estimate."""
        rows, probs = atoms.rows, curve.weights[0]
        rest = float(probs[~rows].sum())
        weights = tuple(part[~rows] / rest for part in curve.weights)
        smooth = replace(curve, values=curve.values[~rows], weights=weights)
        jumps = np.bincount(atoms.slots[rows], probs[rows])
        return cls(curve.support.clip(atoms.values), jumps, rest, smooth)

    def raw(self, points: FloatArray, derivative: int) -> FloatArray:
        """Add the jumps to the raw sum of kernels."""
        steps = np.append(0.0, np.cumsum(self.jumps))[np.searchsorted(self.atoms, points, "right")]
        return steps + self.rest * self.smooth.raw(points, derivative)

    @cached_property
    def _steps(self) -> FloatArray:
        """Give the probability of the first so many atoms, with any negative share left out."""
        steps = np.append(0.0, np.cumsum(self.jumps.clip(0)))
        return steps / (steps[-1] + max(self.rest, 1e-15))

    def proper(self, points: FloatArray, derivative: int) -> FloatArray:
        """Add the jumps to the proper form of the smooth part."""
        steps = self._steps[np.searchsorted(self.atoms, points, "right")]
        return steps + (1 - self._steps[-1]) * self.smooth.proper(points, derivative)

    def quantile(self, levels: FloatArray) -> FloatArray:
        """Give the least points at which the proper form reaches some levels."""
        passed = np.searchsorted(self.proper(self.atoms, -1), levels - 1e-13)
        within = (levels - self._steps[passed]) / (1 - self._steps[-1])
        fences = np.concatenate([[-np.inf], self.atoms, [np.inf]])
        found = np.where(within > 1 + 1e-9, np.inf, self.smooth.quantile(within.clip(0, 1)))
        return found.clip(fences[passed], fences[passed + 1])
