"""Least-squares cross-validation of a density with boundary kernels."""

import math

import numpy as np
from scipy.interpolate import CubicSpline

from gelresid.numerics.arrays import FloatArray
from gelresid.smoothing.curve import Curve
from gelresid.smoothing.kernels import Kernel
from gelresid.smoothing.sample import Sample, linear_bins
from gelresid.smoothing.support import Support

_PER_SCALE = 512


def cross_validation_scores(
    sample: Sample, kernel: Kernel, bandwidths: FloatArray, support: Support
) -> FloatArray:
    """Estimate the integrated squared error over the support, less a constant, at each bandwidth.

    The score is the integral of the squared estimate, less twice its mean at rows that are left out
    in turn. The support, the bandwidths and the scores are on the sample's standard scale.
    """
    values, probs = sample.standard
    # Standardising may round a value on an end to just outside it.
    inside = np.abs(values - support.clip(values)) < 1e-9
    spread, shares = support.spread(values[inside], sample.step / sample.scale)
    below, share = linear_bins(spread.ravel() * _PER_SCALE)
    probs = np.outer(shares, probs[inside]).ravel()
    places, slots = np.unique(np.append(below, below + 1), return_inverse=True)
    probs = np.bincount(slots, (probs * np.array([1 - share, share])).ravel())
    values, scores = places / _PER_SCALE, []
    for bandwidth in bandwidths:
        curve = Curve(values, (probs,), kernel, bandwidth, support)
        low, high = support.clip(values[[0, -1]] + 5 * bandwidth * np.array([-1, 1]))
        count = math.ceil(8 * (high - low) / (bandwidth * kernel.width))
        nodes = np.linspace(low, high, max(count, 32))
        heights = curve.raw(nodes, 0)
        left_out = (sample.size * heights - curve.smoother.peaks(nodes)) / (sample.size - 1)
        square = CubicSpline(nodes, heights**2).integrate(low, high)
        scores.append(square - 2 * probs @ CubicSpline(nodes, left_out)(values))
    return np.array(scores)
