"""The last checks on the best run, before it is recorded as a fit."""

from dataclasses import replace

import numpy as np

from gelresid.estimation import conditioning, flatness, identification
from gelresid.estimation.criteria import Criterion, Point
from gelresid.estimation.findings import (
    Finding,
    describe_failure,
    describe_minimum,
    describe_rivals,
    failure,
)
from gelresid.estimation.fit import Convergence, Fit
from gelresid.estimation.lagrangian import Weights
from gelresid.estimation.method import Method
from gelresid.estimation.minima import distinct_minima
from gelresid.estimation.newton import Run, metric
from gelresid.estimation.region import Region
from gelresid.estimation.rescaling import LEVEL, require_fixed_scale
from gelresid.estimation.rounding import lost_at_minimum, lost_on_the_way
from gelresid.estimation.saddle import solve_multipliers
from gelresid.estimation.search import Outcome
from gelresid.exceptions import ConvexHullError, GELError, UnsupportedError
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


def _balance(point: Point, criterion: Criterion, method: Method) -> tuple[Point, float]:
    """Solve for the multipliers in full, and measure how well their probabilities do."""
    units, counts, inner = point.units, criterion.counts, point.inner
    with np.errstate(all="ignore"):
        if inner is None or not inner.exact:
            inner = solve_multipliers(units, counts, method.carrier, inner.best if inner else None)
        if inner is None:
            return point, np.inf
        weights = Weights(units, counts, method.carrier, inner.best)
        total, mass = np.zeros(units.width), 0.0
        for rows, block in units.blocks():
            tilt = weights.of(rows, block)[0]
            total, mass = total + block.total(tilt), mass + tilt.sum()
    size = criterion.problem.sampling.size
    # CUE's weights cancel when some combination of the moments is the same in every unit.
    if not mass > 1e-9 * size * (not method.carrier.positive):
        raise outside_hull()
    error = np.sqrt(abs(total @ linalg.solve_factored(inner.factor, total)) * size) / mass
    return replace(point, multipliers=inner.best, inner=inner), float(error)


def _require_continuous(run: Run, criterion: Criterion, region: Region) -> None:
    """Refuse a user's moments that jump within a few standard errors of the estimate."""
    problem, free, params = criterion.problem, region.directions, run.point.params
    if not problem.numerical or not region.n_free or not np.isfinite(run.derivatives.hessian).all():
        return
    errors = 1 / linalg.unit_diagonal(metric(run.derivatives, free) / run.derivatives.unit)[1]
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


def _require_first_order(run: Run, criterion: Criterion, region: Region) -> None:
    """Refuse a minimum at which a nonlinear constraint ties others to a flat parameter."""
    flat = flatness.flat_parameters(run, criterion, region) if run.converged else []
    if tied := [region.parameters.names[i] for i in flat if i in region.on_curves]:
        raise UnsupportedError(
            f"The moments are flat in {tied[0]!r} at the estimate, and a nonlinear constraint "
            "involves it, so no standard error would be right. Hold it with fixed=, or write the "
            "constraint into the formula."
        )


def conclude(
    outcome: Outcome,
    criterion: Criterion,
    region: Region,
    method: Method,
    origins: tuple[FloatArray, FloatArray],
) -> tuple[Fit, list[Finding]]:
    """Verify the best run, and record it; ``origins`` are the start and the user's signs."""
    run, problem, status = outcome.run, criterion.problem, outcome.run.status
    _require_continuous(run, criterion, region.at(run.point.params))
    if run.converged:
        run = flatness.choose_equivalent(run, criterion, region, origins[1], method)
    tangent = region.at(run.point.params)
    if region.curves:
        identification.require_relevant(problem, tangent)
        _require_first_order(run, criterion, region)
    if run.converged:
        lost = lost_at_minimum(run, problem, region)
    else:
        lost = lost_on_the_way(criterion, region, origins[0])
    far: list[int] = []
    if not lost and (not (run.converged and run.curvature > LEVEL) or region.curves):
        far = require_fixed_scale(problem, tangent, run.point.params)
    full_rank = not (lost or far) and identification.require_identified(
        run, criterion, region, origins[0]
    )
    rootless = region.n_free == len(problem.names) and not run.at_root
    if lost or far:
        status = "stalled"
    elif run.converged and not (
        (full_rank or rootless) and flatness.is_true_minimum(run, criterion, region)
    ):
        status = "levelled"
    point, error = _balance(run.point, criterion, method)
    outer, inner = status == "converged", error <= _MOMENT_TOLERANCE
    if outer and point.inner is not None:
        conditioning.require_full_rank(problem, point.inner.omega)
    minima = distinct_minima(outcome, run, criterion, region) if outer and inner else ()
    if minima:
        findings = describe_minimum(run, criterion, tangent)
        findings += describe_rivals(outcome, criterion, minima)
        message = "Converged."
    else:
        status = "unbalanced" if outer else status
        findings = [
            failure(lost) if lost else describe_failure(run, status, origins[0], criterion, far)
        ]
        message = findings[0].message
    tried = len(outcome.runs) + len(outcome.remote)
    report = Convergence(outer, inner, run.iterations, tried, run.distance, error, message, minima)
    estimates = problem.parameters.basis @ point.params
    exact = tangent.on_bounds(run.resting).fixed
    if region.curves:
        exact |= region.straight.on_bounds(run.resting).fixed
    estimates[list(exact)] = list(exact.values())
    held = tuple(sorted(position for finding in findings for position in finding.held))
    solution = (point.params, estimates, point.multipliers, float(point.value))
    return Fit(problem, method, region.anchored(point.params), *solution, report, held), findings
