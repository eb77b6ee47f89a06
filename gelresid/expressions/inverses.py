"""The exact inverses of the functions in the table, keyed by their rules for derivatives.

An inverse takes the function's value and its other arguments. It gives the argument, and whether
the value lies outside the function's range; the argument is then the nearer end of the domain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from gelresid.expressions import jets, rules
from gelresid.expressions.expression import Exact

Inverse = Callable[..., tuple[Any, Any]]


@dataclass(frozen=True)
class _Within:
    """The inverse of a function of one argument whose values lie between two ends."""

    function: Callable[[Any], Any]
    low: float = -np.inf
    high: float = np.inf

    def __call__(self, value: Any) -> tuple[Any, Any]:
        if self.low == -np.inf and self.high == np.inf:
            return self.function(value), False
        outside = (value < self.low) | (value > self.high)
        return self.function(np.clip(value, self.low, self.high)), outside


def _tangent(value: Any) -> Any:
    return np.where(np.abs(value) < np.pi / 2, np.tan(value), value * np.inf)


def _quotient(value: Any, factor: Any) -> tuple[Any, Any]:
    return value / np.where(factor == 0, np.nan, factor), False


def _root(value: Any, exponent: Any) -> tuple[Any, Any]:
    odd = (exponent > 0) & (exponent % 2 == 1)
    size = np.where(odd, np.abs(value), np.maximum(value, 0.0)) ** (1 / exponent)
    return np.where(odd, np.copysign(size, value), size), (value < 0) & ~odd


def _exponent(value: Any, base: Any) -> tuple[Any, Any]:
    return np.log(np.maximum(value, 0.0)) / np.log(base), value < 0


def _antilogarithm(value: Any, base: Any = None) -> tuple[Any, Any]:
    return np.exp(value if base is None else value * np.log(base)), False


def _hyperbolic(value: Any, theta: Any = 1.0) -> tuple[Any, Any]:
    return np.where(theta == 0, value, np.sinh(theta * value) / theta), False


def _box_cox(value: Any, lam: Any) -> tuple[Any, Any]:
    product = np.where(lam == 0, 0.0, lam * value)
    logarithm = np.where(lam == 0, value, np.log1p(np.maximum(product, -1.0)) / lam)
    return np.exp(logarithm), product < -1


def _normal_quantile(value: Any, mean: Any = 0.0, sd: Any = 1.0) -> tuple[Any, Any]:
    standard, outside = _Within(special.ndtri, 0, 1)(value)
    return mean + sd * standard, outside


_OF_UFUNCS: dict[Any, _Within] = {
    np.exp: _Within(np.log, 0),
    np.expm1: _Within(np.log1p, -1),
    np.exp2: _Within(np.log2, 0),
    np.log: _Within(np.exp),
    np.log2: _Within(np.exp2),
    np.log10: _Within(special.exp10),
    np.log1p: _Within(np.expm1),
    np.sinh: _Within(np.arcsinh),
    np.tanh: _Within(np.arctanh, -1, 1),
    np.arcsin: _Within(np.sin, -np.pi / 2, np.pi / 2),
    np.arccos: _Within(np.cos, 0, np.pi),
    np.arctan: _Within(_tangent, -np.pi / 2, np.pi / 2),
    np.arcsinh: _Within(np.sinh),
    np.arccosh: _Within(np.cosh, 0),
    np.arctanh: _Within(np.tanh),
    special.expit: _Within(special.logit, 0, 1),
    special.logit: _Within(special.expit),
    special.ndtr: _Within(special.ndtri, 0, 1),
    special.ndtri: _Within(special.ndtr),
}
# For each rule, the inverse in its first argument and perhaps in its second.
_INVERSES: dict[Any, tuple[Inverse, ...]] = {
    **{rules.Smooth(ufunc): (inverse,) for ufunc, inverse in _OF_UFUNCS.items()},
    jets.add: (lambda value, other: (value - other, False),) * 2,
    jets.subtract: (lambda value, b: (value + b, False), lambda value, a: (a - value, False)),
    jets.multiply: (_quotient, _quotient),
    jets.divide: (lambda value, b: (value * b, False),),
    jets.negate: (_Within(np.negative),),
    rules.same: (_Within(np.asarray),),
    rules.square_root: (_Within(np.square, 0),),
    rules.power: (_root, _exponent),
    rules.logarithm: (_antilogarithm,),
    rules.normal_cdf: (_normal_quantile,),
    rules.ihs: (_hyperbolic,),
    rules.boxcox: (_box_cox,),
    rules.power_less_one: (_box_cox,),
}


def rule_of(part: Exact) -> Any:
    """Give the rule of an operation, whether or not it is called through its function."""
    return getattr(getattr(part.rule, "__self__", None), "rule", part.rule)


def inverse_of(part: Exact, position: int) -> Inverse | None:
    """Give the inverse of an operation in one of its arguments, if it has one."""
    known = _INVERSES.get(rule_of(part), ())
    return known[position] if position < len(known) else None
