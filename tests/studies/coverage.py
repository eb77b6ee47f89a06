"""Coverage of 95% intervals and bands, with independent, clustered and serial data."""

from functools import partial

import numpy as np
from scipy import stats

from gelresid import GELModel
from tests.samples import IV, clustered_sample, iv_sample, serial_sample
from tests.studies.harness import draws, percent, show, simulate

LEVELS = np.array([0.25, 0.5, 0.75])
DESIGNS = {
    "independent errors, n = 500": (partial(iv_sample, n=500), {}),
    "heteroskedastic errors, n = 500": (partial(iv_sample, n=500, heteroskedastic=True), {}),
    "100 clusters": (clustered_sample, {"groups": "g"}),
    "AR(1) moments, n = 500": (serial_sample, {"smooth": "auto"}),
    "the same, Bartlett kernel": (serial_sample, {"smooth": ("bartlett", "auto")}),
}


def draw(seed, sample, options):
    """Say what is covered: the slope, the c.d.f. at three points, all of it, and a quantile."""
    result = GELModel(IV, sample(seed), **options).fit()
    low, high = result.conf_int().loc["x"]
    whole = result.residual_cdf()
    points = result.residual_cdf(stats.norm.ppf(LEVELS), bandwidth=whole.bandwidth).conf_int()
    band, truth = whole.conf_band(seed=seed), stats.norm.cdf(whole.points)
    lower, upper = whole.quantile_conf_int(0.75).iloc[0]
    return [
        low <= 2 <= high,
        *((points.lower <= LEVELS) & (points.upper >= LEVELS)),
        ((band.lower <= truth) & (truth <= band.upper)).all(),
        lower <= stats.norm.ppf(0.75) <= upper,
    ]


if __name__ == "__main__":
    rows = [
        [name, *percent(simulate(draw, draws(1000), *design).mean(axis=0))]
        for name, design in DESIGNS.items()
    ]
    show(["sample", "slope", "F at 0.25", "F at 0.5", "F at 0.75", "band", "upper quartile"], rows)
