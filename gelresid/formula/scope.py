"""What the names in a formula stand for."""

import contextlib
import copy
import keyword
import types
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gelresid import checks
from gelresid.data import frames
from gelresid.exceptions import DataError, FormulaError, GELWarning, warn
from gelresid.formula import functions
from gelresid.formula.tokens import Token, alias, closing, point_at, quote, tokenize

_LITERALS = {"TRUE": "True", "FALSE": "False", "NULL": "None"}
# Star imports bring in namesakes of the built-in functions that do something else.
_NAMESAKES = {"builtins", "math", "numpy", "scipy", "sklearn", "sympy", "patsy", "formulaic"}
_ABSENT: Any = object()
RESIDUAL = alias("resid", function=True)


class Column(NamedTuple):
    """A variable with one value a row, shifted down by ``lag`` rows."""

    name: str
    lag: int = 0


class Scope:
    """Rewrites formulas in aliases, and remembers what each alias means.

    A name is sought among the parameters, the columns, the caller's variables and the built-in
    constants, in that order. A name before a bracket is a function, so columns never hide those.
    ``borrowed`` keeps what was taken from the caller: later changes there do not reach the model.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        parameters: Collection[str],
        caller: Mapping[str, Any],
        *,
        trusted: bool = True,
    ) -> None:
        self.frame = frame
        self.labels = frames.column_names(frame)
        self.parameters = {name: alias(quote(name)) for name in parameters}
        self.caller = caller
        self.trusted = trusted
        self.borrowed: dict[str, Any] = {}
        self.objects: dict[str, Any] = {}
        self.columns: dict[str, Column] = {}
        self.used: set[str] = set()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"caller": {}}

    def translate(self, text: str, *, terms: bool = False, residual: bool = False) -> str:
        """Rewrite arithmetic, or a list of terms, with aliases and Python's spellings."""
        tokens = tokenize(text)
        pieces: list[str] = []
        in_code = [not terms]
        position = 0
        while position < len(tokens):
            token, piece = tokens[position], tokens[position].text
            del in_code[token.depth + 1 :]
            if token.kind in ("name", "quoted"):
                piece, position = self._name(text, tokens, position, residual)
            elif piece in "([{":
                call = position > 0 and tokens[position - 1].kind in ("name", "attribute")
                index = call and self.objects.get(pieces[-1].strip()) is functions.linear
                in_code.append(not index and (in_code[-1] or call or piece == "{"))
            elif piece == "^" and in_code[-1]:
                piece = "**"
            elif piece in ("^", "**", ".") and not in_code[-1]:
                _check_term_operator(text, tokens, position)
            # formulaic reads "f (" as two things, and "a b" must stay two.
            word = token.kind in ("name", "quoted", "number", "string")
            pieces.append(f" {piece}" if word else piece)
            position += 1
        return "".join(pieces).strip()

    def _name(self, text: str, tokens: Sequence[Token], at: int, residual: bool) -> tuple[str, int]:
        """Translate the name at a position; also give the last position that it took up."""
        token = tokens[at]
        after = tokens[at + 1].text if at + 1 < len(tokens) else ""
        if after == "=" and token.depth:
            return token.text, at
        if after == "(" and token.text in ("lag", "Q") and not self._is_callers_own(token.text):
            return self._column_call(text, tokens, at), closing(tokens, at + 1)
        if residual and token.text == "resid" and "resid" not in self.parameters:
            if "resid" in self.labels:
                warn("resid means the model's residual; write `resid` for the column.", GELWarning)
            return RESIDUAL, at
        name = token.text.strip("`")
        found = self._function(name) if after == "(" else self._value(name)
        if found is None and token.kind == "name":
            found = self._method(name) or _LITERALS.get(name)
            found = found or (name if keyword.iskeyword(name) else None)
        if found is None:
            raise FormulaError(self._unknown(name, after == "(") + point_at(text, token.start))
        return found, at

    def _unknown(self, name: str, called: bool) -> str:
        if called:
            hint = checks.suggestion(name, functions.BUILT_IN)
            return f"{name!r} is neither a built-in function nor one of yours. {hint}"
        hint = checks.suggestion(name, [*self.labels, *self.parameters])
        return (
            f"{name!r} is not a column of the data, a parameter or a variable of yours. {hint} "
            f"To estimate it, give it a start with params={{{name!r}: ...}}."
        )

    def _value(self, name: str) -> str | None:
        key = alias(quote(name))
        if name in self.parameters:
            self.used.add(name)
            return key
        if name in self.labels:
            self.columns[key] = Column(name)
            return key
        value = self._from_caller(name)
        if value is _ABSENT or (name in functions.CONSTANTS and not self._is_callers_own(name)):
            value = functions.CONSTANTS.get(name, _ABSENT)
        elif self._has_rows(value):
            self.columns[key] = Column(name)
            self.borrowed[name] = self._rows_of(value, name)
            return key
        else:
            value = self._borrow(name, value)
        if value is _ABSENT:
            return None
        self.objects[key] = value
        return key

    def _function(self, name: str) -> str | None:
        value = self._from_caller(name)
        if name in functions.BUILT_IN and not (callable(value) and self._is_callers_own(name)):
            value = functions.BUILT_IN[name]
        elif callable(value):
            self._borrow(name, value)
        else:
            return None
        key = alias(name, function=True)
        self.objects[key] = value
        return key

    def _method(self, name: str) -> str | None:
        """Read ``x.mean`` as a method of the column ``x``."""
        owner, _, method = name.rpartition(".")
        if owner in self.labels and hasattr(pd.Series, method):
            return f"{self._value(owner)}.{method}"
        if owner.endswith((".str", ".dt", ".cat")) and (accessor := self._method(owner)):
            return f"{accessor}.{method}"
        return None

    def _column_call(self, text: str, tokens: Sequence[Token], at: int) -> str:
        """Read ``lag(x, k)`` and ``Q("x")`` as columns, so that lags precede dropping rows."""
        inside = tokens[at + 2 : closing(tokens, at + 1)]
        name = inside[0].text.strip("`'\"") if inside else ""
        shift = "".join(token.text for token in inside[2:]) if len(inside) > 1 else "1"
        if name not in self.labels or not shift.removeprefix("-").isdecimal():
            raise FormulaError(
                f"{tokens[at].text}() takes a column of the data, as in log(lag(x, 2)). "
                f"{checks.suggestion(name, self.labels)}{point_at(text, tokens[at].start)}"
            )
        if tokens[at].text == "Q":
            return str(self._value(name))
        key = alias(f"lag({quote(name)}{f', {shift}' if len(inside) > 1 else ''})")
        self.columns[key] = Column(name, int(shift))
        return key

    def _from_caller(self, name: str) -> Any:
        if name in self.caller:
            return self.caller[name]
        root, *path = name.split(".")
        if root in ("np", "numpy") and len(path) == 1 and functions.safe_in_numpy(path[0]):
            return getattr(np, path[0])
        if not self.trusted or not path:
            return _ABSENT
        value = self.caller.get(root, np if root in ("np", "numpy") else _ABSENT)
        for part in path:
            value = _ABSENT if value is _ABSENT else getattr(value, part, _ABSENT)
        return value

    def _is_callers_own(self, name: str) -> bool:
        value = self.caller.get(name, _ABSENT)
        if value is _ABSENT or isinstance(value, np.ufunc | types.ModuleType):
            return False
        home = getattr(value, "__module__", None) or ""
        return not callable(value) or home.partition(".")[0] not in _NAMESAKES

    def _borrow(self, name: str, value: Any) -> Any:
        root, _, rest = name.partition(".")
        if root in ("np", "numpy") and functions.safe_in_numpy(rest):
            return value
        if not callable(value):
            with contextlib.suppress(TypeError, copy.Error):
                value = copy.deepcopy(value)
        self.borrowed[name] = value
        return value

    def _has_rows(self, value: Any) -> bool:
        value = frames.plain_array(value)
        arrays = list | np.ndarray | pd.Categorical
        return isinstance(value, pd.Series) or (
            isinstance(value, arrays) and np.shape(value)[:1] == (len(self.frame),)
        )

    def _rows_of(self, value: Any, name: str) -> Any:
        if np.ndim(value) == 2:
            return np.array(value, dtype=float)
        return frames.align(value, self.frame.index, repr(name))

    def column(self, name: str) -> pd.Series:
        """Fetch a column of the data by name."""
        if name not in self.labels:
            raise DataError(f"{name!r} is not a column. {checks.suggestion(name, self.labels)}")
        if len(self.labels[name]) > 1:
            raise DataError(f"Several columns are named {name!r}. Rename or drop all but one.")
        return self.frame[self.labels[name][0]]

    def fetch(self, column: Column) -> Any:
        """Fetch a variable, on all rows of the data."""
        if column.name in self.borrowed:
            return self.borrowed[column.name]
        values = self.column(column.name)
        return values.shift(column.lag) if column.lag else values


def _check_term_operator(text: str, tokens: Sequence[Token], at: int) -> None:
    if tokens[at].text == ".":
        raise FormulaError(
            f"'.' for all other columns is not supported: list the terms."
            f"{point_at(text, tokens[at].start)}"
        )
    if at and tokens[at - 1].kind in ("name", "quoted"):
        warn(
            f"In a list of terms '^' crosses terms, so a power of {tokens[at - 1].text} is just "
            f"{tokens[at - 1].text}, as in R. For the power write I({tokens[at - 1].text}^2).",
            GELWarning,
        )
