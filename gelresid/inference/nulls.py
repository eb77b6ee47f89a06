"""Null hypotheses as a fit sees them, and the families of nulls that lead to one."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from gelresid.estimation.constraints import Constraints
from gelresid.estimation.fit import Fit
from gelresid.exceptions import InputError
from gelresid.formula.hypotheses import Curve, Hypothesis, parse_hypothesis
from gelresid.formula.levels import Levels
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

# The share of a derivative that rounding may leave where restrictions cancel it.
_CANCELLED = 1e-9


class Family(Protocol):
    """Restrictions that hold some functions of the parameters at any values."""

    @property
    def linear(self) -> bool:
        """Tell whether the functions are linear."""

    def measure(self, estimates: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give the functions' values and their gradients."""

    def at(self, values: FloatArray) -> Hypothesis:
        """Give the restrictions at some values."""


@dataclass(frozen=True)
class Parallel:
    """A null's equations with other right sides: those of the linear ones, then of the curves."""

    null: Hypothesis

    @property
    def linear(self) -> bool:
        return not self.null.curves

    @property
    def target(self) -> FloatArray:
        """Give the values of the null itself."""
        return np.append(self.null.values, [curve.level for curve in self.null.curves])

    def measure(self, estimates: FloatArray) -> tuple[FloatArray, FloatArray]:
        curved = [curve.function.expand(estimates) for curve in self.null.curves]
        values = np.append(self.null.matrix @ estimates, [value for value, _, _ in curved])
        return values, np.vstack([self.null.matrix, *(gradient for _, gradient, _ in curved)])

    def at(self, values: FloatArray) -> Hypothesis:
        count = len(self.null.values)
        pairs = zip(self.null.curves, values[count:], strict=True)
        curves = tuple(replace(curve, level=float(level)) for curve, level in pairs)
        return Hypothesis(self.null.matrix, values[:count], curves)


@dataclass(frozen=True)
class RatioLevels:
    """The levels of the ratio within a function. Where it is of linear parts, they are planes."""

    label: str
    levels: Levels

    @property
    def linear(self) -> bool:
        return False

    def measure(self, estimates: FloatArray) -> tuple[FloatArray, FloatArray]:
        value, gradient, _ = self.levels.ratio.expand(estimates)
        return np.array([value]), gradient[None]

    def at(self, values: FloatArray) -> Hypothesis:
        cleared = self.levels.cleared(level := float(values[0]))
        if (row := cleared.row) is not None:
            return Hypothesis(row[None, :-1], -row[-1:])
        text = f"{self.label} = {self.levels.image(level, level)[0]:g}"
        curve = Curve(text, cleared, self.levels.divisors)
        return Hypothesis(np.zeros((0, cleared.size)), np.zeros(0), (curve,))


def free_slopes(fit: Fit, gradients: FloatArray) -> FloatArray:
    """Give some functions' derivatives along the moves that the fit's restrictions allow."""
    basis, free = fit.problem.parameters.basis, fit.region.directions
    moves, sizes = basis @ free, np.abs(basis) @ np.abs(free)
    moves[np.abs(moves) <= 1e-14 * sizes] = 0.0
    moves[list(fit.region.fixed)] = 0.0
    slopes = gradients @ moves
    return np.where(np.abs(slopes) <= _CANCELLED * (np.abs(gradients) @ np.abs(moves)), 0.0, slopes)


def redundant(null: str) -> InputError:
    """Give the error for equations that restrict less than their number says."""
    return InputError(
        f"One of the restrictions {null} follows from the others and the fit's own, or "
        "contradicts them. Leave it out."
    )


def require_independent(fit: Fit, gradients: FloatArray, null: str) -> None:
    """Refuse equations, some nonlinear, whose gradients are dependent."""
    slopes = free_slopes(fit, gradients[np.isfinite(gradients).all(axis=1)])
    if len(slopes) and not slopes.any():
        raise InputError(
            f"The fit already imposes {null}, or rules it out, or its derivative is zero at the "
            "estimate. Test it on a fit without restrictions."
        )
    sizes = np.abs(slopes).max(axis=0, initial=0.0)
    if len(linalg.independent_columns((slopes / (sizes + (sizes == 0))).T)) < len(slopes):
        raise redundant(null)


def _nearest(estimates: FloatArray, equations: Hypothesis) -> FloatArray:
    """Meet linear equations with the least relative change."""
    scale, gaps = np.abs(estimates), equations.matrix @ estimates - equations.values
    moved = estimates - scale * (np.linalg.pinv(equations.matrix * scale) @ gaps)
    return np.where(np.abs(moved) <= 1e-12 * scale, 0.0, moved)


def new_equations(fit: Fit, hypothesis: Hypothesis) -> tuple[Constraints, Hypothesis, str]:
    """Give the region under a null, the null's independent new equations, and its wording."""
    written = [stated.text for stated in hypothesis.stated]
    null = ", ".join(written or hypothesis.describe(fit.problem.parameters.names))
    region, known = fit.region.under(hypothesis), len(fit.region.equations.values)
    if region.n_free == fit.region.n_free:
        raise InputError(f"The fit already imposes {null}. Test it on a fit that does not.")
    linear = (region.equations.matrix[known:], region.equations.values[known:])
    new = Hypothesis(*linear, hypothesis.curves, hypothesis.stated)
    if region.nonlinear:
        # Equations may coincide only where the linear ones hold, as a*b = 0 does with a = 0.
        for point in (fit.estimates, _nearest(fit.estimates, region.equations)):
            with np.errstate(all="ignore"):
                require_independent(fit, Parallel(new).measure(point)[1], null)
    return region, new, null


def read_null(fit: Fit, spec: Any) -> tuple[Constraints, Hypothesis, str]:
    """Read a null, and give its ``new_equations``."""
    return new_equations(fit, parse_hypothesis(spec, fit.problem.parameters.names))
