"""How often the default fit ends, without a note, above the minimum that 200 starts find."""

import numpy as np

from gelresid import GELModel
from gelresid.simulation import scenario
from tests.samples import IHS
from tests.studies.harness import draws, show, simulate

FIRST_SEED = 800_000


def draw(seed, n, method):
    """Give whether the fit failed, whether it is above that minimum, and whether silently so."""
    data = scenario(1 + seed % 3).draw(np.random.default_rng(FIRST_SEED + seed), n)[0]
    model = GELModel(IHS, data, params={"theta": 0.1})
    if not (result := model.fit(method)).converged:
        return 1, 0, 0
    wide = model.fit(method, starts=200, seed=seed)
    above = result.overid_test().statistic > wide.overid_test().statistic + 1e-6
    return 0, above, above and not any("local minimum" in note for note in result.summary().notes)


if __name__ == "__main__":
    count = draws(1000)
    rows = [
        [n, method.upper(), count, *simulate(draw, count, n, method).sum(axis=0).astype(int)]
        for n in (100, 500)
        for method in ("el", "cue")
    ]
    show(["n", "method", "samples", "failed", "above", "above, without a note"], rows)
