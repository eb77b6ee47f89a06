"""The start of a model with ``gradient()``, whose moments also vanish wherever it is flat."""

from collections.abc import Collection

import numpy as np
from scipy import optimize

from gelresid.estimation.region import Region
from gelresid.moments.blocks import ExtraMoment
from gelresid.moments.gradient import Gradient
from gelresid.moments.problem import Problem
from gelresid.numerics.arrays import FloatArray


def _minimised(
    block: Gradient, roots: FloatArray, region: Region, origin: FloatArray, moving: Collection[int]
) -> FloatArray:
    free = region.straight.directions_holding([i for i in range(len(origin)) if i not in moving])

    def residuals(move: FloatArray) -> FloatArray:
        return roots * block.residual.values(origin + free @ move)

    def slopes(move: FloatArray) -> FloatArray:
        return np.nan_to_num(roots * (free.T @ block.residual.at(origin + free @ move).gradient)).T

    zero = np.zeros(free.shape[1])
    if not len(zero) or not np.isfinite(residuals(zero)).all():
        return origin
    settings = {"x_scale": "jac", "ftol": 1e-13, "xtol": 1e-13, "gtol": None, "max_nfev": 2000}
    return region.enter(
        origin + free @ optimize.least_squares(residuals, zero, slopes, **settings).x
    )


def least_squares_start(
    problem: Problem, block: Gradient, region: Region, given: dict[int, float]
) -> dict[int, float]:
    """Minimise the sum of squares in the right side's parameters, which no flat point can fool.

    Those that enter linearly go first, and bring the right side to the outcome's units.
    """
    parameters, roots = problem.parameters, np.sqrt(problem.sampling.base_probs)
    values = parameters.start.copy()
    values[list(given)] = list(given.values())
    params = region.enter(parameters.to_solver(values))
    for moving in (set(block.chosen) - ExtraMoment(block.residual).curved(params), block.chosen):
        params = _minimised(block, roots, region, params, moving)
    found = parameters.basis @ params
    return given | {position: float(found[position]) for position in block.chosen}
