"""The minima of a fit's criterion in wild samples, over each of some widening regions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gelresid.estimation.asymptotics import Asymptotics
from gelresid.estimation.constraints import Constraints
from gelresid.estimation.fit import Fit
from gelresid.estimation.objectives import GMMObjective
from gelresid.estimation.refit import objective_for, refit_many
from gelresid.inference.resampling import sample_averages
from gelresid.moments.wild import WildSamples
from gelresid.numerics import batches, linalg
from gelresid.numerics.arrays import FloatArray

#: In standard errors. The step that remains is allowed for, which leaves about the cube of this.
FINE = 1e-3
#: For each region, the minima on the other branches of its nonlinear constraints.
Branches = Sequence[Sequence[FloatArray]]
#: Gives a statistic for one unit from the moments' averages, the multipliers and, for two-step
#: GMM, the moments' variance at the first step.
MomentStatistic = Callable[[Asymptotics, FloatArray, FloatArray | None], FloatArray]


@dataclass(frozen=True)
class WildMinima:
    """Each sample's minimum over each region; NaN where there is none.

    ``offsets`` has the multipliers there and the parameters less the null's. They make good starts
    under a null nearby.
    """

    values: FloatArray
    offsets: FloatArray
    #: The weight matrices of two-step GMM.
    weights: FloatArray | None = None


@np.errstate(all="ignore")
def wild_minima(
    fit: Fit,
    samples: WildSamples,
    regions: Sequence[Constraints],
    branches: Branches,
    starts: FloatArray | None = None,
    tol: float = FINE,
) -> WildMinima:
    """Minimise from the offsets of an earlier search, or else from the last region's minima."""
    null, width = samples.null.params, len(samples.problem.names)
    method = replace(fit.method, maxiter=max(fit.method.maxiter, 100), tol=tol)
    objective = objective_for(samples, fit.region, method, [null])
    values = np.full((samples.count, len(regions)), np.nan)
    offsets = np.full((*values.shape, width + len(null)), np.nan)
    last = np.zeros(offsets[:, 0].shape)
    for number, region in enumerate(regions):
        own = (
            last
            if starts is None
            else np.where(np.isnan(starts[:, number]), last, starts[:, number])
        )
        free = region.linear_part.directions
        start = null + own[:, width:] @ (free @ np.linalg.pinv(free))
        if region.bounds:
            start = np.array([region.enter(row) for row in start])
        runs = refit_many(objective, region, [start], method, own[:, :width], branches[number])
        # A criterion that levels off far away has its infimum there all the same.
        found = runs.feasible & (runs.converged | (runs.distance < 1e-2))
        values[found, number] = runs.value[found].clip(0)
        ends = np.hstack([runs.multipliers, runs.params - null])[runs.converged]
        offsets[runs.converged, number] = last[runs.converged] = ends
    return WildMinima(
        values, offsets, objective.weight if isinstance(objective, GMMObjective) else None
    )


@np.errstate(all="ignore")
def wild_statistics(
    fit: Fit, samples: WildSamples, minima: WildMinima, statistic: MomentStatistic
) -> FloatArray:
    """Give a statistic at each sample's minimum over one region; NaN where there is none."""
    found, width = np.full(samples.count, np.nan), len(samples.problem.names)
    if not len(rows := np.flatnonzero(np.isfinite(minima.offsets[:, 0, 0]))):
        return found
    multipliers, params = minima.offsets[rows, 0, :width], minima.offsets[rows, 0, width:]
    terms = sample_averages(fit, samples, params + samples.null.params, rows)
    first_omega = None
    if minima.weights is not None:
        multipliers = -batches.total(terms.precision, terms.mean)
        first_omega = linalg.invert(minima.weights[rows]) / fit.sampling.size
    found[rows] = (
        statistic(terms, multipliers, first_omega) * fit.sampling.size / fit.sampling.window
    )
    return found
