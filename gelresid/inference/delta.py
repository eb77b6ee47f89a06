"""The delta method for functions of the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gelresid.estimation.fit import Fit
from gelresid.exceptions import InputError
from gelresid.formula.quantities import Quantity
from gelresid.inference.nulls import free_slopes
from gelresid.numerics.arrays import BoolArray, FloatArray


@dataclass(frozen=True)
class Linearised:
    """Functions at the estimate.

    ``held`` names for each the parameters in it that have no standard error, which leave NaN in the
    covariance. A function that the fit's restrictions determine is ``known``, and has zeros there.
    """

    values: FloatArray
    gradients: FloatArray
    covariance: FloatArray
    held: list[list[str]]
    known: BoolArray

    @property
    def errors(self) -> FloatArray:
        """Give the standard errors, with NaN for functions that have none."""
        return np.where(self.known, np.nan, np.sqrt(self.covariance.diagonal().clip(0)))


def linearise(fit: Fit, functions: Sequence[Quantity], labels: Sequence[str]) -> Linearised:
    """Evaluate functions at the estimate, with their covariance to first order."""
    names, fixed = fit.problem.parameters.names, list(fit.region.fixed)
    # A held parameter counts even where the derivative in it is zero, as that of its square is.
    without = {*fit.held, *fit.problem.cluster_effects}
    held = [[names[i] for i in function.positions if i in without] for function in functions]
    expansions = [function.expand(fit.estimates) for function in functions]
    values = np.array([value for value, _, _ in expansions])
    gradients = np.array([gradient for _, gradient, _ in expansions])
    gradients[:, fixed] = 0.0
    lacking = np.array([bool(own) for own in held]) | (not fit.convergence.converged)
    gradients[lacking] = 0.0
    for label, value, gradient in zip(labels, values, gradients, strict=True):
        if not np.isfinite(value) or not np.isfinite(gradient).all():
            raise InputError(
                f"{label!r}{', or its derivative,' * bool(np.isfinite(value))} is not finite at "
                "the estimate. Check it against params for a zero denominator or a negative log."
            )
    known = ~free_slopes(fit, gradients).any(axis=1) & ~lacking
    gradients[known] = 0.0
    covariance = fit.covariance_of(gradients)
    covariance[lacking, :] = covariance[:, lacking] = np.nan
    return Linearised(values, gradients, (covariance + covariance.T) / 2, held, known)
