"""Moments at given parameters, seen only through the sums that estimation needs.

No form here builds the array of every row's Jacobian. In a batch of samples the arguments and the
results have a leading axis, as has whatever the samples do not share.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Protocol

import numpy as np

from gelresid.numerics import batches, linalg
from gelresid.numerics.arrays import FloatArray, IntArray

WHOLE = slice(None)


class MomentValues(ABC):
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
        return batches.combine(multipliers, self.values)

    def take(self, rows: IntArray) -> FloatArray:
        """Give the moments of a few rows, in a single sample."""
        return self.values[:, rows]

    def total(self, weights: FloatArray) -> FloatArray:
        """Sum the moments with weights."""
        return batches.total(self.values, weights)

    def cross(self, weights: FloatArray, other: FloatArray | None = None) -> FloatArray:
        """Sum the weighted products of the moments with other variables, or with themselves."""
        return linalg.cross(self.values, self.values if other is None else other, weights)

    def squares(self, matrix: FloatArray) -> FloatArray:
        """Give a quadratic form in each row's moments, for a single sample."""
        if len(blocks := self.blocks()) > 1:
            return np.concatenate([block.squares(matrix) for _, block in blocks])
        return np.einsum("ij,ij->j", self.values, matrix @ self.values)

    def parameter_terms(
        self, multipliers: FloatArray, first: FloatArray, second: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Differentiate a sum of ``f(multipliers'g)``, where f' is ``first`` and f'' is ``second``.

        Gives the gradient in the parameters, its derivative in the multipliers, and the part of
        its derivative in the parameters that ``curvature`` leaves out.
        """
        slopes = self.slopes(multipliers)
        mixed = self.jacobian(first) + self.cross(second, slopes)
        return batches.total(slopes, first), mixed, linalg.cross(slopes, slopes, second)

    def score(self, multipliers: FloatArray, first: FloatArray) -> FloatArray:
        """Give the first of ``parameter_terms`` alone."""
        return batches.combine(multipliers, self.jacobian(first))

    def blocks(self) -> Sequence[tuple[slice, "MomentValues"]]:
        """Cut the rows into runs that fit the cache; a block cannot give ``curvature``."""
        return [(WHOLE, self)]


class Scaled(MomentValues):
    """Moments whose rows are each multiplied by a sampling weight."""

    def __init__(self, inner: MomentValues, scales: FloatArray) -> None:
        self.inner, self.scales = inner, scales
        self.size, self.width, self.affine = inner.size, inner.width, inner.affine

    @cached_property
    def values(self) -> FloatArray:
        return self.inner.values * self.scales

    def project(self, multipliers: FloatArray) -> FloatArray:
        return self.inner.project(multipliers) * self.scales

    def take(self, rows: IntArray) -> FloatArray:
        return self.inner.take(rows) * self.scales[rows]

    def total(self, weights: FloatArray) -> FloatArray:
        return self.inner.total(weights * self.scales)

    def cross(self, weights: FloatArray, other: FloatArray | None = None) -> FloatArray:
        return self.inner.cross(weights * self.scales ** (2 if other is None else 1), other)

    def squares(self, matrix: FloatArray) -> FloatArray:
        return self.inner.squares(matrix) * self.scales**2

    def slopes(self, multipliers: FloatArray) -> FloatArray:
        return self.inner.slopes(multipliers) * self.scales

    def jacobian(self, weights: FloatArray) -> FloatArray:
        return self.inner.jacobian(weights * self.scales)

    def curvature(self, multipliers: FloatArray, weights: FloatArray) -> FloatArray:
        return self.inner.curvature(multipliers, weights * self.scales)

    def parameter_terms(
        self, multipliers: FloatArray, first: FloatArray, second: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        return self.inner.parameter_terms(multipliers, first * self.scales, second * self.scales**2)

    def score(self, multipliers: FloatArray, first: FloatArray) -> FloatArray:
        return self.inner.score(multipliers, first * self.scales)

    def blocks(self) -> Sequence[tuple[slice, MomentValues]]:
        if len(blocks := self.inner.blocks()) == 1:
            return [(WHOLE, self)]
        return [(rows, Scaled(block, self.scales[rows])) for rows, block in blocks]


class Several(MomentValues):
    """A batch of samples, each of which had to be evaluated by itself."""

    def __init__(self, samples: Sequence[MomentValues]) -> None:
        self.samples = samples
        self.size, self.width, self.affine = samples[0].size, samples[0].width, samples[0].affine

    def _each(self, method: str, *arguments: FloatArray) -> FloatArray:
        count = len(self.samples)
        rows = (np.broadcast_to(given, (count, given.shape[-1])) for given in arguments)
        pairs = zip(self.samples, *rows, strict=True)
        return np.array([getattr(sample, method)(*own) for sample, *own in pairs])

    @cached_property
    def values(self) -> FloatArray:
        return np.array([sample.values for sample in self.samples])

    def slopes(self, multipliers: FloatArray) -> FloatArray:
        return self._each("slopes", multipliers)

    def jacobian(self, weights: FloatArray) -> FloatArray:
        return self._each("jacobian", weights)

    def curvature(self, multipliers: FloatArray, weights: FloatArray) -> FloatArray:
        return self._each("curvature", multipliers, weights)


class Stacked(MomentValues):
    """Several sets of moments, one after another."""

    def __init__(self, parts: Sequence[MomentValues]) -> None:
        self.parts = parts
        self.size, self.width = parts[0].size, sum(part.width for part in parts)
        self.affine = all(part.affine for part in parts)

    def _shares(self, multipliers: FloatArray) -> list[tuple[MomentValues, FloatArray]]:
        ends = np.cumsum([part.width for part in self.parts[:-1]])
        return list(zip(self.parts, np.split(multipliers, ends, axis=-1), strict=True))

    @cached_property
    def values(self) -> FloatArray:
        return np.concatenate([part.values for part in self.parts], axis=-2)

    def slopes(self, multipliers: FloatArray) -> FloatArray:
        return reduce(np.add, (part.slopes(share) for part, share in self._shares(multipliers)))

    def jacobian(self, weights: FloatArray) -> FloatArray:
        return np.concatenate([part.jacobian(weights) for part in self.parts], axis=-2)

    def curvature(self, multipliers: FloatArray, weights: FloatArray) -> FloatArray:
        terms = [part.curvature(share, weights) for part, share in self._shares(multipliers)]
        return reduce(np.add, terms)


class Rebased(MomentValues):
    """Linear combinations of other moments."""

    def __init__(self, inner: MomentValues, basis: FloatArray) -> None:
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


class Mapped(MomentValues):
    """Moments whose rows have been summed or smoothed into units."""

    def __init__(self, inner: MomentValues, mapping: RowMap) -> None:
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
