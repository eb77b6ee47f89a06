"""The one spelling under which a piece of a formula is shown; a label is never read again."""

from collections.abc import Container

from gelresid import limits
from gelresid.formula.parser import BINARY, COMPARISONS, UNARY, Syntax, too_deep
from gelresid.formula.tokens import quote

_ATOM = 200
_SPELLINGS = {"TRUE": "True", "FALSE": "False", "NULL": "None"}


def name_of(syntax: Syntax) -> str | None:
    """Give the name that a piece stands for, written bare, in backticks or as ``Q("name")``."""
    if syntax.kind == "name":
        return syntax.value
    if syntax.callee == "Q" and len(syntax.parts) == 2:
        argument = syntax.parts[1]
        if argument.kind in ("literal", "name") and isinstance(argument.value, str):
            return argument.value
    return None


class Labels:
    """Writes labels, each once."""

    def __init__(self, columns: Container[str] = ()) -> None:
        self._columns = columns
        self._known: dict[Syntax, tuple[str, int]] = {}

    def of(self, syntax: Syntax) -> str:
        """Label a piece that stands alone, where a name needs no backticks."""
        name = name_of(syntax.bare)
        return self.within(syntax) if name is None else name

    def within(self, syntax: Syntax, least: int = 0, depth: int = 0) -> str:
        """Label a piece, in brackets if it binds less tightly than ``least``."""
        if depth > limits.MAX_OPERATIONS:
            raise too_deep()
        syntax = syntax.bare
        if syntax not in self._known:
            self._known[syntax] = self._write(syntax, depth + 1)
        text, power = self._known[syntax]
        return f"({text})" if power < least else text

    def _write(self, syntax: Syntax, depth: int) -> tuple[str, int]:
        kind, value, parts = syntax.kind, syntax.value, syntax.parts
        if (name := name_of(syntax)) is not None:
            return quote(name if name in self._columns else _SPELLINGS.get(name, name)), _ATOM
        if kind == "unary":
            return value + self.within(parts[0], UNARY["-"], depth), UNARY[value]
        if kind == "binary":
            left, right = _operand_powers(syntax)
            mark = value if value == ":" else f" {value} "
            text = self.within(parts[0], left, depth) + mark + self.within(parts[1], right, depth)
            return text, BINARY[value]
        if kind == "chain":
            first, *rest = (self.within(part, BINARY["<"] + 1, depth) for part in parts)
            return " ".join([first, *map("{} {}".format, value, rest)]), BINARY["<"]
        if kind in ("call", "attribute", "subscript"):
            owner = self.within(parts[0], _ATOM, depth)
            return owner + self._suffix(syntax, depth), _ATOM
        return _collection(kind, value, [self.within(part, 0, depth) for part in parts]), _ATOM

    def _suffix(self, syntax: Syntax, depth: int) -> str:
        if syntax.kind == "attribute":
            return f".{syntax.value}"
        inside = syntax.parts[1:]
        if syntax.kind == "subscript" and inside[0].kind == "tuple" and len(inside[0].parts) > 1:
            inside = inside[0].parts
        items = [self.within(part, 0, depth) for part in inside]
        if syntax.kind == "subscript":
            return f"[{', '.join(items)}]"
        unnamed = len(items) - len(syntax.value)
        items[unnamed:] = map("{}={}".format, syntax.value, items[unnamed:])
        return f"({', '.join(items)})"


def _operand_powers(syntax: Syntax) -> tuple[int, int]:
    """Give how tightly each operand must bind to stand without brackets."""
    power = BINARY[syntax.value]
    if syntax.value == "**":
        return power + 1, power
    powers = [power + (syntax.value in COMPARISONS), power + 1]
    for side, part in enumerate(syntax.parts):
        # Bracketed comparisons read the same in R and in Python.
        if part.bare.kind == "chain" or (
            part.bare.kind == "binary" and part.bare.value in COMPARISONS
        ):
            powers[side] = _ATOM
        # Coefficients have always been named without the brackets of (a & b) == c.
        if syntax.value in COMPARISONS and part.bare.kind == "binary" and part.bare.value in "&|":
            powers[side] = 0
    return powers[0], powers[1]


def _collection(kind: str, value: object, items: list[str]) -> str:
    if kind == "dict":
        return f"{{{', '.join(map('{}: {}'.format, items[::2], items[1::2]))}}}"
    forms = {
        "literal": repr(value),
        "dot": ".",
        "blank": "",
        "slice": ":".join(items),
        "list": f"[{', '.join(items)}]",
        "tuple": f"({', '.join(items)}{',' * (len(items) == 1)})",
        "endogenous": f"[{' ~ '.join(items)}]",
    }
    return forms[kind]
