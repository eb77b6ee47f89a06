"""Builds a model's residual and instruments from its formula."""

from typing import Any

from gelresid.data import frames
from gelresid.formula.equation import Equation
from gelresid.formula.grammar import parse_formula
from gelresid.formula.indexes import list_parameters
from gelresid.formula.resolved import resolve_model
from gelresid.formula.scope import Scope
from gelresid.formula.variables import Variables
from gelresid.moments.absorbed import with_absorbed_effects
from gelresid.moments.assembly import build_indexes, with_dummies
from gelresid.moments.dynamic import as_dynamic_panel
from gelresid.moments.gradient import with_gradient
from gelresid.moments.sample import choose_sample, make_table
from gelresid.moments.specification import BuiltModel, Specification
from gelresid.moments.system import as_system


def from_formula(spec: Specification, data: Any, variables: Variables) -> BuiltModel:
    """Build the model, all but its extra moments."""
    scope = Scope(make_table(spec, frames.snapshot(data)), spec.params, variables)
    with scope.table.explaining_lags():
        return _in_scope(spec, scope, variables)


def _in_scope(spec: Specification, scope: Scope, variables: Variables) -> BuiltModel:
    assert spec.formula is not None
    if isinstance(spec.formula, dict):
        return as_system(spec, spec.formula, scope)
    parts = parse_formula(spec.formula, spec.instruments, spec.legacy)
    if spec.dynamic is not None:
        return as_dynamic_panel(spec, parts, scope)
    if spec.absorb is not None or parts.absorbed is not None:
        return with_absorbed_effects(spec, parts, scope)
    model = resolve_model(parts, spec.extra_moments, scope)
    spec, rows, sampling, evaluator = choose_sample(spec, scope.table, model.variables)
    indexes = build_indexes(model.indexes, evaluator, sampling)
    parameters = list_parameters(indexes, spec.params)
    equation = Equation(model, rows, evaluator, parameters, indexes, variables.borrowed)
    equation.check_residual(f"residual of {spec.formula!r}")
    built = with_dummies(spec, parts, equation, sampling)
    return with_gradient(built) if model.instruments.gradient else built
