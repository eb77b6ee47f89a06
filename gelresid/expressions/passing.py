"""Arguments in the form that a function takes, and its result in the form that we keep."""

from typing import Any

import numpy as np
import pandas as pd

from gelresid.data import columns
from gelresid.data.column_types import kind_of
from gelresid.expressions.nodes import Apply, Column, Node, Shift
from gelresid.expressions.values import Basis, has_length, unmarked


def _argument(takes: str, node: Node, value: Any, size: int) -> Any:
    if takes == "terms":
        return value
    value = unmarked(value)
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


def column_whose_type_matters(node: Apply) -> Column | None:
    """Give the one column that a call compares with constants, or converts."""
    if not node.function.compares and node.function.name != ".astype":
        return None
    given = [argument for argument in node.arguments if argument.has_rows]
    given = [a.operand if isinstance(a, Shift) and not a.difference else a for a in given]
    return given[0] if len(given) == 1 and isinstance(given[0], Column) else None


def in_own_precision(node: Apply, values: list[Any], fitted: Any, given: Any) -> list[Any]:
    """Undo a column's conversion to doubles, given its type in the fit and in these rows."""
    if not node.function.compares:
        # As text, the integer 24 is not "24.0".
        as_text = fitted.kind in "iu" and any(
            value in (str, "str", "string") for value in values[1:2] if not np.ndim(value)
        )
        return [values[0].astype("Int64"), *values[1:]] if as_text else values
    if any(dtype.kind == "f" and dtype.itemsize == 4 for dtype in (fitted, given)):
        # The single-precision 2.7 is not the double one.
        return [np.asarray(v, np.float32)[()] if kind_of(v) == "number" else v for v in values]
    return values


def private(result: Any) -> Any:
    """Copy what a function of the user's returned, which the user may still hold."""
    if isinstance(result, dict) and result and all(np.ndim(part) == 1 for part in result.values()):
        return Basis({name: np.array(columns.as_numbers(part)) for name, part in result.items()})
    return np.array(result) if isinstance(result, np.ndarray) else result
