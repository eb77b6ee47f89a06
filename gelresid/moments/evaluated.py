"""Moments at given parameters, seen only through the sums that estimation needs.

No form here builds the array of every row's Jacobian unless the user supplied the moments whole.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray, row_blocks

WHOLE = slice(None)


class Evaluated(ABC):
    """The k moments of each of ``size`` rows or units, with their derivatives in p parameters."""

    size: int
    width: int
    #: Whether the moments are known to have no second derivatives.
    affine: bool = False

    @property
    @abstractmethod
    def values(self) -> FloatArray:
        """Give the moments, k by size."""

    @abstractmethod
    def slopes(self, multipliers: FloatArray) -> FloatArray:
        """Give each row's gradient of a combination of its moments, p by size."""

    @abstractmethod
    def jacobian(self, weights: FloatArray) -> FloatArray:
        """Sum the rows' Jacobians with weights, k by p."""

    @abstractmethod
    def curvature(self, multipliers: FloatArray, weights: FloatArray) -> FloatArray:
        """Sum the rows' Hessians of a combination of their moments with weights, p by p."""

    def project(self, multipliers: FloatArray) -> FloatArray:
        """Combine each row's moments."""
        return multipliers @ self.values

    def total(self, weights: FloatArray) -> FloatArray:
        """Sum the moments with weights."""
        return self.values @ weights

    def cross(self, weights: FloatArray, other: FloatArray | None = None) -> FloatArray:
        """Sum the weighted products of the moments with other variables, or with themselves."""
        return linalg.cross(self.values, self.values if other is None else other, weights)

    def parameter_terms(
        self, multipliers: FloatArray, first: FloatArray, second: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Differentiate a sum of ``f(multipliers'g)``, where f' is ``first`` and f'' is ``second``.

        Gives the gradient in the parameters, its derivative in the multipliers, and the part of
        its derivative in the parameters that ``curvature`` leaves out.
        """
        slopes = self.slopes(multipliers)
        mixed = self.jacobian(first) + self.cross(second, slopes)
        return slopes @ first, mixed, linalg.cross(slopes, slopes, second)

    def blocks(self) -> Sequence[tuple[slice, "Evaluated"]]:
        """Cut the rows into runs that fit the cache; a block cannot give ``curvature``."""
        return [(WHOLE, self)]


class Product(Evaluated):
    """A residual times instruments."""

    def __init__(
        self,
        residual: FloatArray,
        gradient: FloatArray,
        instruments: FloatArray,
        hessian: Callable[[FloatArray], FloatArray] | None = None,
    ) -> None:
        self.residual, self.gradient, self.instruments = residual, gradient, instruments
        self._hessian, self.affine = hessian, hessian is None
        self.width, self.size = instruments.shape

    @cached_property
    def values(self) -> FloatArray:
        return self.instruments * self.residual

    def project(self, multipliers: FloatArray) -> FloatArray:
        return (multipliers @ self.instruments) * self.residual

    def total(self, weights: FloatArray) -> FloatArray:
        return (weights * self.residual) @ self.instruments.T

    def cross(self, weights: FloatArray, other: FloatArray | None = None) -> FloatArray:
        weights = weights * self.residual
        if other is None:
            return linalg.cross(self.instruments, self.instruments, weights * self.residual)
        return linalg.cross(self.instruments, other, weights)

    def slopes(self, multipliers: FloatArray) -> FloatArray:
        return self.gradient * (multipliers @ self.instruments)

    def jacobian(self, weights: FloatArray) -> FloatArray:
        return linalg.cross(self.instruments, self.gradient, weights)

    def curvature(self, multipliers: FloatArray, weights: FloatArray) -> FloatArray:
        if self._hessian is None:
            return np.zeros((len(self.gradient), len(self.gradient)))
        return self._hessian(weights * (multipliers @ self.instruments))

    def parameter_terms(
        self, multipliers: FloatArray, first: FloatArray, second: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        index = multipliers @ self.instruments
        pull = second * index
        own = self._gradient_cross(pull * index)
        return (first * index) @ self.gradient.T, self.jacobian(first + pull * self.residual), own

    def _gradient_cross(self, weights: FloatArray) -> FloatArray:
        return linalg.cross(self.gradient, self.gradient, weights)

    def blocks(self) -> Sequence[tuple[slice, Evaluated]]:
        cuts = row_blocks(self.size, self.width + len(self.gradient))
        if len(cuts) == 1:
            return [(WHOLE, self)]
        return [
            (rows, Product(self.residual[rows], self.gradient[:, rows], self.instruments[:, rows]))
            for rows in cuts
        ]


class ProductTable:
    """An affine residual times instruments, ready to be evaluated in a batch of samples.

    With the products of the columns formed beforehand, a weighted sum for every sample at once is
    one matrix product.
    """

    def __init__(self, moments: Product, params: FloatArray) -> None:
        self.moments, self.params = moments, params
        z, x = moments.instruments, moments.gradient
        # Workers receive these in row order, and BLAS rounds differently in any other.
        self.zz, self.zx, self.xx = (
            np.multiply(a.T[:, :, None], b.T[:, None], order="C")
            for a, b in ((z, z), (z, x), (x, x))
        )

    def at(self, params: FloatArray) -> "BatchProduct":
        """Evaluate at one row of parameters for each sample."""
        residual = (params - self.params) @ self.moments.gradient
        residual += self.moments.residual
        return BatchProduct(self, residual)


def _weighted_sums(weights: FloatArray, products: FloatArray) -> FloatArray:
    sums = weights @ products.reshape(len(products), -1)
    return sums.reshape(len(weights), *products.shape[1:])


class BatchProduct(Product):
    """A residual for each sample, times instruments; weights and sums have a leading batch axis."""

    def __init__(self, table: ProductTable, residual: FloatArray) -> None:
        super().__init__(residual, table.moments.gradient, table.moments.instruments)
        self.table = table

    def cross(self, weights: FloatArray, other: FloatArray | None = None) -> FloatArray:
        assert other is None
        return _weighted_sums(weights * self.residual * self.residual, self.table.zz)

    def jacobian(self, weights: FloatArray) -> FloatArray:
        return _weighted_sums(weights, self.table.zx)

    def _gradient_cross(self, weights: FloatArray) -> FloatArray:
        return _weighted_sums(weights, self.table.xx)

    def blocks(self) -> Sequence[tuple[slice, Evaluated]]:
        return [(WHOLE, self)]


class Stacked(Evaluated):
    """Several sets of moments, one after another."""

    def __init__(self, parts: Sequence[Evaluated]) -> None:
        self.parts = parts
        self.size, self.width = parts[0].size, sum(part.width for part in parts)
        self.affine = all(part.affine for part in parts)

    def _shares(self, multipliers: FloatArray) -> list[tuple[Evaluated, FloatArray]]:
        ends = np.cumsum([part.width for part in self.parts[:-1]])
        return list(zip(self.parts, np.split(multipliers, ends), strict=True))

    @cached_property
    def values(self) -> FloatArray:
        return np.vstack([part.values for part in self.parts])

    def slopes(self, multipliers: FloatArray) -> FloatArray:
        return np.sum([part.slopes(share) for part, share in self._shares(multipliers)], axis=0)

    def jacobian(self, weights: FloatArray) -> FloatArray:
        return np.vstack([part.jacobian(weights) for part in self.parts])

    def curvature(self, multipliers: FloatArray, weights: FloatArray) -> FloatArray:
        terms = [part.curvature(share, weights) for part, share in self._shares(multipliers)]
        return np.sum(terms, axis=0)


class Rebased(Evaluated):
    """Linear combinations of other moments."""

    def __init__(self, inner: Evaluated, basis: FloatArray) -> None:
        self.inner, self.basis = inner, basis
        self.size, self.width, self.affine = inner.size, len(basis), inner.affine

    @cached_property
    def values(self) -> FloatArray:
        return self.basis @ self.inner.values

    def slopes(self, multipliers: FloatArray) -> FloatArray:
        return self.inner.slopes(multipliers @ self.basis)

    def jacobian(self, weights: FloatArray) -> FloatArray:
        return self.basis @ self.inner.jacobian(weights)

    def curvature(self, multipliers: FloatArray, weights: FloatArray) -> FloatArray:
        return self.inner.curvature(multipliers @ self.basis, weights)


class RowMap(Protocol):
    """A linear map from rows to units, and its transpose; both act on the last axis."""

    @property
    def n_units(self) -> int: ...

    def to_units(self, values: FloatArray) -> FloatArray: ...

    def to_rows(self, weights: FloatArray) -> FloatArray: ...


class Mapped(Evaluated):
    """Moments whose rows have been scaled, summed or smoothed into units."""

    def __init__(self, inner: Evaluated, mapping: RowMap) -> None:
        self.inner, self.mapping = inner, mapping
        self.size, self.width, self.affine = mapping.n_units, inner.width, inner.affine

    @cached_property
    def values(self) -> FloatArray:
        return self.mapping.to_units(self.inner.values)

    def slopes(self, multipliers: FloatArray) -> FloatArray:
        return self.mapping.to_units(self.inner.slopes(multipliers))

    def jacobian(self, weights: FloatArray) -> FloatArray:
        return self.inner.jacobian(self.mapping.to_rows(weights))

    def curvature(self, multipliers: FloatArray, weights: FloatArray) -> FloatArray:
        return self.inner.curvature(multipliers, self.mapping.to_rows(weights))


class Padded(Evaluated):
    """Moments followed by further units, whose values do not depend on the parameters."""

    def __init__(self, inner: Evaluated, points: FloatArray) -> None:
        self.inner, self.points = inner, points
        self.size, self.width, self.affine = inner.size + points.shape[1], inner.width, inner.affine

    @cached_property
    def values(self) -> FloatArray:
        return np.hstack([self.inner.values, self.points])

    def slopes(self, multipliers: FloatArray) -> FloatArray:
        slopes = self.inner.slopes(multipliers)
        return np.hstack([slopes, np.zeros((len(slopes), self.points.shape[1]))])

    def jacobian(self, weights: FloatArray) -> FloatArray:
        return self.inner.jacobian(weights[: self.inner.size])

    def curvature(self, multipliers: FloatArray, weights: FloatArray) -> FloatArray:
        return self.inner.curvature(multipliers, weights[: self.inner.size])
