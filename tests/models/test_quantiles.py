"""Quantile regression by smoothed moments."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

from gelresid import DataWarning, GELModel, InputError, UnsupportedError, compare
from tests.compare import assert_close, assert_reopens, assert_same_fit
from tests.samples import IV, METHODS, MROZ, iv_sample, reference_data


@pytest.fixture
def engel():
    return sm.datasets.engel.load_pandas().data.sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("level", "bandwidth", "expected"),
    [
        (0.25, 20, [94.819149, 0.47255109, 20.777852, 0.027037626]),
        (0.5, 1, [81.886869, 0.55953721]),
        (0.5, 0.001, [81.483117, 0.56017943]),
        (0.75, 0.1, [62.132665, 0.64434188]),
    ],
)
@pytest.mark.parametrize("method", ["el", "gmm"])
def test_engel_reference_numbers(engel, level, bandwidth, expected, method):
    model = GELModel("foodexp ~ income", engel, quantile=level, quantile_bandwidth=bandwidth)
    result = model.fit(method)
    assert_close([*result.params, *result.bse][: len(expected)], expected, rtol=1e-7)


def test_instrumented_reference_numbers():
    mroz = reference_data("mroz_columns")
    result = GELModel(MROZ, mroz, quantile=0.5, quantile_bandwidth=0.25).fit()
    assert_close(result.params, [-0.45682661, 0.10531551, 0.043096431, -0.00085652031], rtol=1e-6)
    assert_close(result.bse, [0.35140387, 0.027854401, 0.011032983, 0.00033076981], rtol=1e-6)
    assert_close(result.overid_test().statistic, 0.14068963, rtol=1e-6)
    assert_close(result.first_stage(), GELModel(MROZ, mroz).fit().first_stage())


@pytest.mark.parametrize("seed", range(6))
def test_a_tiny_bandwidth_gives_the_linear_programme(seed):
    rng = np.random.default_rng(seed)
    data, level = iv_sample(seed, 201), rng.uniform(0.1, 0.9)
    data["y"] += rng.standard_cauchy(201) * 10 ** (seed % 3)
    options = {"quantile": level, "quantile_bandwidth": 1e-4}
    result = GELModel("y ~ x + z1 + z2", data, **options).fit()
    peer = smf.quantreg("y ~ x + z1 + z2", data).fit(level, p_tol=1e-10, max_iter=20_000)
    assert result.converged
    assert_close(result.params, peer.params, atol=2e-3)


def test_standard_errors_at_a_tiny_bandwidth_are_not_noise():
    data = iv_sample(0, 5000).assign(y=lambda d: d.y - 2 * d.x + d.z1)
    result = GELModel("y ~ z1", data, quantile=0.25, quantile_bandwidth=1e-4).fit()
    expected = np.sqrt(0.25 * 0.75 / 5000) / stats.norm.pdf(stats.norm.ppf(0.25))
    assert_close(result.bse, [expected] * 2, rtol=0.12)
    assert "Standard errors use" in result.summary().as_text()
    for call in (
        result.bootstrap,
        result.profile_conf_int,
        lambda: result.model.fit(cov_type="many"),
    ):
        with pytest.raises(UnsupportedError, match="close to a staircase. Use 'auto'"):
            call()


@pytest.mark.slow_except("^el")
@pytest.mark.parametrize("method", METHODS)
def test_units_and_row_order(method, tmp_path):
    data = iv_sample(1, 400)
    one = GELModel(IV, data, quantile=0.3).fit(method)
    other = data.assign(y=1e6 * data.y, x=1e6 * data.x, z1=data.z1 + 1990).iloc[::-1]
    two = GELModel(IV, other, quantile=0.3).fit(method)
    assert_close(two.quantile_bandwidth, 1e6 * one.quantile_bandwidth, rtol=1e-6)
    assert_close([two.params.x, two.bse.x], [one.params.x, one.bse.x], rtol=1e-6)
    mirrored = GELModel(IV, data.assign(y=-data.y), quantile=0.7).fit(method)
    assert_close(mirrored.params, -one.params, rtol=1e-6)
    assert_reopens(one, tmp_path)


def test_it_is_the_formula_written_out_with_any_sampling():
    data = iv_sample(2, 400).assign(g=lambda d: d.index // 4, v=lambda d: 1 + d.index % 3)
    for options in ({"groups": "g", "weights": "v"}, {"freq_weights": "v"}, {"smooth": 1}):
        ours = GELModel(IV, data, quantile=0.4, quantile_bandwidth=0.5, **options).fit()
        written = GELModel("pnorm((linear(x) - y)/0.5) - 0.4 ~ 0 | z1 + z2 + z3", data, **options)
        assert_same_fit(ours, written.fit(start_params=ours.params * 1.02), rtol=1e-6)


def test_restrictions_keep_the_bandwidth():
    model = GELModel(IV, iv_sample(3, 400), quantile=0.5)
    free, fixed = model.fit(), model.fit(fixed={"x": 2})
    assert_close(fixed.quantile_bandwidth, free.quantile_bandwidth)
    rise = fixed.overid_test().statistic - free.overid_test().statistic
    assert_close(free.lr_test("x = 2").statistic, rise, rtol=1e-6)
    assert free.overid_test(calibration="bootstrap", reps=19, seed=0).pvalue > 0.05
    assert_close(free.residual_cdf([0.0]).values, 0.5, atol=0.02)


def test_a_nonlinear_right_side():
    x, error = np.random.default_rng(4).normal(size=(2, 2000))
    data = {"x": x, "y": np.exp(1 + x / 2 + error / 3)}
    result = GELModel("y ~ exp(linear(x))", data, quantile=0.75).fit()
    assert (np.abs(result.params - [1 + stats.norm.ppf(0.75) / 3, 0.5]) < 3 * result.bse).all()


def test_other_quantiles_and_their_plot(engel):
    result = GELModel("foodexp ~ income", engel, quantile=0.5).fit()
    fits = result.fit_quantiles([0.9, 0.1])
    assert_same_fit(fits[0.1], GELModel("foodexp ~ income", engel, quantile=0.1).fit())
    assert "Quantile: 0.9" in fits[0.9].summary().as_text()
    assert "0.9" in compare(fits).as_text()
    ax = result.plot_quantiles("income", quantiles=[0.1, 0.9])
    assert_close(ax.lines[0].get_ydata(), [fit.params["income"] for fit in fits.values()])
    assert [each.get_ylabel() for each in result.plot_quantiles().axes] == ["Intercept", "income"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        *(
            ({"quantile": q}, InputError, "strictly between 0 and 1")
            for q in (0, 1, 50, [0.5], "a")
        ),
        ({"quantile": 0.5, "quantile_bandwidth": 0}, InputError, "a positive number"),
        ({"quantile": 0.5, "quantile_bandwidth": 1e-14}, InputError, "lost in rounding"),
        ({"quantile_bandwidth": 1}, InputError, "no effect without quantile="),
        ({"quantile": 0.5, "absorb": "k"}, UnsupportedError, "rest on means"),
    ],
)
def test_bad_input(mixed, options, error, message):
    with pytest.raises(error, match=message):
        GELModel("y ~ x", mixed, **options).fit()


@pytest.mark.filterwarnings("ignore::gelresid.GELWarning")
def test_a_staircase_without_a_clear_minimum_is_named():
    outcomes = set()
    for seed in range(12):
        try:
            model = GELModel(IV, iv_sample(seed, 60), quantile=0.5, quantile_bandwidth=1e-5)
            outcomes.add(model.fit().converged)
        except UnsupportedError as error:
            outcomes.add("close to a staircase" in str(error) and "refused")
    assert outcomes == {True, "refused"}


@pytest.mark.parametrize("level", [0.25, 0.9, 0.95])
def test_ties_at_the_quantile_are_warned_of(level):
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=2000)
    data = {"x": x, "w": rng.uniform(size=2000), "y": rng.poisson(0.3 + 0.4 * x)}
    with pytest.warns(DataWarning, match="ties at this quantile"):
        result = GELModel("y ~ x + w", data, quantile=level).fit()
    assert result.quantile_bandwidth > 1e-3
    assert "ties at this quantile" in result.summary().as_text()
    spread = GELModel("y ~ x + w", data | {"y": data["y"] + rng.uniform(size=2000)}, quantile=level)
    assert "ties" not in spread.fit().summary().as_text()
