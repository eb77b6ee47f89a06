"""Operations on values with or without a leading batch axis.

A single sample's numbers are scalars, on which NumPy's own functions are needlessly slow.
"""

from typing import Any

import numpy as np

from gelresid.numerics.arrays import FloatArray, IntArray


def dot(left: FloatArray, right: FloatArray) -> FloatArray:
    """Give each sample's inner product."""
    return left @ right if right.ndim == 1 else np.einsum("...j,...j->...", left, right)


def combine(coefficients: FloatArray, variables: FloatArray) -> FloatArray:
    """Give each sample's linear combination of some variables, which the samples may share."""
    if variables.ndim == 2 or coefficients.ndim == 1:
        return coefficients @ variables
    return (coefficients[:, None] @ variables)[:, 0]


def total(variables: FloatArray, weights: FloatArray) -> FloatArray:
    """Give each sample's weighted sums of some variables, which the samples may share."""
    if weights.ndim == 1:
        return variables @ weights
    return (
        weights @ variables.T if variables.ndim == 2 else (variables @ weights[..., None])[..., 0]
    )


def outer(left: FloatArray, right: FloatArray) -> FloatArray:
    """Give each sample's outer product."""
    return left[..., :, None] * right[..., None, :]


def split(count: int, most: int) -> list[IntArray]:
    """Number some samples, in batches of about equal size and no larger than so."""
    return np.array_split(np.arange(count), -(-count // most)) if count else []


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


def smaller(values: Any, others: Any) -> Any:
    """Give each sample's smaller number."""
    return np.minimum(values, others) if values.ndim else min(values, np.float64(others))


def larger(values: Any, others: Any) -> Any:
    """Give each sample's larger number."""
    return np.maximum(values, others) if values.ndim else max(values, np.float64(others))
