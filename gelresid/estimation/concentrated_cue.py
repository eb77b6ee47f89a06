"""The continuous-updating criterion of a linear model, from cross-products that are formed once.

With the exogenous coefficients concentrated out, the residual is a combination of a few series: one
residual, and the endogenous regressors. Only the combination's direction matters, so the criterion
lives on a sphere, infinite coefficients included. In a large sample that does not plainly reject
the model, every GEL criterion is close to it. It only proposes starts, and is never reported.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.linalg import block_diag

from gelresid.estimation.constraints import Constraints
from gelresid.moments.blocks import Instrumented
from gelresid.moments.problem import Problem
from gelresid.numerics import batches, linalg
from gelresid.numerics.arrays import FloatArray

_MOST_ENDOGENOUS, _POINTS_A_DIMENSION = 8, 64
# A regressor is exogenous if the instruments leave less than this share of its square.
_EXOGENOUS = 1e-9
_WORKSPACE = 1_000_000


@dataclass(frozen=True)
class ConcentratedCUE:
    """Coordinates ``a`` stand for the parameters ``centre + moves @ a / (own @ a)``.

    ``unmoves`` undoes that. ``totals`` and ``crosses`` are the sums of each series' moments, and of
    their products, net of the exogenous regressors.
    """

    centre: FloatArray
    moves: FloatArray
    own: FloatArray
    unmoves: FloatArray
    totals: FloatArray
    crosses: FloatArray

    def statistic(self, point: FloatArray) -> tuple[float, FloatArray]:
        """Give the statistic at some coordinates, and its gradient."""
        halves, total = np.tensordot(point, self.crosses, 1), point @ self.totals
        pull = linalg.solve_positive(np.tensordot(point, halves, 1), total)
        return float(total @ pull), 2 * (self.totals @ pull - halves @ pull @ pull)

    def scores(self, point: FloatArray, move: FloatArray) -> tuple[float, float]:
        """Give the statistic at some coordinates, and the root of Kleibergen's K along a move."""
        halves, total = np.tensordot(point, self.crosses, 1), point @ self.totals
        omega = np.tensordot(point, halves, 1)
        pull = linalg.solve_positive(omega, total)
        slope = move @ (self.totals - halves @ pull)
        spread = np.sqrt(slope @ linalg.solve_positive(omega, slope))
        return float(total @ pull), float(slope @ pull / spread)

    def params(self, point: FloatArray) -> FloatArray:
        """Give the parameters at some coordinates."""
        return self.centre + self.moves @ point / (self.own @ point)

    def coordinates(self, params: FloatArray) -> FloatArray:
        """Give the coordinates of some parameters, whatever their exogenous coefficients."""
        point = self.unmoves @ np.append(1.0, params - self.centre)
        return point / np.linalg.norm(point)

    def _descend(self, point: FloatArray) -> FloatArray:
        def on_sphere(point: FloatArray) -> tuple[float, FloatArray]:
            (value, slopes), stretch = self.statistic(point), point @ point - 1
            return value + stretch**2, slopes + 4 * stretch * point

        end = optimize.minimize(on_sphere, point, jac=True, method="BFGS", tol=1e-4).x
        return end / np.linalg.norm(end)

    def spread(self) -> list[FloatArray]:
        """Give a few parameters from all over the sphere."""
        return [self.params(point) for point in _directions(len(self.own))[4::8]]

    def minima(self, known: FloatArray, nearest: bool) -> list[FloatArray]:
        """List the local minima; that by the ``known`` parameters only with ``nearest``."""
        size, home = len(self.own), self.coordinates(known)
        points = np.vstack([home, _directions(size)])
        crosses, totals = self.crosses.reshape(size**2, -1), points @ self.totals
        values = np.empty(len(points))
        for rows in batches.split(len(points), max(_WORKSPACE // crosses.shape[1], 1)):
            omega = batches.outer(points[rows], points[rows]).reshape(len(rows), -1) @ crosses
            omega = omega.reshape(len(rows), *self.crosses.shape[2:])
            pulls = linalg.solve_positive(omega, totals[rows, :, None])[..., 0]
            values[rows] = batches.dot(totals[rows], pulls)
        beside = np.argsort(-np.abs(points @ points.T), axis=1)[:, 1 : 3 * size - 2]
        dips = (values <= values[beside].min(axis=1)) & (beside > 0).all(axis=1)
        if not nearest and not dips[1:].any():
            return []
        ends = [self._descend(home)]
        found = map(self._descend, points[1:][dips[1:]])
        for end in sorted(found, key=lambda end: self.statistic(end)[0]):
            ends += [end] * all(abs(end @ other) < 1 - 1e-6 for other in ends)
        return [self.params(end) for end in ends[not nearest :]]


def _directions(size: int) -> FloatArray:
    """Spread points over a sphere, on which opposite ones are the same."""
    if size == 2:
        angles = np.pi * np.arange(_POINTS_A_DIMENSION) / _POINTS_A_DIMENSION
        return np.column_stack([np.cos(angles), np.sin(angles)])
    # The stream is fixed, so that a fit is the same each time.
    points = np.random.default_rng(0).normal(size=(_POINTS_A_DIMENSION * size, size))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _split(problem: Problem, region: Constraints) -> tuple[FloatArray, FloatArray] | None:
    """Span a linear model's moves in exogenous coefficients, and the rest, orthonormally."""
    if not problem.is_linear_iv or problem.mixing is not None or region.nonlinear:
        return None
    block, probs, free = problem.parts[0], problem.sampling.base_probs, region.directions
    if not isinstance(block, Instrumented):
        return None
    if not region.n_free:
        return free, free
    rows = block.at(problem.parameters.start)
    squares, scale = linalg.unit_diagonal(free.T @ rows.gradient_cross(probs) @ free)
    fitted = block.mean_jacobian(probs) @ (free := free / scale)
    if linalg.cholesky(squares) is None:
        return None
    # The instruments are orthonormal, so these are the shares that they explain.
    shares, axes = linalg.relative_eigen(fitted.T @ fitted, squares)
    return free @ axes[:, shares > 1 - _EXOGENOUS], free @ axes[:, shares <= 1 - _EXOGENOUS]


def endogenous_moves(problem: Problem, region: Constraints) -> int | None:
    """Count a linear model's free endogenous coefficients; None for any other model."""
    return None if (split := _split(problem, region)) is None else split[1].shape[1]


def concentrated_cue(
    problem: Problem, region: Constraints, centre: FloatArray, extra: FloatArray | None = None
) -> ConcentratedCUE | None:
    """Form the cross-products about some parameters, unless the model has no use for them.

    An ``extra`` move, which leaves the region, counts as endogenous.
    """
    if (split := _split(problem, region)) is None:
        return None
    (exogenous, endogenous), block, probs = split, problem.parts[0], problem.sampling.base_probs
    assert isinstance(block, Instrumented)
    rows = block.at(centre)
    if extra is not None:
        extra = extra - exogenous @ (extra @ rows.gradient_cross(probs) @ exogenous)
        endogenous = np.column_stack([endogenous, extra])
    if not endogenous.shape[1]:
        # Then it is the exogenous coefficients that may have several minima.
        exogenous, endogenous = endogenous, exogenous
    if not 0 < endogenous.shape[1] <= _MOST_ENDOGENOUS:
        return None
    centre = centre - exogenous @ (rows.gradient_total(probs * rows.residual) @ exogenous)
    series = np.vstack([block.expression.values(centre), endogenous.T @ rows.gradient])
    if (whitening := linalg.whiten(series, probs)).dependent:
        return None
    series, basis, counts = (
        whitening.overwrite(series),
        whitening.basis,
        problem.sampling.frequencies,
    )
    pull = problem.in_units(rows).jacobian(counts) @ exogenous
    net = np.linalg.qr(pull, mode="complete")[0][:, exogenous.shape[1] :]
    totals, crosses = [], np.empty((len(series), len(series), net.shape[1], net.shape[1]))
    for i, values in enumerate(series):
        units = problem.in_units(block.times(values))
        totals.append(units.total(counts) @ net)
        crosses[i, i] = net.T @ units.cross(counts) @ net
    for i, j in itertools.combinations(range(len(series)), 2):
        both = net.T @ problem.in_units(block.times(series[i] + series[j])).cross(counts) @ net
        crosses[i, j] = crosses[j, i] = (both - crosses[i, i] - crosses[j, j]) / 2
    shares = np.linalg.pinv(np.hstack([endogenous, exogenous]))[: endogenous.shape[1]]
    unmoves = np.linalg.solve(basis.T, block_diag(1.0, shares))
    moves = endogenous @ basis[:, 1:].T
    return ConcentratedCUE(centre, moves, basis[:, 0], unmoves, np.array(totals), crosses)
