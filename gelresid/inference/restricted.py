"""Minima under restrictions, reached by continuation from the estimate."""

from dataclasses import replace

import numpy as np

from gelresid.estimation import nonlinear_constraints, starts
from gelresid.estimation.constraints import Constraints
from gelresid.estimation.fit import Fit
from gelresid.estimation.linear_parameters import solve_linear
from gelresid.estimation.minimise import minimise, minimise_one
from gelresid.estimation.multistart import LARGE, doubtful, local_search, past_infinity, search
from gelresid.estimation.objectives import Objective
from gelresid.estimation.runs import Runs, metric_of
from gelresid.exceptions import ConvergenceError, InputError
from gelresid.inference.nulls import Family
from gelresid.moments.quantile import require_smooth
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

# The first stride, in standard errors.
_FIRST_STRIDE = 3.0
# Moments that change in size by more than this share have moved too far for a tangent.
_RESCALED = 0.02
_ONLY = np.arange(1)


class RestrictedFits:
    """Minimises a criterion with some functions of the parameters held at value after value."""

    def __init__(self, fit: Fit, objective: Objective, family: Family) -> None:
        fit.require_converged("Inference from the likelihood ratio")
        require_smooth(fit.problem, "Inference from the likelihood ratio")
        self.fit, self.objective, self.family = fit, objective, family
        self.method = replace(fit.method, maxiter=max(fit.method.maxiter, 100), tol=1e-8)
        #: Whether the functions and the fit's own restrictions are all linear.
        self.is_linear = family.linear and not fit.region.nonlinear
        self.origin, gradients = family.measure(fit.estimates)
        free, rows = fit.region.directions, gradients @ fit.problem.parameters.basis
        metric = metric_of(
            *(free.T @ m @ free for m in (fit.derivatives.information, fit.derivatives.hessian))
        )
        #: Whether the linear parameters and the moments change in size with the others.
        self._rescales = fit.is_scale_dependent and not fit.held
        if self._rescales:
            # There the information changes with the units, and the Hessian does not.
            metric = free.T @ fit.derivatives.hessian @ free
        covariance = free @ linalg.invert(metric) @ free.T
        #: About one standard error of each restricted quantity, even where it has no Wald one.
        self.scales = np.sqrt((rows @ covariance @ rows.T).diagonal() * fit.sampling.lr_scale)
        self._moves = free @ np.linalg.pinv(rows @ free) if self.is_linear else None
        #: Whether the other parameters are known to have one minimum, so that a stride may be long.
        self.leaps = False
        first = None
        # A null may involve a function that is not defined at the estimate.
        if np.isfinite(self.origin + self.scales).all() and self.scales.all():
            setup = (self.region(self.origin), fit.params, self.method.maxiter, self.method.tol)
            first = minimise_one(objective, *setup, fit.multipliers)
        self._visited = [(self.origin, first)] if first is not None and first.converged else []

    def region(self, values: FloatArray) -> Constraints:
        """Give the region at some values."""
        return self.fit.region.under(self.family.at(values))

    def moves(self, params: FloatArray) -> FloatArray:
        """Give for each restricted quantity a move that raises it by one and leaves the others."""
        if self._moves is not None:
            return self._moves
        basis, free = self.fit.problem.parameters.basis, self.fit.region.at(params).directions
        rows = self.family.measure(basis @ params)[1] @ basis @ free
        if not np.isfinite(rows).all():
            return np.full((len(params), len(rows)), np.nan)
        lengths = np.linalg.norm(rows, axis=1)
        lengths[lengths == 0] = 1.0
        return free @ np.linalg.pinv(rows / lengths[:, None]) / lengths

    @np.errstate(all="ignore")
    def reaches(self, values: FloatArray) -> bool:
        """Tell whether any parameters can be found that give some values, feasible or not."""
        try:
            start = (region := self.region(values)).enter(self.fit.params)
        except InputError:
            return False
        if not region.nonlinear:
            return True
        metric = self.fit.run.metric
        latest = [region.enter(run.params) for _, run in self._visited[:1]]
        if any(
            nonlinear_constraints.project(region, params, metric) is not None for params in latest
        ):
            return True
        return nonlinear_constraints.project_from_anywhere(region, start, metric) is not None

    def _predictions(self, region: Constraints, run: Runs) -> list[FloatArray]:
        """Give starts in a nearby region, the first changing the moments as little as possible."""
        start, free = region.project(run.params), region.linear_part.directions
        metric = metric_of(free.T @ run.information @ free, free.T @ run.hessian @ free)
        slopes = free.T @ run.information @ (start - run.params)
        adjusted = start - free @ np.nan_to_num(linalg.invert(metric) @ slopes)
        if not region.nonlinear and self._rescales:
            return [solve_linear(self.objective.problem, region, adjusted), adjusted]
        if not region.nonlinear:
            return [adjusted, start]
        landed = (
            nonlinear_constraints.project(region, guess, run.metric) for guess in (adjusted, start)
        )
        return [guess for guess in landed if guess is not None]

    def _multipliers_at(self, run: Runs, params: FloatArray) -> FloatArray:
        """Predict the multipliers, which shrink as the moments grow."""
        problem = self.objective.problem
        if not (self._rescales or (problem.is_linear and problem.sampling.n_units >= LARGE)):
            return run.multipliers
        old, new = (problem.units(at).project(run.multipliers) for at in (run.params, params))
        if abs((ratio := old @ new / (new @ new)) - 1) > _RESCALED:
            return run.multipliers * ratio
        return run.multipliers + run.dlambda_dtheta @ (params - run.params)

    @np.errstate(all="ignore")
    def _stride(self, run: Runs, values: FloatArray) -> Runs | None:
        """Move to nearby values."""
        region, method = self.region(values), self.method
        for prediction in self._predictions(region, run):
            try:
                start = region.enter(prediction)
            except InputError:
                continue
            limits = (method.maxiter, method.tol, self._multipliers_at(run, start))
            moved = minimise(self.objective, region, start[None], _ONLY, *limits)
            past_infinity(self.objective, region, moved, method)
            if moved.converged[0]:
                return moved[0]
        return None

    def follow(self, values: FloatArray) -> Runs | None:
        """Walk from the nearest solved values in strides that double, and halve on failure."""
        if not self._visited:
            return None
        gaps = [np.linalg.norm((values - old) / self.scales) for old, _ in self._visited]
        here, run = self._visited[int(np.argmin(gaps))]
        travelled = np.linalg.norm((here - self.origin) / self.scales)
        stride = max(_FIRST_STRIDE, float(travelled)) if self.region(values).n_free else np.inf
        if self.leaps and stride < min(gaps) and (moved := self._stride(run, values)) is not None:
            here, run = values, moved
        failures = 0
        while (gap := np.linalg.norm((values - here) / self.scales)) > 0:
            there = values if stride >= gap else here + (values - here) * stride / gap
            if (moved := self._stride(run, there)) is not None:
                here, run, stride = there, moved, 2 * stride
            elif (failures := failures + 1) > 6 or stride == np.inf:
                return None
            else:
                stride = min(stride, float(gap)) / 4
        self._remember(values, run)
        return run

    def _remember(self, values: FloatArray, run: Runs) -> None:
        # Only the latest few are kept, so that a lower minimum, once found, is followed.
        others = self._visited[:-1]
        if self.leaps:
            others = [old for old in others if np.abs((old[0] - values) / self.scales).max() > 0.5]
        self._visited = [(values, run), *others[:5], self._visited[-1]]

    @np.errstate(all="ignore")
    def minimum(self, values: FloatArray) -> Runs | None:
        """Give the lowest minimum from the path and other starts; None if none is feasible."""
        region, objective, problem = self.region(values), self.objective, self.objective.problem
        followed = self.follow(values)
        candidates = [solve_linear(problem, region, self.fit.params)]
        if followed is None and not problem.is_linear:
            candidates = starts.starts_from(problem, region, self.fit.params)
        if followed is None or not problem.is_linear:
            candidates += starts.first_starts(problem, region, {})
        known = None if followed is None else followed.as_batch()
        # In doubt, the search tries the first candidate itself.
        if known is not None and region.n_free and not doubtful(known, objective, region)[0]:
            other = local_search(objective, region, (candidates[0][None], _ONLY), self.method)
            known = other if other.beats(known)[0] else known
        result = search(objective, region, candidates, self.method, known=known)
        if not (run := result.best[0]).feasible:
            return None
        if not run.converged or result.lowest < run.value - 1e-6 * (1 + run.value):
            null = ", ".join(self.family.at(values).describe(problem.parameters.names))
            raise ConvergenceError(
                f"The minimum of the criterion under {null} could not be verified; another "
                "parameter may run away there. Give the fit bounds, or hold that parameter fixed."
            )
        if self._visited:
            self._remember(values, run)
        return run
