"""Minima at which a parameter has no first-order effect, or which have a mirror image."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gelresid.estimation.constraints import Constraints
from gelresid.estimation.dual import Derivatives
from gelresid.estimation.minimise import minimise_one
from gelresid.estimation.objectives import Objective
from gelresid.estimation.runs import Runs
from gelresid.exceptions import GELError
from gelresid.moments.problem import Problem
from gelresid.numerics.arrays import FloatArray

#: A parameter with under this share of its curvature as information may be flat, or running away.
NEARLY_FLAT = 1e-3


def nonlinear_parameters(problem: Problem, region: Constraints) -> list[int]:
    """List the free parameters that may enter nonlinearly."""
    named = range(problem.parameters.n_design, len(problem.parameters.names))
    return [i for i in named if i not in problem.linear and region.directions[i].any()]


def is_flat(derivatives: Derivatives | Runs, share: float = 1e-7) -> Any:
    """Mark the parameters whose information is under a share of their curvature."""
    information, hessian = derivatives.information, derivatives.hessian
    return information.diagonal(axis1=-2, axis2=-1) <= share * hessian.diagonal(axis1=-2, axis2=-1)


def flat_parameters(run: Runs, problem: Problem, region: Constraints) -> list[int]:
    """List the parameters that have no first-order effect on the moments at a run's end."""
    return [i for i in nonlinear_parameters(problem, region.at(run.params)) if is_flat(run)[i]]


@np.errstate(all="ignore")
def same_moments(problem: Problem, points: Sequence[FloatArray], tolerance: float) -> bool:
    """Tell whether two points give every unit the same moments, but for one overall sign."""
    probe = np.cos(np.arange(1.0, len(problem.names) + 1))
    try:
        here, there = (problem.units(params).project(probe) for params in points)
    except GELError:
        return False
    gap = min(np.linalg.norm(here - there), np.linalg.norm(here + there))
    return bool(gap <= tolerance * np.linalg.norm(here))


def choose_equivalent(
    run: Runs, objective: Objective, region: Constraints, start: FloatArray
) -> Runs:
    """Among equivalent minima prefer an exact zero, and otherwise the sign of the start."""
    problem = objective.samples.single(run.owners)
    params, flat = run.params, flat_parameters(run, problem, region)
    for position in nonlinear_parameters(problem, region.at(params)):
        wrong_sign = params[position] * (start[position] or 1.0) < 0
        for value in [0.0] * (position in flat) + [-params[position]] * bool(wrong_sign):
            moved = params.copy()
            moved[position] = value
            inside = np.allclose(region.enter(moved), moved, rtol=1e-9, atol=0)
            if (
                inside
                and region.meets_nonlinear(moved)
                and same_moments(problem, [params, moved], 1e-9)
            ):
                params = moved
                break
    if params is run.params:
        return run
    tol = max(2 * run.distance, 1e-5)
    again = minimise_one(objective, region, params, 0, tol, run.multipliers, run.owners)
    if again is None or not again.converged:
        return run
    again.iterations = run.iterations
    return again


@np.errstate(all="ignore")
def is_true_minimum(run: Runs, objective: Objective, region: Constraints) -> bool:
    """Check that the criterion rises on both sides of a flat parameter, not just levels off."""
    for position in flat_parameters(run, objective.problem, region):
        for side in (0.01, -0.01):
            moved = run.params.copy()
            moved[position] += side / np.sqrt(run.hessian[position, position])
            point = objective.at(moved, run.multipliers, run.owners)
            blocked = region.bounds and region.slack(moved).min() < 0
            if not blocked and point is not None and not point.value > run.value + 1e-7:
                return False
    return True
