"""Many resamples of a linear model, solved at once by joint Newton steps.

With the products of the columns formed beforehand, every sum for every resample is one matrix
product. There are few safeguards here: a resample that is not verified goes to the full solver.
"""

from dataclasses import dataclass

import numpy as np

from gelresid.estimation.asymptotics import Asymptotics
from gelresid.estimation.carriers import Carrier
from gelresid.estimation.fit import Fit
from gelresid.numerics.arrays import BoolArray, FloatArray

_MOST_CELLS = 30_000_000
_MAX_STEPS = 25


def _products(left: FloatArray, right: FloatArray) -> FloatArray:
    return (left[:, None] * right).reshape(-1, left.shape[1]).T.copy()


@dataclass(frozen=True)
class Solutions:
    """The solutions of the resamples that are marked ``verified``, one row for each.

    The Jacobians in ``averages`` are taken along the free directions.
    """

    verified: BoolArray
    params: FloatArray
    multipliers: FloatArray
    values: FloatArray
    averages: Asymptotics


class LinearBatch:
    """A linear model around its estimate, in the directions that are free."""

    @staticmethod
    def suits(fit: Fit) -> bool:
        """Tell whether a fit's resamples can be solved together."""
        problem, method, sampling = fit.problem, fit.method, fit.sampling
        cells = sampling.n_rows * (len(problem.names) + len(fit.params)) ** 2
        plain = method.family == "gel" and not method.adjust and not fit.region.bounds
        by_row = not sampling.clustered and sampling.smoothing is None and problem.mixing is None
        return problem.affine and plain and by_row and cells < _MOST_CELLS

    def __init__(self, fit: Fit) -> None:
        assert fit.problem.main is not None
        moments, weights = fit.problem.main.at(fit.params), fit.sampling.weights
        self.origin, self.directions = fit.params, fit.region.directions
        self.carrier: Carrier = fit.method.carrier
        self.residual, self.gradient = moments.residual, self.directions.T @ moments.gradient
        self.instruments = moments.instruments * (1.0 if weights is None else weights)
        self._zz = _products(self.instruments, self.instruments)
        self._zx = _products(self.instruments, self.gradient)
        self._xx = _products(self.gradient, self.gradient)
        self._shape = (len(self.instruments), len(self.gradient))

    def _system(self, counts: FloatArray, state: FloatArray) -> tuple[FloatArray, ...]:
        """Give the criterion, and minus its gradient and Hessian in (multipliers, parameters)."""
        (k, p), size = self._shape, len(state)
        residual = state[:, k:] @ self.gradient + self.residual
        index = (state[:, :k] @ self.instruments) * (counts > 0)
        v = index * residual
        rho, tilt, bend = self.carrier.terms(v)
        values = np.einsum("ij,ij->i", counts, rho)
        low, high = self.carrier.domain
        values[(v.max(axis=1) >= high) | (low > -np.inf and v.min(axis=1) <= low)] = np.nan
        tilt, bend = tilt * counts, bend * counts
        gradient = np.hstack(
            [(tilt * residual) @ self.instruments.T, (tilt * index) @ self.gradient.T]
        )
        hessian = np.empty((size, k + p, k + p))
        hessian[:, :k, :k] = ((bend * residual * residual) @ self._zz).reshape(size, k, k)
        hessian[:, :k, k:] = ((bend * v + tilt) @ self._zx).reshape(size, k, p)
        hessian[:, k:, :k] = hessian[:, :k, k:].swapaxes(1, 2)
        hessian[:, k:, k:] = ((bend * index * index) @ self._xx).reshape(size, p, p)
        return values, gradient, hessian

    def solve(self, counts: FloatArray) -> Solutions:
        """Solve for each row of counts, starting from the estimate and zero multipliers."""
        k, size = self._shape[0], len(counts)
        state, last = np.zeros((2, size, sum(self._shape)))
        values, verified = np.full(size, np.nan), np.zeros(size, bool)
        active = np.arange(size)
        for _ in range(_MAX_STEPS):
            value, gradient, hessian = self._system(counts[active], state[active])
            outside = ~np.isfinite(value + hessian.sum(axis=(1, 2)))
            hessian[outside], gradient[outside] = np.eye(hessian.shape[1]), 0.0
            try:
                step = -np.linalg.solve(hessian, gradient[..., None])[..., 0]
            except np.linalg.LinAlgError:
                break
            # Go half-way back from a point outside the carrier's domain.
            last[active] = np.where(outside[:, None], last[active] / 2, step)
            state[active] += np.where(outside[:, None], -last[active], step)
            work = np.abs(step * gradient).sum(axis=1)
            small = np.abs(step[:, :k]).max(axis=1) <= 1e-3 * np.abs(state[active, :k]).max(axis=1)
            done = ~outside & (work < 1e-11) & (small | (value < 1e-8))
            values[active[done]] = value[done]
            verified[active[done]] = self._is_clear_saddle(hessian[done])
            if not len(active := active[~done]):
                break
        moves = state[verified, k:]
        params, averages = (
            self.origin + moves @ self.directions.T,
            self._averages(counts[verified], moves),
        )
        return Solutions(verified, params, state[verified, :k], values[verified], averages)

    def _is_clear_saddle(self, hessian: FloatArray) -> BoolArray:
        """Check for a maximum in the multipliers, and a minimum that is far from flat."""
        k = self._shape[0]
        spread = np.linalg.eigvalsh(hessian[:, :k, :k])
        clear = spread[:, 0] > 1e-10 * spread[:, -1]
        if self._shape[1]:
            mixed = hessian[clear, :k, k:]
            information = mixed.swapaxes(1, 2) @ np.linalg.solve(hessian[clear, :k, :k], mixed)
            clear[clear] = np.linalg.eigvalsh(0.8 * information - hessian[clear, k:, k:])[:, 0] > 0
        return clear

    def _averages(self, counts: FloatArray, moves: FloatArray) -> Asymptotics:
        """Give each resample's plain averages at its estimate."""
        (k, p), size = self._shape, len(counts)
        probs, residual = counts / counts[:1].sum(), moves @ self.gradient + self.residual
        mean = (probs * residual) @ self.instruments.T
        omega = ((probs * residual * residual) @ self._zz).reshape(size, k, k)
        return Asymptotics(mean, (probs @ self._zx).reshape(size, k, p), omega, np.eye(p))
