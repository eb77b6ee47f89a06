"""Newton's method for the saddle point: a maximum in the multipliers, a minimum in the parameters.

One routine serves a single sample and a batch of resamples, which differ only in a leading axis.
With the parameters held it solves the inner problem, and always finds a maximum that exists. With
them free it is quick but may fail, and the caller then turns to the descent of ``newton.py``. A
batch is steered downhill, so that few of its samples need that.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gelresid.estimation.carriers import Carrier
from gelresid.estimation.guarded import best_length, guarded_step
from gelresid.estimation.lagrangian import EXACT, Lagrangian, Quadratic, Weights, at_zero, expand
from gelresid.estimation.steering import Steering
from gelresid.moments.evaluated import Evaluated
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray, IntArray
from gelresid.numerics.batches import choose, dot, every, some
from gelresid.numerics.progress import shown

_MOST_PASSES = 600
# On so many units, a joint step with a smaller decrement leaves the second derivatives as they are.
_LONG, _UNCHANGED = 10_000, 1e-3
# There, steps are guarded from a decrement of this share of the units down to this one.
_FAR, _NEARLY = 0.03, 0.1
_SHORTEST = 0.5**40
_NO_PARAMETERS = np.zeros(0)


@dataclass(frozen=True)
class Saddle:
    """The samples still in hand after some ``steps``, of which those marked ``solved`` are done.

    ``members`` numbers them in the batch. ``lagrangian`` is expanded at ``params``, and ``last`` is
    the Newton step that remains, in the multipliers and then in the parameters.
    """

    members: IntArray
    solved: FloatArray
    params: FloatArray
    lagrangian: Lagrangian
    last: FloatArray
    steps: int


def _joint_step(state: Lagrangian, directions: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Give Newton's step in the multipliers and parameters together, and its decrement."""
    derivatives = state.derivatives
    gradient = derivatives.gradient @ directions
    hessian = directions.T @ derivatives.hessian @ directions
    free = -linalg.solve_positive(hessian, gradient[..., None])
    move = directions @ free
    step = np.concatenate([state.step + (derivatives.drift @ move)[..., 0], move[..., 0]], axis=-1)
    return step, state.decrement + abs(dot(gradient, free[..., 0]))


def _is_maximum(state: Lagrangian, level: FloatArray) -> FloatArray:
    """Among level points, tell maxima from slides towards zero probabilities."""
    weights = state.weights
    if not weights.carrier.positive or not some(level & (state.lowest <= -1.0)):
        return level
    change = np.abs(weights.units.project(state.step)).max(axis=-1)
    return level & ((state.lowest > -1.0) | (change < 0.1))


def find_saddles(
    moments: Callable[[FloatArray, IntArray], Evaluated],
    counts: FloatArray | None,
    carrier: Carrier | Quadratic,
    start: tuple[FloatArray, FloatArray],
    freedom: FloatArray | Steering | None = None,
    *,
    accuracy: float = EXACT,
    ceiling: float = np.inf,
    passes: int = _MOST_PASSES,
) -> Iterator[Saddle]:
    """Take damped Newton steps, and report samples as their decrements fall to ``accuracy``.

    ``moments`` evaluates the samples in hand, given their parameters and their numbers in the
    batch. ``start`` has the multipliers and the parameters, and ``freedom`` is the directions
    in which one sample's parameters move, or the steering of a batch's. A sample is never reported
    if zero is outside its convex hull, if its maximum passes ``ceiling``, or if it is unsolved
    after so many ``passes`` over the units.
    """
    width, shape = start[0].shape[-1], start[0].shape[:-1]
    jointly = freedom is not None
    members: IntArray = np.arange(shape[0] if shape else 1)
    # The guess at the multipliers counts as a step from zero, where every carrier is defined.
    base = np.concatenate([np.zeros(start[0].shape), start[1]], axis=-1)
    stride = np.concatenate([start[0], np.zeros(start[1].shape)], axis=-1)
    gain: FloatArray = np.zeros(shape)[()]
    length, floor, previous = gain + (dot(start[0], start[0]) > 0), gain - accuracy, gain + np.inf
    like, guarded = None, False
    for number in shown(iter(range(passes)), "passes"):
        point = base + length[..., None] * stride
        params = point[..., width:]
        weights = Weights(moments(params, members), counts, carrier, point[..., :width])
        long = not shape and weights.units.size >= _LONG
        fresh = long and not number and not start[0].any() and isinstance(carrier, Carrier)
        state = at_zero(weights, jointly) if fresh else expand(weights, jointly, like)
        accepted = state.value >= floor + length * gain
        # Multipliers that put every unit on one side of zero prove that zero is outside the hull.
        outside: Any = (state.highest <= 0) & (state.value > 0.1) if carrier.positive else np.False_
        moving: Any = np.bool_(jointly)
        if isinstance(freedom, Steering):
            step, decrement, moving = freedom.steer(state, point, members, (accepted, outside))
            outside = outside & ~moving
        elif freedom is not None:
            step, decrement = _joint_step(state, freedom)
            accepted = accepted & (decrement < np.inf)
        else:
            step, decrement = np.zeros(point.shape), state.decrement
            step[..., :width] = state.step
        state.stalled = (previous / 4 < decrement) & (decrement < 1e-10)
        hopeless = choose(accepted, outside | (state.value > ceiling), length < _SHORTEST)
        level = accepted & ~hopeless & ((decrement <= accuracy) | state.stalled)
        if some(solved := _is_maximum(state, level)):
            yield Saddle(members, solved, params, state, step, number)
        if every(finished := solved | hopeless):
            return
        base, stride = choose(accepted, point, base), choose(accepted, step, stride)
        length = choose(~accepted, length * (0.5 if number else 0.0), 1.0)
        rise = state.decrement
        if long:
            overshot = not accepted and number > 0
            if jointly and overshot:
                return
            if jointly:
                like = state if accepted and decrement < min(_UNCHANGED, 1e-3 * previous) else None
            elif not accepted:
                origin, guarded = Weights(weights.units, counts, carrier, base[:width]), True
                best = best_length(origin, stride[:width])
                length = np.array(min(best, float(length)) if overshot else best)
            elif decrement > (_NEARLY if guarded else _FAR * weights.units.size):
                stride[:width], guarded = guarded_step(state), True
                rise = stride[:width] @ state.omega @ state.step
        previous = choose(accepted, decrement, previous)
        # A step in the multipliers alone must raise the sum, unless the rise is lost in rounding.
        # A joint step raises it in some directions and lowers it in others.
        lowest = choose(~moving, state.value - 1e-6 * (state.decrement <= 1e-6), -np.inf)
        floor, gain = (choose(accepted, lowest, floor), choose(accepted, 1e-4 * rise, gain))
        if some(finished):
            left = ~finished
            members, base, stride, length = members[left], base[left], stride[left], length[left]
            previous, floor, gain = previous[left], floor[left], gain[left]
            counts = None if counts is None else counts[left]
            carrier = Quadratic(carrier.omega[left]) if isinstance(carrier, Quadratic) else carrier


def solve_multipliers(
    units: Evaluated,
    counts: FloatArray | None,
    carrier: Carrier,
    guess: FloatArray | None = None,
    accuracy: float = EXACT,
    ceiling: float = np.inf,
) -> Lagrangian | None:
    """Maximise over the multipliers of one sample.

    None means that no probabilities satisfy the moments, or that the maximum passes ``ceiling``.
    """
    if guess is None or not math.isfinite(guess @ guess):
        guess = np.zeros(units.width)
    start = (guess, _NO_PARAMETERS)
    found = find_saddles(
        lambda *_: units, counts, carrier, start, accuracy=accuracy, ceiling=ceiling
    )
    return next((saddle.lagrangian for saddle in found), None)


def is_clear(saddle: Saddle, directions: FloatArray, curvature: float) -> bool:
    """Tell whether one sample's Hessian is at least ``curvature`` times its information."""
    state = saddle.lagrangian
    variances = np.linalg.eigvalsh(state.omega)
    excess = state.derivatives.hessian - curvature * state.derivatives.information
    convex = linalg.cholesky(directions.T @ excess @ directions) is not None
    return convex and bool(variances[0] > 1e-10 * variances[-1])
