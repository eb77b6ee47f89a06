"""The columns of ``gmm()``: a variable's lags, for each period apart, and zero where absent."""

from dataclasses import dataclass, replace

import numpy as np

from gelresid import limits
from gelresid.data import columns
from gelresid.exceptions import FormulaError
from gelresid.expressions.evaluator import Evaluator
from gelresid.expressions.nodes import Constant
from gelresid.formula.design import Coding, Design
from gelresid.formula.terms import LaggedLevels, Term
from gelresid.numerics.arrays import FloatArray, IntArray

FEWER = "Use fewer lags in gmm(), or collapse=TRUE."


@dataclass(frozen=True)
class Columns:
    """Some instruments that come from one term, by name."""

    term: Term
    values: dict[str, FloatArray]


def appended(design: Design, more: list[Columns]) -> Design:
    """Add columns after a design's own."""
    more = [part for part in more if part.values]
    blocks = tuple(
        (part.term, (Coding(part.term.factors[0], tuple(part.values)),)) for part in more
    )
    matrix = np.vstack([design.matrix, *(c for part in more for c in part.values.values())])
    layout = replace(design.layout, blocks=design.layout.blocks + blocks)
    return replace(design, matrix=matrix, names=layout.names, layout=layout)


class Lags:
    """Builds the columns of one ``gmm()`` term on some rows of a panel."""

    def __init__(self, term: LaggedLevels, evaluator: Evaluator) -> None:
        self.term, self.table = term, evaluator.table
        if self.table.panel is None or self.table.panel.unit is None:
            raise FormulaError(
                f"{term.label} needs panel=(unit, period). For one series write lag(x, 1:2)."
            )
        present = evaluator.where_present(term.variable)
        # A last entry stands for the rows that do not exist.
        self.values = np.full(len(self.table) + 1, np.nan)
        self.values[present.rows] = present.numbers(term.variable)
        columns.require_finite(self.values[present.rows], f"The variable in {term.label}")
        self.periods = np.zeros(len(self.table), np.int64)
        self.periods[self.table.panel_rows.known] = self.table.panel_rows.periods

    def _lagged(self, lag: int, rows: IntArray) -> FloatArray:
        return self.values[self.table.sources(lag)[rows]]

    def _spread(self, sources: dict[str, FloatArray], rows: IntArray) -> Columns:
        """Give each source a column for each period, or one for all, and leave out empty ones."""
        assert self.table.panel is not None
        periods, firsts = np.unique(self.periods[rows], return_index=True)
        labels = self.table.column(self.table.panel.period).iloc[rows[firsts]].astype(str)
        groups = {
            f", {label}": self.periods[rows] == p for p, label in zip(periods, labels, strict=True)
        }
        found = {}
        for when, inside in ({"": np.True_} if self.term.collapse else groups).items():
            for what, source in sources.items():
                if (column := np.where(inside & ~np.isnan(source), source, 0.0)).any():
                    found[f"{self.term.label}[{what}{when}]"] = column
            limits.check_design(len(rows), len(found), self.term.label, FEWER)
        return Columns(Term((Constant(self.term.label, None),)), found)

    def levels(self, rows: IntArray) -> Columns:
        """Give the lagged levels."""
        reach = np.ptp(self.table.panel_rows.periods)
        lags = (lag for lag in self.term.lags if abs(lag) <= reach)
        return self._spread({f"lag {lag}": self._lagged(lag, rows) for lag in lags}, rows)

    def changes(self, rows: IntArray) -> Columns:
        """Give the change that follows the first lag, for the equation in levels."""
        first = self.term.lags[0]
        return self._spread(
            {"levels": self._lagged(first - 1, rows) - self._lagged(first, rows)}, rows
        )
