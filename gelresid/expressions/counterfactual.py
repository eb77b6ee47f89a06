"""Rows in which some variables are given other values, while the rest and the past stay."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

from gelresid.data import columns
from gelresid.expressions.evaluator import Evaluator
from gelresid.expressions.nodes import Node, Shift, identity, lagged
from gelresid.expressions.values import unmarked
from gelresid.numerics.arrays import IntArray


@dataclass
class Counterfactual(Evaluator):
    """An evaluator in which the nodes whose ``identity`` is in ``given`` have those values.

    A lag is taken down to the columns, so that ``lag(x^2)`` follows ``lag(x)``.
    """

    given: dict[str, Any] = field(default_factory=dict)
    actual: Evaluator | None = None
    lag: int = 0
    _fetched: dict[str, Any] = field(default_factory=dict)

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
        if not self.given or not node.has_rows:
            return self.actual.value(node)
        if isinstance(node, Shift):
            before = replace(self, lag=self.lag + node.periods).value(node.operand)
            if not node.difference:
                return before
            now, before = (
                columns.as_numbers(unmarked(v)) for v in (self.value(node.operand), before)
            )
            return now - before
        if (key := identity(whole := lagged(node, self.lag))) in self.given:
            return self.given[key]
        if node.children:
            return super().value(node)
        if key not in self._fetched:
            self._fetched[key] = self.actual.value(whole)
        return self._fetched[key]
