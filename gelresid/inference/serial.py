"""Arellano and Bond's test for serial correlation in the differenced residuals."""

from dataclasses import replace

import numpy as np
from scipy import special

from gelresid import checks
from gelresid.data.differences import Differences
from gelresid.data.effect_rank import is_nested
from gelresid.estimation.fit import Fit
from gelresid.estimation.objectives import GMMObjective
from gelresid.exceptions import DataError, UnsupportedError
from gelresid.expressions.nodes import Shift
from gelresid.inference.results import HypothesisTest
from gelresid.moments.absorbed import across_periods
from gelresid.moments.specification import BuiltModel
from gelresid.numerics.arrays import FloatArray, IntArray

# Each effect that units move between adds about one error variance to the sum of products. Up to
# this multiple of the root of the number of rows, they move the statistic by under 0.1.
_MOST_LEVELS = 0.25


def _error_terms(fit: Fit) -> tuple[FloatArray, FloatArray]:
    """Give the map from the summed moments to minus the estimates' error, and its covariance."""
    parameters, terms = fit.problem.parameters, fit.regular.plain
    if not fit.singular and isinstance(fit.objective, GMMObjective):
        terms = replace(terms, omega=np.linalg.inv(fit.objective.weight))
        fit = replace(fit, method=replace(fit.method, cov_type="many"), jackknife=None)
    covariance = parameters.to_solver(parameters.to_solver(fit.covariance).T)
    if fit.held:
        covariance = fit.regular.plain.sigma / fit.sampling.size
    return terms.influence / fit.sampling.size, covariance


def _is_differenced(built: BuiltModel) -> bool:
    """Tell whether the residuals are differences already, by ``dynamic`` or as in diff(y) ~ x."""
    if built.specification.dynamic is not None:
        return built.specification.dynamic == "difference"
    left = built.equation.model.left
    return isinstance(left, Shift) and left.difference and left.periods == 1


def _independent_units(built: BuiltModel, fit: Fit) -> IntArray:
    """Number each row's cluster or, if there are no clusters, its unit in the panel."""
    panel, sampling, evaluator = built.specification.panel, fit.sampling, built.equation.evaluator
    if panel is None or panel.unit is None:
        raise UnsupportedError(
            "serial_test is for models fitted with dynamic= or panel=(unit, period). Elsewhere, "
            "add 'resid*lag(resid)' to extra_moments and test it with overid_test(subset=...)."
        )
    units = evaluator.table.panel_rows.units_at(evaluator.rows)
    if sampling.copies is not None or (
        sampling.clustered and not is_nested(units, sampling.owners)
    ):
        raise UnsupportedError(
            "serial_test takes the panel's units as independent. Fit without freq_weights, and "
            f"with groups that hold whole units, such as groups={panel.unit!r}."
        )
    # Differencing undoes the estimation of an effect that is constant within a unit.
    undone = not _is_differenced(built)
    absorbers = [block.absorber for block in built.problem.equation_blocks if block.absorber]
    spoilt = [
        absorber.levels[name] > _MOST_LEVELS * np.sqrt(len(units))
        and not (undone and is_nested(units, absorber.factors[name]))
        for absorber in absorbers
        for name in across_periods(absorber.factors, evaluator)
    ]
    if any(spoilt) or (built.equation.caveat and not undone and not absorbers):
        raise UnsupportedError(
            "Estimating so many effects makes the differenced residuals serially correlated, "
            "whatever the errors. Test a model in levels, with effects of units or periods."
        )
    return sampling.owners if sampling.clustered else units


def serial_test(built: BuiltModel, fit: Fit, order: int) -> HypothesisTest:
    """Test that an equation's differenced residuals so many periods apart are uncorrelated."""
    fit = fit.written("serial_test")
    order, equation, sampling = checks.whole(order, "order"), built.equation, fit.sampling
    owners, table = _independent_units(built, fit), equation.evaluator.table
    fit.require_converged("This test")
    expansion, rows = equation.residual.at(fit.regular.params), equation.evaluator.rows
    values, gradient = expansion.values, expansion.gradient
    kept: IntArray = np.arange(len(rows))
    if not _is_differenced(built):
        differences = Differences.among(rows, table)
        values, gradient, kept = differences(values), differences(gradient), differences.later
    places = np.full(len(table) + 1, -1)
    places[rows[kept]] = np.arange(len(kept))
    earlier = places[table.sources(order)[rows[kept]]]
    weights = (earlier >= 0) * (1.0 if sampling.weights is None else sampling.weights[kept])
    if not (lagged := values[earlier] * weights).any():
        raise DataError(
            f"No unit has two differenced residuals {checks.counted(order, 'period')} apart. Test "
            "a lower order."
        )
    products = np.bincount(owners[kept], lagged * values, owners.max() + 1)
    (influence, covariance), pull = _error_terms(fit), gradient @ lagged
    if built.specification.dynamic is not None:
        variance = products @ products - 2 * pull @ influence @ (fit.units.values @ products)
        variance += pull @ covariance @ pull
    else:
        # Each unit's influence on the sum, through both residuals and however the fit is clustered.
        errors = fit.units.project((pull + gradient[:, earlier] @ (values * weights)) @ influence)
        shares = products - (errors if sampling.clustered else np.bincount(owners, errors))
        variance = shares @ shares
    statistic = float(products.sum() / np.sqrt(variance)) if variance > 0 else np.nan
    null = f"the differenced errors have no autocorrelation of order {order}"
    pvalue = float(2 * special.ndtr(-abs(statistic)))
    return HypothesisTest(
        f"Arellano-Bond AR({order}) test", null, statistic, None, pvalue, "normal"
    )
