"""Minima at which a parameter has no first-order effect, or which have a mirror image."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gelresid.estimation.criteria import Criterion
from gelresid.estimation.lagrangian import Derivatives
from gelresid.estimation.method import Method
from gelresid.estimation.newton import Run, descend
from gelresid.estimation.region import Region
from gelresid.exceptions import GELError
from gelresid.numerics.arrays import FloatArray

_FLAT = 1e-7


def nonlinear_parameters(criterion: Criterion, region: Region) -> list[int]:
    """List the free parameters that may enter nonlinearly."""
    problem = criterion.problem
    named = range(problem.parameters.n_design, len(problem.parameters.names))
    return [i for i in named if i not in problem.linear and region.directions[i].any()]


def flat_parameters(run: Run, criterion: Criterion, region: Region) -> list[int]:
    """List the parameters that have no first-order effect on the moments at this point."""
    return flat_among(nonlinear_parameters(criterion, region.at(run.point.params)), run.derivatives)


def flat_among(positions: Sequence[int], derivatives: Derivatives) -> list[int]:
    """List those of some parameters whose information is nothing beside their curvature."""
    information, hessian = derivatives.information, derivatives.hessian
    return [i for i in positions if information[i, i] <= _FLAT * hessian[i, i]]


def _same_moments(criterion: Criterion, run: Run, params: FloatArray) -> bool:
    try:
        with np.errstate(all="ignore"):
            probe = np.cos(np.arange(1.0, run.point.units.width + 1))
            here, there = run.point.units.project(probe), criterion.units(params).project(probe)
            return bool(np.linalg.norm(here - there) <= 1e-9 * np.linalg.norm(here))
    except GELError:
        return False


def choose_equivalent(
    run: Run, criterion: Criterion, region: Region, start: FloatArray, method: Method
) -> Run:
    """Among equivalent minima prefer an exact zero, and otherwise the sign of the start."""
    params, flat = run.point.params, flat_parameters(run, criterion, region)
    for position in nonlinear_parameters(criterion, region.at(params)):
        wrong_sign = params[position] * (start[position] or 1.0) < 0
        for value in [0.0] * (position in flat) + [-params[position]] * bool(wrong_sign):
            moved = params.copy()
            moved[position] = value
            inside = np.allclose(region.enter(moved), moved, rtol=1e-9, atol=0)
            if inside and region.meets_curves(moved) and _same_moments(criterion, run, moved):
                params = moved
                break
    if np.array_equal(params, run.point.params):
        return run
    again = descend(criterion, region, params, 0, max(method.tol, 1e-5), run.point.multipliers)
    if again is None or not again.converged:
        return run
    return replace(again, iterations=run.iterations)


def is_true_minimum(run: Run, criterion: Criterion, region: Region) -> bool:
    """Check that the criterion rises on both sides of a flat parameter, not just levels off."""
    for position in flat_parameters(run, criterion, region):
        for side in (0.01, -0.01):
            moved = run.point.params.copy()
            with np.errstate(all="ignore"):
                moved[position] += side / np.sqrt(run.derivatives.hessian[position, position])
                point = criterion.evaluate(moved, run.point.multipliers)
            blocked = region.bounds and region.slack(moved).min() < 0
            if not blocked and point is not None and not point.value > run.point.value + 1e-7:
                return False
    return True
