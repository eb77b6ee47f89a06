"""Coordinates in which a Box-Cox equation keeps its digits, whatever the outcome's units.

``boxcox(y, lam)`` is ``(y^lam - 1)/lam``. For a large ``y`` and a negative power, all that varies
is lost in rounding beside the constant, and so is the intercept that must cancel it. The solver
measures the left side and the intercept from the transform of the outcome's geometric mean. That
changes no residual, and leaves every other parameter as it is.
"""

from dataclasses import fields, replace

import numpy as np

from gelresid.exceptions import DataError
from gelresid.expressions import jets, rules
from gelresid.expressions.expression import Differentiable, Exact, Expression, Fixed, Input
from gelresid.expressions.inverses import rule_of
from gelresid.expressions.jets import Jet
from gelresid.formula.parameters import Origin, Parameters
from gelresid.moments.blocks import MomentBlock, positions_of
from gelresid.moments.problem import Problem
from gelresid.numerics.arrays import BoolArray, FloatArray


def _box_cox_about(y: Jet, lam: Jet, centre: Jet) -> Jet:
    """Give the transform of ``y`` less that of ``centre``, without the loss in subtracting them."""
    return jets.multiply(rules.power(centre, lam), rules.boxcox(jets.divide(y, centre), lam))


def _as_box_cox(part: Differentiable, expression: Expression) -> tuple[Exact, Input, int] | None:
    """Split a transform of data less a linear index into those two, and the power's position."""
    if not isinstance(part, Exact) or rule_of(part) is not jets.subtract:
        return None
    left, index = part.arguments
    if not isinstance(left, Exact) or rule_of(left) not in (rules.boxcox, rules.power_less_one):
        return None
    outcome, power = left.arguments
    if "y" in left.keywords or not isinstance(outcome, Fixed) or not np.all(outcome.value > 0):
        return None
    if not isinstance(power, Input) or not isinstance(index, Input):
        return None
    own, other = expression.variables[power.number], expression.variables[index.number]
    return (
        (left, index, own.span.start)
        if own.loadings is None and other.loadings is not None
        else None
    )


def _centre_of(left: Exact) -> float:
    assert isinstance(outcome := left.arguments[0], Fixed)
    return float(np.exp(np.log(outcome.value).mean()))


def _expressions(block: MomentBlock) -> dict[str, Expression]:
    own = {item.name: getattr(block, item.name) for item in fields(block)}  # type: ignore[arg-type]
    return {name: value for name, value in own.items() if isinstance(value, Expression)}


def _origins(problem: Problem) -> list[Origin]:
    """Find the Box-Cox equations whose indexes can hold a constant."""
    found, size = {}, len(problem.parameters.names)
    for expression in (e for block in problem.parts for e in _expressions(block).values()):
        for part in expression.parts():
            if (split := _as_box_cox(part, expression)) is None:
                continue
            variable, move = expression.variables[split[1].number], np.zeros(size)
            assert variable.loadings is not None
            # The columns of an index are orthonormal.
            move[variable.span] = variable.loadings @ problem.sampling.base_probs
            move[np.abs(move) < 1e-12] = 0.0
            if np.abs(move[variable.span] @ variable.loadings - 1).max() < 1e-9:
                found[variable.span.start] = Origin(split[2], _centre_of(split[0]), move)
    return list(found.values())


def rewritten(expression: Expression, origins: tuple[Origin, ...]) -> Expression | None:
    """Give an expression in centred coordinates; None if it has an intercept outside a residual."""
    if not origins:
        return expression
    moved = {int(i) for origin in origins for i in np.flatnonzero(origin.move)}
    strays = []

    def copy(part: Differentiable) -> Differentiable:
        if (split := _as_box_cox(part, expression)) is not None:
            left, index, position = split
            span, centre = expression.variables[index.number].span, _centre_of(left)
            if any(
                (o.position, o.centre) == (position, centre) and o.move[span].any() for o in origins
            ):
                about = Exact(_box_cox_about, (*left.arguments, Fixed(centre)))
                return Exact(jets.subtract, (about, index))
        if isinstance(part, Input) and moved & positions_of(replace(expression, root=part)):
            strays.append(part)
        if not isinstance(part, Exact):
            return part
        return replace(part, arguments=tuple(copy(argument) for argument in part.arguments))

    if not moved & positions_of(expression):
        return expression
    root = copy(expression.root)
    return None if strays else replace(expression, root=root)


def centred(problem: Problem, restricted: BoolArray) -> Problem:
    """Give a model in centred coordinates, unless they would move a ``restricted`` parameter."""
    if problem.straight or problem.parameters.origins:
        return problem
    origins = tuple(origin for origin in _origins(problem) if leaves_free(problem.parameters, restricted, origin))
    if not origins:
        return problem
    blocks = []
    for block in problem.parts:
        own = {name: rewritten(e, origins) for name, e in _expressions(block).items()}
        if not own or any(expression is None for expression in own.values()):
            return problem
        blocks.append(replace(block, **own))  # type: ignore[type-var]
    parameters = replace(problem.parameters, origins=origins)
    return replace(problem, blocks=tuple(blocks), parameters=parameters)


def uncentred(problem: Problem) -> Problem:
    """Undo ``centred``."""

    def copy(part: Differentiable) -> Differentiable:
        if not isinstance(part, Exact):
            return part
        if part.rule is _box_cox_about:
            return Exact(rules.boxcox, part.arguments[:2])
        return replace(part, arguments=tuple(copy(argument) for argument in part.arguments))

    blocks = tuple(
        replace(block, **{k: replace(e, root=copy(e.root)) for k, e in _expressions(block).items()})  # type: ignore[type-var]
        for block in problem.parts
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
