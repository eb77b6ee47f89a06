"""The distribution of a likelihood ratio in small samples, by a wild bootstrap under its null."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from gelresid import checks
from gelresid.estimation.criteria import make_criterion
from gelresid.estimation.estimate import first_step_of
from gelresid.estimation.fit import Fit
from gelresid.estimation.region import Region
from gelresid.estimation.saddle import solve_batch
from gelresid.estimation.search import attempt_each, other_branches
from gelresid.estimation.standardised import standardised_run
from gelresid.exceptions import (
    ConvergenceError,
    ConvergenceWarning,
    GELError,
    GELWarning,
    InputError,
    warn,
)
from gelresid.inference.outcomes import HypothesisTest, resampled_pvalue
from gelresid.moments.problem import Problem
from gelresid.moments.wild import WildNull, WildSamples
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.parallel import Seed, repeat, seed_sequence

KINDS = ("bootstrap", "bartlett")
_REPS = 999
_CELLS_A_PIECE = 400_000
_MOST_BATCH_CELLS = 30_000_000
# Past this share of draws without a finite value, their mean says nothing.
_MOST_FAILURES = 0.05
# In standard errors. The criterion is then within about its square.
_TOLERANCE = 1e-4

# For each region, the minima on the other branches of its curves.
Rivals = Sequence[Sequence[FloatArray]]


def _one_by_one(
    fit: Fit, problem: Problem, regions: Sequence[Region], start: FloatArray, rivals: Rivals
) -> list[float]:
    """Minimise with the guarded solver, each region from the end of the last."""
    method = replace(fit.method, maxiter=max(fit.method.maxiter, 100), tol=_TOLERANCE)
    first_step = first_step_of(problem, fit.region, [start])[0] if method.family == "gmm" else None
    criterion, values = make_criterion(problem, method, first_step), [np.nan] * len(regions)
    for number, region in enumerate(regions):
        found = None
        if fit.has_units:
            found = standardised_run(criterion, region, start, method.maxiter, method.tol)
        if found is not None:
            values[number], start = found[0].point.value, found[1]
            continue
        run = attempt_each(criterion, region, [start, *(rivals[number] if rivals else ())], method)
        # A criterion that levels off far away has its infimum there all the same.
        if run is None or not run.distance < 1e-2:
            break
        values[number], start = run.point.value, run.point.params if run.converged else start
    return values


def _minima(
    fit: Fit, null: WildNull, regions: Sequence[Region], samples: WildSamples, rivals: Rivals = ()
) -> FloatArray:
    """Give each sample's minimum over each of some widening regions; NaN where there is none."""
    values = np.full((len(samples.changes), len(regions)), np.nan)
    method, cells = fit.method, null.values.size * (len(fit.params) + 1)
    plain = method.family == "gel" and not method.adjust and not fit.region.bounds
    plain = plain and not any(region.curves for region in regions)
    if plain and null.problem.affine and cells < _MOST_BATCH_CELLS:
        counts = (
            np.ones((len(values), null.values.shape[1]))
            if samples.counts is None
            else samples.counts
        )
        moments, params = (
            partial(null.batch, samples.changes),
            np.tile(null.params, (len(values), 1)),
        )
        for column, region in zip(values.T, regions, strict=True):
            setup = (moments, counts, method.carrier, len(null.values))
            column[:], _, ends = solve_batch(*setup, params, region.directions, _TOLERANCE**2)
            params = np.where(np.isnan(ends), params, ends)
    for number in np.flatnonzero(np.isnan(values).any(axis=1)):
        with contextlib.suppress(GELError):
            values[number] = _one_by_one(
                fit, null.single(samples, int(number)), regions, null.params, rivals
            )
    return values


@dataclass(frozen=True)
class Ratio:
    """The likelihood ratio of a null, at which the model has the parameters ``params``.

    The null is a ``region`` within the fit's; or the moments that the problem ``fewer`` lacks; or,
    with neither, all the moments.
    """

    fit: Fit
    params: FloatArray
    region: Region | None = None
    fewer: Problem | None = None

    @property
    def regions(self) -> list[Region]:
        """List the regions to minimise over, the narrowest first."""
        return [self.fit.region] if self.region is None else [self.region, self.fit.region]

    def rivals(self) -> Rivals:
        """Find the further starts that every sample needs."""
        fit = self.fit
        return [other_branches(fit.criterion, r, self.params, fit.method) for r in self.regions]

    def draws(
        self, nulls: list[WildNull], count: int, stream: np.random.SeedSequence, rivals: Rivals = ()
    ) -> FloatArray:
        """Give the ratio in some wild samples; NaN where it is infinite or could not be found."""
        with np.errstate(all="ignore"):
            minima = np.hstack(
                [
                    _minima(
                        self.fit,
                        null,
                        self.regions,
                        null.draw(np.random.default_rng(stream), count),
                        rivals,
                    )
                    for null in nulls
                ]
            )
        excess = minima[:, 0] - minima[:, 1:].sum(axis=1)
        return 2 * excess.clip(0) / self.fit.sampling.window


@dataclass(frozen=True)
class Calibration:
    """A way to find a ratio's distribution. Every use draws the same signs."""

    kind: str
    reps: int
    seed: int
    n_jobs: int | None

    def _draws(self, ratio: Ratio) -> FloatArray:
        problems = [ratio.fit.problem] + ([] if ratio.fewer is None else [ratio.fewer])
        nulls = [WildNull(problem, ratio.params) for problem in problems]
        most = int(np.clip(_CELLS_A_PIECE // nulls[0].values.size, 1, 256))
        work = partial(ratio.draws, nulls, rivals=ratio.rivals())
        options = {"seed": self.seed, "n_jobs": self.n_jobs}
        return np.concatenate(repeat(work, self.reps, most, label="calibration", **options))

    def _bartlett_factor(self, draws: FloatArray, df: int) -> float:
        if (share := np.isnan(draws).mean()) > _MOST_FAILURES:
            raise ConvergenceError(
                f"In {share:.0%} of the bootstrap samples the ratio is infinite or was not found, "
                "so "
                "it has no mean to correct by. Use calibration='bootstrap', or fewer moments."
            )
        return float(np.nanmean(draws) / df)

    def test(self, ratio: Ratio, test: HypothesisTest) -> HypothesisTest:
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

    def critical_value(self, ratio: Ratio, alpha: float) -> float:
        """Give the value past which a ratio with one degree of freedom is rejected."""
        if self.kind == "bartlett":
            return self._bartlett_factor(self._draws(ratio), 1) * float(special.chdtri(1, alpha))
        if (rank := int(alpha * (self.reps + 1) + 1e-9)) < 1:
            raise InputError(
                f"{checks.counted(self.reps, 'draw')} cannot give an interval at alpha={alpha}. "
                "Use "
                f"at least {int(np.ceil(1 / alpha)) - 1}."
            )
        _doubt(draws := self._draws(ratio))
        return float(np.sort(np.where(np.isnan(draws), np.inf, _with_ties(draws)))[-rank])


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
