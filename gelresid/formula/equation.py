"""A formula bound to its rows: the residual, the right side, and further expressions."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from operator import methodcaller
from typing import Any

from gelresid.data import columns
from gelresid.data.rows import Rows, describe_missing
from gelresid.exceptions import DataError, DataWarning, FormulaError, UnsupportedError, warn
from gelresid.expressions.compiler import Compiler, Spike
from gelresid.expressions.evaluator import Evaluator
from gelresid.expressions.expression import Differentiable, Expression, Input, Variable, substituted
from gelresid.expressions.nodes import Apply, Column, Index, Node, Parameter, Residual, Shift
from gelresid.expressions.row_dependence import draws_on_other_rows, is_row_wise, needs_trial
from gelresid.expressions.validation import require_defined, rows_are_apart
from gelresid.formula.indexes import LinearIndex, list_variables
from gelresid.formula.parameters import Parameters
from gelresid.formula.resolved import Indexes, ResolvedModel, name_residuals, resolve_text
from gelresid.formula.scope import Scope
from gelresid.formula.variables import Variables
from gelresid.numerics.arrays import FloatArray


@dataclass(frozen=True)
class Sweep:
    """How effects were taken out of an equation, which are then not known for any row.

    ``kind`` names such models. The fitted values are ``left`` less
    the residual. ``centred`` says that the effects have the part of an estimated intercept in the
    variance of the residual's distribution.
    """

    kind: str
    left: Expression
    centred: bool = False


@dataclass(frozen=True)
class Equation:
    """Everything needed to evaluate arithmetic on a model's rows.

    ``borrowed`` holds what the formula took from the user's variables, and ``own_residual`` is
    the residual function, if any, of a model given by its moments or with a ``sweep``.
    ``caveat`` says why the residuals' distribution is not the errors'.
    A system has only the ``members`` that are its equations, and no residual of its own.
    """

    model: ResolvedModel
    rows: Rows
    evaluator: Evaluator
    parameters: Parameters
    indexes: list[LinearIndex]
    borrowed: dict[str, Any]
    own_residual: Expression | None = None
    sweep: Sweep | None = None
    label: str = "residual"
    members: Mapping[str, "Equation"] = field(default_factory=dict)
    caveat: str | None = None

    @cached_property
    def own_indexes(self) -> list[LinearIndex]:
        """Give the indexes in the residual: not those of other equations, or of extra moments."""
        sides = (side for side in (self.model.left, self.model.right) if side is not None)
        used = {node.number for side in sides for node in side.walk() if isinstance(node, Index)}
        return [self.indexes[number] for number in sorted(used)]

    @property
    def has_residual(self) -> bool:
        """Tell whether the model has a residual."""
        return self.model.right is not None or self.own_residual is not None

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        """List the indexes, then the named parameters."""
        return list_variables(self.indexes, len(self.parameters.names) - self.parameters.n_design)

    def compile(
        self, node: Node, evaluator: Evaluator | None = None, spike: Spike | None = None
    ) -> Expression:
        """Make a node a function of the parameters, on the rows in use or on an evaluator's."""
        evaluator = evaluator or self.evaluator
        inputs = _Inputs(self)
        root = Compiler(evaluator, inputs, spike).compile(node)
        return Expression(root, tuple(inputs.variables), evaluator.size, self.parameters.start)

    @cached_property
    def residual(self) -> Expression:
        """Give the left side minus the right."""
        if (tree := self.model.residual.tree) is not None:
            return self.compile(tree)
        if self.own_residual is None:
            raise UnsupportedError(
                "This model has no residual. Give GELModel.from_moments a function as residual=, "
                "or describe another expression with density(), cdf() or expectation()."
            )
        return self.own_residual

    @property
    def right(self) -> Node:
        """Give the tree of the right side."""
        if self.model.right is None:
            raise UnsupportedError(
                "A model given by its moments has no right side to predict. Use resid, or "
                "evaluate your own function at params."
            )
        return self.model.right

    def fitted(self, params: FloatArray) -> FloatArray:
        """Evaluate the right side, with any absorbed effects."""
        if self.sweep is not None:
            return self.sweep.left.values(params) - self.residual.values(params)
        return self.compile(self.right).values(params)

    def require_unswept(self, wanted: str) -> None:
        """Refuse what needs the effects, or residuals that each belong to one row."""
        if self.sweep is not None:
            raise UnsupportedError(
                f"{wanted} is not available for {self.sweep.kind}, as the effects are removed and "
                "not estimated. Use fittedvalues or estimate(), or fit the effects as C() terms."
            )

    def check_residual(self, label: str) -> None:
        """Check the residual at the start, and its derivatives in the named parameters."""
        parameters = self.parameters
        if not self.evaluator.table.legacy:
            rows_are_apart(self.residual)
        gradient = self.residual.at(parameters.start).gradient
        require_defined(self.residual, parameters.start, f"The {label}")
        for position in range(parameters.n_design, len(gradient)):
            subject = (
                f"At the start, the derivative in {parameters.names[position]!r} of the {label}"
            )
            columns.require_finite(gradient[position], subject, "Start from other values.")

    def further(
        self, node: Node, text: str, evaluator: Evaluator, spike: Spike | None = None
    ) -> Expression:
        """Compile an expression outside the formula, and warn if it takes a statistic as known."""
        expression = self.compile(node, evaluator, spike)
        apart = (evaluator is self.evaluator and evaluator.table.legacy) or rows_are_apart(
            expression
        )
        if not apart or _uses_statistic(node, evaluator):
            warn(
                f"{text!r} uses a summary of the sample, such as a mean, and standard errors and "
                "tests treat it as known. To allow for its error, make it a parameter with a "
                "moment "
                "of its own, as in params={'m': 0}, extra_moments=['x - m'].",
                DataWarning,
            )
        return expression

    def expression(
        self, text: object, caller: Mapping[str, Any], spike: Spike | None = None
    ) -> Expression:
        """Compile new arithmetic in columns, parameters and ``resid``."""
        return self.expression_and_columns(text, caller, spike)[0]

    def expression_and_columns(
        self, text: object, caller: Mapping[str, Any], spike: Spike | None = None
    ) -> tuple[Expression, tuple[str, ...]]:
        """Compile new arithmetic, and list the names in it that were read as columns."""
        if not isinstance(text, str):
            raise FormulaError(f"Give the expression as text, such as 'resid^2', not {text!r:.60}.")
        evaluator, n_design = self.evaluator.for_new_text(), self.parameters.n_design
        table, names = evaluator.table, self.parameters.names
        known = [*names[n_design:], *(name for name in names[:n_design] if name not in table)]
        scope = Scope(table, known, Variables(ChainMap(dict(caller), self.borrowed)))
        scope.residual, scope.coefficients = None if self.members else self.model.residual, names
        scope.residuals = name_residuals({k: member.model for k, member in self.members.items()})
        Indexes(scope, self.model.indexes, closed=True)
        node = resolve_text(text, scope)
        masks = {
            name: used
            for name, mask in evaluator.missing.by_variable([node]).items()
            if (used := columns.take(mask, self.rows.positions)).any()
        }
        if masks:
            raise DataError(
                f"Values are missing in rows that the fit used: {describe_missing(masks)}. Drop "
                "those rows and fit again."
            )
        expression = self.further(node, text, evaluator, spike)
        for note in evaluator.notes or ():
            warn(note, DataWarning)
        parts = node.walk(lambda part: isinstance(part, Residual | Index))
        read = [part.label for part in parts if isinstance(part, Column) and part.values is None]
        return expression, tuple(dict.fromkeys(read))


def _uses_statistic(node: Node, evaluator: Evaluator) -> bool:
    """Tell whether an expression, beyond the model's own parts, draws on other rows' data."""

    def stop(part: Node) -> bool:
        return isinstance(part, Residual | Index) or not part.has_rows

    for part in node.walk(stop):
        if not isinstance(part, Apply) or part.moves or not part.has_rows:
            continue
        if evaluator.is_learnt_summary(part):
            return True
        if part.function.reach == "learn" and not part.function.jumps and draws_on_other_rows(part):
            return True
    for part in node.walk(lambda part: stop(part) or isinstance(part, Shift) or not part.moves):
        if (
            not part.moves
            and needs_trial(part)
            and not is_row_wise(evaluator, methodcaller("value", part))
        ):
            return True
    return False


class _Inputs:
    """Numbers the variables of one expression: the model's, and any more that it needs."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self.variables = equation, list(equation.variables)
        self._added: dict[Any, Input] = {}

    def _add(self, key: Any, variable: Any) -> Input:
        if key not in self._added:
            self._added[key] = Input(len(self.variables))
            self.variables.append(variable())
        return self._added[key]

    def __call__(self, node: Node, evaluator: Evaluator) -> Differentiable:
        equation, parameters = self.equation, self.equation.parameters
        if isinstance(node, Parameter):
            position = parameters.names.index(node.label)
            if position >= parameters.n_design:
                return Input(len(equation.indexes) + position - parameters.n_design)
            row = parameters.basis[position]
            return self._add(position, lambda: Variable(slice(0, len(row)), row[:, None]))
        fitted = (
            evaluator.table is equation.evaluator.table
            and evaluator.positions is equation.evaluator.positions
        )
        if isinstance(node, Index):
            span, index = equation.variables[node.number].span, equation.indexes[node.number]
            if fitted and not index.swept:
                return Input(node.number)
            key = (node.number, evaluator.rows.tobytes())
            return self._add(key, lambda: Variable(span, index.loadings_on(evaluator)))
        equation = equation.members.get(node.label.removeprefix("resid_"), equation)
        if not fitted:
            raise UnsupportedError(
                "The residual from your own function cannot be lagged. Lag it inside your "
                "moments function."
                if equation.sweep is None
                else f"The residual of {equation.sweep.kind} cannot be lagged. Use res.resid."
            )
        return self._embedded(equation.residual)

    def _embedded(self, residual: Expression) -> Differentiable:
        """Take in a compiled residual, and renumber the variables that it added to the model's."""
        shared = len(self.equation.variables)
        if len(residual.variables) == shared:
            return residual.root

        def renumbered(number: int) -> Input:
            own = residual.variables[number]
            return Input(number) if number < shared else self._add((id(own),), lambda: own)

        return substituted(residual.root, renumbered)
