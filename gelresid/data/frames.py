"""The containers that data arrive in, as pandas objects that later edits cannot reach."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gelresid.exceptions import DataError

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def library_of(data: Any) -> str:
    """Name the package that an object's type comes from."""
    return type(data).__module__.partition(".")[0]


def _from_polars(series: Any) -> Any:
    kind = type(series.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(series.to_list(), categories=series.dtype.categories.to_list())
    return pd.Categorical(series.to_list()) if kind == "Categorical" else series.to_numpy()


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    columns = {name: plain_array(values) for name, values in data.items()}
    lengths = {name: len(values) for name, values in columns.items() if hasattr(values, "__len__")}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns must have one length, but have {lengths}. Trim or pad them.")
    try:
        return pd.DataFrame(columns)
    except (ValueError, TypeError) as error:
        raise DataError(f"Give each column as a one-dimensional array: {error}") from error


def plain_array(values: Any) -> Any:
    """Convert a polars series or masked array; leave anything else as it is."""
    if library_of(values) == "polars" and hasattr(values, "dtype"):
        return _from_polars(values)
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float if values.dtype.kind in "biuf" else object), np.nan)
    return values


def snapshot(data: Any) -> pd.DataFrame:
    """Take a private pandas copy of a table."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not _COPY_ON_WRITE)
    if library_of(data) == "polars" and hasattr(data, "lazy"):
        return pd.DataFrame({s.name: _from_polars(s) for s in data.lazy().collect()})
    if library_of(data) == "pyarrow" and hasattr(data, "column_names"):
        return data.to_pandas()
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data, copy=True)
    raise DataError(
        f"data must be a pandas or polars data frame or a dict of arrays, not "
        f"{type(data).__name__}. For bare matrices use GELModel.from_arrays."
    )


def column_names(frame: pd.DataFrame) -> dict[str, list[Any]]:
    """Map each column's name, as text, to the labels that bear it."""
    names: dict[str, list[Any]] = {}
    for label in frame.columns.tolist():
        names.setdefault(str(label), []).append(label)
    return names


def align(values: Any, index: pd.Index, label: str) -> pd.Series:
    """Line up a separate array with the rows of the data: a Series by label, the rest by order."""
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if not (values.index.is_unique and index.is_unique and index.isin(values.index).all()):
            raise DataError(
                f"The index of {label} does not match the data's. Align them, or pass "
                ".to_numpy() to match rows by position."
            )
        values = values.reindex(index)
    values = plain_array(values)
    if np.shape(values) != (len(index),):
        raise DataError(
            f"{label} must have one value for each of the {len(index):,} rows of the data, "
            f"but has shape {np.shape(values)}."
        )
    return pd.Series(getattr(values, "array", values), index=index, copy=True)
