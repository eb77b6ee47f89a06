"""Influence functions, and the variances that follow from them.

A unit's influence on an estimate is its own centred contribution, plus its moments times
``H'd - Ps``: ``d`` carries the error in the parameters, and ``s``, the covariance of the
contributions with the moments, the gain from weighting.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from gelresid.distribution.estimator import Estimator
from gelresid.distribution.target import Target
from gelresid.estimation.fit import Fit
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.progress import shown
from gelresid.smoothing.boundary import Smoother
from gelresid.smoothing.curve import Curve
from gelresid.smoothing.kernels import Kernel, get_kernel
from gelresid.smoothing.sample import linear_bins

TERMS = ("kernel", "parameters", "covariance", "weighting")
_EXACT_UP_TO = 2_000
_NODES_A_BANDWIDTH = 32
_WORKSPACE = 2_000_000
_FEW_COLUMNS = 4


@dataclass(frozen=True)
class Pooling:
    """Rows pooled at ``nodes``; ``shares`` gives each row's weight at each node."""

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
        return cls(target, nodes, shares)

    @classmethod
    def by_row(cls, target: Target) -> "Pooling":
        """Give each row a node of its own."""
        return cls.of(target, target.values, np.arange(len(target.values)))

    @cached_property
    def gram(self) -> Any:
        """Average the products of the units' shares."""
        return self.target.fit.sampling.mean_squares(self.shares)

    def to_units(self, values: FloatArray) -> FloatArray:
        """Sum some columns of values at the nodes into a row for each, with a column a unit."""
        return self.target.fit.sampling.to_units((self.shares @ values).T)

    def to_nodes(self, weights: FloatArray) -> FloatArray:
        """Turn rows of weights on the units into rows of weights on the nodes."""
        return (self.shares.T @ self.target.fit.sampling.to_rows(weights).T).T

    def gram_times(self, values: FloatArray) -> FloatArray:
        """Multiply by ``gram``, which a few columns are not worth forming."""
        if values.shape[1] > _FEW_COLUMNS:
            return self.gram @ values
        return self.to_nodes(self.to_units(values) * self.target.fit.plain_probs).T

    @cached_property
    def moments(self) -> FloatArray:
        """Average the products of the units' moments with their shares."""
        fit = self.target.fit
        return self.to_nodes(fit.units.values * fit.plain_probs)


@dataclass(frozen=True)
class Influence:
    """The influence on several estimates; ``own`` is each node's centred contribution to each."""

    pooling: Pooling
    own: FloatArray
    slopes: FloatArray

    def errors(self) -> FloatArray:
        """Give the standard errors, under the fit's ``cov_type``."""
        loadings = self.loadings()
        excess = (loadings * (excess_covariance(self.pooling.target.fit) @ loadings)).sum(axis=0)
        return np.sqrt((self.variance_terms().sum(axis=0) + excess).clip(0))

    @cached_property
    def _parts(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Give the moments' coefficients through the parameters and the weights, and ``s``."""
        target = self.pooling.target
        terms, shared = target.fit.regular.plain, self.pooling.moments @ self.own
        return (
            terms.influence.T @ self.slopes,
            -terms.annihilator @ shared * target.weighted,
            shared,
        )

    def _scaled(self, variance: FloatArray) -> FloatArray:
        fit = self.pooling.target.fit
        variance = variance * fit.hac_factor
        return variance / (
            fit.sampling.effective_size if self.pooling.target.has_variance else np.nan
        )

    def variance_terms(self) -> FloatArray:
        """Give the terms of each estimate's variance, in the order of ``TERMS``."""
        through, weighting, shared = self._parts
        products = [
            self.own * self.pooling.gram_times(self.own),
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
        return self._scaled(self.own.T @ self.pooling.gram_times(self.own) + half + half.T)

    def loadings(self) -> FloatArray:
        """Give the coefficients of the estimates' errors on those of the parameters."""
        terms, (through, weighting, shared) = self.pooling.target.fit.regular.plain, self._parts
        return -terms.jacobian.T @ (terms.precision @ shared + through + weighting)

    def variance_growth(self) -> FloatArray:
        """Give the rate at which each variance grows with the truth, as tilting moves both.

        It is the ratio of the influence's third moment to its second, over the sample's size.
        """
        fit, (through, weighting, _) = self.pooling.target.fit, self._parts
        units = self.pooling.to_units(self.own).T + fit.units.values.T @ (through + weighting)
        squares = units * units
        second = (fit.plain_probs @ squares).clip(1e-300)
        return fit.plain_probs @ (squares * units) / second / fit.sampling.effective_size

    def perturb(self, noise: FloatArray) -> FloatArray:
        """Give draws of the estimates' errors from standard noise on the units."""
        fit, (through, weighting, _) = self.pooling.target.fit, self._parts
        total = self.pooling.to_nodes(noise) @ self.own
        total += (noise @ fit.units.values.T) @ (through + weighting)
        return total * np.sqrt(fit.sampling.lr_scale) / fit.sampling.size


def plain_covariance(fit: Fit) -> FloatArray:
    """Give the covariance of the solver's parameters that the influence functions imply."""
    return fit.regular.plain.sigma * fit.hac_factor / fit.sampling.effective_size


def excess_covariance(fit: Fit) -> FloatArray:
    """Give what the fit's ``cov_type`` adds to that, and so to whatever loads on the parameters."""
    parameters, held = fit.problem.parameters, list(fit.held)
    if (fit.method.cov_type == "robust" and fit.quantile_variance is None) or fit.flat:
        return np.zeros_like(parameters.basis)
    fit.written(f"With cov_type={fit.method.cov_type!r}, this")
    basis = parameters.jacobian(fit.params)
    excess = fit.covariance - basis @ plain_covariance(fit) @ basis.T
    excess[held, :] = excess[:, held] = 0.0
    return np.linalg.solve(basis, np.linalg.solve(basis, excess).T)


def mean_influence(target: Target, mean: float) -> Influence:
    """Give the influence on the mean of a target."""
    slopes = -target.expansion.gradient @ target.fit.sampling.base_probs
    return Influence(Pooling.by_row(target), (target.values - mean)[:, None], slopes[:, None])


def _slots(target: Target, curve: Curve, coarseness: int) -> tuple[FloatArray, Any, Any]:
    """Give nodes, and each row's slots and shares among them: exact for few distinct values."""
    values, most = curve.values, _EXACT_UP_TO // coarseness
    nodes = np.unique(values[: 4 * most])
    if len(nodes) <= most and len(nodes := np.unique(values)) <= most:
        return nodes, np.searchsorted(nodes, values)[:, None], 1.0
    origin, spacing = target.sample.centre, curve.bandwidth * coarseness / _NODES_A_BANDWIDTH
    below, share = linear_bins(((values - origin) / spacing).clip(-1e18, 1e18))
    places = np.unique(below)
    places = np.union1d(places, places + 1)
    slots = np.searchsorted(places, below)[:, None] + np.array([0, 1])
    return origin + places * spacing, slots, np.column_stack([1 - share, share])


@dataclass(frozen=True)
class CurveInfluence:
    """The influence on a kernel estimate at given points.

    With ``for_limits`` the rows are binned more coarsely, and a row whose estimation error is wide
    beside the kernel has its pull on the estimate spread over that error. The kernel's own slope
    would overstate it, and in spikes.
    ``shift`` takes that pull where the values would be if moved by so many standard errors.
    """

    estimator: Estimator
    points: FloatArray
    for_limits: bool = False
    shift: float = 0.0

    @cached_property
    def _pooling(self) -> Pooling:
        """Pool the rows that contribute alike; the nodes of a smooth curve end with its atoms."""
        target, curve, atoms = self.estimator.target, self.estimator.curve, self.estimator.atoms
        if curve.bandwidth:
            nodes, slots, shares = _slots(target, curve, 4 if self.for_limits else 1)
            if atoms is not None:
                slots[atoms.rows] = len(nodes) + atoms.slots[atoms.rows, None]
            nodes = np.append(nodes, self.estimator.jumps)
        else:
            nodes = np.append(np.unique(self.points), np.inf)
            slots, shares = np.searchsorted(nodes, curve.values)[:, None], 1.0
        if target.centred:
            # A first node holds each row's pull on its own effects, which is its value.
            shares = np.column_stack([target.values, np.broadcast_to(shares, slots.shape)])
            nodes, slots = np.append(0.0, nodes), np.pad(slots + 1, ((0, 0), (1, 0)))
        return Pooling.of(target, nodes, slots, shares)

    @cached_property
    def _centres(self) -> FloatArray:
        estimator = self.estimator
        curve = replace(estimator.curve, weights=(estimator.target.probs,))
        return replace(estimator, curve=curve)(self.points, proper=False)

    @cached_property
    def _gradient(self) -> FloatArray:
        """Give the values' derivatives in the parameters, and last in any absorbed effects."""
        target = self.estimator.target
        gradient = target.expansion.gradient
        return np.vstack([gradient, np.ones(gradient.shape[1])]) if target.centred else gradient

    def _slope(self, shares: FloatArray, kernel: Kernel, bandwidth: float) -> FloatArray:
        """Give the estimate's derivative in the parameters, from a share of each row."""
        target, derivative, rows = self.estimator.target, self.estimator.derivative, shares > 0
        weights = self._gradient * (target.fit.sampling.base_probs * shares)
        values = target.values + self.shift * target.value_errors if self.shift else target.values
        curve = self.estimator.curve
        total = partial(
            Smoother(kernel, bandwidth, curve.support).sum, values[rows], weights[:, rows]
        )
        if curve.bandwidth:
            return total(self.points, derivative, extra=1)
        # A step function moves at the rate of the density, until it reaches one.
        return total(self.points, 0) * (self.points < curve.support.high)

    @cached_property
    def _slopes(self) -> FloatArray:
        target, atoms = self.estimator.target, self.estimator.atoms
        slopes = np.zeros((len(self._gradient), len(self.points)))
        smooth = np.ones(len(target.values)) if atoms is None else 1.0 - atoms.rows
        if not (target.estimated or target.centred) or not smooth.any():
            return slopes
        kernel, width = self.estimator.pilot
        if not self.for_limits:
            return self._slope(smooth, kernel, width)
        # Each row is shared between the two nearest in a ladder of ever wider normal kernels.
        unit = width * kernel.width / 2
        rungs = np.log2(np.nan_to_num(target.value_errors / unit).clip(1, 1e3))
        for rung in range(math.ceil(rungs.max()) + 1):
            smoother = (get_kernel("gaussian", 2), unit * 2**rung) if rung else (kernel, width)
            if (shares := smooth * (1 - np.abs(rungs - rung)).clip(0)).any():
                slopes += self._slope(shares, *smoother)
        return slopes

    def at(self, chosen: Any) -> Influence:
        """Give the influence at some of the points."""
        curve, derivative = self.estimator.curve, self.estimator.derivative
        points, nodes = self.points[chosen], self._pooling.nodes[:, None]
        if curve.bandwidth:
            own = curve.kernels(nodes[:, 0], points, derivative)
            if count := len(self.estimator.jumps):
                own[-count:] = nodes[-count:] <= points
        else:
            own = (nodes <= points).astype(float)
        own, slopes = own - self._centres[chosen], self._slopes[:, chosen]
        if self.estimator.target.centred:
            own[0], slopes = slopes[-1], slopes[:-1]
        return Influence(self._pooling, own, slopes)

    def _in_pieces(self, compute: Callable[[Influence], FloatArray], height: int) -> FloatArray:
        step = max(_WORKSPACE // height, 1)
        starts = range(0, max(len(self.points), 1), step)
        return np.hstack([compute(self.at(slice(i, i + step))) for i in shown(starts, "points")])

    @cached_property
    def variance_terms(self) -> FloatArray:
        """Give the terms of the variance at every point."""
        return self._in_pieces(Influence.variance_terms, len(self._pooling.nodes))

    @cached_property
    def variance_growth(self) -> FloatArray:
        """Give the rate at which the variance grows with the true height, at every point."""
        return self._in_pieces(Influence.variance_growth, max(self._pooling.shares.shape))

    @cached_property
    def loadings(self) -> FloatArray:
        """Give the coefficients of the estimate's error on the parameters', at every point."""
        return self._in_pieces(Influence.loadings, len(self._pooling.nodes))

    @cached_property
    def errors(self) -> FloatArray:
        """Give the standard error at every point."""
        return np.sqrt(self.variance_terms.sum(axis=0).clip(0))
