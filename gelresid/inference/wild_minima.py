"""The minima of a fit's criterion in wild samples: in batches, and one by one where that fails."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gelresid.estimation.batches import can_batch, second_step, solve_batch
from gelresid.estimation.carriers import Carrier
from gelresid.estimation.criteria import make_criterion
from gelresid.estimation.estimate import first_step_of
from gelresid.estimation.fit import Fit
from gelresid.estimation.lagrangian import Quadratic
from gelresid.estimation.refits import attempt_each
from gelresid.estimation.region import Region
from gelresid.estimation.standardised import standardise, standardised_run
from gelresid.exceptions import GELError
from gelresid.moments.evaluated import Evaluated
from gelresid.moments.problem import Problem
from gelresid.moments.resamples import Resamples
from gelresid.moments.wild import WildNull, WildSamples
from gelresid.numerics import batches
from gelresid.numerics.arrays import FloatArray, IntArray
from gelresid.numerics.progress import shown

# In standard errors. The criterion is then within about its square.
_TOLERANCE = 1e-4
#: A decrement. A batch allows for the step that remains, which leaves about this to the power 3/2.
FINE = 1e-6

#: For each region, the minima on the other branches of its curves.
Rivals = Sequence[Sequence[FloatArray]]


@dataclass(frozen=True)
class WildMinima:
    """Each sample's minimum over each of some widening regions; NaN where there is none.

    ``offsets`` has the multipliers there and the parameters less the null's, or NaN if the sample
    was not solved in a batch. They make good starts under a null nearby.
    """

    values: FloatArray
    offsets: FloatArray


def _one_by_one(
    fit: Fit, problem: Problem, regions: Sequence[Region], start: FloatArray, rivals: Rivals
) -> list[float]:
    """Minimise with the guarded solver, each region from the end of the last."""
    method = replace(fit.method, maxiter=max(fit.method.maxiter, 100), tol=_TOLERANCE)
    first_step = first_step_of(problem, fit.region, [start])[0] if method.family == "gmm" else None
    criterion, values = make_criterion(problem, method, first_step), [np.nan] * len(regions)
    for number, region in enumerate(regions):
        found = None
        if fit.has_units:
            found = standardised_run(criterion, region, start, method.maxiter, method.tol)
        if found is not None:
            values[number], start = found[0].point.value, found[1]
            continue
        run = attempt_each(criterion, region, [start, *(rivals[number] if rivals else ())], method)
        # A criterion that levels off far away has its infimum there all the same.
        if run is None or not run.distance < 1e-2:
            break
        values[number], start = run.point.value, run.point.params if run.converged else start
    return values


def _together(
    fit: Fit,
    null: WildNull,
    regions: Sequence[Region],
    samples: tuple[WildSamples, IntArray],
    starts: FloatArray,
    accuracy: float,
) -> WildMinima:
    """Minimise in some samples at once: from any ``starts``, else from the last region's end."""
    (drawn, chosen), method, problem, width = samples, fit.method, null.problem, len(null.values)
    counts = None if drawn.counts is None else drawn.counts[chosen]
    if counts is None and (method.adjust or method.family == "gmm"):
        counts = np.ones((len(chosen), problem.sampling.n_units))

    def moments(model: Resamples, params: FloatArray, members: IntArray) -> Evaluated:
        return null.batch(model, drawn, params, chosen[members])

    last = np.zeros_like(starts[:, 0])
    carrier: Carrier | Quadratic = method.carrier
    if method.family == "gmm":
        assert counts is not None
        first = (problem, partial(moments, null.resamples), counts)
        carrier = second_step(*first, (last[:, :width], last[:, width:] + null.params), fit.region)
    found = WildMinima(np.full(starts.shape[:2], np.nan), np.full(starts.shape, np.nan))
    for number, region in enumerate(regions):
        model, free, own = null.resamples, region.directions, last
        if method.family == "gel" and fit.has_units and (block := standardise(problem, region)):
            model, own = Resamples(block.within(problem), block.from_written(null.params)), 0 * last
        own = np.where(np.isnan(starts[:, number]), own, starts[:, number])
        start = own[:, :width], model.params + own[:, width:] @ (free @ np.linalg.pinv(free))
        level = method.adjustment(problem.sampling.size)
        ends = solve_batch(partial(moments, model), counts, carrier, start, free, accuracy, level)
        clear = ends.undoubted(problem, region, model.params)
        offsets = np.hstack([ends.multipliers, ends.params - model.params])
        found.values[clear, number] = ends.values[clear]
        found.offsets[clear, number] = offsets[clear]
        if model is null.resamples:
            last[clear] = offsets[clear]
    return found


@np.errstate(all="ignore")
def wild_minima(
    fit: Fit,
    null: WildNull,
    regions: Sequence[Region],
    samples: WildSamples,
    rivals: Rivals = (),
    starts: FloatArray | None = None,
    accuracy: float = FINE,
) -> WildMinima:
    """Minimise in every sample; ``starts`` are the offsets of an earlier search."""
    shape = len(samples.factors), len(regions), len(null.values) + len(null.params)
    found = WildMinima(np.full(shape[:2], np.nan), np.full(shape, np.nan))
    starts = found.offsets.copy() if starts is None else starts
    if can_batch(fit.method, regions) and null.resamples.most:
        for chosen in batches.split(shape[0], null.resamples.most):
            # A user's function may fail in one sample, which must not cost the others.
            with contextlib.suppress(GELError):
                part = _together(fit, null, regions, (samples, chosen), starts[chosen], accuracy)
                found.values[chosen], found.offsets[chosen] = part.values, part.offsets
    for number in shown(np.flatnonzero(np.isnan(found.values).any(axis=1)).tolist(), "resamples"):
        # What the batch has solved stands, if its coordinates are the model's own.
        kept = int(np.isnan(found.values[number]).argmax()) * (not fit.has_units)
        start = null.params + (found.offsets[number, kept - 1, len(null.values) :] if kept else 0)
        found.values[number, kept:] = found.offsets[number, kept:] = np.nan
        with contextlib.suppress(GELError):
            problem, rest = null.single(samples, number), (regions[kept:], start, rivals[kept:])
            found.values[number, kept:] = _one_by_one(fit, problem, *rest)
    return found
