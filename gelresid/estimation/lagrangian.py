"""The sum of the carrier over the units, expanded in the multipliers and in the parameters.

Every array may have a leading batch axis, with one entry for each sample. A single sample has none.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gelresid.estimation.carriers import Carrier
from gelresid.moments.evaluated import Evaluated
from gelresid.numerics import batches, linalg
from gelresid.numerics.arrays import FloatArray

# A Newton decrement, in the units of the test statistic, after which one step reaches rounding.
EXACT = 1e-14


class Weights:
    """Minus the carrier's two derivatives in each unit, times its count.

    On long data they are worked out again for each block, which is quicker than storing them.
    """

    def __init__(
        self, units: Evaluated, counts: FloatArray | None, carrier: Carrier, multipliers: FloatArray
    ) -> None:
        self.units, self.counts, self.carrier = units, counts, carrier
        self.multipliers = multipliers
        self._kept: tuple[FloatArray, FloatArray] | None = None

    def evaluate(self, rows: slice, block: Evaluated) -> tuple[FloatArray, ...]:
        """Give the carrier's arguments, the sum of its values and its two weights in one block."""
        v = block.project(self.multipliers)
        if self.counts is None:
            rho, first, second = self.carrier.terms(v)
            value = rho.sum(axis=-1)
        else:
            counts = self.counts[..., rows]
            v *= counts > 0
            rho, first, second = self.carrier.terms(v)
            value, first, second = batches.dot(rho, counts), first * counts, second * counts
        if block is self.units:
            self._kept = first, second
        return v, value, first, second

    def of(self, rows: slice, block: Evaluated) -> tuple[FloatArray, ...]:
        """Give the two weights in one block."""
        return self._kept or self.evaluate(rows, block)[2:]

    @cached_property
    def tilt(self) -> FloatArray:
        """Give the implied probabilities before they are normalised."""
        with np.errstate(all="ignore"):
            return np.concatenate([self.of(*block)[0] for block in self.units.blocks()], axis=-1)


@dataclass(frozen=True)
class Derivatives:
    """The derivatives of a criterion in the parameters.

    ``information`` is the part of the Hessian that cannot be negative, ``drift`` the derivative
    of the multipliers, and ``unit`` the change in the criterion that one of noise amounts to.
    """

    gradient: FloatArray
    hessian: FloatArray
    information: FloatArray
    drift: FloatArray
    unit: float = 1.0


@dataclass
class Lagrangian:
    """The sum at some parameters and multipliers, and Newton's step in the multipliers.

    ``omega`` is minus the Hessian in the multipliers, and ``lowest`` and ``highest`` are the
    carrier's extreme arguments. ``value`` is NaN where the carrier or the step is not defined.
    """

    weights: Weights
    value: FloatArray
    omega: FloatArray
    step: FloatArray
    decrement: FloatArray
    lowest: FloatArray
    highest: FloatArray
    parameter_terms: list[FloatArray] | None = None
    #: Whether rounding has stopped the decrement from falling.
    stalled: bool | FloatArray = False

    @property
    def multipliers(self) -> FloatArray:
        """Give the multipliers before the step."""
        return self.weights.multipliers

    @property
    def best(self) -> FloatArray:
        """Give the multipliers after the step."""
        return self.multipliers + self.step

    @property
    def exact(self) -> bool:
        """Tell whether one more step leaves only rounding, in a single sample."""
        return bool(self.decrement <= EXACT or self.stalled)

    @cached_property
    def factor(self) -> FloatArray:
        """Give the lower Cholesky factor of a single sample's ``omega``."""
        factor = linalg.cholesky(self.omega) if self.omega.size else self.omega
        assert factor is not None
        return factor

    @cached_property
    def derivatives(self) -> Derivatives:
        """Differentiate in the parameters, with the multipliers following their maximum."""
        weights, terms = self.weights, self.parameter_terms
        if terms is None:
            for rows, block in weights.units.blocks():
                more = block.parameter_terms(self.multipliers, *weights.of(rows, block))
                terms = _added(terms, more)
        assert terms is not None
        score, mixed, own = terms
        if not weights.units.affine:
            own = own + weights.units.curvature(self.multipliers, weights.tilt)
        drift = -linalg.solve_positive(self.omega, mixed)
        information = -mixed.swapaxes(-1, -2) @ drift
        # Allowing for the multipliers' step not yet taken makes the next step a joint Newton step.
        gradient = -score - (self.step[..., None, :] @ mixed)[..., 0, :]
        return Derivatives(gradient, information - own, information, drift)


def _added(totals: list[FloatArray] | None, terms: tuple[FloatArray, ...]) -> list[FloatArray]:
    return list(terms) if totals is None else [a + b for a, b in zip(totals, terms, strict=True)]


def expand(weights: Weights, jointly: bool = False) -> Lagrangian:
    """Make one pass over the units; ``jointly`` also takes the sums that the parameters need."""
    sums, terms, extremes = None, None, None
    for rows, block in weights.units.blocks():
        v, value, first, second = weights.evaluate(rows, block)
        ends = v.min(axis=-1), v.max(axis=-1)
        if extremes is not None:
            ends = np.minimum(ends[0], extremes[0]), np.maximum(ends[1], extremes[1])
        extremes = ends
        sums = _added(sums, (value, block.total(first), block.cross(second)))
        if jointly:
            terms = _added(terms, block.parameter_terms(weights.multipliers, first, second))
    assert sums is not None
    assert extremes is not None
    (value, total, omega), (low, high) = sums, weights.carrier.domain
    step = -linalg.solve_positive(omega, total[..., None])[..., 0]
    decrement = -batches.dot(total, step)
    size = abs(value + decrement + omega.trace(axis1=-2, axis2=-1))
    defined = (low < extremes[0]) & (extremes[1] < high) & (size < np.inf)
    return Lagrangian(
        weights, batches.choose(defined, value, np.nan), omega, step, decrement, *extremes, terms
    )
