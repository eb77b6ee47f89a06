"""From a problem to a verified fit."""

from dataclasses import dataclass, replace

import numpy as np

from gelresid import checks
from gelresid.data.serial import Smoothing, choose_bandwidth
from gelresid.estimation import (
    conditioning,
    coordinates,
    identification,
    nonlinear_constraints,
    pilot,
    starts,
)
from gelresid.estimation.constraints import Constraints, read_constraints
from gelresid.estimation.fit import Fit
from gelresid.estimation.further_starts import RandomStarts
from gelresid.estimation.method import Method
from gelresid.estimation.multistart import SearchResult, search
from gelresid.estimation.notes import Note
from gelresid.estimation.objectives import Objective, make_objective
from gelresid.estimation.refit import first_steps
from gelresid.estimation.rescaling import with_fixed_scale
from gelresid.estimation.runs import STALLED, Runs
from gelresid.estimation.verification import conclude, outside_hull
from gelresid.exceptions import (
    ConvexHullError,
    DataError,
    IdentificationError,
    IdentificationWarning,
)
from gelresid.moments.instruments import FOR_EFFECTS
from gelresid.moments.problem import Problem
from gelresid.moments.quantile import require_smooth
from gelresid.moments.samples import Samples
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.threads import one_blas_thread

# With less cancellation than this, a Box-Cox fit is kept in the coordinates of its formula.
_HARMLESS = 100.0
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
    findings: list[Note]


def _by_kind(
    problem: Problem, region: Constraints, given: dict[int, float]
) -> tuple[Problem, dict[int, float]]:
    """Check the moments' number, and let a kind of model that needs to find its own start."""
    identification.require_each_equation(problem, region)
    _require_enough_moments(problem, region)
    return pilot.prepared(problem, region, given)


def _started(
    problem: Problem, region: Constraints, given: dict[int, float], smoothing: Smoothing | None
) -> Prepared:
    # Under nonlinear equations, identification is judged at the solution.
    if not region.nonlinear:
        identification.require_relevant(problem, region)
    candidates = starts.first_starts(problem, region, given)
    for start in candidates:
        identification.require_imperfect_fit(problem, start)
    nonlinear_constraints.require_solvable(problem, region, candidates)
    if not region.nonlinear:
        candidates = with_fixed_scale(problem, region, candidates)
    conditioned, findings = conditioning.condition(problem, candidates[0])
    _require_enough_moments(conditioned, region)
    if smoothing is not None:
        conditioned = _smoothed(conditioned, region, given, smoothing)
    return Prepared(conditioned, problem, candidates, findings)


def prepare(
    problem: Problem, region: Constraints, given: dict[int, float], smoothing: Smoothing | None
) -> Prepared:
    """Take all the steps of a fit that come before its search."""
    problem, given = _by_kind(problem, region, given)
    return _started(problem, region, given, smoothing)


@np.errstate(all="ignore")
def estimate(
    problem: Problem,
    method: Method,
    region: Constraints,
    given: dict[int, float],
    smoothing: Smoothing | None = None,
    random: RandomStarts | None = None,
) -> tuple[Fit, list[Note]]:
    """Fit from the ``given`` starts, and list what the user must be warned of."""
    problem, given = _by_kind(coordinates.centred(problem, region.restricted), region, given)
    if method.cov_type not in ("robust", "implied"):
        require_smooth(problem, f"cov_type={method.cov_type!r}")
    try:
        with one_blas_thread(problem.sizeable):
            fit, findings = _solve(problem, method, region, given, smoothing, random)
    except (ConvexHullError, DataError, IdentificationError):
        require_smooth(problem, _FAILED)
        _require_distinct(problem, given)
        raise
    if not fit.convergence.converged:
        require_smooth(problem, _FAILED)
        _require_distinct(problem, given)
    if coordinates.cancellation(problem.parameters.origins, fit.params) < _HARMLESS:
        fit = fit.written("A fit")
    more = pilot.findings_after(fit)
    return fit.noting(finding.message for finding in more), findings + more


def _require_distinct(problem: Problem, given: dict[int, float]) -> None:
    """Refuse a system whose residuals add up to zero, as they do before any restriction."""
    if problem.equations:
        start = starts.first_starts(problem, read_constraints(problem.parameters), given)[-1]
        identification.require_distinct(problem, start)


def _solve(
    problem: Problem,
    method: Method,
    region: Constraints,
    given: dict[int, float],
    smoothing: Smoothing | None,
    random: RandomStarts | None,
) -> tuple[Fit, list[Note]]:
    """Search for the estimate; a root is the same whatever the clusters, so the rows find it."""
    sampling = problem.sampling
    if sampling.clustered and region.n_free == len(problem.names):
        rows = replace(problem, sampling=sampling.unclustered())
        fit, findings = _estimate(
            _started(rows, region, given, None), method, region, given, random
        )
        if not fit.convergence.converged or (fit.value < 1e-9 and not fit.held):
            return replace(fit, problem=replace(fit.problem, sampling=sampling)), findings
    problem.require_clusters(0, FOR_EFFECTS)
    return _estimate(_started(problem, region, given, smoothing), method, region, given, random)


def _estimate(
    prepared: Prepared,
    method: Method,
    region: Constraints,
    given: dict[int, float],
    random: RandomStarts | None,
) -> tuple[Fit, list[Note]]:
    problem, written, candidates = prepared.problem, prepared.written, prepared.starts
    first_step, two_stage = None, False
    if method.family == "gmm":
        first_step, two_stage = first_step_of(problem, region, candidates)
        candidates = [first_step, *candidates]
    objective = make_objective(problem, method, first_step)
    result = _search(objective, region, candidates, method, random)
    if (end := _drifted_end(result, problem)) is not None:
        # Moments of different degrees change in relative size with the units and the parameters.
        kept = [written.names.index(name) for name in problem.names]
        problem = conditioning.rebased(replace(written, sampling=problem.sampling), end, kept)
        objective = make_objective(problem, method, first_step)
        again = [end, result.best.params[0], *candidates]
        result = _search(objective, region, again, method, random)
    signs = problem.parameters.start.copy()
    signs[list(given)] = list(given.values())
    fit, found = conclude(result, objective, region, method, (candidates[-1], signs))
    findings = prepared.findings + found
    if method.family == "gmm" and fit.orthogonalised:
        findings.append(Note(_GMM_HAS_UNITS, IdentificationWarning))
    notes = tuple(
        finding.message for finding in findings if finding.message != fit.convergence.message
    )
    return replace(fit, first_step=first_step, two_stage=two_stage, notes=notes), findings


def _drifted_end(result: SearchResult, problem: Problem) -> FloatArray | None:
    """Give the lowest end of a run, if rounding is a danger there in the moments' present basis."""
    if problem.mixing is None:
        return None
    ends = Runs.joined([result.best, result.runs[(result.runs.status == STALLED) & ~result.remote]])
    params = ends.params[ends.value.argmin()]
    omega = problem.units(params).cross(problem.sampling.frequencies)
    return params if conditioning.has_drifted(problem, omega) else None


def _require_enough_moments(problem: Problem, region: Constraints) -> None:
    if region.n_free > len(problem.names):
        free = [n for i, n in enumerate(problem.parameters.names) if i not in region.fixed]
        raise IdentificationError(
            f"{checks.counted(region.n_free, 'parameter')} but only "
            f"{checks.counted(len(problem.names), 'moment')}: the parameters are "
            f"{checks.listing(free)}, and the moments {checks.listing(problem.names) or 'none'}. "
            + problem.remedy
        )


def _smoothed(
    problem: Problem, region: Constraints, given: dict[int, float], smoothing: Smoothing
) -> Problem:
    """Smooth the moments, with a bandwidth that restrictions on the fit do not affect."""
    if smoothing.automatic:
        if len(problem.names) >= len(problem.parameters.names):
            region = read_constraints(problem.parameters)
        candidates = starts.first_starts(problem, region, given)
        params = first_step_of(problem, region, candidates)[0]
        smoothing = choose_bandwidth(smoothing.kernel, problem.units(params).values)
    return replace(problem, sampling=problem.sampling.smoothed(smoothing))


def first_step_of(
    problem: Problem, region: Constraints, candidates: list[FloatArray]
) -> tuple[FloatArray, bool]:
    """Give two-step GMM's first step, and say whether it is two-stage least squares."""
    runs, two_stage = first_steps(Samples(problem), region, candidates)
    if two_stage[0]:
        identification.require_imperfect_fit(problem, runs.params[0])
        omega = problem.units(runs.params[0]).cross(problem.sampling.frequencies)
        conditioning.require_full_rank(problem, omega)
    elif not runs.converged[0]:
        _explain_failure(problem, region, candidates, runs[0])
    return runs.params[0], bool(two_stage[0])


def _search(
    objective: Objective,
    region: Constraints,
    candidates: list[FloatArray],
    method: Method,
    random: RandomStarts | None,
) -> SearchResult:
    result = search(objective, region, candidates, method, random=random)
    if not result.best.converged[0]:
        _explain_failure(objective.problem, region, candidates, result.best[0])
    return result


def _explain_failure(
    problem: Problem, region: Constraints, candidates: list[FloatArray], best: Runs
) -> None:
    """Raise the error that accounts for a search without a minimum, if any does."""
    suspects = [candidates[-1 if problem.instrumental else 0]]
    if (run := starts.fixed_weight_run(problem, region, candidates[0], 1e-9)) is not None:
        identification.require_imperfect_fit(problem, run.params)
        suspects.append(run.params)
    suspects += [best.params] * bool(best.feasible)
    for params in suspects[: None if problem.is_linear else 2]:
        omega = problem.units(params).cross(problem.sampling.frequencies)
        conditioning.require_full_rank(problem, omega)
    if not best.feasible:
        raise outside_hull()
