"""The safeguards that make joint steps in a batch of samples go downhill.

They do for each sample what the line search of ``newton.py`` does for one: the parameters move
only from where the criterion is nearly known, not far, and back again if it then proves higher.
"""

import numpy as np

from gelresid.estimation.lagrangian import Derivatives, Lagrangian
from gelresid.numerics import batches, linalg
from gelresid.numerics.arrays import FloatArray, IntArray

# Below this decrement in the multipliers, the criterion exceeds the present sum by less than it.
_SETTLED, _STRICT = 0.3, 0.01
# The first steps make do with a looser bound, if the decrement is below this share of the units.
_BOLD_STEPS, _BOLD = 2, 0.02
_RETREAT, _WILD = 0.65, 100.0


def gauge_each(information: FloatArray, hessian: FloatArray) -> FloatArray:
    """Measure each sample's moves by their effect on the moments, of first order or of second."""
    rest = np.abs((hessian - information).diagonal(axis1=-2, axis2=-1))
    return information + rest[..., None] * np.eye(rest.shape[-1])


def _downhill(
    derivatives: Derivatives, directions: FloatArray, value: FloatArray, wanted: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Give the ``wanted`` samples' moves, and twice the fall that each promises."""
    gradient = derivatives.gradient @ directions
    hessian, information = (
        directions.T @ matrix @ directions
        for matrix in (derivatives.hessian, derivatives.information)
    )
    wanted = wanted & np.isfinite(hessian.sum(axis=(1, 2)) + gradient.sum(axis=1))
    hessian[~wanted] = information[~wanted] = np.eye(directions.shape[1])
    gauge, reach = gauge_each(information, hessian), np.sqrt(2 * value.clip(0))
    free = -linalg.solve_positive(hessian, gradient[..., None])[..., 0]
    promise = -batches.dot(gradient, free)
    if (bent := ~linalg.is_positive(hessian)).any():
        scaled, scale = linalg.unit_diagonal(gauge[bent])
        sizes, frame = np.linalg.eigh(scaled)
        frame /= scale[..., None] * np.sqrt(sizes.clip(1e-14))[:, None]
        curvatures, axes = np.linalg.eigh(frame.swapaxes(1, 2) @ hessian[bent] @ frame)
        axes = frame @ axes
        lengths = -batches.combine(gradient[bent], axes) / np.abs(curvatures).clip(1e-9)
        # At a saddle the slope says nothing of the way out.
        lengths[:, 0] = np.copysign(np.abs(lengths[:, 0]).clip(reach[bent] / 2), lengths[:, 0])
        free[bent], promise[bent] = batches.total(axes, lengths), 1.0
    length = np.sqrt(batches.dot(free, batches.total(gauge, free)))
    free *= np.minimum(1.0, 2 * np.sqrt(reach**2 + 1) / length)[:, None]
    return np.where(wanted[:, None], free, 0.0) @ directions.T, np.where(wanted, promise, np.inf)


class Steering:
    """Remembers each sample's lowest point so far, and in ``levels`` a bound on its criterion.

    If ``strict``, it moves so cautiously that it takes nearly the path of a single fit.
    """

    def __init__(self, count: int, directions: FloatArray, strict: bool) -> None:
        self.directions, self.strict = directions, strict
        self.levels = np.full(count, np.inf)
        #: Those points, with the multipliers first.
        self.anchors: FloatArray | None = None
        self._steps = 0
        #: Marks the samples whose start is outside the convex hull.
        self.infeasible = np.zeros(count, bool)
        self._moved = np.zeros(count, bool)

    def steer(
        self, state: Lagrangian, point: FloatArray, members: IntArray, marks: tuple[FloatArray, ...]
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Give each sample's step, its decrement, and whether it moves the parameters.

        ``marks`` say where the point is usable, and where it is outside the convex hull.
        """
        if self.anchors is None:
            self.anchors = point.copy()
        (usable, outside), inner, levels = marks, state.decrement, self.levels[members]
        self._steps += 1
        settled, criterion = (
            inner <= (_STRICT if self.strict else _SETTLED),
            state.value + inner / 2,
        )
        bold = (inner <= _BOLD * state.weights.units.size) & (
            self._steps <= _BOLD_STEPS * (not self.strict)
        )
        # At any multipliers the sum is below the criterion.
        higher = outside | (state.value > levels)
        back, onward = usable & higher & (levels < np.inf), usable & (settled | bold) & ~higher
        move, promise = _downhill(state.derivatives, self.directions, criterion, onward)
        if self._steps == 1:
            # Without multipliers, nothing limits the move of a parameter that starts out flat.
            params = point[:, state.step.shape[1] :]
            onward &= state.multipliers.any(axis=1) | (np.abs(move) <= _WILD * np.abs(params)).all(
                axis=1
            )
            move[~onward], promise[~onward] = 0.0, np.inf
        drift = np.where(onward[:, None], batches.total(state.derivatives.drift, move), 0.0)
        step = np.hstack([state.step + drift, move])
        # Multipliers that do worse than none are dropped.
        poor = usable & (state.value < -1.0) & ~onward
        step[poor, : drift.shape[1]] = -state.multipliers[poor]
        step[back] = _RETREAT * (self.anchors[members[back]] - point[back])
        bound = state.value + np.where(settled, inner, 3 * inner) + 1e-9 * (1 + criterion)
        self.anchors[members[onward]], self.levels[members[onward]] = point[onward], bound[onward]
        self.infeasible[members] = usable & outside & ~self._moved[members]
        self._moved[members] |= onward
        return step, inner + promise, back | onward | poor
