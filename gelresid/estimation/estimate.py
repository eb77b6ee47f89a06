"""From a problem to a verified fit."""

from dataclasses import dataclass, replace

import numpy as np

from gelresid import checks
from gelresid.data.serial import Smoothing, choose_bandwidth
from gelresid.estimation import conditioning, identification, pilot, starts, surface
from gelresid.estimation.carriers import CUE
from gelresid.estimation.criteria import Criterion, FixedWeight, Profile, make_criterion
from gelresid.estimation.findings import Finding
from gelresid.estimation.fit import Fit
from gelresid.estimation.method import Method
from gelresid.estimation.newton import descend
from gelresid.estimation.region import Region, read_region
from gelresid.estimation.rescaling import with_fixed_scale
from gelresid.estimation.rounding import lost_on_the_way
from gelresid.estimation.search import Exploration, Outcome, search
from gelresid.estimation.valley import follow_valley
from gelresid.estimation.verification import conclude, outside_hull
from gelresid.estimation.wider import RandomStarts, widen
from gelresid.exceptions import (
    ConvexHullError,
    DataError,
    IdentificationError,
    IdentificationWarning,
)
from gelresid.moments.instruments import FOR_EFFECTS
from gelresid.moments.problem import Problem
from gelresid.moments.quantile import require_smooth
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.threads import one_blas_thread

_PRELIMINARY = Method("gel", CUE, tol=1e-7)
_FAILED = "No verified minimum was found. This model"
_GMM_HAS_UNITS = (
    "Two-step GMM gives this model other estimates in other units, or from another origin, of the "
    "data, because its parameters can then rescale the moments. Use method='cue' or 'el'."
)


@dataclass(frozen=True)
class Prepared:
    """A model as the search takes it, and as it was ``written``; the best start comes first."""

    problem: Problem
    written: Problem
    starts: list[FloatArray]
    findings: list[Finding]


def _by_kind(
    problem: Problem, region: Region, given: dict[int, float]
) -> tuple[Problem, dict[int, float]]:
    """Check the moments' number, and let a kind of model that needs to find its own start."""
    identification.require_each_equation(problem, region)
    _require_enough_moments(problem, region)
    return pilot.prepared(problem, region, given)


def _started(
    problem: Problem, region: Region, given: dict[int, float], smoothing: Smoothing | None
) -> Prepared:
    # Under nonlinear equations, identification is judged at the solution.
    if not region.curves:
        identification.require_relevant(problem, region)
    candidates = starts.first_starts(problem, region, given)
    for start in candidates:
        identification.require_imperfect_fit(problem, start)
    surface.require_solvable(problem, region, candidates)
    if not region.curves:
        candidates = with_fixed_scale(problem, region, candidates)
    conditioned, findings = conditioning.condition(problem, candidates[0])
    _require_enough_moments(conditioned, region)
    if smoothing is not None:
        conditioned = _smoothed(conditioned, region, given, smoothing)
    return Prepared(conditioned, problem, candidates, findings)


def prepare(
    problem: Problem, region: Region, given: dict[int, float], smoothing: Smoothing | None
) -> Prepared:
    """Take all the steps of a fit that come before its search."""
    problem, given = _by_kind(problem, region, given)
    return _started(problem, region, given, smoothing)


@np.errstate(all="ignore")
def estimate(
    problem: Problem,
    method: Method,
    region: Region,
    given: dict[int, float],
    smoothing: Smoothing | None = None,
    wider: RandomStarts | None = None,
) -> tuple[Fit, list[Finding]]:
    """Fit from the ``given`` starts, and list what the user must be warned of."""
    problem, given = _by_kind(problem, region, given)
    if method.cov_type not in ("robust", "implied"):
        require_smooth(problem, f"cov_type={method.cov_type!r}")
    try:
        with one_blas_thread(problem.sizeable):
            fit, findings = _solve(problem, method, region, given, smoothing, wider)
    except (ConvexHullError, DataError, IdentificationError):
        require_smooth(problem, _FAILED)
        # Once the digits are gone, a sound model can look like any kind of unsound one.
        values = problem.parameters.start.copy()
        values[list(given)] = list(given.values())
        start = region.enter(problem.parameters.to_solver(values))
        _require_distinct(problem, given)
        if lost := lost_on_the_way(Profile(problem, CUE), region, start):
            raise DataError(f"The model cannot be fitted: {lost}.") from None
        raise
    if not fit.convergence.converged:
        require_smooth(problem, _FAILED)
        _require_distinct(problem, given)
    more = pilot.findings_after(fit)
    return fit.noting(finding.message for finding in more), findings + more


def _require_distinct(problem: Problem, given: dict[int, float]) -> None:
    """Refuse a system whose residuals add up to zero, as they do before any restriction."""
    if problem.equations:
        start = starts.first_starts(problem, read_region(problem.parameters), given)[-1]
        identification.require_distinct(problem, start)


def _solve(
    problem: Problem,
    method: Method,
    region: Region,
    given: dict[int, float],
    smoothing: Smoothing | None,
    wider: RandomStarts | None,
) -> tuple[Fit, list[Finding]]:
    """Search for the estimate; a root is the same whatever the clusters, so the rows find it."""
    sampling = problem.sampling
    if sampling.clustered and region.n_free == len(problem.names):
        rows = replace(problem, sampling=sampling.unclustered())
        fit, findings = _estimate(_started(rows, region, given, None), method, region, given, wider)
        if not fit.convergence.converged or (fit.value < 1e-9 and not fit.held):
            return replace(fit, problem=replace(fit.problem, sampling=sampling)), findings
    problem.require_clusters(0, FOR_EFFECTS)
    return _estimate(_started(problem, region, given, smoothing), method, region, given, wider)


def _estimate(
    prepared: Prepared,
    method: Method,
    region: Region,
    given: dict[int, float],
    wider: RandomStarts | None,
) -> tuple[Fit, list[Finding]]:
    problem, written, candidates = prepared.problem, prepared.written, prepared.starts
    first_step, two_stage = None, False
    if method.family == "gmm":
        first_step, two_stage = first_step_of(problem, region, candidates)
        candidates = [first_step, *candidates]
    criterion = make_criterion(problem, method, first_step)
    outcome = _search(criterion, region, candidates, method, wider)
    if (end := _drifted_end(outcome, problem)) is not None:
        # Moments of different degrees change in relative size with the units and the parameters.
        kept = [written.names.index(name) for name in problem.names]
        problem = conditioning.rebased(replace(written, sampling=problem.sampling), end, kept)
        criterion = make_criterion(problem, method, first_step)
        again = [end, outcome.run.point.params, *candidates]
        outcome = _search(criterion, region, again, method, wider)
    signs = problem.parameters.start.copy()
    signs[list(given)] = list(given.values())
    fit, found = conclude(outcome, criterion, region, method, (candidates[-1], signs))
    findings = prepared.findings + found
    if method.family == "gmm" and fit.balanced:
        findings.append(Finding(_GMM_HAS_UNITS, IdentificationWarning))
    notes = tuple(
        finding.message for finding in findings if finding.message != fit.convergence.message
    )
    return replace(fit, first_step=first_step, two_stage=two_stage, notes=notes), findings


def _drifted_end(outcome: Outcome, problem: Problem) -> FloatArray | None:
    """Give the lowest end of a run, if rounding is a danger there in the moments' present basis."""
    ends = [outcome.run, *(run for run in outcome.runs if run and run.status == "stalled")]
    point = min((run.point for run in ends), key=lambda point: point.value)
    drifted = point.inner is not None and conditioning.has_drifted(problem, point.inner.omega)
    return point.params if drifted else None


def _require_enough_moments(problem: Problem, region: Region) -> None:
    if region.n_free > len(problem.names):
        free = [n for i, n in enumerate(problem.parameters.names) if i not in region.fixed]
        raise IdentificationError(
            f"{checks.counted(region.n_free, 'parameter')} but only "
            f"{checks.counted(len(problem.names), 'moment')}: the parameters are "
            f"{checks.listing(free)}, and the moments {checks.listing(problem.names) or 'none'}. "
            + problem.remedy
        )


def _smoothed(
    problem: Problem, region: Region, given: dict[int, float], smoothing: Smoothing
) -> Problem:
    """Smooth the moments, with a bandwidth that restrictions on the fit do not affect."""
    if smoothing.automatic:
        if len(problem.names) >= len(problem.parameters.names):
            region = read_region(problem.parameters)
        candidates = starts.first_starts(problem, region, given)
        params = first_step_of(problem, region, candidates)[0]
        smoothing = choose_bandwidth(smoothing.kernel, problem.units(params).values)
    return replace(problem, sampling=problem.sampling.smoothed(smoothing))


def first_step_of(
    problem: Problem, region: Region, candidates: list[FloatArray]
) -> tuple[FloatArray, bool]:
    """Give two-stage least squares, or CUE where that is undefined or runs away."""
    if problem.two_stage:
        two_stage = FixedWeight(problem, problem.first_weight())
        run = descend(two_stage, region, candidates[-1], 60, 1e-9)
        if run is not None and run.status == "iterations":
            run = follow_valley(two_stage, region, run, run.iterations + 15, 1e-9)
        if region.curves:
            state = Exploration(two_stage, region, replace(_PRELIMINARY, tol=1e-9), run)
            state.seek_branches(candidates[-1])
            run = state.best
        if run is not None:
            identification.require_imperfect_fit(problem, run.point.params)
        if run is not None and run.converged:
            conditioning.require_full_rank(
                problem, run.point.units.cross(problem.sampling.frequencies)
            )
            return run.point.params, True
    return _search(Profile(problem, CUE), region, candidates, _PRELIMINARY).run.point.params, False


def _search(
    criterion: Criterion,
    region: Region,
    candidates: list[FloatArray],
    method: Method,
    wider: RandomStarts | None = None,
) -> Outcome:
    outcome = search(criterion, region, candidates, method)
    if wider is not None:
        outcome = widen(outcome, criterion, region, method, (candidates[-1], wider))
    if outcome is not None and outcome.run.converged:
        return outcome
    problem = criterion.problem
    suspects = [candidates[-1 if problem.instrumental else 0]]
    if run := starts.fixed_weight_run(problem, region, candidates[0], 1e-9):
        identification.require_imperfect_fit(problem, run.point.params)
        suspects.append(run.point.params)
    if outcome is not None:
        suspects.append(outcome.run.point.params)
    with np.errstate(all="ignore"):
        for params in suspects[: None if problem.affine else 2]:
            omega = problem.units(params).cross(problem.sampling.frequencies)
            conditioning.require_full_rank(problem, omega)
    if outcome is None:
        raise outside_hull()
    return outcome
