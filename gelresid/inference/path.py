"""Minima under restrictions, reached along a path from the estimate."""

from dataclasses import replace

import numpy as np

from gelresid.estimation import starts
from gelresid.estimation.criteria import Criterion
from gelresid.estimation.fit import Fit
from gelresid.estimation.newton import Run, descend, metric
from gelresid.estimation.region import Region
from gelresid.estimation.search import attempt, better, past_infinity, search
from gelresid.exceptions import ConvergenceError, GELError
from gelresid.formula.hypotheses import Hypothesis
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

_FIRST_STRIDE = 3.0


class Path:
    """Minimises a criterion with ``matrix @ params`` held at one value after another."""

    def __init__(self, fit: Fit, criterion: Criterion, matrix: FloatArray) -> None:
        fit.require_converged("Inference from the likelihood ratio")
        self.fit, self.criterion, self.matrix = fit, criterion, matrix
        self.method = replace(fit.method, maxiter=max(fit.method.maxiter, 100), tol=1e-8)
        self.origin = matrix @ fit.estimates
        free, rows = fit.region.directions, matrix @ fit.problem.parameters.basis
        covariance = free @ linalg.invert(metric(fit.expansion[1], free)) @ free.T
        #: About one standard error of each restricted quantity, even where it has no Wald one.
        self.scales = np.sqrt((rows @ covariance @ rows.T).diagonal() * fit.sampling.overlap)
        #: For each restricted quantity, a move that raises it by one and leaves the others.
        self.moves = free @ np.linalg.pinv(rows @ free)
        first = descend(criterion, self.region(self.origin), fit.params, self.method.maxiter, 1e-8)
        self._visited = [(self.origin, first)] if first is not None and first.converged else []

    def region(self, values: FloatArray) -> Region:
        """Give the region at some values."""
        return self.fit.region.under(Hypothesis(self.matrix, values))

    @np.errstate(all="ignore")
    def _stride(self, run: Run, values: FloatArray) -> Run | None:
        """Move to nearby values, changing the moments as little as possible on the way."""
        region, params = self.region(values), run.point.params
        start, free = region.project(params), region.directions
        pull = free.T @ run.derivatives.information @ (start - params)
        adjusted = start - free @ np.nan_to_num(linalg.invert(metric(run.derivatives, free)) @ pull)
        for guess in (adjusted, start):
            try:
                settings = (self.method.maxiter, self.method.tol, run.point.multipliers)
                moved = descend(self.criterion, region, region.enter(guess), *settings)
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
        self._visited = [(values, run), *self._visited[:-1][:5], self._visited[-1]]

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
        if known is not None and region.n_free:
            other = attempt(self.criterion, region, candidates[0], self.method)
            known = other if better(other, known) else known
        outcome = search(self.criterion, region, candidates, self.method, known)
        if outcome is None:
            return None
        run = outcome.run
        if not run.converged or outcome.lowest < run.point.value - 1e-6 * (1 + run.point.value):
            null = ", ".join(Hypothesis(self.matrix, values).describe(problem.parameters.names))
            raise ConvergenceError(
                f"The minimum of the criterion under {null} could not be verified; another "
                "parameter may run away there. Give the fit bounds, or hold that parameter fixed."
            )
        if self._visited:
            self._remember(values, run)
        return run
