"""The steps that every kind of model takes from a resolved formula to its moments."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from gelresid import checks
from gelresid.data.sampling import Sampling
from gelresid.exceptions import (
    GELWarning,
    IdentificationError,
    IdentificationWarning,
    UnsupportedError,
)
from gelresid.expressions import table
from gelresid.expressions.evaluator import Evaluator
from gelresid.expressions.nodes import Apply, Node
from gelresid.formula.design import Design, build_design
from gelresid.formula.equation import Equation
from gelresid.formula.grammar import Parts
from gelresid.formula.indexes import LinearIndex, orthonormalise
from gelresid.formula.resolved import IndexTerms, ResolvedModel
from gelresid.formula.terms import TermList
from gelresid.moments.blocks import Instrumented, positions_of
from gelresid.moments.effects import with_dummies_reviewed
from gelresid.moments.instruments import (
    Instruments,
    orthonormalise_instruments,
    require_no_singleton,
)
from gelresid.moments.lagged_levels import Lags, appended
from gelresid.moments.problem import Problem
from gelresid.moments.rounded_columns import describe_rounding, is_nearly_collinear
from gelresid.moments.specification import BuiltModel, Specification
from gelresid.numerics.arrays import FloatArray

# Builds the design of a list of terms; a model kind may transform it.
Designer = Callable[[TermList], Design]

# A column with less than this share of its length left has been removed, but for rounding.
_GONE = 1e-9


def build_indexes(
    listed: Iterable[IndexTerms], evaluator: Evaluator, sampling: Sampling
) -> list[LinearIndex]:
    """Build and orthonormalise the designs of the linear indexes."""
    try:
        return [
            orthonormalise(build_design(index.terms, evaluator), sampling.row_weights, index.name)
            for index in listed
        ]
    except IdentificationError as error:
        # A comparison that is never true is the likely cause of a column of zeros.
        raise IdentificationError(" ".join([str(error), *(evaluator.notes or ())])) from None


def moved_left(model: ResolvedModel, kind: str) -> Node:
    """Give the left side less any offsets, in a model whose only index is its right side."""
    if model.instruments.gradient:
        raise UnsupportedError(f"In {kind} gradient() is just the regressors. List them instead.")
    if not model.is_linear or len(model.indexes) > 1:
        raise UnsupportedError(
            f"In {kind} the right side must be a list of terms, and only the left may have "
            "parameters, as in 'asinh(theta*y)/theta ~ x'. Otherwise fit the effects as C() terms."
        )
    assert model.left is not None
    left = model.left
    for offset in model.indexes[0].terms.offsets:
        left = Apply(f"{left.label} - {offset.label}", table.listed("-"), (left, offset))
    return left


def without_constant(
    terms: TermList, evaluator: Evaluator, remove: Callable[[FloatArray], FloatArray], size: int
) -> tuple[Design, list[str]]:
    """Build a design, and ``remove`` from its columns some effects that span the constant.

    Factors are coded as beside an intercept. The columns of which nothing is left are set to zero,
    and listed.
    """
    design = build_design(replace(terms, stated=True), evaluator)
    matrix, names, gone = design.matrix[1:], design.names[1:], list[str]()
    for name, column in zip(names, matrix, strict=True):
        left = remove(column)
        if left @ left <= _GONE**2 * len(column) * (column.var() + 1e-10 * column.mean() ** 2):
            left, gone = 0.0 * left, [*gone, name]
        column[:size] = left
    layout = replace(design.layout, blocks=design.layout.blocks[1:])
    return Design(np.ascontiguousarray(matrix[:, :size]), names, layout, 10 * _GONE), gone


def require_kept(gone: list[str], cause: str) -> None:
    """Refuse regressors that were removed with the effects."""
    if gone:
        raise IdentificationError(
            f"{cause} {checks.listing(gone)}, which leaves no variation to estimate a coefficient "
            "from. Remove it from the formula, or interact it with something that varies."
        )


def instrument_design(terms: TermList, evaluator: Evaluator) -> Design:
    """Build the design of some instruments, with the columns of any ``gmm()``."""
    design = build_design(terms, evaluator)
    lagged = [Lags(term, evaluator).levels(evaluator.rows) for term in terms.lagged]
    return appended(design, lagged) if lagged else design


def instruments_of(equation: Equation, sampling: Sampling, design: Designer) -> Instruments:
    """Orthonormalise an equation's instruments, unless an index is already the same design."""
    listed = equation.model.instruments
    for written, index in zip(equation.model.indexes, equation.indexes, strict=True):
        if written.terms.same_design(listed):
            layout = index.layout
            return Instruments(
                index.loadings, index.basis, index.names, layout.terms, layout, None, index.pooled
            )
    return orthonormalise_instruments(design(listed), sampling)


def describe_rounded(
    equation: Equation,
    instruments: Instruments,
    sampling: Sampling,
    remove: Callable[[FloatArray], FloatArray] | None = None,
    spreads: Mapping[str, float] | None = None,
) -> dict[str, type[GELWarning]]:
    """Warn of regressors and instruments that the effects absorb up to rounding.

    Absorbed effects come with the way to ``remove`` them, and each column's spread before that.
    """
    designs: list[LinearIndex | Instruments] = [*equation.own_indexes, instruments]
    notes = []
    for design in {id(design.basis): design for design in designs}.values():
        before = None if spreads is None else np.array([spreads[name] for name in design.names])
        if design.names and is_nearly_collinear(design.basis, before):
            built = zip(design.layout.names, design.layout.matrix(equation.evaluator), strict=True)
            columns = {name: column for name, column in built if name in design.names}
            notes.append(describe_rounding(columns, sampling.base_probs, remove))
    return dict.fromkeys(filter(None, notes), IdentificationWarning)


def with_dummies(
    spec: Specification, parts: Parts, equation: Equation, sampling: Sampling
) -> BuiltModel:
    """Make the model of an equation that has any effects among its regressors."""
    design = partial(instrument_design, evaluator=equation.evaluator)
    instruments = instruments_of(equation, sampling, design)
    count = len(positions_of(equation.residual))
    require_no_singleton(instruments, sampling, equation.rows.index, count)
    built = single_equation(spec, parts, equation, sampling, instruments)
    if not equation.model.instruments.lagged:
        built = replace(
            built, notes={**built.notes, **describe_rounded(equation, instruments, sampling)}
        )
    return with_dummies_reviewed(built)


def single_equation(
    spec: Specification,
    parts: Parts,
    equation: Equation,
    sampling: Sampling,
    instruments: Instruments,
) -> BuiltModel:
    """Make the model whose moments are an equation's residual times instruments."""
    block = Instrumented(equation.residual, instruments.matrix, pooled=instruments.pooled)
    blocks = (block,) if instruments.names else ()
    problem = Problem(
        blocks, tuple(instruments.names), instruments.basis, sampling, equation.parameters
    )
    problem = replace(problem, remedy=_remedy(parts, equation, instruments))
    doubts = filter(None, [*equation.model.notes, instruments.note])
    listed = parts.instruments is not None or parts.declares_endogenous
    return BuiltModel(
        spec,
        equation.evaluator.table.frame,
        equation,
        problem,
        parts.texts[0],
        dict.fromkeys(doubts, IdentificationWarning),
        instruments if listed else None,
    )


def _remedy(parts: Parts, equation: Equation, instruments: Instruments) -> str:
    """Advise a user who may have listed only the excluded instruments."""
    advice = "Add instruments or extra_moments, or hold parameters with fit(fixed=...)."
    if equation.model.instruments.gradient:
        return advice
    if not equation.model.is_linear and positions_of(equation.compile(equation.right)):
        left, right = parts.texts[:2]
        return f"{advice} For nonlinear least squares, write '{left} ~ {right} | gradient()'."
    if parts.instruments is None or not equation.model.is_linear:
        return advice
    outside = [
        term.label or "1"
        for index in equation.indexes
        for name, term in zip(index.names, index.layout.terms, strict=True)
        if name not in instruments.names
    ]
    if len(outside) < 2:
        return advice
    left, right, listed = parts.texts
    return (
        f"After '|' list every instrument, exogenous regressors included: did you mean "
        f"'{left} ~ {right} | {' + '.join([listed, *dict.fromkeys(outside[1:])])}'? {advice}"
    )
