"""Linear restrictions on the parameters, read from text or from matrices."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.constraints import LinearConstraints

from gelresid import checks
from gelresid.exceptions import FormulaError, GELError
from gelresid.formula.parameters import squeeze
from gelresid.formula.tokens import alias, restore, tokenize
from gelresid.numerics.arrays import FloatArray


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


def _name_pattern(name: str) -> str:
    """Match a name whatever the spacing, and with either spelling of a power."""
    letters = [r"(?:\^|\*\*)" if c == "^" else re.escape(c) for c in squeeze(name)]
    body = r"\s*".join(letters).replace(r"T\s*r\s*u\s*e", "(?:True|TRUE)")
    return rf"(?<![\w.])(?:`{body}`|{body})(?![\w.])"


def _translate(text: str, names: tuple[str, ...]) -> str:
    squeezed = squeeze(text)
    present = sorted((n for n in names if squeeze(n) in squeezed), key=len, reverse=True)
    if present:
        pattern = "|".join(f"({_name_pattern(name)})" for name in present)

        def replace(match: re.Match[str]) -> str:
            written = match[0].strip("`")
            return alias(written if written in names else present[(match.lastindex or 1) - 1])

        text = re.sub(pattern, replace, text)
    pieces, aliases = [], {alias(name) for name in names}
    for token in tokenize(text):
        if token.kind in ("name", "quoted") and token.text not in aliases:
            name = token.text.strip("`")
            raise FormulaError(f"{name!r} is not a parameter. {checks.suggestion(name, names)}")
        if token.kind == "number":
            # formulaic would read the minus in 1e-3 as an operator.
            pieces.append(np.format_float_positional(float(token.text), trim="0"))
        elif token.text in "+-" and pieces[-1:] in ([], *([mark] for mark in "=,(*/+-")):
            # formulaic reads signs only between two things.
            sign = "1" if token.text == "+" else "(0 - 1)"
            pieces += [sign, "/" if pieces[-1:] == ["/"] else "*"]
        else:
            pieces.append("=" if token.text == "==" else token.text)
    # formulaic would read the chain a = b = 0 as the one equation a - (b - 0) = 0.
    chains = [restriction.split("=") for restriction in " ".join(pieces).split(",")]
    return ", ".join(
        f"{side} = {sides[-1]}" if len(sides) > 1 else side
        for sides in chains
        for side in sides[:-1] or sides
    )


def _read(spec: Any, names: tuple[str, ...]) -> LinearConstraints:
    if isinstance(spec, dict | pd.Series):
        spec = [f"{key} = {float(value)!r}" for key, value in spec.items()]
    if isinstance(spec, list | tuple) and all(isinstance(item, str) for item in spec):
        spec = ", ".join(spec)
    if isinstance(spec, str):
        spec = _translate(spec, names)
    return LinearConstraints.from_spec(spec, [alias(name) for name in names])


def parse_hypothesis(spec: Any, names: tuple[str, ...]) -> Hypothesis:
    """Read ``"a = 2*b, c = 0"``, a list or dict of such, a matrix, or ``(matrix, values)``."""
    try:
        read = _read(spec, names)
        result = Hypothesis(
            np.asarray(read.constraint_matrix, float), np.asarray(read.constraint_values, float)
        )
    except GELError:
        raise
    except Exception as error:
        reason = restore(str(error).partition("\n")[0])
        raise FormulaError(
            f"Cannot read {spec!r} as linear restrictions: {reason} Write them as 'a = 2*b, c = 0'."
        ) from error
    usable = np.isfinite(result.matrix).all() and np.isfinite(result.values).all()
    if not usable or not result.matrix.size or not result.matrix.any(axis=1).all():
        raise FormulaError(
            f"Each restriction in {spec!r} must involve a parameter and finite numbers, as in "
            "'a = 0'."
        )
    return result
