"""Which part of a formula is its outcome, and the residual as a function of that part."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg

from gelresid import checks
from gelresid.exceptions import FormulaError, InputError, UnsupportedError
from gelresid.expressions import passing
from gelresid.expressions.evaluator import Evaluator
from gelresid.expressions.nodes import Apply, Column, Index, Node, Parameter, Shift, call, lagged
from gelresid.expressions.table import listed
from gelresid.expressions.transformation import OUTCOME, Transformation
from gelresid.formula.equation import Equation
from gelresid.formula.parameters import Parameters, squeeze
from gelresid.formula.prediction import require_row_wise
from gelresid.numerics.arrays import FloatArray

# No parameter of the user's has an empty name.
_UNKNOWN = Parameter("")
_TRIED_ROWS = 200


def _present(node: Node, evaluator: Evaluator) -> list[Node]:
    """List the parts of an expression that belong to a row's own period."""

    def closed(part: Node) -> bool:
        return _is_past(part) or isinstance(part, Index) or evaluator.is_learnt_summary(part)

    return [part for part in node.walk(closed) if part.has_rows and not closed(part)]


def _is_past(node: Node) -> bool:
    """Tell whether a node is a lag or a lead, and so belongs to another period."""
    return isinstance(node, Shift) and bool(node.periods) and not node.difference


def _choose(equation: Equation, left: Node, wanted: object, given: Collection[str] | None) -> Node:
    """Find the outcome by name, or as the one column on the left that nothing else accounts for."""
    parts = [part for part in _present(left, equation.evaluator) if not part.moves]
    if wanted is not None:
        named = {squeeze(part.label): part for part in parts}
        if not isinstance(wanted, str) or squeeze(wanted) not in named:
            hint = checks.suggestion(str(wanted), [part.label for part in parts])
            raise InputError(f"outcome={wanted!r} is not a part of the formula's left side. {hint}")
        return named[squeeze(wanted)]
    top = left
    while isinstance(top, Apply) and top.function.name in ("I", "as.numeric", ".astype"):
        top = top.arguments[0]
    if isinstance(top, Apply) and top.function.jumps and not top.moves:
        return left
    found = {part.label: part for part in parts if isinstance(part, Column)}
    indexes = [node for node in left.walk() if isinstance(node, Index)]
    others = [equation.right, *equation.model.instruments.factors]
    others += [variable for index in indexes for variable in index.variables]
    taken = {
        part.label for node in others for part in node.walk(_is_past) if isinstance(part, Column)
    }
    for unlikely in (taken, given or ()):
        found = {name: node for name, node in found.items() if name not in unlikely} or found
    if len(found) == 1:
        return found.popitem()[1]
    raise UnsupportedError(
        f"The left side has the columns {checks.listing(found)}, and any could be the outcome. "
        f"Name it, as in outcome={next(iter(found))!r}."
        if found
        else "The left side has no column of the data to predict. Put the outcome there."
    )


def _row_by_row(node: Apply, known: dict[int, Any], compute: Any, /, *moving: Any) -> Any:
    """Call a function that expects columns on matrices, with its ``known`` arguments put back."""
    shape, given = np.broadcast_shapes(*map(np.shape, moving)), iter(moving)
    values = [known[i] if i in known else next(given) for i in range(len(node.arguments))]
    values = [
        np.broadcast_to(value, shape).ravel() if i not in known and np.ndim(value) else value
        for i, value in enumerate(values)
    ]
    if not node.moves:
        values = passing.as_taken(node, values, int(np.prod(shape)))
    return np.asarray(call(compute, values, node.keywords), dtype=float).reshape(shape)


def _freed(node: Node, outcome: Node, evaluator: Evaluator) -> Node:
    """Put the unknown in the place of the outcome; a part without it comes back as it is."""
    if node.label == outcome.label and not node.moves:
        return _UNKNOWN
    if isinstance(node, Shift) and not _is_past(node):
        if (now := _freed(node.operand, outcome, evaluator)) is node.operand:
            return node
        return (
            Apply(node.label, listed("-"), (now, lagged(node.operand, node.periods)))
            if node.difference
            else now
        )
    if not isinstance(node, Apply) or evaluator.is_learnt_summary(node):
        return node
    arguments = tuple([_freed(argument, outcome, evaluator) for argument in node.arguments])
    function = node.function
    if arguments == node.arguments:
        return node
    if function.rule or function.jumps or function.missing == "chooses":
        return replace(node, arguments=arguments)
    constants = {i: a for i, a in enumerate(arguments) if not a.moves and not a.has_rows}
    known, compute = {i: evaluator.value(a) for i, a in constants.items()}, function.compute
    if function.reach == "learn":
        compute = partial(compute, state=evaluator.learnt.get(node, {}))
    compute = partial(_row_by_row, node, known, compute)
    function = replace(function, compute=compute, reach="own", listed=False)
    return Apply(node.label, function, tuple(a for i, a in enumerate(arguments) if i not in known))


def _not_invertible(label: str, reason: str) -> UnsupportedError:
    return UnsupportedError(
        f"The residual cannot be inverted in {label!r}: {reason}. For the left side on its own "
        "scale use predict(), or name a larger part of it, as in outcome='abs(y)'."
    )


@dataclass(frozen=True)
class Outcome:
    """An equation's outcome ``node``, and the ``tree`` of the residual with that as an unknown.

    The residual is taken at ``params``, and its derivatives at ``beside``.
    """

    equation: Equation
    node: Node
    tree: Node
    params: FloatArray
    beside: FloatArray

    @classmethod
    def of(
        cls,
        equation: Equation,
        params: tuple[FloatArray, FloatArray],
        wanted: object = None,
        given: Collection[str] | None = None,
    ) -> "Outcome":
        """Find the outcome; the columns ``given`` for new rows are less likely to be it."""
        equation.require_unswept("A prediction or marginal effect")
        if (tree := equation.model.residual.tree) is None:
            raise UnsupportedError(
                "A model given by its moments has no outcome to predict. Write it as a formula, "
                "or describe a function of the data with expectation() or cdf()."
            )
        require_row_wise(equation, tree, params[0])
        node = _choose(equation, tree.children[0], wanted, given)
        return cls(equation, node, _freed(tree, node, equation.evaluator), *params)

    @property
    def label(self) -> str:
        """Give the outcome's name."""
        return self.node.label

    @cached_property
    def values(self) -> FloatArray:
        """Give the outcome in the fitted rows."""
        return np.asarray(self.equation.evaluator.numbers(self.node), dtype=float)

    @cached_property
    def _extended(self) -> Equation:
        own = self.equation.parameters
        basis, start = linalg.block_diag(own.basis, 1.0), np.append(own.start, 0.0)
        parameters = Parameters((*own.names, _UNKNOWN.label), basis, start, own.n_design)
        return replace(self.equation, parameters=parameters)

    def _compiled(self, evaluator: Evaluator) -> Transformation:
        # A comparison inside a monotone function picks a branch, and has no slope of its own.
        residual = self._extended.compile(self.tree, evaluator, np.zeros_like)
        return Transformation.of(residual, self.params, self.beside)

    @cached_property
    def _tried(self) -> tuple[Transformation, FloatArray]:
        """Find a way to invert that gives back the outcomes of rows across their whole range."""
        some = np.arange(0, len(self.values), max(len(self.values) // (20 * _TRIED_ROWS), 1))
        order = some[np.argsort(self.values[some])]
        rows = order[np.linspace(0, len(order) - 1, _TRIED_ROWS).astype(int)]
        rows = np.union1d(rows, [self.values.argmin(), self.values.argmax()])
        try:
            exact = self._compiled(self.equation.evaluator.at(self.equation.evaluator.rows[rows]))
        except FormulaError as error:
            if "not a smooth function" not in str(error):
                raise
            raise _not_invertible(self.label, "it has steps") from None
        outcomes = self.values[rows]
        observed = np.unique(np.quantile(outcomes, np.linspace(0, 1, 33)))
        residuals = exact.residuals(outcomes[None])
        slack = 1e-5 * (np.abs(outcomes) + np.abs(outcomes - np.median(outcomes)).mean())
        for trial in [exact] * (exact.steps is not None) + [replace(exact, observed=observed)]:
            found = trial.invert(residuals)[0][0]
            # Where the function is level for a moment, as a cube is, a search is less exact.
            if (np.abs(found - outcomes) <= slack * (1 if trial is exact else 1e3)).all():
                return trial, outcomes
        reason = f"it is not strictly monotone from {observed[0]:g} to {observed[-1]:g}"
        raise _not_invertible(self.label, reason)

    @cached_property
    def is_linear(self) -> bool:
        """Tell whether the residual is linear in the outcome, so that only its mean matters."""
        transformation, outcomes = self._tried
        curved = (OUTCOME, OUTCOME) in transformation.expand(outcomes[None]).second
        return transformation.observed is None and not curved

    @cached_property
    def rises(self) -> bool:
        """Tell whether the residual rises with the outcome, as it does in most fitted rows."""
        return bool(self._tried[0].rises.mean() >= 0.5)

    def on(self, evaluator: Evaluator) -> Transformation:
        """Give the residual of an evaluator's rows as a function of their outcome."""
        observed = self._tried[0].observed
        return replace(self._compiled(evaluator), observed=observed)

    def require_monotone(self, transformation: Transformation) -> None:
        """Refuse rows in which the residual does not determine the outcome."""
        if count := int((~transformation.is_monotone).sum()):
            rows = checks.counted(count, "row")
            raise _not_invertible(self.label, f"it is not defined and strictly monotone in {rows}")
