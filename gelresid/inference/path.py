"""Minima under restrictions, reached along a path from the estimate."""

from dataclasses import replace

import numpy as np

from gelresid.estimation import starts, surface
from gelresid.estimation.criteria import Criterion
from gelresid.estimation.doubt import doubtful
from gelresid.estimation.fit import Fit
from gelresid.estimation.newton import Run, descend, gauge_of, metric, step_jointly
from gelresid.estimation.reduced_form import LARGE
from gelresid.estimation.region import Region
from gelresid.estimation.rounding import lost_digits
from gelresid.estimation.search import attempt, better, past_infinity, search
from gelresid.exceptions import ConvergenceError, GELError, InputError
from gelresid.inference.nulls import Family
from gelresid.moments.blocks import Instrumented
from gelresid.moments.quantile import require_smooth
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

_FIRST_STRIDE = 3.0
# A residual that changes in size by more than this share has moved too far for a tangent.
_RESCALED = 0.02


class Path:
    """Minimises a criterion with some functions of the parameters held at value after value."""

    def __init__(self, fit: Fit, criterion: Criterion, family: Family) -> None:
        fit.require_converged("Inference from the likelihood ratio")
        require_smooth(fit.problem, "Inference from the likelihood ratio")
        self.fit, self.criterion, self.family = fit, criterion, family
        self.method = replace(fit.method, maxiter=max(fit.method.maxiter, 100), tol=1e-8)
        #: Whether the functions and the fit's own restrictions are all linear.
        self.straight = family.linear and not fit.region.curves
        self.origin, gradients = family.measure(fit.estimates)
        free, rows = fit.region.directions, gradients @ fit.problem.parameters.basis
        covariance = free @ linalg.invert(metric(fit.expansion[1], free)) @ free.T
        #: About one standard error of each restricted quantity, even where it has no Wald one.
        self.scales = np.sqrt((rows @ covariance @ rows.T).diagonal() * fit.sampling.overlap)
        self._moves = free @ np.linalg.pinv(rows @ free) if self.straight else None
        self._long = criterion.problem.affine and fit.sampling.n_units >= LARGE
        #: Whether the other parameters are known to have one minimum, so that a stride may be long.
        self.leaps = False
        first = None
        # A null may involve a function that is not defined at the estimate.
        if np.isfinite(self.origin + self.scales).all() and self.scales.all():
            setup = (self.region(self.origin), fit.params, self.method.maxiter, 1e-8)
            first = descend(criterion, *setup, fit.multipliers)
        self._visited = [(self.origin, first)] if first is not None and first.converged else []

    def region(self, values: FloatArray) -> Region:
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
        if not region.curves:
            return True
        gauge = gauge_of(self.fit.criterion.expand(self.fit.expansion[0]))
        latest = [region.enter(run.point.params) for _, run in self._visited[:1]]
        if any(surface.land(region, params, gauge) is not None for params in latest):
            return True
        return surface.land_anywhere(region, start, gauge) is not None

    def _guesses(self, region: Region, run: Run) -> list[FloatArray]:
        """Give starts in a nearby region, the first changing the moments as little as possible."""
        params, derivatives = run.point.params, run.derivatives
        start, free = region.project(params), region.straight.directions
        if region.curves:
            derivatives = self.criterion.expand(run.point)
        pull = free.T @ derivatives.information @ (start - params)
        adjusted = start - free @ np.nan_to_num(linalg.invert(metric(derivatives, free)) @ pull)
        if not region.curves:
            return [adjusted, start]
        landed = (surface.land(region, guess, gauge_of(derivatives)) for guess in (adjusted, start))
        return [guess for guess in landed if guess is not None]

    def _is_mild(self, run: Run) -> bool:
        """Tell whether this is a long linear model whose probabilities are not far from even."""
        return self._long and run.point.value < 0.03 * self.fit.sampling.size

    def _carried(self, run: Run, params: FloatArray) -> FloatArray:
        """Predict a linear model's multipliers, which shrink as its residual grows."""
        block, point = self.criterion.problem.parts[0], run.point
        assert isinstance(block, Instrumented)
        old, new = block.expression.values(point.params), block.at(params).residual
        if abs((ratio := old @ new / (new @ new)) - 1) > _RESCALED:
            return point.multipliers * ratio
        return point.multipliers + run.derivatives.drift @ (params - point.params)

    @np.errstate(all="ignore")
    def _stride(self, run: Run, values: FloatArray) -> Run | None:
        """Move to nearby values."""
        region = self.region(values)
        for guess in self._guesses(region, run):
            try:
                start, multipliers = region.enter(guess), run.point.multipliers
                if self._long:
                    multipliers = self._carried(run, start)
                setup = (self.criterion, region, start, self.method.maxiter, self.method.tol)
                moved = step_jointly(*setup, multipliers) if self._is_mild(run) else None
                moved = moved or descend(*setup, multipliers)
            except GELError:
                continue
            moved = moved and past_infinity(moved, self.criterion, region, self.method)
            if moved is not None and moved.converged:
                return moved
        return None

    def follow(self, values: FloatArray) -> Run | None:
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

    def _remember(self, values: FloatArray, run: Run) -> None:
        # Each run holds arrays as long as the data, so only the latest few are kept.
        others = self._visited[:-1]
        if self.leaps:
            others = [old for old in others if np.abs((old[0] - values) / self.scales).max() > 0.5]
        self._visited = [(values, run), *others[:5], self._visited[-1]]

    @np.errstate(all="ignore")
    def minimum(self, values: FloatArray) -> Run | None:
        """Give the lowest minimum from the path and other starts; None if none is feasible."""
        region, problem = self.region(values), self.criterion.problem
        known = self.follow(values)
        candidates = [starts.solve_linear(problem, region, self.fit.params)]
        if known is None and not problem.affine:
            candidates = starts.starts_from(problem, region, self.fit.params)
        if known is None or not problem.affine:
            candidates += starts.first_starts(problem, region, {})
        # In doubt, the search tries a linear model's least squares itself.
        left = problem.affine and doubtful(known, self.criterion, region)
        if known is not None and region.n_free and not left:
            setup = (self.criterion, region, candidates[0])
            other = (
                step_jointly(*setup, self.method.maxiter, self.method.tol)
                if self._is_mild(known)
                else None
            )
            other = other or attempt(*setup, self.method)
            known = other if better(other, known) else known
        outcome = search(self.criterion, region, candidates, self.method, known)
        if outcome is None:
            return None
        run = outcome.run
        if not run.converged or outcome.lowest < run.point.value - 1e-6 * (1 + run.point.value):
            null = ", ".join(self.family.at(values).describe(problem.parameters.names))
            reason = lost_digits(problem, region, run.point.params) or (
                "another parameter may run away there. Give the fit bounds, or hold that parameter "
                "fixed"
            )
            raise ConvergenceError(
                f"The minimum of the criterion under {null} could not be verified; {reason}."
            )
        if self._visited:
            self._remember(values, run)
        return run
