"""What a design's column holds, as a key that all its spellings share.

Equal keys mean equal columns with the same base level. The converse does not hold: no algebra is
done, beyond ordering sums and products.
"""

import inspect
import itertools
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from gelresid import limits
from gelresid.expressions.nodes import Apply, Constant, Node, Shift, call
from gelresid.formula.design import Coding, Layout
from gelresid.formula.regressors import labelled

#: The factors of a product, each with its power.
Product = frozenset[tuple[Hashable, int]]
_UNCHANGED = ("I", "offset", "+x")
_COMMUTATIVE = ("+", "&", "|", "==", "!=")
_BINARY = (["0", "1"], ["False", "True"])


def _single(key: Hashable) -> Product:
    return frozenset({(key, 1)})


def product(factors: Iterable[Product]) -> Product:
    """Multiply some products."""
    return frozenset(sum((Counter(dict(factor)) for factor in factors), Counter()).items())


def _arguments(node: Apply, keys: list[Product]) -> Hashable:
    """Key a call's arguments, whether they are given by name or by position."""
    if node.function.name in _COMMUTATIVE:
        return frozenset(Counter(keys).items())
    try:
        bound = call(inspect.signature(node.function.compute).bind_partial, keys, node.keywords)
    except (TypeError, ValueError):
        return tuple(keys), node.keywords
    return bound.args, frozenset(bound.kwargs.items())


def _meaning(node: Node, lag: int = 0) -> Product:
    """Key an expression so many periods back; a lag passes through functions of one row."""
    if isinstance(node, Constant):
        plain = isinstance(node.value, int | float | str)
        return _single(("value", node.value) if plain else ("name", node.label))
    if isinstance(node, Shift):
        if node.difference:
            return _single(("diff", _meaning(node.operand, lag), node.periods))
        return _meaning(node.operand, lag + node.periods)
    if not isinstance(node, Apply):
        return _single(("column", node.label, lag))
    function = node.function
    inner = lag if function.reach == "own" and function.missing == "spreads" else 0
    keys = [_meaning(argument, inner) for argument in node.arguments]
    if function.listed and function.name in (*_UNCHANGED, "*"):
        return product(keys)
    power = getattr(node.arguments[-1], "value", None) if function.name == "**" else None
    if isinstance(power, int | float) and power in range(1, limits.MAX_DEGREE):
        return product(keys[:1] * int(power))
    called = function.compute if function.listed else function.name
    return _single((called, _arguments(node, keys), (lag - inner) * node.has_rows))


def _unlabelled(node: Node) -> Node:
    """Give the variable inside calls such as ``C(k)``, unless they rename its levels."""
    while isinstance(node, Apply) and "labels" not in node.keywords and (inner := labelled(node)):
        node = inner
    return node


@dataclass(frozen=True)
class Part:
    """One variable's share in a column, whose name is the ``label`` and then the ``suffix``.

    ``variable`` keys the variable with its contrasts, and ``column`` this one of its columns.
    """

    label: str
    suffix: str
    variable: Product
    column: Product

    @property
    def name(self) -> str:
        """Give the part as a coefficient's name has it."""
        return self.label + self.suffix


def _parts(coding: Coding, levels: list[object] | None) -> list[Part]:
    label = coding.node.label
    suffixes = [name.removeprefix(label) for name in coding.names]
    if coding.matrix is None or levels is None:
        key = _meaning(coding.node)
        return [Part(label, s, key, _single((key, s)) if s else key) for s in suffixes]
    key, matrix, texts = _meaning(_unlabelled(coding.node)), coding.matrix, list(map(str, levels))
    if texts in _BINARY and matrix.tolist() == [[0], [1]]:
        # The dummy of a variable that is 0 or 1 is the variable itself.
        return [Part(label, suffixes[0], key, key)]
    if np.isin(matrix, (0, 1)).all() and (matrix.sum(0) == 1).all() and (matrix.sum(1) <= 1).all():
        # A dummy compares its level with the base, whatever other levels there are.
        contrasts: Hashable = frozenset(texts[row] for row in np.flatnonzero(matrix.sum(1) == 0))
        columns: Iterable[Hashable] = [texts[row] for row in matrix.argmax(axis=0)]
    else:
        contrasts, columns = (tuple(texts), matrix.tobytes()), range(len(suffixes))
    variable = _single((key, contrasts))
    pairs = zip(suffixes, columns, strict=True)
    return [Part(label, suffix, variable, _single((variable, own))) for suffix, own in pairs]


def column_parts(layout: Layout) -> Iterator[tuple[tuple[Part, ...], float]]:
    """Give the parts of each column but the intercept, and the number that multiplies them."""
    for term, codings in layout.blocks:
        choices = [_parts(coding, layout.levels.get(coding.node)) for coding in codings]
        yield from ((parts, term.scale) for parts in itertools.product(*choices) if parts)
