"""The root of a just-identified model's moments in a resample, which needs no weight matrix.

It is found when the moments' variance is singular, and when the resample leaves some parameters
undetermined, as it does the effect of a cluster that it lacks.
"""

from dataclasses import dataclass

import numpy as np

from gelresid.estimation.fit import Fit
from gelresid.moments.problem import Problem
from gelresid.numerics.arrays import BoolArray, FloatArray

# Beside the whole sample's Jacobian, a direction with less than this has been lost.
_LOST = 1e-9


@dataclass(frozen=True)
class Root:
    """A solution, at which a unit moves the parameters by minus ``influence`` times its moments.

    ``lost`` marks the parameters, in the user's coordinates, that the resample does not determine.
    """

    params: FloatArray
    influence: FloatArray
    lost: BoolArray


def find_root(fit: Fit, problem: Problem) -> Root | None:
    """Take Newton steps from a fit, with a pseudo-inverse; None if they do not settle."""
    probs = problem.sampling.frequencies / problem.sampling.size
    whole = fit.units.jacobian(fit.plain_probs) @ fit.directions
    scale = np.linalg.norm(whole, axis=0)
    free, inverse, params = fit.directions / scale, np.linalg.inv(whole / scale), fit.params
    tolerance = 1e-8 * np.sqrt(np.trace(inverse @ fit.plain.omega @ inverse.T) / fit.sampling.size)
    for _ in range(30):
        units = problem.units(params)
        mean, jacobian = inverse @ units.total(probs), inverse @ units.jacobian(probs) @ free
        if not np.isfinite(jacobian.sum() + mean.sum()):
            return None
        left, values, right = np.linalg.svd(jacobian)
        kept = values > _LOST
        solver = free @ (right[kept].T / values[kept]) @ left[:, kept].T
        params = params - solver @ mean
        if problem.is_linear or np.linalg.norm(mean) <= tolerance:
            moves = problem.parameters.basis @ free
            lost = np.linalg.norm(moves @ right[~kept].T, axis=1)
            return Root(params, solver @ inverse, lost > 1e-6 * np.linalg.norm(moves, axis=1))
    return None
