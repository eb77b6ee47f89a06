"""A change of units, of origin or of the instruments' basis leaves the same model's numbers."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gelresid import GELModel, IdentificationWarning, datasets
from tests.compare import assert_close
from tests.generated import examples
from tests.samples import EULER, IV, count_sample, iv_sample

HOUSES = "boxcox(price, lam) ~ log(lotsize) + bathrooms | poly(log(lotsize), 3) + bathrooms"
BOX_COX = "boxcox(y, lam) ~ x | z + I(z^2) + I(z^3) + w"
NORMAL = ["s^2 - resid^2", "x^3 - mu*(mu^2 + 3*s^2)"]
UNITS = st.floats(-6, 6).map(lambda power: 10**power)
ORIGINS = st.floats(-300, 300)


def houses():
    return pd.read_csv(Path(__file__).parents[1] / "reference" / "data" / "house_prices.csv")


def box_cox_sample(seed, n=300):
    """Draw a response whose transform with exponent 0.3 is linear in an endogenous x."""
    z, w, v, e = np.random.default_rng(seed).normal(size=(4, n))
    x = z + 0.3 * (w + v)
    y = (1 + 0.3 * (3 + 0.8 * x + 0.3 * (e + 0.5 * v))) ** (1 / 0.3)
    return pd.DataFrame({"y": y, "x": x, "z": z, "w": w})


def numbers(result, name, null):
    """List what a fit says about one parameter and about the model."""
    tests = (result.lr_test, result.lm_test, result.k_test, result.ar_test, result.wald_test)
    found = [result.params[name], result.bse[name], result.params_bias[name]]
    found += [test(f"{name} = {null}").statistic for test in tests]
    found += [*result.overid_tests().statistic, *result.first_stage().loc[name]]
    last = result.model.moment_names[-1]
    return found + [result.overid_test(kind, subset=last).statistic for kind in ("lr", "lm", "j")]


def box_cox_numbers(method, cov_type, unit=1.0, origin=0.0, mix=0.0):
    data = box_cox_sample(1)
    data = data.assign(y=data.y * unit, x=data.x / unit + origin / unit, z=data.z + mix)
    result = GELModel(BOX_COX, data, params={"lam": 0.5}).fit(method, cov_type=cov_type)
    found = numbers(result, "lam", 0.2)
    if cov_type != "misspecified":
        curve = result.cdf("w", [-1.0, 0.5], bandwidth=0.3).to_frame()
        found += [result.expectation("w^2").bse, *curve.to_numpy().ravel()]
    return found


untouched = cache(box_cox_numbers)


@examples(8)
@given(
    st.sampled_from(["el", "et", "cue", "hd", "etel"]),
    st.sampled_from(["robust", "robust", "implied", "misspecified"]),
    UNITS,
    ORIGINS,
    st.floats(-5, 5),
)
def test_box_cox(method, cov_type, unit, origin, mix):
    found = box_cox_numbers(method, cov_type, unit, origin, mix)
    assert_close(found, untouched(method, cov_type), rtol=1e-4)


@pytest.mark.slow_except("0.5-None|1e-08")
@pytest.mark.parametrize("extra", [None, "resid^3"])
@pytest.mark.parametrize(("unit", "start"), [(1, 0.5), (1, 1), (1e3, 0.5), (1e-8, 0)])
def test_house_prices(unit, start, extra):
    data = houses()
    one, other = (
        GELModel(
            HOUSES, data.assign(price=data.price * c), params={"lam": start}, extra_moments=extra
        ).fit()
        for c in (unit, 1 / 60000)
    )
    assert_close([one.params.lam, one.bse.lam], [other.params.lam, other.bse.lam], rtol=1e-5)


def box_cox_moments(b, data):
    y, x, z, w = data.T
    residual = (y ** b[2] - 1) / b[2] - b[0] - b[1] * x
    return (np.array([z**0, z, z * z, z * z * z, w]) * residual).T


@pytest.mark.parametrize("unit", [1, 1e4])
def test_box_cox_as_a_function_has_the_written_out_standard_errors(unit):
    data = box_cox_sample(1).to_numpy() * [unit, 1, 1, 1]
    result = GELModel.from_moments(box_cox_moments, data, {"a": 0, "b": 0, "lam": 0.5}).fit()
    formula = GELModel(BOX_COX, box_cox_sample(1), params={"lam": 0.5}).fit()
    assert_close(result.bse.lam, formula.bse.lam, rtol=1e-5)
    b = result.params.to_numpy()
    g = box_cox_moments(b, data)
    steps = np.diag(1e-6 * b)
    slopes = [box_cox_moments(b + h, data) - box_cox_moments(b - h, data) for h in steps]
    net = [(d - g @ np.linalg.lstsq(g, d, rcond=None)[0]).sum(axis=0) for d in slopes]
    jacobian = np.array(net).T / (2e-6 * b)
    covariance = np.linalg.inv(jacobian.T @ np.linalg.solve(g.T @ g, jacobian))
    assert_close(result.bse, np.sqrt(covariance.diagonal()), rtol=1e-4)


@pytest.mark.parametrize("form", ["frame", "dict", "tuple", "polars"])
def test_function_of_data_in_any_container(form):
    frame = count_sample(1).assign(
        y=lambda d: np.exp(0.5 * d.x) * (1 + 0.3 * d.u), x=lambda d: d.x + 1
    )
    arrays = {name: frame[name].to_numpy() for name in ("y", "x")}
    forms = {"frame": frame, "dict": arrays, "tuple": tuple(arrays.values())}
    data = pytest.importorskip("polars").DataFrame(arrays) if form == "polars" else forms[form]

    def moments(b, data):
        y, x = map(np.asarray, data if form == "tuple" else (data["y"], data["x"]))
        return np.vander(x, 4) * (y * np.exp(-b[1] * x) - b[0])[:, None]

    starts = {"a": 0.6, "b": 0.5}
    formula = GELModel("y*exp(-b*x) - a ~ 0 | poly(x, 3)", frame, params=starts).fit()
    assert_close(GELModel.from_moments(moments, data, starts).fit().bse, formula.bse, rtol=1e-6)


def test_function_that_ignores_its_data_argument():
    data = box_cox_sample(1).to_numpy() * [1e6, 1, 1, 1]
    starts = {"a": 0, "b": 0, "lam": 0.3}
    hidden = GELModel.from_moments(lambda b, _: box_cox_moments(b, data), None, starts).fit()
    formula = GELModel(BOX_COX, box_cox_sample(1), params={"lam": 0.5}).fit()
    assert_close(hidden.bse.lam, formula.bse.lam, rtol=1e-4)


@examples(10)
@given(st.integers(0, 100), UNITS, ORIGINS)
def test_central_and_raw_moments_together(seed, unit, origin):
    x = np.random.default_rng(seed).normal(4, 2, 200)
    one, other = (
        GELModel(
            "x - mu ~ 0 | 1", {"x": v}, params={"mu": v.mean(), "s": v.std()}, extra_moments=NORMAL
        ).fit()
        for v in (x, (x + origin) * unit)
    )
    assert_close(other.bse / unit, one.bse, rtol=1e-5)
    assert_close(other.params_bias / unit, one.params_bias, rtol=1e-3, atol=1e-6)


@pytest.mark.slow
@examples(8)
@given(
    st.sampled_from(
        [
            ("y ~ exp(linear(x))", {}, "x"),
            ("y ~ a*exp(b*x)", {"a": 1, "b": 0.1}, "b"),
            ("y*exp(-b*x) - a ~ 0", {"a": 1, "b": 0.1}, "b"),
        ]
    ),
    UNITS,
    st.floats(-8, 8),
)
def test_exponential_mean(model, unit, origin):
    (formula, starts, slope), data = model, count_sample(1, 400)
    data = data.assign(y=np.exp(0.5 + 0.5 * data.x) * (1 + 0.3 * data.u))
    one, other = (
        numbers(GELModel(f"{formula} | poly(x, 3)", frame, params=starts).fit(), slope, 0.45)
        for frame in (data, data.assign(y=data.y * unit, x=data.x + origin))
    )
    assert_close(other, one, rtol=1e-4)


@pytest.mark.parametrize("method", ["el", "gmm"])
def test_growth_in_per_cent(method):
    data = datasets.load("euler")
    one = GELModel(EULER, data, params={"beta": 1, "gamma": 1}).fit(method)
    starts = {"beta": 100, "gamma": 1}
    other = GELModel(EULER, data.assign(c=100 * data.c), params=starts).fit(method)
    assert_close(other.first_stage(), one.first_stage(), rtol=1e-5)
    assert_close(other.bse.gamma, one.bse.gamma, rtol=1e-5)


@examples(6)
@given(st.sampled_from(["el", "cue", "gmm"]), UNITS, ORIGINS, st.floats(-5, 5))
def test_linear_model(method, unit, origin, mix):
    data = iv_sample(0)
    moved = data.assign(y=(data.y + origin) * unit, x=(data.x - origin) * unit)
    moved = moved.assign(z1=(data.z1 + mix * data.z2 + origin) / unit)
    one, other = (numbers(GELModel(IV, frame).fit(method), "x", 1.9) for frame in (data, moved))
    assert_close(other, one, rtol=1e-6)


def test_model_that_units_do_not_rescale_keeps_plain_averages():
    data = datasets.load("euler")
    result = GELModel(EULER, data, params={"beta": 1, "gamma": 1}).fit()
    beta, gamma = result.params
    z, factor = np.c_[np.ones(len(data)), data.c1, data.R1], (data.R * data.c**-gamma).to_numpy()
    g, jacobian = (
        z * (beta * factor - 1)[:, None],
        z.T @ np.c_[factor, -beta * factor * np.log(data.c)],
    )
    covariance = np.linalg.inv(jacobian.T @ np.linalg.solve(g.T @ g, jacobian))
    assert_close(result.cov_params(), covariance, rtol=1e-5)


def test_two_step_gmm_says_that_it_has_units():
    with pytest.warns(IdentificationWarning, match="other estimates in other units"):
        GELModel(BOX_COX, box_cox_sample(1), params={"lam": 0.5}).fit("gmm")
