"""Rows in which some variables are given other values, while the rest and the past stay."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

from gelresid.data import columns
from gelresid.expressions.evaluator import Evaluator
from gelresid.expressions.nodes import Node, Shift, identity, past_of
from gelresid.expressions.values import unmarked
from gelresid.numerics.arrays import IntArray


@dataclass
class Counterfactual(Evaluator):
    """An evaluator in which the nodes whose ``identity`` is in ``given`` have those values."""

    given: dict[str, Any] = field(default_factory=dict)
    actual: Evaluator | None = None

    @classmethod
    def of(cls, actual: Evaluator) -> "Counterfactual":
        """Start from the rows as they are."""
        rows = {item.name: getattr(actual, item.name) for item in fields(Evaluator)}
        # Positions of its own keep a compiler from taking the fitted designs for these rows'.
        rows |= {"positions": actual.rows.copy(), "copies": None, "notes": None, "isolated": True}
        return cls(**rows, actual=actual)

    def changing(self, given: dict[str, Any]) -> "Counterfactual":
        """Change some more."""
        return replace(self, given=self.given | given)

    def at(self, positions: IntArray | None, **changes: Any) -> Evaluator:
        assert self.actual is not None
        return self.actual.at(positions, **changes)

    def value(self, node: Node) -> Any:
        assert self.actual is not None
        if node.has_rows and (key := identity(node)) in self.given:
            return self.given[key]
        if not self.given or not node.has_rows or not node.children:
            return self.actual.value(node)
        if not isinstance(node, Shift):
            return super().value(node)
        if node.difference:
            sides = (unmarked(self.value(side)) for side in (node.operand, past_of(node)))
            now, before = map(columns.as_numbers, sides)
            return now - before
        return self.actual.value(node) if node.periods else self.value(node.operand)
