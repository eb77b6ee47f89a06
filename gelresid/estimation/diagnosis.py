"""What a minimum means: mirror images, parameters without standard errors, and failures."""

from dataclasses import dataclass, replace

import numpy as np

from gelresid import checks
from gelresid.estimation import starts
from gelresid.estimation.carriers import CUE
from gelresid.estimation.criteria import Criterion, FixedWeight, Profile
from gelresid.estimation.method import Method
from gelresid.estimation.newton import Run, descend, metric
from gelresid.estimation.region import Region
from gelresid.estimation.search import Outcome, better
from gelresid.exceptions import (
    ConvergenceWarning,
    GELError,
    GELWarning,
    IdentificationWarning,
    UnsupportedError,
)
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.differences import has_jump

_FLAT = 1e-7


@dataclass(frozen=True)
class Finding:
    """A note for the summary, which is also a warning if it has a ``category``.

    ``held`` lists the parameters that it leaves with no standard error.
    """

    message: str
    category: type[GELWarning] | None
    held: tuple[int, ...] = ()


def _movable(criterion: Criterion, region: Region) -> list[int]:
    """List the free parameters that may enter nonlinearly."""
    problem = criterion.problem
    named = range(problem.parameters.n_design, len(problem.parameters.names))
    return [i for i in named if i not in problem.linear and region.directions[i].any()]


def flat_parameters(run: Run, criterion: Criterion, region: Region) -> list[int]:
    """List the parameters that have no first-order effect on the moments at this point."""
    information, hessian = run.local.information, run.local.hessian
    return [i for i in _movable(criterion, region) if information[i, i] <= _FLAT * hessian[i, i]]


def _same_moments(criterion: Criterion, run: Run, params: FloatArray) -> bool:
    try:
        with np.errstate(all="ignore"):
            probe = np.cos(np.arange(1.0, run.point.units.width + 1))
            here, there = run.point.units.project(probe), criterion.units(params).project(probe)
            return bool(np.linalg.norm(here - there) <= 1e-9 * np.linalg.norm(here))
    except GELError:
        return False


def tidy(run: Run, criterion: Criterion, region: Region, start: FloatArray, method: Method) -> Run:
    """Among equivalent minima prefer an exact zero, and otherwise the sign of the start."""
    params, flat = run.point.params, flat_parameters(run, criterion, region)
    for position in _movable(criterion, region):
        wrong_sign = params[position] * (start[position] or 1.0) < 0
        for value in [0.0] * (position in flat) + [-params[position]] * bool(wrong_sign):
            moved = params.copy()
            moved[position] = value
            inside = np.allclose(region.enter(moved), moved, rtol=1e-9, atol=0)
            if inside and _same_moments(criterion, run, moved):
                params = moved
                break
    if np.array_equal(params, run.point.params):
        return run
    again = descend(criterion, region, params, 0, max(method.tol, 1e-5), run.point.multipliers)
    if again is None or not again.converged:
        return run
    return replace(again, iterations=run.iterations)


def _singular(run: Run, directions: FloatArray) -> FloatArray | None:
    information = directions.T @ run.local.information @ directions
    vector = linalg.singular_direction(information)
    return None if vector is None else directions @ (vector / linalg.unit_diagonal(information)[1])


def require_identified(run: Run, criterion: Criterion, region: Region, start: FloatArray) -> bool:
    """Refuse a model whose Jacobian lacks rank everywhere; say whether it has it at this run."""
    if criterion.problem.affine or not region.n_free:
        return True
    held = flat_parameters(run, criterion, region) if run.converged else []
    real = [i for i in held if run.local.hessian[i, i] > 0]
    if _singular(run, region.on_bounds(run.resting).directions_holding(real)) is None:
        return True
    shift = 0.03 * np.cos(np.arange(1.0, len(start) + 1)) * np.where(start == 0, 1.0, start)
    elsewhere = descend(
        Profile(criterion.problem, CUE), region, region.enter(start + shift), 0, 0.0
    )
    if elsewhere is not None and (lost := _singular(elsewhere, region.directions)) is not None:
        scale = linalg.unit_diagonal(elsewhere.local.information)[1]
        raise starts.unidentified(criterion.problem, lost, scale)
    return False


def require_continuous(run: Run, criterion: Criterion, region: Region) -> None:
    """Refuse a user's moments that jump within a few standard errors of the estimate."""
    problem, free, params = criterion.problem, region.directions, run.point.params
    if not problem.numerical or not region.n_free or not np.isfinite(run.local.hessian).all():
        return
    errors = 1 / linalg.unit_diagonal(metric(run.local, free) / run.local.unit)[1]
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


def is_true_minimum(run: Run, criterion: Criterion, region: Region) -> bool:
    """Check that the criterion rises on both sides of a flat parameter, not just levels off."""
    for position in flat_parameters(run, criterion, region):
        for side in (0.01, -0.01):
            moved = run.point.params.copy()
            with np.errstate(all="ignore"):
                moved[position] += side / np.sqrt(run.local.hessian[position, position])
                point = criterion.evaluate(moved, run.point.multipliers)
            blocked = region.bounds and region.slack(moved).min() < 0
            if not blocked and point is not None and not point.value > run.point.value + 1e-7:
                return False
    return True


def describe_minimum(run: Run, criterion: Criterion, region: Region) -> list[Finding]:
    """Report the parameters at a verified minimum to which the usual theory does not apply."""
    names = criterion.problem.parameters.names
    findings, held = [], flat_parameters(run, criterion, region)
    if held:
        message = (
            f"The moments are flat in {checks.listing(names[i] for i in held)} at the estimate, so "
            "it has no Wald standard error, and the others are computed as if it were known. Use "
            "lr_test() or profile_conf_int()."
        )
        findings.append(Finding(message, IdentificationWarning, tuple(held)))
    resting = sorted(region.on_bounds(run.resting).fixed)
    if resting := [i for i in resting if i not in held and i not in region.fixed]:
        message = (
            f"The estimate of {checks.listing(names[i] for i in resting)} is on its bound, so it "
            "has no Wald standard error, and the others are computed as if it were known. Use "
            "profile_conf_int(), or widen the bounds."
        )
        findings.append(Finding(message, IdentificationWarning, tuple(resting)))
    if region.n_free == len(criterion.problem.names) and not run.at_root and not resting:
        weakest = [] if held else _weakest(run, criterion, region)
        message = (
            "The model is just identified, but its equations have no root that could be found; "
            "the estimate minimises the criterion instead. The Jacobian lacks rank there, so "
            f"{checks.listing(names[i] for i in held or weakest)} has no Wald standard error. "
            "Add instruments."
        )
        findings.append(Finding(message, IdentificationWarning, tuple(weakest)))
    return findings


def describe_rivals(outcome: Outcome, criterion: Criterion) -> list[Finding]:
    """Report a lower criterion that no run could verify, or else another local minimum."""
    value, problem = outcome.run.point.value, criterion.problem
    if outcome.lowest < value - 1e-4 * (1 + value) and not isinstance(criterion, FixedWeight):
        message = (
            "The estimate is a local minimum: from another start the criterion fell lower without "
            "settling. The model may be weakly identified; see robust_conf_set(), or give bounds."
        )
        return [Finding(message, ConvergenceWarning)]
    lower = [run for run in outcome.remote if run.converged and better(run, outcome.run)]
    if (rival := lower[0] if lower else outcome.rival) is None:
        return []
    values = problem.parameters.basis @ rival.point.params
    place = ", ".join(
        f"{n} = {x:.4g}" for n, x in zip(problem.parameters.names[:6], values, strict=False)
    )
    gap = 2 * abs(rival.point.value - value) / problem.sampling.overlap
    message = (
        f"The criterion has another local minimum, {'far away and lower' if lower else 'higher'} "
        f"by {gap:.3g} on the scale of LR, at {place}. To choose it, give start_params and bounds."
    )
    return [Finding(message, None)]


def _weakest(run: Run, criterion: Criterion, region: Region) -> list[int]:
    """Choose the parameter that has most to do with the least informative direction."""
    information = region.directions.T @ run.local.information @ region.directions
    scaled, scale = linalg.unit_diagonal(information)
    direction = region.directions @ (np.linalg.eigh(scaled)[1][:, 0] / scale)
    shares = np.abs(direction) * np.sqrt(run.local.information.diagonal().clip(0))
    return [max(_movable(criterion, region) or range(len(shares)), key=shares.__getitem__)]


def describe_failure(run: Run, status: str, start: FloatArray, criterion: Criterion) -> Finding:
    """Say why a run is not a verified minimum, and what to try."""
    names = criterion.problem.parameters.names
    with np.errstate(all="ignore"):
        growth = np.abs(run.point.params / start)
    grown = [name for name, g in zip(names, growth, strict=True) if 1e4 < g < np.inf]
    if status == "levelled" or grown:
        which = checks.listing(grown) if grown else "a parameter"
        reason = (
            f"the criterion keeps falling, or levels off, as {which} runs away. Give bounds or "
            "other starting values; two-step GMM is prone to this where a parameter can shrink "
            "the residual"
        )
    elif status == "iterations":
        reason = (
            f"it reached maxiter={run.iterations} about {run.distance:.2g} standard errors from a "
            "minimum. Raise maxiter, or give start_params"
        )
    elif status == "unbalanced":
        reason = (
            "the implied probabilities do not satisfy the moments accurately. Drop nearly "
            "collinear moments, or use adjust=True"
        )
    else:
        reason = (
            "no step lowers the criterion, although its gradient is not zero. Check that the "
            "moments are smooth in the parameters, or give other start_params or bounds"
        )
    return Finding(f"The fit did not converge: {reason}.", ConvergenceWarning)
