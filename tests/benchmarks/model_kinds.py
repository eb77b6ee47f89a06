"""Times fixed effects, a dynamic panel and a median beside their usual tools."""

import shutil

import numpy as np
import pandas as pd

from gelresid import GELModel
from tests.benchmarks.timing import in_r, peak_memory, race, seconds
from tests.samples import dynamic_sample


def absorbed():
    import pyfixest

    rng, size = np.random.default_rng(0), 1_000_000
    worker, firm = rng.integers(100_000, size=size), rng.integers(1_000, size=size)
    effects = rng.normal(size=100_000)[worker] + rng.normal(size=1_000)[firm]
    x, w, error = rng.normal(size=(3, size))
    data = pd.DataFrame({"x": x + effects, "w": w, "worker": worker, "firm": firm})
    data["y"] = data.x + w + effects + error

    def fit():
        return GELModel("y ~ x + w", data, absorb="worker + firm").fit()

    def peer():
        return pyfixest.feols("y ~ x + w | worker + firm", data, vcov="hetero")

    np.testing.assert_allclose(fit().params, peer().coef(), rtol=1e-6)
    ours, theirs = race(lambda: fit().bse, peer, runs=3)
    result = f"{ours / theirs:.2f}× its time, {peak_memory(fit) / 1e6:.0f} MB"
    work = "1,000,000 rows, 100,000 and 1,000 levels absorbed"
    yield work, seconds(ours), f"`pyfixest` {seconds(theirs)}", result


def dynamic():
    work = "two-step GMM, 5,000 units by 10 periods"
    if shutil.which("Rscript") is None:
        yield work, "", "", "skipped: needs R and its plm package"
        return
    data, formula = dynamic_sample(0, 5_000, 10), "y ~ lag(y) + x | gmm(y, 2:99) + x"

    def fit():
        return GELModel(formula, data, panel=("id", "t"), dynamic="difference").fit("gmm")

    (theirs, *params), (ours,) = in_r("pgmm.R", data, 2), race(lambda: fit().bse)
    np.testing.assert_allclose(fit().params, params, rtol=1e-6)
    yield work, seconds(ours), f"`pgmm` {seconds(theirs)}", f"{theirs / ours:.0f}× faster"


def median():
    import statsmodels.formula.api as smf

    rng, formula = np.random.default_rng(0), "y ~ a + b + c + d"
    data = pd.DataFrame(rng.normal(size=(100_000, 4)), columns=list("abcd"))
    data["y"] = data.sum(axis=1) + rng.standard_t(5, len(data))

    def fit():
        return GELModel(formula, data, quantile=0.5).fit()

    def peer():
        return smf.quantreg(formula, data).fit(0.5)

    assert ((fit().params - peer().params) / fit().bse).abs().max() < 0.5
    ours, theirs = race(lambda: fit().bse, peer, runs=3)
    work, result = "median regression, 100,000 rows", f"{theirs / ours:.1f}× faster"
    yield work, seconds(ours), f"`QuantReg` {seconds(theirs)}", result
