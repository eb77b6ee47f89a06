"""Builds the moment conditions of a model from its specification and data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gelresid import checks
from gelresid.exceptions import DataError, DataWarning, IdentificationWarning, warn
from gelresid.formula import columns, frames, jets, limits, rows
from gelresid.formula.code import Evaluator
from gelresid.formula.equation import (
    Equation,
    require_defined,
    require_differentiable,
    require_used,
)
from gelresid.formula.expression import Exact, Input, Numerical
from gelresid.formula.grammar import Parts, split_formula
from gelresid.formula.indexes import list_parameters, orthonormalise, require_rows
from gelresid.formula.reading import Reading, read_formula
from gelresid.formula.scope import Scope
from gelresid.formula.terms import build_design
from gelresid.moments import instruments as instrument_checks
from gelresid.moments import user
from gelresid.moments.instruments import Instruments
from gelresid.moments.options import Scheme
from gelresid.moments.problem import Instrumented, Problem
from gelresid.moments.sampling import Sampling, require_smoothable
from gelresid.moments.serial import describe_gaps
from gelresid.moments.specification import Assembly, Specification


def assemble(
    spec: Specification, data: Any, caller: Mapping[str, Any], *, trusted: bool = True
) -> Assembly:
    """Build a model; ``caller`` holds the variables that its formulas may borrow."""
    build = _from_functions if spec.formula is None else _from_formula
    assembly = build(spec, data, caller, trusted)
    assembly.equation.scope.caller = {}
    return assembly


def _from_formula(spec: Specification, data: Any, caller: Any, trusted: bool) -> Assembly:
    parts = split_formula(spec.formula, spec.instruments)
    scope = Scope(frames.snapshot(data), spec.params, caller, trusted=trusted)
    reading = read_formula(parts, scope)
    extras = [scope.translate(text, residual=True) for text in spec.extra_moments]
    require_used(scope)
    scheme = Scheme.read(scope, spec.sampling)
    variables = rows.gather(scope)
    chosen = scheme.select(scope.frame.index, rows.find_missing(variables), spec.missing)
    sampling = scheme.sampling(chosen)
    evaluator = rows.evaluator_on(scope, variables, chosen)
    _learn_from_repeats(reading, evaluator, sampling)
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
    main = Instrumented(equation.residual, instruments.matrix) if instruments.names else None
    problem = Problem(main, (), tuple(instruments.names), instruments.basis, sampling, parameters)
    problem = replace(problem, remedy=_remedy(parts, reading, equation, instruments))
    if instruments.note:
        warn(instruments.note, IdentificationWarning)
    notes = (instruments.note,) if instruments.note else ()
    spec = _with_own_arrays(spec, scheme)
    return _finish(Assembly(spec, scope.frame, equation, problem, parts.left, notes), extras)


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


def _learn_from_repeats(reading: Reading, evaluator: Evaluator, sampling: Sampling) -> None:
    """Let transforms such as ``poly`` see each row as often as its frequency weight says."""
    texts = [*reading.indexes.values(), reading.instruments]
    if sampling.copies is None or not any(map(evaluator.learns, [*texts, *reading.sides])):
        return
    if sampling.nobs > limits.MAX_REPEATED_ROWS:
        raise DataError(
            f"Transforms such as poly() and scale() learn from the repeated rows, and the "
            f"{sampling.nobs:,} here pass the limit of {limits.MAX_REPEATED_ROWS:,}. Use "
            "poly(..., raw=True), or compute the columns beforehand."
        )
    repeated = evaluator.repeated(sampling.copies.astype(np.int64))
    for text in filter(evaluator.learns, texts):
        build_design(text, repeated)
    for text in filter(evaluator.learns, reading.sides):
        repeated.learn(text)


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


def _with_own_arrays(spec: Specification, scheme: Scheme) -> Specification:
    """Swap arrays that the user still holds for our aligned copies."""
    copies = {k: v for k, v in scheme.given.items() if not isinstance(spec.sampling[k], str)}
    return replace(spec, sampling=spec.sampling | copies) if copies else spec


def _from_functions(spec: Specification, data: Any, caller: Any, trusted: bool) -> Assembly:
    data = user.private_copy(data)
    parameters = list_parameters([], spec.params)
    table, names, undefined = _try_moments(spec, data, parameters.start)
    size = len(undefined)
    frame = pd.DataFrame(index=pd.RangeIndex(size)) if table is None else table
    scope = Scope(frame, spec.params, caller, trusted=trusted)
    extras = [scope.translate(text, residual=True) for text in spec.extra_moments]
    scheme = Scheme.read(scope, spec.sampling)
    variables = rows.gather(scope)
    masks = rows.find_missing(variables) | _missing_inputs(frame, undefined)
    chosen = scheme.select(frame.index, masks, spec.missing)
    if table is None and chosen.keep is not None:
        raise DataError("Rows can be dropped only from a table. Pass the data as a data frame.")
    kept, size, count = user.take_rows(data, chosen.keep), len(chosen.index), len(spec.params)
    shapes = {"moments": (size, len(names)), "residual": (size,)}
    shapes["jacobian"] = (*shapes["moments"], count)
    bound = {k: user.UserFunction(f, kept, k, shapes[k]) for k, f in spec.functions.items()}
    source = user.UserMoments(bound["moments"], bound.get("jacobian"))
    _check_moments(source, parameters.start, names, parameters.names)
    equation = Equation(scope, chosen, rows.evaluator_on(scope, variables, chosen), parameters, {})
    if "residual" in bound:
        node = Numerical(bound["residual"].of_scalars, tuple(map(Input, range(count))))
        equation = replace(equation, residual_node=node)
        require_defined(equation.residual, parameters.start, "Your residual function")
    sampling = scheme.sampling(chosen)
    problem = Problem(None, (source,), tuple(names), np.eye(len(names)), sampling, parameters)
    problem = replace(problem, remedy="Add moments, or hold parameters with fit(fixed=...).")
    spec = _with_own_arrays(spec, scheme)
    return _finish(Assembly(spec, data, equation, problem, "moments", ()), extras)


def _try_moments(spec: Specification, data: Any, start: Any) -> tuple[Any, list[str], Any]:
    """Call the moments once, to learn their names and the rows in which they are NaN."""
    table = user.as_table(data)
    function = user.UserFunction(spec.functions["moments"], user.private_copy(data), "moments")
    output = function.raw(start)
    values = function.numbers(output)
    if (
        values.ndim not in (1, 2)
        or not values.size
        or (table is not None and len(values) != len(table))
    ):
        expected = "n" if table is None else len(table)
        raise DataError(
            f"Your moments function returned shape {values.shape}, but must return ({expected}, k): "
            "a row for each row of the data and a column for each moment, as np.column_stack gives."
        )
    values = values.reshape(len(values), -1)
    labels = list(getattr(output, "columns", ()))
    if len(set(labels)) != values.shape[1] or not all(isinstance(name, str) for name in labels):
        labels = [f"g{number + 1}" for number in range(values.shape[1])]
    return table, labels, np.isnan(values).any(axis=1)


def _missing_inputs(frame: pd.DataFrame, undefined: Any) -> dict[str, Any]:
    """Explain NaN moments by missing data: which columns the function reads is not known."""
    if not undefined.any():
        return {}
    masks = rows.find_missing({str(name): values for name, values in frame.items()})
    return {name: mask for name, mask in masks.items() if not (mask & ~undefined).any()}


def _check_moments(source: user.UserMoments, start: Any, names: list[str], params: Any) -> None:
    dense = source.at(start)
    remedy = "Check the data, and start from parameters at which the moments are defined."
    for name, values in zip(names, dense.values, strict=True):
        columns.require_finite(values, f"Your moment {name!r} at the starting values", remedy)
    if not np.array_equal(dense.values, source.at(start).values):
        raise DataError(
            "Your moments function gave two answers for the same parameters. It must not change "
            "its data or draw new random numbers."
        )
    if source.jacobian is not None:
        # At a start of zero many wrong terms vanish.
        nudged = source.at(start + 10 * dense.numerical[1])
        for point in (dense, nudged):
            user.require_true_jacobian(point, names, params)


def _finish(assembly: Assembly, extras: list[str]) -> Assembly:
    """Add the extra moments, and check the model against its sampling scheme."""
    spec, equation, problem = assembly.specification, assembly.equation, assembly.problem
    ones = np.broadcast_to(1.0, (1, problem.sampling.n_rows))
    added = [Instrumented(equation.bind(equation.compile(text)), ones) for text in extras]
    for text, part in zip(spec.extra_moments, added, strict=True):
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
