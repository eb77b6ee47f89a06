"""The residual of some rows as a monotone function of their outcome, and its inverse.

Outcomes and residuals come as matrices with a column for each row, or as one column for all.
"""

import inspect
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gelresid.expressions.expression import Differentiable, Exact, Expression, Fixed, Input
from gelresid.expressions.inverses import Inverse, inverse_of, rule_of
from gelresid.expressions.jets import Jet
from gelresid.expressions.nodes import call
from gelresid.expressions.tabulation import Tabulation
from gelresid.numerics.arrays import BoolArray, FloatArray

OUTCOME = 0


@dataclass(frozen=True)
class Piece:
    """A part of the residual that is free of the outcome: a number, or a value for each row.

    ``gradient`` is in the parameters, and ``beside`` is the value at the point where it was taken.
    """

    value: Any
    beside: Any
    gradient: FloatArray | None = None

    def take(self, rows: Any) -> "Piece":
        """Keep some of the rows."""
        value, beside = (v[rows] if np.ndim(v) else v for v in (self.value, self.beside))
        return Piece(value, beside, None if self.gradient is None else self.gradient[:, rows])


@dataclass(frozen=True)
class Transformation:
    """``root`` has the outcome as its first input, and the ``pieces`` as the others.

    It is inverted exactly unless ``observed`` holds the quantiles of the outcome, from which a
    numerical search starts.
    """

    root: Differentiable
    pieces: tuple[Piece, ...]
    size: int
    n_params: int
    observed: FloatArray | None = None

    @classmethod
    def of(cls, residual: Expression, params: FloatArray, beside: FloatArray) -> "Transformation":
        """Evaluate all that is free of the outcome, which is an expression's last parameter."""
        outcome = next(
            i
            for i, v in enumerate(residual.variables)
            if v.span.start == len(params) and v.loadings is None
        )
        here, there, pieces = np.append(params, 0.0), np.append(beside, 0.0), list[Piece]()

        def piece(part: Differentiable) -> Piece:
            if isinstance(part, Fixed):
                return Piece(part.value, part.value)
            expression = replace(residual, root=part)
            expansion = expression.at(there)
            values = expression.values(here), expansion.values
            if not _has_rows(expression):
                values = values[0][0], values[1][0]
            return Piece(*values, expansion.gradient[:-1])

        def reduced(part: Differentiable) -> Differentiable:
            if outcome not in part.inputs:
                pieces.append(piece(part))
                return Input(len(pieces))
            if isinstance(part, Exact):
                return replace(part, arguments=tuple([reduced(a) for a in part.arguments]))
            return Input(OUTCOME)

        return cls(reduced(residual.root), tuple(pieces), residual.size, len(params))

    def take(self, rows: Any) -> "Transformation":
        """Keep the rows at some positions."""
        return replace(self, pieces=tuple(p.take(rows) for p in self.pieces), size=len(rows))

    # From outcomes to residuals

    def _spread(self, values: Any) -> FloatArray:
        return np.broadcast_to(values, np.broadcast_shapes(np.shape(values), (self.size,)))

    @np.errstate(all="ignore")
    def residuals(self, outcomes: FloatArray) -> FloatArray:
        """Give the residuals that some outcomes would have."""
        inputs = [Jet(self._spread(outcomes)), *(Jet(piece.value) for piece in self.pieces)]
        return self._spread(self.root.evaluate(inputs).value)

    @np.errstate(all="ignore")
    def expand(self, outcomes: FloatArray) -> Jet:
        """Give them with derivatives, in the outcome and in the pieces that have a gradient."""
        inputs = [Jet(self._spread(outcomes), {OUTCOME: 1.0})]
        for number, piece in enumerate(self.pieces, start=1):
            inputs.append(Jet(piece.beside, None if piece.gradient is None else {number: 1.0}))
        return self.root.evaluate(inputs)

    def in_parameters(self, slopes: dict[int, Any]) -> FloatArray:
        """Turn each row's derivatives in the pieces into derivatives in the parameters."""
        total = np.zeros((self.n_params, self.size))
        for number, piece in enumerate(self.pieces, start=1):
            if piece.gradient is not None and number in slopes:
                total += piece.gradient * slopes[number]
        return total

    # From residuals to outcomes

    @property
    def steps(self) -> list[tuple[Inverse, list[Any]]] | None:
        """List the exact inverses that lead to the outcome, each with its other arguments."""
        part, steps = self.root, []
        while isinstance(part, Exact):
            arguments: Any = part.arguments
            if part.keywords:
                rule = rule_of(part)
                bound = rule and call(inspect.signature(rule).bind, arguments, part.keywords)
                if not bound or bound.kwargs:
                    return None
                arguments = bound.args
            (position, *more) = (i for i, a in enumerate(arguments) if OUTCOME in a.inputs)
            if more or (inverse := inverse_of(part, position)) is None:
                return None
            part = arguments[position]
            others = [self.pieces[a.number - 1].value for a in arguments if a is not part]
            steps.append((inverse, others))
        return steps

    @cached_property
    def tabulation(self) -> Tabulation:
        """Give the residuals at a grid of outcomes, which bracket the numerical inverse."""
        assert self.observed is not None
        return Tabulation.of(self.residuals, self.observed)

    @np.errstate(all="ignore")
    def invert(self, residuals: FloatArray) -> tuple[FloatArray, BoolArray]:
        """Give the outcomes, and mark the residuals that are outside the function's range.

        The outcome of such a residual is the end of the domain towards which it lies.
        """
        values, outside = self._spread(residuals), np.False_
        if self.observed is not None:
            return self.tabulation.invert(values)
        for inverse, others in self.steps or ():
            values, beyond = inverse(values, *others)
            outside = outside | beyond
        return values, np.broadcast_to(outside, values.shape)

    @cached_property
    def ends(self) -> FloatArray:
        """Give the outcomes of an infinitely low residual, and of an infinitely high one."""
        return self.invert(np.array([[-np.inf], [np.inf]]))[0]

    @property
    def rises(self) -> BoolArray:
        """Mark the rows in which the residual rises with the outcome."""
        return self.ends[1] > self.ends[0]

    @property
    def is_monotone(self) -> BoolArray:
        """Mark the rows in which the residual rises or falls with the outcome."""
        return self.rises | (self.ends[1] < self.ends[0])


def _has_rows(expression: Expression) -> bool:
    indexed = any(expression.variables[i].loadings is not None for i in expression.root.inputs)
    return indexed or any(isinstance(p, Fixed) and np.ndim(p.value) for p in expression.parts())
