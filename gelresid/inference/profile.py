"""Profile-likelihood intervals: the values around the estimate that the LR test accepts."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.optimize import nnls

from gelresid.display import number
from gelresid.estimation import nonlinear_constraints
from gelresid.estimation.fit import Fit
from gelresid.exceptions import (
    ConvergenceError,
    GELError,
    IdentificationWarning,
    UnsupportedError,
    warn,
)
from gelresid.inference.calibrated_intervals import calibrated_end
from gelresid.inference.calibration import Calibration
from gelresid.inference.inversion import FARTHEST, Inversion
from gelresid.inference.nulls import RatioLevels
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.progress import shown

# The points of a plotted profile on each side of the estimate.
_POINTS_A_SIDE = 30
# In standard errors: how near the edge of a function's range is approached, the slope that counts
# as none there, and how far past it rounding can no longer make a value seem within the range.
_EDGE, _LEVEL, _BEYOND = 1e-8, 1e-2, 1e-2


def _grid(inversion: Inversion, side: int) -> list[float]:
    """Give values in geometric steps, the first a little past the end of the Wald interval."""
    distances, distance = [], 1.1 * np.sqrt(inversion.critical)
    while distance < FARTHEST:
        distances.append(distance)
        distance *= 1.5 if distance < 30 else 4.0
    values = inversion.grid(side, np.array(distances))
    if values and inversion.centre * values[-1] < 0:
        # Beyond zero may lie a mirror image of the estimate, with a rejected gap between.
        values = sorted({0.0, *values}, reverse=side < 0)
    return values


def _within_range(inversion: Inversion, side: int) -> Iterator[float]:
    """Yield the grid until no parameters give a value, then bisect to the edge of the range.

    An edge that is reached, such as 0 for a square, becomes the inversion's limit on that side.
    """
    inside = inversion.centre
    for value in _grid(inversion, side):
        further = value + side * _BEYOND * inversion.scale
        infeasible = inversion.at(value).statistic == np.inf
        if infeasible and not (inversion.reaches(value) and inversion.reaches(further)):
            break
        yield (inside := value)
    else:
        return
    while abs(value - inside) > max(_EDGE * inversion.scale, 2 * np.spacing(abs(inside))):
        if inversion.reaches(middle := (inside + value) / 2):
            yield (inside := middle)
        else:
            value = middle
    if not _is_extremum(inversion, inside, side):
        raise ConvergenceError(
            f"The profile of {inversion.name!r} is not rejected as far as it can be followed, and "
            "that may not be the end of its range: the function has a kink there, or is not "
            "defined beyond. Find the interval of a simpler function, and transform it."
        )
    inversion.limits[side > 0] = inside


def _is_extremum(inversion: Inversion, value: float, side: int) -> bool:
    """Check the Karush-Kuhn-Tucker conditions for the quantity to go no further to one side."""
    if (run := inversion.run(value)) is None:
        return False
    path, params = inversion.path, run.params
    region, basis = path.fit.region.at(params), path.fit.problem.parameters.basis
    moves = basis @ nonlinear_constraints.unit_moves(run.metric, region.directions)
    slopes = side * path.family.measure(basis @ params)[1][0] @ moves
    slack = region.slack(params) if region.bounds else ()
    active = [
        -bound.side * moves[bound.position]
        for bound, room in zip(region.bounds, slack, strict=True)
        if room <= 1e-5 * np.linalg.norm(moves[bound.position])
    ]
    # What is left of the slopes once the active bounds have blocked all they can.
    rest = nnls(np.transpose(active), slopes)[1] if active else np.linalg.norm(slopes)
    return bool(rest <= _LEVEL * inversion.scale)


def _end(inversion: Inversion, side: int) -> float:
    """Give the first crossing to one side of the estimate, or the limit if there is none."""
    found = inversion.crossings(lambda: _within_range(inversion, side), most=1)
    if found and found[0].jumps:
        raise ConvergenceError(
            f"The likelihood ratio for {inversion.name!r} jumps past its critical value at "
            f"{found[0].value:.6g}, so no endpoint can be verified. The moments may leave "
            "the convex hull or their domain there: try method='el', or give bounds."
        )
    return found[0].value if found else inversion.limits[side > 0]


def _interval(inversion: Inversion, alpha: float, calibration: Calibration | None) -> list[float]:
    """Give both ends; at the edge of a range, the roundest number just beyond the last reached."""
    ends = []
    for side, bound in shown(list(zip((-1, 1), inversion.limits, strict=True)), "ends"):
        if calibration is None:
            end = _end(inversion, side)
        else:
            end = calibrated_end(inversion, side, _end, calibration, alpha)
        if end == inversion.limits[side > 0] != bound:
            rounded = (0.0, *(float(f"{end:.{digits}e}") for digits in range(12)))
            reach = 2 * _EDGE * inversion.scale
            end = next((x for x in rounded if 0 <= side * (x - end) <= reach), end)
        ends.append(end)
    return ends


def _other_ray(inversion: Inversion, end: float, side: int) -> list[float] | None:
    """Give the ray beyond the finite end of a ratio's interval that Fieller's set also holds."""
    if np.isinf(inversion.limits[side > 0]):
        # The end is a crossing, so the statistic there is the critical value, calibrated or not.
        inversion.critical = inversion.at(end).statistic
    found = inversion.crossings(lambda: _grid(inversion, side), most=2)
    return sorted([found[1].value, side * np.inf]) if len(found) == 2 else None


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
    low, high = _interval(inversion, alpha, calibration)
    if family.levels.divisors and np.isfinite(low) != np.isfinite(high):
        beyond = "values far out on the other side"
        with contextlib.suppress(GELError):
            ray = _other_ray(inversion, *((low, -1) if np.isfinite(low) else (high, 1)))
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
            row[:] = _interval(Inversion(fit, position, "lr", alpha), alpha, calibration)
    return intervals


def profile_curve(fit: Fit, position: int, values: Any, alpha: float) -> tuple[Any, ...]:
    """Give values of a parameter, the ratio at each, the interval and the critical value."""
    inversion = Inversion(fit, position, "lr", alpha)
    centre, ends = inversion.centre, np.array([_end(inversion, -1), _end(inversion, 1)])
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
        statistics[i] = inversion.at(values[i]).statistic
    return values, statistics, ends, inversion.critical
