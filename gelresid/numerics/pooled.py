"""Variables that are mostly dummies, held as a table over the cells that those divide rows into.

A sum of weighted products then takes a few passes over the rows, however many variables there are.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray, IntArray, row_blocks

# Pooling pays with at least so many variables and numbers, and so many rows to a cell.
_FEWEST_VARIABLES, _FEWEST_NUMBERS, _ROWS_A_CELL = 12, 200_000, 10
_SAMPLED_ROWS = 500
# A dense product is quicker than a sparse one until it has so many times as many entries.
_DENSER = 8


@dataclass(frozen=True)
class Pooled:
    """The variables ``table[:, cells] + loadings @ rest``."""

    cells: IntArray
    table: FloatArray
    loadings: FloatArray
    rest: FloatArray

    def _by_cell(self, values: FloatArray) -> FloatArray:
        return np.bincount(self.cells, values, self.table.shape[1])

    def _rest_by_cell(self, weights: FloatArray) -> FloatArray:
        sums = [self._by_cell(weights * variable) for variable in self.rest]
        return np.reshape(sums, (len(self.rest), self.table.shape[1]))

    def mixed(self, basis: FloatArray) -> "Pooled":
        """Give linear combinations of the variables."""
        return replace(self, table=basis @ self.table, loadings=basis @ self.loadings)

    def combine(self, coefficients: FloatArray) -> FloatArray:
        """Give one linear combination, in every row."""
        values = (coefficients @ self.table).take(self.cells)
        return values + coefficients @ self.loadings @ self.rest if len(self.rest) else values

    def total(self, weights: FloatArray) -> FloatArray:
        """Sum the variables with weights."""
        return self.table @ self._by_cell(weights) + self.loadings @ (self.rest @ weights)

    def cross(self, other: "Pooled", weights: FloatArray) -> FloatArray:
        """Sum the weighted outer products with variables over the same cells."""
        own = self._rest_by_cell(weights)
        theirs = own if other is self else other._rest_by_cell(weights)
        by_cell = other.table * self._by_cell(weights) + other.loadings @ theirs
        by_rest = other.table @ own.T + other.loadings @ linalg.cross(
            other.rest, self.rest, weights
        )
        return self.table @ by_cell.T + self.loadings @ by_rest.T

    def cross_dense(self, variables: FloatArray, weights: FloatArray) -> FloatArray:
        """Sum the weighted outer products with any variables."""
        sums = [self.total(weights * variable) for variable in variables]
        return np.reshape(sums, (len(variables), len(self.table))).T

    def summed(self, matrix: Any, weights: FloatArray) -> FloatArray:
        """Multiply the weighted variables by a sparse matrix, which has a row for each group."""
        layout = (matrix.data * weights.take(matrix.indices), matrix.indices, matrix.indptr)
        by_row = sparse.csr_array(layout, matrix.shape)
        shape = (matrix.shape[0], self.table.shape[1])
        by_cell = sparse.csr_array((by_row.data, self.cells.take(by_row.indices), layout[2]), shape)
        if shape[0] * shape[1] < _DENSER * len(weights):
            sums = self.table @ by_cell.toarray().T
        else:
            sums = np.ascontiguousarray((by_cell @ self.table.T).T)
        return sums + self.loadings @ (by_row @ self.rest.T).T if len(self.rest) else sums

    def squares(self, matrix: FloatArray) -> FloatArray:
        """Give a symmetric quadratic form in each row's variables."""
        turned = matrix @ self.table
        others = 2 * (self.loadings.T @ turned).take(self.cells, axis=1)
        others += self.loadings.T @ matrix @ self.loadings @ self.rest
        return (self.table * turned).sum(axis=0).take(self.cells) + (others * self.rest).sum(axis=0)

    def condensed(self, weights: FloatArray | None) -> FloatArray:
        """Give a few stand-in rows with the same mean squares, under the weights of ``pool``."""
        masses = np.bincount(self.cells, weights, self.table.shape[1])
        upper = linalg.triangular_factor(self.rest, weights) if len(self.rest) else np.zeros((0, 0))
        rows = np.hstack([self.table * np.sqrt(masses), self.loadings @ upper.T])
        return rows * np.sqrt(rows.shape[1] / masses.sum())

    def write(self, out: FloatArray) -> FloatArray:
        """Write the variables out in full."""
        for row, levels, loadings in zip(out, self.table, self.loadings, strict=True):
            levels.take(self.cells, out=row, mode="clip")
            if loadings.any():
                row += loadings @ self.rest
        return out

    def beside(self, variables: FloatArray) -> "Pooled | None":
        """Pool well-scaled variables over the same cells, if few combinations vary within them."""
        table = variables[:, _representatives(self.cells, self.table.shape[1])]
        scale = np.abs(table).max(axis=1, keepdims=True).clip(1e-300)
        sample = slice(None, None, max(len(self.cells) // (10 * _SAMPLED_ROWS), 1))
        gaps = (variables[:, sample] - table[:, self.cells[sample]]) / scale
        axes, lengths, _ = np.linalg.svd(linalg.triangular_factor(gaps).T)
        axes = axes[:, : int((lengths > 1e-11).sum())]
        if 2 * axes.shape[1] > len(variables):
            return None
        rest = np.empty((axes.shape[1], len(self.cells)))
        for rows in row_blocks(len(self.cells), len(variables)):
            gaps = (variables[:, rows] - table.take(self.cells[rows], axis=1)) / scale
            rest[:, rows] = axes.T @ gaps
            if not np.abs(gaps - axes @ rest[:, rows]).max() < 1e-13:
                return None
        return Pooled(self.cells, table, axes * scale, rest)


def _representatives(cells: IntArray, count: int) -> IntArray:
    rows = np.empty(count, np.intp)
    rows[cells] = np.arange(len(cells))
    return rows


def pool(variables: FloatArray, weights: FloatArray | None) -> Pooled | None:
    """Pool some variables, if enough of them take only two or three values."""
    count, size = variables.shape
    if count < _FEWEST_VARIABLES or variables.size < _FEWEST_NUMBERS:
        return None
    sample = np.sort(variables[:, :: max(size // _SAMPLED_ROWS, 1)], axis=1)
    few = (np.diff(sample, axis=1) != 0).sum(axis=1) < 3
    if 3 * (~few).sum() > count:
        return None
    sizes = np.abs(sample).max(axis=1)
    mix = np.random.default_rng(0).random(count) * few / np.where(sizes > 0, sizes, 1.0)
    cells, keys = pd.factorize(mix @ variables, use_na_sentinel=False)
    if len(keys) * _ROWS_A_CELL > size:
        return None
    table = variables[:, _representatives(cells, len(keys))]
    if not all(np.array_equal(table[i].take(cells), variables[i]) for i in np.flatnonzero(few)):
        return None
    # About their means in the cells, the other variables are orthogonal to every dummy.
    rest, masses = variables[~few], np.bincount(cells, weights)
    for position, variable in zip(np.flatnonzero(~few), rest, strict=True):
        variable -= table[position].take(cells)
        means = np.bincount(cells, variable if weights is None else variable * weights) / masses
        table[position] += means
        variable -= means.take(cells)
    return Pooled(cells, table, np.eye(count)[:, ~few], rest)


def orthonormalised(
    variables: FloatArray, weights: FloatArray | None, tolerance: float
) -> tuple[linalg.Whitening, FloatArray, Pooled | None]:
    """Orthonormalise some variables in their own memory; also give them pooled, if that pays."""
    if (pooled := pool(variables, weights)) is None:
        whitening = linalg.whiten(variables, weights, tolerance)
        return whitening, whitening.overwrite(variables), None
    whitening = linalg.whiten(pooled.condensed(weights), None, tolerance)
    pooled = pooled.mixed(whitening.basis @ np.eye(len(variables))[whitening.kept])
    return whitening, pooled.write(variables[: len(whitening.kept)]), pooled
