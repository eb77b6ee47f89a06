"""Seeded work in pieces, on whatever joblib backend is active."""

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, TypeVar

import numpy as np

from gelresid import checks, limits
from gelresid.exceptions import InputError
from gelresid.numerics.arrays import keep_freed_memory
from gelresid.numerics.progress import shown, unshown
from gelresid.numerics.threads import one_blas_thread

Seed = int | np.random.Generator | None
Output = TypeVar("Output")


def seed_sequence(seed: Seed) -> np.random.SeedSequence:
    """Turn a user's seed into a root from which independent streams are spawned."""
    if isinstance(seed, np.random.Generator):
        return np.random.SeedSequence(seed.integers(2**63, size=2).tolist())
    return np.random.SeedSequence(None if seed is None else checks.whole(seed, "seed", least=0))


def read_reps(reps: int) -> int:
    """Insist on a number of resamples that can be run."""
    remedy = "With 9,999 a p-value near 0.05 already has a standard error of 0.002."
    limits.check_count(reps, limits.MAX_REPS, "reps", remedy)
    return checks.whole(reps, "reps")


def piece_sizes(total: int, most: int) -> list[int]:
    """Cut a number of repetitions into pieces of at most some size."""
    return [min(most, total - start) for start in range(0, total, most)]


def _on_one_thread(work: Callable[..., Output], arguments: tuple[Any, ...], quiet: bool) -> Output:
    keep_freed_memory()
    # BLAS rounds differently on different numbers of threads, and workers are given fewer.
    with one_blas_thread(), unshown() if quiet else nullcontext():
        return work(*arguments)


def _in_rounds(parallel: Any, calls: Iterator[Any], workers: int) -> Iterator[Any]:
    """Yield outputs as they come on a backend that gives them only all at once."""
    with parallel:
        while some := list(itertools.islice(calls, 4 * workers)):
            yield from parallel(some)


def run_pieces(
    work: Callable[..., Output],
    pieces: Sequence[tuple[Any, ...]],
    sizes: Sequence[int],
    *,
    n_jobs: int | None,
    label: str,
    progress: bool = True,
) -> Iterator[Output]:
    """Yield ``work(*piece)`` for each piece in order; a bar appears if that takes a while."""
    import joblib

    limits.check_count(n_jobs, limits.MAX_JOBS, "n_jobs", "Use -1 for all the workers there are.")
    if n_jobs is not None and (not checks.is_number(n_jobs) or n_jobs == 0 or n_jobs % 1):
        raise InputError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    workers, task = joblib.effective_n_jobs(n_jobs), _on_one_thread
    # Where there are no workers, a slow piece shows its own progress.
    quiet = not progress or workers > 1
    if joblib.parallel.get_active_backend()[0].supports_return_generator:
        calls = (joblib.delayed(task)(work, piece, quiet) for piece in pieces)
        outputs = joblib.Parallel(n_jobs=n_jobs, return_as="generator")(calls)
    else:
        # The multiprocessing backend cannot send a lambda by itself.
        whole = (joblib.wrap_non_picklable_objects(partial(task, work, p, quiet)) for p in pieces)
        calls = (joblib.delayed(call)() for call in whole)
        outputs = _in_rounds(joblib.Parallel(n_jobs=n_jobs), calls, workers)
    yield from shown(outputs, label, sizes, progress)


def repeat(
    work: Callable[[int, np.random.SeedSequence], Output],
    reps: int,
    most: int,
    *,
    seed: Seed,
    n_jobs: int | None,
    label: str,
    unfinished: dict[Hashable, Any] | None = None,
) -> list[Output]:
    """Run ``work(count, stream)`` on pieces that depend on the seed but not on the workers.

    An interrupted call leaves its finished pieces in ``unfinished``, which must belong to this very
    work, and the same call then goes on from there.
    """
    sizes, root, outputs = piece_sizes(read_reps(reps), most), seed_sequence(seed), list[Output]()
    key, streams = (label, reps, seed), root.spawn(len(sizes))
    # A generator has moved on by the next call, which is therefore another one.
    unfinished = None if isinstance(seed, np.random.Generator) else unfinished
    if unfinished is not None:
        streams, outputs = unfinished.pop(key, (streams, outputs))
    pieces = list(zip(sizes, streams, strict=True))[len(outputs) :]
    try:
        for output in run_pieces(work, pieces, sizes[len(outputs) :], n_jobs=n_jobs, label=label):
            outputs.append(output)
    except KeyboardInterrupt as interrupt:
        if outputs and unfinished is not None:
            unfinished[key] = streams, outputs
            interrupt.add_note(
                f"{sum(sizes[: len(outputs)]):,} of {reps:,} are done. The same call on the same "
                "result goes on from there."
            )
        raise
    return outputs
