"""Intervals and bands in large samples, against the closed form of the estimates' normal limit.

A simulation small enough for the tests cannot tell 95% from 90%. Here an error of 4% in a standard
error fails, and that moves a coverage of 95% by one point.
"""

import numpy as np
import pytest
from numpy.polynomial import hermite_e
from scipy import special, stats

from gelresid import GELModel
from gelresid.distribution import bands
from tests.compare import assert_close
from tests.reference import direct
from tests.samples import IV, clustered_sample, iv_sample, serial_sample

BANDWIDTH = 0.3
# The bandwidth and the order of the kernel on which intervals and bands are centred.
CENTRE = (0.6 * BANDWIDTH, 6)
POINTS = np.linspace(-2.5, 2.5, 41)
SIZES = np.arange(2, 11)
# For each design: a sample, its options, and the factor by which dependence multiplies the
# variance of the mean of a Hermite polynomial of degree k in the normal variables.
DESIGNS = {
    "independent": (lambda: iv_sample(0, 60_000), {}, lambda k: 1.0 + 0 * k),
    "clustered": (
        lambda: clustered_sample(0, 20_000),
        {"groups": "g"},
        lambda k: 1 + (SIZES @ SIZES / SIZES.sum() - 1) * 0.5**k,
    ),
    "serial": (
        lambda: serial_sample(0, 150_000),
        {"smooth": "auto"},
        lambda k: (1 + 0.5 ** (k / 2)) / (1 - 0.5 ** (k / 2)),
    ),
}


def kernels(points, errors, bandwidth, order):
    """Give the integral of the Gaussian kernel of order 4 or 6, and the kernel itself."""
    levels, heights = (direct.kernels(points, errors, bandwidth, j) for j in (-1, 0))
    x = np.subtract.outer(points, errors) / bandwidth
    extra = stats.norm.pdf(x) / 8 * (order == 6)
    return levels - extra * (x**3 - 3 * x), heights + extra * (x**4 - 6 * x**2 + 3) / bandwidth


def limit(points, inflation, smoother=CENTRE):
    """Give the mean of the smoothed distribution function, and n times its covariance.

    The estimate moves with the mean of the kernels, and with the density times the errors in the
    intercept and slope. Those are the means of ``e`` and of ``e*s/0.75``, where ``s``, of variance
    0.75, is the instruments' part of ``x``; the rest of ``x`` is ``e/2`` and noise.
    """
    errors = np.linspace(-12, 12, 1201)
    masses = stats.norm.pdf(errors) / stats.norm.pdf(errors).sum()
    levels, heights = kernels(points, errors, *smoother)
    degrees = np.arange(1, 120)
    basis = hermite_e.hermevander(errors, 119)[:, 1:] / np.sqrt(special.factorial(degrees))
    series = (levels + np.outer(heights @ masses, errors)) * masses @ basis
    slope = heights @ (masses * errors / 2)
    covariance = series * inflation(degrees) @ series.T
    return levels @ masses, covariance + np.outer(slope, slope) * inflation(2) / 0.75


@pytest.fixture(scope="module", params=DESIGNS)
def design(request):
    sample, options, inflation = DESIGNS[request.param]
    return GELModel(IV, sample(), **options).fit(), inflation


@pytest.fixture(scope="module")
def cdf(design):
    return design[0].residual_cdf(POINTS, bandwidth=BANDWIDTH)


def test_parameters(design):
    result, inflation = design
    errors = np.sqrt(np.array([inflation(1), inflation(2) / 0.75]) / result.nobs)
    assert_close(result.bse, errors, rtol=0.04)
    assert_close((result.params - [1, 2]) / errors, 0, atol=3.5)


@pytest.mark.slow_except("clustered|independent")
def test_pointwise_intervals(design, cdf, monkeypatch):
    result, inflation = design
    body = np.abs(POINTS) <= 1.5
    mean, covariance = limit(POINTS[body], inflation)
    errors = np.sqrt(covariance.diagonal() / result.nobs)
    guarded = cdf.conf_int()[body]
    # The guard against oversmoothing starts at two standard errors, so chance sets it off too.
    monkeypatch.setattr(bands, "_oversmoothing", lambda _, points, __: np.zeros(len(points)))
    ends = result.residual_cdf(POINTS, bandwidth=BANDWIDTH).conf_int()[body]
    added = (guarded.upper - guarded.lower) - (ends.upper - ends.lower)
    assert added.min() >= 0
    assert (added > 0).mean() <= 0.15
    assert_close((ends.upper - ends.lower) / 2, stats.norm.ppf(0.975) * errors, rtol=0.04)
    assert_close(((ends.upper + ends.lower) / 2 - mean) / errors, 0, atol=3.5)


def test_band(design, cdf):
    result, inflation = design
    band = cdf.conf_band(seed=0)
    covariance = limit(POINTS, inflation)[1] / result.nobs
    draws = np.random.default_rng(1).multivariate_normal(0 * POINTS, covariance, 50_000)
    covered = (np.abs(draws) <= (band.upper - band.lower).to_numpy() / 2).all(axis=1).mean()
    # The band's own 5,000 draws and its estimated width each give a standard error near 0.003.
    assert covered == pytest.approx(0.95, abs=0.015)


def test_quantile_interval(design, cdf):
    result, inflation = design
    quartile = stats.norm.ppf(0.75)
    variance = limit([quartile], inflation, (BANDWIDTH, 4))[1].item()
    error = np.sqrt(variance / result.nobs) / stats.norm.pdf(quartile)
    lower, upper = cdf.quantile_conf_int(0.75).iloc[0]
    assert_close((upper - lower) / 2, stats.norm.ppf(0.975) * error, rtol=0.04)
