"""Text in which names are coefficients, read to a tree."""

import re
from collections.abc import Sequence

import pandas as pd

from gelresid import checks
from gelresid.data.table import Table
from gelresid.exceptions import FormulaError, GELWarning, warn
from gelresid.expressions import table as language
from gelresid.expressions.nodes import Node
from gelresid.formula.labels import Labels, name_of
from gelresid.formula.parameters import squeeze
from gelresid.formula.parser import Syntax
from gelresid.formula.scope import Scope, coefficient_in
from gelresid.formula.tokens import NUMBER, Token, tokenize
from gelresid.formula.variables import Variables

_BACKTICKS = re.compile(r"`((?:[^`]|``)+)`")


def _loosely(name: str) -> str:
    """Match a name whatever the spacing, and with either spelling of a power or of true."""
    letters = [r"(?:\^|\*\*)" if c == "^" else re.escape(c) for c in squeeze(name)]
    return r"\s*".join(letters).replace(r"T\s*r\s*u\s*e", "(?:True|TRUE)")


def _is_word(letter: str) -> bool:
    return letter == "." or (letter != "" and f"a{letter}".isidentifier())


class _NameFinder:
    """Takes a coefficient's name, such as ``C(g)[T.it's]``, as one token without any quotes."""

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self.names, squeezed = set(names), squeeze(text)
        # Whoever uses backticks means a bare number as a number.
        numerals = "`" not in text
        present = [
            name
            for name in names
            if squeeze(name) in squeezed
            and any(map(str.isalnum, name))
            and (numerals or not re.fullmatch(rf"[\s+-]*{NUMBER}\s*", name))
        ]
        self.patterns = [
            (name, re.compile(re.escape(name))) for name in present if name == name.strip()
        ]
        # Spaces around the minus of "a - b" mean two names, even if one is called "a-b".
        self.patterns += [(n, re.compile(_loosely(n))) for n in present if set(n) & set("([:*/^")]

    def __call__(self, text: str, start: int) -> tuple[str, int] | None:
        quoted = _BACKTICKS.match(text, start)
        if quoted and quoted[1].replace("``", "`") in self.names:
            return None
        if _is_word(text[start - 1 : start]) and _is_word(text[start]):
            return None
        best: tuple[str, int] | None = None
        for name, pattern in self.patterns:
            if match := pattern.match(text, start):
                after = text[match.end() : match.end() + 1]
                whole = not (_is_word(after) and _is_word(match[0][-1])) and after != "("
                if whole and (best is None or match.end() > best[1]):
                    best = name, match.end()
        if best is not None and re.fullmatch(NUMBER, best[0]):
            warn(
                f"{best[0]} is read as the parameter of that name. Put it in backticks, so that "
                "other numbers are not.",
                GELWarning,
            )
        return best


class Coefficients:
    """Reads arithmetic in some coefficients. It can reach no variable or function of the user's.

    In ``literal`` text every name that is not a plain word has backticks, so that ``log(x)`` is the
    log of a coefficient even where another is called that.
    """

    def __init__(self, names: tuple[str, ...], literal: bool = False) -> None:
        self.literal = literal
        self.names, self.table = names, Table(pd.DataFrame(index=[0]))
        self.positions = {name: position for position, name in enumerate(names)}

    def tokens(self, text: str) -> list[Token]:
        """Split text into tokens, with each coefficient's name as one."""
        return tokenize(text, None if self.literal else _NameFinder(text, self.names))

    def _named(self, syntax: Syntax, labels: Labels) -> Syntax:
        """Turn each piece that spells a coefficient, such as ``I(x^2)``, into its name."""
        name = name_of(syntax)
        if name is not None or syntax.kind in ("call", "subscript", "braces"):
            label = labels.of(syntax)
            alike = (
                [label]
                if label in self.positions
                else [n for n in self.names if squeeze(n) == squeeze(label)]
            )
            if len(alike) != 1 and syntax.callee == "coef":
                alike = [coefficient_in(syntax, labels, self.names)]
            if len(alike) == 1:
                return Syntax("name", alike[0], (), syntax.token._replace(kind="quoted"))
            if name == "pi":
                return syntax
            if name is not None or syntax.kind == "subscript":
                raise FormulaError(
                    f"{label!r} is not a parameter. {checks.suggestion(label, self.names)}"
                )
        if syntax.kind == "attribute" and language.look_up(f".{syntax.value}") is None:
            raise FormulaError(
                f"Coefficients have no member .{syntax.value}. Use a function, as in "
                f"exp(a).{syntax.token.pointer}"
            )
        if syntax.kind == "binary" and syntax.value == ":":
            label = labels.of(syntax)
            alike = [n for n in self.names if sorted(n.split(":")) == sorted(label.split(":"))]
            hint = checks.suggestion(alike[0] if alike else label, self.names)
            raise FormulaError(f"{label!r} is not a parameter. {hint}")
        first = int(syntax.callee is not None)
        parts = syntax.parts[:first] + tuple([self._named(p, labels) for p in syntax.parts[first:]])
        return Syntax(syntax.kind, syntax.value, parts, syntax.token)

    def resolve(self, syntax: Syntax) -> tuple[Node, str]:
        """Give the tree of a piece, and its spelling as literal text."""
        scope = Scope(self.table, self.positions, Variables({}, trusted=False))
        # This refuses a piece that is nested too deeply to be renamed.
        scope.labels.within(syntax)
        named = syntax if self.literal else self._named(syntax, scope.labels)
        return scope.resolve(named), Labels(self.positions).within(named)
