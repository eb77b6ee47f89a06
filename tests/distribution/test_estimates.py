import numpy as np
import pytest
from scipy import integrate

from gelresid import BandwidthWarning, DataError, FormulaError, GELModel, InputError
from tests.compare import assert_close
from tests.reference import direct
from tests.samples import IV, iv_sample

FINE = np.linspace(-12, 12, 120_001)


@pytest.fixture
def negative():
    """A CUE fit in which some implied probabilities are negative."""
    result = GELModel(IV, iv_sample(2, 40), extra_moments=["z1 - 0.7"]).fit("cue")
    assert result.implied_probs.min() < 0
    return result


@pytest.mark.parametrize("weighted", [False, True])
def test_raw_estimates_are_the_papers_formulas(wealth, negative, weighted):
    for result in (wealth, negative):
        probs = (
            result.implied_probs.to_numpy() if weighted else np.full(result.nobs, 1 / result.nobs)
        )
        for derivative, estimate in ((0, result.residual_density), (-1, result.residual_cdf)):
            found = estimate(weighted=weighted, proper=False)
            expected = (
                direct.kernels(found.points[::5], result.resid, found.bandwidth, derivative) @ probs
            )
            assert np.abs(found.values[::5] - expected).max() < 1e-9 * expected.max()


@pytest.mark.parametrize(
    "options",
    [{}, {"order": 2}, {"order": 8}, {"bias_correct": True, "bandwidth": 0.7}, {"bandwidth": 0.12},
     {"kernel": "epanechnikov"}, {"kernel": "triweight", "order": 2}],
)  # fmt: skip
def test_proper_estimates(negative, options):
    density, cdf = (
        negative.residual_density(FINE, **options),
        negative.residual_cdf(FINE, **options),
    )
    assert density.values.min() >= 0
    assert integrate.trapezoid(density.values, FINE) == pytest.approx(1, abs=2e-6)
    raw = negative.residual_density(FINE, proper=False, **options).values
    assert np.ptp((raw - density.values)[density.values > 0]) < 1e-12
    assert np.diff(cdf.values).min() >= -1e-15
    # Beyond the data no probability is left, not even a rounding error's worth.
    below, above = cdf([[-np.inf, -1e9], [1e9, np.inf]])
    assert 0 <= below.min() <= below.max() <= 0
    assert 1 <= above.min() <= above.max() <= 1
    raw = negative.residual_cdf(FINE, proper=False, **options).values
    assert np.abs(cdf.values - np.sort(raw.clip(0, 1))).max() < 2e-3
    for estimate, again in ((density, negative.residual_density), (cdf, negative.residual_cdf)):
        assert again(FINE[61_000], **options).values == pytest.approx(
            estimate.values[61_000], abs=1e-14
        )


def test_monotone_stretches_are_left_alone(result):
    proper, raw = (
        result.residual_cdf(np.linspace(-1, 1, 99), proper=p).values for p in (True, False)
    )
    assert_close(proper, raw, atol=2e-7)


def test_extreme_outlier_keeps_its_mass(iv):
    result = GELModel("y ~ 0 | 0", iv.assign(y=iv.z1.mask(iv.index == 0, 1e6))).fit()
    density, cdf = result.residual_density(), result.residual_cdf()
    areas = [integrate.trapezoid(density(FINE + centre), FINE) for centre in (0, 1e6)]
    assert sum(areas) == pytest.approx(1, abs=1e-6)
    assert integrate.trapezoid(density.values, density.points) == pytest.approx(1, abs=0.01)
    assert cdf(5e5) == pytest.approx(199 / 200)
    assert cdf.quantile(0.9975) == pytest.approx(1e6, abs=1)


def test_quantiles_invert_the_distribution_function(result):
    cdf, levels = result.residual_cdf(), np.array([[0.01, 0.3], [0.5, 0.999]])
    assert_close(cdf(cdf.quantile(levels)), levels, atol=1e-10)
    assert isinstance(cdf.quantile(0.5), float)
    limits = cdf.quantile_conf_int([0.5, 0.999])
    margin = 1.959964 * result.residual_cdf(cdf.quantile(0.5)).bse[0]
    assert_close(cdf(limits.loc[0.5]), [0.5 - margin, 0.5 + margin], rtol=1e-6)
    assert np.isposinf(limits.loc[0.999, "upper"])


def test_step_function(result, negative):
    steps = result.residual_cdf(bandwidth=0)
    expected = [result.implied_probs[result.resid <= point].sum() for point in steps.points]
    assert_close(steps.values, expected)
    plain = result.residual_cdf(bandwidth=0, weighted=False)
    levels = [0.1, 0.5, 0.777]
    assert_close(plain.quantile(levels), np.quantile(result.resid, levels, method="inverted_cdf"))
    shift = -negative.implied_probs.min()
    shrunk = (negative.implied_probs + shift) / (1 + negative.nobs * shift)
    assert negative.residual_cdf(bandwidth=0)(0.2) == pytest.approx(
        shrunk[negative.resid <= 0.2].sum()
    )
    assert "negative in" in str(negative.summary())


def test_expressions(iv, result):
    shift = 1.0
    found = result.density("y - Intercept + shift", [0.0, 2.0], bandwidth=0.8, proper=False)
    values = iv.y - result.params["Intercept"] + shift
    assert_close(found.values, direct.kernels([0, 2], values, 0.8) @ result.implied_probs)
    assert_close(result.cdf("resid").to_frame(), result.residual_cdf().to_frame())
    mean = result.expectation("Intercept")
    assert_close([mean.value, mean.bse], [result.params["Intercept"], result.bse["Intercept"]])
    assert_close(mean.conf_int(), result.conf_int().loc["Intercept"])
    assert result.expectation("resid*z1").bse < 1e-7


def test_side_information_gives_the_regression_estimator():
    data = iv_sample(0, 20_000)
    result = GELModel("y ~ 0 | 0", data, extra_moments=["z1"]).fit()
    slope = np.cov(data.y, data.z1)[0, 1] / data.z1.var()
    adjusted, mean = data.y - slope * data.z1, result.expectation("y")
    assert mean.value == pytest.approx(adjusted.mean(), abs=1e-3)
    assert mean.bse == pytest.approx(adjusted.sem(), rel=1e-3)
    assert result.cdf("y", [1.0]).bse < 0.97 * result.cdf("y", [1.0], weighted=False).bse


def test_probability_of_an_event_allows_for_the_parameters():
    result = GELModel("y ~ 1", {"y": np.random.default_rng(0).normal(size=40_000)}).fit()
    expected = np.sqrt((0.25 - 1 / (2 * np.pi)) / 40_000)
    assert result.expectation("resid < 0").bse == pytest.approx(expected, rel=0.03)
    assert result.residual_cdf([0], bandwidth=0).bse == pytest.approx(expected, rel=0.03)


def test_small_bandwidth_warns(result):
    for estimate in (result.residual_density, result.residual_cdf):
        with pytest.warns(BandwidthWarning, match="small beside the estimation error"):
            estimate(bandwidth=0.01)


def test_bad_requests(iv, result):
    holes = GELModel(IV, iv.assign(v=iv.x.mask(iv.index < 4))).fit()
    for request, error, message in (
        (lambda: result.residual_density(bandwidth=0), InputError, "must be positive"),
        (lambda: result.residual_cdf(bandwidth="best"), InputError, "'auto', 'plugin'"),
        (lambda: result.residual_cdf([np.nan]), InputError, "no NaN"),
        (lambda: result.residual_cdf().quantile(90), InputError, "between 0 and 1"),
        (lambda: result.residual_cdf().conf_int(95), InputError, "0.05 gives"),
        (lambda: result.density("0*x + 2"), DataError, "Every value is 2"),
        (lambda: result.density("log(resid)"), DataError, r"NaN in \d+ rows"),
        (lambda: result.density("resd"), FormulaError, "not a column"),
        (lambda: holes.density("v"), DataError, "'v' in 4 rows"),
    ):
        with pytest.raises(error, match=message):
            request()
