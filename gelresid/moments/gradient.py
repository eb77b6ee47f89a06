"""The moments of ``gradient()``: a residual times the right side's derivatives."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gelresid.data.absorbing import Absorber
from gelresid.expressions.expression import Expression
from gelresid.expressions.linear_maps import mapped
from gelresid.moments.blocks import EquationBlock, MomentBlock, Positions
from gelresid.moments.values import MomentValues
from gelresid.numerics import batches, linalg
from gelresid.numerics.arrays import FloatArray

# The share of the residuals' size by which the right side is moved for its third derivatives.
_STEP = 1e-4


class _Scores(MomentValues):
    """The residual times the derivatives in the parameters at ``chosen``."""

    def __init__(self, block: "Gradient", params: FloatArray) -> None:
        self.block, self.params, self.chosen = block, params, block.chosen
        self.residual, self.right = block.expression.at(params), block.right.at(params)
        self.width, self.size = len(self.chosen), block.expression.size

    def _whole(self, multipliers: FloatArray) -> FloatArray:
        direction = np.zeros(self.params.shape)
        direction[..., self.chosen] = multipliers
        return direction

    @cached_property
    def values(self) -> FloatArray:
        return self.right.gradient[..., self.chosen, :] * self.residual.values[..., None, :]

    def slopes(self, multipliers: FloatArray) -> FloatArray:
        direction = self._whole(multipliers)
        index = batches.combine(direction, self.right.gradient)
        turn = self.right.turn(direction) * self.residual.values[..., None, :]
        return self.residual.gradient * index[..., None, :] + turn

    def jacobian(self, weights: FloatArray) -> FloatArray:
        own = linalg.cross(self.right.gradient, self.residual.gradient, weights)
        return (own + self.right.curvature(weights * self.residual.values))[..., self.chosen, :]

    def curvature(self, multipliers: FloatArray, weights: FloatArray) -> FloatArray:
        direction, values = self._whole(multipliers), self.residual.values
        index = batches.combine(direction, self.right.gradient)
        mixed = linalg.cross(self.right.turn(direction), self.residual.gradient, weights)
        total = mixed + mixed.swapaxes(-1, -2) + self.residual.curvature(weights * index)
        if self.right.second and index.any():
            gaps = (
                values if self.block.quantile is None else self.block.residual.values(self.params)
            )
            ratio = batches.dot(gaps, gaps) / batches.dot(index, index)
            step = _STEP * np.sqrt(ratio)[..., None]
            up, down = (
                self.block.right.at(self.params + side * direction).curvature(weights * values)
                for side in (step, -step)
            )
            total += np.nan_to_num((up - down) / (2 * step[..., None]))
        return total


@dataclass(frozen=True)
class Gradient(EquationBlock):
    """A residual times the derivatives of ``right`` in the ``chosen`` parameters.

    For an equation's right side these are the first-order conditions of least squares or, with a
    quantile's score, of quantile regression.
    """

    right: Expression
    chosen: list[int]

    def at(self, params: FloatArray) -> MomentValues:
        return _Scores(self, params)

    def at_each(self, params: FloatArray) -> MomentValues:
        batchable = self.expression.batchable and self.right.batchable
        return self.at(params) if batchable else MomentBlock.at_each(self, params)

    def instruments_at(self, params: FloatArray) -> FloatArray:
        return self.right.at(params).gradient[self.chosen]

    def absorbing(self, absorber: Absorber) -> Self:
        residual, right = mapped(self.expression, absorber), mapped(self.right, absorber)
        return replace(self, expression=residual, right=right)

    def variances(self, params: FloatArray, loadings: FloatArray, probs: FloatArray) -> FloatArray:
        if self.quantile is None:
            return MomentBlock.variances(self, params, loadings, probs)
        # A score's Jacobian is a spike at the quantile, from which no instruments can be read.
        scores = self.expression.values(params)
        return (loadings @ self.instruments_at(params)) ** 2 * (scores**2 @ probs)

    @property
    def width(self) -> int:
        return len(self.chosen)

    @property
    def moves_with_origin(self) -> bool:
        return bool(self.residual.hessian_blocks) or self.quantile is None

    def nonlinear(self, moving: Positions) -> Positions:
        return moving & self.positions if self.expression.hessian_blocks else frozenset()

    def fits_exactly(self, params: FloatArray) -> bool:
        size = np.linalg.norm(self.right.values(params))
        return bool(np.linalg.norm(self.residual.values(params)) <= 1e-12 * size < np.inf)
