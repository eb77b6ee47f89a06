"""Consistent starting values, found block by block."""

import contextlib
from collections.abc import Collection, Iterator

import numpy as np
from scipy import special

from gelresid.estimation.carriers import EL
from gelresid.estimation.constraints import Constraints
from gelresid.estimation.linear_parameters import (
    separate,
    solve_linear,
    solve_linear_each,
    solve_stage,
)
from gelresid.estimation.minimise import minimise_one
from gelresid.estimation.objectives import GELObjective, GMMObjective
from gelresid.estimation.runs import Runs
from gelresid.exceptions import GELError
from gelresid.moments.problem import Problem
from gelresid.moments.samples import Samples
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

# Multiples of a nonlinear parameter's start, or of 1 if that is zero, to try when the start fails.
_FACTORS = (1.0, -1.0, 1e-2, 1e2, 1e-5, 1e5, -1e-3, -1e3, 1e-10, 1e10)
# The continuous-updating statistic never passes the number of units, so above this share of them
# it says little, even where a small sample makes it look plausible.
_SATURATED = 0.5


def plausible(statistic: float, df: int) -> bool:
    """Tell whether a chi-squared statistic is one that a true model could well give."""
    return df > 0 and statistic <= special.chdtri(df, 1e-3)


def cue_statistic(problem: Problem, params: FloatArray) -> float:
    """Give the continuous-updating statistic, allowing for redundant moments."""
    counts = problem.sampling.frequencies
    with np.errstate(all="ignore"):
        units = problem.units(params)
        omega, scale = linalg.unit_diagonal(units.cross(counts))
        total = units.total(counts) / scale
    if not np.isfinite(omega.sum() + total.sum()):
        return np.inf
    omega.flat[:: len(omega) + 1] += 1e-13
    return float(total @ np.linalg.solve(omega, total))


def _is_close(problem: Problem, statistic: float, n_free: int) -> bool:
    """Tell from the continuous-updating statistic whether a start is near enough to a solution."""
    size = problem.sampling.size
    if n_free >= len(problem.names) and not problem.instrumental:
        return statistic < 1.0
    saturated = statistic > _SATURATED * size
    return statistic < 0.03 * size or (plausible(statistic, len(problem.names)) and not saturated)


def _rests_on_one_unit(problem: Problem, params: FloatArray) -> bool:
    """Tell whether one unit has all the variance of some moment, which makes CUE look small."""
    units, counts = problem.units(params), problem.sampling.frequencies
    leverages = counts * units.squares(linalg.invert(units.cross(counts)))
    return bool(leverages.max() > 0.999)


def _is_feasible(problem: Problem, params: FloatArray) -> bool:
    return GELObjective(problem, EL).at(params) is not None


def fixed_weight_run(
    problem: Problem, region: Constraints, start: FloatArray, tol: float, efficient: bool = False
) -> Runs | None:
    """Minimise with the two-stage least squares weight, or else each moment on its own scale.

    An ``efficient`` weight also allows for the moments' correlations at the start.
    """
    weight = problem.first_weight() if problem.instrumental else np.eye(len(problem.names))
    if not problem.instrumental:
        omega = problem.units(start).cross(problem.sampling.frequencies)
        correlations, scale = linalg.unit_diagonal(omega)
        if efficient:
            weight = linalg.invert(correlations + 1e-10 * weight)
        weight = weight / scale / scale[:, None]
    return minimise_one(GMMObjective(problem, weight), region, start, 60, tol)


def _two_step_gmm(problem: Problem, region: Constraints, start: FloatArray) -> FloatArray | None:
    """Give a GMM estimate, with the second step only if the moments nearly hold after it.

    Far from the truth the GEL criterion is flat or infinite, so a fixed weight guides better.
    """
    for _ in range(1 if problem.instrumental else 3):
        if (first := fixed_weight_run(problem, region, start, 1e-3)) is None:
            return None
        # From a distant start the moments' scales are wrong, so an unfinished run takes new ones.
        start = first.params
        if first.converged:
            break
    else:
        return None
    second = None if problem.instrumental else fixed_weight_run(problem, region, start, 1e-3, True)
    if second is None or not second.converged:
        return start
    close = _is_close(problem, cue_statistic(problem, second.params), region.n_free)
    return second.params if close else start


def other_scales(problem: Problem, region: Constraints, params: FloatArray) -> Iterator[FloatArray]:
    """Give a start, and then other signs and sizes for its nonlinear parameters."""
    yield params
    values = region.parameters.basis @ params
    free = [i for i in range(len(params)) if i not in region.fixed]
    # With none that is nonlinear, the first named one may still set the scale of an equation.
    varied = [i for i in free if i not in problem.linear]
    varied = varied or [i for i in free if i >= region.parameters.n_design][:1]
    for factor in _FACTORS if varied and not problem.instrumental else ():
        moved = values.copy()
        moved[varied] = factor * np.where(values == 0, 1.0, values)[varied]
        if not np.array_equal(moved, values):
            with contextlib.suppress(GELError):
                yield solve_linear(problem, region, region.parameters.to_solver(moved))


def fixed_weight_starts(
    problem: Problem, region: Constraints, params: FloatArray
) -> Iterator[FloatArray]:
    """Give GMM estimates from a start, and then from rescalings of it, for as long as asked."""
    for trial in other_scales(problem, region, params) if region.n_free else ():
        # A user's function may fail at parameters that the user never proposed.
        with contextlib.suppress(GELError):
            if (found := _two_step_gmm(problem, region, trial)) is not None:
                yield found


def joint_start(problem: Problem, region: Constraints, params: FloatArray) -> Iterator[FloatArray]:
    """Give one GMM step on all the moments as written, which stages would not have led to."""
    if not problem.instrumental:
        with contextlib.suppress(GELError):
            run = fixed_weight_run(problem.only(problem.parts), region, params, 1e-3)
            if run is not None and run.converged:
                yield run.params


def _approach(
    problem: Problem, region: Constraints, params: FloatArray, moving: Collection[int]
) -> FloatArray:
    """Move some parameters until the moments nearly hold, or as near to that as they come."""
    best, lowest = params, cue_statistic(problem, params)
    if _is_close(problem, lowest, len(set(moving).difference(region.fixed))):
        return best
    region = region.moving_only(moving, params)
    for found in fixed_weight_starts(problem, region, params):
        statistic = cue_statistic(problem, found)
        if statistic < lowest * (1 - 1e-9) and not _rests_on_one_unit(problem, found):
            best, lowest = found, statistic
        if _is_close(problem, lowest, region.n_free):
            break
    return best


def _blockwise(problem: Problem, region: Constraints, params: FloatArray) -> FloatArray:
    """Let each stage start its own parameters, and then all the moments refine them together."""
    if len(problem.parts) > 1:
        for stage in problem.stages:
            params = solve_stage(problem, stage, region, params)
            alone = problem.only(stage.blocks)
            if stage.linear != stage.positions and len(alone.names) >= len(stage.positions):
                params = _approach(alone, region, params, stage.positions)
    return _approach(problem, region, params, range(len(params)))


def starts_from(
    problem: Problem, region: Constraints, origin: FloatArray, held: Collection[int] = ()
) -> list[FloatArray]:
    """List starts, the most promising first; the last keeps the origin's nonlinear parameters."""
    starts = [solve_linear(problem, region, origin, held)]
    if not region.n_free or (problem.is_linear and not held):
        return starts
    statistic = cue_statistic(problem, starts[0])
    close = _is_close(problem, statistic, region.n_free)
    # Among many moments that hold, one can be wholly on one side of zero and go unnoticed.
    usable = problem.instrumental or (
        statistic < _SATURATED * problem.sampling.size and _is_feasible(problem, starts[0])
    )
    if close and usable:
        return starts
    if held and not close:
        starts.append(solve_linear(problem, region, origin))
    if problem.is_linear:
        return starts
    base = starts[-1]
    if linear := separate(problem, region, base)[1]:
        # GMM can drive the nonlinear parameters to wherever they shrink the moments, so the others
        # are first brought to the data's units.
        setting = (Samples(problem), region, base[None], np.arange(1), linear)
        projected = solve_linear_each(*setting)[0]
        lower = cue_statistic(problem, projected)
        if _is_close(problem, lower, region.n_free) and _is_feasible(problem, projected):
            return [projected, *starts]
        if lower < statistic * (1 - 1e-9):
            base, statistic, starts = projected, lower, [projected, *starts]
    if usable:
        # A rejected model can have several minima, so a usable start keeps its neighbourhood.
        run = fixed_weight_run(problem, region, base, 1e-3)
        found = run.params if run is not None and run.converged else base
    else:
        found = _blockwise(problem, region, base)
    if found is base or cue_statistic(problem, found) > statistic:
        return starts
    return [found, *starts]


def first_starts(
    problem: Problem, region: Constraints, given: dict[int, float]
) -> list[FloatArray]:
    """List the starts that follow from the model's own values and the ``given`` ones."""
    values = problem.parameters.start.copy()
    values[list(given)] = list(given.values())
    held = [i for i in given if i in problem.linear]
    return starts_from(problem, region, problem.parameters.from_user(values), held)
