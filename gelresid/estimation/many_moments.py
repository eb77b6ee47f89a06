"""Covariances that allow for many moments, in the solver's coordinates."""

from gelresid.estimation.dual import Derivatives
from gelresid.estimation.objectives import GMMObjective, Point
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray


def _inverse_along(matrix: FloatArray, free: FloatArray) -> FloatArray:
    return free @ linalg.invert(free.T @ matrix @ free) @ free.T


def newey_windmeijer(point: Point, derivatives: Derivatives, free: FloatArray) -> FloatArray:
    """Give GEL's sandwich of the criterion's Hessian and the Jacobian under the probabilities."""
    counts, tilt = point.frequencies, point.dual.weights.tilt
    jacobian = point.units.jacobian(tilt * (counts.sum() / tilt.sum()))
    bread = _inverse_along(derivatives.hessian, free)
    return bread @ jacobian.T @ linalg.invert(point.units.cross(counts)) @ jacobian @ bread


def windmeijer(
    objective: GMMObjective,
    expansion: tuple[Point, Derivatives],
    first_step: FloatArray,
    two_stage: bool,
    free: FloatArray,
) -> FloatArray:
    """Give two-step GMM's covariance, allowing for the first step's error in the weight matrix."""
    (point, derivatives), weight = expansion, objective.weight
    first, counts = objective.problem.units(first_step), point.frequencies
    # The derivative, in the first step, of the moments' covariance times the multipliers.
    turn = first.jacobian(counts * first.project(point.multipliers))
    turn += first.cross(counts, first.slopes(point.multipliers))
    bread = _inverse_along(derivatives.hessian, free)
    pull = -bread @ point.units.jacobian(counts).T @ weight @ turn
    jacobian = first.jacobian(counts)
    own_weight = objective.problem.first_weight() if two_stage else weight
    influence = _inverse_along(jacobian.T @ own_weight @ jacobian, free) @ jacobian.T @ own_weight
    before, plain = (
        influence @ first.cross(counts) @ influence.T,
        _inverse_along(derivatives.information, free),
    )
    return plain + pull @ plain + plain @ pull.T + pull @ before @ pull.T
