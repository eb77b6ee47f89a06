"""Confidence sets that stay valid under weak identification, from a scan of the whole line."""

import itertools
from typing import Any

import numpy as np

from gelresid import checks
from gelresid.estimation.fit import Fit
from gelresid.exceptions import ConvergenceError, ConvergenceWarning, IdentificationError, warn
from gelresid.inference import restriction_tests
from gelresid.inference.inversion import FARTHEST, Inversion
from gelresid.inference.landmarks import Landmarks, landmarks
from gelresid.inference.outcomes import ConfidenceSet
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.progress import shown

# Far from its estimate a nonlinear model overflows or degenerates, so its sets are sought nearer.
_FARTHEST_CURVED = 100.0
_GRID = np.concatenate(
    [np.arange(0.25, 6, 0.25), np.geomspace(6, 100, 20), np.geomspace(150, FARTHEST, 14)]
)

# A value of the parameter, with the statistic and the slope there.
_Measured = tuple[float, float, float]


def _grid(inversion: Inversion) -> FloatArray:
    reach = _GRID if inversion.path.objective.problem.affine else _GRID[_GRID <= _FARTHEST_CURVED]
    values = inversion.centre + inversion.scale * np.concatenate([-reach, [0.0], reach])
    return np.unique(values.clip(*inversion.limits))


def _scan_side(
    inversion: Inversion, values: FloatArray, thorough: bool
) -> dict[float, tuple[float, float]]:
    """Measure outwards, until far enough or until a nonlinear model can be followed no more."""
    found: dict[float, tuple[float, float]] = {}
    for value in shown(values.tolist(), "values"):
        try:
            found[float(value)] = inversion.measure(value, thorough)
        except (ConvergenceError, IdentificationError):
            if abs(value - inversion.centre) < 10 * inversion.scale:
                raise
            inversion.doubts.append(f"the test cannot be computed beyond {value:.4g}")
            break
    return found


def _on_grid(
    inversion: Inversion, grid: FloatArray, thorough: bool
) -> dict[float, tuple[float, float]]:
    found = {inversion.centre: inversion.measure(inversion.centre)}
    found |= _scan_side(inversion, grid[grid < inversion.centre][::-1], thorough)
    return found | _scan_side(inversion, grid[grid > inversion.centre], thorough)


def _scan(inversion: Inversion, thorough: bool) -> list[tuple[float, float]]:
    """Give the statistic along the line, its turning points included."""
    grid, guide = _grid(inversion), None if thorough else landmarks(inversion)
    inversion.path.leaps = guide is not None
    found = _on_grid(inversion, grid if guide is None else grid[guide.mark(grid)], thorough)
    if guide is not None and not all(guide.agrees(value, found[value][0]) for value in found):
        found = _on_grid(inversion, grid, thorough)
    for low, high in itertools.pairwise(sorted(found)):
        # A dip or a peak too narrow for the grid lies where the criterion turns.
        (first, rise), (second, fall) = found[low], found[high]
        both_out = min(first, second) > inversion.critical
        both_in = max(first, second) <= inversion.critical
        if inversion.follows_criterion:
            hidden = (both_out and rise < 0 < fall) or (both_in and fall < 0 < rise)
        else:
            hidden = both_out and rise * fall < 0
        if hidden:
            turn = _turning_point(inversion, (low, *found[low]), (high, *found[high]), guide)
            found[turn] = inversion.measure(turn, thorough)
    for pair in itertools.pairwise(sorted(found)) if guide is not None else ():
        inside, outside = sorted(pair, key=lambda value: found[value][0])
        if found[inside][0] <= inversion.critical < found[outside][0] / 100 < np.inf:
            # The search for the end would otherwise begin with values that are costly and far off.
            assert guide is not None
            nearer = guide.between(
                inside, outside, 2 * np.sqrt(inversion.critical / found[outside][0])
            )
            found[nearer] = inversion.measure(nearer, thorough)
    return [(value, found[value][0]) for value in sorted(found)]


def _turning_point(
    inversion: Inversion, low: _Measured, high: _Measured, guide: Landmarks | None
) -> float:
    """Close in on a turn of the criterion, until the verdict there changes or plainly cannot."""
    rejected = low[1] > inversion.critical
    for _ in range(30):
        middle = (low[0] + high[0]) / 2
        if guide is not None:
            share = 0.5 if inversion.follows_criterion else low[2] / (low[2] - high[2])
            middle = guide.between(low[0], high[0], min(max(share, 0.05), 0.95))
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
    changes = [pair for pair in itertools.pairwise(scanned) if pair[0][1] != pair[1][1]]
    for (low, low_inside), (high, _) in shown(changes, "ends"):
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
