"""One column, ``v``, of each kind, in each of the types that pandas, polars and Arrow have for it.

The first holder of a kind is plain pandas, which the others are compared with.
"""

import datetime
import decimal
from dataclasses import dataclass

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

#: Each row's place among the six values of ``v``; two rows lack one.
PLACE = np.where(np.isin(np.arange(72), (7, 20)), np.nan, np.arange(72) % 6)
_NOISE = np.random.default_rng(0).normal(size=(2, 72))
OTHERS = {"y": _NOISE[0] + np.arange(72) % 6, "x": _NOISE[1], "id": np.arange(72) // 6}
ZONE = "Asia/Tokyo"


@dataclass(frozen=True)
class Kind:
    """Six ascending ``values``, the ``third`` as a formula writes it, and ways to hold them."""

    values: list
    third: str
    holders: dict

    def frame(self, holder=None):
        column = [None if np.isnan(place) else self.values[int(place)] for place in PLACE]
        return self.holders[holder or next(iter(self.holders))](column)


def with_pandas(column):
    return pd.DataFrame(OTHERS).assign(v=column)


def in_pandas(array):
    return with_pandas(pd.arrays.ArrowExtensionArray(array))


def _run_ends(array):
    return pa.RunEndEncodedArray.from_arrays(pa.array(range(1, 73), pa.int32()), array)


_LAYOUTS = {
    "pandas": in_pandas,
    "table": lambda array: pa.table(OTHERS | {"v": array}),
    "batch": lambda array: pa.record_batch(OTHERS | {"v": array}),
    "dict": lambda array: OTHERS | {"v": array},
    "index": lambda array: in_pandas(array).set_index("v"),
    "chunks": lambda array: in_pandas(pa.chunked_array([array[:31], array[31:]])),
    "run ends": lambda array: pa.table(OTHERS | {"v": _run_ends(array)}),
}


def _arrow(name, make, layouts=("pandas", "table")):
    return {f"{name} {k}": lambda v, k=k: _LAYOUTS[k](make(v)) for k in layouts}


def _holders(pandas=(), arrow=(), polars=(), layouts=("pandas", "table")):
    found = {str(t): lambda v, t=t: with_pandas(pd.Series(v, dtype=t)) for t in pandas}
    for dtype in arrow:
        own = layouts if dtype == arrow[0] else ["pandas"]
        found |= _arrow(dtype, lambda v, t=dtype: pa.array(v, t), own)
    for dtype in polars:
        found[f"polars {dtype}"] = lambda v, t=dtype: pl.DataFrame(
            OTHERS | {"v": pl.Series(v, dtype=t)}
        )
    return found


def _ordered(levels, layouts=("pandas", "table")):
    def categorical(column):
        return pd.Categorical(column, levels, ordered=True)

    plain = {"pandas": lambda v: with_pandas(categorical(v))}
    return plain | _arrow("dictionary", lambda v: pa.array(categorical(v)), layouts)


def _halves(column):
    return np.array([np.nan if value is None else value for value in column], np.float16)


def _through_pandas(dtype):
    return _arrow("extension", lambda v: pa.array(pd.Series(v, dtype=dtype))) | {
        "polars": lambda v: pl.from_pandas(with_pandas(pd.Series(v, dtype=dtype)))
    }


SIZES = ["none", "low", "mid", "high", "great", "all"]
_FRACTIONS = [0.1, 0.7, 1.3, 1.9, 2.5, 3.1]
_MONTHS = pd.date_range("2020", periods=6, freq="MS")
_ZONED = list(_MONTHS.tz_localize(ZONE).to_pydatetime())
KINDS = {
    "integers": Kind(
        [1, 2, 3, 4, 5, 6], "3", _holders(["Int64", "UInt8"], [pa.int8()], [pl.Int16])
    ),
    "long integers": Kind(
        [10**17 + i for i in range(6)],
        str(10**17 + 2),
        _holders(["Int64"], [pa.int64(), pa.decimal128(20)], [pl.UInt64, pl.Int128]),
    ),
    "decimals": Kind(
        [decimal.Decimal(str(value)) for value in _FRACTIONS],
        "1.3",
        _holders(["float64"], [pa.decimal128(2, 1), pa.decimal256(2, 1)], [pl.Decimal(2, 1)]),
    ),
    "singles": Kind(
        _FRACTIONS,
        "1.3",
        _holders(["float32", "Float32"], [pa.float32()], [pl.Float32])
        | {"sparse": lambda v: with_pandas(pd.arrays.SparseArray(np.array(v, np.float32)))}
        | {"masked": lambda v: OTHERS | {"v": np.ma.masked_invalid(np.array(v, np.float32))}},
    ),
    "halves": Kind(
        _FRACTIONS,
        "1.3",
        {"float16": lambda v: with_pandas(_halves(v))}
        | _arrow("float16", lambda v: pa.array(_halves(v), from_pandas=True))
        | _holders(polars=[pl.Float16]),
    ),
    "text": Kind(
        list("abcdef"),
        "'c'",
        _holders(["object", "string"], [pa.string_view(), pa.large_string()], [pl.String]),
    ),
    "ordered labels": Kind(
        SIZES,
        "'mid'",
        _ordered(SIZES, _LAYOUTS)
        | _holders(polars=[pl.Enum(SIZES)])
        | {"lazy": lambda v: pl.LazyFrame(OTHERS | {"v": pl.Series(v, dtype=pl.Enum(SIZES))})},
    ),
    "ordered numbers": Kind([6, 5, 4, 3, 2, 1], "4", _ordered([6, 5, 4, 3, 2, 1])),
    "ordered dates": Kind(list(_MONTHS.date), "'2020-03-01'", _ordered(list(_MONTHS.date))),
    "dates": Kind(
        list(_MONTHS.date), "'2020-03-01'", _holders(["object"], [pa.date32(), pa.date64()])
    ),
    "time stamps": Kind(
        list(_MONTHS.to_pydatetime()),
        "'2020-03-01'",
        _holders(["datetime64[ns]", "object"], [pa.timestamp("s")], [pl.Datetime("ms"), pl.Date]),
    ),
    "zoned": Kind(
        _ZONED,
        "'2020-03-01'",
        _holders(
            [f"datetime64[ns, {ZONE}]"],
            [pa.timestamp("us", ZONE)],
            [pl.Datetime(unit, ZONE) for unit in ("ms", "ns")],
            ["pandas", "table", "dict", "index"],
        ),
    ),
    "durations": Kind(
        [datetime.timedelta(days=4 * i) for i in range(6)],
        "'8 days'",
        _holders(["timedelta64[ns]"], [pa.duration("s")], [pl.Duration("ms")]),
    ),
    "times of day": Kind(
        [datetime.time(7 + i, 30) for i in range(6)],
        "'9:30'",
        _holders(["object"], [pa.time64("ns"), pa.time32("s")], [pl.Time]),
    ),
    "quarters": Kind(
        list(pd.period_range("2020", periods=6, freq="Q")),
        "'2020Q3'",
        _holders(["period[Q]"]) | _through_pandas("period[Q]"),
    ),
}
