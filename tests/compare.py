"""Comparisons that a NaN cannot pass, of arrays and of whole results."""

import pickle

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from gelresid import load

POINTS = np.linspace(-1.5, 1.5, 7)


def assert_close(found, expected, rtol=1e-7, atol=0.0):
    """Do as ``assert_allclose``, but fail on a NaN, or if there is nothing to compare."""
    assert np.size(found)
    assert_allclose(found, expected, rtol=rtol, atol=atol, equal_nan=False)


def assert_mean(draws, expected, within):
    """Check a simulated mean to 3.5 standard errors, which must come to at most ``within``."""
    margin = 3.5 * stats.sem(draws)
    assert np.max(margin) <= within
    assert np.all(np.abs(np.mean(draws, axis=0) - expected) <= margin)


def assert_same_fit(one, other, rtol=1e-7):
    assert one.converged
    assert other.converged
    assert_allclose(one.params, other.params, rtol=rtol, atol=1e-10, equal_nan=False)
    # Only a fixed parameter, whose variance is zero, may lack a standard error.
    free = ~(np.diag(one.cov_params()) <= 0)
    assert np.isfinite(one.bse.to_numpy()[free]).all()
    assert_allclose(one.bse, other.bse, rtol=rtol)
    # Only a just-identified model may lack p-values.
    tests = one.overid_tests()
    assert tests.notna().all(axis=None) if one.df_overid else tests.statistic.notna().all()
    assert_allclose(tests, other.overid_tests(), rtol=rtol, atol=1e-9)


def assert_same_distributions(one, other, rtol=1e-6, **options):
    for name in ("residual_density", "residual_cdf"):
        a, b = (getattr(result, name)(POINTS, **options) for result in (one, other))
        assert_close(a.bandwidth, b.bandwidth, rtol=rtol)
        assert_close(a.to_frame(), b.to_frame(), rtol=rtol, atol=1e-8)
        assert_close(a.conf_band(seed=1), b.conf_band(seed=1), rtol=10 * rtol, atol=1e-7)


def assert_regression(result, response, *regressors):
    """Check a fit against least squares, with an intercept, on the rows that have every value."""
    columns = [np.asarray(column, dtype=float) for column in (response, *regressors)]
    table = np.column_stack([*columns, np.ones(len(response))])
    table = table[~np.isnan(table).any(axis=1)]
    fitted = table[:, 1:] @ np.linalg.lstsq(table[:, 1:], table[:, 0], rcond=None)[0]
    assert len(result.params) == table.shape[1] - 1
    assert_close(result.fittedvalues, fitted, atol=1e-9)


def assert_reopens(result, folder):
    """Check that a result survives a file and a pickle."""
    result.save(folder / "fit.gel", columns="used")
    for other in (load(folder / "fit.gel"), pickle.loads(pickle.dumps(result))):
        assert_same_fit(other, result)
        assert other.summary().as_text() == result.summary().as_text()
