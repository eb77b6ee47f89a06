"""Runs a study in pieces, in parallel, and keeps each finished piece so that it can resume."""

import hashlib
import itertools
import os
import tempfile
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import CodeType

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gelresid import checks, limits
from gelresid.estimation.method import read_method
from gelresid.exceptions import InputError
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.parallel import piece_sizes, run_pieces
from gelresid.simulation.designs import Design
from gelresid.simulation.draws import Cell, run_draws
from gelresid.simulation.study import Study, tabulate
from gelresid.storage.archive import atomic
from gelresid.version import __version__

# The draws of a piece are solved together, which pays the more the smaller they are.
_DRAWS_A_PIECE, _ROWS_A_PIECE = (100, 500), 100_000
# Part of a checkpoint's key, so that pieces whose fits began elsewhere are not mixed with these.
_STARTS = "each model's own"


def _instructions(code: object) -> object:
    """Give what a function is made of, without its place in a file or in memory."""
    if isinstance(code, CodeType):
        return code.co_code, code.co_names, [_instructions(part) for part in code.co_consts]
    return sorted(map(repr, code)) if isinstance(code, frozenset) else code


def _fingerprint(cell: Cell) -> str:
    """Digest all that a cell's numbers depend on.

    The design's functions count by their code. What they call or enclose shows in the first draw,
    and in the moments there.
    """
    design, (data, errors) = cell.design, cell.sample(0)
    settings = (design.name, design.formula, dict(design.options), cell.bandwidths)
    own = [design.draw, *(design.functions[name] for name in sorted(design.functions))]
    code = [_instructions(getattr(function, "__code__", None)) for function in own]
    parts = (__version__, _STARTS, settings, code, cell.estimators, cell.seed)
    digest = hashlib.sha256(repr(parts).encode())
    digest.update(pd.util.hash_pandas_object(pd.DataFrame(data)).to_numpy().tobytes())
    for values in (errors, cell.points, *cell.truth.values(), cell.probe(data)):
        digest.update(np.asarray(values, dtype=float).tobytes())
    return digest.hexdigest()[:20]


def _paths(pieces: list[tuple[Cell, int, int]], folder: Path) -> list[Path | None]:
    """Name each piece's file in a folder, which is made if need be."""
    folder.mkdir(parents=True, exist_ok=True)
    names = {id(cell): _fingerprint(cell) for cell, first, _ in pieces if not first}
    return [folder / f"{names[id(cell)]}-{first}-{count}.npz" for cell, first, count in pieces]


def _store(path: Path | None, piece: dict[str, FloatArray] | None) -> None:
    if path is not None and piece is not None:
        with atomic(path) as stream:
            np.savez(stream, sums=piece["sums"], squares=piece["squares"])


def _recall(path: Path | None) -> dict[str, FloatArray] | None:
    if path is None:
        return None
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as saved:
            return {name: saved[name] for name in ("sums", "squares")}
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None


def _check_counts(sizes: Sequence[int], draws: int, points: ArrayLike | None) -> None:
    limits.check_count(draws, limits.MAX_DRAWS, "draws", "The paper's study has 10,000.")
    limits.check_length(points, limits.MAX_STUDY_POINTS, "points", "Use a coarser grid.")
    limits.check_length(sizes, limits.MAX_STUDY_SIZES, "sizes", "List a few, such as [100, 500].")
    for size in sizes:
        limits.check_count(size, limits.MAX_SAMPLE_SIZE, "Each size", "Use smaller samples.")


def run_study(
    designs: Design | Iterable[Design],
    sizes: Sequence[int] = (100, 500, 1000, 2000),
    draws: int = 10_000,
    *,
    methods: Sequence[str] = ("cue", "el", "et"),
    points: ArrayLike | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Study:
    """Measure the errors of the raw density and distribution function estimators.

    Parameters
    ----------
    designs : Design or list of Design
    sizes : list of int
        The sample sizes.
    draws : int
        The number of samples for each design and size.
    methods : list of str
    points : array, optional
        The increasing grid to integrate over; by default, 1,000 points from -5 to 5.
    seed : int
        It fixes every number, whatever the workers or the backend.
    n_jobs : int, optional
        The number of joblib workers, or -1 for all; by default, as joblib is configured.
    checkpoint : str or path, optional
        A folder for finished pieces. Running again with the same settings resumes from it.
        Without one, an interrupt stores them in a temporary folder, and names it.
    progress : bool
        Show a progress bar on a long run.

    Returns
    -------
    Study
        Its ``feasible`` and ``infeasible`` frames have a row for each estimator.

    Examples
    --------
    >>> from gelresid.simulation import example_b4
    >>> run_study(example_b4(), [100], draws=3, methods=["el"]).feasible.shape
    (14, 20)
    """
    _check_counts(sizes, draws, points)
    designs = [designs] if isinstance(designs, Design) else list(designs)
    named = {str(m).lower(): read_method(m, False, "robust", 100, 1e-9) for m in methods}
    grid = np.linspace(-5, 5, 1000) if points is None else np.asarray(points, dtype=float)
    if grid.ndim != 1 or len(grid) < 2 or not (np.diff(grid) > 0).all():
        raise InputError("points must be an increasing grid of two or more numbers.")
    if not (designs and methods and len(sizes)) or len({d.name for d in designs}) < len(designs):
        raise InputError("A study needs a size, a method and designs with distinct names.")
    seed, draws = checks.whole(seed, "seed", 0), checks.whole(draws, "draws", 2)
    cells = [
        Cell.of(d, checks.whole(n, "Each size"), named, seed, grid) for d in designs for n in sizes
    ]
    counts = [
        piece_sizes(draws, int(np.clip(_ROWS_A_PIECE // c.n, *_DRAWS_A_PIECE))) for c in cells
    ]
    pairs = list(zip(cells, counts, strict=True))
    kept = sum(len(cell.estimators) * (len(own) * len(grid) + draws) for cell, own in pairs)
    remedy = f"This one would hold {kept:,}: use fewer draws or points, or run each size by itself."
    limits.check_count(kept, limits.MAX_STUDY_NUMBERS, "The numbers that a study holds", remedy)
    pieces = [(cell, i * own[0], count) for cell, own in pairs for i, count in enumerate(own)]
    done = iter(_complete(pieces, checkpoint, n_jobs, progress))
    return tabulate([(cell, list(itertools.islice(done, len(own)))) for cell, own in pairs])


def _complete(
    pieces: list[tuple[Cell, int, int]],
    checkpoint: str | os.PathLike[str] | None,
    n_jobs: int | None,
    progress: bool,
) -> list[dict[str, FloatArray]]:
    """Recall the pieces that are on disk, and run and store the rest."""
    paths = [None] * len(pieces) if checkpoint is None else _paths(pieces, Path(checkpoint))
    done = [_recall(path) for path in paths]
    wanted = [number for number, piece in enumerate(done) if piece is None]
    work, sizes = [pieces[number] for number in wanted], [pieces[number][2] for number in wanted]
    outputs = run_pieces(run_draws, work, sizes, n_jobs=n_jobs, label="draws", progress=progress)
    try:
        for number, output in zip(wanted, outputs, strict=True):
            done[number] = output
            _store(paths[number], output)
    except KeyboardInterrupt as interrupt:
        if checkpoint is None and any(done):
            checkpoint = tempfile.mkdtemp(prefix="gelresid-study-")
            for path, piece in zip(_paths(pieces, Path(checkpoint)), done, strict=True):
                _store(path, piece)
        if checkpoint is not None:
            folder = os.fspath(checkpoint)
            interrupt.add_note(
                f"The finished draws are kept. To go on, give checkpoint={folder!r}."
            )
        raise
    return [piece for piece in done if piece is not None]
