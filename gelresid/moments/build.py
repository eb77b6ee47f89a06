"""Builds the moment conditions of a model from its specification and data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gelresid import checks
from gelresid.data.sampling import require_smoothable
from gelresid.data.serial import describe_gaps
from gelresid.exceptions import DataError, DataWarning, warn
from gelresid.formula.equation import require_defined, warn_of_summary
from gelresid.formula.indexes import require_rows
from gelresid.moments.blocks import ExtraMoment
from gelresid.moments.from_formula import from_formula
from gelresid.moments.from_functions import from_functions
from gelresid.moments.problem import Problem
from gelresid.moments.specification import BuiltModel, Specification


def build_model(
    spec: Specification, data: Any, caller: Mapping[str, Any], *, trusted: bool = True
) -> BuiltModel:
    """Build a model; ``caller`` holds the variables that its formulas may borrow."""
    build = from_functions if spec.formula is None else from_formula
    built = _finish(*build(spec, data, caller, trusted))
    built.equation.scope.caller = {}
    return built


def _finish(built: BuiltModel, extras: list[str]) -> BuiltModel:
    """Add the extra moments, and check the model against its sampling scheme."""
    spec, equation, problem = built.specification, built.equation, built.problem
    added = []
    for text, translated in zip(spec.extra_moments, extras, strict=True):
        before = equation.evaluator.summaries
        added.append(part := ExtraMoment(equation.bind(equation.compile(translated))))
        if equation.evaluator.summaries > before:
            warn_of_summary(text)
        if not part.expression.root.inputs:
            require_defined(part.expression, problem.parameters.start, f"The moment {text!r}")
    names = list(problem.names)
    for text in spec.extra_moments:
        names.append(text if text not in names else f"{text} (extra {len(names) + 1})")
    basis = np.eye(len(names))
    basis[: len(problem.names), : len(problem.names)] = problem.basis
    problem = replace(problem, blocks=(*problem.blocks, *added), names=tuple(names), basis=basis)
    _require_units(problem)
    notes = built.notes
    if spec.smoothing is not None:
        require_smoothable(problem.sampling)
        if gaps := describe_gaps(equation.rows.keep, equation.rows.index):
            notes += (f"Smoothing treats the rows as consecutive periods, but {gaps}.",)
            warn(f"{notes[-1]} Sort the data and fill the gaps, if you can.", DataWarning)
    return replace(built, problem=problem, notes=notes)


def _require_units(problem: Problem) -> None:
    sampling, count = problem.sampling, len(problem.names)
    require_rows(sampling.n_rows, count, "moment")
    if sampling.clustered and sampling.n_units <= max(count, 1):
        raise DataError(
            f"There are {checks.counted(count, 'moment')} but only "
            f"{checks.counted(sampling.n_units, 'cluster')}. There must be more clusters than "
            "moments: use fewer instruments or finer groups."
        )
