"""Measures time and memory, here and in R."""

import multiprocessing
import re
import subprocess
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np


def race(*works, runs=5):
    """Give each one's best time, taking turns after a warm-up so that all meet the same noise."""
    times = np.empty((runs + 1, len(works)))
    for run, column in np.ndindex(times.shape):
        start = time.perf_counter()
        works[column]()
        times[run, column] = time.perf_counter() - start
    return times[1:].min(axis=0)


def seconds(value):
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"


def peak_memory(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _measured(work, arguments):
    start = time.perf_counter()
    work(*arguments)
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return time.perf_counter() - start, 1024 * int(peak[1]) / 1e9


def in_new_process(work, *arguments):
    """Give the time of some work, and the GB at which Linux saw its whole process peak."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_measured, (work, arguments))


def in_r(script, data, runs):
    """Give the numbers that an R script prints: its best time, and then its estimates."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        command = ["Rscript", Path(__file__).with_name(script), path, str(runs)]
        return [float(word) for word in subprocess.check_output(command, text=True).split()]
