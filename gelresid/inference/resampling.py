"""Refits on samples drawn with the implied probabilities (Brown and Newey 2002)."""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from gelresid import checks
from gelresid.estimation import asymptotics, flatness
from gelresid.estimation.asymptotics import Asymptotics
from gelresid.estimation.carriers import EL
from gelresid.estimation.fit import Fit
from gelresid.estimation.multipliers import solve_multipliers
from gelresid.estimation.objectives import summed
from gelresid.estimation.refit import objective_for, other_branches, refit_many
from gelresid.estimation.roots import find_root
from gelresid.estimation.runs import Runs
from gelresid.exceptions import ConvergenceWarning, ConvexHullError, warn
from gelresid.moments.problem import Problem
from gelresid.moments.quantile import require_smooth
from gelresid.moments.samples import Resamples, Samples, Separate
from gelresid.moments.values import MomentValues
from gelresid.numerics import batches, linalg
from gelresid.numerics.arrays import FloatArray, IntArray
from gelresid.numerics.parallel import Seed, repeat

_CELLS_A_PIECE = 60_000
# In standard errors. The step that remains is allowed for, which leaves about the square of this.
_TOL = 1e-5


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


def sample_averages(
    fit: Fit, samples: Samples, params: FloatArray, owners: IntArray
) -> Asymptotics:
    """Give the matrices of first-order theory in some samples, each at its own parameters."""

    def averages(units: MomentValues, counts: FloatArray) -> tuple[FloatArray, ...]:
        probs = counts / counts.sum(axis=-1, keepdims=True)
        terms = asymptotics.average(units, probs, np.zeros(0), orthogonalised=fit.orthogonalised)
        return terms.mean, terms.jacobian, terms.omega

    mean, jacobian, omega = summed(samples, params, owners, averages)
    return Asymptotics(mean, jacobian, omega, fit.region.directions)


class Refitter:
    """Fits a model again, with its units counted in other ways.

    With ``reweigh``, each is the very fit that its rows would give: two-stage least squares takes
    its weight matrix anew, and absorbed effects are always removed anew.
    """

    def __init__(self, fit: Fit, reweigh: bool = False) -> None:
        self.fit, self.reweigh = fit.suited_to(), reweigh
        fit, region = self.fit, fit.region
        self.whole, self.anew = Samples(fit.problem), fit.problem.refits_effects(reweigh)
        self.method = replace(fit.method, maxiter=max(fit.method.maxiter, 100), tol=_TOL)
        setting = (region, fit.params, fit.method)
        self.branches = other_branches(fit.objective, *setting) if region.nonlinear else []
        square = (
            not (fit.df_overid or fit.held or region.bounds or region.nonlinear) and region.n_free
        )
        #: Whether the estimate is a root, which is found without a weight matrix.
        self.has_root = fit.singular or bool(square and fit.problem.is_linear)

    def _samples(self, counts: FloatArray) -> Samples:
        if self.anew:
            return Separate([self.fit.problem.resampled(row, refit_effects=True) for row in counts])
        return Resamples(self.whole, counts)

    def _record(self, out: Replicates, rows: IntArray, runs: Runs, terms: Asymptotics) -> None:
        parameters, size = self.fit.problem.parameters, round(self.fit.sampling.effective_size)
        basis, multipliers, ratios = (
            parameters.jacobian(runs.params),
            runs.multipliers,
            2 * runs.value,
        )
        hansen = size * terms.hansen_statistic()
        if self.method.family == "gmm":
            multipliers, hansen = -batches.total(terms.precision, terms.mean), ratios
        out.params[rows], out.multipliers[rows] = parameters.to_user(runs.params), multipliers
        out.errors[rows] = np.sqrt(((basis @ terms.sigma) * basis).sum(axis=-1).clip(0) / size)
        statistics = [ratios.clip(0), size * terms.score_statistic(multipliers), hansen]
        out.statistics[rows] = np.stack(statistics, axis=-1)

    def _minimise(self, out: Replicates, samples: Samples) -> IntArray:
        """Record the minima, and list the samples that have none or whose moments lack rank."""
        fit, region, starts = self.fit, self.fit.region, [self.fit.params]
        objective = objective_for(samples, region, self.method, starts, anew=self.reweigh)
        runs = refit_many(objective, region, starts, self.method, None, self.branches)
        if not len(runs := runs[runs.converged]):
            return np.arange(samples.count)
        terms = sample_averages(fit, samples, runs.params, runs.owners)
        mean, jacobian, omega = terms.mean, terms.jacobian, terms.omega
        self._record(out, runs.owners, runs, terms)
        curved = flatness.nonlinear_parameters(fit.problem, region)
        for i in np.flatnonzero(
            flatness.is_flat(runs)[:, curved].any(axis=1) | bool(region.nonlinear)
        ):
            flat = flatness.flat_parameters(run := runs[i], fit.problem, region)
            free = region.at(run.params).directions_holding(flat)
            self._record(out, run.owners, run, Asymptotics(mean[i], jacobian[i], omega[i], free))
            out.errors[run.owners, flat] = np.inf
        least = 1e-10 * omega.diagonal(axis1=1, axis2=2).max(axis=1, initial=0.0)
        sound = linalg.is_positive(omega - least[:, None, None] * np.eye(omega.shape[1]))
        return np.setdiff1d(np.arange(samples.count), runs.owners[sound])

    def _solve(self, out: Replicates, row: int, problem: Problem) -> None:
        """Record the root of a just-identified resample's moments, if one is found."""
        if (root := find_root(self.fit, problem)) is None:
            return
        parameters, sampling = problem.parameters, problem.sampling
        moves = (
            parameters.jacobian(root.params) @ root.influence @ problem.units(root.params).values
        )
        size = sampling.size * round(self.fit.sampling.effective_size)
        out.params[row] = np.where(root.lost, np.nan, parameters.to_user(root.params))
        out.errors[row] = np.sqrt(moves**2 @ sampling.frequencies / size)
        out.multipliers[row] = out.statistics[row] = 0.0

    @np.errstate(all="ignore")
    def __call__(self, counts: FloatArray) -> Replicates:
        """Refit for each row of counts of the units."""
        fit, samples = self.fit, self._samples(counts)
        widths = (len(fit.params), len(fit.params), len(fit.multipliers), 3)
        out = Replicates(*(np.full((len(counts), width), np.nan) for width in widths))
        by_roots = fit.singular or (self.has_root and self.anew)
        left = np.arange(len(counts)) if by_roots else self._minimise(out, samples)
        for row in left.tolist() if self.has_root else ():
            self._solve(out, row, samples.single(row))
        return out


def _piece(
    refit: Refitter, probs: FloatArray, count: int, stream: np.random.SeedSequence
) -> Replicates:
    # Smoothed units overlap, so a resample has only as many as the series holds independent ones.
    size = round(refit.fit.sampling.effective_size)
    return refit(np.random.default_rng(stream).multinomial(size, probs, count).astype(float))


def _piece_size(fit: Fit) -> int:
    """Count the resamples drawn from one stream; another rule would change what a seed gives."""
    problem, sampling, region = fit.problem, fit.sampling, fit.region
    plain = fit.method.family == "gel" and not (
        fit.method.adjust or region.bounds or region.nonlinear
    )
    by_row = not sampling.clustered and sampling.smoothing is None and problem.mixing is None
    small = sampling.n_rows * (len(problem.names) + len(fit.params)) ** 2 < 30_000_000
    most = 256 if plain and problem.is_linear_iv and by_row and small else 50
    return int(np.clip(_CELLS_A_PIECE // sampling.n_units, 4, most))


def resample(fit: Fit, reps: int, seed: Seed, n_jobs: int | None) -> Replicates:
    """Refit ``reps`` resamples, and warn of those that fail."""
    fit.require_converged("The bootstrap")
    require_smooth(fit.problem, "The bootstrap")
    work = partial(_piece, Refitter(fit), null_probabilities(fit))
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
