"""Coverage and width of the 95% intervals and bands for the true density and c.d.f."""

from functools import cache
from unittest import mock

import numpy as np
from scipy import optimize, stats

from gelresid import GELModel
from gelresid.smoothing import bandwidths
from tests.samples import IV, iv_frame
from tests.studies.harness import draws, percent, show, simulate

# Seeds below this one are left for trying things out.
FIRST_SEED = 200_000
DECILES = np.arange(1, 10) / 10
CENTILES = np.array([0.02, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.98])


class TwoHumps:
    """An even mixture of two normal laws, with a variance of one."""

    def __init__(self, apart):
        self.deviation = 1 / np.hypot(1, apart / 2)
        self.means = np.array([[-0.5], [0.5]]) * apart * self.deviation

    def rvs(self, size, random_state):
        return random_state.normal(random_state.choice(self.means[:, 0], size), self.deviation)

    def pdf(self, points):
        return stats.norm.pdf(points, self.means, self.deviation).mean(axis=0)

    def cdf(self, points):
        return stats.norm.cdf(points, self.means, self.deviation).mean(axis=0)

    def ppf(self, levels):
        return np.array([optimize.brentq(lambda u, q=q: self.cdf(u)[0] - q, -9, 9) for q in levels])


# Each has a mean of zero and a variance of one, and comes with the support that is declared.
LAWS = {
    "normal": (stats.norm(), None),
    "t(5)": (stats.t(5, scale=np.sqrt(0.6)), None),
    "gamma(4)": (stats.gamma(4, -2, 0.5), None),
    "two humps": (TwoHumps(3), None),
    "exponential, with `support`": (stats.expon(-1), (-1, None)),
}


@cache
def quantiles(name):
    return LAWS[name][0].ppf(DECILES), LAWS[name][0].ppf(CENTILES)


def fitted(seed, name, n):
    rng = np.random.default_rng(FIRST_SEED + seed)
    error = LAWS[name][0].rvs(size=n, random_state=rng)
    return GELModel(IV, iv_frame(rng, rng.normal(size=(3, n)), error, error)).fit()


def _measure(curve, truth, seed):
    """Say what is covered, and give the widths of the intervals and of the band."""
    intervals, band = curve.conf_int().to_numpy().T, curve.conf_band(seed=seed).to_numpy().T
    inside = [(ends[0] <= truth) & (truth <= ends[1]) for ends in (intervals, band)]
    return [*inside[0][:9], inside[1].all()], intervals[1] - intervals[0], band[1] - band[0]


def draw(seed, name, n):
    """Give ten coverages for each curve, then the density's two widths and the c.d.f.'s shape."""
    (law, support), result = LAWS[name], fitted(seed, name, n)
    deciles, centiles = quantiles(name)
    grid = np.linspace(result.resid.min() - 0.5, result.resid.max() + 0.5, 40)
    # Both bandwidths rest on the same mixtures, which are fitted once to save time.
    mixtures = bandwidths.mixture_power(result._residual(None).sample, bandwidths._FREQUENCIES)
    with mock.patch.object(bandwidths, "mixture_power", return_value=mixtures):
        density = result.residual_density(np.append(deciles, grid), support=support)
        cdf = result.residual_cdf(np.append(centiles, grid), support=support)
    first, intervals, band = _measure(density, law.pdf(density.points), seed)
    second, _, widths = _measure(cdf, law.cdf(cdf.points), seed)
    return [*first, *second, intervals[:9].mean(), band[:9].mean(), widths.max() / widths[4]]


if __name__ == "__main__":
    rows = []
    for name in LAWS:
        for n in (200, 2000):
            found = simulate(draw, draws(2000), name, n)
            mean = found.mean(axis=0)
            density = [*percent([mean[:9].min(), mean[9]]), *(f"{w:.3f}" for w in mean[20:22])]
            cdf = [*percent([mean[10:19].min(), mean[19]]), f"{found[:, 22].max():.2f}"]
            rows.append([name, f"{n:,}", *density, *cdf])
    header = ["f, worst decile", "f, band", "interval's width", "band's width"]
    show(["errors", "n", *header, "F, worst centile", "F, band", "widest over median"], rows)
