"""The arguments of ``lag``, ``lead`` and ``diff``."""

from collections.abc import Callable
from typing import Any

from gelresid import checks, limits
from gelresid.exceptions import FormulaError
from gelresid.formula.parser import Syntax


def read_shift(
    syntax: Syntax, constant: Callable[[Syntax, str], Any]
) -> tuple[Syntax, list[int], int]:
    """Give what a lag, lead or difference shifts, by how many periods, and how many times."""
    given = dict(
        zip(
            ("x", "k", "differences"),
            syntax.parts[1 : len(syntax.parts) - len(syntax.value)],
            strict=False,
        )
    )
    for keyword, part in zip(reversed(syntax.value), reversed(syntax.parts), strict=False):
        given["k" if keyword in ("n", "lag") else keyword] = part
    allowed = {"x", "k", "differences"} if syntax.callee == "diff" else {"x", "k"}
    if "x" not in given or set(given) - allowed or len(given) != len(syntax.parts) - 1:
        raise FormulaError(
            f"{syntax.callee}() takes an expression and a number of periods, as in "
            f"{syntax.callee}(log(x), 2).{syntax.token.pointer}"
        )
    periods, times = (
        checks.as_list(constant(given[key], f"The {role}")) if key in given else [1]
        for key, role in (("k", "number of periods"), ("differences", "order of a difference"))
    )
    whole = all(
        checks.is_number(count) and count % 1 == 0 for count in periods[: limits.MAX_TERMS] + times
    )
    if (
        not whole
        or not 0 < len(periods) <= limits.MAX_TERMS
        or len(times) != 1
        or not 0 < times[0] <= limits.MAX_DEGREE
    ):
        raise FormulaError(
            f"{syntax.callee}() takes a whole number of periods, or up to {limits.MAX_TERMS:,} "
            "of them as in 1:2, and an order from 1 to "
            f"{limits.MAX_DEGREE}.{syntax.token.pointer}"
        )
    return given["x"], list(map(int, periods)), int(times[0])
