"""Rows gathered into cells of unit width, as weighted moments of their offsets from the centre."""

import math
from functools import cache

import numpy as np

from gelresid.numerics.arrays import FloatArray, IntArray

FARTHEST = 2.0**52
_MANY_ROWS = 50_000
_BLOCK = 65_536
_CORE = 1024
# Three moments in slivers this many to a cell leave an error near 3e-8 of a kernel's peak.
_SLIVERS = 65


def gather(
    values: FloatArray, origin: float, scale: float, weights: FloatArray, count: int
) -> tuple[IntArray, FloatArray]:
    """Give sorted cells of ``(values - origin) * scale``, and moments by column, cell and power.

    One more slot, of zeros, follows the last cell's moments. With a row of values for each of some
    samples, the weights have that leading axis too, and each sample's columns come together.
    """
    low, high = ((float(edge) - origin) * scale for edge in (values.min(), values.max()))
    if len(values) < _MANY_ROWS or values.ndim > 1:
        return _directly(values, origin, scale, weights, count, high - low < _CORE)
    if max(-low, high) < _CORE:
        return _by_slivers(values, origin, scale, weights, count, (round(low) - 1, round(high) + 1))
    core = np.abs(values - origin) * scale < _CORE - 1
    inner = _by_slivers(values[core], origin, scale, weights[:, core], count, (-_CORE, _CORE))
    outer = _directly(values[~core], origin, scale, weights[:, ~core], count, False)
    cells = np.union1d(inner[0], outer[0])
    moments = np.zeros((len(weights), len(cells) + 1, count))
    for own, part in (inner, outer):
        moments[:, np.searchsorted(cells, own)] += part[:, :-1]
    return cells, moments


def _add_moments(
    moments: FloatArray, slots: IntArray, offsets: FloatArray, weights: FloatArray
) -> None:
    for column, term in zip(moments, weights, strict=True):
        for power, moment in enumerate(column):
            term = term * offsets if power else term
            moment += np.bincount(slots, term, len(moment))


def _directly(
    values: FloatArray, origin: float, scale: float, weights: FloatArray, count: int, narrow: bool
) -> tuple[IntArray, FloatArray]:
    offsets = (values - origin) * scale
    offsets = offsets if narrow else offsets.clip(-FARTHEST, FARTHEST)
    nearest = np.rint(offsets).astype(np.int64)
    if narrow:
        cells = np.arange(nearest.min(), nearest.max() + 1)
        slots = nearest - cells[0]
    else:
        cells, slots = np.unique(nearest, return_inverse=True)
    samples, room = len(np.atleast_2d(values)), len(cells) + 1
    if values.ndim > 1:
        slots = slots.reshape(values.shape) + room * np.arange(samples)[:, None]
        weights = weights.swapaxes(0, 1).reshape(-1, values.size)
    moments = np.zeros((len(weights), count, samples * room))
    _add_moments(moments, slots.ravel(), (offsets - nearest).ravel(), weights)
    by_sample = moments.reshape(len(weights), count, samples, room).transpose(2, 0, 3, 1)
    return cells, np.ascontiguousarray(by_sample).reshape(-1, room, count)


def _by_slivers(
    values: FloatArray,
    origin: float,
    scale: float,
    weights: FloatArray,
    count: int,
    limits: tuple[int, int],
) -> tuple[IntArray, FloatArray]:
    """Take few moments in narrow slivers, so as to touch each row little, and then merge them."""
    cells = np.arange(limits[0], limits[1] + 1)
    slivers = np.zeros((len(weights), 3, (len(cells) + 1) * _SLIVERS))
    step = max(_BLOCK, slivers.shape[2])
    for start in range(0, len(values), step):
        offsets = values[start : start + step] - origin
        offsets *= scale * _SLIVERS
        nearest = np.rint(offsets)
        offsets -= nearest
        slots = nearest.astype(np.intp)
        slots += _SLIVERS // 2 - limits[0] * _SLIVERS
        _add_moments(slivers, slots, offsets, weights[:, start : start + step])
    by_cell = slivers.reshape(len(weights), 3, len(cells) + 1, _SLIVERS)
    return cells, (by_cell @ _merging(count)).sum(axis=1)


@cache
def _merging(count: int) -> FloatArray:
    """Give the binomial map from a sliver's moment, by its place in the cell, to the cell's."""
    centres = (np.arange(_SLIVERS) - _SLIVERS // 2) / _SLIVERS
    terms = [
        [
            math.comb(power, own) * centres ** max(power - own, 0) / _SLIVERS**own
            for power in range(count)
        ]
        for own in range(3)
    ]
    return np.array(terms).transpose(0, 2, 1)
