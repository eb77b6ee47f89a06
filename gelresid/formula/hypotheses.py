"""Restrictions on the parameters, read from text or from matrices."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gelresid.exceptions import FormulaError
from gelresid.expressions import table as language
from gelresid.expressions.nodes import Apply
from gelresid.formula.coefficients import Coefficients
from gelresid.formula.levels import levels_of
from gelresid.formula.parser import Syntax, parse
from gelresid.formula.quantities import Affine, Quantity, compile_quantity, constant_value
from gelresid.formula.tokens import Token, split
from gelresid.numerics.arrays import FloatArray

#: Equations as text, a list or dict of them, a matrix, or a matrix and its right side.
Restrictions: TypeAlias = (
    str | Sequence[str] | Mapping[str, float] | pd.Series | ArrayLike | tuple[ArrayLike, ArrayLike]
)
_REMEDY = "Write them as 'a = 2*b, c/d = 1'."


@dataclass(frozen=True)
class Curve:
    """The nonlinear equation ``function == level``, which holds only where no divisor is zero."""

    text: str
    function: Quantity
    divisors: tuple[Quantity, ...] = ()
    level: float = 0.0


@dataclass(frozen=True)
class Stated:
    """The equation ``function == value`` as it was written, and the divisors cleared from it."""

    text: str
    function: Quantity
    value: float
    divisors: tuple[Quantity, ...] = ()


@dataclass(frozen=True)
class Hypothesis:
    """The restrictions ``matrix @ params == values`` and ``curves``, in the user's coordinates.

    An equation that can be rearranged into a linear one is a row of the matrix. If any was not
    linear as it was written, ``stated`` has them all in that form and order.
    """

    matrix: FloatArray
    values: FloatArray
    curves: tuple[Curve, ...] = ()
    stated: tuple[Stated, ...] = ()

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
        return lines + [curve.text for curve in self.curves]


# An equation as written, and as a linear function that must be zero or else a curve.
_Equation: TypeAlias = tuple[Stated | None, FloatArray | Curve]


def _literal(value: float, token: Token) -> Syntax:
    return Syntax("literal", value, (), token)


class _Reader(Coefficients):
    """Reads equations. A linear function is its coefficients and then the constant."""

    def _row(self, syntax: Syntax) -> FloatArray | None:
        """Read a linear side a summand at a time, so that it may be a long sum."""
        summands, total = [], np.zeros(len(self.names) + 1)
        while syntax.kind == "binary" and syntax.value in "+-":
            summands.append((syntax.parts[1], 1 if syntax.value == "+" else -1))
            syntax = syntax.parts[0]
        for summand, sign in [*summands, (syntax, 1)]:
            if (row := compile_quantity(self.resolve(summand)[0], self).row) is None:
                return None
            total += sign * row
        return total

    def _nonlinear(self, one: Syntax, other: Syntax) -> _Equation:
        (left, left_text), (right, right_text) = self.resolve(one), self.resolve(other)
        text, value = f"{left_text} = {right_text}", 0.0
        if left.moves and right.moves:
            node: Any = Apply(text, language.listed("-"), (left, right))
        else:
            node, constant = (left, right) if left.moves else (right, left)
            value = constant_value(constant, self)
        written, levels = compile_quantity(node, self), levels_of(node, self)
        cleared = levels.cleared(level := levels.level_for(value))
        if not np.isfinite(level) or not cleared.positions:
            raise FormulaError(
                f"The restriction {text} has no solution, or does not depend on the parameters. "
                "Check its numbers."
            )
        form = Curve(text, cleared, levels.divisors) if cleared.row is None else cleared.row
        return Stated(text, written, value, levels.divisors), form

    def _equal(self, sides: list[Syntax]) -> list[_Equation]:
        *others, (last, end) = [(side, self._row(side)) for side in sides]
        return [
            self._nonlinear(side, last) if row is None or end is None else (None, row - end)
            for side, row in others
        ]

    def equations(self, text: str) -> list[_Equation]:
        """Read ``a = 2*b, c = d = 0``."""
        found = []
        for equation in split(self.tokens(text), ","):
            if not all(sides := split(equation, "=", "==")):
                raise FormulaError(
                    f"Cannot read {text!r} as restrictions: a side is empty. {_REMEDY}"
                )
            trees = [parse(side, "{} as restrictions") for side in sides]
            found += self._equal(trees + [_literal(0, equation[0])] * (len(trees) == 1))
        return found

    def equal_to(self, key: object, value: Any) -> list[_Equation]:
        """Read one entry of a dict."""
        if str(key) in self.positions:
            row = np.zeros(len(self.names) + 1)
            row[[self.positions[str(key)], -1]] = 1.0, -float(value)
            return [(None, row)]
        side = parse(self.tokens(str(key)), "{} as restrictions")
        return self._equal([side, _literal(float(value), side.token)])


def _linear(rows: Sequence[FloatArray], size: int) -> Hypothesis:
    table = np.reshape(rows, (-1, size + 1))
    return Hypothesis(table[:, :-1].copy(), 0.0 - table[:, -1])


def _collected(equations: list[_Equation], names: tuple[str, ...]) -> Hypothesis:
    forms, size = [form for _, form in equations], len(names)
    linear = _linear([form for form in forms if not isinstance(form, Curve)], size)
    if not any(stated for stated, _ in equations):
        return linear

    def as_written(row: Any) -> Stated:
        function = Quantity(Affine(np.append(row[:-1], 0.0)), size)
        return Stated(_linear([row], size).describe(names)[0], function, 0.0 - row[-1])

    curves = tuple(form for form in forms if isinstance(form, Curve))
    stated = tuple(stated or as_written(form) for stated, form in equations)
    return Hypothesis(linear.matrix, linear.values, curves, stated)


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
        found = list(itertools.starmap(_Reader(names).equal_to, spec.items()))
    elif isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts):
        found = list(map(_Reader(names).equations, texts))
    else:
        return _from_matrix(spec, len(names))
    return _collected(list(itertools.chain(*found)), names)


def parse_hypothesis(spec: Restrictions, names: tuple[str, ...]) -> Hypothesis:
    """Read ``"a = 2*b, c*d = 1"``, a list or dict of such, a matrix, or ``(matrix, values)``."""
    try:
        with np.errstate(all="ignore"):
            result = _read(spec, names)
    except FormulaError:
        raise
    except (TypeError, ValueError, KeyError) as error:
        raise FormulaError(
            f"Cannot read {spec!r:.200} as restrictions: {error}. {_REMEDY}"
        ) from error
    usable = np.isfinite(result.matrix).all() and np.isfinite(result.values).all()
    if not usable or not (result.matrix.size or result.curves) or not result.matrix.any(1).all():
        raise FormulaError(
            f"Each restriction in {spec!r:.200} must involve a parameter and finite numbers, as "
            "in 'a = 0'."
        )
    return result


@np.errstate(all="ignore")
def read_curve(text: str, names: tuple[str, ...]) -> Curve:
    """Read a curve's own ``text`` again. Like any restriction, it can call only built-ins."""
    ((_, form),) = _Reader(names, literal=True).equations(text)
    if not isinstance(form, Curve):
        raise ValueError(f"{text!r:.200} is not a nonlinear equation")
    return form
