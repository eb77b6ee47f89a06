"""Confidence sets that stay valid under weak identification, from a scan of the whole line."""

import itertools
from typing import Any

import numpy as np

from gelresid import checks
from gelresid.estimation.fit import Fit
from gelresid.exceptions import ConvergenceError, ConvergenceWarning, IdentificationError, warn
from gelresid.inference import restriction_tests
from gelresid.inference.inversion import FARTHEST, Inversion
from gelresid.inference.outcomes import ConfidenceSet

# Far from its estimate a nonlinear model overflows or degenerates, so its sets are sought nearer.
_FARTHEST_CURVED = 100.0
_GRID = np.concatenate(
    [np.arange(0.25, 6, 0.25), np.geomspace(6, 100, 20), np.geomspace(150, FARTHEST, 14)]
)

# A value of the parameter, with the statistic and the slope there.
_Measured = tuple[float, float, float]


def _scan_side(inversion: Inversion, side: int, thorough: bool) -> dict[float, tuple[float, float]]:
    """Measure outwards, until far enough or until a nonlinear model can be followed no more."""
    found: dict[float, tuple[float, float]] = {}
    reach = _GRID if inversion.path.criterion.problem.affine else _GRID[_GRID <= _FARTHEST_CURVED]
    for value in np.unique(
        (inversion.centre + side * inversion.scale * reach).clip(*inversion.limits)
    )[::side]:
        try:
            found[float(value)] = inversion.measure(value, thorough)
        except (ConvergenceError, IdentificationError):
            if abs(value - inversion.centre) < 10 * inversion.scale:
                raise
            inversion.doubts.append(f"the test cannot be computed beyond {value:.4g}")
            break
    return found


def _scan(inversion: Inversion, thorough: bool) -> list[tuple[float, float]]:
    """Give the statistic along the line, its turning points included."""
    found = {inversion.centre: inversion.measure(inversion.centre)}
    found |= _scan_side(inversion, -1, thorough) | _scan_side(inversion, 1, thorough)
    grid = sorted(found)
    for low, high in itertools.pairwise(grid):
        # A dip or a peak too narrow for the grid lies where the criterion turns.
        (first, rise), (second, fall) = found[low], found[high]
        both_out = min(first, second) > inversion.critical
        both_in = max(first, second) <= inversion.critical
        if inversion.follows_criterion:
            hidden = (both_out and rise < 0 < fall) or (both_in and fall < 0 < rise)
        else:
            hidden = both_out and rise * fall < 0
        if hidden:
            turn = _turning_point(inversion, (low, *found[low]), (high, *found[high]))
            found[turn] = inversion.measure(turn, thorough)
    return [(value, found[value][0]) for value in sorted(found)]


def _turning_point(inversion: Inversion, low: _Measured, high: _Measured) -> float:
    """Close in on a turn of the criterion, until the verdict there changes or plainly cannot."""
    rejected = low[1] > inversion.critical
    for _ in range(30):
        middle = (low[0] + high[0]) / 2
        statistic, slope = inversion.measure(middle)
        if (statistic > inversion.critical) != rejected:
            break
        # The statistic is twice the criterion, and the slope is allowed to be ten times steeper.
        reach = 20 * (high[0] - low[0]) * max(abs(low[2]), abs(high[2]), abs(slope))
        if inversion.follows_criterion and reach < abs(statistic - inversion.critical):
            break
        here = (middle, statistic, slope)
        low, high = (here, high) if slope * low[2] > 0 else (low, here)
        if not inversion.follows_criterion and inversion.spans_infinity(low[0], high[0]):
            break
    return middle


def _accepted(inversion: Inversion, thorough: bool) -> list[tuple[float, float]] | None:
    """Give the stretches that are not rejected, or None if rival minima upset the scan."""
    inversion.doubts = []
    scanned = [
        (value, statistic <= inversion.critical) for value, statistic in _scan(inversion, thorough)
    ]
    ends = [inversion.limits[0]] if scanned[0][1] else []
    for (low, low_inside), (high, high_inside) in itertools.pairwise(scanned):
        if low_inside != high_inside:
            found = inversion.crossing(*((low, high) if low_inside else (high, low)))
            if found is None:
                return None
            ends.append(found[0])
            if not found[1]:
                inversion.doubts.append(
                    f"the statistic jumps past its critical value at {found[0]:.4g}"
                )
    ends += [inversion.limits[1]] if scanned[-1][1] else []
    return list(zip(ends[::2], ends[1::2], strict=True))


def confidence_set(fit: Fit, position: int, alpha: float, test: Any) -> ConfidenceSet:
    """Collect the values that a test robust to weak identification does not reject."""
    kind = checks.choice(test, ("k", "ar"), "test")
    inversion = Inversion(fit, position, kind, alpha)
    intervals = _accepted(inversion, thorough=False)
    if intervals is None and (intervals := _accepted(inversion, thorough=True)) is None:
        raise ConvergenceError(
            f"The other parameters have rival minima, so the set for {inversion.name!r} cannot be "
            "verified. They may be weakly identified too: test them jointly with ar_test(), or "
            "give bounds."
        )
    if inversion.doubts:
        warn(
            f"In the set for {inversion.name!r}, {'; '.join(inversion.doubts)}. Bounds on the fit "
            "keep the search to values that make sense.",
            ConvergenceWarning,
        )
    return ConfidenceSet(inversion.name, intervals, alpha, restriction_tests.NAMES[kind])
