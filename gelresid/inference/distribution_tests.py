"""Tests of overidentification from the gap between the weighted and unweighted estimates.

To first order the gap is ``S'multipliers``, with ``S`` the kernel sum of the moments. When the
residual is independent of the instruments, ``S`` is itself only noise, and resampling it too would
count that noise twice. So ``S`` is held at its value in the sample, and each resample supplies
the multipliers: their direction, and their length as measured by its likelihood ratio.
"""

import numpy as np

from gelresid import checks
from gelresid.distribution.target import Target
from gelresid.estimation import asymptotics
from gelresid.exceptions import IdentificationError, UnsupportedError
from gelresid.inference.overidentification import NULL
from gelresid.inference.resampling import null_probabilities, resample
from gelresid.inference.results import HypothesisTest, resampled_pvalue
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.parallel import Seed, read_reps
from gelresid.smoothing.curve import Curve
from gelresid.smoothing.sample import Sample
from gelresid.smoothing.sums import kernel_sum

KINDS = {
    "cvm": "Cramér-von Mises",
    "ks": "Kolmogorov-Smirnov",
    "ise": "Integrated squared difference",
}
# With 50 clusters "ise" rejects too often, and 200 independent units are known to be enough.
_FEWEST_CLUSTERS = 200


def _norm(gaps: FloatArray, masses: FloatArray, kind: str) -> FloatArray:
    """Give the squared size of curves."""
    return (gaps**2).max(axis=-1) if kind == "ks" else gaps**2 @ masses


def distribution_overid_test(
    target: Target, kind: str, reps: int, seed: Seed, n_jobs: int | None
) -> HypothesisTest:
    """Test whether weighting moves the residuals' distribution by more than chance would."""
    kind, fit = checks.choice(kind, KINDS, "kind"), target.fit
    reps = read_reps(reps)
    fit.require_converged("This test")
    if not fit.df_overid:
        raise IdentificationError(
            "The model is just identified, so the weighted and unweighted estimates are the same. "
            "Add instruments or extra_moments to have something to test."
        )
    if kind == "ise" and fit.sampling.clustered and fit.sampling.n_units < _FEWEST_CLUSTERS:
        raise UnsupportedError(
            f"kind='ise' rejects too often with few clusters: it needs {_FEWEST_CLUSTERS}, and "
            f"there are {fit.sampling.n_units}. Use kind='cvm' or 'ks'."
        )
    sampling, (kernel, bandwidth), derivative = fit.sampling, target.pilot(), 0
    plain = sampling.row_probs(fit.plain_probs)
    if kind == "ise":
        points = Curve(target.values, (plain,), kernel, bandwidth).lattice(2, 6.0)[0]
        masses = np.full(len(points), bandwidth / 2)
    else:
        points, masses = Sample.of(target.values, plain, 2.0).thinned()
        bandwidth, derivative = 0.0, -1
    probs = null_probabilities(fit)
    weights = np.vstack([fit.row_probs - plain, sampling.to_rows(fit.units.values * probs)])
    sums = kernel_sum(target.values, weights, points, kernel, bandwidth, derivative)
    statistic = sampling.nobs * float(_norm(sums[0], masses, kind))

    draws = resample(fit, reps, seed, n_jobs)
    terms = asymptotics.average(fit.units, probs, fit.directions)
    multipliers = np.vstack([fit.multipliers, draws.multipliers]) @ terms.omega @ terms.annihilator
    ratios = np.append(fit.statistic(fit.value), draws.statistics[:, 0])
    sizes = np.array([_norm(row @ sums[1:], masses, kind) for row in multipliers])
    sizes *= ratios / terms.score_statistic(multipliers)
    pvalue, reference = resampled_pvalue(sizes[0], sizes[1:])
    name = f"{KINDS[kind]} test of overidentification"
    return HypothesisTest(
        name, NULL, statistic ** (0.5 if kind == "ks" else 1), None, pvalue, reference
    )
