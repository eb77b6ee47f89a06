"""A test of whether the residuals' distribution depends on the instruments.

It is a smooth test in Neyman's sense. Four bounded functions of the residual, for its location,
spread, skewness and tails, are correlated with functions of the instruments. The null distribution
comes from each unit's influence on those correlations, which allows for the estimated parameters.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import special

from gelresid.distribution.target import Target
from gelresid.exceptions import IdentificationError, UnsupportedError
from gelresid.formula.regressors import plain_regressors
from gelresid.inference.results import HypothesisTest, resampled_pvalue
from gelresid.moments.blocks import Instrumented
from gelresid.moments.specification import BuiltModel
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.parallel import Seed, read_reps, repeat

# What each function of the residual counts for. The moments have already seen to its mean.
_ASPECTS = {"location": 0.5, "spread": 1.0, "skewness": 0.3, "tails": 0.15}
# What the other instruments and the squares count for, beside the regressors.
_SECONDARY = 0.4
# Values are drawn in so that none lies more than this many deviations out.
_REACH = 3.0
# A named parameter's variance counts so many times over, in judging what its error swamps.
_DOUBT = 10.0
_MOST_FOR_PRODUCTS = 4
_MOST_FOR_A_GLANCE = 20


def _net(variables: FloatArray, known: FloatArray, probs: FloatArray) -> FloatArray:
    """Orthonormalise variables, net of a constant and of some that are orthonormal already."""
    stack = np.vstack([np.ones((1, len(probs))), known, variables])
    return linalg.whiten(stack, probs).overwrite(stack)[1 + len(known) :]


def _bounded(block: FloatArray) -> FloatArray:
    """Draw far rows in towards the centre, in a way that no rotation of the variables changes."""
    return block / np.sqrt(1 + (block**2).mean(axis=0) / _REACH**2) if len(block) else block


@dataclass(frozen=True)
class Dependence:
    """The correlations of the residuals with ``instruments``, which span the ``regressors``' fit.

    With ``glance``, a long list of other instruments is left out.
    """

    target: Target
    regressors: FloatArray
    instruments: FloatArray
    glance: bool = False

    @cached_property
    def features(self) -> FloatArray:
        """Give the functions of the instruments, each scaled by the root of what it counts for."""
        probs, nothing = self.target.fit.sampling.base_probs, self.instruments[:0]
        instruments = _net(self.instruments, nothing, probs)
        if not len(instruments):
            return nothing
        centred = _net(self.regressors, nothing, probs)
        axes, sizes, _ = np.linalg.svd(linalg.cross(instruments, centred, probs))
        rotated, count = axes.T @ instruments, int((sizes > 1e-8).sum()) or len(instruments)
        lead, others = _bounded(rotated[:count]), _bounded(rotated[count:])
        if count > _MOST_FOR_PRODUCTS:
            squares = (lead**2).sum(axis=0)[None]
        else:
            squares = np.array([lead[i] * lead[j] for i in range(count) for j in range(i + 1)])
        blocks = [_net(lead, nothing, probs)]
        blocks.append(_net(squares, blocks[0], probs))
        if not (self.glance and len(others) > _MOST_FOR_A_GLANCE):
            blocks.append(_net(others, blocks[0], probs))
        weights = (1.0, _SECONDARY, _SECONDARY)
        pairs = zip(blocks, weights, strict=False)
        return np.vstack([block * np.sqrt(weight / max(len(block), 1)) for block, weight in pairs])

    @cached_property
    def _aspects(self) -> tuple[FloatArray, FloatArray]:
        """Give the functions of the residual, and their derivatives."""
        sample, probs = self.target.sample, self.target.fit.sampling.base_probs
        standard = (self.target.values - sample.centre) / sample.scale
        shrink = 1 / np.sqrt(1 + (standard / _REACH) ** 2)
        powers = np.ones((len(_ASPECTS) + 1, len(probs)))
        for degree in range(1, len(powers)):
            powers[degree] = powers[degree - 1] * standard * shrink
        whitening = linalg.whiten(powers, probs)
        mixing = np.zeros((len(whitening.kept), len(powers)))
        mixing[:, whitening.kept] = whitening.basis
        mixing = mixing[1:] * np.sqrt(list(_ASPECTS.values()))[: len(mixing) - 1, None]
        slopes = (mixing[:, 1:] * np.arange(1, len(powers))) @ powers[:-1]
        return mixing @ powers, slopes * (shrink * shrink * shrink / sample.scale)

    @cached_property
    def _pulls(self) -> FloatArray:
        """Give the correlations' derivatives in the parameters."""
        gradient, probs = self.target.expansion.gradient, self.target.fit.sampling.base_probs
        # The residuals are standardised, which undoes any common change of their origin or scale.
        common = _net(self.target.values[None], gradient[:0], probs)
        gradient = gradient - (gradient @ probs)[:, None]
        gradient -= linalg.cross(gradient, common, probs) @ common
        slopes = self._aspects[1]
        return np.vstack([linalg.cross(self.features, gradient, s * probs) for s in slopes])

    def _damped(self, values: FloatArray) -> FloatArray:
        """Shrink the directions that the error in a named parameter swamps.

        A transformation's parameter can mimic a changing spread, and is often too loosely
        determined for first-order theory to give the size of that error.
        """
        fit = self.target.fit
        sigma, first = fit.regular.plain.sigma, fit.problem.parameters.n_design
        if not len(named := first + np.flatnonzero(sigma.diagonal()[first:] > 0)):
            return values
        # The other parameters move with these, as far as their errors are correlated.
        pulls = self._pulls @ sigma[:, named] / np.sqrt(sigma.diagonal()[named])
        inner = linalg.unit_diagonal(sigma[np.ix_(named, named)])[0] / _DOUBT + pulls.T @ pulls
        return values - pulls @ (np.linalg.pinv(inner) @ pulls.T @ values)

    @cached_property
    def _plain(self) -> FloatArray:
        return linalg.cross(self._aspects[0], self.features, self.target.fit.sampling.base_probs)

    @cached_property
    def correlations(self) -> FloatArray:
        """Give the weighted correlations, with a row for each function of the residual.

        They are taken one Newton step on, where the estimate's error is what the influence says.
        """
        terms = self.target.fit.regular.plain
        moved = self._plain.ravel() - self._pulls @ terms.influence @ terms.mean
        return self._damped(moved).reshape(self._plain.shape)

    @cached_property
    def influence(self) -> FloatArray:
        """Give each unit's influence on them, scaled so that their errors are its signed sum."""
        fit, sampling = self.target.fit, self.target.fit.sampling
        products = self._aspects[0][:, None] * self.features
        # They are not centred: under the null their mean is zero, and centring rejects too often.
        total = sampling.to_units(products.reshape(-1, sampling.n_rows))
        total /= fit.plain_probs @ sampling.extents
        total -= self._pulls @ fit.regular.plain.influence @ fit.units.values
        total /= np.sqrt(sampling.size * fit.spare_units)
        return self._damped(total)

    @property
    def size(self) -> float:
        """Add up the squared correlations."""
        return float((self.correlations**2).sum())

    def quick_pvalue(self) -> float:
        """Give a p-value from the chi-squared law that has the null's first three cumulants."""
        if not len(self.features):
            return 1.0
        counts = self.target.fit.sampling.counts
        covariance = linalg.cross(self.influence, self.influence, counts)
        first, second, third = (np.linalg.eigvalsh(covariance).clip(0) ** [[1], [2], [3]]).sum(
            axis=1
        )
        df = second**3 / third**2
        return float(special.chdtrc(df, max(df + (self.size - first) * second / third, 0.0)))


def require_own_rows(built: BuiltModel) -> None:
    """Refuse residuals that would depend on the instruments even if the errors did not."""
    if (sweep := built.equation.sweep) and (
        sweep.centred or built.specification.dynamic == "system"
    ):
        reason = (
            "the spread of a residual and of an instrument both depend on the size of their levels"
            if sweep.centred
            else "its residuals include the units' effects, on which the instruments may depend"
        )
        raise UnsupportedError(
            f"The test of independence is not available for {sweep.kind}, as {reason}. In a panel, "
            "test the differenced residuals of dynamic='difference', with no absorb=."
        )


def dependence_of(built: BuiltModel, target: Target, glance: bool = False) -> Dependence:
    """Take a model's instruments, or its regressors if it lists none that varies."""
    equation, nothing = built.equation, np.zeros((0, len(target.values)))
    regressors = np.vstack([nothing, *(index.loadings for index in equation.own_indexes)])
    blocks = (block for block in built.problem.parts if isinstance(block, Instrumented))
    instruments = np.vstack([nothing, *(block.instruments for block in blocks)])
    if equation.sweep is not None:
        own = (block.instruments_at(target.fit.params) for block in built.problem.equation_blocks)
        instruments = np.vstack([nothing, *own])
    elif not (np.ptp(instruments, axis=1) > 1e-8).any():
        instruments = np.vstack([regressors, *plain_regressors(equation, target.fit.params)])
    return Dependence(target, regressors, instruments, glance)


def _draws(
    influence: FloatArray, counts: FloatArray, count: int, stream: np.random.SeedSequence
) -> FloatArray:
    rng, whole = np.random.default_rng(stream), counts.astype(np.int64)
    noise = 2.0 * rng.binomial(whole, 0.5, (count, len(whole))) - whole
    return ((noise @ influence.T) ** 2).sum(axis=1)


def independence_test(
    dependence: Dependence, reps: int, seed: Seed, n_jobs: int | None
) -> HypothesisTest:
    """Test that the residuals are independent of the instruments."""
    fit, reps = dependence.target.fit, read_reps(reps)
    fit.require_converged("This test")
    if not len(dependence.features):
        raise IdentificationError(
            "No instrument or regressor varies, so there is nothing for the residuals to depend "
            "on. Add one to the formula."
        )
    dependence.target.check_variance_theory()
    work = partial(_draws, dependence.influence, fit.sampling.frequencies)
    most = int(np.clip(4_000_000 // fit.sampling.n_units, 1, 500))
    draws = np.concatenate(repeat(work, reps, most, seed=seed, n_jobs=n_jobs, label="bootstrap"))
    pvalue, reference = resampled_pvalue(dependence.size, draws)
    parts = (dependence.correlations**2).sum(axis=1) / (dependence.size or 1.0)
    details = {f"share of {name}": float(part) for name, part in zip(_ASPECTS, parts, strict=False)}
    null = "the residuals are independent of the instruments"
    statistic = fit.sampling.nobs * dependence.size
    return HypothesisTest("Independence test", null, statistic, None, pvalue, reference, details)
