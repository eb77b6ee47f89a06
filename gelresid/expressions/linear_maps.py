"""An expression under a linear map of its rows, such as the removal of fixed effects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, reduce

import numpy as np

from gelresid.expressions import box_cox, jets
from gelresid.expressions.expression import (
    AcrossRows,
    Differentiable,
    Exact,
    Expression,
    Fixed,
    Input,
    Variable,
    substituted,
)
from gelresid.expressions.jets import Jet
from gelresid.numerics.arrays import FloatArray

LinearMap = Callable[[FloatArray], FloatArray]

#: A column with less than this share of its spread left has been removed, but for rounding.
GONE = 1e-9


def remainder(operator: LinearMap, column: FloatArray) -> FloatArray:
    """Map a column, and give exactly zero if only rounding is left of it."""
    left = operator(column)
    floor = GONE**2 * len(column) * (column.var() + 1e-10 * column.mean() ** 2)
    return 0.0 * left if left @ left <= floor else left


@dataclass(frozen=True)
class _OnJets:
    """Maps a value and each of its derivatives."""

    operator: LinearMap
    size: int

    def rows(self, values: object) -> FloatArray:
        return np.broadcast_to(np.asarray(values, dtype=float), self.size)

    def __call__(self, jet: Jet) -> Jet:
        first = {key: remainder(self.operator, self.rows(d)) for key, d in jet.first.items()}
        second = {key: self.operator(self.rows(d)) for key, d in jet.second.items()}
        return Jet(self.operator(self.rows(jet.value)), first, second)


def _sum(*terms: Jet) -> Jet:
    return reduce(jets.add, terms)


def mapped(expression: Expression, operator: LinearMap) -> Expression:
    """Apply a linear map, which keeps the number of rows, to an expression.

    Data, and a linear index that is added to the rest, are mapped once. The rest is mapped at each
    evaluation. Its derivative in an index is a factor on each row's loadings, a form that the map
    does not keep, so there an index is written out coefficient by coefficient.
    """
    variables, on_jets = list(expression.variables), _OnJets(operator, expression.size)

    def added(variable: Variable) -> Input:
        variables.append(variable)
        return Input(len(variables) - 1)

    @cache
    def written_out(number: int) -> Differentiable:
        if (loadings := variables[number].loadings) is None:
            return Input(number)
        terms = [
            Exact(jets.multiply, (Fixed(row), added(Variable(slice(position, position + 1)))))
            for position, row in enumerate(loadings, variables[number].span.start)
        ]
        return Exact(_sum, tuple(terms)) if terms else Fixed(np.float64(0.0))

    def image(part: Differentiable) -> Differentiable:
        if isinstance(part, Fixed):
            return Fixed(operator(on_jets.rows(part.value)))
        if isinstance(part, Input) and (own := variables[part.number].loadings) is not None:
            loadings = np.array([remainder(operator, row) for row in own]).reshape(own.shape)
            return added(replace(variables[part.number], loadings=loadings))
        if (
            isinstance(part, Exact)
            and part.rule in (jets.add, jets.subtract)
            and isinstance(part.arguments[1], Input)
        ):
            return replace(part, arguments=tuple(map(image, part.arguments)))
        if box_cox.centre_of(part) and not remainder(operator, on_jets.rows(1.0)).any():
            part = box_cox.centred(part)
        return AcrossRows(on_jets, (substituted(part, written_out),))

    root = image(expression.root)
    return replace(expression, root=root, variables=tuple(variables))
