"""A fitted formula on new rows."""

from functools import partial

import numpy as np
import pandas as pd

from gelresid.data import columns, frames
from gelresid.data.table import Table
from gelresid.exceptions import DataWarning, UnsupportedError, warn
from gelresid.expressions.evaluator import Evaluator
from gelresid.expressions.nodes import Column, Index, Node, Parameter, Shift
from gelresid.expressions.row_dependence import is_row_wise, needs_trial
from gelresid.formula.equation import Equation
from gelresid.numerics.arrays import FloatArray


def _values(equation: Equation, node: Node, params: FloatArray, evaluator: Evaluator) -> object:
    return equation.compile(node, evaluator).values(params) if node.moves else evaluator.value(node)


def require_row_wise(equation: Equation, tree: Node, params: FloatArray) -> None:
    """Try on the fitted rows that an expression, and whatever it lags, needs no other row."""
    fitted = equation.evaluator.at(equation.evaluator.positions)
    trials = [(tree, fitted)]
    for node in tree.walk():
        if isinstance(node, Shift):
            rows = fitted if node.moves else fitted.where_present(node.operand)
            trials.append((node.operand, rows))
    for node, rows in trials:
        if needs_trial(node) and not is_row_wise(rows, partial(_values, equation, node, params)):
            raise UnsupportedError(
                "A term of the formula depends on the other rows, as a rank or a group's mean "
                "does, so new rows cannot be put on the same footing. Compute it beforehand, as a "
                "column of both the data and newdata."
            )


def new_table(equation: Equation, newdata: frames.Data) -> Table:
    """Copy new rows into a table that is read as the fitted one was."""
    fitted = equation.evaluator.table
    return Table(frames.snapshot(newdata), fitted.panel, fitted.release)


def complete_rows(equation: Equation, tree: Node, table: Table) -> Evaluator:
    """Give an evaluator on the new rows in which an expression has all that it needs."""
    everywhere = Evaluator(table, learnt=dict(equation.evaluator.learnt), is_new=True)
    indexes = [node for node in tree.walk() if isinstance(node, Index)]
    absent = everywhere.missing.of_any([tree, *indexes])
    return everywhere.at(None if absent is None else np.flatnonzero(~absent), notes={})


def check_right_side(equation: Equation) -> None:
    """Warn of a right side that predicts nothing, as that of ``expression ~ 0`` does."""
    left, right = equation.model.left, equation.right
    if equation.sweep is not None or left is None or _columns_in(right):
        return
    indexes = [equation.indexes[node.number] for node in right.walk() if isinstance(node, Index)]
    estimated = any(isinstance(node, Parameter) for node in right.walk())
    # An estimated constant does predict the left side, unless the regressors stand there too.
    if (estimated or any(index.names for index in indexes)) and not (
        left.moves and len(_columns_in(left)) > 1
    ):
        return
    warn(
        f"The right side of the formula for {left.label!r:.80} is a constant, so these values are "
        "the same in every row and predict no outcome. To solve the formula for its outcome, use "
        "get_prediction().",
        DataWarning,
    )


def _columns_in(node: Node) -> set[str]:
    return {part.label for part in node.walk() if isinstance(part, Column)}


def predict(equation: Equation, params: FloatArray, newdata: frames.Data) -> pd.Series:
    """Evaluate the right side on new rows; those with missing values give NaN."""
    equation.require_unswept("predict() on new rows")
    require_row_wise(equation, equation.right, params)
    check_right_side(equation)
    table = new_table(equation, newdata)
    evaluator, result = complete_rows(equation, equation.right, table), np.full(len(table), np.nan)
    if evaluator.size:
        values = equation.compile(equation.right, evaluator).values(params)
        columns.require_finite(values, "The prediction")
        result[evaluator.rows] = values
    for note in evaluator.notes or ():
        warn(note, DataWarning)
    return pd.Series(result, index=table.frame.index)
