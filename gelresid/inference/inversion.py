"""Test inversion: the values of one quantity at which a test changes its verdict.

Every interval and confidence set comes from ``Inversion.crossings``, which walks outwards from the
estimate over a grid. Between two neighbours with the same verdict it looks for a turning point with
the other verdict, and between two with different verdicts it solves statistic = critical value.
Both are roots, found by Brent's method.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, cast

import numpy as np
from scipy import optimize, special

from gelresid import checks
from gelresid.estimation.carriers import EL, ET
from gelresid.estimation.fit import Fit
from gelresid.estimation.runs import Runs
from gelresid.exceptions import ConvergenceError, IdentificationError, InputError
from gelresid.formula.hypotheses import Hypothesis
from gelresid.inference import restriction_tests
from gelresid.inference.nulls import Family, Parallel, RatioLevels
from gelresid.inference.restricted import RestrictedFits
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.progress import shown
from gelresid.numerics.threads import one_blas_thread

#: The verdict this many standard errors from the estimate is taken to hold beyond.
FARTHEST = 1e6
# A crossing is found to this share of a standard error, or of its own size if that is less.
_CROSSING_TOLERANCE = 1e-9
# A turning point is found once the slope closes only this share of the gap to the critical value.
_TURNING_TOLERANCE = 1e-4


class Point(NamedTuple):
    """The statistic at a value, and a slope that changes sign where the statistic turns."""

    value: float
    statistic: float
    slope: float


class Crossing(NamedTuple):
    """A value where the verdict changes, and whether the statistic jumps past the critical one."""

    value: float
    jumps: bool


class Inversion:
    """A test statistic as a function of the value of a parameter, by position, or of a ratio."""

    def __init__(self, fit: Fit, tested: int | RatioLevels, kind: str, alpha: float) -> None:
        self.kind, self.limits = kind, [-np.inf, np.inf]
        if isinstance(tested, RatioLevels):
            self.name, family = tested.label, cast(Family, tested)
        else:
            self.name = fit.problem.parameters.names[tested]
            if tested in fit.region.fixed:
                raise InputError(
                    f"{self.name!r} is fixed in this fit. Free it to find its interval."
                )
            family = Parallel(Hypothesis.fixing({tested: 0.0}, len(fit.params)))
            self.limits = list(fit.region.limits(tested))
        fit = fit.suited_to(family.measure(fit.estimates)[1].any(axis=0))
        self.path = RestrictedFits(fit, restriction_tests.criterion_for(fit, kind), family)
        self.centre, self.scale = float(self.path.origin[0]), float(self.path.scales[0])
        df = restriction_tests.degrees_of_freedom(fit, self.path.region(self.path.origin), kind)
        self.critical = float(special.chdtri(df, checks.level(alpha)))
        #: Whether the statistic rises and falls with the criterion. K does so only when just
        #: identified; otherwise it is the square of a score that is zero where the criterion turns.
        self.follows_criterion = kind != "k" or not fit.df_overid
        #: Whether every restricted minimum is sought from other starts, and not by the path alone.
        self.multistart = False
        self._points: dict[float, Point] = {}

    def reaches(self, value: float) -> bool:
        """Tell whether the restrictions and the bounds leave the quantity free to take a value."""
        return self.path.is_linear or self.path.reaches(np.array([value]))

    def run(self, value: float, multistart: bool = False) -> Runs | None:
        """Minimise at a value: along the path, and from other starts if asked or if that fails."""
        values = np.array([value])
        if not self.reaches(value):
            return None
        with one_blas_thread(self.path.fit.problem.sizeable):
            return (None if multistart else self.path.follow(values)) or self.path.minimum(values)

    def at(self, value: float) -> Point:
        """Give the test at a value, computing it only once."""
        if value not in self._points:
            self._points[value] = self._test(value, self.multistart)
        return self._points[value]

    def rejects(self, point: Point) -> bool:
        """Give the test's verdict."""
        return point.statistic > self.critical

    def grid(self, side: int, distances: FloatArray) -> list[float]:
        """Give the values at some numbers of standard errors to one side, as far as the limit."""
        values = (self.centre + side * self.scale * distances).clip(self.limits[0], self.limits[1])
        return [value for value in dict.fromkeys(values.tolist()) if value != self.centre]

    def crossings(
        self, grid: Callable[[], Iterable[float]], most: int | None = None
    ) -> list[Crossing]:
        """Give the first ``most`` changes of verdict along a grid that leads from the estimate.

        The restricted minima are followed by continuation, and each crossing is then tested again
        from other starts. If that does not confirm it, the path may have been on a local minimum,
        and the walk starts again with other starts at every value.
        """
        found = []
        for inside, outside in self._brackets(grid()):
            found.append(self._crossing(inside, outside))
            if found[-1].jumps and not self.multistart:
                self.multistart, self._points = True, {}
                return self.crossings(grid, most)
            again = (self.rejects(self._test(end.value, True)) for end in (inside, outside))
            if found[-1].jumps and list(again) != [False, True]:
                raise ConvergenceError(
                    f"The other parameters have rival minima, so the set for {self.name!r} cannot "
                    "be verified. They may be weakly identified too: test them jointly with "
                    "ar_test(), or give bounds."
                )
            if len(found) == most:
                break
        return found

    def _test(self, value: float, multistart: bool) -> Point:
        """Compute the statistic, and the profile's slope by the envelope theorem."""
        run, values = self.run(value, multistart), np.array([value])
        if run is None:
            return Point(value, np.inf, np.nan)
        slope = float(run.gradient @ self.path.moves(run.params)[:, 0])
        if self.kind != "k":
            statistic = restriction_tests.statistic_at(self.path, run, values, self.kind)
            return Point(value, statistic, slope)
        try:
            (score,) = restriction_tests.scores(self.path, run, values, self.kind).tolist()
        except IdentificationError:
            if abs(value) >= (beside := 1e-2 * self.scale):
                raise
            # The score statistic has a limit at a point of symmetry, though no value.
            return self._test(np.copysign(beside, value), multistart)._replace(value=value)
        return Point(value, score**2, slope if self.follows_criterion else score)

    def _brackets(self, values: Iterable[float]) -> Iterator[tuple[Point, Point]]:
        """Walk outwards, and yield each pair of an accepted value and a rejected neighbour."""
        near = Point(self.centre, 0.0, 0.0) if self.kind == "lr" else self.at(self.centre)
        for value in shown(values, "values"):
            far = self.at(value)
            for one, other in itertools.pairwise(self._with_turning_point(near, far)):
                if self.rejects(one) != self.rejects(other):
                    yield (other, one) if self.rejects(one) else (one, other)
            near = far

    def _with_turning_point(self, near: Point, far: Point) -> list[Point]:
        """List two neighbours in order, with the points that a search between them has tested.

        A peak between accepted values, or a dip between rejected ones, may hide the other verdict.
        It is a root of the slope, and the search stops as soon as the verdict changes.
        """
        step, rejected = far.value - near.value, self.rejects(near)
        if self.kind == "lr" and near.value == self.centre:
            # The ratio rises from its minimum, where the slope is itself a root.
            near = near._replace(slope=np.copysign(far.slope, step))
        if self.follows_criterion:
            towards_critical = (near.slope * step < 0) == rejected
        else:
            towards_critical = rejected
        if not (towards_critical and near.slope * far.slope < 0 and self.rejects(far) == rejected):
            return [near, far]
        tested = [near, far]

        def slope(point: Point) -> float:
            if point not in (near, far):
                tested.append(point)
                gap = _TURNING_TOLERANCE * abs(point.statistic - self.critical)
                level = self.follows_criterion and abs(point.slope * step) < gap
                if level or self.rejects(point) != rejected or np.isnan(point.slope):
                    return 0.0
                beside = next(old for old in tested[::-1] if old.slope * point.slope <= 0)
                if not self.follows_criterion and self._spans_infinity(point, beside):
                    return 0.0
            return point.slope

        self._root(slope, near, far, 1e-9 * abs(step))
        return sorted(tested, reverse=step < 0)

    def _spans_infinity(self, one: Point, other: Point) -> bool:
        """Tell whether a linear model's nuisance coefficients pass through infinity in between.

        The moments come back with the opposite sign, and so does the score, without passing zero.
        """
        if not self.path.objective.problem.is_linear_iv or self.path.leaps:
            return False
        first, second = self.run(one.value), self.run(other.value)
        if first is None or second is None or max(first.curvature, second.curvature) > 1e-3:
            return False
        probe = np.ones(len(first.multipliers))
        left, right = (
            self.path.objective.problem.units(run.params).project(probe) for run in (first, second)
        )
        return bool(left @ right < -0.9999 * np.linalg.norm(left) * np.linalg.norm(right))

    def _crossing(self, inside: Point, outside: Point) -> Crossing:
        """Solve sqrt(statistic) = sqrt(critical value), which is nearly linear, and verify it."""
        last_value, last_excess = np.nan, np.nan

        def excess(point: Point) -> float:
            nonlocal last_value, last_excess
            root = np.sqrt(np.clip(point.statistic, 0.0, 1e6 * self.critical))
            if not (self.follows_criterion or self.rejects(point)):
                # K's signed root has no kink at zero.
                root *= -1 if point.slope * outside.slope < 0 else 1
            now = float(root - np.sqrt(self.critical))
            # Stopping on a short secant step spares the fits that would only close the bracket.
            tolerance = _CROSSING_TOLERANCE * min(self.scale, abs(point.value))
            short = abs(now * (point.value - last_value)) < tolerance * abs(now - last_excess)
            last_value, last_excess = point.value, now
            return 0.0 if short and abs(now) < 1e-8 else now

        value = self._root(excess, inside, outside, 1e-3 * _CROSSING_TOLERANCE * self.scale)
        # Where the path may leap, other starts find lower minima for CUE, but not for EL or ET.
        unique = self.path.leaps and self.path.fit.method.carrier in (EL, ET)
        gap = (self.at(value) if unique else self._test(value, True)).statistic - self.critical
        return Crossing(value, jumps=not abs(gap) < 1e-6 * self.critical)

    def _root(
        self, function: Callable[[Point], float], one: Point, other: Point, tolerance: float
    ) -> float:
        """Find where a function of the test changes sign between two points, by Brent's method.

        The unknown is arctan((value - estimate) / (sqrt(n) standard errors)). That is linear near
        the estimate, and keeps a bracket short far out, where the statistic levels off.
        """
        radius = self.scale * np.sqrt(self.path.fit.sampling.size)
        ends = {np.arctan((end.value - self.centre) / radius): end for end in (one, other)}

        def point(angle: float) -> Point:
            return ends.get(angle) or self.at(float(self.centre + radius * np.tan(angle)))

        low, high = min(ends), max(ends)
        xtol = tolerance * (high - low) / abs(one.value - other.value)
        angle = optimize.brentq(lambda a: function(point(a)), low, high, xtol=xtol, maxiter=300)
        return point(angle).value
