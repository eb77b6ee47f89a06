"""The rows that a model uses, and the units that they make."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from gelresid.data import columns
from gelresid.data.canonical import canonical_index
from gelresid.data.rows import Rows
from gelresid.data.sampling import Sampling, require_smoothable
from gelresid.data.sampling_columns import SamplingColumns
from gelresid.data.serial import describe_gaps
from gelresid.data.table import Table
from gelresid.exceptions import UnsupportedError
from gelresid.expressions.evaluator import Evaluator
from gelresid.expressions.nodes import Node
from gelresid.moments.specification import Specification
from gelresid.numerics.arrays import BoolArray


def make_table(spec: Specification, frame: pd.DataFrame) -> Table:
    """Wrap our copy of the data, and check any units and periods."""
    table = Table(frame, release=spec.release)
    if spec.panel is not None:
        table.learn_panel(spec.panel)
    return table


def choose_sample(
    spec: Specification,
    table: Table,
    needed: list[Node],
    masks: Mapping[str, BoolArray] | None = None,
    narrow: Callable[[Rows, Sampling, Evaluator], Rows] | None = None,
) -> tuple[Specification, Rows, Sampling, Evaluator]:
    """Keep the rows in which all that is ``needed`` has a value, and that no mask marks.

    A model kind may ``narrow`` those further. The specification comes back with our own copies of
    any arrays in it.
    """
    given, everywhere = SamplingColumns.read(table, spec.sampling), Evaluator(table)
    rows = given.select(everywhere.missing.by_variable(needed) | dict(masks or {}), spec.missing)
    sampling = given.sampling(rows)
    if narrow is not None:
        fewer = narrow(rows, sampling, everywhere.afresh(rows.positions))
        rows, sampling = fewer, sampling if fewer is rows else given.sampling(fewer)
    notes = given.blank_labels(rows)
    if spec.smoothing is not None:
        sampling, gaps = _as_series(table, rows, sampling)
        if gaps:
            notes.append(
                f"Smoothing treats the rows as consecutive periods, but {gaps}. Sort the data and "
                "fill the gaps, if you can."
            )
    evaluator = everywhere.at(rows.positions, copies=sampling.copies, notes=dict.fromkeys(notes))
    return replace(spec, sampling=given.own_arguments(spec.sampling)), rows, sampling, evaluator


def _as_series(table: Table, rows: Rows, sampling: Sampling) -> tuple[Sampling, str | None]:
    """Put the units in the order of time, and say what keeps them from being an unbroken series."""
    require_smoothable(sampling)
    if table.panel is None:
        return sampling, describe_gaps(rows.keep, canonical_index(rows.index))
    if table.panel.unit is not None:
        raise UnsupportedError(
            "smooth treats the rows as one time series, so it cannot be combined with panel. Use "
            "groups, which allows any serial dependence within a unit."
        )
    periods = np.zeros(len(table), np.int64)
    periods[table.panel_rows.known] = table.panel_rows.periods
    periods = columns.take(periods, rows.positions)
    order = np.argsort(periods)
    gaps = int((np.diff(periods[order]) > 1).sum())
    return sampling.in_order(
        order
    ), f"{table.panel.period!r} has {gaps} gap{'s' * (gaps > 1)}" if gaps else None
