"""A Box-Cox transform of data, measured from its value at the data's geometric mean.

``boxcox(y, lam)`` is ``(y^lam - 1)/lam``. For a large ``y`` and a negative power, all that varies
is lost in rounding beside the constant. The centred transform keeps those digits.
"""

from dataclasses import replace

import numpy as np

from gelresid.expressions import jets, rules
from gelresid.expressions.expression import Differentiable, Exact, Expression, Fixed
from gelresid.expressions.inverses import rule_of
from gelresid.expressions.jets import Jet


def about(y: Jet, lam: Jet, centre: Jet) -> Jet:
    """Give the transform of ``y`` less that of ``centre``, without the loss in subtracting them."""
    return jets.multiply(rules.power(centre, lam), rules.boxcox(jets.divide(y, centre), lam))


def centre_of(part: Differentiable) -> float | None:
    """Give the geometric mean of the positive data that a part transforms, if it does that."""
    if not isinstance(part, Exact) or rule_of(part) not in (rules.boxcox, rules.power_less_one):
        return None
    outcome = part.arguments[0]
    if "y" in part.keywords or not isinstance(outcome, Fixed) or not np.all(outcome.value > 0):
        return None
    return float(np.exp(np.log(outcome.value).mean()))


def centred(part: Differentiable) -> Differentiable:
    """Centre a part if it is such a transform."""
    if (centre := centre_of(part)) is None:
        return part
    assert isinstance(part, Exact)
    return Exact(about, (*part.arguments, Fixed(centre)))


def unit_of(residual: Expression) -> Expression | None:
    """Give ``centre^lam``, by which the units of a transformed outcome multiply a residual."""
    root = residual.root
    if not isinstance(root, Exact) or rule_of(root) is not jets.subtract:
        return None
    left = centred(root.arguments[0])
    if not isinstance(left, Exact) or left.rule is not about or not left.inputs:
        return None
    return replace(residual, root=Exact(rules.power, (left.arguments[2], left.arguments[1])))
