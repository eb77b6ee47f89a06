"""Weighted sums of a kernel's derivatives at any points, without a rows-by-points matrix.

Rows are gathered into cells and summarised by their moments about each cell's centre. Only cells
that hold a row are stored, so an outlier costs one cell however far out it lies.
"""

import math
from functools import cache

import numpy as np

from gelresid.numerics.arrays import FloatArray, IntArray
from gelresid.smoothing.kernels import Compact, Kernel

_MANY_ROWS = 30_000
_BLOCK = 32_768
_WORKSPACE = 1_000_000
_FARTHEST_CELL = 2.0**52


def kernel_sum(
    values: FloatArray,
    weights: FloatArray,
    points: FloatArray,
    kernel: Kernel,
    bandwidth: float,
    derivative: int = 0,
) -> FloatArray:
    """Give ``sum_i weights[..., i] * k_b^(derivative)(points - values[i])``.

    Weights may be signed and have a leading axis. A bandwidth of 0, with derivative -1, sums the
    weights at or below each point.
    """
    columns, unknown = np.atleast_2d(weights), np.isnan(points)
    if not len(points) or not len(columns):
        return np.zeros((*weights.shape[:-1], len(points)))
    if bandwidth == 0:
        order = np.argsort(values)
        total = _running(columns[:, order])[:, np.searchsorted(values[order], points, "right")]
    else:
        origin = sorted(values[:9].tolist())[len(values[:9]) // 2]
        known = np.where(unknown, 0.0, points - origin) if unknown.any() else points - origin
        method = _polynomial_sum if isinstance(kernel, Compact) else _taylor_sum
        total = method(values, origin, columns, known, kernel, bandwidth, derivative)
        total *= bandwidth ** -(derivative + 1.0)
    total[:, unknown] = np.nan
    return total if weights.ndim > 1 else total[0]


def _running(columns: FloatArray) -> FloatArray:
    """Give cumulative sums along the last axis, starting from zero."""
    total = np.zeros((*columns.shape[:-1], columns.shape[-1] + 1))
    np.cumsum(columns, axis=-1, out=total[..., 1:])
    return total


def _polynomial_sum(
    values: FloatArray,
    origin: float,
    weights: FloatArray,
    points: FloatArray,
    kernel: Kernel,
    bandwidth: float,
    derivative: int,
) -> FloatArray:
    """Sum a compact kernel exactly: its support meets three cells, each a run of sorted rows."""
    assert isinstance(kernel, Compact)
    order = np.argsort(values)
    rows, term = (values[order] - origin) / bandwidth, weights[:, order]
    points = np.clip(points / bandwidth, rows[0] - 2, rows[-1] + 2)
    first, last = np.searchsorted(rows, points - 1, "right"), np.searchsorted(rows, points + 1)
    cells = np.floor(points) + np.array([[-1.0], [0.0], [1.0], [2.0]])
    edges = np.clip(np.searchsorted(rows, cells), first, np.maximum(first, last))
    distances, offsets = points - cells[:3] - 0.5, np.floor(rows) + 0.5 - rows
    total = _running(term)[:, first] * (derivative < 0)
    shape = kernel.polynomial(derivative)
    for power in range(shape.degree() + 1):
        moments = np.diff(_running(term)[:, edges], axis=1)
        total += (moments * shape.deriv(power)(distances)).sum(axis=1)
        term = term * offsets / (power + 1)
    return total


@cache
def _translation(kernel: Kernel, derivative: int, fine: bool) -> tuple[int, FloatArray]:
    """Give the cells a bandwidth, and the map from a window's moments to a Taylor series.

    The map's axes are cell, row moment and power. Many rows are served best by narrow cells and
    few moments, and few rows by the reverse.
    """
    density = (16 if fine else 2) * math.ceil(math.sqrt((kernel.order + derivative + 1) / 8))
    span = math.ceil(kernel.reach(derivative) * density) + 1
    gaps = np.arange(span, -span - 1, -1) / density
    slopes = np.array([kernel(gaps, derivative + n) / density**n for n in range(32)])
    factorials = np.array([math.factorial(n) for n in range(32)], dtype=float)
    errors = np.abs(slopes).max(axis=1) / factorials / 2.0 ** np.arange(32)
    powers = np.arange(int(np.argmax(errors < (2e-8 if fine else 1e-10) * errors[0])))
    table = (
        slopes[powers[:, None] + powers]
        / np.outer(factorials[powers], factorials[powers])[..., None]
    )
    return density, np.ascontiguousarray(table.transpose(2, 0, 1) * (-1.0) ** powers[:, None])


def _cell_moments(
    values: FloatArray,
    origin: float,
    scale: float,
    limits: tuple[int, int],
    weights: FloatArray,
    count: int,
) -> tuple[IntArray, FloatArray]:
    """Give the cells in use and their moments, by column, moment and cell.

    Rows beyond the limits are out of every point's reach, and are moved up to them.
    """
    dense = limits[1] - limits[0] < max(len(values) // 8, 2048)
    step = max(_BLOCK, 4 * (limits[1] - limits[0])) if dense else len(values)
    for start in range(0, len(values), step):
        offsets = values[start : start + step] - origin
        offsets *= scale
        np.maximum(np.minimum(offsets, limits[1], out=offsets), limits[0], out=offsets)
        nearest = np.rint(offsets)
        offsets -= nearest
        if dense:
            cells, slots = np.arange(limits[0], limits[1] + 1), nearest.astype(np.intp)
            slots -= limits[0]
        else:
            cells, slots = np.unique(nearest.astype(np.int64), return_inverse=True)
        if not start:
            moments = np.zeros((len(weights), count, len(cells) + 1))
        for column, term in zip(moments, weights[:, start : start + step], strict=True):
            for power, moment in enumerate(column):
                term = term * offsets if power else term
                moment += np.bincount(slots, term, len(moment))
    return cells, moments


def _taylor_sum(
    values: FloatArray,
    origin: float,
    weights: FloatArray,
    points: FloatArray,
    kernel: Kernel,
    bandwidth: float,
    derivative: int,
) -> FloatArray:
    """Sum a smooth kernel by a Taylor series in both the row's offset and the point's."""
    density, table = _translation(kernel, derivative, len(values) > _MANY_ROWS)
    span, count, scale = len(table) // 2, table.shape[1], density / bandwidth
    offsets = np.maximum(np.minimum(points * scale, _FARTHEST_CELL), -_FARTHEST_CELL)
    nearest = np.rint(offsets).astype(np.int64)
    offsets -= nearest
    low, high = int(nearest.min()), int(nearest.max())
    limits = (low - span - 1, high + span + 1)
    cells, moments = _cell_moments(values, origin, scale, limits, weights, count)
    if high - low < len(points):
        targets, slots = np.arange(low, high + 1), nearest - low
    else:
        targets, slots = np.unique(nearest, return_inverse=True)
    series = np.empty((len(weights), len(targets), count))
    by_cell = np.ascontiguousarray(moments.transpose(0, 2, 1))
    step = max(_WORKSPACE // (len(table) * count * len(weights)), 1)
    for start in range(0, len(targets), step):
        window = targets[start : start + step, None] + np.arange(-span, span + 1)
        nearby = by_cell.take(_find(cells, window), axis=1)
        flat = nearby.reshape(len(weights), len(window), -1)
        series[:, start : start + step] = flat @ table.reshape(-1, count)
    if derivative < 0:
        series[..., 0] += _running(moments[:, 0])[:, np.searchsorted(cells, targets - span)]
    powers = np.ones((count, len(points)))
    for power in range(1, count):
        np.multiply(powers[power - 1], offsets, out=powers[power])
    return np.einsum("wpa,ap->wp", series.take(slots, axis=1), powers)


def _find(cells: IntArray, wanted: IntArray) -> IntArray:
    """Give the slot of each wanted cell, or the empty last slot if it holds no row."""
    if (
        cells[-1] - cells[0] + 1 == len(cells)
        and cells[0] <= wanted[0, 0]
        and wanted[-1, -1] <= cells[-1]
    ):
        return wanted - cells[0]
    slots = np.searchsorted(cells, wanted)
    return np.where(cells[slots.clip(max=len(cells) - 1)] == wanted, slots, len(cells))
