"""The starts that a search tries after its first, each kind for a batch of samples."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gelresid import checks, limits
from gelresid.estimation import nonlinear_constraints
from gelresid.estimation.constraints import Constraints
from gelresid.estimation.linear_parameters import separate, solve_linear, solve_linear_each
from gelresid.estimation.objectives import Objective
from gelresid.estimation.runs import SAME_MINIMUM, Runs
from gelresid.exceptions import GELError, InputError
from gelresid.moments.problem import Problem
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray, IntArray
from gelresid.numerics.parallel import Seed, seed_sequence

#: Rows of parameters, and the sample that owns each.
Starts = tuple[FloatArray, IntArray]

# The standard errors by which starts are moved in a nonlinear model and in a linear one, along at
# most so many directions.
_RADII, _LINEAR_RADII, _MOST_DIRECTIONS = (3.0, 10.0), (1.0, 3.0, 10.0, 50.0), 6
# The multiples of the nonlinear parameters' starts.
_FACTORS = (0.03, 0.3, 1.5, 3.0)
# The logarithm of a random start's distance, in standard errors, is uniform between these.
_NEAREST, _FARTHEST = 2.0, 2000.0


@dataclass(frozen=True)
class RandomStarts:
    """How many starts to draw, and from which stream."""

    count: int
    stream: np.random.SeedSequence


def read_starts(starts: int | None, seed: Seed) -> RandomStarts | None:
    """Check the arguments of ``fit`` that widen the search."""
    if starts is None:
        if seed is not None:
            raise InputError("seed= only governs the random starts. Give starts= too, as in 50.")
        return None
    if np.ndim(starts) or hasattr(starts, "keys"):
        raise InputError("starts is a number of random starts. For values, use start_params=.")
    limits.check_count(starts, 100_000, "starts", "A few hundred make a wide search.")
    return RandomStarts(checks.whole(starts, "starts"), seed_sequence(0 if seed is None else seed))


def gathered(starts: Iterator[FloatArray], owner: int, size: int) -> Starts:
    """Collect one sample's starts, for as long as a user's function can be evaluated at them."""
    found = list[FloatArray]()
    with contextlib.suppress(GELError):
        found.extend(starts)
    return np.reshape(found, (-1, size)), np.full(len(found), owner)


def _frames(region: Constraints, runs: Runs) -> FloatArray:
    """Give for each run uncorrelated moves of one standard error, the longest first."""
    frames = np.full((*runs.params.shape, region.n_free), np.nan)
    rows, metrics = np.flatnonzero(np.isfinite(runs.metric.sum(axis=(1, 2)))), runs.metric
    if not region.nonlinear:
        frames[rows] = nonlinear_constraints.unit_moves(metrics[rows], region.directions)
    for row in rows if region.nonlinear else ():
        frames[row] = nonlinear_constraints.unit_moves(
            metrics[row], region.at(runs.params[row]).directions
        )
    return frames


def _entered(region: Constraints, starts: Starts) -> Starts:
    """Drop the starts that are not finite, and make the rest meet the linear restrictions."""
    finite = np.isfinite(starts[0]).all(axis=1)
    params = starts[0][finite]
    if region.n_free < params.shape[1] or region.bounds:
        params = np.reshape([region.enter(row) for row in params], params.shape)
    return params, starts[1][finite]


def _solved(objective: Objective, region: Constraints, starts: Starts) -> Starts:
    """Do the same, and then solve for the linear parameters."""
    params, owners = _entered(region, starts)
    if len(params):
        params = solve_linear_each(objective.samples, region, params, owners)
    return params, owners


def _around(centres: Runs, moves: FloatArray, radii: Sequence[float]) -> Starts:
    """Go some multiples of each run's first few moves, in both directions."""
    lengths = np.outer(radii, [1, -1]).reshape(-1, 1, 1, 1)
    starts = centres.params[:, None] + lengths * moves[:, :_MOST_DIRECTIONS]
    owners = np.broadcast_to(centres.owners[:, None], starts.shape[:-1])
    return starts.reshape(-1, starts.shape[-1]), owners.ravel()


def scattered(objective: Objective, region: Constraints, centres: Runs, dense: bool) -> Starts:
    """Move some standard errors in each nonlinear parameter, and along the least certain axes.

    A linear model's ``dense`` starts also lie nearer, and between the first two axes.
    """
    frames, size = _frames(region, centres), centres.params.shape[1]
    axes = frames.swapaxes(1, 2)
    curved = [i for i in range(size) if i not in objective.problem.linear and i not in region.fixed]
    if not curved and dense and region.n_free > 1:
        diagonals = np.array([[1.0, 1.0], [1.0, -1.0]]) / np.sqrt(2) @ axes[:, :2]
        axes = np.concatenate([axes[:, :2], diagonals, axes[:, 2:]], axis=1)
    if not curved:
        return _entered(region, _around(centres, axes, _LINEAR_RADII[not dense :]))
    moves = frames[:, curved] @ axes / np.linalg.norm(frames[:, curved], axis=2, keepdims=True)
    own = _solved(objective, region, _around(centres, moves, _RADII))
    return joined([own, _entered(region, _around(centres, axes, _RADII[:1]))])


def rescaled(objective: Objective, region: Constraints, natural: Starts) -> Starts:
    """Try other orders of magnitude for the parameters that enter nonlinearly."""
    starts = np.concatenate([factor * natural[0] for factor in _FACTORS])
    return _solved(objective, region, (starts, np.tile(natural[1], len(_FACTORS))))


def reweighted(
    problem: Problem, region: Constraints, start: FloatArray, rng: np.random.Generator
) -> Iterator[FloatArray]:
    """Estimate the linear parameters again and again, with uneven random weights on the rows."""
    while problem.linear:
        weights = rng.gamma(0.4, size=problem.sampling.n_rows)
        sampling = replace(problem.sampling, weights=weights)
        yield solve_linear(replace(problem, sampling=sampling), region, start)


def on_branches(
    problem: Problem, region: Constraints, run: Runs, natural: FloatArray
) -> Iterator[FloatArray]:
    """Give points that meet nonlinear constraints, from all around the minimum without them.

    An equation such as ``a*b = 0`` has several branches, and there may be a minimum on each.
    """
    seen = []
    if run.feasible and np.isfinite(metric := run.metric).all():
        frame = nonlinear_constraints.unit_moves(metric, region.linear_part.directions)
        slopes = run.gradient @ frame / run.scale
        centre, radius = run.params - frame @ slopes, 1.0 + float(np.linalg.norm(slopes))
        seen.append(run.params)
    else:
        centre, radius, metric = (
            natural,
            3.0,
            nonlinear_constraints.metric_at(problem, region, natural),
        )
    for origin in nonlinear_constraints.origins(region, centre, metric, radius):
        start = nonlinear_constraints.project(region, origin, metric)
        gaps = () if start is None else (start - old for old in seen)
        if start is not None and all(gap @ metric @ gap > SAME_MINIMUM**2 for gap in gaps):
            seen.append(start)
            yield start


def at_random(
    objective: Objective, region: Constraints, centre: Runs, count: int, rng: np.random.Generator
) -> Starts:
    """Draw starts in any direction from a batch of one run, with the estimates' correlations.

    Every other one goes much further in the nonlinear parameters and solves for the rest, or, if
    there are none, is an estimate under random weights.
    """
    problem, params = objective.problem, centre.params[0]
    linear, second = separate(problem, region, params)[1], slice(1, None, 2)
    directions = rng.standard_normal((count, region.n_free))
    farthest = np.full(count, np.sqrt(_FARTHEST))
    farthest[second] = _FARTHEST if linear else farthest[second]
    lengths = _NEAREST * (farthest / _NEAREST) ** rng.random(count)
    directions *= (lengths / np.linalg.norm(directions, axis=1))[:, None]
    moved = params + np.nan_to_num(directions @ _frames(region, centre)[0].T)
    starts, owners = np.array([region.enter(row) for row in moved]), np.repeat(centre.owners, count)
    if linear and count > 1:
        setting = (objective.samples, region, starts[second], owners[second], linear)
        starts[second] = solve_linear_each(*setting)
    elif problem.linear:
        others = itertools.islice(reweighted(problem, region, params, rng), count // 2)
        drawn = gathered(others, 0, len(params))[0]
        starts[second][: len(drawn)] = drawn
    return starts, owners


def opposite(objective: Objective, region: Constraints, run: Runs) -> Iterator[FloatArray]:
    """Give a start on the other side of infinity, for a linear model's run that went far out.

    Rescaling the residual changes no GEL criterion, so the two ends of any line of coefficients
    meet. Under weak instruments a minimum can lie just beyond that point.
    """
    problem = objective.samples.single(run.owners)
    centre, counts = solve_linear(problem, region, run.params), problem.sampling.frequencies
    near, far = (problem.units(params).cross(counts).trace() for params in (centre, run.params))
    if (share := 30 * np.sqrt(near / far)) < 1:
        yield region.enter(centre - share * (run.params - centre))


def joined(parts: Sequence[Starts]) -> Starts:
    """Put some starts one after another."""
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def standard_errors(region: Constraints, runs: Runs) -> FloatArray:
    """Give each parameter's standard error from the Hessians at some minima."""
    free = region.linear_part.directions
    variances = ((free @ linalg.invert(free.T @ runs.hessian @ free)) * free).sum(axis=-1)
    return np.sqrt(np.abs(variances) * runs.scale[:, None])
