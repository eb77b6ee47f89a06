"""Further starts, scattered around a doubtful minimum."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gelresid.estimation import surface
from gelresid.estimation.criteria import Criterion
from gelresid.estimation.newton import Run, gauge_of, metric
from gelresid.estimation.region import Region
from gelresid.estimation.starts import solve_linear
from gelresid.moments.problem import Problem
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

#: For a nonlinear model's doubtful minimum, and for one that may have a close neighbour: the
#: standard errors by which further starts are moved, and the factors by which they are rescaled.
FURTHER = (3.0, -3.0, 10.0, -10.0), (0.03, 3.0)
CLOSE = (3.0, -3.0), (0.03,)
_MOST_DIRECTIONS = 6
# The shape of the gamma law of random weights, which leaves many rows with hardly any.
_UNEVEN = 0.4


def rescaled_starts(
    problem: Problem, region: Region, start: FloatArray, factors: Sequence[float]
) -> Iterator[FloatArray]:
    """Try other orders of magnitude for the parameters that enter nonlinearly."""
    if len(problem.linear) < len(start):
        for factor in factors:
            yield solve_linear(problem, region, start * factor)


def reweighted_starts(
    problem: Problem, region: Region, start: FloatArray, rng: np.random.Generator
) -> Iterator[FloatArray]:
    """Estimate the linear parameters again and again, with uneven random weights on the rows."""
    while problem.linear:
        weights = rng.gamma(_UNEVEN, size=problem.sampling.n_rows)
        reweighted = replace(problem, sampling=replace(problem.sampling, weights=weights))
        yield solve_linear(reweighted, region, start)


def branch_starts(
    criterion: Criterion, region: Region, run: Run | None, natural: FloatArray
) -> Iterator[FloatArray]:
    """Give points on the region's curves, from all around the minimum that there is without them.

    Equations such as ``a*b = 0`` have several branches, and a criterion may have a minimum on each.
    """
    problem, seen = criterion.problem, []
    if run is not None and np.isfinite(gauge := gauge_of(criterion.expand(run.point))).all():
        frame = surface.spread(gauge, region.straight.directions)
        pull = run.derivatives.gradient @ frame / run.derivatives.unit
        centre, radius = run.point.params - frame @ pull, 1.0 + float(np.linalg.norm(pull))
        seen.append(run.point.params)
    else:
        centre, radius, gauge = natural, 3.0, surface.gauge_at(problem, region, natural)
    for origin in surface.origins(region, centre, gauge, radius):
        start = surface.land(region, origin, gauge)
        if start is not None and all((start - old) @ gauge @ (start - old) > 0.1 for old in seen):
            seen.append(start)
            yield start


def scattered_starts(
    problem: Problem, region: Region, run: Run, radii: Sequence[float]
) -> Iterator[FloatArray]:
    """Move several standard errors from the end of a run, in the least certain directions."""
    centre, directions = run.point.params, region.at(run.point.params).directions
    scaled, scale = linalg.unit_diagonal(metric(run.derivatives, directions) / run.derivatives.unit)
    if not np.isfinite(scaled).all():
        return
    covariance = np.linalg.pinv(scaled, hermitian=True) / np.outer(scale, scale)
    covariance = directions @ covariance @ directions.T
    curved = [i for i in range(len(centre)) if i not in problem.linear and covariance[i, i] > 0]
    if curved:
        moves = [covariance[i] / np.sqrt(covariance[i, i]) for i in curved]
    else:
        variances, axes = np.linalg.eigh(covariance)
        moves = list((axes * np.sqrt(variances.clip(0))).T[::-1][: region.n_free])
        if len(moves) > 1:
            moves[2:2] = [(moves[0] + side * moves[1]) / np.sqrt(2) for side in (1, -1)]
    for radius in radii:
        for move in moves[:_MOST_DIRECTIONS]:
            start = centre + radius * move
            yield solve_linear(problem, region, start) if curved else region.enter(start)
