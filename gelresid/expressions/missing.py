"""The rows in which an expression lacks a value because the data do.

This follows the tree and not the values, since a NaN that a transform creates is an error.
"""

from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gelresid.data import columns
from gelresid.exceptions import GELError
from gelresid.expressions.nodes import Apply, Column, Constant, Node, Shift
from gelresid.expressions.values import agree, has_length, unmarked
from gelresid.numerics.arrays import BoolArray

if TYPE_CHECKING:
    from gelresid.expressions.evaluator import Evaluator

# None stands for no row.
Mask = BoolArray | None


def union(*masks: Mask) -> Mask:
    """Mark the rows that any mask marks."""
    given = [mask for mask in masks if mask is not None]
    return reduce(np.logical_or, given) if given else None


def _is_nan(value: Any) -> bool:
    return isinstance(value, float) and bool(np.isnan(value))


def _is_simple(node: Node) -> bool:
    """Tell whether a node's value in a row is known before the rows in use are."""
    parts = node.walk(stop=lambda part: isinstance(part, Shift) or not part.has_rows)
    reaches = (p.function for p in parts if isinstance(p, Apply) and p.has_rows)
    return not node.moves and all(f.reach == "own" or f.compares for f in reaches)


class MissingRows:
    """Finds the masks of nodes, on all the rows of a table."""

    def __init__(self, evaluator: "Evaluator") -> None:
        self.evaluator, self.table = evaluator, evaluator.table
        self._masks: dict[tuple[Node, bool], Mask] = {}
        self._fillers: set[Node] = set()
        #: The parts of conditions that choose a literal NA, and so drop the rows that meet them.
        self.selectors: set[Node] = set()

    def of(self, node: Node, replacing: bool = False) -> Mask:
        """Give a node's mask; if it is ``replacing`` a value, its summaries are never missing."""
        if not node.has_rows:
            lacking = replacing and isinstance(node, Constant) and _is_nan(node.value)
            return np.ones(len(self.table), bool) if lacking else None
        if (node, replacing) not in self._masks:
            mask = self._find(node, replacing)
            self._masks[node, replacing] = mask if mask is not None and mask.any() else None
        return self._masks[node, replacing]

    def fills(self, node: Node) -> bool:
        """Tell whether a call that the table does not describe is found to fill missing values."""
        self.of(node)
        return node in self._fillers

    def of_any(self, nodes: list[Node]) -> Mask:
        """Mark the rows that any of some nodes lacks."""
        return union(*map(self.of, nodes))

    def by_variable(self, nodes: list[Node]) -> dict[str, BoolArray]:
        """Give the rows that some nodes lack, under the names of the variables at fault."""
        masks: dict[str, BoolArray] = {}
        for node in nodes:
            if (whole := self.of(node)) is None:
                continue
            unexplained = whole
            for part in node.walk(stop=lambda part: isinstance(part, Shift)):
                mask = self.of(part) if isinstance(part, Column | Shift) else None
                if mask is not None and (mask := mask & whole).any():
                    masks[part.label] = mask | masks.get(part.label, False)
                    unexplained = unexplained & ~mask
            if unexplained.any():
                masks[node.label] = unexplained
        return masks

    def _find(self, node: Node, replacing: bool) -> Mask:
        if isinstance(node, Column):
            complete = node.values is None and self.table.doubles(node.label) is not None
            return None if complete else columns.missing_rows(self.evaluator.fetch(node))
        if isinstance(node, Shift):
            own, sources = self.of(node.operand), self.table.sources(node.periods)
            earlier = sources < 0 if own is None else np.append(own, True)[sources]
            return union(earlier, own if node.difference else None)
        if not isinstance(node, Apply) or self.table.legacy:
            return union(*[self.of(child) for child in node.children])
        if self.evaluator.is_learnt_summary(node):
            return None
        if node.function.missing != "spreads":
            return getattr(self, f"_{node.function.missing}")(node, replacing)
        spread = union(
            *[self.of(argument, replacing and argument.has_rows) for argument in node.arguments]
        )
        if spread is None or node.moves:
            return spread
        skips = replacing or "na_rm" in node.keywords or node.function.name.startswith("np.nan")
        if skips and node.function.reach in ("summary", "unknown") and np.isscalar(self._try(node)):
            return None
        return self._filled(node, spread) if node.function.reach == "unknown" else spread

    def _try(self, node: Node) -> Any:
        """Evaluate on all rows, missing ones included; None if that fails."""
        try:
            return unmarked(self.evaluator.scratch().value(node))
        except GELError:
            return None

    def _truth(self, node: Node) -> Any:
        """Give a condition as 0, 1 or NaN in each row; all NaN if it cannot be known yet."""
        value, size = self._try(node) if _is_simple(node) else None, len(self.table)
        if value is None or not (np.ndim(value) == 0 or np.shape(value) == (size,)):
            return np.full(size, np.nan)
        truth = np.abs(np.sign(np.broadcast_to(columns.as_numbers(value, node.label), size)))
        return truth if (mask := self.of(node)) is None else np.where(mask, np.nan, truth)

    def _detects(self, node: Apply, replacing: bool) -> Mask:
        return None

    def _fills(self, node: Apply, replacing: bool) -> Mask:
        if len(node.arguments) != 2:
            return union(*map(self.of, node.arguments))
        own, other = self.of(node.arguments[0], replacing), self.of(node.arguments[1], True)
        if own is None or other is None:
            return None
        # A replacement such as a group's mean has a value where its own column has none.
        value: Any = None if node.arguments[1].moves else self._try(node.arguments[1])
        drawn = (
            not _is_simple(node.arguments[1]) and has_length(value, len(own)) and value.ndim == 1
        )
        return own & other & (np.asarray(pd.isna(value)) if drawn else True)

    def _chooses(self, node: Apply, replacing: bool) -> Mask:
        names = ["test", "yes", "no"][: len(node.arguments) - len(node.keywords)] + [*node.keywords]
        given = dict(zip(names, node.arguments, strict=False))
        if set(given) != {"test", "yes", "no"}:
            return union(*map(self.of, node.arguments))
        yes, no = self.of(given["yes"], True), self.of(given["no"], True)
        if yes is not None or no is not None:
            truth = self._truth(given["test"])
            if not (given["yes"] if no is None else given["no"]).has_rows:
                self.selectors.update(given["test"].walk())
            # A literal NA must not empty the rows in which the branch may not be taken.
            known = [
                truth == side if not given[k].has_rows else truth != 1 - side
                for k, side in (("yes", 1), ("no", 0))
            ]
            yes, no = (None if m is None else m & k for m, k in zip((yes, no), known, strict=True))
        return union(self.of(given["test"], replacing), yes, no)

    def _settled(self, node: Apply, decisive: float) -> Mask:
        if (mask := union(*map(self.of, node.arguments))) is not None:
            for argument in node.arguments:
                mask = mask & (self._truth(argument) != decisive)
        return mask

    def _and(self, node: Apply, replacing: bool) -> Mask:
        return self._settled(node, 0.0)

    def _or(self, node: Apply, replacing: bool) -> Mask:
        return self._settled(node, 1.0)

    def _filled(self, node: Apply, spread: BoolArray) -> Mask:
        """Find by trial whether a function fills: it changes missing values, and no others."""
        own, size = self.of(node.arguments[0]), len(self.table)
        if own is None or node.function.compares or own.all():
            return spread
        before, after = self._try(node.arguments[0]), self._try(node)
        if not all(has_length(value, size) and value.ndim == 1 for value in (before, after)):
            return spread
        lacking = np.asarray(pd.isna(after))
        if lacking[own].all() or not agree(np.asarray(before)[~own], np.asarray(after)[~own]):
            return spread
        if isinstance(before, np.ndarray) and before.dtype == float:
            # A function such as where(x > 0, x, 0) leaves this column alone only by chance.
            mirrored = -1e3 * before - 0.5
            try:
                again = self.evaluator.scratch().with_first_argument(node, mirrored)
            except GELError:
                return spread
            if not has_length(again, size) or not agree(mirrored[~own], np.asarray(again)[~own]):
                return spread
        self._fillers.add(node)
        return spread & lacking
