"""The arguments of ``gmm()``."""

from gelresid import checks, limits
from gelresid.exceptions import FormulaError
from gelresid.formula.parser import Syntax
from gelresid.formula.scope import Scope
from gelresid.formula.terms import LaggedLevels


def read_gmm(syntax: Syntax, scope: Scope) -> LaggedLevels:
    """Read ``gmm(x, 2:4)`` or ``gmm(x, 2:99, collapse=TRUE)``."""
    unnamed = syntax.parts[1 : len(syntax.parts) - len(syntax.value)]
    given = dict(zip(("x", "lags", "collapse"), unnamed, strict=False))
    given |= dict(zip(reversed(syntax.value), reversed(syntax.parts), strict=False))
    if (
        not {"x", "lags"} <= set(given) <= {"x", "lags", "collapse"}
        or len(given) != len(syntax.parts) - 1
    ):
        raise FormulaError(
            "gmm() takes a variable and its lags, as in gmm(y, 2:4) or gmm(y, 2:99, "
            f"collapse=TRUE).{syntax.token.pointer}"
        )
    lags = checks.as_list(scope.constant(given["lags"], "The list of lags"))
    if not 0 < len(lags) <= limits.MAX_TERMS or not all(
        checks.is_number(lag) and lag % 1 == 0 for lag in lags
    ):
        raise FormulaError(
            f"The lags in gmm() must be whole numbers, at most {limits.MAX_TERMS:,} of them, as in "
            f"2:99.{syntax.token.pointer}"
        )
    collapse = "collapse" in given and scope.constant(given["collapse"], "collapse")
    variable = scope.resolve(given["x"])
    if variable.moves or not variable.has_rows:
        raise FormulaError(
            f"gmm() takes the lags of data, not of {variable.label}.{syntax.token.pointer}"
        )
    ordered = tuple(sorted({int(lag) for lag in lags}))
    span = f"{ordered[0]}:{ordered[-1]}" if len(ordered) > 1 else str(ordered[0])
    if ordered[-1] - ordered[0] >= len(ordered):
        span = f"c({', '.join(map(str, ordered))})"
    label = f"gmm({variable.label}, {span})"
    return LaggedLevels(label, variable, ordered, checks.flag(collapse, "collapse"))
