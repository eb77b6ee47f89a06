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
from gelresid.formula.equation import Equation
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
    """

    expression: str
    value: float
    bse: float

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Give the normal confidence interval, as a pair."""
        margin = float(special.ndtri(1 - checks.level(alpha) / 2)) * self.bse
        return self.value - margin, self.value + margin

    def _card(self) -> tuple[str, dict[str, str]]:
        interval = f"[{', '.join(map(number, self.conf_int()))}]"
        facts = {"value": number(self.value), "std err": number(self.bse), "95% interval": interval}
        return f"Mean of {self.expression}", facts


def expect(
    fit: Fit, equation: Equation, text: str, caller: Mapping[str, Any], weighted: bool
) -> Expectation:
    """Average an expression, and give the standard error."""
    target = Target.of(fit, equation.expression(text, caller, partial(_spike, fit)), text, weighted)
    target.check_variance_theory()
    value = float(target.probs @ target.values)
    variance = mean_influence(target, value).variance_terms().sum()
    return Expectation(target.label, value, float(np.sqrt(np.maximum(variance, 0.0))))


def _spike(fit: Fit, distances: FloatArray) -> FloatArray:
    """Smooth the derivative of an indicator, so that a probability feels the parameters."""
    if np.ndim(distances) == 0:
        return np.zeros(())
    kernel = get_kernel("gaussian", 4)
    sample = Sample.of(distances, fit.sampling.base_probs, fit.sampling.nobs)
    bandwidth = select_bandwidth("plugin", sample, kernel, 0)
    return kernel(distances / bandwidth) / bandwidth
