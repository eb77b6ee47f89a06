"""The one pandas type that stands for each kind of column, however pandas was storing it.

============================  ============================================
column                        type
============================  ============================================
fractional numbers            NumPy's floats of the same width, with NaN
integers and truth values     NumPy's; with gaps, masked ones or objects
labels with listed levels     a categorical, ordered or not
time stamps and durations     ``datetime64``, with any zone; ``timedelta64``
dates held by Arrow           periods of a day
lists and records             text
anything else                 text or Python objects
============================  ============================================

Columns of polars and Arrow containers are in these types as soon as they are copied.
"""

import numpy as np
import pandas as pd

from gelresid.data import from_arrow


def canonical(values: pd.Series) -> pd.Series:
    """Undo a column's Arrow, sparse or masked storage, and keep all that its type says."""
    dtype = values.dtype
    if isinstance(dtype, pd.ArrowDtype):
        array = from_arrow.from_array(values.array.__arrow_array__())
    elif isinstance(dtype, pd.CategoricalDtype) and isinstance(
        dtype.categories.dtype, pd.ArrowDtype
    ):
        levels = from_arrow.as_levels(dtype.categories.array.__arrow_array__())
        array = pd.Categorical.from_codes(values.cat.codes, pd.Index(levels), dtype.ordered)
    elif isinstance(dtype, pd.SparseDtype):
        array = _dense(values)
    elif dtype.kind == "f" and not isinstance(dtype, np.dtype):
        array = values.to_numpy(getattr(dtype, "numpy_dtype", float), na_value=np.nan)
    else:
        array = None
    if array is not None:
        values = pd.Series(array, values.index, array.dtype, values.name, copy=False)
    return _nested_as_text(values) if values.dtype == object else values


def _nested_as_text(values: pd.Series) -> pd.Series:
    """Give lists and records, which cannot be hashed, as labels that can."""
    objects = values.to_numpy()
    present = (v for v in objects if not (pd.api.types.is_scalar(v) and pd.isna(v)))
    if not isinstance(next(present, None), list | dict | np.ndarray):
        return values
    texts = [str(v.tolist() if isinstance(v, np.ndarray) else v) for v in objects]
    labels = np.array(texts, dtype=object)
    labels[pd.isna(objects)] = None
    return pd.Series(labels, values.index, object, values.name)


def _dense(values: pd.Series) -> np.ndarray:
    """Fill a sparse column in; integers and truth values have no room for a missing value."""
    subtype = values.dtype.subtype
    return np.asarray(values.array, object if subtype.kind in "biu" and values.hasnans else subtype)


def canonical_index(index: pd.Index) -> pd.Index:
    """Give an index of times that Arrow holds the type of any other index of times."""
    if not isinstance(index.dtype, pd.ArrowDtype) or index.dtype.kind not in "mM":
        return index
    return pd.Index(canonical(index.to_series()), name=index.name)
