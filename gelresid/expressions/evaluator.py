"""The values, on some rows of a table, of the parts of an expression that involve no parameter."""

import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from gelresid import limits
from gelresid.data import columns
from gelresid.data.column_types import ColumnType, describe_blank_labels
from gelresid.data.table import Table
from gelresid.exceptions import DataError, FormulaError, InputError
from gelresid.expressions import logic, passing, times
from gelresid.expressions.missing import MissingRows
from gelresid.expressions.nodes import Apply, Column, Constant, Node, Shift
from gelresid.expressions.row_dependence import describe_order_dependence, draws_on_other_rows
from gelresid.expressions.values import agree, has_length, pick, unmarked
from gelresid.numerics.arrays import FloatArray, IntArray, frozen

_SUMMARIES = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.Timestamp, pd.Timedelta)
_DOUBLES = ColumnType("number", np.dtype(float))


@dataclass(frozen=True)
class Summary:
    """A value without rows that was computed from the fitted ones, such as a mean."""

    value: Any


@dataclass
class Evaluator:
    """Evaluates nodes on the rows at ``positions``, or on all if that is None.

    ``learnt`` holds, by node, what the fitted rows determined: the types of columns, the state of
    transforms such as ``poly``, and summaries. Passing it on puts other rows on the same footing.
    It is learnt with each row repeated ``copies`` times. Doubts go to ``notes``, unless that is
    None. ``is_new`` says that the table is not the fitted one; ``strict`` refuses infinities;
    ``isolated`` keeps functions from seeing other rows than these.
    """

    table: Table
    positions: IntArray | None = None
    learnt: dict[Node, Any] = field(default_factory=dict)
    copies: FloatArray | None = None
    notes: dict[str, None] | None = None
    is_new: bool = False
    strict: bool = True
    isolated: bool = False
    _shared: dict[Any, Any] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """Count the rows."""
        return len(self.table) if self.positions is None else len(self.positions)

    @property
    def rows(self) -> IntArray:
        """Give the positions of the rows."""
        return np.arange(len(self.table)) if self.positions is None else self.positions

    @property
    def missing(self) -> MissingRows:
        """Give the finder of the rows of the table that lack a value."""
        if "missing" not in self._shared:
            self._shared["missing"] = MissingRows(self)
        return self._shared["missing"]

    def at(self, positions: IntArray | None, **changes: Any) -> "Evaluator":
        """Give an evaluator on other rows of the table, which shares what is learnt."""
        changes = {"copies": None, "notes": None} | changes
        return replace(self, positions=positions, **changes)

    def scratch(self) -> "Evaluator":
        """Give an evaluator on all rows that teaches this one nothing."""
        shared = {"missing": self.missing}
        return self.at(None, learnt=dict(self.learnt), strict=False, _shared=shared)

    def afresh(self, positions: IntArray | None, **changes: Any) -> "Evaluator":
        """Give an evaluator on some rows that has learnt nothing."""
        return self.at(positions, learnt={}, _shared={}, **changes)

    def for_new_text(self) -> "Evaluator":
        """Give an evaluator on the same rows, for further expressions."""
        return replace(self, learnt=dict(self.learnt), notes={}, _shared={})

    def is_learnt_summary(self, node: Node) -> bool:
        """Tell whether a node's value is one without rows, computed from the fitted ones."""
        return isinstance(self.learnt.get(node), Summary)

    def _note(self, message: str | None) -> None:
        if message and self.notes is not None and not self.table.legacy:
            self.notes[message] = None

    # Whole expressions

    @np.errstate(all="ignore")
    def evaluate(self, node: Node) -> Any:
        """Evaluate a whole expression, learning from the rows as often as they are repeated."""
        if self.notes is not None and not self.is_new and node.has_rows:
            for note in describe_order_dependence(node, self):
                self._note(note)
        if self.copies is None or not draws_on_other_rows(node):
            return self.value(node)
        if self.copies.sum() > limits.MAX_REPEATED_ROWS:
            raise DataError(
                f"{node.label} must see all {self.copies.sum():,.0f} repeated rows, past the limit "
                f"of {limits.MAX_REPEATED_ROWS:,}. Use poly(..., raw=True), or compute the column "
                "beforehand."
            )
        repeats = np.repeat(np.arange(self.size), self.copies.astype(np.int64))
        repeated, own = self.at(self.rows[repeats]).value(node), self.value(node)
        if has_length(own, self.size) and not agree(pick(own, repeats), repeated):
            raise DataError(
                f"{node.label} depends on the other rows, so frequency weights would change it. "
                "Compute it beforehand, as a column of the data."
            )
        return own

    def numbers(self, node: Node) -> Any:
        """Evaluate an expression that must be a single number, or one for each row."""
        try:
            value = columns.as_numbers(unmarked(self.evaluate(node)), node.label)
            value = np.asarray(value, dtype=float)
        except OverflowError:
            value = np.array(np.inf)
        value = value[:, 0] if value.shape == (self.size, 1) else value
        if value.shape not in ((), (self.size,)):
            raise FormulaError(
                f"{node.label} has shape {value.shape}, but arithmetic needs a single number or "
                f"one for each of the {self.size:,} rows. Several columns go in linear()."
            )
        return value[()]

    # Nodes

    def value(self, node: Node) -> Any:
        """Evaluate a node."""
        if isinstance(node, Constant):
            return node.value
        if isinstance(node, Column):
            return self._column(node)
        if isinstance(node, Shift):
            return self._shift(node)
        assert isinstance(node, Apply)
        if self.is_learnt_summary(node):
            return self.learnt[node].value
        if node.function.reach == "own" or not node.has_rows:
            return self._apply(node, [self.value(argument) for argument in node.arguments])
        return self._across_rows(node)

    def fetch(self, node: Column) -> Any:
        """Fetch a variable as it was given, on all rows of the table."""
        if node.values is None or (self.is_new and node.label in self.table):
            return self.table.column(node.label)
        if self.is_new:
            raise DataError(
                f"{node.label!r} is not a column of newdata. In the fit it was a variable of yours "
                "with a value for each row; give the new rows' values under that name."
            )
        return self.table.read(node.values) if isinstance(node.values, pd.Series) else node.values

    @cached_property
    def _columns(self) -> dict[Node, Any]:
        return {}

    def is_doubles(self, node: Node) -> bool:
        """Tell whether a node is just a column of finite doubles, as it was in the fit."""
        return (
            isinstance(node, Column)
            and node.values is None
            and self.table.doubles(node.label) is not None
            and self.learnt.setdefault(node, _DOUBLES) is _DOUBLES
        )

    def _column(self, node: Column) -> Any:
        if node not in self._columns and self.is_doubles(node):
            values = columns.take(self.table.doubles(node.label), self.positions)
            self._columns[node] = values if self.positions is None else frozen(values)
        elif node not in self._columns:
            name, legacy = node.label, self.table.legacy
            given = self.fetch(node)
            values = columns.plain(columns.take(given, self.positions), name, not legacy)
            if node in self.learnt:
                self._note(self.learnt[node].describe_lost_zone(values, name))
                values = self.learnt[node].conform(values, name)
            else:
                if legacy and isinstance(values.dtype, pd.CategoricalDtype):
                    values = values.cat.remove_unused_categories()
                self.learnt[node] = ColumnType.of(values, given)
            if self.strict:
                columns.require_bounded(values, name)
            if self.notes is not None and isinstance(values, pd.Series):
                self._note(describe_blank_labels(values, name))
                self._note(self.learnt[node].describe_unseen(values, name) if self.is_new else None)
            self._columns[node] = values
        return self._columns[node]

    def where_present(self, node: Node) -> "Evaluator":
        """Give an evaluator on every row of the table in which a node has a value."""
        absent = self.missing.of(node)
        positions = None if absent is None else np.flatnonzero(~absent)
        return self.at(positions, notes=self.notes, strict=False)

    def _shift(self, node: Shift) -> Any:
        """Evaluate the operand wherever it can be, since rows out of use still supply lags."""
        if not node.has_rows:
            raise FormulaError(f"{node.label} shifts no column. Put one inside it.")
        present = self.where_present(node.operand)
        if node not in self._shared:
            self._shared[node] = present.value(node.operand)
        values = self._shared[node]
        if not has_length(values, present.size):
            raise FormulaError(
                f"{node.operand.label} has no value for each row, so cannot be shifted."
            )
        places = np.full(len(self.table) + 1, -1)
        places[present.rows] = np.arange(present.size)
        self.note_crossing(node)
        result = pick(values, places[self.table.sources(node.periods)[self.rows]])
        if node.difference:
            sides = pick(values, places[self.rows]), result
            result = np.subtract(
                *(columns.as_numbers(unmarked(v), node.operand.label) for v in sides)
            )
        if self.strict and isinstance(node.operand, Column):
            columns.require_bounded(result, node.label)
        return result

    def note_crossing(self, node: Shift) -> None:
        """Note a shift by position that leaves a row's unit, or skips periods."""
        if self.notes is not None:
            self._note(self.table.describe_crossing(node.periods, self.rows))

    def _across_rows(self, node: Apply) -> Any:
        reach, gaps = node.function.reach, None
        if reach == "unknown":
            if self.positions is not None and not self.isolated and self.missing.fills(node):
                return pick(self.at(None, strict=False).value(node), self.positions)
        elif node not in self.learnt and (absent := self.missing.of(node.arguments[0])) is not None:
            gaps = absent[self.rows]
        if gaps is not None and gaps.any() and not gaps.all() and not self._by_row(node):
            # Rows that the formula fills take no part in what is learnt.
            self.at(self.rows[~gaps], strict=self.strict).value(node)
            return self.value(node)
        values = [self.value(argument) for argument in node.arguments]
        if reach == "learn":
            state = self.learnt.get(node, {})
            result = self._apply(node, values, state)
            self.learnt[node] = state
            return result
        result = self._apply(node, values)
        kept = np.isscalar(result) or isinstance(result, _SUMMARIES)
        rowless = not has_length(result, self.size) or (
            reach == "summary" and not self._by_row(node, values)
        )
        if kept and rowless and not self.isolated and not self.is_new:
            self.learnt[node] = Summary(copy.deepcopy(result))
        return result

    def _by_row(self, node: Apply, values: list[Any] | None = None) -> bool:
        """Tell whether a summary may run along the rows of a matrix, and not down a column."""
        first = self.value(node.arguments[0]) if values is None else values[0]
        return node.function.reach == "summary" and getattr(unmarked(first), "ndim", 1) == 2

    def with_first_argument(self, node: Apply, first: Any) -> Any:
        """Evaluate a call with another value for its first argument."""
        return self._apply(node, [first, *map(self.value, node.arguments[1:])])

    def _apply(self, node: Apply, values: list[Any], state: dict[str, Any] | None = None) -> Any:
        function, legacy = node.function, self.table.legacy
        compute = function.compute
        if function.reach == "learn":
            compute = partial(compute, state={} if state is None else state)
        try:
            values = passing.as_taken(node, values, self.size)
            values = values if legacy else self._in_given_types(node, values)
            compared = values[:2] if function.compares and not legacy else []
            if len(compared) == 2:
                doubts = self.notes is not None and not self.is_new
                doubts = doubts and node not in self.missing.selectors
                self._note(logic.check_comparison(node, values, doubts))
            with np.errstate(all="ignore"):
                result = passing.call_on_days(node, compute, values)
            result = logic.undefined_where(
                result, *compared[: 1 if function.compares == "membership" else 2]
            )
        except InputError as error:
            raise type(error)(f"In {node.label}: {error}") from None
        except Exception as error:
            raise FormulaError(
                f"Evaluating {node.label} failed with {type(error).__name__}: {str(error)[:300]}. "
                "Check its arguments, and that its columns hold numbers."
            ) from error
        if isinstance(result, pd.Series) and function.takes == "pandas":
            return self.table.read(result)
        return result if function.listed else passing.private(result)

    def _in_given_types(self, node: Apply, values: list[Any]) -> list[Any]:
        """Undo the columns' conversion to doubles or to text, for a call that it would mislead."""
        as_stored, column = self.table.as_stored, passing.column_whose_type_matters(node)
        if as_stored and node.function.name == ".between":
            return values
        if column is not None and (fitted := self.learnt[column]).kind == "number":
            dtypes = fitted.dtype, self.fetch(column).dtype
            return passing.in_own_precision(node, values, *dtypes, halves=not as_stored)
        if as_stored or not passing.is_comparison(node):
            return values
        given = map(passing.column_behind, node.arguments)
        return times.comparable(values, [self.learnt[c].times if c else None for c in given])
