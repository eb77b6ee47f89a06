"""A quantile regression's bandwidth, and the path from least squares down to it."""

import numpy as np
from scipy import stats

from gelresid.estimation import identification, starts
from gelresid.estimation.region import Region, read_region
from gelresid.exceptions import InputError
from gelresid.moments.problem import Problem
from gelresid.moments.quantile import Quantile, quantile_of, with_first
from gelresid.numerics.arrays import FloatArray
from gelresid.smoothing.sample import Sample, distinct

# The most by which a step narrows the bandwidth, and the least that is worth trying.
_STRIDE, _CREEP = 4.0, 1.02
_MOST_STEPS = 80
# In the residuals' robust standard deviations: the pilot fit's bandwidth, and the least of all.
_PILOT, _NARROWEST = 0.4, 1e-7
# Noise in an overidentified Jacobian passes for information, so it needs a wider bandwidth.
_FOR_SLOPES = 3.0
# So many rows make a tie. Residuals on a large one have no spread, and borrow from the outcome.
_TIED, _BORROWED = 10, 0.05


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


def _least_scale(left: FloatArray, probs: FloatArray) -> float:
    values, masses = distinct(left, probs)
    if len(values) < 2 or masses.max() < max(0.1, _TIED * probs.min()):
        return 0.0
    return _BORROWED * Sample.of(values, np.full(len(values), 1 / len(values)), len(values)).scale


def describe_ties(problem: Problem, params: FloatArray) -> str | None:
    """Warn if a few values of the outcome make up the rows that determine a quantile."""
    if (block := quantile_of(problem)) is None or block.plug_in is None:
        return None
    width = np.clip(block.bandwidth or 0.0, block.plug_in / _FOR_SLOPES, block.plug_in)
    gaps = block.residual.values(params) / width
    if not (near := np.abs(gaps) < 3).any():
        return None
    left, sampling = block.left.values(params)[near], problem.sampling
    counts = np.ones(len(gaps)) if sampling.copies is None else sampling.copies
    values, masses = distinct(left, (sampling.base_probs * np.exp(-(gaps**2) / 2))[near])
    shares = masses / masses.sum() * (distinct(left, counts[near])[1] >= _TIED)
    if shares.max() < 0.25 and np.sort(shares)[-len(params) :].sum() < 0.8:
        return None
    return (
        f"The outcome has ties at this quantile: {shares.max():.0%} of the weight there is on the "
        f"value {values[shares.argmax()]:g}. Smoothing then biases the estimates, and their "
        "standard errors and tests are not valid. Choose another quantile, or add noise that "
        "spreads each value over the gap to the next."
    )


def _pilot(
    problem: Problem, block: Quantile, region: Region, given: dict[int, float]
) -> tuple[FloatArray, float, tuple[float, float]]:
    """Give a fit whose bandwidth suits its residuals, that bandwidth, and their scale and count."""
    means, sampling = with_first(problem, block.of_the_mean), problem.sampling
    if not region.curves:
        identification.require_relevant(means, region)
    params = starts.first_starts(means, region, given)[0]
    identification.require_imperfect_fit(means, params)
    probs = sampling.base_probs
    size = 1 / float(probs @ (probs if sampling.copies is None else probs / sampling.copies))
    width = float(np.sqrt(probs @ block.residual.values(params) ** 2))
    least = _least_scale(block.left.values(params), probs)
    scale = max(Sample.of(block.residual.values(params), probs, size).scale, least)
    # Outliers distort least squares and its residuals, so their scale is taken again.
    for _ in range(20):
        wide, width = width, _PILOT * scale
        params = _narrowed(problem, block, region, params, (max(wide, width), width))
        scale = max(Sample.of(block.residual.values(params), probs, size).scale, least)
        if _PILOT * scale > width / 1.5:
            break
    return params, width, (scale, size)


def prepared(
    problem: Problem, block: Quantile, region: Region, given: dict[int, float]
) -> tuple[Problem, dict[int, float]]:
    """Give the model at its bandwidth, which restrictions do not affect, and a start there."""
    whole = read_region(problem.parameters)
    restricted = region.n_free < whole.n_free or bool(region.bounds)
    free = whole if restricted and len(problem.names) >= whole.n_free else region
    params, width, (scale, size) = _pilot(problem, block, free, given)
    plug_in = plug_in_bandwidth(block.level, scale, size)
    wanted = block.bandwidth or plug_in
    if wanted < _NARROWEST * scale:
        raise InputError(
            f"quantile_bandwidth={wanted:g} is lost in rounding beside residuals of size "
            f"{scale:.3g}. Use {_NARROWEST * scale:.1g} or more, or 'auto'."
        )
    if len(given) < len(params):
        if free is not region:
            params, width, _ = _pilot(problem, block, region, given)
        params = _narrowed(problem, block, region, params, (max(width / 2, wanted), wanted))
        given = dict(enumerate(problem.parameters.basis @ params))
    if block.bandwidth is None and len(problem.names) > whole.n_free:
        plug_in *= _FOR_SLOPES
    return with_first(problem, block.at_bandwidth(wanted, plug_in)), given
