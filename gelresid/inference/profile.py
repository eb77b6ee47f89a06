"""Confidence intervals from the likelihood ratio."""

import contextlib
from typing import Any

import numpy as np

from gelresid.display import number
from gelresid.estimation.fit import Fit
from gelresid.exceptions import (
    ConvergenceError,
    GELError,
    IdentificationWarning,
    UnsupportedError,
    warn,
)
from gelresid.inference import detours
from gelresid.inference.calibrated_ends import calibrated_end
from gelresid.inference.calibration import Calibration
from gelresid.inference.inversion import FARTHEST, Inversion
from gelresid.inference.nulls import RatioLevels
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.progress import shown

# The points of a profile on each side of the estimate.
_POINTS_A_SIDE = 30


def _endpoint(inversion: Inversion, side: int) -> float:
    """Widen from the estimate until the test rejects."""
    inside, distance, limit = (
        inversion.centre,
        1.1 * np.sqrt(inversion.critical),
        inversion.limits[side > 0],
    )
    rising = True
    while distance < FARTHEST and inside != limit:
        value = float(
            np.clip(inversion.centre + side * distance * inversion.scale, *inversion.limits)
        )
        if inside * value < 0:
            # Beyond zero may lie a mirror image of the estimate, with a rejected gap between.
            value = 0.0
        else:
            distance *= 1.5 if distance < 30 else 4.0
        statistic, slope = inversion.measure(value)
        rejected = statistic > inversion.critical
        if statistic == np.inf and detours.is_off_range(inversion, value, side):
            value, rejected = detours.towards_edge(inversion, inside, value)
            if not rejected:
                inversion.limits = (
                    (value, inversion.limits[1]) if side < 0 else (inversion.limits[0], value)
                )
                return value
        elif not (rejected or inversion.path.straight) and rising and side * slope < 0:
            peak = detours.rejected_peak(inversion, inside, value)
            value, rejected = (value, False) if peak is None else (peak, True)
        rising = not side * slope < 0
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


def _ends(inversion: Inversion, alpha: float, calibration: Calibration | None) -> list[float]:
    ends, critical = [], inversion.critical
    for side in shown((-1, 1), "ends"):
        given = inversion.limits
        if calibration is None:
            end = _endpoint(inversion, side)
        else:
            inversion.critical = critical
            end = calibrated_end(inversion, side, _endpoint, calibration, alpha)
        at_edge = end == inversion.limits[side > 0] != given[side > 0]
        ends.append(detours.rounded_edge(inversion, end, side) if at_edge else end)
    return ends


def function_interval(
    fit: Fit, family: RatioLevels, alpha: float, calibration: Calibration | None
) -> tuple[float, float]:
    """Give the likelihood-ratio interval of a function, and warn of what lies beyond a pole."""
    value, gradient = family.measure(fit.estimates)
    if not np.isfinite(value + gradient).all() or not gradient.any():
        raise UnsupportedError(
            f"The derivative of {family.label!r} is zero or not finite at the estimate, so its "
            "profile cannot be followed. Transform the interval of the parameter in it instead."
        )
    inversion = Inversion(fit, family, "lr", alpha)
    low, high = _ends(inversion, alpha, calibration)
    if family.levels.divisors and np.isfinite(low) != np.isfinite(high):
        beyond = "values far out on the other side"
        with contextlib.suppress(GELError):
            ray = detours.other_ray(inversion, *((low, -1) if np.isfinite(low) else (high, 1)))
            ends = (0.0, 0.0) if ray is None else family.levels.image(*ray)
            about = "about " * (calibration is not None)
            beyond = f"values from {about}{number(ends[0])} to {number(ends[1])}"
            if ends[0] == ends[1]:
                return family.levels.image(low, high)
        warn(
            f"The denominator of {family.label} may be zero, so the interval runs into a pole. "
            f"Beyond it, {beyond} are not rejected either: the confidence set has both pieces.",
            IdentificationWarning,
        )
    return family.levels.image(low, high)


def profile_intervals(
    fit: Fit, positions: list[int], alpha: float, calibration: Calibration | None = None
) -> FloatArray:
    """Give the likelihood-ratio interval of each parameter, or NaN for a fixed one."""
    intervals = np.full((len(positions), 2), np.nan)
    for row, position in shown(list(zip(intervals, positions, strict=True)), "parameters"):
        if position not in fit.region.fixed:
            row[:] = _ends(Inversion(fit, position, "lr", alpha), alpha, calibration)
    return intervals


def profile_curve(fit: Fit, position: int, values: Any, alpha: float) -> tuple[Any, ...]:
    """Give values of a parameter, the ratio at each, the interval and the critical value."""
    inversion = Inversion(fit, position, "lr", alpha)
    centre, ends = inversion.centre, np.array([_endpoint(inversion, -1), _endpoint(inversion, 1)])
    if values is None:
        span = np.where(
            np.isfinite(ends), 1.4 * (ends - centre), np.array([-8, 8]) * inversion.scale
        )
        values = np.unique(
            np.linspace(centre, (centre + span).clip(*inversion.limits), _POINTS_A_SIDE + 1)
        )
    values = np.sort(np.asarray(values, dtype=float).ravel())
    statistics = np.empty(len(values))
    for i in shown(np.argsort(np.abs(values - centre)).tolist(), "values"):
        statistics[i] = inversion.measure(values[i])[0]
    return values, statistics, ends, inversion.critical
