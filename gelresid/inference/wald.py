"""Wald tests, and the bias of the estimates beside their standard errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gelresid import checks
from gelresid.estimation.asymptotics import quadratic
from gelresid.estimation.bias import second_order_bias
from gelresid.estimation.fit import Fit
from gelresid.exceptions import IdentificationError, IdentificationWarning, warn
from gelresid.formula.hypotheses import Hypothesis, Stated, parse_hypothesis
from gelresid.inference.delta import Linearised, linearise
from gelresid.inference.nulls import new_equations, read_null, redundant, require_independent
from gelresid.inference.results import HypothesisTest, chi_squared
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.linalg import invert


def standard_errors(fit: Fit) -> FloatArray:
    """Give the standard errors, with NaN for parameters that have none."""
    errors = np.sqrt(fit.covariance.diagonal().clip(0))
    errors[[*fit.region.fixed, *fit.problem.cluster_effects]] = np.nan
    return errors


def params_bias(fit: Fit) -> FloatArray:
    """Give the bias of order 1/n, in the user's coordinates."""
    parameters, names = fit.problem.parameters, fit.problem.parameters.names
    bias = parameters.jacobian(fit.params) @ second_order_bias(fit).params
    for origin in parameters.origins:
        # The intercept is a curved function of the power that the solver estimates.
        variance = fit.plain.sigma[origin.position, origin.position]
        bias += (
            origin.transform(fit.params).second[0, 0]
            * variance
            / 2
            * (parameters.basis @ origin.move)
        )
    bias /= fit.sampling.size
    bias[list(fit.region.fixed)], bias[list(fit.held)] = 0.0, np.nan
    if len(large := np.flatnonzero(np.abs(bias) > 2 * standard_errors(fit))):
        warn(
            f"The estimated bias of {checks.listing(names[i] for i in large)} is over twice the "
            "standard error, so the expansion behind it does not apply. Do not subtract it.",
            IdentificationWarning,
        )
    return bias


def _require_errors(fit: Fit, positions: Sequence[int]) -> None:
    fit.require_converged("A Wald test")
    if held := [i for i in fit.held if i in positions]:
        raise IdentificationError(
            f"{checks.listing(fit.problem.parameters.names[i] for i in held)} has no Wald standard "
            "error at this estimate. Use lr_test()."
        )
    if own := [i for i in fit.problem.cluster_effects if i in positions]:
        raise IdentificationError(
            f"{checks.listing(fit.problem.parameters.names[i] for i in own)} is an effect of the "
            "clusters themselves, to which clustering can give no standard error. Fit without "
            "groups to test it."
        )


def _contrast_covariance(fit: Fit, matrix: FloatArray) -> FloatArray:
    used = np.flatnonzero(matrix.any(axis=0))
    _require_errors(fit, used.tolist())
    return fit.covariance_of(matrix)


def _as_written(fit: Fit, stated: Sequence[Stated]) -> tuple[Linearised, FloatArray]:
    """Linearise equations in the form in which they were given; also give their errors."""
    _require_errors(fit, [i for equation in stated for i in equation.function.positions])
    terms = linearise(fit, [e.function for e in stated], [e.text for e in stated])
    return terms, terms.values - [equation.value for equation in stated]


def wald_test(fit: Fit, spec: Any) -> HypothesisTest:
    """Test restrictions jointly."""
    _, hypothesis, null = read_null(fit, spec)
    if hypothesis.stated:
        terms, gaps = _as_written(fit, hypothesis.stated)
        require_independent(fit, terms.gradients, null)
        if len(gaps) > len(hypothesis.values) + len(hypothesis.curves):
            raise redundant(null)
        covariance = terms.covariance
    else:
        covariance = _contrast_covariance(fit, hypothesis.matrix)
        gaps = hypothesis.matrix @ fit.estimates - hypothesis.values
    return chi_squared("Wald test", null, float(quadratic(invert(covariance), gaps)), len(gaps))


@dataclass(frozen=True)
class Contrasts:
    """Functions of the estimates, each with its null in words and its z statistic."""

    names: list[str]
    effects: FloatArray
    errors: FloatArray
    statistics: FloatArray


def t_test(fit: Fit, spec: Any) -> Contrasts:
    """Test restrictions one by one."""
    names = fit.problem.parameters.names
    hypothesis = parse_hypothesis(spec, names)
    if hypothesis.stated:
        terms, gaps = _as_written(fit, hypothesis.stated)
        texts = [equation.text for equation in hypothesis.stated]
        for gradient, text in zip(terms.gradients, texts, strict=True):
            require_independent(fit, gradient[None], text)
        return Contrasts(texts, terms.values, terms.errors, gaps / terms.errors)
    for row, value in zip(hypothesis.matrix, hypothesis.values, strict=True):
        new_equations(fit, Hypothesis(row[None], np.array([value])))
    errors = np.sqrt(_contrast_covariance(fit, hypothesis.matrix).diagonal())
    effects = hypothesis.matrix @ fit.estimates
    statistics = (effects - hypothesis.values) / errors
    return Contrasts(hypothesis.describe(names), effects, errors, statistics)
