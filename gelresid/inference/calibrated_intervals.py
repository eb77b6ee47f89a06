"""The end of an interval at which a calibrated test changes its verdict.

The critical value comes from a bootstrap under each null, so it moves with the null, and may keep
just ahead of the statistic for a long way. Agreement between the two therefore proves nothing: an
end is given only between a value that is rejected and a near one that is not.

Each round inverts the test at a trial critical value, and runs the bootstrap at the null so found.
The trial values follow the secant method, safeguarded by bisection. Brent's method would need a
bracket first, and every evaluation is a whole bootstrap.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from gelresid.exceptions import ConvergenceError
from gelresid.inference.calibration import Calibration, LRStatistic
from gelresid.inference.inversion import Inversion
from gelresid.numerics.progress import shown

# The two verdicts must lie within these shares of the distance from the estimate: the first where
# the critical value is steady enough for interpolation, and the second otherwise.
_WIDE, _NARROW = 0.03, 0.004
_MOST_ROUNDS = 40
# Within this share of that distance, a bootstrap sample starts from its minima under the last null.
_NEARBY = 0.3


@dataclass(frozen=True)
class Verdict:
    """The square roots of the statistic and of the critical value at one value of the null."""

    value: float
    root: float
    critical: float

    @property
    def excess(self) -> float:
        """Give a margin that is positive where the null is rejected."""
        return self.root - self.critical


def _is_steady(one: Verdict, other: Verdict) -> bool:
    """Tell whether the critical value moves much less than the statistic between two nulls."""
    return abs(one.critical - other.critical) < 0.5 * abs(one.root - other.root)


def _between(inside: Verdict, outside: Verdict) -> float | None:
    """Give the end, if the two verdicts are near enough to each other."""
    gap = outside.root - inside.root
    if gap <= _WIDE * outside.root and _is_steady(inside, outside):
        share = inside.excess / (inside.excess - outside.excess)
        return inside.value + share * (outside.value - inside.value)
    return outside.value if gap <= _NARROW * outside.root else None


def _next_trial(seen: list[Verdict], low: float, high: float) -> float:
    """Choose the root of the statistic to try next, between ``low`` and ``high``."""
    last, steady = seen[-1], len(seen) < 2 or _is_steady(*seen[-2:])
    step = -last.excess
    if len(seen) > 1 and steady:
        step *= (last.root - seen[-2].root) / (last.excess - seen[-2].excess)
    if steady and abs(step) < 0.9 * _WIDE * last.root:
        # Going a little too far gives the other verdict, and so ends the search.
        step = np.copysign(min(abs(step) / last.root + _WIDE / 4, 0.95 * _WIDE) * last.root, step)
    elif not steady and high == np.inf:
        step = max(step, 3 * abs(last.root - seen[-2].root))
    elif not steady and low > 0:
        return (low + high) / 2
    if low < (trial := last.root + step) < high:
        return float(trial)
    return (low + high) / 2 if high < np.inf else 2 * low


def calibrated_end(
    inversion: Inversion,
    side: int,
    endpoint: Callable[[Inversion, int], float],
    calibration: Calibration,
    alpha: float,
) -> float:
    """Give one end, starting from chi-squared; ``endpoint`` inverts at each critical value."""
    path, seen = inversion.path, list[Verdict]()
    inside, outside, starts = None, None, None
    trial, low, high = float(np.sqrt(special.chdtri(1, alpha))), 0.0, np.inf
    for _ in shown(iter(range(_MOST_ROUNDS)), "nulls"):
        inversion.critical = trial**2
        value, limit = endpoint(inversion, side), inversion.limits[side > 0]
        if np.isfinite(value) and (run := inversion.run(value)) is not None:
            ratio = LRStatistic(path.fit, run.params, path.region(np.array([value])))
            root = np.sqrt(path.fit.statistic(run.value - path.fit.value))
            nearby = bool(seen) and abs(root - seen[-1].root) < _NEARBY * root
            critical, starts = calibration.critical_value(ratio, alpha, starts if nearby else None)
            seen.append(Verdict(value, root, np.sqrt(critical)))
            if seen[-1].excess > 0:
                outside, high = seen[-1], root
            elif value == limit or (inside and inside.critical == seen[-1].critical == np.inf):
                return limit
            else:
                inside, low = seen[-1], root
        elif seen:
            # The statistic never gets so high, but the test may yet reject short of its ceiling.
            high = trial
        else:
            return value
        if inside and outside and (end := _between(inside, outside)) is not None:
            return end
        if outside is None and high - low <= _WIDE * low:
            return limit
        if outside is not None and high < _NARROW:
            return outside.value
        trial = _next_trial(seen, low, high)
    raise ConvergenceError(
        f"No value of {inversion.name!r} was found at which the calibrated test changes its "
        "verdict. Use more draws, or lr_test() at the values that matter."
    )
