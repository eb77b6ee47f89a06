"""The estimates of many samples of one model: resamples, wild samples or simulated draws."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gelresid.estimation import flatness
from gelresid.estimation.carriers import CUE
from gelresid.estimation.constraints import Constraints
from gelresid.estimation.method import Method
from gelresid.estimation.multistart import DECISIVE, Effort, search
from gelresid.estimation.objectives import GELObjective, GMMObjective, Objective, make_objective
from gelresid.estimation.runs import STALLED, Runs
from gelresid.moments.samples import Samples
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray


@np.errstate(all="ignore")
def first_steps(
    samples: Samples,
    region: Constraints,
    starts: Sequence[FloatArray],
    effort: Effort = Effort.FULL,
    anew: bool = False,
) -> tuple[Runs, Any]:
    """Give two-stage least squares, and mark where; it is CUE if that is undefined or runs away.

    With ``anew``, two-stage least squares takes its weight matrix from each sample's counts.
    """
    every, method = np.arange(samples.count), Method("gel", CUE)
    if not samples.problem.two_stage:
        runs = search(GELObjective(samples, CUE), region, starts, method, effort).best
        return runs, np.zeros(len(every), bool)
    weighted = GMMObjective(samples, linalg.invert(samples.first_squares(every, anew)))
    runs = search(weighted, region, starts[-1:], replace(method, maxiter=60), Effort.LOCAL).best
    two_stage = runs.converged
    for row in every[~two_stage]:
        own = [start if start.ndim == 1 else start[row] for start in starts]
        runs[row] = search(GELObjective(samples.single(row), CUE), region, own, method).best[0]
    runs.owners = every
    return runs, two_stage


def objective_for(
    samples: Samples,
    region: Constraints,
    method: Method,
    starts: Sequence[FloatArray],
    effort: Effort = Effort.REFIT,
    anew: bool = False,
) -> Objective:
    """Give a method's criterion in each sample; GMM's is not finite where its first step fails."""
    if method.family != "gmm":
        return make_objective(samples, method)
    first = first_steps(samples, region, starts, effort, anew)[0]
    objective = make_objective(samples, method, first.params)
    assert isinstance(objective, GMMObjective)
    objective.weight[~first.feasible] = np.nan
    return objective


def other_branches(
    objective: Objective, region: Constraints, params: FloatArray, method: Method
) -> list[FloatArray]:
    """List the minima under nonlinear constraints that a resample might prefer to a known one."""
    if not region.nonlinear:
        return []
    runs = search(objective, region, [params], method, Effort.LOCAL).runs
    ceiling, found = runs.value[0] + DECISIVE * objective.problem.sampling.lr_scale, [0]
    for row in np.flatnonzero(runs.converged & (runs.value < ceiling)).tolist():
        found += [row] * (not runs[found].same_minimum(runs[row]).any())
    return list(runs.params[found[1:]])


@np.errstate(all="ignore")
def refit_many(
    objective: Objective,
    region: Constraints,
    starts: Sequence[FloatArray],
    method: Method,
    guesses: FloatArray | None = None,
    branches: Sequence[FloatArray] | None = None,
    effort: Effort = Effort.REFIT,
) -> Runs:
    """Search in every sample, and then take the Newton step that remains.

    A sample whose criterion only levels off counts as stalled. Of two minima that mirror each
    other, the one with the signs of the last start is given.
    """
    runs = search(
        objective, region, starts, method, effort, guesses=guesses, branches=branches
    ).best
    signs = np.broadcast_to(starts[-1], runs.params.shape)
    curved = flatness.nonlinear_parameters(objective.problem, region.linear_part)
    suspect = flatness.is_flat(runs, flatness.NEARLY_FLAT)
    suspect |= runs.params * np.where(signs < 0, -1, 1) < 0
    for row in np.flatnonzero(runs.converged & suspect[:, curved].any(axis=1)):
        if flatness.is_true_minimum(run := runs[row], objective, region):
            runs[row] = flatness.choose_equivalent(run, objective, region, signs[row])
        else:
            runs.status[row] = STALLED
    return runs.stepped()
