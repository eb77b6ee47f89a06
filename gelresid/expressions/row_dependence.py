"""Whether an expression's value in one row draws on other rows: by the table, or by trial."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from gelresid.exceptions import GELError
from gelresid.expressions.factors import factor, relevel
from gelresid.expressions.nodes import Apply, Constant, Node, Shift
from gelresid.expressions.values import agree, has_length, pick, unmarked
from gelresid.numerics.arrays import IntArray

if TYPE_CHECKING:
    from gelresid.expressions.evaluator import Evaluator


def _calls(node: Node) -> Iterator[Apply]:
    parts = node.walk(stop=lambda part: isinstance(part, Shift))
    return (part for part in parts if isinstance(part, Apply) and part.has_rows)


def needs_trial(node: Node) -> bool:
    """Tell whether only trying can show that an expression's rows are independent."""
    return any(
        part.function.reach == "unknown"
        or (part.moves and part.function.rule is None and not part.function.listed)
        for part in _calls(node)
    )


def draws_on_other_rows(node: Node) -> bool:
    """Tell whether, by the table, the values of an expression may depend on other rows' values."""

    def draws(part: Apply) -> bool:
        if part.function.compares:
            return (
                any(argument.has_rows for argument in part.arguments[1:])
                and part.function.reach != "own"
            )
        if part.function.name == "poly":
            named = dict(zip(reversed(part.keywords), reversed(part.arguments), strict=False))
            raw = named.get("raw") or (part.arguments[2:] or (None,))[0]
            return not (isinstance(raw, Constant) and raw.value is True)
        # The levels of a factor do not change what a row's label is.
        return part.function.reach != "own" and part.function.compute not in (factor, relevel)

    return any(map(draws, _calls(node)))


def _subsets(size: int) -> Iterator[IntArray]:
    order = np.arange(size)
    yield from (order[: size // 2], order[size // 2 :][::-1])
    yield from order[:: max(size // 6, 1), None]


@np.errstate(all="ignore")
def is_row_wise(rows: "Evaluator", compute: Callable[["Evaluator"], Any]) -> bool:
    """Try whether values on parts of the rows, with what is learnt, are those on all."""
    whole = compute(rows)
    if not has_length(whole, rows.size):
        return True
    scale = whole if isinstance(whole, np.ndarray) and whole.dtype == float else None
    for some in filter(len, _subsets(rows.size)):
        # Many a sound function fails on a single row, or makes a bare number of it.
        single = len(some) == 1
        try:
            part = compute(rows.at(rows.rows[some], isolated=True))
        except GELError:
            if single:
                continue
            return False
        if not (single and np.ndim(unmarked(part)) == 0) and not agree(
            pick(whole, some), part, scale
        ):
            return False
    return True


def _goes_by_order(node: Node, rows: "Evaluator", grouped: bool) -> bool:
    order = np.random.default_rng(0).permutation(rows.size)
    try:
        own = rows.afresh(rows.positions).value(node)
        if not has_length(own, rows.size):
            return False
        if agree(pick(own, order), rows.afresh(rows.rows[order], isolated=True).value(node)):
            return False
        return grouped or not agree(
            own, pick(rows.afresh(None, strict=False).value(node), rows.rows)
        )
    except GELError:
        return False


def describe_order_dependence(node: Node, rows: "Evaluator") -> Iterator[str]:
    """Name the terms that go by the order of the rows, where that order is not the data's."""
    grouped = rows.table.panel is not None or rows.table.clusters is not None
    trials = [(node, rows)] * (grouped or rows.positions is not None)
    if grouped:
        operands = (part.operand for part in node.walk() if isinstance(part, Shift))
        trials += [(operand, rows.where_present(operand)) for operand in operands]
    for part, where in trials:
        if needs_trial(part) and _goes_by_order(part, where, grouped):
            yield (
                f"{part.label} goes by the order of the rows. It sees only the rows in use, and "
                "knows nothing of panel, time or groups. Use lag() or diff(), or compute it "
                "beforehand, as a column of the data."
            )
