"""Python, NumPy and pandas values as JSON and plain arrays.

Anything that JSON lacks becomes an object with a ``type``. Decoding only ever calls the
constructors that are named here.
"""

import datetime
import decimal
import json
import math
import re
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gelresid.data.canonical import canonical

# NumPy would hand a type's name with a bracket or a count in it to Python's compiler.
_PLAIN_TYPE = re.compile(r"[A-Za-z]\w*(?:\[[A-Za-z]\w*(?:, [\w=/+:.-]+)?\])*")
_NESTED_TYPE = re.compile(r"\w*(?:list|list_view|map|struct)<")

_SCALARS: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "missing": (type(pd.NA), str, lambda _: pd.NA),
    "not-a-time": (type(pd.NaT), str, lambda _: pd.NaT),
    "float": (float, float.__repr__, float),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "timestamp": (datetime.datetime, lambda value: value.isoformat(), pd.Timestamp),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "duration": (datetime.timedelta, lambda value: pd.Timedelta(value).isoformat(), pd.Timedelta),
}


class Unstorable(TypeError):
    """A value has no form in the file."""


class Encoder:
    """Encodes values, collecting their arrays."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and not isinstance(value, str | np.float64):
            return self._typed("scalar", value=np.asarray(value))
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return float(value)
        for name, (kind, write, _) in _SCALARS.items():
            if isinstance(value, kind):
                return {"type": name, "text": write(value)}
        if type(value) is list:
            return [self(item) for item in value]
        if type(value) is tuple:
            return self._typed("tuple", items=list(value))
        if type(value) in (set, frozenset):
            return self._typed("set", items=sorted(value, key=repr))
        if type(value) is range:
            return self._typed("count", limits=[value.start, value.stop, value.step])
        if type(value) is dict:
            return self._typed("dict", keys=list(value), values=list(value.values()))
        if type(value) in (np.ndarray, np.recarray):
            return self._array(np.asarray(value))
        return self._pandas(value)

    def _typed(self, kind: str, /, **fields: Any) -> dict[str, Any]:
        return {"type": kind} | {name: self(value) for name, value in fields.items()}

    def _array(self, value: np.ndarray) -> Any:
        if value.dtype.hasobject:
            return self._typed("objects", items=value.ravel().tolist(), shape=list(value.shape))
        self.arrays.append(value)
        return {"type": "array", "number": len(self.arrays) - 1}

    def _pandas(self, value: Any) -> Any:
        if isinstance(value, pd.Interval):
            return self._typed("interval", left=value.left, right=value.right, closed=value.closed)
        if isinstance(value, pd.Period):
            return self._typed("period", ordinal=value.ordinal, frequency=value.freqstr)
        if isinstance(value, pd.DataFrame):
            columns = [_storage(column) for _, column in value.items()]
            return self._typed("frame", index=value.index, names=value.columns, columns=columns)
        if isinstance(value, pd.Series):
            return self._typed("series", index=value.index, name=value.name, values=_storage(value))
        if isinstance(value, pd.RangeIndex):
            return self._typed(
                "range", limits=[value.start, value.stop, value.step], name=value.name
            )
        if isinstance(value, pd.MultiIndex):
            anonymous = value.set_names([None] * value.nlevels)
            levels = [
                anonymous.get_level_values(i).set_names([n]) for i, n in enumerate(value.names)
            ]
            return self._typed("multi-index", levels=levels)
        if isinstance(value, pd.Index):
            frequency = value.freqstr if isinstance(value, pd.DatetimeIndex) else None
            return self._typed(
                "index", name=value.name, values=_storage(value), frequency=frequency
            )
        if isinstance(value, pd.api.extensions.ExtensionArray):
            return self._extension(value)
        raise Unstorable(type(value).__name__)

    def _extension(self, value: Any) -> Any:
        if isinstance(value, pd.Categorical):
            parts = {
                "codes": np.array(value.codes),
                "levels": value.categories,
                "ordered": value.ordered,
            }
            return self._typed("categorical", **parts)
        if isinstance(value.dtype, pd.DatetimeTZDtype):
            return self._typed(
                "zoned", utc=value.tz_convert(None).to_numpy(), zone=_zone_name(str(value.tz))
            )
        if isinstance(value.dtype, pd.PeriodDtype):
            return self._typed("periods", ordinals=np.array(value.asi8), dtype=str(value.dtype))
        if isinstance(value.dtype, pd.IntervalDtype):
            return self._typed("intervals", left=value.left, right=value.right, closed=value.closed)
        stored = isinstance(value.dtype, pd.ArrowDtype | pd.SparseDtype)
        if stored and not _NESTED_TYPE.match(str(value.dtype)) and not _is_named(value):
            return self(_storage(canonical(pd.Series(value))))
        try:
            codes, levels = pd.factorize(value)
        except (TypeError, NotImplementedError) as error:
            raise Unstorable(str(value.dtype)) from error
        return self._typed("coded", codes=codes, levels=levels.tolist(), dtype=str(value.dtype))


def _is_named(values: Any) -> bool:
    """Tell whether an array can be rebuilt from its distinct values and the name of its type."""
    try:
        # One value and one missing one, if there is any, stand for all.
        _, tried = np.unique(np.asarray(values.isna()), return_index=True)
        codes, levels = pd.factorize(values.take(tried))
        return bool(_coded(codes, levels.tolist(), str(values.dtype)).dtype == values.dtype)
    except (NotImplementedError, TypeError, ValueError):
        return False


def _zone_name(text: str) -> str:
    """Give the name of a time zone that shows itself as one of dateutil's files or objects."""
    if match := re.fullmatch(r"tzfile\('(?:.*zoneinfo[/\\]+)?(.*)'\)", text):
        return match[1]
    if match := re.fullmatch(r"(?:tzoffset\(.*, (-?\d+)\)|pytz.FixedOffset\((-?\d+)\))", text):
        minutes = int(match[2]) if match[2] else int(match[1]) // 60
        return f"UTC{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
    return text


def _zoned(utc: np.ndarray, zone: str) -> Any:
    """Give instants in their zone, or in UTC if this machine does not know the zone by name."""
    instants, zone = pd.DatetimeIndex(utc, tz="UTC"), _zone_name(zone)
    # With this prefix pandas would open any file.
    named = re.fullmatch(r"(?!dateutil)[A-Za-z][\w+:/-]*", zone)
    try:
        return (instants.tz_convert(zone) if named else instants).array
    except (LookupError, OSError, ValueError):
        return instants.array


def _storage(values: Any) -> Any:
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _objects(items: list[Any], shape: list[int]) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _coded(codes: np.ndarray, levels: list[Any], dtype: str) -> Any:
    try:
        plain = _PLAIN_TYPE.fullmatch(dtype)
        if plain and (dtype != "str" or pd.api.types.pandas_dtype(dtype).kind == "O"):
            return pd.array(levels, dtype=dtype).take(codes, allow_fill=True)
    except (TypeError, NotImplementedError, ImportError, NameError):
        pass
    # This pandas lacks the type, so the values are kept as plain objects.
    return _objects([*levels, None], [-1])[codes]


def _series(index: pd.Index, name: Any, values: Any) -> pd.Series:
    return pd.Series(values, index, values.dtype, name)


def _frame(index: pd.Index, names: pd.Index, columns: list[Any]) -> pd.DataFrame:
    rows = pd.RangeIndex(len(index))
    frame = pd.DataFrame({i: _series(rows, None, column) for i, column in enumerate(columns)}, rows)
    return frame.set_axis(names, axis=1).set_axis(index)


def _index(name: Any, values: Any, frequency: str | None) -> pd.Index:
    index = pd.Index(values, values.dtype, name=name, tupleize_cols=False)
    try:
        return pd.DatetimeIndex(index, freq=frequency) if frequency else index
    except ValueError:
        return index


_BUILDERS: dict[str, Callable[..., Any]] = {
    "scalar": lambda value: value[()],
    "tuple": lambda items: tuple(items),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "objects": _objects,
    "frame": _frame,
    "series": _series,
    "range": lambda limits, name: pd.RangeIndex(*limits, name=name),
    "multi-index": lambda levels: pd.MultiIndex.from_arrays(levels),
    "index": _index,
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "zoned": _zoned,
    "set": lambda items: set(items),
    "count": lambda limits: range(*limits),
    "interval": lambda left, right, closed: pd.Interval(left, right, closed),
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "periods": lambda ordinals, dtype: pd.arrays.PeriodArray(ordinals, pd.PeriodDtype(dtype)),
    "intervals": lambda left, right, closed: pd.arrays.IntervalArray.from_arrays(
        left, right, closed
    ),
    "coded": _coded,
}


def decode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Rebuild an encoded value."""
    if isinstance(value, list):
        return [decode(item, arrays) for item in value]
    if not isinstance(value, Mapping):
        return value
    if value["type"] == "array":
        return arrays[value["number"]]
    if value["type"] in _SCALARS:
        return _SCALARS[value["type"]][2](value["text"])
    fields = {name: decode(item, arrays) for name, item in value.items() if name != "type"}
    return _BUILDERS[value["type"]](**fields)


def reads_back(value: Any) -> bool:
    """Tell whether a value can be encoded, and then decoded."""
    encoder = Encoder()
    try:
        decode(json.loads(json.dumps(encoder(value), allow_nan=False)), encoder.arrays)
    except (
        ArithmeticError,
        LookupError,
        NotImplementedError,
        RecursionError,
        TypeError,
        ValueError,
    ):
        return False
    return True
