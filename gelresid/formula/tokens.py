"""Formula text as tokens, and the aliases under which Python sees its names.

Every name is replaced by an identifier that encodes it. So ``lambda``, ``Air.Flow`` and a column
called ``C`` all pass through Python's parser and formulaic's, and come back out as written.
"""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

from gelresid import limits
from gelresid.exceptions import FormulaError

_NAME = r"[^\W\d][\w.\u0300-\u036f]*"
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    |(?P<quoted>`[^`]+`)
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)
    |(?P<attribute>\.{_NAME})
    |(?P<name>{_NAME})
    |(?P<symbol>\*\*|[=!<>]=|.)""",
    re.VERBOSE | re.DOTALL,
)
_ALIAS = re.compile(r"_([vf])((?:[0-9a-f]{2})+)_")
_CLOSERS = {")": "(", "]": "[", "}": "{"}


class Token(NamedTuple):
    """A piece of a formula; ``depth`` counts the brackets around it."""

    kind: str
    text: str
    start: int
    depth: int


def point_at(text: str, position: int) -> str:
    """Show a stretch of the text with a mark under one character."""
    start = max(position - 50, 0)
    line = re.sub(r"\s", " ", text[start : position + 30])
    return f"\n    {line}\n    {' ' * (position - start)}^"


@functools.lru_cache(maxsize=256)
def tokenize(text: str) -> Sequence[Token]:
    """Split text into tokens, leaving out spaces and checking its brackets and size."""
    if len(text) > limits.MAX_CHARACTERS:
        raise FormulaError(
            f"The formula has {len(text):,} characters; the limit is {limits.MAX_CHARACTERS:,}. "
            "Compute columns beforehand, or use GELModel.from_moments."
        )
    tokens: list[Token] = []
    opened: list[Token] = []
    for match in _TOKEN.finditer(text):
        kind, piece, start = str(match.lastgroup), match.group(), match.start()
        if piece in _CLOSERS and (not opened or opened.pop().text != _CLOSERS[piece]):
            raise FormulaError(f"This {piece!r} closes nothing; remove it.{point_at(text, start)}")
        if piece in ("'", '"', "`"):
            raise FormulaError(f"This quotation needs its closing mark.{point_at(text, start)}")
        if kind != "space":
            tokens.append(Token(kind, piece, start, len(opened)))
        if piece in _CLOSERS.values():
            opened.append(tokens[-1])
        if len(opened) > limits.MAX_NESTING:
            raise FormulaError(
                f"Brackets are nested past the limit of {limits.MAX_NESTING}. Compute the inner "
                f"part beforehand.{point_at(text, start)}"
            )
    if opened:
        raise FormulaError(f"This bracket is never closed.{point_at(text, opened[-1].start)}")
    return tuple(tokens)


def closing(tokens: Sequence[Token], opener: int) -> int:
    """Find the bracket that closes the one at a position."""
    depth = tokens[opener].depth
    return next(i for i in range(opener + 1, len(tokens)) if tokens[i].depth == depth)


def quote(name: str) -> str:
    """Write a name as it must stand in a formula."""
    return name if re.fullmatch(_NAME, name) else f"`{name}`"


def alias(written: str, *, function: bool = False) -> str:
    """Encode a name, as written, in an identifier."""
    return f"_{'f' if function else 'v'}{written.encode().hex()}_"


def restore(text: str) -> str:
    """Put the written names back for their aliases."""
    return _ALIAS.sub(lambda match: bytes.fromhex(match[2]).decode(errors="replace"), text)


@functools.lru_cache(maxsize=4096)
def column_label(text: str) -> str:
    """Name a design column as formulaic does: backticks stay only inside calls."""
    whole = re.compile(rf"(?:^|(?<=:)){_ALIAS.pattern}(?=$|[:\[])")
    return restore(whole.sub(lambda match: restore(match[0]).strip("`"), text))
