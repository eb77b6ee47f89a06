import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gelresid
from gelresid import (
    ConvergenceWarning,
    ConvexHullError,
    GELModel,
    IdentificationError,
    IdentificationWarning,
    InputError,
    datasets,
)
from gelresid.simulation import scenario
from tests.compare import assert_same_fit
from tests.reference import direct
from tests.samples import IHS, IV, METHODS, WEALTH, clustered_sample, count_sample, iv_frame
from tests.studies import solver
from tests.studies.harness import simulate


def transformed(seed, formula=IHS, start=0.1):
    data = scenario(1).draw(np.random.default_rng(seed), 100)[0]
    return GELModel(formula, data, params={"theta": start})


@pytest.mark.slow_except("^el")
@pytest.mark.parametrize("method", ["el", "et", "cue"])
def test_scenario_one_is_solved_and_verified(method):
    failed, errors, at_zero = simulate(solver.draw, 60, method, n_jobs=1).T
    assert not failed.any()
    assert errors.max() < 1e-10
    assert 0.2 < at_zero.mean() < 0.6


@pytest.mark.parametrize("method", [method for method in METHODS if method != "gmm"])
@pytest.mark.parametrize("adjust", [False, True])
def test_criterion_has_no_slope_at_the_estimate(method, adjust):
    formula, extra = "y ~ exp(linear(x)) + c*sin(x) | poly(x, 3)", ["resid^3"]
    model = GELModel(formula, count_sample(0), params={"c": 0}, extra_moments=extra)
    result = model.fit(method, adjust=adjust)
    # Each column of the root is a move that raises the likelihood ratio by about 1.
    for step in 1e-3 * np.linalg.cholesky(result.cov_params()).T:
        fits = (
            model.fit(method, adjust=adjust, fixed=dict(result.params + s)) for s in (step, -step)
        )
        up, down = (fit.overid_test().statistic for fit in fits)
        assert abs(up - down) / 2e-3 < 1e-5
        assert up + down > 2 * result.overid_test().statistic


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("adjust", [False, True])
def test_gradient_and_hessian_are_exact(method, adjust):
    formula, extra = "y ~ exp(linear(x)) + c*sin(x) | poly(x, 3)", ["resid^3"]
    model = GELModel(formula, count_sample(0), params={"c": 0}, extra_moments=extra)
    fit = model.fit(method, adjust=adjust and method != "gmm")._fit
    centre, objective = fit.params + 0.01, fit.objective
    local = objective.at(centre).derivatives
    for i, step in enumerate(1e-5 * np.eye(3)):
        up, down = objective.at(centre + step), objective.at(centre - step)
        assert (up.value - down.value) / 2e-5 == pytest.approx(local.gradient[i], rel=1e-5)
        change = up.derivatives.gradient - down.derivatives.gradient
        assert_allclose(change / 2e-5, local.hessian[i], rtol=1e-5)


def test_minimum_at_zero_still_gives_everything_but_a_wald_error():
    with pytest.warns(IdentificationWarning, match="flat in 'theta'.*no Wald standard error"):
        result = transformed(3).fit()
    assert result.converged
    assert result.params["theta"] == 0
    known = transformed(3).fit(fixed={"theta": 0})
    assert np.isnan(result.bse["theta"])
    assert result.overid_test().pvalue == pytest.approx(known.overid_test().pvalue)
    assert_allclose(
        result.residual_cdf([0.5], bias_correct=True).values,
        known.residual_cdf([0.5], bias_correct=True).values,
    )
    low, high = result.profile_conf_int("theta").iloc[0]
    assert low == pytest.approx(-high)
    assert result.lr_test(f"theta = {high}").pvalue == pytest.approx(0.05)
    with pytest.raises(IdentificationError, match="Use lr_test"):
        result.wald_test("theta = 0.1")


@pytest.mark.parametrize("bounds", [None, {"theta": (0, None)}])
def test_start_at_a_saddle_escapes(bounds):
    assert_same_fit(transformed(0, start=0).fit(bounds=bounds), transformed(0).fit())


def test_sign_follows_the_start():
    assert transformed(0, start=-0.1).fit().params["theta"] == pytest.approx(
        -transformed(0).fit().params["theta"]
    )


def test_equations_without_a_root_give_the_minimiser():
    with pytest.warns(IdentificationWarning) as caught:
        result = transformed(3, "asinh(theta*y)/theta ~ x | poly(x, 2)").fit()
    assert any("no root" in str(warning.message) for warning in caught)
    held = [result.model.fit(fixed={"theta": t}).overid_test().statistic for t in (0.02, 0.1, 0.5)]
    assert 0 < result.overid_test().statistic < min(held)


def test_runaway_gmm_is_reported():
    model = GELModel(WEALTH, datasets.load("wealth"), params={"theta": 0.1})
    with pytest.warns(ConvergenceWarning, match="'theta' runs away"):
        assert not model.fit("gmm").converged


def test_asymptote_is_not_a_minimum(iv):
    model = GELModel("-1 - abs(z1) ~ exp(a) | 1", iv, params={"a": 0})
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not model.fit("cue").converged


@pytest.mark.parametrize("method", ["el", "et", "cue", "etel"])
def test_running_out_of_iterations_shows_everywhere(method):
    with pytest.warns(ConvergenceWarning, match="maxiter=1"):
        result = transformed(0).fit(method, maxiter=1)
    assert not result.converged
    assert not result.convergence.outer_converged
    assert result.bse.isna().all()
    assert np.isnan(result.overid_test().pvalue)
    assert "NOT CONVERGED" in str(result.summary())
    assert "NOT CONVERGED" in str(gelresid.compare([result]))
    with pytest.raises(gelresid.ConvergenceError, match="needs a converged fit"):
        result.lr_test("x = 2")
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        result.residual_density()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["el", "et", "hd"])
def test_zero_outside_the_hull(iv, method):
    model = GELModel(IV, iv, extra_moments=["z1 - 100"])
    with pytest.raises(ConvexHullError, match="adjust=True.*cue"):
        model.fit(method)
    assert model.fit(method, adjust=True).overid_test().pvalue < 1e-6


@pytest.mark.parametrize("method", ["el", "et"])
def test_zero_on_the_edge_of_the_hull(iv, method):
    with pytest.raises(ConvexHullError, match="inside the convex hull"):
        GELModel("y ~ 0 | 0", iv, extra_moments=["z1 > 1", "z2"]).fit(method)


def test_infeasible_start_is_moved(iv, result):
    assert_same_fit(GELModel(IV, iv).fit(start_params=[1e4, 0]), result)


@pytest.mark.slow_except("^[0-3]$")
@pytest.mark.filterwarnings("ignore::gelresid.GELWarning")
@pytest.mark.parametrize("seed", range(40))
def test_cue_with_irrelevant_instruments_finds_the_global_minimum(seed):
    rng = np.random.default_rng(seed)
    z, error = rng.normal(size=(6, 100)), rng.standard_t(3, 100)
    data = iv_frame(rng, z, error * np.exp(z[0]), error, strength=0.0)
    angles = np.linspace(0, np.pi, 500)
    residuals = np.outer(np.cos(angles), data.y) + np.outer(np.sin(angles), data.x)
    bases = np.linalg.qr(residuals[:, :, None] * direct.design(data, *data.columns[2:]))[0]
    searched = (bases.sum(axis=1) ** 2).sum(axis=1).min()
    model = GELModel(f"y ~ 0 + x | {' + '.join(data.columns[2:])}", data)
    assert model.fit("cue").overid_test().statistic <= searched + 1e-8


@pytest.mark.slow_except("^[01]")
@pytest.mark.parametrize("seed", range(4))
def test_cue_with_few_clusters_finds_the_global_minimum(seed):
    data = clustered_sample(seed, 9)
    sums = pd.get_dummies(data.g).to_numpy(float).T
    z = direct.design(data, "z1", "z2", "z3")
    parts = np.array([sums @ (z * v[:, None]) for v in direct.design(data, "x", "y").T])
    mixes = np.random.default_rng(0).normal(size=(5000, 3)) @ [[1, 0, 0], [0, 1, 0], [-1, -2, 1]]
    bases = np.linalg.qr(np.tensordot(mixes, parts, 1))[0]
    searched = (bases.sum(axis=1) ** 2).sum(axis=1).min()
    assert GELModel(IV, data, groups="g").fit("cue").overid_test().statistic <= searched + 1e-8


def test_fixed_parameter_equals_moving_it_to_the_left(iv):
    fixed = GELModel("y ~ x + z3 | z1 + z2 + z3", iv).fit(fixed={"z3": 0.25})
    moved = GELModel("y - 0.25*z3 ~ x | z1 + z2 + z3", iv).fit()
    assert fixed.params["z3"] == 0.25
    assert np.isnan(fixed.bse["z3"])
    assert_allclose(fixed.tidy().iloc[:2], moved.tidy(), rtol=1e-8)
    assert fixed.df_overid == 2


def test_all_parameters_fixed(iv):
    result = GELModel(IV, iv).fit(fixed={"Intercept": 1, "x": 2})
    g = direct.design(iv, "z1", "z2", "z3") * (iv.y - 1 - 2 * iv.x).to_numpy()[:, None]
    assert result.overid_test().statistic == pytest.approx(direct.statistic(g), rel=1e-6)
    assert result.df_overid == 4


def test_constraint_equals_substitution(iv):
    constrained = GELModel(IV, iv).fit(constraints="x = 2*Intercept")
    substituted = GELModel("y ~ 0 + I(1 + 2*x) | z1 + z2 + z3", iv).fit()
    assert_allclose(constrained.params, np.array([1, 2]) * substituted.params.iloc[0])
    assert_allclose(constrained.bse, np.array([1, 2]) * substituted.bse.iloc[0])
    assert_allclose(constrained.overid_tests(), substituted.overid_tests())


def test_bounds(iv, result):
    model = GELModel(IV, iv)
    assert_same_fit(model.fit(bounds={"x": (0, 5), "Intercept": (None, 3)}), result)
    with pytest.warns(IdentificationWarning, match="'x' is on its bound"):
        bounded = model.fit(bounds={"x": (2.2, None), "Intercept": (0, 3)})
    assert bounded.params["x"] == 2.2
    assert_allclose(bounded.tidy(), model.fit(fixed={"x": 2.2}).tidy(), rtol=1e-7)
    assert bounded.profile_conf_int("x").iloc[0, 0] == 2.2


def test_too_few_moments_suggests_the_exogenous_regressors(mroz):
    model = GELModel("lwage ~ educ + exper + expersq | motheduc + fatheduc", mroz)
    wanted = r"4 parameters but only 3 moments.*\| motheduc \+ fatheduc \+ exper \+ expersq'"
    with pytest.raises(IdentificationError, match=wanted):
        model.fit()
    assert model.fit(fixed={"expersq": 0}).df_overid == 0


@pytest.mark.parametrize("right", ["a*b*x", "(a + b)*x", "exp(a + b)*x"])
def test_parameters_that_only_act_together(iv, right):
    model = GELModel(f"y ~ c + {right} | z1 + z2 + z3", iv, params={"c": 0, "a": 1, "b": 1})
    with pytest.raises(IdentificationError, match="do not determine 'a', 'b'"):
        model.fit()


def test_irrelevant_instrument(iv):
    z = direct.design(iv, "x")
    data = iv.assign(z=iv.z1 - z @ np.linalg.lstsq(z, iv.z1, rcond=None)[0])
    with pytest.raises(IdentificationError, match="do not determine.*'x'"):
        GELModel("y ~ x | z", data).fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ols"}, "method must be one of"),
        ({"cov_type": "hc3"}, "cov_type must be one of"),
        ({"fixed": {"X": 1}}, "Did you mean 'x'"),
        ({"fixed": {"x": np.nan}}, "finite number"),
        ({"bounds": {"x": (2, 1)}}, "lower < upper"),
        ({"bounds": {"x": (0, 1)}, "fixed": {"x": 3}}, "exclude the fixed"),
        ({"constraints": "x = 1, x = 2"}, "contradict"),
        ({"constraints": "x*x = -1"}, "No parameters were found that satisfy"),
        ({"start_params": [1, 2, 3]}, "one value for each"),
        ({"maxiter": -1}, "whole number"),
        ({"tol": 0}, "between 0 and 1"),
        ({"method": "gmm", "adjust": True}, "Use method='cue'"),
    ],
)
def test_bad_arguments(iv, options, message):
    with pytest.raises(InputError, match=message):
        GELModel(IV, iv).fit(**options)


def test_a_failed_fit_warns_again_of_what_is_taken_from_it(iv):
    with pytest.warns(ConvergenceWarning):
        failed = GELModel("y ~ x | z1 + z2 + z3", iv).fit(maxiter=0)
    for call in (failed.predict, lambda: failed.expectation("resid^2")):
        with pytest.warns(ConvergenceWarning, match="from a fit that did not converge"):
            call()
