"""Recognition of the two transformations that are 0/0 at zero when written out."""

import ast
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gelresid.expressions import rules

Factors = tuple[list[ast.expr], list[ast.expr]]


def _factors(node: ast.expr) -> Factors:
    """Flatten a product into the factors above the line and those below."""
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        above, below = _factors(node.operand)
        return [ast.Constant(-1.0), *above], below
    if not isinstance(node, ast.BinOp) or not isinstance(node.op, ast.Mult | ast.Div):
        return [node], []
    left, right = _factors(node.left), _factors(node.right)
    if isinstance(node.op, ast.Div):
        right = right[1], right[0]
    return left[0] + right[0], left[1] + right[1]


def _product(above: list[ast.expr], below: list[ast.expr]) -> ast.expr:
    start: ast.expr = above[0] if above else ast.Constant(1.0)
    node = functools.reduce(lambda a, b: ast.BinOp(a, ast.Mult(), b), above[1:], start)
    return functools.reduce(lambda a, b: ast.BinOp(a, ast.Div(), b), below, node)


def _without(nodes: list[ast.expr], unwanted: ast.expr) -> list[ast.expr]:
    return [node for node in nodes if node is not unwanted]


def _match(top: ast.expr, divisor: ast.expr, callee: Callable[[ast.Call], Any]) -> Any:
    """Give the rule and its first argument if ``top / divisor`` is one of the two forms."""
    wanted = ast.dump(divisor)
    match top:
        case ast.Call(args=[argument]) if callee(top) is np.arcsinh:
            above, below = _factors(argument)
            for factor in above:
                if ast.dump(factor) == wanted:
                    return rules.ihs, _product(_without(above, factor), below)
        case ast.BinOp(ast.BinOp(base, ast.Pow(), exponent), ast.Sub(), ast.Constant(1)):
            if ast.dump(exponent) == wanted:
                return rules.boxcox, base
    return None


def find(
    node: ast.expr, callee: Callable[[ast.Call], Any]
) -> tuple[Any, ast.expr, ast.expr, ast.expr | None] | None:
    """Find ``asinh(t*y)/t`` or ``(y^t - 1)/t`` among the factors of a product.

    Returns the rule, its two arguments, and the product of the other factors if there are any.
    """
    above, below = _factors(node)
    for divisor in below:
        for top in above:
            if found := _match(top, divisor, callee):
                rest = _without(above, top), _without(below, divisor)
                return found[0], found[1], divisor, _product(*rest) if any(rest) else None
    return None
