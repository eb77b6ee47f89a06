"""Intervals and bands: their centre, their tails and their shape."""

import numpy as np
import pytest
from scipy import integrate, stats

from gelresid import GELModel, UnsupportedError
from gelresid.smoothing.kernels import get_kernel
from tests.compare import assert_close
from tests.samples import IV, clustered_sample
from tests.studies import bands
from tests.studies.harness import simulate


def ideal(law, size):
    """Fit a sample without noise: the law's own quantiles."""
    return GELModel("y ~ 0 | 0", {"y": law.ppf((np.arange(size) + 0.5) / size)}).fit()


@pytest.mark.parametrize("name", ["gaussian", "epanechnikov", "biweight", "triweight"])
@pytest.mark.parametrize("order", [2, 4])
def test_debiased_kernel_loses_the_leading_moment(name, order):
    kernel = get_kernel(name, order).debiased
    x = np.linspace(-kernel.reach(), kernel.reach(), 20_001)
    moments = [integrate.simpson(x**power * kernel(x), x=x) for power in range(order + 2)]
    assert_close(moments, np.eye(order + 2)[0], atol=1e-8)


def test_interval_at_a_peak_covers_what_smoothing_takes_off():
    density = ideal(stats.t(5), 4000).density("y", [0.0], bandwidth=0.7)
    truth, (lower, upper) = stats.t(5).pdf(0), density.conf_int().iloc[0]
    assert density.values[0] + 1.96 * density.bse[0] < truth < upper
    assert lower <= density.values[0]


def test_far_from_the_rows_the_limits_are_wilsons_for_no_successes():
    ends = ideal(stats.norm(), 1000).cdf("y", [-50, 50]).conf_int()
    upper = stats.binomtest(0, 1000).proportion_ci(method="wilson").high
    assert_close(ends, [[0, upper], [1 - upper, 1]], atol=2e-5)


def test_limits_lean_the_way_that_the_influence_is_skewed():
    # For exponential errors about their mean, the influence at u is 1(e <= u) - F(u) + f(u) e.
    law, size, point = stats.expon(-1), 2000, -0.7
    errors = law.ppf((np.arange(size) + 0.5) / size)
    influence = (errors <= point) - law.cdf(point) + law.pdf(point) * errors
    rate = (influence**3).mean() / (influence**2).mean() / size
    cdf = GELModel("y ~ 1", {"y": errors}).fit().residual_cdf([point], support=(-1, None))
    lower, upper = cdf.conf_int().iloc[0]
    assert rate > 2 * (1 - 2 * law.cdf(point)) / size
    assert_close(upper + lower - 2 * law.cdf(point), 1.96**2 * rate / 2, rtol=0.3)


@pytest.mark.filterwarnings("ignore:The values of")
def test_quantile_intervals_cover_in_the_short_tail_of_a_skewed_law():
    law, levels = stats.lognorm(1.0), [0.02, 0.05]
    ends = ideal(law, 1000).cdf("y", bandwidth=0.3).quantile_conf_int(levels)
    assert (ends.lower < law.ppf(levels)).all()
    assert (ends.upper > law.ppf(np.add(levels, 0.005))).all()


def test_wealth_bands_narrow_in_the_tails(wealth):
    points = np.linspace(-50, 50, 201)
    cdf = wealth.residual_cdf(np.append(points, wealth.residual_cdf().quantile(0.5)))
    widths = np.diff(cdf.conf_band(seed=0)).ravel()
    assert widths.max() <= 1.25 * widths[-1]
    # Dvoretzky, Kiefer and Wolfowitz's half-width.
    assert widths[[0, -2]].max() < np.sqrt(np.log(40) / (2 * wealth.nobs))
    upper = wealth.residual_density(points).conf_band(seed=0).upper.to_numpy()
    assert np.abs(np.diff(upper, 2))[np.abs(points[1:-1]) > 25].max() < 0.02 * upper.max()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["t(5)", "gamma(4)"])
def test_coverage_of_the_true_curves(name):
    found = simulate(bands.draw, 60, name, 200, n_jobs=1)
    # The limits are meant to be wider than needed in the tails, so only a shortfall is a fault.
    for shares in (found[:, :10].mean(axis=1), found[:, 10:20].mean(axis=1)):
        assert shares.mean() > 0.95 - 3.5 * stats.sem(shares) > 0.88
    assert found[:, 22].max() <= 1.25


def test_density_form_of_the_overidentification_test_refuses_few_clusters():
    result = GELModel(IV, clustered_sample(0, 50), groups="g").fit()
    with pytest.raises(UnsupportedError, match="too often with few clusters.*Use kind='cvm'"):
        result.distribution_overid_test("ise")
