"""polars series in pandas' own types, and back. Neither way needs pyarrow."""

import json
from typing import Any

import numpy as np
import pandas as pd

from gelresid.data.columns import as_objects, with_gaps


def _from_extension(series: Any) -> Any:
    """Convert a type of another library's, which polars holds as a name and plain values."""
    name, values = series.dtype.ext_name(), series.ext.storage()
    if name == "pandas.period":
        dtype = pd.PeriodDtype(json.loads(series.dtype.ext_metadata())["freq"])
        return pd.arrays.PeriodArray(values.fill_null(pd.NaT.value).to_numpy(), dtype)
    if name == "pandas.interval":
        ends = (from_series(values.struct.field(end)) for end in ("left", "right"))
        closed = json.loads(series.dtype.ext_metadata())["closed"]
        return pd.arrays.IntervalArray.from_arrays(*ends, closed)
    return from_series(values)


def from_series(series: Any) -> Any:
    """Convert a series to an array of NumPy's or pandas'."""
    dtype, kind = series.dtype, type(series.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(series.to_list(), dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(series.to_list())
    if kind == "Extension":
        return _from_extension(series)
    if kind in ("Int128", "UInt128", "Object") or dtype.is_nested():
        return as_objects(series.to_list())
    if dtype.is_integer() and series.null_count():
        return with_gaps(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    if kind == "Datetime" and dtype.time_zone:
        return pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(dtype.time_zone).array
    return series.to_numpy()


def from_frame(frame: Any) -> pd.DataFrame:
    """Convert a frame, eager or lazy."""
    return pd.DataFrame({series.name: from_series(series) for series in frame.lazy().collect()})


def own_memory(data: Any) -> Any:
    """Copy a frame or a series, whose clones may share memory with the user's arrays.

    A lazy frame is run once, as a second run need not give its rows in the same order.
    """
    if hasattr(data, "collect"):
        return own_memory(data.collect()).lazy()
    # In their own order polars would hand the rows back without copying them.
    return data.reverse().reverse()


def to_series(name: str, values: pd.Series) -> Any:
    """Give a converted column the polars type that it came from."""
    import polars as pl

    dtype = values.dtype
    if isinstance(dtype, pd.DatetimeTZDtype):
        instants = to_series(name, values.dt.tz_convert(None)).dt.replace_time_zone("UTC")
        return instants.dt.convert_time_zone(str(dtype.tz))
    if dtype.kind in "mM":
        # polars has no unit of seconds, so only its dates arrive in that one.
        days = dtype == np.dtype("datetime64[s]")
        return pl.Series(name, values.to_numpy().astype("datetime64[D]" if days else dtype))
    if dtype.kind in "iuf":
        numbers = values.to_numpy(getattr(dtype, "numpy_dtype", dtype), na_value=0)
        return pl.Series(name, numbers).scatter(np.flatnonzero(values.isna()), None)
    items = values.astype(object).where(values.notna(), None).tolist()
    if isinstance(dtype, pd.CategoricalDtype):
        labels = pl.Enum(dtype.categories.tolist()) if dtype.ordered else pl.Categorical()
        return pl.Series(name, items, labels)
    return pl.Series(name, items, strict=False)
