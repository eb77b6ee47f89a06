"""A model's moments at a batch of parameters, in the form that is cheapest for its kind."""

from functools import cached_property

import numpy as np

from gelresid.moments.problem import Problem
from gelresid.moments.products import Product
from gelresid.moments.values import MomentValues
from gelresid.numerics import batches
from gelresid.numerics.arrays import FloatArray

# A batch holds about so many numbers at once, and gains nothing with fewer samples than these.
_BATCH_CELLS, _FEWEST = 1_000_000, 4


class _Linear(MomentValues):
    """Moments with constant ``derivatives``, parameters by moments by units."""

    affine = True

    def __init__(self, values: FloatArray, derivatives: FloatArray) -> None:
        self._values, self.derivatives = values, derivatives
        self.width, self.size = values.shape[-2:]

    @property
    def values(self) -> FloatArray:
        return self._values

    def slopes(self, multipliers: FloatArray) -> FloatArray:
        return np.tensordot(multipliers, self.derivatives, (-1, 1))

    def jacobian(self, weights: FloatArray) -> FloatArray:
        return np.tensordot(weights, self.derivatives, (-1, 2)).swapaxes(-1, -2)

    def curvature(self, multipliers: FloatArray, weights: FloatArray) -> FloatArray:
        return np.zeros((len(self._values), len(self.derivatives), len(self.derivatives)))


class BatchMoments:
    """Evaluates the units' moments at each row of a batch of parameters."""

    def __init__(self, problem: Problem) -> None:
        self.problem, params = problem, problem.parameters.start
        self._origin = np.zeros(len(params))
        sampling, width = problem.sampling, len(problem.names)
        #: Whether each unit's moments are one residual times instruments.
        self.by_row = problem.instrumental and problem.mixing is None and sampling.by_row
        table = sampling.n_units * width * (len(params) + 1)
        self._tabled = problem.is_linear and not self.by_row and table < _FEWEST * _BATCH_CELLS
        length = sampling.n_units if self._tabled else sampling.n_rows
        cells = length * (width + len(params))
        cells *= max(len(params), 1) if problem.numerical else 1
        #: The most samples to evaluate at once.
        self.most = _BATCH_CELLS // cells if width and _FEWEST * cells <= _BATCH_CELLS else 1

    @cached_property
    def _table(self) -> tuple[FloatArray, FloatArray]:
        units = self.problem.units(self._origin)
        return units.values, np.stack([units.slopes(axis) for axis in np.eye(units.width)], axis=1)

    @cached_property
    def _product(self) -> Product:
        rows, weights = self.problem.rows(self._origin), self.problem.sampling.weights
        assert isinstance(rows, Product)
        instruments = rows.instruments if weights is None else rows.instruments * weights
        return Product(rows.residual, rows.gradient, instruments)

    def __call__(self, params: FloatArray) -> MomentValues:
        if self._tabled:
            values, derivatives = self._table
            return _Linear(values + np.tensordot(params, derivatives, 1), derivatives)
        if self.by_row and self.problem.is_linear_iv:
            own = self._product
            residual = batches.combine(params, own.gradient)
            residual += own.residual
            return Product(residual, own.gradient, own.instruments)
        rows = self.problem.rows(params)
        if self.by_row and isinstance(rows, Product):
            return Product(rows.residual, rows.gradient, self._product.instruments, rows.hessian)
        return self.problem.in_units(rows)
