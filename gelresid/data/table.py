"""The user's frame, with its columns and index levels by name."""

import contextlib
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from gelresid import checks
from gelresid.data import columns, frames
from gelresid.data.canonical import canonical
from gelresid.data.panel import Panel, PanelRows, describe_crossing
from gelresid.exceptions import DataError, GELError
from gelresid.numerics.arrays import FloatArray, IntArray, frozen

#: The saved format whose rules a new model follows.
RELEASE = 4


class Table:
    """A private frame whose rows follow each other by position, or as a ``panel`` says.

    ``used`` collects the names that were fetched. ``clusters`` holds any cluster labels, which a
    lag by position should not cross. It is read by the rules of the saved format ``release``:
    ``legacy`` marks those of format 1, and ``as_stored`` those up to 3, which took each column in
    the type that pandas stored it in.
    """

    def __init__(
        self, frame: pd.DataFrame, panel: Panel | None = None, release: int = RELEASE
    ) -> None:
        self.frame, self.panel, self.release = frame, panel, release
        self.legacy, self.as_stored = release == 1, release < 4
        self.columns = frames.column_names(frame)
        self.levels: dict[str, list[int]] = {}
        for position, name in enumerate([] if self.legacy else frame.index.names):
            if name is not None and str(name) not in self.columns:
                self.levels.setdefault(str(name), []).append(position)
        self.used: set[str] = set()
        #: Whether a lag by period was taken.
        self.shifted = False
        self.clusters: pd.Series | None = None
        self._panel_rows: PanelRows | None = None
        self._fetched: dict[str, pd.Series] = {}
        self._doubles: dict[str, FloatArray | None] = {}
        self._size = len(frame)

    def __len__(self) -> int:
        return self._size

    def __contains__(self, name: object) -> bool:
        return name in self.columns or name in self.levels

    @property
    def names(self) -> Collection[str]:
        """List the columns, then the levels of the index."""
        return [*self.columns, *self.levels]

    def column(self, name: str) -> pd.Series:
        """Fetch a column, or a level of the index, on all rows."""
        if name not in self._fetched:
            self._fetched[name] = self.read(self._fetch(name))
        self.used.add(name)
        return self._fetched[name]

    def doubles(self, name: str) -> FloatArray | None:
        """Fetch a column of finite doubles, which needs no conversion or check; or give None."""
        if name not in self._doubles:
            positions = self.columns.get(name, ())
            values = frames.stored_column(self.frame, positions[0]) if len(positions) == 1 else None
            plain = type(values) is np.ndarray and columns.surely_finite(values)
            self._doubles[name] = frozen(np.asarray(values)) if plain else None
        if (doubles := self._doubles[name]) is not None:
            self.used.add(name)
        return doubles

    def read(self, values: pd.Series) -> pd.Series:
        """Bring a column, or a separate series with a value for each row, to its canonical type."""
        return values if self.as_stored else canonical(values)

    def _fetch(self, name: str) -> pd.Series:
        if name not in self:
            raise DataError(f"{name!r} is not a column. {checks.suggestion(name, self.names)}")
        if len(self.columns.get(name) or self.levels[name]) > 1:
            raise DataError(f"Several columns are named {name!r}. Rename or drop all but one.")
        if name in self.columns:
            return self.frame.iloc[:, self.columns[name][0]]
        position = self.levels[name][0]
        index = self.frame.index.set_names([None] * self.frame.index.nlevels)
        return pd.Series(index.get_level_values(position).array, self.frame.index, name=name)

    def learn_panel(self, panel: Panel) -> None:
        """Let rows follow each other by unit and period, with the spacing that these rows have."""
        self.panel = panel.learn(self.column)
        self._panel_rows = self.panel.locate(self.column)

    @property
    def panel_rows(self) -> PanelRows:
        """Give each row's unit and period."""
        assert self.panel is not None
        if self._panel_rows is None:
            self._panel_rows = self.panel.locate(self.column)
        return self._panel_rows

    def sources(self, periods: int) -> IntArray:
        """Give the position of the row so many periods before each, or -1 where there is none."""
        periods = max(min(periods, 2**61), -(2**61))
        if self.panel is not None and periods:
            self.shifted = True
            return self.panel_rows.sources(periods)
        sources = np.arange(len(self), dtype=np.int64) - periods
        return np.where((sources >= 0) & (sources < len(self)), sources, -1)

    def describe_spacing(self) -> str | None:
        """Say if lags were taken by a period that may be shorter than was meant."""
        return self.panel.describe_spacing(self.panel_rows) if self.panel and self.shifted else None

    @contextlib.contextmanager
    def explaining_lags(self) -> Iterator[None]:
        """Add any doubt about the period to an error, which rows lost to lags may have caused."""
        try:
            yield
        except GELError as error:
            if (doubt := self.describe_spacing()) and doubt not in str(error):
                error.args = (f"{error} {doubt}",)
            raise

    def describe_crossing(self, periods: int, positions: IntArray) -> str | None:
        """Say if a shift of some rows may not be one within a unit and by period."""
        if not periods:
            return None
        if self.panel is not None:
            return self.panel.describe_spacing(self.panel_rows)
        sources = self.sources(periods)[positions]
        pairs = positions[sources >= 0], sources[sources >= 0]
        return describe_crossing(self.frame.index, self.clusters, pairs, periods)
