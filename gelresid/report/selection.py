"""Which coefficients a comparison shows, in what order, and under what labels."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from typing import Any, TypeVar

import pandas as pd

from gelresid import checks
from gelresid.exceptions import InputError
from gelresid.formula.meaning import Product
from gelresid.formula.parameters import squeeze
from gelresid.moments.specification import BuiltModel
from gelresid.report.matching import Coefficient, Row, match

Names = str | re.Pattern[str] | Iterable[str | re.Pattern[str]]
Item = TypeVar("Item")


def _loose(name: str) -> str:
    return squeeze(name).replace("`", "").replace('"', "'")


def _called(wanted: str, items: list[Item], names: Callable[[Item], list[str]]) -> list[Item]:
    """Find the items that have a name, or else a like spelling of it."""
    for form in (str, _loose):
        spelt = form(wanted)
        if found := [item for item in items if spelt in map(form, names(item))]:
            return found
    return []


class Coefficients:
    """The rows of a comparison, each of which answers to its name or term in any of the fits."""

    def __init__(self, models: Sequence[BuiltModel]) -> None:
        self.rows = match(models)
        self._all = [coefficient for row in self.rows for coefficient in row]

    def _by_name(self, wanted: str) -> list[Row]:
        return _called(wanted, self.rows, lambda row: [n for each in row for n in each.names])

    def _by_term(self, wanted: str) -> list[Row]:
        terms = {each.term for each in _called(wanted, self._all, lambda each: each.term_names)}
        return [row for row in self.rows if any(each.term in terms for each in row)]

    def _unknown(self, wanted: str, argument: str) -> InputError:
        known = [name for each in self._all for name in (each.name, *each.term_names[:1])]
        return InputError(
            f"{wanted!r} in {argument} is not a coefficient or a term of any of the fits. "
            f"{checks.suggestion(wanted, dict.fromkeys(known))} Names are those before renaming, "
            "and are not patterns; for a pattern pass re.compile(...)."
        )

    def _find(self, wanted: object, argument: str) -> list[Row]:
        if isinstance(wanted, re.Pattern):
            if found := [row for row in self.rows if any(wanted.search(c.name) for c in row)]:
                return found
            raise InputError(
                f"The pattern {wanted.pattern!r} in {argument} matches no coefficient. They are "
                f"{checks.listing((row.name for row in self.rows), 12)}."
            )
        if not isinstance(wanted, str):
            raise InputError(
                f"{argument} takes names of coefficients or terms, such as 'educ' or 'C(g)', not "
                f"{wanted!r:.60}."
            )
        if not (matches := {*self._by_name(wanted), *self._by_term(wanted)}):
            raise self._unknown(wanted, argument)
        return [row for row in self.rows if row in matches]

    def _named(self, names: Names, argument: str) -> list[Row]:
        found = [row for item in checks.as_list(names) for row in self._find(item, argument)]
        if isinstance(names, Set) and not isinstance(names, type({}.keys())):
            found.sort(key=self.rows.index)
        return list(dict.fromkeys(found))

    def select(self, keep: Names | None, drop: Names | None) -> list[Row]:
        """List those to show: the ones kept, in that order, less the ones dropped."""
        kept = self.rows if keep is None else self._named(keep, "keep")
        dropped = set() if drop is None else set(self._named(drop, "drop"))
        shown = [row for row in kept if row not in dropped]
        if self.rows and not shown:
            raise InputError("keep and drop leave no coefficient to show. Keep at least one.")
        return shown

    def _relabelled(self, labels: dict[str, str], used: set[str]) -> dict[Row, str]:
        """Label rows by their own name, or else by their term's, or else variable by variable."""
        parts = [part for each in self._all for part in each.parts]
        own: dict[Row, str] = {}
        of_term: dict[Row, str] = {}
        columns: dict[Product, str] = {}
        variables: dict[Product, str] = {}
        for old, new in labels.items():
            rows, terms = self._by_name(old), self._by_term(old)
            levels = _called(old, parts, lambda part: [part.name])
            wholes = _called(old, parts, lambda part: [part.label])
            if not (rows or terms or levels or wholes or old in used):
                raise self._unknown(old, "rename")
            own |= dict.fromkeys(rows, new)
            for row in terms:
                first = next((each.parts for each in row if each.parts), ())
                of_term[row] = new + (first[0].suffix if len(first) == 1 else "")
            columns |= {part.column: new for part in levels}
            variables |= {part.variable: new for part in wholes}

        def by_parts(coefficient: Coefficient) -> str:
            texts = (
                columns.get(part.column) or variables.get(part.variable, part.label) + part.suffix
                for part in coefficient.parts
            )
            return coefficient.prefix + ":".join(texts) if coefficient.parts else coefficient.name

        inside = {
            row: label
            for row in self.rows
            for each in reversed(list(row))
            if (label := by_parts(each)) != each.name
        }
        return inside | of_term | own

    def labels(
        self, shown: Sequence[Row], responses: Sequence[str], rename: Any
    ) -> tuple[list[str], list[str]]:
        """Give the labels of the rows shown, and those of the left sides."""
        rows: dict[Row, str] = {}
        sides = list(responses)
        if isinstance(rename, Mapping | pd.Series):
            given = {_text(old): _text(new) for old, new in rename.items()}
            named = {side: old for old in given for side in sides if _loose(side) == _loose(old)}
            rows = self._relabelled(given, set(named.values()))
            sides = [given[named[side]] if side in named else side for side in sides]
        elif callable(rename):
            rows = {row: _text(rename(row.name)) for row in shown}
        elif rename is not None:
            raise InputError(
                "rename must be a dict such as {'educ': 'Schooling'}, or a function of a name."
            )
        labels = [rows.get(row, row.name) for row in shown]
        owners: dict[str, Row] = {}
        for row, label in zip(shown, labels, strict=True):
            other = owners.setdefault(label.strip(), row)
            if other is not row and (row in rows or other in rows):
                raise InputError(
                    f"rename would label both {other.name!r} and {row.name!r} as {label!r}. Give "
                    "each coefficient a label of its own."
                )
        return labels, sides


def _text(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"Each name and label of rename must be some text, not {value!r:.60}.")
    return value
