import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS
from scipy import optimize, stats

from gelresid import GELModel, IdentificationError, IdentificationWarning, InputError, datasets
from tests.compare import assert_close, assert_mean
from tests.reference import direct
from tests.samples import EULER, IV, METHODS, iv_sample
from tests.studies import robustness
from tests.studies.harness import simulate


@pytest.fixture
def stack_loss():
    data = sm.datasets.stackloss.load_pandas().data.rename(columns={"AIRFLOW": "Air.Flow"})
    return GELModel("STACKLOSS ~ Air.Flow + WATERTEMP + ACIDCONC", data).fit()


def weak_fit(seed, strength, method="el"):
    return GELModel(IV, iv_sample(seed, 250, strength=strength, endogeneity=0.8)).fit(method)


def sargan(data, *instruments):
    z = np.linalg.qr(direct.design(data, *instruments))[0]
    x = direct.design(data, "x")
    errors = data.y - x @ np.linalg.lstsq(z.T @ x, z.T @ data.y, rcond=None)[0]
    return ((z.T @ errors) ** 2).sum() / errors.var()


def test_stack_loss_figures_of_statsmodels_emplike(stack_loss):
    assert stack_loss.lr_test("Air.Flow = 0.5").statistic == pytest.approx(1.932529, abs=1e-6)
    assert_close(stack_loss.profile_conf_int().loc["Air.Flow"], [0.41969832, 0.98571673], atol=1e-7)


@pytest.mark.parametrize(
    ("value", "expected"), [(-1, 80.637), (0, 27.248), (2, 54.693), (3, 95.15)]
)
def test_far_null_reaches_the_least_of_400_random_starts(stack_loss, value, expected):
    assert stack_loss.lr_test({"Air.Flow": value}).statistic == pytest.approx(expected, abs=5e-3)


@pytest.mark.parametrize("method", ["el", "et"])
def test_null_outside_the_hull(iv, method):
    result = GELModel("y ~ 1", iv).fit(method)
    for test in (result.lr_test, result.lm_test, result.ar_test, result.k_test):
        outcome = test("Intercept = 100")
        assert np.isposinf(outcome.statistic)
        assert 0 <= outcome.pvalue < 1e-300


@pytest.mark.parametrize("method", METHODS)
def test_profile_endpoints_meet_the_critical_value(iv, method):
    result = GELModel(IV, iv).fit(method)
    for name, ends in result.profile_conf_int(alpha=0.1).iterrows():
        assert ends[0] < result.params[name] < ends[1]
        assert_close([result.lr_test({name: end}).pvalue for end in ends], 0.1, rtol=1e-6)


def test_profile_of_nonlinear_models(wealth):
    euler = GELModel(EULER, datasets.load("euler"), params={"beta": 1, "gamma": 1}).fit()
    for result, name in ((wealth, "theta"), (euler, "gamma")):
        for end in result.profile_conf_int(name).loc[name]:
            rise = (
                result.model.fit(fixed={name: end}).overid_test().statistic
                - result.overid_test().statistic
            )
            assert rise == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-6)


def test_statistics_follow_their_definitions(iv, result):
    z, x = direct.design(iv, "z1", "z2", "z3"), direct.design(iv, "x")

    def criterion(intercept):
        return direct.statistic(z * (iv.y - intercept - 2.2 * iv.x).to_numpy()[:, None])

    least = optimize.minimize_scalar(criterion, bounds=(0.8, 1.2)).fun
    assert result.ar_test("x = 2.2").statistic == pytest.approx(least, rel=1e-6)
    assert result.lr_test("x = 2.2").statistic == pytest.approx(
        least - result.overid_test().statistic, rel=1e-6
    )
    assert [test("x = 2.2").df for test in (result.ar_test, result.k_test, result.lr_test)] == [
        3,
        1,
        1,
    ]
    held = result.model.fit(fixed={"Intercept": 1, "x": 2.2})
    g, weighted = z * held.resid.to_numpy()[:, None], (z.T * held.implied_probs.to_numpy()) @ x
    sigma, h, _ = direct.matrices(g, weighted)
    step = h @ g.mean(axis=0)
    joint = "Intercept = 1, x = 2.2"
    assert result.k_test(joint).statistic == pytest.approx(
        len(g) * step @ np.linalg.solve(sigma, step)
    )
    score = weighted.T @ held.multipliers * len(g)
    assert result.lm_test(joint).statistic == pytest.approx(
        score @ direct.matrices(g, z.T @ x / len(g))[0] @ score / len(g)
    )
    gap = result.params - [1, 2.2]
    assert result.wald_test(joint).statistic == pytest.approx(
        gap @ np.linalg.solve(result.cov_params(), gap)
    )


@pytest.mark.parametrize("method", METHODS)
def test_all_tests_agree_in_large_samples(method):
    data = iv_sample(1, 50_000)
    result = GELModel(IV, data).fit(method)
    null = {"x": result.params["x"] + 2 * result.bse["x"]}
    found = [
        test(null).statistic
        for test in (result.wald_test, result.lr_test, result.lm_test, result.k_test)
    ]
    assert_close(found, 4, rtol=0.05)
    subsets = [result.overid_test(kind, subset=["z3"]).statistic for kind in ("lr", "lm", "j")]
    # With errors of one variance, the limit is the difference of two of Sargan's statistics.
    expected = sargan(data, "z1", "z2", "z3") - sargan(data, "z1", "z2")
    assert_close(subsets, expected, rtol=0.05)


@pytest.mark.parametrize("moment", ["z1", "z3"])
def test_subset_is_the_difference_of_two_fits(iv, result, moment):
    rest = GELModel(f"{IV} - {moment}", iv).fit().overid_test().statistic
    outcome = result.overid_test(subset=[moment])
    assert (outcome.statistic, outcome.df) == (
        pytest.approx(result.overid_test().statistic - rest),
        1,
    )


@pytest.mark.slow_except("^1-")
@pytest.mark.parametrize("test", ["k", "ar"])
@pytest.mark.parametrize(
    ("seed", "strength"), [(0, 0.04), (1, 0.11), (2, 0.07), (3, 0.06), (4, 0.5)]
)
def test_confidence_set_is_what_the_test_accepts(test, seed, strength):
    result = weak_fit(seed, strength)
    found, run = result.robust_conf_set("x", test=test), getattr(result, f"{test}_test")
    for value in [-1e4, *np.linspace(-1, 5, 13), 1e4]:
        pvalue = run({"x": value}).pvalue
        assert pvalue >= 0.05 if value in found else pvalue < 0.05
    for end in np.ravel(found.intervals):
        assert np.isinf(end) or run({"x": end}).pvalue == pytest.approx(0.05, rel=1e-5)


@pytest.mark.slow
def test_sets_may_be_unbounded_split_or_empty(iv):
    assert_close(weak_fit(0, 0.04).profile_conf_int("x").iloc[0], [-np.inf, np.inf])
    assert not weak_fit(0, 0.04).robust_conf_set("x").is_bounded
    assert len(weak_fit(1, 0.11).robust_conf_set("x").intervals) == 2
    invalid = GELModel(IV, iv.assign(y=iv.y + iv.z1 - iv.z2)).fit()
    assert invalid.robust_conf_set("x", test="ar").is_empty


@pytest.mark.slow
def test_robust_tests_hold_their_size_where_wald_does_not():
    ar, k, wald, failed = simulate(robustness.weak, 80, "el", n_jobs=1).mean(axis=0)
    assert max(ar, k) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 80)
    assert wald > 0.2
    assert not failed


def weak_pvalues(seed, size=5000):
    """Give our AR and K p-values for the true slope, and Anderson and Rubin's and Kleibergen's."""
    data = iv_sample(seed, size, strength=np.sqrt(1 / (3 * size)), endogeneity=0.8)
    result, centred = GELModel(IV, data).fit(), data - data.mean()
    z = np.linalg.qr(centred[["z1", "z2", "z3"]])[0]
    errors, x = (centred.y - 2 * centred.x).to_numpy(), centred.x.to_numpy()
    explained, rest = z.T @ errors, errors - z @ (z.T @ errors)
    variance, direction = rest @ rest / (size - 4), z.T @ (x - errors * (x @ rest) / (rest @ rest))
    ar = stats.f.sf(explained @ explained / (3 * variance), 3, size - 4)
    k = stats.chi2.sf((explained @ direction) ** 2 / (direction @ direction * variance), 1)
    return [result.ar_test("x = 2").pvalue, result.k_test("x = 2").pvalue], [ar, k]


@pytest.mark.slow
def test_robust_tests_follow_the_classical_ones_under_weak_instruments():
    """The classical tests have the right size here, and pairing removes nearly all the noise."""
    ours, classical = simulate(weak_pvalues, 24, n_jobs=1).transpose(1, 0, 2)
    assert_mean(ours - classical, 0, within=0.02)


@pytest.mark.slow_except("^et$")
@pytest.mark.parametrize("method", ["el", "et", "cue", "etel"])
def test_misspecified_covariance_is_the_infinitesimal_jackknife(method):
    data = iv_sample(0, 40).assign(y=lambda d: d.y + 0.3 * d.z1)
    counts = 10**6 + 100 * np.array([np.eye(40), -np.eye(40)])
    start = GELModel(IV, data).fit(method, cov_type="misspecified")
    up, down = (
        np.array(
            [
                GELModel(IV, data, freq_weights=c).fit(method, start_params=start.params).params
                for c in side
            ]
        )
        for side in counts
    )
    shares = (up - down) / 2e-4
    assert_close(start.cov_params(), shares.T @ shares, rtol=1e-4)


def test_first_stage_is_linearmodels(mroz, wage):
    formula = "lwage ~ 1 + exper + expersq + [educ ~ motheduc + fatheduc]"
    theirs = (
        IV2SLS.from_formula(formula, mroz)
        .fit(cov_type="robust")
        .first_stage.diagnostics.loc["educ"]
    )
    ours = wage.first_stage()
    assert list(ours.index) == ["educ"]
    assert_close(ours.iloc[0, :3], [theirs["partial.rsquared"], theirs["f.stat"] / 2, 2])
    assert "may be weak for 'x'" in str(weak_fit(0, 0.04).summary())


def test_bad_hypotheses(iv, result):
    held = GELModel(IV, iv).fit(fixed={"x": 2})
    for request, error, message in (
        (lambda: result.lr_test("xx = 0"), InputError, "Did you mean 'x'"),
        (lambda: result.wald_test("1 = 1"), InputError, "must involve a parameter"),
        (lambda: held.lr_test("x = 2"), InputError, "already imposes x = 2"),
        (lambda: held.t_test("x = 1"), InputError, "contradict"),
        (lambda: held.robust_conf_set("x"), InputError, "is fixed"),
        (lambda: result.overid_test(subset=["z4"]), InputError, "not a moment"),
        (lambda: result.overid_test(subset=["z1", "z2", "z3"]), IdentificationError, "At most 2"),
    ):
        with pytest.raises(error, match=message):
            request()


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("Intercept = x = 1.5", "Intercept = 1.5, x = 1.5"),
        ("x = -2*-Intercept", "x = 2*Intercept"),
        ("x/-2 == +1 - 2", "x = 2"),
        ("x - -1e-1", "x + 0.1 = 0"),
    ],
)
def test_spellings_of_a_hypothesis(result, written, meant):
    found, expected = result.wald_test(written), result.wald_test(meant)
    assert (found.statistic, found.df) == pytest.approx((expected.statistic, expected.df))


def test_constraint_carries_a_bound_to_another_parameter(iv):
    model, tie = GELModel(IV, iv), "x = 2*Intercept"
    with pytest.warns(IdentificationWarning, match="'Intercept', 'x' is on its bound"):
        assert model.fit(constraints=tie, bounds={"x": (2.4, None)}).bse.isna().all()
    free = model.fit(constraints=tie)
    edge = free.params["x"] - 0.5 * free.bse["x"]
    ends = model.fit(constraints=tie, bounds={"x": (edge, None)}).profile_conf_int()
    assert_close(ends, np.outer([0.5, 1], [edge, free.profile_conf_int("x").iloc[0, 1]]))
