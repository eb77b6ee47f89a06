"""The search for the lowest verified minimum, from one start or from many."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gelresid.estimation import starts as starting
from gelresid.estimation.carriers import CUE, EL
from gelresid.estimation.criteria import Criterion, FixedWeight, Profile
from gelresid.estimation.method import Method
from gelresid.estimation.newton import Run, descend
from gelresid.estimation.restrictions import Region
from gelresid.exceptions import GELError
from gelresid.numerics.arrays import FloatArray

_FEW_UNITS_A_MOMENT = 12
_SHALLOW = 0.5


@dataclass(frozen=True)
class Outcome:
    """The best run, the number of starts, and the lowest value at which any run ended."""

    run: Run
    n_starts: int
    lowest: float


def attempt(
    criterion: Criterion,
    region: Region,
    start: FloatArray,
    method: Method,
    guess: FloatArray | None = None,
) -> Run | None:
    """Minimise from a start, first moving to a feasible one if need be."""
    run = descend(criterion, region, start, method.maxiter, method.tol, guess)
    if run is not None or not region.n_free:
        return run
    # These criteria are finite everywhere, and the later ones come ever closer to EL.
    problem = criterion.problem
    for guide in (Profile(problem, CUE), *(Profile(problem, EL, a) for a in (1.0, 0.03, 1e-3))):
        if (guided := descend(guide, region, start, 40, 1e-3)) is None:
            continue
        run = descend(criterion, region, guided.point.params, method.maxiter, method.tol)
        if run is not None:
            return run
        start = guided.point.params if guided.converged else start
    return None


def doubtful(run: Run | None, criterion: Criterion, region: Region) -> bool:
    """Tell whether a lower minimum could well lie elsewhere."""
    if run is None or not run.converged:
        return True
    problem = criterion.problem
    if not region.n_free or run.point.value < 1e-10:
        return False
    if problem.affine and isinstance(criterion, FixedWeight):
        return False
    statistic = 2 * run.point.value / problem.sampling.overlap
    rejected = not starting.plausible(statistic, len(problem.names) - region.n_free)
    if problem.sampling.effective_size < _FEW_UNITS_A_MOMENT * len(problem.names):
        return True
    if problem.affine:
        return run.curvature < _SHALLOW or (
            rejected and run.point.value > 0.01 * problem.sampling.size
        )
    return rejected


def better(run: Run | None, best: Run | None) -> bool:
    """Prefer a verified run, and then a clearly lower one."""
    if run is None or best is None:
        return best is None
    if run.converged != best.converged:
        return run.converged
    return run.point.value < best.point.value - 1e-8 * (1 + best.point.value)


def _distinct(criterion: Criterion, starts: list[FloatArray]) -> Iterator[FloatArray]:
    """Skip the mirror images of earlier starts, which a symmetric model has."""
    seen: list[float] = []
    for start in starts:
        with contextlib.suppress(GELError):
            value = starting.misfit(criterion.problem, start)
            if value < np.inf and all(abs(value - other) > 1e-7 * value for other in seen):
                seen.append(value)
                yield start


def search(
    criterion: Criterion,
    region: Region,
    starts: Sequence[FloatArray],
    method: Method,
    known: Run | None = None,
) -> Outcome | None:
    """Find the lowest minimum, given one already ``known``; None if no point is feasible."""
    first = attempt(criterion, region, starts[0], method) if known is None else known
    runs, best = [first], first

    def explore(start: FloatArray, rescue: bool) -> None:
        nonlocal best
        # A user's function may fail at parameters that the user never proposed.
        with contextlib.suppress(GELError):
            if rescue:
                runs.append(attempt(criterion, region, start, method))
            else:
                runs.append(descend(criterion, region, start, method.maxiter, method.tol))
            best = runs[-1] if better(runs[-1], best) else best

    if doubtful(first, criterion, region) and region.n_free:
        for start in starts[known is None :]:
            explore(start, rescue=True)
        guide = best if best is not None and best.converged else None
        guide = guide or descend(Profile(criterion.problem, CUE), region, starts[0], 0, method.tol)
        scattered: list[FloatArray] = []
        if guide is not None:
            with contextlib.suppress(GELError):
                centre = guide.point.params
                scattered += starting.scattered_starts(criterion.problem, region, centre, guide)
        for number, start in enumerate(_distinct(criterion, scattered)):
            explore(start, rescue=best is None and number % 3 == 0)
    if best is None:
        return None
    return Outcome(best, len(runs), float(np.min([run.point.value for run in runs if run])))
