"""Rows as units and periods, and the signs that a lag by position has crossed them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gelresid import checks
from gelresid.data import columns
from gelresid.data.canonical import canonical, canonical_index
from gelresid.data.periods import Calendar
from gelresid.exceptions import DataError, InputError
from gelresid.numerics.arrays import BoolArray, IntArray

Fetch = Callable[[str], pd.Series]
# Of the pairs of successive rows: how many may be in units that keep to a longer step.
_SHARE_ON_A_LONGER_STEP = 0.1


def _commonest(gaps: IntArray) -> int:
    """Give the commonest gap; one stands unless another beats it by two standard errors."""
    sizes, counts = np.unique(gaps, return_counts=True)
    ones, most = counts[sizes == 1].sum(), counts.max()
    return int(sizes[counts.argmax()]) if not ones or most - ones > 2 * (most + ones) ** 0.5 else 1


def _known(values: pd.Series) -> BoolArray:
    absent = columns.missing_rows(values)
    return np.ones(len(values), bool) if absent is None else ~absent


@dataclass(frozen=True)
class PanelRows:
    """The unit and the period of each row in which both are ``known``."""

    known: BoolArray
    units: IntArray
    periods: IntArray

    @cached_property
    def distinct(self) -> IntArray:
        """List the periods that some row has, in order."""
        return np.unique(self.periods)

    def _at(self, values: IntArray, rows: IntArray) -> IntArray:
        everywhere = np.full(len(self.known), np.iinfo(np.int64).min)
        everywhere[self.known] = values
        return everywhere[rows]

    def periods_at(self, rows: IntArray) -> IntArray:
        """Give the periods of some rows of the table; rows that have none share a number."""
        return self._at(self.periods, rows)

    def units_at(self, rows: IntArray) -> IntArray:
        """Number the units of some rows of the table from zero, likewise."""
        return pd.factorize(self._at(self.units, rows))[0]

    def _keys(self, shift: int) -> IntArray:
        """Give one number for each pair of unit and shifted period; -1 if no row has the period."""
        ranks = pd.Index(self.distinct).get_indexer(self.periods - shift)
        return np.where(ranks < 0, -1, self.units * len(self.distinct) + ranks)

    @property
    def repeated(self) -> IntArray:
        """Give the positions of the rows whose unit and period an earlier row has."""
        return np.flatnonzero(self.known)[pd.Index(self._keys(0)).duplicated()]

    def sources(self, periods: int) -> IntArray:
        """Give the position of the same unit's row so many periods earlier, or -1."""
        found = pd.Index(self._keys(0)).get_indexer(self._keys(periods))
        sources = np.full(len(self.known), -1)
        sources[self.known] = np.append(np.flatnonzero(self.known), -1)[found]
        return sources

    @cached_property
    def usual_gap(self) -> int:
        """Give the periods from one row of a unit to its next, if that is often more than one.

        Rows that are missing by chance leave one as the commonest gap, and seldom leave a unit
        with gaps that are all multiples of a longer step.
        """
        units, ranks = np.divmod(np.sort(self._keys(0)), len(self.distinct))
        within = np.diff(units) == 0
        gaps, units = np.diff(self.distinct[ranks])[within], units[1:][within]
        if not (gaps > 1).any():
            return 1
        if (commonest := _commonest(gaps)) > 1:
            return commonest
        _, starts, counts = np.unique(units, return_index=True, return_counts=True)
        steps = np.repeat(np.where(counts > 2, np.gcd.reduceat(gaps, starts), 1), counts)
        return _commonest(steps[steps > 1]) if np.mean(steps > 1) > _SHARE_ON_A_LONGER_STEP else 1


@dataclass(frozen=True)
class Panel:
    """The names of the unit, which one series lacks, and of the period, with its spacing."""

    unit: str | None
    period: str
    calendar: Calendar | None = None

    @property
    def names(self) -> list[str]:
        """List the columns."""
        return [self.period] if self.unit is None else [self.unit, self.period]

    def learn(self, fetch: Fetch) -> "Panel":
        """Find the spacing of the periods, which new rows are then read with."""
        values = fetch(self.period)
        if not (known := _known(values)).any():
            raise DataError(f"No rows are left to fit: none has a {self.period!r}. Check the data.")
        return replace(self, calendar=Calendar.of(values[known], self.period))

    def describe_period(self) -> str:
        """Say what one period is, in a sentence without its full stop."""
        assert self.calendar is not None
        return f"One period of {self.period!r} is taken to be {self.calendar.spacing}"

    def describe_spacing(self, rows: PanelRows) -> str | None:
        """Say if the gaps, among all rows or within units, suggest that the step is too short."""
        ends = np.flatnonzero((gaps := np.diff(rows.distinct)) > 1)
        regular = len(ends) > 2 and len({*gaps[ends]}) == len({*np.diff(ends)}) == 1
        if regular or gaps.sum() > 4 * len(gaps):
            return (
                f"{self.describe_period()}, which leaves {checks.counted(len(ends), 'gap')} that "
                "no row fills, and no lag crosses those. If they are not real, number the periods "
                "1, 2, 3, ..."
            )
        if rows.usual_gap == 1:
            return None
        return (
            f"{self.describe_period()}, but many rows lie {rows.usual_gap:,} periods after the one "
            f"before{f' of the same {self.unit!r}' * bool(self.unit)}, and so have no first lag. "
            "If they are consecutive, number the periods 1, 2, 3, ..., as by their year."
        )

    def locate(self, fetch: Fetch) -> PanelRows:
        """Place each row, and refuse two in one place."""
        assert self.calendar is not None
        given = [fetch(name) for name in self.names]
        known = np.logical_and.reduce([_known(values) for values in given])
        units = np.zeros(known.sum(), np.int64)
        if self.unit is not None:
            units = pd.factorize(columns.plain(given[0][known], self.unit))[0].astype(np.int64)
        periods = self.calendar.count(given[-1][known], self.period) if known.any() else units
        rows = PanelRows(known, units, periods)
        if len(repeated := rows.repeated):
            place = " and ".join(
                f"{n} {v.iloc[repeated[0]]}" for n, v in zip(self.names, given, strict=True)
            )
            remedy = (
                "Drop the repeats" if self.unit else "For several units, use panel=(unit, period)"
            )
            raise DataError(
                f"More than one row has {place}; {checks.counted(len(repeated), 'row')} in all "
                f"repeat another's. {remedy}."
            )
        return rows


def read_panel(panel: object, time: object) -> Panel | None:
    """Check the arguments that name the units and periods."""
    if panel is not None and time is not None:
        raise InputError("Give panel=(unit, period) or, for one series, time=period; not both.")
    if time is not None:
        if not isinstance(time, str):
            raise InputError(f"time must name a column or index level, not {type(time).__name__}.")
        return Panel(None, time)
    if panel is None:
        return None
    names = checks.as_list(panel)
    if len(names) != 2 or not all(isinstance(name, str) for name in names) or len(set(names)) < 2:
        raise InputError(
            "panel must name two columns or index levels, as in panel=('firm', 'year'). For one "
            "series use time='year'."
        )
    return Panel(*names)


def _steps_back(level: pd.Index, pairs: tuple[IntArray, IntArray], periods: int) -> BoolArray:
    """Mark the pairs of rows that are the right number of periods apart in one level."""
    try:
        values = canonical(pd.Series(level.array))
        if _known(values).all():
            counts = Calendar.of(values, "").count(values, "")
            return counts[pairs[0]] - counts[pairs[1]] == periods
    except DataError:
        pass
    return np.zeros(len(pairs[0]), bool)


def describe_crossing(
    index: pd.Index, clusters: pd.Series | None, pairs: tuple[IntArray, IntArray], periods: int
) -> str | None:
    """Say where pairs of rows, so many positions apart, differ in more than as many periods."""

    def differ(values: pd.Series | pd.Index) -> BoolArray:
        codes = pd.factorize(values)[0]
        return codes[pairs[0]] != codes[pairs[1]]

    crossed = (
        {} if clusters is None else {f"another cluster of {clusters.name!r}": differ(clusters)}
    )
    dated = isinstance(canonical_index(index), pd.DatetimeIndex | pd.PeriodIndex)
    if index.nlevels > 1 or dated or index.name is not None:
        anonymous = index.set_names([None] * index.nlevels)
        for position, name in enumerate(index.names):
            level = anonymous.get_level_values(position)
            regular = _steps_back(level, pairs, periods)
            if index.nlevels > 1 or not dated:
                # A level that mostly stays the same is a unit, whose codes may well be consecutive.
                changes = differ(level)
                regular = ~changes if 2 * changes.sum() <= len(changes) else regular
            place = "the index" if name is None else f"the index level {name!r}"
            crossed[f"across a gap or a break in {place}"] = ~regular
    for cause, rows in crossed.items():
        if rows.any():
            return (
                "Lags, leads and differences go by row order, and in "
                f"{checks.counted(rows.sum(), 'row')} "
                f"take a value from {cause}. Give panel=(unit, period), or time=period for one "
                "series."
            )
    return None
