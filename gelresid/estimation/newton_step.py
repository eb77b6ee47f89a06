"""The direction of a modified Newton step (Nocedal and Wright 2006, sections 3.4 and 16.5).

Where the Hessian is not positive definite, its eigenvalues are replaced by their absolute values.
Bounds are met by an active set. Under nonlinear constraints the step lies in their tangent, and
the Hessian is that of the Lagrangian.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gelresid.estimation import nonlinear_constraints
from gelresid.estimation.constraints import Constraints
from gelresid.estimation.runs import Runs, metric_of
from gelresid.numerics import batches, linalg
from gelresid.numerics.arrays import FloatArray

# A run that has taken so many steps may be crawling along a valley.
_SLOW = 20
# A step, its length in the metric, and the Hessian's least eigenvalue relative to the metric.
_Step = tuple[FloatArray, Any, Any]


def _by_eigenvalues(
    gradient: FloatArray, hessian: FloatArray, metric: FloatArray, value: Any, side: float
) -> _Step:
    """Go downhill along each axis of the Hessian; leave a saddle with no slope to one ``side``."""
    curvatures, axes = linalg.relative_eigen(hessian, metric)
    lengths = -batches.combine(gradient, axes) / np.maximum(np.abs(curvatures), 1e-9)
    if batches.some(concave := curvatures.T[0] < -1e-7):
        # The criterion is never negative, so no useful move is much longer than its root.
        reach, own = np.sqrt(2 * np.abs(value)), lengths[..., 0]
        sides = np.where(np.abs(own) > 1e-9 * reach, np.sign(own), side)
        lengths[..., 0] = np.where(concave, sides * np.maximum(np.abs(own), reach / 2), own)
    return batches.total(axes, lengths), batches.dot(lengths, lengths) ** 0.5, curvatures.T[0]


def _on_principal_axes(information: FloatArray, hessian: FloatArray) -> FloatArray:
    """Give the metric with its second-order part taken along uncorrelated axes.

    Along the parameters' own axes that part makes a narrow, slanting valley seem steep.
    """
    scaled, scale = linalg.unit_diagonal(information)
    axes = np.linalg.eigh(scaled)[1]
    moves, undo = axes / scale[..., None], axes * scale[..., None]
    second_order = np.abs((moves * ((hessian - information) @ moves)).sum(axis=-2))
    return information + (undo * second_order[..., None, :]) @ undo.swapaxes(-1, -2)


def _free_step(
    runs: Runs, hessian: FloatArray, free: FloatArray, side: float = 1.0, quick: bool = False
) -> _Step:
    """Step along some directions; a ``quick`` batch gives no curvature where it is positive."""
    if not free.shape[1]:
        return 0.0 * runs.params, 0.0 * runs.error, 1.0 + 0.0 * runs.error
    gradient, hessian = runs.gradient @ free, free.T @ hessian @ free
    metric = metric_of(information := free.T @ runs.information @ free, hessian)
    if batches.some(slow := (runs.iterations >= _SLOW) & np.isfinite(metric.sum(axis=(-2, -1)))):
        metric[slow] = _on_principal_axes(information[slow], hessian[slow])
    if not quick or len(runs) == 1:
        step, length, curvature = _by_eigenvalues(gradient, hessian, metric, runs.value, side)
        return step @ free.T, length, curvature
    scaled, scale = linalg.unit_diagonal(hessian)
    step = -linalg.solve_positive(scaled, (gradient / scale)[..., None])[..., 0] / scale
    length, curvature = (
        np.abs(batches.dot(step, batches.total(metric, step))) ** 0.5,
        0.0 * runs.error,
    )
    if (own := ~linalg.is_positive(scaled)).any():
        parts = (gradient[own], hessian[own], metric[own], runs.value[own])
        step[own], length[own], curvature[own] = _by_eigenvalues(*parts, side)
    return step @ free.T, length, curvature


def _constrained_step(run: Runs, region: Constraints, held: Sequence[int]) -> _Step:
    """Step in one run, keeping to the bounds that the criterion presses against."""
    if not np.isfinite(hessian := nonlinear_constraints.lagrangian_hessian(region, run)).all():
        return run.params * np.nan, run.error * np.nan, run.error * np.nan
    region = region.at(run.params)
    touching = np.flatnonzero(region.slack(run.params) <= 0).tolist() if region.bounds else []

    def keeping(active: list[int]) -> tuple[_Step, list[int]]:
        free = region.on_bounds(active).directions_holding(held)
        for side in (1.0, -1.0):
            step = _free_step(run, hessian, free, side)
            rates = region.approach(step[0]) if touching else np.zeros(0)
            if not (blocked := [i for i in touching if rates[i] > 0 and i not in active]):
                break
        return step, blocked

    active: list[int] = []
    step, blocked = keeping(active)
    while blocked:
        step, blocked = keeping(active := [*active, blocked[0]])
    for number in active:
        freer, blocked = keeping([other for other in active if other != number])
        if not blocked:
            return freer
    return step


def set_steps(
    runs: Runs, region: Constraints, held: Sequence[int], free: FloatArray | None, quick: bool
) -> None:
    """Give runs their steps, which leave the ``held`` parameters; one that has none gets NaN.

    ``free`` spans the moves that linear constraints allow, and is None under nonlinear ones.
    """
    sound = abs(runs.hessian.sum(axis=(-2, -1)) + runs.gradient.sum(axis=-1) + runs.scale) < np.inf
    constrained = sound & (free is None)
    if region.bounds and free is not None:
        constrained = sound & (region.slack(runs.params) <= 0).any(axis=-1)
    if not batches.every(sound):
        runs.hessian, runs.information = (
            np.where(sound[..., None, None], m, np.nan) for m in (runs.hessian, runs.information)
        )
    if not sound.ndim and constrained:
        runs.step, runs.distance, runs.curvature = _constrained_step(runs, region, held)
    elif free is not None:
        runs.step, runs.distance, runs.curvature = _free_step(runs, runs.hessian, free, 1.0, quick)
    for row in np.flatnonzero(constrained) if sound.ndim else ():
        step = _constrained_step(runs[row], region, held)
        runs.step[row], runs.distance[row], runs.curvature[row] = step
    runs.distance = batches.choose(sound, runs.distance / runs.scale**0.5, np.nan)


def stepped_within(region: Constraints, runs: Runs, lengths: Any) -> tuple[FloatArray, Any]:
    """Take multiples of the steps, but not past a bound, and return to nonlinear constraints.

    Also give the multiples that were taken. The parameters are NaN if there is no way back.
    """
    params = runs.params + lengths[..., None] * runs.step
    if not (region.bounds or region.nonlinear):
        return params, lengths
    runs, rows, taken = runs.as_batch(), np.atleast_2d(params), np.array(lengths, ndmin=1)
    if region.bounds:
        rates, room = region.approach(runs.step), region.slack(runs.params)
        limits = np.where((rates > 0) & (room > 0), room / rates, np.inf)
        taken = np.minimum(taken, limits.min(axis=1))
        rows[:] = runs.params + taken[:, None] * runs.step
        reached = (limits <= taken[:, None]) | ((room <= 0) & (rates >= 0))
        for row in np.flatnonzero(reached.any(axis=1)):
            on = region.at(runs.params[row]).on_bounds(np.flatnonzero(reached[row]).tolist())
            rows[row] = on.project(rows[row])
    for row in np.flatnonzero(taken) if region.nonlinear else ():
        landed = nonlinear_constraints.project(region, rows[row], runs[row].metric)
        rows[row] = np.nan if landed is None else landed
    return params, taken.reshape(np.shape(lengths))[()]
