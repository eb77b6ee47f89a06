"""The parameters in which the moments are linear, solved for given the others."""

from collections.abc import Collection

import numpy as np

from gelresid.estimation.constraints import Constraints
from gelresid.estimation.objectives import summed
from gelresid.exceptions import GELError
from gelresid.moments.blocks import Instrumented, Positions
from gelresid.moments.problem import Problem
from gelresid.moments.samples import Samples
from gelresid.moments.stages import Stage
from gelresid.moments.values import MomentValues
from gelresid.numerics import batches, linalg
from gelresid.numerics.arrays import BoolArray, FloatArray, IntArray


def linearise(stage: Stage, params: FloatArray, probs: FloatArray) -> FloatArray:
    """Give the Jacobian of a stage's mean moments, with those means as a last column."""
    rows = []
    for block in stage.blocks:
        moments = block.at(params)
        if isinstance(block, Instrumented) and moments.affine:
            jacobian = block.mean_jacobian(probs)
        else:
            jacobian = moments.jacobian(probs)
        terms = np.column_stack([jacobian, moments.total(probs)])
        alone = block.instrumental and len(stage.blocks) == 1
        rows.append(terms if alone else terms / block.start_scales(moments, probs)[:, None])
    return np.vstack(rows)


def least_squares(
    terms: FloatArray, region: Constraints, params: FloatArray, held: list[int]
) -> FloatArray:
    """Minimise linearised moments, resting on each bound that the minimum would cross."""
    jacobian, total = terms[:, :-1], terms[:, -1]
    crossed: list[int] = []
    while True:
        narrowed = region.linear_part.on_bounds(crossed)
        origin = narrowed.project(params)
        directions = narrowed.directions_holding(held)
        slopes = jacobian @ directions
        scale = np.linalg.norm(slopes, axis=0) + (~slopes.any(axis=0))
        gap = total + jacobian @ (origin - params)
        solved = origin - directions @ (np.linalg.lstsq(slopes / scale, gap, rcond=None)[0] / scale)
        room = region.slack(solved) if region.bounds else np.zeros(1)
        if room.min() >= 0 or room.argmin() in crossed:
            return region.enter(solved)
        crossed.append(int(room.argmin()))


def solve_stage(
    problem: Problem,
    stage: Stage,
    region: Constraints,
    params: FloatArray,
    held: Collection[int] = (),
) -> FloatArray:
    """Find a stage's linear parameters, leaving all others."""
    if not (moving := sorted(stage.linear.difference(held))):
        return params
    terms = linearise(stage, params, problem.sampling.base_probs)
    if not np.isfinite(terms[:, [*moving, -1]].sum()):
        return params
    terms[:, ~np.isfinite(terms.sum(axis=0))] = 0.0
    # A later stage's parameter may follow one that a constraint ties it to.
    later = [s.linear for s in problem.stages[problem.stages.index(stage) + 1 :]]
    tied = np.abs(region.equations.matrix).sum(axis=0) > 0
    free = {*moving, *(i for linear in later for i in linear if tied[i] and i not in held)}
    others = [i for i in range(len(params)) if i not in free]
    solved = least_squares(terms, region, params, others)
    named = [i for i in moving if i >= problem.parameters.n_design and i not in region.fixed]
    if named and len(moving) > 1:
        reach = np.abs(terms[:, moving]).max(axis=0)
        if reach @ np.abs(solved[moving]) <= 1e-12 * (reach @ np.abs(params[moving])):
            # Zero solves an equation such as a*y - b*x trivially, so one parameter sets the scale.
            anchored = params.copy()
            anchored[named[0]] = params[named[0]] or 1.0
            return solve_stage(problem, stage, region, region.enter(anchored), [*held, named[0]])
    return solved


def solve_linear(
    problem: Problem, region: Constraints, params: FloatArray, held: Collection[int] = ()
) -> FloatArray:
    """Find each stage's linear parameters by least squares, leaving the other parameters."""
    params = region.enter(params)
    for stage in problem.stages:
        params = solve_stage(problem, stage, region, params, held)
    return params


def separate(
    problem: Problem, region: Constraints, params: FloatArray
) -> tuple[list[int], list[int]]:
    """List the free nonlinear parameters of the blocks that have linear ones too, and the latter.

    Both lists are empty if the model is not separable in this way.
    """
    outer, linear = set[int](), set[int]()
    for block in [own.with_score(None) for own in problem.equation_blocks] or problem.parts:
        if block.positions - (curved := block.curved(params)):
            outer, linear = outer | curved, linear | (block.positions - curved)
    linear = linear.union(problem.linear) - outer - set(region.fixed)
    outer -= set(region.fixed)
    return (sorted(outer), sorted(linear)) if outer and linear else ([], [])


def _linear_moments(problem: Problem, moving: Positions) -> BoolArray:
    """Mark the moments that are linear in some parameters, or all if none is known to be."""
    curved = [bool(block.nonlinear(moving)) for block in problem.parts]
    marked = np.repeat(curved, [block.width for block in problem.parts])
    if problem.mixing is not None:
        marked = np.abs(problem.mixing) @ marked > 0
    return ~marked | marked.all()


def solve_linear_each(
    samples: Samples,
    region: Constraints,
    params: FloatArray,
    owners: IntArray,
    linear: Collection[int] | None = None,
) -> FloatArray:
    """Take Gauss-Newton steps in the linear parameters, from each row of a batch.

    For one equation a step is two-stage least squares. ``linear`` may list parameters that are
    linear only while the rest are held, as ``separate`` does.
    """
    problem = samples.problem
    moving = problem.linear if linear is None else linear
    free = region.linear_part.directions_holding(
        [i for i in range(params.shape[1]) if i not in moving]
    )

    rows = _linear_moments(problem, frozenset(moving))

    def terms(units: MomentValues, counts: FloatArray) -> tuple[FloatArray, ...]:
        slopes, total = units.jacobian(counts) @ free, units.total(counts)
        if problem.instrumental:
            return slopes, total
        sizes = linalg.unit_diagonal(units.cross(counts))[1]
        return (slopes / sizes[..., None])[..., rows, :], (total / sizes)[..., rows]

    for _ in range((1 if problem.instrumental else 2) if free.size else 0):
        try:
            slopes, total = summed(samples, params, owners, terms)
        except GELError:
            break
        inverse = linalg.invert(slopes.swapaxes(1, 2) @ slopes)
        moves = batches.total(inverse, batches.combine(total, slopes))
        params = params - np.where(np.isfinite(moves), moves, 0.0) @ free.T
    return np.array([region.enter(row) for row in params]) if region.bounds else params
