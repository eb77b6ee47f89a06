"""Refits on samples drawn with the implied probabilities (Brown and Newey 2002)."""

import contextlib
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from gelresid import checks
from gelresid.estimation import asymptotics, flatness
from gelresid.estimation.asymptotics import Asymptotics
from gelresid.estimation.batches import Minima, can_batch, second_step, solve_batch
from gelresid.estimation.carriers import EL, Carrier
from gelresid.estimation.criteria import Criterion, FixedWeight, Profile, make_criterion
from gelresid.estimation.estimate import first_step_of
from gelresid.estimation.fit import Fit
from gelresid.estimation.lagrangian import Quadratic
from gelresid.estimation.method import Method
from gelresid.estimation.newton import descend
from gelresid.estimation.refits import attempt_each, other_branches
from gelresid.estimation.region import Region
from gelresid.estimation.roots import find_root
from gelresid.estimation.saddle import solve_multipliers
from gelresid.estimation.search import search
from gelresid.estimation.standardised import Standardised, descend_standardised, standardise
from gelresid.exceptions import ConvergenceWarning, ConvexHullError, GELError, warn
from gelresid.moments.evaluated import Evaluated
from gelresid.moments.problem import Problem
from gelresid.moments.quantile import require_smooth
from gelresid.moments.resamples import Resamples
from gelresid.numerics import batches
from gelresid.numerics.arrays import FloatArray, IntArray
from gelresid.numerics.parallel import Seed, repeat
from gelresid.numerics.progress import shown

_CELLS_A_PIECE = 60_000
# The parameters, the multipliers and the criterion, of one resample or of each.
Solution = tuple[FloatArray, FloatArray, FloatArray]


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
    if fit.sampling.clustered and not fit.df_overid and fit.value < 1e-9:
        return fit.plain_probs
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
    out: Replicates,
    rows: object,
    fit: Fit,
    terms: Asymptotics,
    solution: Solution,
    basis: FloatArray | None = None,
) -> None:
    """Fill in rows; ``basis`` is that of the Jacobian's columns, if it is not the solver's."""
    params, multipliers, values = solution
    basis = fit.problem.parameters.basis if basis is None else basis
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


def _record_standardised(
    out: Replicates, row: int, fit: Fit, block: Standardised, problem: Problem, end: Solution
) -> bool:
    """Fill in a row from a minimum in coordinates without units, unless that is only rounding."""
    (params, multipliers, value), region = end, fit.region
    free = [int(i) for i in np.flatnonzero(block.bent) if i not in region.fixed]
    if not block.is_informative(params, free):
        return False
    units, probs = block.within(problem).units(params), problem.sampling.frequencies
    terms = asymptotics.average(units, probs / probs.sum(), region.directions, balanced=True)
    basis = problem.parameters.basis @ block.slopes_to_written(params)
    _record(out, row, fit, terms, (block.to_written(params), multipliers, value), basis)
    out.multipliers[row] /= block.spread(params)
    return True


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
    end = (run.point.params, run.point.multipliers, np.array(run.point.value))
    return _record_standardised(out, row, fit, block, problem, end)


def _on_resample(fit: Fit, counts: FloatArray) -> Problem:
    return replace(fit.problem, sampling=fit.sampling.resampled(counts))


def _refit_root(out: Replicates, row: int, fit: Fit, problem: Problem) -> bool:
    """Solve a just-identified resample's moments, and say whether that succeeded."""
    region, sampling = fit.region, problem.sampling
    plain = not (fit.df_overid or fit.held or region.bounds or region.curves) and region.n_free
    if (
        not (fit.singular or (plain and problem.straight))
        or (root := find_root(fit, problem)) is None
    ):
        return False
    basis = problem.parameters.basis
    moves = basis @ root.influence @ problem.units(root.params).values
    variances = moves**2 @ sampling.frequencies / sampling.size / round(fit.sampling.effective_size)
    out.params[row] = np.where(root.lost, np.nan, basis @ root.params)
    out.errors[row], out.multipliers[row], out.statistics[row] = np.sqrt(variances), 0.0, 0.0
    return True


def _refit(
    out: Replicates, row: int, fit: Fit, problem: Problem, reweigh: bool, starts: list[FloatArray]
) -> None:
    """Fit one resample with the full solver, from each of some starts."""
    counts = problem.sampling.frequencies
    method = replace(fit.method, maxiter=max(fit.method.maxiter, 100), tol=1e-7)
    region, start = fit.region, fit.params
    first_step = first_step_of(problem, region, [start])[0] if method.family == "gmm" else None
    if reweigh and fit.two_stage and first_step is not None:
        first_step = _two_stage_anew(problem, region, first_step)
    criterion = make_criterion(problem, method, first_step)
    if fit.has_units and _refit_standardised(out, row, fit, criterion, method):
        return
    run = attempt_each(criterion, region, starts, method)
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
    _record(out, row, fit, terms, (point.params, multipliers, np.array(point.value)))
    out.errors[row, flat] = np.inf


@dataclass(frozen=True)
class Batch:
    """A fit's moments for many resamples at once, in the coordinates of ``block`` if it has one."""

    moments: Resamples
    block: Standardised | None


def batched(fit: Fit, reweigh: bool = False) -> Batch | None:
    """Prepare the moments, if the resamples can be solved together."""
    problem, params, method = fit.problem, fit.params, fit.method
    if fit.singular or problem.refits_effects(reweigh) or not can_batch(method, [fit.region]):
        return None
    block = standardise(problem, fit.region) if method.family == "gel" and fit.has_units else None
    if block is not None:
        problem, params = block.within(problem), block.from_written(params)
    moments = Resamples(problem, params)
    return Batch(moments, block) if moments.most else None


def _solve_together(fit: Fit, batch: Batch, counts: FloatArray, reweigh: bool) -> Minima:
    def moments(params: FloatArray, _: object) -> Evaluated:
        return batch.moments(params)

    start = np.zeros((len(counts), len(fit.multipliers)))
    origin = (start, np.tile(batch.moments.params, (len(counts), 1)))
    carrier: Carrier | Quadratic = fit.method.carrier
    if fit.method.family == "gmm":
        problem, anew = _on_resample(fit, counts[0]), reweigh and fit.two_stage
        carrier = second_step(problem, moments, counts, origin, fit.region, anew)
    level = fit.method.adjustment(counts[0].sum())
    return solve_batch(moments, counts, carrier, origin, fit.region.directions, 1e-10, level)


def _refit_together(
    out: Replicates, rows: IntArray, fit: Fit, batch: Batch, counts: FloatArray, reweigh: bool
) -> FloatArray:
    """Fit resamples at once, record the plain minima, and give starts for the rest."""
    minima, region = _solve_together(fit, batch, counts, reweigh), fit.region
    clear = minima.undoubted(_on_resample(fit, counts[0]), region, batch.moments.params)
    curved = flatness.nonlinear_parameters(fit.criterion, region)
    plain = clear & ~minima.flat[:, curved].any(axis=1)
    if batch.block is not None:
        for i in np.flatnonzero(plain):
            end = (minima.params[i], minima.multipliers[i], minima.values[i])
            _record_standardised(out, rows[i], fit, batch.block, _on_resample(fit, counts[i]), end)
        return np.tile(fit.params, (len(rows), 1))
    # A parameter that has changed sign may be at the mirror image of the minimum that is meant.
    signs = np.where(fit.estimates < 0, -1.0, 1.0)
    plain &= (minima.params * signs >= 0)[:, curved].all(axis=1)
    if plain.any():
        ends, probs = minima[plain], counts[plain] / counts[0].sum()
        units, multipliers = batch.moments(ends.params), ends.multipliers
        terms = asymptotics.average(units, probs, region.directions, balanced=fit.balanced)
        if fit.method.family == "gmm":
            multipliers = -batches.total(terms.precision, terms.mean)
        _record(out, rows[plain], fit, terms, (ends.params, multipliers, ends.values))
    return np.where(clear[:, None], minima.params, fit.params)


def _piece(
    fit: Fit, batch: Batch | None, probs: FloatArray, count: int, stream: np.random.SeedSequence
) -> Replicates:
    # Smoothed units overlap, so a resample has only as many as the series holds independent ones.
    size = round(fit.sampling.effective_size)
    counts = np.random.default_rng(stream).multinomial(size, probs, count).astype(float)
    return refit_all(fit, batch, counts)


def refit_all(
    fit: Fit, batch: Batch | None, counts: FloatArray, reweigh: bool = False
) -> Replicates:
    """Refit for each row of counts of the units.

    With ``reweigh``, each is the very fit that its rows would give: two-stage least squares takes
    its weight matrix anew, and absorbed effects are always removed anew.
    """
    widths = (len(fit.params), len(fit.params), len(fit.multipliers), 3)
    out = Replicates(*(np.full((len(counts), width), np.nan) for width in widths))
    starts, anew = np.tile(fit.params, (len(counts), 1)), fit.problem.refits_effects(reweigh)
    with np.errstate(all="ignore"):
        for rows in batches.split(len(counts), batch.moments.most) if batch else ():
            assert batch is not None
            # A user's function may fail in one resample, which must not cost the others.
            with contextlib.suppress(GELError):
                starts[rows] = _refit_together(out, rows, fit, batch, counts[rows], reweigh)
        rivals = (
            other_branches(fit.criterion, fit.region, fit.params, fit.method)
            if fit.region.curves
            else []
        )
        for row in shown(np.flatnonzero(np.isnan(out.statistics[:, 0])).tolist(), "resamples"):
            with contextlib.suppress(GELError):
                problem = fit.problem.resampled(counts[row], anew)
                if not _refit_root(out, row, fit, problem):
                    _refit(out, row, fit, problem, reweigh, [starts[row], *rivals])
    return out


def _piece_size(fit: Fit) -> int:
    """Count the resamples drawn from one stream; another rule would change what a seed gives."""
    problem, sampling, region = fit.problem, fit.sampling, fit.region
    plain = fit.method.family == "gel" and not (fit.method.adjust or region.bounds or region.curves)
    by_row = not sampling.clustered and sampling.smoothing is None and problem.mixing is None
    small = sampling.n_rows * (len(problem.names) + len(fit.params)) ** 2 < 30_000_000
    most = 256 if plain and problem.affine and by_row and small else 50
    return int(np.clip(_CELLS_A_PIECE // sampling.n_units, 4, most))


def resample(fit: Fit, reps: int, seed: Seed, n_jobs: int | None) -> Replicates:
    """Refit ``reps`` resamples, and warn of those that fail."""
    fit.require_converged("The bootstrap")
    require_smooth(fit.problem, "The bootstrap")
    work = partial(_piece, fit, batched(fit), null_probabilities(fit))
    options: dict[str, Any] = {"seed": seed, "n_jobs": n_jobs, "unfinished": fit.unfinished}
    pieces = repeat(work, reps, _piece_size(fit), label="bootstrap", **options)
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
