"""Further starts, scattered around a doubtful minimum."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gelresid.estimation.newton import Run, metric
from gelresid.estimation.region import Region
from gelresid.estimation.starts import solve_linear
from gelresid.moments.problem import Problem
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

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


def scattered_starts(
    problem: Problem, region: Region, run: Run, radii: Sequence[float]
) -> Iterator[FloatArray]:
    """Move several standard errors from the end of a run, in the least certain directions."""
    centre, directions = run.point.params, region.directions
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
