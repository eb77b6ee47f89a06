"""Instruments, orthonormalised and checked."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gelresid import checks
from gelresid.data.sampling import Sampling
from gelresid.exceptions import DataError
from gelresid.expressions.nodes import Node
from gelresid.formula.design import Design, Layout
from gelresid.formula.indexes import describe_dependence, require_rows
from gelresid.formula.terms import Term
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.linalg import triangular_factor
from gelresid.numerics.pooled import Pooled, orthonormalised

FOR_EFFECTS = " If a factor is meant as fixed effects, give it in absorb=."


@dataclass(frozen=True)
class Instruments:
    """``matrix`` is ``basis`` times the instruments that were kept; ``note`` names the rest.

    ``terms`` has the term that each instrument comes from.
    """

    matrix: FloatArray
    basis: FloatArray
    names: list[str]
    terms: list[Term]
    layout: Layout
    note: str | None = None
    pooled: Pooled | None = None

    @property
    def factors(self) -> list[Node]:
        """List the variables that are factors."""
        return self.layout.factors


def orthonormalise_instruments(design: Design, sampling: Sampling) -> Instruments:
    """Orthonormalise a design in its own memory, dropping the later of redundant columns."""
    require_rows(sampling.n_rows, len(design.names), "moment")
    whitening, matrix, pooled = orthonormalised(
        design.matrix, sampling.row_weights, design.tolerance
    )
    note = None
    if whitening.dependent:
        note = (
            f"Redundant instruments were dropped: {describe_dependence(whitening, design.names)}. "
            "The degrees of freedom count those that remain."
        )
    names = [design.names[position] for position in whitening.kept]
    terms = design.layout.terms
    terms = [terms[position] for position in whitening.kept]
    return Instruments(matrix, whitening.basis, names, terms, design.layout, note, pooled)


def require_no_singleton(
    instruments: Instruments, sampling: Sampling, index: pd.Index, n_params: int
) -> None:
    """Refuse instruments that single out one row or cluster, whose moment would have to be zero.

    A just-identified model never inverts the clusters' variance, so it may single them out.
    """
    matrix = instruments.matrix
    leverage = np.einsum("ij,ij->j", matrix, matrix)
    leverage *= sampling.base_probs
    owners = sampling.owners if sampling.clustered and len(matrix) > n_params else None
    if owners is not None:
        leverage = np.bincount(owners, leverage) * (sampling.n_units > len(matrix))
    for unit in np.flatnonzero(leverage > 1 - 1e-8):
        # An extreme value also has a leverage near one, but leaves the other rows of full rank.
        inside = (np.arange(len(index)) if owners is None else owners) == unit
        others = sampling.base_probs * ~inside
        _, values, vectors = np.linalg.svd(triangular_factor(matrix, others))
        if values[-1] < 1e-10:
            names = involved(vectors[-1], instruments.basis, instruments.names)
            row = index[inside].tolist()[0]
            which = "cluster, that of row" if owners is not None else "row"
            raise DataError(
                f"{checks.listing(names)} single{'s' * (len(names) == 1)} out the one {which} "
                f"{row!r} (a singleton dummy or level), so a moment is zero everywhere at the "
                "solution. Drop the term or those rows, or merge the level with another."
                + FOR_EFFECTS
                * bool(instruments.factors)
            )


def involved(combination: FloatArray, basis: FloatArray, names: Sequence[str]) -> list[str]:
    """Name the user's moments that make up a combination of the solver's."""
    shares = np.abs(combination @ basis) * np.linalg.norm(np.linalg.inv(basis), axis=1)
    return [names[position] for position in np.flatnonzero(shares > 1e-4 * shares.max()).tolist()]
