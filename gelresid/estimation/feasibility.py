"""A continuation from starts outside the convex hull of the moments to points inside it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gelresid.estimation.carriers import CUE, EL
from gelresid.estimation.constraints import Constraints
from gelresid.estimation.minimise import minimise
from gelresid.estimation.objectives import GELObjective, Objective
from gelresid.moments.samples import Samples
from gelresid.moments.values import Mapped, MomentValues
from gelresid.numerics.arrays import FloatArray, IntArray

_SHARES = (1e-2, 1e-3, 1e-4, 1e-5)


@dataclass(frozen=True)
class _Reflection:
    """Follows the units by their negatives, shrunk to some ``share`` of their length."""

    n_units: int
    share: float

    def to_units(self, values: FloatArray) -> FloatArray:
        return np.concatenate([values, -self.share * values], axis=-1)

    def to_rows(self, weights: FloatArray) -> FloatArray:
        own, reflected = np.split(weights, 2, axis=-1)
        return own - self.share * reflected


class _ReflectedEL(GELObjective):
    """EL with a small mirror image of every unit, so that zero is always inside the hull.

    The images shrink with the moments, so a run is not drawn to where two equations become one.
    """

    def __init__(self, samples: Samples, share: float) -> None:
        super().__init__(samples, EL)
        self.share = share

    def units(self, params: FloatArray, owners: Any = 0) -> tuple[MomentValues, FloatArray | None]:
        units, counts = super().units(params, owners)
        doubled = None if counts is None else np.concatenate([counts, counts], axis=-1)
        return Mapped(units, _Reflection(2 * units.size, self.share)), doubled


def _relaxations(samples: Samples) -> Iterator[Objective]:
    yield GELObjective(samples, CUE)
    yield from (_ReflectedEL(samples, share) for share in _SHARES)


def enter_hull(
    objective: Objective, region: Constraints, starts: FloatArray, owners: IntArray
) -> FloatArray:
    """Minimise criteria that are always finite, and ever more like EL, until each is feasible."""
    found, rows, starts = starts.copy(), np.arange(len(starts)), starts.copy()
    for relaxed in _relaxations(objective.samples):
        runs = minimise(relaxed, region, starts[rows], owners[rows], 40, 1e-2)
        found[rows], rows = runs.params, rows[runs.feasible]
        # Continuous updating may run away, and then the next criterion starts afresh.
        kept = runs.converged[runs.feasible] | isinstance(relaxed, _ReflectedEL)
        starts[rows[kept]] = found[rows[kept]]
        rows = rows[~minimise(objective, region, found[rows], owners[rows], 0, 1.0).feasible]
        if not len(rows):
            break
    return found
