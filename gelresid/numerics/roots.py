"""Roots of many increasing functions at once, each inside its own bracket."""

from collections.abc import Callable

import numpy as np

from gelresid.numerics.arrays import FloatArray

_MOST_STEPS = 200


@np.errstate(all="ignore")
def bracketed_roots(
    function: Callable[[FloatArray], FloatArray], ends: FloatArray, gaps: FloatArray, tol: float
) -> tuple[FloatArray, FloatArray]:
    """Close in on roots by the Illinois rule; give the best points and the function there.

    ``ends`` stacks the low and high ends, and ``gaps`` the function at them, which may be infinite.
    """
    (low, high), (below, above) = ends, gaps
    nearer = -below < above
    best, least = np.where(nearer, low, high), np.where(nearer, below, above)
    rose = np.zeros(low.shape)
    for step in range(_MOST_STEPS):
        tight = high - low <= 1e-15 * np.maximum(np.abs(low), np.abs(high))
        if (tight | (np.abs(least) <= tol)).all():
            break
        guess = low - below * (high - low) / (above - below)
        guess = np.where((low < guess) & (guess < high) & (step % 4 < 3), guess, low / 2 + high / 2)
        gap = function(guess)
        better = (np.abs(gap) <= np.abs(least)) & np.isfinite(gap)
        best, least = np.where(better, guess, best), np.where(better, gap, least)
        # An end that stays twice running counts for half, or the secant would creep.
        under = gap < 0
        below = np.where(under, gap, np.where(rose < 0, below / 2, below))
        above = np.where(under, np.where(rose > 0, above / 2, above), gap)
        low, high, rose = np.where(under, guess, low), np.where(under, high, guess), under - 0.5
    return best, least
