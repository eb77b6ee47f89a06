"""Which coefficients a comparison shows, in what order, and under what labels."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import pandas as pd

from gelresid import checks
from gelresid.exceptions import InputError
from gelresid.formula.parameters import squeeze
from gelresid.moments.specification import BuiltModel

Names = str | re.Pattern[str] | Iterable[str | re.Pattern[str]]
_MOST_ORDERS = 24


def _loose(name: str) -> str:
    return squeeze(name).replace("`", "").replace('"', "'")


class Coefficients:
    """The coefficients of several models, with the names of the terms that they belong to."""

    def __init__(self, models: Sequence[BuiltModel]) -> None:
        self._terms: dict[str, set[str]] = {}
        for built in models:
            names = built.problem.parameters.names
            for name in names:
                self._terms.setdefault(name, set())
            columns = [
                pair
                for index in built.equation.indexes
                for pair in zip(index.names, index.layout.terms, strict=True)
            ]
            for name, (column, term) in zip(names, columns, strict=False):
                if term.factors and name.endswith(column):
                    orders = itertools.permutations(factor.label for factor in term.factors)
                    self._terms[name] |= {
                        name.removesuffix(column) + ":".join(order)
                        for order in itertools.islice(orders, _MOST_ORDERS)
                    }
        self.names = list(self._terms)

    def _matches(self, wanted: str) -> list[str]:
        """Find a coefficient or a term's columns, by the exact name or else by a like spelling."""
        for form in (str, _loose):
            if found := [
                name
                for name, terms in self._terms.items()
                if form(wanted) in map(form, (name, *terms))
            ]:
                return found
        return []

    def _find(self, wanted: object, argument: str) -> list[str]:
        if isinstance(wanted, re.Pattern):
            if found := list(filter(wanted.search, self.names)):
                return found
            raise InputError(
                f"The pattern {wanted.pattern!r} in {argument} matches no coefficient. They are "
                f"{checks.listing(self.names, 12)}."
            )
        if not isinstance(wanted, str):
            raise InputError(
                f"{argument} takes names of coefficients or terms, such as 'educ' or 'C(g)', not "
                f"{wanted!r:.60}."
            )
        if found := self._matches(wanted):
            return found
        known = dict.fromkeys([*self.names, *sorted(set().union(*self._terms.values()))])
        raise InputError(
            f"{wanted!r} in {argument} is not a coefficient or a term of any of the fits. "
            f"{checks.suggestion(wanted, known)} Names are those before renaming, and are not "
            "patterns; for a pattern pass re.compile(...)."
        )

    def _named(self, names: Names, argument: str) -> list[str]:
        found = [name for item in checks.as_list(names) for name in self._find(item, argument)]
        if isinstance(names, Set) and not isinstance(names, type({}.keys())):
            found.sort(key=self.names.index)
        return list(dict.fromkeys(found))

    def select(self, keep: Names | None, drop: Names | None) -> list[str]:
        """List those to show: the ones kept, in that order, less the ones dropped."""
        kept = self.names if keep is None else self._named(keep, "keep")
        dropped = set() if drop is None else set(self._named(drop, "drop"))
        shown = [name for name in kept if name not in dropped]
        if self.names and not shown:
            raise InputError("keep and drop leave no coefficient to show. Keep at least one.")
        return shown

    def _relabelled(self, old: str, new: str) -> dict[str, str]:
        """Label a coefficient, or each column of a term with its level left in place."""
        labels = {}
        for name in self._find(old, "rename"):
            stems = [term for term in self._terms[name] if name.startswith(f"{term}[")]
            if _loose(name) == _loose(old) or name in self._terms[name]:
                labels[name] = new
            else:
                labels[name] = new + name.removeprefix(max(stems, key=len)) if stems else new
        return labels

    def labels(
        self, shown: Sequence[str], responses: Sequence[str], rename: Any
    ) -> tuple[list[str], list[str]]:
        """Give the labels of the rows shown, and those of the left sides."""
        rows: dict[str, str] = {}
        sides: dict[str, str] = {}
        if isinstance(rename, Mapping | pd.Series):
            pairs = [(_text(old), _text(new)) for old, new in rename.items()]
            # A coefficient's own label comes last, and so overrides that of its term.
            own = set(map(_loose, self.names))
            for old, new in sorted(pairs, key=lambda pair: _loose(pair[0]) in own):
                named = {side: new for side in responses if _loose(side) == _loose(old)}
                sides |= named
                if not named or self._matches(old):
                    rows |= self._relabelled(old, new)
        elif callable(rename):
            rows = {name: _text(rename(name)) for name in shown}
        elif rename is not None:
            raise InputError(
                "rename must be a dict such as {'educ': 'Schooling'}, or a function of a name."
            )
        labels = [rows.get(name, name) for name in shown]
        owners: dict[str, str] = {}
        for name, label in zip(shown, labels, strict=True):
            other = owners.setdefault(label.strip(), name)
            if other != name and (name in rows or other in rows):
                raise InputError(
                    f"rename would label both {other!r} and {name!r} as {label!r}. Give each "
                    "coefficient a label of its own."
                )
        return labels, [sides.get(side, side) for side in responses]


def _text(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"Each name and label of rename must be some text, not {value!r:.60}.")
    return value
