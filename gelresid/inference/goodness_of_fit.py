"""Tests of the residuals against a family of distributions.

The null distribution comes from a multiplier bootstrap of each unit's influence on the gap between
the weighted step function and the fitted law. That influence allows for the model's parameters,
the weights and the law's parameters, and does not assume errors independent of the instruments.
"""

from functools import partial
from typing import Any

import numpy as np

from gelresid import checks
from gelresid.distribution.estimator import Estimator
from gelresid.distribution.influence import CurveInfluence, Influence
from gelresid.distribution.target import Target
from gelresid.inference.parametric_fit import fit_law
from gelresid.inference.results import HypothesisTest, resampled_pvalue
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.parallel import Seed, read_reps, repeat
from gelresid.smoothing.curve import Curve
from gelresid.smoothing.kernels import get_kernel

KINDS = {"cvm": "Cramér-von Mises", "ks": "Kolmogorov-Smirnov", "ad": "Anderson-Darling"}


def distance(fitted: FloatArray, masses: FloatArray, kind: str) -> float:
    """Give the distance from a law to a step function that jumps where the law is ``fitted``."""
    levels = np.append(0.0, np.cumsum(masses))
    if kind == "ks":
        return float(max((levels[1:] - fitted).max(), (fitted - levels[:-1]).max()))
    if kind == "cvm":
        return float(((fitted - levels[:-1]) ** 3 - (fitted - levels[1:]) ** 3).sum() / 3)
    weights = levels[:-1] + levels[1:]
    return float(-1 - masses @ (weights * np.log(fitted) + (2 - weights) * np.log1p(-fitted)))


def _draws(
    influence: Influence,
    shape: tuple[FloatArray, FloatArray, str],
    count: int,
    stream: np.random.SeedSequence,
) -> FloatArray:
    """Draw distances under the null; ``shape`` is the masses, fitted directions and kind."""
    masses, fitted, kind = shape
    counts = influence.pooling.target.fit.sampling.frequencies.astype(np.int64)
    noise = 2.0 * np.random.default_rng(stream).binomial(counts, 0.5, (count, len(counts))) - counts
    gaps = influence.perturb(noise)
    gaps -= (gaps * masses) @ fitted.T @ fitted
    if kind == "ks":
        return np.abs(gaps).max(axis=1)
    levels = np.cumsum(masses) - masses / 2
    return gaps**2 @ (masses if kind == "cvm" else masses / (levels * (1 - levels)))


def _fitted_directions(slopes: FloatArray, masses: FloatArray) -> FloatArray:
    """Orthonormalise the ways in which the law can move, leaving out any that have died away."""
    if not len(slopes):
        return slopes
    mixing, lengths, _ = np.linalg.svd(slopes * np.sqrt(masses), full_matrices=False)
    kept = lengths > 1e-4 * np.linalg.norm(slopes[-2:] * np.sqrt(masses), axis=1).min()
    return (mixing[:, kept] / lengths[kept]).T @ slopes


def goodness_of_fit(
    target: Target, dist: Any, kind: str, reps: int, seed: Seed, n_jobs: int | None
) -> HypothesisTest:
    """Test that a target follows a family of distributions, or one frozen member."""
    kind, sample, sampling = checks.choice(kind, KINDS, "kind"), target.sample, target.fit.sampling
    reps = read_reps(reps)
    target.fit.require_converged("This test")
    points, masses = sample.thinned()
    law = fit_law(dist, sample, points, masses)
    fitted = law.frozen.cdf(sample.values)
    if kind == "ad":
        # An estimated residual can fall just outside a bounded support, at infinite distance.
        edge = 0.1 / sampling.nobs
        fitted = fitted.clip(1e-16, 1 - 1e-16)
        fitted[sample.values <= law.frozen.support()[0]] = edge
        fitted[sample.values >= law.frozen.support()[1]] = 1 - edge
    observed = distance(fitted, sample.probs, kind)
    steps = Curve(target.values, (target.probs,), get_kernel(), 0.0)
    influence = CurveInfluence(Estimator(target, steps, -1), points).at(slice(None))
    work = partial(_draws, influence, (masses, _fitted_directions(law.slopes, masses), kind))
    most = int(np.clip(4_000_000 // sampling.n_units, 1, 500))
    draws = np.concatenate(repeat(work, reps, most, seed=seed, n_jobs=n_jobs, label="bootstrap"))
    if sampling.clustered:
        # Centring and the moments each take a degree of freedom from the clusters' influence.
        factor = sampling.size / target.fit.spare_units
        draws *= factor ** (0.5 if kind == "ks" else 1)
    if kind == "ks":
        # The draws are seen only at the points, and so miss the peaks between them.
        draws += 0.55 * np.sqrt(masses @ masses / sample.size) - 1 / (6 * sample.size)
    pvalue, reference = resampled_pvalue(observed, draws)
    statistic = observed * sampling.nobs ** (0.5 if kind == "ks" else 1)
    null = f"{target.label} follows {f'some {law.name} distribution' if law.params else law.name}"
    return HypothesisTest(
        f"{KINDS[kind]} test of fit", null, statistic, None, pvalue, reference, law.params
    )
