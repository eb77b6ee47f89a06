"""The short search with which one resample is fitted, and the starts that all resamples share."""

from collections.abc import Sequence

import numpy as np

from gelresid.estimation.criteria import Criterion, Profile
from gelresid.estimation.doubt import doubtful, is_sparse
from gelresid.estimation.method import Method
from gelresid.estimation.newton import Run, gauge_of
from gelresid.estimation.reduced_form import reduced_form
from gelresid.estimation.region import Region
from gelresid.estimation.screening import ROUGH
from gelresid.estimation.search import DECISIVE, Exploration, attempt, better
from gelresid.numerics.arrays import FloatArray


@np.errstate(all="ignore")
def other_branches(
    criterion: Criterion, region: Region, params: FloatArray, method: Method
) -> list[FloatArray]:
    """List the minima on a region's curves that a resample might well prefer to a known one."""
    if not region.curves or (known := attempt(criterion, region, params, method)) is None:
        return []
    state = Exploration(criterion, region, method, known)
    state.seek_branches(params)
    gauge, found = gauge_of(criterion.expand(known.point)), [known.point.params]
    ceiling = known.point.value + DECISIVE * criterion.problem.sampling.overlap
    for run in state.runs:
        if run is not None and run.converged and run.point.value < ceiling:
            gaps = [run.point.params - old for old in found]
            found += [run.point.params] * all(gap @ gauge @ gap > ROUGH for gap in gaps)
    return found[1:]


def attempt_each(
    criterion: Criterion, region: Region, starts: Sequence[FloatArray], method: Method
) -> Run | None:
    """Keep the best run from some starts, and from a doubtful linear model's reduced form."""
    best, problem = None, criterion.problem
    for start in starts:
        run = attempt(criterion, region, start, method)
        best = run if better(run, best) else best
    guided = isinstance(criterion, Profile) and not (is_sparse(problem) or region.bounds)
    if best is None or not (guided and best.converged and doubtful(best, criterion, region)):
        return best
    form, state = (
        reduced_form(problem, region, starts[0]),
        Exploration(criterion, region, method, best),
    )
    for start in form.minima(best.point.params, nearest=False) if form else ():
        state.explore(start, rescue=True)
    return state.best
