"""The minima of a fit's criterion in wild samples, over each of some widening regions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gelresid.estimation.fit import Fit
from gelresid.estimation.refit import objective_for, refit_many
from gelresid.estimation.region import Region
from gelresid.moments.wild import WildSamples
from gelresid.numerics.arrays import FloatArray

#: In standard errors. The step that remains is allowed for, which leaves about the cube of this.
FINE = 1e-3
#: For each region, the minima on the other branches of its nonlinear constraints.
Branches = Sequence[Sequence[FloatArray]]


@dataclass(frozen=True)
class WildMinima:
    """Each sample's minimum over each region; NaN where there is none.

    ``offsets`` has the multipliers there and the parameters less the null's. They make good starts
    under a null nearby.
    """

    values: FloatArray
    offsets: FloatArray


@np.errstate(all="ignore")
def wild_minima(
    fit: Fit,
    samples: WildSamples,
    regions: Sequence[Region],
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
        free = region.straight.directions
        start = null + own[:, width:] @ (free @ np.linalg.pinv(free))
        if region.bounds:
            start = np.array([region.enter(row) for row in start])
        runs = refit_many(objective, region, [start], method, own[:, :width], branches[number])
        # A criterion that levels off far away has its infimum there all the same.
        found = runs.feasible & (runs.converged | (runs.distance < 1e-2))
        values[found, number] = runs.value[found].clip(0)
        ends = np.hstack([runs.multipliers, runs.params - null])[runs.converged]
        offsets[runs.converged, number] = last[runs.converged] = ends
    return WildMinima(values, offsets)
