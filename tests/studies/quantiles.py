"""Coverage and error of default quantile fits, beside the unsmoothed estimator that rq gives."""

import numpy as np
import pandas as pd
from scipy import optimize, stats

from gelresid import GELError, GELModel

LAWS = {
    "normal": stats.norm(),
    "t(3)": stats.t(3),
    "exponential": stats.expon(),
    "lognormal": stats.lognorm(1),
}
FORMULAS = {
    "no instruments": "y ~ x + b",
    "one instrument": "y ~ b | x | z1",
    "three instruments": "y ~ b | x | z1 + z2 + z3",
}
LEVELS = (0.05, 0.1, 0.5, 0.9)


def sample(seed, size, law, ratio, level, formula):
    """Draw rows in which the group ``b`` has ``ratio`` times the others' spread, and the truth."""
    rng = np.random.default_rng([seed, size, round(100 * level), 19])
    data = pd.DataFrame(rng.normal(size=(size, 5)), columns=["z1", "z2", "z3", "v", "e"])
    data["b"] = 1.0 * (rng.random(size) < 0.5)
    data["x"] = data.z1 + (data.z2 + data.z3) / 2 * ("z2" in formula) + data.v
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
