"""Runs a study in pieces, in parallel, and keeps each finished piece so that it can resume."""

import itertools
import os
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from gelresid import checks, limits
from gelresid.estimation.method import read_method
from gelresid.exceptions import InputError
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.parallel import piece_sizes, run_pieces
from gelresid.simulation.checkpoints import piece_paths, recall, store
from gelresid.simulation.designs import Design
from gelresid.simulation.draws import Cell, run_draws
from gelresid.simulation.study import Study, tabulate

# The draws of a piece are solved together, which pays the more the smaller they are.
_DRAWS_A_PIECE, _ROWS_A_PIECE = (100, 500), 100_000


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
    paths = [None] * len(pieces) if checkpoint is None else piece_paths(pieces, Path(checkpoint))
    done = [recall(path) for path in paths]
    wanted = [number for number, piece in enumerate(done) if piece is None]
    work, sizes = [pieces[number] for number in wanted], [pieces[number][2] for number in wanted]
    outputs = run_pieces(run_draws, work, sizes, n_jobs=n_jobs, label="draws", progress=progress)
    try:
        for number, output in zip(wanted, outputs, strict=True):
            done[number] = output
            store(paths[number], output)
    except KeyboardInterrupt as interrupt:
        if checkpoint is None and any(done):
            checkpoint = tempfile.mkdtemp(prefix="gelresid-study-")
            for path, piece in zip(piece_paths(pieces, Path(checkpoint)), done, strict=True):
                store(path, piece)
        if checkpoint is not None:
            folder = os.fspath(checkpoint)
            interrupt.add_note(
                f"The finished draws are kept. To go on, give checkpoint={folder!r}."
            )
        raise
    return [piece for piece in done if piece is not None]
