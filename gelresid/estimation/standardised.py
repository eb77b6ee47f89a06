"""Coordinates in which the units and the origin of the data do not shape the criterion.

Many residuals are a nonlinear part plus a linear index, as in ``boxcox(y, lam) ~ x``. Other units
multiply the nonlinear part by a function of its parameters and add a constant to it, and the
index's coefficients must follow by orders of magnitude. Here that part is taken net of its
regression on the index's columns and divided by what spread remains. No GEL criterion changes,
and the path of Newton's method is the same in all units.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gelresid.estimation.carriers import CUE
from gelresid.estimation.criteria import Criterion, Profile
from gelresid.estimation.newton import Run, descend
from gelresid.estimation.region import Region
from gelresid.expressions import jets, rules
from gelresid.expressions.expression import Exact, Expansion, Expression, Fixed
from gelresid.expressions.inverses import rule_of
from gelresid.expressions.jets import Jet
from gelresid.moments.blocks import Instrumented, MomentBlock, Positions
from gelresid.moments.evaluated import Evaluated
from gelresid.moments.problem import Problem
from gelresid.moments.products import Product
from gelresid.numerics import batches, linalg
from gelresid.numerics.arrays import FloatArray

# Shares of a variable that are only rounding, and that are too slight to count as its own.
_ROUNDING, _SLIGHT = 1e-14, 1e-5


def _box_cox_about(y: Jet, lam: Jet, centre: Jet) -> Jet:
    """Give the transform of ``y`` less that of ``centre``, without the loss in subtracting them."""
    return jets.multiply(rules.power(centre, lam), rules.boxcox(jets.divide(y, centre), lam))


def box_cox_outcome(residual: Expression) -> FloatArray | None:
    """Give the outcome, if it is positive and its Box-Cox transform is the left side."""
    root = residual.root
    if not isinstance(root, Exact) or rule_of(root) is not jets.subtract:
        return None
    left = root.arguments[0]
    if not isinstance(left, Exact) or rule_of(left) not in (rules.boxcox, rules.power_less_one):
        return None
    outcome = left.arguments[0]
    usable = isinstance(outcome, Fixed) and "y" not in left.keywords and np.all(outcome.value > 0)
    return outcome.value if usable and isinstance(outcome, Fixed) else None


def _less_a_constant(residual: Expression) -> Expression:
    """Measure a Box-Cox left side from its value at the geometric mean."""
    if (outcome := box_cox_outcome(residual)) is None:
        return residual
    assert isinstance(root := residual.root, Exact)
    assert isinstance(left := root.arguments[0], Exact)
    centred = Exact(_box_cox_about, (*left.arguments, Fixed(np.exp(np.log(outcome).mean()))))
    return replace(residual, root=Exact(jets.subtract, (centred, root.arguments[1])))


@dataclass(frozen=True)
class Standardised(MomentBlock):
    """An equation in which the coefficients along ``moves`` are those of orthonormal ``columns``.

    The other parameters keep their meaning; ``bent`` marks the nonlinear ones. The residual's
    derivatives along the moves are ``upper.T @ columns`` as the equation is ``written``.
    """

    written: Instrumented
    bent: FloatArray
    moves: FloatArray
    columns: FloatArray
    upper: FloatArray
    instrumental = True

    @cached_property
    def _expression(self) -> Expression:
        """Give the residual, but for any constant that the coefficients can absorb."""
        residual = self.written.expression
        absorbed = np.abs(self._net(np.ones(residual.size))).max() < 1e-9
        return _less_a_constant(residual) if absorbed else residual

    def _coefficients(self, values: FloatArray) -> FloatArray:
        return values @ self.columns.T / values.shape[-1]

    def _net(self, values: FloatArray) -> FloatArray:
        return values - self._coefficients(values) @ self.columns

    def _without_index(self, params: FloatArray) -> FloatArray:
        return params - params @ self.moves @ self.moves.T

    def _spread(self, net: FloatArray) -> FloatArray:
        largest = np.abs(net).max(axis=-1, keepdims=True)
        return largest * np.sqrt(np.mean((net / largest) ** 2, axis=-1, keepdims=True))

    def spread(self, params: FloatArray) -> float:
        """Give the factor by which the residual as written is larger than this one."""
        return self._spread(self._net(self._expression.at(self._without_index(params)).values))[0]

    def is_informative(self, params: FloatArray, free: list[int]) -> bool:
        """Tell whether the residual, and the effect of each of some parameters, are not rounding.

        An effect must be more than a rescaling, and more than the index's columns could mimic.
        """
        expansion, spread = self._expression.at(self._without_index(params)), self.spread(params)
        if not _ROUNDING * np.abs(expansion.values).max() < spread < np.inf:
            return False
        (shape, slopes), whole = self._shape(params), expansion.gradient[free] / spread
        own = (slopes - np.outer(slopes @ shape / len(shape), shape))[free].std(axis=1)
        floor = _SLIGHT * whole.std(axis=1) + _ROUNDING * np.abs(whole).max(axis=1)
        return bool((own > floor).all())

    def _parts(self, params: FloatArray) -> tuple[Expansion, FloatArray, FloatArray, FloatArray]:
        expansion = self._expression.at(self._without_index(params))
        spread = self._spread(net := self._net(expansion.values))
        slopes = self._net(expansion.gradient * self.bent[:, None])
        return expansion, spread, net / spread, slopes / spread[..., None]

    def _shape(self, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give the standardised nonlinear part, and its derivatives with the spread held."""
        return self._parts(params)[2:]

    def at(self, params: FloatArray) -> Product:
        expansion, spread, shape, slopes = self._parts(params)
        size = shape.shape[-1]
        growth = batches.total(slopes, shape) / size

        def hessian(weights: FloatArray) -> FloatArray:
            total = batches.dot(weights, shape)[..., None]
            mixed = batches.outer(batches.total(slopes, weights), growth)
            own = expansion.curvature((self._net(weights) - total * shape / size) / spread)
            of_spread = 3 * batches.outer(growth, growth) - linalg.cross(slopes, slopes) / size
            return own - mixed - mixed.swapaxes(-1, -2) + total[..., None] * of_spread

        gradient = slopes - batches.outer(growth, shape) + self.moves @ self.columns
        residual = shape + params @ self.moves @ self.columns
        return Product(residual, gradient, self.written.instruments, hessian)

    def at_each(self, params: FloatArray) -> Evaluated:
        return self.at(params) if self._expression.batchable else super().at_each(params)

    @property
    def width(self) -> int:
        return self.written.width

    @property
    def positions(self) -> Positions:
        return self.written.positions

    @property
    def numerical(self) -> bool:
        return self.written.numerical

    def nonlinear(self, moving: Positions) -> Positions:
        return self.written.nonlinear(moving)

    def from_written(self, params: FloatArray) -> FloatArray:
        """Convert parameters to these coordinates."""
        residual = self.written.expression.values(params) / self.spread(params)
        return self._without_index(params) + self.moves @ self._coefficients(residual)

    def to_written(self, params: FloatArray) -> FloatArray:
        """Convert parameters from these coordinates."""
        rest = self._without_index(params)
        index = self.spread(params) * (params @ self.moves)
        index -= self._coefficients(self.written.expression.values(rest))
        return rest + self.moves @ np.linalg.solve(self.upper, index)

    def slopes_to_written(self, params: FloatArray) -> FloatArray:
        """Differentiate ``to_written``."""
        rest, (shape, slopes) = self._without_index(params), self._shape(params)
        growth = slopes @ shape / len(shape)
        index = self.spread(params) * (self.moves.T + np.outer(params @ self.moves, growth))
        others = np.eye(len(params)) - self.moves @ self.moves.T
        index -= self._coefficients(others @ self.written.expression.at(rest).gradient).T
        return others + self.moves @ np.linalg.solve(self.upper, index)

    def two_stage(self, params: FloatArray) -> FloatArray:
        """Give the coefficients of two-stage least squares at the other parameters."""
        rest, instruments = self._without_index(params), self.written.instruments
        total = np.nan_to_num(instruments @ self._shape(rest)[0], posinf=0.0, neginf=0.0)
        return (
            rest - self.moves @ np.linalg.lstsq(instruments @ self.columns.T, total, rcond=None)[0]
        )

    def within(self, problem: Problem) -> Problem:
        """Put this equation in the place of a problem's own."""
        return replace(problem, blocks=(self,))


def standardise(problem: Problem, region: Region) -> Standardised | None:
    """Give the coordinates, unless the model or its restrictions tie the two parts together."""
    block = problem.parts[0] if problem.instrumental and not problem.affine else None
    if not isinstance(block, Instrumented) or block.bounded or region.curves:
        return None
    start = problem.parameters.start
    curved = sorted(block.curved(start))
    if block.nonlinear(block.positions) != frozenset(curved):
        return None
    if any(bound.position not in curved for bound in region.bounds):
        return None
    bent = np.isin(np.arange(len(start)), curved).astype(float)
    moves = np.linalg.qr(region.directions_holding(curved))[0] * (1 - bent[:, None])
    if np.linalg.matrix_rank(region.directions[curved], 1e-10) + moves.shape[1] != region.n_free:
        return None
    slopes = moves.T @ block.expression.at(start).gradient
    if not np.isfinite(slopes).all() or len(linalg.independent_columns(slopes.T)) < len(slopes):
        return None
    axes, upper = np.linalg.qr(slopes.T)
    root = np.sqrt(len(axes))
    return Standardised(block, bent, moves, axes.T * root, upper / root)


@np.errstate(all="ignore")
def descend_standardised(
    block: Standardised,
    criterion: Profile,
    region: Region,
    start: FloatArray,
    maxiter: int,
    tol: float,
) -> Run | None:
    """Minimise from a start given as the model is written; the run is in the new coordinates."""
    problem = block.within(criterion.problem)
    own = criterion.of(problem)
    run, two_stage = None, block.two_stage(start)
    for params in (block.from_written(start), two_stage):
        if np.isfinite(params).all() and not (run and run.converged):
            run = descend(own, region, params, maxiter, tol) or run
    if run is None and (nearer := descend(Profile(problem, CUE), region, two_stage, maxiter, 1e-3)):
        return descend(own, region, nearer.point.params, maxiter, tol)
    return run


def standardised_run(
    criterion: Criterion, region: Region, start: FloatArray, maxiter: int, tol: float
) -> tuple[Run, FloatArray] | None:
    """Give a converged run and its end as the model is written, where these coordinates apply."""
    if not isinstance(criterion, Profile) or not (block := standardise(criterion.problem, region)):
        return None
    run = descend_standardised(block, criterion, region, start, maxiter, tol)
    if run is None or not run.converged:
        return None
    with np.errstate(all="ignore"):
        return run, block.to_written(run.point.params)
