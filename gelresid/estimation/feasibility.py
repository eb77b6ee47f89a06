"""Paths from a start outside the convex hull of the moments to one inside it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gelresid.estimation.carriers import CUE, EL
from gelresid.estimation.criteria import Profile
from gelresid.estimation.newton import descend
from gelresid.estimation.region import Region
from gelresid.moments.evaluated import Evaluated, Mapped, Padded
from gelresid.moments.problem import Problem
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

_ADJUSTMENTS = (1.0, 0.03, 1e-3)
# How far the added points lie from zero, in standard deviations of the moments.
_RADII = (3.0, 0.5, 0.1, 0.02, 3e-3, 3e-4)
_SHARES = (1e-2, 1e-3, 1e-4, 1e-5)


class _Relaxed(Profile):
    """EL with fixed points added on every side of zero, which is then always inside the hull.

    Unlike CUE and adjusted EL it keeps rising as the sample's own hull moves away from zero. It is
    near GMM while the points are far out, and becomes EL as they close in.
    """

    def __init__(self, problem: Problem, axes: FloatArray) -> None:
        super().__init__(problem, EL)
        self.points = np.hstack([axes, -axes])
        self.counts = np.append(problem.sampling.frequencies, np.ones(self.points.shape[1]))

    def units(self, params: FloatArray) -> Evaluated:
        return Padded(self.problem.units(params), self.points)


@dataclass(frozen=True)
class _Mirror:
    """Follows the units by their negatives, shrunk to some ``share`` of their length."""

    n_units: int
    share: float

    def to_units(self, values: FloatArray) -> FloatArray:
        return np.concatenate([values, -self.share * values], axis=-1)

    def to_rows(self, weights: FloatArray) -> FloatArray:
        own, mirrored = np.split(weights, 2)
        return own - self.share * mirrored


class _Mirrored(Profile):
    """EL with a small mirror image of every unit, so that zero is always inside the hull.

    Fixed points draw a run to wherever the moments shrink, as they do where two equations become
    one. These shrink with the moments, and so do not.
    """

    def __init__(self, problem: Problem, share: float) -> None:
        super().__init__(problem, EL)
        self.mirror = _Mirror(2 * problem.sampling.n_units, share)
        self.counts = np.tile(problem.sampling.frequencies, 2)

    def units(self, params: FloatArray) -> Evaluated:
        return Mapped(self.problem.units(params), self.mirror)


def by_mirroring(problem: Problem, region: Region, start: FloatArray) -> Iterator[FloatArray]:
    """Minimise mirrored EL, with ever smaller images."""
    for share in _SHARES:
        if (run := descend(_Mirrored(problem, share), region, start, 20, 1e-2)) is None:
            return
        yield (start := run.point.params)


def _by_finite_criteria(
    problem: Problem, region: Region, start: FloatArray
) -> Iterator[FloatArray]:
    """Minimise CUE, and then adjusted EL with less and less adjustment."""
    for guide in (Profile(problem, CUE), *(Profile(problem, EL, a) for a in _ADJUSTMENTS)):
        if (run := descend(guide, region, start, 40, 1e-3)) is not None:
            yield run.point.params
            start = run.point.params if run.converged else start


def _by_relaxation(problem: Problem, region: Region, start: FloatArray) -> Iterator[FloatArray]:
    """Minimise relaxed EL, drawing the added points in until that brings the hull no nearer."""
    probs = problem.sampling.frequencies / problem.sampling.size
    axes = linalg.cholesky(problem.units(start).cross(probs))
    if axes is None or not np.isfinite(axes).all():
        return
    for radius in _RADII:
        run = descend(_Relaxed(problem, radius * axes), region, start, 30, 1e-2)
        if run is None or run.point.inner is None:
            return
        yield (start := run.point.params)
        tilt = run.point.inner.weights.tilt
        if tilt[: len(probs)].sum() < 0.1 * tilt.sum() and radius < 0.1:
            return


def towards_hull(problem: Problem, region: Region, start: FloatArray) -> Iterator[FloatArray]:
    """Give parameters that are ever more likely to put zero inside the convex hull."""
    yield from _by_finite_criteria(problem, region, start)
    yield from _by_relaxation(problem, region, start)
