"""Pointwise intervals and simultaneous bands. Both are formed in ``Limits._around``.

They are centred on the estimate less its estimated smoothing bias, and use the variance of that
difference (Calonico, Cattaneo and Farrell 2018).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from gelresid.distribution.estimator import Estimator
from gelresid.distribution.influence import CurveInfluence
from gelresid.numerics.arrays import FloatArray, IntArray
from gelresid.numerics.parallel import Seed, seed_sequence
from gelresid.smoothing.sums import kernel_sum

_MOST_POINTS = 400
_POINTS_A_BANDWIDTH = 4
_DRAWS = 5_000
_MIDDLE = np.array([0.4, 0.5, 0.6])
# The influence's skewness takes a pass over the units for each point, and its effect on the limits
# fades as the root of their number.
_SKEW_MATTERS_UP_TO = 20_000


@dataclass(frozen=True)
class Limits:
    """Confidence limits at some points, as two rows: the lower and the upper."""

    estimator: Estimator
    points: FloatArray
    proper: bool

    @cached_property
    def _influence(self) -> CurveInfluence:
        """Give the influence at the points and, for a distribution function, near the median."""
        estimator, points = self.estimator, self.points
        if estimator.derivative < 0:
            points = np.append(points, estimator.function.quantile(_MIDDLE))
        return CurveInfluence(estimator.debiased, points, for_limits=True)

    @cached_property
    def _errors(self) -> FloatArray:
        """Give the standard errors; near a known end, the largest that the parameters allow.

        There an error in the parameters moves rows across the end, and the rows that would show
        how much that matters may be the ones that have moved away.
        """
        errors = self._influence.errors
        if self.estimator.known.bounded and self.estimator.target.estimated:
            for shift in (-2.0, -1.0, 1.0, 2.0):
                errors = np.maximum(errors, replace(self._influence, shift=shift).errors)
        return errors[: len(self.points)]

    @cached_property
    def _values(self) -> FloatArray:
        return self.estimator(self.points, self.proper)

    @cached_property
    def _centres(self) -> FloatArray:
        return self.estimator.debiased(self.points, proper=False)

    @cached_property
    def _bias_left(self) -> FloatArray:
        return _oversmoothing(self.estimator.debiased, self.points, self._centres)

    @cached_property
    def _one_row(self) -> float:
        """Give the ratio of variance to height where rows are scarce, and so Poisson in number."""
        curve, size = self.estimator.debiased.curve, self.estimator.target.size
        if self.estimator.derivative < 0:
            return 1 / size
        return curve.kernel.variance_constant(0) / (size * curve.bandwidth)

    @cached_property
    def _inflation(self) -> FloatArray:
        """Give the factor by which a bound raises a density's variance at each point."""
        if self.estimator.derivative < 0:
            return np.ones(len(self.points))
        return self.estimator.debiased.curve.smoother.inflation(self.points)

    @cached_property
    def _growth(self) -> FloatArray:
        """Give the rate at which the variance grows as the truth moves down, and up."""
        size = self.estimator.target.size
        highest = 1.0 if self.estimator.derivative < 0 else np.inf
        slope = self._one_row * self._inflation - 2 * self._centres.clip(0, highest) / size
        if self.estimator.derivative == 0:
            return np.array([0 * slope, slope]).clip(0)
        rates = [slope]
        if self.estimator.target.fit.sampling.size <= _SKEW_MATTERS_UP_TO:
            rates.append(self._influence.variance_growth[: len(self.points)])
        return np.array([-np.fmin.reduce(rates), np.fmax.reduce(rates)]).clip(0)

    def _moving_jumps(self, critical: float) -> FloatArray:
        """Give the probability of the atoms that may truly lie on the other side of each point."""
        estimator = self.estimator
        if estimator.atoms is None or not estimator.jump_errors.any():
            return np.zeros((2, 1))
        rows, places = estimator.atoms.rows, estimator.jumps
        masses = np.bincount(estimator.atoms.slots[rows], estimator.target.positive_probs[rows])
        latest, found, earliest = (
            kernel_sum(at, masses, self.points, estimator.curve.kernel, 0.0, -1)
            for at in places + np.outer([1, 0, -1], critical * estimator.jump_errors)
        )
        return np.array([found - latest, earliest - found])

    def _around(self, critical: float, widest: float = np.inf) -> FloatArray:
        """Give the heights within ``critical`` standard errors of the centre.

        Where a height would imply a larger variance than the sample shows, it is judged by that
        variance, as in Wilson's interval for a proportion. So a stretch without rows keeps the
        width that their absence leaves open.
        """
        estimator, shift = self.estimator, critical**2 * self._growth / 2
        margins = shift + np.hypot(shift, critical * self._errors)
        margins += np.outer([-1, 1], self._bias_left).clip(0)
        margins = np.minimum(margins, widest) + self._moving_jumps(critical)
        values = self._values
        highest = 1.0 if estimator.derivative < 0 else np.inf
        centres = self._centres.clip(0, highest)
        lower = np.minimum(centres - margins[0], values)
        limits = np.array([lower, np.maximum(centres + margins[1], values)])
        limits = np.where(estimator.known.excludes(self.points), values, limits)
        return limits.clip(0, highest) if self.proper else limits

    def pointwise(self, alpha: float) -> FloatArray:
        """Give intervals that each cover their own point."""
        return self._around(special.ndtri(1 - alpha / 2))

    def band(self, alpha: float, seed: Seed) -> FloatArray:
        """Give a band that covers all the points at once.

        Its width follows the standard error. That of a distribution function stops growing at its
        least width near the median, and from there on the band is Kolmogorov's, of constant width.
        """
        rng, pointwise = np.random.default_rng(seed_sequence(seed)), self.pointwise(alpha)
        errors, ceiling = self._errors, np.inf
        if not errors.max(initial=0.0) > 0:
            return pointwise
        if self.estimator.derivative < 0:
            # A moment or an atom can fix the height at the median, which leaves no error there.
            ceiling = max(self._influence.errors[len(errors) :].min(), errors.max() / 10)
        chosen = self._representatives()
        scales = np.minimum(1.0, ceiling / errors[chosen]) * self._influence.errors[chosen]
        covariance = self._influence.at(chosen).covariance() / np.outer(scales, scales)
        variances, axes = np.linalg.eigh(covariance)
        # The symmetric root is the one that rounding in the covariance cannot rotate.
        root = axes * np.sqrt((variances - 1e-12 * variances[-1]).clip(0)) @ axes.T
        largest = np.abs(rng.standard_normal((_DRAWS, len(chosen))) @ root).max(axis=1)
        critical = max(float(np.quantile(largest, 1 - alpha)), special.ndtri(1 - alpha / 2))
        lower, upper = self._around(critical, critical * ceiling)
        return np.array([np.minimum(lower, pointwise[0]), np.maximum(upper, pointwise[1])])

    def _representatives(self) -> IntArray:
        """Choose the points at which to simulate: not those with less error than one row makes."""
        errors, curve = self._influence.errors[: len(self.points)], self.estimator.debiased.curve
        order = np.argsort(self.points)
        active = order[errors[order] >= min(self._one_row, errors.max() / 2)]
        if curve.bandwidth and self.estimator.atoms is None:
            step = curve.bandwidth * curve.kernel.width / _POINTS_A_BANDWIDTH
            # A boundary kernel is narrower in effect, by as much as its variance is greater.
            gaps = np.diff(self.points[active]) * self._inflation[active[1:]]
            # The odd offset keeps the points of a regular grid away from the cells' borders.
            cells = np.floor(np.append(0.0, np.cumsum(gaps)) / step + 0.381966)
            active = active[np.unique(cells, return_index=True)[1]]
        return active[np.unique(np.linspace(0, len(active) - 1, _MOST_POINTS).round().astype(int))]


def _oversmoothing(estimator: Estimator, points: FloatArray, heights: FloatArray) -> FloatArray:
    """Give how far a distribution function's step form lies above it, where that is not chance.

    One bandwidth cannot suit both tails of a skewed law, and the short one is then oversmoothed.
    The gap counts for nothing up to two of its standard errors, and in full from three.
    """
    curve, size = estimator.curve, estimator.target.size
    if estimator.derivative == 0 or not curve.bandwidth:
        return np.zeros(len(points))
    reach = curve.bandwidth * curve.kernel.width
    around = points + reach * np.array([[-1.0], [0.0], [1.0]])
    before, at, after = estimator.steps.curve.raw(around.ravel(), -1).reshape(3, -1)
    # The integral of the squared gap between one row's kernel and its step.
    tail = curve.kernel(np.linspace(-curve.kernel.reach(), 0.0, 801)[1::2], -1)
    spill = 2 * curve.bandwidth * curve.kernel.reach() * (tail**2).mean()
    errors = np.sqrt(spill * (np.abs(after - before) + 1 / size) / (2 * reach * size))
    return (at - heights) * (np.abs(at - heights) / errors - 2).clip(0, 1)


def quantile_limits(estimator: Estimator, levels: FloatArray, alpha: float) -> FloatArray:
    """Give Woodruff's intervals, joined with the step form's where smoothing may bias them.

    That is wherever the gap between the two shows it, and beyond the quartiles, where the rows are
    too few to show it.
    """
    ends, places = _woodruff(estimator, levels, alpha), estimator.function.quantile(levels)
    gaps = _oversmoothing(estimator, places, estimator(places, proper=True))
    if estimator.curve.bandwidth and (biased := (gaps != 0) | (np.abs(levels - 0.5) > 0.25)).any():
        lower, upper = _woodruff(estimator.steps, levels[biased], alpha)
        ends[:, biased] = np.minimum(ends[0, biased], lower), np.maximum(ends[1, biased], upper)
    return ends


def _woodruff(estimator: Estimator, levels: FloatArray, alpha: float) -> FloatArray:
    """Give Woodruff's intervals: the quantiles at the ends of an interval for the level."""
    critical, quantile = special.ndtri(1 - alpha / 2), estimator.function.quantile
    places = quantile(levels)
    # At an atom the lower end turns on the height just before the jump.
    before = np.where(np.isin(places, estimator.jumps), np.nextafter(places, -np.inf), places)
    errors = CurveInfluence(estimator, np.append(before, places)).errors.reshape(2, -1)
    signs = np.array([[-1.0], [1.0]])
    ends = levels + signs * critical * errors
    if estimator.known.bounded:
        # The estimate is tied to zero or one at an end, however few the rows that show its rise.
        scarce = np.array([levels, 1 - levels]) * estimator.target.size < critical**2
        ends = np.where(scarce, signs, ends)
    found = quantile(np.nan_to_num(ends).clip(0, 1).ravel()).reshape(ends.shape)
    if len(estimator.jumps):
        nearest = np.searchsorted(estimator.jumps, found).clip(max=len(estimator.jumps) - 1)
        moves = estimator.jump_errors[nearest] * (estimator.jumps[nearest] == found)
        found = found + signs * critical * moves
    found = np.select([ends <= 0, ends >= 1, ends > 0], [-np.inf, np.inf, found], np.nan)
    return estimator.known.clip(found)
