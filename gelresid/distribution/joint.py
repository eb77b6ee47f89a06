"""The joint density and distribution function of two residuals, by a product of kernels."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, special

from gelresid import checks
from gelresid.distribution.estimator import NARROWER
from gelresid.distribution.influence import Influence, Pooling
from gelresid.distribution.target import Target
from gelresid.exceptions import DataError, InputError
from gelresid.numerics.arrays import FloatArray, row_blocks
from gelresid.smoothing.curve import Curve
from gelresid.smoothing.kernels import Kernel

Pair = tuple[Target, Target]

_WORKSPACE = 2_000_000
_MOST_NODES = 1_000


def _factors(
    values: FloatArray, at: FloatArray, kernel: Kernel, width: float, order: int
) -> FloatArray:
    """Give each row's kernel, or its step, at each of some places."""
    places, slots = np.unique(at, return_inverse=True)
    if not width:
        return (values[:, None] <= places).astype(float)[:, slots]
    reach = 2 * kernel.reach(1)
    distances = ((places - values[:, None]) / width).clip(-reach, reach)
    return (kernel(distances, order) / width ** (order + 1))[:, slots]


def joint_bandwidths(targets: Pair, wanted: object, kernel: Kernel, derivative: int) -> FloatArray:
    """Check a number or a pair of them, or adapt each margin's own choice to two dimensions.

    A density's bandwidths shrink more slowly in two. Correlation narrows both, as it does the
    best ones for a normal law.
    """
    given = checks.as_list(wanted)
    if len(given) not in (1, 2):
        raise InputError(f"bandwidth must be one choice or a pair of them, not {wanted!r:.60}.")
    given = given * (2 // len(given))
    widths = np.array(
        [t.bandwidth(w, kernel, derivative, None) for t, w in zip(targets, given, strict=True)]
    )
    covariance = np.cov([t.values for t in targets], aweights=targets[0].positive_probs)
    if (own := 1 - covariance[0, 1] ** 2 / covariance.diagonal().prod()) < 1e-10:
        raise DataError(
            f"{targets[0].label} and {targets[1].label} are multiples of each other, so they have "
            "no joint distribution to smooth. Describe one of them."
        )
    order = kernel.order
    slower = (
        targets[0].size ** (1 / (2 * order + 1) - 1 / (2 * order + 2)) if derivative == 0 else 1
    )
    factor = slower * own ** ((2 * order + 1) / (4 * order + 4))
    return np.where([isinstance(choice, str) for choice in given], factor * widths, widths)


@dataclass(frozen=True)
class JointEstimator:
    """A joint density (``derivative`` 0) or distribution function (-1), at rows of pairs."""

    targets: Pair
    kernel: Kernel
    bandwidths: FloatArray
    derivative: int

    def _margin(self, side: int, at: FloatArray, rows: slice = slice(None)) -> FloatArray:
        values = self.targets[side].values[rows]
        return _factors(values, at, self.kernel, self.bandwidths[side], self.derivative)

    def on_grid(self, first: FloatArray, second: FloatArray) -> FloatArray:
        """Give the raw estimate at every pair of some places."""
        probs, total = self.targets[0].probs, np.zeros((len(first), len(second)))
        for rows in row_blocks(len(probs), len(first) + len(second)):
            total += (self._margin(0, first, rows).T * probs[rows]) @ self._margin(1, second, rows)
        return total

    def _pieces(self, points: FloatArray) -> list[FloatArray]:
        step = max(_WORKSPACE // len(self.targets[0].values), 1)
        return [points[start : start + step] for start in range(0, max(len(points), 1), step)]

    def _terms(self, points: FloatArray) -> FloatArray:
        return self._margin(0, points[:, 0]) * self._margin(1, points[:, 1])

    def raw(self, points: FloatArray) -> FloatArray:
        """Give the sum of kernels."""
        (first, i), (second, j) = (np.unique(side, return_inverse=True) for side in points.T)
        if len(first) * len(second) <= 4 * len(points):
            return self.on_grid(first, second)[i, j]
        return np.concatenate(
            [self.targets[0].probs @ self._terms(p) for p in self._pieces(points)]
        )

    @cached_property
    def _excess(self) -> float:
        """Find the level above which a density's volume is one."""
        grids = []
        for target, width in zip(self.targets, self.bandwidths, strict=True):
            curve = Curve(target.values, (target.probs,), self.kernel, width)
            nodes = curve.lattice(count := int(np.ceil(3 / self.kernel.width)))[0]
            # Far outliers have all but no say in the level.
            kept = np.argsort(np.abs(nodes - target.sample.centre))[:_MOST_NODES]
            grids.append((nodes[kept], width / count))
        heights, cell = self.on_grid(grids[0][0], grids[1][0]), grids[0][1] * grids[1][1]

        def surplus(level: float) -> float:
            return float(((heights - level).clip(0) - heights).sum() * cell)

        if surplus(0.0) <= 1e-12:
            return 0.0
        return optimize.brentq(surplus, 0.0, heights.max(), xtol=1e-14 * heights.max())

    def __call__(self, points: FloatArray, proper: bool) -> FloatArray:
        values = self.raw(points)
        if not proper:
            return values
        return values.clip(0, 1) if self.derivative else (values - self._excess).clip(0)

    @cached_property
    def _pilots(self) -> list[tuple[Kernel, float]]:
        """Give the kernels that show how the estimate moves with each residual."""
        if self.derivative:
            return [target.pilot() for target in self.targets]
        return [(self.kernel, width) for width in self.bandwidths]

    def errors(self, points: FloatArray) -> FloatArray:
        """Give the standard errors, which allow for the parameters and the weights."""
        target, found = self.targets[0], []
        pooling, base = Pooling.by_row(target), target.fit.sampling.base_probs
        for piece in self._pieces(points):
            margins = [self._margin(side, piece[:, side]) for side in (0, 1)]
            terms, slopes = margins[0] * margins[1], np.zeros((len(target.fit.params), len(piece)))
            for side, own in enumerate(self.targets):
                rates = _factors(
                    own.values, piece[:, side], *self._pilots[side], self.derivative + 1
                )
                slopes += (own.expansion.gradient * base) @ (rates * margins[1 - side])
                if own.centred:
                    # Each row pulls on its absorbed effects by its own value.
                    terms = terms + np.outer(own.values, base @ (rates * margins[1 - side]))
            influence = Influence(pooling, terms - target.probs @ terms, slopes)
            found.append(influence.variance_terms().sum(axis=0))
        return np.sqrt(np.concatenate(found).clip(0))

    def limits(self, points: FloatArray, alpha: float, proper: bool) -> FloatArray:
        """Give Wilson's intervals around a bias-corrected estimate, with its own errors."""
        widths, size = self.bandwidths * NARROWER[self.derivative], self.targets[0].size
        debiased = replace(self, kernel=self.kernel.debiased, bandwidths=widths)
        highest, critical = 1.0 if self.derivative else np.inf, special.ndtri(1 - alpha / 2)
        centres = debiased.raw(points).clip(0, highest)
        one_row = (
            1.0 if self.derivative else debiased.kernel.variance_constant(0) ** 2 / widths.prod()
        )
        shift = critical**2 * (one_row - 2 * centres) / (2 * size)
        margin, values = np.hypot(shift, critical * debiased.errors(points)), self(points, proper)
        ends = (
            np.minimum(centres + shift - margin, values),
            np.maximum(centres + shift + margin, values),
        )
        return np.clip(ends, 0, highest) if proper else np.array(ends)
