"""Array types and row blocks.

Data matrices are held with one variable a row, shape (variables, observations), so that every
elementwise operation runs along contiguous memory.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

# NumPy's stubs lose the precision in most operations, so the element type is left open.
FloatArray = NDArray[Any]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]

CACHE_CELLS = 200_000


def row_blocks(size: int, width: int) -> list[slice]:
    """Cut observations into runs whose ``width`` variables fit the processor's cache."""
    step = max(CACHE_CELLS // max(width, 1), 1024)
    if size <= 1.5 * step:
        return [slice(0, size)]
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def frozen(values: NDArray[Any]) -> NDArray[Any]:
    """Give a view that cannot be written through."""
    view = values.view()
    view.flags.writeable = False
    return view


@functools.cache
def keep_freed_memory() -> None:
    """Stop the C library from handing a batch's temporary arrays back to the system at every step.

    GNU's keeps twice the size of the largest block ever freed. This block is never touched.
    """
    np.empty(3_000_000)
