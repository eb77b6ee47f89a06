"""Newton's method for the saddle point: a maximum in the multipliers, a minimum in the parameters.

One routine serves a single sample and a batch of resamples, which differ only in a leading axis.
With the parameters held it solves the inner problem, and always finds a maximum that exists. With
them free it is quick but may fail, and the caller then turns to the descent of ``newton.py``.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gelresid.estimation.carriers import Carrier
from gelresid.estimation.lagrangian import EXACT, Lagrangian, Weights, expand
from gelresid.moments.evaluated import Evaluated
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray, IntArray
from gelresid.numerics.batches import choose, dot, every, some

_MOST_PASSES = 600
# A sample that needs more passes, or whose minimum is flatter, is left to the guarded search.
_BATCH_PASSES, _BATCH_CURVATURE = 25, 0.2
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
    carrier: Carrier,
    start: tuple[FloatArray, FloatArray],
    directions: FloatArray | None = None,
    *,
    accuracy: float = EXACT,
    ceiling: float = np.inf,
    passes: int = _MOST_PASSES,
) -> Iterator[Saddle]:
    """Take damped Newton steps, and report samples as their decrements fall to ``accuracy``.

    ``moments`` evaluates the samples in hand, given their parameters and their numbers in the
    batch. ``start`` has the multipliers and the parameters, which move only along ``directions``. A
    sample is never reported if zero is outside its convex hull, if its maximum passes ``ceiling``,
    or if it is unsolved after so many ``passes`` over the units.
    """
    width, shape = start[0].shape[-1], start[0].shape[:-1]
    jointly = directions is not None and directions.shape[1] > 0
    members: IntArray = np.arange(shape[0] if shape else 1)
    # The guess at the multipliers counts as a step from zero, where every carrier is defined.
    base = np.concatenate([np.zeros(start[0].shape), start[1]], axis=-1)
    stride = np.concatenate([start[0], np.zeros(start[1].shape)], axis=-1)
    gain: FloatArray = np.zeros(shape)[()]
    length, floor, previous = gain + (dot(start[0], start[0]) > 0), gain - accuracy, gain + np.inf
    for number in range(passes):
        point = base + length[..., None] * stride
        params = point[..., width:]
        state = expand(
            Weights(moments(params, members), counts, carrier, point[..., :width]), jointly
        )
        if jointly:
            assert directions is not None
            step, decrement = _joint_step(state, directions)
        else:
            step, decrement = np.zeros(point.shape), state.decrement
            step[..., :width] = state.step
        accepted = (state.value >= floor + length * gain) & (decrement < np.inf)
        state.stalled = (previous / 4 < decrement) & (decrement < 1e-10)
        # Multipliers that put every unit on one side of zero prove that zero is outside the hull.
        outside = (state.highest <= 0) & (state.value > 0.1) if carrier.positive else np.False_
        hopeless = choose(accepted, outside | (state.value > ceiling), length < _SHORTEST)
        level = accepted & ~hopeless & ((decrement <= accuracy) | state.stalled)
        if some(solved := _is_maximum(state, level)):
            yield Saddle(members, solved, params, state, step, number)
        if every(finished := solved | hopeless):
            return
        base, stride = choose(accepted, point, base), choose(accepted, step, stride)
        length = choose(~accepted, length * (0.5 if number else 0.0), 1.0)
        previous = choose(accepted, decrement, previous)
        # A step in the multipliers alone must raise the sum, unless the rise is lost in rounding.
        # A joint step raises it in some directions and lowers it in others.
        slack = np.inf if jointly else 1e-6 * (decrement <= 1e-6)
        floor = choose(accepted, state.value - slack, floor)
        gain = choose(accepted, 1e-4 * decrement, gain)
        if some(finished):
            left = ~finished
            members, base, stride, length = members[left], base[left], stride[left], length[left]
            previous, floor, gain = previous[left], floor[left], gain[left]
            counts = None if counts is None else counts[left]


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


def is_clear(saddle: Saddle, directions: FloatArray, curvature: float) -> FloatArray:
    """Mark the solved samples whose Hessian is at least ``curvature`` times their information."""
    state, clear = saddle.lagrangian, np.array(saddle.solved)
    if state.omega.size:
        variances = np.linalg.eigvalsh(state.omega[clear])
        clear[clear.copy()] = variances[:, 0] > 1e-10 * variances[:, -1]
    if directions.shape[1]:
        excess = (state.derivatives.hessian - curvature * state.derivatives.information)[clear]
        clear[clear.copy()] = np.linalg.eigvalsh(directions.T @ excess @ directions)[:, 0] > 0
    return clear


def solve_batch(
    moments: Callable[[FloatArray, IntArray], Evaluated],
    counts: FloatArray,
    carrier: Carrier,
    width: int,
    params: FloatArray,
    directions: FloatArray,
    accuracy: float,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Give each sample's criterion, multipliers and parameters, or NaN if they are not verified."""
    start = np.zeros((len(counts), width)), params
    ends, values = (
        np.full((len(counts), width + params.shape[1]), np.nan),
        np.full(len(counts), np.nan),
    )
    setup = (moments, counts, carrier, start, directions)
    for saddle in find_saddles(*setup, accuracy=accuracy, passes=_BATCH_PASSES):
        clear, state = is_clear(saddle, directions, _BATCH_CURVATURE), saddle.lagrangian
        stepped = np.hstack([state.multipliers, saddle.params]) + saddle.last
        ends[saddle.members[clear]], values[saddle.members[clear]] = (
            stepped[clear],
            state.value[clear],
        )
    return values, ends[:, :width], ends[:, width:]
