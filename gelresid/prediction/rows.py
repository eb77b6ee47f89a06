"""Some rows to predict: with the residuals' distribution carried to each, or with one quantile."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gelresid import checks
from gelresid.distribution.estimator import Estimator
from gelresid.distribution.target import Target
from gelresid.exceptions import UnsupportedError
from gelresid.expressions.evaluator import Evaluator
from gelresid.expressions.transformation import Transformation
from gelresid.formula.outcome import Outcome
from gelresid.numerics.arrays import FloatArray, IntArray
from gelresid.prediction.conditional import Conditional
from gelresid.prediction.quadrature import Quadrature
from gelresid.prediction.quantile import FittedQuantile
from gelresid.prediction.smearing import count_outside, row_means
from gelresid.smoothing.kernels import get_kernel


@dataclass(frozen=True)
class ResidualLaw:
    """The residuals, with the ``bandwidth`` and ``support`` of their curves."""

    target: Target
    bandwidth: float | str = "auto"
    support: object = None
    _curves: dict[int, Estimator] = field(default_factory=dict)

    @cached_property
    def quadrature(self) -> Quadrature:
        """Give the rules for means."""
        return Quadrature(self.target)

    def curve(self, derivative: int) -> Estimator:
        """Give the estimate that ``residual_density`` (0) or ``residual_cdf`` (-1) would."""
        if derivative not in self._curves:
            self._curves[derivative] = Estimator.choose(
                self.target,
                derivative,
                get_kernel(),
                bandwidth=self.bandwidth,
                support=self.support,
                bias_correct=False,
                proper=True,
            )
        return self._curves[derivative]


@dataclass(frozen=True)
class _Rows:
    """The rows of an ``evaluator``, which stand at ``places`` in the user's table."""

    outcome: Outcome
    evaluator: Evaluator
    places: IntArray

    @cached_property
    def transformation(self) -> Transformation:
        """Give their residuals as functions of their outcomes."""
        if not self.evaluator.size:
            return self.outcome.on(self.outcome.equation.evaluator).take(np.zeros(0, int))
        self.outcome.require_monotone(transformation := self.outcome.on(self.evaluator))
        return transformation


@dataclass(frozen=True)
class SmearedRows(_Rows):
    """Rows that all have the residuals' ``law``, and so a whole distribution of outcomes."""

    law: ResidualLaw

    @cached_property
    def outside(self) -> IntArray:
        """Count each row's residuals that are outside its transformation's range."""
        return count_outside(self.law.target, self.transformation)

    @cached_property
    def predicted(self) -> FloatArray:
        """Give the mean outcomes, and under them their standard errors."""
        return row_means(self.law.quadrature, self.transformation, self.outcome.is_linear)

    @cached_property
    def cdf(self) -> Conditional:
        """Give the distribution functions."""
        return Conditional(self.law.curve(-1), self.transformation)

    @cached_property
    def density(self) -> Conditional:
        """Give the densities."""
        return Conditional(self.law.curve(0), self.transformation)

    def quantiles(self, levels: FloatArray) -> FloatArray:
        """Give the quantiles at some levels."""
        return self.cdf.quantiles(levels)

    def quantile_errors(self, levels: FloatArray) -> FloatArray:
        """Give their standard errors."""
        return self.cdf.quantile_errors(levels)


@dataclass(frozen=True)
class QuantileRows(_Rows):
    """Rows of whose outcomes only one ``quantile`` is known."""

    quantile: FittedQuantile

    @cached_property
    def outside(self) -> IntArray:
        """Give one for a row whose fitted value is outside its transformation's range."""
        return self.quantile.solve(self.transformation)[2].astype(int)

    @cached_property
    def predicted(self) -> FloatArray:
        """Give the quantiles, and under them their standard errors."""
        return self.quantile.predict(self.transformation)

    def _at(self, levels: FloatArray, part: int) -> FloatArray:
        if others := levels[np.abs(levels - self.quantile.level) > 1e-12].tolist():
            wanted = ", ".join(f"{self.quantile.mirrored(level):g}" for level in others[:5])
            raise UnsupportedError(
                f"This fit gives only the {self.quantile.name} of {self.outcome.label!r}. For "
                f"others, predict from each result of fit_quantiles([{wanted}])."
            )
        return np.tile(self.predicted[part], (len(levels), 1))

    def quantiles(self, levels: FloatArray) -> FloatArray:
        """Give the quantiles, if every level is the fitted one."""
        return self._at(levels, 0)

    def quantile_errors(self, levels: FloatArray) -> FloatArray:
        """Give their standard errors."""
        return self._at(levels, 1)


PredictedRows = SmearedRows | QuantileRows


def describe_outside(
    target: Target, transformation: Transformation, counts: IntArray
) -> str | None:
    """Say how many residuals no outcome can give, and what becomes of them."""
    reached, outside = transformation.invert(
        np.array([[target.values.min()], [target.values.max()]])
    )
    if overflows := int((np.isinf(reached) & ~outside).any(axis=0).sum()):
        return (
            f"In {checks.counted(overflows, 'row')} the outcome is too large for a floating-point "
            "number, so there is no finite mean. Check the regressors' values and units."
        )
    if not counts.any():
        return None
    ends = np.unique(reached[outside].round(6) + 0.0)
    where = f"at {ends[0]:.6g}, the" if len(ends) == 1 else "at the nearer"
    return (
        f"In {checks.counted(int(np.count_nonzero(counts)), 'row')} of {len(counts):,}, up to "
        f"{counts.max():,} of the {target.fit.sampling.nobs:,} residuals lie outside the range of "
        f"the transformation, so that no outcome gives them. Their probability is put {where} end "
        f"of the outcome's range{', which leaves no finite mean' * bool(np.isinf(ends).any())}. "
        "Quantiles away from that end are not affected; a log or asinh has no such limit."
    )
