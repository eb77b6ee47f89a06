"""The table that sets several fits side by side."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from gelresid import checks
from gelresid.display import digits_for, number
from gelresid.exceptions import InputError
from gelresid.report import statistics
from gelresid.report.cells import Figure, Remark
from gelresid.report.selection import Coefficients, Names
from gelresid.report.statistics import Entry, Statistic, Wanted
from gelresid.report.tables import Summary, Table

_LEVELS = (0.1, 0.05, 0.01)
_MOST_DECIMALS = 15


def _read_stars(stars: Any) -> dict[str, float]:
    """Give each mark with its level, from the largest level down."""
    if stars is None or isinstance(stars, bool | np.bool_):
        stars = _LEVELS if stars else ()
    levels = list(stars.values()) if isinstance(stars, Mapping) else checks.as_list(stars)
    valid = all(checks.is_number(level) and 0 < level < 1 for level in levels)
    if not valid or len(set(levels)) < len(levels):
        raise InputError(
            "stars must be True, False, or distinct levels between 0 and 1 such as "
            f"[0.05, 0.01, 0.001] or {{'+': 0.1, '*': 0.05}}, not {stars!r:.60}."
        )
    if not isinstance(stars, Mapping):
        return {"*" * n: float(level) for n, level in enumerate(sorted(levels)[::-1], start=1)}
    for mark in stars:
        if not isinstance(mark, str) or not mark.strip() or any(map(str.isdigit, mark)):
            raise InputError(
                f"A mark of stars must be text without digits, such as '*', not {mark!r:.60}."
            )
    return {mark: float(stars[mark]) for mark in sorted(stars, key=stars.__getitem__, reverse=True)}


def _written(value: float, digits: int = 4, *, decimals: int | None) -> str:
    if decimals is None:
        return number(value, digits)
    text = f"{value:.{decimals}f}"
    return number(value, 2) if value and not float(text) else text


def _estimates(
    entry: Entry, shown: Sequence[str | None], marks: Mapping[str, float], decimals: int | None
) -> list[str]:
    """Give each coefficient and, below it, its standard error or the reason that it has none."""
    result, cells = entry.result, list[str]()
    params, errors, pvalues = result.params, result.bse, result.pvalues
    fixed = {params.index[position] for position in entry.fit.region.fixed}
    for name in shown:
        if name is None:
            cells += ["", ""]
            continue
        value, error = float(params[name]), float(errors[name])
        earned = [mark for mark, level in marks.items() if pvalues[name] < level]
        text = _written(value, digits_for(value, error), decimals=decimals)
        cells.append(Figure(text, value, earned[-1] if earned and result.converged else ""))
        if not result.converged:
            cells.append(Remark("(not converged)"))
        elif math.isnan(error):
            cells.append(Remark("(fixed)" if name in fixed else "(n/a)"))
        else:
            cells.append(Figure(f"({_written(error, decimals=decimals)})", error))
    return cells


def _notes(
    entries: Sequence[Entry], marks: Mapping[str, float], rows: Sequence[Statistic]
) -> list[str]:
    notes = ["Standard errors are in parentheses."]
    if failed := [entry.heading for entry in entries if not entry.result.converged]:
        notes.insert(0, f"NOT CONVERGED: {', '.join(failed)}. Those numbers are not estimates.")
    if marks:
        legend = ", ".join(f"{mark} p < {level:g}" for mark, level in marks.items())
        notes.append(f"{legend}, in two-sided Wald tests.")
    two_step = [e.heading for e in entries if e.fit.method.family == "gmm" and e.fit.df_overid]
    if two_step and any(row.name in ("lr", "lr_pvalue") for row in rows):
        notes.append(f"For two-step GMM, in {', '.join(two_step)}, the LR test is Hansen's J.")
    return notes


def _check(entries: Sequence[Entry], decimals: int | None, title: str) -> None:
    if not entries:
        raise InputError("compare needs at least one result, as in compare([res1, res2]).")
    headings = [entry.heading for entry in entries]
    if repeated := [heading for heading in headings if headings.count(heading) > 1]:
        raise InputError(f"Two results have the heading {repeated[0]!r}. Change one of the keys.")
    if decimals is not None and decimals > _MOST_DECIMALS:
        raise InputError(f"decimals can be {_MOST_DECIMALS} at most. as_csv() gives every digit.")
    if not isinstance(title, str):
        raise InputError(f"title must be text, or '' for none, not {title!r:.60}.")


def comparison(
    entries: Sequence[Entry],
    *,
    stars: Any,
    keep: Names | None,
    drop: Names | None,
    rename: Any,
    stats: Wanted | None,
    decimals: int | None,
    title: str,
) -> Summary:
    """Set results side by side; :func:`gelresid.compare` describes the arguments."""
    decimals = None if decimals is None else checks.whole(decimals, "decimals", 0)
    _check(entries, decimals, title)
    marks, below = _read_stars(stars), statistics.choose(stats, entries)
    coefficients = Coefficients([entry.built for entry in entries])
    shown = coefficients.select(keep, drop)
    responses = [entry.result.model.endog_names for entry in entries]
    labels, sides = coefficients.labels(shown, responses, rename)
    if clashes := (set(labels) - {row.name for row in shown}) & {row.label for row in below}:
        raise InputError(
            f"rename would give a coefficient the label of the statistic {min(clashes)!r}. "
            "Choose another."
        )
    if not shown and not below:
        raise InputError("These models have no coefficients, so stats must name some rows.")
    write = partial(_written, decimals=decimals)
    columns = [
        _estimates(entry, [row.name_in(position) for row in shown], marks, decimals)
        + [side if row.name == "left_side" else row.cell(entry, write) for row in below]
        for position, (entry, side) in enumerate(zip(entries, sides, strict=True))
    ]
    stubs = [stub for label in labels for stub in (label, "")] + [row.label for row in below]
    headings = [entry.heading for entry in entries]
    rules = (2 * len(shown) - 1,) if shown and below else ()
    rows = list(zip(stubs, *columns, strict=True))
    table = Table(rows, ["", *headings], rules=rules, centred=True)
    named = [f"{heading} {side}" for heading, side in zip(headings, sides, strict=True)]
    preamble = [f"Left side: {sides[0] if len(set(sides)) == 1 else '; '.join(named)}"]
    if any(row.name == "left_side" for row in below):
        preamble = []
    notes = _notes(entries, marks, below)
    if mixed := [label for label, row in zip(labels, shown, strict=True) if row.is_mixed]:
        notes.append(
            f"The fits differ in what {checks.listing(mixed, 4)} measures: under one name they "
            "have other base levels, contrasts or constants."
        )
    return Summary(title, preamble, [table], notes)
