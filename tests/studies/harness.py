"""Runs a study's draws on all cores and prints its table as Markdown."""

import sys
import warnings

import numpy as np

from gelresid import GELWarning
from gelresid.numerics.parallel import run_pieces


def _quietly(draw, seeds, arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GELWarning)
        return np.array([draw(seed, *arguments) for seed in seeds], dtype=float)


def simulate(draw, count, *arguments, n_jobs=-1):
    """Stack ``draw(seed, *arguments)`` over the seeds from 0."""
    pieces = [(draw, seeds, arguments) for seeds in np.array_split(range(count), min(count, 20))]
    sizes = [len(piece[1]) for piece in pieces]
    outputs = run_pieces(_quietly, pieces, sizes, n_jobs=n_jobs, label="draws", progress=False)
    return np.concatenate(list(outputs))


def draws(default):
    """Give the number of draws: the script's argument, if it has one."""
    return int(sys.argv[1]) if len(sys.argv) > 1 else default


def show(header, rows):
    for row in [header, ["---"] * len(header), *rows]:
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


def percent(values):
    return [f"{100 * value:.1f}" for value in np.atleast_1d(values)]
