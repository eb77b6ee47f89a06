"""Size and power of the independence test, and how often a prediction warns."""

from functools import partial

import numpy as np
import pandas as pd

from gelresid import GELModel
from gelresid.inference.independence import dependence_of
from gelresid.simulation import scenario
from tests.samples import IHS, IV, iv_frame, iv_sample, serial_sample
from tests.studies.harness import draws, percent, show, simulate

# Seeds below this one are left for trying things out.
FIRST_SEED, REPS = 200_000, 199
ERRORS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "χ²(4)": lambda rng, n: (rng.chisquare(4, n) - 4) / np.sqrt(8),
    "t(3)": lambda rng, n: rng.standard_t(3, n),
}


def regression(seed, n, errors="normal", regressor="uniform", count=1, ratio=1.0):
    """Draw a regression whose errors' spread grows by ``ratio`` over the first regressor."""
    rng = np.random.default_rng(seed)
    x = getattr(rng, regressor)(size=(count, n))
    spread = 1 + (ratio - 1) * (x[0] - x[0].min()) / np.ptp(x[0])
    data = pd.DataFrame(x.T).add_prefix("x")
    y = 1 + x.sum(axis=0) + spread * ERRORS[errors](rng, n)
    return GELModel(f"y ~ {' + '.join(data)}", data.assign(y=y))


def transformed(seed, n):
    data = scenario(1).draw(np.random.default_rng(seed), n)[0]
    return GELModel(IHS, data, params={"theta": 0.1})


def weighted(seed, n):
    rng = np.random.default_rng(seed)
    z, error = rng.normal(size=(3, n)), rng.normal(0.4, size=n)
    z[0] += 0.4
    return GELModel(IV, iv_frame(rng, z, error, error), weights=np.exp(-0.4 * (error + z[0])))


def clustered(seed, clusters):
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(clusters), 6)
    *z, error = rng.normal(size=(4, clusters))[:, groups] + rng.normal(size=(4, len(groups)))
    return GELModel(IV, iv_frame(rng, np.array(z), error, error), groups=groups)


NULLS = {
    "normal errors": partial(regression, n=200),
    "χ²(4) errors, lognormal regressor": partial(
        regression, n=200, errors="χ²(4)", regressor="lognormal"
    ),
    "t(3) errors, 6 regressors": partial(regression, n=200, errors="t(3)", count=6),
    "three instruments": lambda seed: GELModel(IV, iv_sample(seed)),
    "the paper's Scenario 1": partial(transformed, n=200),
    "sampling weights": partial(weighted, n=200),
    "50 clusters of 6 rows": partial(clustered, clusters=50),
    "500 rows of AR(1) moments, smoothed": lambda s: GELModel(IV, serial_sample(s), smooth=3),
}
DOUBLING = {
    "uniform regressor": partial(regression, n=500, ratio=2),
    "the same, χ²(4) errors": partial(regression, n=500, ratio=2, errors="χ²(4)"),
    "one of 6 uniform regressors": partial(regression, n=500, ratio=2, count=6),
    "normal regressor": partial(regression, n=500, ratio=2, regressor="normal"),
}


def draw(seed, design, first=FIRST_SEED):
    """Say whether the test rejects at 5%, and its quick form at 1%."""
    result = design(first + seed).fit()
    quick = dependence_of(result._built, result._residual(None), glance=True).quick_pvalue()
    return [result.independence_test(reps=REPS, seed=seed).pvalue <= 0.05, quick < 0.01]


if __name__ == "__main__":
    for title, designs in (("true null", NULLS), ("spread doubles", DOUBLING)):
        rates = ((name, simulate(draw, draws(2000), d).mean(axis=0)) for name, d in designs.items())
        show([title, "test rejects", "prediction warns"], ([n, *percent(r)] for n, r in rates))
