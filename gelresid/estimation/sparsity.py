"""Each row's density at a fitted quantile, which sets its bandwidth and the standard errors.

The residuals are divided by a spread that is log-linear in the instruments and regressors, and
pooled. Their quantile function is then differentiated near the fitted quantile, as Siddiqui does,
but against normal scores, on which scale the tails of common laws are nearly straight.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from gelresid.data.sampling import Sampling
from gelresid.moments.blocks import Instrumented
from gelresid.moments.problem import Problem
from gelresid.moments.products import Product
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray
from gelresid.smoothing.sample import distinct

# Half the window in which the quantile function is differentiated, in normal-reference bandwidths.
_WINDOW = 4.0
# The pooled residuals count for as much as this many of a cell's own, near the quantile or beyond.
_PRIOR_ROWS = 8.0
# The mean slope of Huber's score: the share of normal errors with a log size within 1 of centre.
_UNCLIPPED = 0.7


def normal_reference(level: float, size: float) -> float:
    """Give the bandwidth that balances a moment's variance and squared bias, for N(0, 1) errors.

    The density's squared relative slope, z^2, is raised by 1 to keep this finite at the median.
    """
    z = special.ndtri(level)
    return float((size * np.exp(-z * z / 2) * (1 + z * z) / np.sqrt(2)) ** (-1 / 3))


def linearised(problem: Problem, name: str, params: FloatArray) -> Instrumented:
    """Give an equation's residual times orthonormal instruments that span its own at a point."""
    blocks = [block for block in problem.equation_blocks if block.equation == name]
    if len(blocks) == 1 and isinstance(blocks[0], Instrumented):
        return blocks[0].with_score(None)
    columns = np.vstack([block.instruments_at(params) for block in blocks])
    whitening = linalg.whiten(columns, problem.sampling.row_weights)
    return Instrumented(blocks[0].residual, whitening.overwrite(columns))


def _epanechnikov(gaps: FloatArray, reach: float) -> FloatArray:
    return np.maximum(1 - (gaps / reach) ** 2, 1e-9)


@dataclass(frozen=True)
class Covariates:
    """What the spread may depend on: orthonormal instruments, and ``others`` orthonormal to them.

    ``leverage`` is each row's among the instruments: in a cell of m rows, 1/m.
    """

    instruments: Product
    others: FloatArray
    leverage: FloatArray
    sampling: Sampling

    @classmethod
    def of(cls, block: Instrumented, params: FloatArray, sampling: Sampling) -> "Covariates":
        """Take the instruments, the regressors and, for U-shaped spreads, the log leverage."""
        ones = np.ones(sampling.n_rows)
        instruments, regressors = block.times(ones), block.expression.at(params).gradient
        squares = instruments.squares(np.eye(block.width))
        found = cls(instruments, np.zeros((0, len(ones))), squares / sampling.kish_size, sampling)
        explained = (block.at(params).jacobian(sampling.base_probs) ** 2).sum(axis=0)
        total = np.einsum("ij,ij,j->i", regressors, regressors, sampling.base_probs)
        return found.adding(ones, *regressors[explained < total * (1 - 1e-9)], np.log1p(squares))

    @property
    def width(self) -> int:
        return self.instruments.width + len(self.others)

    def fitted(self, values: FloatArray) -> FloatArray:
        """Give the fitted values of least squares."""
        weighted = values * self.sampling.base_probs
        own = self.instruments.index(self.instruments.total(weighted))
        return own + (self.others @ weighted) @ self.others

    def adding(self, *variables: FloatArray) -> "Covariates":
        """Add those of some variables that are not yet spanned."""
        found, probs = self, self.sampling.base_probs
        for variable in variables:
            rest = variable - found.fitted(variable)
            if (square := rest**2 @ probs) > 1e-10 * (variable**2 @ probs):
                others = np.vstack([found.others, rest / np.sqrt(square)])
                found = Covariates(self.instruments, others, self.leverage, self.sampling)
        return found


def _log_spreads(squares: FloatArray, covariates: Covariates) -> tuple[FloatArray, float]:
    """Regress the log absolute residuals on the covariates, by Huber's bounded score.

    The fit is shrunk to a constant, wholly if chance explains it and hardly if it is clear. The
    share that is kept comes with it.
    """
    probs, size = covariates.sampling.base_probs, covariates.sampling.kish_size
    logs = np.log(squares + 1e-16 * (squares @ probs)) / 2
    index = np.full(len(logs), logs @ probs)
    for step in range(5):
        if (
            step == 2
            and (deviation := np.sqrt((centred := index - index @ probs) ** 2 @ probs)) > 1e-8
        ):
            # A spread that is linear in a skewed regressor has a logarithm that levels off.
            covariates = covariates.adding(np.arcsinh(centred / deviation))
        scores = (logs - index).clip(-1.0, 1.0)
        index += covariates.fitted(scores / _UNCLIPPED)
    index -= index @ probs
    chance = (covariates.width - 1) * (scores**2 @ probs) / _UNCLIPPED**2 / size
    kept = 1 - (chance / max(index**2 @ probs, chance, 1e-300)) ** 2
    return kept * index, kept


@dataclass(frozen=True)
class Sparsity:
    """The residuals of a quantile fit, seen near zero."""

    residuals: FloatArray
    level: float
    covariates: Covariates

    @cached_property
    def _spreads(self) -> tuple[FloatArray, float]:
        logs, kept = _log_spreads(self.residuals**2, self.covariates)
        return np.exp(logs), kept

    @property
    def spreads(self) -> FloatArray:
        """Give each row's spread, over the geometric mean of them all."""
        return self._spreads[0]

    @cached_property
    def _reach(self) -> float:
        return _WINDOW * normal_reference(self.level, self.covariates.sampling.kish_size)

    @cached_property
    def _line(self) -> tuple[float, float]:
        """Give the pooled residuals' quantile at the level, and its slope in normal scores."""
        values, probs = distinct(self.residuals / self.spreads, self.covariates.sampling.base_probs)
        if len(values) < 2:
            return float(values[0]), 0.0
        ranks, centre = np.cumsum(probs) - probs / 2, special.ndtri(self.level)
        first, last = np.searchsorted(ranks, special.ndtr(centre + np.array([-1, 1]) * self._reach))
        # Ties can leave the window empty, and then the values on each side of it give the slope.
        near = slice(max(min(first, len(values) - 1) - 1, 0), max(last, 1) + 1)
        values, scores = values[near], special.ndtri(ranks[near])
        # Rows are scarcer on the side of the tail, and weigh more to keep the window symmetric.
        weights = probs[near] * np.exp(scores**2 / 2) * _epanechnikov(scores - centre, self._reach)
        gaps = scores - np.average(scores, weights=weights)
        slope = weights * gaps @ values / (weights @ gaps**2)
        return float(np.interp(centre, scores, values)), float(slope)

    @property
    def quantiles(self) -> FloatArray:
        """Give each row's quantile of the residuals, if they differ only in their spread."""
        return self._line[0] * self.spreads

    @property
    def scale(self) -> float:
        """Give the deviation of a normal law as dense at its quantile as a typical row is."""
        return self._line[1]

    def _trust(self, share: float) -> FloatArray:
        """Weigh a row's own cell against the pool, given the share of the rows that inform it."""
        return share / (share + _PRIOR_ROWS * self.covariates.leverage)

    def densities(self, least: float) -> FloatArray:
        """Give weights with which a sum over the rows estimates one with their densities.

        In a large cell they are a kernel in the residual, as in Powell's estimator, and so hold
        whatever the errors' shape. A small cell borrows the pooled shape. ``least`` is a floor for
        the scale, which ties can make zero.
        """
        sampling, leverage = self.covariates.sampling, self.covariates.leverage
        scale, probs = max(self.scale, least), sampling.base_probs
        own = _epanechnikov((self.residuals - self.quantiles) / self.spreads, self._reach * scale)
        own /= own @ probs
        share = 1 / float(own**2 @ probs)
        trust = self._trust(share)
        # Each coefficient but the first draws one more residual into the window.
        mean = leverage @ probs
        crowding = (mean - 1 / sampling.kish_size + trust * (leverage - mean)) / share
        # A small cell's own spread and kernel are noisy, for which a t quantile would allow.
        noise = leverage * (2 * self._spreads[1] + trust**2 / share)
        height = np.exp(-(special.ndtri(self.level) ** 2) / 2) / np.sqrt(2 * np.pi)
        return height / (scale * self.spreads) * (1 + trust * (own - 1)) / (1 + crowding + noise)

    def shortfall(self, scores: FloatArray, blur: float) -> FloatArray:
        """Give what each row's squared score lacks of its expectation, as far as its cell is small.

        A fit passes through the rows of most leverage, and so hides their variance. ``blur`` is the
        mean of the bandwidth times the density, by which smoothing lowers that expectation.
        """
        variance = self.level * (1 - self.level)
        expected = max(variance - blur / 2, variance / 2)
        return (1 - self._trust(variance)) * (expected - scores**2)
