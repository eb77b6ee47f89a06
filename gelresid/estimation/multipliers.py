"""The inner problem: the maximum over the multipliers, by Newton's method with Armijo's rule.

The problem is concave, so the method finds any maximum that exists (Owen 2001, section 3.14). One
routine serves a single sample and a batch, which differ only in a leading axis.

In a long sample far from a fit, a few units lie by the edge of the carrier's domain, and Newton's
quadratic model misjudges them. There the step treats those units exactly and ends with an exact
line search, which together cost less than one pass of sums.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gelresid.estimation.carriers import Carrier
from gelresid.estimation.dual import EXACT, DualState, SecondOrder, Weights, at_zero, expand
from gelresid.moments.values import MomentValues
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.batches import choose, dot, some
from gelresid.numerics.progress import shown

_MOST_PASSES, _SHORTEST = 600, 0.5**40
# A sample of so many units is long, and far from a fit while its decrement is this share of them.
_LONG, _FAR_FROM_FIT = 10_000, 0.03
# Its step treats so many units exactly, in so many iterations, and stretches at most so far.
_EXACT_UNITS, _SMALL_STEPS, _LONGEST = 1_000, 40, 4.0


def _best_length(
    carrier: Carrier, v: FloatArray, change: FloatArray, pull: FloatArray, bulk: tuple[float, float]
) -> float:
    """Find nearly the multiple of a change in the carrier's arguments that gains most.

    ``pull`` is the change times the counts, and ``bulk`` the slope and bend of an added parabola.
    """
    rates = [(change / (end - v)).max() for end in carrier.domain if np.isfinite(end)]
    low, high = 0.0, 1 / max(*rates, 1 / _LONGEST, 0.0)
    length = min(1.0, 0.9 * high)
    for _ in range(8):
        _, first, second = carrier.terms(v + length * change)
        slope = bulk[0] - length * bulk[1] - first @ pull
        bend = bulk[1] + (second * change) @ pull
        if slope**2 < 0.05 * bend:
            return length
        low, high = (length, high) if slope > 0 else (low, length)
        length = aim if low < (aim := length + slope / bend) < high else (low + high) / 2
    return low or length


def _arguments(weights: Weights, multipliers: FloatArray) -> FloatArray:
    v = weights.units.project(multipliers)
    return v if weights.counts is None else v * (weights.counts > 0)


def _along(weights: Weights, v: FloatArray, change: FloatArray) -> float:
    pull = change if weights.counts is None else change * weights.counts
    return _best_length(weights.carrier, v, change, pull, (0.0, 0.0))


def _exact_length(weights: Weights, step: FloatArray) -> float:
    """Find nearly the multiple of a step that gains most."""
    return _along(weights, _arguments(weights, weights.multipliers), _arguments(weights, step))


def _with_exact_units(state: DualState, v: FloatArray, chosen: FloatArray) -> FloatArray:
    """Maximise the quadratic model of the sum, with some units' own terms in place of theirs."""
    carrier, counts = state.weights.carrier, state.weights.counts
    g, v = state.weights.units.take(chosen), v[chosen]
    counts = np.ones(len(v)) if counts is None else counts[chosen]
    g = g * (counts > 0)
    _, first, second = carrier.terms(v)
    slope = state.omega @ state.step + g @ (counts * first)
    bend = state.omega - linalg.cross(g, g, counts * second)
    step = np.zeros(len(g))
    for _ in range(_SMALL_STEPS):
        _, first, second = carrier.terms(here := v + step @ g)
        gradient = (rest := slope - bend @ step) - g @ (counts * first)
        move = linalg.solve_positive(bend + linalg.cross(g, g, counts * second), gradient)
        if not move @ gradient > 1e-2:
            break
        change, bulk = move @ g, (rest @ move, move @ bend @ move)
        step += move * _best_length(carrier, here, change, counts * change, bulk)
    # Rounding may have spoilt the difference of the two Hessians.
    return step if step @ state.omega @ state.step > 0 else state.step


def _step_in_domain(state: DualState) -> FloatArray:
    """Give a step that stays within the carrier's domain, and raises the sum."""
    weights = state.weights
    v, change = _arguments(weights, weights.multipliers), _arguments(weights, state.step)
    edge = np.maximum(v, v + change)
    step = _with_exact_units(state, v, np.argpartition(edge, -_EXACT_UNITS)[-_EXACT_UNITS:])
    return step * _along(weights, v, _arguments(weights, step))


@dataclass(frozen=True)
class InnerSolution:
    """The last pass over the samples, of which some are ``solved`` and some have ``failed``.

    The others should go on from ``multipliers``. ``error`` is the decrement, or zero where only
    rounding keeps it from falling.
    """

    state: DualState
    solved: Any
    failed: Any
    multipliers: FloatArray
    error: FloatArray


def _is_maximum(state: DualState, level: Any) -> Any:
    """Among level points, tell maxima from slides towards zero probabilities."""
    weights = state.weights
    if not weights.carrier.positive or not some(level & (state.lowest <= -1.0)):
        return level
    change = np.abs(weights.units.project(state.step)).max(axis=-1)
    return level & ((state.lowest > -1.0) | (change < 0.1))


def maximise_dual(
    units: MomentValues,
    counts: FloatArray | None,
    carrier: Carrier,
    guess: FloatArray,
    accuracy: Any = EXACT,
    ceiling: Any = np.inf,
    known: SecondOrder | None = None,
) -> InnerSolution:
    """Take Newton steps until a decrement of ``accuracy``, in all the samples or in many.

    A sample fails if zero is outside the convex hull of its moments, or its sum passes ``ceiling``.
    The first pass over a long sample may use second derivatives that are ``known``.
    """
    shape = guess.shape[:-1]
    long = not shape and units.size >= _LONG
    # The guess counts as a step from zero, where every carrier is defined.
    size, zero = dot(guess, guess), np.zeros(shape)[()]
    warm = (size > 0) & (size < np.inf)
    base, step, length = np.zeros(guess.shape), choose(warm, guess, 0.0), zero + warm
    floor, gain, previous = zero - 1e-6, zero, zero + np.inf
    failed: Any = np.zeros(shape, bool)[()]
    careful = False
    for number in shown(iter(range(_MOST_PASSES)), "passes"):
        point = base + length[..., None] * step
        weights, first = Weights(units, counts, carrier, point), number == 0
        if long and first:
            state = expand(weights, True, known) if warm else at_zero(weights, True)
        else:
            state = expand(weights)
        accepted, decrement = state.value >= floor + length * gain, state.decrement
        # Multipliers that put every unit on one side of zero prove that zero is outside the hull.
        outside = (state.highest <= 0) & (state.value > 0.1) & carrier.positive
        failed = failed | choose(accepted, outside | (state.value > ceiling), length < _SHORTEST)
        rounding = (previous / 4 < decrement) & (decrement < 1e-10)
        solved = _is_maximum(state, accepted & ~failed & ((decrement <= accuracy) | rounding))
        base = choose(accepted, point, base)
        done = np.count_nonzero(solved | failed)
        if done == solved.size or (2 * done >= solved.size and done * units.size > _LONG):
            break
        step = choose(accepted, state.step, step)
        length = choose(~accepted, length * (0.0 if first else 0.5), 1.0 * ~solved)
        rise = decrement
        if long and not accepted:
            exact = _exact_length(Weights(units, counts, carrier, base), step)
            length, careful = np.array(exact if first else min(exact, float(length))), True
        elif long and decrement > (0.1 if careful else _FAR_FROM_FIT * units.size):
            step, careful = _step_in_domain(state), True
            rise = step @ state.omega @ state.step
        # A step must raise the sum, unless the rise is lost in rounding.
        lowest = state.value - 1e-6 * ((decrement <= 1e-6) | solved)
        floor, gain = choose(accepted, lowest, floor), choose(accepted, 1e-4 * rise, gain)
        previous = choose(accepted, decrement, previous)
    else:
        failed = ~solved
    return InnerSolution(state, solved, failed, base, choose(~rounding, decrement, 0.0))


def solve_multipliers(
    units: MomentValues,
    counts: FloatArray | None,
    carrier: Carrier,
    guess: FloatArray | None = None,
) -> DualState | None:
    """Maximise in one sample; None means that no probabilities satisfy the moments."""
    inner = maximise_dual(units, counts, carrier, np.zeros(units.width) if guess is None else guess)
    return inner.state if inner.solved else None
