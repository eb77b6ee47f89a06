"""The moments of a wild bootstrap sample, in which some units' errors have changed sign.

With ``g`` the moments and ``g0`` their value under the null, a sample has the moments
``g + kappa * (signs - 1) * g0``. Here ``kappa`` is the slope of ``g`` on ``g0``, so the part of an
endogenous regressor that moves with the error changes sign with it, as in the restricted efficient
bootstrap of Davidson and MacKinnon. Rescaling the residual leaves the criterion alone.
"""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from gelresid.data.sampling import Sampling
from gelresid.moments.batch_moments import BatchMoments
from gelresid.moments.problem import Problem
from gelresid.moments.products import Product
from gelresid.moments.samples import Samples
from gelresid.moments.values import MomentValues
from gelresid.numerics import batches, linalg
from gelresid.numerics.arrays import BoolArray, FloatArray, IntArray

# Rows of a smoothed series change sign in runs of this many smoothing windows.
_WINDOWS_A_RUN = 2


def _paired_slopes(moments: MomentValues, loadings: FloatArray) -> FloatArray:
    """Differentiate the sum of the moments times some loadings."""
    axes = zip(np.eye(moments.width), loadings, strict=True)
    return reduce(np.add, (moments.slopes(axis) @ row for axis, row in axes))


class _Flipped(MomentValues):
    """Moments plus ``kappa`` times ``change``, where ``kappa`` sums them times ``loadings``."""

    def __init__(
        self,
        inner: MomentValues,
        change: FloatArray,
        loadings: FloatArray,
        slopes: FloatArray | None,
    ) -> None:
        self.inner, self.change, self.loadings, self._slopes = inner, change, loadings, slopes
        self.size, self.width, self.affine = inner.size, inner.width, inner.affine

    @cached_property
    def values(self) -> FloatArray:
        kappa = np.tensordot(self.inner.values, self.loadings, 2)
        return self.inner.values + kappa[..., None, None] * self.change

    @cached_property
    def kappa_gradient(self) -> FloatArray:
        return _paired_slopes(self.inner, self.loadings) if self._slopes is None else self._slopes

    def slopes(self, multipliers: FloatArray) -> FloatArray:
        own, shift = self.inner.slopes(multipliers), batches.combine(multipliers, self.change)
        return own + batches.outer(self.kappa_gradient, shift)

    def jacobian(self, weights: FloatArray) -> FloatArray:
        shift = batches.total(self.change, weights)
        return self.inner.jacobian(weights) + batches.outer(shift, self.kappa_gradient)

    def curvature(self, multipliers: FloatArray, weights: FloatArray) -> FloatArray:
        shift = batches.dot(batches.total(self.change, weights), multipliers)
        rows = batches.outer(multipliers, weights) + shift[..., None, None] * self.loadings
        axes = zip(np.eye(self.width), np.moveaxis(rows, -2, 0), strict=True)
        return reduce(np.add, (self.inner.curvature(axis, row) for axis, row in axes))


class _FlippedProduct(Product):
    """The same for one residual a unit, which gains ``kappa`` times its own ``change``.

    ``gradient`` is that of the residual before it does.
    """

    def __init__(self, inner: Product, change: FloatArray, loadings: FloatArray) -> None:
        residual = (inner.residual @ loadings)[:, None] * change
        residual += inner.residual
        super().__init__(residual, inner.gradient, inner.instruments, inner.hessian)
        self.change, self.loadings = change, loadings
        self.kappa_gradient = inner.gradient @ loadings

    def slopes(self, multipliers: FloatArray) -> FloatArray:
        shift = self.change * self.index(multipliers)
        return super().slopes(multipliers) + batches.outer(self.kappa_gradient, shift)

    def jacobian(self, weights: FloatArray) -> FloatArray:
        shift = batches.total(self.instruments, weights * self.change)
        return super().jacobian(weights) + batches.outer(shift, self.kappa_gradient)

    def gradient_total(self, weights: FloatArray) -> FloatArray:
        shift = batches.dot(weights, self.change)[:, None]
        return super().gradient_total(weights) + shift * self.kappa_gradient

    def gradient_cross(self, weights: FloatArray) -> FloatArray:
        changed, slopes = weights * self.change, self.kappa_gradient
        half = batches.total(self.gradient, changed)
        half += batches.dot(changed, self.change)[:, None] / 2 * slopes
        mixed = batches.outer(half, slopes)
        return super().gradient_cross(weights) + mixed + mixed.swapaxes(1, 2)

    def curvature(self, multipliers: FloatArray, weights: FloatArray) -> FloatArray:
        if self.hessian is None:
            return super().curvature(multipliers, weights)
        weights = weights * self.index(multipliers)
        return self.hessian(weights + batches.dot(weights, self.change)[:, None] * self.loadings)


@dataclass(frozen=True)
class WildProblem(Problem):
    """A model on one wild sample."""

    change: FloatArray = field(kw_only=True)
    loadings: FloatArray = field(kw_only=True)
    kappa_gradient: FloatArray | None = field(kw_only=True)

    def units(self, params: FloatArray) -> MomentValues:
        inner = super().in_units(self.rows(params))
        return _Flipped(inner, self.change, self.loadings, self.kappa_gradient)

    def in_units(self, rows: MomentValues) -> MomentValues:
        return _Flipped(super().in_units(rows), self.change, self.loadings, None)


class WildSamples(Samples):
    """Each sample adds its ``factors`` times ``base`` to the units' moments under a ``null``.

    The samples may share the base. ``table`` says how often each unit then occurs.
    """

    def __init__(
        self,
        null: "WildDGP",
        base: FloatArray,
        factors: FloatArray,
        table: FloatArray | None = None,
    ) -> None:
        self.null, self.base, self.factors, self.table = null, base, factors, table
        self.problem, self.moments, self.count = null.problem, null.moments, len(factors)

    def only(self, kept: BoolArray) -> "WildSamples":
        """Keep some of the samples."""
        base = self.base if self.base.ndim == 2 else self.base[kept]
        table = None if self.table is None else self.table[kept]
        return WildSamples(self.null, base, self.factors[kept], table)

    def _changes(self, chosen: int | IntArray) -> FloatArray:
        """Give what is added in one sample, or in some."""
        base = self.base if self.base.ndim == 2 else self.base[chosen]
        return base * self.factors[chosen][..., None, :]

    def single(self, number: int) -> WildProblem:
        given = {item.name: getattr(self.problem, item.name) for item in fields(Problem)}
        if self.table is not None:
            given["sampling"] = self.problem.sampling.resampled(self.table[number])
        given |= {"loadings": self.null.loadings, "kappa_gradient": self.null.kappa_gradient}
        return WildProblem(**given, change=self._changes(number))

    def units(self, params: FloatArray, numbers: IntArray) -> MomentValues:
        inner, null = self.moments(params), self.null
        if isinstance(inner, Product) and self.moments.by_row:
            residual, loadings = null.by_residual
            return _FlippedProduct(inner, self.factors[numbers] * residual, loadings)
        return _Flipped(inner, self._changes(numbers), null.loadings, null.kappa_gradient)

    def counts(self, numbers: IntArray) -> FloatArray | None:
        return None if self.table is None else self.table[numbers]


def _doubled(sampling: Sampling) -> Sampling:
    """List each unit twice, so that some of its repeats can change sign and others not."""
    rows = sparse.eye_array(sampling.n_rows) if sampling.matrix is None else sampling.matrix
    counts = np.append(sampling.frequencies, np.zeros(sampling.n_units))
    return replace(sampling, matrix=sparse.csr_array(sparse.vstack([rows, rows])), counts=counts)


class WildDGP:
    """A model at parameters that satisfy a null, from which wild samples are drawn."""

    def __init__(self, problem: Problem, params: FloatArray) -> None:
        if problem.sampling.counts is not None:
            problem = replace(problem, sampling=_doubled(problem.sampling))
        self.problem, self.params = problem, params
        units = problem.units(params)
        self.values, counts = units.values, problem.sampling.frequencies
        self.loadings = linalg.invert(units.cross(counts)) @ self.values * (counts / units.width)

    @cached_property
    def moments(self) -> BatchMoments:
        """Give the moments, before any change of sign, at a batch of parameters."""
        return BatchMoments(self.problem)

    @cached_property
    def kappa_gradient(self) -> FloatArray | None:
        """Give the derivatives of kappa, if they are the same at all parameters."""
        units = self.problem.units(self.params)
        return _paired_slopes(units, self.loadings) if self.problem.is_linear else None

    @cached_property
    def by_residual(self) -> tuple[FloatArray, FloatArray]:
        """Give the null's residual, and kappa's loadings on a residual, if each unit has one."""
        own = self.moments(self.params[None])
        assert isinstance(own, Product)
        return own.residual[0], (self.loadings * own.instruments).sum(axis=0)

    def draw(self, rng: np.random.Generator, count: int) -> WildSamples:
        """Draw samples; the signs depend on the generator and the sampling, not on the null."""
        sampling = self.problem.sampling
        if sampling.counts is not None:
            own = sampling.counts[: sampling.n_units // 2]
            flipped = rng.binomial(own.astype(np.int64), 0.5, (count, len(own)))
            factors = np.broadcast_to(np.repeat([0.0, -2.0], len(own)), (count, 2 * len(own)))
            return WildSamples(self, self.values, factors, np.hstack([own - flipped, flipped]))
        if sampling.window == 1:
            flips = rng.random((count, sampling.n_units)) < 0.5
            return WildSamples(self, self.values, -2.0 * flips)
        rows = self.problem.rows(self.params).values
        changes = sampling.to_units(rows * (-2.0 * self._runs(rng, count)[:, None]))
        return WildSamples(self, changes, np.ones((count, 1)))

    def _runs(self, rng: np.random.Generator, count: int) -> FloatArray:
        """Mark runs of consecutive periods, cut at a random offset, as flipped or not."""
        sampling = self.problem.sampling
        length = round(_WINDOWS_A_RUN * sampling.window)
        runs = (sampling.periods + rng.integers(length, size=(count, 1))) // length
        flips = rng.random((count, sampling.n_rows // length + 2)) < 0.5
        return np.take_along_axis(flips, runs, axis=1)
