"""Delta-method and profile inference on functions of the parameters."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

from gelresid import (
    ConvergenceError,
    ConvergenceWarning,
    FormulaError,
    GELModel,
    IdentificationWarning,
    InputError,
    UnsupportedError,
)
from tests import samples
from tests.compare import assert_close

REFERENCE = Path(__file__).parents[1] / "reference"
TURNING_POINT = "-exper/(2*I(exper^2))"


def wage_fit(scale=1.0, **options):
    data = pd.read_csv(REFERENCE / "data" / "wage1_columns.csv")
    data["exper"] *= scale
    return GELModel("log(wage) ~ exper + I(exper^2) + educ", data).fit(**options)


@pytest.fixture(scope="module")
def wages():
    return wage_fit()


@pytest.mark.parametrize("scale", [1.0, 1e-4, 1e4])
def test_turning_point_has_the_reference_numbers_in_any_units(scale):
    peak = wage_fit(scale).estimate(TURNING_POINT)
    found = np.array([peak.value, peak.bse, *peak.profile_conf_int()]) / scale
    np.testing.assert_allclose(found, [28.735482, 1.47079, 26.320167, 32.557702], rtol=0, atol=1e-6)
    assert peak.note is None


def test_delta_method_matches_car(wages):
    outside = pd.read_csv(REFERENCE / "delta_method.csv")
    texts = outside.expression.str.replace("square", "I(exper^2)").str.replace("b0", "Intercept")
    table = wages.estimate(list(texts))
    assert_close(table.value, outside.value, 1e-9)
    assert_close(table.bse, outside.bse, 1e-9)


@pytest.mark.parametrize("cov_type", ["robust", "implied", "misspecified", "many", "jackknife"])
def test_table_follows_the_fits_covariance(iv, cov_type):
    result = GELModel(samples.IV, iv).fit(cov_type=cov_type)
    (a, b), table = result.params, result.estimate({"ratio": "x/Intercept", "slope": "x"})
    gradients = np.array([[-b / a**2, 1 / a], [0, 1]])
    assert_close(table.cov_params(), gradients @ result.cov_params().to_numpy() @ gradients.T)
    assert list(table) == list(table.cov_params().columns) == ["ratio", "slope"]
    assert_close(table.summary_frame(0.1).loc["slope"], result.tidy(0.1).loc["x"])
    assert_close(
        table.profile_conf_int(0.1).loc["slope"], result.profile_conf_int("x", 0.1).loc["x"]
    )


def test_any_coefficient_can_be_named(mixed):
    result = GELModel("y ~ x*w + C(g) + `a b`", mixed.assign(**{"a b": mixed.k})).fit()
    p = result.params
    for text, value in {
        "x:w/C(g)[T.west]": p["x:w"] / p["C(g)[T.west]"],
        "`x:w`*`a b`": p["x:w"] * p["a b"],
        "coef(x)*coef('C(g)[T.south]')*pi": p["x"] * p["C(g)[T.south]"] * np.pi,
        "coef(x:w)^2": p["x:w"] ** 2,
    }.items():
        assert_close(result.estimate(text).value, value)


def two_means(top, bottom):
    """Give a fit whose criterion is a quadratic, and the roots of Fieller's equation."""
    draws = np.random.default_rng(3).normal(size=(2, 100))
    draws = draws - draws.mean(axis=1, keepdims=True) + [[top], [bottom]]
    model = GELModel.from_moments(lambda m, d: d - m, draws.T, {"a": 0.0, "b": 0.0})
    (aa, ab), (_, bb) = (
        np.outer([top, bottom], [top, bottom])
        - special.chdtri(1, 0.05) * np.cov(draws, bias=True) / 100
    )
    return model.fit("gmm").estimate("a/b"), np.sort(np.roots([bb, -2 * ab, aa]))


@pytest.mark.parametrize("bottom", [1.0, 0.23, -0.3])
def test_ratio_has_fiellers_interval(bottom):
    ratio, roots = two_means(1.0, bottom)
    assert_close(ratio.profile_conf_int(), roots, 1e-6)
    assert (ratio.note is None) == (bottom > 0.5)


@pytest.mark.parametrize(("top", "bottom"), [(1.0, 0.1), (1.0, -0.001)])
def test_weak_denominator_gives_one_ray_and_a_warning_of_the_other(top, bottom):
    ratio, (low, high) = two_means(top, bottom)
    assert np.isreal(low)
    with pytest.warns(IdentificationWarning, match="may be zero") as caught:
        ends = ratio.profile_conf_int()
    np.testing.assert_allclose(ends, (high, np.inf) if bottom > 0 else (-np.inf, low), rtol=1e-8)
    words = str(caught[0].message).split("values from ")[1].split()
    other = (-np.inf, low) if bottom > 0 else (high, np.inf)
    np.testing.assert_allclose([float(words[0]), float(words[2])], other, rtol=1e-3)


def test_narrow_gap_between_the_rays_is_not_stepped_over():
    def discriminant(top):
        return (np.diff(two_means(top, 0.15)[1])[0] ** 2).real

    ratio, (low, high) = two_means(optimize.brentq(discriminant, 0.05, 0.3) + 1e-5, 0.15)
    assert 0 < high - low < 0.05 * ratio.bse
    with pytest.warns(IdentificationWarning, match="may be zero"):
        assert_close(ratio.profile_conf_int(), [high, np.inf], 1e-5)


def test_ratio_of_two_zeros_may_be_anything():
    ratio, roots = two_means(0.05, 0.05)
    assert np.iscomplex(roots).all()
    assert np.isinf(ratio.profile_conf_int()).all()


@pytest.mark.slow
def test_profile_commutes_with_monotone_functions(wages):
    low, high = wages.profile_conf_int("Intercept").iloc[0]
    assert low < 0 < high
    for text, ends in {
        "100*(1 - exp(Intercept))": -100 * np.expm1([high, low]),
        "log(Intercept)": [-np.inf, np.log(high)],
        "Intercept^2": [0.0, high**2],
        "Intercept + exp(Intercept)": [low + np.exp(low), high + np.exp(high)],
    }.items():
        np.testing.assert_allclose(wages.estimate(text).profile_conf_int(), ends, rtol=1e-7)
    with pytest.raises(ConvergenceError, match="may not be the end of its range"):
        wages.estimate("abs(Intercept)").profile_conf_int()


@pytest.mark.slow_except("^(el|gmm)")
@pytest.mark.parametrize("method", samples.METHODS)
def test_product_has_the_interval_of_a_reparametrised_formula(iv, method):
    product = GELModel(samples.IV, iv).fit(method).estimate("Intercept*x")
    other = GELModel("y ~ p/b + b*x | z1 + z2 + z3", iv, params={"p": 2, "b": 2}).fit(method)
    assert_close([product.value, product.bse], [other.params["p"], other.bse["p"]], 1e-7)
    assert_close(product.profile_conf_int(), other.profile_conf_int("p").iloc[0], 1e-7)


@pytest.mark.slow
def test_calibrated_interval_is_that_of_a_reparametrised_formula(iv):
    options = {"calibration": "bartlett", "reps": 20, "seed": 0}
    product = GELModel(samples.IV, iv).fit().estimate("Intercept*x")
    other = GELModel("y ~ p/b + b*x | z1 + z2 + z3", iv, params={"p": 2, "b": 2}).fit()
    ends = product.profile_conf_int(**options)
    assert_close(ends, other.profile_conf_int("p", **options).iloc[0], 1e-6)
    assert np.abs(np.subtract(ends, product.profile_conf_int())).min() > 1e-3


def test_fixed_parameters_are_known(wages):
    result = wage_fit(fixed={"educ": 0.1})
    assert_close(result.estimate("exper/educ").bse, 10 * result.bse["exper"])
    assert_close(
        result.estimate("exper/educ").profile_conf_int(),
        10 * result.profile_conf_int("exper").iloc[0],
        1e-7,
    )
    for known in (
        result.estimate("exp(educ)"),
        wage_fit(constraints="educ = 2*exper").estimate("educ/exper"),
    ):
        assert np.isnan([known.bse, *known.profile_conf_int()]).all()
        assert "does not vary" in repr(known)


@pytest.mark.slow
def test_parameter_on_a_bound_has_a_profile_but_no_standard_error(mixed):
    model = GELModel("y ~ x + w | z + w + I(z^2)", mixed)
    with pytest.warns(IdentificationWarning, match="on its bound"):
        result = model.fit(bounds={"x": (1, 1.1), "w": (0.98, 1.08)})
    with pytest.warns(IdentificationWarning, match="because 'x' has none"):
        table = result.estimate(["x + w", "x*w", "w^2"])
    assert table.bse.isna().tolist() == [True, True, False]
    assert table.cov_params().notna().to_numpy().sum() == 1
    assert (
        max(result.lr_test({"x": x, "w": w}).statistic for x, w in [(1, 0.98), (1.1, 1.08)]) < 3.8
    )
    assert_close(table["x + w"].profile_conf_int(), [1.98, 2.18], 1e-7)
    assert_close(table["x*w"].profile_conf_int(), [0.98, 1.188], 1e-7)


def test_square_of_a_flat_parameter_has_no_standard_error():
    x = np.random.default_rng(0).normal(size=200)
    data = {"x": x, "y": 1 + x + np.random.default_rng(1).uniform(-1, 1, 200) / (1 + x**2)}
    with pytest.warns(IdentificationWarning, match="flat in 'theta'"):
        result = GELModel(
            "asinh(theta*y)/theta ~ x | poly(x, 3)",
            data | {"y": data["y"] - x**3 / 20},
            params={"theta": 0.1},
        ).fit()
    with pytest.warns(IdentificationWarning, match="because 'theta' has none"):
        square = result.estimate("theta^2")
    assert np.isnan(square.bse)
    with pytest.raises(UnsupportedError, match="derivative of 'theta\\^2' is zero"):
        square.profile_conf_int()


def test_fit_that_did_not_converge_gives_no_inference(iv):
    with pytest.warns(ConvergenceWarning):
        result = GELModel(samples.IV, iv).fit(maxiter=0)
    with pytest.warns(ConvergenceWarning, match="is not an estimate"):
        ratio = result.estimate("x/Intercept")
    assert np.isnan([ratio.bse, *ratio.conf_int()]).all()
    with pytest.raises(ConvergenceError, match="needs a converged fit"):
        ratio.profile_conf_int()


def test_displays_and_pickles(wages):
    table = pickle.loads(pickle.dumps(wages.estimate({"<peak>": TURNING_POINT, "b": "exp(educ)"})))
    assert repr(table).splitlines()[2].split() == ["<peak>", "28.74", "1.471", "[25.85,", "31.62]"]
    assert "&lt;peak&gt;" in table._repr_html_()
    assert "1.471" in table["<peak>"]._repr_html_()
    assert_close(table["b"].profile_conf_int(), np.exp(wages.profile_conf_int("educ").iloc[0]))


@pytest.mark.parametrize(
    ("expr", "error", "message"),
    [
        ("exper/edu", FormulaError, "'edu' is not a parameter. Did you mean 'educ'"),
        ("coef(wage)", FormulaError, r"In coef\(\), 'wage' is not a parameter"),
        ("coef(educ, exper)", FormulaError, "the name of one coefficient"),
        ("educ = 1", FormulaError, "not one expression"),
        ("2*3", FormulaError, "involves no parameter"),
        ("educ > 0", FormulaError, "nor a smooth function"),
        ("lag(educ)", FormulaError, "nor a smooth function"),
        ("(educ).foo()", FormulaError, "Coefficients have no member .foo"),
        (3, FormulaError, "as text"),
        ({"a": None}, FormulaError, "as text"),
        ({}, InputError, "no expression"),
        ("log(I(exper^2))", InputError, "not finite at the estimate"),
    ],
)
def test_bad_expressions(wages, expr, error, message):
    with pytest.raises(error, match=message):
        wages.estimate(expr)
