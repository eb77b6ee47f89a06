"""One column at a time: its missing values, its plain form, and text that hides numbers."""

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

_NUMBER_LIKE = re.compile(r"[\s$€£¥(<>+\u2212-]*[.,]?\d[\d\s.,'’]*(?:[eE][+-]?\d+)?[\s%$€£¥)]*")
_MISSING_CODES = re.compile(r"\s*(?:\.[a-z]?|n/?a|nan|null|none|-+|#n/a|\?)?\s*", re.IGNORECASE)


def missing_rows(values: Any) -> BoolArray:
    """Mark the rows of a column, or of a matrix, that hold a missing value."""
    if isinstance(values, pd.Series) and values.dtype.kind == "f":
        # Nullable and Arrow floats can hold a NaN that they do not count as missing.
        plain = isinstance(values.dtype, np.dtype)
        return np.isnan(values.to_numpy() if plain else values.to_numpy(float, na_value=np.nan))
    absent = pd.isna(getattr(values, "array", values))
    return absent if absent.ndim == 1 else absent.any(axis=1)


def _holds_numbers(values: np.ndarray) -> bool:
    return all(isinstance(value, numbers.Real | decimal.Decimal | np.bool_) for value in values)


def _plain(values: pd.Series, name: str) -> Any:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.array.remove_unused_categories()
    if values.dtype.kind == "c":
        raise DataError(f"Column {name!r} holds complex numbers. Use its real part or modulus.")
    if values.dtype.kind in "biuf":
        return values.to_numpy(dtype=bool if values.dtype.kind == "b" else float)
    if values.dtype.kind in "mM":
        return values.array
    objects = values.to_numpy(dtype=object)
    if pd.api.types.infer_dtype(objects) == "string":
        return objects
    if _holds_numbers(objects):
        return objects.astype(bool if pd.api.types.infer_dtype(objects) == "boolean" else float)
    return objects.astype(str).astype(object)


def clean(values: Any, keep: BoolArray | None, name: str) -> Any:
    """Give the kept rows as doubles, booleans, text or a categorical without unused levels."""
    if not isinstance(values, pd.Series):
        return frozen(np.asarray(values if keep is None else values[keep], dtype=float))
    plain = _plain(values if keep is None else values[keep], name)
    if isinstance(plain, np.ndarray):
        if plain.dtype.kind == "f":
            require_finite(plain, f"Column {name!r}")
        # Before version 3, pandas cannot compare text that is read-only.
        plain = plain.copy() if plain.dtype == object else frozen(plain)
    return pd.Series(plain, name=name, dtype=plain.dtype, copy=False)


def require_finite(values: Any, subject: str, remedy: str = "") -> None:
    """Report how many values are infinite or not numbers, if any are."""
    values = np.asarray(values)
    if np.min(values, initial=0) > -MAX_MAGNITUDE and np.max(values, initial=0) < MAX_MAGNITUDE:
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


def refuse_hidden_numbers(values: Any, name: str) -> None:
    """Refuse text that is mostly numbers: whether it is a measurement or a code is unknown."""
    texts = [str(value) for value in pd.unique(np.asarray(values, dtype=object))]
    informative = [text for text in texts if not _MISSING_CODES.fullmatch(text)]
    if 2 * sum(bool(_NUMBER_LIKE.fullmatch(text)) for text in informative) <= len(informative):
        return
    unreadable = (text for text in texts if not re.fullmatch(r"[+-]?\d+\.?\d*(e[+-]?\d+)?", text))
    raise DataError(
        f"Column {name!r} holds numbers as text, such as {next(unreadable, texts[0])!r}. Convert "
        "it with pd.to_numeric, or read the file with decimal=, thousands= or na_values=. If the "
        f"values are labels, write C({name})."
    )


def as_numbers(values: Any, name: str | None = None) -> Any:
    """Make an operand ready for arithmetic: booleans and integers become doubles, text fails."""
    if isinstance(values, int | float):
        return values
    if not hasattr(values, "dtype"):
        values = np.asarray(values)
    if values.dtype.kind in "biuf":
        return values if values.dtype == float else values.astype(float)
    objects = np.asarray(values, dtype=object).ravel()
    if values.dtype == object and _holds_numbers(objects):
        return values.astype(float)
    name = name or str(getattr(values, "name", None) or "the operand")
    if values.dtype == object:
        refuse_hidden_numbers(objects, name)
    raise DataError(
        f"Numbers are needed, but {name!r} is of type {values.dtype}, with values such as "
        f"{str(objects[0])!r}. Convert it to numbers, or use it as a factor with C({name})."
    )
