"""Carrier functions: the concave rho that picks a member of the GEL family."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gelresid import checks
from gelresid.exceptions import InputError
from gelresid.numerics.arrays import FloatArray

Terms = tuple[FloatArray, FloatArray, FloatArray]
Function = Callable[[FloatArray], FloatArray]


class Carrier:
    """A carrier function of your own.

    Parameters
    ----------
    rho, first, second : callable
        A concave function and its first two derivatives, each mapping arrays to arrays. It is
        rescaled so that both derivatives are -1 at zero, which changes no estimate.
    domain : pair of float
        The open interval around zero on which ``rho`` is defined.
    name : str
        What summaries call the method.

    Examples
    --------
    >>> tilting = Carrier(lambda v: -np.exp(v), lambda v: -np.exp(v), lambda v: -np.exp(v))
    >>> round(tilting.bias_factor, 6)
    0.5
    """

    #: ``1 + rho'''(0)/2``, which scales the part of the bias that depends on the carrier.
    bias_factor: float
    #: Whether the implied probabilities can never be negative.
    positive: bool

    def __init__(
        self,
        rho: Function,
        first: Function,
        second: Function,
        *,
        domain: tuple[float, float] = (-np.inf, np.inf),
        name: str = "GEL",
    ) -> None:
        self.name, self._functions = str(name), (rho, first, second)
        self._origin, slope, second = _check_carrier(self._functions, domain)
        self._stretch, self._scale = slope / second, -second / slope**2
        self.domain = tuple(sorted(edge / self._stretch for edge in domain))
        step = 1e-3 * min(1.0, -self.domain[0], self.domain[1])
        seconds = self.terms(step * np.array([-2.0, -1.0, 1.0, 2.0]))[2]
        self.bias_factor = 1 - float(seconds @ [1, -8, 8, -1]) / (24 * step)
        with np.errstate(all="ignore"):
            far = max(self.domain[0] * (1 - 1e-9), -1e6)
            self.positive = bool((self.terms(far * np.logspace(-6, 0, 50))[1] >= 0).all())

    def terms(self, v: FloatArray) -> Terms:
        """Give ``rho(v) - rho(0)`` and minus its first and second derivatives.

        Parameters
        ----------
        v : ndarray
            Points inside ``domain``.

        Returns
        -------
        rho, first, second : ndarray
            Each has the shape of ``v``. The implied probabilities are proportional to ``first``.

        Examples
        --------
        >>> tilting = Carrier(lambda v: -np.exp(v), lambda v: -np.exp(v), lambda v: -np.exp(v))
        >>> np.round(tilting.terms(np.array([1.0])), 3).ravel().tolist()
        [-1.718, 2.718, 2.718]
        """
        rho, first, second = (
            np.broadcast_to(function(self._stretch * v), v.shape) for function in self._functions
        )
        slope = -self._scale * self._stretch
        return self._scale * (rho - self._origin), slope * first, slope * self._stretch * second

    def __repr__(self) -> str:
        return f"Carrier({self.name!r})"


def _check_carrier(functions: tuple[Function, ...], domain: Any) -> FloatArray:
    """Check a carrier against its stated derivatives, and give all three at zero."""
    if np.shape(domain) != (2,) or not domain[0] < 0 < domain[1]:
        raise InputError(f"A carrier's domain must be an interval around zero, not {domain!r}.")
    reach = 0.1 * min(1.0, -domain[0], domain[1])
    points = reach * (np.array([[-1.0], [0.0], [1.0]]) + [-1e-4, 0.0, 1e-4])
    try:
        values = np.array([np.broadcast_to(f(points), points.shape) for f in functions], float)
    except Exception as error:
        raise InputError(f"A carrier's three functions must accept arrays: {error}") from error
    slopes = (values[:2, :, 2] - values[:2, :, 0]) / (2e-4 * reach)
    if not np.allclose(slopes, values[1:, :, 1], rtol=1e-4, atol=0):
        raise InputError("first and second are not the derivatives of rho. Correct them.")
    if values[1, 1, 1] == 0 or (values[2] >= 0).any():
        raise InputError("A carrier must be strictly concave, with a slope at zero that is not 0.")
    return values[:, 1, 1]


class CressieRead(Carrier):
    """The carrier ``-(1 + gamma*v)**((gamma + 1)/gamma) / (gamma + 1)``.

    Parameters
    ----------
    gamma : float
        -1 gives empirical likelihood, -1/2 the Hellinger distance, 0 exponential tilting and 1
        continuous updating. For other positive values a probability that would be negative is 0.

    Examples
    --------
    >>> CressieRead(-1).name
    'EL'
    """

    def __init__(self, gamma: float) -> None:
        self.gamma = checks.finite(gamma, "gamma")
        known = {-1.0: "EL", -0.5: "HD", 0.0: "ET", 1.0: "CUE"}
        self.name = known.get(self.gamma, f"Cressie-Read({self.gamma:g})")
        self.domain = (-np.inf, -1 / self.gamma if self.gamma < 0 else np.inf)
        self.bias_factor = (1 + self.gamma) / 2
        self.positive = self.gamma != 1

    def terms(self, v: FloatArray) -> Terms:
        """Give ``rho(v) - rho(0)`` and minus its first and second derivatives.

        Parameters
        ----------
        v : ndarray
            Points inside ``domain``.

        Returns
        -------
        rho, first, second : ndarray
            Each has the shape of ``v``. The implied probabilities are proportional to ``first``.

        Examples
        --------
        >>> np.round(CressieRead(-1).terms(np.array([0.5])), 3).ravel().tolist()
        [-0.693, 2.0, 4.0]
        """
        gamma = self.gamma
        if gamma == -1:
            slope = 1 / (1 - v)
            return np.log1p(-v), slope, slope * slope
        if gamma == 0:
            slope = np.exp(v)
            return -np.expm1(v), slope, slope
        if gamma == 1:
            return v * (-1 - 0.5 * v), 1 + v, np.ones_like(v)
        base = np.maximum(gamma * v, -1.0)
        logarithm = np.log1p(base) / gamma
        slope = np.exp(logarithm)
        second = np.where(base > -1, slope / (1 + base), 0.0)
        return -np.expm1((gamma + 1) * logarithm) / (gamma + 1), slope, second

    def __repr__(self) -> str:
        return f"CressieRead({self.gamma:g})"


EL, HELLINGER, ET, CUE = (CressieRead(gamma) for gamma in (-1, -0.5, 0, 1))
