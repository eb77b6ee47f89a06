"""The weights and cluster labels of a model, checked and lined up with the rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gelresid import checks
from gelresid.data import columns, frames, rows
from gelresid.data.column_types import describe_blank_labels
from gelresid.data.sampling import Sampling, make_sampling
from gelresid.data.table import Table
from gelresid.exceptions import DataError
from gelresid.numerics.arrays import BoolArray, FloatArray


@dataclass(frozen=True)
class SamplingColumns:
    """The weights and cluster labels that were given, on all rows of a table."""

    table: Table
    given: dict[str, pd.Series]

    @classmethod
    def read(cls, table: Table, arguments: dict[str, Any]) -> "SamplingColumns":
        """Fetch each argument from the data by name, or line it up with the data."""
        given = {}
        for label, value in arguments.items():
            if isinstance(value, str):
                given[label] = table.column(value)
            elif value is not None:
                aligned = frames.align(value, table.frame.index, label)
                given[label] = table.read(aligned.rename(label))
        table.clusters = given.get("groups")
        return cls(table, given)

    def own_arguments(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """Swap arrays that the user still holds for our aligned copies."""
        return arguments | {
            k: v for k, v in self.given.items() if not isinstance(arguments[k], str)
        }

    def select(self, masks: dict[str, BoolArray], missing: str) -> rows.Rows:
        """Choose the rows that have every variable, a unit and a period, and some weight."""
        labels, panel = self.table.frame.index, self.table.panel
        needed = {name: self.table.column(name) for name in (panel.names if panel else ())}
        masks = masks | rows.find_missing(needed | {str(v.name): v for v in self.given.values()})
        chosen = rows.select_rows(labels, masks, missing)
        weighted = [label for label in ("weights", "freq_weights") if label in self.given]
        if weighted and len(chosen.index):
            weightless = np.zeros(len(labels), bool)
            for label in weighted:
                positions = columns.take(np.arange(len(labels)), chosen.positions)
                weightless[positions] |= self._weights(label, chosen) == 0
            chosen = rows.select_rows(labels, masks, missing, weightless)
        if not len(chosen.index):
            cause = (
                f"values are missing ({rows.describe_missing(masks)})" if masks else "none exist"
            )
            cause = "each has a weight of zero" if chosen.n_weightless else cause
            raise DataError(f"No rows are left to fit: {cause}. {self._remedy()}")
        return chosen

    def _remedy(self) -> str:
        if self.table.panel is None or not self.table.shifted:
            return "Check the data."
        period = self.table.panel.describe_period()
        return self.table.describe_spacing() or f"{period}. Check that, and the length of the lags."

    def _weights(self, label: str, chosen: rows.Rows) -> FloatArray:
        name = str(self.given[label].name)
        values = np.array(
            columns.as_numbers(columns.take(self.given[label], chosen.positions), name)
        )
        columns.require_finite(values, f"Column {name!r}")
        subject = label if name == label else f"{label} ({name!r})"
        if (values < 0).any():
            raise DataError(
                f"{subject} must not be negative, but are in "
                f"{checks.counted((values < 0).sum(), 'row')}, down to {values.min():g}."
            )
        if not values.any():
            raise DataError(f"{subject} are all zero. Give some rows a positive weight.")
        if label == "freq_weights" and (fractional := values[values % 1 != 0]).size:
            raise DataError(
                f"{subject} count repeated rows, so must be whole numbers, not {fractional[0]:g}. "
                "For sampling weights use weights=."
            )
        return values

    def sampling(self, chosen: rows.Rows) -> Sampling:
        """Build the map from the chosen rows to units."""
        weights, copies = (
            self._weights(label, chosen) if label in self.given else None
            for label in ("weights", "freq_weights")
        )
        groups = self.given.get("groups")
        if groups is not None:
            groups = columns.take(groups, chosen.positions)
        return make_sampling(len(chosen.index), weights, copies, groups)

    def blank_labels(self, chosen: rows.Rows) -> list[str]:
        """Describe the clusters and units whose labels most likely stand for a missing value."""
        panel, labelled = self.table.panel, [self.given.get("groups")]
        labelled += [self.table.column(panel.unit)] if panel and panel.unit else []
        notes = (
            describe_blank_labels(columns.take(values, chosen.positions), str(values.name))
            for values in labelled
            if values is not None
        )
        return [note for note in notes if note]
