"""Units and origins that strain the solver change no number, or else are named as the cause."""

import re

import numpy as np
import pandas as pd
import pytest

from gelresid import ConvergenceError, ConvergenceWarning, DataError, GELModel, IdentificationError
from tests.compare import assert_close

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


@pytest.mark.slow_except("^(0.0001|20|300)-")
@pytest.mark.parametrize("start", [1, -2.5])
@pytest.mark.parametrize("unit", [1e-4, 20, 300, 2e4, 1e7])
def test_box_cox_is_right_or_gives_the_remedy(unit, start, recwarn):
    expected, advice = inverse_power().fit(), ""
    try:
        result = inverse_power(unit, start).fit()
        advice = "" if result.converged else result.convergence.message
    except DataError as error:
        advice = str(error)
    assert (RESCALE in advice) == (unit > 20)
    if advice:
        divisor = float(re.search(r"such as ([\d,]+)", advice)[1].replace(",", ""))
        result = inverse_power(unit / divisor, start).fit()
    assert_close([result.params.lam, result.bse.lam], [expected.params.lam, expected.bse.lam], 1e-4)


@pytest.mark.slow
def test_null_whose_digits_are_lost_gives_the_remedy():
    with pytest.raises(ConvergenceError, match=RESCALE):
        inverse_power(20).fit().lr_test("lam = -9")


def test_unidentified_model_is_not_blamed_on_its_units(iv):
    with pytest.raises(IdentificationError, match="do not determine 'Intercept', 'a'"):
        GELModel("y - exp(a) ~ x | z1 + z2 + z3", iv, params={"a": 1}).fit()


@pytest.mark.slow_except("^20")
@pytest.mark.parametrize("unit", [1e-4, 20])
def test_resamples_have_no_units(unit):
    def numbers(unit):
        result = inverse_power(unit, groups=np.arange(200) % 25).fit(cov_type="jackknife")
        options = {"calibration": "bartlett", "reps": 19, "seed": 1}
        tests = result.overid_test(**options), result.lr_test("lam = -2", **options)
        boot = result.bootstrap(19, seed=0)
        found = [test.details["Bartlett factor"] for test in tests]
        return [*found, result.bse.lam, *boot.params.lam, *boot.conf_int(0.1).loc["lam"]]

    assert_close(numbers(unit), numbers(1.0), 1e-4)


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
