"""Coverage when the asinh parameter is at or near zero, where it is often estimated."""

import numpy as np
import pandas as pd
from scipy import stats

from gelresid import GELError, GELModel
from gelresid.inference.calibration import Ratio
from gelresid.moments.wild import WildNull
from tests.samples import IHS
from tests.studies.harness import draws, percent, show, simulate

FIRST_SEED, REPS = 100_000, 19
LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
CELLS = [(n, theta) for n in (100, 500) for theta in (0.0, 0.02, 0.08)]


def model(seed, n, theta):
    """Draw asinh(theta*y)/theta = 1 + 2x + u, with x and u standard normal."""
    x, error = np.random.default_rng(seed).normal(size=(2, n))
    index = 1 + 2 * x + error
    data = pd.DataFrame({"y": np.sinh(theta * index) / theta if theta else index, "x": x})
    return GELModel(IHS, data, params={"theta": 0.1})


def _is_covered(result, theta, seed):
    """Give the verdicts of chi-squared and of 19 draws; the first larger draw settles that."""
    statistic = result.lr_test({"theta": theta}).statistic
    under = result.model.fit(fixed={"theta": theta})._fit
    ratio, null = (
        Ratio(result._fit, under.params, under.region),
        WildNull(under.problem, under.params),
    )
    streams = np.random.SeedSequence(seed).spawn(REPS)
    accepts = statistic < 1e-7 or any(not ratio.draws([null], 1, s)[0] < statistic for s in streams)
    return statistic < stats.chi2.ppf(0.95, 1), accepts


def profile(seed, n, theta):
    result = model(FIRST_SEED + seed, n, theta).fit()
    try:
        covered = _is_covered(result, theta, seed)
    except GELError:
        covered = False, False
    slope = abs(result.params["x"] - 2) < 1.96 * result.bse["x"]
    return [bool(result._fit.flat), result.overid_test().pvalue <= 0.05, slope, *covered]


def distribution(seed, n, theta):
    limits = (
        model(FIRST_SEED + seed, n, theta).fit().residual_cdf(stats.norm.ppf(LEVELS)).conf_int()
    )
    return (limits.iloc[:, 0] <= LEVELS) & (limits.iloc[:, 1] >= LEVELS)


if __name__ == "__main__":
    headers = {
        profile: ["θ̂ = 0", "LR rejects", "slope", "θ, profile", "θ, calibrated"],
        distribution: [f"F at {level}" for level in LEVELS],
    }
    for draw, header in headers.items():
        rates = (simulate(draw, draws(2000), *cell).mean(axis=0) for cell in CELLS)
        show(["n", "θ", *header], ([*c, *percent(r)] for c, r in zip(CELLS, rates, strict=True)))
