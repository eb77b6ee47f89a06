"""Confidence intervals and sets, found by inverting a test of one parameter."""

import itertools
from typing import Any

import numpy as np
from scipy import optimize, special

from gelresid import checks
from gelresid.estimation.fit import Fit
from gelresid.estimation.newton import Run
from gelresid.exceptions import (
    ConvergenceError,
    ConvergenceWarning,
    IdentificationError,
    InputError,
    warn,
)
from gelresid.inference import restrictions
from gelresid.inference.outcomes import ConfidenceSet
from gelresid.inference.path import Path
from gelresid.numerics.arrays import FloatArray

# A side that is still not rejected this many standard errors out is taken as unbounded.
_FARTHEST = 1e6
# Far from its estimate a nonlinear model overflows or degenerates, so its sets are sought nearer.
_FARTHEST_CURVED = 100.0
_GRID = np.concatenate(
    [np.arange(0.25, 6, 0.25), np.geomspace(6, 100, 20), np.geomspace(150, _FARTHEST, 14)]
)


class Inversion:
    """A test statistic as a function of one parameter's value."""

    def __init__(self, fit: Fit, position: int, kind: str, alpha: float) -> None:
        self.name, self.kind = fit.problem.parameters.names[position], kind
        if position in fit.region.fixed:
            raise InputError(f"{self.name!r} is fixed in this fit. Free it to find its interval.")
        row = np.eye(len(fit.params))[[position]]
        self.path = Path(fit, restrictions.criterion_for(fit, kind), row)
        self.centre, self.scale = float(self.path.origin[0]), float(self.path.scales[0])
        df = restrictions.degrees_of_freedom(fit, self.path.region(self.path.origin), kind)
        self.critical = float(special.chdtri(df, checks.level(alpha)))
        bounds = {
            bound.side: bound.value for bound in fit.region.bounds if bound.position == position
        }
        self.doubts: list[str] = []
        self.limits = (bounds.get(1.0, -np.inf), bounds.get(-1.0, np.inf))

    def run(self, value: float, thorough: bool = False) -> Run | None:
        """Minimise at a value: along the path, and from other starts if asked or if that fails."""
        values = np.array([value])
        return (None if thorough else self.path.follow(values)) or self.path.minimum(values)

    def measure(self, value: float, thorough: bool = False) -> tuple[float, float]:
        """Give the statistic at a value, and a slope that changes sign where the statistic turns."""
        run, values = self.run(value, thorough), np.array([value])
        if run is None or self.kind != "k":
            slope = np.nan if run is None else float(run.local.gradient @ self.path.moves[:, 0])
            return restrictions.statistic_at(self.path, run, values, self.kind), slope
        try:
            (score,) = restrictions.scores(self.path, run, values, self.kind)
        except IdentificationError:
            if abs(value) >= 1e-2 * self.scale:
                raise
            # The score statistic has a limit at a point of symmetry, though no value.
            return self.measure(np.copysign(1e-2 * self.scale, value), thorough)
        return float(score**2), float(score)

    def crossing(self, inside: float, outside: float) -> tuple[float, bool] | None:
        """Find where the statistic passes the critical value, and whether it meets it there.

        None means that other starts change the verdict at one of the two values.
        """

        def excess(value: float, thorough: bool) -> float:
            statistic = min(self.measure(value, thorough)[0], 1e3 * self.critical)
            return float(np.sqrt(max(statistic, 0.0)) - np.sqrt(self.critical))

        for thorough in (False, True):
            if not excess(inside, thorough) <= 0 < excess(outside, thorough):
                if thorough:
                    return None
                continue
            root = optimize.brentq(excess, inside, outside, (thorough,), 1e-12 * self.scale, 1e-13)
            if abs(self.measure(root, thorough=True)[0] - self.critical) < 1e-6 * self.critical:
                return float(root), True
        return float(root), False

    def endpoint(self, side: int) -> float:
        """Widen from the estimate until the test rejects."""
        inside, distance, limit = self.centre, 1.1 * np.sqrt(self.critical), self.limits[side > 0]
        while distance < _FARTHEST and inside != limit:
            value = float(np.clip(self.centre + side * distance * self.scale, *self.limits))
            if inside * value < 0:
                # Beyond zero may lie a mirror image of the estimate, with a rejected gap between.
                value = 0.0
            else:
                distance *= 1.5 if distance < 30 else 4.0
            rejected = self.measure(value)[0] > self.critical
            if rejected and (found := self.crossing(inside, value)) is not None:
                if not found[1]:
                    raise ConvergenceError(
                        f"The likelihood ratio for {self.name!r} jumps past its critical value at "
                        f"{found[0]:.6g}, so no endpoint can be verified. The moments may leave "
                        "the convex hull or their domain there: try method='el', or give bounds."
                    )
                return found[0]
            inside = value
        return limit

    def _scan_side(self, side: int, thorough: bool) -> dict[float, tuple[float, float]]:
        """Measure outwards, until far enough or until a nonlinear model can be followed no more."""
        found: dict[float, tuple[float, float]] = {}
        reach = _GRID if self.path.criterion.problem.affine else _GRID[_GRID <= _FARTHEST_CURVED]
        for value in np.unique((self.centre + side * self.scale * reach).clip(*self.limits))[
            ::side
        ]:
            try:
                found[float(value)] = self.measure(value, thorough)
            except (ConvergenceError, IdentificationError):
                if abs(value - self.centre) < 10 * self.scale:
                    raise
                self.doubts.append(f"the test cannot be computed beyond {value:.4g}")
                break
        return found

    def scan(self, thorough: bool) -> list[tuple[float, float]]:
        """Give the statistic along the line, its turning points included."""
        found = {self.centre: self.measure(self.centre)}
        found |= self._scan_side(-1, thorough) | self._scan_side(1, thorough)
        grid = sorted(found)
        for low, high in itertools.pairwise(grid):
            # A dip too narrow for the grid lies where the criterion turns.
            both_out = min(found[low][0], found[high][0]) > self.critical
            both_in = max(found[low][0], found[high][0]) <= self.critical and self.kind == "ar"
            if (both_out or both_in) and found[low][1] * found[high][1] < 0:
                turn = self._turning_point(low, high, found[low][1])
                found[turn] = self.measure(turn, thorough)
        return [(value, found[value][0]) for value in sorted(found)]

    def _turning_point(self, low: float, high: float, slope: float) -> float:
        for _ in range(30):
            middle = (low + high) / 2
            statistic, here = self.measure(middle)
            if self.kind == "k" and statistic < self.critical:
                break
            low, high = (middle, high) if here * slope > 0 else (low, middle)
        return middle


def profile_intervals(fit: Fit, positions: list[int], alpha: float) -> FloatArray:
    """Give the likelihood-ratio interval of each parameter, or NaN for a fixed one."""
    intervals = np.full((len(positions), 2), np.nan)
    for row, position in zip(intervals, positions, strict=True):
        if position not in fit.region.fixed:
            inversion = Inversion(fit, position, "lr", alpha)
            row[:] = inversion.endpoint(-1), inversion.endpoint(1)
    return intervals


def profile_curve(fit: Fit, position: int, values: Any, alpha: float) -> tuple[Any, ...]:
    """Give values of a parameter, the likelihood ratio at each, the interval and its critical value."""
    inversion = Inversion(fit, position, "lr", alpha)
    centre, ends = inversion.centre, np.array([inversion.endpoint(-1), inversion.endpoint(1)])
    if values is None:
        span = np.where(
            np.isfinite(ends), 1.4 * (ends - centre), np.array([-8, 8]) * inversion.scale
        )
        values = np.union1d(np.linspace(*(centre + span).clip(*inversion.limits), 60), [centre])
    values = np.sort(np.asarray(values, dtype=float).ravel())
    statistics = np.empty(len(values))
    for i in np.argsort(np.abs(values - centre)):
        statistics[i] = inversion.measure(values[i])[0]
    return values, statistics, ends, inversion.critical


def _accepted(inversion: Inversion, thorough: bool) -> list[tuple[float, float]] | None:
    """Give the stretches that are not rejected, or None if rival minima upset the scan."""
    inversion.doubts = []
    scanned = [
        (value, statistic <= inversion.critical) for value, statistic in inversion.scan(thorough)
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
    return ConfidenceSet(inversion.name, intervals, alpha, restrictions.NAMES[kind])
