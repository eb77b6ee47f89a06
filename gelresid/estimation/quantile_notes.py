"""What the user must know of a quantile fit: ties, thin cells, and a bandwidth that misleads."""

from dataclasses import replace

import numpy as np

from gelresid.estimation import leverage
from gelresid.estimation.fit import Fit
from gelresid.estimation.notes import Note
from gelresid.exceptions import ConvergenceWarning, DataWarning
from gelresid.expressions.expression import Expression
from gelresid.moments.blocks import positions_of
from gelresid.moments.quantile import is_rough, scores_of
from gelresid.moments.quantile_score import TIED, QuantileScore
from gelresid.moments.specification import in_equation
from gelresid.smoothing.sample import distinct

# With fewer rows than this beyond the quantile, intervals can cover under 92%.
_FEWEST_BEYOND = 5.0
_MANY_MINIMA = (
    "At so small a quantile_bandwidth an overidentified criterion has many local minima, and this "
    "may not be the lowest. Use 'auto'."
)


def _ties(fit: Fit, score: QuantileScore, own: list[int]) -> list[Note]:
    """Warn if a few values of the outcome make up the rows that determine a quantile."""
    params, sampling, plug_in = fit.params, fit.sampling, score.plug_in or 0.0
    widths = score.bandwidths
    gaps = score.residual.values(params) / (
        widths.clip(plug_in / 3, plug_in) if score.spreads is None else widths
    )
    if not (near := np.abs(gaps) < 3).any():
        return []
    left = score.left.values(params)[near]
    counts = np.ones(len(left)) if sampling.copies is None else sampling.copies[near]
    values, masses = distinct(left, sampling.base_probs[near] * np.exp(-(gaps[near] ** 2) / 2))
    shares = masses / masses.sum() * (distinct(left, counts)[1] >= TIED)
    if shares.max() < 0.25 and np.sort(shares)[-len(own) :].sum() < 0.8:
        return []
    message = (
        f"The outcome has ties at this quantile: {shares.max():.0%} of the weight there is on the "
        f"value {values[shares.argmax()]:g}. Smoothing then biases the estimates, and their "
        "standard errors and tests are not valid. Choose another quantile, or add noise that "
        "spreads each value over the gap to the next."
    )
    return [Note(message, DataWarning)]


def _has_cells(fit: Fit, residual: Expression, position: int, alone: bool) -> bool:
    """Tell whether a coefficient's regressor repeats its values, as a dummy does."""
    column = leverage.regressor(fit, position, residual)
    count = len(np.unique((column / np.abs(column).max()).round(9)))
    return count <= fit.sampling.nobs / 2 and (count > 1 or alone)


def _thin_cells(fit: Fit, score: QuantileScore, own: list[int]) -> list[Note]:
    """Name the coefficients with few rows on the far side of the quantile.

    That is a warning for a cell, and a note for a continuous regressor with a few far values.
    """
    share, where = min(score.level, 1 - score.level), "beyond"
    remedy = "Merge small cells, or fit a quantile nearer the median."
    if not score.by_density:
        # The moments' own Jacobian rests on the rows within the bandwidth.
        kernels = np.exp(-((score.residual.values(fit.params) / score.bandwidths) ** 2) / 2)
        probs = fit.sampling.base_probs
        if (near := (kernels @ probs) ** 2 / (kernels**2 @ probs)) < share:
            share, where, remedy = near, "near", "Use quantile_bandwidth='auto'."
    rows = leverage.effective_units(fit, by_cluster=False, least=_FEWEST_BEYOND / share)
    counts = np.full(len(rows), np.nan)
    counts[own] = (rows[own] * share).round(4)
    if not (named := leverage.list_lowest(fit, counts, _FEWEST_BEYOND)):
        return []
    message = (
        f"Some estimates have too few rows {where} the {score.level:g} quantile for their standard "
        f"errors and intervals to be trusted. The effective number of such rows, which should be "
        f"at least {_FEWEST_BEYOND:g}, is low for {named}. {remedy}"
    )
    thin = np.flatnonzero(counts < _FEWEST_BEYOND).tolist()
    cells = any(_has_cells(fit, score.residual, i, len(own) == 1) for i in thin)
    return [Note(message, DataWarning if cells else None)]


def describe_quantile(fit: Fit) -> list[Note]:
    """List all of these, for a fit of any kind."""
    found = [Note(_MANY_MINIMA, ConvergenceWarning)] * (fit.df_overid > 0) * is_rough(fit.problem)
    scores = scores_of(fit.problem)
    positions = {name: positions_of(score.residual) for name, score in scores.items()}
    # A parameter that only extra moments have is counted with every equation's.
    others = frozenset(range(len(fit.params))).difference(*positions.values())
    for name, score in scores.items():
        own = sorted(positions[name] | others)
        for finding in _ties(fit, score, own) + _thin_cells(fit, score, own):
            found.append(replace(finding, message=in_equation(name, finding.message)))
    return found
