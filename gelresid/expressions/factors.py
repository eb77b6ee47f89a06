"""Functions that make factors: ``C``, ``relevel`` and ``cut``, and the way back to numbers."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gelresid import checks, limits
from gelresid.data import columns
from gelresid.data.column_types import distinct, kind_of, match_levels, unseen_levels
from gelresid.exceptions import DataError, FormulaError
from gelresid.expressions.values import Factor, unmarked
from gelresid.numerics.arrays import FloatArray

State = dict[str, Any]


def as_factor(values: Any) -> Factor:
    """Code values by their sorted levels, with the same labels for integers and whole doubles."""
    if isinstance(values, Factor):
        return values
    if np.ndim(values := unmarked(values)) != 1:
        raise FormulaError("A factor needs one label for each row. Give it a single column.")
    values = values if isinstance(values, pd.Series) else pd.Series(values, copy=False)
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = values.dtype.categories.tolist()
        factor = Factor(
            values.cat.codes.to_numpy(dtype=np.intp), levels, bool(values.dtype.ordered)
        )
    else:
        values = columns.plain(values, "the factor")
        codes, levels = pd.factorize(values, sort=True)
        named = isinstance(values.dtype, pd.PeriodDtype)
        factor = Factor(codes, [str(level) if named else level for level in levels.tolist()])
    if all(isinstance(level, float) for level in factor.levels) and kind_of(values) == "number":
        numbers = np.array(factor.levels)
        columns.require_finite(np.append(numbers, 0.0)[factor.codes], "The factor")
        if (numbers % 1 == 0).all() and (np.abs(numbers) < 2**62).all():
            return replace(factor, levels=list(map(int, factor.levels)))
    return factor


def _occurring(factor: Factor) -> list[int]:
    return np.flatnonzero(np.bincount(factor.codes + 1)[1:]).tolist()


def _reordered(factor: Factor, kept: list[int]) -> Factor:
    positions = np.full(len(factor.levels) + 1, -1)
    positions[kept] = np.arange(len(kept))
    return replace(factor, codes=positions[factor.codes], levels=[factor.levels[i] for i in kept])


def without_unused(factor: Factor) -> Factor:
    """Leave out the levels that no row has."""
    used = _occurring(factor)
    return factor if len(used) == len(factor.levels) else _reordered(factor, used)


def strays(factor: Factor, levels: list[Any]) -> tuple[Factor, list[Any]]:
    """Code a factor by other levels, and list those of its labels that are not among them."""
    factor = without_unused(factor)
    found = match_levels(factor.levels, levels)
    unknown = [label for label, at in zip(factor.levels, found, strict=True) if at < 0]
    codes = np.array([*found, -1], dtype=np.intp)[factor.codes]
    return replace(factor, codes=codes, levels=levels), unknown


def as_fitted(factor: Factor, levels: list[Any], subject: str) -> Factor:
    """Code a factor by the levels that the fit had."""
    factor, unknown = strays(factor, levels)
    if unknown:
        raise unseen_levels(subject, unknown, levels)
    return factor


def _listed(items: Any, argument: str) -> list[Any]:
    items = items if hasattr(items, "__len__") and not isinstance(items, str) else [items]
    if len(items) > limits.MAX_COLUMNS:
        raise FormulaError(
            f"There are {len(items):,} {argument}; the limit is {limits.MAX_COLUMNS:,} columns. "
            "Give fewer."
        )
    items = items.tolist() if hasattr(items, "tolist") else list(items)
    if len(set(items)) < len(items):
        raise FormulaError(f"The {argument} must be distinct. Remove the repeats.")
    return items


def _relabelled(factor: Factor, labels: Any) -> Factor:
    if len(labels := _listed(labels, "labels")) != len(factor.levels):
        raise FormulaError(f"Give one label for each of the {len(factor.levels)} levels.")
    return replace(factor, levels=labels)


def factor(
    x: Any,
    contrasts: Any = None,
    *,
    levels: Any = None,
    labels: Any = None,
    ordered: bool | None = None,
    spans_intercept: bool = True,
    state: State,
) -> Factor:
    """Mark a variable as categorical. In R's spelling, the second argument is the levels."""
    if levels is None and isinstance(contrasts, list | np.ndarray) and len(contrasts):
        levels, contrasts = (None, contrasts) if np.ndim(contrasts[0]) else (contrasts, None)
    if levels is not None:
        levels = _listed(levels, "levels")
    if kind_of(x := unmarked(x)) == "number" and not state and levels is None:
        state["exact"] = np.asarray(x).dtype != float
    elif (
        state.get("exact")
        and np.asarray(x).dtype == float
        and np.nanmax(np.abs(x)) >= columns.LARGEST_EXACT
    ):
        raise DataError("These long identifiers have lost digits as floats. Pass them as integers.")
    result = as_factor(x)
    if levels is not None:
        result, unknown = strays(result, levels)
        if unknown:
            raise DataError(f"Add {checks.listing(unknown)} to levels=, or remove those rows.")
    elif "levels" in state:
        result = as_fitted(result, state["levels"], "The factor")
    else:
        result = without_unused(result)
        state["levels"] = result.levels
    result = replace(result, contrasts=contrasts, spans_intercept=bool(spans_intercept))
    result = replace(result, ordered=result.ordered if ordered is None else bool(ordered))
    result = replace(result, declared=levels is not None)
    return result if labels is None else _relabelled(result, labels)


def relevel(x: Any, ref: Any, *, state: State) -> Factor:
    """Make a level the first. As in R, a number is a position, counted from one."""
    result = as_factor(x)
    result = as_fitted(result, state.setdefault("levels", result.levels), "The factor")
    position = match_levels([ref], result.levels)[0]
    if checks.is_number(ref):
        if position not in (-1, ref - 1):
            raise FormulaError(
                f"ref={ref} could be a level or, as in R, a position. For the level write "
                f"ref='{ref}'; to give a position, quote the level that stands there."
            )
        position = int(ref) - 1 if ref % 1 == 0 and 1 <= ref <= len(result.levels) else -1
    if position < 0:
        hint = checks.suggestion(str(ref), [str(level) for level in result.levels])
        raise DataError(f"ref={ref!r} is not a level in the rows in use. {hint}")
    others = [i for i in range(len(result.levels)) if i != position]
    return replace(_reordered(result, [position, *others]), ordered=False)


def _even_breaks(x: FloatArray, count: Any) -> FloatArray:
    """Cut the range into equal parts, and move its ends out by a thousandth, as R does."""
    count = checks.whole(count, "The number of intervals", least=2)
    limits.check_design(1, count, "cut()", "Use fewer intervals.")
    low, high = np.nanmin(x), np.nanmax(x)
    if not low < high < np.inf:
        raise DataError("cut() needs a finite variable that varies. Check it, or give the breaks.")
    breaks = low + np.arange(count + 1) * ((high - low) / count)
    breaks[[0, -1]] = low - (high - low) / 1000, high + (high - low) / 1000
    return breaks


def _interval_labels(breaks: FloatArray, right: bool, closed_end: bool, digits: int) -> list[str]:
    for precision in range(digits, max(digits, 17) + 1):
        ends = [f"{value + 0.0:.{precision}g}".replace("inf", "Inf") for value in breaks]
        if len(set(ends)) == len(ends):
            break
    form = "({},{}]" if right else "[{},{})"
    labels = list(map(form.format, ends, ends[1:]))
    if closed_end:
        at = 0 if right else -1
        labels[at] = f"[{labels[at][1:-1]}]"
    return labels


def cut(
    x: FloatArray,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
    *,
    state: State,
) -> Any:
    """Give the interval that each value lies in, as R's ``cut`` does."""
    x = columns.as_numbers(x, "the argument of cut()")
    if "breaks" not in state:
        edges = _listed(breaks, "breaks")
        state["breaks"] = (
            _even_breaks(x, edges[0]) if len(edges) == 1 else np.sort(np.array(edges, float))
        )
    edges = state["breaks"]
    codes = np.searchsorted(edges, x, side="left" if right else "right") - 1
    if include_lowest:
        codes[x == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[np.isnan(x)] = -1
    if (outside := ((codes < 0) | (codes >= len(edges) - 1)) & ~np.isnan(x)).any():
        raise DataError(
            f"{x[outside][0]:g} is in none of the intervals from {edges[0]:g} to {edges[-1]:g} "
            f"({checks.counted(outside.sum(), 'row')} in all). Widen the breaks, as with -Inf and "
            "Inf, or use include.lowest=TRUE."
        )
    if labels is False:
        return np.where(codes < 0, np.nan, codes + 1.0)
    digits = min(checks.whole(dig_lab, "dig.lab"), 17)
    result = Factor(
        codes, _interval_labels(edges, right, include_lowest, digits), bool(ordered_result)
    )
    return result if labels is None else _relabelled(result, labels)


def as_numeric(x: Any) -> Any:
    """Give a factor's level numbers from one, as R does, and anything else as numbers."""
    x = unmarked(x).astype(object) if isinstance(x, Factor) and x.is_text else unmarked(x)
    if kind_of(x) == "categorical":
        codes = as_factor(x).codes
        return np.where(codes < 0, np.nan, codes + 1.0)
    is_text = isinstance(x, pd.Series) and kind_of(x) == "text"
    if is_text and all(columns.NUMERAL.fullmatch(str(text).strip()) for text in distinct(x)):
        return x.astype(float).to_numpy()
    return columns.as_numbers(x, "the argument of as.numeric()")


def as_labels(x: Any) -> Factor:
    """Give each value as text, which counts as a label even if it spells a number."""
    result = as_factor(x)
    texts = [str(level) for level in result.levels]
    result = Factor(result.codes, texts, is_text=True)
    return _reordered(result, sorted(range(len(texts)), key=texts.__getitem__))
