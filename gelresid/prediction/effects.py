"""The effects of the regressors on the outcome's mean or quantile, as differences of scenarios."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from gelresid import checks
from gelresid.exceptions import UnsupportedError
from gelresid.expressions.counterfactual import Counterfactual
from gelresid.expressions.nodes import Shift
from gelresid.expressions.transformation import Transformation
from gelresid.formula.outcome import Outcome
from gelresid.formula.regressors import Regressor, list_regressors, read_at, reference_level
from gelresid.numerics.arrays import FloatArray
from gelresid.prediction.average import Average, Location, Scenario

#: statsmodels' methods and their headings. An "e" stands for a change in the logarithm.
METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
# In standard deviations of the variable.
_FIRST_STEP = 1e-4
# Slopes on the two sides that agree to this leave an error of about its square.
_AGREEMENT = 3e-4


@dataclass(frozen=True)
class Effect:
    """An average effect; ``change`` says between which levels, or is None for a derivative."""

    name: str
    change: str | None
    average: Average


@dataclass(frozen=True)
class Effects:
    """The effects in a fit, with some variables held where ``at`` says.

    ``doubts`` collects the reasons why some of them do not exist.
    """

    location: Location
    outcome: Outcome
    at: object
    method: str
    doubts: dict[str, str] = field(default_factory=dict)

    @property
    def _in_log_outcome(self) -> bool:
        return self.method.startswith("ey")

    @property
    def _in_log_variable(self) -> bool:
        return self.method.endswith("ex")

    @cached_property
    def regressors(self) -> list[Regressor]:
        """List the variables."""
        return list_regressors(self.outcome)

    @cached_property
    def held(self) -> dict[str, object]:
        """Give the values of those that are held, by key."""
        return read_at(self.at, self.regressors, self.location.fit.sampling.base_probs)

    @cached_property
    def _rows(self) -> Counterfactual:
        """Give the rows to average over: a single one, if all the variables are held."""
        fitted = self.outcome.equation.evaluator
        varied = any(r.key not in self.held and not r.is_step for r in self.regressors)
        varied = varied or any(n.moves and isinstance(n, Shift) for n in self.outcome.tree.walk())
        rows = fitted.at(fitted.positions if varied else fitted.rows[:1])
        held = [r for r in self.regressors if r.key in self.held]
        given = {r.key: r.at_value(self.held[r.key], rows.size) for r in held}
        return Counterfactual.of(rows).changing(given)

    @cached_property
    def baseline(self) -> Transformation:
        """Give the transformation of those rows."""
        self.outcome.require_monotone(transformation := self.outcome.on(self._rows))
        return transformation

    def describe(self) -> dict[str, str]:
        """Say what is held, and what is averaged over."""
        values = {r.name: self.held[r.key] for r in self.regressors if r.key in self.held}
        held = [f"{k} = {v:g}" if checks.is_number(v) else f"{k} = {v}" for k, v in values.items()]
        # Beside a quantile, the word "mean" would suggest that of the outcome.
        word = "mean" if self.location.name == "mean" else "average"
        averaged = f"the {word} over {checks.counted(self.location.fit.sampling.nobs, 'row')}"
        facts = {
            "at": ", with ".join(filter(None, [averaged * (self._rows.size > 1), ", ".join(held)]))
        }
        if steps := [regressor.name for regressor in self.regressors if regressor.is_step]:
            facts["steps"] = f"derivatives leave out the jumps of {checks.listing(steps)}"
        if self._in_log_variable and (names := [r.name for r in self._shown if r.discrete]):
            facts["left out"] = (
                f"{checks.listing(names)}, as a level has no logarithm. For changes of level use "
                f"method='{self.method[:2]}dx'."
            )
        return facts

    @property
    def _shown(self) -> list[Regressor]:
        return [regressor for regressor in self.regressors if not regressor.hidden]

    def _heights(self, transformation: Transformation) -> Average:
        """Average the outcome's mean or quantile."""
        return self.location.average([(transformation, np.ones(transformation.size))])

    def _have_logarithm(self, heights: FloatArray) -> bool:
        if count := int((heights <= 0).sum()):
            rows = f" in {checks.counted(count, 'row')}" * (len(heights) > 1)
            self.doubts.setdefault(
                "sign",
                f"The fitted {self.location.name} of {self.outcome.label!r} is zero or negative"
                f"{rows}, where it has no logarithm, so the effects that need one are NaN. Choose "
                "other values with at=, or a positive model such as 'y ~ exp(linear(x))'.",
            )
        return bool((heights > 0).all())

    def _with_rows(self, tangent: Average, rows: FloatArray) -> Average:
        """Average a nonlinear function of scenarios, whose errors are those of its ``tangent``."""
        value = self.location.probs @ rows if len(rows) > 1 else rows[0]
        return replace(tangent, value=float(value), rows=rows)

    def _level(self, transformation: Transformation) -> Average:
        """Average the mean or quantile m, or log(m), which moves by dm/m."""
        heights = self._heights(transformation)
        if not self._in_log_outcome:
            return heights
        if not self._have_logarithm(heights.rows):
            return Average.undefined(self.location.fit)
        tangent = self.location.average([(transformation, 1 / heights.rows)])
        return self._with_rows(tangent, np.log(heights.rows))

    @cached_property
    def _baseline_heights(self) -> FloatArray:
        return self._heights(self.baseline).rows

    def _slope(self, scenarios: list[Scenario]) -> Average:
        """Average the slope s that scenarios add up to, or s/m, which moves by ds/m - s dm/m^2."""
        if not self._in_log_outcome:
            return self.location.average(scenarios)
        if not self._have_logarithm(heights := self._baseline_heights):
            return Average.undefined(self.location.fit)
        ratios = self.location.average([(part, factors / heights) for part, factors in scenarios])
        if np.isnan(ratios.value):
            return ratios
        through_heights = self.location.average([(self.baseline, ratios.rows / heights)])
        return self._with_rows(ratios - through_heights, ratios.rows)

    def _changes(self, regressor: Regressor) -> list[Effect]:
        """Compare each level with the reference one."""
        levels, size = regressor.factor.levels, self._rows.size
        means = []
        for level in range(len(levels)):
            rows = self._rows.changing({regressor.key: regressor.at_level(level, size)})
            self.outcome.require_monotone(transformation := self.outcome.on(rows))
            means.append(self._level(transformation))
        base = reference_level(regressor, self.outcome)
        return [
            Effect(
                regressor.name if len(levels) == 2 else f"{regressor.name}[T.{level}]",
                f"{levels[base]} to {level}",
                mean - means[base],
            )
            for number, (level, mean) in enumerate(zip(levels, means, strict=True))
            if number != base
        ]

    def _stencil(self, regressor: Regressor, steps: FloatArray) -> tuple[list[Scenario], Any]:
        """Give three scenarios that add up to a derivative, and the gaps between their values.

        They stay within the variable's range, beyond which a spline or a root may be undefined.
        """
        rows, values = self._rows, np.asarray(self._rows.value(regressor.node), dtype=float)
        low = min(np.nanmin(regressor.values), np.nanmin(values))
        high = max(np.nanmax(regressor.values), np.nanmax(values))
        first = np.select([values - steps < low, values + steps > high], [0.0, -2.0], -1.0)
        places = values + (first + np.arange(3)[:, None]) * steps
        # Taken after rounding, so that the weights are those of the places in use.
        offsets = np.where(np.isnan(places), np.arange(3.0)[:, None], places - values)
        still = {r.key: rows.value(r.node) for r in self.regressors if r.is_step}
        scenarios = []
        for i in range(3):
            one, other = np.delete(offsets, i, axis=0)
            weights = -(one + other) / ((offsets[i] - one) * (offsets[i] - other))
            moved = rows.changing(still | {regressor.key: places[i]})
            scenarios.append((self.outcome.on(moved), weights))
        return scenarios, np.diff(offsets, axis=0)

    @np.errstate(all="ignore")
    def _derivative(self, regressor: Regressor) -> Effect:
        """Differentiate, with smaller steps in the rows where the function bends sharply."""
        spread = float(np.nanstd(regressor.values)) or float(np.nanmax(np.abs(regressor.values)))
        first = np.full(self._rows.size, _FIRST_STEP * (spread or 1.0))
        outcomes = self.outcome.values if self._rows.size > 1 else np.median(self.outcome.values)
        factors = np.ones(len(first))
        if self._in_log_variable:
            factors = np.nan_to_num(np.asarray(self._rows.value(regressor.node), dtype=float))
        steps, open_rows, initial = first, factors != 0, None
        while True:
            scenarios, gaps = self._stencil(regressor, steps)
            heights = np.array([part.residuals(outcomes) for part, _ in scenarios])
            slopes = np.diff(heights, axis=0) / gaps
            sizes = np.abs(slopes).sum(axis=0)
            initial = sizes if initial is None else initial
            noise = 1e-14 * (np.abs(heights[1]) + self.location.scale) / steps
            bend = np.abs(slopes[1] - slopes[0])
            open_rows &= bend > _AGREEMENT * (sizes + np.median(initial)) + noise
            # At a kink the slopes never agree, and at a cusp they grow without end.
            spent = open_rows & ((bend < 1e5 * noise) | (steps < 1e-16 * first))
            if (spent & (sizes > 30 * initial)).any():
                return self._undefined(regressor)
            if not open_rows.any():
                scenarios = [(part, weights * factors) for part, weights in scenarios]
                return Effect(regressor.name, None, self._slope(scenarios))
            steps = np.select([spent, open_rows], [first, steps / 10], steps)
            open_rows &= ~spent

    def _undefined(self, regressor: Regressor) -> Effect:
        self.doubts[f"slope in {regressor.name}"] = (
            f"The slope in {regressor.name!r} is infinite in some rows, as "
            "that of a square root is at zero, so it has no average. Give it a value in at=."
        )
        return Effect(regressor.name, None, Average.undefined(self.location.fit))

    def compute(self) -> list[Effect]:
        """Give every variable's effects."""
        if not self._shown:
            raise UnsupportedError(
                f"{self.outcome.label!r} depends on no variable, so there is no effect to give. "
                "Add regressors to the formula."
            )
        if not (shown := [r for r in self._shown if not (r.discrete and self._in_log_variable)]):
            raise UnsupportedError(
                f"method={self.method!r} needs a variable that is a number, and every one here "
                f"moves between levels. Use method='{self.method[:2]}dx'."
            )
        effects = []
        for regressor in shown:
            if np.ndim(regressor.values) > 1:
                raise UnsupportedError(
                    f"{regressor.name!r} is a matrix, which has no single effect. Put its columns "
                    "in the data, and name each in the formula."
                )
            effects += (
                self._changes(regressor) if regressor.discrete else [self._derivative(regressor)]
            )
        return effects
