"""Arellano and Bond's test for serial correlation in the differenced residuals."""

from dataclasses import replace

import numpy as np
from scipy import special

from gelresid import checks
from gelresid.estimation.fit import Fit
from gelresid.estimation.objectives import GMMObjective
from gelresid.exceptions import DataError, UnsupportedError
from gelresid.inference.results import HypothesisTest
from gelresid.moments.dynamic import Differences
from gelresid.moments.specification import BuiltModel
from gelresid.numerics.arrays import FloatArray, IntArray


def _error_terms(fit: Fit) -> tuple[FloatArray, FloatArray]:
    """Give the map from the summed moments to minus the estimates' error, and its covariance."""
    parameters, terms = fit.problem.parameters, fit.regular.plain
    if isinstance(fit.objective, GMMObjective):
        terms = replace(terms, omega=np.linalg.inv(fit.objective.weight))
        fit = replace(fit, method=replace(fit.method, cov_type="many"), jackknife=None)
    covariance = parameters.to_solver(parameters.to_solver(fit.covariance).T)
    if fit.held:
        covariance = fit.regular.plain.sigma / fit.sampling.size
    return terms.influence / fit.sampling.size, covariance


def serial_test(built: BuiltModel, fit: Fit, order: int) -> HypothesisTest:
    """Test that differenced residuals so many periods apart are uncorrelated."""
    order, equation, sampling = checks.whole(order, "order"), built.equation, fit.sampling
    if built.specification.dynamic is None:
        raise UnsupportedError(
            "serial_test is for models fitted with dynamic=. Elsewhere, add 'resid*lag(resid)' to "
            "extra_moments and test it with overid_test(subset=...)."
        )
    fit.require_converged("This test")
    expansion, rows = equation.residual.at(fit.regular.params), equation.evaluator.rows
    values, gradient = expansion.values, expansion.gradient
    kept: IntArray = np.arange(len(rows))
    if built.specification.dynamic == "system":
        differences = Differences.among(rows, equation.evaluator.table)
        values, gradient, kept = differences(values), differences(gradient), differences.later
    everywhere = np.zeros(len(equation.evaluator.table) + 1)
    everywhere[rows[kept]] = values
    lagged = everywhere[equation.evaluator.table.sources(order)[rows[kept]]]
    if not lagged.any():
        raise DataError(
            f"No unit has two differenced residuals {checks.counted(order, 'period')} apart. Test "
            "a lower order."
        )
    lagged *= 1.0 if sampling.weights is None else sampling.weights[kept]
    products = np.bincount(sampling.owners[kept], lagged * values, sampling.n_units)
    (influence, covariance), pull = _error_terms(fit), gradient @ lagged
    variance = products @ products - 2 * pull @ influence @ (fit.units.values @ products)
    variance += pull @ covariance @ pull
    statistic = float(products.sum() / np.sqrt(variance)) if variance > 0 else np.nan
    null = f"the differenced errors have no autocorrelation of order {order}"
    pvalue = float(2 * special.ndtr(-abs(statistic)))
    return HypothesisTest(
        f"Arellano-Bond AR({order}) test", null, statistic, None, pvalue, "normal"
    )
