"""The containers that data arrive in, as pandas objects that later edits cannot reach."""

from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gelresid.data import from_arrow, polars_types
from gelresid.data.columns import as_objects, with_gaps
from gelresid.exceptions import DataError


class Tabular(Protocol):
    """A polars frame or an Arrow table."""

    @property
    def schema(self) -> object: ...


#: What a model takes as data: a pandas or polars frame, an Arrow table, a dict of columns, or a
#: structured array.
Data: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike] | np.ndarray | Tabular


def library_of(data: Any) -> str:
    """Name the package that an object's type comes from."""
    return type(data).__module__.partition(".")[0]


def _as_column(values: Any) -> Any:
    """Give what pandas takes as one column: a vector, or a single value for every row."""
    values = plain_array(values)
    if isinstance(values, np.ndarray) and (values.ndim > 1 or values.dtype.names):
        return as_objects(values.tolist())
    if isinstance(values, pd.DataFrame):
        return as_objects(values.to_numpy().tolist())
    # NumPy would round long integers to doubles if one were missing.
    if isinstance(values, list) and any(value is None for value in values):
        return as_objects(values)
    return values


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    columns = {name: _as_column(values) for name, values in data.items()}
    vectors = {
        name: values
        for name, values in columns.items()
        if pd.api.types.is_list_like(values, allow_sets=False) and hasattr(values, "__len__")
    }
    if not all(isinstance(values, Mapping) for values in vectors.values()):
        vectors = {k: values for k, values in vectors.items() if not isinstance(values, Mapping)}
    lengths = {name: len(values) for name, values in vectors.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns must have one length, but have {lengths}. Trim or pad them.")
    if not vectors:
        return pd.DataFrame({name: as_objects([value]) for name, value in columns.items()})
    size = next(iter(lengths.values()))
    for name, values in columns.items():
        if name not in vectors and not np.isscalar(values):
            one_a_row = isinstance(values, Mapping) and len(values) == size
            columns[name] = values if one_a_row else as_objects([values] * size)
    try:
        return pd.DataFrame(columns)
    except (ValueError, TypeError) as error:
        raise DataError(f"Give each column as a one-dimensional array: {error}") from error


def own_memory(frame: pd.DataFrame) -> pd.DataFrame:
    """Copy a frame; even under copy-on-write it may share memory with the user's arrays."""
    frame = frame.copy(deep=True)
    frame.index = frame.index.copy(deep=True)
    for position in range(frame.shape[1]):
        if isinstance(stored_column(frame, position).dtype, pd.ArrowDtype):
            frame.isetitem(position, from_arrow.own_memory(frame.iloc[:, position].array))
    return frame


def _from_masked(values: np.ma.MaskedArray) -> Any:
    kind = values.dtype.kind
    if kind in "iu" and values.ndim == 1:
        return with_gaps(values.data, np.ma.getmaskarray(values))
    wide = float if kind in "biu" else object
    return np.ma.filled(values if kind == "f" else values.astype(wide), np.nan)


def plain_array(values: Any) -> Any:
    """Convert a polars series, an Arrow array or a masked array; leave anything else as it is."""
    if library_of(values) == "polars" and hasattr(values, "dtype"):
        return polars_types.from_series(values)
    if library_of(values) == "pyarrow" and hasattr(values, "null_count"):
        return from_arrow.from_array(values)
    return _from_masked(values) if isinstance(values, np.ma.MaskedArray) else values


def snapshot(data: Any) -> pd.DataFrame:
    """Take a private pandas copy of a table."""
    if isinstance(data, pd.DataFrame):
        return own_memory(data)
    if library_of(data) == "polars" and hasattr(data, "lazy"):
        return polars_types.from_frame(data)
    if library_of(data) == "pyarrow" and hasattr(data, "column_names"):
        return from_arrow.from_table(data)
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _from_mapping({name: data[name] for name in data.dtype.names})
    if isinstance(data, pd.Series):
        raise DataError("A Series is not a table. Take a row as data.iloc[[0]], or use to_frame().")
    raise DataError(
        f"data must be a pandas or polars data frame, an Arrow table or a dict of arrays, not "
        f"{type(data).__name__}. For bare matrices use GELModel.from_arrays."
    )


def column_names(frame: pd.DataFrame) -> dict[str, list[int]]:
    """Map each column's name, as text, to the positions of the columns that bear it."""
    names: dict[str, list[int]] = {}
    for position, label in enumerate(frame.columns.tolist()):
        names.setdefault(str(label), []).append(position)
    return names


def stored_column(frame: pd.DataFrame, position: int) -> Any:
    """Give a column as pandas holds it, to be read only.

    Making a Series of it costs more than all the arithmetic on a thousand rows. pandas has no
    public way round that, so its own accessor is used for as long as it has one.
    """
    if (accessor := getattr(pd.DataFrame, "_get_column_array", None)) is not None:
        return accessor(frame, position)
    return frame.iloc[:, position].values


def has_labels_of(values: pd.Series, index: pd.Index) -> bool:
    """Tell whether a series has one value for each label of an index."""
    own = values.index
    if own.equals(index):
        return True
    comparable = own.nlevels == index.nlevels and own.is_unique and index.is_unique
    return comparable and bool(index.isin(own).all())


def align(values: Any, index: pd.Index, label: str) -> pd.Series:
    """Line up a separate array with the rows of the data: a Series by label, the rest by order."""
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if not has_labels_of(values, index):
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
