"""Coverage and error of default quantile fits, beside the unsmoothed estimator that rq gives."""

import itertools

import numpy as np
import pandas as pd
from scipy import optimize, stats

from gelresid import GELError, GELModel
from tests.studies import harness

LAWS = {
    "normal": stats.norm(),
    "t(3)": stats.t(3),
    "exponential": stats.expon(),
    "lognormal": stats.lognorm(1),
}
FORMULAS = {"none": "y ~ x + b", "two": "y ~ b | x | z1 + z2"}
LEVELS = (0.05, 0.1, 0.5, 0.9)


def sample(seed, size, law, ratio, level, formula):
    """Draw rows in which the group ``b`` has ``ratio`` times the others' spread, and the truth."""
    rng = np.random.default_rng([seed, size, round(100 * level), ratio, len(law), len(formula)])
    data = pd.DataFrame(rng.normal(size=(size, 4)), columns=["z1", "z2", "v", "e"])
    data["b"] = 1.0 * (rng.random(size) < 0.5)
    data["x"] = data.z1 + data.z2 / 2 + data.v
    score = (data.v + np.sqrt(3) * data.e) / 2 if "|" in formula else data.e
    errors, quantile = LAWS[law].ppf(stats.norm.cdf(score)), LAWS[law].ppf(level)
    data["y"] = data.x + (1 + (ratio - 1) * data.b) * errors
    return data, pd.Series({"Intercept": quantile, "x": 1.0, "b": (ratio - 1) * quantile})


def linear_programme(design, outcome, level):
    """Solve Koenker and Bassett's problem by its dual."""
    found = optimize.linprog(
        -outcome, A_eq=design.T, b_eq=(1 - level) * design.sum(axis=0), bounds=(0, 1)
    )
    return -found.eqlin.marginals


def draw(seed, size, law, ratio, level, formula):
    """Give the errors, the standard errors, the linear programme's errors and the LR p-value."""
    data, truth = sample(seed, size, law, ratio, level, formula)
    try:
        result = GELModel(formula, data, quantile=level).fit()
    except GELError:
        return [np.nan] * 10
    design = np.column_stack([np.ones(size), data.x, data.b])
    peer = truth if "|" in formula else linear_programme(design, data.y.to_numpy(), level)
    errors = (result.params - truth)[truth.index]
    return [*errors, *result.bse[truth.index], *(peer - truth), result.overid_test().pvalue]


def cell(count, *design):
    """Give each coefficient's coverage and error beside the peer's, and the LR test's size."""
    draws = harness.simulate(draw, count, *design)
    errors, spreads, peers = np.split(draws[:, :9], 3, axis=1)
    coverage = (np.abs(errors) < stats.norm.ppf(0.975) * spreads).mean(axis=0)
    with np.errstate(all="ignore"):
        ratios = (errors**2).mean(axis=0) / (peers**2).mean(axis=0)
    return coverage, ratios, np.mean(draws[:, 9] < 0.05), np.isnan(spreads[:, 0]).sum()


if __name__ == "__main__":
    rows = []
    for (name, formula), size, level in itertools.product(FORMULAS.items(), (500, 2000), LEVELS):
        designs = [(size, law, ratio, level, formula) for law in LAWS for ratio in (1, 10)]
        cells = [cell(harness.draws(500), *design) for design in designs]
        coverage, ratios, sizes, failures = map(np.array, zip(*cells, strict=True))
        outside = int(((coverage < 0.92) | (coverage > 0.98)).sum())
        spread = harness.percent([coverage.min(), coverage.mean(), coverage.max()])
        last = [f"{ratios.mean():.2f}", f"{ratios.max():.2f}", ""]
        last = ["", "", *harness.percent(sizes.mean())] if "|" in formula else last
        rows.append([name, size, level, *spread, outside, *last, failures.sum()])
    header = ["instruments", "n", "quantile", "least", "mean", "most", "outside 92 to 98"]
    harness.show([*header, "MSE, mean", "MSE, worst", "LR", "failed fits"], rows)
