"""Formula text as tokens that keep their place in it."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from gelresid import limits
from gelresid.exceptions import FormulaError

# Every character outside ASCII but a space may be part of a name, so no script is left out.
_NAME = r"(?:[A-Za-z_]|[^\x00-\x7f\s])(?:[A-Za-z0-9_.]|[^\x00-\x7f\s])*"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    |(?P<quoted>`(?:[^`]|``)+`)
    |(?P<number>{NUMBER}L?)
    |(?P<attribute>\.{_NAME})
    |(?P<name>{_NAME})
    |(?P<symbol>\*\*|//|&&|\|\||%in%|%/%|%%|[=!<>]=|.)""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(
    r"\\(?:(x[0-9a-fA-F]{2}|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})|([0-7]{1,3})|N\{([^}]*)\}|(.))",
    re.DOTALL,
)
_ESCAPED = dict(zip("abfnrtv\\'\"", "\a\b\f\n\r\t\v\\'\"", strict=True)) | {"\n": ""}
_CLOSERS = {")": "(", "]": "[", "}": "{"}

# Gives the name that starts at a position of the text, and the position after it.
NameFinder = Callable[[str, int], tuple[str, int] | None]


class Token(NamedTuple):
    """A piece of ``source``, with what it stands for; ``depth`` counts the brackets around it."""

    kind: str
    value: Any
    source: str
    start: int
    end: int
    depth: int = 0

    @property
    def symbol(self) -> str:
        """Give the operator or bracket, or nothing if the token is of another kind."""
        return self.value if self.kind == "symbol" else ""

    @property
    def pointer(self) -> str:
        """Show a stretch of the text with a mark under the token."""
        start = max(self.start - 50, 0)
        line = re.sub(r"\s", " ", self.source[start : self.start + 30])
        return f"\n    {line}\n    {' ' * (self.start - start)}^"


def _unescaped(match: re.Match[str]) -> str:
    code, octal, name, letter = match.groups()
    try:
        if name is not None:
            return unicodedata.lookup(name)
        if letter is not None:
            return _ESCAPED.get(letter, match[0])
        return chr(int(code[1:], 16) if code else int(octal, 8))
    except (KeyError, ValueError, OverflowError):
        raise FormulaError(f"{match[0]!r} names no character. Double the backslash.") from None


def _meaning(kind: str, piece: str) -> Any:
    if kind == "string":
        return _ESCAPE.sub(_unescaped, piece[1:-1])
    if kind == "quoted":
        return piece[1:-1].replace("``", "`")
    if kind == "number":
        digits = piece.removesuffix("L")
        return int(digits) if digits.isdecimal() and len(digits) < 100 else float(digits)
    return piece[1:] if kind == "attribute" else piece


def _next_token(text: str, start: int, depth: int, find_name: NameFinder | None) -> Token:
    if find_name is not None and (found := find_name(text, start)):
        return Token("quoted", found[0], text, start, found[1], depth)
    match = _TOKEN.match(text, start)
    assert match is not None
    kind = str(match.lastgroup)
    return Token(kind, _meaning(kind, match[0]), text, start, match.end(), depth)


def tokenize(text: str, find_name: NameFinder | None = None) -> list[Token]:
    """Split text into tokens, leaving out spaces and checking its brackets and size."""
    if len(text) > limits.MAX_CHARACTERS:
        raise FormulaError(
            f"The formula has {len(text):,} characters; the limit is {limits.MAX_CHARACTERS:,}. "
            "Compute columns beforehand, or use GELModel.from_moments."
        )
    tokens: list[Token] = []
    opened: list[Token] = []
    position = 0
    while position < len(text):
        token = _next_token(text, position, len(opened), find_name)
        position, symbol = token.end, token.symbol
        if symbol in _CLOSERS:
            if not opened or opened.pop().symbol != _CLOSERS[symbol]:
                raise FormulaError(f"This {symbol!r} closes nothing; remove it.{token.pointer}")
            token = token._replace(depth=len(opened))
        elif symbol in ("'", '"', "`"):
            raise FormulaError(f"This quotation needs its closing mark.{token.pointer}")
        elif symbol in _CLOSERS.values():
            opened.append(token)
            if len(opened) > limits.MAX_NESTING:
                raise FormulaError(
                    f"Brackets are nested past the limit of {limits.MAX_NESTING}. Compute the "
                    f"inner part beforehand.{token.pointer}"
                )
        if token.kind != "space":
            tokens.append(token)
    if opened:
        raise FormulaError(f"This bracket is never closed.{opened[-1].pointer}")
    return tokens


def split(tokens: Sequence[Token], *separators: str) -> list[list[Token]]:
    """Cut tokens at the separators that stand outside all brackets."""
    pieces: list[list[Token]] = [[]]
    for token in tokens:
        if token.depth == 0 and token.symbol in separators:
            pieces.append([])
        else:
            pieces[-1].append(token)
    return pieces


def written(tokens: Sequence[Token]) -> str:
    """Give the text that a run of tokens came from."""
    return tokens[0].source[tokens[0].start : tokens[-1].end] if tokens else ""


def quote(name: str) -> str:
    """Write a name as it must stand in a formula."""
    if name[:1] != "." and name.replace(".", "_").isidentifier():
        return name
    return f"`{name.replace('`', '``')}`" if name else "Q('')"
