"""Bandwidth selectors, for a density (derivative 0) or a distribution function (-1).

Each works on the standardised sample, so all are equivariant to location and scale.
"""

import math
from dataclasses import astuple
from functools import cache

import numpy as np

from gelresid import checks
from gelresid.numerics.arrays import FloatArray
from gelresid.smoothing.cross_validation import cross_validation_scores
from gelresid.smoothing.kernels import Kernel, get_kernel
from gelresid.smoothing.mixture import mixture_power
from gelresid.smoothing.sample import WINDOW, Sample
from gelresid.smoothing.sums import kernel_sum
from gelresid.smoothing.support import WHOLE_LINE, Support

SELECTORS = ("auto", "plugin", "normal", "cv")
_PER_SCALE = 256
_LENGTH = int(4 * WINDOW * _PER_SCALE)
_SPACING = 2 * math.pi / (4 * WINDOW)
_CANDIDATES = np.geomspace(0.004, 40.0, 320)
# Frequencies are taken singly at first, then in bands that widen by one percent.
_EDGES = np.unique(np.geomspace(1, _LENGTH // 2, 900).astype(int))
_FREQUENCIES = (_EDGES[:-1] + _EDGES[1:] - 1) / 2 * _SPACING
# A share of the normal rule. Any wider, and smoothing bias spoils a distribution function's
# intervals for a small gain in error.
_WIDEST_CDF = 0.7
# The excess score, times the sample's size, that cuts a candidate's weight by a factor of e; chosen
# by simulation.
_TEMPERATURE = 0.5


def normal_roughness(order: int) -> float:
    """Integrate the square of a derivative of the standard normal density."""
    return math.gamma(order + 0.5) / (2 * math.pi)


def asymptotic_bandwidth(kernel: Kernel, derivative: int, roughness: float, size: float) -> float:
    """Give the paper's b*, from the roughness of the derivative ``order + derivative``."""
    order = kernel.order
    bias = 2 * order * (kernel.moment / math.factorial(order)) ** 2 * roughness
    exponent = 1 / (2 * (order + derivative) + 1)
    return (kernel.variance_constant(derivative) / (bias * size)) ** exponent


def _normal_bandwidth(kernel: Kernel, derivative: int, size: float) -> float:
    roughness = normal_roughness(kernel.order + derivative)
    return asymptotic_bandwidth(kernel, derivative, roughness, size)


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


def _least(candidates: FloatArray, errors: FloatArray, first: int = 0) -> float:
    """Find the least error on a geometric grid, from ``first`` on, and refine it by a parabola."""
    best, shift = int(errors.argmin()), 0.0
    if 0 < best < len(errors) - 1:
        before, least, after = errors[best - 1 : best + 2]
        shift = (before - after) / (2 * (before - 2 * least + after))
    return float(candidates[first + best] * (candidates[1] / candidates[0]) ** shift)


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
    return _least(_CANDIDATES, errors, first - 1)


def _widened(
    least: float, selector: str, sample: Sample, kernel: Kernel, derivative: int, support: Support
) -> float:
    """Widen a bandwidth that was chosen for the whole line, as far as boundary kernels allow.

    On the whole line a jump or a kink at a bound counts as roughness, so that choice is the least
    worth trying. The wider ones are scored by cross-validating the density on its support. The best
    score is noisy, so all but "cv" average the candidates, with exponential weights.
    """
    density = _normal_bandwidth(kernel, 0, sample.size)
    normal, most = density, 3.0 if selector == "cv" else 2.0
    if derivative < 0:
        normal, most = _WIDEST_CDF * _normal_bandwidth(kernel, -1, sample.size), 1.0
    # Candidates are multiples of the normal rule. Detail that narrows the density's by some factor
    # narrows the distribution function's by this power of it, as their rates differ.
    power = (2 * kernel.order + 1) / (2 * (kernel.order + derivative) + 1)
    floor = (least / normal) ** (1 / power)
    standard = Support(*((end - sample.centre) / sample.scale for end in astuple(support)))
    if floor >= most or not standard.cuts(sample.standard[0], density * kernel.width):
        return least
    ratios = np.geomspace(floor, most, math.ceil(math.log(most / floor, 1.3)) + 1)
    scores = cross_validation_scores(sample, kernel, density * ratios, standard)
    if selector == "cv":
        return normal * _least(ratios, scores) ** power
    weights = np.exp(sample.size * (scores.min() - scores) / _TEMPERATURE)
    return normal * math.exp(np.average(np.log(ratios), weights=weights)) ** power


def select_bandwidth(
    selector: str, sample: Sample, kernel: Kernel, derivative: int, support: Support = WHOLE_LINE
) -> float:
    """Choose a bandwidth, in the units of the sample."""
    selector = checks.choice(selector, SELECTORS, "bandwidth, if it is not a number,")
    normal = _normal_bandwidth(kernel, derivative, sample.size)
    if selector == "normal":
        return normal * sample.scale
    if selector == "plugin":
        roughness = _estimated_roughness(sample, kernel.order + derivative)
        chosen = asymptotic_bandwidth(kernel, derivative, roughness, sample.size)
    elif selector == "cv":
        chosen = _least_error(_empirical_power(sample), kernel, derivative, sample.size, normal)
    else:
        power, lead = mixture_power(sample, _FREQUENCIES)
        chosen = _least_error(power, kernel, derivative, sample.size, normal)
        # Small samples hide roughness and also feign it, so weak evidence is hedged.
        chosen *= (normal / chosen) ** (0.55 * math.exp(-lead / 10))
        if derivative < 0:
            chosen = min(chosen, _WIDEST_CDF * normal)
    # A kernel narrower than the rounding of the data would draw a comb.
    chosen = max(chosen, min(0.75 * sample.resolution / kernel.width, normal))
    if support.bounded:
        chosen = _widened(chosen, selector, sample, kernel, derivative, support)
    return chosen * sample.scale
