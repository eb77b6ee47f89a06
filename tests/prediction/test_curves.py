"""The outcome's quantiles, distribution function and density, and the fan chart."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

from gelresid import DataWarning, GELModel, InputError
from tests.compare import assert_close
from tests.samples import outcome_sample

pytestmark = pytest.mark.filterwarnings("ignore:The residuals do not look independent")
NEW = {"x": [0.1, 0.9]}
LEVELS = [0.05, 0.5, 0.9]


@pytest.fixture
def result():
    return GELModel("log(y) ~ x | poly(x, 2)", outcome_sample(0, 400)).fit()


def test_curves_are_the_residuals_carried_through(result):
    found, index = result.get_prediction(NEW), result.predict(NEW).to_numpy()[:, None]
    cdf, density, y = result.residual_cdf(), result.residual_density(), np.array([2.0, 5.0, 9.0])
    assert_close(found.quantile(LEVELS), np.exp(index + cdf.quantile(LEVELS)))
    assert_close(found.cdf(y), cdf(np.log(y) - index))
    assert_close(found.density(y), density(np.log(y) - index) / y)
    assert_close(found.summary_frame(0.1).iloc[:, -2:], found.quantile([0.05, 0.95]))
    assert found.cdf([-np.inf, -1, 0, np.inf]).iloc[0].tolist() == [0, 0, 0, 1]
    assert not found.density([-1, 0, np.inf]).any(axis=None)


@pytest.mark.parametrize("left", ["-log(y)", "1/sqrt(y)", "y^2", "y + log(y)", "10/(y + 9)"])
@pytest.mark.filterwarnings("ignore:In . row", "ignore:The values of")
def test_curves_agree_with_each_other(left):
    found = GELModel(f"{left} ~ x", outcome_sample(1)).fit().get_prediction({"x": [0.7]})
    quantiles = found.quantile(LEVELS).iloc[0]
    assert quantiles.is_monotonic_increasing
    assert_close(found.cdf(quantiles).iloc[0], LEVELS, atol=1e-9)
    assert found.cdf([-50.0, -1e-3]).iloc[0].tolist() == [0, 0] or "9" in left
    y = np.linspace(quantiles.iloc[0], quantiles.iloc[-1], 300)
    assert_close(integrate.trapezoid(found.density(y).iloc[0], y), 0.85, atol=0.03)


def test_errors_are_those_of_the_same_quantity_as_an_expression():
    # The outcome at x = 0.9 is at most 7 where this expression is at most log(7).
    data = outcome_sample(0, 400)
    named = GELModel("log(y) ~ a + b*x | x", data, params={"a": 0, "b": 0}).fit()
    found, expression = named.get_prediction({"x": [0.9]}, bandwidth=0.2), "a + 0.9*b + resid"
    assert_close(found.cdf_se(7), [named.cdf(expression, [np.log(7)], bandwidth=0.2).bse])
    assert_close(
        found.density_se(7), [named.density(expression, [np.log(7)], bandwidth=0.2).bse / 7]
    )
    median = found.quantile(0.5).iloc[0, 0]
    assert_close(found.quantile_se(0.5), found.cdf_se(median) / found.density(median), rtol=3e-3)


@pytest.mark.slow
def test_errors_with_an_estimated_scale_match_the_spread_of_the_estimates():
    formula = '(y - linear(x))/exp(linear(0 + x, name="s")) ~ 0 | x'
    extra = {"extra_moments": ["resid^2 - v", "x*(resid^2 - v)"], "params": {"v": 1}}
    draws = []
    for seed in range(120):
        rng = np.random.default_rng(seed)
        x, error = rng.uniform(-1, 1, 500), rng.normal(size=500)
        fit = GELModel(formula, {"x": x, "y": x + np.exp(x / 2) * error}, **extra).fit()
        found = fit.get_prediction({"x": [1.0]}, bandwidth=0.6)
        members = {"quantile": 0.9, "cdf": -0.5, "density": 1.0}
        draws.append(
            [[getattr(found, k + e)(v).iloc[0, 0] for k, v in members.items()] for e in ("", "_se")]
        )
    values, errors = np.transpose(draws, (1, 0, 2))
    assert_close(errors.mean(axis=0), values.std(axis=0), rtol=3 / np.sqrt(240))


def test_many_rows_share_a_grid_for_their_errors(result):
    x = np.linspace(0, 1, 3000)
    many, few = (result.get_prediction({"x": part}).cdf_se(5.0) for part in (x, x[::500]))
    assert_close(many.iloc[::500], few, rtol=1e-4)


def test_a_step_function_gives_back_its_own_levels(result):
    found = result.get_prediction(NEW, bandwidth=0, weighted=False)
    quantiles = found.quantile(LEVELS).iloc[0]
    assert_close(found.cdf(quantiles).iloc[0], LEVELS)


def test_units_and_row_order():
    data, formula = outcome_sample(2), "boxcox(y, lam) ~ x | poly(x, 2)"
    other = data.assign(y=data.y * 1e4, x=data.x * 12 + 1990).iloc[::-1]
    fits = [GELModel(formula, d, params={"lam": 0.1}).fit() for d in (data, other)]
    one, two = fits[0].get_prediction({"x": [0.5]}), fits[1].get_prediction({"x": [1996]})
    assert_close(two.summary_frame(), 1e4 * one.summary_frame(), rtol=1e-5)
    assert_close(two.cdf_se(5e4), one.cdf_se(5), rtol=1e-4)
    assert_close(1e4 * two.density_se(5e4), one.density_se(5), rtol=1e-4)
    assert_close(two.quantile_se(0.9), 1e4 * one.quantile_se(0.9), rtol=1e-4)
    assert_close(*(fit.independence_test(reps=9).statistic for fit in fits), rtol=1e-5)


def test_bad_arguments(result):
    found = result.get_prediction(NEW)
    with pytest.raises(InputError, match="q must lie between 0 and 1"):
        found.quantile(90)
    with pytest.raises(InputError, match="y must be a flat list of numbers, with no NaN"):
        found.cdf([np.nan])
    with pytest.raises(InputError, match="obs must be True or False"):
        found.conf_int(0.1)
    with pytest.raises(InputError, match="levels must be probabilities"):
        found.plot(levels=95)
    with pytest.raises(InputError, match="x names 'z', on which the outcome does not depend"):
        found.plot("z")
    with pytest.raises(InputError, match="needs a regressor that varies"):
        result.get_prediction({"x": [1.0]}).plot()


@pytest.mark.filterwarnings("error::gelresid.GELWarning")
def test_dependence_brings_a_warning():
    data = outcome_sample(3, 1000)
    GELModel("log(y) ~ x", data).fit().get_prediction(NEW)
    with pytest.warns(DataWarning, match="not look independent.*independence_test"):
        GELModel("y ~ x", data).fit().get_prediction(NEW)


def test_fan_chart_holds_the_other_variables(mixed):
    result = GELModel("asinh(y) ~ g + x + w", mixed).fit()
    ax = result.get_prediction().plot(levels=0.8)
    (x, median), (_, mean) = (line.get_data() for line in ax.lines)
    new = pd.DataFrame({"x": x, "w": mixed.w.median(), "g": mixed.g.mode()[0]})
    expected = result.get_prediction(new)
    assert_close([x[0], x[-1]], [mixed.x.min(), mixed.x.max()])
    assert_close(median, expected.quantile(0.5)[0.5])
    assert_close(mean, expected.predicted_mean)
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_close(heights.max(), expected.quantile(0.9).max())
    assert ax.get_xlabel().startswith(f"x (with g = {new.g[0]}, w = ")
    ticks = result.get_prediction().plot("g").get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["north", "south", "west"]
