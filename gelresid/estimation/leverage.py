"""How many clusters, or rows, a coefficient's standard error really rests on.

Were the errors independent and of one variance, each unit would have a share of a coefficient's
variance: its partial leverage. The inverse of the sum of the squared shares is Satterthwaite's
count of the units. It is the same whether effects are absorbed or written as dummies.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gelresid import checks
from gelresid.estimation.fit import Fit
from gelresid.estimation.notes import Note
from gelresid.exceptions import DataWarning
from gelresid.expressions.expression import Expression
from gelresid.moments.blocks import Instrumented, positions_of
from gelresid.numerics import linalg
from gelresid.numerics.arrays import BoolArray, FloatArray

# With fewer effective units than the first, a 5% Wald test rejects over 10% of true nulls. From
# the second on, the wild bootstrap holds its level. See tests/studies/few_clusters.py.
_FEWEST, _ENOUGH_TO_RESAMPLE = 7.0, 4.5
_WORKSPACE = 10_000_000


def _variances(fit: Fit, gradients: FloatArray) -> Iterator[FloatArray]:
    """Give the variance that one copy of each row adds to each function of the estimates."""
    problem, weights, probs = fit.problem, fit.sampling.weights, fit.sampling.base_probs
    terms = fit.plain
    if fit.df_overid:
        # Errors that are alike call for the weight of two-stage least squares, not the fitted one.
        alike = problem.first_squares() if problem.two_stage else np.eye(len(problem.names))
        terms = replace(terms, omega=alike)
    loadings = gradients @ terms.influence
    loadings = loadings if problem.mixing is None else loadings @ problem.mixing
    ends = np.cumsum([block.width for block in problem.parts])[:-1]
    for some in np.array_split(loadings, len(loadings) * len(probs) // _WORKSPACE + 1):
        pairs = zip(problem.parts, np.split(some, ends, axis=1), strict=True)
        total = np.sum([block.variances(fit.params, own, probs) for block, own in pairs], axis=0)
        yield from total if weights is None else total * weights**2


@np.errstate(all="ignore")
def _counts(fit: Fit, gradients: FloatArray, by_cluster: bool) -> FloatArray:
    sampling, counts = fit.sampling, []
    copies = np.ones(sampling.n_rows) if sampling.copies is None else sampling.copies
    for variances in _variances(fit, gradients):
        shares = variances / (variances @ copies)
        squares = np.bincount(sampling.owners, shares * copies) ** 2 if by_cluster else shares**2
        counts.append(1 / (squares.sum() if by_cluster else squares @ copies))
    # Balanced designs give whole numbers, which rounding must not move across a threshold.
    return np.round(counts, 4)


def _greatest_share(fit: Fit, by_cluster: bool) -> float:
    """Bound any unit's share of any variance by its leverage among orthonormal instruments."""
    (block, *others), sampling = fit.problem.parts, fit.sampling
    if others or not isinstance(block, Instrumented) or sampling.weights is not None:
        return 1.0
    leverage = block.times(np.ones(sampling.n_rows)).squares(np.eye(block.width))
    if by_cluster:
        return float(np.bincount(sampling.owners, leverage * sampling.base_probs).max())
    return float(leverage.max() / sampling.nobs)


def effective_units(fit: Fit, by_cluster: bool, least: float) -> FloatArray:
    """Count for each coefficient; NaN if it has no standard error, or all surely pass ``least``."""
    usable = fit.convergence.converged and fit.directions.shape[1]
    if not usable or _greatest_share(fit, by_cluster) * least < 1:
        return np.full(len(fit.params), np.nan)
    counts = _counts(fit, fit.problem.parameters.basis, by_cluster)
    counts[[*fit.region.fixed, *fit.held, *fit.problem.cluster_effects]] = np.nan
    return counts


def rests_on_cluster_effects(fit: Fit, gradients: Sequence[FloatArray]) -> BoolArray:
    """Mark the functions, by their gradients, that compare a few of the clusters' own effects."""
    if not fit.problem.cluster_effects or not gradients:
        return np.zeros(len(gradients), bool)
    return _counts(fit, np.array(gradients), by_cluster=True) < _ENOUGH_TO_RESAMPLE


def list_lowest(fit: Fit, counts: FloatArray, least: float) -> str:
    """Name the coefficients with a count below ``least``, each with its count, the lowest first."""
    short = [i for i in np.argsort(counts, kind="stable") if counts[i] < least]
    listed = [
        f"{fit.problem.parameters.names[i]!r} ({min(counts[i], least - 0.1):.1f})"
        for i in short[:6]
    ]
    return ", ".join(listed) + f" and {len(short) - 6} more" * (len(short) > 6)


def regressor(fit: Fit, position: int, residual: Expression | None) -> FloatArray:
    """Give a coefficient's regressor in a residual, or else the size of each row's derivative."""
    direction = linalg.invert_lower(fit.problem.parameters.basis.T)[position]
    if residual is not None and position in positions_of(residual):
        return direction @ residual.at(fit.params).gradient
    rows = fit.problem.rows(fit.params)
    return np.linalg.norm([direction @ rows.slopes(axis) for axis in np.eye(rows.width)], axis=0)


def _is_treatment(fit: Fit, position: int) -> bool:
    """Tell whether a coefficient's regressor sets few clusters apart, in every equation."""
    sampling = fit.sampling
    counts = [
        block.treated.get(position) or sampling.sets_apart(regressor(fit, position, block.residual))
        for block in fit.problem.equation_blocks
        if position in block.positions
    ]
    count = max(counts) if counts else sampling.sets_apart(regressor(fit, position, None))
    return count < min(_FEWEST, sampling.n_units)


def describe_few_clusters(fit: Fit) -> list[Note]:
    """Name the coefficients that rest on a handful of clusters.

    That is a warning if few are treated, and a note if there are few or they hold far values.
    """
    if not fit.sampling.clustered:
        return []
    counts = effective_units(fit, by_cluster=True, least=_FEWEST)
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
        "when only a few are treated or hold a regressor's far values. The effective number of "
        f"clusters is low for {named}, so the standard errors are too small and tests reject too "
        f"often. {' '.join(advice)}"
    )
    treated = any(_is_treatment(fit, i) for i in np.flatnonzero(counts < _FEWEST).tolist())
    return [Note(message, DataWarning if treated else None)]


def describe_few_rows(fit: Fit) -> str | None:
    """Note the same of rows that are not clustered, as behind a dummy for two or three."""
    if fit.sampling.clustered:
        return None
    counts = effective_units(fit, by_cluster=False, least=_ENOUGH_TO_RESAMPLE)
    named = list_lowest(fit, counts, _ENOUGH_TO_RESAMPLE)
    return (
        f"Some estimates rest on a few rows. The effective number of rows is low for {named}, so "
        "the standard errors are too small. Those of cov_type='jackknife' are safer."
    ) * bool(named) or None
