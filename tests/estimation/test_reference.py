"""Estimates against outside numbers.

The Mroz and Euler figures come from R's gmm 1.7 (``gel``, ``reltol=1e-15``), and the wealth figures
and Mroz standard errors from a separate Newton solver.
"""

import numpy as np
import pytest
from linearmodels.iv import IVGMM
from numpy.testing import assert_allclose
from statsmodels.api import OLS

from gelresid import Carrier, CressieRead, GELModel, InputError, datasets
from tests.compare import assert_same_fit
from tests.reference import direct
from tests.samples import EULER, IV, METHODS, MROZ, WEALTH

MROZ_ESTIMATES = {
    "el": [0.0592675, 0.0599819, 0.0453515, -0.00093706, 0.4430023],
    "et": [0.0558250, 0.0603388, 0.0452288, -0.00093384, 0.4440427],
    "cue": [0.0522087, 0.0607084, 0.0451137, -0.00093087, 0.4431451],
    "hd": [0.0575583, 0.0601596, 0.0452891, -0.00093542, 0.4437655],
    "etel": [0.0593655, 0.0599733, 0.0453497, -0.00093700],
}


@pytest.mark.parametrize("method", MROZ_ESTIMATES)
def test_mroz(method):
    result = GELModel(MROZ, datasets.load("mroz")).fit(method.upper())
    expected = MROZ_ESTIMATES[method]
    found = [*result.params, result.overid_test().statistic][: len(expected)]
    assert_allclose(found, expected, rtol=0, atol=1e-6)
    assert (result.nobs, result.k_moments, result.df_overid) == (428, 5, 1)
    assert (result.df_model, result.df_resid) == (3, 424)


def test_mroz_standard_errors(wage):
    assert_allclose(wage.bse, [0.4279556, 0.0331877, 0.0154301, 0.0004267], rtol=0, atol=1e-7)


@pytest.mark.slow_except("^0.1$")
@pytest.mark.parametrize("start", [0.0, 0.01, 0.1, 1.0])
def test_wealth(start):
    result = GELModel(WEALTH, datasets.load("wealth"), params={"theta": start}).fit()
    assert list(result.params.index) == ["Intercept", "inc", "theta"]
    found = [*result.params, result.overid_test().statistic]
    assert_allclose(found, [-3.192050, 0.2787010, 0.07145966, 20.780133], rtol=0, atol=1e-6)


@pytest.mark.parametrize("start", [(1, 1), (0.99, 2), (0.5, 0), (2, 10)])
def test_euler(start):
    params = dict(zip(("beta", "gamma"), start, strict=True))
    result = GELModel(EULER, datasets.load("euler"), params=params).fit()
    found = [*result.params, result.overid_test().statistic]
    assert_allclose(found, [1.0041736, 1.275812, 12.910672], rtol=0, atol=1e-6)


def test_two_step_gmm_is_linearmodels(iv):
    theirs = IVGMM.from_formula("y ~ 1 + [x ~ z1 + z2 + z3]", iv).fit()
    ours = GELModel(IV, iv).fit("gmm")
    assert_allclose(ours.params, theirs.params, rtol=1e-9)
    assert ours.overid_test("j").statistic == pytest.approx(theirs.j_stat.stat)


@pytest.mark.parametrize("method", METHODS)
def test_just_identified_is_least_squares(iv, method):
    theirs = OLS.from_formula("y ~ x + z1", iv).fit(cov_type="HC0")
    ours = GELModel("y ~ x + z1", iv).fit(method)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-8)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), rtol=1e-8)
    assert_allclose(ours.pvalues, theirs.pvalues, rtol=1e-6)
    assert_allclose(ours.implied_probs, 1 / len(iv))
    assert np.isnan(ours.overid_test().pvalue)


@pytest.mark.parametrize("method", direct.CARRIERS)
def test_statistics_and_multipliers_follow_their_definitions(iv, method):
    result = GELModel(IV, iv).fit(method)
    g = direct.design(iv, "z1", "z2", "z3") * result.resid.to_numpy()[:, None]
    v, total = g @ result.multipliers.to_numpy(), g.sum(axis=0)
    slope = {"el": 1 / (1 - v), "et": np.exp(v), "cue": 1 + v}[method]
    assert_allclose(result.implied_probs, slope / slope.sum())
    expected = [direct.statistic(g, method), v @ v, total @ np.linalg.solve(g.T @ g, total)]
    assert_allclose(result.overid_tests().statistic, expected, rtol=1e-6)


def test_implied_covariance_weights_by_the_probabilities(iv):
    result = GELModel(IV, iv).fit(cov_type="implied")
    z, probs = direct.design(iv, "z1", "z2", "z3"), result.implied_probs.to_numpy()
    g = z * (result.resid.to_numpy() * np.sqrt(len(iv) * probs))[:, None]
    sigma = direct.matrices(g, (z.T * probs) @ direct.design(iv, "x"))[0]
    assert_allclose(result.cov_params(), sigma / len(iv), rtol=1e-8)


def test_adjusted_likelihood_adds_one_observation(iv):
    result = GELModel(IV, iv).fit(adjust=True)
    g = direct.design(iv, "z1", "z2", "z3") * result.resid.to_numpy()[:, None]
    extended = np.vstack([g, -np.log(len(g)) / 2 * g.mean(axis=0)])
    assert result.overid_test().statistic == pytest.approx(direct.statistic(extended), rel=1e-6)
    assert result.implied_probs.sum() == pytest.approx(1)


def test_own_carrier_is_normalised(iv):
    carrier = Carrier(
        lambda v: 3 * np.log(2 + v), lambda v: 3 / (2 + v), lambda v: -3 / (2 + v) ** 2,
        domain=(-2, np.inf),
    )  # fmt: skip
    own, known = GELModel(IV, iv).fit(carrier), GELModel(IV, iv).fit("el")
    assert_same_fit(own, known)
    assert_allclose(own.params_bias, known.params_bias, rtol=1e-6)


@pytest.mark.parametrize(("gamma", "method"), [(-1, "el"), (0, "et"), (1, "cue")])
def test_cressie_read_is_continuous_at_its_named_members(iv, gamma, method):
    model = GELModel(IV, iv)
    assert_same_fit(model.fit(CressieRead(gamma + 1e-8)), model.fit(method), rtol=1e-6)


@pytest.mark.parametrize("gamma", [-3, 0.5, 2])
def test_any_cressie_read_balances_the_moments(iv, gamma):
    result = GELModel(IV, iv).fit(CressieRead(gamma))
    balance = (result.implied_probs * result.resid) @ direct.design(iv, "z1", "z2", "z3")
    assert_allclose(balance, 0, atol=1e-12)


def test_bad_carriers_are_refused():
    with pytest.raises(InputError, match="not the derivatives"):
        Carrier(np.exp, np.exp, np.cos)
    with pytest.raises(InputError, match="concave"):
        Carrier(np.exp, np.exp, np.exp)
