"""A quantile regression's bandwidth, and the path from least squares down to it."""

from dataclasses import replace

import numpy as np

from gelresid.estimation import identification, starts
from gelresid.estimation.region import Region, read_region
from gelresid.estimation.sparsity import Covariates, Sparsity, normal_reference
from gelresid.exceptions import InputError
from gelresid.moments.problem import Problem
from gelresid.moments.quantile import TIED, Quantile, with_first
from gelresid.numerics.arrays import FloatArray
from gelresid.smoothing.sample import Sample, distinct

# The most by which a step narrows the bandwidth, and the least that is worth trying.
_STRIDE, _CREEP = 4.0, 1.02
_MOST_STEPS = 80
# In the residuals' robust standard deviations: the pilot fit's bandwidth, and the least of all.
_PILOT, _NARROWEST = 0.4, 1e-7
# The automatic bandwidth over the normal reference, which halves the latter's bias.
_UNDERSMOOTHING = 0.7
# Residuals on a large tie have no spread, and borrow this share of the outcome's.
_BORROWED = 0.05


def _narrowed(
    problem: Problem,
    block: Quantile,
    region: Region,
    params: FloatArray,
    span: tuple[float, float],
    tol: float = 1e-7,
) -> FloatArray:
    """Follow the estimate from a wide bandwidth to a narrow one, in which it is nearly linear.

    With instruments the path can break off, and its last point is then given.
    """
    (trial, last), is_square = span, region.n_free == len(problem.names)
    width, stride, drift = np.inf, _STRIDE, np.zeros(len(params))
    for _ in range(_MOST_STEPS):
        guess = params if width == np.inf else region.enter(params + drift * (trial - width))
        moments = with_first(problem, block.at_bandwidth(trial, spreads=block.spreads))
        run = starts.fixed_weight_run(moments, region, guess, tol)
        if run is not None and run.converged and (run.at_root or not is_square):
            drift = (run.params - params) / (trial - width)
            params, width, stride = run.params, trial, min(stride**2, _STRIDE)
        elif width == np.inf and block.spreads is not None and trial < _STRIDE**3 * span[0]:
            trial *= _STRIDE
            continue
        else:
            stride = np.sqrt(width / trial)
        if width == last or not _CREEP < stride < np.inf:
            break
        trial = max(width / stride, last)
    return params


def _least_scale(left: FloatArray, problem: Problem) -> float:
    """Give a floor for the residuals' scale, if a tenth of the outcomes are tied."""
    probs, copies = problem.sampling.base_probs, problem.sampling.copies
    if copies is None and (np.diff(np.sort(left)) > 0).all():
        return 0.0
    values, masses = distinct(left, probs)
    one_row = (probs if copies is None else probs / copies).min()
    if len(values) < 2 or masses.max() < max(0.1, TIED * one_row):
        return 0.0
    return _BORROWED * Sample.of(values, np.full(len(values), 1 / len(values)), len(values)).scale


def _mean_start(
    problem: Problem, block: Quantile, region: Region, given: dict[int, float]
) -> FloatArray:
    means = with_first(problem, block.of_the_mean)
    if not region.curves:
        identification.require_relevant(means, region)
    params = starts.first_starts(means, region, given)[0]
    identification.require_imperfect_fit(means, params)
    return params


def _pilot(
    problem: Problem, block: Quantile, region: Region, given: dict[int, float]
) -> tuple[FloatArray, float, float]:
    """Give a fit whose one bandwidth suits its residuals, that bandwidth, and their scale."""
    params = _mean_start(problem, block, region, given)
    probs, size = problem.sampling.base_probs, problem.sampling.kish_size
    width = float(np.sqrt(probs @ block.residual.values(params) ** 2))
    least = _least_scale(block.left.values(params), problem)
    scale = max(Sample.of(block.residual.values(params), probs, size).scale, least)
    # Outliers distort least squares and its residuals, so their scale is taken again.
    for _ in range(20):
        wide, width = width, _PILOT * scale
        params = _narrowed(problem, block, region, params, (max(wide, width), width))
        scale = max(Sample.of(block.residual.values(params), probs, size).scale, least)
        if _PILOT * scale > width / 1.5:
            break
    return params, width, scale


def _shifted(
    problem: Problem, block: Quantile, region: Region, params: FloatArray, shift: FloatArray
) -> FloatArray:
    """Raise a fit by a shift in each row, as nearly as a Gauss-Newton step can."""
    moments, probs = block.of_the_mean.at(params), problem.sampling.base_probs
    free = region.at(params).directions
    slopes = moments.jacobian(probs) @ free
    scale = np.linalg.norm(slopes, axis=0).clip(1e-300)
    step = np.linalg.lstsq(slopes / scale, block.times(shift).total(probs), rcond=None)[0]
    moved = region.enter(params - free @ (step / scale))
    gaps = block.residual.values(moved) - moments.residual + shift
    return moved if gaps**2 @ probs < shift**2 @ probs else params


def _automatic(
    problem: Problem, block: Quantile, region: Region, given: dict[int, float]
) -> tuple[Quantile, FloatArray, float]:
    """Give the moments with each row's bandwidth, a pilot fit, and the pilot's bandwidth.

    A row's is the normal reference for a law as dense at the quantile as its own, undersmoothed.
    """
    params, size = _mean_start(problem, block, region, given), problem.sampling.kish_size
    covariates = Covariates.of(block.of_the_mean, params, problem.sampling)
    least = _least_scale(block.left.values(params), problem)
    sparsity = Sparsity(block.residual.values(params), block.level, covariates)
    params = _shifted(problem, block, region, params, sparsity.quantiles)
    # A poor fit inflates the spreads, so they are measured until they stop falling.
    for _ in range(20):
        before, spreads = max(sparsity.scale, least), sparsity.spreads
        span = (_PILOT * before, _PILOT * before)
        params = _narrowed(problem, replace(block, spreads=spreads), region, params, span, 1e-5)
        sparsity = Sparsity(block.residual.values(params), block.level, covariates)
        scale = max(sparsity.scale, least)
        if (before * spreads < 3 * scale * sparsity.spreads).all():
            break
    wanted = _UNDERSMOOTHING * scale * normal_reference(block.level, size)
    # A row in a cell of under a quarter of the sample takes the bandwidth for four times that cell.
    spreads = sparsity.spreads * np.cbrt((covariates.leverage * size / 4).clip(1))
    typical = float(np.exp(np.log(spreads) @ problem.sampling.base_probs))
    chosen = block.at_bandwidth(wanted * typical, wanted * typical, True, spreads / typical)
    return chosen, params, _PILOT * scale


def _as_given(
    problem: Problem, block: Quantile, region: Region, given: dict[int, float]
) -> tuple[Quantile, FloatArray, float]:
    """Do the same for the user's bandwidth."""
    assert block.bandwidth is not None
    params, width, scale = _pilot(problem, block, region, given)
    if block.bandwidth < _NARROWEST * scale:
        raise InputError(
            f"quantile_bandwidth={block.bandwidth:g} is lost in rounding beside residuals of size "
            f"{scale:.3g}. Use {_NARROWEST * scale:.1g} or more, or 'auto'."
        )
    plug_in = scale * normal_reference(block.level, problem.sampling.kish_size)
    return block.at_bandwidth(block.bandwidth, plug_in, block.bandwidth < plug_in), params, width


def prepared(
    problem: Problem, block: Quantile, region: Region, given: dict[int, float]
) -> tuple[Problem, dict[int, float]]:
    """Give the model at its bandwidth, and a start there.

    Neither restrictions nor the starts of linear coefficients affect an automatic bandwidth.
    """
    whole = read_region(problem.parameters)
    restricted = region.n_free < whole.n_free or bool(region.bounds)
    free = whole if restricted and len(problem.names) >= whole.n_free else region
    choose = _automatic if block.bandwidth is None else _as_given
    linear = with_first(problem, block.of_the_mean).linear if block.bandwidth is None else []
    needed = {position: value for position, value in given.items() if position not in linear}
    chosen, params, width = choose(problem, block, free, needed)
    if len(given) < len(params):
        if free is not region or len(needed) < len(given):
            _, params, width = choose(problem, block, region, given)
        assert chosen.bandwidth is not None
        # An automatic bandwidth is wide enough for the search to finish what a rough step begins.
        stride, tol = (2.0, 1e-7) if block.bandwidth else (_STRIDE**2, 0.3)
        span = (max(width / stride, chosen.bandwidth), chosen.bandwidth)
        params = _narrowed(problem, chosen, region, params, span, tol)
        given = dict(enumerate(problem.parameters.to_user(params)))
    return with_first(problem, chosen), given
