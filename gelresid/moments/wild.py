"""The moments of a wild bootstrap sample, in which some units' errors have changed sign.

With ``g`` the moments and ``g0`` their value under the null, a sample has the moments
``g + kappa * (signs - 1) * g0``. Here ``kappa`` is the slope of ``g`` on ``g0``, so the part of an
endogenous regressor that moves with the error changes sign with it, as in the restricted efficient
bootstrap of Davidson and MacKinnon. Rescaling the residual leaves the criterion alone.
"""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from gelresid.data.sampling import Sampling
from gelresid.moments.evaluated import Evaluated
from gelresid.moments.problem import Problem
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray, IntArray

# Rows of a smoothed series change sign in runs of this many smoothing windows.
_WINDOWS_A_RUN = 2


class _Flipped(Evaluated):
    """Moments plus ``kappa`` times ``change``, where ``kappa`` sums them times ``loadings``."""

    def __init__(self, inner: Evaluated, change: FloatArray, loadings: FloatArray) -> None:
        self.inner, self.change, self.loadings = inner, change, loadings
        self.size, self.width, self.affine = inner.size, inner.width, inner.affine

    @cached_property
    def values(self) -> FloatArray:
        return self.inner.values + np.vdot(self.loadings, self.inner.values) * self.change

    @cached_property
    def kappa_gradient(self) -> FloatArray:
        axes = zip(np.eye(self.width), self.loadings, strict=True)
        return np.sum([self.inner.slopes(axis) @ row for axis, row in axes], axis=0)

    def slopes(self, multipliers: FloatArray) -> FloatArray:
        own = self.inner.slopes(multipliers)
        return own + np.outer(self.kappa_gradient, multipliers @ self.change)

    def jacobian(self, weights: FloatArray) -> FloatArray:
        return self.inner.jacobian(weights) + np.outer(self.change @ weights, self.kappa_gradient)

    def curvature(self, multipliers: FloatArray, weights: FloatArray) -> FloatArray:
        rows = (
            np.outer(multipliers, weights) + (multipliers @ self.change @ weights) * self.loadings
        )
        axes = zip(np.eye(self.width), rows, strict=True)
        return np.sum([self.inner.curvature(axis, row) for axis, row in axes], axis=0)


@dataclass(frozen=True)
class WildProblem(Problem):
    """A model on one wild sample."""

    change: FloatArray = field(kw_only=True)
    loadings: FloatArray = field(kw_only=True)

    def units(self, params: FloatArray) -> Evaluated:
        return _Flipped(super().units(params), self.change, self.loadings)


class _Batch(Evaluated):
    """A linear model's moments in many wild samples; arrays have a leading batch axis."""

    affine = True

    def __init__(self, null: "WildNull", changes: FloatArray, params: FloatArray) -> None:
        self.derivatives, self.kappa_gradient = null.derivatives
        self.changes, (self.width, self.size) = changes, null.values.shape
        moves = params - null.params
        self._values = changes * (1 + moves @ self.kappa_gradient)[:, None, None]
        self._values += np.tensordot(moves, self.derivatives, 1)
        self._values += null.values

    @property
    def values(self) -> FloatArray:
        return self._values

    def project(self, multipliers: FloatArray) -> FloatArray:
        return (multipliers[:, None] @ self._values)[:, 0]

    def total(self, weights: FloatArray) -> FloatArray:
        return (self._values @ weights[..., None])[..., 0]

    def cross(self, weights: FloatArray, other: FloatArray | None = None) -> FloatArray:
        right = self._values if other is None else other
        return self._values @ (right * weights[:, None]).swapaxes(1, 2)

    def slopes(self, multipliers: FloatArray) -> FloatArray:
        own = np.tensordot(multipliers, self.derivatives, (1, 1))
        return own + self.kappa_gradient[:, None] * (multipliers[:, None] @ self.changes)

    def jacobian(self, weights: FloatArray) -> FloatArray:
        own = np.tensordot(weights, self.derivatives, (1, 2)).swapaxes(1, 2)
        return own + (self.changes @ weights[..., None]) * self.kappa_gradient

    def curvature(self, multipliers: FloatArray, weights: FloatArray) -> FloatArray:
        return np.zeros((len(weights), *self.kappa_gradient.shape * 2))

    def parameter_terms(
        self, multipliers: FloatArray, first: FloatArray, second: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        slopes = self.slopes(multipliers)
        weighted = (slopes * second[:, None]).swapaxes(1, 2)
        mixed = self.jacobian(first) + self._values @ weighted
        return (slopes @ first[..., None])[..., 0], mixed, slopes @ weighted


@dataclass(frozen=True)
class WildSamples:
    """What is added to the units' moments in each sample, and how often each unit then occurs."""

    changes: FloatArray
    counts: FloatArray | None


def _doubled(sampling: Sampling) -> Sampling:
    """List each unit twice, so that some of its repeats can change sign and others not."""
    rows = sparse.eye_array(sampling.n_rows) if sampling.matrix is None else sampling.matrix
    counts = np.append(sampling.frequencies, np.zeros(sampling.n_units))
    return replace(sampling, matrix=sparse.csr_array(sparse.vstack([rows, rows])), counts=counts)


class WildNull:
    """A model at parameters that satisfy a null, from which wild samples are drawn."""

    def __init__(self, problem: Problem, params: FloatArray) -> None:
        if problem.sampling.counts is not None:
            problem = replace(problem, sampling=_doubled(problem.sampling))
        self.problem, self.params = problem, params
        units = problem.units(params)
        self.values, counts = units.values, problem.sampling.frequencies
        self.loadings = linalg.invert(units.cross(counts)) @ self.values * (counts / units.width)

    @cached_property
    def derivatives(self) -> tuple[FloatArray, FloatArray]:
        """Give a linear model's derivatives, parameters by moments by units, and kappa's."""
        units = self.problem.units(self.params)
        slopes = np.stack([units.slopes(axis) for axis in np.eye(units.width)], axis=1)
        return slopes, np.tensordot(slopes, self.loadings, 2)

    def draw(self, rng: np.random.Generator, count: int) -> WildSamples:
        """Draw samples; the signs depend on the generator and the sampling, not on the null."""
        sampling = self.problem.sampling
        if sampling.counts is not None:
            own = sampling.counts[: sampling.n_units // 2]
            flipped = rng.binomial(own.astype(np.int64), 0.5, (count, len(own)))
            change = self.values * np.repeat([0.0, -2.0], len(own))
            changes = np.broadcast_to(change, (count, *change.shape))
            return WildSamples(changes, np.hstack([own - flipped, flipped]))
        if sampling.window == 1:
            flips = rng.random((count, sampling.n_units)) < 0.5
            return WildSamples(self.values * (-2.0 * flips[:, None]), None)
        rows = self.problem.rows(self.params).values
        changes = rows * (-2.0 * self._runs(rng, count)[:, None])
        changes = sampling.to_units(changes.reshape(-1, sampling.n_rows))
        return WildSamples(changes.reshape(count, *self.values.shape), None)

    def _runs(self, rng: np.random.Generator, count: int) -> FloatArray:
        """Mark runs of consecutive periods, cut at a random offset, as flipped or not."""
        sampling = self.problem.sampling
        length = round(_WINDOWS_A_RUN * sampling.window)
        runs = (sampling.periods + rng.integers(length, size=(count, 1))) // length
        flips = rng.random((count, sampling.n_rows // length + 2)) < 0.5
        return np.take_along_axis(flips, runs, axis=1)

    def single(self, samples: WildSamples, number: int) -> WildProblem:
        """Give the model on one of the samples."""
        given = {item.name: getattr(self.problem, item.name) for item in fields(Problem)}
        if samples.counts is not None:
            given["sampling"] = self.problem.sampling.resampled(samples.counts[number])
        return WildProblem(**given, change=samples.changes[number], loadings=self.loadings)

    def batch(self, changes: FloatArray, params: FloatArray, members: IntArray) -> Evaluated:
        """Evaluate a linear model on some of the samples, each at its own parameters."""
        return _Batch(self, changes if len(members) == len(changes) else changes[members], params)
