"""Linear restrictions on the parameters, read from text or from matrices."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gelresid import checks
from gelresid.data.table import Table
from gelresid.exceptions import FormulaError, GELWarning, warn
from gelresid.expressions.compiler import Compiler
from gelresid.expressions.evaluator import Evaluator
from gelresid.expressions.expression import Input
from gelresid.expressions.jets import Jet
from gelresid.expressions.nodes import Apply, Node
from gelresid.formula.labels import Labels, name_of
from gelresid.formula.parameters import squeeze
from gelresid.formula.parser import Syntax, parse
from gelresid.formula.scope import Scope
from gelresid.formula.tokens import NUMBER, Token, split, tokenize
from gelresid.formula.variables import Variables
from gelresid.numerics.arrays import FloatArray

#: Equations as text, a list or dict of them, a matrix, or a matrix and its right side.
Restrictions: TypeAlias = (
    str | Sequence[str] | Mapping[str, float] | pd.Series | ArrayLike | tuple[ArrayLike, ArrayLike]
)
_BACKTICKS = re.compile(r"`((?:[^`]|``)+)`")


@dataclass(frozen=True)
class Hypothesis:
    """The restrictions ``matrix @ params == values``, in the user's coordinates."""

    matrix: FloatArray
    values: FloatArray

    @classmethod
    def fixing(cls, values: dict[int, float], size: int) -> "Hypothesis":
        """Hold parameters, given by position, at values."""
        return cls(np.eye(size)[list(values)], np.array(list(values.values()), dtype=float))

    def describe(self, names: tuple[str, ...]) -> list[str]:
        """Write each restriction out."""
        lines = []
        for row, value in zip(self.matrix, self.values, strict=True):
            terms = [
                f"{'-' if weight < 0 else '+'} {f'{abs(weight):g}*' * int(abs(weight) != 1)}{name}"
                for weight, name in zip(row, names, strict=True)
                if weight
            ]
            lines.append(f"{' '.join(terms).removeprefix('+ ')} = {value + 0.0:g}")
        return lines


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


class _Reader:
    """Reads linear functions of the parameters, as their coefficients and then the constant."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names, self.evaluator = names, Evaluator(Table(pd.DataFrame(index=[0])))
        self.positions = {name: position for position, name in enumerate(names)}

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
            if len(alike) == 1:
                return Syntax("name", alike[0], (), syntax.token._replace(kind="quoted"))
            if name is not None or syntax.kind == "subscript":
                raise FormulaError(
                    f"{label!r} is not a parameter. {checks.suggestion(label, self.names)}"
                )
        if syntax.kind == "binary" and syntax.value == ":":
            label = labels.of(syntax)
            alike = [n for n in self.names if sorted(n.split(":")) == sorted(label.split(":"))]
            hint = checks.suggestion(alike[0] if alike else label, self.names)
            raise FormulaError(f"{label!r} is not a parameter. {hint}")
        first = int(syntax.callee is not None)
        parts = syntax.parts[:first] + tuple([self._named(p, labels) for p in syntax.parts[first:]])
        return Syntax(syntax.kind, syntax.value, parts, syntax.token)

    def side(self, tokens: list[Token]) -> FloatArray:
        """Read one side of an equation, a summand at a time, so that it may be a long sum."""
        syntax, total = parse(tokens, "{} as linear restrictions"), np.zeros(len(self.names) + 1)
        while syntax.kind == "binary" and syntax.value in "+-":
            total += self._linear(syntax.parts[1]) * (1 if syntax.value == "+" else -1)
            syntax = syntax.parts[0]
        return total + self._linear(syntax)

    def _input(self, leaf: Node, evaluator: Evaluator) -> Input:
        return Input(self.positions[leaf.label])

    def _linear(self, syntax: Syntax) -> FloatArray:
        scope = Scope(self.evaluator.table, self.positions, Variables({}, trusted=False))
        label = scope.labels.within(syntax)
        node = scope.resolve(self._named(syntax, scope.labels))
        parts = [part for part in node.walk() if isinstance(part, Apply) and part.moves]
        jet = None
        if all(part.function.rule for part in parts):
            root = Compiler(self.evaluator, self._input).compile(node)
            inputs: Any = {number: Jet(np.float64(0.0), {number: 1.0}) for number in root.inputs}
            jet = root.evaluate(inputs)
        if jet is None or jet.second:
            raise FormulaError(
                f"Cannot read {label!r} as linear restrictions: it is not linear in the "
                "parameters. Write them as 'a = 2*b, c = 0'."
            )
        row = np.zeros(len(self.names) + 1)
        row[[*jet.first, -1]] = [np.ravel(value)[0] for value in (*jet.first.values(), jet.value)]
        return row

    def equations(self, text: str) -> list[FloatArray]:
        """Read ``a = 2*b, c = d = 0``, as functions that must be zero."""
        rows = []
        for equation in split(tokenize(text, _NameFinder(text, self.names)), ","):
            if not all(sides := split(equation, "=", "==")):
                raise FormulaError(
                    f"Cannot read {text!r} as linear restrictions: a side is empty. Write them as "
                    "'a = 2*b, c = 0'."
                )
            *others, last = map(self.side, sides)
            rows += [other - last for other in others] or [last]
        return rows

    def equal_to(self, key: object, value: object) -> list[FloatArray]:
        """Read one entry of a dict."""
        row = np.zeros(len(self.names) + 1)
        if str(key) in self.positions:
            row[self.positions[str(key)]] = 1.0
        else:
            row = self.side(tokenize(str(key), _NameFinder(str(key), self.names)))
        row[-1] -= float(value)  # type: ignore[arg-type]
        return [row]


def _from_matrix(spec: Any, size: int) -> Hypothesis:
    paired = isinstance(spec, tuple) and len(spec) == 2 and np.ndim(spec[0]) > 0
    matrix = np.atleast_2d(np.array(spec[0] if paired else spec, dtype=float))
    if matrix.shape[1:] != (size,):
        raise ValueError(f"the matrix needs a column for each of the {size} parameters")
    values = np.array(spec[1], dtype=float).ravel() if paired else np.zeros(1)
    return Hypothesis(matrix, np.broadcast_to(values, len(matrix)).copy())


def _read(spec: Any, names: tuple[str, ...]) -> Hypothesis:
    texts = [spec] if isinstance(spec, str) else spec
    if isinstance(spec, Mapping | pd.Series):
        rows = list(itertools.starmap(_Reader(names).equal_to, spec.items()))
    elif isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts):
        rows = list(map(_Reader(names).equations, texts))
    else:
        return _from_matrix(spec, len(names))
    table = np.reshape(list(itertools.chain(*rows)), (-1, len(names) + 1))
    return Hypothesis(table[:, :-1].copy(), 0.0 - table[:, -1])


def parse_hypothesis(spec: Restrictions, names: tuple[str, ...]) -> Hypothesis:
    """Read ``"a = 2*b, c = 0"``, a list or dict of such, a matrix, or ``(matrix, values)``."""
    try:
        with np.errstate(all="ignore"):
            result = _read(spec, names)
    except FormulaError:
        raise
    except (TypeError, ValueError, KeyError) as error:
        raise FormulaError(
            f"Cannot read {spec!r:.200} as linear restrictions: {error}. Write them as "
            "'a = 2*b, c = 0'."
        ) from error
    usable = np.isfinite(result.matrix).all() and np.isfinite(result.values).all()
    if not usable or not result.matrix.size or not result.matrix.any(axis=1).all():
        raise FormulaError(
            f"Each restriction in {spec!r:.200} must involve a parameter and finite numbers, as "
            "in 'a = 0'."
        )
    return result
