"""Weighted sums of a kernel's derivatives at any points, without a rows-by-points matrix.

Rows are gathered into cells once, and summarised by their moments about each cell's centre. Empty
stretches are not stored, so an outlier costs one cell however far out it lies.
"""

import math
from functools import cache

import numpy as np
from scipy import sparse

from gelresid.numerics.arrays import FloatArray, IntArray
from gelresid.smoothing.cells import FARTHEST, gather
from gelresid.smoothing.kernels import Compact, Kernel

_WORKSPACE = 1_000_000
_TOLERANCE = 1e-10
# With so many columns it pays to write out the map from moments to series, for a few cells at once.
_MANY_COLUMNS, _BAND = 24, 8


def _running(columns: FloatArray) -> FloatArray:
    """Give cumulative sums along the last axis, starting from zero."""
    total = np.zeros((*columns.shape[:-1], columns.shape[-1] + 1))
    np.cumsum(columns, axis=-1, out=total[..., 1:])
    return total


class KernelSum:
    """``sum_i weights[..., i] * k_b^(derivative)(point - values[i])``, up to ``highest``.

    Weights may be signed and have a leading axis. A bandwidth of 0, with derivative -1, sums the
    weights at or below each point. A smooth kernel also takes a row of values for each of some
    samples, with weights by sample, column and row.
    """

    def __init__(
        self,
        values: FloatArray,
        weights: FloatArray,
        kernel: Kernel,
        bandwidth: float,
        highest: int,
    ) -> None:
        self.kernel, self.bandwidth, self.highest = kernel, bandwidth, highest
        self._leading, columns = weights.shape[:-1], np.atleast_2d(weights)
        # Distances from a typical row keep their digits even if all rows are far from zero.
        self.origin = sorted(some := values.ravel()[:9].tolist())[len(some) // 2]
        if bandwidth == 0 or isinstance(kernel, Compact):
            assert values.ndim == 1
            order = np.argsort(values)
            self._rows, self._weights = values[order], columns[:, order]
        else:
            self._density, table = _translation(kernel, highest, highest)
            scale = self._density / bandwidth
            self._cells, self._moments = gather(values, self.origin, scale, columns, table.shape[1])

    def __call__(self, points: FloatArray, derivative: int) -> FloatArray:
        if not len(points) or 0 in self._leading:
            return np.zeros((*self._leading, len(points)))
        unknown = np.isnan(points)
        if self.bandwidth == 0:
            total = _running(self._weights)[:, np.searchsorted(self._rows, points, "right")]
        else:
            method = self._polynomial if isinstance(self.kernel, Compact) else self._taylor
            total = method(
                np.where(unknown, 0.0, points - self.origin) / self.bandwidth, derivative
            )
            total *= self.bandwidth ** -(derivative + 1.0)
        total[:, unknown] = np.nan
        return total.reshape(*self._leading, len(points))

    def _polynomial(self, points: FloatArray, derivative: int) -> FloatArray:
        """Sum a compact kernel exactly: it meets three cells, each a run of sorted rows."""
        assert isinstance(self.kernel, Compact)
        rows, term = (self._rows - self.origin) / self.bandwidth, self._weights
        points = np.clip(points, rows[0] - 2, rows[-1] + 2)
        first, last = np.searchsorted(rows, points - 1, "right"), np.searchsorted(rows, points + 1)
        cells = np.floor(points) + np.array([[-1.0], [0.0], [1.0], [2.0]])
        edges = np.clip(np.searchsorted(rows, cells), first, np.maximum(first, last))
        distances, offsets = points - cells[:3] - 0.5, np.floor(rows) + 0.5 - rows
        total = _running(term)[:, first] * (derivative < 0)
        shape = self.kernel.polynomial(derivative)
        for power in range(shape.degree() + 1):
            moments = np.diff(_running(term)[:, edges], axis=1)
            total += (moments * shape.deriv(power)(distances)).sum(axis=1)
            term = term * offsets / (power + 1)
        return total

    def _taylor(self, points: FloatArray, derivative: int) -> FloatArray:
        """Sum a smooth kernel by a Taylor series in both the row's offset and the point's."""
        offsets = np.maximum(np.minimum(points * self._density, 2 * FARTHEST), -2 * FARTHEST)
        nearest = np.rint(offsets).astype(np.int64)
        offsets -= nearest
        low, high = int(nearest.min()), int(nearest.max())
        if high - low < len(points):
            targets, slots = np.arange(low, high + 1), nearest - low
        else:
            targets, slots = np.unique(nearest, return_inverse=True)
        if len(self._moments) >= _MANY_COLUMNS:
            series = self._series_of_many(targets, derivative)
            count = len(series) // len(targets)
            columns = (slots[:, None] * count + np.arange(count)).ravel()
            powers = np.vander(offsets, count, increasing=True).ravel()
            layout = powers, columns, np.arange(0, len(columns) + 1, count)
            return (sparse.csr_array(layout, (len(points), len(series))) @ series).T
        coefficients = self._series(targets, derivative).take(slots, axis=2)
        total = coefficients[-1].copy()
        for coefficient in coefficients[-2::-1]:
            total *= offsets
            total += coefficient
        return total

    def _series_of_many(self, targets: IntArray, derivative: int) -> FloatArray:
        """Give ``_series`` by cell and power, then column, as products with a banded matrix."""
        table, cells = _translation(self.kernel, derivative, self.highest)[1], self._cells
        span, count = len(table) // 2, table.shape[1]
        padded = np.concatenate([table, np.zeros((1, count, count))]).transpose(2, 0, 1)
        moments = self._moments.reshape(len(self._moments), -1)
        series = np.empty((len(targets), count, len(moments)))
        for part in np.split(
            np.arange(len(targets)), np.flatnonzero(np.diff(targets // _BAND)) + 1
        ):
            low, high = np.searchsorted(
                cells, [targets[part[0]] - span, targets[part[-1]] + span + 1]
            )
            places = cells[low:high] - targets[part, None] + span
            places[(places < 0) | (places >= len(table))] = len(table)
            band = (
                padded.take(places, axis=1)
                .swapaxes(0, 1)
                .reshape(len(part) * count, (high - low) * count)
            )
            product = band @ moments[:, low * count : high * count].T
            series[part[0] : part[-1] + 1] = product.reshape(len(part), count, -1)
        if derivative < 0:
            below = np.searchsorted(cells, targets - span)
            series[:, 0] += _running(self._moments[..., 0])[:, below].T
        return series.reshape(-1, len(moments))

    def _series(self, targets: IntArray, derivative: int) -> FloatArray:
        """Give the Taylor coefficients at the centres of some cells, by power, column and cell."""
        table, cells, moments = (
            _translation(self.kernel, derivative, self.highest)[1],
            self._cells,
            self._moments,
        )
        span, count = len(table) // 2, table.shape[1]
        series = np.empty((len(moments), len(targets), count))
        step = max(_WORKSPACE // (len(table) * count * len(moments)), 1)
        for start in range(0, len(targets), step):
            window = targets[start : start + step, None] + np.arange(-span, span + 1)
            slots = np.searchsorted(cells, window)
            # The last slot of the moments is empty, and stands for every cell without a row.
            slots[cells.take(slots, mode="clip") != window] = len(cells)
            nearby = moments.take(slots, axis=1).reshape(len(moments), len(window), -1)
            series[:, start : start + step] = nearby @ table.reshape(-1, count)
        if derivative < 0:
            series[..., 0] += _running(moments[..., 0])[:, np.searchsorted(cells, targets - span)]
        return np.ascontiguousarray(series.transpose(2, 0, 1))


@cache
def _translation(kernel: Kernel, derivative: int, highest: int) -> tuple[int, FloatArray]:
    """Give the cells a bandwidth, and the map from a window's moments to a Taylor series.

    The map's axes are cell, row moment and power. Its size suits every derivative to ``highest``.
    """
    density = 2 * math.ceil(math.sqrt((kernel.order + kernel.degree + highest + 1) / 8))
    span = math.ceil(kernel.reach(highest) * density) + 1
    gaps, orders = np.arange(span, -span - 1, -1) / density, np.arange(32)
    factorials = np.array([math.factorial(order) for order in orders], dtype=float)
    errors = np.array([np.abs(kernel(gaps, highest + order)).max() for order in orders.tolist()])
    errors /= factorials * (2.0 * density) ** orders
    count = int(np.argmax(errors < _TOLERANCE * errors[0]))
    slopes = np.array(
        [kernel(gaps, derivative + order) / density**order for order in range(2 * count)]
    )
    powers = orders[:count]
    weights = np.outer((-1.0) ** powers / factorials[powers], 1 / factorials[powers])
    return density, np.ascontiguousarray(
        slopes[powers[:, None] + powers].transpose(2, 0, 1) * weights
    )


def kernel_sum(
    values: FloatArray,
    weights: FloatArray,
    points: FloatArray,
    kernel: Kernel,
    bandwidth: float,
    derivative: int = 0,
) -> FloatArray:
    """Evaluate a :class:`KernelSum` once."""
    return KernelSum(values, weights, kernel, bandwidth, derivative)(points, derivative)
