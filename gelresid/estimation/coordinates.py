"""Coordinates in which a Box-Cox equation keeps its digits, whatever the outcome's units.

The solver measures the left side and the intercept from the transform of the outcome's geometric
mean (see ``expressions.box_cox``). That changes no residual, and no other parameter.
"""

from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from gelresid.exceptions import DataError
from gelresid.expressions import box_cox, jets, rules
from gelresid.expressions.expression import Differentiable, Exact, Expression, Input
from gelresid.expressions.inverses import rule_of
from gelresid.formula.parameters import Origin, Parameters
from gelresid.moments.blocks import positions_of
from gelresid.moments.problem import Problem
from gelresid.numerics.arrays import BoolArray, FloatArray


def _origin(part: Differentiable, expression: Expression) -> Origin | None:
    """Give the origin for a transform less a linear index, if that index can hold a constant."""
    if not isinstance(part, Exact) or rule_of(part) is not jets.subtract:
        return None
    left, index = part.arguments
    if not isinstance(index, Input) or (centre := box_cox.centre_of(left)) is None:
        return None
    assert isinstance(left, Exact)
    variable, power = expression.variables[index.number], left.arguments[1]
    if not isinstance(power, Input) or variable.loadings is None:
        return None
    move, own = np.zeros(len(expression.start)), expression.variables[power.number]
    ones = np.ones(variable.loadings.shape[1])
    move[variable.span] = np.linalg.lstsq(variable.loadings.T, ones, rcond=None)[0]
    move[np.abs(move) < 1e-12] = 0.0
    holds_constant = np.abs(move[variable.span] @ variable.loadings - 1).max() < 1e-9
    return Origin(own.span.start, centre, move) if holds_constant and own.loadings is None else None


def _key(origin: Origin) -> tuple[int, float, int]:
    return origin.position, origin.centre, int(origin.move.nonzero()[0][0])


def _expressions(holder: Any) -> Iterator[Expression]:
    """Visit the expressions that a block holds, itself or in its parts."""
    if isinstance(holder, Expression):
        yield holder
    for item in (
        fields(holder) if is_dataclass(holder) and not isinstance(holder, Expression) else ()
    ):
        yield from _expressions(getattr(holder, item.name))


def _changed(holder: Any, change: Callable[[Expression], Expression | None]) -> Any:
    """Copy a block, with a change to each of those expressions."""
    if isinstance(holder, Expression):
        return change(holder)
    own = {item.name: getattr(holder, item.name) for item in fields(holder)}
    return replace(
        holder, **{k: _changed(v, change) for k, v in own.items() if any(_expressions(v))}
    )


def rewritten(expression: Expression, origins: tuple[Origin, ...]) -> Expression | None:
    """Give an expression in centred coordinates; None if it has an intercept outside a residual."""
    moved = {int(i) for origin in origins for i in np.flatnonzero(origin.move)}
    if not moved or not moved & positions_of(expression):
        return expression
    strays = []

    def copy(part: Differentiable) -> Differentiable:
        if isinstance(part, Input) and moved & positions_of(replace(expression, root=part)):
            strays.append(part)
        if not isinstance(part, Exact):
            return part
        if (origin := _origin(part, expression)) and _key(origin) in map(_key, origins):
            return Exact(jets.subtract, (box_cox.centred(part.arguments[0]), part.arguments[1]))
        return replace(part, arguments=tuple(copy(argument) for argument in part.arguments))

    root = copy(expression.root)
    return None if strays else replace(expression, root=root)


def centred(problem: Problem, restricted: BoolArray) -> Problem:
    """Give a model in centred coordinates, unless they would move a ``restricted`` parameter."""
    if problem.is_linear or problem.parameters.origins:
        return problem
    expressions = [own for block in problem.equation_blocks for own in _expressions(block)]
    found = filter(None, (_origin(part, own) for own in expressions for part in own.parts()))
    distinct = {_key(origin): origin for origin in found}.values()
    origins = tuple(o for o in distinct if leaves_free(problem.parameters, restricted, o))
    every = (own for block in problem.blocks for own in _expressions(block))
    if not origins or any(rewritten(own, origins) is None for own in every):
        return problem
    blocks = tuple(_changed(block, lambda own: rewritten(own, origins)) for block in problem.blocks)
    return replace(problem, blocks=blocks, parameters=replace(problem.parameters, origins=origins))


def uncentred(problem: Problem) -> Problem:
    """Undo ``centred``."""
    centres = {origin.centre for origin in problem.parameters.origins}

    def copy(part: Differentiable) -> Differentiable:
        if not isinstance(part, Exact):
            return part
        left = part.arguments[0]
        if part.rule is jets.subtract and isinstance(left, Exact) and left.rule is box_cox.about:
            written = Exact(rules.boxcox, left.arguments[:2])
            if box_cox.centre_of(written) in centres:
                return replace(part, arguments=(written, part.arguments[1]))
        return replace(part, arguments=tuple(copy(argument) for argument in part.arguments))

    blocks = tuple(
        _changed(b, lambda own: replace(own, root=copy(own.root))) for b in problem.blocks
    )
    return replace(problem, blocks=blocks, parameters=replace(problem.parameters, origins=()))


def leaves_free(parameters: Parameters, restricted: BoolArray, origin: Origin) -> bool:
    """Tell whether no restriction involves the coefficients that an origin moves."""
    basis = parameters.basis
    moved = np.abs(basis @ origin.move) > 1e-9 * (np.abs(basis) @ np.abs(origin.move))
    return not (moved & restricted).any()


def cancellation(origins: tuple[Origin, ...], params: FloatArray) -> float:
    """Give the factor by which the constant in a transform is larger than what varies."""
    return max((origin.centre ** -params[origin.position] for origin in origins), default=0.0)


def lost_digits(origins: tuple[Origin, ...], wanted: str) -> DataError:
    """Give the error for something that needs an intercept as the model is written."""
    typical = " or ".join(f"{float(f'{origin.centre:.1g}'):,.12g}" for origin in origins)
    return DataError(
        f"{wanted} needs the intercept, and the power of the outcome is so small in these units, "
        "beside the constant in its Box-Cox transform, that rounding spoils its digits. Rescale "
        f"the outcome: divide it by a typical value, such as {typical}."
    )
