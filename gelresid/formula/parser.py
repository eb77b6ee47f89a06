"""Tokens as a tree, with R's precedence. This is the only reading that a formula gets."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from gelresid import limits
from gelresid.exceptions import FormulaError
from gelresid.formula.tokens import Token, written

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# The higher the number, the tighter an operator binds.
BINARY = {
    "|": 10,
    "&": 20,
    **dict.fromkeys(COMPARISONS, 40),
    **dict.fromkeys(("+", "-"), 50),
    **dict.fromkeys(("*", "/", "%", "//", "@"), 60),
    **dict.fromkeys(("%%", "%/%", "%in%"), 70),
    ":": 80,
    "**": 100,
}
UNARY = {"!": 30, "-": 90, "+": 90, "~": 90}
# Files of format 1 were fitted with Python's precedence, in which comparisons bind last.
_FORMAT_ONE = BINARY | dict.fromkeys(COMPARISONS, 5)
_NOT_ELEMENTWISE = ("if", "else", "and", "or", "not", "in", "is", "for", "lambda", "&&", "||")


@dataclass(frozen=True, eq=False)
class Syntax:
    """A piece of a formula as it was written.

    ======================================  ===========  ===================================
    ``kind``                                ``value``    ``parts``
    ======================================  ===========  ===================================
    literal, name                           its meaning
    dot, blank (an open end of a slice)
    unary, binary                           the symbol   the operands
    chain, as in ``0 < x < 1``              the symbols  the operands
    call                                    keywords     the callee, then the arguments
    attribute                               the name     the owner
    subscript                                            the owner and the key
    group, braces, list, tuple, dict, slice              the items
    endogenous, as in ``[x ~ z]``                        the two sides
    ======================================  ===========  ===================================

    The keywords of a call name its last arguments.
    """

    kind: str
    value: Any
    parts: tuple["Syntax", ...]
    token: Token

    def walk(self) -> Iterator["Syntax"]:
        """Visit every piece from left to right, passing over the names of called functions."""
        stack = [self]
        while stack:
            yield (piece := stack.pop())
            named_call = piece.kind == "call" and piece.parts[0].kind == "name"
            stack += reversed(piece.parts[named_call:])

    @property
    def callee(self) -> str | None:
        """Give the name of the function that this piece calls, if it is such a call."""
        return self.parts[0].value if self.kind == "call" and self.parts[0].kind == "name" else None

    @property
    def bare(self) -> "Syntax":
        """Give the piece without the brackets around it."""
        return self.parts[0].bare if self.kind in ("group", "braces") else self


def too_deep() -> FormulaError:
    """Describe arithmetic that is nested past the limit."""
    return FormulaError(
        f"The arithmetic is nested past the limit of {limits.MAX_OPERATIONS} operations. Put a "
        "long sum in linear(), or compute it beforehand."
    )


class _Parser:
    """Reads one run of tokens by precedence climbing."""

    def __init__(self, tokens: Sequence[Token], subject: str, legacy: bool) -> None:
        last = tokens[-1]
        self.tokens = [*tokens, Token("end", None, last.source, last.end, last.end)]
        self.subject, self.position, self.depth = subject, 0, 0
        self.binary = _FORMAT_ONE if legacy else BINARY

    @property
    def token(self) -> Token:
        return self.tokens[self.position]

    def take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def accept(self, symbol: str) -> bool:
        found = self.token.symbol == symbol
        self.position += found
        return found

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise self.error()

    def error(self) -> FormulaError:
        token, whole = self.token, repr(written(self.tokens[:-1])[:200])
        nearby = (token, self.tokens[self.position - 1])
        if words := [
            t for t in nearby if t.kind in ("name", "symbol") and t.value in _NOT_ELEMENTWISE
        ]:
            return FormulaError(
                f"{whole} uses {words[0].value!r}, which does not work row by row. Use &, |, !, "
                f"%in% or ifelse().{words[0].pointer}"
            )
        advice = "Check its operators and commas, and put backticks around names with spaces."
        advice = "To compare, write '=='." if token.symbol == "=" else advice
        return FormulaError(f"Cannot read {self.subject.format(whole)}. {advice}{token.pointer}")

    def expression(self, least: int = 0, colon: bool = True) -> Syntax:
        """Read operators that bind tighter than ``least``; ``colon`` says whether ':' is one."""
        self.depth += 1
        if self.depth > limits.MAX_OPERATIONS:
            raise too_deep()
        if (symbol := self.token.symbol) in UNARY:
            token = self.take()
            left = Syntax("unary", symbol, (self.expression(UNARY[symbol], colon),), token)
        else:
            left = self.postfix(self.atom())
        while True:
            symbol = "**" if self.token.symbol == "^" else self.token.symbol
            power = self.binary.get(symbol, 0) if colon or symbol != ":" else 0
            if power <= least:
                break
            token = self.take()
            right = self.expression(power - (symbol == "**"), colon)
            left = _joined(left, symbol, right, token)
        self.depth -= 1
        return left

    def atom(self) -> Syntax:
        token = self.token
        kinds = {"number": "literal", "string": "literal", "name": "name", "quoted": "name"}
        if token.kind in kinds:
            return Syntax(kinds[token.kind], token.value, (), self.take())
        readers = {"(": self.parentheses, "[": self.brackets, "{": self.braces}
        if token.symbol in readers:
            return readers[token.symbol](self.take())
        self.expect(".")
        return Syntax("dot", None, (), token)

    def more(self, closer: str, first: bool = False) -> bool:
        """Step over a comma, and tell whether another item comes before the closing bracket."""
        if not first and self.token.symbol != closer:
            self.expect(",")
        return not self.accept(closer)

    def parentheses(self, token: Token) -> Syntax:
        items: list[Syntax] = []
        while self.more(")", not items):
            items.append(self.expression())
            if len(items) == 1 and self.accept(")"):
                return Syntax("group", None, tuple(items), token)
        return Syntax("tuple", None, tuple(items), token)

    def brackets(self, token: Token) -> Syntax:
        items: list[Syntax] = []
        while self.more("]", not items):
            items.append(self.expression())
            if len(items) == 1 and self.accept("~"):
                sides = items[0], self.expression()
                self.expect("]")
                return Syntax("endogenous", None, sides, token)
        return Syntax("list", None, tuple(items), token)

    def braces(self, token: Token) -> Syntax:
        items: list[Syntax] = []
        while self.more("}", not items):
            items.append(self.expression(colon=False))
            if len(items) == 1 and self.accept("}"):
                return Syntax("braces", None, tuple(items), token)
            self.expect(":")
            items.append(self.expression())
        return Syntax("dict", None, tuple(items), token)

    def postfix(self, owner: Syntax) -> Syntax:
        while True:
            token = self.token
            if token.kind == "attribute":
                for name in self.take().value.split("."):
                    owner = Syntax("attribute", name, (owner,), token)
            elif owner.kind != "literal" and self.accept("("):
                owner = self.call(owner)
            elif self.accept("["):
                owner = Syntax("subscript", None, (owner, self.key(token)), token)
            else:
                return owner

    def call(self, callee: Syntax) -> Syntax:
        parts: list[Syntax] = [callee]
        keywords: list[str] = []
        while self.more(")", len(parts) == 1):
            named = self.token.kind in ("name", "quoted")
            if named and self.tokens[self.position + 1].symbol == "=":
                if self.token.value in keywords:
                    raise FormulaError(f"This argument is given twice.{self.token.pointer}")
                keywords.append(self.take().value)
                self.take()
            elif keywords:
                raise FormulaError(f"Put unnamed arguments before named ones.{self.token.pointer}")
            parts.append(self.expression())
        return Syntax("call", tuple(keywords), tuple(parts), callee.token)

    def key(self, token: Token) -> Syntax:
        items: list[Syntax] = []
        while not items or self.more("]"):
            ends = [self.slice_end()]
            while len(ends) < 3 and self.accept(":"):
                ends.append(self.slice_end())
            if len(ends) == 1 and ends[0].kind == "blank":
                raise self.error()
            items.append(ends[0] if len(ends) == 1 else Syntax("slice", None, tuple(ends), token))
        return items[0] if len(items) == 1 else Syntax("tuple", None, tuple(items), token)

    def slice_end(self) -> Syntax:
        if self.token.symbol in (":", ",", "]"):
            return Syntax("blank", None, (), self.token)
        return self.expression(colon=False)


def _joined(left: Syntax, symbol: str, right: Syntax, token: Token) -> Syntax:
    if symbol in COMPARISONS and left.kind == "chain":
        return Syntax("chain", (*left.value, symbol), (*left.parts, right), token)
    if symbol in COMPARISONS and left.kind == "binary" and left.value in COMPARISONS:
        return Syntax("chain", (left.value, symbol), (*left.parts, right), token)
    return Syntax("binary", symbol, (left, right), token)


def parse(
    tokens: Sequence[Token], subject: str = "{} as arithmetic", legacy: bool = False
) -> Syntax:
    """Read tokens as one expression; ``subject`` words what could not be read."""
    if not tokens:
        raise FormulaError("An expression is empty. Write one, such as 'resid^2'.")
    parser = _Parser(tokens, subject, legacy)
    tree = parser.expression()
    if parser.token.kind != "end":
        raise parser.error()
    return tree
