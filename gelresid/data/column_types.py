"""What a column is, learnt once from the fitted rows, and new values brought to that type."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gelresid import checks
from gelresid.data import columns
from gelresid.exceptions import DataError

# Nothing, Stata's missing values, and NaN that was turned into text.
_BLANK = re.compile(r"\s*(?:\.[a-z]?|nan)?\s*")
_TRUTHS = {"true": True, "false": False}


def kind_of(values: Any) -> str:
    """Say whether values are of the kind "boolean", "number", "text", "categorical" or "date"."""
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return "categorical"
    if not hasattr(values, "dtype"):
        values = pd.Series(values if isinstance(values, list | tuple) else [values])
    if isinstance(values.dtype, pd.PeriodDtype):
        return "date"
    if values.dtype.kind in "biufmM":
        return {"b": "boolean", "m": "date", "M": "date"}.get(values.dtype.kind, "number")
    inferred = pd.api.types.infer_dtype(np.asarray(values, dtype=object).ravel())
    if inferred in ("integer", "floating", "mixed-integer-float", "decimal"):
        return "number"
    return {"boolean": "boolean", **dict.fromkeys(("date", "datetime", "period"), "date")}.get(
        inferred, "text"
    )


def time_held_by(values: Any) -> str | None:
    """Say whether all values are a "date", "datetime", "period", "time" or "timedelta"."""
    inferred = pd.api.types.infer_dtype(values).removesuffix("64")
    return inferred if inferred in ("date", "datetime", "period", "time", "timedelta") else None


def distinct(values: Any) -> list[Any]:
    """List the values that occur, other than missing ones."""
    found = pd.unique(values if isinstance(values, pd.Series | np.ndarray) else np.ravel(values))
    return [value for value in list(found.tolist()) if not pd.isna(value)]


def _as_number(text: str) -> Any:
    """Give the number or truth value that text spells, or else the text."""
    if columns.NUMERAL.fullmatch(text):
        return int(text) if text.lstrip("+-").isdecimal() and len(text) < 100 else float(text)
    return _TRUTHS.get(text.lower(), text)


def _spelling(value: Any) -> Any:
    """Give what a value has in common with its forms in other types, such as 1, True and "1"."""
    return value if columns.is_real(value) else _as_number(str(value))


def match_levels(values: Sequence[Any], levels: Sequence[Any]) -> list[int]:
    """Find each value among the levels, or give -1. Text must equal text to the letter."""
    exact = {level: position for position, level in enumerate(levels)}
    if all(value in exact for value in values):
        return [exact[value] for value in values]
    spelt: dict[Any, list[int]] = {}
    for position, level in enumerate(levels):
        spelt.setdefault(_spelling(level), []).append(position)

    def find(value: Any) -> int:
        alike = spelt.get(_spelling(value), [])
        alike = [i for i in alike if not (isinstance(value, str) and isinstance(levels[i], str))]
        return alike[0] if len(alike) == 1 else -1

    return [exact[value] if value in exact else find(value) for value in values]


@dataclass(frozen=True)
class ColumnType:
    """A column's kind, its pandas type, and for labels the ``levels`` in their order.

    ``times`` is the kind of Python's times that a column of text was given as.
    """

    kind: str
    dtype: Any
    levels: tuple[Any, ...] = ()
    times: str | None = None

    @classmethod
    def of(cls, values: Any, given: Any = None) -> "ColumnType":
        """Learn the type of a column in its plain form; numbers keep the ``given`` pandas type."""
        if isinstance(values, np.ndarray):
            return cls(
                "boolean" if values.dtype == bool else "number",
                getattr(given, "dtype", values.dtype),
            )
        if isinstance(values.dtype, pd.CategoricalDtype):
            return cls("categorical", values.dtype, tuple(values.dtype.categories.tolist()))
        if values.dtype == object:
            times = None if given is None else time_held_by(given)
            return cls("text", values.dtype, tuple(distinct(values)), times)
        return cls("date", values.dtype)

    def conform(self, values: Any, name: str) -> Any:
        """Bring a column in its plain form to this type, or say why that cannot be done."""
        if self.kind in ("text", "categorical"):
            return self._labels(values, name)
        if self.kind == "date":
            return self._dates(values, name)
        if isinstance(values, pd.Series):
            codes, found = pd.factorize(values)
            spelt = [_spelling(value) for value in found.tolist()]
            if not all(map(columns.is_real, spelt)):
                return columns.as_numbers(values, name)
            objects = np.array([*spelt, None], dtype=object)[codes]
            values = columns.plain(pd.Series(objects, dtype=object), name)
        if self.kind == "boolean":
            return values.astype(bool) if np.isin(values, (0, 1)).all() else values
        return values.astype(float) if values.dtype == bool else values

    def describe_unseen(self, values: Any, name: str) -> str | None:
        """Say if conformed values have labels that the fitted rows did not."""
        known, timed = set(self.levels), self.kind == "date" or self.times or self._dated_levels
        if timed or not (unseen := [v for v in distinct(values) if v not in known]):
            return None
        return (
            f"In newdata, {name!r} has the label {checks.listing(unseen)}, which the fitted sample "
            f"did not (it had {checks.listing(self.levels)}). Check its spelling."
        )

    def describe_lost_zone(self, values: Any, name: str) -> str | None:
        """Say if values, not yet conformed, have a time zone although the fitted ones had none."""
        zone = getattr(values.dtype, "tz", None)
        if zone is None or self.kind != "date" or hasattr(self.dtype, "tz"):
            return None
        return (
            f"In newdata, {name!r} has the time zone {zone}, but in the fit it had none, so it is "
            "read on its local clock. If the fitted times were on another, convert it to that "
            "zone and then remove the zone."
        )

    @property
    def _dated_levels(self) -> bool:
        return self.kind == "categorical" and kind_of(self.dtype.categories) == "date"

    def _like_levels(self, values: Any, name: str) -> Any:
        """Bring dates to the type that a categorical's levels have."""
        categories = self.dtype.categories
        if time_held_by(categories) == "date":
            return ColumnType("date", np.dtype("datetime64[s]")).conform(values, name).dt.date
        typed = categories.dtype != object
        return ColumnType("date", categories.dtype).conform(values, name) if typed else values

    def _labels(self, values: Any, name: str) -> pd.Series:
        values = self._like_levels(values, name) if self._dated_levels else values
        codes, found = pd.factorize(values)
        found, levels = found.tolist(), list(self.levels)
        positions = match_levels(found, levels)
        ordered = self.kind == "categorical" and self.dtype.ordered
        for number in np.flatnonzero(np.array(positions, dtype=int) < 0):
            value = found[number]
            if ordered or (levels and columns.is_real(value) != columns.is_real(levels[0])):
                raise unseen_levels(repr(name), [value], self.levels)
            positions[number] = len(levels)
            levels.append(value)
        codes = np.array([*positions, -1], dtype=int)[codes]
        if self.kind == "text":
            return pd.Series(np.array([*map(str, levels), None], dtype=object)[codes], dtype=object)
        dtype = self.dtype if len(levels) == len(self.levels) else pd.CategoricalDtype(levels)
        return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype))

    def _dates(self, values: Any, name: str) -> pd.Series:
        try:
            if isinstance(values, np.ndarray):
                raise TypeError("it holds numbers")
            if isinstance(self.dtype, pd.PeriodDtype):
                return pd.Series(pd.PeriodIndex(values.astype(object), dtype=self.dtype))
            if isinstance(values.dtype, pd.PeriodDtype):
                values = values.dt.to_timestamp()
            if values.dtype.kind not in "mM":
                convert = pd.to_datetime if self.dtype.kind == "M" else pd.to_timedelta
                values = convert(values.astype(object))
            if (zone := getattr(self.dtype, "tz", None)) is not None:
                return values.dt.tz_convert(zone)
            return values.dt.tz_localize(None) if hasattr(values.dtype, "tz") else values
        except (TypeError, ValueError) as error:
            raise DataError(
                f"Column {name!r} was of type {self.dtype} in the fit, and cannot be read as that "
                f"({error}). Convert it."
            ) from error


def unseen_levels(subject: str, unseen: Sequence[Any], known: Sequence[Any]) -> DataError:
    """Describe levels that have no counterpart in the fit."""
    return DataError(
        f"{subject} has the level {checks.listing(unseen)}, which the fitted sample did not (it "
        f"had {checks.listing(known)}). Recode those rows."
    )


def describe_blank_labels(values: Any, name: str) -> str | None:
    """Say if a column has labels that most likely stand for a missing value."""
    if not isinstance(values, pd.Series) or values.dtype.kind not in "OSU":
        return None
    blank = [v for v in distinct(values) if isinstance(v, str) and _BLANK.fullmatch(v)]
    if not blank:
        return None
    return (
        f"Column {name!r} has the label {checks.listing(blank)} in "
        f"{checks.counted(values.isin(blank).sum(), 'row')}, which counts as a value like any "
        "other. If it means missing, replace it with None; if not, give it a name."
    )
