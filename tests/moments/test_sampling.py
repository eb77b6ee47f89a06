from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS, IVGMM

from gelresid import DataError, DataWarning, GELModel, InputError, UnsupportedError, datasets
from tests.compare import assert_close, assert_mean, assert_same_distributions, assert_same_fit
from tests.reference import direct
from tests.samples import IV, METHODS, clustered_sample, serial_sample
from tests.studies import coverage
from tests.studies.harness import simulate

COUNTS = np.random.default_rng(0).integers(0, 4, 200)
BRACKETS = "y ~ 1 + [x ~ z1 + z2 + z3]"


def assert_same(one, other):
    assert_same_fit(one, other)
    assert_same_distributions(one, other, bias_correct=True)
    assert_close(one.params_bias, other.params_bias, rtol=1e-6)
    assert_close(one.first_stage(), other.first_stage(), rtol=1e-6)
    for test in ("lr_test", "lm_test", "ar_test", "k_test"):
        found, expected = (getattr(r, test)("Intercept = 1.1").statistic for r in (one, other))
        assert found == pytest.approx(expected, rel=1e-6)
    assert one.expectation("resid > 1").bse == pytest.approx(other.expectation("resid > 1").bse)


@pytest.mark.slow_except("options0-el|options1-gmm|options2-cue")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{}, {"groups": "g"}, {"weights": "w"}])
def test_frequency_weights_equal_repeated_rows(iv, method, options):
    data = iv.assign(g=np.arange(200) // 2, w=1 + iv.z3.abs())
    formula = "y ~ scale(x) | bs(z1, df=4) + z2"
    repeated = GELModel(formula, data.loc[data.index.repeat(COUNTS)], **options).fit(method)
    counted = GELModel(formula, data, freq_weights=COUNTS, **options).fit(method)
    assert_same(counted, repeated)
    assert counted.nobs == COUNTS.sum()
    assert_close(counted.implied_probs, repeated.implied_probs.groupby(level=0).sum())


@pytest.mark.slow_except("-(el|gmm)$")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "options", [{"groups": np.arange(200)[::-1]}, {"weights": np.ones(200)}, {"smooth": 0}]
)
def test_trivial_schemes_equal_the_plain_fit(iv, method, options):
    assert_same(GELModel(IV, iv, **options).fit(method), GELModel(IV, iv).fit(method))


@pytest.mark.slow_except("^(el|gmm)")
@pytest.mark.parametrize("method", METHODS)
def test_scale_of_sampling_weights_is_nothing(iv, method):
    one, other = (GELModel(IV, iv, weights=COUNTS * scale).fit(method) for scale in (1, 1e9))
    assert_same(one, other)
    assert one.nobs == (COUNTS > 0).sum()


def test_weights_and_clusters_match_linearmodels():
    data = clustered_sample(0)
    weights, options = 1 + data.z1.abs(), {"cov_type": "clustered", "clusters": data.g}
    theirs = IV2SLS.from_formula("y ~ 1 + [x ~ z1]", data, weights=weights).fit(**options)
    ours = GELModel("y ~ x | z1", data, weights=weights, groups="g").fit()
    assert_close(ours.params, theirs.params)
    assert_close(ours.bse, theirs.std_errors)
    peer = IVGMM.from_formula(
        BRACKETS, data, weights=weights, weight_type="clustered", clusters=data.g
    )
    ours = GELModel(IV, data, weights=weights, groups="g").fit("gmm")
    assert_close(ours.params, peer.fit(**options).params)
    assert ours.overid_test("j").statistic == pytest.approx(peer.fit(**options).j_stat.stat)


@pytest.mark.parametrize(
    "options", [{"groups": "g"}, {"smooth": 3}, {"smooth": ("bartlett", 4), "weights": "w"}]
)
def test_row_probabilities_satisfy_the_moments(options):
    data = clustered_sample(1).assign(w=lambda d: 1 + d.z1**2)
    result = GELModel(IV, data, **options).fit()
    balance = (result.implied_probs * result.resid) @ direct.design(data, "z1", "z2", "z3")
    assert_close([result.implied_probs.sum() - 1, *balance], 0, atol=1e-12)


@pytest.mark.parametrize(
    "row", list(pd.read_csv(Path(__file__).parents[1] / "reference/smoothed.csv").itertuples())
)
def test_smoothed_likelihood_is_rs(row):
    data = 100 * np.log(datasets.load("euler"))
    result = GELModel("R ~ R1 | c1 + R1", data, smooth=(row.kernel, row.bandwidth)).fit()
    assert_close(result.params, [row.Intercept, row.slope], atol=1e-6)
    lags = np.arange(-10, 11) / row.bandwidth
    taps = 1.0 * (abs(lags) <= 1) if row.kernel == "truncated" else (1 - abs(lags)).clip(0)
    # R divides by the limit of this factor for large bandwidths.
    exact, limit = (
        taps.sum() ** 2 / (taps @ taps),
        row.bandwidth * {"truncated": 2, "bartlett": 1.5}[row.kernel],
    )
    assert result.overid_test().statistic * exact == pytest.approx(row.lr * limit, rel=1e-5)


def test_automatic_bandwidth_is_shared_by_all_fits_of_a_model():
    data = serial_sample(0)
    model = GELModel(IV, data, smooth="auto")
    free, held = model.fit(), model.fit(fixed={"x": 2.3})
    rise = held.overid_test().statistic - free.overid_test().statistic
    assert free.lr_test("x = 2.3").statistic == pytest.approx(rise)
    assert_same_fit(
        GELModel(IV, data.assign(z1=1e6 * data.z1 + data.z2), smooth="auto").fit(), free
    )


@pytest.mark.slow
@pytest.mark.parametrize("design", ["100 clusters", "AR(1) moments, n = 500"])
def test_dependence_reaches_intervals_and_bands(design):
    covered = simulate(coverage.draw, 60, *coverage.DESIGNS[design], n_jobs=1)
    # With so few independent units the full study finds 92%; test_limiting_law.py checks the 95%.
    assert covered.mean(axis=0).min() > 0.92 - 3 * np.sqrt(0.92 * 0.08 / 60)
    assert_mean(covered.mean(axis=1), 0.92, within=0.08)


def test_duplicating_rows_within_clusters_adds_no_information(iv, result):
    data = iv.loc[iv.index.repeat(4)]
    tied = GELModel(IV, data, groups=data.index.to_numpy()).fit()
    assert_same_fit(tied, result)
    assert tied.residual_density().bandwidth == pytest.approx(
        result.residual_density().bandwidth, rel=0.01
    )
    assert_same_distributions(tied, result, bandwidth=0.5, bias_correct=True)
    assert_close(tied.bootstrap(9, seed=0).params, result.bootstrap(9, seed=0).params, rtol=1e-6)
    assert tied.goodness_of_fit(seed=0).pvalue == pytest.approx(
        result.goodness_of_fit(seed=0).pvalue, abs=0.02
    )


def test_block_bootstrap_has_the_long_run_spread():
    result = GELModel(IV, serial_sample(1, 2000), smooth="auto").fit()
    reps = 799
    spread = result.bootstrap(reps, seed=0).params.std(skipna=False)
    assert_close(spread, result.bse, rtol=3.5 / np.sqrt(2 * reps))


def test_bias_is_refused_for_smoothed_series(iv):
    result = GELModel(IV, iv, smooth=2).fit()
    for request in (lambda: result.params_bias, lambda: result.residual_cdf(bias_correct=True)):
        with pytest.raises(UnsupportedError, match="does not hold for smoothed"):
            request()


def test_gaps_in_a_series(iv):
    dates = pd.date_range("2000", periods=200, freq="MS")
    for data in (
        iv.assign(y=iv.y.mask(iv.index == 9)),
        iv.drop(9),
        iv.set_axis(dates).drop(dates[9]),
    ):
        with pytest.warns(DataWarning, match="1 gap"):
            GELModel(IV, data, smooth=2)
    for data in (
        iv.assign(y=iv.y.mask(iv.index < 3)),
        iv.set_axis(dates),
        iv.set_axis(pd.bdate_range("2000", periods=200)),
    ):
        assert "gap" not in str(GELModel(IV, data, smooth=2).fit().summary())


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weights": "z1"}, DataError, r"'z1'\) must not be negative.*down to -"),
        ({"weights": np.zeros(200)}, DataError, "all zero"),
        ({"weights": np.ones(9)}, DataError, "each of the 200 rows"),
        ({"weights": "Z1"}, DataError, "Did you mean 'z1'"),
        ({"freq_weights": np.full(200, 1.5)}, DataError, "whole numbers, not 1.5"),
        ({"groups": np.arange(200) % 3}, DataError, "4 moments but only 3 clusters"),
        ({"groups": "y", "smooth": 2}, UnsupportedError, "cannot be combined"),
        ({"smooth": 80}, DataError, "too wide"),
        ({"smooth": ("parzen", 2)}, InputError, "'truncated', 'bartlett'"),
        ({"smooth": -1}, InputError, "bandwidth of 0 or more"),
    ],
)
def test_bad_schemes(iv, options, error, message):
    with pytest.raises(error, match=message):
        GELModel(IV, iv, **options).fit()


def test_dummy_for_one_cluster(iv):
    data = iv.assign(g=np.arange(200) // 5)
    with pytest.raises(DataError, match="singles out the one cluster, that of row 15"):
        GELModel("y ~ I(g == 3) | x | z1 + z2", data, groups="g").fit()
    with pytest.warns(DataWarning, match=r"low for 'I\(g == 3\).*' \(1\.\d\)"):
        GELModel("y ~ x + I(g == 3)", data, groups="g").fit()
