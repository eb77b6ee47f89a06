"""A kernel estimate as a function on the whole line, raw or made proper."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

from gelresid.exceptions import DataError
from gelresid.numerics.arrays import FloatArray, IntArray
from gelresid.smoothing.boundary import Smoother
from gelresid.smoothing.kernels import Compact, Kernel
from gelresid.smoothing.sample import distinct
from gelresid.smoothing.sums import KernelSum
from gelresid.smoothing.support import WHOLE_LINE, Support

_MOST_NODES = 20_000_000
# Up to this many bandwidths, covering the gaps is cheaper than finding them.
_ONE_STRETCH = 300


@dataclass(frozen=True)
class Curve:
    """A sum of kernels; ``weights[j]`` multiplies their j-th derivative.

    A ``step`` spreads each value over the interval that is rounded to it. A boundary kernel is too
    steep for one point to stand for that interval.

    Nothing about the proper forms depends on the points at which they are evaluated.
    """

    values: FloatArray
    weights: tuple[FloatArray, ...]
    kernel: Kernel
    bandwidth: float
    support: Support = WHOLE_LINE
    step: float = 0.0

    @cached_property
    def smoother(self) -> Smoother:
        """Give the kernel as the support's ends change it."""
        return Smoother(self.kernel, self.bandwidth, self.support)

    @property
    def cut(self) -> bool:
        """Tell whether some values are near enough to an end for it to matter."""
        return self.support.cuts(self.values, self.bandwidth * self.kernel.width)

    def raw(self, points: FloatArray, derivative: int) -> FloatArray:
        """Evaluate the density (0) or the distribution function (-1) as the paper defines it."""
        if not self.bandwidth:
            return self._ordinary(self.kernel, 0.0, points, derivative)
        return self.smoother.apply(self._ordinary, points, derivative)

    def kernels(self, values: FloatArray, points: FloatArray, derivative: int) -> FloatArray:
        """Give what a row at each of some values would add at each point, a row to a value."""
        if not self.step:
            return self.smoother.matrix(values, points, derivative)
        places, shares = self.support.spread(values, self.step)
        each = self.smoother.matrix(places.ravel(), points, derivative)
        return np.tensordot(shares, each.reshape(*places.shape, len(points)), 1)

    @cached_property
    def _rows(self) -> tuple[FloatArray, tuple[FloatArray, ...]]:
        """Give the values and weights that are summed."""
        if not self.step:
            return self.values, self.weights
        places, shares = self.support.spread(self.values, self.step)
        return places.ravel(), tuple(np.outer(shares, part).ravel() for part in self.weights)

    def _ordinary(
        self, kernel: Kernel, bandwidth: float, points: FloatArray, derivative: int
    ) -> FloatArray:
        if (kernel, bandwidth) not in self._sums:
            values, weights = self._rows
            self._sums[kernel, bandwidth] = [
                KernelSum(values, part, kernel, bandwidth, extra)
                for extra, part in enumerate(weights)
            ]
        first, *rest = self._sums[kernel, bandwidth]
        total = first(points, derivative)
        for extra, term in enumerate(rest, start=1):
            total += term(points, derivative + extra)
        return total

    @cached_property
    def _sums(self) -> dict[tuple[Kernel, float], list[KernelSum]]:
        return {}

    def proper(self, points: FloatArray, derivative: int) -> FloatArray:
        """Evaluate a true density or distribution function."""
        if derivative == 0:
            mass, excess = self._repair
            return np.maximum(self.raw(points, 0) / mass - excess, 0.0)
        nodes, levels = self._table
        if self.bandwidth == 0:
            found = np.append(0.0, levels)[np.searchsorted(nodes, points, "right")]
            return np.where(np.isnan(points), np.nan, found)
        found = self._interpolant(points.clip(nodes[0], nodes[-1])).clip(0.0, 1.0)
        # The last cubic piece reaches one only to rounding.
        return np.where(points >= nodes[-1], 1.0, found)

    def quantile(self, levels: FloatArray) -> FloatArray:
        """Give the least points at which the proper distribution function reaches some levels."""
        nodes, table = self._table
        above = np.searchsorted(table, np.maximum(levels - 1e-13, 1e-300)).clip(0, len(nodes) - 1)
        low, high = nodes[np.maximum(above - 1, 0)], nodes[above]
        for _ in range(45 if self.bandwidth else 0):
            middle = (low + high) / 2
            reached = self._interpolant(middle) >= levels
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high

    def lattice(
        self, per_bandwidth: int, reach: float | None = None
    ) -> tuple[FloatArray, IntArray]:
        """Give evenly spaced nodes wherever a kernel reaches, and their places on the lattice."""
        reach = np.ceil(self.kernel.reach(len(self.weights)) if reach is None else reach)
        values = self._rows[0]
        cells = np.floor(np.array([values.min(), values.max()]) / self.bandwidth)
        breaks = np.zeros(0, dtype=int)
        if cells[1] - cells[0] > _ONE_STRETCH:
            cells = np.unique(np.floor(values / self.bandwidth))
            breaks = np.flatnonzero(np.diff(cells) > 2 * reach + 2)
        starts = cells[np.append(0, breaks + 1)] - reach
        ends = cells[np.append(breaks, -1)] + reach + 1
        counts = (ends - starts) * per_bandwidth + 1
        if counts.sum() > _MOST_NODES or np.abs(cells).max() > 1e13:
            raise DataError(
                f"A bandwidth of {self.bandwidth:g} is too small for the range of these values. "
                "Use a larger one, or give points with proper=False."
            )
        counts = counts.astype(np.int64)
        firsts = starts.astype(np.int64) * per_bandwidth - np.cumsum(counts) + counts
        places = np.repeat(firsts, counts) + np.arange(counts.sum())
        return places * (self.bandwidth / per_bandwidth), places

    @property
    def _fineness(self) -> int:
        """Give the nodes to a bandwidth; a boundary kernel turns faster, and so needs more."""
        count = 128 if isinstance(self.kernel, Compact) else 8 * (2 + self.kernel.order // 2)
        if not self.support.bounded:
            return count
        return math.ceil(
            count * max(2, 4 * self.bandwidth / (self.support.high - self.support.low))
        )

    @cached_property
    def _repair(self) -> tuple[float, float]:
        """Give the raw density's area, and the level to take off once it is divided by that."""
        if self.support.bounded:
            # Boundary kernels keep the area at one only to the order of their error.
            nodes = np.unique(self.support.clip(self.lattice(self._fineness)[0]))
            heights = self.raw(nodes, 0)
            with np.errstate(all="ignore"):
                areas = PchipInterpolator(nodes, heights).antiderivative()(nodes)
            return areas[-1], self._excess(nodes, heights / areas[-1], areas / areas[-1])
        if self.kernel.order == 2 and len(self.weights) == 1 and self.weights[0].min() >= 0:
            return 1.0, 0.0
        nodes = self.lattice(self._fineness)[0]
        return 1.0, self._excess(nodes, self.raw(nodes, 0), self.raw(nodes, -1))

    def _excess(self, nodes: FloatArray, heights: FloatArray, areas: FloatArray) -> float:
        """Find the level of Glad, Hjort and Ushakov above which the area is one."""
        integral, excess = CubicHermiteSpline(nodes, areas, heights), 1e-13 / self.bandwidth
        for _ in range(60):
            gaps = heights - excess
            at = np.flatnonzero((gaps[:-1] > 0) != (gaps[1:] > 0))
            crossings = nodes[at] + (nodes[at + 1] - nodes[at]) * gaps[at] / (
                gaps[at] - gaps[at + 1]
            )
            # At an end of the support the density need not have come down to the level.
            crossings = np.r_[nodes[:1][gaps[:1] > 0], crossings, nodes[-1:][gaps[-1:] > 0]]
            if not len(crossings):
                break
            # The running area gives that between crossings without another quadrature.
            area = np.diff(integral(crossings))[::2].sum()
            width = np.diff(crossings)[::2].sum()
            surplus = area - excess * width - 1
            if surplus < 1e-10:
                break
            excess += surplus / width
        return float(excess)

    @cached_property
    def _table(self) -> tuple[FloatArray, FloatArray]:
        """Tabulate the distribution function, clipped and rearranged."""
        if self.bandwidth == 0:
            nodes, masses = distinct(self.values, self.weights[0])
            levels = np.maximum.accumulate(np.cumsum(masses).clip(0.0, 1.0))
            return nodes, levels / levels[-1]
        nodes, places = self.lattice(self._fineness)
        levels = self.raw(nodes, -1).clip(0.0, 1.0)
        levels[0], levels[-1] = 0.0, 1.0
        # The last node before a stretch without data stands for the whole of it.
        widths, order = np.diff(places, append=places[-1] + 1), np.argsort(levels, kind="stable")
        ends = np.cumsum(widths[order])
        knots, first = np.unique(
            np.column_stack([ends - widths[order], ends - 1]), return_index=True
        )
        spacing = self.bandwidth / self._fineness
        nodes, levels = (knots + places[0]) * spacing, levels[order][first // 2]
        if not self.support.bounded:
            return nodes, levels
        low, high = self.support.clip(nodes[[0, -1]])
        inside = (nodes > low + spacing / 4) & (nodes < high - spacing / 4)
        return np.r_[low, nodes[inside], high], np.r_[0.0, levels[inside], 1.0]

    @cached_property
    def _interpolant(self) -> Any:
        with np.errstate(all="ignore"):
            return PchipInterpolator(*self._table)
