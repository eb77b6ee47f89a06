"""The inner problem: the multipliers that maximise the criterion at given parameters."""

from dataclasses import dataclass

import numpy as np

from gelresid.estimation.carriers import Carrier
from gelresid.moments.evaluated import Evaluated
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

# A Newton decrement, in the units of the test statistic, after which one step reaches rounding.
EXACT = 1e-14
_MAX_STEPS = 100


@dataclass
class Inner:
    """The criterion, summed over units, and its Newton step at some multipliers.

    ``tilt`` and ``bend`` are minus the carrier's derivatives times the units' counts, and
    ``factor`` is the Cholesky factor of the moments' cross-product weighted by ``bend``.
    """

    multipliers: FloatArray
    value: float
    step: FloatArray
    decrement: float
    factor: FloatArray
    tilt: FloatArray
    bend: FloatArray
    highest: float
    lightest: float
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
    tilt, bend = np.empty(units.size), np.empty(units.size)
    value, highest, lightest = 0.0, -np.inf, np.inf
    total, spread = np.zeros(units.width), np.zeros((units.width, units.width))
    low, high = carrier.domain
    for rows, block in units.blocks():
        v = block.project(multipliers)
        if counts is not None:
            v *= counts[rows] > 0
        top = v.max()
        if not top < high or (low > -np.inf and v.min() <= low):
            return None
        rho, slope, curve = carrier.terms(v)
        highest, lightest = max(highest, top), min(lightest, slope.min())
        if counts is not None:
            rho, slope, curve = rho * counts[rows], slope * counts[rows], curve * counts[rows]
        tilt[rows], bend[rows] = slope, curve
        value += rho.sum()
        total += block.total(slope)
        spread += block.cross(curve)
    factor = linalg.cholesky(spread) if units.width else spread
    if factor is None:
        return None
    step = -linalg.solve_factored(factor, total)
    decrement = -float(total @ step)
    if not np.isfinite(value + decrement):
        return None
    return Inner(multipliers, value, step, decrement, factor, tilt, bend, highest, lightest)


def _settled(state: Inner, units: Evaluated, carrier: Carrier) -> bool:
    """Tell a maximum from a slide towards zero probabilities, which also flattens out."""
    if not carrier.positive or state.lightest > 0.05:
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
        if carrier.positive and state.highest <= 0 and state.value > 0.1:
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
