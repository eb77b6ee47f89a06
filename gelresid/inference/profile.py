"""Confidence intervals from the likelihood ratio."""

from typing import Any

import numpy as np
from scipy import special

from gelresid.estimation.fit import Fit
from gelresid.exceptions import ConvergenceError
from gelresid.inference.calibration import Calibration, Ratio
from gelresid.inference.inversion import FARTHEST, Inversion
from gelresid.numerics.arrays import FloatArray

# A critical value this near to the bootstrap's is well within the bootstrap's own noise.
_AGREEMENT = 0.01
_MOST_ROUNDS = 20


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


def _calibrated_endpoint(
    inversion: Inversion, side: int, calibration: Calibration, alpha: float
) -> float:
    """Find where the ratio meets the critical value of a bootstrap under that very null."""
    inversion.critical = float(special.chdtri(1, alpha))
    limit, low, high = inversion.limits[side > 0], 0.0, np.inf
    for _ in range(_MOST_ROUNDS):
        end = _endpoint(inversion, side)
        if not np.isfinite(end) or (run := inversion.run(end)) is None:
            return end
        ratio = Ratio(inversion.path.fit, run.point.params, inversion.path.region(np.array([end])))
        wanted, used = calibration.critical_value(ratio, alpha), inversion.critical
        if abs(wanted - used) <= _AGREEMENT * used or (end == limit and wanted > used):
            return end
        if wanted == np.inf:
            return limit
        low, high = (used, high) if wanted > used else (low, used)
        inversion.critical = wanted if low < wanted < high else (low + high) / 2
    # The two have not met, so the endpoint is the nearest one that is known to be rejected.
    inversion.critical = high
    return _endpoint(inversion, side) if high < np.inf else limit


def profile_intervals(
    fit: Fit, positions: list[int], alpha: float, calibration: Calibration | None = None
) -> FloatArray:
    """Give the likelihood-ratio interval of each parameter, or NaN for a fixed one."""
    intervals = np.full((len(positions), 2), np.nan)
    for row, position in zip(intervals, positions, strict=True):
        if position not in fit.region.fixed:
            inversion = Inversion(fit, position, "lr", alpha)
            row[:] = [
                _endpoint(inversion, side)
                if calibration is None
                else _calibrated_endpoint(inversion, side, calibration, alpha)
                for side in (-1, 1)
            ]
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
