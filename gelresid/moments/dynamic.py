"""Builds a dynamic panel: by differences (Arellano and Bond), or as a system (Blundell and Bond).

A system keeps the rows in levels. With D the differencing matrix, instruments Z for the differences
become D'Z for the levels, and two-stage least squares then has the usual first-step weight.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gelresid import checks
from gelresid.data import columns
from gelresid.data.rows import Rows, narrowed
from gelresid.data.sampling import Sampling
from gelresid.data.table import Table
from gelresid.exceptions import DataError, IdentificationWarning, InputError, UnsupportedError
from gelresid.expressions import jets
from gelresid.expressions.evaluator import Evaluator
from gelresid.expressions.expression import Exact, Input
from gelresid.expressions.nodes import Column, Node, Shift
from gelresid.formula.design import Design, build_design
from gelresid.formula.equation import Equation, Sweep
from gelresid.formula.grammar import Parts
from gelresid.formula.indexes import list_parameters, orthonormalise
from gelresid.formula.resolved import ResolvedModel, resolve_model
from gelresid.formula.scope import Scope
from gelresid.formula.terms import Term
from gelresid.moments import assembly
from gelresid.moments.instruments import orthonormalise_instruments
from gelresid.moments.lagged_levels import FEWER, Columns, Lags, appended
from gelresid.moments.problem import FirstStep
from gelresid.moments.sample import choose_sample
from gelresid.moments.specification import BuiltModel, Specification
from gelresid.numerics.arrays import FloatArray, IntArray

KIND = "a dynamic panel model"


@dataclass(frozen=True)
class Differences:
    """The differences among the ``rows`` of a table: each of ``later`` less that of ``earlier``."""

    rows: IntArray
    later: IntArray
    earlier: IntArray

    @classmethod
    def among(cls, rows: IntArray, table: Table) -> "Differences":
        """Pair each of some rows with the one before it, if that is among them."""
        places = np.full(len(table) + 1, -1)
        places[rows] = np.arange(len(rows))
        earlier = places[table.sources(1)[rows]]
        if not len(later := np.flatnonzero(earlier >= 0)):
            raise DataError(
                "No unit has all the variables in two periods running, so there is no difference "
                "to fit. Use fewer lags, or check the periods."
            )
        return cls(rows, later, earlier[later])

    @cached_property
    def used(self) -> IntArray:
        """Give the rows that take part in some difference."""
        return self.rows[np.union1d(self.later, self.earlier)]

    def __call__(self, values: FloatArray) -> FloatArray:
        return values[..., self.later] - values[..., self.earlier]

    def transposed(self, values: FloatArray) -> FloatArray:
        """Spread weights on the differences over the levels."""
        spread = np.zeros((*values.shape[:-1], len(self.rows)))
        spread[..., self.later] = values
        spread[..., self.earlier] -= values
        return spread


def _checked(spec: Specification, parts: Parts) -> Specification:
    """Check the arguments that go with ``dynamic``, and cluster by unit unless told otherwise."""
    if spec.panel is None or spec.panel.unit is None:
        raise InputError("dynamic= needs panel=(unit, period), as in panel=('firm', 'year').")
    if spec.absorb is not None or parts.absorbed is not None:
        raise UnsupportedError(
            "dynamic= removes the units' effects itself, and cannot be combined with absorbed "
            "ones. For period effects add C(year) to both the regressors and the instruments."
        )
    if spec.sampling["freq_weights"] is not None:
        raise UnsupportedError("A panel's rows cannot be repeated. For dynamic= use weights=.")
    groups = spec.panel.unit if spec.sampling["groups"] is None else spec.sampling["groups"]
    return replace(spec, sampling=spec.sampling | {"groups": groups})


def _require_reachable_lags(model: ResolvedModel, table: Table) -> None:
    """Refuse lagged instruments that leave no difference, as plm's ``lag(y, 2:99)`` would."""
    written = (node for node in model.instruments.factors if isinstance(node, Shift))
    lags = [node for node in written if not node.difference and node.periods > 0]
    deepest = max(lags, key=lambda node: node.periods, default=None)
    if (
        deepest is not None
        and deepest.periods > 1
        and (table.sources(deepest.periods + 1) < 0).all()
    ):
        name = deepest.operand.label
        first = min(node.periods for node in lags if node.operand.label == name)
        raise DataError(
            f"No unit has enough periods for the instrument {deepest.label}, and lag() drops every "
            "row that lacks one of its lags. To use the lags that each period has, as plm's pgmm "
            f"does, write gmm({name}, {first}:{deepest.periods})."
        )


def _require_whole_units(table: Table, rows: IntArray, sampling: Sampling) -> None:
    assert table.panel is not None
    units = pd.factorize(columns.take(table.column(str(table.panel.unit)), rows))[0]
    for label, values in (("groups", sampling.owners), ("weights", sampling.weights)):
        if values is not None and (pd.Series(values).groupby(units).nunique() > 1).any():
            raise DataError(
                f"In a dynamic panel {label} must be the same in all the rows of a unit, whose "
                f"differences tie them together. Give one for each {table.panel.unit!r}."
            )


def _in_differences(
    spec: Specification, parts: Parts, scope: Scope, model: ResolvedModel
) -> BuiltModel:
    table, pairs = scope.table, list[Differences]()

    def differenced(rows: Rows, sampling: Sampling, evaluator: Evaluator) -> Rows:
        _require_whole_units(table, evaluator.rows, sampling)
        pairs.append(Differences.among(Differences.among(evaluator.rows, table).used, table))
        kept = np.isin(evaluator.rows, pairs[0].rows[pairs[0].later])
        return narrowed(rows, kept, n_missing=rows.n_missing + int((~kept).sum()))

    spec, rows, sampling, evaluator = choose_sample(spec, table, model.variables, None, differenced)
    (differences,), size = pairs, evaluator.size
    levels = evaluator.at(differences.rows, notes=evaluator.notes)
    design, gone = assembly.without_constant(model.indexes[0].terms, levels, differences, size)
    assembly.require_kept(gone, "Differencing removes")
    indexes = [orthonormalise(design, sampling.row_weights, None)]
    parameters = list_parameters(indexes, spec.params)
    equation = Equation(model, rows, evaluator, parameters, indexes, scope.variables.borrowed)
    assert model.left is not None
    moved, whole = (
        equation.compile(Shift(f"diff({side.label})", side, 1, True)).root
        for side in (assembly.moved_left(model, KIND), model.left)
    )
    sweep = Sweep(KIND, whole)
    equation = replace(
        equation,
        own_residual=Exact(jets.subtract, (moved, Input(0))),
        sweep=sweep,
        label="differenced residual",
    )
    equation.check_residual(f"residual of {spec.formula!r}")
    design = assembly.without_constant(model.instruments, levels, differences, size)[0]
    lagged = [Lags(term, evaluator).levels(evaluator.rows) for term in model.instruments.lagged]
    design = _counted(appended(design, lagged), sampling)
    built = assembly.single_equation(
        spec, parts, equation, sampling, instruments := orthonormalise_instruments(design, sampling)
    )
    owners = np.empty(len(differences.rows), np.intp)
    owners[differences.later] = owners[differences.earlier] = sampling.owners
    root = differences.transposed(instruments.matrix * np.sqrt(sampling.base_probs))
    return replace(built, problem=replace(built.problem, first_step=FirstStep(root, owners)))


def _is_period_effect(term: Term, table: Table) -> bool:
    assert table.panel is not None
    inside = (part for node in term.factors for part in node.walk() if isinstance(part, Column))
    return all(column.label == table.panel.period for column in inside)


def _as_a_system(
    spec: Specification, parts: Parts, scope: Scope, model: ResolvedModel
) -> BuiltModel:
    spec, rows, sampling, evaluator = choose_sample(spec, scope.table, model.variables)
    _require_whole_units(scope.table, evaluator.rows, sampling)
    differences = Differences.among(evaluator.rows, scope.table)
    indexes = assembly.build_indexes(model.indexes, evaluator, sampling)
    parameters = list_parameters(indexes, spec.params)
    equation = Equation(model, rows, evaluator, parameters, indexes, scope.variables.borrowed)
    equation.check_residual(f"residual of {spec.formula!r}")
    caveat = (
        "This is the distribution of the residuals in levels, each of which includes its unit's "
        "effect. It is not that of the errors."
    )
    assert model.left is not None
    sweep = Sweep(KIND, equation.compile(model.left).root)
    design, more = build_design(model.instruments, evaluator), []
    for name, term, column in zip(design.names, design.layout.terms, design.matrix, strict=True):
        if not _is_period_effect(term, scope.table) and (change := differences(column)).any():
            more.append(Columns(term, {f"diff({name})": differences.transposed(change)}))
    for lags in (Lags(term, evaluator) for term in model.instruments.lagged):
        part = lags.levels(evaluator.rows[differences.later])
        spread = {name: differences.transposed(column) for name, column in part.values.items()}
        more += [replace(part, values=spread), lags.changes(evaluator.rows)]
    instruments = orthonormalise_instruments(_counted(appended(design, more), sampling), sampling)
    built = assembly.single_equation(
        spec,
        parts,
        replace(equation, sweep=sweep, caveat=caveat, label="residual in levels"),
        sampling,
        instruments,
    )
    return replace(built, problem=replace(built.problem, has_first_stage=False))


def _counted(design: Design, sampling: Sampling) -> Design:
    if len(design.names) >= sampling.n_units:
        raise DataError(
            f"There are {checks.counted(len(design.names), 'moment')} but only "
            f"{checks.counted(sampling.n_units, 'unit')}, and there must be more units. {FEWER}"
        )
    return design


def _reach(node: Node) -> dict[str, int]:
    """Give the least lag at which each column enters an expression."""
    if isinstance(node, Column):
        return {node.label: 0}
    shift = 0
    if isinstance(node, Shift):
        shift = min(node.periods, 0) if node.difference else node.periods
    found: dict[str, int] = {}
    for label, lag in (item for child in node.children for item in _reach(child).items()):
        found[label] = min(found.get(label, lag + shift), lag + shift)
    return found


def _invalid(model: ResolvedModel, by_differences: bool) -> list[str]:
    """Name the instruments in which the outcome is too recent, or which have the unit's effect."""
    assert model.left is not None
    outcome, listed = _reach(model.left), model.instruments

    def lag_in(node: Node) -> float:
        own = _reach(node)
        return max((own.get(label, np.inf) - lag for label, lag in outcome.items()), default=np.inf)

    def spoilt(node: Node) -> bool:
        is_change = any(isinstance(part, Shift) and part.difference for part in node.walk())
        return lag_in(node) < (2 if by_differences or is_change else np.inf)

    plain = [term.label for term in listed.terms if any(map(spoilt, term.factors))]
    return plain + [t.label for t in listed.lagged if lag_in(t.variable) + min(t.lags) < 2]


def as_dynamic_panel(spec: Specification, parts: Parts, scope: Scope) -> BuiltModel:
    """Build a model whose formula is in levels, and has an effect for each unit."""
    spec, by_differences = _checked(spec, parts), spec.dynamic == "difference"
    model = resolve_model(parts, spec.extra_moments, scope, swept=by_differences)
    assembly.moved_left(model, KIND)
    _require_reachable_lags(model, scope.table)
    built = (_in_differences if by_differences else _as_a_system)(spec, parts, scope, model)
    count, units, notes = (
        len(built.problem.names),
        built.problem.sampling.n_units,
        dict(built.notes),
    )
    if 2 * count > units:
        notes[
            f"{count:,} moments are too many for {units:,} units: they overfit the regressors, and "
            f"leave the overidentification tests no power or the wrong size. {FEWER}"
        ] = IdentificationWarning
    if invalid := _invalid(model, by_differences):
        notes[
            f"As an instrument, {checks.listing(invalid)} is correlated with the errors or the "
            "units' effects, so the estimates are inconsistent. After '|' use the outcome only "
            "from its second lag on, as in gmm(y, 2:4)."
        ] = IdentificationWarning
    if not model.instruments.lagged:
        remedy = "Add lagged levels as instruments, as in gmm(y, 2:4)."
        built = replace(built, problem=replace(built.problem, remedy=remedy))
    how = "differences" if by_differences else "a system of differences and levels"
    return replace(built, notes=notes, facts={"Dynamic panel": f"fitted by {how}"})
