"""Smeared means: their values, their errors, and the inverses behind them."""

import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, special

from gelresid import DataWarning, GELModel, InputError, UnsupportedError, load
from gelresid.exceptions import ConvergenceError, ConvergenceWarning
from tests.compare import assert_close
from tests.samples import IHS, IV, METHODS, clustered_sample, outcome_sample, serial_sample

pytestmark = pytest.mark.filterwarnings("ignore:The residuals do not look independent")
NEW = pd.DataFrame({"x": [0.1, 0.5, 0.9], "w": [1.0, 2.0, 3.0]}, index=["a", "b", "c"])


def smeared(result, inverse, new=NEW):
    """Average the inverse over every residual, a row at a time."""
    probs, residuals = result.implied_probs.to_numpy(), result.resid.to_numpy()
    return [probs @ inverse(index + residuals) for index in result.predict(new)]


def test_reference_numbers():
    wages = pd.read_csv(Path(__file__).parents[1] / "reference/data/wage1_columns.csv")
    result = GELModel("log(wage) ~ exper + I(exper^2) + educ", wages).fit()
    found = result.get_prediction({"educ": [12], "exper": [10]})
    assert_close([found.predicted_mean[0], found.se_mean[0]], [5.2111454, 0.13028814], rtol=1e-7)


def signed_log(y):
    return np.sign(y) * np.log1p(np.abs(y))


def solved(function):
    return np.vectorize(lambda v: optimize.brentq(lambda y: function(y) - v, 1e-9, 1e4, xtol=1e-13))


INVERSES = {
    "log(y)": np.exp,
    "np.log10(y)": lambda v: 10**v,
    "log(y, base=2)": np.exp2,
    "log1p(y)": np.expm1,
    "-log(2*y + 1)": lambda v: np.expm1(-v) / 2,
    "sqrt(y + 9)": lambda v: v**2 - 9,
    "(y - 3)^3": lambda v: np.cbrt(v) + 3,
    "asinh(0.08*y)/0.08": lambda v: np.sinh(0.08 * v) / 0.08,
    "ihs(y, 0)": lambda v: v,
    "boxcox(y, 0.1)": lambda v: (1 + 0.1 * v) ** 10,
    "qlogis(y/100)": lambda v: 100 * special.expit(v),
    "qnorm(y/100)": lambda v: 100 * special.ndtr(v),
    "log(y/(100 - y))": lambda v: 100 * special.expit(v),
    "y + log(y)": solved(lambda y: y + np.log(y)),
    "1/(y + 9)": lambda v: 1 / v - 9,
    "signed_log(y - 3)": lambda v: np.sign(v) * np.expm1(np.abs(v)) + 3,
    "ifelse(y > 3, y, 2*y - 3)": lambda v: np.where(v > 3, v, (v + 3) / 2),
}


@pytest.mark.parametrize("left", INVERSES)
def test_mean_is_the_weighted_average_of_the_inverse(left):
    result = GELModel(f"{left} ~ x | poly(x, 2)", outcome_sample(1)).fit("et")
    found = result.get_prediction(NEW).predicted_mean
    assert_close(found, smeared(result, INVERSES[left]), rtol=1e-9)
    assert list(found.index) == list(NEW.index)


@pytest.mark.parametrize("left", ["log(y)", "y + log(y)", "(y - 3)^3", "signed_log(y - 3)"])
def test_quadrature_agrees_with_the_whole_product(left):
    result = GELModel(f"{left} ~ x | poly(x, 2)", outcome_sample(2, 3000)).fit()
    many = result.get_prediction(pd.concat([NEW] * 10)).summary_frame().iloc[:3]
    assert_close(
        many, result.get_prediction(NEW).summary_frame(), rtol=1e-5 if "signed" in left else 1e-7
    )


def test_rescalings_of_the_outcome_keep_their_fitted_constants():
    data = outcome_sample(3)
    plain = GELModel("log(y) ~ x", data).fit().get_prediction(NEW).summary_frame()
    for left in ("scale(log(y))", "log(y/mean(y))", "log(y) - median(log(y))"):
        found = GELModel(f"{left} ~ x", data).fit().get_prediction(NEW).summary_frame()
        assert_close(found, plain, rtol=1e-5)


@pytest.mark.slow_except("-(el|gmm)$")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cov_type", ["robust", "implied", "jackknife", "many"])
def test_linear_model_gives_the_right_side_and_its_wald_error(iv, method, cov_type):
    result = GELModel(IV, iv.iloc[:80]).fit(method, cov_type=cov_type)
    found, design = result.get_prediction(NEW), np.column_stack([np.ones(3), NEW.x])
    assert_close(found.predicted_mean, result.predict(NEW))
    assert_close(found.se_mean**2, np.diag(design @ result.cov_params().to_numpy() @ design.T))
    assert "intervention" in repr(found)


def test_table_has_the_columns_and_means_of_statsmodels():
    data = outcome_sample(4)
    theirs = smf.ols("y ~ x + w", data).fit(cov_type="HC0").get_prediction(NEW).summary_frame(0.1)
    ours = GELModel("y ~ x + w", data).fit().get_prediction(NEW).summary_frame(0.1)
    assert list(ours) == list(theirs)
    assert_close(ours.iloc[:, :4], theirs.iloc[:, :4])


def with_mean_as_a_parameter(data, formula, inverse, start, **options):
    """Estimate the mean at x = 0.5 by a moment of its own, for a standard error found otherwise."""
    extra = [*options.pop("extra_moments", []), f"{inverse} - m"]
    result = GELModel(formula, data, params=start | {"m": 1}, extra_moments=extra, **options).fit()
    return result.params["m"], result.bse["m"]


def sampled(kind):
    data = (serial_sample if kind == "smooth" else clustered_sample)(5).iloc[:300]
    data = data.assign(y=np.exp((data.y - 2 * data.x + data.z1) / 4), x=data.z1)
    counts = 1 + np.arange(len(data)) % 3
    return data, {kind: {"groups": "g", "smooth": 2}.get(kind, counts)}


@pytest.mark.parametrize("kind", ["weights", "freq_weights", "groups", "smooth"])
@pytest.mark.parametrize("informed", [False, True])
def test_error_is_that_of_the_stacked_moments(kind, informed):
    (data, options), formula, start = sampled(kind), "log(y) ~ a + b*x | x", {"a": 0, "b": 0}
    if informed:
        # A moment that the sample meets exactly lowers the variance, and tilts nothing.
        known = GELModel(formula, data, params=start, **options).fit().expectation("resid^2").value
        options["extra_moments"] = [f"resid^2 - {known!r}"]
    result = GELModel(formula, data, params=start, **options).fit()
    found = result.get_prediction({"x": [0.5]})
    mean, error = with_mean_as_a_parameter(data, formula, "exp(a + b/2 + resid)", start, **options)
    assert_close(found.predicted_mean, mean)
    # The two give the ends of a smoothed series different weights.
    assert_close(found.se_mean, error, rtol=5e-3 if kind == "smooth" else 1e-6)


def test_location_scale_model():
    data = outcome_sample(6, 400)
    data["y"] = 1 + 2 * data.x + np.exp(data.x) * (np.log(data.y) - 1 - data.x)
    formula = '(y - linear(x))/exp(linear(0 + x, name="s")) ~ 0 | x'
    extra = {"extra_moments": ["resid^2 - v", "x*(resid^2 - v)"], "params": {"v": 1}}
    result = GELModel(formula, data, **extra).fit()
    found, (a, b, s, _) = result.get_prediction(NEW), result.params
    levels = result.residual_cdf().quantile([0.1, 0.9])
    assert_close(found.predicted_mean, a + b * NEW.x)
    expected = (a + b * NEW.x).to_numpy()[:, None] + np.outer(np.exp(s * NEW.x), levels)
    assert_close(found.quantile([0.1, 0.9]), expected)
    assert result.independence_test(seed=0).pvalue > 0.05
    assert GELModel("y ~ x", data).fit().independence_test(seed=0).pvalue < 0.01


def test_estimated_transformation_and_its_error():
    x, error = np.random.default_rng(7).normal(size=(2, 500))
    data = pd.DataFrame({"x": x, "y": np.sinh(0.3 * (1 + 2 * x + error)) / 0.3})
    formula, start = "asinh(t*y)/t ~ a + b*x | poly(x, 2)", {"a": 1, "b": 2, "t": 0.3}
    found = GELModel(formula, data, params=start).fit().get_prediction({"x": [0.5]})
    expected = with_mean_as_a_parameter(data, formula, "sinh(t*(a + b/2 + resid))/t", start)
    assert_close([found.predicted_mean[0], found.se_mean[0]], expected, rtol=1e-6)


def test_a_parameter_at_zero_is_not_taken_as_known():
    x, error = np.random.default_rng(1).normal(size=(2, 300))
    model = GELModel(IHS, {"x": x, "y": np.arcsinh(0.1 * (1 + 2 * x + error))}, params={"theta": 1})
    with pytest.warns(match="theta"):
        free = model.fit()
    fixed = model.fit(fixed={"theta": 0}).get_prediction({"x": [2.5]})
    assert free.params["theta"] == 0
    assert_close(free.get_prediction({"x": [2.5]}).predicted_mean, fixed.predicted_mean, rtol=1e-6)
    assert free.get_prediction({"x": [2.5]}).se_mean[0] > 1.05 * fixed.se_mean[0]


@pytest.mark.slow_except("0.8")
@pytest.mark.parametrize("left", ["boxcox(y, 0.8)", "(y^0.8 - 1)/0.8", "power(y)"])
def test_residuals_outside_the_range_are_counted(left):
    def power(y):
        return (y**0.8 - 1) / 0.8

    result, new = GELModel(f"{left} ~ x", outcome_sample(8)).fit(), {"x": [-0.5, 3.0]}
    bases = 1 + 0.8 * np.add.outer(result.predict(new).to_numpy(), result.resid.to_numpy())
    count = (bases[0] < 0).sum()
    with pytest.warns(DataWarning, match=f"In 1 row of 2, up to {count} of the 200 residuals"):
        found = result.get_prediction(new)
    assert found.n_outside.tolist() == [count, 0]
    assert_close(found.predicted_mean, (bases.clip(0) ** 1.25).mean(axis=1))
    mass = result.residual_cdf()(-1 / 0.8 - result.predict(new)[0])
    assert_close(found.cdf([-1e-9, 0]).iloc[0], [0, mass])
    assert "outside the range" in repr(found)


def test_a_range_with_a_pole_leaves_no_finite_mean():
    result = GELModel("boxcox(y, -1) ~ x", outcome_sample(8)).fit()
    with pytest.warns(DataWarning, match="no finite mean"):
        found = result.get_prediction({"x": [1.0]})
    assert found.predicted_mean[0] == np.inf
    assert np.isnan(found.se_mean[0])
    assert 4 < found.quantile(0.5).iloc[0, 0] < 12


def test_the_outcome_among_several_columns():
    data = outcome_sample(9)
    result = GELModel("log(y/w) ~ x", data).fit()
    expected = smeared(result, np.exp)
    assert_close(result.get_prediction(NEW).predicted_mean, expected * NEW.w)
    assert_close(result.get_prediction(NEW, outcome="y/w").predicted_mean, expected)
    with pytest.raises(UnsupportedError, match="columns 'y', 'w'.*outcome='y'"):
        result.get_prediction()
    with pytest.raises(InputError, match="not a part of the formula's left side"):
        result.get_prediction(outcome="x")


def test_a_difference_is_added_to_the_last_value():
    data = outcome_sample(10)
    result = GELModel("diff(log(y)) ~ x", data).fit()
    new = pd.DataFrame({"y": [5.0, np.nan], "x": [0.0, 0.5]})
    found = result.get_prediction(new).predicted_mean
    assert np.isnan(found[0])
    assert_close(found[1], 5 * smeared(result, np.exp, new)[1])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("abs(y - 4) ~ x", "not strictly monotone"),
        ("(y - 4)^2 ~ x", "not strictly monotone"),
        ("pmin(y, 5) ~ x", "not strictly monotone"),
        ("log(floor(y) + 1) ~ x", "it has steps"),
        ("rank(y) ~ x", "depends on the other rows"),
    ],
)
def test_what_cannot_be_inverted(formula, message):
    with pytest.raises(UnsupportedError, match=message):
        GELModel(formula, outcome_sample(11)).fit().get_prediction(NEW)


def test_other_refusals():
    data = outcome_sample(12)
    with pytest.raises(UnsupportedError, match="not defined and strictly monotone in 1 row"):
        GELModel("y*w ~ x", data).fit().get_prediction({"x": [1, 1], "w": [0, 1]})
    with pytest.raises(UnsupportedError, match="given by its moments"):
        GELModel.from_moments(lambda b, y: y - b[0], data.y, {"m": 0}).fit().get_prediction()
    with pytest.warns(ConvergenceWarning):
        failed = GELModel("log(y) ~ x | poly(x, 4)", data).fit(maxiter=0)
    with pytest.raises(ConvergenceError, match="needs a converged fit"):
        failed.get_prediction(NEW)


def test_missing_values_and_empty_tables():
    data = outcome_sample(13)
    data.loc[3, "x"] = np.nan
    result = GELModel("log(y) ~ x", data).fit()
    own, given = (result.get_prediction(new).summary_frame() for new in (None, data))
    assert given.loc[3].isna().all()
    pd.testing.assert_frame_equal(own, given.dropna(), check_index_type=False)
    assert result.get_prediction(data.loc[[3]]).summary_frame().isna().all(axis=None)
    assert result.get_prediction(data.iloc[:0]).cdf_se([1, 2]).shape == (0, 2)


def test_arrays_and_saved_results(tmp_path):
    data = outcome_sample(14)
    result = GELModel("y ~ 0 + x + w", data).fit()
    result.save(tmp_path / "fit.gel", columns="used")
    expected = result.get_prediction(NEW).summary_frame()
    assert_close(load(tmp_path / "fit.gel").get_prediction(NEW).summary_frame(), expected)
    bare = GELModel.from_arrays(data.y.to_numpy(), data[["x", "w"]].to_numpy()).fit()
    assert_close(bare.get_prediction(NEW.to_numpy()).summary_frame(), expected)


def test_many_rows_never_meet_all_the_residuals():
    result = GELModel("log(y) ~ x", outcome_sample(15, 40_000)).fit()
    new = outcome_sample(16, 10_000)
    tracemalloc.start()
    means = result.get_prediction(new).summary_frame()["mean"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40_000 * 10_000 * 8 / 50
    assert_close(means, np.exp(result.predict(new)) * np.exp(result.resid).mean(), rtol=1e-8)


@pytest.mark.filterwarnings("ignore:In .* lie outside the range")
def test_a_numerical_inverse_counts_what_an_exact_one_does():
    exact, searched = (
        GELModel(f"{left} ~ x", outcome_sample(8)).fit().get_prediction(NEW)
        for left in ("y^2", "y*y")
    )
    assert exact.n_outside.max() > 0
    assert_close(searched.n_outside, exact.n_outside)
    assert_close(searched.summary_frame(), exact.summary_frame(), rtol=1e-4, atol=1e-5)


def test_overflow_is_named_and_a_prediction_can_be_pickled():
    result = GELModel("log(y) ~ x", outcome_sample(8)).fit()
    with pytest.warns(DataWarning, match="too large for a floating-point number"):
        found = result.get_prediction({"x": [0.5, 450, 1e4]})
    assert found.density([]).shape == (3, 0)
    assert np.isinf(found.summary_frame()["mean"]).tolist() == [False, False, True]
    assert_close(pickle.loads(pickle.dumps(found)).cdf(5), found.cdf(5))
