"""Units and origins that strain the solver change no number, or else are named as the cause."""

import numpy as np
import pandas as pd
import pytest

from gelresid import ConvergenceWarning, DataError, GELModel, IdentificationError, load
from tests.compare import assert_close
from tests.studies import corpus

RESCALE = "rounding spoils its digits. Rescale the outcome"


def inverse_power(unit=1.0, start=1.0, n=200, **options):
    """Give a Box-Cox model with exponent -2.5, whose outcome is near ``unit``."""
    x, e = np.random.default_rng(0).uniform(-1, 1, (2, n))
    y = (1 - 2.5 * (0.2 * x + 0.12 * e)) ** (-1 / 2.5)
    data = pd.DataFrame({"y": unit * y, "x": x})
    return GELModel("boxcox(y, lam) ~ x | poly(x, 3)", data, params={"lam": start}, **options)


def multiplicative(origin):
    rng = np.random.default_rng(0)
    x, w = rng.normal(0, 8, 400), rng.normal(size=400)
    data = {"y": rng.poisson(2 * np.exp(0.1 * x - 0.2 * w)), "x": x + origin, "w": w}
    formula = "y*exp(-b*x - c*w) - k ~ 0 | poly(x, 2) + w"
    return GELModel(formula, data, params={"b": 0, "c": 0, "k": 1})


@pytest.mark.parametrize("origin", [500, 1990, -1990])
def test_distant_origin_converges(origin):
    near, far = (multiplicative(shift).fit() for shift in (0, origin))
    assert_close([*far.params[:2], *far.bse[:2]], [*near.params[:2], *near.bse[:2]], 1e-6)


@pytest.mark.slow
def test_origin_past_the_range_of_numbers_is_named():
    with pytest.warns(ConvergenceWarning, match="rounding spoils.*centre the variables"):
        assert not multiplicative(20_000).fit().converged


@pytest.mark.parametrize("start", [1, -2.5])
@pytest.mark.parametrize("unit", [1e-6, 20, 300, 2e4, 1e7])
def test_box_cox_is_the_same_in_any_units(unit, start):
    expected, result = inverse_power().fit(), inverse_power(unit, start).fit()
    assert_close([result.params.lam, result.bse.lam], [expected.params.lam, expected.bse.lam], 1e-6)
    power = result.params.lam
    assert_close(result.params.x / unit**power, expected.params.x, 1e-6)
    assert_close(
        result.params.Intercept,
        (unit**power * (1 + power * expected.params.Intercept) - 1) / power,
        1e-6,
    )
    assert_close(result.resid / unit**power, expected.resid, 1e-6, 1e-8)
    assert_close(result.overid_tests().statistic, expected.overid_tests().statistic, 1e-6)


@pytest.mark.filterwarnings("ignore:The values of .residual. pile up")
def test_fit_in_dollars_serves_tests_curves_and_files(tmp_path):
    expected, result = inverse_power().fit(), inverse_power(1e7).fit()
    result.save(tmp_path / "fit.gel")
    factor, points = 1e7**result.params.lam, np.linspace(-0.1, 0.1, 5)
    for own in (result, load(tmp_path / "fit.gel")):
        assert_close(own.bse.lam, expected.bse.lam, 1e-6)
        assert_close(own.profile_conf_int("lam"), expected.profile_conf_int("lam"), 1e-6)
        assert_close(own.lr_test("x = 0").statistic, expected.lr_test("x = 0").statistic, 1e-6)
        cdf, known = own.residual_cdf(factor * points), expected.residual_cdf(points)
        assert_close(cdf.values, known.values, 1e-5)


@pytest.mark.filterwarnings("ignore:The estimated bias")
def test_bias_of_a_centred_fit_is_that_of_the_formula():
    model = inverse_power(8)
    # A bound that is never reached keeps the intercept as it is written.
    written, centred = model.fit(bounds={"Intercept": (-1e9, None)}), model.fit()
    assert_close(centred.params_bias, written.params_bias, 1e-4)
    assert_close(inverse_power(1e7).fit().params_bias.lam, centred.params_bias.lam, 1e-5)


def test_distant_null_is_tested_in_any_units():
    tests = [inverse_power(unit).fit().lr_test("lam = -9").statistic for unit in (1, 20)]
    assert_close(*tests, 1e-6)


@pytest.mark.parametrize(
    "use",
    [
        lambda result: result.get_prediction({"x": [0.0]}),
        lambda result: result.get_margeff(),
        lambda result: result.estimate("(1 + lam*Intercept)/lam"),
        lambda result: result.wald_test("Intercept = 0.4, lam = -2.5"),
        lambda result: result.lr_test("Intercept = 0.4"),
        lambda result: result.profile_conf_int("Intercept"),
    ],
)
def test_what_needs_a_lost_intercept_gives_the_remedy(use):
    with pytest.raises(DataError, match=RESCALE + ".*such as 10,000,000"):
        use(inverse_power(1e7).fit())


def test_intercept_that_keeps_its_digits_predicts():
    expected, result = (inverse_power(unit).fit().get_prediction({"x": [0.5]}) for unit in (1, 8))
    assert_close(result.predicted_mean / 8, expected.predicted_mean, 1e-6)
    assert_close(result.se_mean / 8, expected.se_mean, 1e-4)


def test_control_function_as_extra_moments_is_the_system(iv):
    first, starts = "(x - a - b*z1 - c*z2 - d*z3)", dict.fromkeys("abcd", 0.1)
    system = {
        "y": f"y ~ k + m*x + r*{first} | x + z1 + z2 + z3",
        "x": f"{first} ~ 0 | z1 + z2 + z3",
    }
    extras = [f"{first}*{z}" for z in ("1", "z1", "z2", "z3")]
    starts |= dict.fromkeys("kmr", 0.1)
    one = GELModel(system["y"], iv, params=starts, extra_moments=extras).fit()
    assert_close(one.params, GELModel(system, iv, params=starts).fit().params, 1e-6)


def test_unidentified_model_is_not_blamed_on_its_units(iv):
    with pytest.raises(IdentificationError, match="do not determine 'Intercept', 'a'"):
        GELModel("y - exp(a) ~ x | z1 + z2 + z3", iv, params={"a": 1}).fit()


@pytest.mark.slow_except("^20")
@pytest.mark.parametrize("unit", [1e-4, 20, 1e7])
def test_resamples_have_no_units(unit):
    def numbers(unit):
        result = inverse_power(unit, groups=np.arange(200) % 25).fit(cov_type="jackknife")
        options = {"calibration": "bartlett", "reps": 19, "seed": 1}
        tests = result.overid_test(**options), result.lr_test("lam = -2", **options)
        boot = result.bootstrap(19, seed=0)
        found = [test.details["Bartlett factor"] for test in tests]
        return [*found, result.bse.lam, *boot.params.lam, *boot.conf_int(0.1).loc["lam"]]

    assert_close(numbers(unit), numbers(1.0), 1e-4)


def test_runaway_past_the_range_of_numbers_does_not_converge():
    model, options = corpus.case("asinh-logarithm/3")
    with pytest.warns(ConvergenceWarning, match="'theta' runs away"):
        assert not model.fit(**options).converged


def test_failed_fit_has_no_first_stage():
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        table = inverse_power().fit(maxiter=1).first_stage()
    assert table.drop(columns="df").isna().all(axis=None)
    assert table.df.to_dict() == inverse_power().fit().first_stage().df.to_dict() == {"lam": 2}


@pytest.mark.slow_except("^10000")
@pytest.mark.parametrize("start", [0.01, 1e4])
def test_asinh_that_runs_to_the_logarithm(start):
    x, e = np.random.default_rng(0).uniform(-1, 1, (2, 200))
    data = {"y": 50 / (2 - x - 0.3 * e), "x": x}
    model = GELModel("asinh(theta*y)/theta ~ x | poly(x, 3)", data, params={"theta": start})
    with pytest.warns(ConvergenceWarning, match=r"'theta' runs away.*log\(y\).*fixed= or bounds="):
        assert not model.fit().converged
