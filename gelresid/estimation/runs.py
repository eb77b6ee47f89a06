"""The record of runs of the minimiser, and the measures by which their ends are compared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gelresid.numerics import batches
from gelresid.numerics.arrays import FloatArray, IntArray

#: A run is INFEASIBLE if the criterion is infinite at its start, and STALLED if no step lowers it.
INFEASIBLE, UNFINISHED, STALLED, CONVERGED = range(4)
#: Ends within so many standard errors of each other are one minimum.
SAME_MINIMUM = 0.2


@dataclass
class Runs:
    """Where some runs stand, with a leading axis for the runs; one run alone has none.

    ``owners`` numbers each run's sample, and ``value`` is the criterion to within ``error``. The
    derivatives are those of ``dual.Derivatives``. ``step`` is the Newton step that remains,
    and ``distance`` its length in standard errors. ``curvature`` is the Hessian's least eigenvalue
    relative to the ``metric``.
    """

    owners: Any
    params: FloatArray
    multipliers: FloatArray
    value: Any
    error: Any
    gradient: FloatArray
    hessian: FloatArray
    information: FloatArray
    dlambda_dtheta: FloatArray
    scale: Any
    status: Any
    iterations: Any
    step: FloatArray
    distance: Any
    curvature: Any

    @classmethod
    def at(cls, params: FloatArray, owners: IntArray, width: int) -> "Runs":
        """Make room for runs at some parameters, which count as infeasible until evaluated."""
        count, size = params.shape
        return cls(
            owners,
            params,
            np.zeros((count, width)),
            np.full(count, np.inf),
            np.zeros(count),
            np.zeros((count, size)),
            np.zeros((count, size, size)),
            np.zeros((count, size, size)),
            np.zeros((count, width, size)),
            np.ones(count),
            np.zeros(count, int),
            np.zeros(count, int),
            np.zeros((count, size)),
            np.full(count, np.inf),
            np.zeros(count),
        )

    @classmethod
    def joined(cls, parts: Sequence["Runs"]) -> "Runs":
        """Put some batches one after another."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def as_batch(self) -> "Runs":
        """Give one run a leading axis; a batch has one already."""
        return self if self.value.ndim else Runs(*[np.array([x]) for x in vars(self).values()])

    def __len__(self) -> int:
        return self.value.size

    def __getitem__(self, chosen: Any) -> "Runs":
        return Runs(*[column[chosen] for column in vars(self).values()])

    def __setitem__(self, chosen: Any, other: "Runs") -> None:
        for column, values in zip(vars(self).values(), vars(other).values(), strict=True):
            column[chosen] = values

    @property
    def converged(self) -> Any:
        """Mark the runs that ended at a local minimum."""
        return self.status == CONVERGED

    @property
    def feasible(self) -> Any:
        """Mark the runs that have a finite criterion."""
        return self.status != INFEASIBLE

    @property
    def floor(self) -> Any:
        """Give a value below which further steps from a converged run could not go."""
        return self.value - self.distance**2 * self.scale - 2 * self.error

    @property
    def at_root(self) -> Any:
        """Mark where the sample moments are zero, as nearly as the run was asked to go."""
        return self.floor < 1e-9

    @property
    def metric(self) -> FloatArray:
        """Give the metric on all the parameters in which a standard error has unit length."""
        return metric_of(self.information, self.hessian) / np.asarray(self.scale)[..., None, None]

    def stepped(self) -> "Runs":
        """Take the remaining step of each converged run, as far as its derivatives predict it."""
        step = np.where(self.converged[:, None], self.step, 0.0)
        return replace(
            self,
            params=self.params + step,
            multipliers=self.multipliers + batches.total(self.dlambda_dtheta, step),
            value=self.value + batches.dot(self.gradient, step) / 2,
        )

    def distance_to(self, params: FloatArray) -> Any:
        """Give the standard errors that lie between each run's end and other parameters."""
        gap = params - self.params
        return np.sqrt(np.abs(batches.dot(gap, (self.metric @ gap[..., None])[..., 0])))

    def same_minimum(self, other: "Runs") -> Any:
        """Mark the other runs that ended where these did."""
        return self.distance_to(other.params) < SAME_MINIMUM

    def beats(self, other: "Runs") -> Any:
        """Mark the runs that are better than others: converged first, and then clearly lower."""
        bar = np.where(other.converged, other.floor, other.value)
        lower = self.value < bar - 1e-7 * (1 + np.minimum(other.value, self.value))
        return np.where(self.converged == other.converged, lower, self.converged)


def metric_of(information: FloatArray, hessian: FloatArray) -> FloatArray:
    """Measure moves by their effect on the moments, whether of first order or of second."""
    second_order = np.abs((hessian - information).diagonal(axis1=-2, axis2=-1))
    metric, count = information.copy(), second_order.shape[-1]
    metric.reshape(*metric.shape[:-2], count * count)[..., :: count + 1] += second_order
    return metric
