"""Kernels of any even order, with their derivatives and constants.

Derivative -1 means the integral from minus infinity, which gives distribution functions.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import Polynomial, hermite_e, legendre
from scipy import special

from gelresid import checks, limits
from gelresid.exceptions import InputError
from gelresid.numerics.arrays import FloatArray

_POWERS = {"epanechnikov": 1, "biweight": 2, "triweight": 3}


@dataclass(frozen=True)
class Kernel(ABC):
    """An even function that integrates to one, with no moments between 0 and ``order``.

    With a ``degree`` it is a term of a boundary kernel instead, and need not be even.
    """

    name: str
    order: int
    degree: int = 0

    @property
    @abstractmethod
    def smoothness(self) -> float:
        """Give the highest derivative that is continuous."""

    @abstractmethod
    def reach(self, derivative: int = 0) -> float:
        """Give the distance beyond which a derivative is constant, to rounding."""

    @abstractmethod
    def __call__(self, x: FloatArray, derivative: int = 0) -> FloatArray:
        """Evaluate a derivative."""

    @abstractmethod
    def transform(self, frequencies: FloatArray) -> FloatArray:
        """Evaluate the Fourier transform."""

    @cached_property
    def _quadrature(self) -> tuple[FloatArray, FloatArray]:
        nodes, weights = legendre.leggauss(200)
        return self.reach() * nodes, self.reach() * weights * self(self.reach() * nodes)

    @property
    def moment(self) -> float:
        """Give the first moment after the zeroth that does not vanish."""
        nodes, masses = self._quadrature
        return float(masses @ nodes**self.order)

    @cached_property
    def width(self) -> float:
        """Give the bandwidth at which the default kernel is about as wide as this one at 1."""
        return _kernel("gaussian", 4).variance_constant(0) / self.variance_constant(0)

    @property
    def debiased(self) -> "Kernel":
        """Give the kernel of the next order, which subtracts an estimate of this one's bias."""
        return _kernel(self.name, self.order + 2)

    def term(self, degree: int) -> "Kernel":
        """Give the second-order kernel times a polynomial of some degree, with integral one."""
        return _kernel(self.name, 2, degree)

    @cache  # noqa: B019, as every kernel is kept anyway
    def variance_constant(self, derivative: int) -> float:
        """Give the paper's R(k) for a density (0), or psi(k) for a distribution function (-1)."""
        nodes, masses = self._quadrature
        return float(masses @ (self(nodes) if derivative == 0 else 2 * nodes * self(nodes, -1)))


@dataclass(frozen=True)
class Gaussian(Kernel):
    """The normal density times a polynomial (Wand and Schucany 1990)."""

    @property
    def smoothness(self) -> float:
        return np.inf

    def reach(self, derivative: int = 0) -> float:
        return min(7.5 + 0.25 * (self.order + self.degree + max(derivative, 0)), 12.0)

    def __call__(self, x: FloatArray, derivative: int = 0) -> FloatArray:
        series = np.zeros(self.order + self.degree + derivative)
        for s in range(derivative < 0, self.order // 2):
            series[2 * s + derivative] = (-1.0) ** (s + derivative) / (2**s * math.factorial(s))
        if self.degree:
            series[self.degree + derivative] = (-1.0) ** derivative
        x = np.clip(x, -40.0, 40.0)
        values = hermite_e.hermeval(x, series) * np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)
        return values + special.ndtr(x) if derivative < 0 else values

    def transform(self, frequencies: FloatArray) -> FloatArray:
        return special.gammaincc(self.order // 2, frequencies**2 / 2)

    @property
    def moment(self) -> float:
        return (-1.0) ** (self.order // 2 + 1) * math.prod(range(1, self.order, 2))


@dataclass(frozen=True)
class Compact(Kernel):
    """A polynomial on [-1, 1]."""

    @property
    def smoothness(self) -> float:
        return _POWERS[self.name] - 1

    def reach(self, derivative: int = 0) -> float:
        return 1.0

    @cache  # noqa: B019, as every kernel is kept anyway
    def polynomial(self, derivative: int) -> Polynomial:
        """Give a derivative on the support."""
        power = _POWERS[self.name]
        shape = Polynomial([1, 0, -1]) ** power
        if self.order == 4:
            shape *= Polynomial([3, 0, -(2 * power + 5)])
        elif self.order == 6:
            factor = 2 * power + 7
            shape *= Polynomial([15, 0, -10 * factor, 0, factor * (factor + 2)])
        if self.degree:
            shape *= 1 + Polynomial.basis(self.degree)
        shape /= shape.integ(lbnd=-1)(1.0)
        return shape.integ(lbnd=-1) if derivative < 0 else shape.deriv(derivative)

    def __call__(self, x: FloatArray, derivative: int = 0) -> FloatArray:
        outside = (x >= 1) * float(derivative < 0)
        return np.where(np.abs(x) < 1, self.polynomial(derivative)(np.clip(x, -1, 1)), outside)

    def transform(self, frequencies: FloatArray) -> FloatArray:
        # The transform of a Legendre polynomial is a spherical Bessel function.
        series = legendre.poly2leg(self.polynomial(0).coef)[::2]
        terms = [
            (-1) ** s * c * special.spherical_jn(2 * s, frequencies) for s, c in enumerate(series)
        ]
        return 2 * np.sum(terms, axis=0)


@cache
def _kernel(name: str, order: int, degree: int = 0) -> Kernel:
    return (Gaussian if name == "gaussian" else Compact)(name, order, degree)


def get_kernel(name: str = "gaussian", order: int = 4) -> Kernel:
    """Look up a kernel by name and order."""
    name = checks.choice(name, ("gaussian", *_POWERS), "kernel")
    highest = limits.MAX_KERNEL_ORDER if name == "gaussian" else 4
    if checks.whole(order, "order", 2) % 2 or order > highest:
        raise InputError(
            f"The order of the {name} kernel must be even, from 2 to {highest}, not {order!r}."
        )
    return _kernel(name, int(order))
