"""Predictions and marginal effects after a quantile regression."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

from gelresid import DataWarning, GELModel, UnsupportedError
from tests.compare import assert_close

NEW = pd.DataFrame({"x": [1.2, 2.0, 2.8], "b": [False, True, True]}, index=list("pqr"))


def sample(seed=0, n=600):
    """Draw log(y) = x/2 + (1 + b)e/4, so that b moves every quantile of y but the median."""
    rng = np.random.default_rng(seed)
    x, b = rng.uniform(1, 3, n), rng.random(n) < 0.5
    y = np.exp(x / 2 + (1 + b) * rng.normal(size=n) / 4)
    return pd.DataFrame({"y": y, "x": x, "b": b, "z": x + rng.normal(size=n) / 4})


def fit(formula="log(y) ~ x + b", level=0.9, data=None, **options):
    return GELModel(formula, sample() if data is None else data, quantile=level, **options).fit()


def delta(result, function):
    """Give a function of the parameters with its standard errors, by numerical derivatives."""
    params = result.params.to_numpy()
    slopes = np.reshape(approx_fprime(params, function, 1e-4, centered=True), (-1, len(params)))
    errors = np.sqrt(np.diag(slopes @ result.cov_params().to_numpy() @ slopes.T))
    return np.column_stack([function(params), errors])


def index(params, rows):
    return params[0] + params[1] * rows.x.to_numpy() + params[2] * rows.b.to_numpy()


MODELS = {
    "y ~ x + b": index,
    "log(y) ~ x + b": lambda p, rows: np.exp(index(p, rows)),
    "asinh(y) ~ x + b | z + b + I(z^2)": lambda p, rows: np.sinh(index(p, rows)),
    "1/y ~ x + b": lambda p, rows: 1 / index(p, rows),
    "y ~ exp(linear(x + b))": lambda p, rows: np.exp(index(p, rows)),
    "log(y) - linear(x + b) ~ 0 | x + b": lambda p, rows: np.exp(index(p, rows)),
    "boxcox(y, lam) ~ x + b | poly(x, 2) + b": lambda p, rows: (
        (1 + p[3] * index(p, rows)) ** (1 / p[3])
    ),
}


@pytest.mark.parametrize("formula", MODELS)
def test_closed_forms(formula):
    data, inverse = sample(), MODELS[formula]
    result = fit(formula, 0.7, params={"lam": 0.1} if "lam" in formula else None)
    found = result.get_prediction(NEW)
    expected = delta(result, lambda p: inverse(p, NEW))
    assert_close(np.column_stack([found.predicted, found.se]), expected, 1e-5)
    assert found.quantile_level == pytest.approx(0.3 if formula.startswith("1/") else 0.7)

    def effects(params, scale):
        def change(low, high):
            return np.mean(scale(inverse(params, high)) - scale(inverse(params, low)))

        slope = change(data.assign(x=data.x - 1e-4), data.assign(x=data.x + 1e-4)) / 2e-4
        return np.array([slope, change(data.assign(b=False), data.assign(b=True))])

    for method, scale in (("dydx", np.positive), ("eydx", np.log)):
        table = result.get_margeff(method=method).summary_frame().iloc[:, :2]
        assert_close(table, delta(result, lambda p, scale=scale: effects(p, scale)), 1e-4)


def test_a_function_with_no_exact_inverse():
    result = fit("y + log(y) ~ x + b")
    found = result.get_prediction(NEW)
    expected = delta(result, lambda p: index(p, NEW))
    assert_close(found.predicted + np.log(found.predicted), expected[:, 0], 1e-6)
    assert_close(found.se * (1 + 1 / found.predicted), expected[:, 1], 1e-5)


@pytest.mark.parametrize(("left", "level"), [("log(y)", 0.9), ("-log(y)", 0.1)])
def test_the_true_quantile_is_found_though_the_spread_varies(left, level):
    data = sample(1, 4000)
    result = fit(f"{left} ~ x + b", level, data)
    found, truth = result.get_prediction(NEW), np.exp(NEW.x / 2 + (1 + NEW.b) * 1.28155 / 4)
    assert (np.abs(found.predicted - truth) < 3 * found.se).all()
    theirs = np.exp(smf.quantreg("np.log(y) ~ x + b", data).fit(0.9).predict(NEW))
    assert (np.abs(found.predicted - theirs) < found.se).all()
    assert "0.9 quantile of y" in repr(found)
    assert "on the 0.9 quantile of y" in repr(result.get_margeff())


def test_nothing_is_called_a_mean():
    result = fit()
    found, effects = result.get_prediction(NEW), result.get_margeff("median")
    table = found.summary_frame(0.1)
    assert list(table) == ["quantile", "quantile_se", "quantile_ci_lower", "quantile_ci_upper"]
    ends = np.column_stack(stats.norm.interval(0.9, found.predicted, found.se))
    assert_close(table.iloc[:, 2:], ends)
    assert_close(found.conf_int(alpha=0.1), ends)
    assert_close(np.hstack([found.quantile(0.9), found.quantile_se(0.9)]), table.iloc[:, :2])
    assert effects.summary().title == "Marginal effects on the 0.9 quantile of y"
    assert "mean" not in repr(found) + found._repr_html_() + str(effects.summary())


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda p: p.predicted_mean, "in predicted and se, and not its mean.*without quantile="),
        (lambda p: p.se_mean, "not its mean"),
        (lambda p: p.cdf(1), "not its distribution.*fit_quantiles"),
        (lambda p: p.cdf_se(1), "not its distribution"),
        (lambda p: p.density(1), "not its density.*fit_quantiles"),
        (lambda p: p.density_se(1), "not its density"),
        (lambda p: p.quantile([0.9, 0.25]), r"only the 0.9 quantile.*fit_quantiles\(\[0.75\]\)"),
        (lambda p: p.quantile_se(0.1), r"fit_quantiles\(\[0.9\]\)"),
        (lambda p: p.conf_int(obs=True), r"fit_quantiles\(\[0.975, 0.025\]\)"),
    ],
)
def test_what_one_quantile_cannot_give(ask, message):
    with pytest.raises(UnsupportedError, match=message):
        ask(fit("-log(y) ~ x + b", 0.1).get_prediction(NEW))


def test_each_of_several_fits_predicts_its_own_quantile():
    for level, result in fit().fit_quantiles([0.2, 0.6]).items():
        found = result.get_prediction(NEW)
        assert found.quantile_level == pytest.approx(level)
        assert_close(found.predicted, np.exp(result.predict(NEW)))


def test_the_chart_has_the_quantile_and_its_confidence_interval():
    result = fit("log(y) ~ x")
    ax = result.get_prediction().plot()
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["95% confidence interval", "0.9 quantile"]
    x, y = ax.lines[0].get_data()
    assert_close(y, np.exp(result.predict({"x": x})))
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    ends = result.get_prediction({"x": x}).conf_int()
    assert_close([heights.min(), heights.max()], [ends.lower.min(), ends.upper.max()])


def test_rows_with_no_value_or_no_outcome():
    result = fit("sqrt(y) ~ x")
    with pytest.warns(DataWarning, match="In 1 row of 2, no finite outcome gives the fitted value"):
        found = result.get_prediction({"x": [2, np.nan, -50]})
    assert_close(found.predicted[[0, 2]], [result.predict({"x": [2]})[0] ** 2, 0])
    assert found.se.isna().tolist() == [False, True, True]
    assert_close(found.n_outside.dropna(), [0, 1])
    assert repr(found).count("a value is missing") == 1
    assert result.get_prediction({"x": [np.nan]}).summary_frame().isna().all(axis=None)


def test_a_left_side_that_both_rises_and_falls_has_no_one_level():
    result = fit("y*s ~ s | s", data=sample().assign(s=lambda d: 2 * d.b - 1))
    with pytest.raises(UnsupportedError, match="rises with 'y' in some rows and falls in others"):
        result.get_prediction()
    assert_close(result.get_prediction(outcome="y*s").predicted, result.fittedvalues)


@pytest.mark.filterwarnings("ignore::gelresid.IdentificationWarning")
def test_a_parameter_on_a_bound_leaves_no_error_in_what_it_moves():
    result = GELModel("y ~ x + b", sample(), quantile=0.9).fit(bounds={"b": (None, 1.0)})
    with pytest.warns(DataWarning, match="no standard error for 'b'"):
        found = result.get_margeff().margeff_se
    assert_close(found["x"], result.bse["x"], 1e-6)
    assert np.isnan(found["b"])
    with pytest.warns(DataWarning, match="no standard error for 'b'"):
        ax = result.get_prediction().plot("b")
    assert [np.isnan(bar.get_height()) for bar in ax.patches] == [False, True]
