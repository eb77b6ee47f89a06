"""A progress bar that appears only once a loop has run for a while."""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")

_DELAY = 2.0
_inside: ContextVar[bool] = ContextVar("inside", default=False)


def shown(
    items: Iterable[Item], label: str, sizes: Sequence[int] | None = None, enabled: bool = True
) -> Iterator[Item]:
    """Yield some items, counting each as its entry of ``sizes`` once it has been dealt with."""
    if not enabled or _inside.get():
        yield from items
        return
    total = len(items) if isinstance(items, Sequence) else None
    start, done, bar = time.monotonic(), 0, None
    try:
        for number, item in enumerate(items):
            yield item
            done += (size := 1 if sizes is None else int(sizes[number]))
            if bar is not None:
                bar.update(size)
            elif time.monotonic() - start > _DELAY:
                bar = _bar(label, done, total if sizes is None else int(sum(sizes)))
    finally:
        if bar is not None:
            bar.close()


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
