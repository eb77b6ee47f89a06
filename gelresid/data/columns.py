"""One column at a time: its missing values, its plain form, and text that hides numbers."""

import datetime
import decimal
import numbers
import re
from typing import Any

import numpy as np
import pandas as pd

from gelresid.checks import counted
from gelresid.exceptions import DataError
from gelresid.limits import MAX_MAGNITUDE
from gelresid.numerics.arrays import BoolArray, frozen

# Doubles tell whole numbers apart up to here.
LARGEST_EXACT = 2**53
NUMERAL = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_NUMBER_LIKE = re.compile(r"[\s$€£¥(<>+\u2212-]*[.,]?\d[\d\s.,'’]*(?:[eE][+-]?\d+)?[\s%$€£¥)]*")
_MISSING_CODES = re.compile(r"\s*(?:\.[a-z]?|n/?a|nan|null|none|-+|#n/a|\?)?\s*", re.IGNORECASE)


def as_objects(items: Any) -> np.ndarray:
    """Put items in a vector, even if each is itself a sequence."""
    return np.fromiter(items, object, len(items))


def with_gaps(integers: np.ndarray, absent: BoolArray) -> Any:
    """Mask the absent ones of some integers; as doubles with NaN, long ones would be rounded."""
    return pd.arrays.IntegerArray(integers, absent, copy=True)


def as_periods_of_a_day(dates: np.ndarray) -> Any:
    """Give NumPy's or Python's dates as periods, which reach further than time stamps do."""
    return pd.arrays.PeriodArray(dates.astype("datetime64[D]").view(np.int64), pd.PeriodDtype("D"))


def surely_finite(values: np.ndarray) -> bool:
    """Clear doubles in one pass, unless one is NaN, infinite or near the limit on size."""
    if values.dtype != float:
        return False
    flat = values.ravel(order="K")
    # Unlike the @ operator, vdot never warns of overflow.
    return bool(np.vdot(flat, flat) < MAX_MAGNITUDE**2)


def missing_rows(values: Any) -> BoolArray | None:
    """Mark the rows of a column, or of a matrix, that hold a missing value; None if none does."""
    if isinstance(values, pd.Series) and values.dtype.kind == "f":
        # Nullable and Arrow floats can hold a NaN that they do not count as missing.
        plain = isinstance(values.dtype, np.dtype)
        values = values.to_numpy() if plain else values.to_numpy(float, na_value=np.nan)
    if isinstance(values, np.ndarray) and surely_finite(values):
        return None
    absent: Any = np.asarray(pd.isna(getattr(values, "array", values)))
    absent = absent.any(axis=1) if absent.ndim == 2 else absent
    return absent if absent.any() else None


def is_real(value: Any) -> bool:
    """Tell whether a single value is a number or a truth value."""
    return isinstance(value, numbers.Real | decimal.Decimal | np.bool_)


def _as_periods(objects: np.ndarray) -> pd.Series | None:
    """Give days or periods their own type, in which they compare by time and not as text."""
    kinds = {type(value) for value in objects[~pd.isna(objects)]}
    try:
        if kinds == {datetime.date}:
            return pd.Series(pd.DatetimeIndex(objects).to_period("D"))
        return pd.Series(pd.PeriodIndex(objects)) if kinds == {pd.Period} else None
    except (TypeError, ValueError):
        return None


def _from_objects(objects: np.ndarray, exact: bool) -> Any:
    absent = pd.isna(objects)
    present = objects[~absent] if absent.any() else objects
    kind = pd.api.types.infer_dtype(present)
    if exact and kind in ("date", "period") and (periods := _as_periods(objects)) is not None:
        return periods
    if kind != "string" and all(map(is_real, present)):
        doubles = np.full(len(objects), np.nan)
        doubles[~absent] = present.astype(float)
        if kind == "boolean" and present is objects:
            return doubles.astype(bool)
        long = exact and kind in ("integer", "decimal") and (np.abs(doubles) >= LARGEST_EXACT).any()
        if not long or not np.isfinite(doubles[~absent]).all() or any(v != int(v) for v in present):
            return doubles
        present = np.fromiter(map(int, present), object, len(present))
        kind = "integer"
    elif kind != "string":
        present, kind = np.fromiter(map(str, present), object, len(present)), "string"
    filled = np.full(len(objects), None, object)
    filled[~absent] = present
    return filled if kind == "integer" else pd.Series(filled, dtype=object, copy=False)


def plain(values: Any, name: str, exact: bool = True) -> Any:
    """Give numbers and truth values as an array, and labels and dates as a series.

    Numbers become doubles and other objects text, but with ``exact`` long integers and periods
    stay as they are. A matrix is numbers.
    """
    if not isinstance(values, pd.Series):
        return frozen(np.asarray(values, dtype=float))
    kind = values.dtype.kind
    periods = exact and isinstance(values.dtype, pd.PeriodDtype)
    if isinstance(values.dtype, pd.CategoricalDtype) or kind in "mM" or periods:
        return pd.Series(values.array, copy=False)
    if kind == "c":
        raise DataError(f"Column {name!r} holds complex numbers. Use its real part or modulus.")
    if kind not in "biuf":
        result = _from_objects(values.to_numpy(dtype=object), exact)
    elif kind == "b" and not values.hasnans:
        result = values.to_numpy(dtype=bool)
    else:
        nullable = {} if isinstance(values.dtype, np.dtype) else {"na_value": np.nan}
        result = values.to_numpy(dtype=float, **nullable)
        if exact and kind in "iu" and (np.abs(result) >= LARGEST_EXACT).any():
            result = _from_objects(values.to_numpy(dtype=object), exact)
    return frozen(result) if isinstance(result, np.ndarray) else result


def take(values: Any, positions: Any) -> Any:
    """Pick rows of an array or a series by position; None picks all."""
    if positions is None:
        return values
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.iloc[positions].reset_index(drop=True)
    return values[positions]


def require_finite(values: Any, subject: str, remedy: str = "") -> None:
    """Report how many values are infinite or not numbers, if any are."""
    values = np.asarray(values)
    if surely_finite(values) or np.abs(values).max(initial=0) < MAX_MAGNITUDE:
        return
    if np.isfinite(values).all():
        raise DataError(
            f"{subject} reaches {np.abs(values).max():.3g}, past the limit of {MAX_MAGNITUDE:g}. "
            "Its squares could overflow. Rescale it."
        )
    flat = values.reshape(len(np.atleast_1d(values)), -1)
    counts = {"infinite": np.isinf(flat).any(axis=1).sum(), "NaN": np.isnan(flat).any(axis=1).sum()}
    found = " and ".join(f"{kind} in {counted(n, 'row')}" for kind, n in counts.items() if n)
    raise DataError(
        f"{subject} is {found} of {len(flat):,}. "
        + (remedy or "Remove those rows, or set the values behind them to NaN to drop them.")
    )


def require_bounded(values: Any, name: str) -> None:
    """Refuse a column that is infinite or too large, in the rows where it is not missing."""
    if isinstance(values, np.ndarray) and values.dtype == float and not surely_finite(values):
        require_finite(np.where(np.isnan(values), 0.0, values), f"Column {name!r}")


def refuse_hidden_numbers(values: Any, name: str) -> None:
    """Refuse text that is mostly numbers: whether it is a measurement or a code is unknown."""
    texts = [str(value) for value in pd.unique(np.asarray(values, dtype=object))]
    informative = [text for text in texts if not _MISSING_CODES.fullmatch(text)]
    if 2 * sum(bool(_NUMBER_LIKE.fullmatch(text)) for text in informative) <= len(informative):
        return
    unreadable = (text for text in texts if not NUMERAL.fullmatch(text))
    raise DataError(
        f"Column {name!r} holds numbers as text, such as {next(unreadable, texts[0])!r}. Convert "
        "it with pd.to_numeric, or read the file with decimal=, thousands= or na_values=. If the "
        f"values are labels, write C({name})."
    )


def as_numbers(values: Any, name: str = "the operand") -> Any:
    """Make an operand ready for arithmetic: booleans and integers become doubles, text fails."""
    if isinstance(values, int | float):
        return values
    if isinstance(values, pd.Series):
        values = plain(values, name, exact=False)
    elif not isinstance(values, np.ndarray):
        values = np.asarray(values)
    if values.dtype.kind in "biuf":
        return np.asarray(values, dtype=float)[()]
    objects = np.asarray(values, dtype=object).ravel()
    if values.dtype == object:
        present = objects[~pd.isna(objects)]
        if all(map(is_real, present)) and (values.ndim or len(present)):
            return _from_objects(objects, exact=False).astype(float).reshape(values.shape)[()]
        refuse_hidden_numbers([v for v in present if isinstance(v, str)], name)
    raise DataError(
        f"Numbers are needed, but {name!r} is of type {values.dtype}, with values such as "
        f"{str(objects[0] if len(objects) else '')[:60]!r}. Convert it to numbers, or use it as a "
        f"factor with C({name})."
    )
