"""The rows that a comparison shows below the coefficients."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gelresid import checks
from gelresid.display import probability
from gelresid.estimation.fit import Fit
from gelresid.exceptions import ConvergenceError, InputError, UnsupportedError
from gelresid.inference.review import reviewed
from gelresid.moments.specification import BuiltModel
from gelresid.report.cells import Figure

Labelled = Mapping[str, str | Callable[[Any], object] | Sequence[object]]
Wanted = str | Labelled | Iterable[str | Labelled]
DEFAULT = ("method", "nobs", "k_moments", "converged", "lr", "lr_pvalue")


@dataclass(frozen=True)
class Entry:
    """One column of a comparison: a result with its model and fit, under a heading."""

    heading: str
    result: Any
    built: BuiltModel
    fit: Fit


@dataclass(frozen=True)
class Statistic:
    """A row: its label, its value in a column, and its name if it is one of ours."""

    label: str
    value: Callable[[Entry], object]
    name: str | None = None

    def cell(self, entry: Entry, write: Callable[[float], str]) -> str:
        """Evaluate for one fit; ``write`` formats a number that is not whole."""
        value = self.value(entry)
        if isinstance(value, np.generic | np.ndarray) and not value.ndim:
            value = value.item()
        if value is None or value is pd.NA:
            return ""
        if isinstance(value, str | bool):
            return value if isinstance(value, str) else str(value)
        if isinstance(value, numbers.Integral):
            return Figure(f"{value:,}", int(value))
        if isinstance(value, numbers.Real):
            return "" if math.isnan(value) else Figure(write(float(value)), float(value))
        raise InputError(
            f"The statistic {self.label!r} gave a {type(value).__name__} for {entry.heading}. It "
            "must give one number, some text or None; of a test, take .statistic or .pvalue."
        )


def _test(kind: str, part: str, entry: Entry) -> object:
    test = entry.result.overid_test(kind)
    if math.isnan(test.pvalue):
        return None
    pvalue = float(test.pvalue)
    return test.statistic if part == "statistic" else Figure(probability(pvalue), pvalue)


def _first_stage(entry: Entry) -> float | None:
    try:
        return entry.result.first_stage()["f_statistic"].min() if entry.result.converged else None
    except UnsupportedError:
        return None


def _effective_size(entry: Entry) -> int | None:
    converged = entry.result.converged
    return round(reviewed(entry.built, entry.fit).effective_size) if converged else None


def _clusters(entry: Entry) -> int | None:
    return round(entry.fit.sampling.size) if entry.fit.sampling.clustered else None


def _quantile(entry: Entry) -> str | None:
    level = entry.built.specification.quantile
    return None if level is None else f"{level:g}"


_KNOWN: dict[str, tuple[str, Callable[[Entry], object]]] = {
    "method": ("Method", lambda entry: entry.result.method),
    "quantile": ("Quantile", _quantile),
    "left_side": ("Left side", lambda entry: entry.result.model.endog_names),
    "nobs": ("Observations", lambda entry: entry.result.nobs),
    "clusters": ("Clusters", _clusters),
    "effective_size": ("Effective sample size", _effective_size),
    "k_moments": ("Moments", lambda entry: entry.result.k_moments),
    "df_overid": ("Overidentifying restrictions", lambda entry: entry.result.df_overid),
    "cov_type": ("Covariance", lambda entry: entry.result.cov_type),
    "converged": ("Converged", lambda entry: entry.result.converged),
    "first_stage_f": ("Smallest first-stage F", _first_stage),
    "lr": ("Overidentification LR", partial(_test, "lr", "statistic")),
    "lm": ("Overidentification LM", partial(_test, "lm", "statistic")),
    "j": ("Hansen J", partial(_test, "j", "statistic")),
    "lr_pvalue": ("LR p-value", partial(_test, "lr", "pvalue")),
    "lm_pvalue": ("LM p-value", partial(_test, "lm", "pvalue")),
    "j_pvalue": ("J p-value", partial(_test, "j", "pvalue")),
}


def _known(name: object, label: str | None = None) -> Statistic:
    if not isinstance(name, str):
        raise InputError(
            f"stats takes names such as 'nobs', not {name!r:.60}. Give a function or values of "
            "your own a label, as in {'Mean residual': lambda res: res.resid.mean()}."
        )
    if name.lower() not in _KNOWN:
        raise InputError(
            f"{name!r} is not a statistic. {checks.suggestion(name, _KNOWN)} help(compare) lists "
            "them, and a dict from a label to a function adds your own."
        )
    usual, value = _KNOWN[name.lower()]
    return Statistic(label or usual, value, name.lower())


def _call(label: str, function: Callable[[Any], object], entry: Entry) -> object:
    try:
        return function(entry.result)
    except Exception as error:
        if isinstance(error, ConvergenceError) and not entry.result.converged:
            return None
        error.add_note(
            f"It arose in the statistic {label!r} for {entry.heading}. Return None where a "
            "statistic does not apply."
        )
        raise


def _labelled(label: object, source: Any, entries: Sequence[Entry]) -> Statistic:
    if not isinstance(label, str) or not label.strip():
        raise InputError(f"The label of a statistic must be some text, not {label!r:.60}.")
    if isinstance(source, str):
        return _known(source, label)
    if callable(source):
        return Statistic(label, partial(_call, label, source))
    headings = [entry.heading for entry in entries]
    if not isinstance(source, list | tuple | np.ndarray) or np.shape(source)[:1] != (len(entries),):
        raise InputError(
            f"The statistic {label!r} must be a name, a function of a result, or a list with one "
            f"value for each of {checks.listing(headings)}."
        )
    return Statistic(label, lambda entry: source[headings.index(entry.heading)])


def choose(stats: Wanted | None, entries: Sequence[Entry]) -> list[Statistic]:
    """Read the rows asked for, and add that of convergence if a fit failed."""
    levels = ["quantile"] * any(map(_quantile, entries))
    wanted = [DEFAULT[0], *levels, *DEFAULT[1:]] if stats is None else stats
    items = [wanted] if isinstance(wanted, Mapping) else checks.as_list(wanted)
    rows: list[Statistic] = []
    for item in items:
        if isinstance(item, Mapping):
            rows += [_labelled(label, source, entries) for label, source in item.items()]
        else:
            rows.append(_known(item))
    names = [row.name or "" for row in rows]
    pvalues = [i for i, name in enumerate(names) if name.endswith("_pvalue")]
    # The only p-value needs no longer label when it stands under its statistic.
    if len(pvalues) == 1 and (i := pvalues[0]) and names[i] == f"{names[i - 1]}_pvalue":
        plain = rows[i].label == _KNOWN[names[i]][0] and all(r.label != "p-value" for r in rows)
        rows[i] = _known(names[i], "p-value") if plain else rows[i]
    if "converged" not in names and not all(entry.result.converged for entry in entries):
        rows = [*(row for row in rows if row.label != "Converged"), _known("converged")]
    labels = [row.label for row in rows]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"stats has two rows labelled {repeated[0]!r}. Remove or relabel one.")
    return rows
