"""The columns of numbers in a moment function's data, found and replaced in any container."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gelresid.data import columns, frames
from gelresid.data.canonical import canonical
from gelresid.data.column_types import kind_of
from gelresid.numerics.arrays import FloatArray


def _members(data: Any) -> list[tuple[Any, Any]] | None:
    """List the parts of a container by key, or give None for what has no parts."""
    if isinstance(data, Mapping):
        return list(data.items())
    if isinstance(data, tuple | list):
        return list(enumerate(data)) if data and np.ndim(frames.plain_array(data[0])) else None
    if isinstance(data, np.ndarray):
        if data.dtype.names:
            return [(name, data[name]) for name in data.dtype.names]
        return list(enumerate(data.T)) if data.ndim == 2 else None
    if isinstance(data, pd.DataFrame):
        return [(name, data[name]) for name in data.columns if data[name].ndim == 1]
    if hasattr(data, "with_columns"):
        return [(series.name, series) for series in data.lazy().collect()]
    return list(enumerate(data.columns)) if hasattr(data, "column_names") else None


def number_columns(data: Any) -> Iterator[tuple[tuple[Any, ...], FloatArray]]:
    """Give each column of numbers that varies, with the keys that lead to it."""
    if (members := _members(data)) is not None:
        for key, member in members:
            yield from (((key, *keys), column) for keys, column in number_columns(member))
        return
    values = frames.plain_array(data)
    vectors = list | tuple | np.ndarray | pd.Series | pd.api.extensions.ExtensionArray
    if isinstance(values, vectors) and getattr(values, "ndim", 1) == 1 and len(values):
        series = canonical(pd.Series(values))
        if kind_of(series) == "number" and np.ptp(column := columns.as_numbers(series)) > 0:
            yield (), column


def _like(old: Any, column: FloatArray) -> Any:
    """Put numbers in the kind of vector that others were in."""
    if isinstance(old, pd.Series):
        return pd.Series(column, old.index, name=old.name)
    if frames.library_of(old) == "polars":
        return type(old)(old.name, column)
    if frames.library_of(old) == "pyarrow":
        import pyarrow as pa

        return pa.chunked_array([column]) if hasattr(old, "chunks") else pa.array(column)
    return column.tolist() if isinstance(old, list | tuple) else column


def with_column(data: Any, keys: tuple[Any, ...], column: FloatArray) -> Any:
    """Copy a container, with the column that some keys lead to replaced."""
    if not keys:
        return _like(data, column)
    key = keys[0]
    if hasattr(data, "with_columns"):
        return data.with_columns(**{key: column})
    new = with_column(data[..., key] if _is_matrix(data) else data[key], keys[1:], column)
    if hasattr(data, "column_names"):
        return data.set_column(key, data.column_names[key], new)
    if isinstance(data, np.ndarray):
        return _with_numbers(data, key, new)
    if isinstance(data, pd.DataFrame):
        copied: Any = data.copy(deep=False)
    else:
        copied = dict(data) if isinstance(data, Mapping) else list(data)
    copied[key] = new
    return copied


def _is_matrix(data: Any) -> bool:
    return isinstance(data, np.ndarray) and not data.dtype.names


def _with_numbers(array: np.ndarray, key: Any, numbers: FloatArray) -> np.ndarray:
    """Copy a matrix or a structured array, with room for fractions in the part that is replaced."""
    if not (names := array.dtype.names):
        copied = array.astype(object if array.dtype == object else float)
        copied[..., key] = numbers
        return copied
    fields = [(n, float, array.dtype[n].shape) if n == key else (n, array.dtype[n]) for n in names]
    copied = array.astype(fields)
    copied[key] = numbers
    return copied
