"""The numbers of a fan chart: the outcome's distribution, or its quantile, along one regressor."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from gelresid import checks
from gelresid.display import number
from gelresid.exceptions import InputError
from gelresid.expressions import factors
from gelresid.expressions.counterfactual import Counterfactual
from gelresid.expressions.values import pick
from gelresid.formula.regressors import Regressor, find_regressor, list_regressors
from gelresid.numerics.arrays import FloatArray
from gelresid.prediction.rows import PredictedRows, QuantileRows

_POINTS = 101


@dataclass(frozen=True)
class Fan:
    """``ends`` has the lower limits of the ``levels``, widest first, the median, and the upper.

    After a quantile fit, ``quantile`` names the one that stands in the median's place, the limits
    are of its confidence intervals, and there are no ``means``.
    ``ticks`` names the places of a factor. ``held`` says where the other variables are, and
    ``data`` has the fitted rows' regressor and outcome if there is no other. Nothing outside the
    ``window`` is drawn.
    """

    names: tuple[str, str]
    places: FloatArray
    ticks: list[str] | None
    levels: list[float]
    ends: FloatArray
    means: FloatArray | None
    quantile: str | None
    held: list[str]
    data: tuple[FloatArray, FloatArray] | None
    window: tuple[float, float]


def _read_levels(levels: object) -> list[float]:
    found = checks.as_list(levels)
    if not found or not all(checks.is_number(level) and 0 < level < 1 for level in found):
        raise InputError(
            f"levels must be probabilities strictly between 0 and 1, not {levels!r:.60}: 0.9 gives "
            "the 90% prediction interval."
        )
    return sorted(set(found), reverse=True)


def _axis(regressors: list[Regressor], name: object, rows: PredictedRows) -> Regressor:
    """Give the regressor to draw along, with its values in the rows to predict."""
    here = [replace(r, values=rows.evaluator.value(r.node)) for r in regressors]
    varying = [r for r in here if np.ndim(r.values) < 2 and len(r.factor.levels) > 1]
    chosen = None if name is None else find_regressor(name, here, "x")
    if not varying or not (chosen is None or any(chosen is other for other in varying)):
        fault = "none does" if name is None else f"{name!r} does not"
        raise InputError(
            f"A fan chart needs a regressor that varies, and {fault} in these rows. Predict rows "
            "that span its range."
        )
    return chosen or min(varying, key=lambda regressor: regressor.discrete)


def fan_along(rows: PredictedRows, name: object, levels: object) -> Fan:
    """Vary one regressor over its range in some rows, with the others at typical values."""
    usual = 0.95 if isinstance(rows, QuantileRows) else (0.5, 0.8, 0.95)
    wanted = np.array(_read_levels(usual if levels is None else levels))
    regressors = [r for r in list_regressors(rows.outcome) if not r.is_step]
    axis = _axis(regressors * bool(rows.evaluator.size), name, rows)
    if axis.discrete:
        places, ticks = np.arange(len(axis.factor.levels)), list(map(str, axis.factor.levels))
        values = pick(
            axis.values, np.unique(axis.factor.codes, return_index=True)[1][-len(ticks) :]
        )
    else:
        values = places = np.linspace(np.nanmin(axis.values), np.nanmax(axis.values), _POINTS)
        ticks = None
    others = [regressor for regressor in regressors if regressor.key != axis.key]
    given = {other.key: other.typical(rows.evaluator, len(places)) for other in others}
    held = []
    for other in others:
        first = factors.as_factor(pick(given[other.key], np.zeros(1, int)))
        value = first.levels[first.codes[0]]
        held.append(f"{other.name} = {value if other.discrete else f'{float(number(value)):g}'}")
    repeated = rows.evaluator.at(np.full(len(places), rows.evaluator.rows[0]))
    grid = replace(rows, evaluator=Counterfactual.of(repeated).changing(given | {axis.key: values}))
    tails = np.r_[(1 - wanted) / 2, 0.5, (1 + wanted[::-1]) / 2]
    if isinstance(grid, QuantileRows):
        (centres, errors), means, quantile = grid.predicted, None, grid.quantile.name
        ends = centres + np.outer(special.ndtri(tails), errors)
        ends[len(wanted)] = centres
    else:
        ends, means, quantile = grid.quantiles(tails), grid.predicted[0], None
    alone = not others and not axis.discrete
    data = (regressors[0].values, rows.outcome.values) if alone else None
    names = (axis.name, rows.outcome.label)
    # Near a pole the outer quantiles would dwarf both the data and the median.
    known = np.r_[rows.outcome.values, ends[len(wanted)]]
    known = known[np.isfinite(known)]
    window = (known.min() - np.ptp(known), known.max() + np.ptp(known))
    return Fan(names, places, ticks, wanted.tolist(), ends, means, quantile, held, data, window)
