"""The two kinds of value that stand for several columns of a design."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gelresid.data import columns
from gelresid.numerics.arrays import FloatArray, IntArray


@dataclass(frozen=True)
class Factor:
    """Labels as positions among ``levels``, or -1 if missing, and how they are to be coded.

    ``declared`` says that the formula listed the levels, and ``is_text`` that it asked for text.
    """

    codes: IntArray
    levels: list[Any]
    ordered: bool = False
    contrasts: Any = None
    spans_intercept: bool = True
    declared: bool = False
    is_text: bool = False


class ContrastCall:
    """A call such as ``contr.treatment(4)``, kept as written until the levels are known."""

    def __init__(self, kind: type, /, *unnamed: Any, **named: Any) -> None:
        def plain(value: Any) -> Any:
            return value.tolist() if isinstance(value, np.ndarray) else value

        self.kind, self.unnamed = kind, tuple(map(plain, unnamed))
        self.named = {name: plain(value) for name, value in named.items()}


@dataclass(frozen=True)
class Basis:
    """Columns of numbers by suffix; if they span the intercept, the first may be dropped."""

    columns: dict[Any, FloatArray]
    spans_intercept: bool = False


def unmarked(value: Any) -> Any:
    """Give a factor as a categorical series and a basis as a matrix, and anything else as it is."""
    if isinstance(value, Factor):
        levels = pd.Index(value.levels, tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(value.codes, levels, value.ordered))
    return np.column_stack(list(value.columns.values())) if isinstance(value, Basis) else value


def has_length(value: Any, size: int) -> bool:
    """Tell whether a value is a vector or matrix with so many rows."""
    if isinstance(value, Factor):
        return len(value.codes) == size
    if isinstance(value, Basis):
        return all(len(column) == size for column in value.columns.values())
    arrays = np.ndarray | pd.Series | pd.DataFrame | pd.api.extensions.ExtensionArray
    return isinstance(value, arrays) and value.shape[:1] == (size,)


def _picked(values: Any, positions: IntArray) -> Any:
    absent = positions < 0
    if not absent.any():
        return columns.take(values, positions)
    if isinstance(values, np.ndarray):
        values = (
            values
            if values.dtype == object
            else columns.as_numbers(values)
            if values.dtype.kind in "biuf"
            else values.astype(object)
        )
        picked = np.full((len(positions), *values.shape[1:]), np.nan, values.dtype)
        picked[~absent] = values[positions[~absent]]
        return picked
    return values.reset_index(drop=True).reindex(positions).reset_index(drop=True)


def pick(value: Any, positions: IntArray) -> Any:
    """Pick rows of a value by position; -1 gives a missing row."""
    if isinstance(value, Factor):
        return replace(value, codes=np.append(value.codes, -1)[positions])
    if isinstance(value, Basis):
        return replace(value, columns={k: _picked(v, positions) for k, v in value.columns.items()})
    extension = isinstance(value, pd.api.extensions.ExtensionArray)
    return _picked(pd.Series(value) if extension else value, positions)


def agree(one: Any, other: Any, scale: Any = None) -> bool:
    """Tell whether two evaluations gave the same values, to rounding on the size of ``scale``."""
    one, other = np.asarray(unmarked(one)), np.asarray(unmarked(other))
    if one.shape != other.shape:
        return False
    if one.dtype.kind not in "biuf" or other.dtype.kind not in "biuf":
        return pd.Series(one.ravel(), dtype=object).equals(pd.Series(other.ravel(), dtype=object))
    sizes = np.abs(np.asarray(one if scale is None else scale, dtype=float))
    slack = 1e-9 * sizes[np.isfinite(sizes)].max(initial=0)
    return bool(np.isclose(one, other, rtol=0, atol=slack, equal_nan=True).all())
