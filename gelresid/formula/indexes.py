"""The linear indexes of a model: their designs, orthonormalised, and the parameters they add."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gelresid import checks
from gelresid.exceptions import DataError, FormulaError, IdentificationError
from gelresid.expressions.evaluator import Evaluator
from gelresid.expressions.expression import Variable
from gelresid.formula.design import Design, Layout
from gelresid.formula.parameters import Parameters
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.linalg import Whitening
from gelresid.numerics.pooled import Pooled, orthonormalised


@dataclass(frozen=True)
class LinearIndex:
    """A design in the solver's basis: ``loadings`` is ``basis`` times the design's columns.

    ``names`` are those of the columns, and ``name`` is the one given in ``linear()``. The
    loadings of a ``swept`` index have lost their fixed effects.
    """

    layout: Layout
    names: list[str]
    basis: FloatArray
    loadings: FloatArray
    name: str | None = None
    pooled: Pooled | None = None
    swept: bool = False

    def loadings_on(self, evaluator: Evaluator) -> FloatArray:
        """Rebuild the loadings, with no effects removed, on any rows."""
        return self.basis @ self.layout.matrix(evaluator)


def describe_dependence(whitening: Whitening, names: Sequence[str]) -> str:
    """Say which columns are made of which others."""
    rest = len(whitening.dependent) - 3
    return "; ".join(
        f"{names[position]!r} is a combination of {checks.listing(names[i] for i in sources)}"
        if sources
        else f"{names[position]!r} is zero in every row"
        for position, sources in list(whitening.dependent.items())[:3]
    ) + f"; and so on for {rest} more" * (rest > 0)


def require_rows(rows: int, columns: int, noun: str) -> None:
    """Refuse a sample with no more rows than there are regressors or moments."""
    if rows <= columns:
        raise DataError(
            f"There are {checks.counted(columns, noun)} but only {checks.counted(rows, 'row')} in "
            f"use. There must be more rows than moments: use more data or a smaller model."
        )


def orthonormalise(design: Design, weights: FloatArray | None, name: str | None) -> LinearIndex:
    """Turn a design into an index, in its own memory."""
    require_rows(design.matrix.shape[1], len(design.names), "regressor")
    whitening, loadings, pooled = orthonormalised(design.matrix, weights, design.tolerance)
    if whitening.dependent:
        raise IdentificationError(
            f"The regressors are collinear: {describe_dependence(whitening, design.names)}. "
            "Remove one column of each such set."
        )
    return LinearIndex(design.layout, design.names, whitening.basis, loadings, name, pooled)


def list_parameters(indexes: list[LinearIndex], starts: dict[str, float]) -> Parameters:
    """Order the design columns, then the named parameters."""
    names: list[str] = []
    basis = np.eye(sum(len(index.names) for index in indexes) + len(starts))
    for number, index in enumerate(indexes, start=1):
        span = slice(len(names), len(names) + len(index.names))
        basis[span, span] = index.basis.T
        prefix = f"linear{number}:" if set(names) & set(index.names) else ""
        prefix = prefix if index.name is None else f"{index.name}_"
        names += [prefix + name for name in index.names]
    if len({*names, *starts}) < len(basis):
        repeated = {name for name in [*names, *starts] if [*names, *starts].count(name) > 1}
        raise FormulaError(f"Two parameters are named {checks.listing(repeated)}. Rename one.")
    start = np.array([0.0] * len(names) + list(starts.values()))
    return Parameters((*names, *starts), basis, start, len(names))


def list_variables(indexes: list[LinearIndex], n_named: int) -> tuple[Variable, ...]:
    """Give the variables of the model's expressions: the indexes, then the named parameters."""
    variables, start = [], 0
    for index in indexes:
        variables.append(Variable(slice(start, start + len(index.names)), index.loadings))
        start += len(index.names)
    return (*variables, *(Variable(slice(i, i + 1)) for i in range(start, start + n_named)))
