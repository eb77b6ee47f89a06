"""The one mask that decides which rows of the data a model uses."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gelresid.checks import counted, joined
from gelresid.data import columns
from gelresid.data.canonical import canonical
from gelresid.exceptions import DataError
from gelresid.numerics.arrays import BoolArray, IntArray


@dataclass(frozen=True)
class Rows:
    """The rows in use, out of those of the data; ``keep`` is None when all are."""

    labels: pd.Index
    keep: BoolArray | None = None
    n_missing: int = 0
    n_weightless: int = 0
    n_singletons: int = 0

    @cached_property
    def index(self) -> pd.Index:
        """Give the labels of the rows in use."""
        return self.labels if self.keep is None else self.labels[self.keep]

    @cached_property
    def positions(self) -> IntArray | None:
        """Give the positions of the rows in use, or None if all are."""
        return None if self.keep is None else np.flatnonzero(self.keep)


def narrowed(rows: Rows, kept: BoolArray, **counts: int) -> Rows:
    """Keep only some of the rows in use."""
    keep = np.ones(len(rows.labels), bool) if rows.keep is None else rows.keep.copy()
    keep[keep.copy()] = kept
    return replace(rows, keep=None if keep.all() else keep, **counts)


def find_missing(variables: Mapping[str, pd.Series]) -> dict[str, BoolArray]:
    """Mark the missing values of those variables that have any."""
    masks = {name: columns.missing_rows(canonical(values)) for name, values in variables.items()}
    return {name: mask for name, mask in masks.items() if mask is not None}


def describe_missing(masks: Mapping[str, BoolArray]) -> str:
    """Count missing values by variable, for a message."""
    return joined(f"{name!r} in {counted(mask.sum(), 'row')}" for name, mask in masks.items())


def select_rows(
    labels: pd.Index,
    masks: Mapping[str, BoolArray],
    missing: str = "drop",
    weightless: BoolArray | None = None,
) -> Rows:
    """Leave out the rows with a missing value or no weight."""
    if masks and missing == "raise":
        raise DataError(
            f"Values are missing: {describe_missing(masks)}. Fill them in, or use missing='drop'."
        )
    if not masks and (weightless is None or not weightless.any()):
        return Rows(labels)
    absent = np.logical_or.reduce([np.zeros(len(labels), bool), *masks.values()])
    keep = ~absent if weightless is None else ~(absent | weightless)
    return Rows(labels, keep, int(absent.sum()), int((~keep & ~absent).sum()))
