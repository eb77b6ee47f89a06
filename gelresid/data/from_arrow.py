"""Arrow arrays and tables in pandas' own types.

pyarrow is optional, and is imported only once one of its objects has been met.
"""

from typing import Any

import numpy as np
import pandas as pd

from gelresid.data.columns import as_objects, as_periods_of_a_day, with_gaps


def _merged_levels(lists: list[list[Any]]) -> tuple[list[Any], bool]:
    """Join the levels of several chunks, and tell whether one chunk settles the order of all."""
    longest = max(lists, key=len)
    ranks = {level: rank for rank, level in enumerate(longest)}
    places = ([ranks.get(level, -1) for level in levels] for levels in lists)
    if all(-1 not in own and own == sorted(own) for own in places):
        return longest, True
    return list(dict.fromkeys(level for levels in lists for level in levels)), False


def _categorical(array: Any) -> pd.Categorical:
    """Convert a dictionary array, whose chunks may each have levels of their own."""
    import pyarrow as pa

    chunks = array.chunks or [pa.array([], array.type)]
    # A dictionary may repeat a value or hold a null, which pandas' categories may not.
    labels = [pd.Series(as_levels(chunk.dictionary), copy=False) for chunk in chunks]
    levels, settled = _merged_levels([own.dropna().drop_duplicates().tolist() for own in labels])
    categories = pd.Index(levels, tupleize_cols=False)
    codes = [
        np.append(categories.get_indexer(own), -1)[
            chunk.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        ]
        for chunk, own in zip(chunks, labels, strict=True)
    ]
    ordered = array.type.ordered and settled
    return pd.Categorical.from_codes(np.concatenate(codes), categories, ordered)


def as_levels(dictionary: Any) -> Any:
    """Convert the levels of a categorical: dates stay Python's, and no index takes float16."""
    import pyarrow as pa

    plain = pa.types.is_date(dictionary.type) or pa.types.is_float16(dictionary.type)
    return as_objects(dictionary.to_pandas().tolist()) if plain else from_array(dictionary)


def _expanded(chunk: Any) -> Any:
    """Undo a run-end encoding; Arrow's own decoder lacks many types."""
    rows = np.arange(chunk.offset, chunk.offset + len(chunk))
    return chunk.values.take(np.searchsorted(chunk.run_ends.to_numpy(), rows, side="right"))


def _converted(array: Any) -> Any:
    import pyarrow as pa

    kind, types = array.type, pa.types
    if types.is_run_end_encoded(kind):
        return _converted(pa.chunked_array(map(_expanded, array.chunks), kind.value_type))
    if types.is_dictionary(kind):
        return _categorical(array)
    if types.is_integer(kind) and array.null_count:
        return with_gaps(array.fill_null(0).to_numpy(), array.is_null().to_numpy())
    if types.is_date(kind):
        return as_periods_of_a_day(array.to_numpy())
    if types.is_time64(kind):
        # Python's times end at microseconds.
        array = array.cast(pa.time64("us"), safe=False)
    elif str(kind) == "extension<arrow.bool8>":
        array = array.cast(pa.int8()).cast(pa.bool_())
    values = array.to_pandas()
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def from_array(array: Any) -> Any:
    """Convert an array, in one chunk or several, to one of NumPy's or pandas'."""
    import pyarrow as pa

    array = array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])
    try:
        return _converted(array)
    except (LookupError, NotImplementedError, TypeError, ValueError):
        # A column of a type that pandas lacks must not keep the others from being read.
        return as_objects([value if value.is_valid else None for value in array])


def own_memory(values: Any) -> Any:
    """Copy the numbers or codes of pandas' Arrow array, which may lie in an array of NumPy's."""
    import pyarrow as pa

    array = values.__arrow_array__()
    if not (pa.types.is_primitive(array.type) or pa.types.is_dictionary(array.type)):
        return values
    # Joining the chunks would merge their dictionaries, and lose the order of the levels.
    chunks = [pa.concat_arrays([chunk]) for chunk in array.chunks]
    return type(values)(pa.chunked_array(chunks, array.type))


def from_table(table: Any) -> pd.DataFrame:
    """Convert a table or a record batch, with any index that pandas has stored in it."""
    stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
    levels = [name for name in stored if name in table.column_names]
    kept = [i for i, name in enumerate(table.column_names) if name not in levels]
    rows = pd.RangeIndex(table.num_rows)
    frame = pd.DataFrame({i: from_array(table.column(i)) for i in kept}, rows, copy=True)
    frame.columns = _column_labels(table, [table.column_names[i] for i in kept])
    index = table.select(levels).to_pandas().index.copy(deep=True) if stored else rows
    return frame.set_axis(index if len(index) == len(rows) else rows)


def _column_labels(table: Any, names: list[str]) -> list[Any]:
    """Give back the numbers of columns that pandas had numbered; Arrow's names are all text."""
    axes = (table.schema.pandas_metadata or {}).get("column_indexes", [])
    numbered = [axis["numpy_type"] for axis in axes] == ["int64"]
    return [int(name) if numbered and name.isdecimal() else name for name in names]
