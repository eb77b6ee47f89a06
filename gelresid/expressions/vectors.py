"""Summaries, vectors and conversions, which pass only harmless arguments on to libraries."""

import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from gelresid import checks, limits
from gelresid.data import columns
from gelresid.exceptions import FormulaError

_ROW_BY_ROW = {"min": "pmin(a, b)", "max": "pmax(a, b)", "sum": "a + b", "mean": "(a + b)/2"}
# Keywords with which a library writes into its arguments, or makes arrays of any size.
_REFUSED = {"out", "inplace", "overwrite_input", "like", "shape"}
# NumPy hands the name of a type to Python's compiler unless it is a plain word.
_WORD = re.compile(r"[A-Za-z]\w*(?:\[[A-Za-z]\w*\])?")


def summary(compute: Callable[..., Any], name: str, **fixed: Any) -> Callable[..., Any]:
    """Give a statistic of one variable, with R's arguments."""

    def statistic(x: Any, *more: Any, na_rm: bool = False, axis: int | None = None) -> Any:
        if len(more) == 1 and np.ndim(x) == 2 and isinstance(more[0], int):
            axis, more = more[0], ()
        if more:
            advice = (
                f" To combine values row by row, write {_ROW_BY_ROW[name]}."
                if name in _ROW_BY_ROW
                else ""
            )
            raise FormulaError(f"{name}() summarises one variable over all rows.{advice}")
        return compute(x, axis=axis, **fixed)

    return statistic


def quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = False) -> Any:
    """Give quantiles, interpolated as R does by default."""
    return np.quantile(x, probs)


def _has_odd_text(value: Any) -> bool:
    if isinstance(value, dict):
        value = [*value, *value.values()]
    if isinstance(value, list | tuple):
        return any(map(_has_odd_text, value))
    return isinstance(value, str | bytes) and not _WORD.fullmatch(str(value))


def restricted(compute: Callable[..., Any], text: bool = False) -> Callable[..., Any]:
    """Let a library's function only compute; with ``text``, its options may be any text."""

    def guarded(x: Any, /, *given: Any, **named: Any) -> Any:
        if len(given) > 3 or (refused := _REFUSED.intersection(named)):
            extra = checks.listing(refused) if len(given) <= 3 else "so many unnamed arguments"
            raise FormulaError(f"A formula cannot give it {extra}. Compute the column beforehand.")
        if not text and _has_odd_text([*given, *named.values()]):
            raise FormulaError("An option in text must be a plain word, such as 'float'.")
        return compute(x, *given, **named)

    return guarded


def method(name: str, text: bool = False) -> Callable[..., Any]:
    """Give a method of columns, restricted likewise."""

    def apply(owner: Any, /, *given: Any, **named: Any) -> Any:
        owner = pd.Series(owner) if isinstance(owner, np.ndarray) and owner.ndim == 1 else owner
        if not isinstance(owner, pd.Series | pd.DataFrame | np.ndarray | np.generic):
            raise FormulaError(f".{name}() is a method of columns. Put one before it.")
        if text and not isinstance(owner, pd.Series) and _has_odd_text([*given, *named.values()]):
            raise FormulaError(f"Only a column's .{name}() can be given text.")
        return getattr(owner, name)(*given, **named)

    return restricted(apply, text)


def _check_length(length: float) -> None:
    if not length <= limits.MAX_VECTOR:
        raise FormulaError(
            f"A vector of {length:,.0f} values is past the limit of {limits.MAX_VECTOR:,}. "
            "Shorten it."
        )


def combine(*values: Any) -> list[Any]:
    """Collect values in one vector, as R's ``c`` does."""
    parts = [
        value if np.ndim(value) == 1 and not isinstance(value, pd.Series) else [value]
        for value in values
    ]
    _check_length(sum(map(len, parts)))
    return [item for part in parts for item in part]


def seq(start: float, to: float, by: float | None = None, length_out: int | None = None) -> Any:
    """Count from one number to another, as R's ``seq`` and ``:`` do."""
    if not all(checks.is_number(end) for end in (start, to)):
        raise FormulaError(
            "In arithmetic ':' counts from one number to another. To multiply, use '*'."
        )
    if length_out is not None:
        return linspace(start, to, length_out)
    by = (1 if to >= start else -1) if by is None else by
    _check_length(steps := (to - start) / by + 1e-10)
    if steps < 0:
        raise FormulaError(f"A step of {by} does not lead from {start} to {to}. Change its sign.")
    return start + by * np.arange(int(steps) + 1)


def linspace(start: float, stop: float, num: int = 50, endpoint: bool = True) -> Any:
    """Give NumPy's evenly spaced numbers."""
    _check_length(num * max(np.size(start), np.size(stop)))
    return np.linspace(start, stop, num, endpoint)


def whole_division(compute: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Give a remainder or quotient, exactly for identifiers too long for doubles."""

    def divide(a: Any, b: Any) -> Any:
        if (
            isinstance(a, np.ndarray)
            and a.dtype == object
            and checks.is_number(b)
            and b
            and b % 1 == 0
        ):
            exact = [compute(v, int(b)) if isinstance(v, int) else v for v in a]
            return columns.plain(pd.Series(exact, dtype=object), "the result")
        a, b = columns.as_numbers(a), columns.as_numbers(b)
        return compute(a, b if isinstance(b, np.ndarray) or b else np.float64(b))

    return divide


def rounded(x: Any, digits: int = 0, decimals: int | None = None) -> Any:
    """Round to a number of decimal places."""
    return np.round(x, int(digits if decimals is None else decimals))


def rank(x: Any) -> Any:
    """Give ranks, with their average for ties."""
    return pd.Series(x).rank().to_numpy()


def subscript(owner: Any, key: Any) -> Any:
    """Pick from a container; a function is never a key, as pandas would call it."""
    if any(map(callable, key if isinstance(key, tuple) else [key])):
        raise FormulaError("A function cannot stand in square brackets. Use a name or a number.")
    return operator.getitem(owner, key)
