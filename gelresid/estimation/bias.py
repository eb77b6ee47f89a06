"""The bias, of order 1/n, of the estimates and of the multipliers (Newey and Smith 2004)."""

from dataclasses import dataclass

import numpy as np

from gelresid.estimation.asymptotics import Asymptotics, orthogonalising_weights
from gelresid.estimation.fit import Fit
from gelresid.estimation.nonlinear_constraints import curvature_bias
from gelresid.exceptions import UnsupportedError
from gelresid.moments.quantile import scores_of
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.linalg import invert


@dataclass(frozen=True)
class Bias:
    """Biases times the number of units, in the solver's coordinates.

    ``spread`` is each unit's ``g'Pg``.
    """

    params: FloatArray
    multipliers: FloatArray
    spread: FloatArray


def _jacobians_times(fit: Fit, matrix: FloatArray) -> FloatArray:
    """Average ``G_i @ matrix @ g_i``."""
    total = np.zeros(fit.units.width)
    for position, row in enumerate(matrix):
        total += fit.units.jacobian(fit.plain_probs * fit.units.project(row))[:, position]
    return total


def _gmm_shift(fit: Fit, terms: Asymptotics) -> FloatArray:
    """Give the bias of two-step GMM less that of CUE."""
    units, probs, free = fit.units, fit.plain_probs, fit.directions
    transposed = np.zeros(len(fit.params))
    for axis, row in zip(np.eye(units.width), terms.annihilator, strict=True):
        transposed += axis @ units.jacobian(probs * units.project(row))
    shift = -terms.sigma @ transposed
    if fit.two_stage:
        # The weight matrix inherits the error of an inefficient first step.
        first = Asymptotics(terms.mean, terms.jacobian, invert(fit.problem.first_weight()), free)
        excess = first.influence - terms.influence
        traces = sum((units.slopes(row)[j] for j, row in enumerate(excess)), np.zeros(units.size))
        shift -= terms.influence @ (_jacobians_times(fit, excess) + units.total(probs * traces))
    return shift


def second_order_bias(fit: Fit) -> Bias:
    """Estimate the bias terms from plain sample averages."""
    fit.require_converged("The bias")
    if fit.sampling.window > 1:
        raise UnsupportedError(
            "The bias expansion assumes independent rows or clusters, and does not hold for "
            "smoothed time series. Use the estimates without correction."
        )
    if scores_of(fit.problem):
        raise UnsupportedError(
            "The bias expansion needs moments that stay smooth as the sample grows, which a "
            "quantile's do not. Use the estimates without correction."
        )
    if fit.sampling.absorbed:
        raise UnsupportedError(
            "The bias expansion leaves out the error in absorbed effects, which is of the same "
            "order or larger. Use the estimates without correction."
        )
    units, probs, terms = fit.units, fit.plain_probs, fit.plain
    weights = orthogonalising_weights(units, probs) if fit.orthogonalised else probs
    hessians = [
        (terms.sigma * units.curvature(axis, weights)).sum() for axis in np.eye(units.width)
    ]
    spread = (units.values * (terms.annihilator @ units.values)).sum(axis=0)
    skewness = units.total(probs * spread)
    zeta = -0.5 * np.array(hessians) + _jacobians_times(fit, terms.influence)
    zeta += fit.method.carrier.bias_factor * skewness
    # Nonlinear constraints bend the estimates away from the tangent, and the moments with them.
    bend = np.zeros(len(fit.params))
    if fit.region.nonlinear:
        bend = curvature_bias(fit.region, fit.params, terms.sigma, fit.held)
        zeta -= terms.jacobian @ bend
    # ETEL and GMM take their probabilities from one GEL member, but at other parameters.
    shift = np.zeros(len(fit.params))
    if fit.method.family == "etel":
        shift = -0.5 * terms.influence @ skewness
    elif fit.method.family == "gmm":
        shift = _gmm_shift(fit, terms)
    multipliers = terms.annihilator @ zeta - terms.precision @ terms.jacobian @ shift
    return Bias(terms.influence @ zeta + shift + bend, multipliers, spread)
