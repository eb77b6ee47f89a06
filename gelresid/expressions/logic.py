"""Comparisons and conditions. A condition that is undefined in some rows is doubles with NaN."""

import datetime
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gelresid import checks
from gelresid.data import columns
from gelresid.data.column_types import distinct, kind_of
from gelresid.exceptions import DataError
from gelresid.expressions.nodes import Apply, Column, Shift

# A column with more distinct whole numbers than this is a measurement, not a set of codes.
_MOST_CODES = 100


def undefined_where(result: Any, *operands: Any) -> Any:
    """Put NaN in a condition wherever one of its operands is missing."""
    absent = False
    for operand in operands:
        absent = absent | np.asarray(pd.isna(operand))
    return np.where(absent, np.nan, result)[()] if np.any(absent) else result


def _comparable(value: Any, other: Any, equality: bool) -> Any:
    if type(value) is datetime.date:
        return pd.Timestamp(value)
    if isinstance(value, list | tuple):
        return np.asarray(value)
    if not isinstance(value, pd.Series):
        return value
    value = value.reset_index(drop=True)
    if (
        isinstance(value.dtype, pd.PeriodDtype)
        and kind_of(other) == "date"
        and not isinstance(getattr(other, "dtype", other), pd.PeriodDtype | pd.Period)
    ):
        return value.dt.to_timestamp()
    if isinstance(value.dtype, pd.CategoricalDtype):
        return value.astype(object) if equality and np.ndim(other) else value
    return columns.plain(value, "the operand") if kind_of(value) != "date" else value


def comparison(test: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Make a test such as ``operator.lt`` work on columns of any kind."""
    equality = test in (operator.eq, operator.ne)

    def compare(left: Any, right: Any) -> Any:
        sides = _comparable(left, right, equality), _comparable(right, left, equality)
        if not equality:
            # Long integers with gaps are objects, and None has no order.
            sides = tuple(_orderable(side) for side in sides)
        return np.asarray(test(*sides), dtype=bool)[()]

    return compare


def _orderable(side: Any) -> Any:
    if isinstance(side, np.ndarray) and side.dtype == object:
        return pd.Series(side, dtype=object, copy=True)
    return side


def members(values: Any) -> list[Any]:
    """List the items of a set, a vector or a single value."""
    if isinstance(values, list | tuple | set | frozenset | dict):
        return list(values)
    return values.tolist() if np.ndim(values) == 1 else np.ravel(values).tolist()


def is_in(x: Any, values: Any) -> Any:
    """Tell whether each value is one of some others."""
    series, wanted = pd.Series(x if np.ndim(x) else [x]), members(values)
    if series.dtype.kind == "b":
        series = series.astype(float)
    if series.dtype.kind in "mM" or isinstance(series.dtype, pd.PeriodDtype):
        wanted = pd.Series(wanted).astype(series.dtype)
    elif series.dtype.kind in "iuf":
        wanted = [int(v) if isinstance(v, bool | np.bool_) else v for v in wanted]
    found = series.isin(wanted).to_numpy(dtype=bool)
    return found if np.ndim(x) else found[0]


def numpy_is_in(x: Any, values: Any, *given: Any, **named: Any) -> Any:
    """Give ``np.isin``, which by itself would find no date among texts."""
    if isinstance(x, pd.Series) and kind_of(x) == "date":
        x, values = is_in(x, values), [True]
    return np.isin(x, values, *given, **named)


def is_missing(x: Any) -> Any:
    """Tell whether each value is missing."""
    return np.asarray(pd.isna(x))[()]


def is_present(x: Any) -> Any:
    """Tell whether each value is not missing."""
    return ~is_missing(x)


def negation(x: Any) -> Any:
    """Give R's ``!``: any number but zero is true."""
    return undefined_where(np.equal(x, 0), x)


def both(a: Any, b: Any) -> Any:
    """Give R's ``&``, which is false if either side is, whatever the other."""
    false = np.equal(a, 0) | np.equal(b, 0)
    return undefined_where(~false, np.where(false, 0.0, a * 0.0 + b * 0.0))


def either(a: Any, b: Any) -> Any:
    """Give R's ``|``, which is true if either side is, whatever the other."""
    return negation(both(negation(a), negation(b)))


def choose(test: Any, yes: Any, no: Any) -> Any:
    """Give R's ``ifelse``, for numbers or labels."""
    test = columns.as_numbers(test, "the condition")
    branches = [np.asarray(branch) for branch in (yes, no)]
    if any(branch.dtype.kind in "OSU" for branch in branches):
        branches = [branch.astype(object) for branch in branches]
    chosen = np.where(np.not_equal(test, 0), *branches)
    if np.isnan(test).any():
        chosen = np.where(
            np.isnan(test), np.nan, chosen if chosen.dtype.kind in "biuf" else chosen.astype(object)
        )
    return (
        columns.plain(pd.Series(chosen), "the result")
        if chosen.dtype == object and chosen.ndim == 1
        else chosen[()]
    )


def fill(x: Any, value: Any) -> Any:
    """Replace missing values."""
    if kind_of(x) == "categorical" and np.ndim(value) == 0:
        return (x if value in x.cat.categories else x.cat.add_categories([value])).fillna(value)
    if kind_of(x) == "date":
        return x.fillna(value)
    return choose(is_missing(x), value, x)


def _family(value: Any) -> str:
    """Say whether values are compared as numbers, as text or as dates."""
    if (kind := kind_of(value)) == "categorical":
        kind = kind_of(value.dtype.categories)
    return "number" if kind == "boolean" else kind


def _require_same_family(label: str, values: Any, other: Any) -> None:
    own, theirs = _family(values), _family(other)
    if own == theirs or {own, theirs} == {"date", "text"}:
        return
    present, others = distinct(values), distinct(other)
    if not present or not others or (np.ndim(other) == 0 and others[0] in present):
        return
    if own == "text" and kind_of(values) == "text":
        columns.refuse_hidden_numbers(present, label)
    words = {"number": "numbers", "text": "labels", "date": "dates"}
    raise DataError(
        f"{label!r} holds {words[own]}, such as {present[0]!r}, which never equal or order with "
        f"{words[theirs]} such as {others[0]!r}. Compare it with one of its own values"
        f"{', without quotes' if own == 'number' else ', in quotes'}."
    )


def _absent_levels(values: Any, wanted: Sequence[Any], is_column: bool) -> list[Any]:
    """List the wanted values that do not occur among labels or codes."""
    family = _family(values)
    if family == "date":
        dates = (
            pd.Series(values).astype(values.dtype.categories.dtype)
            if kind_of(values) == "categorical"
            else values
        )
        return [value for value in wanted if not np.any(dates == value)]
    if kind_of(values) in ("number", "boolean") and not is_column:
        return []
    present = set(distinct(values))
    if kind_of(values) == "number" and (len(present) > _MOST_CODES or any(v % 1 for v in present)):
        return []
    return [value for value in wanted if not pd.isna(value) and value not in present]


def check_comparison(node: Apply, operands: Sequence[Any], levels: bool) -> str | None:
    """Refuse to compare unlike kinds; with ``levels``, describe those that no row has."""
    membership = node.function.compares == "membership"
    side = 0 if node.arguments[0].has_rows or membership else 1
    subject, values, other = node.arguments[side], operands[side], operands[1 - side]
    if np.ndim(values) != 1 or other is None:
        return None
    listed = not node.arguments[1 - side].has_rows and (membership or np.ndim(other) == 0)
    wanted = (members(other) if membership else [other]) if listed else []
    for item in {type(item): item for item in wanted}.values() if listed else [other]:
        _require_same_family(subject.label, values, item)
    if node.function.compares == "order":
        _require_order(subject.label, values, wanted)
        if (
            levels
            and kind_of(values) == "text"
            and all(columns.NUMERAL.fullmatch(str(v)) for v in distinct(values))
        ):
            return (
                f"In {node.label}, {subject.label!r} holds numbers as text, which are ordered "
                "letter by letter. Convert it with as.numeric()."
            )
        return None
    if (
        levels
        and not listed
        and _family(values) == _family(other) == "text"
        and not set(distinct(values)) & set(distinct(other))
    ):
        return f"In {node.label}, the two sides have no label in common. Check their spelling."
    variable = subject.operand if isinstance(subject, Shift) else subject
    if not levels or not (absent := _absent_levels(values, wanted, isinstance(variable, Column))):
        return None
    hint = checks.suggestion(
        str(absent[0]),
        [f"{v:g}" if isinstance(v, float) else str(v) for v in distinct(values)[:1000]],
    )
    return (
        f"In {node.label}, {subject.label!r} is never {checks.listing(absent)} in the rows in use, "
        f"so that comparison is the same in every row. {hint}"
    )


def _require_order(label: str, values: Any, wanted: Sequence[Any]) -> None:
    if kind_of(values) != "categorical":
        return
    levels = values.dtype.categories.tolist()
    if not values.dtype.ordered:
        raise DataError(
            f"The levels of {label!r} have no order. Make it an ordered categorical, or in polars "
            "an Enum."
        )
    if wanted and wanted[0] not in levels:
        hint = checks.suggestion(str(wanted[0]), [str(level) for level in levels])
        raise DataError(f"{wanted[0]!r} is not a level of {label!r}. {hint}")
