"""The variables on which an outcome depends, each of which can be changed by itself."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gelresid import checks
from gelresid.data import columns
from gelresid.data.column_types import kind_of, match_levels, unseen_levels
from gelresid.exceptions import InputError, UnsupportedError
from gelresid.expressions import factors
from gelresid.expressions.evaluator import Evaluator
from gelresid.expressions.nodes import Apply, Column, Node, Shift, identity, past_of
from gelresid.expressions.values import Basis, Factor, has_length, pick, unmarked
from gelresid.formula.equation import Equation
from gelresid.formula.outcome import Outcome, is_past
from gelresid.formula.parameters import squeeze
from gelresid.numerics.arrays import FloatArray

_LABELLERS = (factors.factor, factors.relevel, factors.as_labels)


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


def _parts(node: Node, evaluator: Evaluator) -> Iterator[Node]:
    """Visit what a change in this period can reach, down to the columns and lags."""

    def closed(part: Node) -> bool:
        return is_past(part) or not part.has_rows or evaluator.is_learnt_summary(part)

    for part in node.walk(closed):
        if part.has_rows and not part.moves and not evaluator.is_learnt_summary(part):
            yield part
            if isinstance(part, Shift) and part.difference:
                yield past_of(part)


def _is_leaf(node: Node) -> bool:
    return isinstance(node, Column) or is_past(node)


def _labelled(node: Node) -> Node | None:
    """Give what a call such as ``C(k)`` turns into labels."""
    if not isinstance(node, Apply) or not node.arguments:
        return None
    as_text = node.function.name == ".astype" and any(
        getattr(a, "value", None) in (str, "str", "string", "category", "object")
        for a in node.arguments[1:]
    )
    return node.arguments[0] if as_text or node.function.compute in _LABELLERS else None


def _is_discrete(values: Any) -> bool:
    return isinstance(values, Factor) or kind_of(values) != "number"


def _is_vector(values: Any, size: int) -> bool:
    return (
        has_length(values, size) and getattr(values, "ndim", 1) == 1 and type(values) is not Basis
    )


def list_regressors(outcome: Outcome) -> list[Regressor]:
    """List the variables in the order in which the formula mentions them."""
    rows = outcome.equation.evaluator.at(outcome.equation.evaluator.positions)
    parts = list(_parts(outcome.tree, rows))
    labelled = {identity(inner) for part in parts if (inner := _labelled(part))}
    leaves: dict[str, Regressor] = {}
    for part in filter(_is_leaf, parts):
        values = rows.value(part)
        discrete = identity(part) in labelled or _is_discrete(values)
        leaves.setdefault(identity(part), Regressor(part, values, discrete))
    tests = {
        node.arguments[0]
        for node in outcome.tree.walk()
        if isinstance(node, Apply) and node.function.missing == "chooses"
    }

    def step(node: Node) -> Regressor | None:
        if node not in reachable or not isinstance(node, Apply):
            return None
        if not node.function.jumps and node.function.reach != "unknown":
            return None
        inside = (leaves[identity(part)] for part in _parts(node, rows) if _is_leaf(part))
        if all(leaf.discrete for leaf in inside):
            return None
        if not _is_vector(values := rows.value(node), rows.size):
            return None
        discrete = _is_discrete(values)
        jumps = discrete or (node.function.jumps and node.function.name != "[]")
        return Regressor(node, values, discrete, True, node in tests) if jumps else None

    reachable, found = set(parts), dict[str, Regressor]()
    steps = {node: regressor for node in parts if (regressor := step(node))}
    for node in outcome.tree.walk(lambda part: part in steps or is_past(part)):
        if node in steps and (identity(node) not in found or not steps[node].hidden):
            found[identity(node)] = steps[node]
        elif node in reachable and _is_leaf(node):
            found.setdefault(identity(node), leaves[identity(node)])
    # What occurs only inside steps and differences can be given a value, but is not reported.
    rest = [leaf for leaf in leaves.values() if leaf.key not in found]
    return [*found.values(), *(replace(leaf, hidden=not leaf.discrete) for leaf in rest)]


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
    for spell in (str, lambda text: squeeze(str(text))):
        if found := [r for r in regressors if spell(r.name) == spell(name)]:
            return found[0]
    hint = checks.suggestion(str(name), [regressor.name for regressor in regressors])
    raise InputError(f"{role} names {name!r}, on which the outcome does not depend. {hint}")


def reference_level(regressor: Regressor, outcome: Outcome) -> int:
    """Give the level that a design's contrasts leave out, or else the first."""
    rows = outcome.equation.evaluator.at(outcome.equation.evaluator.positions)
    blocks = (block for index in outcome.equation.indexes for block in index.layout.blocks)
    for coding in (coding for _, codings in blocks for coding in codings):
        inside = {identity(part) for part in _parts(coding.node, rows) if _is_leaf(part)}
        own = inside == {regressor.key} or identity(coding.node) == regressor.key
        if coding.matrix is not None and own:
            codes = factors.without_unused(factors.as_factor(rows.value(coding.node))).codes
            left_out = np.unique(regressor.factor.codes[(coding.matrix[codes] == 0).all(axis=1)])
            if len(left_out) == 1:
                return int(left_out[0])
    return 0


def read_at(at: object, regressors: list[Regressor], probs: FloatArray) -> dict[str, object]:
    """Give, by key, the values at which ``at`` holds some of the variables."""
    if isinstance(at, Mapping | pd.Series):
        return {find_regressor(name, regressors, "at").key: value for name, value in at.items()}
    if checks.choice(at, ("overall", "mean"), "at, if it is not a dict of values,") == "overall":
        return {}
    means: dict[str, object] = {}
    for regressor in regressors:
        if not regressor.discrete and not regressor.is_step:
            values = columns.as_numbers(unmarked(regressor.values))
            known = ~np.isnan(values)
            means[regressor.key] = float(probs[known] @ values[known] / probs[known].sum())
    return means
