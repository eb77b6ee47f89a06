"""Builds the moment conditions of a model from its specification and data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gelresid.exceptions import DataWarning, FormulaError, GELWarning, warn
from gelresid.expressions.validation import require_defined
from gelresid.formula.indexes import require_rows
from gelresid.formula.variables import Variables
from gelresid.moments.blocks import EquationBlock, ExtraMoment
from gelresid.moments.from_formula import from_formula
from gelresid.moments.from_functions import from_functions
from gelresid.moments.instruments import FOR_EFFECTS
from gelresid.moments.problem import Problem
from gelresid.moments.quantile_score import QuantileScore
from gelresid.moments.specification import BuiltModel, Specification, in_equation


def build_model(
    spec: Specification, data: Any, caller: Mapping[str, Any], *, trusted: bool = True
) -> BuiltModel:
    """Build a model; ``caller`` holds the variables that its formulas may borrow."""
    build = from_functions if spec.formula is None else from_formula
    built = build(spec, data, Variables(caller, trusted))
    built = built if spec.quantile is None else at_quantile(built, spec.quantile)
    problem, evaluator = _with_extra_moments(built), built.equation.evaluator
    require_rows(problem.sampling.n_rows, len(problem.names), "moment")
    advice = FOR_EFFECTS * bool(built.instruments and built.instruments.factors)
    problem.require_clusters(len(problem.parameters.names), advice)
    notes: dict[str, type[GELWarning]] = {
        **dict.fromkeys(evaluator.notes or (), DataWarning),
        **built.notes,
    }
    if doubt := evaluator.table.describe_spacing():
        notes[doubt] = DataWarning
    evaluator.notes = None
    for note, category in notes.items():
        warn(note, category)
    columns = [name for name in evaluator.table.columns if name in evaluator.table.used]
    return replace(built, problem=problem, notes=notes, columns=columns)


def at_quantile(built: BuiltModel, level: float) -> BuiltModel:
    """Put each equation's residual in the score of a quantile, or of another quantile."""
    spec, scores = replace(built.specification, quantile=level), {}
    for name, own in (built.members or {"": built}).items():
        equation = own.equation
        if not own.problem.equation_blocks:
            raise FormulaError(
                in_equation(name, "quantile= needs instruments. Write at least '| 1'.")
            )
        assert equation.model.left is not None
        left = equation.compile(equation.model.left)
        scores[name] = QuantileScore(equation.residual, left, level, spec.bandwidth_of(name))
    blocks = tuple(
        replace(b, expression=b.residual, quantile=scores[b.equation])
        if isinstance(b, EquationBlock)
        else b
        for b in built.problem.blocks
    )
    members = {name: replace(own, specification=spec) for name, own in built.members.items()}
    problem = replace(built.problem, blocks=blocks)
    return replace(built, specification=spec, problem=problem, members=members)


def _with_extra_moments(built: BuiltModel) -> Problem:
    texts, equation, problem = built.specification.extra_moments, built.equation, built.problem
    blocks, names = list(problem.blocks), list(problem.names)
    for text, node in zip(texts, equation.model.extras, strict=True):
        expression = equation.further(node, text, equation.evaluator)
        if not expression.root.inputs:
            require_defined(expression, problem.parameters.start, f"The moment {text!r}")
        blocks.append(ExtraMoment(expression))
        names.append(text if text not in names else f"{text} (extra {len(names) + 1})")
    basis = np.eye(len(names))
    basis[: len(problem.names), : len(problem.names)] = problem.basis
    return replace(problem, blocks=tuple(blocks), names=tuple(names), basis=basis)
