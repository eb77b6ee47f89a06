"""Models from a user's own moment function, and extra moments."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from gelresid import DataError, GELModel, IdentificationWarning, UnsupportedError
from tests.compare import assert_close, assert_same_distributions, assert_same_fit
from tests.reference import direct
from tests.samples import IV, count_sample

STARTS = {"a": 0, "b": 0}


def residual(params, data):
    return np.asarray(data["y"]) - np.exp(params[0] + params[1] * np.asarray(data["x"]))


def moments(params, data):
    return residual(params, data)[:, None] * np.vander(data["x"], 3, increasing=True)


def jacobian(params, data):
    z = np.vander(data["x"], 3, increasing=True)
    return -np.exp(params[0] + params[1] * z[:, 1:2, None]) * z[:, :, None] * z[:, None, :2]


def as_formula(data, **options):
    return GELModel("y ~ exp(a + b*x) | x + I(x^2)", data, params=STARTS, **options)


@pytest.mark.slow_except("None-el|jacobian-cue")
@pytest.mark.parametrize("method", ["el", "cue", "etel"])
@pytest.mark.parametrize("derivative", [None, jacobian])
def test_function_equals_formula(method, derivative):
    data = count_sample(0)
    model = GELModel.from_moments(moments, data, STARTS, residual=residual, jacobian=derivative)
    found, expected = model.fit(method), as_formula(data).fit(method)
    assert_same_fit(found, expected)
    assert_same_distributions(found, expected, bias_correct=True)
    assert_close(found.multipliers, expected.multipliers, rtol=1e-6)
    assert_close(found.params_bias, expected.params_bias, rtol=1e-5)
    assert found.k_test("b = 0.3").statistic == pytest.approx(expected.k_test("b = 0.3").statistic)
    assert_close(found.profile_conf_int("b"), expected.profile_conf_int("b"), rtol=1e-6)
    assert_close(found.bootstrap(5, seed=0).params, expected.bootstrap(5, seed=0).params, rtol=1e-5)


@pytest.mark.parametrize(
    "options", [{"weights": "w"}, {"freq_weights": "w"}, {"groups": "g"}, {"smooth": 2}]
)
def test_function_takes_every_sampling_scheme(options):
    data = count_sample(1).assign(w=np.resize([1, 2, 3], 200), g=np.arange(200) // 2)
    found = GELModel.from_moments(moments, data, STARTS, residual=residual, **options).fit()
    assert_same_fit(found, as_formula(data, **options).fit())
    assert_same_distributions(found, as_formula(data, **options).fit())


@pytest.mark.parametrize(
    "convert", [lambda d: d, lambda d: d.to_dict("list"), lambda d: pl.DataFrame(d.to_dict("list"))]
)
def test_missing_data_behind_a_nan_are_dropped(convert):
    data = count_sample(0).assign(unused=np.nan)
    data.loc[[2, 5], "x"] = np.nan
    assert_same_fit(
        GELModel.from_moments(moments, convert(data), STARTS).fit(), as_formula(data).fit()
    )


@pytest.mark.parametrize("offset", [0, 1e6])
def test_mean_and_variance_far_from_the_start(iv, offset):
    def central(params, y):
        return np.column_stack([y - params[0], (y - params[0]) ** 2 - params[1]])

    result = GELModel.from_moments(
        central, iv.y.to_numpy() + offset, {"mean": 0, "variance": 1}
    ).fit()
    assert_close(result.params, [iv.y.mean() + offset, iv.y.var(ddof=0)], rtol=1e-8)
    with pytest.raises(UnsupportedError, match="no residual"):
        result.residual_density()


def test_no_parameters_and_named_columns(iv):
    result = GELModel.from_moments(lambda _, d: d[["z1", "z2"]], iv, {}).fit()
    assert list(result.multipliers.index) == ["z1", "z2"]
    assert result.overid_test().statistic == pytest.approx(direct.statistic(iv[["z1", "z2"]]))


def test_extra_moments_equal_writing_them_out(iv):
    def written(params, data):
        u = (data.y - params[0] - params[1] * data.x).to_numpy()
        z = direct.design(data, "z1", "z2", "z3")
        return np.column_stack([z * u[:, None], u**3, u**2 - params[2], data.z1 - 0.1])

    extra = ["resid^3", "resid^2 - s", "z1 - 0.1"]
    found = GELModel(IV, iv, params={"s": 1}, extra_moments=extra).fit()
    expected = GELModel.from_moments(written, iv, STARTS | {"s": 1}).fit()
    assert_same_fit(found, expected)
    assert_close(found.multipliers, expected.multipliers, atol=1e-9)
    assert list(found.multipliers.index[-3:]) == extra


@pytest.mark.parametrize(
    ("formula", "extra", "message"),
    [
        (IV + " + I(z1 - z2)", None, r"'I\(z1 - z2\)' is a combination of 'z1', 'z2'"),
        (IV + " + I(0*z1)", None, "is zero in every row"),
        (IV, ["3*resid*z2"], "is a combination of 'z2'"),
    ],
)
def test_redundant_moments_are_dropped(iv, result, formula, extra, message):
    with pytest.warns(IdentificationWarning, match=message):
        found = GELModel(formula, iv, extra_moments=extra).fit()
    assert_same_fit(found, result)
    assert "Redundant" in str(found.summary())


def mutating(params, data):
    data["y"] += 1
    return moments(params, data)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda p, d: moments(p, d).T, {}, r"shape \(3, 200\), but must return \(200, k\)"),
        (lambda p, d: moments(p, d).mean(axis=0), {}, r"shape \(3,\)"),
        (lambda p, d: None, {}, "array of real numbers"),
        (lambda p, d: np.log(moments(p, d)), {}, r"'g1' at the starting values is NaN in \d+ rows"),
        (lambda p, d: d["nope"], {}, "raised KeyError at params"),
        (mutating, {}, "two answers"),
        (moments, {"residual": moments}, "residual function returned shape"),
        (moments, {"jacobian": lambda p, d: 2 * jacobian(p, d)}, "jacobian disagrees"),
        (moments, {"jacobian": lambda p, d: jacobian(0 * p, d)}, "jacobian disagrees"),
    ],
)
def test_faulty_functions(function, options, message):
    data = count_sample(0)
    with pytest.raises(DataError, match=message):
        GELModel.from_moments(function, data, STARTS, **options)
    pd.testing.assert_frame_equal(data, count_sample(0))
