"""The kinds of moment block that a model is a list of."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from gelresid.data.absorbing import Absorber
from gelresid.data.differences import Differences
from gelresid.exceptions import GELError
from gelresid.expressions.expression import Expression
from gelresid.expressions.linear_maps import mapped
from gelresid.moments.products import PooledProduct, Product
from gelresid.moments.quantile_score import QuantileScore
from gelresid.moments.user import UserMoments
from gelresid.moments.values import MomentValues, Several
from gelresid.numerics.arrays import FloatArray, IntArray
from gelresid.numerics.pooled import Pooled

Positions = frozenset[int]


class MomentBlock(ABC):
    """Some moments, which can evaluate themselves and say how their parameters are started.

    A block's start minimises its own mean moments, each divided by its entry of ``start_scales``.
    That is consistent for the parameters that the block determines, given those of earlier blocks.
    """

    #: Whether ``start_scales`` make the start two-stage least squares, which needs no second step.
    instrumental = False

    @abstractmethod
    def at(self, params: FloatArray) -> MomentValues:
        """Evaluate at given parameters."""

    def at_each(self, params: FloatArray) -> MomentValues:
        """Evaluate at each row of parameters."""
        return Several([self.at(row) for row in params])

    @property
    @abstractmethod
    def width(self) -> int:
        """Count the moments."""

    @property
    @abstractmethod
    def positions(self) -> Positions:
        """Give the parameters on which the moments may depend."""

    @property
    @abstractmethod
    def numerical(self) -> bool:
        """Tell whether some derivatives are numerical, so that smoothness is not assured."""

    @abstractmethod
    def nonlinear(self, moving: Positions) -> Positions:
        """Give those of some parameters that have second derivatives while the rest are held."""

    def curved(self, params: FloatArray) -> Positions:
        """Give the parameters that are not linear even with all the others held."""
        return frozenset(i for i in self.positions if self.nonlinear(frozenset([i])))

    def start_scales(self, moments: MomentValues, probs: FloatArray) -> FloatArray:
        """Give the size of each moment, so that the start does not depend on their units."""
        sizes = np.sqrt(moments.values**2 @ probs)
        return np.where(sizes > 0, sizes, 1.0)

    def variances(self, params: FloatArray, loadings: FloatArray, probs: FloatArray) -> FloatArray:
        """Give each row's variance of some combinations of the moments, were all errors alike.

        The instruments are read off each row's Jacobian, which for least squares is their outer
        product with themselves.
        """
        moments = self.at(params)
        slopes = np.array([moments.slopes(axis) for axis in np.eye(self.width)])
        squares = slopes**2 @ probs
        across, along = (squares.sum(axis=axis).clip(1e-300) ** -0.5 for axis in (1, 0))
        sizes = np.sqrt(np.einsum("kpn,k,p->n", slopes**2, across, along)).clip(1e-300)
        error = across @ moments.values**2 @ probs / (sizes @ probs)
        return (
            np.array([along @ np.tensordot(row, slopes, 1) ** 2 for row in loadings])
            * error
            / sizes
        )

    def fits_exactly(self, params: FloatArray) -> bool:
        """Tell whether the block has a residual that is only rounding."""
        return False

    @property
    def bounded(self) -> bool:
        """Tell whether the residual enters through a bounded score, which no units can rescale."""
        return False

    @property
    def moves_with_origin(self) -> bool:
        """Tell whether the instruments depend on the parameters.

        Another origin of the data then multiplies the moments by a function of the parameters.
        """
        return False


def _span(span: slice) -> Positions:
    return frozenset(range(span.start, span.stop))


def positions_of(expression: Expression) -> Positions:
    """Give the parameters on which an expression depends."""
    return frozenset().union(*(_span(expression.variables[i].span) for i in expression.root.inputs))


@dataclass(frozen=True)
class _ExpressionBlock(MomentBlock):
    expression: Expression

    def _times(self, instruments: FloatArray, params: FloatArray) -> Product:
        expansion = self.expression.at(params)
        curvature = expansion.curvature if expansion.second else None
        return Product(expansion.values, expansion.gradient, instruments, curvature)

    def variances(self, params: FloatArray, loadings: FloatArray, probs: FloatArray) -> FloatArray:
        moments = self.at(params)
        assert isinstance(moments, Product)
        return (loadings @ moments.instruments) ** 2 * (moments.residual**2 @ probs)

    def at_each(self, params: FloatArray) -> MomentValues:
        return self.at(params) if self.expression.batchable else super().at_each(params)

    @cached_property
    def spans(self) -> list[Positions]:
        """Give the parameters of each linear index or named parameter in the expression."""
        variables = self.expression.variables
        return list({_span(variables[number].span) for number in self.expression.root.inputs})

    @cached_property
    def positions(self) -> Positions:
        return positions_of(self.expression)

    @property
    def numerical(self) -> bool:
        return self.expression.numerical

    def nonlinear(self, moving: Positions) -> Positions:
        pairs = [(_span(a) & moving, _span(b) & moving) for a, b in self.expression.hessian_blocks]
        return frozenset().union(*(a | b for a, b in pairs if a and b))


@dataclass(frozen=True, kw_only=True)
class EquationBlock(_ExpressionBlock):
    """An equation's residual, or its ``quantile`` score, times instruments of some kind.

    ``equation`` is its name in a system. Until a score has been put at a bandwidth, the moments
    are those of the mean. ``absorber`` has removed effects from the residual and the instruments,
    and ``treated`` counts the clusters that each parameter's regressor set apart before that.
    """

    equation: str = ""
    quantile: QuantileScore | None = None
    absorber: Absorber | None = None
    treated: Mapping[int, int] = field(default_factory=dict)

    @property
    def residual(self) -> Expression:
        """Give the equation's residual."""
        return self.expression if self.quantile is None else self.quantile.residual

    @property
    def bounded(self) -> bool:
        return self.quantile is not None

    def with_score(self, score: QuantileScore | None) -> Self:
        """Put a score at its bandwidth, or with None the residual itself, in the moments."""
        expression = self.residual if score is None else score.expression()
        return replace(self, expression=expression, quantile=score)

    @abstractmethod
    def instruments_at(self, params: FloatArray) -> FloatArray:
        """Give what the residual is multiplied by, a row for each moment."""

    @abstractmethod
    def absorbing(self, absorber: Absorber) -> Self:
        """Remove the effects anew, as with other weights on the rows."""


@dataclass(frozen=True)
class FirstStep:
    """Two-step GMM's first weight for errors that are ``differences`` of uncorrelated ones.

    ``owners`` has the unit of each row in levels, and ``probs`` the weight of each difference.
    """

    differences: Differences
    owners: IntArray
    probs: FloatArray


@dataclass(frozen=True)
class Instrumented(EquationBlock):
    """A residual times orthonormal instruments.

    ``first_step`` replaces the weight of two-stage least squares.
    """

    instruments: FloatArray
    #: The same instruments, if they are mostly dummies.
    pooled: Pooled | None = field(default=None, kw_only=True)
    first_step: FirstStep | None = field(default=None, kw_only=True)
    instrumental = True

    def __getstate__(self) -> dict[str, object]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def at(self, params: FloatArray) -> Product:
        own = self._times(self.instruments, params)
        if self.pooled is None or params.ndim > 1:
            return own
        return PooledProduct(own, self.pooled, self._pooled_gradient if own.affine else None)

    @cached_property
    def _pooled_gradient(self) -> Pooled | None:
        assert self.pooled is not None
        return self.pooled.beside(self.expression.at(self.expression.start).gradient)

    def mean_jacobian(self, probs: FloatArray) -> FloatArray:
        """Average a linear equation's Jacobian; the latest is kept, as it is wanted again."""
        given, jacobian = vars(self).get("_latest", (None, None))
        if given is not probs:
            jacobian = self.at(self.expression.start).jacobian(probs)
            vars(self)["_latest"] = probs, jacobian
        return jacobian

    def times(self, values: FloatArray) -> Product:
        """Give any other variable times the instruments."""
        own = Product(values, np.zeros((0, len(values))), self.instruments)
        return own if self.pooled is None else PooledProduct(own, self.pooled, None)

    def instruments_at(self, params: FloatArray) -> FloatArray:
        return self.instruments

    def absorbing(self, absorber: Absorber) -> Self:
        residual = mapped(self.expression, absorber)
        instruments = np.array([absorber(column) for column in self.instruments])
        return replace(self, expression=residual, instruments=instruments, pooled=None)

    @cached_property
    def first_root(self) -> FloatArray:
        """Give D'Z, whose cross-product is the inverse of the first step's weight."""
        step = self.first_step
        assert step is not None
        return step.differences.transposed(self.instruments * np.sqrt(step.probs))

    def leading(self, count: int) -> "Instrumented":
        """Keep the first so many instruments."""
        pooled = self.pooled and self.pooled.mixed(np.eye(self.width)[:count])
        return replace(self, instruments=self.instruments[..., :count, :], pooled=pooled)

    @property
    def width(self) -> int:
        return self.instruments.shape[-2]

    def start_scales(self, moments: MomentValues, probs: FloatArray) -> FloatArray:
        assert isinstance(moments, Product)
        return np.full(self.width, np.sqrt(moments.residual**2 @ probs) or 1.0)

    def fits_exactly(self, params: FloatArray) -> bool:
        expansion = self.residual.at(params)
        size = np.linalg.norm(params @ expansion.gradient)
        # In a residual such as a*y - b*x, all parameters at zero is no fit to the data.
        vacuous = size == 0 and len(self.spans) > 1
        return bool(np.linalg.norm(expansion.values) <= 1e-12 * size < np.inf and not vacuous)


@dataclass(frozen=True)
class ExtraMoment(_ExpressionBlock):
    """An expression whose mean is zero."""

    def at(self, params: FloatArray) -> Product:
        return self._times(np.broadcast_to(1.0, (1, self.expression.size)), params)

    @property
    def width(self) -> int:
        return 1


@dataclass(frozen=True)
class FunctionBlock(MomentBlock):
    """The user's moment function, which may depend on every parameter in any way."""

    source: UserMoments
    start: FloatArray

    def at(self, params: FloatArray) -> MomentValues:
        return self.source.at(params)

    @cached_property
    def width(self) -> int:
        return self.at(self.start).width

    @property
    def positions(self) -> Positions:
        return frozenset(range(len(self.start)))

    @property
    def numerical(self) -> bool:
        return True

    def nonlinear(self, moving: Positions) -> Positions:
        return moving

    def curved(self, params: FloatArray) -> Positions:
        """Give the parameters in which no moment is linear, to judge by a long step each way."""
        centre, straight = self.at(params).values, set()
        for position, axis in enumerate(np.diag(0.3 * np.where(params == 0, 1.0, params))):
            with contextlib.suppress(GELError), np.errstate(all="ignore"):
                up, down = (self.at(params + move).values - centre for move in (axis, -2 * axis))
                if (np.abs(2 * up + down).sum(axis=1) < 1e-7 * np.abs(up).sum(axis=1)).any():
                    straight.add(position)
        return self.positions - straight


Block = MomentBlock | UserMoments
