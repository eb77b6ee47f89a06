"""Slow, plain versions of the estimators, written from their definitions to check the fast ones."""

import numpy as np
from scipy import optimize, stats

CARRIERS = {
    "el": lambda v: np.log(1 - v),
    "et": lambda v: 1 - np.exp(v),
    "cue": lambda v: -v - v**2 / 2,
}


def statistic(moments, method="el"):
    """Maximise twice the criterion over the multipliers, for an (n, k) array of moments."""
    moments = np.linalg.qr(moments)[0]

    def loss(multipliers):
        with np.errstate(all="ignore"):
            value = -CARRIERS[method](moments @ multipliers).sum()
        return value if np.isfinite(value) else 1e10

    options = {"xatol": 1e-8, "fatol": 1e-12, "maxfev": 20_000}
    start = optimize.minimize(loss, np.full(moments.shape[1], 1e-3)).x
    return -2 * optimize.minimize(loss, start, method="Nelder-Mead", options=options).fun


def kernel(x, derivative=0):
    """Give the paper's fourth-order kernel (0), its integral (-1), or a derivative (1, 2)."""
    phi = stats.norm.pdf(x)
    if derivative == -1:
        return stats.norm.cdf(x) + x * phi / 2
    return phi / 2 * [3 - x**2, x**3 - 5 * x, 8 * x**2 - x**4 - 5][derivative]


def kernels(points, values, bandwidth, derivative=0):
    """Give the points-by-rows matrix of the scaled kernel."""
    gaps = np.subtract.outer(np.asarray(points), np.asarray(values)) / bandwidth
    return kernel(gaps, derivative) / bandwidth ** (derivative + 1)


def matrices(moments, jacobian):
    """Give Sigma, H and P from the rows' moments and their mean Jacobian."""
    precision = np.linalg.inv(moments.T @ moments / len(moments))
    sigma = np.linalg.inv(jacobian.T @ precision @ jacobian)
    h = sigma @ jacobian.T @ precision
    return sigma, h, precision - precision @ jacobian @ h


def design(data, *names):
    """Stack a column of ones and some columns of a frame."""
    return np.column_stack([np.ones(len(data)), *(data[name] for name in names)])
