import numpy as np
import pytest
from numpy.testing import assert_allclose

from gelresid import GELModel, GELWarning
from gelresid.simulation import example_b4
from tests.compare import POINTS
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
    assert_allclose(found.bse, np.sqrt((influence**2).sum(axis=1)) / size, rtol=rtol)
    terms = found.variance_decomposition()
    assert_allclose(terms.kernel, (own**2).sum(axis=1) / size**2, rtol=rtol)
    assert_allclose(terms.iloc[:, :4].sum(axis=1), found.bse**2)


@pytest.mark.parametrize(("moments", "gain"), [(4, 0.001982), (5, 0.002083)])
def test_decomposition_converges_to_example_b4(moments, gain):
    size = 1_000_000
    data = example_b4().draw(np.random.default_rng(0), size)[0]
    result = GELModel(f"y ~ x | poly(x, {moments - 1})", data).fit()
    sigma = [[20.53716, -17.91620], [-17.91620, 16.42973]]
    assert_allclose(size * result.cov_params(), sigma, rtol=0.015)
    terms = (
        size
        * result.residual_density(np.linspace(-9, 9, 181), bandwidth=0.25).integrated_variance()
    )
    assert_allclose([terms.parameters, terms.covariance / 2], [0.134591, -0.134591], rtol=0.015)
    assert -terms.weighting == pytest.approx(gain, rel=0.06)


def test_estimating_a_normal_mean_lowers_the_integrated_variance():
    size, deviation = 200_000, 2.0
    result = GELModel("y ~ 1", {"y": np.random.default_rng(0).normal(5, deviation, size)}).fit()
    terms = result.residual_density(bandwidth=0.5).integrated_variance()
    assert size * (terms.kernel - terms.total) == pytest.approx(
        1 / (4 * np.sqrt(np.pi) * deviation), rel=0.02
    )


@pytest.mark.parametrize("design", list(coverage.DESIGNS)[:2])
def test_coverage(design):
    covered = simulate(coverage.draw, 80, *coverage.DESIGNS[design], n_jobs=1).mean(axis=0)
    assert covered.min() > 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / 80)


def test_band_is_seeded_and_holds_the_intervals(result):
    density = result.residual_density()
    band, pointwise = density.conf_band(seed=3), density.conf_int()
    assert band.equals(density.conf_band(seed=3))
    assert (band.lower <= pointwise.lower).all()
    assert (band.upper > pointwise.upper).all()
    single = result.residual_density([0.0])
    assert_allclose(single.conf_band(seed=0), single.conf_int(), rtol=0.01)


def test_misspecified_covariance_does_not_reach_the_curves(iv):
    with pytest.warns(GELWarning, match="assume that the moment conditions hold"):
        GELModel(IV, iv).fit("et", cov_type="misspecified").residual_cdf([0]).conf_int()
