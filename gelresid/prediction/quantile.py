"""The quantile of the outcome that a quantile regression fits, with delta-method errors.

Quantiles are equivariant under monotone functions, so it is the outcome whose residual is zero.
That takes nothing from the rest of the residuals' distribution, and so needs no independence.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gelresid import checks
from gelresid.estimation.fit import Fit
from gelresid.exceptions import UnsupportedError
from gelresid.expressions.transformation import OUTCOME, Transformation
from gelresid.formula.outcome import Outcome
from gelresid.numerics.arrays import BoolArray, FloatArray
from gelresid.prediction.average import Average, Scenario

_ZERO = np.zeros((1, 1))
# A derivative below this share of its gradient's length is rounding error.
_ROUNDING = 1e-8


@dataclass(frozen=True)
class FittedQuantile:
    """An outcome whose residual has its quantile of level ``fitted`` at zero."""

    fit: Fit
    outcome: Outcome
    fitted: float

    def mirrored(self, level: float) -> float:
        """Turn a level of the residual into one of the outcome, or back."""
        return level if self.outcome.rises else round(1 - level, 15)

    @property
    def level(self) -> float:
        """Give the level of the outcome's quantile."""
        return self.mirrored(self.fitted)

    @property
    def name(self) -> str:
        """Name the quantile."""
        return f"{self.level:g} quantile"

    @property
    def probs(self) -> FloatArray:
        """Give the fitted rows' ordinary probabilities, which the errors take as given."""
        return self.fit.sampling.base_probs

    @cached_property
    def scale(self) -> float:
        """Give the mean absolute residual."""
        return float(self.probs @ np.abs(self.outcome.equation.residual.values(self.fit.params)))

    @np.errstate(all="ignore")
    def solve(self, transformation: Transformation) -> tuple[FloatArray, FloatArray, BoolArray]:
        """Give each row's quantile, its gradient, and whether it is at an end of the range."""
        if self.fitted != 0.5 and (transformation.rises != self.outcome.rises).any():
            raise UnsupportedError(
                f"The left side rises with {self.outcome.label!r} in some rows and falls in "
                f"others, so the fit is its {self.fitted:g} quantile in some and its "
                f"{1 - self.fitted:g} quantile in the rest. Name the whole left side in outcome=."
            )
        (values,), (outside,) = transformation.invert(_ZERO)
        slopes = transformation.expand(values).first
        gradients = -transformation.in_parameters(slopes) / slopes[OUTCOME]
        return values, np.where(outside, 0.0, gradients), outside

    @np.errstate(all="ignore")
    def average(self, scenarios: Sequence[Scenario]) -> Average:
        """Average a sum of scenarios over the fitted rows, or over one that stands for them all."""
        size = scenarios[0][0].size
        probs = self.probs if size > 1 else np.ones(1)
        rows, gradient = np.zeros(size), np.zeros(len(self.fit.params))
        for transformation, factors in scenarios:
            values, gradients, _ = self.solve(transformation)
            rows += factors * values
            gradient += gradients @ (factors * probs)
        if not np.isfinite(rows).all():
            return Average.undefined(self.fit)
        return Average(float(probs @ rows), rows, gradient)

    @cached_property
    def _lacking(self) -> BoolArray:
        """Mark the parameters that have no standard error."""
        return np.isnan(self.fit.covariance.diagonal())

    def _through_covariance(self, gradients: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give gradients in the user's parameters, and those times the covariance.

        Both are NaN for a function that depends on a parameter without a standard error.
        """
        parameters, lacking = self.fit.problem.parameters, self._lacking
        own = parameters.to_solver(np.eye(len(lacking))).T @ gradients
        sizes = np.abs(own[lacking]) * np.linalg.norm(parameters.basis[lacking], axis=1)[:, None]
        own[:, (sizes > _ROUNDING * np.linalg.norm(gradients, axis=0)).any(axis=0)] = np.nan
        return own, np.nan_to_num(self.fit.covariance) @ own

    def covariance(self, averages: Sequence[Average]) -> FloatArray:
        """Give the covariance of several averages, with the rows taken as given."""
        own, products = self._through_covariance(np.column_stack([a.gradient for a in averages]))
        return own.T @ products

    @np.errstate(all="ignore")
    def predict(self, transformation: Transformation) -> FloatArray:
        """Give each row's quantile, and under it the standard error."""
        values, gradients, outside = self.solve(transformation)
        own, products = self._through_covariance(gradients)
        variances = (own * products).sum(axis=0)
        return np.array([values, np.where(outside, np.nan, np.sqrt(variances.clip(0)))])

    def doubts(self, transformation: Transformation) -> dict[str, str]:
        """Say which rows have no quantile inside the range, and why any errors are missing."""
        (values, _, outside), notes = self.solve(transformation), {}
        if ends := int((outside | ~np.isfinite(values)).sum()):
            notes["range"] = (
                f"In {checks.counted(ends, 'row')} of {len(values):,}, no finite outcome gives the "
                f"fitted value, so the {self.name} is put at the nearer end of the outcome's "
                "range. Check the regressors' values; a log or asinh has no such limit."
            )
        if self._lacking.any():
            names = np.array(self.fit.problem.parameters.names)[self._lacking]
            notes["errors"] = (
                f"There is no standard error for {checks.listing(names)}, and so none for what "
                "depends on that. To take a parameter as known, use fit(fixed=...)."
            )
        return notes
