"""Comparisons of whole results."""

import numpy as np
from numpy.testing import assert_allclose

POINTS = np.linspace(-1.5, 1.5, 7)


def assert_same_fit(one, other, rtol=1e-7):
    assert one.converged
    assert other.converged
    assert_allclose(one.params, other.params, rtol=rtol, atol=1e-10)
    assert_allclose(one.bse, other.bse, rtol=rtol)
    assert_allclose(one.overid_tests(), other.overid_tests(), rtol=rtol, atol=1e-9)


def assert_same_distributions(one, other, rtol=1e-6, **options):
    for name in ("residual_density", "residual_cdf"):
        a, b = (getattr(result, name)(POINTS, **options) for result in (one, other))
        assert_allclose(a.bandwidth, b.bandwidth, rtol=rtol)
        assert_allclose(a.to_frame(), b.to_frame(), rtol=rtol, atol=1e-8)
        assert_allclose(a.conf_band(seed=1), b.conf_band(seed=1), rtol=10 * rtol, atol=1e-7)
