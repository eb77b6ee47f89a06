"""Bare arrays as a data frame and a formula, so that they take the same path as the rest."""

from typing import Any

import numpy as np
import pandas as pd

from gelresid import checks
from gelresid.data import frames
from gelresid.exceptions import DataError
from gelresid.formula.tokens import quote


def _columns(values: Any, prefix: str, label: str) -> dict[str, Any]:
    """Split a vector or matrix into named columns."""
    if values is None:
        return {}
    if hasattr(values, "columns") or isinstance(values, dict):
        frame = frames.snapshot(values)
        names = [f"{prefix}{n + 1}" if isinstance(n, int) else str(n) for n in frame.columns]
        if len(set(names)) < len(names):
            repeated = checks.listing(dict.fromkeys(n for n in names if names.count(n) > 1))
            raise DataError(f"The columns of {label} need distinct names, but repeat {repeated}.")
        labelled = isinstance(values, pd.DataFrame)
        parts = (frame.iloc[:, i] for i in range(len(names)))
        return {n: p if labelled else p.array for n, p in zip(names, parts, strict=True)}
    if isinstance(values, pd.Series):
        return {values.name if isinstance(values.name, str) else f"{prefix}1": values}
    matrix = np.asarray(frames.plain_array(values))
    if matrix.ndim not in (1, 2):
        raise DataError(f"{label} must be a vector or a matrix, but has shape {matrix.shape}.")
    return {f"{prefix}{i + 1}": column for i, column in enumerate(np.atleast_2d(matrix.T))}


def to_frame_and_formula(endog: Any, exog: Any, instruments: Any) -> tuple[Any, str, list[str]]:
    """Join the arrays in one frame; also give their formula and the regressors' names."""
    response = _columns(endog, "y", "endog")
    if len(response) != 1:
        raise DataError(f"endog must be a single column, but has {len(response)}.")
    parts = {
        "exog": _columns(exog, "x", "exog"),
        "endog": {"y" if name == "y1" else name: values for name, values in response.items()},
        "instruments": _columns(instruments, "z", "instruments"),
    }
    given = [values for part in ("endog", "exog", "instruments") for values in parts[part].values()]
    labelled = [values.index for values in given if isinstance(values, pd.Series)]
    index = labelled[0] if labelled else pd.RangeIndex(len(given[0]))
    columns: dict[str, pd.Series] = {}
    terms: dict[str, list[str]] = {label: [] for label in parts}
    for label, part in parts.items():
        for name, values in part.items():
            series = frames.align(values, index, label)
            while name in columns and not columns[name].equals(series):
                name += "_"
            columns[name] = series
            terms[label].append(name)
    written = {label: list(map(quote, names)) for label, names in terms.items()}
    formula = f"{written['endog'][0]} ~ {' + '.join(['0', *written['exog']])}"
    if instruments is not None:
        formula += f" | {' + '.join(['0', *written['instruments']])}"
    frame = pd.DataFrame({name: series.array for name, series in columns.items()}, index=index)
    return frame, formula, terms["exog"]


def label_columns(exog: Any, names: list[str]) -> Any:
    """Give a bare matrix of regressors the names of the fitted ones."""
    if hasattr(exog, "columns") or isinstance(exog, dict):
        columns = _columns(exog, "x", "newdata")
        return pd.DataFrame(columns)
    matrix = np.asarray(exog)
    matrix = (
        matrix.reshape(-1, 1) if len(names) == 1 and matrix.ndim == 1 else np.atleast_2d(matrix)
    )
    if matrix.shape[1:] != (len(names),):
        raise DataError(f"newdata must have the {len(names)} columns of exog, not {matrix.shape}.")
    return pd.DataFrame(matrix, columns=names)
