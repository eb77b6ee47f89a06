"""Arguments in the form that a function takes, and its result in the form that we keep."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from gelresid.data import columns, frames
from gelresid.data.column_types import kind_of
from gelresid.expressions.nodes import Apply, Column, Node, Shift, call
from gelresid.expressions.values import Basis, has_length, unmarked


def _argument(takes: str, node: Node, value: Any, size: int) -> Any:
    if takes == "terms":
        return value
    value = unmarked(value if node.has_rows else frames.plain_array(value))
    if takes == "numbers":
        return value if value is None else columns.as_numbers(value, node.label)
    if takes == "pandas" and node.has_rows and has_length(value, size) and value.ndim == 1:
        return pd.Series(value, name=node.label, copy=True, dtype=value.dtype)
    return value


def as_taken(node: Apply, values: list[Any], size: int) -> list[Any]:
    """Convert the values of a call's arguments, on so many rows."""
    takes = node.function.takes
    values = [_argument(takes, *pair, size) for pair in zip(node.arguments, values, strict=True)]
    if takes == "variable" and kind_of(values[0]) != "date":
        values[0] = columns.as_numbers(values[0], node.arguments[0].label)
    return values


def _as_stamps(value: Any) -> Any:
    """Give days, or their ``.dt``, as time stamps at midnight, and anything else as it is."""
    if type(value).__name__ == "PeriodProperties" and value.freq == "D":
        return value.to_timestamp().dt
    days = isinstance(value, pd.Series) and value.dtype == pd.PeriodDtype("D")
    return value.dt.to_timestamp() if days else value


def call_on_days(node: Apply, compute: Callable[..., Any], values: list[Any]) -> Any:
    """Make a call. Dates are periods, so a function written for time stamps gets those instead."""
    try:
        return call(compute, values, node.keywords)
    except (AttributeError, TypeError):
        stamps = list(map(_as_stamps, values)) if node.function.takes == "pandas" else values
        if all(stamp is value for stamp, value in zip(stamps, values, strict=True)):
            raise
    return call(compute, stamps, node.keywords)


def is_comparison(node: Apply) -> bool:
    """Tell whether a call compares its arguments."""
    return bool(node.function.compares) or node.function.name == ".between"


def column_behind(node: Node) -> Column | None:
    """Give the column whose values a node has, in its own rows or in earlier or later ones."""
    node = node.operand if isinstance(node, Shift) and not node.difference else node
    return node if isinstance(node, Column) else None


def column_whose_type_matters(node: Apply) -> Column | None:
    """Give the one column that a call compares with constants, or converts."""
    if not is_comparison(node) and node.function.name != ".astype":
        return None
    given = [argument for argument in node.arguments if argument.has_rows]
    return column_behind(given[0]) if len(given) == 1 else None


def in_own_precision(
    node: Apply, values: list[Any], fitted: Any, given: Any, halves: bool
) -> list[Any]:
    """Undo a column's conversion to doubles, given its type in the fit and in these rows.

    Without ``halves``, half precision is compared as double.
    """
    if not is_comparison(node):
        # As text, the integer 24 is not "24.0".
        as_text = fitted.kind in "iu" and any(
            value in (str, "str", "string") for value in values[1:2] if not np.ndim(value)
        )
        return [values[0].astype("Int64"), *values[1:]] if as_text else values
    widths = {dtype.itemsize for dtype in (fitted, given) if dtype.kind == "f"}
    if narrow := widths & ({2, 4} if halves else {4}):
        # The single-precision 2.7 is not the double one.
        precision = f"f{min(narrow)}"
        return [np.asarray(v, precision)[()] if kind_of(v) == "number" else v for v in values]
    return values


def private(result: Any) -> Any:
    """Copy what a function of the user's returned, which the user may still hold."""
    if isinstance(result, dict) and result and all(np.ndim(part) == 1 for part in result.values()):
        return Basis({name: np.array(columns.as_numbers(part)) for name, part in result.items()})
    result = frames.plain_array(result)
    return np.array(result) if isinstance(result, np.ndarray) else result
