"""The first pass over a formula: its names are resolved, but no data are touched."""

import re
from dataclasses import dataclass

from gelresid import checks
from gelresid.exceptions import FormulaError
from gelresid.formula import functions
from gelresid.formula.grammar import Parts
from gelresid.formula.scope import Scope
from gelresid.formula.tokens import alias, closing, tokenize


@dataclass(frozen=True)
class Reading:
    """A formula in aliases. ``indexes`` maps the alias of each linear index to its terms."""

    left: str
    right: str
    indexes: dict[str, str]
    instruments: str


def _mentions_parameter(text: str, scope: Scope) -> list[str]:
    tokens = tokenize(text)
    following = [token.text for token in tokens[1:]] + [""]
    return [
        token.text.strip("`")
        for token, after in zip(tokens, following, strict=False)
        if token.text.strip("`") in scope.parameters and after not in ("(", "=")
    ]


def _read_terms(text: str, scope: Scope) -> str:
    if found := _mentions_parameter(text, scope):
        raise FormulaError(
            f"The terms {text!r} mention the parameter {checks.listing(found)}. Terms must be "
            "data; a moment that needs a parameter goes in extra_moments, as in 'resid * x^a'."
        )
    return scope.translate(text, terms=True)


def _lift_indexes(text: str, scope: Scope, indexes: dict[str, str]) -> str:
    """Replace each ``linear(terms)`` in translated arithmetic by a name."""
    marker = alias("linear", function=True)
    while scope.objects.get(marker) is functions.linear and marker in text:
        tokens = tokenize(text)
        at = next(i for i, token in enumerate(tokens) if token.text == marker)
        end = tokens[closing(tokens, at + 1)].start
        terms = text[tokens[at + 1].start + 1 : end].strip()
        if not terms or marker in terms or any(key in terms for key in scope.parameters.values()):
            raise FormulaError("linear() takes a list of terms in the data, as in linear(x + w).")
        key = alias(f"linear({len(indexes) + 1})", function=True)
        indexes[key] = terms
        text = f"{text[: tokens[at].start]}{key}{text[end + 1 :]}"
    return text


def _own_instruments(right: str, scope: Scope, indexes: dict[str, str]) -> str:
    """List the data that an arithmetic right side uses."""
    names = dict.fromkeys(re.findall(r"\w+", right))
    listed = [indexes[name] for name in names if name in indexes]
    return " + ".join([*listed, *(name for name in names if name in scope.columns)]) or "1"


def read_formula(parts: Parts, scope: Scope) -> Reading:
    """Resolve the names of a formula, and tell lists of terms from arithmetic."""
    indexes: dict[str, str] = {}
    left = _lift_indexes(scope.translate(parts.left), scope, indexes)
    tokens = [token.text for token in tokenize(parts.right)]
    has_index = ("linear", "(") in zip(tokens, tokens[1:], strict=False)
    if has_index or _mentions_parameter(parts.right, scope):
        if parts.needs_terms:
            raise FormulaError(
                "A right side with parameters or linear() is arithmetic, so it cannot be split "
                "into exogenous and endogenous parts. List all instruments after one '|'."
            )
        right = _lift_indexes(scope.translate(parts.right), scope, indexes)
        own = _own_instruments(right, scope, indexes)
    else:
        right = alias("the right side", function=True)
        own = indexes[right] = _read_terms(parts.right, scope)
    instruments = own if parts.instruments is None else _read_terms(parts.instruments, scope)
    return Reading(left, right, indexes, instruments)
