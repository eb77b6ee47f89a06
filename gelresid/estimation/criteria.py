"""The outer problems: criteria in the parameters, with exact gradients and Hessians.

Each is summed over units, so that twice its value is a test statistic and its Hessian is an
inverse covariance matrix.
"""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from gelresid.data.sampling import Adjustment
from gelresid.estimation.carriers import ET, Carrier
from gelresid.estimation.lagrangian import EXACT, Derivatives, Lagrangian
from gelresid.estimation.method import Method
from gelresid.estimation.saddle import solve_multipliers
from gelresid.moments.evaluated import Evaluated, Mapped
from gelresid.moments.problem import Problem
from gelresid.numerics import differences, linalg
from gelresid.numerics.arrays import FloatArray


@dataclass(frozen=True)
class Point:
    """A criterion's value at some parameters, known to within ``error``."""

    params: FloatArray
    value: float
    multipliers: FloatArray
    units: Evaluated
    inner: Lagrangian | None = None
    error: float = 0.0

    @classmethod
    def at(cls, params: FloatArray, inner: Lagrangian) -> "Point":
        """Give the GEL criterion from an inner problem that is solved, or nearly."""
        error = float(inner.decrement)
        value = float(inner.value) + error / 2
        return cls(params, value, inner.best, inner.weights.units, inner, error)

    @property
    def exact(self) -> bool:
        """Tell whether the inner problem is solved to rounding."""
        return self.inner is None or self.inner.exact


class Criterion(ABC):
    """A function of the parameters to minimise; ``adjustment`` above 0 adds an observation."""

    def __init__(self, problem: Problem, adjustment: float = 0.0) -> None:
        self.problem = problem
        sampling = problem.sampling
        self.adjustment = Adjustment(sampling.frequencies, adjustment) if adjustment else None
        self.counts = self.adjustment.counts if self.adjustment else sampling.counts

    @property
    def frequencies(self) -> FloatArray:
        """Give the count of every unit."""
        return self.problem.sampling.frequencies if self.counts is None else self.counts

    def units(self, params: FloatArray) -> Evaluated:
        """Evaluate the moments of every unit."""
        units = self.problem.units(params)
        return Mapped(units, self.adjustment) if self.adjustment else units

    @abstractmethod
    def evaluate(
        self,
        params: FloatArray,
        guess: FloatArray | None = None,
        accuracy: float = EXACT,
        ceiling: float = np.inf,
    ) -> Point | None:
        """Give the value, or None if it is infinite or found to be above ``ceiling``."""

    @abstractmethod
    def expand(self, point: Point) -> Derivatives:
        """Give the derivatives."""

    def scores(self, point: Point, derivatives: Derivatives) -> FloatArray:
        """Give each unit's share of the gradient, allowing for its pull on the multipliers."""
        raise NotImplementedError


class Profile(Criterion):
    """The GEL criterion, maximised over the multipliers."""

    def __init__(self, problem: Problem, carrier: Carrier, adjustment: float = 0.0) -> None:
        super().__init__(problem, adjustment)
        self.carrier = carrier

    def of(self, problem: Problem) -> "Profile":
        """Give the same criterion for other moments of the same units."""
        other = copy.copy(self)
        other.problem = problem
        return other

    def evaluate(
        self,
        params: FloatArray,
        guess: FloatArray | None = None,
        accuracy: float = EXACT,
        ceiling: float = np.inf,
    ) -> Point | None:
        units = self.units(params)
        inner = solve_multipliers(units, self.counts, self.carrier, guess, accuracy, ceiling)
        return None if inner is None else Point.at(params, inner)

    def expand(self, point: Point) -> Derivatives:
        assert point.inner is not None
        return point.inner.derivatives

    def _total_slopes(self, point: Point, derivatives: Derivatives) -> FloatArray:
        """Differentiate each unit's argument of the carrier, with the multipliers adjusting."""
        return point.units.slopes(point.multipliers) + derivatives.drift.T @ point.units.values

    def scores(self, point: Point, derivatives: Derivatives) -> FloatArray:
        slope = self.carrier.terms(point.units.project(point.multipliers))[1]
        return -slope * self._total_slopes(point, derivatives)


class TiltedLikelihood(Profile):
    """Schennach's ETEL: minus the log of the exponentially tilted probabilities."""

    def __init__(self, problem: Problem, adjustment: float = 0.0) -> None:
        super().__init__(problem, ET, adjustment)

    def evaluate(
        self,
        params: FloatArray,
        guess: FloatArray | None = None,
        accuracy: float = EXACT,
        ceiling: float = np.inf,
    ) -> Point | None:
        # This value is not stationary in the multipliers, so they are solved for in full.
        tilted = super().evaluate(params, guess, EXACT**2)
        if tilted is None:
            return None
        counts, v = self.frequencies, tilted.units.project(tilted.multipliers)
        value = counts.sum() * np.log1p(-tilted.value / counts.sum()) - counts @ v
        return Point(params, value, tilted.multipliers, tilted.units, tilted.inner)

    def _duals(self, point: Point) -> FloatArray:
        """Give the Lagrange multipliers of the tilting's first-order conditions."""
        assert point.inner is not None
        return linalg.solve_factored(point.inner.factor, point.units.total(self.frequencies))

    def expand(self, point: Point) -> Derivatives:
        assert point.inner is not None
        tilting, units, tilt = super().expand(point), point.units, point.inner.weights.tilt
        counts, duals = self.frequencies, self._duals(point)
        scaled, dual_values = tilt * (counts.sum() / tilt.sum()), units.project(duals)
        weights = scaled - counts + tilt * dual_values
        slopes = self._total_slopes(point, tilting)
        dual_slopes = units.slopes(duals)
        mean = slopes @ scaled
        half = tilting.drift.T @ units.jacobian(weights) + linalg.cross(slopes, dual_slopes, tilt)
        hessian = (
            linalg.cross(slopes, slopes, scaled + tilt * dual_values)
            - np.outer(mean, mean) / counts.sum()
            + half
            + half.T
            + units.curvature(point.multipliers, weights)
            + units.curvature(duals, tilt)
        )
        gradient = point.multipliers @ units.jacobian(weights) + dual_slopes @ tilt
        return Derivatives(gradient, hessian, tilting.information, tilting.drift)

    def scores(self, point: Point, derivatives: Derivatives) -> FloatArray:
        def shares(shift: FloatArray) -> FloatArray:
            moved = self.evaluate(point.params + shift, point.multipliers)
            if moved is None:
                return np.full(point.units.size, np.nan)
            v = moved.units.project(moved.multipliers)
            tilt = np.exp(v)
            mean = np.average(tilt, weights=self.frequencies)
            return np.log(mean) + tilt / mean - v + tilt * moved.units.project(self._duals(moved))

        sizes = linalg.unit_diagonal(derivatives.hessian)[1] ** -1
        return differences.first_derivatives(shares, shares(np.zeros(len(sizes))), sizes)[0]


class FixedWeight(Criterion):
    """The GMM criterion: half a quadratic form in the summed moments."""

    def __init__(self, problem: Problem, weight: FloatArray) -> None:
        super().__init__(problem)
        self.weight = weight

    def evaluate(
        self,
        params: FloatArray,
        guess: FloatArray | None = None,
        accuracy: float = EXACT,
        ceiling: float = np.inf,
    ) -> Point | None:
        units = self.units(params)
        total = units.total(self.frequencies)
        multipliers = -self.weight @ total
        value = -float(multipliers @ total) / 2
        return Point(params, value, multipliers, units) if np.isfinite(value) else None

    def expand(self, point: Point) -> Derivatives:
        units, counts = point.units, self.frequencies
        jacobian = units.jacobian(counts)
        drift = -self.weight @ jacobian
        information = -jacobian.T @ drift
        hessian = information - units.curvature(point.multipliers, counts)
        # Judged against the moments' present spread, shrinking them all is no progress.
        unit = float((self.weight * units.cross(counts)).sum()) / max(units.width, 1)
        return Derivatives(-point.multipliers @ jacobian, hessian, information, drift, unit or 1.0)


def efficient_weight(problem: Problem, params: FloatArray) -> FloatArray:
    """Invert the summed cross-product of the moments."""
    return linalg.invert(problem.units(params).cross(problem.sampling.frequencies))


def make_criterion(problem: Problem, method: Method, first_step: FloatArray | None) -> Criterion:
    """Give a method's criterion; two-step GMM takes its weight from ``first_step``."""
    adjustment = method.adjustment(problem.sampling.size)
    if method.family == "etel":
        return TiltedLikelihood(problem, adjustment)
    if method.family == "gmm" and first_step is not None:
        return FixedWeight(problem, efficient_weight(problem, first_step))
    return Profile(problem, method.carrier, adjustment)
