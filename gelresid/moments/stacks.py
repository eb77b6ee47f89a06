"""One equation on many samples of its own data, evaluated as a batch."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gelresid.expressions.expression import Differentiable, Exact, Expression, Fixed, Input
from gelresid.moments.blocks import Instrumented
from gelresid.moments.problem import Problem
from gelresid.moments.products import Product
from gelresid.moments.samples import Samples
from gelresid.numerics.arrays import FloatArray, IntArray

# So many rows, of all samples together, are evaluated at once.
_BATCH_CELLS = 60_000


def _shape(part: Differentiable) -> Any:
    """Describe an expression, but for the values of its data."""
    if isinstance(part, Exact):
        return part.rule, part.keywords, tuple(map(_shape, part.arguments))
    return np.shape(part.value) if isinstance(part, Fixed) else part


def likeness(problem: Problem) -> Any:
    """Give a key that is the same for models that can be stacked, or None if this one cannot be."""
    block, sampling = problem.parts[0] if problem.instrumental else None, problem.sampling
    plain = problem.mixing is None and not sampling.mapped and sampling.counts is None
    if (
        type(block) is not Instrumented
        or block.bounded
        or not (plain and block.expression.batchable)
    ):
        return None
    variables = block.expression.variables
    spans = tuple(
        (v.span.start, v.span.stop, getattr(v.loadings, "shape", None)) for v in variables
    )
    return _shape(block.expression.root), spans, block.instruments.shape


def _joined(parts: Sequence[Any], join: Callable[[list[Any]], Any]) -> Differentiable:
    first = parts[0]
    if isinstance(first, Input):
        return first
    if isinstance(first, Fixed):
        return Fixed(join([part.value for part in parts]))
    arguments = zip(*(part.arguments for part in parts), strict=True)
    return replace(first, arguments=tuple(_joined(own, join) for own in arguments))


def _block(blocks: Sequence[Instrumented], join: Callable[[list[Any]], Any]) -> Instrumented:
    """Make one equation of some, with ``join`` of each of their arrays."""
    expressions, first = [block.expression for block in blocks], blocks[0].expression
    variables = tuple(
        own[0]
        if own[0].loadings is None
        else replace(own[0], loadings=join([v.loadings for v in own]))
        for own in zip(*(expression.variables for expression in expressions), strict=True)
    )
    root = _joined([expression.root for expression in expressions], join)
    instruments = join([block.instruments for block in blocks])
    return Instrumented(Expression(root, variables, first.size, first.start), instruments)


def _stacked(values: list[Any]) -> Any:
    if np.ndim(values[0]):
        return np.array(values)
    return values[0] if len(set(values)) == 1 else np.array(values)[:, None]


class Stack(Samples):
    """Equations of one ``likeness``; every array of data has a leading axis for the samples."""

    def __init__(self, problems: Sequence[Problem], block: Instrumented | None = None) -> None:
        own = [b for problem in problems for b in problem.parts if isinstance(b, Instrumented)]
        self.problems, self.count = problems, len(problems)
        self.block = _block(own, _stacked) if block is None else block
        self.problem = self.single(0)
        self._latest: tuple[IntArray, Instrumented] = np.arange(self.count), self.block

    @property
    def most(self) -> int:
        return max(_BATCH_CELLS // self.problem.sampling.n_rows, 1)

    def leading(self, count: int) -> "Stack":
        """Keep the first so many instruments."""
        return Stack(self.problems, self.block.leading(count))

    def single(self, number: int) -> Problem:
        whole = self.problems[number]
        dropped = range(self.block.width, len(whole.names))
        return whole.without(dropped) if dropped else whole

    def units(self, params: FloatArray, numbers: IntArray) -> Product:
        if not np.array_equal(numbers, self._latest[0]):
            chosen = _block(
                [self.block], lambda own: own[0][numbers] if np.ndim(own[0]) else own[0]
            )
            self._latest = numbers, chosen
        return self._latest[1].at(params)
