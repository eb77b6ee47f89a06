"""The moments of ``gradient()``: a residual times the right side's derivatives."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from gelresid.exceptions import FormulaError
from gelresid.expressions.expression import Expression
from gelresid.moments.blocks import MomentBlock, Positions, positions_of
from gelresid.moments.evaluated import Evaluated
from gelresid.moments.specification import BuiltModel
from gelresid.numerics import batches, linalg
from gelresid.numerics.arrays import FloatArray

# The share of the residuals' size by which the right side is moved for its third derivatives.
_STEP = 1e-4


class _Scores(Evaluated):
    """The residual times the derivatives in the parameters at ``chosen``."""

    def __init__(self, block: "Gradient", params: FloatArray) -> None:
        self.block, self.params, self.chosen = block, params, block.chosen
        self.residual, self.right = block.residual.at(params), block.right.at(params)
        self.width, self.size = len(self.chosen), block.residual.size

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
            ratio = batches.dot(values, values) / batches.dot(index, index)
            step = _STEP * np.sqrt(ratio)[..., None]
            up, down = (
                self.block.right.at(self.params + side * direction).curvature(weights * values)
                for side in (step, -step)
            )
            total += np.nan_to_num((up - down) / (2 * step[..., None]))
        return total


@dataclass(frozen=True)
class Gradient(MomentBlock):
    """The first-order conditions of least squares in the parameters of the ``right`` side."""

    residual: Expression
    right: Expression

    @cached_property
    def chosen(self) -> list[int]:
        """List the parameters that the right side has."""
        return sorted(positions_of(self.right))

    def at(self, params: FloatArray) -> Evaluated:
        return _Scores(self, params)

    def at_each(self, params: FloatArray) -> Evaluated:
        return self.at(params) if self.residual.batchable else super().at_each(params)

    @property
    def width(self) -> int:
        return len(self.chosen)

    @property
    def positions(self) -> Positions:
        return positions_of(self.residual)

    @property
    def numerical(self) -> bool:
        return self.residual.numerical

    def nonlinear(self, moving: Positions) -> Positions:
        return moving & self.positions if self.residual.hessian_blocks else frozenset()

    def fits_exactly(self, params: FloatArray) -> bool:
        size = np.linalg.norm(self.right.values(params))
        return bool(np.linalg.norm(self.residual.values(params)) <= 1e-12 * size < np.inf)


def with_gradient(built: BuiltModel) -> BuiltModel:
    """Put the right side's derivatives before any other instruments."""
    equation, problem = built.equation, built.problem
    block = Gradient(equation.residual, equation.compile(equation.right))
    if not block.width:
        raise FormulaError(
            "gradient() stands for the derivatives of the right side, which has no parameter. "
            "Write the model as 'y ~ f(x, parameters) | gradient()'."
        )
    parameters, chosen = problem.parameters, block.chosen
    names = tuple(f"gradient[{parameters.names[position]}]" for position in chosen)
    basis = block_diag(parameters.basis.T[np.ix_(chosen, chosen)], problem.basis)
    size = len(names) + len(problem.names)
    problem = replace(
        problem, blocks=(block, *problem.blocks), names=names + problem.names, basis=basis[:size]
    )
    return replace(built, problem=problem, instruments=None)
