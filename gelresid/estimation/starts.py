"""Starting values: consistent ones first, and scattered ones for a doubtful fit."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from gelresid.estimation.criteria import FixedWeight
from gelresid.estimation.newton import Run, descend, metric
from gelresid.estimation.region import Region
from gelresid.exceptions import DataError
from gelresid.moments.problem import Problem
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

_MOST_DIRECTIONS = 6


def plausible(statistic: float, df: int) -> bool:
    """Tell whether a chi-squared statistic is one that a true model could well give."""
    return df > 0 and statistic <= special.chdtri(df, 1e-3)


def solve_linear(
    problem: Problem, region: Region, params: FloatArray, held: tuple[int, ...] = ()
) -> FloatArray:
    """Find the linear coefficients by two-stage least squares, leaving the other parameters."""
    params = region.enter(params)
    others = [i for i in range(len(params)) if i not in problem.linear or i in held]
    if problem.main is None or len(others) == len(params):
        return params
    moments, weights = problem.main.at(params), problem.sampling.base_probs
    jacobian, total = moments.jacobian(weights), moments.total(weights)
    if not np.isfinite(jacobian[:, problem.linear].sum() + total.sum()):
        return params
    jacobian[:, ~np.isfinite(jacobian.sum(axis=0))] = 0.0
    crossed: list[int] = []
    while True:
        narrowed = region.on_bounds(crossed)
        origin = narrowed.project(params)
        directions = narrowed.directions_holding(others)
        slopes = jacobian @ directions
        scale = np.linalg.norm(slopes, axis=0) + (~slopes.any(axis=0))
        gap = total + jacobian @ (origin - params)
        solved = origin - directions @ (np.linalg.lstsq(slopes / scale, gap, rcond=None)[0] / scale)
        room = region.slack(solved) if region.bounds else np.zeros(1)
        if room.min() >= 0 or room.argmin() in crossed:
            return region.enter(solved)
        crossed.append(int(room.argmin()))


def require_imperfect_fit(problem: Problem, params: FloatArray) -> None:
    """Refuse residuals that are only rounding, which leave nothing to weight."""
    if problem.main is None:
        return
    expansion = problem.main.expression.at(params)
    with np.errstate(all="ignore"):
        size = np.linalg.norm(params @ expansion.gradient)
        exact = np.linalg.norm(expansion.values) <= 1e-12 * size < np.inf
    if exact:
        raise DataError(
            "The residuals are all zero: the response is constant, or the model fits it "
            "perfectly. Check that the left side varies and is not also among the regressors."
        )


def cue_statistic(problem: Problem, params: FloatArray) -> float:
    """Give the continuous-updating statistic, allowing for redundant moments."""
    counts = problem.sampling.frequencies
    with np.errstate(all="ignore"):
        units = problem.units(params)
        spread, scale = linalg.unit_diagonal(units.cross(counts))
        total = units.total(counts) / scale
    if not np.isfinite(spread.sum() + total.sum()):
        return np.inf
    spread.flat[:: len(spread) + 1] += 1e-13
    return float(total @ np.linalg.solve(spread, total))


def fixed_weight_run(problem: Problem, region: Region, start: FloatArray, tol: float) -> Run | None:
    """Minimise with the two-stage least squares weight, or else each moment on its own scale."""
    weight = np.eye(len(problem.names))
    if not problem.instrumental:
        spread = problem.units(start).cross(problem.sampling.frequencies)
        weight /= linalg.unit_diagonal(spread)[1] ** 2
    run = descend(FixedWeight(problem, weight), region, start, 60, tol)
    if run is not None:
        require_imperfect_fit(problem, run.point.params)
    return run


def first_starts(problem: Problem, region: Region, given: dict[int, float]) -> list[FloatArray]:
    """List the natural starts, the most promising first."""
    parameters = problem.parameters
    values = parameters.start.copy()
    values[list(given)] = list(given.values())
    origin = parameters.to_solver(values)
    held = tuple(i for i in given if i in problem.linear)
    starts = [solve_linear(problem, region, origin, held)]
    if region.n_free and (held or not problem.affine):
        statistic = cue_statistic(problem, starts[0])
        sound = plausible(statistic, len(problem.names)) or statistic < 0.03 * problem.sampling.size
    else:
        statistic, sound = 0.0, True
    if held and not sound:
        starts.append(solve_linear(problem, region, origin))
    require_imperfect_fit(problem, starts[-1])
    if problem.affine or sound:
        return starts
    # Far from the truth the GEL criterion is flat, and a fixed weight is the better guide.
    run = fixed_weight_run(problem, region, starts[-1], 1e-3)
    if run is not None and run.converged and cue_statistic(problem, run.point.params) < statistic:
        return [run.point.params, *starts]
    return starts


def rescaled_starts(
    problem: Problem, region: Region, start: FloatArray, factors: Sequence[float]
) -> Iterator[FloatArray]:
    """Try other orders of magnitude for the parameters that enter nonlinearly."""
    if len(problem.linear) < len(start):
        for factor in factors:
            yield solve_linear(problem, region, start * factor)


def scattered_starts(
    problem: Problem, region: Region, run: Run, radii: Sequence[float]
) -> Iterator[FloatArray]:
    """Move several standard errors from the end of a run, in the least certain directions."""
    centre, directions = run.point.params, region.directions
    scaled, scale = linalg.unit_diagonal(metric(run.derivatives, directions) / run.derivatives.unit)
    if not np.isfinite(scaled).all():
        return
    covariance = np.linalg.pinv(scaled, hermitian=True) / np.outer(scale, scale)
    covariance = directions @ covariance @ directions.T
    curved = [i for i in range(len(centre)) if i not in problem.linear and covariance[i, i] > 0]
    if curved:
        moves = [covariance[i] / np.sqrt(covariance[i, i]) for i in curved]
    else:
        variances, axes = np.linalg.eigh(covariance)
        moves = list((axes * np.sqrt(variances.clip(0))).T[::-1][: region.n_free])
        if len(moves) > 1:
            moves[2:2] = [(moves[0] + side * moves[1]) / np.sqrt(2) for side in (1, -1)]
    for radius in radii:
        for move in moves[:_MOST_DIRECTIONS]:
            start = centre + radius * move
            yield solve_linear(problem, region, start) if curved else region.enter(start)
