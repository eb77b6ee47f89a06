"""Builds a model's residual and instruments from its formula."""

from dataclasses import replace
from typing import Any

from gelresid.data import frames
from gelresid.data.sampling import Sampling
from gelresid.exceptions import IdentificationWarning, warn
from gelresid.expressions import jets
from gelresid.expressions.expression import Exact
from gelresid.formula import rows
from gelresid.formula.equation import Equation, require_differentiable, require_used
from gelresid.formula.grammar import Parts, split_formula
from gelresid.formula.indexes import list_parameters, orthonormalise
from gelresid.formula.reading import Reading, read_formula
from gelresid.formula.scope import Scope
from gelresid.formula.terms import build_design
from gelresid.moments import instruments as instrument_checks
from gelresid.moments.blocks import Instrumented
from gelresid.moments.instruments import Instruments
from gelresid.moments.options import SamplingColumns
from gelresid.moments.problem import Problem
from gelresid.moments.specification import BuiltModel, Specification


def from_formula(
    spec: Specification, data: Any, caller: Any, trusted: bool
) -> tuple[BuiltModel, list[str]]:
    """Build the model, and give its extra moments translated."""
    parts = split_formula(spec.formula, spec.instruments)
    scope = Scope(frames.snapshot(data), spec.params, caller, trusted=trusted)
    reading = read_formula(parts, scope)
    extras = [scope.translate(text, residual=True) for text in spec.extra_moments]
    require_used(scope)
    scheme = SamplingColumns.read(scope, spec.sampling)
    variables = rows.gather(scope)
    chosen = scheme.select(scope.frame.index, rows.find_missing(variables), spec.missing)
    sampling = scheme.sampling(chosen)
    evaluator = rows.evaluator_on(scope, variables, chosen, sampling.copies)
    indexes = {
        key: orthonormalise(build_design(terms, evaluator), sampling.row_weights)
        for key, terms in reading.indexes.items()
    }
    parameters = list_parameters(list(indexes.values()), spec.params)
    equation = Equation(scope, chosen, evaluator, parameters, indexes, right=reading.right)
    sides = equation.compile(reading.left), equation.compile(reading.right)
    equation = replace(equation, residual_node=Exact(jets.subtract, sides))
    require_differentiable(equation, f"residual of {spec.formula!r}")
    instruments = _instruments(reading, equation, sampling)
    blocks = (Instrumented(equation.residual, instruments.matrix),) if instruments.names else ()
    problem = Problem(blocks, tuple(instruments.names), instruments.basis, sampling, parameters)
    problem = replace(problem, remedy=_remedy(parts, reading, equation, instruments))
    if instruments.note:
        warn(instruments.note, IdentificationWarning)
    notes = (instruments.note,) if instruments.note else ()
    spec = replace(spec, sampling=scheme.own_arguments(spec.sampling))
    return BuiltModel(spec, scope.frame, equation, problem, parts.left, notes), extras


def _instruments(reading: Reading, equation: Equation, sampling: Sampling) -> Instruments:
    same = [key for key, terms in reading.indexes.items() if terms == reading.instruments]
    if same:
        index = equation.indexes[same[0]]
        instruments = Instruments(index.loadings, index.basis, index.names)
    else:
        design = build_design(reading.instruments, equation.evaluator)
        instruments = instrument_checks.orthonormalise_instruments(design, sampling)
    instrument_checks.require_no_singleton(instruments, sampling, equation.rows.index)
    return instruments


def _remedy(parts: Parts, reading: Reading, equation: Equation, instruments: Instruments) -> str:
    """Advise a user who may have listed only the excluded instruments."""
    regressors = [name for index in equation.indexes.values() for name in index.names]
    outside = [name for name in regressors if name not in instruments.names]
    advice = "Add instruments or extra_moments, or hold parameters with fit(fixed=...)."
    if parts.instruments is None or len(outside) < 2 or reading.right not in reading.indexes:
        return advice
    exogenous = dict.fromkeys(name.partition("[")[0] for name in outside[1:])
    return (
        f"After '|' list every instrument, exogenous regressors included: did you mean "
        f"'{parts.left} ~ {parts.right} | {' + '.join([parts.instruments, *exogenous])}'? {advice}"
    )
