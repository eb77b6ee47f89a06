"""The effects of the regressors on the outcome's mean, as differences between scenarios."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gelresid import checks
from gelresid.exceptions import DataWarning, UnsupportedError, warn
from gelresid.expressions.counterfactual import Counterfactual
from gelresid.expressions.nodes import Shift
from gelresid.expressions.transformation import Transformation
from gelresid.formula.outcome import Outcome
from gelresid.formula.regressors import Regressor, list_regressors, read_at, reference_level
from gelresid.numerics.arrays import FloatArray
from gelresid.prediction.quadrature import Quadrature
from gelresid.prediction.smearing import Average, Scenario, average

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
    """The effects in a fit, with some variables held where ``at`` says."""

    quadrature: Quadrature
    outcome: Outcome
    at: object

    @cached_property
    def regressors(self) -> list[Regressor]:
        """List the variables."""
        return list_regressors(self.outcome)

    @cached_property
    def held(self) -> dict[str, object]:
        """Give the values of those that are held, by key."""
        return read_at(self.at, self.regressors, self.quadrature.target.fit.sampling.base_probs)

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
        averaged = (
            f"the mean over {checks.counted(self.quadrature.target.fit.sampling.nobs, 'row')}"
        )
        facts = {
            "at": ", with ".join(filter(None, [averaged * (self._rows.size > 1), ", ".join(held)]))
        }
        if steps := [regressor.name for regressor in self.regressors if regressor.is_step]:
            facts["steps"] = f"derivatives leave out the jumps of {checks.listing(steps)}"
        return facts

    def _average(self, scenarios: list[Scenario]) -> Average:
        return average(self.quadrature, scenarios, self.outcome.is_linear)

    def _changes(self, regressor: Regressor) -> list[Effect]:
        """Compare each level with the reference one."""
        levels, size = regressor.factor.levels, self._rows.size
        means = []
        for level in range(len(levels)):
            rows = self._rows.changing({regressor.key: regressor.at_level(level, size)})
            self.outcome.require_monotone(transformation := self.outcome.on(rows))
            means.append(self._average([(transformation, np.ones(size))]))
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
        steps, open_rows, initial = first, np.ones(len(first), bool), None
        while True:
            scenarios, gaps = self._stencil(regressor, steps)
            heights = np.array([part.residuals(outcomes) for part, _ in scenarios])
            slopes = np.diff(heights, axis=0) / gaps
            sizes = np.abs(slopes).sum(axis=0)
            initial = sizes if initial is None else initial
            noise = 1e-14 * (np.abs(heights[1]) + self.quadrature.target.sample.scale) / steps
            bend = np.abs(slopes[1] - slopes[0])
            open_rows &= bend > _AGREEMENT * (sizes + np.median(initial)) + noise
            # At a kink the slopes never agree, and at a cusp they grow without end.
            spent = open_rows & ((bend < 1e5 * noise) | (steps < 1e-16 * first))
            if (spent & (sizes > 30 * initial)).any():
                return self._undefined(regressor)
            if not open_rows.any():
                return Effect(regressor.name, None, self._average(scenarios))
            steps = np.select([spent, open_rows], [first, steps / 10], steps)
            open_rows &= ~spent

    def _undefined(self, regressor: Regressor) -> Effect:
        warn(
            f"The slope in {regressor.name!r} is infinite in some rows, as "
            "that of a square root is at zero, so it has no average. Give it a value in at=.",
            DataWarning,
        )
        return Effect(regressor.name, None, Average.undefined(self.quadrature.target))

    def compute(self) -> list[Effect]:
        """Give every variable's effects."""
        if not (shown := [regressor for regressor in self.regressors if not regressor.hidden]):
            raise UnsupportedError(
                f"{self.outcome.label!r} depends on no variable, so there is no effect to give. "
                "Add regressors to the formula."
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
