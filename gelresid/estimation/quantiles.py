"""A quantile regression's bandwidth, and the path from least squares down to it."""

import numpy as np
from scipy import stats

from gelresid.estimation import identification, starts
from gelresid.estimation.region import Region, read_region
from gelresid.exceptions import InputError
from gelresid.moments.problem import Problem
from gelresid.moments.quantile import Quantile, with_first
from gelresid.numerics.arrays import FloatArray
from gelresid.smoothing.sample import Sample

# The most by which a step narrows the bandwidth, and the least that is worth trying.
_STRIDE, _CREEP = 4.0, 1.02
_MOST_STEPS = 80
# In the residuals' robust standard deviations: the pilot fit's bandwidth, and the least of all.
_PILOT, _NARROWEST = 0.4, 1e-7


def plug_in_bandwidth(level: float, scale: float, size: float) -> float:
    """Balance the moment's variance against its squared bias, for normal errors of some scale.

    That is Kaplan and Sun's rule, but for a 1 added to the density's squared relative slope. It
    guards against skewness, and keeps the bandwidth finite at the median.
    """
    z = stats.norm.ppf(level)
    return float(scale * (np.sqrt(np.pi) * size * stats.norm.pdf(z) * (1 + z**2)) ** (-1 / 3))


def _narrowed(
    problem: Problem, block: Quantile, region: Region, params: FloatArray, span: tuple[float, float]
) -> FloatArray:
    """Follow the estimate from a wide bandwidth to a narrow one, in which it is nearly linear.

    With instruments the path can break off, and its last point is then given.
    """
    (trial, last), is_square = span, region.n_free == len(problem.names)
    width, stride, drift = np.inf, _STRIDE, np.zeros(len(params))
    for _ in range(_MOST_STEPS):
        guess = params if width == np.inf else region.enter(params + drift * (trial - width))
        moments = with_first(problem, block.at_bandwidth(trial))
        run = starts.fixed_weight_run(moments, region, guess, 1e-7)
        if run is not None and run.converged and (run.at_root or not is_square):
            drift = (run.point.params - params) / (trial - width)
            params, width, stride = run.point.params, trial, min(stride**2, _STRIDE)
        else:
            stride = np.sqrt(width / trial)
        if width == last or not _CREEP < stride < np.inf:
            break
        trial = max(width / stride, last)
    return params


def _pilot(
    problem: Problem, block: Quantile, region: Region, given: dict[int, float]
) -> tuple[FloatArray, float, Sample]:
    """Give a fit whose bandwidth suits its own residuals, that bandwidth, and the residuals."""
    means, sampling = with_first(problem, block.of_the_mean), problem.sampling
    if not region.curves:
        identification.require_relevant(means, region)
    params = starts.first_starts(means, region, given)[0]
    identification.require_imperfect_fit(means, params)
    probs = sampling.base_probs
    size = 1 / float(probs @ (probs if sampling.copies is None else probs / sampling.copies))
    width = float(np.sqrt(probs @ block.residual.values(params) ** 2))
    sample = Sample.of(block.residual.values(params), probs, size)
    # Outliers distort least squares and its residuals, so their scale is taken again.
    for _ in range(20):
        wide, width = width, _PILOT * sample.scale
        params = _narrowed(problem, block, region, params, (max(wide, width), width))
        sample = Sample.of(block.residual.values(params), probs, size)
        if _PILOT * sample.scale > width / 1.5:
            break
    return params, width, sample


def prepared(
    problem: Problem, block: Quantile, region: Region, given: dict[int, float]
) -> tuple[Problem, dict[int, float]]:
    """Give the model at its bandwidth, which restrictions do not affect, and a start there."""
    whole = read_region(problem.parameters)
    restricted = region.n_free < whole.n_free or bool(region.bounds)
    free = whole if restricted and len(problem.names) >= whole.n_free else region
    params, width, sample = _pilot(problem, block, free, given)
    plug_in = plug_in_bandwidth(block.level, sample.scale, sample.size)
    wanted = block.bandwidth or plug_in
    if wanted < _NARROWEST * sample.scale:
        raise InputError(
            f"quantile_bandwidth={wanted:g} is lost in rounding beside residuals of size "
            f"{sample.scale:.3g}. Use {_NARROWEST * sample.scale:.1g} or more, or 'auto'."
        )
    if len(given) < len(params):
        if free is not region:
            params, width, _ = _pilot(problem, block, region, given)
        params = _narrowed(problem, block, region, params, (max(width / 2, wanted), wanted))
        given = dict(enumerate(problem.parameters.basis @ params))
    return with_first(problem, block.at_bandwidth(wanted, plug_in)), given
