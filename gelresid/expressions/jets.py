"""Values that carry their exact first and second derivatives through arithmetic."""

from typing import Any

import numpy as np

Pair = tuple[int, int]


class Jet:
    """A value with its derivatives, keyed by variable; those that are always zero are absent."""

    __slots__ = ("first", "second", "value")

    def __init__(
        self, value: Any, first: dict[int, Any] | None = None, second: dict[Pair, Any] | None = None
    ) -> None:
        self.value = value
        self.first = first or {}
        self.second = second or {}


def _add_to(total: dict[Any, Any], key: Any, term: Any) -> None:
    total[key] = total[key] + term if key in total else term


def _product(term: Any, factor: Any) -> Any:
    # A variable's derivative in itself is 1, which is not worth a pass over the rows.
    return factor if term.__class__ is float and term == 1.0 else term * factor


def _times(derivatives: dict[Any, Any], factor: Any) -> dict[Any, Any]:
    return {key: _product(term, factor) for key, term in derivatives.items()}


def _merged(left: dict[Any, Any], right: dict[Any, Any]) -> dict[Any, Any]:
    total = dict(left)
    for key, term in right.items():
        _add_to(total, key, term)
    return total


def add(a: Jet, b: Jet) -> Jet:
    """Give ``a + b``."""
    return Jet(a.value + b.value, _merged(a.first, b.first), _merged(a.second, b.second))


def negate(a: Jet) -> Jet:
    """Give ``-a``."""
    return Jet(-a.value, _times(a.first, -1.0), _times(a.second, -1.0))


def subtract(a: Jet, b: Jet) -> Jet:
    """Give ``a - b``."""
    first = _merged(a.first, _times(b.first, -1.0))
    return Jet(a.value - b.value, first, _merged(a.second, _times(b.second, -1.0)))


def multiply(a: Jet, b: Jet) -> Jet:
    """Give ``a * b``."""
    second = _merged(_times(a.second, b.value), _times(b.second, a.value))
    for i, left in a.first.items():
        for j, right in b.first.items():
            _add_to(second, (min(i, j), max(i, j)), left * right * (2.0 if i == j else 1.0))
    first = _merged(_times(a.first, b.value), _times(b.first, a.value))
    return Jet(a.value * b.value, first, second)


def divide(a: Jet, b: Jet) -> Jet:
    """Give ``a / b``."""
    inverse = 1.0 / b.value
    if not b.first:
        return Jet(a.value / b.value, _times(a.first, inverse), _times(a.second, inverse))
    return multiply(a, chain(b, inverse, -(inverse**2), 2 * inverse**3))


def chain(a: Jet, value: Any, slope: Any, bend: Any) -> Jet:
    """Give ``f(a)`` from the value and two derivatives of ``f`` at ``a``."""
    second = _times(a.second, slope)
    for i, left in a.first.items():
        for j, right in a.first.items():
            if i <= j:
                _add_to(second, (i, j), _product(right, _product(left, bend)))
    return Jet(value, _times(a.first, slope), second)


def select(condition: Any, a: Jet, b: Jet) -> Jet:
    """Give ``a`` where the condition holds and ``b`` elsewhere."""

    def choose(left: dict[Any, Any], right: dict[Any, Any]) -> dict[Any, Any]:
        keys = left | right
        return {key: np.where(condition, left.get(key, 0.0), right.get(key, 0.0)) for key in keys}

    value = np.where(condition, a.value, b.value)
    return Jet(value, choose(a.first, b.first), choose(a.second, b.second))
