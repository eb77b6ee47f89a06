"""Which regressors a formula instruments, and by what."""

from dataclasses import dataclass

import numpy as np

from gelresid.formula.indexes import LinearIndex
from gelresid.formula.resolved import data_variables
from gelresid.moments.instruments import Instruments
from gelresid.moments.specification import BuiltModel
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray


@dataclass(frozen=True)
class Instrumentation:
    """The terms that are instrumented, and the instruments that are not regressors.

    ``by_factors`` says that each of those instruments is a factor, as fixed effects would be.
    """

    instrumented: list[str]
    excluded: list[str]
    by_factors: bool


def _outside_span(index: LinearIndex, instruments: Instruments, probs: FloatArray) -> list[str]:
    """Name the terms of an index that have a column which no combination of instruments gives."""
    doubtful = [i for i, name in enumerate(index.names) if name not in instruments.names]
    columns = linalg.invert_lower(index.basis)[doubtful] @ index.loadings
    errors = columns - linalg.cross(columns, instruments.matrix, probs) @ instruments.matrix
    errors -= linalg.cross(errors, instruments.matrix, probs) @ instruments.matrix
    outside, terms = errors**2 @ probs > 1e-20 * (columns**2 @ probs), index.layout.terms
    return [terms[doubtful[i]].label or "Intercept" for i in np.flatnonzero(outside)]


def instrumentation(built: BuiltModel) -> Instrumentation | None:
    """Describe a formula's instruments, if it lists any."""
    instruments, equation = built.instruments, built.equation
    if instruments is None or not instruments.names:
        return None
    probs = built.problem.sampling.base_probs
    indexes = equation.own_indexes
    instrumented = [term for index in indexes for term in _outside_span(index, instruments, probs)]
    regressors = {name for index in indexes for name in index.names}
    terms = {term.key for index in indexes for term in index.layout.terms}
    if not equation.model.is_linear:
        used = {n.label for t in instruments.terms for f in t.factors for n in data_variables(f)}
        plain = [node.label for node in data_variables(equation.right) if not node.moves]
        instrumented += [label for label in plain if label not in used]
        regressors |= set(plain)
    excluded = {
        term.label: any(node in instruments.factors for node in term.factors)
        for name, term in zip(instruments.names, instruments.terms, strict=True)
        if name not in regressors and term.factors and term.key not in terms
    }
    return Instrumentation(
        list(dict.fromkeys(instrumented)), list(excluded), bool(excluded) and all(excluded.values())
    )
