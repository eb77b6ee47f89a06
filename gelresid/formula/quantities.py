"""Functions of the parameters alone, with two exact derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gelresid.exceptions import FormulaError
from gelresid.expressions.compiler import Compiler
from gelresid.expressions.evaluator import Evaluator
from gelresid.expressions.expression import Differentiable, Input
from gelresid.expressions.jets import Jet
from gelresid.expressions.nodes import Apply, Node, Shift
from gelresid.formula.coefficients import Coefficients
from gelresid.numerics.arrays import FloatArray


@dataclass(frozen=True)
class Affine:
    """A linear function of the parameters: their coefficients, and then the constant."""

    row: FloatArray

    @cached_property
    def inputs(self) -> frozenset[int]:
        return frozenset(np.flatnonzero(self.row[:-1]).tolist())

    def evaluate(self, variables: Sequence[Jet]) -> Jet:
        value = self.row[-1] + sum(self.row[i] * variables[i].value for i in self.inputs)
        return Jet(value, {i: self.row[i] for i in self.inputs})


def _number(value: Any) -> float:
    return float(np.ravel(value)[0])


@dataclass(frozen=True)
class Quantity:
    """One number computed from ``size`` parameters, in the user's coordinates."""

    root: Differentiable
    size: int

    @cached_property
    def positions(self) -> list[int]:
        """List the parameters that it mentions."""
        return sorted(self.root.inputs)

    def _jet(self, values: FloatArray) -> Jet:
        inputs: Any = {i: Jet(values[i], {i: 1.0}) for i in self.positions}
        with np.errstate(all="ignore"):
            return self.root.evaluate(inputs)

    def expand(self, values: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """Give the value, the gradient, and the Hessian in the ``positions`` alone."""
        jet, where = self._jet(values), self.positions.index
        gradient, hessian = np.zeros(self.size), np.zeros((len(self.positions),) * 2)
        for i, slope in jet.first.items():
            gradient[i] = _number(slope)
        for (i, j), bend in jet.second.items():
            hessian[where(i), where(j)] = hessian[where(j), where(i)] = _number(bend)
        return _number(jet.value), gradient, hessian

    @cached_property
    def row(self) -> FloatArray | None:
        """Give the coefficients and then the constant, or None unless the function is linear."""
        origin = np.zeros(self.size)
        if self._jet(origin).second:
            return None
        value, gradient, _ = self.expand(origin)
        return np.append(gradient, value)


def compile_quantity(node: Node, reader: Coefficients) -> Quantity:
    """Make a tree a function of the parameters, if its derivatives are known exactly."""
    for part in node.walk():
        smooth = not isinstance(part, Shift) and (
            not isinstance(part, Apply) or part.function.rule is not None
        )
        if part.moves and not smooth:
            raise FormulaError(
                f"{part.label} is not a parameter, nor a smooth function of them with known "
                "derivatives. Use arithmetic and functions such as exp(), log() and plogis()."
            )
    compiler = Compiler(
        Evaluator(reader.table), lambda leaf, _: Input(reader.positions[leaf.label])
    )
    return Quantity(compiler.compile(node), len(reader.names))


def constant_value(node: Node, reader: Coefficients) -> float:
    """Evaluate a tree that involves no parameter."""
    return compile_quantity(node, reader).expand(np.zeros(len(reader.names)))[0]
