"""Bandwidth selectors, for a density (derivative 0) or a distribution function (-1).

Each works on the standardised sample, so all are equivariant to location and scale.
"""

import math
from functools import cache

import numpy as np

from gelresid import checks
from gelresid.numerics.arrays import FloatArray
from gelresid.smoothing.kernels import Kernel, get_kernel
from gelresid.smoothing.mixture import mixture_power
from gelresid.smoothing.sample import WINDOW, Sample
from gelresid.smoothing.sums import kernel_sum

SELECTORS = ("auto", "plugin", "normal", "cv")
_PER_SCALE = 256
_LENGTH = int(4 * WINDOW * _PER_SCALE)
_SPACING = 2 * math.pi / (4 * WINDOW)
_CANDIDATES = np.geomspace(0.004, 40.0, 320)
# Frequencies are taken singly at first, then in bands that widen by one percent.
_EDGES = np.unique(np.geomspace(1, _LENGTH // 2, 900).astype(int))
_FREQUENCIES = (_EDGES[:-1] + _EDGES[1:] - 1) / 2 * _SPACING


def normal_roughness(order: int) -> float:
    """Integrate the square of a derivative of the standard normal density."""
    return math.gamma(order + 0.5) / (2 * math.pi)


def asymptotic_bandwidth(kernel: Kernel, derivative: int, roughness: float, size: float) -> float:
    """Give the paper's b*, from the roughness of the derivative ``order + derivative``."""
    order = kernel.order
    bias = 2 * order * (kernel.moment / math.factorial(order)) ** 2 * roughness
    exponent = 1 / (2 * (order + derivative) + 1)
    return (kernel.variance_constant(derivative) / (bias * size)) ** exponent


def _estimated_roughness(sample: Sample, order: int) -> float:
    """Estimate a roughness in two stages, from a normal reference two orders higher."""
    gaussian, (values, probs) = get_kernel("gaussian", 2), sample.standard
    roughness = normal_roughness(order + 2)
    for stage in (order + 1, order):
        peak = abs(float(gaussian(np.zeros(1), 2 * stage)[0]))
        pilot = (2 * peak / (roughness * sample.size)) ** (1 / (2 * stage + 3))
        pilot = max(pilot, sample.resolution)
        total = probs @ kernel_sum(values, probs, values, gaussian, pilot, 2 * stage)
        roughness = max((-1) ** stage * float(total), 1e-3 * normal_roughness(stage))
    return roughness


def _empirical_power(sample: Sample) -> FloatArray:
    """Estimate the squared characteristic function from pairs of unequal values.

    Leaving ties out together is what keeps cross-validation from collapsing on them.
    """
    power = np.abs(np.fft.rfft(sample.binned(_PER_SCALE), _LENGTH)) ** 2
    angles = 2 * np.pi * np.arange(len(power)) / _LENGTH
    # Binning smooths: a value paired with itself keeps this share of its power on average.
    own = (sample.standard[1] ** 2).sum() * (2 + np.cos(angles)) / 3
    unbiased = (power - own) / (1 - (sample.probs**2).sum())
    return np.add.reduceat(unbiased, _EDGES)[:-1] / np.diff(_EDGES)


@cache
def _transforms(kernel: Kernel) -> FloatArray:
    return kernel.transform(np.outer(_CANDIDATES, _FREQUENCIES))


def _least_error(
    power: FloatArray, kernel: Kernel, derivative: int, size: float, normal: float
) -> float:
    """Minimise the exact mean integrated squared error, written in the frequency domain."""
    limits = [0.05 * normal, 3 * normal]
    first, last = np.searchsorted(_CANDIDATES, limits).clip(1, len(_CANDIDATES) - 1)
    transforms = _transforms(kernel)[first - 1 : max(last, first) + 1]
    measure = np.diff(_EDGES) * _FREQUENCIES ** (2.0 * derivative)
    errors = (1 - transforms) ** 2 @ (power * measure) + transforms**2 @ (
        (1 - power) * measure
    ) / size
    best = int(errors.argmin())
    shift = 0.0
    if 0 < best < len(errors) - 1:
        before, least, after = errors[best - 1 : best + 2]
        shift = (before - after) / (2 * (before - 2 * least + after))
    return float(_CANDIDATES[first - 1 + best] * (_CANDIDATES[1] / _CANDIDATES[0]) ** shift)


def select_bandwidth(selector: str, sample: Sample, kernel: Kernel, derivative: int) -> float:
    """Choose a bandwidth, in the units of the sample."""
    selector = checks.choice(selector, SELECTORS, "bandwidth, if it is not a number,")
    order = kernel.order + derivative
    normal = asymptotic_bandwidth(kernel, derivative, normal_roughness(order), sample.size)
    if selector == "normal":
        return normal * sample.scale
    if selector == "plugin":
        roughness = _estimated_roughness(sample, order)
        chosen = asymptotic_bandwidth(kernel, derivative, roughness, sample.size)
    elif selector == "cv":
        chosen = _least_error(_empirical_power(sample), kernel, derivative, sample.size, normal)
    else:
        power, lead = mixture_power(sample, _FREQUENCIES)
        chosen = _least_error(power, kernel, derivative, sample.size, normal)
        # Small samples hide roughness and also feign it, so weak evidence is hedged.
        chosen *= (normal / chosen) ** (0.55 * math.exp(-lead / 10))
        if derivative < 0:
            # Any wider, and smoothing bias spoils the intervals for a small gain in error.
            chosen = min(chosen, 0.7 * normal)
    # A kernel narrower than the rounding of the data would draw a comb.
    return max(chosen, min(0.75 * sample.resolution / kernel.width, normal)) * sample.scale
