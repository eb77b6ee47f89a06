"""The dual problem: the carrier summed over the units, expanded in multipliers and parameters.

Every array may have a leading batch axis, with one entry for each sample. A single sample has none.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gelresid.estimation.carriers import Carrier, CressieRead, Terms
from gelresid.moments.values import MomentValues
from gelresid.numerics import batches, linalg
from gelresid.numerics.arrays import FloatArray

# A Newton decrement, in the units of the test statistic, after which one step reaches rounding.
EXACT = 1e-14
_ONE = np.float64(1.0)
_MANY, _FOLD = 1_500, 8


def _summed_terms(carrier: Carrier, v: FloatArray) -> Terms:
    """Give a carrier's terms, with its values summed over the units."""
    if v.shape[-1] < _MANY or type(carrier) is not CressieRead or carrier.gamma != -1:
        rho, first, second = carrier.terms(v)
        return rho.sum(axis=-1), first, second
    # Logarithms would take most of EL's time, so one is taken for the product of a few units.
    base, whole = 1 - v, v.shape[-1] // _FOLD * _FOLD
    products = base[..., :whole].reshape(*v.shape[:-1], _FOLD, -1).prod(axis=-2)
    value = np.log(products).sum(axis=-1) + np.log(base[..., whole:]).sum(axis=-1)
    first = np.reciprocal(base, out=base)
    return value, first, first * first


class Weights:
    """Minus the carrier's two derivatives in each unit, times its count.

    On long data they are worked out again for each block, which is quicker than storing them.
    """

    def __init__(
        self,
        units: MomentValues,
        counts: FloatArray | None,
        carrier: Carrier,
        multipliers: FloatArray,
    ) -> None:
        self.units, self.counts, self.carrier = units, counts, carrier
        self.multipliers = multipliers
        self._kept: tuple[FloatArray, FloatArray] | None = None

    def evaluate(self, rows: slice, block: MomentValues) -> tuple[FloatArray, ...]:
        """Give the carrier's arguments, the sum of its values and its two weights in one block."""
        v = block.project(self.multipliers)
        if self.counts is None:
            value, first, second = _summed_terms(self.carrier, v)
        else:
            counts = self.counts[..., rows]
            v *= counts > 0
            rho, first, second = self.carrier.terms(v)
            value, first, second = batches.dot(rho, counts), first * counts, second * counts
        if block is self.units:
            self._kept = first, second
        return v, value, first, second

    def of(self, rows: slice, block: MomentValues) -> tuple[FloatArray, ...]:
        """Give the two weights in one block."""
        return self._kept or self.evaluate(rows, block)[2:]

    @cached_property
    def tilt(self) -> FloatArray:
        """Give the implied probabilities before they are normalised."""
        if self._kept is not None:
            return self._kept[0]
        with np.errstate(all="ignore"):
            return np.concatenate([self.of(*block)[0] for block in self.units.blocks()], axis=-1)


@dataclass(frozen=True)
class Derivatives:
    """The derivatives of a criterion in the parameters.

    ``information`` is the part of the Hessian that cannot be negative. ``scale`` is the change in
    the criterion that one unit of a test statistic amounts to, which is 1 but for GMM's first step.
    """

    gradient: FloatArray
    hessian: FloatArray
    information: FloatArray
    dlambda_dtheta: FloatArray
    scale: Any = _ONE


@dataclass
class DualState:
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
    parameter_terms: list[FloatArray]

    @property
    def multipliers(self) -> FloatArray:
        """Give the multipliers before the step."""
        return self.weights.multipliers

    @property
    def best(self) -> FloatArray:
        """Give the multipliers after the step."""
        return self.multipliers + self.step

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
        for rows, block in () if terms else weights.units.blocks():
            terms = _added(terms, block.parameter_terms(self.multipliers, *weights.of(rows, block)))
        score, mixed, own = terms
        if not weights.units.affine:
            own = own + weights.units.curvature(self.multipliers, weights.tilt)
        dlambda_dtheta = -linalg.solve_positive(self.omega, mixed)
        information = -mixed.swapaxes(-1, -2) @ dlambda_dtheta
        # Allowing for the multipliers' step not yet taken makes the next step a joint Newton step.
        gradient = -score - (self.step[..., None, :] @ mixed)[..., 0, :]
        return Derivatives(gradient, information - own, information, dlambda_dtheta)


def _added(totals: list[FloatArray], terms: tuple[FloatArray, ...]) -> list[FloatArray]:
    return [a + b for a, b in zip(totals, terms, strict=True)] if totals else list(terms)


def at_zero(weights: Weights, jointly: bool) -> DualState:
    """Expand one sample at zero multipliers, where every carrier's weights are the counts."""
    sums, zero = list[FloatArray](), np.zeros(())[()]
    for rows, block in weights.units.blocks():
        counts = np.ones(block.size) if weights.counts is None else weights.counts[rows]
        jacobian = (block.jacobian(counts),) if jointly else ()
        sums = _added(sums, (block.total(counts), block.cross(counts), *jacobian))
    total, omega, *mixed = sums
    count = mixed[0].shape[1] if jointly else 0
    terms = [np.zeros(count), *mixed, np.zeros((count, count))] if jointly else []
    return _stepped(weights, (zero, total, omega), (zero, zero), terms)


@dataclass(frozen=True)
class SecondOrder:
    """The second derivatives of one sample's sum at some point, which serve close to it too."""

    params: FloatArray
    multipliers: FloatArray
    omega: FloatArray
    parameter_terms: list[FloatArray]
    information: FloatArray

    def serves(self, params: FloatArray, multipliers: FloatArray) -> bool:
        """Tell whether another point is within a thirtieth of a standard error."""
        gap, change = params - self.params, multipliers - self.multipliers
        return bool(gap @ self.information @ gap + change @ self.omega @ change < 1e-3)


def expand(weights: Weights, jointly: bool = False, known: SecondOrder | None = None) -> DualState:
    """Make one pass over the units; ``jointly`` also takes the sums that the parameters need.

    Second derivatives that are ``known`` are not summed again.
    """
    sums, terms, extremes = list[FloatArray](), list[FloatArray](), None
    for rows, block in weights.units.blocks():
        v, value, first, second = weights.evaluate(rows, block)
        ends = v.min(axis=-1), v.max(axis=-1)
        if extremes is not None:
            ends = np.minimum(ends[0], extremes[0]), np.maximum(ends[1], extremes[1])
        extremes = ends
        sums = _added(sums, (value, block.total(first), value if known else block.cross(second)))
        if known:
            terms = _added(terms, (block.score(weights.multipliers, first),))
        elif jointly:
            terms = _added(terms, block.parameter_terms(weights.multipliers, first, second))
    assert extremes is not None
    if known:
        sums[2], terms = known.omega, terms + known.parameter_terms[1:]
    return _stepped(weights, sums, extremes, terms)


def _stepped(
    weights: Weights,
    sums: Sequence[FloatArray],
    extremes: tuple[FloatArray, FloatArray],
    terms: list[FloatArray],
) -> DualState:
    """Find Newton's step in the multipliers from the sums of a pass."""
    (value, total, omega), (low, high) = sums, weights.carrier.domain
    step = -linalg.solve_positive(omega, total[..., None])[..., 0]
    decrement = -batches.dot(total, step)
    size = abs(value + decrement + omega.trace(axis1=-2, axis2=-1))
    defined = (low < extremes[0]) & (extremes[1] < high) & (size < np.inf)
    return DualState(
        weights, batches.choose(defined, value, np.nan), omega, step, decrement, *extremes, terms
    )
