"""How often the default fit ends, without a note, above the minimum that random starts find."""

import numpy as np

from gelresid import GELModel
from gelresid.estimation.further_starts import at_random
from gelresid.estimation.minimise import STRAIGHT_STEPS, minimise
from gelresid.simulation import scenario
from tests.samples import IHS
from tests.studies.harness import draws, show, simulate

FIRST_SEED, STARTS = 800_000, 40


def draw(seed, n, method):
    """Give whether the fit failed, whether it is above that minimum, and whether silently so."""
    data = scenario(1 + seed % 3).draw(np.random.default_rng(FIRST_SEED + seed), n)[0]
    model = GELModel(IHS, data, params={"theta": 0.1})
    if not (result := model.fit(method)).converged:
        return 1, 0, 0
    fit, rng = result._fit, np.random.default_rng(seed)
    # The starts of fit(starts=n), in one batch and without following the runs that run away.
    with np.errstate(all="ignore"):
        starts = at_random(fit.objective, fit.region, fit.run.as_batch(), STARTS, rng)
    runs = minimise(fit.objective, fit.region, *starts, STRAIGHT_STEPS, 0.05)
    lower = runs.value + runs.error < fit.value - 1e-6
    above = (lower & runs.converged & (runs.curvature > 0.01)).any()
    return 0, above, above and not any("local minimum" in note for note in result.summary().notes)


if __name__ == "__main__":
    rows = [
        [n, method.upper(), count, *simulate(draw, count, n, method).sum(axis=0).astype(int)]
        for n, count in ((100, draws(1000)), (500, draws(1000) // 2))
        for method in ("el", "cue")
    ]
    show(["n", "method", "samples", "failed", "above", "above, without a note"], rows)
