"""The tree as a function of the parameters: whatever involves none is evaluated once, here."""

import inspect
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from gelresid import limits
from gelresid.exceptions import FormulaError, UnsupportedError
from gelresid.expressions import jets, limit_forms
from gelresid.expressions.evaluator import Evaluator
from gelresid.expressions.expression import Differentiable, Exact, Fixed, Numerical
from gelresid.expressions.jets import Jet
from gelresid.expressions.nodes import Apply, Node, Residual, Shift, call
from gelresid.expressions.row_dependence import is_row_wise, needs_trial
from gelresid.expressions.values import unmarked
from gelresid.numerics.arrays import FloatArray

# Gives, from the distances of the rows to a jump, the rate at which each crosses it.
Spike = Callable[[FloatArray], FloatArray]
# Gives a parameter, an index or the residual on the rows of an evaluator.
Leaves = Callable[[Node, Evaluator], Differentiable]

_ZERO, _ONE = Fixed(np.float64(0.0)), Fixed(np.float64(1.0))
# For each test of order: whether the left side must be the larger, and whether strictly so.
_ORDERS = {">": (True, True), ">=": (True, False), "<": (False, True), "<=": (False, False)}
_ORDERS |= dict(zip((".gt", ".ge", ".lt", ".le"), list(_ORDERS.values()), strict=True))


@dataclass(frozen=True)
class Step:
    """The indicator of a positive argument, with the derivative that its mean has."""

    spike: Spike
    strict: bool

    def __call__(self, a: Jet) -> Jet:
        value = np.where(np.isnan(a.value), np.nan, a.value > 0 if self.strict else a.value >= 0)
        return jets.chain(a, value, self.spike(a.value), 0.0) if a.first else Jet(value)


def _choose(test: Jet, yes: Jet, no: Jet) -> Jet:
    chosen = jets.select(test.value != 0, yes, no)
    chosen.value = np.where(np.isnan(test.value), np.nan, chosen.value)
    if not test.first:
        return chosen
    # The branch that is not taken need not be defined.
    jump = np.nan_to_num(yes.value - no.value, nan=0.0, posinf=0.0, neginf=0.0)
    return jets.add(chosen, jets.multiply(Jet(0.0, test.first, test.second), Jet(jump)))


def _both(a: Jet, b: Jet) -> Jet:
    # A side that is false settles the matter, even where the other is undefined.
    known_a = jets.select(np.isnan(a.value) & (b.value == 0), Jet(0.0), a)
    return jets.multiply(known_a, jets.select(np.isnan(b.value) & (a.value == 0), Jet(0.0), b))


def _not(a: Jet) -> Jet:
    return jets.subtract(Jet(1.0), a)


def _either(a: Jet, b: Jet) -> Jet:
    return _not(_both(_not(a), _not(b)))


_LOGIC: dict[str, Callable[..., Jet]] = {"&": _both, "|": _either, "!x": _not, "~x": _not}


def summarises_estimates(label: str) -> FormulaError:
    """Describe a function that draws on other rows' values at estimated parameters."""
    return FormulaError(
        f"{label} draws on other rows at estimated parameters, and that error would go uncounted. "
        "Make it a parameter with a moment of its own, as in params={'v': 1}, "
        "extra_moments=['resid^2 - v']."
    )


def _not_smooth(node: Node) -> FormulaError:
    return FormulaError(
        f"{node.label} is not a smooth function of the parameters, which the solver and the "
        "standard errors need. Use pmax(), abs() or plogis() in its place; for the probability of "
        "an event use expectation() or cdf()."
    )


@dataclass
class Compiler:
    """Compiles nodes on the rows of an evaluator; a ``spike`` allows events in the parameters.

    ``home`` is the evaluator on the rows in use while this one is on rows that a lag leads to.
    """

    evaluator: Evaluator
    leaves: Leaves
    spike: Spike | None = None
    home: Evaluator | None = None
    shifts: Iterator[int] = field(default_factory=itertools.count)

    def compile(self, node: Node) -> Differentiable:
        """Compile an expression."""
        if not node.moves:
            return Fixed(self._prepared(node).numbers(node), node.label)
        if isinstance(node, Shift):
            return self._shift(node)
        if not isinstance(node, Apply):
            return self._leaf(node)
        function = node.function
        if function.reach in ("summary", "learn") and not function.jumps and not self._legacy:
            raise summarises_estimates(node.label)
        if function.name in ("*", "/") and (form := limit_forms.find(node)):
            core = Exact(form.rule, (self._product(form.argument), self.compile(form.divisor)))
            plain = not form.rest.above and not form.rest.below
            return core if plain else Exact(jets.multiply, (self._product(form.rest), core))
        if function.rule is not None:
            _check_arguments(node, function.rule)
            return Exact(
                function.on_jets, tuple([self.compile(a) for a in node.arguments]), node.keywords
            )
        if function.missing == "chooses":
            _check_arguments(node, _choose)
            test, yes, no = call(
                lambda test, yes, no: (test, yes, no), node.arguments, node.keywords
            )
            return Exact(_choose, (self._condition(test), self.compile(yes), self.compile(no)))
        if function.jumps:
            return self._event(node)
        passed = tuple([self._passed(argument) for argument in node.arguments])
        return Numerical(function.on_arrays, passed, node.keywords, node.label)

    @property
    def _legacy(self) -> bool:
        return self.evaluator.table.legacy

    def _leaf(self, node: Node) -> Differentiable:
        if self.home is not None:
            if isinstance(node, Residual) and node.tree is not None:
                return self.compile(node.tree)
            for child in node.children:
                self._prepared(child)
        return self.leaves(node, self.evaluator)

    def _prepared(self, node: Node) -> Evaluator:
        """Give the evaluator, once the rows in use have taught it what a node needs."""
        if self.home is not None and node.has_rows:
            self.home.evaluate(node)
            if needs_trial(node) and not is_row_wise(self.home, lambda rows: rows.value(node)):
                raise UnsupportedError(
                    f"{node.label} depends on the other rows, so it cannot be lagged together "
                    "with parameters. Compute it beforehand, as a column of the data."
                )
        return self.evaluator

    def _shift(self, node: Shift) -> Differentiable:
        """Compile the operand on the rows that the lag leads to."""
        here = self.evaluator
        if next(self.shifts) > limits.MAX_SHIFTS:
            raise FormulaError(
                f"Written out, the expression lags its parameters past the limit of "
                f"{limits.MAX_SHIFTS} times. Nest fewer differences."
            )
        sources = here.table.sources(node.periods)[here.rows]
        if (sources < 0).any():
            raise UnsupportedError(
                f"{node.label} involves parameters, so its missing values cannot be filled. Let "
                "those rows be dropped."
            )
        here.note_crossing(node)
        there = Compiler(here.at(sources), self.leaves, self.spike, self.home or here, self.shifts)
        earlier = there.compile(node.operand)
        return (
            Exact(jets.subtract, (self.compile(node.operand), earlier))
            if node.difference
            else earlier
        )

    def _product(self, product: limit_forms.Product) -> Differentiable:
        first, *above = [self.compile(node) for node in product.above] or [_ONE]
        top = reduce(lambda a, b: Exact(jets.multiply, (a, b)), above, first)
        return reduce(lambda a, b: Exact(jets.divide, (a, self.compile(b))), product.below, top)

    def _condition(self, node: Node) -> Differentiable:
        """Compile something that is taken as true or false."""
        if not node.moves:
            return Fixed(np.abs(np.sign(self._prepared(node).numbers(node))), node.label)
        inner = node
        while isinstance(inner, Apply) and inner.function.name in ("I", "as.numeric"):
            inner = inner.arguments[0]
        if not (
            self._legacy
            or (isinstance(inner, Apply) and inner.function.name in {*_LOGIC, *_ORDERS})
        ):
            raise _not_smooth(node)
        return self.compile(node)

    def _event(self, node: Apply) -> Differentiable:
        name = node.function.name
        if name in _LOGIC:
            return Exact(_LOGIC[name], tuple([self._condition(a) for a in node.arguments]))
        if self.spike is None or not (name in _ORDERS or node.function.compute is np.sign):
            raise _not_smooth(node)
        sides = [self.compile(argument) for argument in node.arguments]
        if name in _ORDERS:
            larger, strict = _ORDERS[name]
            return self._exceeds(*sides[:: 1 if larger else -1], strict=strict)
        signs = (
            self._exceeds(sides[0], _ZERO, strict=True),
            self._exceeds(_ZERO, sides[0], strict=True),
        )
        return Exact(jets.subtract, signs)

    def _exceeds(self, *sides: Differentiable, strict: bool) -> Differentiable:
        assert self.spike is not None
        return Exact(Step(self.spike, strict), (Exact(jets.subtract, sides),))

    def _passed(self, node: Node) -> Differentiable:
        """Compile an argument of a function without a rule, which need not be a number."""
        if node.moves:
            return self.compile(node)
        value: Any = unmarked(self._prepared(node).evaluate(node))
        return Fixed(value.to_numpy() if hasattr(value, "to_numpy") else value)


def _check_arguments(node: Apply, rule: Callable[..., Jet]) -> None:
    if node.function.name[0].isalpha() or node.function.name[0] == ".":
        try:
            call(inspect.signature(rule).bind, node.arguments, node.keywords)
        except TypeError as error:
            raise FormulaError(f"In {node.label}, check the arguments: {error}.") from None
