"""The matrices of first-order theory, for one sample or for a stack of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gelresid.data.sampling import Sampling
from gelresid.moments.values import MomentValues
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.batches import total
from gelresid.numerics.linalg import invert

#: Set by simulation, at about half the strain at which a 5% test comes to reject 10%.
MOST_BARTLETT_INDEX = 0.25


def _transposed(matrix: FloatArray) -> FloatArray:
    return matrix.swapaxes(-1, -2)


def quadratic(matrix: FloatArray, vector: FloatArray) -> FloatArray:
    """Give ``vector' matrix vector``."""
    return np.einsum("...i,...ij,...j->...", vector, matrix, vector)


@dataclass(frozen=True)
class Asymptotics:
    """The mean of the moments, their Jacobian G and their uncentred variance Omega.

    The parameters vary only in the span of ``directions``; with none, they are known. Omega may be
    ``singular`` only if there are as many of those as moments.
    """

    mean: FloatArray
    jacobian: FloatArray
    omega: FloatArray
    directions: FloatArray
    singular: bool = False

    @cached_property
    def precision(self) -> FloatArray:
        """Give the inverse of Omega."""
        return np.linalg.pinv(self.omega, 1e-12, True) if self.singular else invert(self.omega)

    @cached_property
    def sigma(self) -> FloatArray:
        """Give Sigma, the variance of the estimates from one unit."""
        if self.singular:
            return self.influence @ self.omega @ self.influence.T
        free = self.jacobian @ self.directions
        return (
            self.directions @ invert(_transposed(free) @ self.precision @ free) @ self.directions.T
        )

    @cached_property
    def influence(self) -> FloatArray:
        """Give H: a unit moves the estimates by minus H times its moments."""
        if self.singular:
            return self.directions @ np.linalg.inv(self.jacobian @ self.directions)
        return self.sigma @ _transposed(self.jacobian) @ self.precision

    @cached_property
    def annihilator(self) -> FloatArray:
        """Give P: a unit moves the multipliers by minus P times its moments."""
        if self.singular:
            return np.zeros_like(self.omega)
        return self.precision - self.precision @ self.jacobian @ self.influence

    def score_statistic(self, multipliers: FloatArray) -> FloatArray:
        """Give the LM statistic of the overidentifying restrictions, for one unit."""
        return quadratic(self.omega, multipliers)

    def hansen_statistic(self) -> FloatArray:
        """Give the J statistic, for one unit."""
        return quadratic(self.precision, self.mean)


def orthogonalising_weights(units: MomentValues, weights: FloatArray) -> FloatArray:
    """Change weights so that the moments sum to zero, as continuous updating does.

    A sum with these is net of its regression on the moments, so the Jacobian is then the same
    whatever function of the parameters the moments are multiplied by.
    """
    return weights * (1 - units.project(total(invert(units.cross(weights)), units.total(weights))))


def average(
    units: MomentValues,
    probs: FloatArray,
    directions: FloatArray,
    plain: FloatArray | None = None,
    orthogonalised: bool = False,
    smoother: MomentValues | None = None,
) -> Asymptotics:
    """Average with probabilities; the mean of the moments takes the ``plain`` ones.

    ``orthogonalised`` takes the Jacobian with ``orthogonalising_weights``. It may come from
    ``smoother`` moments.
    """
    mean = units.total(probs if plain is None else plain)
    jacobian = (smoother or units).jacobian(
        orthogonalising_weights(units, probs) if orthogonalised else probs
    )
    return Asymptotics(mean, jacobian, units.cross(probs), directions)


def bartlett_index(units: MomentValues, sampling: Sampling) -> float:
    """Measure how far the likelihood ratio may lie from chi-squared, in its standard deviations.

    The leading term of the ratio's excess mean is half the moments' multivariate kurtosis over the
    number of independent units, and the ratio's spread grows as the root of the number of moments.
    """
    probs = sampling.frequencies / sampling.size
    kurtosis = float(probs @ units.squares(invert(units.cross(probs))) ** 2)
    return kurtosis / sampling.effective_size / np.sqrt(max(units.width, 1))
