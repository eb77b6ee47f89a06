"""Numbers and dates as counts of evenly spaced periods."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gelresid.checks import counted
from gelresid.data import columns
from gelresid.data.column_types import ColumnType, kind_of
from gelresid.exceptions import DataError
from gelresid.numerics.arrays import FloatArray, IntArray

# Dates written as digits: a year times the divisor, plus a part that runs up to the largest.
_PACKED_DATES = ((10, 4), (100, 53), (10_000, 1231))
_MICROSECONDS = {"day": 86_400e6, "hour": 3_600e6, "minute": 60e6, "second": 1e6}


def _readable(values: pd.Series) -> pd.Series:
    """Give periods without missing ones as numbers, time stamps or an ordered categorical."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        if values.dtype.ordered and kind_of(values.dtype.categories) == "text":
            return values
        values = pd.Series(values.dtype.categories.take(values.cat.codes.to_numpy()))
    if values.dtype == object:
        values = values.infer_objects()
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.dt.to_timestamp()
    if values.dtype.kind == "m":
        return values.dt.total_seconds()
    if values.dtype.kind != "M" and kind_of(values) == "date":
        return pd.to_datetime(values)
    return values if values.dtype.kind != "M" else pd.Series(pd.DatetimeIndex(values))


def _ticks(values: pd.Series, unit: str) -> Any:
    """Count time stamps in a unit of the calendar, or of the clock."""
    if unit == "microsecond":
        stamps = values if values.dt.tz is None else values.dt.tz_convert(None)
        return stamps.to_numpy().astype("datetime64[us]").astype(np.int64)
    days = values.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
    if unit == "month":
        return days.astype("datetime64[M]").astype(np.int64)
    if unit == "weekday":
        counts = np.busday_count(np.datetime64("1970-01-01"), days)
        return np.where(np.is_busday(days), counts, np.nan)
    return days.astype(np.int64)


def _unit_of(stamps: pd.Series) -> str:
    """Choose the longest unit in which distinct time stamps are a regular series."""
    days = np.sort(_ticks(stamps, "day"))
    gaps = np.diff(days)
    if not len(gaps):
        return "day"
    if not gaps.all():
        return "microsecond"
    months = np.diff(np.sort(_ticks(stamps, "month")))
    # The last working day of a month can lie some days before its end.
    if months.all() and (np.abs(gaps - 30.44 * months) < 7).all():
        return "month"
    weekdays = _ticks(stamps, "weekday")
    return "weekday" if gaps.min() == 1 and not np.isnan(weekdays).any() else "day"


def _common_step(ticks: Any) -> float:
    gaps = np.diff(np.unique(ticks))
    if not len(gaps):
        return 1.0
    if (gaps % 1 == 0).all() and gaps.max() < 2**62:
        return float(np.gcd.reduce(gaps.astype(np.int64)))
    # Dividing the whole span keeps the rounding of months written as decimals from adding up.
    return float(gaps.sum() / np.rint(gaps / gaps.min()).sum())


def _refuse_packed_dates(ticks: FloatArray, name: str) -> None:
    if len(np.unique(np.diff(np.sort(ticks)))) < 2:
        return
    for divisor, largest in _PACKED_DATES:
        years, parts = np.divmod(ticks, divisor)
        plausible = (years >= 1800) & (years <= 2200) & (parts >= 1) & (parts <= largest)
        if plausible.all() and not (ticks % 1).any() and np.ptp(years) and np.ptp(parts):
            raise DataError(
                f"Column {name!r} looks like dates written as digits, such as {ticks[0]:.0f}, "
                "which jump at each new year. Convert it with pd.to_datetime, or number the "
                "periods 1, 2, 3, ..."
            )


@dataclass(frozen=True)
class Calendar:
    """Periods that lie ``step`` apart from ``origin``, in a ``unit`` of time or as plain numbers.

    ``labels`` is the type of periods given as an ordered categorical, and ``zone`` that of the
    clock by which days and months are counted. Durations are numbers of seconds.
    """

    unit: str
    origin: float
    step: float
    labels: ColumnType | None = None
    zone: Any = None

    @classmethod
    def of(cls, values: pd.Series, name: str) -> "Calendar":
        """Learn the spacing of periods, none of which is missing."""
        durations, values = values.dtype.kind == "m", _readable(values.drop_duplicates())
        if isinstance(values.dtype, pd.CategoricalDtype):
            return cls("label", 0, 1, ColumnType.of(values))
        if values.dtype.kind == "M":
            ticks = _ticks(values, unit := _unit_of(values))
        elif kind_of(values) in ("number", "boolean"):
            ticks, unit = columns.as_numbers(values, name), "duration" if durations else "number"
            columns.require_finite(ticks, f"Column {name!r}")
            _refuse_packed_dates(ticks, name)
        else:
            raise DataError(
                f"Periods must be numbers, dates or an ordered categorical, but {name!r} has "
                f"values such as {values.iloc[0]!r}. Convert it, as with pd.to_datetime."
            )
        return cls(unit, ticks.min(), _common_step(ticks), zone=getattr(values.dtype, "tz", None))

    @property
    def spacing(self) -> str:
        """Describe one period."""
        if self.unit == "number":
            return f"{self.step:g}"
        if self.unit not in ("microsecond", "duration"):
            return counted(self.step, "level" if self.unit == "label" else self.unit)
        step = round(self.step * (1e6 if self.unit == "duration" else 1))
        unit = next((u for u, size in _MICROSECONDS.items() if step % size == 0), "microsecond")
        return counted(step / _MICROSECONDS.get(unit, 1), unit)

    def count(self, values: pd.Series, name: str) -> IntArray:
        """Number periods, none of which is missing, so that consecutive ones differ by one."""
        if self.labels is not None:
            codes = self.labels.conform(columns.plain(values, name), name).cat.codes
            return codes.to_numpy(dtype=np.int64)
        values = _readable(values)
        if self.unit in ("number", "duration"):
            ticks = columns.as_numbers(values, name)
        else:
            # New rows that name another zone are counted on the fitted clock.
            zone = getattr(values.dtype, "tz", None)
            dtype = pd.DatetimeTZDtype(tz=self.zone or zone) if zone else np.dtype("datetime64[us]")
            stamps = ColumnType("date", dtype).conform(columns.plain(values, name), name)
            ticks = _ticks(stamps, self.unit)
        counts = (ticks - self.origin) / self.step
        # Months written as fractions of a year are often rounded to two decimals.
        slack = 0.15 if self.step % 1 else 1e-6
        uneven = ~(np.abs(counts - np.rint(counts)) < slack) | ~(np.abs(counts) < 2**53)
        if uneven.any():
            raise DataError(
                f"The periods in {name!r} are not evenly spaced: {values[uneven].iloc[0]} does not "
                f"lie a whole number of steps of {self.spacing} from the first. Number the periods "
                "1, 2, 3, ..."
            )
        return np.rint(counts).astype(np.int64)
