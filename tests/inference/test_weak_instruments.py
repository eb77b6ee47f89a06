"""Sets that are robust to weak instruments, when other regressors are endogenous too."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.datasets import card
from numpy.testing import assert_allclose
from scipy import stats

from gelresid import GELModel
from tests.samples import iv_frame


@pytest.fixture(scope="module")
def schooling():
    formula = "lwage ~ black + south + smsa | educ + exper + I(exper^2) | nearc4 + age + I(age^2)"
    return GELModel(formula, card.load()).fit()


@pytest.mark.parametrize("test", ["ar", "k"])
def test_card(schooling, test):
    found = schooling.robust_conf_set("educ", test=test).intervals
    assert_allclose(found, [(0.040, 0.311)], atol=5e-4)


def test_k_keeps_its_digits_far_out(schooling):
    """The statistic has one limit at both ends of the line."""
    ends = [schooling.k_test({"educ": value}).statistic for value in (-5e4, 5e4)]
    assert ends[0] == pytest.approx(ends[1], rel=1e-4)


def two_weak_regressors(seed, strength=0.05):
    rng = np.random.default_rng(seed)
    z, (u, v1, v2) = rng.normal(size=(2, 3, 200))
    x1, x2 = 0.25 * z[0] + 0.1 * z[1] + 0.7 * u + v1, strength * z[1] + 0.7 * u + v2
    return pd.DataFrame({"y": x1 + x2 + u, "x1": x1, "x2": x2, "z1": z[0], "z2": z[1], "z3": z[2]})


@pytest.mark.parametrize("test", ["ar", "k"])
def test_set_when_a_nuisance_coefficient_passes_through_infinity(test):
    data = two_weak_regressors(6)
    # No value can do worse than an infinite coefficient on x2, which leaves x2 as the residual.
    assert GELModel("x2 ~ 1 | z1 + z2", data).fit().overid_test().statistic < 3.84
    found = GELModel("y ~ x1 + x2 | z1 + z2", data).fit().robust_conf_set("x1", test=test)
    assert_allclose(found.intervals, [(-np.inf, np.inf)])


@pytest.mark.slow_except("^1.18$")
@pytest.mark.parametrize("value", [1.18, 1.1865, 1.1875, 1.19])
def test_statistic_near_infinity_equals_that_of_the_reverse_regression(value):
    data = two_weak_regressors(6)
    found = GELModel("y ~ x1 + x2 | z1 + z2", data).fit().ar_test({"x1": value})
    reverse = GELModel("x2 ~ w | z1 + z2", data.assign(w=data.y - value * data.x1)).fit()
    assert found.statistic == pytest.approx(reverse.overid_test().statistic, rel=1e-7)


@pytest.mark.parametrize("start", [-1e3, 1e3])
def test_fit_reaches_the_minimum_from_either_end_of_the_line(start):
    model = GELModel("y ~ x1 | z1 + z2", two_weak_regressors(0))
    expected = model.fit().params
    found = model.fit(start_params=dict(expected + np.array([0, start]))).params
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
def test_score_that_changes_sign_at_infinity_is_not_taken_for_a_zero():
    result = GELModel("y ~ x1 + x2 | z1 + z2 + z3", two_weak_regressors(17, 0.3)).fit()
    found = result.robust_conf_set("x1")
    assert result.params["x1"] in found
    assert result.k_test("x1 = -1.8").pvalue < 0.05
    assert -1.8493 not in found


def test_profile_interval_stops_at_a_narrow_rejected_stretch():
    """With one weak instrument, the ratio often peaks between two steps of the outward walk."""
    critical, rays = stats.chi2.isf(0.05, 1), 0
    for seed in range(40, 60):
        rng = np.random.default_rng(seed)
        z, error = rng.normal(size=(1, 150)), rng.normal(size=150)
        data = iv_frame(rng, z, error, error, 0.1, 0.95)
        result = GELModel("y ~ x | z1", data).fit("cue")
        ends = result.profile_conf_int("x").iloc[0].to_numpy()
        # Just identified, the ratio is the Anderson-Rubin statistic, whose grid is much finer.
        pieces = result.robust_conf_set("x", test="ar").intervals
        (piece,) = (piece for piece in pieces if piece[0] < result.params["x"] < piece[1])
        assert_allclose(ends, piece, rtol=1e-6)
        for end in ends[np.isfinite(ends)]:
            assert result.lr_test({"x": end}).statistic == pytest.approx(critical)
        rays += np.isinf(ends).sum() == 1
    assert rays >= 5
