"""Fixed values, constraints and bounds, and the region of parameters they leave."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import linprog, lsq_linear

from gelresid import checks
from gelresid.exceptions import InputError
from gelresid.formula.hypotheses import Curve, Hypothesis, parse_hypothesis
from gelresid.formula.parameters import Parameters
from gelresid.numerics import linalg
from gelresid.numerics.arrays import BoolArray, FloatArray


@dataclass(frozen=True)
class Bound:
    """``side * params[position] >= side * value``, with ``side`` 1 or -1."""

    position: int
    side: float
    value: float


@dataclass(frozen=True)
class Constraints:
    """Independent equations and bounds in the user's coordinates, applied in the solver's.

    ``equations`` are linear. With ``nonlinear`` ones too, the directions differ from point to
    point: ``at`` gives their tangents at one, and the ``anchor`` is the point at which
    ``directions`` and ``fixed`` are meant. ``project`` and ``enter`` leave those aside.
    """

    parameters: Parameters
    equations: Hypothesis
    bounds: tuple[Bound, ...] = ()
    nonlinear: tuple[Curve, ...] = ()
    anchor: FloatArray | None = None

    @property
    def n_free(self) -> int:
        """Count the dimensions that the equations leave."""
        return len(self.parameters.names) - len(self.equations.values) - len(self.nonlinear)

    def describe(self) -> list[str]:
        """Write each equation out."""
        return replace(self.equations, curves=self.nonlinear).describe(self.parameters.names)

    @property
    def linear_part(self) -> "Constraints":
        """Give the region without its curves."""
        return self._without_curves if self.nonlinear else self

    @cached_property
    def _without_curves(self) -> "Constraints":
        return Constraints(self.parameters, self.equations, self.bounds)

    @cached_property
    def in_nonlinear(self) -> list[int]:
        """List the parameters that the curves mention."""
        return sorted({i for curve in self.nonlinear for i in curve.function.positions})

    @cached_property
    def restricted(self) -> BoolArray:
        """Mark the parameters that some equation or bound involves."""
        marked = np.abs(self.equations.matrix).sum(axis=0) > 0
        marked[[*self.in_nonlinear, *(bound.position for bound in self.bounds)]] = True
        return marked

    def user_values(self, params: FloatArray) -> FloatArray:
        """Convert to the user's coordinates, with zero for a value that is only rounding."""
        basis = self.parameters.basis
        values = basis @ params
        return np.where(np.abs(values) <= 1e-15 * (np.abs(basis) @ np.abs(params)), 0.0, values)

    def expand(self, params: FloatArray) -> tuple[FloatArray, FloatArray, tuple[FloatArray, ...]]:
        """Give the curves' errors, gradients and Hessians, in the user's coordinates."""
        values = self.user_values(params)
        found, gradients, hessians = zip(
            *(curve.function.expand(values) for curve in self.nonlinear), strict=True
        )
        return np.array(found) - [c.level for c in self.nonlinear], np.array(gradients), hessians

    def meets_nonlinear(self, params: FloatArray) -> bool:
        """Tell whether the curves hold at a point, as nearly as its digits can show."""
        if not self.nonlinear:
            return True
        gaps, gradients, _ = self.expand(params)
        sizes = np.abs(self.parameters.basis) @ np.abs(params)
        return bool((np.abs(gaps) <= 1e-9 * (np.abs(gradients) @ sizes) + 1e-14).all())

    def at(self, params: FloatArray) -> "Constraints":
        """Put in place of the curves their tangents at a point on them."""
        if not self.nonlinear:
            return self
        gradients, old = self.expand(params)[1], self.equations
        gradients /= np.abs(gradients).max(axis=1, keepdims=True)
        values = np.append(old.values, gradients @ self.user_values(params))
        return Constraints(
            self.parameters, Hypothesis(np.vstack([old.matrix, gradients]), values), self.bounds
        )

    def anchored(self, params: FloatArray) -> "Constraints":
        """Choose the point at which ``directions`` and ``fixed`` are meant."""
        return replace(self, anchor=params) if self.nonlinear else self

    @cached_property
    def _tangent(self) -> "Constraints":
        assert self.anchor is not None, "Directions along curves need a point."
        return self.at(self.anchor)

    @cached_property
    def _walls(self) -> tuple[FloatArray, FloatArray]:
        sides = np.array([bound.side for bound in self.bounds])
        rows = self.parameters.basis[[bound.position for bound in self.bounds]]
        return sides[:, None] * rows, sides * [bound.value for bound in self.bounds]

    @cached_property
    def directions(self) -> FloatArray:
        """Span the moves that keep to the equations."""
        if self.nonlinear:
            return self._tangent.directions
        return linalg.null_basis(self.equations.matrix @ self.parameters.basis)

    @cached_property
    def fixed(self) -> dict[int, float]:
        """Give the parameters that the equations determine, with their values."""
        if self.anchor is not None:
            return self._tangent.fixed | self.linear_part.fixed
        matrix, values = self.equations.matrix, self.equations.values
        if not len(values):
            return {}
        pivots, free = linalg.pivot_columns(matrix), linalg.null_basis(matrix)
        solved = np.linalg.solve(matrix[:, pivots], values)
        pairs = zip(pivots, solved, strict=True)
        return {int(i): float(x) for i, x in pairs if not (np.abs(free[i]) > 1e-14).any()}

    def directions_holding(self, positions: Sequence[int]) -> FloatArray:
        """Span the moves that also leave some parameters where they are."""
        if self.nonlinear:
            return self._tangent.directions_holding(positions)
        if not len(positions):
            return self.directions
        size = len(self.parameters.names)
        if not len(self.equations.values) and min(positions) >= self.parameters.n_design:
            return self.directions[:, [i for i in range(size) if i not in positions]]
        held = Hypothesis.fixing(dict.fromkeys(positions, 0.0), size)
        return linalg.null_basis(
            _independent(self.equations, held)[0].matrix @ self.parameters.basis
        )

    def under(self, hypothesis: Hypothesis) -> "Constraints":
        """Add equations, refusing any that contradict the present ones."""
        equations, consistent = _independent(self.equations, hypothesis)
        rows = [divisor.row for stated in hypothesis.stated for divisor in stated.divisors]
        if not consistent or any(row is not None and _implies(equations, row) for row in rows):
            written = [stated.text for stated in hypothesis.stated]
            lines = self.describe() + (written or hypothesis.describe(self.parameters.names))
            raise InputError(f"These restrictions contradict each other: {checks.joined(lines)}.")
        return Constraints(
            self.parameters, equations, self.bounds, self.nonlinear + hypothesis.curves
        )

    def moving_only(self, positions: Collection[int], params: FloatArray) -> "Constraints":
        """Hold the other parameters as they are at a point of the region, unless tied to these."""
        matrix, size = self.equations.matrix, len(params)
        tied = np.abs(matrix[matrix[:, list(positions)].any(axis=1)]).sum(axis=0) > 0
        tied[self.in_nonlinear] = True
        values = self.parameters.basis @ params
        held = {i: values[i] for i in range(size) if i not in positions and not tied[i]}
        if not held:
            return self
        bounds = tuple(bound for bound in self.bounds if bound.position not in held)
        equations = _independent(self.equations, Hypothesis.fixing(held, size))[0]
        return replace(self, equations=equations, bounds=bounds, anchor=None)

    def limits(self, position: int) -> tuple[float, float]:
        """Give a parameter's range, which constraints may tie to the bounds of others."""
        box = np.tile([-np.inf, np.inf], (len(self.parameters.names), 1))
        for bound in self.bounds:
            box[bound.position, int(bound.side < 0)] = bound.value
        if not self.bounds or not len(self.equations.values):
            return float(box[position, 0]), float(box[position, 1])
        setup = {"A_eq": self.equations.matrix, "b_eq": self.equations.values, "bounds": box}
        low, high = (linprog(side * np.eye(len(box))[position], **setup).fun for side in (1, -1))
        return -np.inf if low is None else low, np.inf if high is None else -high

    def slack(self, params: FloatArray) -> FloatArray:
        """Give the room before each bound; it is zero within rounding of one."""
        walls, floors = self._walls
        room = params @ walls.T - floors
        return np.where(np.abs(room) <= 1e-13 * (np.abs(params) @ np.abs(walls.T)), 0.0, room)

    def approach(self, step: FloatArray) -> FloatArray:
        """Give the rate at which a step uses up the room before each bound."""
        walls = self._walls[0]
        rate = -step @ walls.T
        return np.where(np.abs(rate) <= 1e-11 * (np.abs(step) @ np.abs(walls.T)), 0.0, rate)

    def active(self, params: FloatArray, step: FloatArray) -> list[int]:
        """Number the bounds that a point touches and a step from it keeps to."""
        if not self.bounds:
            return []
        return np.flatnonzero((self.slack(params) <= 0) & (self.approach(step) >= 0)).tolist()

    def on_bounds(self, numbers: Sequence[int]) -> "Constraints":
        """Turn some of the bounds into equations."""
        if not len(numbers):
            return self
        values = {self.bounds[number].position: self.bounds[number].value for number in numbers}
        held = Hypothesis.fixing(values, len(self.parameters.names))
        return replace(self, equations=_independent(self.equations, held)[0], anchor=None)

    def project(self, params: FloatArray) -> FloatArray:
        """Move as few coordinates as it takes to meet the equations."""
        if not len(self.equations.values):
            return params
        rows = self.equations.matrix @ self.parameters.basis
        pivots, moved = linalg.pivot_columns(rows), params.copy()
        moved[pivots] = 0.0
        moved[pivots] = np.linalg.solve(rows[:, pivots], self.equations.values - rows @ moved)
        return moved

    def enter(self, params: FloatArray) -> FloatArray:
        """Move a point into the region."""
        start = params = self.project(params)
        crossed: list[int] = []
        while self.bounds and (room := self.slack(params)).min() < 0:
            if (number := int(np.flatnonzero(room < 0)[0])) in crossed:
                if (nearest := self._nearest(start)) is not None:
                    return nearest
                name = self.parameters.names[self.bounds[number].position]
                raise InputError(
                    f"The bounds on {name!r} exclude the fixed values or constraints. Widen them."
                )
            crossed.append(number)
            params = self.on_bounds(crossed).project(params)
        return params

    def _nearest(self, params: FloatArray) -> FloatArray | None:
        """Move within the bounds by the least distance, where resting on each in turn fails."""
        free, room = self.linear_part.directions, self.slack(params)
        rates = np.array([-self.approach(move) for move in free.T]).reshape(-1, len(room))
        lengths = np.linalg.norm(rates, axis=0)
        lengths[lengths == 0] = 1.0
        scale = np.abs(room / lengths).max()
        # Lawson and Hanson's reduction to non-negative least squares.
        system, unit = np.vstack([rates, -room / scale]) / lengths, np.eye(len(rates) + 1)[-1]
        weights = lsq_linear(system, unit, (0, np.inf), "bvls", tol=1e-14).x
        if not (rest := system @ weights - unit)[-1] < -1e-14:
            return None
        moved = params - free @ rest[:-1] * scale / rest[-1]
        moved = self.on_bounds(np.flatnonzero(weights > 0).tolist()).project(moved)
        return moved if self.slack(moved).min() >= 0 else None


def _independent(old: Hypothesis, new: Hypothesis) -> tuple[Hypothesis, bool]:
    """Join equations, dropping those that the others imply; also say whether they agree."""
    matrix, values = np.vstack([old.matrix, new.matrix]), np.append(old.values, new.values)
    kept = linalg.independent_columns(matrix.T)
    joined = Hypothesis(matrix[kept], values[kept])
    if len(kept) == len(values):
        return joined, True
    solution = np.linalg.lstsq(joined.matrix, joined.values, rcond=None)[0]
    tolerance = 1e-10 * (np.abs(matrix) @ np.abs(solution) + np.abs(values))
    return joined, bool((np.abs(matrix @ solution - values) <= tolerance).all())


def _implies(equations: Hypothesis, row: FloatArray) -> bool:
    """Tell whether equations make a linear function, given with its constant, zero."""
    joined, agree = _independent(equations, Hypothesis(row[None, :-1], -row[-1:]))
    return agree and len(joined.values) == len(equations.values)


def _read_bounds(bounds: Any, parameters: Parameters) -> tuple[Bound, ...]:
    if bounds is None:
        return ()
    if not isinstance(bounds, Mapping):
        raise InputError("bounds must map names to pairs, such as {'theta': (0, None)}.")
    found = []
    for name, pair in bounds.items():
        try:
            low, high = pair
            low, high = (
                float(-np.inf if low is None else low),
                float(np.inf if high is None else high),
            )
        except (TypeError, ValueError):
            low = high = np.nan
        if not low < high:
            raise InputError(
                f"bounds[{name!r}] must be a pair (lower, upper) with lower < upper and None for "
                f"an open side, not {pair!r}. To hold a parameter at a value, use fixed=."
            )
        position = parameters.position(name)
        found += [Bound(position, *edge) for edge in ((1.0, low), (-1.0, high))]
    return tuple(bound for bound in found if np.isfinite(bound.value))


def read_constraints(
    parameters: Parameters, fixed: Any = None, bounds: Any = None, constraints: Any = None
) -> Constraints:
    """Check the arguments of ``fit`` that restrict the parameters."""
    held = Hypothesis.fixing(parameters.by_position(fixed, "fixed"), len(parameters.names))
    region = Constraints(parameters, held, _read_bounds(bounds, parameters))
    if constraints is None:
        return region
    return region.under(parse_hypothesis(constraints, parameters.names))
