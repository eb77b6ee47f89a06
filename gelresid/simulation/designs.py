"""Data-generating processes: the paper's three scenarios, its Example B.4, or your own."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from gelresid import checks, limits
from gelresid.exceptions import InputError
from gelresid.numerics.arrays import FloatArray
from gelresid.smoothing.bandwidths import asymptotic_bandwidth
from gelresid.smoothing.kernels import get_kernel

TARGETS = {"pdf": 0, "cdf": -1}
_THETA = 0.08
_DEGREES = 8.0
# Weights, means and deviations: the normal, and Marron and Wand's numbers 2 and 8, centred.
_MIXTURES = {
    1: ((1.0,), (0.0,), (1.0,)),
    2: ((1 / 5, 1 / 5, 3 / 5), (-3 / 4, -1 / 4, 1 / 3), (1.0, 2 / 3, 5 / 9)),
    3: ((3 / 4, 1 / 4), (-1 / 3, 1.0), (1.0, 1 / 3)),
}


@dataclass(frozen=True)
class ErrorLaw:
    """The law of ``w/x``: a normal mixture over an independent ``sqrt(chi2(degrees)/degrees)``.

    With infinite ``degrees`` it is the mixture itself.

    Parameters
    ----------
    weights, means, deviations : tuple of float
        The probability, mean and standard deviation of each normal component.
    degrees : float
        The divisor's degrees of freedom.

    Examples
    --------
    >>> round(float(ErrorLaw((1.0,), (0.0,), (1.0,), degrees=8).cdf(2.306)), 4)
    0.975
    """

    weights: tuple[float, ...]
    means: tuple[float, ...]
    deviations: tuple[float, ...]
    degrees: float = math.inf

    @cached_property
    def _components(self) -> tuple[FloatArray, ...]:
        """Write the law as one large normal mixture, by quadrature over the divisor."""
        divisors, masses = np.ones(1), np.ones(1)
        if math.isfinite(self.degrees):
            spread = 1 / math.sqrt(self.degrees)
            divisors = np.exp(np.linspace(-max(8 * spread, 30 / self.degrees), 5 * spread, 200))
            exponents = self.degrees * (np.log(divisors) - divisors**2 / 2)
            masses = special.softmax(exponents)
        scaled = [
            np.outer(values, 1 / divisors).ravel() for values in (self.means, self.deviations)
        ]
        return np.outer(self.weights, masses).ravel(), *scaled

    def _derivative(self, points: ArrayLike, order: int) -> FloatArray:
        weights, means, deviations = self._components
        standard = (np.asarray(points, dtype=float)[..., None] - means) / deviations
        return get_kernel("gaussian", 2)(standard, order) @ (weights / deviations ** (order + 1))

    def pdf(self, points: ArrayLike) -> FloatArray:
        """Evaluate the density.

        Parameters
        ----------
        points : float or array

        Returns
        -------
        ndarray
            With the shape of ``points``.

        Examples
        --------
        >>> normal = ErrorLaw((1.0,), (0.0,), (1.0,))
        >>> normal.pdf([0, 1]).round(4).tolist()
        [0.3989, 0.242]
        """
        return self._derivative(points, 0)

    def cdf(self, points: ArrayLike) -> FloatArray:
        """Evaluate the distribution function.

        Parameters
        ----------
        points : float or array

        Returns
        -------
        ndarray
            With the shape of ``points``.

        Examples
        --------
        >>> normal = ErrorLaw((1.0,), (0.0,), (1.0,))
        >>> normal.cdf([0, 1.96]).round(3).tolist()
        [0.5, 0.975]
        """
        return self._derivative(points, -1)

    def roughness(self, order: int) -> float:
        """Integrate the square of a derivative of the density, exactly.

        Parameters
        ----------
        order : int
            Which derivative; 0 is the density itself.

        Returns
        -------
        float

        Examples
        --------
        >>> normal = ErrorLaw((1.0,), (0.0,), (1.0,))
        >>> round(normal.roughness(0), 4)
        0.2821
        """
        remedy = "No kernel has a higher order."
        limits.check_count(order, limits.MAX_KERNEL_ORDER, "order", remedy)
        weights, means, deviations = self._components
        spread = np.hypot.outer(deviations, deviations)
        overlaps = get_kernel("gaussian", 2)(np.subtract.outer(means, means) / spread, 2 * order)
        return (-1) ** order * float(weights @ (overlaps / spread ** (2 * order + 1)) @ weights)

    def bandwidth(self, n: int, target: str) -> float:
        """Give the paper's optimal bandwidth of the fourth-order kernel.

        Parameters
        ----------
        n : int
            The sample size.
        target : {"pdf", "cdf"}
            Whether it is for the density or the distribution function.

        Returns
        -------
        float

        Examples
        --------
        >>> normal = ErrorLaw((1.0,), (0.0,), (1.0,))
        >>> round(float(normal.bandwidth(100, "pdf")), 4)
        0.6495
        """
        derivative = TARGETS[checks.choice(target, TARGETS, "target")]
        return asymptotic_bandwidth(get_kernel(), derivative, self.roughness(4 + derivative), n)

    def draw(self, rng: np.random.Generator, n: int) -> tuple[FloatArray, FloatArray]:
        """Draw errors, with the divisor of each.

        Parameters
        ----------
        rng : numpy.random.Generator
        n : int
            How many to draw.

        Returns
        -------
        errors, divisors : ndarray
            The divisors are 1 if ``degrees`` is infinite.

        Examples
        --------
        >>> normal = ErrorLaw((1.0,), (0.0,), (1.0,))
        >>> errors, divisors = normal.draw(np.random.default_rng(0), 3)
        >>> errors.shape, divisors.tolist()
        ((3,), [1.0, 1.0, 1.0])
        """
        limits.check_count(n, limits.MAX_SAMPLE_SIZE, "n", "Draw a smaller sample.")
        chosen = rng.choice(len(self.weights), n, p=self.weights)
        values = rng.normal(np.take(self.means, chosen), np.take(self.deviations, chosen))
        if not math.isfinite(self.degrees):
            return values, np.ones(n)
        divisors = np.sqrt(rng.chisquare(self.degrees, n) / self.degrees)
        return values / divisors, divisors


@dataclass(frozen=True)
class Design:
    """A way to draw samples, the models to fit to them, and the truth to compare with.

    Parameters
    ----------
    name : str
    draw : callable
        ``draw(rng, n)`` gives a data frame and its true errors.
    formula : str
    pdf, cdf : callable
        The errors' true density and distribution function.
    bandwidth : callable
        ``bandwidth(n, target)`` gives a number or a selector's name, for "pdf" or "cdf".
    options : dict
        Keywords for :class:`~gelresid.GELModel`, such as ``params``.
    moments : tuple of int
        How many of the model's leading moments to use, for each fit; by default, all.
    functions : dict
        Any functions of your own that the formula calls, by name.

    Examples
    --------
    >>> data, errors = scenario(1).draw(np.random.default_rng(0), 100)
    >>> data.shape, round(scenario(1).bandwidth(100, "pdf"), 4)
    ((100, 2), 0.6495)
    """

    name: str
    draw: Callable[
        [np.random.Generator, int], tuple[pd.DataFrame | Mapping[str, ArrayLike], FloatArray]
    ]
    formula: str
    pdf: Callable[[FloatArray], FloatArray]
    cdf: Callable[[FloatArray], FloatArray]
    bandwidth: Callable[[int, str], float | str]
    options: Mapping[str, Any] = field(default_factory=dict)
    moments: tuple[int, ...] = ()
    functions: Mapping[str, Callable[..., ArrayLike]] = field(default_factory=dict)


def scenario_law(number: int) -> ErrorLaw:
    """Give the errors of one of the paper's scenarios, scaled to unit variance."""
    if number not in _MIXTURES:
        raise InputError(f"The paper has scenarios 1, 2 and 3, not {number!r}.")
    weights, means, deviations = _MIXTURES[number]
    if number == 1:
        return ErrorLaw(weights, means, deviations)
    variance = np.dot(weights, np.square(means) + np.square(deviations)) * _DEGREES / (_DEGREES - 2)
    scaled = [tuple(float(v / np.sqrt(variance)) for v in values) for values in (means, deviations)]
    return ErrorLaw(weights, scaled[0], scaled[1], _DEGREES)


def _draw_scenario(
    law: ErrorLaw, rng: np.random.Generator, n: int
) -> tuple[pd.DataFrame, FloatArray]:
    errors, x = law.draw(rng, n)
    if math.isfinite(law.degrees):
        mean = math.sqrt(2 / law.degrees) * special.poch(law.degrees / 2, 0.5)
        x = (x - mean) / math.sqrt(1 - mean**2)
    else:
        x = rng.standard_normal(n)
    return pd.DataFrame({"y": np.sinh(_THETA * (1 + 2 * x + errors)) / _THETA, "x": x}), errors


def scenario(number: int) -> Design:
    """Give Scenario 1, 2 or 3: ``asinh(0.08*y)/0.08 = 1 + 2x + u``, with 3, 4 and 5 moments.

    In Scenarios 2 and 3 the error has unit variance, and the regressor is its divisor after
    centring and scaling. Fits start from theta = 0.1.

    Parameters
    ----------
    number : {1, 2, 3}
        The errors are normal in Scenario 1, and scaled normal mixtures in the others.

    Returns
    -------
    Design

    Examples
    --------
    >>> scenario(2).formula
    'asinh(theta*y)/theta ~ x | poly(x, 4)'
    """
    law = scenario_law(number)
    formula, truth = "asinh(theta*y)/theta ~ x | poly(x, 4)", (law.pdf, law.cdf, law.bandwidth)
    draw, options = partial(_draw_scenario, law), {"params": {"theta": 0.1}}
    return Design(f"scenario {number}", draw, formula, *truth, options, moments=(3, 4, 5))


def _draw_b4(law: ErrorLaw, rng: np.random.Generator, n: int) -> tuple[pd.DataFrame, FloatArray]:
    errors, x = law.draw(rng, n)
    return pd.DataFrame({"y": 1 + 2 * x + errors, "x": x}), errors


def example_b4(degrees: float = 8.0, scale: float = 1.0) -> Design:
    """Give Example B.4: ``y = 1 + 2x + u``, with Student errors whose spread falls with ``x``.

    Parameters
    ----------
    degrees : float
        The errors' degrees of freedom, above 2.
    scale : float
        What multiplies the Student errors.

    Returns
    -------
    Design

    Examples
    --------
    >>> example_b4(degrees=5).moments
    (2, 3, 4, 5)
    """
    if checks.finite(degrees, "degrees") <= 2 or checks.finite(scale, "scale") <= 0:
        raise InputError("Example B.4 needs degrees above 2 and a positive scale.")
    law = ErrorLaw((1.0,), (0.0,), (float(scale),), float(degrees))
    draw, truth = partial(_draw_b4, law), (law.pdf, law.cdf, law.bandwidth)
    return Design("example B.4", draw, "y ~ x | poly(x, 4)", *truth, moments=(2, 3, 4, 5))
