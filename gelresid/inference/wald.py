"""Wald tests, and the bias of the estimates beside their standard errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gelresid import checks
from gelresid.estimation.asymptotics import quadratic
from gelresid.estimation.bias import second_order_bias
from gelresid.estimation.fit import Fit
from gelresid.estimation.region import Region
from gelresid.exceptions import IdentificationError, IdentificationWarning, InputError, warn
from gelresid.formula.hypotheses import Hypothesis, parse_hypothesis
from gelresid.inference.outcomes import HypothesisTest, chi_squared
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.linalg import invert


def standard_errors(fit: Fit) -> FloatArray:
    """Give the standard errors, with NaN for parameters that have none."""
    errors = np.sqrt(fit.covariance.diagonal().clip(0))
    errors[list(fit.region.fixed)] = np.nan
    return errors


def params_bias(fit: Fit) -> FloatArray:
    """Give the bias of order 1/n, in the user's coordinates."""
    names = fit.problem.parameters.names
    bias = fit.problem.parameters.basis @ second_order_bias(fit).params / fit.sampling.size
    bias[list(fit.region.fixed)], bias[list(fit.held)] = 0.0, np.nan
    if len(large := np.flatnonzero(np.abs(bias) > 2 * standard_errors(fit))):
        warn(
            f"The estimated bias of {checks.listing(names[i] for i in large)} is over twice the "
            "standard error, so the expansion behind it does not apply. Do not subtract it.",
            IdentificationWarning,
        )
    return bias


def read_null(fit: Fit, spec: Any) -> tuple[Region, Hypothesis, str]:
    """Give the region under a null, the null's independent new equations, and its wording."""
    names = fit.problem.parameters.names
    hypothesis = parse_hypothesis(spec, names)
    region, known = fit.region.under(hypothesis), len(fit.region.equations.values)
    null = ", ".join(hypothesis.describe(names))
    if region.n_free == fit.region.n_free:
        raise InputError(f"The fit already imposes {null}. Test it on a fit that does not.")
    return (
        region,
        Hypothesis(region.equations.matrix[known:], region.equations.values[known:]),
        null,
    )


def _contrast_covariance(fit: Fit, matrix: FloatArray) -> FloatArray:
    fit.require_converged("A Wald test")
    if held := [i for i in fit.held if matrix[:, i].any()]:
        raise IdentificationError(
            f"{checks.listing(fit.problem.parameters.names[i] for i in held)} has no Wald standard "
            "error at this estimate. Use lr_test()."
        )
    return matrix @ np.nan_to_num(fit.covariance) @ matrix.T


def wald_test(fit: Fit, spec: Any) -> HypothesisTest:
    """Test linear restrictions jointly."""
    _, hypothesis, null = read_null(fit, spec)
    covariance = _contrast_covariance(fit, hypothesis.matrix)
    gaps = hypothesis.matrix @ fit.estimates - hypothesis.values
    return chi_squared("Wald test", null, float(quadratic(invert(covariance), gaps)), len(gaps))


@dataclass(frozen=True)
class Contrasts:
    """Linear combinations of the estimates, each with its null in words and its z statistic."""

    names: list[str]
    effects: FloatArray
    errors: FloatArray
    statistics: FloatArray


def t_test(fit: Fit, spec: Any) -> Contrasts:
    """Test linear restrictions one by one."""
    names = fit.problem.parameters.names
    hypothesis = parse_hypothesis(spec, names)
    for row, value in zip(hypothesis.matrix, hypothesis.values, strict=True):
        read_null(fit, (row, value))
    errors = np.sqrt(_contrast_covariance(fit, hypothesis.matrix).diagonal())
    effects = hypothesis.matrix @ fit.estimates
    statistics = (effects - hypothesis.values) / errors
    return Contrasts(hypothesis.describe(names), effects, errors, statistics)
