"""The direction of a modified Newton step (Nocedal and Wright 2006, sections 3.4 and 16.5).

Where the Hessian is not positive definite, its eigenvalues are replaced by their absolute values.
Bounds are met by an active set. Under nonlinear constraints the step lies in their tangent, and
the Hessian is that of the Lagrangian.
"""

from collections.abc import Sequence

import numpy as np

from gelresid.estimation import surface
from gelresid.estimation.region import Region
from gelresid.estimation.runs import Runs, metric_of
from gelresid.numerics import batches, linalg
from gelresid.numerics.arrays import FloatArray

# A step, its length in the metric, and the Hessian's least eigenvalue relative to the metric.
_Step = tuple[FloatArray, FloatArray, FloatArray]


def _free_step(runs: Runs, hessian: FloatArray, free: FloatArray, side: float = 1.0) -> _Step:
    """Step along some directions; at a saddle with no slope, leave it to one ``side``."""
    if not free.shape[1]:
        return np.zeros(runs.params.shape), np.zeros(len(runs)), np.ones(len(runs))
    hessian, information = free.T @ hessian @ free, free.T @ runs.information @ free
    curvatures, axes = linalg.relative_eigen(hessian, metric_of(information, hessian))
    lengths = -batches.combine(runs.gradient @ free, axes) / np.maximum(np.abs(curvatures), 1e-9)
    if (concave := curvatures[:, 0] < -1e-7).any():
        # The criterion is never negative, so no useful move is much longer than its root.
        reach, own = np.sqrt(2 * runs.value.clip(0)), lengths[:, 0]
        sides = np.where(np.abs(own) > 1e-9 * reach, np.sign(own), side)
        lengths[:, 0] = np.where(concave, sides * np.maximum(np.abs(own), reach / 2), own)
    length = np.sqrt((lengths * lengths).sum(axis=1))
    return batches.total(axes, lengths) @ free.T, length, curvatures[:, 0]


def _constrained_step(run: Runs, region: Region, held: Sequence[int]) -> tuple[_Step, list[int]]:
    """Step in a batch of one, and list the bounds that the criterion presses against."""
    params, hessian = run.params[0], run.hessian
    if region.curves:
        hessian = surface.lagrangian_hessian(region, run[0])[None]
        if not np.isfinite(hessian).all():
            return (run.step * np.nan, run.value * np.nan, run.value * np.nan), []
    region = region.at(params)
    touching = np.flatnonzero(region.slack(params) <= 0).tolist() if region.bounds else []

    def keeping(active: list[int]) -> tuple[_Step, list[int]]:
        free = region.on_bounds(active).directions_holding(held)
        for side in (1.0, -1.0):
            step = _free_step(run, hessian, free, side)
            rates = region.approach(step[0][0]) if touching else np.zeros(0)
            if not (blocked := [i for i in touching if rates[i] > 0 and i not in active]):
                break
        return step, blocked

    active: list[int] = []
    step, blocked = keeping(active)
    while blocked:
        step, blocked = keeping(active := [*active, blocked[0]])
    for number in active:
        freer, blocked = keeping(fewer := [other for other in active if other != number])
        if not blocked:
            return freer, fewer
    return step, active


def set_steps(runs: Runs, region: Region, held: Sequence[int], free: FloatArray | None) -> None:
    """Give runs their steps, which leave the ``held`` parameters; one that has none gets NaN.

    ``free`` spans the moves that linear constraints allow, and is None under nonlinear ones.
    """
    sound = np.isfinite(runs.hessian.sum(axis=(1, 2)) + runs.gradient.sum(axis=1) + runs.scale)
    constrained = sound & (free is None)
    if free is not None:
        hessian = runs.hessian
        if not sound.all():
            hessian = np.where(sound[:, None, None], hessian, 0.0)
            runs.information[~sound] = 0.0
        runs.step, runs.distance, runs.curvature = _free_step(runs, hessian, free)
        if region.bounds:
            runs.active[:] = False
            constrained = sound & (region.slack(runs.params) <= 0).any(axis=1)
    for row in np.flatnonzero(constrained):
        step, active = _constrained_step(runs[row : row + 1], region, held)
        runs.step[row], runs.distance[row], runs.curvature[row] = (part[0] for part in step)
        runs.active[row] = np.isin(np.arange(len(region.bounds)), active)
    runs.distance = np.where(sound, runs.distance / np.sqrt(runs.scale), np.nan)
