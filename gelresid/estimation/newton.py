"""Newton's method on a criterion, safeguarded against saddles, bounds and long steps."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from gelresid.estimation import surface
from gelresid.estimation.criteria import Criterion, Point, Profile
from gelresid.estimation.lagrangian import EXACT, Derivatives
from gelresid.estimation.region import Region
from gelresid.estimation.saddle import find_saddles, is_clear
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.progress import shown

# A distance, in standard errors, that is accepted once rounding stops it from falling.
_ROUNDING_DISTANCE = 1e-5
_LOOSE = 1e-3
# A run still going after so many steps may be crawling along a valley that lies across the axes.
_CRAWLING = 20
# Joint steps have no guard against leaving for another minimum, so their answer is kept only if
# it came in a few steps, lies within a few standard errors, and is far from flat.
_JOINT_STEPS, _JOINT_DISTANCE, _JOINT_CURVATURE = 8, 3.0, 0.5


@dataclass(frozen=True)
class Step:
    """A move, its length in the local metric, and the least curvature relative to that metric.

    ``resting`` numbers the bounds that the move keeps to.
    """

    move: FloatArray
    length: float
    curvature: float
    resting: tuple[int, ...] = ()


@dataclass(frozen=True)
class Run:
    """Where a minimisation ended; ``status`` is "converged", "iterations" or "stalled".

    Under nonlinear equations, the Hessian among the ``derivatives`` is that of the Lagrangian.
    """

    point: Point
    derivatives: Derivatives
    status: str
    iterations: int
    distance: float
    curvature: float
    resting: tuple[int, ...]

    @property
    def converged(self) -> bool:
        """Tell whether the run ended at a verified local minimum."""
        return self.status == "converged"

    @property
    def floor(self) -> float:
        """Give a value below which further steps from here could not go."""
        return self.point.value - self.distance**2 * self.derivatives.unit - 2 * self.point.error

    @property
    def at_root(self) -> bool:
        """Tell whether the sample moments are zero here, as nearly as the run was asked to go."""
        return self.floor < 1e-9


def metric(derivatives: Derivatives, directions: FloatArray) -> FloatArray:
    """Measure moves by their effect on the moments, whether of first order or of second."""
    information = directions.T @ derivatives.information @ directions
    rest = (directions * ((derivatives.hessian - derivatives.information) @ directions)).sum(axis=0)
    information.flat[:: len(rest) + 1] += np.abs(rest)
    return information


def gauge_of(derivatives: Derivatives) -> FloatArray:
    """Give the metric on all the parameters, in which a standard error has unit length."""
    return metric(derivatives, np.eye(len(derivatives.gradient))) / derivatives.unit


def expand_within(criterion: Criterion, region: Region, point: Point) -> Derivatives:
    """Give the criterion's derivatives, with the curvature that the region's own adds."""
    derivatives = criterion.expand(point)
    if not region.curves or not np.isfinite(gauge := gauge_of(derivatives)).all():
        return derivatives
    return surface.along_curves(region, point.params, derivatives, gauge)


def _uncorrelated(derivatives: Derivatives, directions: FloatArray) -> FloatArray:
    """Span the same moves by ones whose estimates are uncorrelated, which suit the metric best."""
    if directions.shape[1] < 2:
        return directions
    scaled, scale = linalg.unit_diagonal(directions.T @ derivatives.information @ directions)
    return directions / scale @ np.linalg.eigh(scaled)[1]


def _free_step(
    derivatives: Derivatives, directions: FloatArray, value: float, flip: float = 1.0
) -> Step:
    """Take Newton's step where the criterion is convex, and go downhill where it is not."""
    if not directions.shape[1]:
        return Step(np.zeros(len(directions)), 0.0, 1.0)
    gauge = metric(derivatives, directions)
    gauge.flat[:: len(gauge) + 1] = gauge.diagonal() * (1 + 1e-14) + (gauge.diagonal() <= 0)
    curvatures, axes = linalg.relative_eigen(directions.T @ derivatives.hessian @ directions, gauge)
    frame = directions @ axes
    slopes = derivatives.gradient @ frame
    lengths = -slopes / np.maximum(np.abs(curvatures), 1e-9)
    # The criterion is never negative, so no useful move is much longer than this.
    reach = math.sqrt(2 * max(value, 0.0))
    if curvatures[0] < -1e-7:
        side = np.sign(lengths[0]) if abs(lengths[0]) > 1e-9 * reach else flip
        lengths[0] = side * max(abs(lengths[0]), 0.5 * reach)
    length = float(math.sqrt(lengths @ lengths))
    return Step(frame @ lengths, length, float(curvatures[0]))


def newton_step(derivatives: Derivatives, region: Region, point: Point, crawling: bool) -> Step:
    """Step within the bounds, resting on those that the criterion presses against."""
    region = region.at(point.params)
    touching = np.flatnonzero(region.slack(point.params) <= 0).tolist() if region.bounds else []
    if not touching:
        free = _uncorrelated(derivatives, region.directions) if crawling else region.directions
        return _free_step(derivatives, free, point.value)

    def attempt(resting: list[int]) -> tuple[Step, list[int]]:
        for flip in (1.0, -1.0):
            step = _free_step(derivatives, region.on_bounds(resting).directions, point.value, flip)
            rates = region.approach(step.move)
            if not (blocked := [i for i in touching if rates[i] > 0 and i not in resting]):
                break
        return Step(step.move, step.length, step.curvature, tuple(resting)), blocked

    step, blocked = attempt([])
    while blocked:
        step, blocked = attempt([*step.resting, int(blocked[0])])
    for number in step.resting:
        freer, blocked = attempt([other for other in step.resting if other != number])
        if not blocked:
            return freer
    return step


def _line_search(
    criterion: Criterion, region: Region, point: Point, derivatives: Derivatives, step: Step
) -> Point | None:
    reach = 2 * math.sqrt(2 * max(point.value, 0.0) + derivatives.unit)
    length = min(1.0, reach / step.length) if step.length else 1.0
    fall = max(-float(derivatives.gradient @ step.move), 0.0)
    # Close to the minimum the fall is lost in rounding, and the step needs no guard.
    slack = point.error + (1e-7 if fall < 1e-6 * derivatives.unit else 1e-14) * (
        derivatives.unit + point.value
    )
    accuracy = max(_LOOSE * min(fall, 1.0), EXACT)
    tangent = region.at(point.params)
    # The way back to the curves is measured by the moments, whatever form the equations have.
    gauge = gauge_of(criterion.expand(point)) if region.curves else None
    for _ in range(40):
        params, length = _move(tangent, point.params, step, length)
        if gauge is not None:
            if (landed := surface.land(region, params, gauge)) is None:
                length *= 0.35
                continue
            params = landed
        guess = point.multipliers + derivatives.drift @ (params - point.params)
        ceiling = point.value - 1e-4 * length * fall + slack
        trial = criterion.evaluate(params, guess, accuracy, ceiling)
        if trial is not None and trial.value <= ceiling:
            return trial
        length *= 0.35
    return None


def _move(
    region: Region, params: FloatArray, step: Step, length: float
) -> tuple[FloatArray, float]:
    """Move along a step, stopping exactly on the first bound in the way."""
    if region.bounds:
        rates = region.approach(step.move)
        rates[list(step.resting)] = 0.0
        limits = np.where(rates > 0, region.slack(params) / rates, np.inf)
        reached = list(step.resting)
        if limits.min() <= length:
            length, reached = float(limits.min()), [*reached, int(limits.argmin())]
        return region.on_bounds(reached).project(params + length * step.move), length
    return params + length * step.move, length


def minimise(
    criterion: Criterion, region: Region, point: Point, maxiter: int, tol: float, done: int = 0
) -> Run:
    """Descend from a feasible point until the Newton step is under ``tol`` standard errors.

    ``done`` counts the steps that led to the point.
    """
    previous, status, iterations = np.inf, "iterations", done
    for _ in shown(itertools.count(), "steps"):
        derivatives = expand_within(criterion, region, point)
        if (
            not math.isfinite(
                derivatives.hessian.sum() + derivatives.gradient.sum() + derivatives.unit
            )
            or derivatives.unit <= 0
        ):
            return Run(point, derivatives, "stalled", iterations, np.inf, np.nan, ())
        step = newton_step(derivatives, region, point, iterations >= _CRAWLING)
        distance = step.length / math.sqrt(derivatives.unit)
        arrived = distance <= tol or previous / 2 <= distance <= _ROUNDING_DISTANCE
        if arrived and point.exact:
            status = "converged"
            break
        if arrived:
            trial = criterion.evaluate(point.params, point.multipliers)
        elif iterations < maxiter:
            trial, previous = _line_search(criterion, region, point, derivatives, step), distance
            iterations += 1
        else:
            break
        if trial is None:
            status = "stalled"
            break
        point = trial
    return Run(
        point, derivatives, status, iterations, float(distance), step.curvature, step.resting
    )


def step_jointly(
    criterion: Criterion,
    region: Region,
    start: FloatArray,
    maxiter: int,
    tol: float,
    guess: FloatArray | None = None,
) -> Run | None:
    """Solve a well-behaved linear model by joint steps alone; None means that it needs descent."""
    problem, plain = criterion.problem, region.n_free and not region.bounds and not region.curves
    if type(criterion) is not Profile or not problem.affine or not plain:
        return None
    free = region.directions
    setup = (lambda params, _: criterion.units(params), criterion.counts, criterion.carrier)
    origin = np.zeros(len(problem.names)) if guess is None else guess, start
    passes = min(maxiter, _JOINT_STEPS) + 1
    with np.errstate(all="ignore"):
        found = find_saddles(*setup, origin, free, accuracy=min(tol**2, EXACT), passes=passes)
        if (saddle := next(found, None)) is None or not is_clear(saddle, free, _JOINT_CURVATURE):
            return None
        gap = saddle.params - start
        if not gap @ saddle.lagrangian.derivatives.information @ gap < _JOINT_DISTANCE**2:
            return None
        point = Point.at(saddle.params, saddle.lagrangian)
        run = minimise(criterion, region, point, maxiter - saddle.steps, tol)
    return replace(run, iterations=run.iterations + saddle.steps) if run.converged else None


def descend(
    criterion: Criterion,
    region: Region,
    start: FloatArray,
    maxiter: int,
    tol: float,
    guess: FloatArray | None = None,
) -> Run | None:
    """Minimise from a start; None means that the criterion is infinite there.

    The start need not satisfy the region's nonlinear equations.
    """
    with np.errstate(all="ignore"):
        if region.curves:
            gauge = surface.gauge_at(criterion.problem, region, start)
            if (landed := surface.land_anywhere(region, start, gauge)) is None:
                return None
            start = landed
        point = criterion.evaluate(start, guess, _LOOSE if region.n_free else EXACT)
        return None if point is None else minimise(criterion, region, point, maxiter, tol)
