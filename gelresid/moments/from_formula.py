"""Builds a model's residual and instruments from its formula."""

from dataclasses import replace
from typing import Any

from gelresid.data import frames
from gelresid.data.sampling import Sampling
from gelresid.exceptions import IdentificationError, IdentificationWarning
from gelresid.formula.design import build_design
from gelresid.formula.equation import Equation
from gelresid.formula.grammar import Parts, parse_formula
from gelresid.formula.indexes import list_parameters, orthonormalise
from gelresid.formula.resolved import resolve_model
from gelresid.formula.scope import Scope
from gelresid.formula.variables import Variables
from gelresid.moments import instruments as instrument_checks
from gelresid.moments.blocks import Instrumented
from gelresid.moments.instruments import Instruments
from gelresid.moments.problem import Problem
from gelresid.moments.sample import choose_sample, make_table
from gelresid.moments.specification import BuiltModel, Specification


def from_formula(spec: Specification, data: Any, variables: Variables) -> BuiltModel:
    """Build the model, all but its extra moments."""
    assert spec.formula is not None
    parts = parse_formula(spec.formula, spec.instruments, spec.legacy)
    table = make_table(spec, frames.snapshot(data))
    model = resolve_model(parts, spec.extra_moments, Scope(table, spec.params, variables))
    spec, rows, sampling, evaluator = choose_sample(spec, table, model.variables)
    try:
        indexes = [
            orthonormalise(build_design(index.terms, evaluator), sampling.row_weights, index.name)
            for index in model.indexes
        ]
    except IdentificationError as error:
        # A comparison that is never true is the likely cause of a column of zeros.
        raise IdentificationError(" ".join([str(error), *(evaluator.notes or ())])) from None
    parameters = list_parameters(indexes, spec.params)
    equation = Equation(model, rows, evaluator, parameters, indexes, variables.borrowed)
    equation.check_residual(f"residual of {spec.formula!r}")
    instruments = _instruments(equation, sampling)
    blocks = (Instrumented(equation.residual, instruments.matrix),) if instruments.names else ()
    problem = Problem(blocks, tuple(instruments.names), instruments.basis, sampling, parameters)
    problem = replace(problem, remedy=_remedy(parts, equation, instruments))
    notes = dict.fromkeys(filter(None, [*model.notes, instruments.note]), IdentificationWarning)
    listed = parts.instruments is not None or parts.declares_endogenous
    return BuiltModel(
        spec, table.frame, equation, problem, parts.texts[0], notes, instruments if listed else None
    )


def _instruments(equation: Equation, sampling: Sampling) -> Instruments:
    listed = equation.model.instruments
    for written, index in zip(equation.model.indexes, equation.indexes, strict=True):
        if written.terms.same_design(listed):
            instruments = Instruments(
                index.loadings, index.basis, index.names, index.layout.terms, index.layout.factors
            )
            break
    else:
        design = build_design(listed, equation.evaluator)
        instruments = instrument_checks.orthonormalise_instruments(design, sampling)
    instrument_checks.require_no_singleton(instruments, sampling, equation.rows.index)
    return instruments


def _remedy(parts: Parts, equation: Equation, instruments: Instruments) -> str:
    """Advise a user who may have listed only the excluded instruments."""
    advice = "Add instruments or extra_moments, or hold parameters with fit(fixed=...)."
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
