"""Tests under weak instruments, and standard errors under misspecification."""

import numpy as np

from gelresid import GELModel
from tests.samples import IV, iv_sample
from tests.studies.harness import draws, percent, show, simulate


def weak(seed, method):
    """Test the true slope with a concentration parameter of 1 and an endogeneity of 0.8."""
    data = iv_sample(seed, 250, strength=np.sqrt(1 / (3 * 250)), endogeneity=0.8)
    result = GELModel(IV, data).fit(method)
    if not result.converged:
        return [0, 0, 0, 1]
    tests = (result.ar_test, result.k_test, result.wald_test)
    return [*(test("x = 2").pvalue < 0.05 for test in tests), 0]


def misspecified(seed, n=2000):
    """Give ET's estimates and both kinds of standard error, when z1 is not a valid instrument."""
    rng = np.random.default_rng([seed, 1])
    z, error = rng.uniform(-1, 1, (3, n)) * np.sqrt(3), rng.uniform(-1, 1, n) * np.sqrt(3)
    x = 0.3 * z.sum(axis=0) + 0.5 * error + rng.uniform(-1, 1, n)
    data = {
        "y": 1 + 2 * x + error + 0.4 * (z[0] - z[1]),
        "x": x,
        "z1": z[0],
        "z2": z[1],
        "z3": z[2],
    }
    model = GELModel(IV, data)
    result = model.fit("et", cov_type="misspecified")
    return [result.params, result.bse, model.fit("et").bse]


if __name__ == "__main__":
    rows = []
    for method in ("el", "et", "cue"):
        outcomes = simulate(weak, draws(1000), method)
        rows.append(
            [method.upper(), *percent(outcomes.mean(axis=0)[:3]), int(outcomes[:, 3].sum())]
        )
    show(["method", "Anderson-Rubin", "K", "Wald", "failed fits"], rows)
    outcomes = simulate(misspecified, draws(1000))
    spread, errors = outcomes[:, 0].std(axis=0, ddof=1), outcomes[:, 1:].mean(axis=0)
    rows = [
        [name, *(f"{r:.3f}" for r in row / spread)]
        for name, row in zip(("misspecified", "robust"), errors, strict=True)
    ]
    show(["cov_type", "intercept", "slope"], rows)
