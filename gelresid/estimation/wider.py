"""The search from random starts that ``fit(starts=n)`` adds to the usual one."""

import contextlib
from dataclasses import dataclass

import numpy as np

from gelresid import checks, limits
from gelresid.estimation import scatter
from gelresid.estimation.carriers import CUE
from gelresid.estimation.criteria import Criterion, Profile
from gelresid.estimation.feasibility import by_mirroring
from gelresid.estimation.method import Method
from gelresid.estimation.newton import Run, descend, metric
from gelresid.estimation.region import Region
from gelresid.estimation.search import Exploration, Outcome
from gelresid.estimation.valley import settle
from gelresid.exceptions import GELError, InputError
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.parallel import Seed, seed_sequence
from gelresid.numerics.progress import shown

# The range, in standard errors, over which the logarithm of a start's distance is uniform.
_NEAREST, _FARTHEST = 2.0, 2000.0
_MOST_STARTS = 100_000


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
    limits.check_count(starts, _MOST_STARTS, "starts", "A few hundred make a wide search.")
    return RandomStarts(checks.whole(starts, "starts"), seed_sequence(0 if seed is None else seed))


def _random_move(
    guide: Run, region: Region, farthest: float, rng: np.random.Generator
) -> FloatArray:
    """Draw a move in any direction, with the estimates' correlations, and of any length."""
    free = region.at(guide.point.params).directions
    scaled, scale = linalg.unit_diagonal(metric(guide.derivatives, free) / guide.derivatives.unit)
    if not np.isfinite(scaled).all():
        return np.zeros(len(free))
    values, axes = np.linalg.eigh(scaled)
    direction = rng.standard_normal(len(values))
    direction *= _NEAREST * (farthest / _NEAREST) ** rng.random() / np.linalg.norm(direction)
    return free @ (axes @ (direction / np.sqrt(values.clip(1e-14))) / scale)


def _feasible_near(criterion: Criterion, region: Region, start: FloatArray) -> FloatArray | None:
    """Give the start, or else a feasible point to which it leads."""
    if criterion.evaluate(start, accuracy=0.1) is not None:
        return start
    path = by_mirroring(criterion.problem, region, start)
    return next((near for near in path if criterion.evaluate(near, accuracy=0.1)), None)


def _draw(
    state: Exploration, guide: Run, number: int, rng: np.random.Generator
) -> FloatArray | None:
    """Draw the kinds of start in turn."""
    criterion, region, problem = state.criterion, state.region, state.criterion.problem
    centre = guide.point.params
    curved = [i for i in sorted(problem.parts[0].curved(centre)) if i not in region.fixed]
    if number % 2 and curved:
        start = centre + _random_move(guide, region, _FARTHEST, rng)
        if (run := settle(criterion, region, start, curved)) is not None:
            return run.point.params
    elif number % 2 and problem.linear:
        start = next(scatter.reweighted_starts(problem, region, centre, rng))
    else:
        start = centre + _random_move(guide, region, np.sqrt(_FARTHEST), rng)
    return _feasible_near(criterion, region, region.enter(start))


@np.errstate(all="ignore")
def widen(
    outcome: Outcome | None,
    criterion: Criterion,
    region: Region,
    method: Method,
    origin: tuple[FloatArray, RandomStarts],
) -> Outcome | None:
    """Add runs from random starts, around the best minimum or else around the natural start."""
    (natural, wanted), problem = origin, criterion.problem
    if not region.n_free:
        return outcome
    state = Exploration(criterion, region, method, outcome.run if outcome else None)
    state.wide = True
    if outcome is not None:
        state.runs, state.remote = list(outcome.runs), list(outcome.remote)
    # Equations that are all linear have no region in which they degenerate.
    linear = problem.straight
    far, state.remote = (state.remote, []) if linear else ([], state.remote)
    for run in far:
        state.explore(run.point.params, trusted=True)
    rng = np.random.default_rng(wanted.stream)
    fallback = descend(Profile(problem, CUE), region, natural, 0, 0.0)
    for number in shown(range(wanted.count), "starts"):
        guide, tried = state.best if state.best and state.best.converged else fallback, state.tried
        # A user's function may fail at parameters that the user never proposed.
        with contextlib.suppress(GELError):
            if guide is not None and (start := _draw(state, guide, number, rng)) is not None:
                state.explore(start, trusted=linear)
        state.runs += [None] * (state.tried == tried)
    if state.best is None:
        return None
    return Outcome(state.best, state.runs, state.remote, widened=True)
