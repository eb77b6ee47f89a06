"""What there is to know about a function that a formula may call."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from gelresid.expressions.jets import Jet


@dataclass(frozen=True, eq=False)
class Function:
    """A function, an operator or a method of columns.

    Attributes
    ----------
    name : str
        Its key in the table; the name of a method starts with a dot.
    compute : callable
        Gives its value from those of its arguments.
    takes : str
        The form in which ``compute`` wants them: as "numbers", as a "variable" of numbers and then
        options, as plain "values", as "pandas" series,
        or as "terms", which keeps the marks of factors and bases.
    reach : str
        Which rows its value in one row draws on: "own" alone; all, in a "summary" with no rows;
        all, to "learn" a ``state`` that serves for new rows too; or "unknown", so that this is
        found by trying it.
    rule : callable, optional
        Gives its value with two derivatives. Without one they are numerical.
    jumps : bool
        Whether it is a step function or no number at all, and so has no useful derivative.
    missing : str
        What a missing argument does. It "spreads" to the value; or the function "detects" it,
        "fills" it from the second argument, "chooses" a branch that may lack it, or is an "and"
        or an "or" that one side can settle.
    compares : str, optional
        Whether it tests for "equality", "order" or "membership".
    arity : int, optional
        The number of its arguments, if they may not be named.
    listed : bool
        Whether it is in the table. Any other is code of the user's own.
    """

    name: str
    compute: Callable[..., Any]
    takes: Literal["numbers", "variable", "values", "pandas", "terms"] = "numbers"
    reach: Literal["own", "summary", "learn", "unknown"] = "own"
    rule: Callable[..., Jet] | None = None
    jumps: bool = False
    missing: Literal["spreads", "detects", "fills", "chooses", "and", "or"] = "spreads"
    compares: Literal["equality", "order", "membership"] | None = None
    arity: int | None = None
    listed: bool = True

    def on_jets(self, /, *arguments: Jet, **named: Jet) -> Jet:
        """Apply the rule; unlike the rule itself, this method can be pickled."""
        assert self.rule is not None
        return self.rule(*arguments, **named)

    def on_arrays(self, /, *arguments: Any, **named: Any) -> Any:
        """Apply ``compute``, likewise."""
        return self.compute(*arguments, **named)
