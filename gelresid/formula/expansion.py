"""Lists of terms as written, expanded into products. formulaic sees only placeholders."""

import functools
import math
from collections.abc import Iterator, Sequence

from formulaic.parser import DefaultFormulaParser

from gelresid import checks, limits
from gelresid.exceptions import FormulaError, GELWarning, warn
from gelresid.expressions.nodes import Constant, Node, Parameter, identity
from gelresid.formula.lagged_levels import read_gmm
from gelresid.formula.parser import COMPARISONS, Syntax, too_deep
from gelresid.formula.scope import Scope
from gelresid.formula.shifts import read_shift
from gelresid.formula.terms import Term, TermList

# The variables of one term, by their numbers.
Product = tuple[int, ...]


def _summands(syntax: Syntax) -> list[tuple[int, Syntax]]:
    """Flatten a sum into its pieces, each with its sign."""
    found = []
    while syntax.kind == "binary" and syntax.value in "+-":
        found.append((1 if syntax.value == "+" else -1, syntax.parts[1]))
        syntax = syntax.parts[0]
    signed = []
    for sign, piece in [(1, syntax), *reversed(found)]:
        while piece.kind == "unary" and piece.value in "+-":
            sign, piece = sign if piece.value == "+" else -sign, piece.parts[0]
        signed.append((sign, piece))
    return signed


def _too_many(syntax: Syntax) -> FormulaError:
    return FormulaError(
        f"The list expands past the limit of {limits.MAX_TERMS:,} terms. Write out the "
        f"interactions that you need; for a power use I(x^2).{syntax.token.pointer}"
    )


def _unreadable(syntax: Syntax, reason: str) -> FormulaError:
    return FormulaError(f"Cannot read the terms: {reason}{syntax.token.pointer}")


@functools.lru_cache(maxsize=512)
def _crossed(symbol: str, *operands: tuple[Product, ...]) -> tuple[Product, ...]:
    """Have formulaic apply one of its operators."""

    def text(products: Sequence[Product]) -> str:
        # Halving keeps a long sum within the depth to which formulaic recurses.
        if len(products) == 1:
            return f"({':'.join(f'v{number}' for number in products[0])})"
        return f"({text(products[: len(products) // 2])} + {text(products[len(products) // 2 :])})"

    whole = symbol.join(map(text, operands))
    terms = DefaultFormulaParser(include_intercept=False).get_terms(whole).root
    return tuple(tuple(int(factor.expr[1:]) for factor in term.factors) for term in terms)


class Expander:
    """Expands lists of terms.

    ``dot`` is what '.' stands for, and ``side`` which side of each ``[x ~ z]`` is taken, if any.
    Only a list of ``instruments`` may have ``gmm()`` and ``gradient()``.
    """

    def __init__(
        self,
        scope: Scope,
        dot: TermList | Sequence[str] = (),
        side: int | None = 0,
        instruments: bool = False,
    ) -> None:
        self.scope, self.dot, self.side = scope, dot, side
        self._numbers: dict[Node | float, int] = {}
        self._keys: list[str | float] = []
        self._offsets: dict[Node, None] = {}
        self._stated: bool | None = None
        self._instruments, self._generated = instruments, TermList()

    def expand(self, *pieces: Syntax) -> TermList:
        """Expand the sum of some lists."""
        summands = [part for piece in pieces for part in _summands(piece)]
        if len(summands) <= limits.MAX_TERMS and all(
            s > 0 and p.kind == "name" for s, p in summands
        ):
            # A sum of names, which is most lists, has nothing to cross, remove or sort.
            named = {identity(node): node for node in (self._variable(p) for _, p in summands)}
            nodes = tuple(named.values())
            return TermList(tuple(Term((node,)) for node in nodes), variables=nodes)
        products = self._sum(summands, 1, 0)
        variables, terms = list(self._numbers), []
        for product in products:
            items = [variables[number] for number in product]
            nodes = tuple(item for item in items if isinstance(item, Node))
            scale = math.prod(item for item in items if not isinstance(item, Node))
            if nodes:
                terms.append(Term(nodes, scale))
            elif scale != 1:
                raise _unreadable(pieces[0], f"{scale:g} is not a term. Put arithmetic inside I().")
        nodes = tuple(item for item in variables if isinstance(item, Node))
        found = TermList(
            tuple(terms), self._stated, tuple(self._offsets), nodes + tuple(self._offsets)
        )
        return self._generated + found

    def _number(self, item: Node | float) -> int:
        if item not in self._numbers:
            self._numbers[item] = len(self._keys)
            self._keys.append(identity(item) if isinstance(item, Node) else item)
        return self._numbers[item]

    def _key(self, product: Product) -> frozenset[str | float]:
        return frozenset(self._keys[number] for number in product)

    def _sum(
        self, summands: list[tuple[int, Syntax]], parity: int, depth: int, crossed: bool = False
    ) -> list[Product]:
        """Add and remove terms; ``parity`` is negative inside what is being removed."""
        total: dict[frozenset[str | float], Product] = {}
        if not self.scope.table.legacy:
            _check_numbers(summands, crossed)
        for sign, piece in summands:
            if piece.kind == "literal" and piece.value in (0, 1):
                wanted = (sign * parity > 0) == (piece.value == 1)
                if not depth or not (self.scope.table.legacy or (crossed and wanted)):
                    self._stated = wanted
                products: list[Product] = [(self._number(1.0),)] * (crossed and piece.value == 1)
            elif self.scope.is_special(piece, "offset"):
                if crossed or sign * parity < 0:
                    raise _unreadable(
                        piece, "an offset can only be added. For minus x, add offset(-x)."
                    )
                self._offsets[self._variable(piece)] = None
                continue
            elif self.scope.is_special(piece, "gmm", "gradient"):
                self._generate(piece, not crossed and sign * parity > 0)
                continue
            else:
                products = self._terms(piece, sign * parity, depth + 1, crossed)
            for product in products:
                if sign > 0:
                    total.setdefault(self._key(product), product)
                else:
                    total.pop(self._key(product), None)
            if len(total) > limits.MAX_TERMS:
                raise _too_many(piece)
        return list(total.values())

    def _generate(self, syntax: Syntax, added: bool) -> None:
        if not (self._instruments and added):
            raise _unreadable(syntax, f"{syntax.callee}() can only be added to the instruments.")
        if syntax.callee == "gmm":
            self._generated += TermList(lagged=(read_gmm(syntax, self.scope),))
        elif len(syntax.parts) > 1:
            raise _unreadable(syntax, "gradient() takes no arguments.")
        else:
            self._generated += TermList(gradient=True)

    def _terms(self, syntax: Syntax, parity: int, depth: int, crossed: bool) -> list[Product]:
        if depth > limits.MAX_OPERATIONS:
            raise too_deep()
        kind, parts = syntax.kind, syntax.parts
        if kind == "endogenous" and self.side is None:
            return []
        if kind in ("group", "endogenous") or (kind == "list" and len(parts) == 1):
            inner = parts[(self.side or 0) if kind == "endogenous" else 0]
            if kind == "group" and _is_condition(inner) and inner.value != "|":
                return [(self._number(self._variable(inner)),)]
            return self._sum(_summands(inner), parity, depth, crossed)
        if kind == "binary" and syntax.value in (":", "*", "/", "%in%", "**"):
            return self._cross(syntax, parity, depth)
        if kind == "dot":
            return self._dot(syntax)
        if kind == "literal" and checks.is_number(syntax.value) and syntax.value:
            return [(self._number(float(syntax.value)),)]
        if kind == "unary" and syntax.value in "+-":
            raise _unreadable(syntax, "put brackets around a removed product, as in -(x:w).")
        negated = (
            kind == "unary" and syntax.value == "!" and parts[0].kind not in ("binary", "chain")
        )
        if _is_condition(syntax) and not negated:
            raise _unreadable(
                syntax,
                "put a condition inside I(), and instruments after a bar outside all brackets.",
            )
        return [(self._number(self._variable(piece)),) for piece in self._each_lag(syntax)]

    def _cross(self, syntax: Syntax, parity: int, depth: int) -> list[Product]:
        symbol, (first, second) = syntax.value, syntax.parts
        if not self.scope.table.legacy:
            _check_operands(syntax)
        left = tuple(self._sum([(1, first)], parity, depth, True))
        if symbol == "**":
            return self._power(syntax, left)
        if symbol == "%in%" and second.callee == "c":
            raise _unreadable(
                syntax, "among terms %in% nests. For a condition write I(g %in% c(...))."
            )
        right = tuple(self._sum([(1, second)], parity, depth, True))
        if not left or not right:
            return [] if symbol == ":" else list(left + right)
        if symbol == "%in%":
            symbol, right = ":", (tuple(dict.fromkeys(n for product in right for n in product)),)
        if len(left) * len(right) > limits.MAX_TERMS:
            raise _too_many(syntax)
        return list(_crossed(symbol, left, right))

    def _power(self, syntax: Syntax, base: tuple[Product, ...]) -> list[Product]:
        order = syntax.parts[1].bare.value
        if syntax.parts[1].bare.kind != "literal" or not isinstance(order, int) or order < 1:
            raise _unreadable(
                syntax, "among terms '^' takes a whole order of interaction. For a power use I()."
            )
        # Every ordered tuple of terms is visited, about ten for each one that is kept.
        if order > limits.MAX_DEGREE or len(base) ** order > 10 * limits.MAX_TERMS:
            raise _too_many(syntax)
        if len(base) == 1 and order > 1 and syntax.parts[0].kind != "group":
            label = self.scope.labels.within(syntax.parts[0])
            warn(
                f"In a list of terms '^' crosses terms, so a power of {label} is just {label}, as "
                f"in R. For the power write I({label}^{order}).",
                GELWarning,
            )
        return list(_crossed(":", *[base] * order)) if base else []

    def _dot(self, syntax: Syntax) -> list[Product]:
        if isinstance(self.dot, TermList):
            self._stated = self.dot.stated
            return [tuple(map(self._number, term.factors)) for term in self.dot.terms]
        if not self.dot:
            raise _unreadable(syntax, "no column is left for '.' to stand for. List the terms.")
        token = syntax.token._replace(kind="quoted")
        return [
            (self._number(self._variable(Syntax("name", name, (), token))),) for name in self.dot
        ]

    def _each_lag(self, syntax: Syntax) -> Iterator[Syntax]:
        """Write out ``lag(x, 1:2)``."""
        if self.scope.is_special(syntax, "lag", "lead", "diff"):
            operand, periods, times = read_shift(syntax, self.scope.constant)
            if len(periods) > 1 and times == 1:
                for count in periods:
                    literal = Syntax("literal", count, (), syntax.token)
                    yield Syntax("call", (), (syntax.parts[0], operand, literal), syntax.token)
                return
        yield syntax

    def _variable(self, syntax: Syntax) -> Node:
        node = self.scope.resolve(syntax)
        if node.moves:
            found = [part.label for part in node.walk() if isinstance(part, Parameter)]
            cause = f"the parameter {checks.listing(found)}" if found else "estimated values"
            raise FormulaError(
                f"The term {node.label!r} mentions {cause}. Terms must be data, as in linear(x + "
                "w); a moment that needs a parameter goes in extra_moments, as in 'resid * x^a'."
            )
        if syntax.kind == "literal" and isinstance(node, Constant):
            raise _unreadable(syntax, "a quoted text is not a term. Put backticks around a name.")
        return node


def _is_number(syntax: Syntax) -> bool:
    return syntax.kind == "literal" and checks.is_number(syntax.value)


def _arithmetic(syntax: Syntax) -> FormulaError:
    return _unreadable(
        syntax, f"{syntax.value:g} is not a term. Put arithmetic inside I(), as in I(x/100)."
    )


def _check_operands(syntax: Syntax) -> None:
    """Refuse numbers beside an operator of terms, where arithmetic must have been meant."""
    for part in (part.bare for part in syntax.parts[: 1 if syntax.value == "**" else 2]):
        if _is_number(part) and syntax.value != ":":
            raise _arithmetic(part)
        if _is_number(part) and part.value != 1:
            warn(
                f"Among terms, ':{part.value:g}' multiplies a column without changing its name. "
                f"Write I({part.value:g}*x) to show it.",
                GELWarning,
            )


def _check_numbers(summands: list[tuple[int, Syntax]], crossed: bool) -> None:
    """Do likewise in a sum, where only 0 and 1 have a meaning, and in a product hardly that."""
    for sign, piece in summands if len(summands) > 1 else ():
        if not _is_number(piece):
            continue
        one_minus = sign > 0 and any(other < 0 for other, _ in summands)
        if piece.value not in (0, 1) or (crossed and piece.value == 1 and one_minus):
            raise _arithmetic(piece)
        if crossed and piece.value == 1 and sign < 0:
            warn(
                "Among terms, '- 1' inside a product removes the intercept, as in R. To subtract "
                "one, write I(x - 1).",
                GELWarning,
            )


def _is_condition(syntax: Syntax) -> bool:
    operators = {"binary": (*COMPARISONS, "&", "|"), "unary": ("!", "~")}
    return syntax.kind == "chain" or syntax.value in operators.get(syntax.kind, ())
