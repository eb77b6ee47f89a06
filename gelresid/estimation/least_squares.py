"""The start of a model with ``gradient()``, whose moments also vanish wherever it is flat."""

from collections.abc import Collection

import numpy as np
from scipy import optimize

from gelresid.estimation.constraints import Constraints
from gelresid.expressions.expression import Expression
from gelresid.moments.blocks import ExtraMoment, positions_of
from gelresid.moments.gradient import Gradient
from gelresid.moments.problem import Problem
from gelresid.numerics.arrays import FloatArray


def _minimised(
    weighted: list[tuple[Expression, FloatArray]],
    region: Constraints,
    origin: FloatArray,
    moving: Collection[int],
) -> FloatArray:
    """Minimise the sum of squares of some residuals, each times the roots of its rows' weights."""
    free = region.linear_part.directions_holding([i for i in range(len(origin)) if i not in moving])

    def residuals(move: FloatArray) -> FloatArray:
        return np.hstack([roots * own.values(origin + free @ move) for own, roots in weighted])

    def slopes(move: FloatArray) -> FloatArray:
        each = [roots * (free.T @ own.at(origin + free @ move).gradient) for own, roots in weighted]
        return np.nan_to_num(np.hstack(each)).T

    zero = np.zeros(free.shape[1])
    if not len(zero) or not np.isfinite(residuals(zero)).all():
        return origin
    settings = {"x_scale": "jac", "ftol": 1e-13, "xtol": 1e-13, "gtol": None, "max_nfev": 2000}
    return region.enter(
        origin + free @ optimize.least_squares(residuals, zero, slopes, **settings).x
    )


def least_squares_start(
    problem: Problem, region: Constraints, given: dict[int, float]
) -> dict[int, float]:
    """Minimise the sum of squares in the right sides' parameters, which no flat point can fool.

    Those that enter linearly go first, and bring a right side to its outcome's units. Each equation
    goes by itself from the same origin, and then all together, weighted by their residuals' sizes.
    """
    gradients = [block for block in problem.equation_blocks if isinstance(block, Gradient)]
    equations = {block.equation: (block.residual, positions_of(block.right)) for block in gradients}
    if not equations:
        return given
    parameters, roots = problem.parameters, np.sqrt(problem.sampling.base_probs)
    values = parameters.start.copy()
    values[list(given)] = list(given.values())
    origin = region.enter(parameters.from_user(values))
    moves, counts, weighted = np.zeros(len(origin)), np.zeros(len(origin)), []
    for residual, chosen in equations.values():
        params = origin
        for moving in (chosen - ExtraMoment(residual).curved(origin), chosen):
            params = _minimised([(residual, roots)], region, params, moving)
        moves += params - origin
        counts[sorted(chosen)] += 1
        weighted.append(
            (residual, roots / (np.linalg.norm(roots * residual.values(params)) or 1.0))
        )
    positions = np.flatnonzero(counts).tolist()
    if len(equations) > 1:
        params = _minimised(
            weighted, region, region.enter(origin + moves / counts.clip(1)), positions
        )
    found = parameters.to_user(params)
    return given | {position: float(found[position]) for position in positions}
