"""Points on the surface that nonlinear equations leave, and a criterion's curvature along it.

Distances are in the metric of the criterion, so that neither the units of the data nor those of an
equation decide which way a point moves.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gelresid import checks
from gelresid.estimation.lagrangian import Derivatives
from gelresid.estimation.region import Region
from gelresid.exceptions import InputError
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


def spread(gauge: FloatArray, directions: FloatArray) -> FloatArray:
    """Span some directions by moves of unit length that are orthogonal in a metric."""
    scaled, scale = linalg.unit_diagonal(directions.T @ gauge @ directions)
    values, axes = np.linalg.eigh(scaled)
    return directions / scale @ axes / np.sqrt(values.clip(_RIDGE))


def gauge_at(problem: Problem, region: Region, params: FloatArray) -> FloatArray:
    """Give the information in the moments, as a metric where no criterion is known to be finite.

    Parameters that enter nonlinearly are left unrelated to the rest, unless the curves have them.
    """
    units, counts = problem.units(params), problem.sampling.frequencies
    omega, scale = linalg.unit_diagonal(units.cross(counts))
    jacobian = units.jacobian(counts) / scale[:, None]
    information = jacobian.T @ linalg.invert(omega + _RIDGE * np.eye(len(omega))) @ jacobian
    related = np.isin(np.arange(len(params)), [*problem.linear, *region.on_curves])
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


def _solve(region: Region, params: FloatArray, frame: FloatArray) -> FloatArray | None:
    """Meet the curves by Newton's method within a frame; None unless that ends at a simple root."""
    moves = region.parameters.basis @ frame
    moves[list(region.straight.fixed)] = 0.0
    own = [moves[curve.function.positions] for curve in region.curves]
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


def _on_a_pole(region: Region, params: FloatArray, gauge: FloatArray) -> bool:
    """Tell whether the curves hold only because a denominator that was cleared is zero."""
    if not (divisors := [divisor for curve in region.curves for divisor in curve.divisors]):
        return False
    values = region.user_values(params)
    moves = region.parameters.basis / linalg.unit_diagonal(gauge)[1]
    expansions = (divisor.expand(values) for divisor in divisors)
    return any(not abs(v) > _POLE * np.linalg.norm(slope @ moves) for v, slope, _ in expansions)


def _touching(region: Region, params: FloatArray) -> list[int]:
    return np.flatnonzero(region.slack(params) <= 0).tolist() if region.bounds else []


def _land_from(
    region: Region, params: FloatArray, gauge: FloatArray, held: list[int]
) -> FloatArray | None:
    for _ in range(2 * len(region.bounds) + 1):
        narrowed = region.on_bounds(held)
        frame = spread(gauge, narrowed.straight.directions)
        if (landed := _solve(narrowed, narrowed.project(params), frame)) is None:
            if len(held) < 2:
                return None
            held = held[1:]
            continue
        if not region.bounds or (room := region.slack(landed)).min() >= 0:
            return None if _on_a_pole(region, landed, gauge) else landed
        params, held = landed, [*held, int(room.argmin())]
    return None


@np.errstate(all="ignore")
def land(region: Region, params: FloatArray, gauge: FloatArray) -> FloatArray | None:
    """Move to a nearby point of the region, keeping if possible to the bounds that are touched."""
    if not np.isfinite(gauge).all() or not np.isfinite(params).all():
        return None
    touching = _touching(region, params)
    landed = _land_from(region, params, gauge, touching)
    return _land_from(region, params, gauge, []) if landed is None and touching else landed


def origins(
    region: Region, centre: FloatArray, gauge: FloatArray, radius: float
) -> Iterator[FloatArray]:
    """Give points around a centre, and its mirror images, which may lead to other branches."""
    yield centre
    if not np.isfinite(gauge).all():
        return
    frame, basis = spread(gauge, region.straight.directions), region.parameters.basis
    positions = [i for i in region.on_curves if i not in region.straight.fixed][:_MOST_PARAMETERS]
    rows, values = basis[positions] @ frame, basis[positions] @ centre
    errors = np.linalg.norm(rows, axis=1)
    for row, error, value in zip(rows, errors, values, strict=True):
        for change in (radius * error, -radius * error, -2 * value):
            yield centre + frame @ row * change / error**2
    if len(positions) > 1:
        inverse = np.linalg.pinv(rows / errors[:, None])
        for change in (-2 * values / errors, *np.outer([radius, -radius], np.ones(len(rows)))):
            yield centre + frame @ inverse @ change


def land_anywhere(region: Region, params: FloatArray, gauge: FloatArray) -> FloatArray | None:
    """Move to a nearby point of the region, or failing that to any that can be found."""
    around = itertools.chain.from_iterable(origins(region, params, gauge, r) for r in (3.0, 100.0))
    return next((p for start in around if (p := land(region, start, gauge)) is not None), None)


@np.errstate(all="ignore")
def require_solvable(problem: Problem, region: Region, starts: Sequence[FloatArray]) -> None:
    """Refuse nonlinear equations to which none of some starts leads."""
    if not region.curves:
        return
    for start in starts:
        gauge = np.nan_to_num(gauge_at(problem, region, start), posinf=0.0, neginf=0.0)
        if land_anywhere(region, start, gauge) is not None:
            return
    raise InputError(
        f"No parameters were found that satisfy {checks.joined(region.describe())}"
        f"{' within the bounds' * bool(region.bounds)}. Check that there are some, and that no "
        "equation follows from the others or has a zero derivative where it holds: write a = b "
        "for (a - b)^2 = 0. Otherwise give the fit start_params that nearly satisfy them."
    )


def along_curves(
    region: Region, params: FloatArray, derivatives: Derivatives, gauge: FloatArray
) -> Derivatives:
    """Give the Hessian of the Lagrangian, which along the tangent is that on the surface."""
    basis, (_, gradients, hessians) = region.parameters.basis, region.expand(params)
    for held in (_touching(region, params), []):
        frame = spread(gauge, region.straight.on_bounds(held).directions)
        if (inverse := _right_inverse(_net(gradients, basis @ frame))) is not None:
            break
    else:
        return replace(derivatives, hessian=derivatives.hessian * np.nan)
    hessian, multipliers = derivatives.hessian, derivatives.gradient @ frame @ inverse
    for curve, multiplier, bend in zip(region.curves, multipliers, hessians, strict=True):
        rows = basis[curve.function.positions]
        hessian = hessian - multiplier * rows.T @ bend @ rows
    return replace(derivatives, hessian=hessian)


def sag(
    region: Region, params: FloatArray, covariance: FloatArray, held: Sequence[int]
) -> FloatArray:
    """Give the mean move off the tangent that keeps estimates with a covariance on the surface.

    It is determined only up to a move along the tangent.
    """
    basis, (_, gradients, hessians) = region.parameters.basis, region.expand(params)
    rows = [basis[curve.function.positions] for curve in region.curves]
    gaps = np.array([(r @ covariance @ r.T * h).sum() for r, h in zip(rows, hessians, strict=True)])
    free = region.straight.directions_holding(held)
    slopes = _net(gradients, basis @ free)
    lengths = np.linalg.norm(slopes, axis=1)
    moving = lengths > 0
    scaled = slopes[moving] / lengths[moving, None]
    return free @ np.linalg.lstsq(scaled, -gaps[moving] / lengths[moving] / 2, rcond=None)[0]
