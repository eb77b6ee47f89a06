"""Recognition of the two transformations that are 0/0 at zero when written out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gelresid.expressions import rules
from gelresid.expressions.jets import Jet
from gelresid.expressions.nodes import Apply, Constant, Node

_MINUS_ONE = Constant("-1", -1.0)


@dataclass(frozen=True)
class Product:
    """The factors above the line, and those below."""

    above: tuple[Node, ...]
    below: tuple[Node, ...] = ()

    @classmethod
    def of(cls, node: Node) -> "Product":
        """Flatten a product."""
        name = _operator(node)
        if name not in ("-x", "*", "/"):
            return cls((node,))
        left, *rest = [cls.of(child) for child in node.children]
        if name == "-x":
            return cls((_MINUS_ONE, *left.above), left.below)
        right = cls(rest[0].below, rest[0].above) if name == "/" else rest[0]
        return cls(left.above + right.above, left.below + right.below)

    def without(self, above: int, below: int | None = None) -> "Product":
        """Leave out factors by position; one node may stand in several places."""
        kept = self.below if below is None else self.below[:below] + self.below[below + 1 :]
        return Product(self.above[:above] + self.above[above + 1 :], kept)


@dataclass(frozen=True)
class LimitForm:
    """``rule(argument, divisor)`` times the ``rest``."""

    rule: Callable[[Jet, Jet], Jet]
    argument: Product
    divisor: Node
    rest: Product


def _operator(node: Node) -> str:
    return node.function.name if isinstance(node, Apply) else ""


def _same(one: Node, other: Node) -> bool:
    return one.label == other.label and one.moves == other.moves


def _match(top: Node, divisor: Node) -> tuple[Callable[[Jet, Jet], Jet], Product] | None:
    """Give the rule and its first argument if ``top / divisor`` is one of the two forms."""
    if isinstance(top, Apply) and top.function.compute is np.arcsinh:
        inside = Product.of(top.arguments[0])
        for position, factor in enumerate(inside.above):
            if _same(factor, divisor):
                return rules.ihs, inside.without(position)
    elif _operator(top) == "-" and _operator(top.children[0]) == "**":
        (base, exponent), one = top.children[0].children, top.children[1]
        is_one = isinstance(one, Constant) and isinstance(one.value, int | float) and one.value == 1
        if is_one and _same(exponent, divisor):
            return rules.power_less_one, Product((base,))
    return None


def find(node: Node) -> LimitForm | None:
    """Find ``asinh(t*y)/t`` or ``(y^t - 1)/t`` among the factors of a product."""
    product = Product.of(node)
    for below, divisor in enumerate(product.below):
        for above, top in enumerate(product.above):
            if found := _match(top, divisor):
                return LimitForm(*found, divisor, product.without(above, below))
    return None
