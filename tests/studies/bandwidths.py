"""MISE of the default estimates, beside SciPy's density and the empirical c.d.f."""

import numpy as np
import pandas as pd
from scipy import stats

from gelresid import GELModel
from gelresid.simulation import ErrorLaw
from gelresid.simulation.designs import scenario_law
from tests.studies.harness import draws, show, simulate

GRID = np.linspace(-6, 6, 601)
SIZES = (100, 500, 2000)


def centred(weights, means, deviations):
    means = np.subtract(means, np.dot(weights, means))
    return ErrorLaw(tuple(weights), tuple(means), tuple(deviations))


PAPER = {f"Scenario {number}": scenario_law(number) for number in (1, 2, 3)}
_SHRINKING = (2 / 3) ** np.arange(8)
MARRON_WAND = {
    "3, strongly skewed": centred([1 / 8] * 8, 3 * (_SHRINKING - 1), _SHRINKING),
    "4, kurtotic": centred([2 / 3, 1 / 3], [0, 0], [1, 0.1]),
    "5, outlier": centred([0.1, 0.9], [0, 0], [1, 0.1]),
    "6, bimodal": centred([0.5, 0.5], [-1, 1], [2 / 3, 2 / 3]),
    "10, claw": centred([0.5] + [0.1] * 5, [0, -1, -0.5, 0, 0.5, 1], [1] + [0.1] * 5),
}


def draw(seed, law, n, truth):
    """Give the squared errors of our density, SciPy's, our c.d.f. and the empirical one."""
    rng = np.random.default_rng([seed, n])
    errors, x = law.draw(rng, n)[0], rng.normal(size=n)
    data = pd.DataFrame({"y": 1 + 2 * x + errors, "x": x})
    result = GELModel("y ~ x | poly(x, 3)", data).fit()
    residuals = np.sort(result.resid)
    densities = [result.residual_density(GRID).values, stats.gaussian_kde(residuals)(GRID)]
    cdfs = [result.residual_cdf(GRID).values, np.searchsorted(residuals, GRID, "right") / n]
    return [*((densities - truth[0]) ** 2).sum(axis=1), *((cdfs - truth[1]) ** 2).sum(axis=1)]


def ratios(law, n, count, **options):
    means = simulate(draw, count, law, n, (law.pdf(GRID), law.cdf(GRID)), **options).mean(axis=0)
    return means[0] / means[1], means[2] / means[3]


if __name__ == "__main__":
    header = [f"{target}, {n:,}" for target in ("density", "c.d.f.") for n in SIZES]
    for laws, count in ((PAPER, draws(300)), (MARRON_WAND, draws(300) // 5)):
        table = np.array(
            [np.transpose([ratios(law, n, count) for n in SIZES]) for law in laws.values()]
        )
        rows = [
            [name, *(f"{r:.2f}" for r in row.ravel())]
            for name, row in zip(laws, table, strict=True)
        ]
        show(["errors", *header], rows)
        print(f"Geometric mean for the density: {stats.gmean(table[:, 0], axis=None):.3f}\n")
