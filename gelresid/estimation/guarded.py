"""Steps in the multipliers of one long sample, where Newton's own would overshoot.

Far from a fit, a few units lie by the edge of the carrier's domain, and a quadratic model misjudges
them. Treating those exactly, and then searching along a line, costs less than one pass of sums.
"""

import numpy as np

from gelresid.estimation.carriers import Carrier
from gelresid.estimation.lagrangian import Lagrangian, Weights
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

_LONGEST, _TRIALS = 4.0, 8
_EXACT_UNITS, _SMALL_STEPS, _CLOSE = 1_000, 40, 1e-2


def _best_length(
    carrier: Carrier, v: FloatArray, change: FloatArray, pull: FloatArray, bulk: tuple[float, float]
) -> float:
    """Find nearly the multiple of a change in the carrier's arguments that gains most.

    ``pull`` is the change times the counts, and ``bulk`` the slope and bend of an added parabola.
    """
    rates = [(change / (end - v)).max() for end in carrier.domain if np.isfinite(end)]
    low, high = 0.0, 1 / max(*rates, 1 / _LONGEST, 0.0)
    length = min(1.0, 0.9 * high)
    for _ in range(_TRIALS):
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
    assert isinstance(weights.carrier, Carrier)
    pull = change if weights.counts is None else change * weights.counts
    return _best_length(weights.carrier, v, change, pull, (0.0, 0.0))


def best_length(weights: Weights, step: FloatArray) -> float:
    """Find nearly the multiple of a step that gains most."""
    return _along(weights, _arguments(weights, weights.multipliers), _arguments(weights, step))


def _with_exact_units(state: Lagrangian, v: FloatArray, chosen: FloatArray) -> FloatArray:
    """Maximise the quadratic model of the sum, with some units' own terms in place of theirs."""
    carrier, counts = state.weights.carrier, state.weights.counts
    assert isinstance(carrier, Carrier)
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
        if not move @ gradient > _CLOSE:
            break
        change, bulk = move @ g, (rest @ move, move @ bend @ move)
        step += move * _best_length(carrier, here, change, counts * change, bulk)
    # Rounding may have spoilt the difference of the two Hessians.
    return step if step @ state.omega @ state.step > 0 else state.step


def guarded_step(state: Lagrangian) -> FloatArray:
    """Give a step that stays within the carrier's domain, and raises the sum."""
    weights = state.weights
    v, change = _arguments(weights, weights.multipliers), _arguments(weights, state.step)
    edge = np.maximum(v, v + change)
    step = _with_exact_units(state, v, np.argpartition(edge, -_EXACT_UNITS)[-_EXACT_UNITS:])
    return step * _along(weights, v, _arguments(weights, step))
