"""How many clusters, or rows, a coefficient's standard error really rests on.

Were the errors independent and of one variance, each unit would have a share of a coefficient's
variance: its partial leverage. The inverse of the sum of the squared shares is Satterthwaite's
count of the units. It is the same whether effects are absorbed or written as dummies.
"""

from collections.abc import Iterator

import numpy as np

from gelresid import checks
from gelresid.estimation.findings import Finding
from gelresid.estimation.fit import Fit
from gelresid.exceptions import DataWarning
from gelresid.numerics.arrays import FloatArray

# With fewer effective units than the first, a 5% Wald test rejects over 10% of true nulls. From
# the second on, the wild bootstrap holds its level. See tests/studies/few_clusters.py.
_FEWEST, _ENOUGH_TO_RESAMPLE = 7.0, 4.5
_WORKSPACE = 10_000_000


def _variances(fit: Fit) -> Iterator[FloatArray]:
    """Give for each coefficient in turn the variance that one copy of each row adds."""
    problem, weights, probs = fit.problem, fit.sampling.weights, fit.sampling.base_probs
    loadings = problem.parameters.basis @ fit.plain.influence
    loadings = loadings if problem.mixing is None else loadings @ problem.mixing
    ends = np.cumsum([block.width for block in problem.parts])[:-1]
    for some in np.array_split(loadings, len(loadings) * len(probs) // _WORKSPACE + 1):
        pairs = zip(problem.parts, np.split(some, ends, axis=1), strict=True)
        total = np.sum([block.variances(fit.params, own, probs) for block, own in pairs], axis=0)
        yield from total if weights is None else total * weights**2


@np.errstate(all="ignore")
def effective_units(fit: Fit, by_cluster: bool) -> FloatArray:
    """Count for each coefficient; NaN if it has no standard error."""
    sampling, counts = fit.sampling, np.full(len(fit.params), np.nan)
    if not fit.convergence.converged or not fit.directions.shape[1]:
        return counts
    copies = np.ones(sampling.n_rows) if sampling.copies is None else sampling.copies
    for position, variances in enumerate(_variances(fit)):
        shares = variances / (variances @ copies)
        if by_cluster:
            counts[position] = 1 / (np.bincount(sampling.owners, shares * copies) ** 2).sum()
        else:
            counts[position] = 1 / (shares**2 @ copies)
    counts[[*fit.region.fixed, *fit.held, *fit.problem.cluster_effects]] = np.nan
    # Balanced designs give whole numbers, which rounding must not move across a threshold.
    return counts.round(4)


def list_lowest(fit: Fit, counts: FloatArray, least: float) -> str:
    """Name the coefficients with a count below ``least``, each with its count, the lowest first."""
    short = [i for i in np.argsort(counts, kind="stable") if counts[i] < least]
    listed = [f"{fit.problem.parameters.names[i]!r} ({counts[i]:.1f})" for i in short[:6]]
    return ", ".join(listed) + f" and {len(short) - 6} more" * (len(short) > 6)


def describe_few_clusters(fit: Fit) -> list[Finding]:
    """Warn of coefficients that rest on a handful of clusters, as when few are treated."""
    if not fit.sampling.clustered:
        return []
    counts = effective_units(fit, by_cluster=True)
    if not (named := list_lowest(fit, counts, _FEWEST)):
        return []
    advice = []
    if (counts < _ENOUGH_TO_RESAMPLE).any():
        advice.append(f"Below {_ENOUGH_TO_RESAMPLE:g} no call here gives a valid test or interval.")
    if ((counts >= _ENOUGH_TO_RESAMPLE) & (counts < _FEWEST)).any():
        advice.append(
            f"From {_ENOUGH_TO_RESAMPLE:g} up, fit('cue').lr_test(..., calibration='bootstrap') "
            "is valid, with any fixed effects in absorb=."
        )
    message = (
        f"Some estimates rest on few of the {checks.counted(fit.sampling.n_units, 'cluster')}, as "
        f"when only a few are treated. The effective number of clusters is low for {named}, so the "
        f"standard errors are too small and tests reject too often. {' '.join(advice)}"
    )
    return [Finding(message, DataWarning)]


def describe_few_rows(fit: Fit) -> str | None:
    """Note the same of rows that are not clustered, as behind a dummy for two or three."""
    if fit.sampling.clustered:
        return None
    named = list_lowest(fit, effective_units(fit, by_cluster=False), _ENOUGH_TO_RESAMPLE)
    return (
        f"Some estimates rest on a few rows. The effective number of rows is low for {named}, so "
        "the standard errors are too small. Those of cov_type='jackknife' are safer."
    ) * bool(named) or None
