"""The distribution of a likelihood ratio in small samples, by a wild bootstrap under its null."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from gelresid import checks
from gelresid.estimation.constraints import Constraints
from gelresid.estimation.fit import Fit
from gelresid.estimation.refit import other_branches
from gelresid.exceptions import ConvergenceError, ConvergenceWarning, GELWarning, InputError, warn
from gelresid.inference.results import HypothesisTest, resampled_pvalue
from gelresid.inference.wild_minima import (
    FINE,
    Branches,
    MomentStatistic,
    WildMinima,
    wild_minima,
    wild_statistics,
)
from gelresid.moments.problem import Problem
from gelresid.moments.wild import WildDGP
from gelresid.numerics.arrays import BoolArray, FloatArray
from gelresid.numerics.parallel import (
    Seed,
    piece_sizes,
    read_reps,
    repeat,
    run_pieces,
    seed_sequence,
)

KINDS = ("bootstrap", "bartlett")
_REPS = 999
_CELLS_A_PIECE = 400_000
# Past this share of draws without a finite value, their mean says nothing.
_MOST_FAILURES = 0.05
# A draw whose square root lies further than the second of these from the critical value's cannot
# become that value, so it is solved only to within the first, in standard errors.
_ROUGH, _NEAR = 0.1, 0.1


@dataclass(frozen=True)
class LRStatistic:
    """The likelihood ratio of a null, at which the model has the parameters ``params``.

    The null is a ``region`` within the fit's; or the moments that the problem ``fewer`` lacks; or,
    with neither, all the moments. Another ``statistic`` of the moments may stand in for the ratio.
    """

    fit: Fit
    params: FloatArray
    region: Constraints | None = None
    fewer: Problem | None = None
    statistic: MomentStatistic | None = None

    @property
    def regions(self) -> list[Constraints]:
        """List the regions to minimise over, the narrowest first."""
        return [self.fit.region] if self.region is None else [self.region, self.fit.region]

    def branches(self) -> Branches:
        """Find the further starts that every sample needs."""
        fit = self.fit
        return [other_branches(fit.objective, r, self.params, fit.method) for r in self.regions]

    def of(self, minima: FloatArray) -> FloatArray:
        """Give the ratios from rows of minima, the null's first."""
        return 2 * (minima[:, 0] - minima[:, 1:].sum(axis=1)).clip(0) / self.fit.sampling.window

    def draws(
        self, nulls: list[WildDGP], count: int, stream: np.random.SeedSequence, branches: Branches
    ) -> FloatArray:
        """Give the ratio in some wild samples; NaN where it is infinite or could not be found."""
        samples = [null.draw(np.random.default_rng(stream), count) for null in nulls]
        found = [wild_minima(self.fit, own, self.regions, branches) for own in samples]
        if self.statistic is not None:
            return wild_statistics(self.fit, samples[0], found[0], self.statistic)
        return self.of(np.hstack([minima.values for minima in found]))

    def some_minima(
        self,
        setting: tuple[WildDGP, Branches, float],
        stream: np.random.SeedSequence,
        wanted: BoolArray,
        starts: FloatArray | None,
    ) -> WildMinima:
        """Solve the ``wanted`` ones of a stream's samples, to the tolerance in the setting."""
        null, branches, tol = setting
        samples = null.draw(np.random.default_rng(stream), len(wanted)).only(wanted)
        return wild_minima(self.fit, samples, self.regions, branches, starts, tol)


def _piece_size(null: WildDGP) -> int:
    """Count the samples drawn from one stream; another rule would change what a seed gives."""
    return int(np.clip(_CELLS_A_PIECE // null.values.size, 1, 256))


@dataclass(frozen=True)
class Calibration:
    """A way to find a ratio's distribution. Every use draws the same signs."""

    kind: str
    reps: int
    seed: int
    n_jobs: int | None

    def _draws(self, ratio: LRStatistic) -> FloatArray:
        problems = [ratio.fit.problem] + ([] if ratio.fewer is None else [ratio.fewer])
        nulls = [WildDGP(problem, ratio.params) for problem in problems]
        most = _piece_size(nulls[0])
        work = partial(ratio.draws, nulls, branches=ratio.branches())
        pieces = repeat(
            work, self.reps, most, seed=self.seed, n_jobs=self.n_jobs, label="calibration"
        )
        return np.concatenate(pieces)

    def _bartlett_factor(self, draws: FloatArray, df: int) -> float:
        if (share := np.isnan(draws).mean()) > _MOST_FAILURES:
            raise ConvergenceError(
                f"In {share:.0%} of the bootstrap samples the ratio is infinite or was not found, "
                "so "
                "it has no mean to correct by. Use calibration='bootstrap', or fewer moments."
            )
        return float(np.nanmean(draws) / df)

    def test(self, ratio: LRStatistic, test: HypothesisTest) -> HypothesisTest:
        """Give a chi-squared test its calibrated p-value."""
        if not test.df or np.isnan(test.statistic):
            return test
        if self.kind == "bartlett" and test.statistic == np.inf:
            raise ConvergenceError(
                "No probabilities on this sample satisfy the null, so the ratio is infinite and no "
                "factor can correct it. Use calibration='bootstrap', which counts how often that "
                "happens under the null."
            )
        draws = self._draws(ratio)
        if self.kind == "bartlett":
            factor = self._bartlett_factor(draws, test.df)
            pvalue = float(special.chdtrc(test.df, test.statistic / factor))
            reference = f"{test.reference} times a factor from {self.reps:,} wild bootstrap draws"
            return replace(
                test, pvalue=pvalue, reference=reference, details={"Bartlett factor": factor}
            )
        _doubt(draws)
        pvalue, reference = resampled_pvalue(test.statistic, _with_ties(draws), "wild bootstrap")
        return replace(test, pvalue=pvalue, reference=reference)

    def _solve(
        self,
        ratio: LRStatistic,
        setting: tuple[WildDGP, Branches, float],
        wanted: BoolArray,
        starts: FloatArray | None,
    ) -> WildMinima:
        """Solve the wanted samples, with the signs that ``_draws`` gives them."""
        sizes = piece_sizes(self.reps, _piece_size(setting[0]))
        streams, cuts = seed_sequence(self.seed).spawn(len(sizes)), np.cumsum(sizes)[:-1]
        pieces = [
            (stream, wanted[rows], None if starts is None else starts[rows[wanted[rows]]])
            for stream, rows in zip(streams, np.split(np.arange(self.reps), cuts), strict=True)
            if wanted[rows].any()
        ]
        work, counts = partial(ratio.some_minima, setting), [piece[1].sum() for piece in pieces]
        parts = list(run_pieces(work, pieces, counts, n_jobs=self.n_jobs, label="calibration"))
        return WildMinima(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.offsets for part in parts]),
        )

    def critical_value(
        self, ratio: LRStatistic, alpha: float, starts: FloatArray | None = None
    ) -> tuple[float, FloatArray]:
        """Give the value past which a ratio with one degree of freedom is rejected.

        Also give the ``starts`` with which to begin under a null nearby.
        """
        rank, every = int(alpha * (self.reps + 1) + 1e-9), np.ones(read_reps(self.reps), bool)
        if rank < 1 and self.kind != "bartlett":
            raise InputError(
                f"{checks.counted(self.reps, 'draw')} cannot give an interval at alpha={alpha}. "
                f"Use at least {int(np.ceil(1 / alpha)) - 1}."
            )
        setting = WildDGP(ratio.fit.problem, ratio.params), ratio.branches()
        if self.kind == "bartlett":
            minima = self._solve(ratio, (*setting, FINE), every, starts)
            factor = self._bartlett_factor(ratio.of(minima.values), 1)
            return factor * float(special.chdtri(1, alpha)), minima.offsets
        minima = self._solve(ratio, (*setting, _ROUGH), every, starts)
        rough = np.isfinite(minima.offsets.sum(axis=2)).any(axis=1)
        while True:
            draws = ratio.of(minima.values)
            critical = float(np.sort(np.where(np.isnan(draws), np.inf, _with_ties(draws)))[-rank])
            gaps = np.abs(np.sqrt(draws) - np.sqrt(critical)) * np.sqrt(ratio.fit.sampling.window)
            if not (rough & (gaps < _NEAR / 2)).any():
                _doubt(draws)
                return critical, minima.offsets
            near = rough & (gaps < _NEAR)
            fine = self._solve(ratio, (*setting, FINE), near, minima.offsets)
            minima.values[near], minima.offsets[near], rough[near] = (
                fine.values,
                fine.offsets,
                False,
            )


def _with_ties(draws: FloatArray) -> FloatArray:
    """Raise the draws by their tolerance, as flipping no unit, or all, gives back the sample."""
    return (draws + 1e-7) / (1 - 1e-6)


def _doubt(draws: FloatArray) -> None:
    if np.isnan(draws).mean() > _MOST_FAILURES / 2:
        warn(
            "In many bootstrap samples the ratio is infinite or was not found. They count as "
            "extreme, which makes tests reject less and intervals wider. Use fewer moments, or "
            "adjust=True.",
            ConvergenceWarning,
        )


def read_calibration(
    kind: str | None, reps: int | None, seed: Seed, n_jobs: int | None
) -> Calibration | None:
    """Check the arguments that ask for a calibration; None stands for chi-squared."""
    if kind is None:
        given = {"reps=": reps is not None, "seed=": seed is not None, "n_jobs=": n_jobs != 1}
        if unused := [name for name, is_given in given.items() if is_given]:
            warn(
                f"Without calibration= the reference is chi-squared, which makes no use of "
                f"{' or '.join(unused)}. For a bootstrap, add calibration='bootstrap'.",
                GELWarning,
            )
        return None
    kind = checks.choice(kind, KINDS, "calibration")
    root = int(seed_sequence(seed).generate_state(1, np.uint64)[0])
    return Calibration(kind, checks.whole(_REPS if reps is None else reps, "reps"), root, n_jobs)
