"""Simultaneous confidence bands, from the supremum of the estimate's Gaussian limit."""

import numpy as np
from scipy import special

from gelresid.distribution.influence import CurveInfluence
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.parallel import Seed, seed_sequence

_MOST_POINTS = 160
_DRAWS = 5_000
# In the tails a handful of rows make the standard error, and the normal limit fails there.
# So the band's width never falls below a share of its greatest, by derivative.
_NARROWEST = {0: 0.35, -1: 0.75}


def band_widths(
    influence: CurveInfluence, errors: FloatArray, alpha: float, seed: Seed
) -> FloatArray:
    """Give the half-width of the band at each point."""
    rng = np.random.default_rng(seed_sequence(seed))
    if not errors.max(initial=0.0) > 0:
        return errors
    scales = np.maximum(errors, _NARROWEST[influence.derivative] * errors.max())
    order = np.argsort(influence.points)
    active = order[errors[order] > 0.05 * errors.max()]
    chosen = active[np.unique(np.linspace(0, len(active) - 1, _MOST_POINTS).round().astype(int))]
    covariance = influence.at(chosen).covariance() / np.outer(scales[chosen], scales[chosen])
    variances, axes = np.linalg.eigh(covariance)
    # The symmetric root is the one that rounding in the covariance cannot rotate.
    root = axes * np.sqrt((variances - 1e-12 * variances[-1]).clip(0)) @ axes.T
    largest = np.abs(rng.standard_normal((_DRAWS, len(chosen))) @ root).max(axis=1)
    return scales * max(float(np.quantile(largest, 1 - alpha)), special.ndtri(1 - alpha / 2))
