"""Compilation of arithmetic that may involve parameters."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gelresid.data import columns
from gelresid.exceptions import FormulaError
from gelresid.expressions import jets, rules
from gelresid.expressions.expression import Constant, Exact, Node, Numerical
from gelresid.expressions.jets import Jet
from gelresid.formula import code, functions, limit_forms
from gelresid.numerics.arrays import FloatArray

# Gives, from the distances of the rows to a jump, the rate at which each crosses it.
Spike = Callable[[FloatArray], FloatArray]

_OPERATORS: dict[Any, Callable[..., Jet]] = {
    ast.Add: jets.add,
    ast.Sub: jets.subtract,
    ast.Mult: jets.multiply,
    ast.Div: jets.divide,
    ast.Pow: rules.power,
}
_FUNCTIONS: list[tuple[Any, int, Callable[..., Jet]]] = [
    (np.add, 2, jets.add),
    (np.subtract, 2, jets.subtract),
    (np.multiply, 2, jets.multiply),
    (np.divide, 2, jets.divide),
    (np.power, 2, rules.power),
    (np.maximum, 2, rules.maximum),
    (np.minimum, 2, rules.minimum),
    (np.sqrt, 1, rules.square_root),
    (functions.dnorm, 1, rules.normal_density),
    (functions.ihs, 2, rules.ihs),
    (functions.boxcox, 2, rules.boxcox),
]
_IDENTITIES = (functions.BUILT_IN["I"], functions.as_numeric)
_ROUNDING = (np.floor, np.ceil, np.round, np.rint, np.trunc)


@dataclass(frozen=True)
class Step:
    """The indicator of a positive argument, with the derivative that its mean has."""

    spike: Spike
    strict: bool

    def __call__(self, a: Jet) -> Jet:
        value = np.asarray(a.value > 0 if self.strict else a.value >= 0, dtype=float)
        return jets.chain(a, value, self.spike(a.value), 0.0) if a.first else Jet(value)


def _choose(condition: Jet, a: Jet, b: Jet) -> Jet:
    chosen = jets.select(condition.value != 0, a, b)
    if not condition.first:
        return chosen
    # The branch that is not taken need not be defined.
    jump = np.nan_to_num(a.value - b.value, nan=0.0, posinf=0.0, neginf=0.0)
    return jets.add(chosen, jets.multiply(Jet(0.0, condition.first, condition.second), Jet(jump)))


def _either(a: Jet, b: Jet) -> Jet:
    return jets.subtract(jets.add(a, b), jets.multiply(a, b))


@dataclass(frozen=True)
class Compiler:
    """Turns parsed arithmetic into nodes; ``moving`` holds those of the names that vary."""

    evaluator: code.Evaluator
    moving: Mapping[str, Node]
    spike: Spike | None = None

    def compile(self, tree: ast.expr) -> Node:
        """Compile an expression, evaluating now whatever involves no parameter."""
        if not self._moves(tree):
            return self._constant(tree)
        if isinstance(tree, ast.Name):
            return self.moving[tree.id]
        if isinstance(tree, ast.BinOp):
            return self._binary(tree)
        if isinstance(tree, ast.Call) and self.evaluator.callee(tree) is not None:
            return self._call(tree)
        if isinstance(tree, ast.Compare):
            return self._comparison(tree)
        if isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.USub):
            return self._exact(jets.negate, tree.operand)
        if isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.Invert):
            return self._exact(jets.subtract, ast.Constant(1), tree.operand)
        if isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.UAdd):
            return self.compile(tree.operand)
        raise self._not_differentiable(tree)

    def _moves(self, tree: ast.AST) -> bool:
        return any(isinstance(n, ast.Name) and n.id in self.moving for n in ast.walk(tree))

    def _exact(self, rule: Callable[..., Jet], *arguments: ast.expr) -> Node:
        return Exact(rule, tuple(map(self.compile, arguments)))

    def _constant(self, tree: ast.expr) -> Node:
        label = code.describe(tree)
        raw = tree.value if isinstance(tree, ast.Constant) else self.evaluator.evaluate(tree)
        try:
            value = np.asarray(columns.as_numbers(raw, label), dtype=float)
        except OverflowError:
            value = np.array(np.inf)
        if value.shape == (self.evaluator.size, 1):
            value = value[:, 0]
        if value.shape not in ((), (self.evaluator.size,)):
            raise FormulaError(
                f"{label} has shape {value.shape}, but arithmetic needs a single number or one "
                f"for each of the {self.evaluator.size:,} rows. Several columns go in linear()."
            )
        return Constant(value[()], label)

    def _binary(self, tree: ast.BinOp) -> Node:
        if found := limit_forms.find(tree, self.evaluator.callee):
            rule, argument, divisor, rest = found
            node = self._exact(rule, argument, divisor)
            return node if rest is None else Exact(jets.multiply, (self.compile(rest), node))
        if isinstance(tree.op, ast.BitAnd | ast.BitOr):
            rule = jets.multiply if isinstance(tree.op, ast.BitAnd) else _either
            return self._exact(rule, tree.left, tree.right)
        if type(tree.op) not in _OPERATORS:
            raise self._not_differentiable(tree)
        return self._exact(_OPERATORS[type(tree.op)], tree.left, tree.right)

    def _comparison(self, tree: ast.Compare) -> Node:
        operator = tree.ops[0]
        if len(tree.ops) > 1:
            first = ast.Compare(tree.left, tree.ops[:1], tree.comparators[:1])
            rest = ast.Compare(tree.comparators[0], tree.ops[1:], tree.comparators[1:])
            return self._exact(jets.multiply, first, rest)
        if self.spike is None or isinstance(operator, ast.Eq | ast.NotEq):
            raise self._not_differentiable(tree)
        sides = [tree.left, tree.comparators[0]]
        if isinstance(operator, ast.Lt | ast.LtE):
            sides.reverse()
        step = Step(self.spike, strict=isinstance(operator, ast.Lt | ast.Gt))
        return Exact(step, (self._exact(jets.subtract, *sides),))

    def _call(self, tree: ast.Call) -> Node:
        function = self.evaluator.callee(tree)
        if (rewritten := code.with_base(tree, function)) is not tree:
            return self.compile(rewritten)
        arguments = [*tree.args, *(option.value for option in tree.keywords)]
        if len(arguments) == 1 and any(function is same for same in _IDENTITIES):
            return self.compile(arguments[0])
        if rules.is_tabulated(function):
            return self._exact(rules.Smooth(function), *arguments)
        for known, count, rule in _FUNCTIONS:
            if function is known and len(arguments) == count and tree.args:
                return self._exact(rule, *arguments)
        if function is np.where and len(tree.args) == 3:
            return self._exact(_choose, *tree.args)
        if function is np.sign:
            up, down = (ast.Compare(arguments[0], [op], [ast.Constant(0)]) for op in _SIGNS)
            return self._exact(jets.subtract, up, down)
        if any(function is rounding for rounding in _ROUNDING):
            raise self._not_differentiable(tree)
        if functions.is_summary(function):
            raise FormulaError(
                f"{code.describe(tree)} summarises the rows at estimated parameters, and its error "
                "would go uncounted. Make it a parameter with a moment of its own, as in "
                "params={'v': 1}, extra_moments=['resid^2 - v']."
            )
        keywords = tuple(str(option.arg) for option in tree.keywords)
        passed = tuple(map(self._passed, arguments))
        return Numerical(function, passed, code.describe(tree), keywords)

    def _passed(self, tree: ast.expr) -> Node:
        """Compile an argument of the user's function, which need not be a number."""
        if self._moves(tree):
            return self.compile(tree)
        value = self.evaluator.evaluate(tree)
        return Constant(value.to_numpy() if hasattr(value, "to_numpy") else value)

    def _not_differentiable(self, tree: ast.expr) -> FormulaError:
        return FormulaError(
            f"{code.describe(tree)} is not a smooth function of the parameters, which the solver "
            "and the standard errors need. Use pmax(), abs() or plogis() in its place; for the "
            "probability of an event use expectation() or cdf()."
        )


_SIGNS = (ast.Gt(), ast.Lt())


def blame_constants(node: Node) -> None:
    """Name the first part of an expression, free of parameters, that is not finite."""
    if isinstance(node, Constant) and node.label:
        columns.require_finite(node.value, f"The expression {node.label!r}")
    for argument in getattr(node, "arguments", ()):
        blame_constants(argument)
