"""The last checks on the best run, before it is recorded as a fit."""

import numpy as np

from gelresid.estimation import conditioning, flatness, identification
from gelresid.estimation.constraints import Constraints
from gelresid.estimation.dual import Weights
from gelresid.estimation.fit import Convergence, Fit, Minimum
from gelresid.estimation.method import Method
from gelresid.estimation.multipliers import solve_multipliers
from gelresid.estimation.multistart import LEVEL, SearchResult, finish
from gelresid.estimation.notes import Note, describe_failure, describe_minimum, describe_rivals
from gelresid.estimation.objectives import Objective, Point
from gelresid.estimation.rescaling import require_fixed_scale
from gelresid.estimation.runs import UNFINISHED, Runs
from gelresid.exceptions import ConvexHullError, GELError, UnsupportedError
from gelresid.moments.problem import Problem
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.differences import has_jump

_MOMENT_TOLERANCE = 1e-9


def outside_hull() -> ConvexHullError:
    """Describe a search that found no feasible point."""
    return ConvexHullError(
        "No parameters were found at which zero lies inside the convex hull of the moments, so no "
        "probabilities on this sample satisfy them. Check the moments and any fixed values; "
        "otherwise use fit(adjust=True) or method='cue', fewer moments, or other start_params."
    )


@np.errstate(all="ignore")
def _moment_error(point: Point, method: Method, size: float) -> tuple[FloatArray, float]:
    """Give the multipliers of the implied probabilities, and how well those satisfy the moments."""
    units, counts = point.units, point.counts
    inner = point.dual if point.inner else solve_multipliers(units, counts, method.carrier)
    if inner is None:
        return point.multipliers, np.inf
    weights = Weights(units, counts, method.carrier, inner.best)
    total, mass = np.zeros(units.width), 0.0
    for rows, block in units.blocks():
        tilt = weights.of(rows, block)[0]
        total, mass = total + block.total(tilt), mass + tilt.sum()
    # CUE's weights cancel when some combination of the moments is the same in every unit.
    if not mass > 1e-9 * size * (not method.carrier.positive):
        raise outside_hull()
    error = np.sqrt(abs(total @ linalg.solve_factored(inner.factor, total)) * size) / mass
    return inner.best, float(error)


def _require_continuous(run: Runs, problem: Problem, region: Constraints) -> None:
    """Refuse a user's moments that jump within a few standard errors of the estimate."""
    if not problem.numerical or not region.n_free or not np.isfinite(run.hessian).all():
        return
    free, params = region.directions, run.params
    errors = 1 / linalg.unit_diagonal(free.T @ run.metric @ free)[1]
    try:
        jumps = has_jump(
            lambda move: problem.rows(region.enter(params + free @ move)).values, errors
        )
    except GELError:
        return
    if jumps:
        raise UnsupportedError(
            "The moments jump as the parameters change, as an indicator does, so their derivatives "
            "and the standard errors would be wrong. Smooth the jump, for instance with "
            "scipy.special.expit, or hold the parameters fixed."
        )


def _require_first_order(run: Runs, problem: Problem, region: Constraints) -> None:
    """Refuse a minimum at which a nonlinear constraint ties others to a flat parameter."""
    flat = flatness.flat_parameters(run, problem, region) if run.converged else []
    if tied := [region.parameters.names[i] for i in flat if i in region.in_nonlinear]:
        raise UnsupportedError(
            f"The moments are flat in {tied[0]!r} at the estimate, and a nonlinear constraint "
            "involves it, so no standard error would be right. Hold it with fixed=, or write the "
            "constraint into the formula."
        )


def _groups(problem: Problem, runs: Runs) -> dict[int, list[int]]:
    """Sort converged runs by their minima, each under its first run; mirror images count as one."""
    groups, waiting = {}, np.flatnonzero(runs.converged)
    while len(waiting):
        first, others = runs[waiting[0]], runs[waiting]
        same = first.same_minimum(others) | (waiting == waiting[0])
        # Two exact roots have the same value too, and are not the same solution.
        level = np.abs(others.value - first.value) <= 1e-9 * (1 + first.value)
        for row in np.flatnonzero(level & ~same):
            same[row] = flatness.same_moments(problem, [first.params, others.params[row]], 1e-4)
        groups[int(waiting[0])], waiting = waiting[same].tolist(), waiting[~same]
    return groups


@np.errstate(all="ignore")
def _distinct_minima(
    result: SearchResult, kept: Runs, objective: Objective, region: Constraints
) -> tuple[Minimum, ...]:
    """List the verified minima from the lowest up; ``kept`` is the best run as it is reported."""
    problem, parameters = objective.problem, objective.problem.parameters

    def minimum(run: Runs, starts: int, is_kept: bool, remote: bool = False) -> Minimum:
        values = dict(zip(parameters.names, parameters.to_user(run.params).tolist(), strict=True))
        statistic = 2 * max(float(run.value), 0.0) / problem.sampling.lr_scale
        return Minimum(statistic, values, starts, is_kept, remote and run.value < kept.value)

    if len(result.runs) == 1:
        return (minimum(kept, 1, True),)
    runs, remote = (
        Runs.joined([result.best, result.runs]).stepped(),
        np.append(False, result.remote),
    )
    rough = _groups(problem, runs)
    ends, counts = runs[list(rough)], np.array([len(rows) for rows in rough.values()])
    if len(ends) > 1:
        # From a rough end a true minimum is reached in a few steps; a runaway is not.
        ends.iterations[:] = 0
        ends[1:] = finish(objective, region, ends[1:], 6, 1e-6)
    found = []
    for first, rows in _groups(problem, ends).items():
        end, starts = ends[first], int(counts[rows].sum())
        if not first:
            found.append(minimum(kept, starts - 1, True))
        elif end.curvature > LEVEL and flatness.is_true_minimum(end, objective, region):
            found.append(minimum(end, starts, False, bool(remote[list(rough)[first]])))
    return tuple(sorted(found, key=lambda own: (round(own.statistic, 7), not own.kept)))


@np.errstate(all="ignore")
def _has_lost_digits(run: Runs, problem: Problem, region: Constraints) -> bool:
    """Tell whether the data's units or origin leave a nonlinear residual too few digits.

    Its squares, or those of its derivatives, may near the limits of floating point. Or it may be
    the small difference of large terms, which matters if the run failed or if the information
    cannot be inverted to four digits.
    """
    if problem.is_linear:
        return False
    free = region.directions
    scaled = linalg.unit_diagonal(np.nan_to_num(free.T @ run.information @ free))[0]
    suspect = not run.converged or np.linalg.eigvalsh(scaled).min(initial=1.0) < 1e-11
    for block in problem.equation_blocks:
        residual = block.residual.at(run.params)
        size, slopes = np.abs(residual.values).max(), np.abs(residual.gradient)
        extremes = np.append(size, (largest := slopes.max(axis=1))[largest != 0])
        if not 1e-130 < extremes.min() <= extremes.max() < 1e130:
            return True
        if suspect and size < 1e-5 * np.median(np.abs(run.params) @ slopes):
            return True
    return False


def _status(
    run: Runs, objective: Objective, region: Constraints, start: FloatArray
) -> tuple[str, list[int]]:
    """Say how a run ended and list parameters that ran away, or refuse an unidentified model."""
    problem, tangent = objective.problem, region.at(run.params)
    if region.nonlinear:
        identification.require_relevant(problem, tangent)
        _require_first_order(run, problem, region)
    if _has_lost_digits(run, problem, tangent):
        return "rounding", []
    level = not (run.converged and run.curvature > LEVEL)
    if (level or region.nonlinear) and (far := require_fixed_scale(problem, tangent, run.params)):
        return "stalled", far
    full_rank = identification.require_identified(run, problem, region, start)
    if not run.converged:
        return "unfinished" if run.status == UNFINISHED else "stalled", []
    rootless = region.n_free == len(problem.names) and not run.at_root
    sound = (full_rank or rootless) and flatness.is_true_minimum(run, objective, region)
    return "converged" if sound else "levelled", []


def conclude(
    result: SearchResult,
    objective: Objective,
    region: Constraints,
    method: Method,
    origins: tuple[FloatArray, FloatArray],
) -> tuple[Fit, list[Note]]:
    """Verify the best run, and record it; ``origins`` are the start and the user's signs."""
    run, problem = result.best[0], objective.problem
    _require_continuous(run, problem, region.at(run.params))
    if run.converged:
        run = flatness.choose_equivalent(run, objective, region, origins[1])
    point = objective.at(run.params, run.multipliers)
    status, far = _status(run, objective, region, origins[0])
    if point is None:
        raise outside_hull()
    multipliers, error = _moment_error(point, method, problem.sampling.size)
    outer, inner = status == "converged", error <= _MOMENT_TOLERANCE
    tangent, minima, message = region.at(run.params), tuple[Minimum, ...](), "Converged."
    if outer:
        omega = point.dual.omega if point.inner else point.units.cross(point.frequencies)
        conditioning.require_full_rank(problem, omega)
    if outer and inner:
        minima = _distinct_minima(result, run, objective, region)
        findings = describe_minimum(run, problem, tangent)
        findings += describe_rivals(result, objective, minima)
    else:
        status = "unbalanced" if outer else status
        findings = [describe_failure(run, status, origins[0], problem, far)]
        message = findings[0].message
    progress = (int(run.iterations), len(result.runs), float(run.distance))
    report = Convergence(outer, inner, *progress, error, message, minima)
    estimates, active = problem.parameters.to_user(run.params), region.active(run.params, run.step)
    exact = tangent.on_bounds(active).fixed | region.linear_part.on_bounds(active).fixed
    estimates[list(exact)] = list(exact.values())
    held = tuple(sorted(position for finding in findings for position in finding.held))
    solution = (run.params, estimates, multipliers, float(point.value))
    return Fit(problem, method, region.anchored(run.params), *solution, report, held), findings
