"""Builds the moment conditions of a model from its specification and data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gelresid import checks
from gelresid.exceptions import DataError, DataWarning, warn
from gelresid.formula.equation import require_defined, warn_of_summary
from gelresid.formula.indexes import require_rows
from gelresid.moments.from_formula import from_formula
from gelresid.moments.from_functions import from_functions
from gelresid.moments.problem import Instrumented, Problem
from gelresid.moments.sampling import require_smoothable
from gelresid.moments.serial import describe_gaps
from gelresid.moments.specification import Assembly, Specification


def assemble(
    spec: Specification, data: Any, caller: Mapping[str, Any], *, trusted: bool = True
) -> Assembly:
    """Build a model; ``caller`` holds the variables that its formulas may borrow."""
    build = from_functions if spec.formula is None else from_formula
    assembly = _finish(*build(spec, data, caller, trusted))
    assembly.equation.scope.caller = {}
    return assembly


def _finish(assembly: Assembly, extras: list[str]) -> Assembly:
    """Add the extra moments, and check the model against its sampling scheme."""
    spec, equation, problem = assembly.specification, assembly.equation, assembly.problem
    ones = np.broadcast_to(1.0, (1, problem.sampling.n_rows))
    added = []
    for text, translated in zip(spec.extra_moments, extras, strict=True):
        before = equation.evaluator.summaries
        added.append(part := Instrumented(equation.bind(equation.compile(translated)), ones))
        if equation.evaluator.summaries > before:
            warn_of_summary(text)
        if not part.expression.root.inputs:
            require_defined(part.expression, problem.parameters.start, f"The moment {text!r}")
    names = list(problem.names)
    for text in spec.extra_moments:
        names.append(text if text not in names else f"{text} (extra {len(names) + 1})")
    basis = np.eye(len(names))
    basis[: len(problem.names), : len(problem.names)] = problem.basis
    problem = replace(problem, others=(*problem.others, *added), names=tuple(names), basis=basis)
    _require_units(problem)
    notes = assembly.notes
    if spec.smoothing is not None:
        require_smoothable(problem.sampling)
        if gaps := describe_gaps(equation.rows.keep, equation.rows.index):
            notes += (f"Smoothing treats the rows as consecutive periods, but {gaps}.",)
            warn(f"{notes[-1]} Sort the data and fill the gaps, if you can.", DataWarning)
    return replace(assembly, problem=problem, notes=notes)


def _require_units(problem: Problem) -> None:
    sampling, count = problem.sampling, len(problem.names)
    require_rows(sampling.n_rows, count, "moment")
    if sampling.clustered and sampling.n_units <= max(count, 1):
        raise DataError(
            f"There are {checks.counted(count, 'moment')} but only "
            f"{checks.counted(sampling.n_units, 'cluster')}. There must be more clusters than "
            "moments: use fewer instruments or finer groups."
        )
