"""The guards and the resampling of fixed effects, absorbed and written as dummies."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from gelresid import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    GELModel,
    IdentificationError,
    IdentificationWarning,
    UnsupportedError,
    datasets,
    load,
)
from tests.compare import assert_close, assert_reopens
from tests.samples import METHODS, panel_sample
from tests.studies import few_clusters

ignoring_few_clusters = pytest.mark.filterwarnings("ignore:Some estimates rest on few")


def by_moments(data, **options):
    x = np.column_stack([np.ones(len(data)), data.d, pd.get_dummies(data.t, drop_first=True)])
    starts = dict.fromkeys(["a", "d", *(f"t{i}" for i in range(x.shape[1] - 2))], 0.0)
    return GELModel.from_moments(
        lambda b, frame: x * (frame.y.to_numpy() - x @ b)[:, None], data, starts, **options
    )


SPELLINGS = {
    "both absorbed": lambda d: GELModel("y ~ d", d, absorb="id + t", groups="id"),
    "years absorbed": lambda d: GELModel("y ~ d", d, absorb="t", groups="id"),
    "units absorbed": lambda d: GELModel("y ~ d + C(t)", d, absorb="id", groups="id"),
    "year dummies": lambda d: GELModel("y ~ d + C(t)", d, groups="id"),
    "all dummies": lambda d: GELModel("y ~ d + C(id, contr.sum) + C(t)", d, groups="id"),
    "the untreated": lambda d: GELModel("y ~ d + C(t)", d.assign(d=1 - d.d), groups="id"),
    "two periods": lambda d: GELModel("y ~ d", d[d.t.isin([3, 4])], absorb="id + t", groups="id"),
    "a system": lambda d: GELModel({"a": "y ~ d + C(t)", "b": "I(y^2) ~ t"}, d, groups="id"),
    "counts": lambda d: GELModel("y ~ d", d, absorb="t", groups="id", freq_weights=1 + d.t % 2),
    "moments": lambda d: by_moments(d, groups="id"),
    "gradient": lambda d: GELModel("I(y + 9) ~ exp(linear(d + t)) | gradient()", d, groups="id"),
    "median": lambda d: GELModel("y ~ d + t", d, groups="id", quantile=0.5),
}


@pytest.mark.slow_except("-2$")
@pytest.mark.filterwarnings("ignore:.*too few rows beyond")
@pytest.mark.parametrize("treated", [1, 2, 3])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_few_treated_clusters_are_warned_of(spelling, treated):
    message = rf"low for '(a_)?d' \({treated}\.\d\).* no call here gives a valid test"
    with pytest.warns(DataWarning, match=message):
        result = SPELLINGS[spelling](few_clusters.sample(0, 40, treated)).fit()
    assert "no call here" in " ".join(result.summary().notes)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_many_treated_clusters_are_not(spelling):
    assert SPELLINGS[spelling](few_clusters.sample(0, 40, 12)).fit().converged


@pytest.mark.parametrize("spelling", ["both absorbed", "all dummies", "moments"])
def test_few_controls_and_far_values_are_noted(spelling):
    data = few_clusters.sample(0, 40, 38)
    far = np.random.default_rng(0).normal(size=320) * np.where(data.id < 2, 30, 1)
    for rows in (data, data.assign(d=far)):
        notes = " ".join(SPELLINGS[spelling](rows).fit().summary().notes)
        assert re.search(r"low for 'd' \([12]\.\d\)", notes)


def test_the_count_is_satterthwaites_and_the_named_call_runs():
    # A treated cluster's squared weight is to a control's as 1/3^2 is to 1/7^2.
    shares = np.repeat([1 / 9, 1 / 49], [3, 7])
    count = shares.sum() ** 2 / (shares**2).sum()
    with pytest.warns(DataWarning, match=rf"'d' \({count:.1f}\).*fit\('cue'\).lr_test"):
        result = SPELLINGS["both absorbed"](few_clusters.sample(0, 10, 3)).fit("cue")
    assert result.lr_test("d = 0", calibration="bootstrap", reps=99, seed=0).pvalue > 0.05


def test_a_dummy_for_three_rows_is_noted():
    data = panel_sample(0, 50, 4).assign(d=lambda d: d.index < 3)
    notes = GELModel("y ~ d", data.astype(float)).fit().summary().notes
    assert "rows is low for 'd' (3.1)" in " ".join(notes)


def test_what_cluster_dummies_still_cannot_do():
    data = panel_sample(0, 40, 5)
    with pytest.raises(DataError, match="out the one row 0 .*absorb="):
        GELModel("y ~ x + C(id)", data.drop([1, 2, 3, 4]), groups="id")
    with pytest.raises(DataError, match="more clusters than moments, unless .* just identified"):
        GELModel("y ~ x + C(id)", data, groups="id").fit(fixed={"x": 2})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cov_type", ["robust", "implied", "many"])
def test_more_dummies_than_clusters(method, cov_type):
    data = panel_sample(1, 12, 16)
    formula = "y ~ x + w + C(id) + C(t)"
    result = GELModel(formula, data, groups="id").fit(method, cov_type=cov_type)
    options = {"groups": data.id, "use_correction": False}
    peer = smf.ols(formula, data).fit(cov_type="cluster", cov_kwds=options)
    assert_close(result.params, peer.params[result.params.index])
    own = result.bse.index.str.contains(r"Intercept|C\(id\)")
    assert result.bse[own].isna().all()
    assert_close(result.bse[~own], peer.bse[result.bse.index[~own]])
    assert_close(result.implied_probs, 1 / len(data))


def test_what_a_singular_variance_allows_and_refuses(tmp_path):
    data = panel_sample(2, 60, 30).assign(state=lambda d: d.id // 3)
    written = GELModel("y ~ w + C(id) | x | z1", data, groups="state").fit()
    absorbed = GELModel("y ~ w | x | z1", data, absorb="id", groups="state").fit()
    for compute in (
        lambda r: r.wald_test("x = 2, w = 1").statistic,
        lambda r: r.estimate("x/w").bse,
        lambda r: r.first_stage(),
        lambda r: r.bootstrap(39, seed=0).params[["w", "x"]],
        lambda r: r.bootstrap(39, seed=0).conf_int().loc[["w", "x"]],
    ):
        assert_close(compute(written), compute(absorbed), rtol=1e-6)
    curves = [r.residual_cdf([-1.0, 0.5], bandwidth=0.3).to_frame() for r in (written, absorbed)]
    assert_close(*curves, rtol=0.01)
    assert "no standard error to the effects of the clusters" in " ".join(written.summary().notes)
    with pytest.raises(IdentificationError, match="effect of the clusters themselves"):
        written.t_test("C(id)[T.4] = 0")
    for call in (written.lr_test, written.ar_test, written.k_test, written.lm_test):
        with pytest.raises(UnsupportedError, match="singular here.*absorb="):
            call("x = 2")
    written.save(tmp_path / "fit.gel")
    assert str(load(tmp_path / "fit.gel").summary()) == str(written.summary())


@pytest.mark.filterwarnings("ignore:This is the distribution of the residuals within")
def test_nothing_gets_a_standard_error_from_the_clusters_own_effects():
    data = panel_sample(9, 30, 8).eval("y = x + id + z2")
    result = GELModel("y ~ w + C(id)", data, groups="id").fit()
    with pytest.warns(DataWarning, match="The effects of .* rest on effects of the clusters"):
        errors = result.get_margeff().margeff_se
    assert_close(errors["w"], result.bse["w"])
    assert errors.drop("w").isna().all()
    with pytest.warns(DataWarning, match="These predictions rest on effects of the clusters"):
        prediction = result.get_prediction(data.head(3))
    assert_close(prediction.predicted_mean, result.predict(data.head(3)))
    unknown = [prediction.summary_frame().filter(like="mean_"), prediction.cdf_se([0.0])]
    for table in (*unknown, prediction.quantile_se([0.5]), result.cov_params().drop("w")):
        assert table.isna().all(axis=None)


@pytest.mark.filterwarnings("ignore:This is the distribution of the residuals within")
def test_a_test_of_fit_allows_for_cluster_dummies_as_for_absorbed_effects():
    data = panel_sample(10, 40, 12).eval("y = w + id + z2 + z2**2/20")
    absorbed = GELModel("y ~ w", data, absorb="id", groups="id").fit()
    written = GELModel("y ~ w + C(id)", data, groups="id").fit()
    tests = [result.goodness_of_fit("norm", reps=199, seed=0) for result in (absorbed, written)]
    assert_close(tests[0].pvalue, tests[1].pvalue, atol=0.02)
    with pytest.raises(UnsupportedError, match="many more clusters than moments.*absorb="):
        GELModel("y ~ C(id) + C(t)", data[data.id < 12], groups="id").fit().goodness_of_fit("norm")


def test_cluster_dummies_in_a_nonlinear_model():
    data = panel_sample(3, 15, 12)
    data["y"] = np.random.default_rng(0).poisson(np.exp(2 + data.z1 / 4 + data.id / 10))
    model = GELModel("y ~ exp(linear(z1 + C(id))) | z1 + C(id)", data, groups="id")
    options = {"groups": data.id, "use_correction": False}
    peer = smf.poisson("y ~ z1 + C(id)", data).fit(cov_type="cluster", cov_kwds=options, disp=0)
    assert_close([model.fit().params.z1, model.fit().bse.z1], [peer.params.z1, peer.bse.z1], 1e-6)
    refits = [smf.poisson("y ~ z1 + C(id)", data[data.id != g]).fit(disp=0) for g in range(15)]
    expected = np.sqrt(14) * np.std([refit.params.z1 for refit in refits])
    assert_close(model.fit(cov_type="jackknife").bse.z1, expected, 1e-5)


@pytest.mark.slow_except(r"^y ~ w \+ x")
@ignoring_few_clusters
@pytest.mark.filterwarnings("ignore:The levels of")
@pytest.mark.parametrize(
    ("formula", "method", "options"),
    [
        ("y ~ w + x", "el", {"groups": "id"}),
        ("y ~ w + x", "el", {"groups": "t", "weights": "v"}),
        ("y ~ w + x", "gmm", {}),
        ("y ~ w | x | z1 + z2", "gmm", {"groups": "id", "weights": "v"}),
        ("y ~ w | x | z1 + z2", "el", {"groups": "id"}),
        ("asinh(a*y)/a ~ z1 | z1 + I(z1^3)", "cue", {"groups": "id", "params": {"a": 0.3}}),
    ],
)
def test_the_jackknife_removes_the_effects_anew(formula, method, options):
    units = 40 if "groups" in options else 9
    data = panel_sample(4, units, 5).sample(frac=0.85, random_state=0)
    data = data.assign(v=1 + data.index % 3)
    if "params" in options:
        data["y"] = np.sinh(0.3 * (3 * data.z1 + data.z2 / 3 + data.id / 40)) / 0.3
    model = {"formula": formula, "absorb": "id + t", **options}
    result = GELModel(data=data, **model).fit(method, cov_type="jackknife")
    labels = data[options["groups"]] if "groups" in options else data.index.to_series()
    refits = [GELModel(data=data[labels != g], **model).fit(method).params for g in labels.unique()]
    expected = (len(refits) - 1) * np.cov(np.transpose(refits), ddof=0)
    assert_close(result.cov_params(), expected, rtol=1e-5)


@ignoring_few_clusters
@pytest.mark.parametrize("spelling", ["both absorbed", "all dummies", "year dummies"])
def test_the_jackknife_has_no_number_for_one_treated_cluster(spelling):
    with pytest.warns(ConvergenceWarning, match="without 1 cluster.*no standard error for 'd'\\."):
        result = SPELLINGS[spelling](few_clusters.sample(0, 20, 1)).fit(cov_type="jackknife")
    assert np.isnan(result.bse.d)


@ignoring_few_clusters
def test_the_bootstrap_of_clusters_removes_the_effects_anew(tmp_path):
    data = panel_sample(5, 14, 6).sample(frac=0.8, random_state=0)
    absorbed = GELModel("y ~ w | x | z1", data, absorb="id + t", groups="id").fit()
    written = GELModel("y ~ w + C(id) + C(t) | x | z1", data, groups="id").fit()
    one, other = (result.bootstrap(39, seed=1) for result in (absorbed, written))
    assert_close(one.params, other.params[["w", "x"]], rtol=1e-6)
    assert_close(one.conf_int(), other.conf_int().loc[["w", "x"]], rtol=1e-6)
    assert_reopens(absorbed, tmp_path)


ROUNDINGS = {
    "single precision": lambda v: v.astype("float32"),
    "widened again": lambda v: v.astype("float32").astype(float),
    "a large mean": lambda v: (v + 1990).astype("float32"),
    "six decimals": lambda v: v.round(6),
    "three decimals": lambda v: v.round(3),
    "whole dollars": lambda v: (1e5 * v).round(),
    "rescaled afterwards": lambda v: v.astype("float32").astype(float) / 3,
}


@pytest.fixture
def firms():
    data = datasets.load("employment")
    first = data.groupby("firm").emp.transform("first")
    return data.assign(real=np.log(first / 1.07 ** (data.year - 1976)))


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("formula", ["emp ~ wage + real{}", "emp ~ 1{} | wage | output + real"])
def test_what_is_absorbed_up_to_rounding_is_named(firms, formula, rounding):
    firms["real"] = ROUNDINGS[rounding](firms.real)
    for more, options in (("", {"absorb": "firm + year"}), (" + C(firm) + C(year)", {})):
        with pytest.warns(IdentificationWarning, match="effects absorb 'real' up to rounding"):
            GELModel(formula.format(more), firms, **options)


def test_a_combination_that_is_absorbed_up_to_rounding(firms):
    firms["more"] = (firms.real + firms.wage).astype("float32")
    with pytest.warns(IdentificationWarning, match="absorb 'wage', 'more', or a combination"):
        GELModel("emp ~ wage + capital + more", firms, absorb="firm + year")


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_slight_but_real_variation_is_not_rounding(firms, dtype):
    firms["real"] = (firms.real + 1e-5 * firms.wage).astype(dtype)
    result = GELModel("emp ~ real", firms, absorb="firm + year").fit()
    plain = GELModel("emp ~ wage", firms, absorb="firm + year").fit()
    assert_close(result.params.real * 1e-5, plain.params.wage, rtol=0.01)
    assert GELModel("emp ~ poly(year, 3, raw=TRUE) + C(sector)", firms).fit().converged


@pytest.mark.slow_except("^[0-5]$")
@pytest.mark.parametrize("seed", range(24))
def test_redundant_effects_take_no_degrees_of_freedom(seed):
    rng, size = np.random.default_rng(seed), 150
    a, b = rng.integers(rng.integers(3, 20), size=size), rng.integers(8, size=size)
    if seed % 3 == 0:
        b = b % 4 + 4 * (a % 2)
    further = [b // 2, a + b, a - b, rng.integers(5, size=size), a % 3 * 8 + b, a * 2 + b % 2]
    data = pd.DataFrame(
        {"a": a, "b": b} | {f"c{i}": further[i] for i in rng.permutation(6)[: 1 + seed % 3]}
    )
    factors = list(data)
    data = pd.concat([data, data], ignore_index=True)
    dummies = pd.get_dummies(data, columns=factors, dtype=float)
    data[["x", "y"]] = rng.normal(size=(2 * size, 2))
    result = GELModel("y ~ x", data, absorb=factors).fit()
    assert result.df_resid == 2 * size - 1 - np.linalg.matrix_rank(dummies)


def test_a_redundant_factor_changes_no_warning():
    data = panel_sample(6, 200, 4).assign(
        k=lambda d: d.index % 67, pair=lambda d: d.index % 67 // 2
    )
    fits = [GELModel("y ~ x", data, absorb=f, groups="id").fit() for f in ("k", "k + pair")]
    assert_close(fits[0].bse, fits[1].bse)


@pytest.mark.slow_except("^el")
@pytest.mark.parametrize("options", [{"constraints": "a_z1 = b_z2"}, {"fixed": {"c_z1": 0}}, {}])
@pytest.mark.parametrize("method", ["el", "gmm"])
def test_shares_that_add_up_are_named_under_any_restriction(method, options):
    data = panel_sample(7, 100, 4).eval("s = 1 - x - w")
    system = {"a": "x ~ z1 + z2", "b": "w ~ z1 + z2", "c": "s ~ z1 + z2"}
    with pytest.raises(IdentificationError, match="Drop one of these equations"):
        GELModel(system, data).fit(method, **options)


@pytest.mark.parametrize(("formula", "absorb"), [("y ~ w", "id"), ("y ~ w + C(id)", None)])
def test_residuals_may_stray_past_a_bound_by_the_error_in_the_effects(formula, absorb):
    data = panel_sample(8, 20, 40)
    data["y"] = data.w + data.id + np.random.default_rng(0).exponential(size=800)
    result = GELModel(formula, data, absorb=absorb).fit()
    assert_close(result.residual_cdf([0.0], support=(-1, None)).values, 1 - np.exp(-1), rtol=0.05)
    with pytest.raises(DataError, match="outside the support"):
        result.residual_cdf([0.0], support=(0, None))
