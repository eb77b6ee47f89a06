"""BLAS held to one thread.

On small matrices its threads gain nothing, and those of NumPy's and SciPy's copies slow each other
down. It also rounds differently on different numbers of them.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


class _Hold:
    """Counts the callers that hold BLAS to one thread."""

    lock, callers = threading.Lock(), 0
    limiter: Any = None


@contextmanager
def one_blas_thread(wanted: bool = True) -> Iterator[None]:
    """Hold BLAS to one thread, until the last of any overlapping callers is done."""
    if not wanted:
        yield
        return
    with _Hold.lock:
        if not _Hold.callers:
            _Hold.limiter = _libraries().limit(limits=1, user_api="blas")
        _Hold.callers += 1
    try:
        yield
    finally:
        with _Hold.lock:
            _Hold.callers -= 1
            if not _Hold.callers:
                _Hold.limiter.restore_original_limits()
