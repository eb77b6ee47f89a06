"""Every block's parameters get a start, whatever their units, and feasible points are found."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gelresid import GELModel
from tests.compare import assert_close, assert_same_fit
from tests.samples import IV, iv_sample, skewed_sample

DEMAND = "consump ~ price + income | income + farmPrice + trend"
SUPPLY = [
    f"(consump - s0 - s1*price - s2*farmPrice - s3*trend)*{z}"
    for z in ("1", "income", "farmPrice", "trend")
]


@pytest.fixture
def kmenta():
    """Kmenta (1986), supply and demand for food, from R's systemfit package."""
    return pd.read_csv(Path(__file__).parents[1] / "reference" / "data" / "kmenta.csv")


def market(data):
    starts = dict.fromkeys(["s0", "s1", "s2", "s3"], 0)
    return GELModel(DEMAND, data, params=starts, extra_moments=SUPPLY)


@pytest.mark.slow_except("^1$")
@pytest.mark.parametrize("unit", [1, 1e6, 1e-6])
def test_system_from_zero_starts(kmenta, unit):
    result = market(kmenta.assign(consump=kmenta.consump * unit, income=kmenta.income / unit)).fit()
    found = [result.params["price"] / unit, result.overid_test().statistic]
    assert_allclose(found, [-0.2201, 3.521], rtol=1e-3)


@pytest.mark.parametrize("method", ["et", "hd"])
def test_just_identified_equation_leaves_the_other_as_it_was(kmenta, method):
    system, alone = market(kmenta).fit(method), GELModel(DEMAND, kmenta).fit(method)
    assert_allclose(system.params[:3], alone.params, rtol=1e-6)
    assert system.overid_test().statistic == pytest.approx(alone.overid_test().statistic)


@pytest.mark.slow
def test_system_given_as_a_function(kmenta):
    def moments(b, data):
        quantity, price, income, farm, trend = data.T
        z = np.array([np.ones(len(data)), income, farm, trend])
        demand = quantity - b[0] - b[1] * price - b[2] * income
        supply = quantity - b[3] - b[4] * price - b[5] * farm - b[6] * trend
        return np.vstack([z * demand, z * supply]).T

    data = kmenta[["consump", "price", "income", "farmPrice", "trend"]].to_numpy()
    result = GELModel.from_moments(moments, data, dict.fromkeys("abcdefg", 0)).fit()
    assert_allclose([result.params["b"], result.overid_test().statistic], [-0.2201, 3.521], 1e-3)


def test_restriction_across_equations_equals_its_test(kmenta):
    model = market(kmenta)
    free, tied = model.fit(), model.fit(constraints="price = -s1")
    rise = tied.overid_test().statistic - free.overid_test().statistic
    assert tied.params["price"] == pytest.approx(-tied.params["s1"])
    assert free.lr_test("price = -s1").statistic == pytest.approx(rise, rel=1e-5)


@pytest.mark.parametrize("unit", [1, 1e6, 1e-6])
@pytest.mark.parametrize(
    ("extra", "names"),
    [
        (["s^2 - resid^2"], "s"),
        (["exp(s) - resid^2"], "s"),
        (["s^3 - abs(resid)^3"], "s"),
        (["resid^2/s^2 - 1"], "s"),
        (["resid^4 - k*s^4", "resid^2 - s^2"], "sk"),
        (["resid^2 - exp(s + k*z1)", "(resid^2 - exp(s + k*z1))*z1"], "sk"),
    ],
)
def test_extra_moments_with_their_own_parameters_change_nothing_else(extra, names, unit):
    data = iv_sample(0, 100)
    alone = GELModel(IV, data).fit()
    starts = dict.fromkeys(names, 0)
    result = GELModel(IV, data.assign(y=data.y * unit), params=starts, extra_moments=extra).fit()
    assert_allclose(result.params[:2] / unit, alone.params, rtol=1e-6)
    assert_allclose(result.overid_test().statistic, alone.overid_test().statistic, rtol=1e-6)
    assert_allclose(result.first_stage().f_statistic, alone.first_stage().f_statistic, rtol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_three_normal_moments_from_zero(seed):
    def moments(b, x):
        mean, sd = b
        return np.c_[x - mean, sd**2 - (x - mean) ** 2, x**3 - mean * (mean**2 + 3 * sd**2)]

    x = np.random.default_rng(seed).normal(4, 2, 200) * [1, 1e4, 1e-4][seed % 3]
    extra, zeros = ["s^2 - resid^2", "x^3 - mu*(mu^2 + 3*s^2)"], {"mu": 0, "s": 0}
    near = GELModel.from_moments(moments, x, {"mu": x.mean(), "s": x.std()}).fit()
    formula = GELModel("x - mu ~ 0 | 1", {"x": x}, params=zeros, extra_moments=extra)
    assert_same_fit(formula.fit(), near, rtol=1e-6)
    assert_same_fit(GELModel.from_moments(moments, x, zeros).fit(), near, rtol=1e-6)


def test_rejected_model_keeps_the_minimum_that_its_start_leads_to():
    extra = ["resid^2 - s^2", "resid^3"]
    model = GELModel(IV, skewed_sample(46, 100), params={"s": 1}, extra_moments=extra)
    held = model.fit(fixed={"Intercept": 1.38, "x": 1.14, "s": 1.655})
    assert model.fit().overid_test().statistic <= held.overid_test().statistic


def test_minimum_from_the_users_start_is_not_set_aside_as_remote():
    extra = ["resid^2 - s^2", "resid^3"]
    model = GELModel(IV, skewed_sample(71, 100), params={"s": 1}, extra_moments=extra)
    held = model.fit(fixed={"Intercept": 0.979, "x": 1.446, "s": 1.133})
    assert model.fit().overid_test().statistic <= held.overid_test().statistic < 30


@pytest.mark.slow
def test_feasible_point_is_found_where_two_equations_can_become_one(kmenta):
    result = market(kmenta).fit(fixed={"s3": 0})
    b, probs = result.params, result.implied_probs.to_numpy()
    demand = kmenta.consump - b.Intercept - b.price * kmenta.price - b.income * kmenta.income
    supply = kmenta.consump - b.s0 - b.s1 * kmenta.price - b.s2 * kmenta.farmPrice
    z = kmenta[["income", "farmPrice", "trend"]].assign(one=1).to_numpy()
    assert probs.min() > 0
    assert_close((np.array([demand, supply]) * probs) @ z, 0, atol=1e-7)
    # SLSQP on the probabilities themselves finds a feasible point whose ratio is 111.2.
    assert result.overid_test().statistic < 111.2


@pytest.mark.slow
def test_restricted_fit_near_the_edge_of_the_hull_equals_the_path_from_the_estimate(kmenta):
    model = market(kmenta)
    free, held = model.fit(), model.fit(fixed={"s3": 0.05})
    rise = held.overid_test().statistic - free.overid_test().statistic
    assert rise == pytest.approx(free.lr_test("s3 = 0.05").statistic, rel=1e-5)


@pytest.mark.parametrize("seed", [20, 41, 51])
def test_hull_is_found_from_afar_where_cue_and_adjusted_el_do_not_find_it(seed):
    data = iv_sample(seed, 10)
    model = GELModel(IV, data)
    result = model.fit(start_params=model.fit("cue").params + [30, -30])
    probs, z = result.implied_probs, data[["z1", "z2", "z3"]].assign(one=1)
    assert probs.min() > 0
    assert_close((probs * result.resid) @ z, 0, atol=1e-7)
