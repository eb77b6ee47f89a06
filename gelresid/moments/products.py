"""Moments that are one residual times instruments, whose sums need no array of the products."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from gelresid.data.sampling import Sampling
from gelresid.moments.values import WHOLE, Mapped, MomentValues
from gelresid.numerics import batches, linalg
from gelresid.numerics.arrays import CACHE_CELLS, FloatArray, IntArray, row_blocks
from gelresid.numerics.pooled import Pooled


class Product(MomentValues):
    """A residual times instruments."""

    _latest: tuple[FloatArray | None, FloatArray] = (None, np.zeros(0))

    def __init__(
        self,
        residual: FloatArray,
        gradient: FloatArray,
        instruments: FloatArray,
        hessian: Callable[[FloatArray], FloatArray] | None = None,
    ) -> None:
        self.residual, self.gradient, self.instruments = residual, gradient, instruments
        self.hessian, self.affine = hessian, hessian is None
        self.width, self.size = instruments.shape[-2:]

    @cached_property
    def values(self) -> FloatArray:
        return self.instruments * self.residual[..., None, :]

    def index(self, multipliers: FloatArray) -> FloatArray:
        """Combine each row's instruments; the latest answer is kept, as it is wanted again."""
        given, index = self._latest
        if given is not multipliers:
            index = batches.combine(multipliers, self.instruments)
            self._latest = (multipliers, index) if index.size <= CACHE_CELLS else self._latest
        return index

    def project(self, multipliers: FloatArray) -> FloatArray:
        return self.index(multipliers) * self.residual

    def take(self, rows: IntArray) -> FloatArray:
        return self.instruments[:, rows] * self.residual[rows]

    def total(self, weights: FloatArray) -> FloatArray:
        return batches.total(self.instruments, weights * self.residual)

    def cross(self, weights: FloatArray, other: FloatArray | None = None) -> FloatArray:
        weights = weights * self.residual
        if other is None:
            return linalg.cross(self.instruments, self.instruments, weights * self.residual)
        return linalg.cross(self.instruments, other, weights)

    def slopes(self, multipliers: FloatArray) -> FloatArray:
        return self.gradient * self.index(multipliers)[..., None, :]

    def jacobian(self, weights: FloatArray) -> FloatArray:
        return linalg.cross(self.instruments, self.gradient, weights)

    def curvature(self, multipliers: FloatArray, weights: FloatArray) -> FloatArray:
        if self.hessian is None:
            count = self.gradient.shape[-2]
            return np.zeros((*self.residual.shape[:-1], count, count))
        return self.hessian(weights * self.index(multipliers))

    def parameter_terms(
        self, multipliers: FloatArray, first: FloatArray, second: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        index = self.index(multipliers)
        pull = second * index
        mixed, own = self.jacobian(first + pull * self.residual), self.gradient_cross(pull * index)
        return self.gradient_total(first * index), mixed, own

    def score(self, multipliers: FloatArray, first: FloatArray) -> FloatArray:
        return self.gradient_total(first * self.index(multipliers))

    def gradient_total(self, weights: FloatArray) -> FloatArray:
        """Sum the residual's gradients with weights."""
        return batches.total(self.gradient, weights)

    def gradient_cross(self, weights: FloatArray) -> FloatArray:
        """Sum their outer products with weights."""
        return linalg.cross(self.gradient, self.gradient, weights)

    def blocks(self) -> Sequence[tuple[slice, MomentValues]]:
        cuts = row_blocks(self.size, self.width + len(self.gradient))
        if len(cuts) == 1 or self.residual.ndim > 1:
            return [(WHOLE, self)]
        return [
            (rows, Product(self.residual[rows], self.gradient[:, rows], self.instruments[:, rows]))
            for rows in cuts
        ]


class PooledProduct(Product):
    """The same with instruments, and perhaps a gradient, that are summed over cells of rows."""

    def __init__(self, whole: Product, instruments: Pooled, gradient: Pooled | None) -> None:
        super().__init__(whole.residual, whole.gradient, whole.instruments, whole.hessian)
        self._instruments, self._gradient = instruments, gradient

    def index(self, multipliers: FloatArray) -> FloatArray:
        return self._instruments.combine(multipliers)

    def total(self, weights: FloatArray) -> FloatArray:
        return self._instruments.total(weights * self.residual)

    def cross(self, weights: FloatArray, other: FloatArray | None = None) -> FloatArray:
        if other is not None:
            return self._instruments.cross_dense(other, weights * self.residual)
        return self._instruments.cross(self._instruments, weights * self.residual**2)

    def squares(self, matrix: FloatArray) -> FloatArray:
        return self._instruments.squares(matrix) * self.residual**2

    def jacobian(self, weights: FloatArray) -> FloatArray:
        if self._gradient is None:
            return self._instruments.cross_dense(self.gradient, weights)
        return self._instruments.cross(self._gradient, weights)

    def values_in(self, clusters: Sampling) -> FloatArray:
        """Sum the moments within clusters."""
        return self._instruments.summed(clusters.matrix, self.residual)

    def slopes_in(self, clusters: Sampling, multipliers: FloatArray) -> FloatArray:
        """Sum the slopes within clusters."""
        if self._gradient is None:
            return clusters.to_units(self.slopes(multipliers))
        return self._gradient.summed(clusters.matrix, self.index(multipliers))

    def gradient_total(self, weights: FloatArray) -> FloatArray:
        return self._gradient.total(weights) if self._gradient else self.gradient @ weights

    def gradient_cross(self, weights: FloatArray) -> FloatArray:
        if self._gradient is None:
            return super().gradient_cross(weights)
        return self._gradient.cross(self._gradient, weights)

    def blocks(self) -> Sequence[tuple[slice, MomentValues]]:
        return [(WHOLE, self)]


class PooledClusters(Mapped):
    """Such moments summed within clusters, without an array of every row's."""

    inner: PooledProduct
    mapping: Sampling

    @cached_property
    def values(self) -> FloatArray:
        return self.inner.values_in(self.mapping)

    def slopes(self, multipliers: FloatArray) -> FloatArray:
        return self.inner.slopes_in(self.mapping, multipliers)
