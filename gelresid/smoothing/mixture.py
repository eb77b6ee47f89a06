"""An estimate of the squared characteristic function, from normal mixtures of several sizes."""

import numpy as np

from gelresid.numerics.arrays import FloatArray
from gelresid.smoothing.sample import WINDOW, Sample

_PER_SCALE = 32
_SIDE_BY_SIDE = (1, 2, 3, 4, 6, 9)
_NESTED = (2, 3)
_STEPS = 120
# The weight, in observations, that draws each component's variance towards its model's.
_PRIOR = 1.0
# The log likelihood that a component must add to earn its place; chosen by simulation.
_PENALTY = 4.8


def _starts(sample: Sample) -> tuple[FloatArray, FloatArray]:
    """Start components side by side, for modes and skew, or nested, for peaks and tails."""
    means, variances = [], []
    for count in _SIDE_BY_SIDE:
        levels = (np.arange(count) + 0.5) / count
        means += [(sample.quantile(level) - sample.centre) / sample.scale for level in levels]
        variances += [count**-1.5] * count
    for count in _NESTED:
        means += [0.0] * count
        variances += list(np.geomspace(0.1, 4.0, count))
    return np.array(means), np.array(variances)


def mixture_power(sample: Sample, frequencies: FloatArray) -> tuple[FloatArray, float]:
    """Average the mixtures' squared characteristic functions by their penalised likelihoods.

    Also gives the lead of the best mixture over a single normal. All are fitted at once by a fixed
    number of EM steps, so the result moves smoothly with the data.
    """
    binned = sample.binned(_PER_SCALE)
    nodes = np.flatnonzero(binned > 0)
    counts, x = binned[nodes] * sample.size, nodes / _PER_SCALE - WINDOW
    powers = np.array([np.ones_like(x), x, x * x])
    sizes = np.array([*_SIDE_BY_SIDE, *_NESTED])
    members = np.repeat(np.eye(len(sizes)), sizes, axis=1)
    model = members.argmax(axis=0)
    means, variances = _starts(sample)
    shares = 1.0 / sizes[model]
    floor = max(1 / _PER_SCALE, sample.resolution / 2) ** 2
    for _ in range(_STEPS):
        constant = np.log(shares / np.sqrt(variances)) - means**2 / (2 * variances)
        exponents = np.array([constant, means / variances, -0.5 / variances]).T @ powers
        joint = np.exp(np.maximum(exponents, -200.0))
        likelihood = members @ joint
        mass, first, second = (powers * counts) @ (joint / likelihood[model]).T
        mass += 1e-9
        shares, means = mass / counts.sum(), first / mass
        scatter = np.maximum(second - first * means, 0.0)
        pooled = (members @ scatter)[model] / counts.sum()
        variances = np.maximum((scatter + _PRIOR * pooled) / (mass + _PRIOR), floor)
    scores = np.log(likelihood) @ counts - _PENALTY * sizes
    weights = np.exp(scores - scores.max())
    waves = np.exp(1j * np.outer(means, frequencies) - np.outer(variances, frequencies**2) / 2)
    power = weights @ np.abs((members * shares) @ waves) ** 2 / weights.sum() * binned.sum() ** 2
    return power, float(scores.max() - scores[0])
