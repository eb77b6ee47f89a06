"""Descent along a curved valley, by solving for the other parameters at every step.

With prices in dollars, the coefficients of a Box-Cox model must change by orders of magnitude as
its exponent moves, so straight steps have to be tiny. In thousands they hardly change at all.
"""

from dataclasses import replace

import numpy as np

from gelresid.estimation import starts
from gelresid.estimation.criteria import Criterion
from gelresid.estimation.newton import Run, descend, minimise, newton_step
from gelresid.estimation.region import Region
from gelresid.estimation.rounding import lost_digits
from gelresid.estimation.standardised import standardised_run
from gelresid.numerics.arrays import FloatArray

# The straight steps that are tried first, and the most steps along the valley.
_PATIENCE, _STRIDES = 30, 20
# The steps and the accuracy with which the other parameters are solved for.
_INNER_STEPS, _INNER_TOL = 15, 1e-6
# Within this many standard errors of a minimum, straight steps take over.
_NEAR = 1e-3


def settle(
    criterion: Criterion, region: Region, params: FloatArray, curved: list[int]
) -> Run | None:
    """Minimise over all but the ``curved`` parameters, from a start made for their values."""
    params = region.enter(params)
    narrowed = region.moving_only([i for i in range(len(params)) if i not in curved], params)
    for start in starts.starts_from(criterion.problem, narrowed, params):
        if (run := descend(criterion, narrowed, start, _INNER_STEPS, _INNER_TOL)) is not None:
            return run
    return None


def _stride(criterion: Criterion, region: Region, run: Run, curved: list[int]) -> Run | None:
    """Take Newton's step in the curved parameters, shortened until the criterion falls."""
    step = newton_step(run.derivatives, region, run.point, crawling=True)
    unit = run.derivatives.unit
    if not step.length > _NEAR * np.sqrt(unit):
        return None
    length = min(1.0, 2 * np.sqrt(2 * max(run.point.value, 0.0) + unit) / step.length)
    for _ in range(5):
        moved = settle(criterion, region, run.point.params + length * step.move, curved)
        if moved is not None and moved.point.value < run.point.value:
            return moved
        length *= 0.35
    return None


@np.errstate(all="ignore")
def follow_valley(criterion: Criterion, region: Region, run: Run, maxiter: int, tol: float) -> Run:
    """Finish a run, solving for the other parameters at each step in the curved ones."""
    params, steps = run.point.params, run.iterations
    curved = [i for i in sorted(criterion.problem.parts[0].curved(params)) if i not in region.fixed]
    if 0 < len(curved) < region.n_free:
        moved, last = settle(criterion, region, params, curved), min(steps + _STRIDES, maxiter)
        while moved is not None and moved.point.value <= run.point.value and steps < last:
            run, steps = moved, steps + 1
            moved = _stride(criterion, region, run, curved)
    return minimise(criterion, region, run.point, maxiter, tol, steps)


@np.errstate(all="ignore")
def _descend_without_units(
    criterion: Criterion, region: Region, start: FloatArray, maxiter: int, tol: float
) -> Run | None:
    """Minimise in standardised coordinates, and verify the minimum as the model is written.

    The run is unverified only if rounding is the cause, so that no other way would do better.
    """
    if (found := standardised_run(criterion, region, start, maxiter, tol)) is None:
        return None
    first, end = found
    if (run := descend(criterion, region, end, _INNER_STEPS, tol)) is None or not run.converged:
        if not lost_digits(criterion.problem, region, end):
            return None
        run = descend(criterion, region, end, 0, tol)
    return run and replace(run, iterations=first.iterations + run.iterations)


@np.errstate(all="ignore")
def descend_in_any_units(
    criterion: Criterion,
    region: Region,
    start: FloatArray,
    maxiter: int,
    tol: float,
    guess: FloatArray | None = None,
) -> Run | None:
    """Minimise from a start, following the valley if straight steps prove slow."""
    if maxiter <= _PATIENCE or criterion.problem.affine:
        return descend(criterion, region, start, maxiter, tol, guess)
    run = descend(criterion, region, start, _PATIENCE, tol, guess)
    if run is None or run.converged:
        return run
    other = _descend_without_units(criterion, region, start, maxiter, tol)
    if other is not None and (not other.converged or other.point.value <= run.point.value + 1e-7):
        return other
    if run.status != "iterations":
        return run
    return follow_valley(criterion, region, run, maxiter, tol)
