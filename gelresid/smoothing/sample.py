"""A weighted sample on a robust standard scale, as the bandwidth selectors need it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gelresid.exceptions import DataError
from gelresid.numerics.arrays import FloatArray, IntArray

#: Values further than this many scales from the centre have no say in a bandwidth.
WINDOW = 16.0


def distinct(values: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Give the sorted distinct values, with the total weight of each."""
    order = np.argsort(values)
    ordered = values[order]
    # Residuals of identical rows can differ in their last digits.
    typical = np.abs(ordered[[len(ordered) // 4, -1 - len(ordered) // 4]]).max()
    starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > 1e-13 * typical)
    return ordered[np.append(starts[1:], len(ordered)) - 1], np.add.reduceat(weights[order], starts)


def linear_bins(positions: FloatArray) -> tuple[IntArray, FloatArray]:
    """Give the lattice node below each position, and the share that goes to the one above."""
    below = np.floor(positions)
    return below.astype(np.int64), positions - below


@dataclass(frozen=True)
class Sample:
    """Sorted distinct values with probabilities, worth ``size`` independent observations."""

    values: FloatArray
    probs: FloatArray
    size: float

    @classmethod
    def of(cls, values: FloatArray, probs: FloatArray, size: float) -> "Sample":
        """Sort and pool a sample, refusing one that does not vary."""
        values, probs = distinct(values, probs / probs.sum())
        if (probs > 0).sum() < 2:
            raise DataError(
                f"Every value is {values[probs.argmax()]:g}, so no bandwidth can be chosen. Use "
                "an expression that varies, or give bandwidth as a number."
            )
        return cls(values, probs, max(size, 2.0))

    @cached_property
    def _levels(self) -> FloatArray:
        return np.append(0.0, np.cumsum(self.probs))

    def quantile(self, level: float) -> float:
        """Average the quantiles near a level, so that rounding in the weights cannot move it."""
        width = 0.05 * min(level, 1 - level)
        masses = np.diff(self._levels.clip(level - width, level + width))
        return float(masses @ self.values / masses.sum())

    @cached_property
    def centre(self) -> float:
        """Give the median."""
        return self.quantile(0.5)

    @cached_property
    def scale(self) -> float:
        """Give the standard deviation, or that implied by a quantile range if it is smaller."""
        deviations = self.values - self.centre
        deviations -= self.probs @ deviations
        deviation = float(np.sqrt(self.probs @ deviations**2 * self.size / (self.size - 1)))
        heaviest = float(self.probs.max())
        for tail, normal in ((0.25, 1.349), (0.1, 2.563), (0.02, 4.107), (0.002, 5.756)):
            # A range that is mostly one tied value says nothing of the spread.
            if heaviest < 0.7 * (1 - 2 * tail) or (tail < 0.25 and heaviest < 1 - 2.5 * tail):
                return min(deviation, (self.quantile(1 - tail) - self.quantile(tail)) / normal)
        return deviation

    @cached_property
    def standard(self) -> tuple[FloatArray, FloatArray]:
        """Give the standardised values inside the window, with their probabilities."""
        values = (self.values - self.centre) / self.scale
        inside = np.abs(values) < WINDOW
        return values[inside], self.probs[inside]

    @cached_property
    def resolution(self) -> float:
        """Give the typical gap between neighbouring values, in scales: their rounding, if any."""
        values, probs = self.standard
        if len(values) < 2:
            return 1.0
        gaps, masses = distinct(np.diff(values), np.minimum(probs[1:], probs[:-1]))
        return float(gaps[np.searchsorted(np.cumsum(masses), 0.4999 * masses.sum())])

    @cached_property
    def step(self) -> float:
        """Give the step to which most of the values are rounded, in their own units, or else 0."""
        step = self.resolution * self.scale
        even = np.abs(np.diff(self.values) - step) < 1e-3 * step
        return step if even.sum() > 2 and self.probs[1:] @ even > 0.5 else 0.0

    def thinned(self, most: int = 1000) -> tuple[FloatArray, FloatArray]:
        """Give at most ``most`` of the values, each with the probability since the one before."""
        kept = np.flatnonzero(self.probs > 0)
        if len(kept) > most:
            levels = (np.arange(1, most + 1) - 1e-6) / most
            kept = np.unique(np.searchsorted(self._levels[1:], levels).clip(max=kept[-1]))
        return self.values[kept], np.diff(self._levels[kept + 1], prepend=0.0)

    def binned(self, per_scale: int) -> FloatArray:
        """Spread the probabilities over a lattice that runs from minus the window to plus it."""
        values, probs = self.standard
        below, share = linear_bins((values + WINDOW) * per_scale)
        count = int(2 * WINDOW * per_scale) + 2
        return np.bincount(below, probs * (1 - share), count) + np.bincount(
            below + 1, probs * share, count
        )
