"""Weights, clusters and smoothing, each as a linear map from rows to units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gelresid.checks import counted
from gelresid.data.serial import Smoothing
from gelresid.data.windows import Windows
from gelresid.exceptions import DataError, UnsupportedError
from gelresid.numerics import batches
from gelresid.numerics.arrays import FloatArray, IntArray

_MAX_WINDOW, _MAX_SMOOTHING_CELLS = 5_000, 600_000_000


def _apply(matrix: Any, values: FloatArray) -> FloatArray:
    """Multiply the last axis by a sparse matrix."""
    flat = values.reshape(-1, values.shape[-1]) if values.ndim > 2 else values
    return np.ascontiguousarray((matrix @ flat.T).T).reshape(*values.shape[:-1], matrix.shape[0])


@dataclass(frozen=True)
class Sampling:
    """How rows become the units that the solver treats as its observations.

    ``matrix`` scales, sums or reorders the rows, and ``windows`` then averages them over time;
    either may be None. ``counts`` says how many times each unit occurs, and ``copies`` each row;
    None means once. ``weights`` are the sampling weights, scaled to a mean of one. ``order`` lists
    the rows by time, if they are not.
    ``absorbed`` counts the degrees of freedom that fixed effects have taken from the rows.
    """

    n_rows: int
    matrix: Any = None
    counts: FloatArray | None = None
    copies: FloatArray | None = None
    weights: FloatArray | None = None
    clustered: bool = False
    smoothing: Smoothing | None = None
    order: IntArray | None = None
    absorbed: int = 0
    windows: Windows | None = None

    @property
    def mapped(self) -> bool:
        """Tell whether the units are anything but the rows as they stand."""
        return self.matrix is not None or self.windows is not None

    @property
    def by_row(self) -> bool:
        """Tell whether each unit is the row in its place, times any weight."""
        same = self.n_units == self.n_rows and self.order is None
        return same and not self.clustered and self.windows is None

    @property
    def n_units(self) -> int:
        """Count the distinct units."""
        count = self.n_rows if self.matrix is None else self.matrix.shape[0]
        return count if self.windows is None else count - len(self.windows.taps) + 1

    @cached_property
    def frequencies(self) -> FloatArray:
        """Give the count of every unit."""
        return np.ones(self.n_units) if self.counts is None else self.counts

    @cached_property
    def size(self) -> float:
        """Count the units, with their repeats."""
        return float(self.n_units if self.counts is None else self.counts.sum())

    @property
    def nobs(self) -> int:
        """Count the rows, with their repeats."""
        return self.n_rows if self.copies is None else round(self.copies.sum())

    @cached_property
    def row_weights(self) -> FloatArray | None:
        """Give each row's weight in an ordinary average, or None if all are equal."""
        if self.copies is None or self.weights is None:
            return self.weights if self.copies is None else self.copies
        return self.copies * self.weights

    @cached_property
    def base_probs(self) -> FloatArray:
        """Give the rows' probabilities before the moment conditions tilt them."""
        weights = self.row_weights
        return np.full(self.n_rows, 1 / self.n_rows) if weights is None else weights / weights.sum()

    @cached_property
    def kish_size(self) -> float:
        """Count the equally weighted rows whose mean would be as precise as that of these."""
        probs = self.base_probs
        return 1 / float(probs @ (probs if self.copies is None else probs / self.copies))

    @property
    def window(self) -> float:
        """Give the number of smoothed units that are worth one independent one."""
        return 1.0 if self.smoothing is None else self.smoothing.overlap

    @property
    def lr_scale(self) -> float:
        """Give that number, raised for what absorbed effects take from rows without clusters."""
        return self.window if self.clustered else self.window / (1 - self.absorbed / self.nobs)

    @property
    def effective_size(self) -> float:
        """Give the number by which a unit's variance is divided to give a mean's."""
        return self.size / self.lr_scale

    @cached_property
    def owners(self) -> IntArray:
        """Give each row's unit, unless the rows are smoothed."""
        return np.arange(self.n_rows) if self.matrix is None else self.matrix.tocsc().indices

    @cached_property
    def extents(self) -> FloatArray:
        """Give each unit's total weight of rows."""
        return self.to_units(np.ones(self.n_rows))

    def to_units(self, values: FloatArray) -> FloatArray:
        """Combine the rows of each variable into units."""
        values = values if self.matrix is None else _apply(self.matrix, values)
        return values if self.windows is None else self.windows.forward(values)

    def to_rows(self, weights: FloatArray) -> FloatArray:
        """Spread weights on units over the rows that they are made of."""
        weights = weights if self.windows is None else self.windows.backward(weights)
        return weights if self.matrix is None else _apply(self._transposed, weights)

    def mean_squares(self, variables: Any) -> Any:
        """Average the units' outer products of a sparse matrix that has a row for each row."""
        variables = variables if self.matrix is None else self.matrix @ variables
        if self.windows is not None:
            return self.windows.squares(variables) / self.size
        return variables.T @ (sparse.diags_array(self.frequencies / self.size) @ variables)

    @cached_property
    def _transposed(self) -> Any:
        return self.matrix.T

    def row_probs(self, unit_weights: FloatArray) -> FloatArray:
        """Turn weights on units into probabilities on rows."""
        spread = self.to_rows(unit_weights)
        return spread / spread.sum(axis=-1, keepdims=True)

    @cached_property
    def periods(self) -> IntArray:
        """Give each row's place in time."""
        return np.arange(self.n_rows) if self.order is None else np.argsort(self.order)

    def in_order(self, order: IntArray) -> "Sampling":
        """Put the units, which must be the rows, in another order."""
        matrix = sparse.eye_array(self.n_rows, format="csr") if self.matrix is None else self.matrix
        return replace(self, matrix=matrix[order], order=order)

    def smoothed(self, smoothing: Smoothing) -> "Sampling":
        """Average each row with its neighbours; rows without a full window start no unit."""
        length = len(smoothing.taps(most=self.n_rows))
        # Standard errors of curves pair each row with all the others in its windows.
        widest = min(self.n_rows // 2, max(_MAX_WINDOW, _MAX_SMOOTHING_CELLS // self.n_rows))
        if length > widest:
            raise DataError(
                f"A smoothing bandwidth of {smoothing.bandwidth:g} is too wide for "
                f"{counted(self.n_rows, 'row')}: the window may span at most {widest:,} of them. "
                "Lower it."
            )
        return replace(self, smoothing=smoothing, windows=Windows(smoothing))

    def sets_apart(self, column: FloatArray) -> int:
        """Count the clusters in which a column leaves its least value, or zero, or its greatest."""
        moves = (np.abs(column - rest) for rest in (column.min(), 0.0, column.max()))
        tolerance = 1e-9 * np.abs(column).max()
        counts = (np.count_nonzero(np.bincount(self.owners[gaps > tolerance])) for gaps in moves)
        return int(min(count or self.n_units for count in counts))

    def unclustered(self) -> "Sampling":
        """Give the map in which each row is a unit."""
        matrix = None if self.weights is None else sparse.diags_array(self.weights).tocsr()
        return replace(self, matrix=matrix, counts=self.copies, clustered=False)

    def resampled(self, counts: FloatArray) -> "Sampling":
        """Give the map of a bootstrap sample, whose units are independent draws."""
        return replace(self, counts=counts, smoothing=None, absorbed=0)


def make_sampling(
    n_rows: int, weights: FloatArray | None, copies: FloatArray | None, groups: pd.Series | None
) -> Sampling:
    """Build the map for checked weights and cluster labels."""
    if weights is not None:
        weights = weights / weights.max()
        weights /= np.average(weights, weights=copies)
    plain = Sampling(n_rows, counts=copies, copies=copies, weights=weights)
    if groups is None:
        return plain.unclustered()
    codes = pd.factorize(groups)[0]
    entries = np.ones(n_rows) if plain.row_weights is None else plain.row_weights
    matrix = sparse.csr_array((entries, (codes, np.arange(n_rows))))
    return replace(plain, matrix=matrix, counts=None, clustered=True)


def require_smoothable(sampling: Sampling) -> None:
    """Refuse to smooth rows that are not one time series."""
    if sampling.clustered or sampling.copies is not None:
        raise UnsupportedError(
            "smooth treats the rows as one time series, so it cannot be combined with groups or "
            "freq_weights. For a panel, groups alone allows any serial dependence within a unit."
        )


@dataclass(frozen=True)
class Adjustment:
    """Adds a unit at ``-level`` times the mean, which puts zero inside the convex hull.

    ``frequencies`` counts the units, in one sample or in each of some.
    """

    frequencies: FloatArray
    level: float

    @property
    def n_units(self) -> int:
        return self.frequencies.shape[-1] + 1

    @cached_property
    def counts(self) -> FloatArray:
        """Give the count of every unit, the added one included."""
        return np.concatenate([self.frequencies, np.ones_like(self.frequencies[..., :1])], axis=-1)

    @cached_property
    def _shares(self) -> FloatArray:
        return -self.level * self.frequencies / self.frequencies.sum(axis=-1, keepdims=True)

    def to_units(self, values: FloatArray) -> FloatArray:
        return np.concatenate([values, batches.total(values, self._shares)[..., None]], axis=-1)

    def to_rows(self, weights: FloatArray) -> FloatArray:
        return weights[..., :-1] + weights[..., -1:] * self._shares
