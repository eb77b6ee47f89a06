"""Coverage, length and error of densities and distribution functions at and near a known bound."""

import numpy as np
from scipy import integrate, stats

from gelresid import GELModel
from tests.samples import IV, iv_frame
from tests.studies.harness import draws, percent, show, simulate

# Seeds below this one are left for trying things out.
FIRST_SEED = 300_000
# From the lower bound, in standard deviations. A bandwidth is about 0.3 to 1 of them.
DISTANCES = np.array([0.0, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6])
LEVELS = np.array([0.01, 0.05, 0.25])

LAWS = {
    "gamma(2)": stats.gamma(2),
    "gamma(3)": stats.gamma(3, scale=1e4),
    "beta(2, 2)": stats.beta(2, 2),
    "Rayleigh": stats.rayleigh(100, 1e-3),
    "lognormal(0.75)": stats.lognorm(0.75),
    "uniform": stats.uniform(-5, 20),
    "half-normal": stats.halfnorm(),
    "exponential": stats.expon(scale=50),
    "beta(1, 3)": stats.beta(1, 3),
    "normal above -1": stats.truncnorm(-1, np.inf),
}
ERRORS = ["gamma(2)", "uniform", "exponential"]


def sample(seed, name, n, residual):
    """Give a fit, the expression to describe, and what to add to that to get the law's values."""
    law, rng = LAWS[name], np.random.default_rng([FIRST_SEED + seed, n, list(LAWS).index(name)])
    values = law.rvs(size=n, random_state=rng)
    if not residual:
        return GELModel("y ~ 0 | 0", {"y": values}).fit(), "y", 0.0
    error = values - law.mean()
    frame = iv_frame(rng, rng.normal(size=(3, n)), error, error / law.std())
    return GELModel(IV, frame).fit(), "resid", law.mean()


def draw(seed, name, n, residual=False, kind="density", **options):
    """Give the coverage at each distance and of the band, three lengths, and the squared error.

    A distribution function adds the coverage of some quantiles. The law has a variance of one for
    the lengths and the error.
    """
    law, (result, expression, offset) = LAWS[name], sample(seed, name, n, residual)
    (low, high), deviation, count = law.support(), law.std(), len(DISTANCES)
    grid = np.linspace(low, high if np.isfinite(high) else law.ppf(0.999), 401)
    points = np.append(low + deviation * DISTANCES, grid[16::16])
    support = (low - offset, high - offset)
    curve = getattr(result, kind)(expression, points - offset, support=support, **options)
    truth, unit = (law.pdf, deviation) if kind == "density" else (law.cdf, 1.0)
    intervals, band = curve.conf_int().to_numpy().T, curve.conf_band(seed=seed).to_numpy().T
    inside = [(ends[0] <= truth(points)) & (truth(points) <= ends[1]) for ends in (intervals, band)]
    lengths = unit * (intervals[1] - intervals[0])[[0, 3, 6]]
    squares = (unit * (curve(grid - offset) - truth(grid))) ** 2
    found = [*inside[0][:count], inside[1].all(), *lengths]
    found.append(integrate.trapezoid(squares, grid / deviation))
    if kind == "cdf":
        lower, upper = curve.quantile_conf_int(LEVELS).to_numpy().T + offset
        found += list((lower <= law.ppf(LEVELS)) & (law.ppf(LEVELS) <= upper))
    return found


def table(names, sizes, count, residual, kind):
    rows = []
    for name in names:
        for n in sizes:
            mean = simulate(draw, count, name, n, residual, kind).mean(axis=0)
            covered = percent([mean[0], mean[1:7].mean(), mean[1:7].min(), mean[7]])
            row = [name, f"{n:,}", *covered, *(f"{length:.3f}" for length in mean[8:11])]
            rows.append([*row, f"{1000 * mean[11]:.2f}", *percent(mean[12:])])
    header = [
        "at the bound",
        "near, mean",
        "near, worst",
        "band",
        "length at 0",
        "at 0.2",
        "at 1.6",
    ]
    quantiles = [f"{level:.0%} quantile" for level in LEVELS if kind == "cdf"]
    show(["errors" if residual else "law", "n", *header, "1,000 × MISE", *quantiles], rows)


if __name__ == "__main__":
    table(LAWS, (200, 500, 2000), draws(1000), False, "density")
    table(ERRORS, (200, 2000), draws(1000), True, "density")
    table(ERRORS, (500,), draws(1000), False, "cdf")
    table(ERRORS, (500,), draws(1000), True, "cdf")
