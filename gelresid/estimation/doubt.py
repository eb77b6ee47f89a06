"""The signs that a minimum may not be the lowest, which call for further starts."""

from typing import Any

import numpy as np

from gelresid.estimation import starts as starting
from gelresid.estimation.asymptotics import MOST_STRAIN, strain
from gelresid.estimation.criteria import Criterion, FixedWeight, Profile
from gelresid.estimation.newton import Run
from gelresid.estimation.region import Region
from gelresid.moments.problem import Problem

_FEW_UNITS_A_MOMENT = 12
#: A linear model's minimum with less curvature than this is doubtful.
SHALLOW = 0.5


def is_sparse(problem: Problem) -> bool:
    """Tell whether there are so few units for each moment that any fit is doubtful."""
    return problem.sampling.effective_size < _FEW_UNITS_A_MOMENT * len(problem.names)


def _is_far_off(value: Any, problem: Problem, region: Region) -> Any:
    """Tell whether a criterion rejects the model, and a linear one by a share of the sample."""
    df = len(problem.names) - region.n_free
    rejected = np.logical_not(starting.plausible(2 * value / problem.sampling.overlap, df))
    return rejected & (value > 0.01 * problem.sampling.size) if problem.affine else rejected


def may_have_rivals(value: Any, shallow: Any, problem: Problem, region: Region) -> Any:
    """Tell whether minima that are not roots, one or an array of them, may not be the lowest."""
    return _is_far_off(value, problem, region) | is_sparse(problem) | (shallow & problem.affine)


def doubtful(run: Run | None, criterion: Criterion, region: Region) -> bool:
    """Tell whether a lower minimum could well lie elsewhere."""
    if run is None or not run.converged:
        return True
    problem = criterion.problem
    if not region.n_free or run.at_root or (problem.affine and isinstance(criterion, FixedWeight)):
        return False
    return bool(may_have_rivals(run.point.value, run.curvature < SHALLOW, problem, region))


def prone_to_close_minima(criterion: Criterion) -> bool:
    """Tell whether this is CUE on a small nonlinear model, which often has minima side by side."""
    problem = criterion.problem
    bounded = isinstance(criterion, Profile) and not criterion.carrier.positive
    small = problem.sampling.effective_size < 40 * len(problem.names)
    return bounded and small and not problem.affine


def is_like_cue(criterion: Criterion, region: Region, best: Run) -> bool:
    """Tell whether a large linear model's criterion is so near CUE's as to have its minima."""
    problem = criterion.problem
    if _is_far_off(best.point.value, problem, region):
        return False
    return strain(problem.units(best.point.params), problem.sampling) <= MOST_STRAIN
