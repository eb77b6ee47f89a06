"""The user's own variables and functions, as far as a formula borrows them."""

import contextlib
import copy
import types
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gelresid.data import frames
from gelresid.expressions import table

ABSENT: Any = object()
# Star imports bring in namesakes of the built-in functions that do something else.
_NAMESAKES = {"builtins", "math", "numpy", "scipy", "sklearn", "sympy", "patsy", "formulaic"}
_PLAIN = {bool, int, float, str}


class Variables:
    """Looks names up among the caller's; ``borrowed`` keeps copies of what the formula took.

    Unless ``trusted``, a name is only ever a key: no attribute of any object is read.
    """

    def __init__(self, caller: Mapping[str, Any], trusted: bool = True) -> None:
        self.caller, self.trusted = caller, trusted
        self.borrowed: dict[str, Any] = {}

    def find(self, name: str) -> Any:
        """Give the value of a name, which may have dots, or ``ABSENT``."""
        # Python stores its identifiers in this normal form.
        for spelling in (name, unicodedata.normalize("NFKC", name)):
            if spelling in self.caller:
                return self.caller[spelling]
        root, *path = name.split(".")
        if not self.trusted or not path:
            return ABSENT
        value = self.caller.get(root, np if root in ("np", "numpy") else ABSENT)
        for part in path:
            value = ABSENT if value is ABSENT else getattr(value, part, ABSENT)
        return value

    def is_own(self, name: str) -> bool:
        """Tell whether the caller has defined a name of the language anew."""
        value = self.caller.get(name, ABSENT)
        if value is ABSENT or isinstance(value, np.ufunc | types.ModuleType):
            return False
        home = getattr(value, "__module__", None) or ""
        # NumPy's var has another divisor than R's, and whoever imported it expects that one.
        return not callable(value) or home.partition(".")[0] not in _NAMESAKES or value is np.var

    def hides_function(self, name: str) -> bool:
        """Tell whether the caller's function takes the place of the language's."""
        return callable(self.caller.get(name)) and self.is_own(name)

    def borrow(self, name: str, value: Any) -> Any:
        """Keep a copy of a value, which later changes by the caller do not reach."""
        if type(value) is list and set(map(type, value)) <= _PLAIN:
            value = list(value)
        elif not callable(value):
            with contextlib.suppress(TypeError, copy.Error):
                value = copy.deepcopy(value)
        self.borrowed[name] = value
        return value

    def borrow_rows(self, name: str, value: Any, index: pd.Index) -> Any:
        """Keep a copy of a variable that has a value for each row, lined up with the data."""
        value = frames.plain_array(value)
        if isinstance(value, pd.Series) or np.ndim(value) != 2:
            self.borrowed[name] = frames.align(value, index, repr(name))
        else:
            self.borrowed[name] = np.array(value, dtype=float)
        return self.borrowed[name]


def has_rows(value: Any, size: int) -> bool:
    """Tell whether a variable is meant to have a value for each row; a series always is."""
    value = frames.plain_array(value)
    if isinstance(value, np.ndarray):
        return value.shape[:1] == (size,)
    vectors = list | pd.api.extensions.ExtensionArray | pd.Index
    return isinstance(value, pd.Series) or (isinstance(value, vectors) and len(value) == size)


def numpy_spelling(name: str) -> str:
    """Write ``numpy.pi`` as the table has it."""
    short = name.replace("numpy.", "np.", 1)
    return short if short in table.CONSTANTS else name
