"""The pipeline that builds every model with formulas; a single one is a system of one.

All equations share their rows and their parameters. Each then has its residual, loses any effects,
and is multiplied by its instruments, and the moments are stacked.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from gelresid.data import frames
from gelresid.data.absorbing import crossed
from gelresid.data.differences import Differences
from gelresid.data.effect_rank import count_effects
from gelresid.data.rows import Rows, narrowed
from gelresid.data.sampling import Sampling
from gelresid.data.table import Table
from gelresid.exceptions import (
    DataWarning,
    IdentificationError,
    IdentificationWarning,
    UnsupportedError,
)
from gelresid.expressions.evaluator import Evaluator
from gelresid.expressions.nodes import Node, Residual
from gelresid.formula.equation import Equation
from gelresid.formula.grammar import parse_formula
from gelresid.formula.indexes import LinearIndex, list_parameters
from gelresid.formula.resolved import ResolvedModel, resolve_equations
from gelresid.formula.scope import Scope
from gelresid.formula.terms import TermList
from gelresid.formula.variables import Variables
from gelresid.moments import absorbed, dynamic
from gelresid.moments.effects import Effects
from gelresid.moments.equation import build_equation
from gelresid.moments.problem import Problem
from gelresid.moments.removal import Removal, sweepable
from gelresid.moments.sample import choose_sample, make_table
from gelresid.moments.specification import BuiltModel, Specification, in_equation, naming_equation
from gelresid.numerics.arrays import IntArray


def from_formula(spec: Specification, data: Any, variables: Variables) -> BuiltModel:
    """Build the model of the mean, all but its extra moments."""
    scope = Scope(make_table(spec, frames.snapshot(data)), spec.params, variables)
    with scope.table.explaining_lags():
        return _in_scope(spec, scope)


def _in_scope(spec: Specification, scope: Scope) -> BuiltModel:
    parts = {k: parse_formula(f, spec.instruments, spec.legacy) for k, f in spec.formulas.items()}
    spec = spec if spec.dynamic is None else dynamic.clustered_by_unit(spec)
    listed = {name: absorbed.read_effects(spec, own, scope) for name, own in parts.items()}
    swept = [name for name in parts if listed[name] or spec.dynamic == "difference"]
    whole, models = resolve_equations(parts, spec.extra_moments, scope, swept)
    _require_theory(spec, whole, [name for name in parts if listed[name]])
    for name, model in models.items() if spec.dynamic else ():
        with naming_equation(name):
            dynamic.require_reachable_lags(model, scope.table)
    needed = [n for model in (models | {"": whole}).values() for n in model.variables]
    spec, rows, removals = _sample(spec, scope.table, needed, listed)
    indexes = _indexes(whole, models, removals)
    parameters, evaluator = (
        list_parameters(indexes, spec.params),
        next(iter(removals.values())).evaluator,
    )
    system = Equation(whole, rows, evaluator, parameters, indexes, scope.variables.borrowed)
    members = {}
    for name, model in models.items():
        with naming_equation(name):
            equation = replace(system, model=model)
            members[name] = build_equation(spec, name, parts[name], equation, removals[name])
    built = members[""] if "" in members else _stacked(system, members)
    return _described(built, models, removals) if swept or spec.dynamic else built


def _residuals_used(whole: ResolvedModel) -> set[str]:
    """Name the equations whose residuals, having lost their effects, are in extra moments."""
    nodes = (node for extra in whole.extras for node in extra.walk())
    used = {node.label for node in nodes if isinstance(node, Residual) and node.tree is None}
    return {label.partition("_")[2] for label in used}


def _require_theory(spec: Specification, whole: ResolvedModel, absorbing: list[str]) -> None:
    """Refuse the combinations whose estimates would be inconsistent."""
    if spec.quantile is not None and (absorbing or spec.dynamic):
        raise UnsupportedError(
            "quantile= cannot be combined with absorb= or dynamic=, which rest on means. Fit any "
            "effects as C() terms."
        )
    if absorbing and _residuals_used(whole).intersection(absorbing):
        raise UnsupportedError(
            "With absorbed effects an extra moment cannot use resid, whose moments are not the "
            "errors'. For another instrument, list it after '|'."
        )


def _sample(
    spec: Specification, table: Table, needed: list[Node], listed: Mapping[str, TermList | None]
) -> tuple[Specification, Rows, dict[str, Removal]]:
    """Choose the rows that all the equations can use, and say what each removes from them.

    Equations that absorb the same factors share their removal.
    """
    keys = {name: tuple(t.label for t in own.terms) if own else () for name, own in listed.items()}
    lists = {keys[name]: own for name, own in listed.items() if own}
    codes: absorbed.Codes = {}
    differences = None

    def usable(rows: Rows, sampling: Sampling, evaluator: Evaluator) -> Rows:
        """Drop the rows that have no difference, and then those that are alone at a level."""
        nonlocal codes, differences
        for own in lists.values():
            codes |= absorbed.code_levels(own, evaluator)
        kept: IntArray = np.arange(evaluator.size)
        if spec.dynamic == "difference":
            differences = Differences.among(evaluator.rows, table)
            kept = differences.later
        if spec.dynamic is not None:
            dynamic.require_whole_units(table, evaluator.rows, sampling)
            dynamic.require_period_effects(codes, evaluator, differences)
        shared = np.ones(len(kept), bool)
        if codes:
            own_codes = {name: own[kept] for name, own in codes.items()} if differences else codes
            shared = absorbed.not_singletons(own_codes, sampling.copies)
        differences = differences and differences.keeping(shared)
        if shared.sum() == evaluator.size:
            return rows
        codes = {name: crossed([own[kept[shared]]]) for name, own in codes.items()}
        mask = np.zeros(evaluator.size, bool)
        mask[kept[shared]] = True
        n_missing = rows.n_missing + evaluator.size - len(kept)
        return narrowed(rows, mask, n_missing=n_missing, n_singletons=int((~shared).sum()))

    needed = needed + [node for own in lists.values() for node in own.variables]
    narrow = usable if lists or spec.dynamic else None
    spec, rows, sampling, evaluator = choose_sample(spec, table, needed, None, narrow)
    ranks = {key: count_effects([codes[label] for label in key]) for key in lists}
    sampling = replace(sampling, absorbed=max(ranks.values())) if ranks else sampling
    effects = {key: Effects({k: codes[k] for k in key}, ranks[key], sampling) for key in lists}
    removals = {
        key: Removal(evaluator, sampling, differences, effects.get(key)) for key in keys.values()
    }
    return spec, rows, {name: removals[key] for name, key in keys.items()}


def _indexes(
    whole: ResolvedModel, models: Mapping[str, ResolvedModel], removals: Mapping[str, Removal]
) -> list[LinearIndex]:
    """Build and orthonormalise the designs of the linear indexes."""
    # All removals have the same rows, and so any of them can build an index as it is written.
    plain, indexes = next(iter(removals.values())), []
    owners = sweepable(models, removals) if any(r.is_active for r in removals.values()) else {}
    for number, written in enumerate(whole.indexes):
        if number in owners:
            with naming_equation(owners[number]):
                indexes.append(removals[owners[number]].swept_index(written))
            continue
        try:
            indexes.append(plain.whole_index(written))
        except IdentificationError as error:
            # A comparison that is never true is the likely cause of a column of zeros.
            hints = plain.evaluator.notes or ()
            raise IdentificationError(" ".join([str(error), *hints])) from None
    return indexes


def _stacked(system: Equation, members: Mapping[str, BuiltModel]) -> BuiltModel:
    """Put the equations' moments one after another."""
    problems = {name: member.problem for name, member in members.items()}
    names = tuple(f"{name}_{moment}" for name, own in problems.items() for moment in own.names)
    shared = next(iter(members.values()))
    problem = Problem(
        tuple(block for own in problems.values() for block in own.blocks),
        names,
        block_diag(*(own.basis for own in problems.values() if own.blocks))[: len(names)],
        shared.problem.sampling,
        system.parameters,
        remedy="Add instruments to an equation, or restrictions with fit(constraints=...).",
        has_first_stage=all(own.has_first_stage for own in problems.values()),
        cluster_effects=tuple(i for own in problems.values() for i in own.cluster_effects),
    )
    return BuiltModel(
        shared.specification,
        shared.data,
        replace(system, members={name: member.equation for name, member in members.items()}),
        problem,
        ", ".join(dict.fromkeys(member.response for member in members.values())),
        {in_equation(k, note): kind for k, m in members.items() for note, kind in m.notes.items()},
        remarks=tuple(in_equation(k, text) for k, m in members.items() for text in m.remarks),
        members=members,
    )


def _described(
    built: BuiltModel, models: Mapping[str, ResolvedModel], removals: Mapping[str, Removal]
) -> BuiltModel:
    """Add what is to be said of the effects and of a dynamic panel, over all the equations."""
    spec, problem = built.specification, built.problem
    effects = {name: removal.effects for name, removal in removals.items()}
    facts, remarks = (
        absorbed.describe_effects(effects),
        absorbed.describe_degrees_of_freedom(effects),
    )
    notes = {
        **built.notes,
        **dict.fromkeys(absorbed.describe_unequal_effects(effects), DataWarning),
    }
    if spec.dynamic is not None:
        by_differences, count = spec.dynamic == "difference", len(problem.names)
        dynamic.require_units(count, problem.sampling)
        doubts = dynamic.describe_instruments(
            models, by_differences, count, problem.sampling.n_units
        )
        notes |= dict.fromkeys(doubts, IdentificationWarning)
        how = "differences" if by_differences else "a system of differences and levels"
        facts = {"Dynamic panel": f"fitted by {how}", **facts}
        if _residuals_used(built.equation.model):
            remarks += ("In the extra moments a residual is the differenced one.",)
    return replace(built, notes=notes, facts=facts, remarks=(*built.remarks, *remarks))
