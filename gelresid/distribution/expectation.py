"""The mean of an expression under the implied probabilities (Brown and Newey 1998)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from gelresid import checks
from gelresid.display import Card, number
from gelresid.distribution.influence import mean_influence
from gelresid.distribution.target import Target
from gelresid.estimation.fit import Fit
from gelresid.exceptions import ConvergenceWarning, warn
from gelresid.formula.equation import Equation
from gelresid.formula.tokens import quote
from gelresid.numerics.arrays import FloatArray
from gelresid.smoothing.bandwidths import select_bandwidth
from gelresid.smoothing.kernels import get_kernel
from gelresid.smoothing.sample import Sample


@dataclass(frozen=True, repr=False)
class Expectation(Card):
    """An estimated mean.

    Attributes
    ----------
    expression : str
    value : float
    bse : float
        Its standard error, which allows for the estimated parameters and the weights.
    columns : tuple of str
        The names in the expression that were read as columns of the data.
    also_coefficients : tuple of str
        Those of them that name a coefficient too. ``coef(name)`` means the coefficient, and
        :meth:`GELResults.estimate` takes a function of the coefficients alone.
    """

    expression: str
    value: float
    bse: float
    columns: tuple[str, ...] = ()
    also_coefficients: tuple[str, ...] = ()

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Give the normal confidence interval, as a pair.

        Parameters
        ----------
        alpha : float
            The interval has level ``1 - alpha``.

        Returns
        -------
        (float, float)

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ", datasets.load("mroz")).fit()
        >>> [round(end, 2) for end in res.expectation("educ").conf_int()]
        [12.44, 12.88]
        """
        margin = float(special.ndtri(1 - checks.level(alpha) / 2)) * self.bse
        return self.value - margin, self.value + margin

    def _card(self) -> tuple[str, dict[str, str]]:
        interval = f"[{', '.join(map(number, self.conf_int()))}]"
        facts = {"value": number(self.value), "std err": number(self.bse), "95% interval": interval}
        if self.columns:
            facts["read as columns"] = ", ".join(self.columns)
        if names := self.also_coefficients:
            facts["note"] = (
                f"For the coefficient{'s' * (len(names) > 1)} of that name, write "
                f"{', '.join(f'coef({quote(name)})' for name in names)}, or use estimate()."
            )
        return f"Mean of {self.expression}", facts


def expect(
    fit: Fit, equation: Equation, text: str, caller: Mapping[str, Any], weighted: bool
) -> Expectation:
    """Average an expression, and give the standard error."""
    expression, columns = equation.expression_and_columns(text, caller, partial(_spike, fit))
    target = Target.of(fit, expression, text, weighted)
    target.check_variance_theory()
    if not fit.convergence.converged:
        warn("This mean comes from a fit that did not converge.", ConvergenceWarning)
    value = float(target.probs @ target.values)
    variance = mean_influence(target, value).variance_terms().sum()
    error = float(np.sqrt(np.maximum(variance, 0.0)))
    shared = tuple(name for name in columns if name in equation.parameters.names)
    return Expectation(target.label, value, error, columns, shared)


def _spike(fit: Fit, distances: FloatArray) -> FloatArray:
    """Smooth the derivative of an indicator, so that a probability feels the parameters."""
    if np.ndim(distances) == 0:
        return np.zeros(())
    kernel = get_kernel("gaussian", 4)
    sample = Sample.of(distances, fit.sampling.base_probs, fit.sampling.nobs)
    bandwidth = select_bandwidth("plugin", sample, kernel, 0)
    return kernel(distances / bandwidth) / bandwidth
