"""Confidence intervals from the likelihood ratio."""

from typing import Any

import numpy as np

from gelresid.estimation.fit import Fit
from gelresid.exceptions import ConvergenceError
from gelresid.inference.inversion import FARTHEST, Inversion
from gelresid.numerics.arrays import FloatArray


def _endpoint(inversion: Inversion, side: int) -> float:
    """Widen from the estimate until the test rejects."""
    inside, distance, limit = (
        inversion.centre,
        1.1 * np.sqrt(inversion.critical),
        inversion.limits[side > 0],
    )
    while distance < FARTHEST and inside != limit:
        value = float(
            np.clip(inversion.centre + side * distance * inversion.scale, *inversion.limits)
        )
        if inside * value < 0:
            # Beyond zero may lie a mirror image of the estimate, with a rejected gap between.
            value = 0.0
        else:
            distance *= 1.5 if distance < 30 else 4.0
        rejected = inversion.measure(value)[0] > inversion.critical
        if rejected and (found := inversion.crossing(inside, value)) is not None:
            if not found[1]:
                raise ConvergenceError(
                    f"The likelihood ratio for {inversion.name!r} jumps past its critical value at "
                    f"{found[0]:.6g}, so no endpoint can be verified. The moments may leave "
                    "the convex hull or their domain there: try method='el', or give bounds."
                )
            return found[0]
        inside = value
    return limit


def profile_intervals(fit: Fit, positions: list[int], alpha: float) -> FloatArray:
    """Give the likelihood-ratio interval of each parameter, or NaN for a fixed one."""
    intervals = np.full((len(positions), 2), np.nan)
    for row, position in zip(intervals, positions, strict=True):
        if position not in fit.region.fixed:
            inversion = Inversion(fit, position, "lr", alpha)
            row[:] = _endpoint(inversion, -1), _endpoint(inversion, 1)
    return intervals


def profile_curve(fit: Fit, position: int, values: Any, alpha: float) -> tuple[Any, ...]:
    """Give values of a parameter, the ratio at each, the interval and the critical value."""
    inversion = Inversion(fit, position, "lr", alpha)
    centre, ends = inversion.centre, np.array([_endpoint(inversion, -1), _endpoint(inversion, 1)])
    if values is None:
        span = np.where(
            np.isfinite(ends), 1.4 * (ends - centre), np.array([-8, 8]) * inversion.scale
        )
        low, high = (centre + span).clip(*inversion.limits)
        values = np.union1d(np.linspace(low, high, 60), [centre])
    values = np.sort(np.asarray(values, dtype=float).ravel())
    statistics = np.empty(len(values))
    for i in np.argsort(np.abs(values - centre)):
        statistics[i] = inversion.measure(values[i])[0]
    return values, statistics, ends, inversion.critical
