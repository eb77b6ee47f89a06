"""The frozen record of a fit, from which every later number is computed."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from gelresid.data.sampling import Sampling
from gelresid.estimation import asymptotics, coordinates, many_moments, scale_dependence
from gelresid.estimation.asymptotics import Asymptotics
from gelresid.estimation.constraints import Constraints
from gelresid.estimation.dual import Derivatives, Weights
from gelresid.estimation.flatness import is_flat
from gelresid.estimation.method import Method
from gelresid.estimation.minimise import minimise_one
from gelresid.estimation.nonlinear_constraints import lagrangian_hessian
from gelresid.estimation.objectives import (
    GELObjective,
    GMMObjective,
    Objective,
    Point,
    make_objective,
)
from gelresid.estimation.quantile_variance import QuantileVariance, quantile_variance
from gelresid.estimation.runs import Runs
from gelresid.exceptions import ConvergenceError, UnsupportedError
from gelresid.expressions.expression import Expression
from gelresid.moments.problem import Problem
from gelresid.moments.values import MomentValues
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

# A move of this size in the criterion's curvature raises the criterion by 5e-5.
_BESIDE = 1e-2
# Past this cancellation in a Box-Cox equation as written, predictions keep under four digits.
_MOST_CANCELLED = 1e4


@dataclass(frozen=True)
class Minimum:
    """A verified local minimum of the criterion.

    Attributes
    ----------
    statistic : float
        The criterion there on the scale of LR; for two-step GMM, Hansen's J.
    params : dict
        The parameters by name, which ``fit`` takes as ``start_params``.
    starts : int
        How many starts led to it.
    kept : bool
        Whether it is the estimate.
    remote : bool
        Whether it is lower than the estimate but was set aside, as lying where a nonlinear model
        may degenerate.
    """

    statistic: float
    params: dict[str, float]
    starts: int
    kept: bool = False
    remote: bool = False


@dataclass(frozen=True)
class Convergence:
    """How a fit ended, with the inner and outer problems apart.

    Attributes
    ----------
    outer_converged : bool
        The gradient is zero and the Hessian is not indefinite.
    inner_converged : bool
        The implied probabilities satisfy the moment conditions.
    iterations, starts : int
        Newton steps from the winning start, and the number of starts tried.
    distance : float
        The length of the remaining Newton step, in standard errors.
    moment_error : float
        The length of the probability-weighted mean of the moments, in their standard deviations.
    message : str
    minima : tuple of Minimum
        The distinct local minima that the starts led to, from the lowest up. It is empty if the fit
        did not converge, or was loaded from a file that does not list them.
    """

    outer_converged: bool
    inner_converged: bool
    iterations: int
    starts: int
    distance: float
    moment_error: float
    message: str
    minima: tuple[Minimum, ...] = field(default=(), hash=False)

    @property
    def converged(self) -> bool:
        """Tell whether both problems were solved and verified."""
        return self.outer_converged and self.inner_converged


def shrink_probabilities(probs: FloatArray, base: FloatArray) -> FloatArray:
    """Mix with the base probabilities just enough to leave none negative."""
    shift = max(-float((probs / base).min()), 0.0)
    return np.maximum(probs + shift * base, 0.0) / (1.0 + shift) if shift else probs


@dataclass(frozen=True)
class Fit:
    """A solution in the solver's coordinates.

    ``estimates`` are the parameters in the user's coordinates, and ``value`` the criterion.
    ``held`` lists estimated parameters that have no Wald standard error.
    ``first_step`` is the estimate behind the weight matrix of two-step GMM, and
    ``two_stage`` says whether that was two-stage least squares. ``jackknife`` is that
    covariance, in the user's coordinates, if it was asked for.
    """

    problem: Problem
    method: Method
    region: Constraints
    params: FloatArray
    estimates: FloatArray
    multipliers: FloatArray
    value: float
    convergence: Convergence
    held: tuple[int, ...] = ()
    first_step: FloatArray | None = None
    two_stage: bool = False
    notes: tuple[str, ...] = ()
    jackknife: FloatArray | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in fields(self)}

    @property
    def sampling(self) -> Sampling:
        """Give the map from rows to units."""
        return self.problem.sampling

    @property
    def df_overid(self) -> int:
        """Count the overidentifying restrictions."""
        return len(self.problem.names) - self.region.n_free

    @property
    def hac_factor(self) -> float:
        """Give the factor by which variances allow for a long-run variance from few windows.

        It is the variance of a t statistic whose weight matrix has that many degrees of freedom.
        """
        smoothing, excess = self.sampling.smoothing, self.df_overid
        if smoothing is None or smoothing.overlap == 1:
            return 1.0
        df = max(smoothing.degrees_of_freedom(self.sampling.n_units), excess + 4.0)
        return df * (df - 1) / ((df - excess - 1) * (df - excess - 2))

    def noting(self, notes: Iterable[str]) -> "Fit":
        """Add to the notes, and keep all that has been computed."""
        noted = replace(self, notes=(*self.notes, *notes))
        vars(noted).update(vars(self) | vars(noted))
        return noted

    def _on(self, problem: Problem) -> "Fit":
        """Give the same fit of the model in other coordinates."""
        old, new = self.problem.parameters, problem.parameters
        params, first = (
            point if point is None else point + (old.shift(point) - new.shift(point))
            for point in (self.params, self.first_step)
        )
        assert params is not None
        return replace(self, problem=problem, params=params, first_step=first)

    def written(self, wanted: str) -> "Fit":
        """Give the fit in the coordinates of the formula, unless rounding would spoil it."""
        if not (origins := self.problem.parameters.origins):
            return self
        if coordinates.cancellation(origins, self.params) > _MOST_CANCELLED:
            raise coordinates.lost_digits(origins, wanted)
        return self._uncentred

    @cached_property
    def _uncentred(self) -> "Fit":
        return self._on(coordinates.uncentred(self.problem))

    def for_expression(self, expression: Expression, wanted: str) -> tuple["Fit", Expression]:
        """Give the fit, and an expression in the formula's parameters, in the same coordinates."""
        origins = self.problem.parameters.origins
        lost = coordinates.cancellation(origins, self.params) > _MOST_CANCELLED
        own = coordinates.rewritten(expression, origins) if lost else None
        return (self.written(wanted), expression) if own is None else (self, own)

    def values_of(self, expression: Expression) -> FloatArray:
        """Evaluate such an expression at the estimate."""
        fit, own = self.for_expression(expression, "This expression")
        return own.values(fit.params)

    @property
    def written_params(self) -> FloatArray:
        """Give the estimate in the formula's coordinates, for uses that rounding cannot spoil."""
        return self.params + self.problem.parameters.shift(self.params)

    def suited_to(self, tested: Any = False) -> "Fit":
        """Give the fit in the best coordinates for searches that restrict the marked parameters."""
        parameters, restricted = self.problem.parameters, self.region.restricted | tested
        if not all(coordinates.leaves_free(parameters, restricted, o) for o in parameters.origins):
            return self.written("This restriction")
        problem = coordinates.centred(self.problem, restricted)
        return self if problem is self.problem else self._on(problem)

    def statistic(self, value: float) -> float:
        """Put a value of the criterion on the chi-squared scale."""
        return 2 * max(value, 0.0) / self.sampling.lr_scale

    def require_converged(self, wanted: str) -> None:
        """Refuse to build on a fit that is not verified."""
        if not self.convergence.converged:
            raise ConvergenceError(f"{wanted} needs a converged fit. {self.convergence.message}")

    @cached_property
    def unfinished(self) -> dict[Hashable, Any]:
        """Hold the resamples that an interrupted bootstrap had finished."""
        return {}

    @cached_property
    def singular(self) -> bool:
        """Tell whether this is a just-identified fit whose clusters' moments lack rank."""
        sampling, count = self.sampling, len(self.problem.names)
        if not (
            sampling.clustered
            and self.convergence.converged
            and 0 < count == self.directions.shape[1]
        ):
            return False
        if sampling.n_units <= count:
            return True
        rows = self.problem.rows(self.params).squares(np.eye(count)) @ sampling.base_probs
        least = np.linalg.eigvalsh(self.units.cross(sampling.frequencies))[0]
        return bool(least < 1e-13 * rows * sampling.nobs)

    @property
    def spare_units(self) -> float:
        """Count the units less one for centring, and one for each moment that ties them together.

        An effect of a cluster is fitted within it, and takes nothing from the others.
        """
        size, count = self.sampling.effective_size, len(self.problem.names)
        spare = size - count + len(self.problem.cluster_effects) - 1
        if self.singular and spare < size / 2:
            raise UnsupportedError(
                "This test needs many more clusters than moments. Give fixed effects in absorb=."
            )
        return max(spare, 1.0)

    @cached_property
    def objective(self) -> Objective:
        """Give the function that was minimised."""
        if self.singular:
            raise UnsupportedError(
                "This needs the inverse of the moments' variance, which is singular here: there "
                "are no more clusters than moments, or a dummy singles out a cluster. Give any "
                "fixed effects in absorb=, or use wald_test() and conf_int()."
            )
        return make_objective(self.problem, self.method, self.first_step)

    @cached_property
    def point(self) -> Point:
        """Give the criterion at the estimate."""
        if (point := self.objective.at(self.params, self.multipliers)) is None:
            raise ConvergenceError("The criterion is not finite at the estimate. Fit again.")
        return point

    @cached_property
    def run(self) -> Runs:
        """Give the estimate as the end of a run, with the criterion's derivatives."""
        setting = (self.objective, self.region.linear_part, self.params, 0, 1.0)
        run = minimise_one(*setting, self.point.multipliers)
        assert run is not None
        return run

    @cached_property
    def derivatives(self) -> Derivatives:
        """Give the criterion's derivatives, with the curvature that nonlinear constraints add."""
        with np.errstate(all="ignore"):
            own = self.point.derivatives
            if not self.region.nonlinear:
                return own
            return replace(own, hessian=lagrangian_hessian(self.region, self.run))

    @cached_property
    def units(self) -> MomentValues:
        """Give the moments of the units at the estimate."""
        return self.problem.units(self.params)

    @cached_property
    def plain_probs(self) -> FloatArray:
        """Give the units' probabilities in the sample."""
        return self.sampling.frequencies / self.sampling.size

    @cached_property
    def unit_probs(self) -> FloatArray:
        """Give the units' implied probabilities, which leave out an added observation."""
        tilt = Weights(self.units, self.sampling.counts, self.method.carrier, self.multipliers).tilt
        return tilt / tilt.sum()

    @cached_property
    def row_probs(self) -> FloatArray:
        """Give the rows' implied probabilities."""
        return self.sampling.row_probs(self.unit_probs)

    @cached_property
    def directions(self) -> FloatArray:
        """Span the moves of the parameters to which first-order theory applies."""
        return self.region.at(self.params).directions_holding(self.held)

    @cached_property
    def flat(self) -> list[int]:
        """List the parameters that, like the asinh one at zero, act only through their square."""
        if not self.held or not self.convergence.converged:
            return []
        return [position for position in self.held if is_flat(self.derivatives)[position]]

    @cached_property
    def regular(self) -> "Fit":
        """Give the fit whose first-order theory allows for the error in the ``flat`` parameters.

        Their squares are regular parameters, at the edge of their range. A hair's breadth from the
        estimate, the derivative in a flat parameter points along that in its square.
        """
        if not self.flat:
            return self
        move = np.zeros(len(self.params))
        move[self.flat] = _BESIDE / np.sqrt(self.derivatives.hessian.diagonal()[self.flat])
        if self.region.bounds and self.region.slack(self.params + move).min() < 0:
            move = -move
        held = tuple(position for position in self.held if position not in self.flat)
        beside = replace(self, params=self.region.project(self.params + move), held=held)
        with np.errstate(all="ignore"):
            usable = (
                np.isfinite(beside.plain.sigma).all() and beside.plain.sigma.diagonal().min() >= 0
            )
        return beside if usable else self

    @cached_property
    def is_scale_dependent(self) -> bool:
        """Tell whether other units of the data multiply the moments by a function of parameters."""
        return self.convergence.converged and scale_dependence.depends_on_units(
            self.problem, self.region.at(self.params), self.params, self.directions
        )

    @cached_property
    def orthogonalised(self) -> bool:
        """Tell whether the Jacobian needs balanced weights to be free of the data's units."""
        return len(self.problem.names) != self.directions.shape[1] and self.is_scale_dependent

    @cached_property
    def quantile_variance(self) -> QuantileVariance | None:
        """Give what replaces the noisy parts of a quantile fit's sandwich."""
        return quantile_variance(self.problem, self.params)

    @property
    def _smoother(self) -> MomentValues | None:
        return None if self.quantile_variance is None else self.quantile_variance.units

    @cached_property
    def plain(self) -> Asymptotics:
        """Give the matrices from plain sample averages."""
        terms = asymptotics.average(
            self.units, self.plain_probs, self.directions, None, self.orthogonalised, self._smoother
        )
        return replace(terms, singular=self.singular)

    @cached_property
    def chosen(self) -> Asymptotics:
        """Give the matrices under the averaging that ``cov_type`` asks for."""
        if self.method.cov_type != "implied" or self.singular:
            return self.plain
        probs = shrink_probabilities(self.unit_probs, self.plain_probs)
        return asymptotics.average(
            self.units,
            probs,
            self.directions,
            self.plain_probs,
            self.orthogonalised,
            self._smoother,
        )

    @cached_property
    def covariance(self) -> FloatArray:
        """Give the covariance of the estimates, in the user's coordinates."""
        basis = self.problem.parameters.jacobian(self.params)
        if not self.convergence.converged:
            return np.full_like(basis, np.nan)
        # At a root all these kinds of covariance are the plain one.
        kind = "robust" if self.singular else self.method.cov_type
        if kind == "misspecified":
            inner = self._sandwich() * self.sampling.lr_scale
        elif kind == "many":
            inner = self._for_many_moments() * self.sampling.lr_scale
        else:
            inner = self.regular.chosen.sigma / self.sampling.effective_size
        if self.quantile_variance is not None:
            influence = self.chosen.influence
            if kind in ("misspecified", "many"):
                # These rest on the moments' own Jacobian, which is exchanged for the better one.
                exchange = influence @ self.units.jacobian(self.plain_probs)
                inner = exchange @ inner @ exchange.T
            inner = inner + influence @ self.quantile_variance.shortfall @ influence.T
        covariance = basis @ inner @ basis.T * self.hac_factor
        if self.jackknife is not None:
            covariance = self.jackknife.copy()
        for positions, value in ((list(self.region.fixed), 0.0), (list(self.held), np.nan)):
            covariance[positions, :] = covariance[:, positions] = value
        return (covariance + covariance.T) / 2

    def covariance_of(self, gradients: FloatArray) -> FloatArray:
        """Give the covariance of some functions of the estimates, from a gradient for each.

        A Box-Cox intercept in large units follows the power so closely that rounding may be all
        that is left of a combination of the two. That is refused.
        """
        used = np.flatnonzero(gradients.any(axis=0))
        own, whole = gradients[:, used], self.covariance[np.ix_(used, used)]
        covariance, origins = own @ whole @ own.T, self.problem.parameters.origins
        if origins and np.isfinite(whole).all():
            sizes = np.abs(own) @ np.sqrt(whole.diagonal())
            # Functions that merely repeat each other are no sign of rounding.
            kept = linalg.independent_columns((own * np.sqrt(whole.diagonal())).T)
            scaled = covariance[np.ix_(kept, kept)] / np.outer(sizes[kept], sizes[kept])
            large = np.abs(own[kept]) @ np.abs(self.estimates[used]) > 1e11 * sizes[kept]
            if large.any() or np.linalg.eigvalsh(scaled).min(initial=1.0) < 1e-10:
                raise coordinates.lost_digits(origins, "This combination of the estimates")
        return covariance

    def _for_many_moments(self) -> FloatArray:
        if not isinstance(self.objective, GMMObjective) or self.first_step is None:
            return many_moments.newey_windmeijer(self.point, self.derivatives, self.directions)
        first = (self.first_step, self.two_stage)
        return many_moments.windmeijer(
            self.objective, (self.point, self.derivatives), *first, self.directions
        )

    def _sandwich(self) -> FloatArray:
        """Give the parameters' block of the sandwich of the joint first-order conditions."""
        assert isinstance(self.objective, GELObjective)
        free = self.directions
        bread = free @ linalg.invert(free.T @ self.derivatives.hessian @ free) @ free.T
        with np.errstate(all="ignore"):
            scores = self.objective.scores(self.point)
        return bread @ linalg.cross(scores, scores, self.sampling.frequencies) @ bread
