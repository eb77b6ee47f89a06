"""One progress bar at a time, on a terminal or in a notebook, once a loop has run for a while."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")

_DELAY = 2.0
_inside: ContextVar[bool] = ContextVar("inside", default=False)
# Held by the loop whose bar is showing, so that the loops inside it, or beside it, draw none.
_showing = threading.Lock()
# The packages whose stand-in for standard error is a notebook's cell.
_NOTEBOOKS = ("ipykernel", "pyodide_kernel", "marimo")


def shown(
    items: Iterable[Item], label: str, sizes: Sequence[int] | None = None, enabled: bool = True
) -> Iterator[Item]:
    """Yield some items, counting each as its entry of ``sizes`` once it has been dealt with."""
    if not enabled or _inside.get():
        yield from items
        return
    total = len(items) if isinstance(items, Sequence) else None
    start, done, bar = time.monotonic(), 0, None
    with ExitStack() as drawn:
        for number, item in enumerate(items):
            yield item
            done += (size := 1 if sizes is None else int(sizes[number]))
            if bar is not None:
                bar.update(size)
            elif time.monotonic() - start > _DELAY and _is_watched() and _showing.acquire(False):
                drawn.callback(_showing.release)
                bar = _bar(label, done, total if sizes is None else int(sum(sizes)))
                drawn.callback(bar.close)


def _is_watched() -> bool:
    """Tell whether standard error is a terminal or a notebook, and not a file or a pipe."""
    if type(sys.stderr).__module__.partition(".")[0] in _NOTEBOOKS:
        return True
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


def _bar(label: str, done: int, total: int | None) -> Any:
    from tqdm import tqdm

    return tqdm(desc=label, initial=done, total=total, leave=False)


@contextmanager
def unshown() -> Iterator[None]:
    """Keep the loops within one piece of some larger work from showing bars of their own."""
    token = _inside.set(True)
    try:
        yield
    finally:
        _inside.reset(token)
