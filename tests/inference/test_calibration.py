"""The wild bootstrap, the jackknife and the covariances for many moments."""

import itertools
from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import gelresid
from gelresid import (
    ConvergenceError,
    ConvergenceWarning,
    GELModel,
    GELWarning,
    InputError,
    UnsupportedError,
)
from tests.compare import assert_close
from tests.samples import (
    IV,
    METHODS,
    clustered_sample,
    count_sample,
    iv_frame,
    iv_sample,
    serial_sample,
    wild_signs,
)
from tests.studies import small_samples

WILD = {"calibration": "bootstrap", "seed": 0}
MODELS = {
    "rows": lambda: GELModel(IV, iv_sample(1, 80)),
    "weights": lambda: GELModel(IV, iv_sample(1, 80), weights=np.resize([1.0, 3], 80)),
    "repeats": lambda: GELModel(IV, iv_sample(1, 80), freq_weights=np.resize([1, 3], 80)),
    "clusters": lambda: GELModel(IV, clustered_sample(1, 30), groups="g"),
    "smoothed": lambda: GELModel(IV, serial_sample(1, 200), smooth=2),
}


def mean_draw(result, null, reps):
    """Give the mean of the bootstrap's ratios, for overidentification or for a restriction."""
    call = partial(result.lr_test, null) if null else result.overid_test
    test = call(calibration="bartlett", reps=reps, seed=0)
    return test.details["Bartlett factor"] * test.df


@pytest.mark.parametrize("method", ["el", "cue"])
@pytest.mark.parametrize("null", [None, {"x": 2}])
def test_draw_is_a_fit_to_data_whose_errors_changed_sign(method, null):
    data = iv_sample(1, 80)
    result, under = (GELModel(IV, data).fit(method, fixed=fixed) for fixed in (None, null))
    z, x = sm.add_constant(data[["z1", "z2", "z3"]]).to_numpy(), sm.add_constant(data[["x"]])
    errors = under.resid.to_numpy()
    moments = z * errors[:, None]
    loadings = (z * (moments @ np.linalg.inv(moments.T @ moments))).sum(axis=1) / 4
    expected = []
    for signs in wild_signs(0, 3, 80):
        regressors = x + np.outer((signs - 1) * errors, loadings @ x)
        model = GELModel.from_arrays(
            regressors @ under.params.to_numpy() + signs * errors, regressors, z
        )
        refit = model.fit(method)
        expected.append((refit.lr_test("x = 2") if null else refit.overid_test()).statistic)
    assert_close(mean_draw(result, null, 3), np.mean(expected), 1e-5)


def test_calibration_has_no_units():
    data, formula = count_sample(0, 100), "boxcox(y, lam) ~ x | poly(x, 3)"
    data["y"] = (4 + 0.5 * data.x + 0.3 * data.u) ** 2
    fits = [
        GELModel(formula, data.assign(y=data.y * unit), params={"lam": 0.5}).fit()
        for unit in (1, 20)
    ]
    assert_close(*(mean_draw(fit, {"lam": 0.5}, 5) for fit in fits), 1e-4, 1e-6)


@pytest.mark.slow_except("^(?!etel)")
@pytest.mark.parametrize("method", METHODS)
def test_large_sample_calibration_is_chi_squared(method):
    result = GELModel(IV, iv_sample(0, 1000)).fit(method)
    options = {"calibration": "bartlett", "reps": 100, "seed": 0}
    for test in (
        result.overid_test(**options),
        result.lr_test("x = 2", **options),
        *[result.overid_test(subset="z1", **options) for _ in range(method == "el")],
    ):
        factor = test.details["Bartlett factor"]
        assert abs(factor - 1) < 3 * np.sqrt(2 / test.df / 100)
        assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic / factor, test.df))


@pytest.mark.slow
def test_calibration_removes_the_excess_of_small_samples():
    design, ratios, factors = small_samples.DESIGNS["the same, χ²(1) errors"], [], []
    for seed in range(250):
        test = design(seed).fit().overid_test(calibration="bartlett", reps=100, seed=seed)
        ratios.append(test.statistic / test.df)
        factors.append(test.details["Bartlett factor"])
    corrected = np.divide(ratios, factors)
    assert np.mean(ratios) - 1 > 3 * stats.sem(ratios)
    assert abs(corrected.mean() - 1) < 3 * stats.sem(corrected)


@pytest.mark.slow_except("rows")
@pytest.mark.parametrize("kind", ["bootstrap", "bartlett"])
@pytest.mark.parametrize("sampling", MODELS)
def test_interval_ends_where_the_test_turns(kind, sampling):
    result, options = MODELS[sampling]().fit(), {"calibration": kind, "reps": 199, "seed": 3}
    centre = result.params["x"]
    for end in result.profile_conf_int("x", 0.1, **options).iloc[0]:
        inside, outside = (
            result.lr_test({"x": centre + f * (end - centre)}, **options) for f in (0.97, 1.03)
        )
        assert inside.pvalue > 0.1 >= outside.pvalue


@pytest.mark.slow_except("exp")
@pytest.mark.filterwarnings("ignore:In many bootstrap samples")
@pytest.mark.parametrize(("formula", "starts"), [("y ~ 1", None), ("y ~ exp(a) | 1", {"a": 4})])
def test_infinite_ratio_is_as_rare_as_signs_that_all_agree(formula, starts):
    data = iv_sample(0, 60)
    model = GELModel(formula, data.assign(y=data.y + 50), groups=np.arange(60) % 4, params=starts)
    result, null = model.fit(), {model.exog_names[0]: 0}
    test = result.lr_test(null, reps=199, **WILD)
    assert np.isinf(test.statistic)
    assert test.pvalue == pytest.approx(1 / 8, abs=3 * np.sqrt(7 / 64 / 199))
    with pytest.raises(ConvergenceError, match="infinite.*calibration='bootstrap'"):
        result.lr_test(null, calibration="bartlett")


@pytest.mark.parametrize("option", [{"reps": 999}, {"seed": 0}, {"n_jobs": 2}])
def test_options_without_a_calibration_bring_a_warning(result, option):
    for call in (
        result.overid_test,
        partial(result.lr_test, "x = 2"),
        partial(result.profile_conf_int, "x"),
        result.estimate("2*x").profile_conf_int,
        result.estimate(["2*x"]).profile_conf_int,
    ):
        with pytest.warns(GELWarning, match=f"no use of {next(iter(option))}="):
            assert repr(call(**option)) == repr(call())


def test_seed_fixes_the_calibration(result):
    first, again, other = (
        result.overid_test(calibration="bootstrap", seed=s).pvalue for s in (1, 1, 2)
    )
    assert first == pytest.approx(again)
    assert first != pytest.approx(other)


@pytest.mark.slow
def test_workers_do_not_change_the_calibration(result):
    options = {"calibration": "bartlett", "reps": 600, "seed": 1}
    alone, shared = (result.lr_test("x = 2", n_jobs=jobs, **options).pvalue for jobs in (1, 2))
    assert alone == pytest.approx(shared, rel=1e-9)


@pytest.mark.slow
def test_few_clusters_cannot_reject_what_signs_cannot_tell():
    data = iv_sample(0, 60)
    result = GELModel("y ~ 1", data.assign(y=data.y + 50), groups=np.arange(60) % 4).fit("cue")
    # Two of the sixteen patterns of signs give back the sample.
    assert result.lr_test("Intercept = 0", **WILD).pvalue == pytest.approx(1 / 8, abs=0.035)


def test_unusable_calibrations(result):
    with pytest.raises(InputError, match="'bootstrap', 'bartlett'"):
        result.lr_test("x = 2", calibration="wild")
    with pytest.raises(InputError, match="10 draws cannot give.*at least 19"):
        result.profile_conf_int("x", reps=10, **WILD)
    with pytest.raises(InputError, match="reps may be at most"):
        result.overid_test(reps=10**12, **WILD)


@pytest.mark.parametrize(
    ("design", "cause"),
    [
        ({"n": 250, "count": 20}, "250 rows are few for 21 moments"),
        ({"n": 200, "clusters": 20}, "20 clusters are few"),
        ({"n": 200, "persistence": 0.7}, "independent windows are few"),
        ({"n": 2000}, None),
    ],
)
def test_summary_says_when_chi_squared_fails(design, cause):
    notes = [n for n in small_samples.model(1, **design).fit().summary().notes if "trusted" in n]
    assert [cause in note and "calibration='bootstrap'" in note for note in notes] == [True] * bool(
        cause
    )


def test_summary_comments_on_engels_model():
    data = sm.datasets.engel.load_pandas().data
    result = GELModel("asinh(0.08*foodexp)/0.08 ~ income | poly(income, 4)", data).fit()
    assert "cannot be trusted" in " ".join(result.summary().notes)


@pytest.mark.slow_except("^el|options6")
@pytest.mark.parametrize(
    ("method", "options"),
    [
        *itertools.product(["el", "etel", "gmm"], [{}, {"groups": "g"}]),
        ("gmm", {"groups": "g", "weights": "w"}),
        ("cue", {"weights": "w"}),
    ],
)
def test_jackknife_is_that_of_refits(method, options, tmp_path):
    formula = "y ~ x | z1 + z2"
    data = iv_sample(2, 120 if "groups" in options else 40).assign(
        g=lambda d: d.index % 40, w=lambda d: 1 + d.index % 4
    )
    result = GELModel(formula, data, **options).fit(method, cov_type="jackknife")
    refits = [GELModel(formula, data[data.g != g], **options).fit(method).params for g in range(40)]
    assert_close(result.cov_params(), 39 * np.cov(np.transpose(refits), ddof=0), 1e-5)
    result.save(tmp_path / "fit.gel")
    assert_close(gelresid.load(tmp_path / "fit.gel").bse, result.bse)


def test_jackknife_of_a_mean_and_of_repeated_rows(iv):
    counts = np.resize([1, 2, 3], 200)
    result = GELModel("y ~ 1", iv, freq_weights=counts).fit(cov_type="jackknife")
    assert_close(result.bse, [stats.sem(iv.y.repeat(counts))])


def test_jackknife_that_fails_gives_no_number():
    with pytest.warns(ConvergenceWarning, match="could not be fitted without"):
        result = GELModel(
            "y ~ 1", {"y": [0.0, 1, 3, 7], "z": [-1.0, 1, 2, 3]}, extra_moments=["z"]
        ).fit(cov_type="jackknife")
    assert result.bse.isna().all()
    with pytest.raises(UnsupportedError, match="smoothed series"):
        MODELS["smoothed"]().fit(cov_type="jackknife")


@pytest.mark.parametrize("method", ["el", "cue"])
def test_many_moments_is_newey_and_windmeijers(method):
    rng = np.random.default_rng(0)
    error, *instruments = rng.normal(size=(9, 150))
    data = iv_frame(rng, np.array(instruments), error, error, strength=0.3)
    model = GELModel(f"y ~ x | {' + '.join(data.columns[2:])}", data)
    result = model.fit(method, cov_type="many")
    z, x = (sm.add_constant(data[names]).to_numpy() for names in (list(data.columns[2:]), ["x"]))

    def criterion(params):
        return (
            model.fit(method, fixed=dict(zip(model.exog_names, params, strict=True)))
            .overid_test()
            .statistic
            / 2
        )

    hessian = sm.tools.numdiff.approx_hess3(result.params.to_numpy(), criterion, 1e-3)
    jacobian, moments = (
        150 * (z.T * result.implied_probs.to_numpy()) @ x,
        z.T * result.resid.to_numpy(),
    )
    half = np.linalg.solve(hessian, jacobian.T)
    assert_close(result.cov_params(), half @ np.linalg.solve(moments @ moments.T, half.T), 1e-3)


def test_many_moments_is_windmeijers_for_two_steps():
    data = iv_sample(0, 60, heteroskedastic=True)
    result = GELModel(IV, data).fit("gmm", cov_type="many")
    z, x = (sm.add_constant(data[names]).to_numpy() for names in (["z1", "z2", "z3"], ["x"]))

    def omega(params):
        return (z.T * (data.y.to_numpy() - x @ params) ** 2) @ z

    def influence(variance):
        weighted = np.linalg.solve(variance, z.T @ x).T
        return np.linalg.solve(weighted @ z.T @ x, weighted)

    first = influence(z.T @ z) @ z.T @ data.y
    pull = optimize.approx_fprime(first, lambda p: influence(omega(p)) @ z.T @ data.y, 1e-7)
    before, after = (influence(v) @ omega(first) @ influence(v).T for v in (z.T @ z, omega(first)))
    assert_close(
        result.cov_params(), after + pull @ after + after @ pull.T + pull @ before @ pull.T, 1e-5
    )
