"""Columns of which fixed effects leave nothing but the rounding of their values."""

from collections.abc import Callable

import numpy as np

from gelresid import checks
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

# Shares of a column's spread that the effects leave. Above the first it is not examined. Below the
# second it is suspect even in full precision, as it may come from values that were rounded.
_SMALL, _TINY = 1e-3, 1e-6


def is_nearly_collinear(basis: FloatArray, spreads: FloatArray | None = None) -> bool:
    """Tell from its orthonormalising basis whether a design has a column with little of its own.

    ``spreads`` are the columns' before any effects were absorbed.
    """
    if spreads is None:
        spreads = np.linalg.norm(linalg.invert_lower(basis)[:, 1:], axis=1)
    return bool((spreads * np.linalg.norm(basis, axis=0) > 1 / _SMALL).any())


def _rounding_error(column: FloatArray) -> float:
    """Give the root mean square of rounding to the precision that a column's values show."""
    with np.errstate(all="ignore"):
        single = column.astype(np.float32)
    step = float(np.sqrt(np.mean(np.spacing(single).astype(float) ** 2)))
    step *= np.array_equal(single, column)
    for digits in range(9):
        if np.allclose(column.round(digits), column, rtol=1e-15, atol=step / 2):
            return max(step, 10.0**-digits) / np.sqrt(12)
    return step / np.sqrt(12)


def _by_dummies(dummies: FloatArray, probs: FloatArray) -> Callable[[FloatArray], FloatArray]:
    whitening = linalg.whiten(dummies, probs)
    basis = whitening.overwrite(dummies)
    return lambda column: column - (basis @ (column * probs)) @ basis


def describe_rounding(
    columns: dict[str, FloatArray],
    probs: FloatArray,
    remove: Callable[[FloatArray], FloatArray] | None = None,
) -> str | None:
    """Say which columns, alone or together, the effects absorb up to rounding.

    The effects are those that ``remove`` removes, or else the columns with at most two values. The
    combination examined is the one of greatest canonical correlation with them.
    """
    if remove is None:
        dummies = {k: c for k, c in columns.items() if ((c == c.min()) | (c == c.max())).all()}
        columns = {name: column for name, column in columns.items() if name not in dummies}
        remove = _by_dummies(np.array([np.ones(len(probs)), *dummies.values()]), probs)
    if not columns:
        return None
    centred = np.array([column - column @ probs for column in columns.values()])
    whitening = linalg.whiten(centred, probs)
    names = [list(columns)[position] for position in whitening.kept]
    spreads = np.sqrt(centred[whitening.kept] ** 2 @ probs)
    left = np.array([remove(column) for column in whitening.overwrite(centred)])
    _, shares, axes = np.linalg.svd(linalg.triangular_factor(left, probs))
    errors = np.array([_rounding_error(columns[name]) for name in names])
    involved = np.zeros(len(names), bool)
    for share, mix in zip(shares, axes @ whitening.basis, strict=True):
        if share < min(_SMALL, max(_TINY, 2 * np.linalg.norm(mix * errors))):
            involved |= np.abs(mix) * spreads > 10 * _SMALL
    if not involved.any():
        return None
    named = checks.listing(np.array(names)[involved])
    named += ", or a combination of these," if involved.sum() > 1 else ""
    return (
        f"The fixed effects absorb {named} up to rounding. What is left is no more than the error "
        "of storing the values, so the estimates that rest on it mean nothing. Remove the term "
        "from the formula."
    )
