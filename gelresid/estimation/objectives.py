"""The outer problems: criteria in the parameters, with exact gradients and Hessians.

Each is summed over units, so that twice its value is a test statistic and its Hessian is an
inverse covariance matrix. The formulas hold for one sample and, with a leading axis, for a batch.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gelresid.data.sampling import Adjustment
from gelresid.estimation.carriers import ET, Carrier
from gelresid.estimation.dual import EXACT, Derivatives, DualState, SecondOrder
from gelresid.estimation.method import Method
from gelresid.estimation.multipliers import InnerSolution, maximise_dual
from gelresid.estimation.runs import UNFINISHED, Runs
from gelresid.exceptions import GELError
from gelresid.moments.problem import Problem
from gelresid.moments.samples import Samples
from gelresid.moments.values import Mapped, MomentValues
from gelresid.numerics import batches, differences, linalg
from gelresid.numerics.arrays import FloatArray, IntArray


@dataclass(frozen=True)
class Point:
    """A criterion at some parameters, with the moments and any inner problem behind it."""

    params: FloatArray
    value: Any
    multipliers: FloatArray
    units: MomentValues
    counts: FloatArray | None
    differentiate: Callable[["Point"], Derivatives]
    inner: InnerSolution | None = None

    @cached_property
    def derivatives(self) -> Derivatives:
        """Give the criterion's derivatives."""
        return self.differentiate(self)

    @property
    def frequencies(self) -> FloatArray:
        """Give the count of every unit."""
        return np.ones(self.units.size) if self.counts is None else self.counts

    @property
    def dual(self) -> DualState:
        """Give the state of the inner problem, which a GEL criterion has."""
        assert self.inner is not None
        return self.inner.state

    @property
    def solved(self) -> Any:
        """Mark the samples in which the criterion was found."""
        return (abs(self.value) < np.inf) & (self.inner is None or self.inner.solved)


class Objective(ABC):
    """A function of the parameters to minimise, in each of some samples."""

    def __init__(self, data: Problem | Samples) -> None:
        self.samples = data if isinstance(data, Samples) else Samples(data)
        self.problem = self.samples.problem
        self._latest: tuple[int, Point] | None = None
        self._second_order: dict[int, SecondOrder] = {}

    def units(self, params: FloatArray, owners: Any = 0) -> tuple[MomentValues, FloatArray | None]:
        """Evaluate the moments of every unit, in one sample or in some, and count the units."""
        if params.ndim > 1:
            return self.samples.units(params, owners), self.samples.counts(owners)
        problem = self.samples.single(owners)
        return problem.units(params), problem.sampling.counts

    @abstractmethod
    def solve(
        self, params: FloatArray, owners: Any, guess: FloatArray, accuracy: Any, ceiling: Any
    ) -> Point:
        """Evaluate in one sample or in some, with the arguments of ``maximise_dual``."""

    @np.errstate(all="ignore")
    def at(
        self, params: FloatArray, guess: FloatArray | None = None, owner: int = 0
    ) -> Point | None:
        """Evaluate to rounding in one sample; None means that the criterion is infinite."""
        if self._latest is not None and self._latest[0] == owner:
            point = self._latest[1]
            exact = point.inner is None or point.inner.error <= EXACT
            if exact and point.solved and np.array_equal(point.params, params):
                return point
        guess = np.zeros(len(self.problem.names)) if guess is None else guess
        self._second_order.clear()
        point = self.solve(params, owner, guess, EXACT, np.inf)
        return point if point.solved else None

    def evaluate(
        self,
        params: FloatArray,
        owners: Any,
        guesses: FloatArray | None,
        accuracy: Any,
        ceiling: Any,
    ) -> Runs:
        """Begin a run at some parameters, or at each row, with ``guesses`` of the multipliers.

        A run is infeasible if its criterion is infinite or is found to pass its ``ceiling``.
        """
        width = len(self.problem.names)
        if params.ndim == 1:
            guess = np.zeros(width) if guesses is None else guesses
            return self._evaluate_one(params, owners, guess, accuracy, ceiling)
        runs = Runs.at(params.copy(), np.array(owners), width)
        if guesses is not None:
            runs.multipliers[:] = guesses
        limits = (accuracy + runs.error, ceiling + runs.error)
        waiting = batches.split(len(runs), self.samples.most if len(runs) > 1 else 1)
        while waiting:
            rows = waiting.pop()
            given = (column[rows] for column in (params, runs.owners, runs.multipliers, *limits))
            if len(rows) == 1:
                runs[rows[0]] = self._evaluate_one(*(column[0] for column in given))
            elif len(rows):
                try:
                    waiting.append(_record(self.solve(*given), runs, rows))
                except GELError:
                    waiting += list(rows[:, None])
        return runs

    def _evaluate_one(
        self, params: FloatArray, owner: int, guess: FloatArray, *limits: Any
    ) -> Runs:
        self._latest = None
        # A user's function may fail at parameters that the user never proposed.
        with contextlib.suppress(GELError):
            if (point := self.solve(params, owner, guess, *limits)).solved:
                self._latest = owner, point
                return Runs(np.intp(owner), params, **_fields(point), step=0.0 * params, **_BEGUN)
        return Runs.at(params[None], np.array([owner]), len(guess))[0]


_BEGUN: dict[str, Any] = {
    "iterations": np.intp(0),
    "distance": np.float64(np.inf),
    "curvature": np.float64(0.0),
}


def _fields(point: Point) -> dict[str, Any]:
    """Give the fields of a run that a point determines."""
    error = np.float64(0.0) if point.inner is None else point.inner.error
    own = {"value": point.value, "multipliers": point.multipliers, "error": error}
    return vars(point.derivatives) | own | {"status": np.intp(UNFINISHED)}


def _record(point: Point, runs: Runs, rows: IntArray) -> IntArray:
    """Copy a batch's solved samples into some runs, and give the rows that are still open."""
    solved = point.solved
    chosen = slice(None) if solved.all() else solved
    for name, values in _fields(point).items() if solved.any() else ():
        getattr(runs, name)[rows[chosen]] = values[chosen] if values.ndim else values
    if point.inner is None:
        return rows[:0]
    left = ~(point.inner.solved | point.inner.failed)
    runs.multipliers[rows[left]] = point.inner.multipliers[left]
    return rows[left]


class GELObjective(Objective):
    """The GEL criterion, maximised over the multipliers.

    An ``adjustment`` above 0 adds the observation of Chen, Variyath and Abraham (2008).
    """

    def __init__(self, data: Problem | Samples, carrier: Carrier, adjustment: float = 0.0) -> None:
        super().__init__(data)
        self.carrier, self.adjustment = carrier, adjustment

    def units(self, params: FloatArray, owners: Any = 0) -> tuple[MomentValues, FloatArray | None]:
        units, counts = super().units(params, owners)
        if not self.adjustment:
            return units, counts
        added = Adjustment(np.ones(units.size) if counts is None else counts, self.adjustment)
        return Mapped(units, added), added.counts

    def solve(
        self, params: FloatArray, owners: Any, guess: FloatArray, accuracy: Any, ceiling: Any
    ) -> Point:
        units, counts = self.units(params, owners)
        known = self._second_order.get(owners) if params.ndim == 1 else None
        known = known if known and known.serves(params, guess) else None
        inner = maximise_dual(units, counts, self.carrier, guess, accuracy, ceiling, known)
        if (state := inner.state).parameter_terms and inner.solved and not known:
            terms = (state.omega, state.parameter_terms, state.derivatives.information)
            self._second_order = {owners: SecondOrder(params, state.multipliers, *terms)}
        value = inner.state.value + inner.state.decrement / 2
        return Point(params, value, inner.state.best, units, counts, self._differentiate, inner)

    def _differentiate(self, point: Point) -> Derivatives:
        return point.dual.derivatives

    def scores(self, point: Point) -> FloatArray:
        """Give each unit's share of the gradient, allowing for its pull on the multipliers."""
        return -self.carrier.terms(point.units.project(point.multipliers))[1] * _total_slopes(point)


def _total_slopes(point: Point) -> FloatArray:
    """Differentiate each unit's argument of the carrier, with the multipliers adjusting."""
    through = point.dual.derivatives.dlambda_dtheta.swapaxes(-1, -2) @ point.units.values
    return point.units.slopes(point.multipliers) + through


def _tilting_multipliers(point: Point) -> FloatArray:
    """Give the Lagrange multipliers of the first-order conditions of exponential tilting."""
    total = point.units.total(np.broadcast_to(point.frequencies, point.dual.weights.tilt.shape))
    return linalg.solve_positive(point.dual.omega, total[..., None])[..., 0]


class ETELObjective(GELObjective):
    """Schennach's (2007) criterion: minus the log of the exponentially tilted probabilities."""

    def __init__(self, data: Problem | Samples, adjustment: float = 0.0) -> None:
        super().__init__(data, ET, adjustment)

    def solve(
        self, params: FloatArray, owners: Any, guess: FloatArray, accuracy: Any, ceiling: Any
    ) -> Point:
        # This value is not stationary in the multipliers, so they are solved for more closely.
        self._second_order.clear()
        tilted = super().solve(params, owners, guess, np.minimum(accuracy, 1e-2) ** 2, np.inf)
        counts, v = tilted.frequencies, tilted.units.project(tilted.multipliers)
        size = counts.sum(axis=-1)
        value = size * np.log1p(-tilted.value / size) - batches.dot(v, counts)
        parts = (tilted.multipliers, tilted.units, tilted.counts, self._differentiate, tilted.inner)
        return Point(params, value, *parts)

    def _differentiate(self, point: Point) -> Derivatives:
        tilting, units, counts = point.dual.derivatives, point.units, point.frequencies
        tilt = counts * np.exp(units.project(point.multipliers) * (counts > 0))
        size, duals = counts.sum(axis=-1, keepdims=True), _tilting_multipliers(point)
        pulls = tilt * (size / tilt.sum(axis=-1, keepdims=True)), tilt * units.project(duals)
        weights = pulls[0] + pulls[1] - counts
        slopes, dual_slopes = _total_slopes(point), units.slopes(duals)
        mean, jacobian = batches.total(slopes, pulls[0]), units.jacobian(weights)
        half = tilting.dlambda_dtheta.swapaxes(-1, -2) @ jacobian
        half += linalg.cross(slopes, dual_slopes, tilt)
        hessian = (
            linalg.cross(slopes, slopes, pulls[0] + pulls[1])
            - batches.outer(mean, mean / size)
            + half
            + half.swapaxes(-1, -2)
            + units.curvature(point.multipliers, weights)
            + units.curvature(duals, tilt)
        )
        gradient = batches.combine(point.multipliers, jacobian) + batches.total(dual_slopes, tilt)
        return Derivatives(gradient, hessian, tilting.information, tilting.dlambda_dtheta)

    def scores(self, point: Point) -> FloatArray:
        def shares(shift: FloatArray) -> FloatArray:
            if (moved := self.at(point.params + shift, point.multipliers)) is None:
                return np.full(point.units.size, np.nan)
            v = moved.units.project(moved.multipliers)
            tilt = np.exp(v)
            mean = np.average(tilt, weights=point.frequencies)
            pull = tilt * moved.units.project(_tilting_multipliers(moved))
            return np.log(mean) + tilt / mean - v + pull

        sizes = linalg.unit_diagonal(point.derivatives.hessian)[1] ** -1
        return differences.first_derivatives(shares, shares(np.zeros(len(sizes))), sizes)[0]


class GMMObjective(Objective):
    """Half a quadratic form in the summed moments; the samples may each have a ``weight``."""

    def __init__(self, data: Problem | Samples, weight: FloatArray) -> None:
        super().__init__(data)
        self.weight = weight

    def solve(
        self, params: FloatArray, owners: Any, guess: FloatArray, accuracy: Any, ceiling: Any
    ) -> Point:
        units, counts = self.units(params, owners)
        weight = self.weight if self.weight.ndim == 2 else self.weight[owners]
        frequencies = weights_for(units, counts, params)
        total = units.total(frequencies)
        multipliers = -batches.total(weight, total)

        def differentiate(_: Point) -> Derivatives:
            jacobian = units.jacobian(frequencies)
            dlambda_dtheta = -weight @ jacobian
            information = -jacobian.swapaxes(-1, -2) @ dlambda_dtheta
            hessian = information - units.curvature(multipliers, frequencies)
            # Judged against the moments' present spread, shrinking them all is no progress.
            scale = (weight * units.cross(frequencies)).sum(axis=(-2, -1)) / max(units.width, 1)
            gradient = -batches.combine(multipliers, jacobian)
            return Derivatives(gradient, hessian, information, dlambda_dtheta, scale + (scale == 0))

        value = -batches.dot(multipliers, total) / 2
        return Point(params, value, multipliers, units, counts, differentiate)


def weights_for(units: MomentValues, counts: FloatArray | None, params: FloatArray) -> FloatArray:
    """Give the count of every unit, with a row for each row of the parameters."""
    counts = np.ones(units.size) if counts is None else counts
    return counts if params.ndim == 1 else np.broadcast_to(counts, (len(params), units.size))


def summed(
    samples: Samples,
    params: FloatArray,
    owners: IntArray,
    sums: Callable[[MomentValues, FloatArray], tuple[FloatArray, ...]],
) -> list[FloatArray]:
    """Take some ``sums`` of the moments with the units' counts, at each row of the parameters."""
    parts = []
    for rows in batches.split(len(params), samples.most if len(params) > 1 else 1):
        if len(rows) > 1:
            units, counts = samples.units(params[rows], owners[rows]), samples.counts(owners[rows])
            parts.append(sums(units, weights_for(units, counts, params[rows])))
        else:
            problem = samples.single(owners[rows[0]])
            own = sums(problem.units(params[rows[0]]), problem.sampling.frequencies)
            parts.append(tuple(np.asarray(part)[None] for part in own))
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def make_objective(
    data: Problem | Samples, method: Method, first_steps: FloatArray | None = None
) -> Objective:
    """Give a method's criterion; two-step GMM takes each sample's weight from its first step."""
    samples = data if isinstance(data, Samples) else Samples(data)
    adjustment = method.adjustment(samples.problem.sampling.size)
    if method.family == "etel":
        return ETELObjective(samples, adjustment)
    if method.family != "gmm" or first_steps is None:
        return GELObjective(samples, method.carrier, adjustment)
    rows, owners = np.atleast_2d(first_steps), np.arange(samples.count)
    (omega,) = summed(samples, rows, owners, lambda units, counts: (units.cross(counts),))
    return GMMObjective(samples, linalg.invert(omega if first_steps.ndim > 1 else omega[0]))
