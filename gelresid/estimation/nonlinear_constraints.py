"""Points on the surface that nonlinear equations leave, and a criterion's curvature along it.

Distances are in the metric of the criterion, so that neither the units of the data nor those of an
equation decide which way a point moves.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from gelresid import checks
from gelresid.estimation.constraints import Constraints
from gelresid.estimation.runs import Runs
from gelresid.exceptions import GELError, InputError
from gelresid.moments.problem import Problem
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

# The moments need determine the parameters only along the surface, so a metric may be singular.
_RIDGE = 1e-10
# In standard errors: a Newton step that leaves only rounding, and a divisor that counts as zero.
_ARRIVED, _POLE = 1e-7, 1e-10
# The share by which a last step may change the equations' derivatives. It does not fall towards a
# root at which they vanish, where the equations would restrict more than their number says.
_REGULAR = 1e-4
_STEPS, _PLAIN_STEPS, _HALVINGS = 60, 6, 12
_MOST_PARAMETERS = 8


def unit_moves(metric: FloatArray, directions: FloatArray) -> FloatArray:
    """Span some directions by moves of unit length that are orthogonal in a metric, or in each."""
    scaled, scale = linalg.unit_diagonal(directions.T @ metric @ directions)
    values, axes = np.linalg.eigh(scaled)
    return directions / scale[..., None, :] @ axes / np.sqrt(values.clip(_RIDGE))[..., None, :]


def metric_at(problem: Problem, region: Constraints, params: FloatArray) -> FloatArray:
    """Give the information in the moments, as a metric where no criterion is known to be finite.

    Parameters that enter nonlinearly are left unrelated to the rest, unless the curves have them.
    """
    units, counts = problem.units(params), problem.sampling.frequencies
    omega, scale = linalg.unit_diagonal(units.cross(counts))
    jacobian = units.jacobian(counts) / scale[:, None]
    information = jacobian.T @ linalg.invert(omega + _RIDGE * np.eye(len(omega))) @ jacobian
    related = np.isin(np.arange(len(params)), [*problem.linear, *region.in_nonlinear])
    related[: problem.parameters.n_design] = True
    return information * (np.outer(related, related) | np.eye(len(params), dtype=bool))


def _right_inverse(rows: FloatArray) -> FloatArray | None:
    """Give the matrix that solves equations by the shortest move; None if they are dependent."""
    lengths = np.linalg.norm(rows, axis=1)
    if len(rows) > rows.shape[1] or not (np.isfinite(lengths).all() and lengths.all()):
        return None
    left, values, right = np.linalg.svd(rows / lengths[:, None], full_matrices=False)
    return right.T / values @ left.T / lengths if values[-1] > 1e-9 else None


def _net(gradients: FloatArray, moves: FloatArray) -> FloatArray:
    """Give the derivatives along some moves, with zero for those that only rounding leaves."""
    slopes = gradients @ moves
    return np.where(np.abs(slopes) <= 1e-13 * (np.abs(gradients) @ np.abs(moves)), 0.0, slopes)


def _stiffened(slopes: FloatArray, bends: FloatArray, weights: FloatArray) -> FloatArray | None:
    """Give a right inverse whose moves avoid the directions in which the equations bend most."""
    values, axes = np.linalg.eigh(bends)
    stiffness = np.einsum("k,kij,kj,klj->il", np.abs(weights), axes, np.abs(values), axes)
    if not np.isfinite(stiffness).all():
        return None
    values, axes = np.linalg.eigh(stiffness)
    frame = axes / np.sqrt(1 + values.clip(0))
    return None if (inverse := _right_inverse(slopes @ frame)) is None else frame @ inverse


def _solve(region: Constraints, params: FloatArray, frame: FloatArray) -> FloatArray | None:
    """Meet the curves by Newton's method within a frame; None unless that ends at a simple root."""
    moves = region.parameters.basis @ frame
    moves[list(region.linear_part.fixed)] = 0.0
    own = [moves[curve.function.positions] for curve in region.nonlinear]
    gaps, gradients, hessians = region.expand(params)
    for number in range(_STEPS):
        slopes = _net(gradients, moves)
        bends = np.array([m.T @ hessian @ m for m, hessian in zip(own, hessians, strict=True)])
        if not np.isfinite(gaps.sum() + bends.sum()) or (inverse := _right_inverse(slopes)) is None:
            return None
        step = -inverse @ gaps
        if (
            np.linalg.norm(step) <= _ARRIVED
            and np.linalg.norm(inverse @ (bends @ step)) <= _REGULAR
        ):
            return params + frame @ step
        if number >= _PLAIN_STEPS:
            # The shortest steps zigzag towards a thin, closed surface.
            weights = step @ inverse * min(4.0 ** (number - _PLAIN_STEPS), 1e8)
            if (inverse := _stiffened(slopes, bends, weights)) is None:
                return None
            step = -inverse @ gaps
        for halving in range(_HALVINGS):
            trial = params + frame @ step * 0.25**halving
            gaps, gradients, hessians = region.expand(trial)
            if np.linalg.norm(inverse @ gaps) < np.linalg.norm(step):
                break
        else:
            return None
        params = trial
    return None


def _on_a_pole(region: Constraints, params: FloatArray, metric: FloatArray) -> bool:
    """Tell whether the curves hold only because a denominator that was cleared is zero."""
    if not (divisors := [divisor for curve in region.nonlinear for divisor in curve.divisors]):
        return False
    values = region.user_values(params)
    moves = region.parameters.basis / linalg.unit_diagonal(metric)[1]
    expansions = (divisor.expand(values) for divisor in divisors)
    return any(not abs(v) > _POLE * np.linalg.norm(slope @ moves) for v, slope, _ in expansions)


def _touching(region: Constraints, params: FloatArray) -> list[int]:
    return np.flatnonzero(region.slack(params) <= 0).tolist() if region.bounds else []


def _project_holding(
    region: Constraints, params: FloatArray, metric: FloatArray, held: list[int]
) -> FloatArray | None:
    for _ in range(2 * len(region.bounds) + 1):
        narrowed = region.on_bounds(held)
        frame = unit_moves(metric, narrowed.linear_part.directions)
        if (found := _solve(narrowed, narrowed.project(params), frame)) is None:
            if len(held) < 2:
                return None
            held = held[1:]
            continue
        if not region.bounds or (room := region.slack(found)).min() >= 0:
            return None if _on_a_pole(region, found, metric) else found
        params, held = found, [*held, int(room.argmin())]
    return None


@np.errstate(all="ignore")
def project(region: Constraints, params: FloatArray, metric: FloatArray) -> FloatArray | None:
    """Move to a nearby point of the region, keeping if possible to the bounds that are touched."""
    if not np.isfinite(metric).all() or not np.isfinite(params).all():
        return None
    touching = _touching(region, params)
    found = _project_holding(region, params, metric, touching)
    return _project_holding(region, params, metric, []) if found is None and touching else found


def origins(
    region: Constraints, centre: FloatArray, metric: FloatArray, radius: float
) -> Iterator[FloatArray]:
    """Give points around a centre, and its mirror images, which may lead to other branches."""
    yield centre
    if not np.isfinite(metric).all():
        return
    frame, basis = unit_moves(metric, region.linear_part.directions), region.parameters.basis
    positions = [i for i in region.in_nonlinear if i not in region.linear_part.fixed][
        :_MOST_PARAMETERS
    ]
    rows, values = basis[positions] @ frame, basis[positions] @ centre
    errors = np.linalg.norm(rows, axis=1)
    for row, error, value in zip(rows, errors, values, strict=True):
        for change in (radius * error, -radius * error, -2 * value):
            yield centre + frame @ row * change / error**2
    if len(positions) > 1:
        inverse = np.linalg.pinv(rows / errors[:, None])
        for change in (-2 * values / errors, *np.outer([radius, -radius], np.ones(len(rows)))):
            yield centre + frame @ inverse @ change


def project_from_anywhere(
    region: Constraints, params: FloatArray, metric: FloatArray
) -> FloatArray | None:
    """Move to a nearby point of the region, or failing that to any that can be found."""
    around = itertools.chain.from_iterable(origins(region, params, metric, r) for r in (3.0, 100.0))
    return next((p for start in around if (p := project(region, start, metric)) is not None), None)


@np.errstate(all="ignore")
def require_solvable(problem: Problem, region: Constraints, starts: Sequence[FloatArray]) -> None:
    """Refuse nonlinear equations to which none of some starts leads."""
    if not region.nonlinear:
        return
    for start in starts:
        metric = np.nan_to_num(metric_at(problem, region, start), posinf=0.0, neginf=0.0)
        if project_from_anywhere(region, start, metric) is not None:
            return
    raise InputError(
        f"No parameters were found that satisfy {checks.joined(region.describe())}"
        f"{' within the bounds' * bool(region.bounds)}. Check that there are some, and that no "
        "equation follows from the others or has a zero derivative where it holds: write a = b "
        "for (a - b)^2 = 0. Otherwise give the fit start_params that nearly satisfy them."
    )


def projected_start(problem: Problem, region: Constraints, start: FloatArray) -> FloatArray:
    """Move a start to the nonlinear constraints, or give NaN if no way there is found."""
    try:
        found = project_from_anywhere(region, start, metric_at(problem, region, start))
    except GELError:
        found = None
    return start * np.nan if found is None else found


def lagrangian_hessian(region: Constraints, run: Runs) -> FloatArray:
    """Give the Hessian of the Lagrangian, which along the tangent is that on the surface."""
    if not region.nonlinear or not np.isfinite(metric := run.metric).all():
        return run.hessian
    basis, (_, gradients, hessians) = region.parameters.basis, region.expand(run.params)
    for held in (_touching(region, run.params), []):
        frame = unit_moves(metric, region.linear_part.on_bounds(held).directions)
        if (inverse := _right_inverse(_net(gradients, basis @ frame))) is not None:
            break
    else:
        return run.hessian * np.nan
    hessian, multipliers = run.hessian, run.gradient @ frame @ inverse
    for curve, multiplier, own in zip(region.nonlinear, multipliers, hessians, strict=True):
        rows = basis[curve.function.positions]
        hessian = hessian - multiplier * rows.T @ own @ rows
    return hessian


def curvature_bias(
    region: Constraints, params: FloatArray, covariance: FloatArray, held: Sequence[int]
) -> FloatArray:
    """Give the mean move off the tangent that keeps estimates with a covariance on the surface.

    It is determined only up to a move along the tangent.
    """
    basis, (_, gradients, hessians) = region.parameters.basis, region.expand(params)
    rows = [basis[curve.function.positions] for curve in region.nonlinear]
    gaps = np.array([(r @ covariance @ r.T * h).sum() for r, h in zip(rows, hessians, strict=True)])
    free = region.linear_part.directions_holding(held)
    slopes = _net(gradients, basis @ free)
    lengths = np.linalg.norm(slopes, axis=1)
    moving = lengths > 0
    scaled = slopes[moving] / lengths[moving, None]
    return free @ np.linalg.lstsq(scaled, -gaps[moving] / lengths[moving] / 2, rcond=None)[0]
