"""A formula bound to its rows: the residual, predictions, and further expressions."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gelresid import checks
from gelresid.data import columns, frames
from gelresid.exceptions import DataError, DataWarning, FormulaError, UnsupportedError, warn
from gelresid.expressions.expression import Expression, Input, Node, Variable
from gelresid.formula import arithmetic, code, rows
from gelresid.formula.indexes import LinearIndex, list_variables
from gelresid.formula.parameters import Parameters
from gelresid.formula.scope import RESIDUAL, Scope
from gelresid.formula.tokens import alias, column_label, quote
from gelresid.numerics.arrays import FloatArray


@dataclass(frozen=True)
class Equation:
    """Everything needed to evaluate arithmetic on a model's rows.

    ``right`` is the translated right side, and None for a model given by its moments.
    """

    scope: Scope
    rows: rows.Rows
    evaluator: code.Evaluator
    parameters: Parameters
    indexes: dict[str, LinearIndex]
    residual_node: Node | None = None
    right: str | None = None

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        """List the indexes, then the named parameters."""
        return list_variables(list(self.indexes.values()), len(self.scope.parameters))

    def _moving(self) -> dict[str, Node]:
        keys = [*self.indexes, *self.scope.parameters.values()]
        moving: dict[str, Node] = {key: Input(number) for number, key in enumerate(keys)}
        return moving if self.residual_node is None else moving | {RESIDUAL: self.residual_node}

    def compile(self, text: str) -> Node:
        """Compile translated arithmetic on the model's rows."""
        self._require_residual(text)
        return arithmetic.Compiler(self.evaluator, self._moving()).compile(code.parse(text))

    def bind(self, node: Node, extra: tuple[Variable, ...] = ()) -> Expression:
        """Make a node a function of the model's parameters."""
        variables = self.variables + extra
        return Expression(node, variables, self.evaluator.size, self.parameters.start)

    @cached_property
    def residual(self) -> Expression:
        """Give the left side minus the right."""
        return self.bind(self.compile(RESIDUAL))

    def _require_residual(self, text: str) -> None:
        if RESIDUAL in text and self.residual_node is None:
            raise UnsupportedError(
                "This model has no residual. Give GELModel.from_moments a function as residual=, "
                "or describe another expression with density(), cdf() or expectation()."
            )

    def fitted(self, params: FloatArray) -> FloatArray:
        """Evaluate the right side."""
        if self.right is None:
            raise UnsupportedError(
                "A model given by its moments has no right side to predict. Use resid, or "
                "evaluate your own function at params."
            )
        return self.bind(self.compile(self.right)).values(params)

    def expression(
        self, text: Any, caller: Mapping[str, Any], spike: arithmetic.Spike | None = None
    ) -> Expression:
        """Compile new arithmetic in columns, parameters and ``resid``."""
        if not isinstance(text, str):
            raise FormulaError(f"Give the expression as text, such as 'resid^2', not {text!r:.60}.")
        design = self.parameters.names[: self.parameters.n_design]
        coefficients = [name for name in design if name not in self.scope.labels]
        names = [*self.scope.parameters, *coefficients]
        scope = Scope(self.scope.frame, names, ChainMap(dict(caller), self.scope.borrowed))
        translated = scope.translate(text, residual=True)
        self._require_residual(translated)
        variables = rows.gather(scope)
        if masks := rows.find_missing({k: self.rows.take(v) for k, v in variables.items()}):
            raise DataError(
                f"Values are missing in rows that the fit used: {rows.describe_missing(masks)}. "
                "Drop those rows and fit again."
            )
        moving = self._moving()
        extra: list[Variable] = []
        for name in scope.used.intersection(coefficients):
            row = self.parameters.basis[self.parameters.names.index(name)]
            moving[alias(quote(name))] = Input(len(self.variables) + len(extra))
            extra.append(Variable(slice(0, len(row)), row[:, None]))
        evaluator = rows.evaluator_on(scope, variables, self.rows, self.evaluator.copies)
        node = arithmetic.Compiler(evaluator, moving, spike).compile(code.parse(translated))
        if evaluator.summaries:
            warn_of_summary(text)
        return self.bind(node, tuple(extra))

    def _right_on(self, evaluator: code.Evaluator, params: FloatArray) -> FloatArray:
        indexes = {
            k: index.on(evaluator) if k in str(self.right) else index
            for k, index in self.indexes.items()
        }
        return replace(self, evaluator=evaluator, indexes=indexes).fitted(params)

    def _require_row_wise(self, params: FloatArray) -> None:
        """Check on a few of the fitted rows that the right side does not depend on the rest."""
        size = self.evaluator.size
        some = np.arange(size)[::-1][:: max(size // 20, 3)]
        if not code.agree(
            self.fitted(params)[some], self._right_on(self.evaluator.on_rows(some), params)
        ):
            raise UnsupportedError(
                "A term on the right side depends on the other rows, as a rank or a group's mean "
                "does, so new rows cannot be put on the same footing. Compute it beforehand, as a "
                "column of both the data and newdata."
            )

    def predict(self, params: FloatArray, newdata: Any) -> pd.Series:
        """Evaluate the right side on new rows; those with missing values give NaN."""
        self._require_row_wise(params)
        scope = Scope(frames.snapshot(newdata), (), {}, trusted=self.scope.trusted)
        scope.objects = self.scope.objects
        indexes = {key: index for key, index in self.indexes.items() if key in str(self.right)}
        text = " ".join([str(self.right), *(str(index.spec.formula) for index in indexes.values())])
        scope.columns = {key: column for key, column in self.scope.columns.items() if key in text}
        variables = rows.gather(scope)
        kept = rows.select_rows(scope.frame.index, rows.find_missing(variables))
        result = np.full(len(scope.frame), np.nan)
        if len(kept.index):
            evaluator = rows.evaluator_on(scope, variables, kept)
            self._require_same_kinds(evaluator, variables)
            evaluator.learnt = dict(self.evaluator.learnt)
            values = self._right_on(evaluator, params)
            columns.require_finite(values, "The prediction")
            result[slice(None) if kept.keep is None else kept.keep] = values
        return pd.Series(result, index=scope.frame.index)

    def _require_same_kinds(self, evaluator: code.Evaluator, variables: Mapping[str, Any]) -> None:
        for key in variables:
            old, new = self.evaluator.namespace[key], evaluator.namespace[key]
            if old.dtype.kind in "bf":
                columns.as_numbers(new, column_label(key))
            elif old.dtype.kind == "O" and new.dtype.kind in "bf":
                # A categorical of numbers may come back as plain numbers.
                evaluator.namespace[key] = new.astype(object).astype("category")


def warn_of_summary(text: str) -> None:
    """Say that a statistic of the sample is being taken for a known number."""
    warn(
        f"{text!r} uses a summary of the sample, such as a mean, and standard errors and tests "
        "treat it as known. To allow for its error, make it a parameter with a moment of its own, "
        "as in params={'m': 0}, extra_moments=['x - m'].",
        DataWarning,
    )


def require_defined(expression: Expression, params: FloatArray, label: str) -> FloatArray:
    """Evaluate an expression, naming the part at fault if it is not finite."""
    values = expression.values(params)
    remedy = "Check the data, and that the parameters (or their starts) are in its domain."
    try:
        columns.require_finite(values, label, remedy)
    except DataError:
        arithmetic.blame_constants(expression.root)
        raise
    return values


def require_differentiable(equation: Equation, label: str) -> None:
    """Check the residual at the starting values, and its derivatives in the named parameters."""
    parameters = equation.parameters
    gradient = equation.residual.at(parameters.start).gradient
    require_defined(equation.residual, parameters.start, f"The {label}")
    for position in range(parameters.n_design, len(gradient)):
        subject = f"At the start, the derivative in {parameters.names[position]!r} of the {label}"
        columns.require_finite(gradient[position], subject, "Start from other values.")


def require_used(scope: Scope) -> None:
    """Refuse named parameters that no formula mentions, or that share a name with a column."""
    if clashes := [name for name in scope.parameters if name in scope.labels]:
        raise FormulaError(
            f"{checks.listing(clashes)} is both a parameter and a column of the data. Rename one. "
            "To start a coefficient from a value, use fit(start_params=...)."
        )
    if unused := [name for name in scope.parameters if name not in scope.used]:
        raise FormulaError(
            f"params names {checks.listing(unused)}, which the formula never mentions. Remove "
            "it, or correct the spelling."
        )
