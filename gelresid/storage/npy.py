"""Reads a NumPy array from bytes. NumPy's own reader hands the header to Python's compiler."""

import math
import re
from typing import Any

import numpy as np

from gelresid.formula.parser import Syntax, parse
from gelresid.formula.tokens import tokenize

_PLAIN_TYPE = re.compile(r"[<>|=]?[biufcSUVmM][0-9]*(?:\[[0-9]*[A-Za-z]+\])?")


def _literal(syntax: Syntax) -> Any:
    if syntax.kind == "name":
        return {"True": True, "False": False}[syntax.value]
    items = [_literal(part) for part in syntax.parts]
    if syntax.kind == "dict":
        return dict(zip(items[::2], items[1::2], strict=True))
    return {"literal": syntax.value, "list": items, "tuple": tuple(items)}[syntax.kind]


def _require_plain(description: Any) -> None:
    if isinstance(description, list):
        for field in description:
            _require_plain(field[1])
    elif not _PLAIN_TYPE.fullmatch(description):
        raise ValueError("an array is not of plain numbers, text or dates")


def read_array(raw: bytes) -> np.ndarray:
    """Read the contents of a ``.npy`` file that holds no objects."""
    if not raw.startswith(b"\x93NUMPY"):
        raise ValueError("an array has no header")
    start = 10 if raw[6] == 1 else 12
    end = start + int.from_bytes(raw[8:start], "little")
    header = _literal(parse(tokenize(raw[start:end].decode("utf-8" if raw[6] > 2 else "latin-1"))))
    _require_plain(header["descr"])
    dtype, shape = np.lib.format.descr_to_dtype(header["descr"]), header["shape"]
    if math.prod(shape) * dtype.itemsize != len(raw) - end or not dtype.itemsize:
        raise ValueError("an array is not of the size that it states")
    values = np.frombuffer(raw, dtype, offset=end) if len(raw) > end else np.empty(0, dtype)
    return values.reshape(shape, order="F" if header["fortran_order"] else "C").copy("K")
