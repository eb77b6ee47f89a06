"""A function of the parameters with one value a row, and its derivatives."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from gelresid.exceptions import FormulaError, GELError
from gelresid.expressions.jets import Jet
from gelresid.expressions.nodes import call
from gelresid.numerics import batches, differences
from gelresid.numerics.arrays import FloatArray
from gelresid.numerics.linalg import cross


@dataclass(frozen=True)
class Variable:
    """What an expression depends on: one parameter, or a linear index of a run of them."""

    span: slice
    loadings: FloatArray | None = None

    def value(self, params: FloatArray) -> Any:
        """Give the parameter, or the index in each row; ``params`` may have a row a sample."""
        if self.loadings is None:
            return params[self.span.start] if params.ndim == 1 else params[:, self.span]
        return batches.combine(params[..., self.span], self.loadings)


class Differentiable(Protocol):
    """A part of an expression; ``inputs`` numbers the variables that it depends on."""

    @property
    def inputs(self) -> frozenset[int]: ...

    def evaluate(self, variables: Sequence[Jet]) -> Jet: ...


@dataclass(frozen=True)
class Fixed:
    """A value that involves no parameter."""

    value: Any
    label: str = ""
    inputs: frozenset[int] = frozenset()

    def evaluate(self, variables: Sequence[Jet]) -> Jet:
        return Jet(self.value)


@dataclass(frozen=True)
class Input:
    """One of the variables."""

    number: int

    @property
    def inputs(self) -> frozenset[int]:
        return frozenset([self.number])

    def evaluate(self, variables: Sequence[Jet]) -> Jet:
        return variables[self.number]


@dataclass(frozen=True)
class Exact:
    """An operation whose derivatives are known; the last arguments are passed as ``keywords``."""

    rule: Callable[..., Any]
    arguments: tuple[Differentiable, ...]
    keywords: tuple[str, ...] = ()

    @cached_property
    def inputs(self) -> frozenset[int]:
        return frozenset().union(*(argument.inputs for argument in self.arguments))

    def evaluate(self, variables: Sequence[Jet]) -> Jet:
        jets = [argument.evaluate(variables) for argument in self.arguments]
        return call(self.rule, jets, self.keywords) if self.keywords else self.rule(*jets)


@dataclass(frozen=True)
class AcrossRows(Exact):
    """An operation whose derivatives are known, and whose value in a row draws on other rows."""


@dataclass(frozen=True)
class Numerical(Exact):
    """A call to a function of arrays, which is differentiated by differences."""

    label: str = ""

    def evaluate(self, variables: Sequence[Jet]) -> Jet:
        moving = sorted(number for number in self.inputs if variables[number].first)

        def shifted(shift: FloatArray) -> FloatArray:
            plain = [Jet(variable.value) for variable in variables]
            for number, amount in zip(moving, shift, strict=True):
                plain[number].value = plain[number].value + amount
            return self.apply([argument.evaluate(plain).value for argument in self.arguments])

        value = shifted(np.zeros(len(moving)))
        sizes = np.array([np.abs(variables[number].value).mean() for number in moving])
        first, steps = differences.first_derivatives(shifted, value, sizes)
        second = differences.second_derivatives(shifted, value, steps)
        pairs = zip(*np.triu_indices(len(moving)), strict=True)
        bends = {(moving[i], moving[j]): second[i, j] for i, j in pairs}
        return Jet(value, dict(zip(moving, first, strict=True)), bends)

    def apply(self, values: list[Any]) -> FloatArray:
        """Call the function on the values of its arguments."""
        try:
            return np.asarray(call(self.rule, values, self.keywords), dtype=float)
        except GELError:
            raise
        except Exception as error:
            raise FormulaError(
                f"Evaluating {self.label} failed with {type(error).__name__}: {error}. It must "
                "take and return arrays, and return NaN where it is not defined."
            ) from error


def substituted(root: Differentiable, part_for: Callable[[int], Differentiable]) -> Differentiable:
    """Copy a tree, with another part in the place of each numbered variable."""
    copies: dict[int, Differentiable] = {}

    def copy(part: Differentiable) -> Differentiable:
        if isinstance(part, Input):
            return part_for(part.number)
        if isinstance(part, Exact) and id(part) not in copies:
            copies[id(part)] = replace(part, arguments=tuple(map(copy, part.arguments)))
        return copies.get(id(part), part)

    return copy(root)


@dataclass(frozen=True)
class Expression:
    """A scalar function of the parameters in each of ``size`` rows."""

    root: Differentiable
    variables: tuple[Variable, ...]
    size: int
    start: FloatArray
    _latest: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_latest": {}}

    def _evaluate(self, params: FloatArray, derivatives: bool) -> Jet:
        inputs = [
            Jet(variable.value(params), {number: 1.0} if derivatives else None)
            if number in self.root.inputs
            else Jet(0.0)
            for number, variable in enumerate(self.variables)
        ]
        with np.errstate(all="ignore"):
            jet = self.root.evaluate(inputs)
        if params.ndim > 1:
            jet.value = np.broadcast_to(jet.value, (len(params), self.size))
        elif np.shape(jet.value) != (self.size,):
            if np.size(jet.value) != 1:
                raise FormulaError(
                    f"An expression gives shape {np.shape(jet.value)}, not one value for each of "
                    f"the {self.size:,} rows. Check what your functions return."
                )
            jet.value = np.full(self.size, np.ravel(jet.value)[0])
        return jet

    def values(self, params: FloatArray) -> FloatArray:
        """Evaluate without derivatives."""
        key, latest = self._latest.get("at", (None, None))
        known = params.ndim == 1 and key == params.tobytes()
        return latest.values if known else self._evaluate(params, False).value

    def at(self, params: FloatArray) -> "Expansion":
        """Evaluate with derivatives; the latest answer is kept, as it is often wanted again.

        A ``batchable`` expression also takes a row of parameters for each of some samples.
        """
        if params.ndim > 1:
            return self._at_each(params)
        key, latest = self._latest.get("at", (None, None))
        if key != params.tobytes():
            jet = self._evaluate(params, True)
            # With no second derivative the gradient is the same at all parameters.
            gradient = self._gradient(jet) if jet.second or not latest else latest.gradient
            latest = Expansion(jet.value, gradient, jet.second, self.variables)
            self._latest["at"] = (params.tobytes(), latest)
        return latest

    def _at_each(self, params: FloatArray) -> "Expansion":
        jet = self._evaluate(params, True)
        latest = None if jet.second else self._latest.get("at")
        gradient = latest[1].gradient if latest else self._gradient(jet)
        return Expansion(jet.value, gradient, jet.second, self.variables)

    @cached_property
    def batchable(self) -> bool:
        """Tell whether every operation acts on each number by itself, whatever the shape."""
        return not self.numerical and not any(isinstance(part, AcrossRows) for part in self.parts())

    def parts(self) -> Iterator[Differentiable]:
        """Visit each part once, from left to right."""
        stack, seen = [self.root], set()
        while stack:
            if id(part := stack.pop()) not in seen:
                seen.add(id(part))
                yield part
                stack += reversed(getattr(part, "arguments", ()))

    @cached_property
    def numerical(self) -> bool:
        """Tell whether some derivatives are numerical, so that smoothness is not assured."""
        return any(isinstance(part, Numerical) for part in self.parts())

    @cached_property
    def hessian_blocks(self) -> list[tuple[slice, slice]]:
        """List the pairs of runs of parameters in which there are second derivatives."""
        if not self._latest:
            self.at(self.start)
        return [
            (self.variables[i].span, self.variables[j].span)
            for i, j in self._latest["at"][1].second
        ]

    def _gradient(self, jet: Jet) -> FloatArray:
        gradient = np.zeros((*jet.value.shape[:-1], len(self.start), self.size))
        filled = 0
        for number, slope in sorted(jet.first.items()):
            variable = self.variables[number]
            loadings = np.ones((1, 1)) if variable.loadings is None else variable.loadings
            slope = slope[:, None] if np.ndim(slope) == 2 else slope
            if variable.span.start < filled:
                gradient[..., variable.span, :] += loadings * slope
            else:
                np.multiply(loadings, slope, out=gradient[..., variable.span, :])
            filled = max(filled, variable.span.stop)
        return gradient


@dataclass(frozen=True)
class Expansion:
    """An expression at given parameters; second derivatives are kept in factored form."""

    values: FloatArray
    gradient: FloatArray
    second: dict[tuple[int, int], Any]
    variables: tuple[Variable, ...]

    def _loadings(self, number: int) -> FloatArray:
        loadings = self.variables[number].loadings
        loadings = np.ones((1, 1)) if loadings is None else loadings
        size = self.values.shape[-1]
        if loadings.shape[-1] == size:
            return loadings
        return np.broadcast_to(loadings, (*loadings.shape[:-1], size))

    def curvature(self, weights: FloatArray) -> FloatArray:
        """Sum the rows' Hessians with weights."""
        count = self.gradient.shape[-2]
        total = np.zeros((*weights.shape[:-1], count, count))
        for (i, j), bend in self.second.items():
            left, right = self.variables[i], self.variables[j]
            if left.loadings is not None or right.loadings is not None:
                block = cross(self._loadings(i), self._loadings(j), weights * bend)
            elif np.shape(bend) == weights.shape:
                block = batches.dot(weights, bend)[..., None, None]
            else:
                block = (weights * bend).sum(axis=-1)[..., None, None]
            total[..., left.span, right.span] += block
            if i != j:
                total[..., right.span, left.span] += block.swapaxes(-1, -2)
        return total

    def turn(self, direction: FloatArray) -> FloatArray:
        """Give each row's Hessian times a direction."""
        total = np.zeros((*self.values.shape[:-1], *self.gradient.shape[-2:]))
        for pair, bend in self.second.items():
            for i, j in {pair, pair[::-1]}:
                along = batches.combine(direction[..., self.variables[j].span], self._loadings(j))
                scaled = self._loadings(i) * (bend * along)[..., None, :]
                total[..., self.variables[i].span, :] += scaled
        return total

    def trace(self, matrix: FloatArray) -> FloatArray:
        """Give each row's trace of its Hessian times a symmetric matrix."""
        total = np.zeros(len(self.values))
        for (i, j), bend in self.second.items():
            block = matrix[self.variables[i].span, self.variables[j].span]
            form = (self._loadings(i) * (block @ self._loadings(j))).sum(axis=0)
            total += (1 if i == j else 2) * bend * form
        return total
