"""The inner problem: the multipliers that maximise the criterion at given parameters."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gelresid.estimation.carriers import Carrier
from gelresid.moments.evaluated import Evaluated
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

# A Newton decrement, in the units of the test statistic, after which one step reaches rounding.
EXACT = 1e-14
_MAX_STEPS = 100


class Weights:
    """Minus the carrier's two derivatives in each unit, times its count.

    On long data they are worked out again for each block, which is quicker than storing them.
    """

    def __init__(
        self, units: Evaluated, counts: FloatArray | None, carrier: Carrier, multipliers: FloatArray
    ) -> None:
        self.units, self.counts, self.carrier, self.multipliers = (
            units,
            counts,
            carrier,
            multipliers,
        )
        self._kept: tuple[FloatArray, FloatArray] | None = None

    def evaluate(self, rows: slice, block: Evaluated) -> tuple[FloatArray, ...]:
        """Give the carrier's arguments, its values and its two weights in one block."""
        v = block.project(self.multipliers)
        if self.counts is None:
            terms = self.carrier.terms(v)
        else:
            counts = self.counts[rows]
            v *= counts > 0
            rho, slope, bend = self.carrier.terms(v)
            terms = rho * counts, slope * counts, bend * counts
        if block is self.units:
            self._kept = terms[1:]
        return v, *terms

    def of(self, rows: slice, block: Evaluated) -> tuple[FloatArray, ...]:
        """Give the two weights in one block."""
        return self._kept or self.evaluate(rows, block)[2:]

    @cached_property
    def tilt(self) -> FloatArray:
        """Give the implied probabilities before they are normalised."""
        with np.errstate(all="ignore"):
            return np.concatenate([self.of(*block)[0] for block in self.units.blocks()])


@dataclass
class Inner:
    """The criterion, summed over units, and its Newton step at some multipliers.

    ``factor`` is the Cholesky factor of minus the Hessian, and ``extremes`` are the least and
    greatest argument of the carrier.
    """

    multipliers: FloatArray
    value: float
    step: FloatArray
    decrement: float
    factor: FloatArray
    weights: Weights
    extremes: tuple[float, float]
    stalled: bool = False

    @property
    def exact(self) -> bool:
        """Tell whether one more step leaves only rounding."""
        return self.decrement <= EXACT or self.stalled

    @property
    def best(self) -> FloatArray:
        """Give the multipliers after the step."""
        return self.multipliers + self.step


def _evaluate(
    units: Evaluated, counts: FloatArray | None, carrier: Carrier, multipliers: FloatArray
) -> Inner | None:
    """Make one pass over the units; None means that the carrier is not defined there."""
    weights = Weights(units, counts, carrier, multipliers)
    value, lowest, highest = 0.0, np.inf, -np.inf
    total, spread = np.zeros(units.width), np.zeros((units.width, units.width))
    for rows, block in units.blocks():
        v, rho, tilt, bend = weights.evaluate(rows, block)
        lowest, highest = min(v.min(), lowest), max(v.max(), highest)
        if not carrier.domain[0] < lowest <= highest < carrier.domain[1]:
            return None
        value += rho.sum()
        total += block.total(tilt)
        spread += block.cross(bend)
    factor = linalg.cholesky(spread) if units.width else spread
    if factor is None:
        return None
    step = -linalg.solve_factored(factor, total)
    decrement = -float(total @ step)
    if not math.isfinite(value + decrement + factor.trace()):
        return None
    return Inner(multipliers, value, step, decrement, factor, weights, (lowest, highest))


def _settled(state: Inner, units: Evaluated, carrier: Carrier) -> bool:
    """Tell a maximum from a slide towards zero probabilities, which also flattens out."""
    if not carrier.positive or state.extremes[0] > -1.0:
        return True
    return bool(np.abs(units.project(state.step)).max() < 0.1)


def solve_multipliers(
    units: Evaluated,
    counts: FloatArray | None,
    carrier: Carrier,
    guess: FloatArray | None = None,
    accuracy: float = EXACT,
    ceiling: float = np.inf,
) -> Inner | None:
    """Maximise by damped Newton steps until the decrement is at most ``accuracy``.

    None means that no probabilities satisfy the moments, or that the maximum passes ``ceiling``.
    """
    state = None if guess is None else _evaluate(units, counts, carrier, guess)
    if state is None or state.value < -accuracy:
        state = _evaluate(units, counts, carrier, np.zeros(units.width))
    for _ in range(_MAX_STEPS):
        if state is None or state.value > ceiling:
            return None
        # Multipliers that put every unit on one side of zero prove that zero is outside the hull.
        if carrier.positive and state.extremes[1] <= 0 and state.value > 0.1:
            return None
        if (state.decrement <= accuracy or state.stalled) and _settled(state, units, carrier):
            return state
        state = _advance(state, units, counts, carrier)
    return None


def _advance(
    state: Inner, units: Evaluated, counts: FloatArray | None, carrier: Carrier
) -> Inner | None:
    for halvings in range(40):
        length = 0.5**halvings
        trial = _evaluate(units, counts, carrier, state.multipliers + length * state.step)
        if trial is None:
            continue
        gain = 1e-4 * length * state.decrement if state.decrement > 1e-6 else -1e-6
        if trial.value >= state.value + gain:
            trial.stalled = state.decrement / 4 < trial.decrement < 1e-10
            return trial
    return None
