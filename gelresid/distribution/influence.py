"""Influence functions, and the variances that follow from them.

A unit's influence on an estimate is its own centred contribution, plus its moments times
``H'd - Ps``: ``d`` carries the error in the parameters, and ``s``, the covariance of the
contributions with the moments, the gain from weighting.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gelresid.distribution.target import Target
from gelresid.numerics.arrays import FloatArray
from gelresid.smoothing.curve import Curve
from gelresid.smoothing.sample import linear_bins
from gelresid.smoothing.sums import kernel_sum

TERMS = ("kernel", "parameters", "covariance", "weighting")
_EXACT_UP_TO = 2_000
_NODES_A_BANDWIDTH = 32
_WORKSPACE = 2_000_000


@dataclass(frozen=True)
class Pooling:
    """Rows pooled at ``nodes``; ``shares`` gives each unit's weight at each node."""

    target: Target
    nodes: FloatArray
    shares: Any

    @classmethod
    def of(cls, target: Target, nodes: FloatArray, slots: Any, weights: Any = 1.0) -> "Pooling":
        """Pool each row into one or more slots, given a column for each."""
        sampling = target.fit.sampling
        slots = slots.reshape(sampling.n_rows, -1)
        weights = np.broadcast_to(weights, slots.shape) / (
            target.fit.plain_probs @ sampling.extents
        )
        starts = np.arange(0, slots.size + 1, slots.shape[1])
        shares = sparse.csr_array(
            (weights.ravel(), slots.ravel(), starts), (len(slots), len(nodes))
        )
        return cls(target, nodes, shares if sampling.matrix is None else sampling.matrix @ shares)

    @cached_property
    def gram(self) -> Any:
        """Average the products of the units' shares."""
        return self.shares.T @ (sparse.diags_array(self.target.fit.plain_probs) @ self.shares)

    @cached_property
    def moments(self) -> FloatArray:
        """Average the products of the units' moments with their shares."""
        fit = self.target.fit
        return (self.shares.T @ (fit.units.values * fit.plain_probs).T).T


@dataclass(frozen=True)
class Influence:
    """The influence on several estimates; ``own`` is each node's centred contribution to each."""

    pooling: Pooling
    own: FloatArray
    slopes: FloatArray

    @cached_property
    def _parts(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Give the moments' coefficients through the parameters and the weights, and ``s``."""
        target = self.pooling.target
        terms, shared = target.fit.plain, self.pooling.moments @ self.own
        return (
            terms.influence.T @ self.slopes,
            -terms.annihilator @ shared * target.weighted,
            shared,
        )

    def _scaled(self, variance: FloatArray) -> FloatArray:
        fit = self.pooling.target.fit
        variance = variance * fit.inflation
        return variance / (fit.sampling.effective_size if fit.convergence.converged else np.nan)

    def variance_terms(self) -> FloatArray:
        """Give the terms of each estimate's variance, in the order of ``TERMS``."""
        through, weighting, shared = self._parts
        products = [
            self.own * (self.pooling.gram @ self.own),
            through * (self.pooling.target.fit.plain.omega @ through),
            2 * through * shared,
            weighting * shared,
        ]
        return self._scaled(np.array([product.sum(axis=0) for product in products]))

    def covariance(self) -> FloatArray:
        """Give the covariance of the estimates."""
        through, weighting, shared = self._parts
        both = through + weighting
        half = both.T @ (shared + self.pooling.target.fit.plain.omega @ both / 2)
        return self._scaled(self.own.T @ (self.pooling.gram @ self.own) + half + half.T)

    def perturb(self, noise: FloatArray) -> FloatArray:
        """Give draws of the estimates' errors from standard noise on the units."""
        fit, (through, weighting, _) = self.pooling.target.fit, self._parts
        total = (self.pooling.shares.T @ noise.T).T @ self.own
        total += (noise @ fit.units.values.T) @ (through + weighting)
        return total * np.sqrt(fit.sampling.overlap) / fit.sampling.size


def mean_influence(target: Target, mean: float) -> Influence:
    """Give the influence on the mean of a target."""
    pooling = Pooling.of(target, target.values, np.arange(len(target.values)))
    slopes = -target.expansion.gradient @ target.fit.sampling.base_probs
    return Influence(pooling, (target.values - mean)[:, None], slopes[:, None])


def pool(target: Target, bandwidth: float, points: FloatArray) -> Pooling:
    """Pool rows that contribute alike: exactly for a step function or few distinct values."""
    values = target.values
    if bandwidth == 0:
        nodes = np.append(np.unique(points), np.inf)
        return Pooling.of(target, nodes, np.searchsorted(nodes, values))
    nodes = np.unique(values[: 4 * _EXACT_UP_TO])
    if len(nodes) <= _EXACT_UP_TO and len(nodes := np.unique(values)) <= _EXACT_UP_TO:
        return Pooling.of(target, nodes, np.searchsorted(nodes, values))
    origin, spacing = target.sample.centre, bandwidth / _NODES_A_BANDWIDTH
    below, share = linear_bins(((values - origin) / spacing).clip(-1e18, 1e18))
    places = np.unique(below)
    places = np.union1d(places, places + 1)
    slots = np.searchsorted(places, below)[:, None] + np.array([0, 1])
    return Pooling.of(target, origin + places * spacing, slots, np.column_stack([1 - share, share]))


@dataclass(frozen=True)
class CurveInfluence:
    """The influence on a kernel estimate at given points."""

    target: Target
    curve: Curve
    derivative: int
    points: FloatArray

    @cached_property
    def _pooling(self) -> Pooling:
        return pool(self.target, self.curve.bandwidth, self.points)

    @cached_property
    def _centres(self) -> FloatArray:
        curve, target = self.curve, self.target
        smoother = (curve.kernel, curve.bandwidth, self.derivative)
        return kernel_sum(target.values, target.probs, self.points, *smoother)

    @cached_property
    def _slopes(self) -> FloatArray:
        target, curve = self.target, self.curve
        if not target.estimated:
            return np.zeros((len(target.fit.params), len(self.points)))
        smoother = (curve.kernel, curve.bandwidth) if curve.bandwidth else target.pilot
        weights = target.expansion.gradient * target.fit.sampling.base_probs
        return kernel_sum(target.values, weights, self.points, *smoother, self.derivative + 1)

    def at(self, chosen: Any) -> Influence:
        """Give the influence at some of the points."""
        points, nodes, width = (
            self.points[chosen],
            self._pooling.nodes[:, None],
            self.curve.bandwidth,
        )
        if width:
            own = self.curve.kernel((points - nodes) / width, self.derivative)
            own /= width ** (self.derivative + 1)
        else:
            own = (nodes <= points).astype(float)
        return Influence(self._pooling, own - self._centres[chosen], self._slopes[:, chosen])

    def variance_terms(self) -> FloatArray:
        """Give the terms of the variance at every point."""
        step = max(_WORKSPACE // len(self._pooling.nodes), 1)
        starts = range(0, max(len(self.points), 1), step)
        return np.hstack([self.at(slice(i, i + step)).variance_terms() for i in starts])
