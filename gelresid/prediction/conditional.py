"""The outcome's quantiles, distribution function and density in new rows, with their errors.

Each is a curve of the residuals, read at a point that moves with the parameters.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gelresid.distribution.estimator import Estimator
from gelresid.distribution.influence import CurveInfluence, excess_covariance, plain_covariance
from gelresid.expressions.transformation import OUTCOME, Transformation
from gelresid.numerics.arrays import BoolArray, FloatArray
from gelresid.smoothing.boundary import Smoother

_MOST_POINTS = 1_000


@dataclass(frozen=True)
class Conditional:
    """A density or distribution function of the residuals, carried to some rows' outcomes.

    Arguments are flat, and each result has a row for each of them and a column for each new row.
    """

    estimator: Estimator
    transformation: Transformation

    def _locate(self, outcomes: FloatArray) -> tuple[FloatArray, BoolArray]:
        """Give the outcomes' residuals, infinite beyond the domain, and mark those inside it."""
        own, points = self.transformation, outcomes[:, None]
        low, high = np.sort(own.ends, axis=0)
        residuals = own.residuals(points)
        inside = (low <= points) & (points < high) & np.isfinite(residuals)
        beyond = np.where((points - low > high - points) | (points >= high), np.inf, -np.inf)
        # Between the ends a residual is infinite only by overflow, which keeps its sign.
        overflows = (low < points) & (points < high) & np.isinf(residuals)
        return np.where(inside | overflows, residuals, np.where(own.rises, beyond, -beyond)), inside

    def _curve(self, residuals: FloatArray) -> FloatArray:
        finite = np.isfinite(residuals)
        heights = np.where(residuals > 0, -float(self.estimator.derivative), 0.0)
        heights[finite] = self.estimator(residuals[finite], proper=True)
        return heights

    @cached_property
    def _rounding(self) -> float:
        """Give a nudge that carries a residual over the jump on which it lies."""
        if self.estimator.curve.bandwidth and self.estimator.atoms is None:
            return 0.0
        return 1e-10 * self.estimator.target.sample.scale

    @np.errstate(all="ignore")
    def cdf(self, outcomes: FloatArray) -> FloatArray:
        """Give the probabilities of an outcome at or below some values."""
        rises = self.transformation.rises
        heights = self._curve(self._locate(outcomes)[0] + self._rounding * (2 * rises - 1))
        return np.where(rises, heights, 1 - heights)

    @np.errstate(all="ignore")
    def density(self, outcomes: FloatArray) -> FloatArray:
        """Give the density at some values."""
        residuals, inside = self._locate(outcomes)
        heights = self._curve(residuals)
        rates = [self._expand(y, known)[0] for y, known in zip(outcomes, inside, strict=True)]
        return np.where(
            inside & (heights > 0), heights * np.abs(np.reshape(rates, heights.shape)), 0.0
        )

    def _residual_quantiles(self, levels: FloatArray) -> FloatArray:
        rises, quantile = self.transformation.rises, self.estimator.function.quantile
        falling = 0.0 if rises.all() else quantile(1 - levels)[:, None]
        return np.where(rises, quantile(levels)[:, None], falling)

    def quantiles(self, levels: FloatArray) -> FloatArray:
        """Give the quantiles at some levels."""
        return self.transformation.invert(self._residual_quantiles(levels))[0]

    # Standard errors

    def _expand(self, outcomes: FloatArray, inside: BoolArray) -> tuple[FloatArray, ...]:
        """Give each row's slope in its outcome, and the gradients of the residual and slope."""
        own, rows = self.transformation, np.flatnonzero(inside)
        rates, gradients = np.full(own.size, np.nan), np.zeros((2, own.n_params, own.size))
        if len(rows):
            some = own.take(rows)
            jet = some.expand(np.broadcast_to(outcomes, own.size)[rows])
            bends = {j: bend for (i, j), bend in jet.second.items() if i == OUTCOME}
            rates[rows] = jet.first[OUTCOME]
            gradients[:, :, rows] = some.in_parameters(jet.first), some.in_parameters(bends)
        return rates, *gradients

    def _sum(self, factors: FloatArray | float, residuals: FloatArray, order: int) -> FloatArray:
        """Give a derivative of the density, or of its smooth part, with a factor for each row."""
        curve, target, atoms = self.estimator.curve, self.estimator.target, self.estimator.atoms
        if atoms is not None and atoms.rows.all():
            return np.zeros(len(residuals))
        weights = factors * target.fit.sampling.base_probs * (1 if atoms is None else ~atoms.rows)
        smoother = Smoother(*self.estimator.pilot, curve.support)
        return smoother.sum(target.values, weights, residuals, order)

    @cached_property
    def _stretch(self) -> FloatArray:
        """Give the gradient of the logarithm of the residuals' spread, as a column."""
        target, probs = self.estimator.target, self.estimator.target.fit.sampling.base_probs
        centred = (target.values - probs @ target.values) * probs
        return (target.expansion.gradient @ centred / (target.values @ centred))[:, None]

    def _moves(self, residuals: FloatArray, gradients: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give the curve's slopes, and its gradient through the points and through the bandwidth.

        The bandwidth stretches with the residuals. Without that, a parameter that changes their
        scale would give standard errors that depend on the outcome's units.
        """
        order, values = self.estimator.derivative + 1, self.estimator.target.values
        slopes = self._sum(1.0, residuals, order)
        widening = self._sum(values, residuals, order) - residuals * slopes
        return slopes, slopes * gradients + self._stretch * widening

    def _errors(self, residuals: FloatArray, moves: FloatArray) -> FloatArray:
        """Give the curve's standard errors, with the gradient ``moves`` added to its own."""
        fit, points = self.estimator.target.fit, np.unique(residuals)
        if len(points) > _MOST_POINTS:
            even = np.linspace(points[0], points[-1], _MOST_POINTS // 2)
            points = np.union1d(points[:: 2 * len(points) // _MOST_POINTS], even)
        influence = CurveInfluence(self.estimator, points)
        variances = np.interp(residuals, points, influence.errors**2)
        own = np.array([np.interp(residuals, points, row) for row in influence.loadings])
        own = own.reshape(moves.shape)
        variances += (moves * (plain_covariance(fit) @ (2 * own + moves))).sum(axis=0)
        variances += ((own + moves) * (excess_covariance(fit) @ (own + moves))).sum(axis=0)
        return np.sqrt(variances.clip(0))

    @np.errstate(all="ignore")
    def curve_errors(self, outcomes: FloatArray) -> FloatArray:
        """Give the standard errors of the density or distribution function at some values."""
        residuals, inside = self._locate(outcomes)
        errors = np.zeros(residuals.shape)
        if inside.any():
            expansions = [self._expand(y, known) for y, known in zip(outcomes, inside, strict=True)]
            rates, gradients, bends = (
                np.stack(parts, axis=-2)[..., inside] for parts in zip(*expansions, strict=True)
            )
            points, is_density = residuals[inside], self.estimator.derivative == 0
            moves = self._moves(points, gradients)[1]
            if is_density:
                moves += self._sum(1.0, points, 0) * (bends / rates - self._stretch)
            errors[inside] = self._errors(points, moves) * (np.abs(rates) if is_density else 1.0)
        return errors

    @np.errstate(all="ignore")
    def quantile_errors(self, levels: FloatArray) -> FloatArray:
        """Give the standard errors of quantiles; NaN at an end of the domain, or at an atom."""
        residuals = self._residual_quantiles(levels)
        outcomes, outside = self.transformation.invert(residuals)
        inside = ~outside & ~np.isin(residuals, self.estimator.jumps)
        inside &= ((levels > 0) & (levels < 1))[:, None]
        errors = np.full(residuals.shape, np.nan)
        for row, points, places, known in zip(errors, residuals, outcomes, inside, strict=True):
            if known.any():
                rates, gradients, _ = self._expand(places, known)
                slopes, moves = self._moves(points[known], gradients[:, known])
                found = self._errors(points[known], moves)
                row[known] = np.where(slopes > 0, found / np.abs(slopes * rates[known]), np.nan)
        return errors
