"""Builds a system of equations, each with its own residual and instruments."""

from collections.abc import Mapping
from dataclasses import replace

from scipy.linalg import block_diag

from gelresid.exceptions import InputError, UnsupportedError
from gelresid.formula.equation import Equation
from gelresid.formula.grammar import parse_formula
from gelresid.formula.indexes import list_parameters
from gelresid.formula.resolved import resolve_system
from gelresid.formula.scope import Scope
from gelresid.moments import assembly
from gelresid.moments.problem import Problem
from gelresid.moments.sample import choose_sample
from gelresid.moments.specification import BuiltModel, Specification


def as_system(spec: Specification, formulas: Mapping[str, str], scope: Scope) -> BuiltModel:
    """Build the equations on the rows that all of them can use, and stack their moments."""
    parts = {name: parse_formula(text, spec.instruments) for name, text in formulas.items()}
    whole, models = resolve_system(parts, spec.extra_moments, scope)
    generated = any(model.instruments.gradient for model in models.values())
    absorbed = spec.absorb or any(part.absorbed for part in parts.values())
    if generated or absorbed or spec.dynamic or spec.quantile:
        raise UnsupportedError(
            "A system cannot have absorbed effects, dynamic=, quantile= or gradient(). Fit effects "
            "as C() terms, list each equation's instruments, or fit the equations one by one."
        )
    needed = [node for model in (*models.values(), whole) for node in model.variables]
    spec, rows, sampling, evaluator = choose_sample(spec, scope.table, needed)
    indexes = assembly.build_indexes(whole.indexes, evaluator, sampling)
    parameters, members = list_parameters(indexes, spec.params), {}
    system = Equation(whole, rows, evaluator, parameters, indexes, scope.variables.borrowed)
    for name, model in models.items():
        equation = replace(system, model=model, label=f"resid_{name}")
        try:
            equation.check_residual(f"residual of {formulas[name]!r}")
            members[name] = assembly.with_dummies(spec, parts[name], equation, sampling)
        except InputError as error:
            raise type(error)(f"In the equation {name!r}: {error}") from None
    problems = {name: member.problem for name, member in members.items() if member.problem.blocks}
    names = tuple(f"{name}_{moment}" for name, own in problems.items() for moment in own.names)
    problem = Problem(
        tuple(own.blocks[0] for own in problems.values()),
        names,
        block_diag(*(own.basis for own in problems.values()))[: len(names)],
        sampling,
        parameters,
        remedy="Add instruments to an equation, or restrictions with fit(constraints=...).",
        equations=tuple(problems),
        cluster_effects=tuple(i for own in problems.values() for i in own.cluster_effects),
    )
    notes = {
        f"In the equation {name!r}: {note}": category
        for name, member in members.items()
        for note, category in member.notes.items()
    }
    system = replace(system, members={name: member.equation for name, member in members.items()})
    response = ", ".join(dict.fromkeys(member.response for member in members.values()))
    remarks = (
        f"In the equation {k!r}: {text}" for k, own in members.items() for text in own.remarks
    )
    built = BuiltModel(spec, scope.table.frame, system, problem, response, notes, members=members)
    return replace(built, remarks=tuple(remarks))
