"""The variables on which an outcome depends, each of which can be changed by itself."""

from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gelresid import checks
from gelresid.data import columns
from gelresid.data.column_types import distinct, kind_of, match_levels, unseen_levels
from gelresid.exceptions import InputError, UnsupportedError
from gelresid.expressions import factors
from gelresid.expressions.evaluator import Evaluator
from gelresid.expressions.nodes import Apply, Column, Node, Shift, identity, lagged
from gelresid.expressions.values import Basis, Factor, has_length, pick, unmarked
from gelresid.formula.equation import Equation
from gelresid.formula.outcome import Outcome
from gelresid.formula.parameters import squeeze
from gelresid.numerics.arrays import FloatArray

_LABELLERS = (factors.factor, factors.relevel, factors.as_labels)
_TEXT = (str, "str", "string", "category", "object")
_WHOLE = (int, "int", "int32", "int64", "Int64")


@dataclass(frozen=True)
class Regressor:
    """A column, a lag or a step function of those, with its ``values`` in the fitted rows.

    ``discrete`` says that it moves between levels. A step is listed only if it has a continuous
    variable inside. A ``hidden`` one has no effect of its own to report, as the test of an
    ``ifelse`` has none.
    """

    node: Node
    values: Any
    discrete: bool
    is_step: bool = False
    hidden: bool = False

    @property
    def name(self) -> str:
        """Give the name under which results list it."""
        return self.node.label

    @property
    def key(self) -> str:
        """Give what all its spellings share."""
        return identity(self.node)

    @cached_property
    def factor(self) -> Factor:
        """Give the levels that occur, and each row's."""
        return factors.without_unused(factors.as_factor(self.values))

    def at_level(self, level: int, size: int) -> Any:
        """Give the values of rows that are all at one level."""
        return pick(self.values, np.full(size, (self.factor.codes == level).argmax()))

    def at_value(self, value: Any, size: int) -> Any:
        """Give the values of rows that all have one value of the user's choice."""
        if not self.discrete:
            return np.full(size, checks.finite(value, f"at[{self.name!r}]"))
        if np.ndim(value) or (level := match_levels([value], self.factor.levels)[0]) < 0:
            raise unseen_levels(f"at[{self.name!r}]", [value], self.factor.levels)
        return self.at_level(level, size)

    def typical(self, rows: Evaluator, size: int) -> Any:
        """Give the values of rows that all have the median, or commonest level, of some rows."""
        values = rows.value(self.node)
        if not self.discrete:
            return np.full(size, np.median(values))
        codes = factors.as_factor(values).codes
        return pick(
            values, np.full(size, (codes == np.bincount(codes[codes >= 0]).argmax()).argmax())
        )


@dataclass(frozen=True)
class _Part:
    """A node of the data, ``lag`` periods back."""

    node: Node
    lag: int = 0

    @property
    def whole(self) -> Node:
        return lagged(self.node, self.lag)

    def walk(self, rows: Evaluator, stop: Container["_Part"] = ()) -> Iterator["_Part"]:
        """Visit what a change in the data can reach, with each lag taken down to the columns."""
        stack, seen = [self], set()
        while stack:
            node, lag = (part := stack.pop()).node, part.lag
            if part in seen or not node.has_rows or rows.is_learnt_summary(node):
                continue
            seen.add(part)
            if isinstance(node, Shift):
                # What is lagged together with parameters stays as it was.
                lags = [lag + node.periods] * (not node.moves or not node.periods)
                stack += [_Part(node.operand, k) for k in [*lags, *[lag] * node.difference]]
                continue
            yield part
            stack += [] if part in stop else [_Part(child, lag) for child in node.children[::-1]]

    def columns(self, rows: Evaluator) -> set[str]:
        """Give the keys of the columns and lags inside."""
        return {identity(part.whole) for part in self.walk(rows) if isinstance(part.node, Column)}


def _converts_to(node: Apply, types: tuple[object, ...]) -> bool:
    wanted = (getattr(argument, "value", None) for argument in node.arguments[1:])
    return node.function.name == ".astype" and any(kind in types for kind in wanted)


def labelled(node: Apply) -> Node | None:
    """Give what a call such as ``C(k)`` turns into labels."""
    labels = _converts_to(node, _TEXT) or node.function.compute in _LABELLERS
    return node.arguments[0] if labels and node.arguments else None


def _is_discrete(values: Any) -> bool:
    return isinstance(values, Factor) or kind_of(values) != "number"


def _is_vector(values: Any, size: int) -> bool:
    return (
        has_length(values, size) and getattr(values, "ndim", 1) == 1 and type(values) is not Basis
    )


def _step(part: _Part, rows: Evaluator, is_test: bool) -> Regressor | None:
    """Describe a function of the data that jumps, if this is one."""
    node = part.node
    if not isinstance(node, Apply) or node.moves:
        return None
    if not node.function.jumps and node.function.reach != "unknown":
        return None
    if not _is_vector(values := rows.value(part.whole), rows.size):
        return None
    jumps = (node.function.jumps and node.function.name != "[]") or _converts_to(node, _WHOLE)
    if not (discrete := _is_discrete(values)) and not jumps:
        return None
    return Regressor(part.whole, values, discrete, True, is_test)


def list_regressors(outcome: Outcome) -> list[Regressor]:
    """List the variables in the order in which the formula mentions them."""
    rows = outcome.equation.evaluator.at(outcome.equation.evaluator.positions)
    parts = list(_Part(outcome.tree).walk(rows))
    calls = [(part.node, part.lag) for part in parts if isinstance(part.node, Apply)]
    tests = {_Part(c.arguments[0], lag) for c, lag in calls if c.function.missing == "chooses"}
    inside = (_Part(inner, lag) for call, lag in calls if (inner := labelled(call)))
    as_labels = {_bare_key(part, rows) for part in inside}
    steps = {part: step for part in parts if (step := _step(part, rows, part in tests))}
    tested = set().union(*(part.columns(rows) for part in [*steps, *tests]))
    leaves: dict[str, Regressor] = {}
    for part in parts:
        if isinstance(part.node, Column) and (key := identity(part.whole)) not in leaves:
            values = rows.value(part.whole)
            # A dummy that is also compared has a single change, and not a slope beside a jump.
            discrete = key in as_labels or _is_discrete(values)
            discrete = discrete or (key in tested and len(distinct(values)) <= 2)
            constant = np.ndim(values) == 1 and not discrete and np.ptp(values) == 0
            leaves[key] = Regressor(part.whole, values, discrete, hidden=bool(constant))
    steps = {p: s for p, s in steps.items() if not all(leaves[k].discrete for k in p.columns(rows))}
    found: dict[str, Regressor] = {}
    for part in _Part(outcome.tree).walk(rows, steps):
        key = identity(part.whole)
        if part in steps and (key not in found or not steps[part].hidden):
            found[key] = steps[part]
        elif isinstance(part.node, Column):
            found.setdefault(key, leaves[key])
    # What occurs only inside steps can be given a value, but has no slope to report.
    rest = [leaf for leaf in leaves.values() if leaf.key not in found]
    return [*found.values(), *(replace(leaf, hidden=not leaf.discrete) for leaf in rest)]


def _bare_key(part: _Part, rows: Evaluator) -> str | None:
    """Give the key of a column or its lag, or None for anything more."""
    first, *more = [*part.walk(rows)] or [part]
    return None if more else identity(first.whole)


def plain_regressors(equation: Equation, params: FloatArray) -> list[FloatArray]:
    """Give the continuous variables beside the outcome, or none if it is unclear which that is."""
    try:
        regressors = list_regressors(Outcome.of(equation, (params, params)))
    except UnsupportedError:
        return []
    vectors = (r.values for r in regressors if not r.discrete and np.ndim(r.values) == 1)
    return [values for values in vectors if np.isfinite(values).all()]


def find_regressor(name: object, regressors: list[Regressor], role: str) -> Regressor:
    """Find a variable by name."""
    for spell in (str, lambda text: squeeze(str(text)).replace(",1)", ")")):
        if found := [r for r in regressors if spell(r.name) == spell(name)]:
            return found[0]
    hint = checks.suggestion(str(name), [regressor.name for regressor in regressors])
    raise InputError(f"{role} names {name!r}, on which the outcome does not depend. {hint}")


def reference_level(regressor: Regressor, outcome: Outcome) -> int:
    """Give the level that a design's contrasts leave out, or else the first."""
    rows = outcome.equation.evaluator.at(outcome.equation.evaluator.positions)
    blocks = (block for index in outcome.equation.own_indexes for block in index.layout.blocks)
    for coding in (coding for _, codings in blocks for coding in codings):
        inside = _Part(coding.node).columns(rows)
        own = inside == {regressor.key} or identity(coding.node) == regressor.key
        if coding.matrix is not None and own:
            codes = factors.without_unused(factors.as_factor(rows.value(coding.node))).codes
            left_out = np.unique(regressor.factor.codes[(coding.matrix[codes] == 0).all(axis=1)])
            if len(left_out) == 1:
                return int(left_out[0])
    return 0


def _median(values: FloatArray, probs: FloatArray) -> float:
    """Give the weighted median, midway between two values that part the probability evenly."""
    order = np.argsort(values)
    return values[order[np.searchsorted(np.cumsum(probs[order]), [0.5 - 1e-9, 0.5 + 1e-9])]].mean()


_TYPICAL: dict[str, Callable[[FloatArray, FloatArray], float]] = {
    "mean": np.dot,
    "median": _median,
    "zero": lambda values, probs: 0.0,
}


def read_at(at: object, regressors: list[Regressor], probs: FloatArray) -> dict[str, object]:
    """Give, by key, the values at which ``at`` holds some of the variables."""
    if isinstance(at, Mapping | pd.Series):
        return {find_regressor(name, regressors, "at").key: value for name, value in at.items()}
    at = checks.choice(at, ("overall", *_TYPICAL), "at, if it is not a dict of values,")
    held: dict[str, object] = {}
    for regressor in regressors if at in _TYPICAL else ():
        if not regressor.discrete and not regressor.is_step:
            values = columns.as_numbers(unmarked(regressor.values))
            known = ~np.isnan(values)
            held[regressor.key] = float(
                _TYPICAL[at](values[known], probs[known] / probs[known].sum())
            )
    return held
