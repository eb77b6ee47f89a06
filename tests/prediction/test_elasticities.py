"""Elasticities and semi-elasticities, against statsmodels and closed forms."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

from gelresid import DataWarning, GELModel, InputError, UnsupportedError, datasets
from tests.compare import assert_close
from tests.samples import outcome_sample

pytestmark = pytest.mark.filterwarnings("ignore:The residuals do not look independent")
MODELS = {"logit": "inlf ~ plogis(linear({}))", "poisson": "inlf ~ exp(linear({}))"}


def both(family, terms):
    data = datasets.load("mroz")
    theirs = getattr(smf, family)(f"inlf ~ {terms}", data).fit(disp=0, cov_type="HC0", tol=1e-12)
    return GELModel(MODELS[family].format(terms), data).fit(), theirs


@pytest.mark.parametrize("family", MODELS)
@pytest.mark.parametrize("method", ["dydx", "eyex", "dyex", "eydx"])
def test_numbers_agree_with_statsmodels(family, method):
    ours, theirs = both(family, "educ + age + city")
    for at in ("overall", "mean", "median", "zero"):
        found = ours.get_margeff(at, method).summary_frame().iloc[:, :2]
        with np.errstate(all="ignore"):
            expected = theirs.get_margeff(at, method).summary_frame().iloc[:, :2]
        assert list(found) == list(expected)
        assert_close(found.iloc[:, 0], expected.iloc[:, 0], 1e-6, 1e-12)
        # Only our errors count the averaging over rows.
        assert_close(found.iloc[:, 1], expected.iloc[:, 1], 0.02 if at == "overall" else 1e-5, 1e-9)


@pytest.mark.parametrize("family", MODELS)
def test_a_level_changes_the_logarithm_as_a_dummy_does_in_statsmodels(family):
    ours, theirs = both(family, "educ + C(city)")
    expected = theirs.get_margeff(method="eydx", dummy=True).summary_frame()
    found = ours.get_margeff(method="eydx").summary_frame()
    assert_close(found.iloc[:, 0], expected.iloc[::-1, 0], 1e-6)
    assert_close(found.iloc[:, 1], expected.iloc[::-1, 1], 0.01)
    elasticities = ours.get_margeff(method="eyex")
    assert list(elasticities.margeff.index) == ["educ"]
    assert "Left out: 'city', as a level has no logarithm" in elasticities.summary().as_text()


@pytest.mark.parametrize("size", [150, 2000])
@pytest.mark.parametrize("at", ["overall", "mean"])
def test_constant_elasticities_are_coefficients(size, at):
    data = outcome_sample(0, size).assign(p=lambda d: np.exp(d.x / 2), b=lambda d: d.index % 3 == 0)
    result = GELModel("log(y) ~ log(p) + b | poly(p, 2) + b", data, groups=data.index // 3).fit()
    for method, variable, term in (("eyex", "p", "log(p)"), ("eydx", "b", "b")):
        found = result.get_margeff(at, method).summary_frame().loc[variable]
        assert_close(found.iloc[0], result.params[term], 1e-6)
        # The smearing factor cancels, but for the gap between its implied and its plain average.
        assert_close(found.iloc[1], result.bse[term], 2e-3)


@pytest.mark.parametrize("size", [150, 2000])
def test_errors_are_those_of_the_stacked_moments(size):
    # Under a root, the smeared mean is the index squared plus the residuals' variance v.
    data = outcome_sample(1, size).assign(x=lambda d: d.x + 5, y=lambda d: (8 + np.log(d.y)) ** 2)
    mean = "((a + b*x)^2 + v)"
    rows = {"eyex": f"2*b*x*(a + b*x)/{mean}", "eydx": f"2*b*(a + b*x)/{mean}"}
    rows["dyex"] = "2*b*x*(a + b*x)"
    result = GELModel("sqrt(y) ~ x", data).fit()
    start = dict(zip("abve", [*result.params, 1, 1], strict=True))
    for method, row in rows.items():
        extra = ["resid^2 - v", f"{row} - e"]
        stacked = GELModel("sqrt(y) ~ a + b*x | x", data, params=start, extra_moments=extra).fit()
        found = result.get_margeff(method=method).summary_frame().iloc[0, :2]
        assert_close(found, [stacked.params["e"], stacked.bse["e"]], 1e-5)


def test_an_equation_of_a_system(mroz):
    system = GELModel({"w": "log(wage) ~ log(educ)", "h": "hours ~ age"}, mroz).fit()
    found = system.get_margeff(method="eyex", equation="w")
    assert_close(found.margeff_se, system.bse["w_log(educ)"], 1e-5)
    assert found.summary().title == "Elasticities of the mean of wage"
    assert found.summary().tables[0].data[0][1] == "d(lny)/d(lnx)"


def test_a_slope_that_is_infinite_only_at_zero_has_an_elasticity(mixed):
    result = GELModel("y ~ sqrt(k)", mixed).fit()
    expected = result.params.iloc[1] * np.sqrt(mixed.k).mean() / 2
    assert_close(result.get_margeff(method="dyex").margeff, expected, 1e-6)


def test_the_median_of_repeated_rows():
    data = outcome_sample(3).assign(f=lambda d: 1 + d.index % 3)
    result = GELModel("log(y) ~ x", data, freq_weights="f").fit()
    expected = result.get_margeff({"x": np.median(data.x.repeat(data.f))}, "dyex")
    assert_close(result.get_margeff("median", "dyex").summary_frame(), expected.summary_frame())


def test_a_mean_that_is_not_positive_has_no_logarithm(mixed):
    result = GELModel("y ~ x + b", mixed).fit()
    with pytest.warns(DataWarning, match=r"mean of 'y' is zero or negative in \d+ rows"):
        found = result.get_margeff(method="eydx")
    assert found.summary_frame().isna().all(axis=None)
    with pytest.raises(InputError, match="method must be one of 'dydx', 'eyex'"):
        result.get_margeff(method="elasticity")
    with pytest.raises(UnsupportedError, match="moves between levels. Use method='eydx'"):
        GELModel("y ~ g", mixed).fit().get_margeff(method="eyex")
