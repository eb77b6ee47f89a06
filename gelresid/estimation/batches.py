"""Minima of many samples at once, each verified as a fit's is or else left to the full search."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import numpy as np

from gelresid.data.sampling import Adjustment
from gelresid.estimation.carriers import CUE, Carrier
from gelresid.estimation.criteria import Profile
from gelresid.estimation.doubt import SHALLOW, may_have_rivals, prone_to_close_minima
from gelresid.estimation.lagrangian import Lagrangian, Quadratic
from gelresid.estimation.method import Method
from gelresid.estimation.region import Region
from gelresid.estimation.saddle import Saddle, find_saddles
from gelresid.estimation.steering import Steering, gauge_each
from gelresid.moments.evaluated import Evaluated, Mapped
from gelresid.moments.problem import Problem
from gelresid.numerics import batches, linalg
from gelresid.numerics.arrays import BoolArray, FloatArray, IntArray

#: Evaluates some samples of a batch, given their parameters and their numbers in it.
Moments = Callable[[FloatArray, IntArray], Evaluated]

# A sample that needs more passes is left to the full search.
_PASSES = 60
# A parameter is all but flat if its information is under this share of its curvature.
_FLAT = 1e-3
#: With less curvature, a linear model's run may be on its way to a minimum beyond infinity.
LINEAR_CURVATURE = 0.2
# A run has gone far if it is so many standard errors longer than is usual.
_FAR = 5.0


@dataclass(frozen=True)
class Minima:
    """Where each sample's run ended. An unsolved one has at most ``params`` and ``levels``.

    These are the lowest point that it met and a bound on the criterion there, which is infinite if
    the start was infeasible.
    """

    values: FloatArray
    multipliers: FloatArray
    params: FloatArray
    hessians: FloatArray
    information: FloatArray
    levels: FloatArray

    @classmethod
    def unsolved(cls, count: int, width: int, size: int) -> "Minima":
        """Make room for samples with so many moments and parameters."""
        shapes = ((), (width,), (size,), (size, size), (size, size), ())
        return cls(*(np.full((count, *shape), np.nan) for shape in shapes))

    def __getitem__(self, chosen: object) -> "Minima":
        return Minima(*(getattr(self, part.name)[chosen] for part in fields(self)))

    def __setitem__(self, chosen: object, other: "Minima") -> None:
        for part in fields(self):
            getattr(self, part.name)[chosen] = getattr(other, part.name)

    @property
    def solved(self) -> BoolArray:
        """Mark the runs that ended at a stationary point."""
        return np.isfinite(self.values)

    @property
    def flat(self) -> BoolArray:
        """Mark, in each sample, the parameters that have almost no first-order effect."""
        own, whole = (m.diagonal(axis1=1, axis2=2) for m in (self.information, self.hessians))
        return own <= _FLAT * whole

    def gauges(self, directions: FloatArray) -> FloatArray:
        """Give the metrics in which a standard error along some directions has unit length."""
        return gauge_each(
            *(directions.T @ m @ directions for m in (self.information, self.hessians))
        )

    def clear(self, region: Region, curvature: float) -> BoolArray:
        """Mark the minima inside the bounds that are well determined, and not flatter than so."""
        clear, free = self.solved, region.directions
        if free.shape[1]:
            scaled, scale = linalg.unit_diagonal(self.gauges(free))
            hessians = free.T @ self.hessians @ free / batches.outer(scale, scale)
            clear &= linalg.is_positive(hessians - curvature * scaled)
            clear &= linalg.is_positive(scaled - 1e-8 * np.eye(free.shape[1]))
        for number in np.flatnonzero(clear) if region.bounds else ():
            clear[number] = region.slack(self.params[number]).min() > 0
        return clear

    def undoubted(self, problem: Problem, region: Region, origin: FloatArray) -> BoolArray:
        """Mark the minima that a single run from ``origin`` would very likely reach too.

        Where the criterion is shallow, or the run went far, the route may decide among rivals.
        """
        gaps = self.params - origin
        squares = batches.dot(gaps, batches.total(self.information, gaps))
        near = squares < (_FAR + np.sqrt(region.n_free)) ** 2 * problem.sampling.overlap
        return near & self.clear(region, LINEAR_CURVATURE if problem.affine else SHALLOW)


def _has_full_rank(state: Lagrangian, solved: BoolArray) -> BoolArray:
    """Among solved samples, mark those in which no combination of the moments vanishes."""
    omega, marked = state.omega[solved], solved.copy()
    floor = 1e-10 * omega.diagonal(axis1=1, axis2=2).max(axis=1)
    marked[solved] = linalg.is_positive(omega - floor[:, None, None] * np.eye(omega.shape[1]))
    return marked


def _record(minima: Minima, saddle: Saddle, jointly: bool) -> None:
    """Keep the solved samples, after the Newton step that remains."""
    state, width = saddle.lagrangian, minima.multipliers.shape[1]
    kept, values = _has_full_rank(state, saddle.solved), state.value + state.decrement / 2
    places, move = saddle.members[kept], saddle.last[:, width:]
    minima.hessians[places] = minima.information[places] = 0.0
    if jointly:
        values = values + batches.dot(state.derivatives.gradient, move) / 2
        minima.hessians[places] = state.derivatives.hessian[kept]
        minima.information[places] = state.derivatives.information[kept]
    minima.values[places] = values[kept].clip(0)
    minima.multipliers[places] = (state.multipliers + saddle.last[:, :width])[kept]
    minima.params[places] = (saddle.params + move)[kept]


@np.errstate(all="ignore")
def solve_batch(
    moments: Moments,
    counts: FloatArray | None,
    carrier: Carrier | Quadratic,
    start: tuple[FloatArray, FloatArray],
    directions: FloatArray,
    accuracy: float,
    adjustment: float = 0.0,
    *,
    ceiling: float = np.inf,
    passes: int = _PASSES,
    strict: bool = False,
) -> Minima:
    """Minimise from each sample's multipliers and parameters, until a decrement of ``accuracy``.

    ``counts`` has a row for each sample, or is None if all its units occur once. An ``adjustment``
    above 0 adds an observation. A run ends unsolved if its criterion passes ``ceiling``.
    """
    minima = Minima.unsolved(len(start[0]), start[0].shape[1], start[1].shape[1])
    if not len(start[0]):
        return minima
    if adjustment:
        assert counts is not None
        plain, own = moments, counts
        counts = Adjustment(own, adjustment).counts

        def moments(params: FloatArray, members: IntArray) -> Evaluated:
            return Mapped(plain(params, members), Adjustment(own[members], adjustment))

    steering = Steering(len(minima.values), directions, strict) if directions.shape[1] else None
    setup = (moments, counts, carrier, start, steering)
    for saddle in find_saddles(*setup, accuracy=accuracy, ceiling=ceiling, passes=passes):
        _record(minima, saddle, steering is not None)
    if steering is not None and steering.anchors is not None:
        stopped = ~minima.solved & (steering.levels < np.inf)
        minima.params[stopped] = steering.anchors[stopped, start[0].shape[1] :]
        minima.levels[:] = np.where(steering.levels < np.inf, steering.levels, np.nan)
        minima.levels[steering.infeasible] = np.inf
    return minima


def can_batch(method: Method, regions: Sequence[Region]) -> bool:
    """Tell whether a method is a saddle point, or two of them, on regions without curves."""
    return method.family != "etel" and not any(region.curves for region in regions)


@np.errstate(all="ignore")
def second_step(
    problem: Problem,
    moments: Moments,
    counts: FloatArray,
    start: tuple[FloatArray, FloatArray],
    region: Region,
    anew: bool = False,
) -> Quadratic:
    """Give two-step GMM's criteria in samples like a problem's; NaN if the first step is not sure.

    With ``anew``, two-stage least squares takes its weight matrix from each sample's counts.
    """
    members = np.arange(len(counts))
    carrier: Carrier | Quadratic = CUE
    if problem.two_stage:
        squares = problem.first_squares(counts if anew else None)
        # In the units of the moments' spread, the accuracy means what it does for a test statistic.
        spread = (linalg.invert(squares) * moments(start[1], members).cross(counts)).sum(
            axis=(1, 2)
        )
        carrier = Quadratic(squares * (spread / squares.shape[-1])[:, None, None])
    first = solve_batch(moments, counts, carrier, start, region.directions, 1e-11)
    sure = first.clear(region, LINEAR_CURVATURE)
    if not problem.two_stage:
        rivals = may_have_rivals(first.values, False, problem, region)
        sure &= (first.values < 1e-9) | ~(rivals | prone_to_close_minima(Profile(problem, CUE)))
    omega = moments(np.where(sure[:, None], first.params, start[1]), members).cross(counts)
    return Quadratic(np.where(sure[:, None, None], omega, np.nan))
