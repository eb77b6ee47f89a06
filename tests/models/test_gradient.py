"""gradient() among the instruments: nonlinear least squares."""

import numpy as np
import pytest
from scipy import optimize

from gelresid import FormulaError, GELModel, IdentificationError
from tests.compare import assert_close, assert_reopens, assert_same_fit
from tests.samples import METHODS, count_sample, reference_data

WAGE = "wage ~ exp(b0 + b1*educ + b2*exper + b3*exper^2)"
ZEROS = dict.fromkeys(["b0", "b1", "b2", "b3"], 0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("formula", [WAGE, "wage ~ exp(linear(educ + exper + I(exper^2)))"])
def test_reference_numbers(formula, method):
    data = reference_data("wage1_columns").sample(frac=1, random_state=0)
    result = GELModel(f"{formula} | gradient()", data, params=ZEROS if "b0" in formula else {}).fit(
        method
    )
    assert_close(result.params, [-0.22321171, 0.1195177, 0.048923091, -0.00086194927], rtol=1e-6)
    assert_close(result.bse, [0.19385403, 0.012931827, 0.0068188369, 0.00014952471], rtol=1e-6)


@pytest.mark.parametrize("method", ["el", "etel"])
def test_it_is_the_derivatives_written_out(method, tmp_path):
    data, start = count_sample(0).assign(g=lambda d: d.index // 2), {"a": 1, "b": 0.1}
    ours = GELModel("y ~ a*exp(b*x) | gradient() + 1 + x", data, params=start, groups="g")
    extra = ["exp(b*x)*resid", "a*x*exp(b*x)*resid"]
    written = GELModel("y ~ a*exp(b*x) | x", data, params=start, extra_moments=extra, groups="g")
    one, two = (model.fit(method, cov_type="misspecified") for model in (ours, written))
    assert ours.moment_names == ["gradient[a]", "gradient[b]", "Intercept", "x"]
    assert_same_fit(one, two, rtol=1e-5)
    assert_close(one.params_bias, two.params_bias, rtol=1e-4)
    assert_close(one.profile_conf_int("b"), two.profile_conf_int("b"), rtol=1e-6)
    assert_reopens(one, tmp_path)


@pytest.mark.parametrize("scale", [1e-4, 1, 1e5])
def test_a_saturation_curve_from_a_poor_start_in_any_units(scale):
    rng = np.random.default_rng(1)
    x, weights = rng.uniform(0.1, 10, (2, 80))
    y = 200 * x / (0.7 + x) + 8 * rng.normal(size=80)
    expected = optimize.curve_fit(
        lambda x, v, k: v * x / (k + x), x, y, [200, 1], weights**-0.5, xtol=1e-13, ftol=1e-13
    )[0]
    model = GELModel(
        "y ~ v*x/(k + x) | gradient()",
        {"x": x, "y": scale * y},
        params={"v": 1, "k": 1},
        weights=weights,
    )
    assert_close(model.fit().params, expected * [scale, 1], rtol=1e-6)


def test_a_linear_right_side_gives_least_squares(mixed):
    assert_same_fit(*(GELModel(f"y ~ x + g{z}", mixed).fit() for z in (" | gradient()", "")))


def test_too_few_instruments_suggest_it():
    with pytest.raises(IdentificationError, match=r"least squares, write .*\| gradient\(\)'"):
        GELModel(WAGE, reference_data("wage1_columns"), params=ZEROS).fit()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y - a*x ~ 0 | gradient()", "right side, which has no parameter"),
        ("y ~ a*x | gradient(x)", "takes no arguments"),
        ("y ~ a*x | w:gradient()", "can only be added"),
    ],
)
def test_bad_input(mixed, formula, message):
    with pytest.raises(FormulaError, match=message):
        GELModel(formula, mixed, params={"a": 1})
