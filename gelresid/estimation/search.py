"""The search for the lowest verified minimum, from one start or from many."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gelresid.estimation import scatter
from gelresid.estimation import starts as starting
from gelresid.estimation.carriers import CUE
from gelresid.estimation.criteria import Criterion, Profile
from gelresid.estimation.doubt import doubtful, is_like_cue, is_sparse, prone_to_close_minima
from gelresid.estimation.feasibility import by_mirroring, towards_hull
from gelresid.estimation.method import Method
from gelresid.estimation.newton import Run, descend, metric, step_jointly
from gelresid.estimation.normalisation import depends_on_units
from gelresid.estimation.reduced_form import LARGE, endogenous_moves, reduced_form
from gelresid.estimation.region import Region
from gelresid.estimation.screening import ROUGH, can_screen, screen
from gelresid.estimation.valley import descend_in_any_units
from gelresid.exceptions import GELError
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.progress import shown

_RADII = (*scatter.FURTHER[0], 1.0, -1.0, 50.0, -50.0)
# A run with less curvature than this may be running off.
_RUNNING_OFF = 1e-3
# Far out, the moments are this many times as large as at two-stage least squares.
_FAR = 30.0
# A minimum this many standard errors from a verified one must lower LR by this much to replace it.
REMOTE, DECISIVE = 10.0, 20.0
# The last search for a feasible point ends after a few starts, unless they show that there is one.
_FEW, _MANY = 12, 24


@dataclass(frozen=True)
class Outcome:
    """The best run, and the runs from all starts in their order; None is an infeasible start.

    ``remote`` holds the runs that were set aside as too far from the others to be meant.
    ``widened`` says that random starts were asked for.
    """

    run: Run
    runs: list[Run | None]
    remote: list[Run]
    widened: bool = False

    @property
    def lowest(self) -> float:
        """Give the lowest value at which any run ended, verified or not."""
        return min(run.point.value for run in self.runs if run)


def past_infinity(run: Run, criterion: Criterion, region: Region, method: Method) -> Run:
    """Continue from the opposite side a linear model's run that went far out; keep the better.

    Rescaling the residual changes no GEL criterion, so the two ends of any line of coefficients
    meet. Under weak instruments a minimum can lie just beyond that point.
    """
    problem = criterion.problem
    if not problem.affine or not region.n_free or (run.converged and run.curvature > _RUNNING_OFF):
        return run
    centre, counts = starting.solve_linear(problem, region, run.point.params), criterion.frequencies
    ratio = np.sqrt(
        criterion.units(centre).cross(counts).trace() / run.point.units.cross(counts).trace()
    )
    if not ratio < 1 / _FAR:
        return run
    opposite = region.enter(centre - _FAR * ratio * (run.point.params - centre))
    other = descend(criterion, region, opposite, method.maxiter, method.tol)
    return other if other is not None and better(other, run) else run


def attempt(
    criterion: Criterion,
    region: Region,
    start: FloatArray,
    method: Method,
    guess: FloatArray | None = None,
) -> Run | None:
    """Minimise from a start, first moving to a feasible one if need be."""
    run = descend_in_any_units(criterion, region, start, method.maxiter, method.tol, guess)
    if run is not None or not region.n_free:
        return run and past_infinity(run, criterion, region, method)
    for nearer in towards_hull(criterion.problem, region, start):
        run = descend_in_any_units(criterion, region, nearer, method.maxiter, method.tol)
        if run is not None:
            return run
    return None


def better(run: Run | None, best: Run | None) -> bool:
    """Prefer a verified run, and then a clearly lower one."""
    if run is None or best is None:
        return best is None
    if run.converged != best.converged:
        return run.converged
    bar = best.floor if best.converged else best.point.value
    return run.point.value < bar - 1e-7 * (1 + best.point.value)


def _further_starts(
    criterion: Criterion, region: Region, natural: FloatArray, best: Run | None
) -> Iterator[FloatArray]:
    """Scatter starts around the best minimum so far and around the natural start."""
    problem = criterion.problem
    found = best is not None and best.converged
    guides = [best] if found else []
    if problem.affine or not found:
        guides.append(descend(Profile(problem, CUE), region, natural, 0, 0.0))
    for guide in filter(None, guides):
        yield from scatter.scattered_starts(
            problem, region, guide, _RADII if problem.affine else scatter.FURTHER[0]
        )
    yield from scatter.rescaled_starts(problem, region, natural, scatter.FURTHER[1])


def _distinct(
    criterion: Criterion, starts: Iterator[FloatArray], done: Sequence[FloatArray] = ()
) -> Iterator[FloatArray]:
    """Skip the mirror images of earlier starts, which a symmetric model has."""
    seen = [starting.cue_statistic(criterion.problem, params) for params in done]
    with contextlib.suppress(GELError):
        for start in starts:
            with contextlib.suppress(GELError):
                value = starting.cue_statistic(criterion.problem, start)
                if value < np.inf and all(abs(value - other) > 1e-7 * value for other in seen):
                    seen.append(value)
                    yield start


class Exploration:
    """The runs so far, and the best of them."""

    def __init__(
        self, criterion: Criterion, region: Region, method: Method, first: Run | None
    ) -> None:
        self.criterion, self.region, self.method = criterion, region, method
        self.best, self.runs = first, [first]
        self.remote: list[Run] = []
        #: Whether the user asked for random starts.
        self.wide = False

    @property
    def tried(self) -> int:
        """Count the starts so far."""
        return len(self.runs) + len(self.remote)

    def _run(self, start: FloatArray, rescue: bool) -> Run | None:
        criterion, region, method = self.criterion, self.region, self.method
        rough = replace(method, tol=max(method.tol, ROUGH))
        if rescue:
            run = attempt(criterion, region, start, rough)
        else:
            run = descend_in_any_units(criterion, region, start, rough.maxiter, rough.tol)
        if run is None or not run.converged or not better(run, self.best):
            return run
        steps, point = method.maxiter - run.iterations, run.point
        rest = descend_in_any_units(
            criterion, region, point.params, steps, method.tol, point.multipliers
        )
        return rest and replace(rest, iterations=run.iterations + rest.iterations)

    def _in_a_valley(self, best: Run) -> bool:
        """Tell whether a straight line from the best minimum may misjudge distances."""
        tangent = self.region.at(best.point.params)
        setting = (self.criterion.problem, tangent, best.point.params, tangent.directions)
        return self.wide or depends_on_units(*setting)

    def _curved_distance(self, best: Run, gap: FloatArray) -> float:
        """Measure a gap by the nonlinear parameters, if any, each in its own standard errors."""
        free, block = self.region.at(best.point.params).directions, self.criterion.problem.parts[0]
        covariance = free @ linalg.invert(free.T @ best.derivatives.hessian @ free) @ free.T
        variances = covariance.diagonal() * best.derivatives.unit
        counted = [
            i for i in block.curved(best.point.params) or range(len(gap)) if variances[i] > 0
        ]
        return max((abs(gap[i]) / np.sqrt(variances[i]) for i in counted), default=0.0)

    def _is_remote(self, run: Run) -> bool:
        """Tell whether a run ended where a nonlinear model degenerates, and gained little by it."""
        best, problem = self.best, self.criterion.problem
        if problem.affine or best is None or not best.converged:
            return False
        gap = run.point.params - best.point.params
        distance = np.sqrt(
            gap @ metric(best.derivatives, np.eye(len(gap))) @ gap / best.derivatives.unit
        )
        gain = 2 * (best.point.value - run.point.value) / problem.sampling.overlap
        if gain > 0 and distance >= REMOTE and run.converged and self._in_a_valley(best):
            distance = self._curved_distance(best, gap) or distance
        return not distance < REMOTE and not (run.converged and gain > DECISIVE)

    def explore(self, start: FloatArray, rescue: bool = False, trusted: bool = False) -> None:
        """Run from one more start; with ``rescue``, even from an infeasible one.

        The minimum that a ``trusted`` start leads to is never set aside as remote.
        """
        # A user's function may fail at parameters that the user never proposed.
        with contextlib.suppress(GELError):
            run = self._run(start, rescue)
            if run is not None and not (trusted and run.converged) and self._is_remote(run):
                self.remote.append(run)
                return
            self.runs.append(run)
            self.best = run if better(run, self.best) else self.best

    def explore_all(
        self, starts: Iterator[FloatArray], done: Sequence[FloatArray] = (), scanned: bool = False
    ) -> None:
        """Run from further starts, in one batch where that is quicker; see ``screen``."""
        best, criterion = self.best, self.criterion
        if best and best.converged and can_screen(criterion, self.region, best.point.params):
            if not (listed := [start for start in starts if np.isfinite(start).all()]):
                return
            screened = screen(criterion, self.region, listed, best, scanned)
            self.runs += [best] * screened.returned + [None] * screened.idle
            for params, count in screened.rivals:
                runs, remote = len(self.runs), len(self.remote)
                self.explore(params)
                self.runs += self.runs[runs:] * (count - 1)
                self.remote += self.remote[remote:] * (count - 1)
            starts = iter(screened.unsettled)
        for number, start in enumerate(shown(_distinct(criterion, starts, done), "starts")):
            self.explore(start, rescue=self.best is None and number % 5 == 0)

    def seek_branches(self, natural: FloatArray) -> None:
        """Run from points all over the surface that nonlinear equations leave, if there are any."""
        if self.region.curves:
            for start in scatter.branch_starts(self.criterion, self.region, self.best, natural):
                self.explore(start, rescue=self.best is None, trusted=True)

    def seek_hull(self, start: FloatArray) -> None:
        """Look for a feasible point by mirroring, from a start and from reweighted estimates."""
        problem, region = self.criterion.problem, self.region
        # The stream is fixed, so that a fit without a seed is the same each time.
        others = scatter.reweighted_starts(problem, region, start, np.random.default_rng(0))
        for number, origin in enumerate(itertools.islice(itertools.chain([start], others), _MANY)):
            if self.best is None and number >= _FEW:
                return
            with contextlib.suppress(GELError):
                for nearer in by_mirroring(problem, region, origin):
                    if self.criterion.evaluate(nearer, accuracy=0.1) is not None:
                        self.explore(nearer, trusted=True)
                        break


def _explore_further(state: Exploration, natural: FloatArray, fresh: bool) -> None:
    """Try scattered starts, of which a linear model's reduced form spares it many."""
    criterion, region, problem, best = (
        state.criterion,
        state.region,
        state.criterion.problem,
        state.best,
    )
    further = _further_starts(criterion, region, natural, best)
    if best is None or not best.converged or not isinstance(criterion, Profile) or region.bounds:
        state.explore_all(further)
        return
    large = problem.sampling.n_units >= LARGE and not is_sparse(problem)
    like_cue = large and is_like_cue(criterion, region, best)
    # Where it rejects, CUE gains by inflating a few rows' errors through any coefficient.
    large = like_cue or (large and criterion.carrier.positive)
    if large and endogenous_moves(problem, region) == 0:
        # These coefficients are so well determined that only the farthest starts leave the basin.
        # A minimum that a path led to has been checked from least squares already.
        far = scatter.scattered_starts(problem, region, best, _RADII[-2:] * fresh)
        state.explore_all(far)
    elif (form := reduced_form(problem, region, natural)) is None:
        state.explore_all(further)
    else:
        for start in form.minima(best.point.params, large):
            state.explore(start, rescue=not is_sparse(problem))
        if large:
            further = iter([] if like_cue else form.spread())
        state.explore_all(further, scanned=True)


def _resolve_doubt(state: Exploration, starts: Sequence[FloatArray], fresh: bool) -> None:
    """Try further starts; ``fresh`` says that the first run came from the first of ``starts``."""
    criterion, region, problem = state.criterion, state.region, state.criterion.problem
    # A start from stages has no better claim than the user's own to be near the minimum meant.
    trusted = fresh and not problem.instrumental
    for start in starts[fresh:]:
        state.explore(start, rescue=True, trusted=trusted)
    for start in _distinct(criterion, starting.joint_start(problem, region, starts[-1]), starts):
        state.explore(start, rescue=True, trusted=trusted)
    _explore_further(state, starts[-1], fresh)
    if state.best is None:
        estimates = starting.fixed_weight_starts(problem, region, starts[0])
        for start in _distinct(criterion, estimates, starts):
            state.explore(start, rescue=True)
            if state.best is not None and state.best.converged:
                break
    if state.best is None and not problem.instrumental:
        state.seek_hull(starts[-1])


@np.errstate(all="ignore")
def search(
    criterion: Criterion,
    region: Region,
    starts: Sequence[FloatArray],
    method: Method,
    known: Run | None = None,
) -> Outcome | None:
    """Find the lowest minimum, given one already ``known``; None if no point is feasible."""
    first = (
        known
        or step_jointly(criterion, region, starts[0], method.maxiter, method.tol)
        or attempt(criterion, region, starts[0], method)
    )
    state = Exploration(criterion, region, method, first)
    state.seek_branches(starts[-1])
    if region.n_free and doubtful(first, criterion, region):
        _resolve_doubt(state, starts, known is None)
    elif region.n_free and first and not first.at_root and prone_to_close_minima(criterion):
        nearby = scatter.scattered_starts(criterion.problem, region, first, scatter.CLOSE[0])
        shrunk = scatter.rescaled_starts(
            criterion.problem, region, first.point.params, scatter.CLOSE[1]
        )
        state.explore_all(itertools.chain(nearby, shrunk), [first.point.params])
    return None if state.best is None else Outcome(state.best, state.runs, state.remote)
