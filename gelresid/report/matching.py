"""Which coefficients of several fits share a row: those with one meaning, or with one name."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from gelresid.formula.meaning import Part, column_parts, product
from gelresid.moments.specification import BuiltModel

_MOST_ORDERS = 24


@dataclass(frozen=True)
class Coefficient:
    """A parameter. That of a design's column has ``parts``, after any equation's ``prefix``."""

    name: str
    prefix: str = ""
    parts: tuple[Part, ...] = ()
    scale: float = 1.0

    @cached_property
    def meaning(self) -> Hashable:
        """Give what all spellings of the coefficient share."""
        columns = product(part.column for part in self.parts)
        return (self.prefix, columns, self.scale) if self.parts else self.name

    @cached_property
    def term(self) -> Hashable:
        """Give what all the coefficients of its term share."""
        return self.prefix, product(part.variable for part in self.parts), self.scale

    def _orders(self, texts: list[str]) -> list[str]:
        orders = itertools.islice(itertools.permutations(texts), _MOST_ORDERS)
        return [self.prefix + ":".join(order) for order in orders if order]

    @cached_property
    def names(self) -> list[str]:
        """List its name, with the variables of an interaction in each order."""
        return self._orders([part.name for part in self.parts]) or [self.name]

    @cached_property
    def term_names(self) -> list[str]:
        """List those of its term likewise."""
        return self._orders([part.label for part in self.parts])


@dataclass(eq=False)
class Row:
    """The ``coefficients`` in one row of a comparison, by the position of their fit."""

    coefficients: dict[int, Coefficient] = field(default_factory=dict)

    def __iter__(self) -> Iterator[Coefficient]:
        return iter(self.coefficients.values())

    @property
    def name(self) -> str:
        """Give the name in the first fit that has it."""
        return next(iter(self)).name

    def name_in(self, position: int) -> str | None:
        """Give the name in one fit, if that has it."""
        return self.coefficients[position].name if position in self.coefficients else None

    @property
    def is_mixed(self) -> bool:
        """Tell whether one name stands for different columns, as with two base levels."""
        return len({each.meaning for each in self if each.parts}) > 1


def _coefficients(built: BuiltModel) -> list[Coefficient]:
    names, found = iter(built.problem.parameters.names), []
    for index in built.equation.indexes:
        known = {":".join(p.name for p in own[0]): own for own in column_parts(index.layout)}
        for column, name in zip(index.names, names, strict=False):
            found.append(Coefficient(name, name.removesuffix(column), *known.get(column, ())))
    return [*found, *map(Coefficient, names)]


def match(models: Sequence[BuiltModel]) -> list[Row]:
    """Give each coefficient a row, in the order in which they first appear."""
    rows: list[Row] = []
    known: dict[Hashable, Row] = {}
    for position, built in enumerate(models):
        for coefficient in _coefficients(built):
            found = (known.get(key) for key in (coefficient.meaning, coefficient.name))
            row = next((r for r in found if r and position not in r.coefficients), None)
            if row is None:
                rows.append(row := Row())
            # A row keeps its first meaning, so that a shared name draws in no further spellings.
            if not any(other.parts for other in row):
                known.setdefault(coefficient.meaning, row)
            known.setdefault(coefficient.name, row)
            row.coefficients[position] = coefficient
    return rows
