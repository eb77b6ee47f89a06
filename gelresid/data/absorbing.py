"""Fixed effects that are swept out of the variables instead of being estimated."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from gelresid.exceptions import ConvergenceError
from gelresid.numerics.arrays import BoolArray, FloatArray, IntArray

# Of a variable's length: what its level means may still come to, and when to give up.
_TOLERANCE, _MOST_STEPS = 1e-13, 20_000


def crossed(factors: list[IntArray]) -> IntArray:
    """Number the combinations of some factors' levels that occur."""
    codes = factors[0]
    for other in factors[1:]:
        codes = pd.factorize(codes.astype(np.int64) * (other.max() + 1) + other)[0]
    used = np.bincount(codes) > 0
    return codes if used.all() else (np.cumsum(used) - 1)[codes]


def find_singletons(factors: list[IntArray], copies: FloatArray | None) -> BoolArray:
    """Mark the rows that are alone at a level, or become so once others are left out."""
    counts = np.ones(len(factors[0])) if copies is None else copies.copy()
    alone = np.zeros(len(counts), bool)
    while True:
        levels = [(codes, np.bincount(codes, counts) == 1) for codes in factors]
        if not (found := [single[codes] for codes, single in levels if single.any()]):
            return alone
        alone |= np.logical_or.reduce(found)
        counts[alone] = 0.0


@dataclass(frozen=True)
class Absorber:
    """The least-squares projection away from the dummies of some ``factors``, by their codes.

    The factor with most levels is removed exactly. The effects of the rest are found by conjugate
    gradients, which accelerate alternating projections.
    """

    factors: dict[str, IntArray]
    weights: FloatArray | None

    @cached_property
    def levels(self) -> dict[str, int]:
        """Count each factor's levels."""
        return {name: int(codes.max()) + 1 for name, codes in self.factors.items()}

    @cached_property
    def _ordered(self) -> list[tuple[IntArray, FloatArray]]:
        """Give the codes and the levels' weights, from the factor with most levels down."""
        names = sorted(self.factors, key=lambda name: -self.levels[name])
        sizes = {name: np.bincount(self.factors[name], self.weights) for name in names}
        # A resample may leave a level no weight, and then any size gives it no effect.
        return [(self.factors[name], np.where(sizes[name] > 0, sizes[name], 1.0)) for name in names]

    def _table(self, one: IntArray, other: IntArray) -> Any:
        weights = np.ones(len(one)) if self.weights is None else self.weights
        return sparse.coo_array((weights, (one, other))).tocsr()

    @cached_property
    def _tables(self) -> list[Any]:
        """Cross the first factor with each of the others."""
        return [self._table(self._ordered[0][0], codes) for codes, _ in self._ordered[1:]]

    @cached_property
    def _system(self) -> tuple[LinearOperator, FloatArray]:
        """Give the other effects' normal equations, scaled to unit diagonal, and that scale."""
        (_, first), *rest = self._ordered
        scale = np.concatenate([sizes for _, sizes in rest]) ** -0.5
        if len(rest) == 1:
            table, own = self._tables[0], sparse.diags_array(scale**-2)
        else:
            table = sparse.hstack(self._tables, format="csr")
            own = sparse.bmat([[self._table(a, b) for b, _ in rest] for a, _ in rest], "csr")
        return LinearOperator(own.shape, _Schur(own, table, first, scale), dtype=float), scale

    def _sums(self, codes: IntArray, values: FloatArray) -> FloatArray:
        return np.bincount(codes, values if self.weights is None else values * self.weights)

    def _within_first(self, values: FloatArray) -> FloatArray:
        codes, sizes = self._ordered[0]
        return values - (self._sums(codes, values) / sizes)[codes]

    def __call__(self, values: FloatArray) -> FloatArray:
        """Remove the effects from a variable."""
        values = self._within_first(values)
        rest = self._ordered[1:]
        if not rest or not np.isfinite(length := np.sqrt(self._sums_of_squares(values))):
            return values
        # A second pass removes what rounding left of a large mean, which no effect below can fit.
        values, (system, scale) = self._within_first(values), self._system
        sums = scale * np.concatenate([self._sums(codes, values) for codes, _ in rest])
        effects, failed = cg(
            system, sums, rtol=0.0, atol=_TOLERANCE * length + 1e-300, maxiter=_MOST_STEPS
        )
        parts = np.split(scale * effects, np.cumsum([len(sizes) for _, sizes in rest])[:-1])
        for (codes, _), part in zip(rest, parts, strict=True):
            values -= part[codes]
        values = self._within_first(values)
        left = scale * np.concatenate([self._sums(codes, values) for codes, _ in rest])
        if failed or not np.linalg.norm(left) <= 1e3 * _TOLERANCE * length:
            raise ConvergenceError(
                f"The effects of {' and '.join(self.factors)} could not be removed to full "
                "accuracy, as few rows link their levels. Absorb fewer factors, or keep only a "
                "well connected part of the data."
            )
        return values

    def _sums_of_squares(self, values: FloatArray) -> float:
        return float(values @ (values if self.weights is None else values * self.weights))


@dataclass(frozen=True)
class _Schur:
    """The product with the normal equations that are left once the first factor is solved for."""

    own: Any
    table: Any
    sizes: FloatArray
    scale: FloatArray

    def __call__(self, scaled: FloatArray) -> FloatArray:
        effects = self.scale * scaled.ravel()
        return self.scale * (
            self.own @ effects - self.table.T @ (self.table @ effects / self.sizes)
        )
