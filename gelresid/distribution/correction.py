"""The paper's correction for the bias of order 1/n, as weights on kernel derivatives."""

import numpy as np

from gelresid.distribution.target import Target
from gelresid.estimation.bias import Bias, second_order_bias
from gelresid.exceptions import BandwidthWarning, UnsupportedError, warn
from gelresid.numerics.arrays import FloatArray
from gelresid.smoothing.kernels import Kernel


def _spread(target: Target, unit_values: FloatArray) -> FloatArray:
    """Give each row its units' values times its ordinary probability."""
    fit = target.fit
    total = fit.plain_probs @ fit.sampling.extents
    return fit.sampling.to_rows(unit_values * fit.plain_probs) / total


def _size_effect(target: Target) -> FloatArray:
    """Give the moments' covariance with the units' sizes, which a ratio estimate adds to zeta."""
    fit = target.fit
    sizes = fit.sampling.extents / (fit.plain_probs @ fit.sampling.extents)
    return fit.units.total(fit.plain_probs * (sizes - 1))


def bias_from_weights(target: Target, bias: Bias) -> FloatArray:
    """Give the weights on the kernel itself that make up the paper's delta_rho."""
    fit = target.fit
    multipliers = bias.multipliers + fit.plain.annihilator @ _size_effect(target)
    terms = fit.units.project(multipliers) - fit.method.carrier.bias_factor * bias.spread
    weights = _spread(target, terms)
    # This centring is the paper's c(k - p), and keeps the total probability at one exactly.
    return weights - weights.sum() * fit.sampling.base_probs


def bias_from_parameters(target: Target, bias: Bias) -> tuple[FloatArray, FloatArray]:
    """Give the weights on the kernel's next two derivatives that make up the paper's delta."""
    expansion = target.expression.at(target.fit.params)
    fit, terms, gradient = target.fit, target.fit.plain, expansion.gradient
    shift = bias.params + terms.influence @ _size_effect(target)
    own_pull = (gradient * _spread(target, terms.influence @ fit.units.values)).sum(axis=0)
    drift = shift @ gradient + expansion.trace(terms.sigma) / 2
    blur = (gradient * (terms.sigma @ gradient)).sum(axis=0) / 2
    return own_pull - drift * fit.sampling.base_probs, blur * fit.sampling.base_probs


def corrected_weights(
    target: Target, kernel: Kernel, bandwidth: float, derivative: int
) -> tuple[FloatArray, ...]:
    """Give the weights of the estimate less those of its bias."""
    bias, size = second_order_bias(target.fit), target.fit.sampling.size
    probs = target.probs - bias_from_weights(target, bias) / size * target.weighted
    if not target.estimated:
        return (probs,)
    if bandwidth == 0 or kernel.smoothness < derivative + 2:
        which = "the step function" if bandwidth == 0 else f"the {kernel.name} kernel"
        raise UnsupportedError(
            f"The bias from estimating the parameters needs two continuous derivatives, and "
            f"{which} is not that smooth. Use kernel='gaussian' or 'triweight' with a positive "
            "bandwidth, or bias_correct=False."
        )
    first, second = bias_from_parameters(target, bias)
    if (error := np.sqrt(2 * second.sum() / size)) > bandwidth * kernel.width:
        warn(
            f"The values are estimated with an error of about {error:.3g}, which is wide beside "
            f"the bandwidth of {bandwidth:.3g}, so the bias correction is mostly noise. Use a "
            "larger bandwidth, or bias_correct=False.",
            BandwidthWarning,
        )
    return probs, -first / size, -second / size
