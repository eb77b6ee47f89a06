"""Operations on values with or without a leading batch axis.

A single sample's numbers are scalars, on which NumPy's own functions are needlessly slow.
"""

import numpy as np

from gelresid.numerics.arrays import FloatArray


def dot(left: FloatArray, right: FloatArray) -> FloatArray:
    """Give each sample's inner product."""
    return left @ right if left.ndim == 1 else np.einsum("ij,ij->i", left, right)


def choose(marked: FloatArray, chosen: FloatArray, other: FloatArray | float) -> FloatArray:
    """Take ``chosen`` in the marked samples and ``other`` in the rest."""
    if marked.ndim:
        return np.where(marked if chosen.ndim == 1 else marked[:, None], chosen, other)
    return chosen if marked else np.asarray(other)[()]


def some(marked: FloatArray) -> bool:
    """Tell whether any sample is marked."""
    return bool(marked.any() if marked.ndim else marked)


def every(marked: FloatArray) -> bool:
    """Tell whether all samples are marked."""
    return bool(marked.all() if marked.ndim else marked)
