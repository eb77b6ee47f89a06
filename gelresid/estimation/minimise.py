"""The minimiser: Newton's method with Armijo's line search, for one run or a batch of them.

The inner problem is solved only as closely as the next step needs, so near a minimum each pass over
the data is one Newton step in the parameters and the multipliers together.

In some units the linear parameters must change by orders of magnitude as a nonlinear one moves, and
straight steps crawl. A slow run goes on by variable projection (Golub and Pereyra 1973): the same
method, on the criterion with those parameters concentrated out, whose shape has no units.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gelresid.estimation import nonlinear_constraints
from gelresid.estimation.constraints import Constraints
from gelresid.estimation.dual import EXACT
from gelresid.estimation.linear_parameters import separate, solve_linear_each
from gelresid.estimation.newton_step import set_steps, stepped_within
from gelresid.estimation.objectives import Objective
from gelresid.estimation.runs import CONVERGED, INFEASIBLE, STALLED, UNFINISHED, Runs
from gelresid.numerics import batches, linalg
from gelresid.numerics.arrays import FloatArray, IntArray
from gelresid.numerics.batches import choose, every, larger, smaller, some
from gelresid.numerics.progress import shown

#: The straight steps that come before variable projection.
STRAIGHT_STEPS = 12
# Armijo's share of the promised fall, and the factor by which a step is cut.
_ARMIJO, _BACKTRACK = 1e-4, 0.35
# A distance, in standard errors, that is accepted once rounding stops it from falling.
_ROUNDING = 1e-5
# The inner problem's decrement may be this share of the fall that a step promises.
_FORCING = 0.5
# A run starts without multipliers if their decrement is under this share of the units.
_NEARLY_QUADRATIC = 0.02


@dataclass(frozen=True)
class _Limits:
    """The most steps in all, the tolerance in standard errors, and the least share of a step."""

    maxiter: int
    tol: float
    shortest: float = 1e-10


# The limits of the two levels of variable projection.
_OUTER, _INNER = _Limits(0, 1e-3, 1e-2), _Limits(STRAIGHT_STEPS, 1e-6, 1e-2)
# Evaluates at new parameters, given the runs that step there and their accuracies and ceilings.
_Evaluate = Callable[[Runs, FloatArray, Any, Any], Runs]


def _line_step(
    evaluate: _Evaluate, region: Constraints, here: Runs, cut: Any, staying: Any, wanted: float
) -> tuple[Runs, Any]:
    """Try a ``cut`` share of each step, and mark where Armijo's rule accepts it.

    A run that is ``staying`` only solves its inner problem, to the ``wanted`` decrement.
    """
    fall, scale, error = larger(-batches.dot(here.gradient, here.step), 0.0), here.scale, here.error
    # A step that failed from a roughly known point is tried again from the exact one.
    staying = staying | ((cut < 1) & (error > wanted) & (error > 1e-3 * fall))
    # The criterion is never negative, so no useful move is much longer than its root.
    reach = 2 * (2 * abs(here.value) / scale + 1) ** 0.5
    lengths = choose(~staying, cut * smaller(reach / here.distance, 1.0), 0.0)
    params, lengths = stepped_within(region, here, lengths)
    # Close to the minimum the fall is lost in rounding, and the step needs no guard.
    rounding = (1e-14 + 1e-7 * (fall < 1e-6 * scale)) * (scale + here.value)
    slack = rounding + error * smaller(abs(error) ** 0.5, 1.0)
    ceiling = choose(~staying, here.value - _ARMIJO * lengths * fall + slack, np.inf)
    accuracy = _FORCING * smaller(lengths * fall + error, larger(error, 1.0))
    rough = ~staying & (fall > (10 * _ROUNDING) ** 2 * scale)
    trial = evaluate(here, params, larger(choose(rough, accuracy, 0.0), wanted), ceiling)
    trial.iterations = here.iterations + ~staying
    return trial, staying | (trial.feasible & (trial.value <= ceiling))


def _newton(
    evaluate: _Evaluate, region: Constraints, here: Runs, limits: _Limits, held: Sequence[int] = ()
) -> Runs:
    """Continue feasible runs until each stops, with some parameters ``held``."""
    ends, rows = here[np.arange(len(here))] if here.value.ndim else here, np.arange(len(here))
    wanted, free = (
        max(limits.tol**2, EXACT),
        None if region.nonlinear else region.directions_holding(held),
    )
    cut = 1.0 + 0.0 * here.error
    previous = np.inf * cut
    for trials in shown(itertools.count(), "steps"):
        set_steps(here, region, held, free, quick=True)
        distance, exact = here.distance, here.error <= wanted
        arrived = (distance <= limits.tol) | ((previous / 2 <= distance) & (distance <= _ROUNDING))
        stalled = ~(distance < np.inf) | (cut < limits.shortest) | (here.status == INFEASIBLE)
        # Where the moments jump, every step is cut many times and gains nothing.
        stalled |= trials > 4 * limits.maxiter + 40
        staying = arrived | (here.iterations >= limits.maxiter)
        if some(done := stalled | (exact & staying)):
            status = np.where(arrived & exact, CONVERGED, np.where(stalled, STALLED, UNFINISHED))
            here.status = np.where(here.feasible, status, INFEASIBLE)[()]
            if not done.ndim:
                return here
            ends[rows[done]] = here[done]
            if done.all():
                break
            here = here[left := ~done]
            rows, cut, previous, staying = rows[left], cut[left], previous[left], staying[left]
        trial, accepted = _line_step(evaluate, region, here, cut, staying, wanted)
        # Only an exact point's distance can show that the next one has stopped falling.
        known = choose(here.error <= wanted, here.distance, np.inf)
        previous = choose(accepted & (trial.iterations > here.iterations), known, previous)
        cut = choose(~accepted, cut * _BACKTRACK, 1.0)
        if every(accepted):
            here = trial
        elif some(accepted):
            here[accepted] = trial[accepted]
    set_steps(ends, region, held, free, quick=False)
    return ends


def _continued(
    evaluate: _Evaluate, region: Constraints, runs: Runs, limits: _Limits, held: Sequence[int] = ()
) -> Runs:
    """Apply Newton's method to the unfinished ones of some runs."""
    if every(unfinished := runs.status == UNFINISHED):
        return _newton(evaluate, region, runs, limits, held)
    if some(unfinished):
        runs[unfinished] = _newton(evaluate, region, runs[unfinished], limits, held)
    return runs


def _evaluate(
    objective: Objective, here: Runs, params: FloatArray, accuracy: Any, ceiling: Any
) -> Runs:
    guesses = here.multipliers + batches.total(here.dlambda_dtheta, params - here.params)
    return objective.evaluate(params, here.owners, guesses, accuracy, ceiling)


def _evaluate_concentrated(
    objective: Objective,
    region: Constraints,
    split: tuple[list[int], list[int]],
    here: Runs,
    params: FloatArray,
    *_: Any,
) -> Runs:
    """Minimise a batch over all but the first parameters of a ``split``, and give it its metric."""
    (outer, linear), owners = split, here.owners
    free = region.linear_part.directions_holding(outer)
    # A parameter that follows a power of the units changes geometrically.
    growth = np.exp(np.clip(np.nan_to_num(params / here.params - 1), -50, 50))
    unbound = ~region.parameters.basis[region.restricted].any(axis=0) & free.any(axis=1)
    params = np.where(unbound & (here.params != 0), here.params * growth, params)
    params = solve_linear_each(objective.samples, region, params, owners, linear)
    inner = objective.evaluate(params, owners, None, 1.0, np.inf)
    inner = _continued(partial(_evaluate, objective), region, inner, _INNER, outer)
    # The metric is the Hessian itself, with a floor where the concentrated criterion is straight.
    mixed, fall = inner.hessian @ free, (2 * inner.value + inner.scale)[:, None]
    inner.information = mixed @ linalg.invert(free.T @ mixed) @ mixed.swapaxes(1, 2)
    inner.information += batches.outer(inner.gradient, inner.gradient / fall)
    inner.status = np.where(inner.converged, UNFINISHED, INFEASIBLE)
    inner.error = np.zeros(len(inner))
    return inner


def _concentrate(objective: Objective, region: Constraints, runs: Runs, maxiter: int) -> None:
    """Take a batch's slow runs near their minima by variable projection, if the model allows it."""
    rows = np.flatnonzero((runs.status == UNFINISHED) | (runs.status == STALLED))
    if not len(rows) or not any(split := separate(objective.problem, region, runs.params[rows[0]])):
        return
    evaluate, before = partial(_evaluate_concentrated, objective, region, split), runs[rows]
    slow = evaluate(before, before.params)
    slow.iterations = before.iterations
    slow = _continued(evaluate, region, slow, replace(_OUTER, maxiter=maxiter))
    if (lower := slow.feasible & (slow.value <= before.value + before.error)).any():
        slow = slow[lower]
        again = objective.evaluate(slow.params, slow.owners, slow.multipliers, EXACT, np.inf)
        again.iterations = slow.iterations
        runs[rows[lower][again.feasible]] = again[again.feasible]


@np.errstate(all="ignore")
def minimise(
    objective: Objective,
    region: Constraints,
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
    problem, evaluate = objective.problem, partial(_evaluate, objective)
    if region.nonlinear:
        pairs = zip(map(objective.samples.single, owners), starts, strict=True)
        starts = np.reshape(
            [nonlinear_constraints.projected_start(p, region, start) for p, start in pairs],
            starts.shape,
        )
    accuracy = _NEARLY_QUADRATIC * problem.sampling.size if region.n_free and maxiter else EXACT
    straight = maxiter if problem.is_linear else min(maxiter, STRAIGHT_STEPS)
    if len(starts) == 1:
        # Without its axis a run's numbers are scalars, which are several times quicker.
        guess = None if guesses is None else np.reshape(guesses, -1)
        run = objective.evaluate(starts[0], owners[0], guess, accuracy, np.max(ceiling))
        runs = _continued(evaluate, region, run, _Limits(straight, tol)).as_batch()
    else:
        runs = objective.evaluate(starts, owners, guesses, accuracy, ceiling)
        runs = _continued(evaluate, region, runs, _Limits(straight, tol)) if len(runs) else runs
    if straight < maxiter and not runs.converged.all():
        _concentrate(objective, region, runs, maxiter)
        runs = _continued(evaluate, region, runs, _Limits(maxiter, tol))
    return runs


def minimise_one(
    objective: Objective,
    region: Constraints,
    start: FloatArray,
    maxiter: int,
    tol: float,
    guess: FloatArray | None = None,
    owner: int = 0,
) -> Runs | None:
    """Descend from one start; None means that the criterion is infinite there."""
    run = minimise(objective, region, start[None], np.array([owner]), maxiter, tol, guess)[0]
    return run if run.feasible else None
