"""Coverage of prediction intervals, means and marginal effects, beside a normal assumption."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import stats

from gelresid import GELModel
from tests.samples import IHS
from tests.studies.harness import draws, percent, show, simulate

# Seeds below this one are left for trying things out.
FIRST_SEED, SIZE = 100_000, 500
PLACES = stats.norm.ppf([0.1, 0.5, 0.9])


def _sinh(index, theta=0.08):
    return np.sinh(theta * index) / theta if theta else index


@dataclass
class Design:
    """The outcome is ``inverse(1 + slope*x + u)``, for a standard normal x."""

    formula: str
    params: dict
    inverse: Callable
    transform: Callable
    slope: float
    errors: object
    cov_type: str = "robust"

    def mean(self, x):
        return self.errors.expect(lambda u: self.inverse(1 + self.slope * x + u), lb=-9, ub=25)

    def effect(self, x):
        return (self.mean(x + 1e-3) - self.mean(x - 1e-3)) / 2e-3

    @cached_property
    def truth(self):
        """Give the means at the three places, the effects there, and the average effect."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(12)
        overall = weights @ [self.effect(x) for x in nodes] / weights.sum()
        return np.array([*map(self.mean, PLACES), *map(self.effect, PLACES), overall])

    def covered(self, ends):
        """Give the probability of a new outcome between two ends, at each place."""
        return np.diff(self.errors.cdf(self.transform(ends).T - 1 - self.slope * PLACES), axis=0)[0]


DESIGNS = {
    "Scenario 1": Design(
        IHS, {"theta": 0.1}, _sinh, lambda y: np.arcsinh(0.08 * y) / 0.08, 2.0, stats.norm()
    ),
    "log, gamma(4) errors": Design(
        "log(y) ~ x", {}, np.exp, np.log, 0.5, stats.gamma(4, -0.8, 0.2)
    ),
    "the same, half as wide again, with x²": Design(
        "log(y) ~ x | poly(x, 2)", {}, np.exp, np.log, 0.5, stats.gamma(4, -1.2, 0.3)
    ),
}
DESIGNS['Scenario 1, `cov_type="many"`'] = replace(DESIGNS["Scenario 1"], cov_type="many")


def _if_normal(result):
    """Give the 90% intervals and the means that normal errors would have."""
    index, spread = result.predict({"x": PLACES}).to_numpy(), result.resid.std()
    ends = index[:, None] + spread * stats.norm.ppf([0.05, 0.95])
    if (theta := result.params.get("theta")) is None:
        return np.exp(ends), np.exp(index + spread**2 / 2)
    return _sinh(ends, theta), _sinh(index, theta) * np.exp((theta * spread) ** 2 / 2)


def draw(seed, design, first=FIRST_SEED):
    rng = np.random.default_rng(first + seed)
    x, errors = rng.normal(size=SIZE), design.errors.rvs(SIZE, random_state=rng)
    data = {"x": x, "y": design.inverse(1 + design.slope * x + errors)}
    result = GELModel(design.formula, data, params=design.params).fit(cov_type=design.cov_type)
    found = result.get_prediction({"x": PLACES})
    effects = [result.get_margeff(at).conf_int() for at in [*({"x": x} for x in PLACES), "overall"]]
    lower, upper = np.vstack([found.conf_int(), *effects]).T
    inside = (lower <= design.truth) & (design.truth <= upper)
    own, (ends, means) = found.conf_int(True, 0.1).to_numpy(), _if_normal(result)
    normal = np.abs(means - design.truth[:3]) <= 1.96 * found.se_mean
    above = [design.covered(np.column_stack([e[:, 1], np.full(3, np.inf)])) for e in (own, ends)]
    columns = [design.covered(own), above[0], inside[:3], inside[3:6], np.repeat(inside[6], 3)]
    return np.transpose([*columns, design.covered(ends), above[1], normal])


if __name__ == "__main__":
    rows = []
    for name, design in DESIGNS.items():
        assert design.truth.all()
        rates = simulate(draw, draws(2000), design).mean(axis=0)
        rows += [[name, f"{c}th", *percent(r)] for c, r in zip((10, 50, 90), rates, strict=True)]
    own = ["outcomes", "above", "mean", "effect", "average effect"]
    show(["model", "centile of x", *own, "normal: outcomes", "above", "mean"], rows)
