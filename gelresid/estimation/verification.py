"""The last checks on the best run, before it is recorded as a fit."""

from dataclasses import replace

import numpy as np

from gelresid.estimation import conditioning, diagnosis
from gelresid.estimation.criteria import Criterion, Point
from gelresid.estimation.diagnosis import Finding
from gelresid.estimation.fit import Convergence, Fit
from gelresid.estimation.method import Method
from gelresid.estimation.multipliers import Weights, solve_multipliers
from gelresid.estimation.region import Region
from gelresid.estimation.search import Outcome
from gelresid.exceptions import ConvexHullError
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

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


def conclude(
    outcome: Outcome,
    criterion: Criterion,
    region: Region,
    method: Method,
    origins: tuple[FloatArray, FloatArray],
) -> tuple[Fit, list[Finding]]:
    """Verify the best run, and record it; ``origins`` are the start and the user's signs."""
    run, problem, status = outcome.run, criterion.problem, outcome.run.status
    diagnosis.require_continuous(run, criterion, region)
    if run.converged:
        run = diagnosis.tidy(run, criterion, region, origins[1], method)
    full_rank = diagnosis.require_identified(run, criterion, region, origins[0])
    rootless = region.n_free == len(problem.names) and not run.at_root
    if run.converged and not (
        (full_rank or rootless) and diagnosis.is_true_minimum(run, criterion, region)
    ):
        status = "levelled"
    point, error = _balance(run.point, criterion, method)
    outer, inner = status == "converged", error <= _MOMENT_TOLERANCE
    if outer and point.inner is not None:
        conditioning.require_full_rank(problem, point.inner.factor @ point.inner.factor.T)
    if outer and inner:
        findings = diagnosis.describe_minimum(run, criterion, region) + diagnosis.describe_rivals(
            outcome, criterion
        )
        message = "Converged."
    else:
        status = "unbalanced" if outer else status
        findings = [diagnosis.describe_failure(run, status, origins[0], criterion)]
        message = findings[0].message
    report = Convergence(
        outer, inner, run.iterations, len(outcome.runs), run.distance, error, message
    )
    estimates = problem.parameters.basis @ point.params
    exact = region.on_bounds(run.resting).fixed
    estimates[list(exact)] = list(exact.values())
    held = tuple(sorted(position for finding in findings for position in finding.held))
    solution = (point.params, estimates, point.multipliers, float(point.value))
    return Fit(problem, method, region, *solution, report, held), findings
