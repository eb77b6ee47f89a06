"""The search for the lowest minimum, in one sample or in each of a batch.

Every sample takes its starts from one stream, in one order, and goes as far along it as its best
minimum so far gives reason to: see ``search``.
"""

import enum
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gelresid.estimation import further_starts as further
from gelresid.estimation import starts as starting
from gelresid.estimation.carriers import CUE
from gelresid.estimation.concentrated_cue import concentrated_cue, endogenous_moves
from gelresid.estimation.constraints import Constraints
from gelresid.estimation.feasibility import enter_hull
from gelresid.estimation.flatness import NEARLY_FLAT, is_flat
from gelresid.estimation.further_starts import RandomStarts, Starts
from gelresid.estimation.linear_parameters import separate
from gelresid.estimation.method import Method
from gelresid.estimation.minimise import STRAIGHT_STEPS, minimise
from gelresid.estimation.objectives import GELObjective, GMMObjective, Objective
from gelresid.estimation.runs import Runs
from gelresid.moments.problem import Problem
from gelresid.numerics import batches
from gelresid.numerics.arrays import FloatArray, IntArray
from gelresid.numerics.progress import shown

#: A minimum this many standard errors from the best one must lower LR by this much to replace it.
REMOTE, DECISIVE = 10.0, 20.0
#: From so many units on, a linear model's concentrated CUE criterion stands in for its own.
LARGE = 5_000
#: With less curvature a minimum is shallow, and with the second it may lie on a level ridge.
SHALLOW, LEVEL = 0.5, 1e-4
# With fewer units for each moment any fit is doubtful, and with the second a nonlinear CUE fit.
_FEW_UNITS, _FEW_FOR_CUE, _SHALLOW_FOR_CUE = 12, 40, 0.7
# Further starts mostly return to a known minimum, so they stop this many standard errors short.
_ROUGH = 0.2
# Margins in the criterion, which is half the likelihood ratio.
_JUST_ABOVE, _FAR_ABOVE = 0.5, 15.0
# The estimates under random weights that come last, for a nonlinear model and a linear one.
_LAST_STARTS = (12, 48)


class Effort(enum.IntEnum):
    """How far along the stream of starts a search may go."""

    #: The first start, and the other branches of nonlinear constraints.
    LOCAL = 0
    #: Also a linear model's scan if its minimum is shallow, and scattered starts if there is none.
    REFIT = 1
    #: The whole stream.
    FULL = 2


@dataclass
class SearchResult:
    """The ``best`` run in each sample, and all the ``runs`` in the order of their starts.

    ``remote`` marks those that were set aside, and ``widened`` says that random starts were added.
    """

    best: Runs
    runs: Runs
    remote: Any
    widened: bool = False

    @property
    def lowest(self) -> float:
        """Give the lowest value at which any run ended that is not remote, verified or not."""
        return float(self.runs.value[~self.remote].min())


def few_units_per_moment(problem: Problem) -> bool:
    """Tell whether there are so few units for each moment that any fit is doubtful."""
    return problem.sampling.effective_size < _FEW_UNITS * len(problem.names)


def _is_rejected(value: Any, problem: Problem, region: Constraints) -> Any:
    """Mark the criteria that reject the model, and a linear one by a share of the sample."""
    df = len(problem.names) - region.n_free
    rejected = np.logical_not(starting.plausible(2 * value / problem.sampling.lr_scale, df))
    return rejected & (value > 0.01 * problem.sampling.size) if problem.is_linear else rejected


def doubtful(runs: Runs, objective: Objective, region: Constraints) -> Any:
    """Mark the runs that failed, and the minima below which another could well lie."""
    problem = objective.problem
    if not region.n_free or (problem.is_linear and isinstance(objective, GMMObjective)):
        return ~runs.converged & bool(region.n_free)
    signs = _is_rejected(runs.value, problem, region) | few_units_per_moment(problem)
    signs |= runs.curvature < SHALLOW
    if (
        not problem.is_linear
        and isinstance(objective, GELObjective)
        and not objective.carrier.positive
    ):
        # A bounded criterion has minima side by side, most of all where a parameter is flat.
        signs |= problem.sampling.effective_size < _FEW_FOR_CUE * len(problem.names)
        signs |= (runs.curvature < _SHALLOW_FOR_CUE) | is_flat(runs, NEARLY_FLAT).any(axis=-1)
    return ~runs.converged | (signs & ~runs.at_root)


def local_search(
    objective: Objective,
    region: Constraints,
    starts: Starts,
    method: Method,
    guesses: FloatArray | None = None,
    rescue: bool = True,
) -> Runs:
    """Minimise from each start. With ``rescue``, the runs are helped past two obstacles.

    An infeasible start first enters the convex hull, and a run may go on past infinity.
    """
    runs = minimise(objective, region, *starts, method.maxiter, method.tol, guesses)
    if region.n_free and len(rows := np.flatnonzero(~runs.feasible & rescue)):
        entered = enter_hull(objective, region, starts[0][rows], starts[1][rows])
        runs[rows] = minimise(
            objective, region, entered, starts[1][rows], method.maxiter, method.tol
        )
    if rescue:
        past_infinity(objective, region, runs, method)
    return runs


def past_infinity(objective: Objective, region: Constraints, runs: Runs, method: Method) -> None:
    """Continue a linear model's far runs from the other side, where that is better."""
    if not objective.problem.is_linear_iv or not region.n_free:
        return
    level = runs.feasible & ~(runs.converged & (runs.curvature > 10 * LEVEL))
    opposites = {
        row: start
        for row in np.flatnonzero(level)
        for start in further.opposite(objective, region, runs[row])
    }
    if opposites:
        rows, starts = np.array(list(opposites)), np.array(list(opposites.values()))
        found = minimise(objective, region, starts, runs.owners[rows], method.maxiter, method.tol)
        better = found.beats(runs[rows])
        runs[rows[better]] = found[better]


class _Search:
    """A search in progress; the last of the ``starts`` keeps the user's nonlinear parameters."""

    def __init__(
        self,
        objective: Objective,
        region: Constraints,
        method: Method,
        first: Runs,
        natural: FloatArray,
    ) -> None:
        self.objective, self.region, self.method = objective, region, method
        self.problem, self.natural = objective.problem, natural
        self.best, self.runs, self.remote = first, [first], [np.zeros(len(first), bool)]
        self.scanned = False

    def each(
        self, rows: IntArray, starts: Callable[[Problem, int], Iterator[FloatArray]]
    ) -> Starts:
        """Collect the starts of some samples, which are made for one sample at a time."""
        single, size = self.objective.samples.single, self.natural.shape[1]
        parts = [further.gathered(starts(single(row), row), row, size) for row in rows]
        return further.joined([(self.natural[:0], rows[:0]), *parts])

    def _is_remote(self, runs: Runs, best: Runs) -> Any:
        """Mark the runs that ended where a nonlinear model degenerates, and gained little by it."""
        if self.problem.is_linear:
            return np.zeros(len(runs), bool)
        distance = best.distance_to(runs.params)
        gain = 2 * (best.value - runs.value) / self.problem.sampling.lr_scale
        if (rivals := (distance >= REMOTE) & runs.converged & best.converged & (gain > 0)).any():
            # The linear parameters follow the others along a curve, which a line misjudges.
            outer = separate(self.problem, self.region, best.params[rivals][0])[0]
            errors = further.standard_errors(self.region, best[rivals])
            gaps = np.where(errors > 0, np.abs(runs.params - best.params)[rivals] / errors, 0.0)
            distance[rivals] = gaps[:, outer or slice(None)].max(axis=1)
        far = best.converged & runs.feasible & ~(distance < REMOTE)
        return far & ~(runs.converged & (gain > DECISIVE))

    def _screened(self, starts: Starts, method: Method) -> Runs:
        """Minimise beside known minima, and give up the runs that stay well above them.

        A run may take twice the steps that its sample's best took. Once a linear model has been
        scanned, one that starts far above that is not made at all.
        """
        objective, region, best = self.objective, self.region, self.best[starts[1]]
        steps = min(max(STRAIGHT_STEPS, 2 * int(np.median(best.iterations))), method.maxiter)
        unit = self.problem.sampling.lr_scale * best.scale
        ceiling = best.value + _FAR_ABOVE * unit if self.scanned else np.inf
        runs = minimise(objective, region, *starts, steps, method.tol, None, ceiling)
        promising = runs.feasible & ~runs.converged & (runs.value < best.value + _JUST_ABOVE * unit)
        if len(self.best) > 1:
            # A batch lists no other minima, so it drops those that cannot replace its best.
            promising &= ~self._is_remote(runs, best) | (2 * best.value > DECISIVE * unit)
        if promising.any():
            runs[promising] = finish(objective, region, runs[promising], method.maxiter, method.tol)
        return runs

    def run(self, starts: Starts, trusted: bool = False, rescue: bool = False) -> None:
        """Minimise from more starts, and keep what beats the best; ``trusted`` is never remote."""
        if not len(starts[1]):
            return
        objective, region, method = self.objective, self.region, self.method
        rough = replace(method, tol=max(method.tol, _ROUGH))
        if rescue or not self.best.converged[starts[1]].all():
            runs = local_search(objective, region, starts, rough, None, rescue)
        else:
            runs = self._screened(starts, rough)
        waiting, self.best = runs.feasible, self.best[np.arange(len(self.best))]
        while True:
            best = self.best[runs.owners]
            remote = self._is_remote(runs, best) & ~(runs.converged & trusted) & waiting
            # A rough end may yet fall below a best that it is a little above.
            close = runs.converged & (runs.floor < best.value) & ~best.same_minimum(runs.stepped())
            if not len(rows := np.flatnonzero(waiting & ~remote & (runs.beats(best) | close))):
                break
            # Until a sample has a minimum, the order of its starts decides, and then the criterion.
            rank = np.where(runs.converged & ~best.converged, np.arange(len(runs)), runs.value)
            rows = rows[np.lexsort((rank[rows], ~runs.converged[rows]))]
            rows = rows[np.unique(runs.owners[rows], return_index=True)[1]]
            waiting[rows] = False
            if len(ended := rows[runs.converged[rows]]):
                runs[ended] = finish(objective, region, runs[ended], method.maxiter, method.tol)
            rows = rows[runs[rows].beats(best[rows])]
            self.best[runs.owners[rows]] = runs[rows]
        self.runs.append(runs)
        self.remote.append(remote)

    def centres(self, rows: IntArray, both: bool = False) -> Runs:
        """Give the best minima, and CUE at the natural start where there is none, or ``both``."""
        best = self.best[rows]
        if not len(lacking := rows if both else rows[~best.converged]):
            return best
        cue = GELObjective(self.objective.samples, CUE)
        natural = minimise(cue, self.region, self.natural[lacking], lacking, 0, 1.0)
        return Runs.joined([best[best.converged], natural[natural.feasible]])

    def scan(self, rows: IntArray) -> IntArray:
        """Start from a linear model's minima of concentrated CUE; give the samples that need more.

        In a large sample every GEL criterion is close to that one, unless the model is rejected.
        """
        problem, region, objective = self.problem, self.region, self.objective
        if region.bounds or not isinstance(objective, GELObjective) or not len(rows):
            return rows
        if (endogenous := endogenous_moves(problem, region)) is None:
            return rows
        few, rejected = (
            few_units_per_moment(problem),
            _is_rejected(self.best.value, problem, region),
        )
        # Where it rejects, CUE gains by inflating a few rows' errors through any coefficient.
        enough = self.best.converged & (~rejected | objective.carrier.positive)
        enough &= problem.sampling.n_units >= LARGE and not few

        def minima(own: Problem, row: int) -> Iterator[FloatArray]:
            if (cue := concentrated_cue(own, region, self.natural[row])) is None:
                enough[row] = False
                return
            self.scanned, far_off = True, bool(enough[row] and rejected[row])
            yield from cue.minima(self.best.params[row], nearest=far_off)
            yield from cue.spread() if far_off else ()

        # In a large sample, coefficients that are all exogenous have one minimum.
        wanted = self.best.converged & (~enough | (endogenous > 0))
        self.run(self.each(rows[wanted[rows]], minima), rescue=not few)
        return rows[~enough[rows]]

    def result(self, widened: bool) -> SearchResult:
        """Give what was found."""
        if len(self.runs) == 1:
            return SearchResult(self.best, self.runs[0], self.remote[0], widened)
        return SearchResult(self.best, Runs.joined(self.runs), np.concatenate(self.remote), widened)


def finish(objective: Objective, region: Constraints, runs: Runs, maxiter: int, tol: float) -> Runs:
    """Take roughly converged runs to their ends."""
    steps = max(maxiter - runs.iterations.min(initial=maxiter), 0)
    ends = minimise(objective, region, runs.params, runs.owners, steps, tol, runs.multipliers)
    ends.iterations += runs.iterations
    return ends


def _resolve_doubt(state: _Search, rows: IntArray, others: Sequence[FloatArray]) -> None:
    """Try the other first starts, and then points around the best minimum and of other sizes."""
    objective, region, problem, natural = (
        state.objective,
        state.region,
        state.problem,
        state.natural,
    )
    firsts = [(start[rows], rows) for start in others]
    firsts.append(state.each(rows, lambda own, i: starting.joint_start(own, region, natural[i])))
    # A start from stages has no better claim than the user's own to be near the minimum meant.
    state.run(further.joined(firsts), trusted=not problem.instrumental, rescue=True)
    if not len(rows := state.scan(rows)):
        return
    dense, before = problem.is_linear and few_units_per_moment(problem), state.best[rows]
    starts = [further.scattered(objective, region, state.centres(rows, dense), dense)]
    if len(problem.linear) < natural.shape[1]:
        starts.append(further.rescaled(objective, region, (natural[rows], rows)))
    state.run(further.joined(starts))
    # A minimum that replaces the best has its own neighbourhood searched.
    while len(before := (best := state.best[before.owners])[best.converged & best.beats(before)]):
        state.run(further.scattered(objective, region, before, dense))


def _seek_feasible(state: _Search, rows: IntArray, first: FloatArray) -> None:
    """Enter the convex hull from GMM estimates, and from estimates under random weights."""
    region, natural, best = state.region, state.natural, state.best[rows]
    wanted = ~best.feasible
    if state.problem.is_linear and few_units_per_moment(state.problem):
        # Far from a fit, each small set of units that the moments can rest on has a minimum.
        wanted |= _is_rejected(best.value, state.problem, region) & ~best.at_root

    def starts(problem: Problem, row: int) -> Iterator[FloatArray]:
        yield from starting.fixed_weight_starts(problem, region, first[row])
        # The stream is fixed, so that a fit without a seed is the same each time.
        drawn = further.reweighted(problem, region, natural[row], np.random.default_rng(0))
        yield from itertools.islice(drawn, _LAST_STARTS[problem.is_linear])

    state.run(state.each(rows[wanted], starts), trusted=True, rescue=True)


def _widen(state: _Search, wanted: RandomStarts) -> None:
    """Add random starts in a single sample, in rounds that each begin from the best minimum."""
    rng, own = np.random.default_rng(wanted.stream), np.arange(1)
    for part in shown(batches.split(wanted.count, max(min(wanted.count // 4, 100), 1)), "starts"):
        if len(centre := state.centres(own)):
            starts = further.at_random(state.objective, state.region, centre, len(part), rng)
            # Starts whose linear parameters were solved for are seldom outside the convex hull.
            solved = any(separate(state.problem, state.region, centre.params[0]))
            state.run(starts, rescue=not (solved and state.best.converged[0]))


@np.errstate(all="ignore")
def search(
    objective: Objective,
    region: Constraints,
    starts: Sequence[FloatArray],
    method: Method,
    effort: Effort = Effort.FULL,
    *,
    known: Runs | None = None,
    guesses: FloatArray | None = None,
    branches: Sequence[FloatArray] | None = None,
    random: RandomStarts | None = None,
) -> SearchResult:
    """Find the lowest minimum in each sample, from a run that is ``known`` or from the first start.

    Each of the ``starts`` has a row for each sample, or one for all. ``guesses`` are of the
    multipliers at the first, and ``branches`` are points on the other branches of nonlinear
    constraints, if those are known. The best run is infeasible if no feasible point was found.
    """
    every = np.arange(objective.samples.count)
    starts = [np.broadcast_to(start, (len(every), start.shape[-1])) for start in starts]
    if (first := known) is None:
        first = local_search(objective, region, (starts[0], every), method, guesses)
    state = _Search(objective, region, method, first, starts[-1])
    if region.nonlinear and branches is None:
        points = state.each(
            every, lambda own, i: further.on_branches(own, region, state.best[i], starts[-1][i])
        )
        state.run(points, trusted=True, rescue=not state.best.feasible.all())
    for branch in branches or ():
        state.run((np.broadcast_to(branch, starts[0].shape), every), trusted=True, rescue=True)
    rows = every[doubtful(first, objective, region)] if effort > Effort.LOCAL else every[:0]
    if len(rows) and effort == Effort.REFIT:
        if not few_units_per_moment(objective.problem):
            state.scan(rows[first.curvature[rows] < SHALLOW])
        rows = rows[~state.best.converged[rows]]
    if len(rows):
        _resolve_doubt(state, rows, starts[known is None :])
    if len(rows) and effort == Effort.FULL:
        _seek_feasible(state, rows, starts[0])
    if random is not None and region.n_free:
        _widen(state, random)
    return state.result(random is not None and bool(region.n_free))
