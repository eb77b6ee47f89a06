"""The kinds of moment block that a model is a list of."""

from dataclasses import dataclass

import numpy as np

from gelresid.expressions.expression import Expression
from gelresid.moments.evaluated import Product
from gelresid.moments.user import UserMoments
from gelresid.numerics.arrays import FloatArray


def _product(expression: Expression, instruments: FloatArray, params: FloatArray) -> Product:
    expansion = expression.at(params)
    curvature = expansion.curvature if expansion.second else None
    return Product(expansion.values, expansion.gradient, instruments, curvature)


@dataclass(frozen=True)
class Instrumented:
    """A residual times orthonormal instruments."""

    expression: Expression
    instruments: FloatArray

    def at(self, params: FloatArray) -> Product:
        """Evaluate at given parameters."""
        return _product(self.expression, self.instruments, params)


@dataclass(frozen=True)
class ExtraMoment:
    """An expression whose mean is zero."""

    expression: Expression

    def at(self, params: FloatArray) -> Product:
        """Evaluate at given parameters."""
        return _product(self.expression, np.broadcast_to(1.0, (1, self.expression.size)), params)


Block = Instrumented | ExtraMoment | UserMoments
