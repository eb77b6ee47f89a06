"""Instruments, orthonormalised and checked."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gelresid import checks
from gelresid.exceptions import DataError
from gelresid.formula.indexes import describe_dependence, require_rows
from gelresid.formula.terms import Design
from gelresid.moments.sampling import Sampling
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.linalg import triangular_factor, whiten


@dataclass(frozen=True)
class Instruments:
    """``matrix`` is ``basis`` times the instruments that were kept; ``note`` names the rest."""

    matrix: FloatArray
    basis: FloatArray
    names: list[str]
    note: str | None = None


def orthonormalise_instruments(design: Design, sampling: Sampling) -> Instruments:
    """Orthonormalise a design in its own memory, dropping the later of redundant columns."""
    require_rows(sampling.n_rows, len(design.names), "moment")
    whitening = whiten(design.matrix, sampling.row_weights)
    note = None
    if whitening.dependent:
        note = (
            f"Redundant instruments were dropped: {describe_dependence(whitening, design.names)}. "
            "The degrees of freedom count those that remain."
        )
    names = [design.names[position] for position in whitening.kept]
    return Instruments(whitening.overwrite(design.matrix), whitening.basis, names, note)


def require_no_singleton(instruments: Instruments, sampling: Sampling, index: pd.Index) -> None:
    """Refuse instruments that single out one row, whose residual would have to be zero."""
    matrix = instruments.matrix
    leverage = np.einsum("ij,ij->j", matrix, matrix) * sampling.base_probs
    for row in np.flatnonzero(leverage > 1 - 1e-8):
        # An extreme value also has a leverage near one, but leaves the other rows of full rank.
        others = sampling.base_probs * (np.arange(len(leverage)) != row)
        _, values, vectors = np.linalg.svd(triangular_factor(matrix, others))
        if values[-1] < 1e-10:
            shares = np.abs(vectors[-1] @ instruments.basis)
            shares *= np.linalg.norm(np.linalg.inv(instruments.basis), axis=1)
            names = [instruments.names[i] for i in np.flatnonzero(shares > 1e-6 * shares.max())]
            raise DataError(
                f"{checks.listing(names)} single{'s' * (len(names) == 1)} out the one row "
                f"{index[row : row + 1].tolist()[0]!r} (a singleton dummy or level), so a moment "
                "is zero in every row at the solution. Drop that row, or merge its level with "
                "another."
            )
