"""The minimiser: Newton's method with Armijo's line search, for a batch of runs.

A single run is a batch of one. The inner problem is solved only as closely as the next step needs,
so near a minimum each pass over the data is one Newton step in parameters and multipliers together.

In some units the linear parameters must change by orders of magnitude as a nonlinear one moves, and
straight steps crawl. A slow run goes on by variable projection (Golub and Pereyra 1973): the same
method, on the criterion with those parameters concentrated out, whose shape has no units.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from gelresid.estimation import surface
from gelresid.estimation.dual import EXACT
from gelresid.estimation.linear_parameters import separate, solve_linear_each
from gelresid.estimation.newton_step import set_steps
from gelresid.estimation.objectives import Objective
from gelresid.estimation.region import Region
from gelresid.estimation.runs import CONVERGED, INFEASIBLE, STALLED, UNFINISHED, Runs
from gelresid.numerics import batches, linalg
from gelresid.numerics.arrays import FloatArray, IntArray
from gelresid.numerics.progress import shown

# Armijo's share of the promised fall, the factor by which a step is cut, and the shortest step.
_ARMIJO, _BACKTRACK, _SHORTEST = 1e-4, 0.35, 1e-10
# A distance, in standard errors, that is accepted once rounding stops it from falling.
_ROUNDING = 1e-5
# The inner problem's decrement may be this share of the fall that a step promises.
_FORCING = 0.1
# A linear model starts without multipliers if their decrement is under this share of the units.
_NEARLY_QUADRATIC = 0.02
# The tolerances of the two levels of variable projection, and the shortest step in each.
_OUTER_TOL, _INNER_TOL, _SHORT = 1e-3, 1e-6, 1e-2
#: The straight steps that come before it.
STRAIGHT_STEPS = 12

# Fills in new runs, given each one's accuracy and ceiling, and the runs that they step from.
_Evaluate = Callable[[Runs, FloatArray, FloatArray, Runs], None]


def _moved(region: Region, runs: Runs, lengths: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Step as far as the first bound in the way, and return to any nonlinear constraints."""
    params = runs.params + lengths[:, None] * runs.step
    if region.bounds:
        rates = np.where(runs.active, 0.0, region.approach(runs.step))
        limits = np.where(rates > 0, region.slack(runs.params) / rates, np.inf)
        lengths = np.minimum(lengths, limits.min(axis=1))
        params, reached = runs.params + lengths[:, None] * runs.step, limits <= lengths[:, None]
        for row in np.flatnonzero((reached := reached | runs.active).any(axis=1)):
            on = region.at(runs.params[row]).on_bounds(np.flatnonzero(reached[row]).tolist())
            params[row] = on.project(params[row])
    for row in np.flatnonzero(lengths) if region.curves else ():
        landed = surface.land(region, params[row], runs[row].metric)
        params[row] = np.nan if landed is None else landed
    return params, lengths


def _newton(
    evaluate: _Evaluate,
    region: Region,
    runs: Runs,
    maxiter: int,
    tol: float,
    held: Sequence[int] = (),
    shortest: float = _SHORTEST,
) -> None:
    """Continue the unfinished runs until each stops or has taken ``maxiter`` steps in all."""
    rows = np.flatnonzero(runs.status == UNFINISHED)
    here, wanted = runs[rows], max(tol**2, EXACT)
    free = None if region.curves else region.directions_holding(held)
    cut, previous = np.ones(len(rows)), np.full(len(rows), np.inf)
    for _ in shown(itertools.count(), "steps") if len(rows) else ():
        set_steps(here, region, held, free)
        distance, exact = here.distance, here.error <= wanted
        arrived = (distance <= tol) | ((previous / 2 <= distance) & (distance <= _ROUNDING))
        spent = here.iterations >= maxiter
        stalled = ~(distance < np.inf) | (cut < shortest) | (here.status == INFEASIBLE)
        if (done := stalled | (exact & (arrived | spent))).any():
            status = np.where(arrived & exact, CONVERGED, np.where(stalled, STALLED, UNFINISHED))
            here.status = np.where(here.feasible, status, INFEASIBLE)
            runs[rows[done]] = here[done]
            if done.all():
                return
            left = ~done
            rows, here, cut, previous = rows[left], here[left], cut[left], previous[left]
            arrived, spent, exact, distance = arrived[left], spent[left], exact[left], here.distance
        fall = np.maximum(-batches.dot(here.gradient, here.step), 0.0)
        # A step that failed from a roughly known point is tried again from the exact one.
        staying = spent | arrived | ((cut < 1) & ~exact & (here.error > 1e-3 * fall))
        # The criterion is never negative, so no useful move is much longer than its root.
        reach = 2 * np.sqrt(2 * np.maximum(here.value, 0.0) / here.scale + 1)
        lengths = np.where(staying, 0.0, cut * np.minimum(1.0, reach / distance))
        params, lengths = _moved(region, here, lengths)
        # Close to the minimum the fall is lost in rounding, and the step needs no guard.
        rounding = np.where(fall < 1e-6 * here.scale, 1e-7, 1e-14) * (here.scale + here.value)
        slack = rounding + here.error * np.minimum(np.sqrt(np.abs(here.error)), 1.0)
        ceiling = np.where(staying, np.inf, here.value - _ARMIJO * lengths * fall + slack)
        accuracy = np.where(staying, 0.0, _FORCING * (np.minimum(lengths * fall, 1) + here.error))
        trial = Runs.at(params, here.owners, here.multipliers.shape[1], len(region.bounds))
        trial.multipliers = here.multipliers + batches.total(
            here.dlambda_dtheta, params - here.params
        )
        evaluate(trial, np.maximum(accuracy, wanted), ceiling, here)
        accepted = staying | (trial.feasible & (trial.value <= ceiling))
        trial.iterations = here.iterations + ~staying
        previous = np.where(accepted & ~staying, distance, previous)
        cut = np.where(accepted, 1.0, cut * _BACKTRACK)
        if accepted.all():
            here = trial
        else:
            here[accepted] = trial[accepted]


def _evaluate(
    objective: Objective, trial: Runs, accuracy: FloatArray, ceiling: FloatArray, _: Runs
) -> None:
    objective.evaluate(trial, accuracy, ceiling)


def _evaluate_concentrated(
    objective: Objective,
    region: Region,
    split: tuple[list[int], list[int]],
    trial: Runs,
    accuracy: FloatArray,
    ceiling: FloatArray,
    here: Runs,
) -> None:
    """Minimise over all but the first parameters of a ``split``, and give the result its metric."""
    outer, linear = split
    free = region.straight.directions_holding(outer)
    # A parameter that follows a power of the units changes geometrically.
    growth = np.exp(np.clip(np.nan_to_num(trial.params / here.params - 1), -50, 50))
    unbound = ~region.parameters.basis[region.restricted].any(axis=0) & free.any(axis=1)
    params = np.where(unbound & (here.params != 0), here.params * growth, trial.params)
    params = solve_linear_each(objective.samples, region, params, trial.owners, linear)
    inner = _started(objective, region, params, trial.owners, None, 1.0)
    _newton(partial(_evaluate, objective), region, inner, STRAIGHT_STEPS, _INNER_TOL, outer, _SHORT)
    # The metric is the Hessian itself, with a floor where the concentrated criterion is straight.
    pull = inner.hessian @ free
    inner.information = pull @ linalg.invert(free.T @ pull) @ pull.swapaxes(1, 2)
    fall = (2 * inner.value + inner.scale)[:, None]
    inner.information += batches.outer(inner.gradient, inner.gradient / fall)
    inner.status = np.where(inner.converged, UNFINISHED, INFEASIBLE)
    inner.iterations, inner.error = trial.iterations, np.zeros(len(inner))
    trial[:] = inner


def _concentrate(objective: Objective, region: Region, runs: Runs, maxiter: int) -> None:
    """Take slow runs close to their minima by variable projection, where the model allows it."""
    rows = np.flatnonzero((runs.status == UNFINISHED) | (runs.status == STALLED))
    if not len(rows) or not any(split := separate(objective.problem, region, runs.params[rows[0]])):
        return
    evaluate = partial(_evaluate_concentrated, objective, region, split)
    before, slow = runs[rows], runs[rows]
    evaluate(slow, before.error, before.value, before)
    _newton(evaluate, region, slow, maxiter, _OUTER_TOL, (), _SHORT)
    if (lower := slow.feasible & (slow.value <= before.value + before.error)).any():
        slow = slow[lower]
        again = _started(objective, region, slow.params, slow.owners, slow.multipliers, 0.0)
        again.iterations = slow.iterations
        runs[rows[lower][again.feasible]] = again[again.feasible]


def _started(
    objective: Objective,
    region: Region,
    starts: FloatArray,
    owners: IntArray,
    guesses: FloatArray | None,
    accuracy: float,
    ceiling: FloatArray | float = np.inf,
) -> Runs:
    runs = Runs.at(starts.copy(), owners.copy(), len(objective.problem.names), len(region.bounds))
    if guesses is not None:
        runs.multipliers[:] = guesses
    ones = np.ones(len(runs))
    objective.evaluate(runs, max(accuracy, EXACT) * ones, ceiling * ones)
    return runs


@np.errstate(all="ignore")
def minimise(
    objective: Objective,
    region: Region,
    starts: FloatArray,
    owners: IntArray,
    maxiter: int,
    tol: float,
    guesses: FloatArray | None = None,
    ceiling: FloatArray | float = np.inf,
) -> Runs:
    """Descend from each start, in the sample that owns it, to within ``tol`` standard errors.

    The starts need not meet nonlinear constraints. ``guesses`` are of the multipliers there. A
    start whose criterion is above its ``ceiling`` counts as infeasible.
    """
    problem = objective.problem
    if region.curves:
        pairs = zip(map(objective.samples.single, owners), starts, strict=True)
        starts = np.array([surface.landed(own, region, start) for own, start in pairs])
    accuracy = _NEARLY_QUADRATIC * problem.sampling.size if problem.straight else _FORCING
    accuracy *= bool(region.n_free and maxiter)
    runs = _started(objective, region, starts, owners, guesses, accuracy, ceiling)
    newton = partial(_newton, partial(_evaluate, objective), region, runs)
    if maxiter > STRAIGHT_STEPS and not problem.straight:
        newton(STRAIGHT_STEPS, tol)
        _concentrate(objective, region, runs, maxiter)
    newton(maxiter, tol)
    return runs


def minimise_one(
    objective: Objective,
    region: Region,
    start: FloatArray,
    maxiter: int,
    tol: float,
    guess: FloatArray | None = None,
    owner: int = 0,
) -> Runs | None:
    """Descend from one start; None means that the criterion is infinite there."""
    run = minimise(objective, region, start[None], np.array([owner]), maxiter, tol, guess)[0]
    return run if run.feasible else None
