"""Marginal effects: outside numbers, closed forms, and what counts as a variable."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from gelresid import DataError, DataWarning, GELModel, InputError, UnsupportedError, datasets
from tests.compare import assert_close
from tests.samples import IV, clustered_sample, outcome_sample

pytestmark = pytest.mark.filterwarnings("ignore:The residuals do not look independent")
DATA = Path(__file__).parents[1] / "reference" / "data"


def effects(formula, data, at="overall", **options):
    return GELModel(formula, data, **options).fit().get_margeff(at)


def pairs(found, names):
    return np.column_stack([found.margeff[names], found.margeff_se[names]])


@pytest.mark.parametrize("city", ["C(city)", "urban"])
def test_logit_reference_numbers(city):
    data = pd.read_csv(DATA / "mroz_columns.csv").assign(urban=lambda d: d.city == 1)
    found = effects(
        f"inlf ~ plogis(linear(nwifeinc + educ + exper + age + kidslt6 + {city}))", data
    )
    expected = [
        [0.040459971, 0.0074623284],
        [-0.26561729, 0.032034357],
        [0.0039421155, 0.034465778],
    ]
    assert_close(pairs(found, ["educ", "kidslt6", city.strip("C()")]), expected, rtol=1e-7)


def test_exponential_reference_numbers():
    data = pd.read_csv(DATA / "crime1_columns.csv")
    found = effects("narr86 ~ exp(linear(pcnv + ptime86 + qemp86 + inc86 + C(black)))", data)
    expected = [[-0.15714035, 0.039875555], [0.23937933, 0.0504841]]
    assert_close(pairs(found, ["pcnv", "black"]), expected, rtol=1e-7)


def test_at_the_means_agrees_with_statsmodels():
    data = datasets.load("mroz")
    theirs = smf.logit("inlf ~ educ + age", data).fit(disp=0, cov_type="HC0").get_margeff("mean")
    ours = effects("inlf ~ plogis(linear(educ + age))", data, "mean")
    assert_close(ours.summary_frame(0.1), theirs.summary_frame(0.1), rtol=1e-6)
    assert list(ours.summary_frame())[:5] == list(theirs.summary_frame())[:5]


def test_a_variable_acts_through_every_term(mixed):
    data = mixed.assign(p=np.exp(3 * mixed.z))
    result = GELModel("y ~ x + I(x^2) + x:w + log(p) + w + w:b + offset(2*w)", data).fit()
    c = result.params
    expected = {
        "x": c["x"] + 2 * c["I(x ** 2)"] * data.x.mean() + c["x:w"] * data.w.mean(),
        "p": c["log(p)"] * (1 / data.p).mean(),
        "w": c["x:w"] * data.x.mean() + c["w:b"] * data.b.mean() + c["w"] + 2,
        "b": c["w:b"] * data.w.mean(),
    }
    assert_close(result.get_margeff().margeff[list(expected)], list(expected.values()), rtol=1e-6)


@pytest.mark.parametrize("other", ["poly(x, 3)", "bs(x, df=3)", "poly(scale(x), 3, raw=TRUE)"])
def test_the_basis_does_not_matter(other):
    data = outcome_sample(0)
    plain = effects("log(y) ~ x + I(x^2) + I(x^3)", data)
    moved = effects(f"log(y) ~ {other}", data.assign(x=1990 + 12 * data.x, y=data.y * 1e3))
    assert_close(pairs(moved, ["x"]), pairs(plain, ["x"]) * 1e3 / 12, rtol=1e-6)


@pytest.mark.parametrize("size", [150, 2000])
def test_log_model_has_the_error_of_its_stacked_moments(size):
    # The effect is b times the mean of exp(a + b*x) times the mean of exp(resid).
    data, start = outcome_sample(1, size), dict.fromkeys("abms", 1)
    extra = ["exp(resid) - s", "exp(a + b*x) - m"]
    stacked = GELModel("log(y) ~ a + b*x | x", data, params=start, extra_moments=extra).fit()
    _, b, m, s = stacked.params
    gradient = np.array([0, m * s, b * s, b * m])
    expected = [b * m * s, np.sqrt(gradient @ stacked.cov_params() @ gradient)]
    assert_close(pairs(effects("log(y) ~ x", data), ["x"]), [expected], rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["robust", "jackknife"])
def test_linear_effects_are_the_coefficients(cov_type):
    result = GELModel(IV, clustered_sample(2, 30), groups="g").fit(cov_type=cov_type)
    assert_close(pairs(result.get_margeff(), ["x"]), [[result.params.x, result.bse.x]], rtol=1e-6)


def test_frequency_weights_are_repeated_rows():
    data = outcome_sample(3).assign(f=lambda d: 1 + d.index % 3)
    formula = "log(y) ~ poly(x, 2) | poly(x, 3)"
    for at in ("overall", "mean"):
        weighted = effects(formula, data, at, freq_weights="f")
        repeated = effects(formula, data.loc[data.index.repeat(data.f)], at)
        assert_close(weighted.summary_frame(), repeated.summary_frame(), rtol=1e-5)


@pytest.mark.parametrize(
    ("term", "base"),
    [("g", "north"), ("relevel(g, 'west')", "west"), ("C(g, Treatment('south'))", "south")],
)
def test_levels_are_compared_with_the_reference(mixed, term, base):
    result = GELModel(f"asinh(y) ~ x * {term}", mixed).fit()
    means = {
        g: result.get_prediction(mixed.assign(g=g)).predicted_mean.mean() for g in set(mixed.g)
    }
    expected = {f"g[T.{g}]": means[g] - means[base] for g in sorted(means) if g != base}
    found = result.get_margeff()
    assert list(found.margeff.index) == ["x", *expected]
    assert_close(found.margeff.iloc[1:], list(expected.values()))
    assert f"g ({base} to " in found.summary().as_text()


def test_values_in_at(mixed):
    result = GELModel("asinh(y) ~ x + w + g", mixed).fit()

    def mean(**values):
        return result.get_prediction(mixed.assign(g="west", **values)).predicted_mean.mean()

    found = result.get_margeff({"x": 9.0, "g": "west"})
    assert_close(found.margeff["x"], (mean(x=9 + 1e-4) - mean(x=9 - 1e-4)) / 2e-4, rtol=1e-6)
    assert "the mean over 300 rows, with x = 9, g = west" in repr(found)
    found = result.get_margeff({"x": 1, "w": 2, "g": "west"})
    assert_close(found.margeff["w"], (mean(x=1, w=2.0001) - mean(x=1, w=1.9999)) / 2e-4, rtol=1e-6)


def test_steps_have_effects_of_their_own(mixed):
    result = GELModel("y ~ k + I(k >= 2) + cut(w, c(-Inf, 0, Inf)) + pmax(k - 1, 0)", mixed).fit()
    found, (_, slope, jump, step, kink) = result.get_margeff(), result.params
    assert list(found.margeff.index) == ["k", "k >= 2", "cut(w, c(-Inf, 0, Inf))"]
    # A quarter of the rows lie on the kink, and take the mean of the slopes on its two sides.
    assert_close(found.margeff, [slope + kink * 0.625, jump, step], rtol=1e-6)
    assert "leave out the jumps" in repr(found)


def test_lags_are_variables_of_their_own(mixed):
    result = GELModel("diff(y) ~ diff(x) + lag(x) + lag(w, 0)", mixed).fit()
    _, change, lagged, now = result.params
    expected = {"x": change, "lag(x)": lagged - change, "w": now, "lag(y)": 1}
    found = result.get_margeff().margeff
    assert set(found.index) == set(expected)
    assert_close(found[list(expected)], list(expected.values()), rtol=1e-6)


def test_an_event_is_its_own_outcome(mixed):
    result = GELModel("I(y > 2) ~ x", mixed).fit()
    assert_close(result.get_margeff().margeff, result.params.x)


def test_an_infinite_slope_has_no_average(mixed):
    with pytest.warns(DataWarning, match="slope in 'k' is infinite in some rows"):
        found = effects("y ~ x + sqrt(k)", mixed)
    assert found.margeff.isna().tolist() == found.margeff_se.isna().tolist() == [False, True]


def test_bad_arguments(mixed):
    result = GELModel("y ~ x + g", mixed).fit()
    for at, message in [
        ({"X": 1}, "at names 'X'.*Did you mean 'x'"),
        ({"x": "high"}, r"at\['x'\] must be a finite number"),
        ("average", "must be one of 'overall', 'mean'"),
    ]:
        with pytest.raises(InputError, match=message):
            result.get_margeff(at)
    with pytest.raises(DataError, match="has the level 'east', which the fitted sample did not"):
        result.get_margeff({"g": "east"})
    with pytest.raises(UnsupportedError, match="depends on no variable"):
        effects("y ~ 1", mixed)


def test_a_lag_is_one_variable_wherever_it_is_written(mixed):
    inside = effects("asinh(y) ~ lag(x) + lag(x^2) + lag(x*w) + lag(lag(w))", mixed)
    outside = effects("asinh(y) ~ lag(x) + I(lag(x)^2) + lag(x):lag(w) + lag(w, 2)", mixed)
    assert set(inside.margeff.index) == {"lag(x)", "lag(w)", "lag(w, 2)"}
    assert_close(inside.summary_frame().sort_index(), outside.summary_frame().sort_index(), 1e-5)


@pytest.mark.parametrize("term", ["I(x*(d == 1))", "ifelse(d, x, 0)"])
def test_a_dummy_that_is_compared_has_one_change(mixed, term):
    data = mixed.assign(d=mixed.b.astype(int))
    expected = effects("asinh(y) ~ b + I(x*b)", data)
    assert_close(
        effects(f"asinh(y) ~ d + {term}", data).summary_frame(), expected.summary_frame(), 1e-5
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:In .* lie outside the range")
@pytest.mark.parametrize("left", ["boxcox(y, 1.4)", "sqrt(z)"])
def test_errors_where_the_inverse_has_an_infinite_slope_or_none(left):
    def sample(seed):
        return outcome_sample(seed, 300).assign(z=lambda d: np.floor(d.y / 4))

    draws = np.array([pairs(effects(f"{left} ~ x", sample(s)), ["x"])[0] for s in range(60)])
    assert_close(np.median(draws[:, 1]), draws[:, 0].std(), rtol=3 / np.sqrt(120))
    assert draws[:, 1].max() < 2.5 * draws[:, 1].min()
