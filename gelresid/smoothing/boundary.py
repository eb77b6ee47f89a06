"""Boundary kernels, from local polynomial fits to the empirical distribution.

Near a bound a kernel is cut off, and loses the moments that give it its order. The boundary kernel
at a point adds a polynomial times the family's second-order kernel, chosen so that the moments over
the support are right again. That is the equivalent kernel of a local polynomial fit. The polynomial
is written as a combination of a few fixed kernels, so that ordinary kernel sums give the estimate.
"""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import cache, cached_property, lru_cache
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev, legendre

from gelresid.numerics.arrays import BoolArray, FloatArray, row_blocks
from gelresid.smoothing.kernels import Kernel
from gelresid.smoothing.sums import KernelSum
from gelresid.smoothing.support import WHOLE_LINE, Support

#: An ordinary estimate from a kernel, a bandwidth, points and a derivative; points come last in it.
Estimate = Callable[[Kernel, float, FloatArray, int], FloatArray]

# Beyond this many moments, the terms of the polynomial cancel to the rounding in their sums.
_MOST_MOMENTS = 8
# The length of the Chebyshev series that stand for a linear solve at each point.
_SERIES = 96

_gauss_legendre = cache(legendre.leggauss)


def _scaled(kernel: Kernel, bandwidth: float, gaps: FloatArray, derivative: int) -> FloatArray:
    return kernel(gaps / bandwidth, derivative) / bandwidth ** (derivative + 1)


@dataclass(frozen=True)
class Smoother:
    """A kernel and a bandwidth on a support; away from its ends, the ordinary kernel.

    Derivative 0 is the density, 1 its slope, and -1 the distribution function.
    """

    kernel: Kernel
    bandwidth: float
    support: Support = WHOLE_LINE

    @cached_property
    def _terms(self) -> list[Kernel]:
        count = min(self.kernel.order, _MOST_MOMENTS)
        return [self.kernel.term(degree) for degree in range(count)]

    @cached_property
    def _span(self) -> float:
        """Give the terms' bandwidth: the kernel's, up to a share of the support's length.

        Any wider, they would cancel to rounding, and the fit is all but a global polynomial anyway.
        """
        weight, length = self._terms[0], self.support.high - self.support.low
        # Once narrowed, they must still reach across the support, or they would have kinks in it.
        share = max(4 / (len(self._terms) * weight.width), 1 / weight.reach())
        return min(self.bandwidth, share * length)

    @property
    def _reach(self) -> float:
        return self.kernel.reach(len(self._terms)) * self.bandwidth

    def _near(self, points: FloatArray) -> BoolArray:
        """Mark the points inside the support at which an end cuts the kernel off."""
        return np.minimum(points - self.support.low, self.support.high - points) < self._reach

    def _quadrature(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give a Gauss-Legendre rule in the gap to a row, over the part that the support leaves."""
        nodes, weights = _gauss_legendre(36 + 4 * self.kernel.order)
        first = np.maximum(points - self.support.high, -self._reach)[:, None]
        half = (np.minimum(points - self.support.low, self._reach)[:, None] - first) / 2
        return first + half * (1 + nodes), half * weights

    def _solve(self, points: FloatArray, derivative: int) -> FloatArray:
        """Solve for the multiples of the terms that restore the moments, a row to a point."""
        count, span, (gaps, weights) = len(self._terms), self._span, self._quadrature(points)
        powers = np.vander(gaps.ravel() / span, count, increasing=True).reshape(*gaps.shape, -1)
        shapes = [_scaled(term, span, gaps, 0) for term in self._terms]
        shapes.append(_scaled(self.kernel, self.bandwidth, gaps, derivative))
        moments = (np.stack(shapes, axis=1) * weights[:, None] @ powers).swapaxes(1, 2)
        wanted = np.eye(count)[:, [derivative]] / (-span) ** derivative
        return np.linalg.solve(moments[..., :-1], wanted - moments[..., -1:])[..., 0]

    @lru_cache(64)  # noqa: B019, as a smoother holds no data
    def _series(self, first: float, last: float, derivative: int) -> FloatArray:
        """Give the multiples as Chebyshev series, over a stretch on which they are smooth."""
        nodes = chebyshev.chebpts1(_SERIES)
        solved = self._solve(first + (last - first) * (1 + nodes) / 2, derivative)
        return np.linalg.solve(chebyshev.chebvander(nodes, _SERIES - 1), solved)

    def _interpolate(self, points: FloatArray, derivative: int) -> FloatArray:
        """Evaluate the series, which break wherever the kernel begins to reach an end."""
        low, high, reach = self.support.low, self.support.high, self._reach
        breaks = np.unique(self.support.clip(np.array([low, low + reach, high - reach, high])))
        found = np.zeros((len(self._terms), len(points)))
        for first, last in pairwise(breaks[np.isfinite(breaks)].tolist()):
            rows = np.flatnonzero((first <= points) & (points <= last))
            for block in row_blocks(len(rows), _SERIES) if len(rows) else ():
                angles = np.arccos(2 * (points[rows[block]] - first) / (last - first) - 1)
                waves = np.cos(np.outer(np.arange(_SERIES), angles))
                found[:, rows[block]] = self._series(first, last, derivative).T @ waves
        return found

    def _multiples(self, points: FloatArray, derivative: int) -> FloatArray:
        """Give the multiples at points near an end, a row to a term.

        They are found in bandwidths from the nearer end, so that all half-lines share their series.
        """
        ends, found = self.support.ends, np.empty((len(self._terms), len(points)))
        nearer = np.abs(points - ends[:, None]).argmin(axis=0)
        for side, origin in enumerate(ends):
            moved = Support(*((end - origin) / self.bandwidth for end in astuple(self.support)))
            places = (points[nearer == side] - origin) / self.bandwidth
            unit = Smoother(self.kernel, 1.0, moved)
            found[:, nearer == side] = unit._interpolate(places, derivative)
        return found / self.bandwidth**derivative

    def _fit(self, estimate: Estimate, points: FloatArray, derivative: int) -> FloatArray:
        """Add the terms to the ordinary estimate, at points inside the support."""
        total, near = estimate(self.kernel, self.bandwidth, points, derivative), self._near(points)
        if near.any():
            multiples = self._multiples(points[near], max(derivative, 0))
            total[..., near] += sum(
                multiple * estimate(term, self._span, points[near], min(derivative, 0))
                for multiple, term in zip(multiples, self._terms, strict=True)
            )
        return total

    def _distribution(self, estimate: Estimate, points: FloatArray) -> FloatArray:
        """Fit the step function over the support, and tie the fit to its known ends.

        The fit's error at an end is of the order of its bias and noise elsewhere. It is taken off
        there in full, and by less as the weight on that end falls.
        """
        low, high, ends = self.support.low, self.support.high, self.support.ends
        mass = estimate(self.kernel, self.bandwidth, np.array([np.inf]), -1)

        def within(kernel: Kernel, width: float, at: FloatArray, derivative: int) -> FloatArray:
            beyond = kernel((at - high) / width, -1) if high < np.inf else 0.0
            return estimate(kernel, width, at, derivative) - mass * beyond

        fitted = self._fit(within, np.append(ends, points), -1)
        errors, weight = fitted[..., : len(ends)] - mass * (ends == high), self._terms[0]
        gaps = np.abs(points - ends[:, None])
        shares = weight(gaps / self._span) / weight(np.zeros(1)) * (1 - gaps / (high - low))
        inside = fitted[..., len(ends) :] - errors @ shares
        return np.where(points <= low, 0.0, np.where(points >= high, mass, inside))

    def apply(self, estimate: Estimate, points: FloatArray, derivative: int) -> FloatArray:
        """Combine ordinary estimates into the one with the boundary kernel."""
        if not self.support.bounded:
            return estimate(self.kernel, self.bandwidth, points, derivative)
        inside = self.support.clip(points.clip(-1e200, 1e200))
        if derivative < 0:
            return self._distribution(estimate, inside)
        return np.where(self.support.excludes(points), 0.0, self._fit(estimate, inside, derivative))

    def sum(
        self,
        values: FloatArray,
        weights: FloatArray,
        points: FloatArray,
        derivative: int,
        extra: int = 0,
    ) -> FloatArray:
        """Sum the rows' kernels, differentiated ``extra`` times as the rows' values fall.

        Rows outside the support are left out, so that the sum describes the density inside it.
        """
        if self.support.bounded:
            weights = weights * ~self.support.excludes(values)

        def total(kernel: Kernel, width: float, at: FloatArray, order: int) -> FloatArray:
            return KernelSum(values, weights, kernel, width, order + extra)(at, order + extra)

        return self.apply(total, points, derivative)

    def matrix(self, values: FloatArray, points: FloatArray, derivative: int) -> FloatArray:
        """Give each value's kernel at each point, with a row for a value."""

        def kernels(kernel: Kernel, width: float, at: FloatArray, order: int) -> FloatArray:
            return _scaled(kernel, width, at - values[:, None], order)

        return self.apply(kernels, points, derivative)

    def peaks(self, points: FloatArray) -> FloatArray:
        """Give the weight that the density at each point puts on a row at that same point."""

        def peak(kernel: Kernel, width: float, at: FloatArray, order: int) -> FloatArray:
            return np.full(len(at), _scaled(kernel, width, np.zeros(1), order)[0])

        return self.apply(peak, points, 0)

    def inflation(self, points: FloatArray) -> FloatArray:
        """Give the integral of the squared kernel at each point, over that of the ordinary one."""
        ratios = np.ones(len(points))
        if not self.support.bounded:
            return ratios
        near = np.flatnonzero(~self.support.excludes(points) & np.isfinite(points))
        near = near[self._near(points[near])]
        for block in row_blocks(len(near), 64):
            at = points[near[block]]
            gaps, weights = self._quadrature(at)
            heights = _scaled(self.kernel, self.bandwidth, gaps, 0)
            for multiple, term in zip(self._multiples(at, 0), self._terms, strict=True):
                heights += multiple[:, None] * _scaled(term, self._span, gaps, 0)
            squares = (weights * heights**2).sum(axis=1)
            ratios[near[block]] = squares * self.bandwidth / self.kernel.variance_constant(0)
        return ratios
