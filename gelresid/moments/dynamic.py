"""What a dynamic panel adds: by differences (Arellano and Bond), or a system (Blundell and Bond).

A system keeps the rows in levels. With D the differencing matrix, instruments Z for the differences
become D'Z for the levels, and two-stage least squares then has the usual first-step weight.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from gelresid import checks
from gelresid.data import columns
from gelresid.data.differences import Differences
from gelresid.data.effect_rank import is_nested
from gelresid.data.sampling import Sampling
from gelresid.data.table import Table
from gelresid.exceptions import DataError, InputError, UnsupportedError
from gelresid.expressions.evaluator import Evaluator
from gelresid.expressions.nodes import Column, Index, Node, Shift
from gelresid.formula.design import Design
from gelresid.formula.resolved import ResolvedModel, data_variables
from gelresid.formula.terms import Term, TermList
from gelresid.moments.absorbed import Codes, across_periods
from gelresid.moments.blocks import FirstStep
from gelresid.moments.lagged_levels import FEWER, Columns, Lags
from gelresid.moments.specification import Specification, in_equation
from gelresid.numerics.arrays import IntArray

IN_LEVELS = (
    "This is the distribution of the residuals in levels, each of which includes its unit's "
    "effect. It is not that of the errors."
)


def clustered_by_unit(spec: Specification) -> Specification:
    """Check the arguments that go with ``dynamic``, and cluster by unit unless told otherwise."""
    if spec.panel is None or spec.panel.unit is None:
        raise InputError("dynamic= needs panel=(unit, period), as in panel=('firm', 'year').")
    if spec.sampling["freq_weights"] is not None:
        raise UnsupportedError("A panel's rows cannot be repeated. For dynamic= use weights=.")
    groups = spec.panel.unit if spec.sampling["groups"] is None else spec.sampling["groups"]
    return replace(spec, sampling=spec.sampling | {"groups": groups})


def require_reachable_lags(model: ResolvedModel, table: Table) -> None:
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


def require_whole_units(table: Table, rows: IntArray, sampling: Sampling) -> None:
    """Refuse clusters or weights that differ among the rows of a unit."""
    assert table.panel is not None
    units = pd.factorize(columns.take(table.column(str(table.panel.unit)), rows))[0]
    for label, values in (("groups", sampling.owners), ("weights", sampling.weights)):
        if values is not None and (pd.Series(values).groupby(units).nunique() > 1).any():
            raise DataError(
                f"In a dynamic panel {label} must be the same in all the rows of a unit, whose "
                f"differences tie them together. Give one for each {table.panel.unit!r}."
            )


def require_period_effects(codes: Codes, evaluator: Evaluator, pairs: Differences | None) -> None:
    """Refuse to absorb anything but effects of periods, or of groups in each period.

    The change in such an effect is an effect of the later row's level, if that level fixes the
    earlier row's. It is then absorbed from the differences that are given as ``pairs``.
    """
    if names := across_periods(codes, evaluator):
        raise UnsupportedError(
            f"dynamic= removes the units' effects itself, and absorbing {checks.listing(names)} "
            "would mix a unit's errors across periods. Absorb only periods, or groups in each "
            "period, as in absorb='year' or absorb='sector:year'."
        )
    if pairs and (
        names := [k for k, c in codes.items() if not is_nested(c[pairs.later], c[pairs.earlier])]
    ):
        raise UnsupportedError(
            f"Some units change their group in {checks.listing(names)}, so the differences of its "
            "effects cannot be absorbed. Give each unit one group, or fit the effects as C() terms."
        )


def first_step(differences: Differences, sampling: Sampling) -> FirstStep:
    """Give the first step's weight for an equation in differences."""
    owners = np.empty(len(differences.rows), np.intp)
    owners[differences.later] = owners[differences.earlier] = sampling.owners
    return FirstStep(differences, owners, sampling.base_probs)


def _is_period_effect(term: Term, table: Table) -> bool:
    assert table.panel is not None
    inside = (part for node in term.factors for part in node.walk() if isinstance(part, Column))
    return all(column.label == table.panel.period for column in inside)


def system_instruments(
    listed: TermList, design: Design, evaluator: Evaluator, differences: Differences
) -> list[Columns]:
    """Give what a system adds to the ``design`` of the instruments in levels."""
    more = []
    for name, term, column in zip(design.names, design.layout.terms, design.matrix, strict=True):
        if not _is_period_effect(term, evaluator.table) and (change := differences(column)).any():
            more.append(Columns(term, {f"diff({name})": differences.transposed(change)}))
    for lags in (Lags(term, evaluator) for term in listed.lagged):
        part = lags.levels(evaluator.rows[differences.later])
        spread = {name: differences.transposed(column) for name, column in part.values.items()}
        more += [replace(part, values=spread), lags.changes(evaluator.rows)]
    return more


def require_units(count: int, sampling: Sampling) -> None:
    """Refuse as many moments as units."""
    if count >= sampling.n_units:
        raise DataError(
            f"There are {checks.counted(count, 'moment')} but only "
            f"{checks.counted(sampling.n_units, 'unit')}, and there must be more units. {FEWER}"
        )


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
    if listed.gradient and model.right is not None:
        used = (n.variables if isinstance(n, Index) else [n] for n in data_variables(model.right))
        plain += ["gradient()"] * any(spoilt(node) for nodes in used for node in nodes)
    return plain + [t.label for t in listed.lagged if lag_in(t.variable) + min(t.lags) < 2]


def describe_instruments(
    models: Mapping[str, ResolvedModel], by_differences: bool, count: int, units: int
) -> list[str]:
    """Say if the ``count`` of moments is too large for the units, or an instrument is invalid."""
    notes = [
        f"{count:,} moments are too many for {units:,} units: they overfit the regressors, and "
        f"leave the overidentification tests no power or the wrong size. {FEWER}"
    ] * (2 * count > units)
    for name, model in models.items():
        if invalid := _invalid(model, by_differences):
            note = (
                f"As an instrument, {checks.listing(invalid)} is correlated with the errors or the "
                "units' effects, so the estimates are inconsistent. After '|' use the outcome only "
                "from its second lag on, as in gmm(y, 2:4)."
            )
            notes.append(in_equation(name, note))
    return notes
