"""Coverage when the asinh parameter is at or near zero, where it is often estimated."""

import numpy as np
import pandas as pd
from scipy import stats

from gelresid import GELError, GELModel
from tests.samples import IHS
from tests.studies.harness import draws, percent, show, simulate

FIRST_SEED, REPS = 100_000, 19
LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
CELLS = [(n, theta) for n in (100, 500) for theta in (0.0, 0.02, 0.08)]


def sample(seed, n, theta):
    """Draw asinh(theta*y)/theta = 1 + 2x + u, with x and u standard normal."""
    x, error = np.random.default_rng(seed).normal(size=(2, n))
    index = 1 + 2 * x + error
    return pd.DataFrame({"y": np.sinh(theta * index) / theta if theta else index, "x": x})


def model(seed, n, theta):
    return GELModel(IHS, sample(seed, n, theta), params={"theta": 0.1})


def at_zero(result):
    """Tell whether theta is estimated at zero, where it has no Wald standard error."""
    return result.converged and np.isnan(result.bse["theta"])


def _is_covered(result, theta, seed):
    """Give the verdicts of chi-squared and of the wild bootstrap."""
    test = result.lr_test({"theta": theta}, calibration="bootstrap", reps=REPS, seed=seed)
    return test.statistic < stats.chi2.ppf(0.95, 1), test.pvalue > 0.05


def profile(seed, n, theta):
    result = model(FIRST_SEED + seed, n, theta).fit()
    try:
        covered = _is_covered(result, theta, seed)
    except GELError:
        covered = False, False
    slope = abs(result.params["x"] - 2) < 1.96 * result.bse["x"]
    return [at_zero(result), result.overid_test().pvalue <= 0.05, slope, *covered]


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
