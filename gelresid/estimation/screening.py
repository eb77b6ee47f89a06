"""Further starts, run together so that only those which lead somewhere new are run in full."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gelresid.estimation.batches import Minima, solve_batch
from gelresid.estimation.criteria import Criterion, Profile
from gelresid.estimation.newton import Run, gauge_of
from gelresid.estimation.region import Region
from gelresid.moments.resamples import Resamples
from gelresid.numerics import batches
from gelresid.numerics.arrays import FloatArray

#: Ends within so many standard errors of each other are one minimum.
SAME_PLACE = 0.2
#: Further starts mostly return to a known minimum, so they are finished only if they beat it.
ROUGH = 0.05
_FEWEST = 4
# Margins in the criterion, which is half the likelihood ratio, and the passes that count as slow.
_FAR_ABOVE, _JUST_ABOVE, _PATIENCE = 15.0, 0.5, 14
# From a rough end, a true minimum is reached in so many passes; a run that is leaving is not.
_FINISHING, _FINISHED = 5, 1e-10


@dataclass(frozen=True)
class Screened:
    """What became of some starts.

    So many ``returned`` to the known minimum, and so many were ``idle``: infeasible, or leaving for
    infinity above it. ``rivals`` are other minima, each with the number of starts that led to it,
    and ``unsettled`` the starts about which the batch could not tell.
    """

    returned: int
    idle: int
    rivals: list[tuple[FloatArray, int]]
    unsettled: list[FloatArray]


def can_screen(criterion: Criterion, region: Region, params: FloatArray) -> bool:
    """Tell whether a batch of starts is possible, and small enough to be quicker."""
    problem = criterion.problem
    plain = type(criterion) is Profile and not (region.curves or region.bounds or problem.numerical)
    return plain and Resamples(problem, params).most >= _FEWEST


def _solve(
    criterion: Profile,
    model: Resamples,
    region: Region,
    start: tuple[FloatArray, FloatArray],
    accuracy: float,
    **limits: Any,
) -> Minima:
    level = criterion.adjustment.level if criterion.adjustment else 0.0
    counts = criterion.problem.sampling.frequencies if level else criterion.counts
    minima = Minima.unsolved(len(start[0]), start[0].shape[1], start[1].shape[1])
    for rows in batches.split(len(start[0]), model.most):
        own = None if counts is None else np.broadcast_to(counts, (len(rows), len(counts)))
        setup = (criterion.carrier, (start[0][rows], start[1][rows]), region.directions)
        minima[rows] = solve_batch(lambda at, _: model(at), own, *setup, accuracy, level, **limits)
    return minima


def screen(
    criterion: Criterion, region: Region, starts: Sequence[FloatArray], best: Run, scanned: bool
) -> Screened:
    """Minimise from all the starts at once, beside a verified minimum.

    If the whole space has been ``scanned`` on a cheaper criterion, runs that are far above that
    minimum, or slow and not near it, are given up.
    """
    assert isinstance(criterion, Profile)
    model, gauge = Resamples(criterion.problem, best.point.params), gauge_of(best.derivatives)
    origin = np.zeros((len(starts), len(best.point.multipliers))), np.array(starts)
    overlap, value = criterion.problem.sampling.overlap, best.point.value
    limits = {"ceiling": value + _FAR_ABOVE * overlap, "passes": _PATIENCE} if scanned else {}
    ends = _solve(criterion, model, region, origin, ROUGH**2, **limits)

    def near(params: FloatArray, centre: FloatArray, metric: FloatArray) -> FloatArray:
        return batches.dot((params - centre) @ metric, params - centre) < SAME_PLACE**2

    returned = ends.solved & near(ends.params, best.point.params, gauge)
    away = ends.solved & ~returned
    rough, rivals = ends[away], []
    finished = _solve(
        criterion, model, region, (rough.multipliers, rough.params), _FINISHED, passes=_FINISHING
    )
    waiting, gauges = finished.solved, finished.gauges(np.eye(len(gauge)))
    for number in np.flatnonzero(waiting):
        if waiting[number]:
            same = waiting & near(finished.params, finished.params[number], gauges[number])
            rivals.append((finished.params[number], int(same.sum())))
            waiting = waiting & ~same
    idle = ends.levels == np.inf
    if scanned:
        idle |= ~ends.solved & ~(ends.levels < value + _JUST_ABOVE * overlap)
    idle[away] = ~finished.solved & (rough.values > value + ROUGH)
    settled = returned | idle
    settled[away] |= finished.solved
    return Screened(int(returned.sum()), int(idle.sum()), rivals, list(origin[1][~settled]))
