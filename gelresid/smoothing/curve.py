"""A kernel estimate as a function on the whole line, raw or made proper."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

from gelresid.exceptions import DataError
from gelresid.numerics.arrays import FloatArray, IntArray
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

    Nothing about the proper forms depends on the points at which they are evaluated.
    """

    values: FloatArray
    weights: tuple[FloatArray, ...]
    kernel: Kernel
    bandwidth: float
    support: Support = WHOLE_LINE

    def raw(self, points: FloatArray, derivative: int) -> FloatArray:
        """Evaluate the density (0) or the distribution function (-1) as the paper defines it."""
        if not self.bandwidth:
            return self._unbounded(points, derivative)
        reach = self.kernel.reach(len(self.weights)) * self.bandwidth
        estimate = partial(self._unbounded, derivative=derivative)
        return self.support.fold(estimate, points, derivative, reach)

    def _unbounded(self, points: FloatArray, derivative: int) -> FloatArray:
        first, *rest = self._sums
        total = first(points, derivative)
        for extra, term in enumerate(rest, start=1):
            total += term(points, derivative + extra)
        return total

    @cached_property
    def _sums(self) -> list[KernelSum]:
        smoother = (self.kernel, self.bandwidth)
        return [KernelSum(self.values, w, *smoother, extra) for extra, w in enumerate(self.weights)]

    def proper(self, points: FloatArray, derivative: int) -> FloatArray:
        """Evaluate a true density or distribution function."""
        if derivative == 0:
            return np.maximum(self.raw(points, 0) - self._excess, 0.0)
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
        cells = np.floor(np.array([self.values.min(), self.values.max()]) / self.bandwidth)
        breaks = np.zeros(0, dtype=int)
        if cells[1] - cells[0] > _ONE_STRETCH:
            cells = np.unique(np.floor(self.values / self.bandwidth))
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
        return 128 if isinstance(self.kernel, Compact) else 8 * (2 + self.kernel.order // 2)

    @cached_property
    def _excess(self) -> float:
        """Find the level of Glad, Hjort and Ushakov above which the area is one."""
        if self.kernel.order == 2 and len(self.weights) == 1 and self.weights[0].min() >= 0:
            return 0.0
        nodes = self.lattice(self._fineness)[0]
        if self.support.bounded:
            nodes = np.unique(self.support.clip(nodes))
        heights, excess = self.raw(nodes, 0), 1e-13 / self.bandwidth
        integral = CubicHermiteSpline(nodes, self.raw(nodes, -1), heights)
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
            # The raw distribution function gives the area between crossings without quadrature.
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
