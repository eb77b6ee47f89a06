"""What the names in a formula stand for: from the tree as written to the tree to evaluate."""

import types
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gelresid import checks, limits
from gelresid.data import frames
from gelresid.data.table import Table
from gelresid.exceptions import DataWarning, FormulaError, GELWarning, StorageError, warn
from gelresid.expressions import table as language
from gelresid.expressions.evaluator import Evaluator
from gelresid.expressions.function import Function
from gelresid.expressions.nodes import Apply, Column, Constant, Node, Parameter, Residual, Shift
from gelresid.formula.labels import Labels, name_of
from gelresid.formula.parameters import squeeze
from gelresid.formula.parser import Syntax, too_deep
from gelresid.formula.shifts import read_shift
from gelresid.formula.variables import ABSENT, Variables, has_rows, numpy_spelling

_COLLECTIONS = {"list": "[,]", "tuple": "(,)", "dict": "{:}", "slice": "[:]", "subscript": "[]"}
_SHIFTS = ("lag", "lead", "diff")
_MISPLACED = {
    "dot": "'.' stands for the other columns only in a list of terms. Name a column here.",
    "endogenous": "[endogenous ~ instruments] may stand only among the terms of the right side.",
}


def _no_index(syntax: Syntax) -> Node:
    raise FormulaError(f"linear() cannot stand here. Use a parameter.{syntax.token.pointer}")


def coefficient_in(syntax: Syntax, labels: Labels, names: Sequence[str]) -> str:
    """Give the parameter that a call of ``coef`` names."""
    if len(syntax.parts) != 2 or syntax.value:
        raise FormulaError(
            f"coef() takes the name of one coefficient, as in coef(educ).{syntax.token.pointer}"
        )
    inside = syntax.parts[1].bare
    quoted = inside.kind == "literal" and isinstance(inside.value, str)
    label = inside.value if quoted else labels.of(inside)
    alike = [label] if label in names else [n for n in names if squeeze(n) == squeeze(label)]
    if len(alike) != 1:
        raise FormulaError(
            f"In coef(), {label!r} is not a parameter. {checks.suggestion(label, names)}"
        )
    return alike[0]


class Scope:
    """Resolves pieces of a formula, each to one node wherever it is written.

    A name is sought among the parameters, the columns, the caller's variables and the constants of
    the language, in that order. A name before a bracket is a function, so columns never hide those.
    ``residual`` is what ``resid`` stands for, ``residuals`` those of a system by name, and
    ``linear`` resolves a call of that function.
    ``coefficients`` lists what ``coef()`` may name, once the model has been read.
    """

    def __init__(self, table: Table, parameters: Collection[str], variables: Variables) -> None:
        self.table, self.parameters, self.variables = table, parameters, variables
        self.labels = Labels(table)
        self.residual: Residual | None = None
        self.residuals: dict[str, Node] = {}
        self.linear: Callable[[Syntax], Node] = _no_index
        self.coefficients: Sequence[str] | None = None
        self.used: set[str] = set()
        self._names: dict[str, Node] = {}
        self._calls: dict[str, Node] = {}
        self._shifted_calls: dict[str, Node] = {}
        self._depth = 0
        self._picking = False

    def is_special(self, syntax: Syntax, *names: str) -> bool:
        """Tell whether a piece calls one of some words of the language, not a namesake of it."""
        return syntax.callee in names and not self.variables.hides_function(str(syntax.callee))

    def resolve(self, syntax: Syntax) -> Node:
        """Resolve arithmetic."""
        self._depth += 1
        try:
            if self._depth > limits.MAX_OPERATIONS:
                raise too_deep()
            syntax = syntax.bare
            if syntax.kind in ("literal", "blank"):
                return Constant(self.labels.within(syntax), syntax.value)
            if syntax.kind == "name" or self.is_special(syntax, "Q"):
                return self._name(syntax)
            if syntax.kind in _MISPLACED:
                raise FormulaError(_MISPLACED[syntax.kind] + syntax.token.pointer)
            if self.is_special(syntax, "linear"):
                return self.linear(syntax)
            if syntax.callee == "coef" and not callable(self.variables.find("coef")):
                return self._coefficient(syntax)
            label = self.labels.within(syntax)
            # Beside the residual a column of its name could share a label, so those are not kept.
            if label in self._calls and "resid" not in self.table:
                return self._calls[label]
            node = self._picked(syntax, label) or self._compound(syntax, label)
            if not node.moves and not self._picking:
                self._calls[label] = node
            return node
        finally:
            self._depth -= 1

    def constant(self, syntax: Syntax, role: str) -> Any:
        """Give the value of a piece that must not depend on data or parameters."""
        node = self.resolve(syntax)
        if node.moves or node.has_rows:
            raise FormulaError(
                f"{role} must be a constant, not {node.label}.{syntax.token.pointer}"
            )
        return Evaluator(self.table).value(node)

    # Names

    def _name(self, syntax: Syntax) -> Node:
        name = name_of(syntax)
        if name is None:
            raise FormulaError(
                f"Q() takes a name in quotes, as in Q('my x').{syntax.token.pointer}"
            )
        bare = syntax.kind == "name" and syntax.token.kind == "name"
        if bare and name == "resid" and self.residual and name not in self.parameters:
            if name in self.table:
                warn("resid means the model's residual; write `resid` for the column.", GELWarning)
            return self.residual
        if bare and name in self.residuals:
            if name in self.table:
                warn(f"{name} means the residual; write `{name}` for the column.", GELWarning)
            return self.residuals[name]
        if node := self._value(name):
            return node
        if name.startswith("resid") and self.residuals:
            raise FormulaError(
                f"A system's residuals are {checks.listing(self.residuals)}.{syntax.token.pointer}"
            )
        if bare and (member := self._as_member(syntax)):
            return self.resolve(member)
        hint = checks.suggestion(name, [*self.table.names, *self.parameters])
        raise FormulaError(
            f"{name!r} is not a column of the data, a parameter or a variable of yours. {hint} "
            f"To estimate it, give it a start with params={{{name!r}: ...}}.{syntax.token.pointer}"
        )

    def _coefficient(self, syntax: Syntax) -> Node:
        if self.coefficients is None:
            raise FormulaError(
                "coef() names a coefficient of a fitted model, as in expectation(). Within the "
                f"model, give the parameter a name of its own with params=.{syntax.token.pointer}"
            )
        return Parameter(coefficient_in(syntax, self.labels, self.coefficients))

    def _value(self, name: str) -> Node | None:
        if name in self.parameters:
            self.used.add(name)
        if name in self._names:
            return self._names[name]
        node = self._look_up(name)
        if node is not None and not self._picking:
            self._names[name] = node
        return node

    def _look_up(self, name: str) -> Node | None:
        if name in self.parameters:
            return Parameter(name)
        if name in self.table.columns:
            return Column(name)
        value, size = self.variables.find(name), len(self.table)
        if name in self.table.levels and not has_rows(value, size):
            if checks.is_number(value):
                warn(
                    f"{name!r} means the level of the index, not your variable of that name.",
                    DataWarning,
                )
            return Column(name)
        if (spelt := numpy_spelling(name)) in language.CONSTANTS and not self.variables.is_own(
            name
        ):
            return Constant(name, language.CONSTANTS[spelt])
        if name.startswith(("np.", "numpy.")) and (function := language.look_up(name)):
            return Constant(name, getattr(np, function.name.removeprefix("np.")))
        if value is ABSENT:
            return None
        return self._borrowed(name, value, has_rows(value, size))

    def _borrowed(self, name: str, value: Any, by_row: bool, picked: bool = False) -> Node:
        if self._picking:
            return Constant(name, value)
        if by_row:
            rows = self.variables.borrow_rows(name, value, self.table.frame.index)
            return Column(name, rows, picked)
        return Constant(name, self.variables.borrow(name, value))

    def _as_member(self, syntax: Syntax) -> Syntax | None:
        """Read a name such as ``x.mean`` as a member of the column ``x``."""
        parts = syntax.value.split(".")
        for cut in range(len(parts) - 1, 0, -1):
            owner = ".".join(parts[:cut])
            known = owner in self.table or (owner == "resid" and self.residual is not None)
            known = known or has_rows(self.variables.caller.get(owner), len(self.table))
            if known and hasattr(pd.Series, parts[cut]):
                member = Syntax("name", owner, (), syntax.token)
                for part in parts[cut:]:
                    member = Syntax("attribute", part, (member,), syntax.token)
                return member
        return None

    # Parts of the caller's containers

    def _is_container(self, name: str, dotted: bool) -> bool:
        root = name.partition(".")[0]
        if name in self.table or name in self.parameters or root in self.table:
            return False
        value = self.variables.find(root if dotted else name)
        foreign = value is ABSENT or isinstance(value, types.ModuleType)
        return not foreign and not (not dotted and has_rows(value, len(self.table)))

    def _picked(self, syntax: Syntax, label: str) -> Node | None:
        """Take just the part that is used of a variable, as in ``other["z"]``."""
        if (
            self._picking
            or self.table.legacy
            or syntax.kind not in ("subscript", "attribute", "call")
        ):
            return None
        value = self.variables.caller.get(label, ABSENT)
        if value is ABSENT:
            root, called = syntax, False
            while root.kind in ("subscript", "attribute", "call"):
                root, called = root.parts[0].bare, root.kind == "call"
            dotted = (
                root.kind == "name"
                and "." in root.value
                and root.value not in self.variables.caller
            )
            if (
                root.kind != "name"
                or (called and not dotted)
                or not self._is_container(root.value, dotted)
            ):
                return None
            self._picking = True
            try:
                node = self._compound(syntax, label)
            finally:
                self._picking = False
            if node.moves or node.has_rows or callable(value := Evaluator(self.table).value(node)):
                return None
        by_row, index = has_rows(value, len(self.table)), self.table.frame.index
        if isinstance(value, pd.Series) and not frames.has_labels_of(value, index):
            by_row, value = (True, value.array) if len(value) == len(index) else (False, value)
        return self._borrowed(label, value, by_row, picked=True)

    # Operators and calls

    def _compound(self, syntax: Syntax, label: str) -> Node:
        if syntax.kind == "call":
            return self._call(syntax, label)
        operands = tuple([self.resolve(part) for part in syntax.parts])
        if syntax.kind == "attribute":
            return Apply(label, self._member(syntax, called=False), operands)
        if syntax.kind == "chain":
            tests = zip(syntax.value, operands, operands[1:], strict=False)
            first, *rest = (
                Apply(label, language.listed(s), (left, right)) for s, left, right in tests
            )
            if len(rest) > limits.MAX_OPERATIONS:
                raise too_deep()
            for test in rest:
                first = Apply(label, language.listed("&"), (first, test))
            return first
        name = _COLLECTIONS.get(syntax.kind) or syntax.value + "x" * (syntax.kind == "unary")
        return Apply(label, language.listed(name), operands)

    def _member(self, syntax: Syntax, called: bool) -> Function:
        if called and (function := language.look_up(f".{syntax.value}")):
            return function
        if not self.variables.trusted:
            raise StorageError(
                f"The saved formula uses .{syntax.value}, which is not part of the formula "
                "language. If you trust the file's author, load it with trust=True."
            )
        return language.of_member(syntax.value, called)

    def _function(self, name: str) -> Function | None:
        listed = language.look_up(name) if name[0].isalpha() else None
        if self.table.legacy and listed is not None and listed.reach == "summary":
            listed = language.look_up(f"np.{name}") or listed
        if listed is not None and not self.variables.hides_function(name):
            return listed
        value = self.variables.find(name)
        if not callable(value):
            return None
        function = language.of_callable(name, value)
        if not self._picking:
            self.variables.borrow(name, value)
        return function

    def _call(self, syntax: Syntax, label: str) -> Node:
        if self.is_special(syntax, *_SHIFTS):
            return self._shift(syntax, label)
        callee, *written = syntax.parts
        function = self._function(callee.value) if callee.kind == "name" else None
        if function is None and callee.kind == "name":
            if (member := self._as_member(callee)) is None:
                hint = checks.suggestion(callee.value, language.NAMES)
                raise FormulaError(
                    f"{callee.value!r} is neither a built-in function nor one of yours. {hint}"
                    f"{callee.token.pointer}"
                )
            callee = member
        is_method = function is None
        if function is None:
            method = callee.kind == "attribute"
            member = callee if method else Syntax("attribute", "__call__", (), callee.token)
            function, written = (
                self._member(member, True),
                [callee.parts[0] if method else callee, *written],
            )
        keywords = syntax.value
        if function.listed:
            keywords = tuple(keyword.replace(".", "_") for keyword in keywords)
            if "state" in keywords:
                raise FormulaError(f"In {label}, there is no argument 'state'. Remove it.")
        if function.arity is not None and (keywords or len(written) != function.arity):
            count = function.arity - function.name.startswith(".")
            raise FormulaError(f"In {label}, give just {count} unnamed argument(s).")
        if (
            function.name in ("np.min", "np.max")
            and len(written) - len(keywords) == 2
            and written[1].bare.value == 0
        ):
            warn(
                f"In {label}, 0 is an axis, so this is one number for all rows. To compare with "
                f"zero row by row, write p{function.name[3:]}(x, 0).",
                GELWarning,
            )
        arguments = tuple([self.resolve(part) for part in written])
        if is_method and function.listed and self.variables.trusted and _is_foreign(arguments[0]):
            # The .mean() of a rolling window or of groups is not that of a column.
            return Apply(
                label, language.of_member(function.name[1:], True), arguments, syntax.value
            )
        if not written and function.reach in ("summary", "learn"):
            raise FormulaError(f"{label} needs a column as its first argument.")
        return Apply(label, function, arguments, keywords)

    # Lags

    def _shift(self, syntax: Syntax, label: str) -> Node:
        operand, periods, times = read_shift(syntax, self.constant)
        if len(periods) > 1:
            raise FormulaError(
                f"{label} is several columns, so it must stand by itself in a list of terms. Put "
                "any function inside it, as in lag(log(x), 1:2)."
            )
        node = self.resolve(operand)
        if not node.moves and self._calls is not self._shifted_calls:
            # What a lag shifts learns from all rows, so it shares no node with the rows in use.
            unshifted, self._calls = self._calls, self._shifted_calls
            try:
                node = self.resolve(operand)
            finally:
                self._calls = unshifted
        for _ in range(times):
            node = Shift(
                label,
                node,
                -periods[0] if syntax.callee == "lead" else periods[0],
                syntax.callee == "diff",
            )
        return node


def _is_foreign(node: Node) -> bool:
    """Tell whether a node comes from a method outside the table, and so may be any object."""
    while isinstance(node, Apply) and node.function.name == "[]":
        node = node.arguments[0]
    return isinstance(node, Apply) and node.function.name[0] == "." and not node.function.listed
