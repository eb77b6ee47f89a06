"""The exact derivatives of the built-in functions."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from gelresid.expressions.jets import Jet, chain, divide, multiply, select, subtract


def _phi(x: Any) -> Any:
    return np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


# Each entry gives the first two derivatives from the argument x and the value f.
_DERIVATIVES: dict[Any, Callable[[Any, Any], tuple[Any, Any]]] = {
    np.exp: lambda x, f: (f, f),
    np.expm1: lambda x, f: (np.exp(x), np.exp(x)),
    np.exp2: lambda x, f: (f * math.log(2), f * math.log(2) ** 2),
    np.log: lambda x, f: (1 / x, -1 / x**2),
    np.log2: lambda x, f: (1 / x / math.log(2), -1 / x**2 / math.log(2)),
    np.log10: lambda x, f: (1 / x / math.log(10), -1 / x**2 / math.log(10)),
    np.log1p: lambda x, f: (1 / (1 + x), -1 / (1 + x) ** 2),
    np.square: lambda x, f: (2 * x, 2.0),
    np.abs: lambda x, f: (np.sign(x), 0.0),
    np.sin: lambda x, f: (np.cos(x), -f),
    np.cos: lambda x, f: (-np.sin(x), -f),
    np.tan: lambda x, f: (1 + f**2, 2 * f * (1 + f**2)),
    np.sinh: lambda x, f: (np.cosh(x), f),
    np.cosh: lambda x, f: (np.sinh(x), f),
    np.tanh: lambda x, f: (1 - f**2, -2 * f * (1 - f**2)),
    np.arcsin: lambda x, f: ((1 - x**2) ** -0.5, x * (1 - x**2) ** -1.5),
    np.arccos: lambda x, f: (-((1 - x**2) ** -0.5), -x * (1 - x**2) ** -1.5),
    np.arctan: lambda x, f: (1 / (1 + x**2), -2 * x / (1 + x**2) ** 2),
    np.arcsinh: lambda x, f: ((1 + x**2) ** -0.5, -x * (1 + x**2) ** -1.5),
    np.arccosh: lambda x, f: ((x**2 - 1) ** -0.5, -x * (x**2 - 1) ** -1.5),
    np.arctanh: lambda x, f: (1 / (1 - x**2), 2 * x / (1 - x**2) ** 2),
    special.expit: lambda x, f: (f * (1 - f), f * (1 - f) * (1 - 2 * f)),
    special.logit: lambda x, f: (1 / (x - x**2), (2 * x - 1) / (x - x**2) ** 2),
    special.ndtr: lambda x, f: (_phi(x), -x * _phi(x)),
    special.ndtri: lambda x, f: (1 / _phi(f), f / _phi(f) ** 2),
    special.gamma: lambda x, f: (
        f * special.digamma(x),
        f * (special.digamma(x) ** 2 + special.polygamma(1, x)),
    ),
    special.digamma: lambda x, f: (special.polygamma(1, x), special.polygamma(2, x)),
    special.gammaln: lambda x, f: (special.digamma(x), special.polygamma(1, x)),
}


@dataclass(frozen=True)
class Smooth:
    """A function of one argument whose derivatives are tabulated above."""

    function: np.ufunc

    def __call__(self, a: Jet) -> Jet:
        value = self.function(a.value)
        if not a.first:
            return Jet(value)
        return chain(a, value, *_DERIVATIVES[self.function](a.value, value))


def logarithm(x: Jet, base: Jet | None = None) -> Jet:
    """Give the natural logarithm, or that to a base."""
    natural = Smooth(np.log)
    return natural(x) if base is None else divide(natural(x), natural(base))


def _standardised(x: Jet, mean: Jet | None, sd: Jet | None) -> Jet:
    x = x if mean is None else subtract(x, mean)
    return x if sd is None else divide(x, _positive(sd))


def _positive(sd: Jet) -> Jet:
    return Jet(np.where(sd.value > 0, sd.value, np.nan), sd.first, sd.second)


def normal_cdf(q: Jet, mean: Jet | None = None, sd: Jet | None = None) -> Jet:
    """Give the normal distribution function."""
    return Smooth(special.ndtr)(_standardised(q, mean, sd))


def normal_density(x: Jet, mean: Jet | None = None, sd: Jet | None = None) -> Jet:
    """Give the normal density."""
    z = _standardised(x, mean, sd)
    value = _phi(z.value)
    density = chain(z, value, -z.value * value, (z.value * z.value - 1) * value)
    return density if sd is None else divide(density, sd)


def _off_zero(base: Any, derivative: Any) -> Any:
    # A row whose base is zero whatever the parameters, as in (b*x)^0.5 at x = 0, is constant.
    return np.where((base == 0) & ~np.isfinite(derivative), 0.0, derivative)


def power(a: Jet, b: Jet) -> Jet:
    """Give ``a ** b``."""
    x, y = a.value, b.value
    value = x**y
    if not a.first and not b.first:
        return Jet(value)
    if not b.first:
        slope, bend = y * x ** (y - 1), y * (y - 1) * x ** (y - 2)
        return chain(a, value, _off_zero(x, slope), _off_zero(x, bend))
    log_a = Jet(_off_zero(x, np.log(x)))
    if a.first:
        log_a = chain(a, log_a.value, _off_zero(x, 1 / x), _off_zero(x, -1 / x**2))
    return chain(multiply(log_a, b), value, value, value)


def square_root(a: Jet) -> Jet:
    """Give ``a ** 0.5``."""
    return power(a, Jet(0.5))


def _kinked(condition: Any, a: Jet, b: Jet) -> Jet:
    # Second derivatives of zero, not absent ones: the gradient changes with the parameters.
    chosen = select(condition | np.isnan(a.value), a, b)
    return chain(chosen, chosen.value, 1.0, 0.0)


def maximum(a: Jet, b: Jet, /, *more: Jet) -> Jet:
    """Give the largest of some values, or NaN if any is."""
    return reduce(lambda u, v: _kinked(u.value >= v.value, u, v), (b, *more), a)


def minimum(a: Jet, b: Jet, /, *more: Jet) -> Jet:
    """Give the smallest of some values, or NaN if any is."""
    return reduce(lambda u, v: _kinked(u.value <= v.value, u, v), (b, *more), a)


def same(x: Jet) -> Jet:
    """Give the argument."""
    return x


def filled(x: Jet, value: Jet) -> Jet:
    """Give ``value`` where ``x`` is NaN, and ``x`` elsewhere."""
    return select(np.isnan(x.value), value, x)


def _with_derivatives(series: list[float]) -> np.ndarray:
    rows = [polynomial.polyder(series, order) for order in range(3)]
    return np.array([np.pad(row, (0, len(series) - len(row))) for row in rows])


_SERIES_RADIUS = 0.02
_ASINH_SERIES = _with_derivatives([1, 0, -1 / 6, 0, 3 / 40, 0, -5 / 112, 0, 35 / 1152])
_EXPM1_SERIES = _with_derivatives([1 / math.factorial(n + 1) for n in range(9)])


def _over_argument(a: Jet, value: Any, slope: Any, bend: Any, series: np.ndarray) -> Jet:
    """Give ``f(t)/t`` for an ``f`` that vanishes at zero; near there, from its Taylor series."""
    t = np.atleast_1d(a.value)
    parts = np.empty((3, *t.shape))
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse = 1 / t
        parts[0] = value * inverse
        parts[1] = (slope - parts[0]) * inverse
        parts[2] = (bend - 2 * parts[1]) * inverse
    near = np.abs(t) < _SERIES_RADIUS
    powers = np.ones((series.shape[1], np.count_nonzero(near)))
    powers[1] = t[near]
    for order in range(2, len(powers)):
        np.multiply(powers[order - 1], powers[1], out=powers[order])
    parts[:, near] = series @ powers
    return chain(a, *parts.reshape(3, *np.shape(a.value)))


def ihs(y: Jet, theta: Jet | None = None) -> Jet:
    """Give ``asinh(theta*y)/theta``, accurately at and near ``theta = 0``."""
    theta = Jet(np.float64(1.0)) if theta is None else theta
    t = y.value * theta.value
    if not (y.first or theta.first) and np.all(np.abs(theta.value) > 1e-100):
        return Jet(np.arcsinh(t) / theta.value)
    slope = 1 / np.sqrt(1 + t * t)
    if y.first or not np.ndim(t) or np.shape(theta.value) not in ((), (*t.shape[:1], 1)):
        parts = np.arcsinh(t), slope, -t * slope * slope * slope
        return multiply(y, _over_argument(multiply(y, theta), *parts, _ASINH_SERIES))
    # The usual case. Cancellation in the rows near zero is negligible beside the others.
    near, value = slope.min(axis=-1) ** 2 >= 1 - _SERIES_RADIUS**2, np.arcsinh(t)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        value *= (inverse := np.divide(1.0, theta.value))
        slope *= y.value
        first = slope - value
        first *= inverse
        second = first * (-2 * inverse)
        second -= slope * slope * slope
    if near.any():
        rows, small = np.broadcast_to(y.value, t.shape)[near], t[near]
        factor = rows
        for part, series in zip((value, first, second), _ASINH_SERIES, strict=True):
            part[near], factor = factor * polynomial.polyval(small, series), factor * rows
    return chain(theta, value, first, second)


def boxcox(y: Jet, lam: Jet) -> Jet:
    """Give ``(y**lam - 1)/lam``, accurately at and near ``lam = 0``."""
    log_y = logarithm(y)
    # A huge finite stand-in for log(0) gives the limit -1/lam and its derivatives.
    log_y.value = np.where((y.value == 0) & (lam.value > 0), -1e90, log_y.value)
    t = multiply(log_y, lam)
    growth = np.exp(t.value)
    return multiply(log_y, _over_argument(t, np.expm1(t.value), growth, growth, _EXPM1_SERIES))


def power_less_one(y: Jet, lam: Jet) -> Jet:
    """Give ``(y**lam - 1)/lam`` as written, which is Box-Cox only where ``y`` is positive."""
    if np.all(y.value > 0):
        return boxcox(y, lam)
    return select(y.value > 0, boxcox(y, lam), divide(subtract(power(y, lam), Jet(1.0)), lam))


SMOOTH_UFUNCS = tuple(_DERIVATIVES)
