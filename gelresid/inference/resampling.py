"""Refits on samples drawn with the implied probabilities (Brown and Newey 2002)."""

from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from gelresid import checks
from gelresid.estimation import asymptotics, flatness
from gelresid.estimation.asymptotics import Asymptotics
from gelresid.estimation.carriers import EL
from gelresid.estimation.criteria import Criterion, FixedWeight, Profile, make_criterion
from gelresid.estimation.estimate import first_step_of
from gelresid.estimation.fit import Fit
from gelresid.estimation.method import Method
from gelresid.estimation.newton import descend
from gelresid.estimation.region import Region
from gelresid.estimation.saddle import solve_batch, solve_multipliers
from gelresid.estimation.search import attempt_each, other_branches, search
from gelresid.estimation.standardised import descend_standardised, standardise
from gelresid.exceptions import ConvergenceWarning, ConvexHullError, GELError, warn
from gelresid.moments.evaluated import ProductTable
from gelresid.moments.problem import Problem
from gelresid.moments.quantile import require_smooth
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.parallel import Seed, repeat

_CELLS_A_PIECE = 60_000


@dataclass(frozen=True)
class Replicates:
    """One row for each resample, all NaN where its fit failed.

    ``params`` and ``errors`` are in the user's coordinates; ``statistics`` has LR, LM and J.
    """

    params: FloatArray
    errors: FloatArray
    multipliers: FloatArray
    statistics: FloatArray

    @property
    def failures(self) -> int:
        """Count the resamples whose fit failed."""
        return int(np.isnan(self.statistics[:, 0]).sum())


def null_probabilities(fit: Fit) -> FloatArray:
    """Give probabilities on the units that satisfy the moments and are never negative."""
    if fit.unit_probs.min() >= 0 and not fit.method.adjust:
        return fit.unit_probs
    # Shrinking negative probabilities away would break the moments, and so the null.
    with np.errstate(all="ignore"):
        inner = solve_multipliers(fit.units, fit.sampling.counts, EL)
    if inner is None:
        raise ConvexHullError(
            "No positive probabilities satisfy the moments at this estimate, so there is no null "
            "to resample from. Use method='el' without adjustment, or fewer moments."
        )
    return inner.weights.tilt / inner.weights.tilt.sum()


def _record(
    out: Replicates, rows: object, fit: Fit, terms: Asymptotics, solution: tuple[FloatArray, ...]
) -> None:
    """Fill in rows from ``(params, multipliers, values, basis of the Jacobian's columns)``."""
    params, multipliers, values, basis = solution
    size, where = round(fit.sampling.effective_size), np.asarray(rows)
    out.params[where] = params @ fit.problem.parameters.basis.T
    out.errors[where] = np.sqrt(((basis @ terms.sigma) * basis).sum(axis=-1).clip(0) / size)
    out.multipliers[where] = multipliers
    hansen = 2 * values if fit.method.family == "gmm" else size * terms.hansen_statistic()
    statistics = [2 * values, size * terms.score_statistic(multipliers), hansen]
    out.statistics[where] = np.stack(statistics, axis=-1)


def _two_stage_anew(problem: Problem, region: Region, start: FloatArray) -> FloatArray:
    """Give two-stage least squares where the instruments are no longer orthonormal."""
    run = descend(FixedWeight(problem, problem.first_weight(anew=True)), region, start, 60, 1e-9)
    return run.point.params if run is not None and run.converged else start


def _refit_standardised(
    out: Replicates, row: int, fit: Fit, criterion: Criterion, method: Method
) -> bool:
    """Fit one resample in coordinates without units, and say whether that gave a clear minimum."""
    problem, region = criterion.problem, fit.region
    if not isinstance(criterion, Profile) or (block := standardise(problem, region)) is None:
        return False
    run = descend_standardised(block, criterion, region, fit.params, method.maxiter, method.tol)
    if run is None or not run.converged or flatness.flat_parameters(run, criterion, region):
        return False
    point, probs = run.point, problem.sampling.frequencies / problem.sampling.size
    free = [int(i) for i in np.flatnonzero(block.bent) if i not in region.fixed]
    if not block.is_informative(point.params, free):
        return False
    units = block.within(problem).units(point.params)
    terms = asymptotics.average(units, probs, region.directions, balanced=True)
    basis = problem.parameters.basis @ block.slopes_to_written(point.params)
    solution = (block.to_written(point.params), point.multipliers, np.array(point.value), basis)
    _record(out, row, fit, terms, solution)
    out.multipliers[row] /= block.spread(point.params)
    return True


def _refit(
    out: Replicates, row: int, fit: Fit, counts: FloatArray, reweigh: bool, rivals: list[FloatArray]
) -> None:
    """Fit one resample with the full solver, from the estimate and from its ``rivals``."""
    problem = replace(fit.problem, sampling=fit.sampling.resampled(counts))
    method = replace(fit.method, maxiter=max(fit.method.maxiter, 100), tol=1e-7)
    region, start = fit.region, fit.params
    first_step = first_step_of(problem, region, [start])[0] if method.family == "gmm" else None
    if reweigh and fit.two_stage and first_step is not None:
        first_step = _two_stage_anew(problem, region, first_step)
    criterion = make_criterion(problem, method, first_step)
    if fit.has_units and _refit_standardised(out, row, fit, criterion, method):
        return
    run = attempt_each(criterion, region, [start, *rivals], method)
    if run is not None and not run.converged:
        outcome = search(criterion, region, [start], method, run)
        run = outcome.run if outcome else None
    if run is None or not run.converged or not flatness.is_true_minimum(run, criterion, region):
        return
    run = flatness.choose_equivalent(run, criterion, region, fit.estimates, method)
    point, flat = run.point, flatness.flat_parameters(run, criterion, region)
    directions = region.at(point.params).directions_holding(flat)
    terms = asymptotics.average(
        problem.units(point.params), counts / counts.sum(), directions, balanced=fit.balanced
    )
    multipliers = -terms.precision @ terms.mean if point.inner is None else point.multipliers
    solution = (point.params, multipliers, np.array(point.value), problem.parameters.basis)
    _record(out, row, fit, terms, solution)
    out.errors[row, flat] = np.inf


def batched(fit: Fit) -> ProductTable | None:
    """Prepare the moments, if the resamples are plain saddle points that can be solved together."""
    plain = fit.method.family == "gel" and not fit.method.adjust and not fit.region.bounds
    return fit.problem.batched(fit.params) if plain and not fit.region.curves else None


def _refit_together(out: Replicates, fit: Fit, batch: ProductTable, counts: FloatArray) -> None:
    """Fit all resamples at once from the estimate, and record those that are verified."""
    free, starts = fit.region.directions, np.tile(fit.params, (len(counts), 1))
    setup = (lambda params, _: batch.at(params), counts, fit.method.carrier, len(fit.multipliers))
    values, multipliers, params = solve_batch(*setup, starts, free, 1e-11)
    verified = np.isfinite(values)
    multipliers, params = multipliers[verified], params[verified]
    terms = asymptotics.average(batch.at(params), counts[verified] / counts[0].sum(), free)
    solution = (params, multipliers, values[verified], fit.problem.parameters.basis)
    _record(out, verified, fit, terms, solution)


def _piece(
    fit: Fit,
    batch: ProductTable | None,
    probs: FloatArray,
    count: int,
    stream: np.random.SeedSequence,
) -> Replicates:
    # Smoothed units overlap, so a resample has only as many as the series holds independent ones.
    size = round(fit.sampling.effective_size)
    counts = np.random.default_rng(stream).multinomial(size, probs, count).astype(float)
    return refit_all(fit, batch, counts)


def refit_all(
    fit: Fit, batch: ProductTable | None, counts: FloatArray, reweigh: bool = False
) -> Replicates:
    """Refit for each row of counts of the units.

    With ``reweigh``, two-stage least squares takes its weight matrix from each sample anew.
    """
    widths = (len(fit.params), len(fit.params), len(fit.multipliers), 3)
    out = Replicates(*(np.full((len(counts), width), np.nan) for width in widths))
    with np.errstate(all="ignore"):
        if batch is not None:
            _refit_together(out, fit, batch, counts)
        rivals = (
            other_branches(fit.criterion, fit.region, fit.params, fit.method)
            if fit.region.curves
            else []
        )
        for row in np.flatnonzero(np.isnan(out.statistics[:, 0])):
            try:
                _refit(out, int(row), fit, counts[row], reweigh, rivals)
            except GELError:
                continue
    return out


def resample(fit: Fit, reps: int, seed: Seed, n_jobs: int | None) -> Replicates:
    """Refit ``reps`` resamples, and warn of those that fail."""
    fit.require_converged("The bootstrap")
    require_smooth(fit.problem, "The bootstrap")
    batch = batched(fit)
    work = partial(_piece, fit, batch, null_probabilities(fit))
    most = int(np.clip(_CELLS_A_PIECE // fit.sampling.n_units, 4, 256 if batch else 50))
    pieces = repeat(work, reps, most, seed=seed, n_jobs=n_jobs, label="bootstrap")
    stacked = (
        np.vstack([getattr(piece, part.name) for piece in pieces]) for part in fields(Replicates)
    )
    replicates = Replicates(*stacked)
    if replicates.failures:
        warn(
            f"{replicates.failures} of {checks.counted(reps, 'bootstrap fit')} failed: they left "
            "the convex hull or did not converge. Tests count them as extreme, and intervals use "
            "the rest. If they are many, use fewer moments or adjust=True.",
            ConvergenceWarning,
        )
    return replicates
