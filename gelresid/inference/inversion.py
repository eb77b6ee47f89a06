"""A test of one quantity as a function of its value, and where that crosses the critical one."""

from typing import cast

import numpy as np
from scipy import optimize, special

from gelresid import checks
from gelresid.estimation.fit import Fit
from gelresid.estimation.runs import Runs
from gelresid.exceptions import IdentificationError, InputError
from gelresid.formula.hypotheses import Hypothesis
from gelresid.inference import restriction_tests
from gelresid.inference.nulls import Family, Parallel, RatioLevels
from gelresid.inference.path import Path
from gelresid.numerics.threads import one_blas_thread

# A side that is still not rejected this many standard errors out is taken as unbounded.
FARTHEST = 1e6
# An end is found to this share of a standard error, or of its own size if that is less.
_CLOSE = 1e-10


class Inversion:
    """A test statistic as a function of the value of a parameter, by position, or of a ratio."""

    def __init__(self, fit: Fit, tested: int | RatioLevels, kind: str, alpha: float) -> None:
        self.kind, self.limits = kind, (-np.inf, np.inf)
        if isinstance(tested, RatioLevels):
            self.name, family = tested.label, cast(Family, tested)
        else:
            self.name = fit.problem.parameters.names[tested]
            if tested in fit.region.fixed:
                raise InputError(
                    f"{self.name!r} is fixed in this fit. Free it to find its interval."
                )
            family = Parallel(Hypothesis.fixing({tested: 0.0}, len(fit.params)))
            self.limits = fit.region.limits(tested)
        self.path = Path(fit, restriction_tests.criterion_for(fit, kind), family)
        self.centre, self.scale = float(self.path.origin[0]), float(self.path.scales[0])
        df = restriction_tests.degrees_of_freedom(fit, self.path.region(self.path.origin), kind)
        self.critical = float(special.chdtri(df, checks.level(alpha)))
        #: Whether the statistic rises and falls with the criterion. K does so only when just
        #: identified; otherwise it drops to zero wherever the criterion turns.
        self.follows_criterion = kind != "k" or not fit.df_overid
        self.doubts: list[str] = []
        self._measured: dict[float, tuple[float, float]] = {}

    def reaches(self, value: float) -> bool:
        """Tell whether the restrictions and the bounds leave the quantity free to take a value."""
        return self.path.straight or self.path.reaches(np.array([value]))

    def run(self, value: float, thorough: bool = False) -> Runs | None:
        """Minimise at a value: along the path, and from other starts if asked or if that fails."""
        values = np.array([value])
        if not self.reaches(value):
            return None
        with one_blas_thread(self.path.fit.problem.sizeable):
            return (None if thorough else self.path.follow(values)) or self.path.minimum(values)

    def measure(self, value: float, thorough: bool = False) -> tuple[float, float]:
        """Give the statistic at a value, and a slope that changes sign where it turns."""
        known = self._measured.get(value)
        if known is not None and not thorough:
            return known
        found = self._measure(value, thorough)
        if thorough and (known is None or not np.isclose(found[0], known[0], 1e-6, 1e-9)):
            # The path may have moved to another minimum.
            self._measured.clear()
        self._measured[value] = found
        return found

    def _measure(self, value: float, thorough: bool) -> tuple[float, float]:
        run, values = self.run(value, thorough), np.array([value])
        slope = np.nan
        if run is not None:
            slope = float(run.gradient @ self.path.moves(run.params)[:, 0])
        if run is None or self.kind != "k":
            return restriction_tests.statistic_at(self.path, run, values, self.kind), slope
        try:
            (score,) = restriction_tests.scores(self.path, run, values, self.kind)
        except IdentificationError:
            if abs(value) >= 1e-2 * self.scale:
                raise
            # The score statistic has a limit at a point of symmetry, though no value.
            return self.measure(np.copysign(1e-2 * self.scale, value), thorough)
        return float(score**2), slope if self.follows_criterion else float(score)

    def spans_infinity(self, low: float, high: float) -> bool:
        """Tell whether a linear model's nuisance coefficients pass through infinity in between.

        The moments come back with the opposite sign, and so does the score, without passing zero.
        """
        if not self.path.objective.problem.affine:
            return False
        one, other = self.run(low), self.run(high)
        if one is None or other is None or max(one.curvature, other.curvature) > 1e-3:
            return False
        probe = np.ones(len(one.multipliers))
        left, right = (
            self.path.objective.problem.units(r.params).project(probe) for r in (one, other)
        )
        return bool(left @ right < -0.9999 * np.linalg.norm(left) * np.linalg.norm(right))

    def crossing(self, inside: float, outside: float) -> tuple[float, bool] | None:
        """Find where the statistic passes the critical value, and whether it meets it there.

        None means that other starts change the verdict at one of the two values.
        """
        latest = (np.nan, np.nan)

        def excess(value: float, thorough: bool) -> float:
            statistic = min(self.measure(value, thorough)[0], 1e3 * self.critical)
            return float(np.sqrt(max(statistic, 0.0)) - np.sqrt(self.critical))

        def excess_or_zero(value: float, thorough: bool) -> float:
            """Spare Brent's method the fits that would only close its bracket."""
            nonlocal latest
            (before, then), latest = latest, (value, now := excess(value, thorough))
            close = _CLOSE * min(self.scale, abs(value))
            short = abs(now * (value - before)) < close * abs(now - then)
            return 0.0 if short and abs(now) < 1e-8 else now

        for thorough in (False, True):
            if not excess(inside, thorough) <= 0 < excess(outside, thorough):
                if thorough:
                    return None
                continue
            limits = {"xtol": 1e-3 * _CLOSE * self.scale, "rtol": 1e-13, "maxiter": 300}
            root = optimize.brentq(excess_or_zero, inside, outside, (thorough,), **limits)
            if abs(self.measure(root, thorough=True)[0] - self.critical) < 1e-6 * self.critical:
                return float(root), True
        return float(root), False
