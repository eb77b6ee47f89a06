import numpy as np
import pytest

from gelresid import GELModel, GELWarning
from gelresid.simulation import example_b4
from tests.compare import POINTS, assert_close, assert_mean
from tests.reference import direct
from tests.samples import IV, iv_sample
from tests.studies import coverage
from tests.studies.harness import simulate


@pytest.mark.parametrize(("size", "rtol"), [(200, 1e-7), (5000, 2e-3)])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("derivative", [0, -1])
def test_standard_errors_follow_the_influence_function(size, rtol, weighted, derivative):
    data = iv_sample(0, size, heteroskedastic=True)
    result = GELModel(IV, data).fit()
    z, gradient = direct.design(data, "z1", "z2", "z3"), -direct.design(data, "x")
    g = z * result.resid.to_numpy()[:, None]
    _, h, p = direct.matrices(g, z.T @ gradient / size)
    estimate = result.residual_cdf if derivative else result.residual_density
    found = estimate(POINTS, bandwidth=0.5, weighted=weighted, proper=False)
    own = direct.kernels(POINTS, result.resid, 0.5, derivative) - found.values[:, None]
    slopes = direct.kernels(POINTS, result.resid, 0.5, derivative + 1) @ gradient / size
    influence = own + (slopes @ h - weighted * own @ g @ p / size) @ g.T
    assert_close(found.bse, np.sqrt((influence**2).sum(axis=1)) / size, rtol=rtol)
    terms = found.variance_decomposition()
    assert_close(terms.kernel, (own**2).sum(axis=1) / size**2, rtol=rtol)
    through, tilt = slopes @ h @ g.T, weighted * own @ g @ p @ g.T / size
    expected = [through**2, 2 * own * through, -(tilt**2)]
    for name, products in zip(("parameters", "covariance", "weighting"), expected, strict=True):
        wanted = products.sum(axis=1) / size**2
        assert_close(terms[name], wanted, atol=rtol * np.abs(wanted).max())


@pytest.mark.parametrize("weighted", [False, True])
def test_standard_errors_are_the_infinitesimal_jackknife(weighted):
    """Refits that move one row's probability give its influence without any formula."""
    size, base, extra = 30, 10**6, 100
    data = iv_sample(0, size, heteroskedastic=True)
    z = direct.design(data, "z1", "z2", "z3")
    # The standard errors take the moments as true, so they are made exactly true in these rows.
    data["y"] -= z @ np.linalg.lstsq(z, data.y - 1 - 2 * data.x, rcond=None)[0]

    def curves(counts):
        result = GELModel(IV, data, freq_weights=counts).fit()
        options = {"bandwidth": 0.8, "weighted": weighted, "proper": False}
        return result.residual_density(POINTS, **options), result.residual_cdf(POINTS, **options)

    up, down = (
        np.array([[curve.values for curve in curves(base + step * row)] for row in np.eye(size)])
        for step in (extra, -extra)
    )
    shares = (up - down) * base / (2 * extra)
    found = [curve.bse for curve in curves(None)]
    assert_close(found, np.sqrt((shares**2).sum(axis=0)), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("moments", "gain"), [(4, 0.001982), (5, 0.002083)])
def test_decomposition_converges_to_example_b4(moments, gain):
    size = 1_000_000
    data = example_b4().draw(np.random.default_rng(0), size)[0]
    result = GELModel(f"y ~ x | poly(x, {moments - 1})", data).fit()
    sigma = [[20.53716, -17.91620], [-17.91620, 16.42973]]
    assert_close(size * result.cov_params(), sigma, rtol=0.015)
    terms = (
        size
        * result.residual_density(np.linspace(-9, 9, 181), bandwidth=0.25).integrated_variance()
    )
    assert_close([terms.parameters, terms.covariance / 2], [0.134591, -0.134591], rtol=0.015)
    assert -terms.weighting == pytest.approx(gain, rel=0.06)


def test_estimating_a_normal_mean_lowers_the_integrated_variance():
    size, deviation = 200_000, 2.0
    result = GELModel("y ~ 1", {"y": np.random.default_rng(0).normal(5, deviation, size)}).fit()
    terms = result.residual_density(bandwidth=0.5).integrated_variance()
    assert size * (terms.kernel - terms.total) == pytest.approx(
        1 / (4 * np.sqrt(np.pi) * deviation), rel=0.02
    )


@pytest.mark.slow
def test_coverage():
    designs = list(coverage.DESIGNS.values())[:2]
    covered = np.array([simulate(coverage.draw, 80, *design, n_jobs=1) for design in designs])
    assert covered.mean(axis=1).min() > 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / 80)
    # The share of a seed's intervals that cover varies far less than any one of them.
    assert_mean(covered.mean(axis=(0, 2)), 0.95, within=0.05)


def test_band_is_seeded_and_holds_the_intervals(result):
    density = result.residual_density()
    band, pointwise = density.conf_band(seed=3), density.conf_int()
    assert band.equals(density.conf_band(seed=3))
    assert (band.lower <= pointwise.lower).all()
    assert (band.upper > pointwise.upper).all()
    single = result.residual_density([0.0])
    assert_close(single.conf_band(seed=0), single.conf_int(), rtol=0.01)


def test_misspecified_covariance_does_not_reach_the_curves(iv):
    with pytest.warns(GELWarning, match="assume that the moment conditions hold"):
        GELModel(IV, iv).fit("et", cov_type="misspecified").residual_cdf([0]).conf_int()
