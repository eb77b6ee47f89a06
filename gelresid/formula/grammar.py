"""The top-level shape of a formula: its two sides and its instruments."""

import functools
import re
from dataclasses import dataclass

from gelresid.exceptions import FormulaError
from gelresid.formula.tokens import closing, point_at, tokenize


@dataclass(frozen=True)
class Parts:
    """A formula in two-part form; ``instruments`` is None when none were written."""

    left: str
    right: str
    instruments: str | None
    needs_terms: bool = False


def _split(text: str, separator: str) -> list[str]:
    cuts = [t.start for t in tokenize(text) if t.text == separator and t.depth == 0]
    edges = zip([-1, *cuts], [*cuts, len(text)], strict=True)
    return [text[before + 1 : end].strip() for before, end in edges]


def _drops_intercept(terms: str) -> bool:
    outer = "".join(f" {token.text}" for token in tokenize(terms) if token.depth == 0)
    return re.search(r"(^| \+) 0( [+-]|$)| - 1( [+-]|$)", outer) is not None


def _require_one_intercept(exogenous: str, others: list[str]) -> None:
    if any(map(_drops_intercept, others)) and not _drops_intercept(exogenous):
        raise FormulaError(
            "The intercept is exogenous, so remove it among the exogenous terms, as in "
            "'y ~ 0 + w | x | z'. To treat it otherwise, list all instruments after one '|'."
        )


def _expand_brackets(right: str) -> tuple[str, str] | None:
    """Rewrite ``w + [x ~ z]`` as its regressors and its instruments."""
    tokens = tokenize(right)
    blocks = []
    for position, token in enumerate(tokens):
        if token.text == "[" and token.depth == 0:
            end = tokens[closing(tokens, position)].start
            sides = _split(right[token.start + 1 : end], "~")
            if len(sides) > 2 or not all(sides):
                raise FormulaError(
                    f"Write brackets as [endogenous ~ instruments].{point_at(right, token.start)}"
                )
            if len(sides) == 2:
                blocks.append((token.start, end, sides))
    _require_one_intercept(right, [side for *_, sides in blocks for side in sides])
    regressors = instruments = right
    for start, end, (endogenous, excluded) in reversed(blocks):
        regressors = f"{regressors[:start]}({endogenous}){regressors[end + 1 :]}"
        instruments = f"{instruments[:start]}({excluded}){instruments[end + 1 :]}"
    return (regressors, instruments) if blocks else None


def _second_formula(instruments: str) -> str:
    *left, right = _split(instruments, "~")
    if any(left) or len(left) > 1 or not right or len(_split(right, "|")) > 1:
        raise FormulaError(
            f"instruments={instruments!r} must be a single list of terms, such as '~ z1 + z2 + w'."
        )
    return right


@functools.lru_cache(maxsize=256)
def split_formula(formula: str, instruments: str | None) -> Parts:
    """Bring each way of writing instruments to the two-part form."""
    sides = _split(formula, "~")
    if len(sides) != 2 or not all(sides):
        raise FormulaError(
            f"{formula!r} needs one '~' with something on each side, as in 'y ~ x | z'. "
            "With no regressors, write 'residual ~ 0 | z'."
        )
    left, (right, *after) = sides[0], _split(sides[1], "|")
    if len(after) > 2 or not all([right, *after]):
        raise FormulaError(
            f"{formula!r} has an empty part or more than two bars. Write 'y ~ regressors | "
            "instruments' or 'y ~ exogenous | endogenous | excluded instruments'."
        )
    bracketed = _expand_brackets(right)
    if bool(after) + (bracketed is not None) + (instruments is not None) > 1:
        raise FormulaError(
            f"{formula!r} is given instruments twice. Use just one of '|', '[x ~ z]' and "
            "instruments=."
        )
    if bracketed:
        return Parts(left, *bracketed, needs_terms=True)
    if len(after) == 2:
        _require_one_intercept(right, after)
        return Parts(left, f"{right} + {after[0]}", f"{right} + {after[1]}", needs_terms=True)
    if instruments is not None:
        return Parts(left, right, _second_formula(instruments))
    return Parts(left, right, after[0] if after else None)
