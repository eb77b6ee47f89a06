"""Frames and columns in a form that a file can hold: whatever has none there becomes text."""

from typing import Any

import numpy as np
import pandas as pd

from gelresid import checks
from gelresid.data import frames, polars_types
from gelresid.exceptions import DataWarning, StorageError, warn
from gelresid.storage import codec


def _as_text(values: pd.Series) -> Any:
    """Give labels as text, with their missing values and any order of levels."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = [str(level) for level in values.dtype.categories]
        if len(set(levels)) == len(levels):
            return values.array.rename_categories(levels)
    objects = values.to_numpy(dtype=object)
    texts = [
        None if absent else str(v) for v, absent in zip(objects, pd.isna(objects), strict=True)
    ]
    return np.array(texts, dtype=object)


def as_polars(frame: pd.DataFrame, as_stored: bool) -> Any:
    """Give a moment function back its polars frame.

    With ``as_stored``, polars infers each column's type, as it did for files of formats 1 to 3.
    """
    try:
        import polars
    except ImportError as error:
        raise StorageError(
            "This model's moment function takes a polars frame. Install polars."
        ) from error
    columns = (frame.astype(object) if as_stored else frame).items()
    return polars.DataFrame([polars_types.to_series(str(name), v) for name, v in columns])


class Converter:
    """Converts what must be, and remembers its names."""

    def __init__(self) -> None:
        self.converted: dict[str, None] = {}

    def _values(self, values: pd.Series, name: object) -> pd.Series:
        values = values.reset_index(drop=True).rename(None)
        if codec.reads_back(values):
            return values
        self.converted[str(name)] = None
        texts = _as_text(values)
        return pd.Series(texts, dtype=texts.dtype)

    def _name(self, name: object) -> object:
        return name if codec.reads_back(name) else str(name)

    def _index(self, index: pd.Index, title: str) -> pd.Index:
        if codec.reads_back(index):
            return index
        anonymous = index.set_names([None] * index.nlevels)
        levels = [anonymous.get_level_values(level).to_series() for level in range(index.nlevels)]
        levels = [pd.Index(self._values(level, title), tupleize_cols=False) for level in levels]
        index, names = (
            levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels),
            index.names,
        )
        return index.set_names([self._name(name) for name in names])

    def __call__(self, value: Any) -> Any:
        """Convert a frame or a series, and leave anything else as it is."""
        if frames.library_of(value) == "polars" and hasattr(value, "lazy"):
            value = frames.snapshot(value)
        if not isinstance(value, pd.DataFrame | pd.Series) or codec.reads_back(value):
            return value
        index = self._index(value.index, "the index")
        if isinstance(value, pd.Series):
            return self._values(value, value.name).set_axis(index).rename(self._name(value.name))
        parts = {i: self._values(column, name) for i, (name, column) in enumerate(value.items())}
        frame = pd.DataFrame(parts, index=pd.RangeIndex(len(value))).set_axis(index)
        return frame.set_axis(self._index(value.columns, "the column names"), axis=1)

    def report(self) -> None:
        """Warn of what was converted."""
        if self.converted:
            warn(
                f"The objects in {checks.listing(self.converted)} can be saved only as text.",
                DataWarning,
            )
