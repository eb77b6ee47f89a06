"""Moving averages over time, at a cost that does not grow with their width."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import linalg, sparse

from gelresid.data.serial import Smoothing
from gelresid.numerics.arrays import CACHE_CELLS, FloatArray, frozen
from gelresid.numerics.progress import shown

_BAND_CELLS = 1_000_000
# Up to so many periods, one product with a full matrix is quicker than any running sum.
_SHORT = 320


@lru_cache(maxsize=4)
def _dense(smoothing: Smoothing, size: int) -> FloatArray:
    """Give the map as a matrix with a column for each window."""
    return frozen(linalg.convolution_matrix(smoothing.taps(), size, "valid").T)


def _box_sums(values: FloatArray, length: int) -> FloatArray:
    """Sum every run of so many values along the last axis.

    A run is the end of one block of that length and the beginning of the next. Nothing is
    subtracted, so an outlier costs no digits outside the runs that hold it.
    """
    *leading, size = values.shape
    blocks = np.zeros((*leading, size // length + 1, length))
    blocks.reshape(*leading, -1)[..., :size] = values
    sums = np.empty((*leading, size // length, length))
    np.cumsum(blocks[..., :-1, ::-1], axis=-1, out=sums[..., ::-1])
    sums[..., 1:] += np.cumsum(blocks[..., 1:, :-1], axis=-1)
    return sums.reshape(*leading, -1)[..., : size - length + 1]


@dataclass(frozen=True)
class Windows:
    """The map from a series to its averages over every full window."""

    smoothing: Smoothing

    @cached_property
    def taps(self) -> FloatArray:
        """Give the weights within a window."""
        return self.smoothing.taps()

    def _averages(self, series: FloatArray) -> FloatArray:
        taps, reach = self.taps, len(self.taps) // 2
        averages = taps[0] * _box_sums(series, len(taps))
        if rise := taps[min(reach, 1)] - taps[0]:
            # The rest of a triangle is a box of boxes.
            averages += rise * _box_sums(_box_sums(series[..., 1:-1], reach), reach)
        return averages

    def forward(self, series: FloatArray) -> FloatArray:
        """Average along the last axis."""
        if series.shape[-1] <= _SHORT:
            return series @ _dense(self.smoothing, series.shape[-1])
        extra = len(self.taps) - 1
        size, step = series.shape[-1] - extra, max(CACHE_CELLS // 4, 8 * extra)
        if size <= step or not series.size:
            return self._averages(series) if series.size else series[..., extra:]
        averages = np.empty((*series.shape[:-1], size))
        for place in np.ndindex(series.shape[:-1]):
            for start in range(0, size, step):
                part = series[place][start : start + step + extra]
                averages[place][start : start + step] = self._averages(part)
        return averages

    def backward(self, weights: FloatArray) -> FloatArray:
        """Spread weights on the windows over the periods in them."""
        extra = len(self.taps) - 1
        if (size := weights.shape[-1] + extra) <= _SHORT:
            return weights @ _dense(self.smoothing, size).T
        padded = np.zeros((*weights.shape[:-1], weights.shape[-1] + 2 * extra))
        padded[..., extra : padded.shape[-1] - extra] = weights
        return self.forward(padded)

    def _half_band(self, count: int) -> Any:
        """Give the upper half of the map's cross-product, for so many windows."""
        taps, diagonals = self.taps, []
        for lag in range(len(taps)):
            running = np.append(0.0, np.cumsum(taps[lag:] * taps[: len(taps) - lag]))
            ends = np.arange(1, count + len(taps) - lag)
            sums = running.take(ends, mode="clip") - running.take(ends - count, mode="clip")
            diagonals.append(sums if lag else sums / 2)
        size = count + len(taps) - 1
        return sparse.diags_array(diagonals, offsets=range(len(taps)), shape=(size, size)).tocsr()

    def squares(self, series: Any) -> Any:
        """Sum the outer products of the averages of a sparse matrix, which has a row a period."""
        extra = len(self.taps) - 1
        size, step = series.shape[0] - extra, max(_BAND_CELLS // len(self.taps), extra // 2, 1)
        half, band = sparse.csr_array((series.shape[1],) * 2), None
        for start in shown(range(0, size, step), "windows"):
            part = series[start : min(start + step, size) + extra]
            if band is None or band.shape[0] != part.shape[0]:
                band = self._half_band(part.shape[0] - extra)
            half = half + part.T.tocsr() @ (band @ part)
        return half + half.T
