"""Failures and accuracy of the solver in the paper's Scenario 1, with n = 100 and five moments."""

import numpy as np

from gelresid import GELError, GELModel
from gelresid.simulation import scenario
from tests.samples import IHS
from tests.studies.harness import draws, percent, show, simulate


def draw(seed, method):
    """Give whether the fit failed, its worst constraint error, and whether theta is 0."""
    data = scenario(1).draw(np.random.default_rng(seed), 100)[0]
    try:
        result = GELModel(IHS, data, params={"theta": 0.1}).fit(method)
    except GELError:
        return 1, 0, 0
    if not result.converged:
        return 1, 0, 0
    (intercept, slope, theta), probs = result.params, result.implied_probs.to_numpy()
    left = np.arcsinh(theta * data.y) / theta if theta else data.y
    moments = (probs * (left - intercept - slope * data.x)) @ np.vander(data.x, 5)
    return 0, max(abs(probs.sum() - 1), np.abs(moments).max()), theta == 0


if __name__ == "__main__":
    rows = []
    for method in ("el", "et", "cue"):
        failed, errors, zero = simulate(draw, draws(2000), method).T
        rows.append(
            [method.upper(), int(failed.sum()), f"{errors.max():.0e}", *percent(zero.mean())]
        )
    show(["method", "failed fits", "worst error in a sum or moment", "θ̂ = 0, %"], rows)
