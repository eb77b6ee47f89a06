"""Builds a model from the user's own moment function."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gelresid.data import columns, rows
from gelresid.exceptions import DataError
from gelresid.expressions.expression import Expression, Input, Numerical
from gelresid.expressions.validation import require_defined
from gelresid.formula.equation import Equation
from gelresid.formula.indexes import list_parameters
from gelresid.formula.resolved import resolve_extras
from gelresid.formula.scope import Scope
from gelresid.formula.variables import Variables
from gelresid.moments import user
from gelresid.moments.problem import Problem
from gelresid.moments.sample import choose_sample, make_table
from gelresid.moments.specification import BuiltModel, Specification


def from_functions(spec: Specification, data: Any, variables: Variables) -> BuiltModel:
    """Build the model, all but its extra moments."""
    data = user.private_copy(data)
    parameters = list_parameters([], spec.params)
    frame, names, undefined = _try_moments(spec, data, parameters.start)
    table = make_table(spec, pd.DataFrame(index=range(len(undefined))) if frame is None else frame)
    model = resolve_extras(spec.extra_moments, Scope(table, spec.params, variables))
    masks = _missing_inputs(table.frame, undefined)
    spec, chosen, sampling, evaluator = choose_sample(spec, table, model.variables, masks)
    if frame is None and chosen.keep is not None:
        raise DataError("Rows can be dropped only from a table. Pass the data as a data frame.")
    kept, size, count = user.take_rows(data, chosen.keep), len(chosen.index), len(spec.params)
    shapes = {"moments": (size, len(names)), "residual": (size,)}
    shapes["jacobian"] = (*shapes["moments"], count)
    bound = {k: user.UserFunction(f, kept, k, shapes[k]) for k, f in spec.functions.items()}
    source = user.UserMoments(bound["moments"], bound.get("jacobian"))
    _check_moments(source, parameters.start, names, parameters.names)
    equation = Equation(model, chosen, evaluator, parameters, [], variables.borrowed)
    if "residual" in bound:
        own = Numerical(bound["residual"].of_scalars, tuple(map(Input, range(count))))
        residual = Expression(own, equation.variables, size, parameters.start)
        equation = replace(equation, own_residual=residual)
        require_defined(equation.residual, parameters.start, "Your residual function")
    problem = Problem((source,), tuple(names), np.eye(len(names)), sampling, parameters)
    problem = replace(problem, remedy="Add moments, or hold parameters with fit(fixed=...).")
    return BuiltModel(spec, data, equation, problem, "moments", {})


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
            f"Your moments function returned shape {values.shape}, but must return "
            f"({expected}, k): a row for each row of the data and a column for each moment."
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
