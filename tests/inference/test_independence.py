"""The test that the residuals are independent of the instruments."""

import numpy as np
import pytest

from gelresid import GELModel, IdentificationError
from gelresid.inference.independence import dependence_of
from tests.compare import assert_close, assert_mean
from tests.samples import IV, iv_sample
from tests.studies import independence


def pvalues(design, count):
    return [
        design(seed).fit().independence_test(reps=49, seed=seed).pvalue for seed in range(count)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["χ²(4) errors, lognormal regressor", "50 clusters of 6 rows"])
def test_pvalues_are_uniform_under_the_null(name):
    assert_mean(pvalues(independence.NULLS[name], 150), 0.51, within=0.09)


@pytest.mark.parametrize("aspect", ["location", "spread", "skewness"])
def test_it_finds_each_kind_of_dependence(aspect):
    rng = np.random.default_rng(0)
    x, error = rng.uniform(-1, 1, 1500), rng.normal(size=1500)
    skewed = np.sign(x) * (rng.gamma(3, size=1500) - 3)
    y = {"location": x**2 + error, "spread": error * (2 + x), "skewness": skewed}[aspect]
    test = GELModel("y ~ x", {"x": x, "y": y}).fit().independence_test(reps=199, seed=0)
    assert test.pvalue < 0.01
    assert max(test.details, key=test.details.get) == f"share of {aspect}"


def test_units_and_the_instruments_basis_do_not_matter(iv):
    other = iv.assign(y=-1e3 * iv.y + 5, z1=iv.z1 + 10 * iv.z2 + 1990, z3=iv.z3 - iv.z1)
    one, two = (GELModel(IV, data).fit().independence_test(seed=1) for data in (iv, other))
    assert_close([one.statistic, one.pvalue], [two.statistic, two.pvalue], rtol=1e-6)


def test_the_quick_form_is_close_to_the_bootstrap():
    for seed in range(3):
        result = GELModel(IV, iv_sample(seed, 1000)).fit()
        quick = dependence_of(result._built, result._residual(None), True).quick_pvalue()
        assert_close(quick, result.independence_test(reps=4999, seed=0).pvalue, atol=0.04)


def test_regressors_stand_in_for_instruments_that_are_not_listed():
    data = iv_sample(0, 600).assign(y=lambda d: d.z1 + d.z2 * np.exp(d.z1 / 2))
    model = GELModel("y - b*z1 ~ 0 | 1", data, params={"b": 1})
    with pytest.raises(IdentificationError, match="No instrument or regressor varies"):
        model.fit(fixed={"b": 1}).independence_test()
    named = GELModel("y ~ a + b*z1 | 1", data, params={"a": 0, "b": 1}, extra_moments="z1*resid")
    assert named.fit().independence_test(seed=0).pvalue < 0.01
