"""A study's finished pieces on disk, each under a digest of its design and settings."""

import hashlib
import zipfile
from collections.abc import Mapping
from functools import partial
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
import pandas as pd

from gelresid.numerics.arrays import FloatArray
from gelresid.simulation.draws import Cell
from gelresid.storage.archive import atomic
from gelresid.version import __version__

# Part of a checkpoint's key, so that pieces whose fits began elsewhere are not mixed with these.
_STARTS = "each model's own"
_DEEPEST = 6


def _instructions(code: object) -> object:
    """Give what a function is made of, without its place in a file or in memory."""
    if isinstance(code, CodeType):
        return code.co_code, code.co_names, [_instructions(part) for part in code.co_consts]
    return sorted(map(repr, code)) if isinstance(code, frozenset) else code


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(c) for c in code.co_consts if isinstance(c, CodeType)))


def _parts(value: Any) -> Any:
    """List what a function or other object holds."""
    if isinstance(value, FunctionType):
        used = sorted(_names(value.__code__) & value.__globals__.keys())
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__defaults__, value.__kwdefaults__, *cells, *map(value.__globals__.get, used)]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, Mapping):
        return value.items()
    if isinstance(value, list | tuple):
        return value
    # Modules, classes and compiled functions are known by their names.
    named = getattr(value, "__name__", None)
    return [named] if isinstance(named, str) else getattr(value, "__dict__", {}).values()


def _contents(value: Any, depth: int = 0) -> object:
    """Describe a function by its code and by the values that it encloses or reads."""
    if isinstance(value, Number | str | bytes | frozenset | None):
        return _instructions(value)
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
        return np.asarray(value).tolist()
    parts = [_contents(part, depth + 1) for part in _parts(value)] if depth < _DEEPEST else []
    return type(value).__name__, _instructions(getattr(value, "__code__", None)), parts


def _fingerprint(cell: Cell) -> str:
    """Digest what a cell's numbers depend on.

    What the description of a function misses may still show in the first draw and its moments.
    """
    design, (data, errors) = cell.design, cell.sample(0)
    settings = (design.name, design.formula, dict(design.options), cell.bandwidths)
    code = [_instructions(getattr(design.draw, "__code__", None))]
    code += [_contents(design.functions[name]) for name in sorted(design.functions)]
    parts = (__version__, _STARTS, settings, code, cell.estimators, cell.seed)
    digest = hashlib.sha256(repr(parts).encode())
    digest.update(pd.util.hash_pandas_object(pd.DataFrame(data)).to_numpy().tobytes())
    for values in (errors, cell.points, *cell.truth.values(), cell.probe(data)):
        digest.update(np.asarray(values, dtype=float).tobytes())
    return digest.hexdigest()[:20]


def piece_paths(pieces: list[tuple[Cell, int, int]], folder: Path) -> list[Path | None]:
    """Name each piece's file in a folder, which is made if need be."""
    folder.mkdir(parents=True, exist_ok=True)
    names = {id(cell): _fingerprint(cell) for cell, first, _ in pieces if not first}
    return [folder / f"{names[id(cell)]}-{first}-{count}.npz" for cell, first, count in pieces]


def store(path: Path | None, piece: dict[str, FloatArray] | None) -> None:
    """Write a piece, whole or not at all."""
    if path is not None and piece is not None:
        with atomic(path) as stream:
            np.savez(stream, sums=piece["sums"], squares=piece["squares"])


def recall(path: Path | None) -> dict[str, FloatArray] | None:
    """Read a piece, unless it is missing or damaged."""
    if path is None:
        return None
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as saved:
            return {name: saved[name] for name in ("sums", "squares")}
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
