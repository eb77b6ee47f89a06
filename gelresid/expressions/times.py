"""The sides of a comparison of times, brought to types in which pandas compares them by time."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from gelresid.data.column_types import kind_of, time_held_by
from gelresid.exceptions import DataError


def _since_midnight(value: Any) -> Any:
    """Give a time of day, or text such as '9:30', as a duration, and anything else as it is."""
    if not isinstance(value, str | datetime.time):
        return value
    try:
        stamp = pd.Timestamp(f"2000-01-01 {value}")
    except ValueError:
        stamp = None
    if stamp is None or ":" not in str(value):
        raise DataError(f"{value!r} is not a time of day. Write one as '09:30' or '17:45:10'.")
    return stamp.tz_localize(None) - pd.Timestamp("2000-01-01")


def _as_times(values: pd.Series, held: str) -> pd.Series:
    """Convert a column whose labels stand for times; each distinct label is read once."""
    codes, labels = pd.factorize(values.astype(object))
    try:
        if held == "time":
            times = pd.TimedeltaIndex([_since_midnight(label) for label in labels])
        elif held == "period":
            times = pd.PeriodIndex(labels)
        elif held == "timedelta":
            times = pd.to_timedelta(labels)
        else:
            times = pd.DatetimeIndex([pd.Timestamp(label) for label in labels])
    except (TypeError, ValueError):
        # Times in several zones have no common clock, and each is left to read as its own.
        return values
    return pd.Series(times.array.take(codes, allow_fill=True))


def _held_by_levels(values: Any) -> str | None:
    """Say what times a categorical has, unless it declares an order other than that of time."""
    if not isinstance(dtype := getattr(values, "dtype", None), pd.CategoricalDtype):
        return None
    reordered = dtype.ordered and not dtype.categories.is_monotonic_increasing
    return None if reordered else time_held_by(dtype.categories)


def _in_zone(value: Any, zone: Any) -> Any:
    """Read a single date or time that names no zone on the clock of a column's."""
    if isinstance(value, datetime.date | np.datetime64) and pd.Timestamp(value).tz is None:
        return pd.Timestamp(value).tz_localize(zone)
    return value


def _is_dated(side: Any) -> bool:
    return isinstance(side, pd.Series) and side.dtype != object and kind_of(side) == "date"


def _is_text(side: Any) -> bool:
    return isinstance(side, pd.Series) and kind_of(side) == "text"


def _each(convert: Any, side: Any, *more: Any) -> Any:
    if isinstance(side, list | tuple | set | frozenset):
        return [convert(item, *more) for item in side]
    return convert(side, *more)


def comparable(sides: list[Any], held: list[str | None]) -> list[Any]:
    """Convert the sides that are times; ``held`` says which are times that were read as text."""
    held = [own or _held_by_levels(side) for side, own in zip(sides, held, strict=True)]
    dated = any(map(_is_dated, sides))
    if not dated and not any(held):
        return sides
    if any(_is_text(side) and not own for side, own in zip(sides, held, strict=True)):
        if dated:
            raise DataError(
                "One side is a column of dates and the other a column of text. Convert the text, "
                "as with pd.to_datetime."
            )
        return sides
    sides = [_as_times(side, own) if own else side for side, own in zip(sides, held, strict=True)]
    if "time" in held:
        sides = [_each(_since_midnight, side) for side in sides]
    return _on_one_clock(sides)


def _on_one_clock(sides: list[Any]) -> list[Any]:
    stamps = [s for s in sides if isinstance(s, pd.Series) and s.dtype.kind == "M"]
    zones = [side.dt.tz for side in stamps if side.dt.tz is not None]
    if not zones:
        return sides
    if sum(map(_is_dated, sides)) > len(zones):
        raise DataError(
            "One side has a time zone and the other has none, so their order is unknown. Give both "
            "one with .dt.tz_localize(zone), or neither with .dt.tz_localize(None)."
        )
    return [_each(_in_zone, side, zones[0]) for side in sides]
