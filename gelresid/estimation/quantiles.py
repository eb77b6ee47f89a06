"""A quantile regression's bandwidths, and the path from least squares down to them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from gelresid.estimation import identification, starts
from gelresid.estimation.constraints import Constraints, read_constraints
from gelresid.estimation.least_squares import least_squares_start
from gelresid.estimation.sparsity import Covariates, Sparsity, linearised, normal_reference
from gelresid.exceptions import DataError, InputError
from gelresid.moments.blocks import Instrumented
from gelresid.moments.problem import Problem
from gelresid.moments.quantile import scores_of, with_scores
from gelresid.moments.quantile_score import TIED, QuantileScore
from gelresid.moments.specification import naming_equation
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
    scores: Mapping[str, QuantileScore],
    region: Constraints,
    params: FloatArray,
    span: tuple[float, float],
    tol: float = 1e-7,
) -> FloatArray:
    """Follow the estimate from a wide bandwidth to a narrow one, in which it is nearly linear.

    ``span`` is the first and the last multiple of the scores' own bandwidths. With instruments the
    path can break off, and its last point is then given.
    """
    (trial, last), is_square = span, region.n_free == len(problem.names)
    if not last > 0:
        raise DataError(
            "The residuals have no spread from which to choose a bandwidth. If the outcome varies, "
            "rounding has spoilt their digits: rescale it to a typical size of 1."
        )
    width, stride, drift = np.inf, _STRIDE, np.zeros(len(params))
    automatic = any(score.spreads is not None for score in scores.values())
    for _ in range(_MOST_STEPS):
        guess = params if width == np.inf else region.enter(params + drift * (trial - width))
        wider = {k: replace(s, bandwidth=trial * (s.bandwidth or 1.0)) for k, s in scores.items()}
        moments = with_scores(problem, wider)
        run = starts.fixed_weight_run(moments, region, guess, tol)
        if run is not None and run.converged and (run.at_root or not is_square):
            drift = (run.params - params) / (trial - width)
            params, width, stride = run.params, trial, min(stride**2, _STRIDE)
        elif width == np.inf and automatic and trial < _STRIDE**3 * span[0]:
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


def _of_the_mean(problem: Problem) -> Problem:
    return with_scores(problem, dict.fromkeys(scores_of(problem)))


def _mean_start(means: Problem, region: Constraints, given: dict[int, float]) -> FloatArray:
    if not region.nonlinear:
        identification.require_relevant(means, region)
    params = starts.first_starts(means, region, least_squares_start(means, region, given))[0]
    identification.require_imperfect_fit(means, params)
    return params


@dataclass(frozen=True)
class _Pilot:
    """An equation's ``score`` at its bandwidth, and a fit at the wider bandwidth ``width``."""

    score: QuantileScore
    params: FloatArray
    width: float


def _as_given(
    means: Problem, name: str, score: QuantileScore, region: Constraints, given: dict[int, float]
) -> _Pilot:
    """Check the user's bandwidth against a fit whose one bandwidth suits its residuals."""
    assert score.bandwidth is not None
    params, unit = _mean_start(means, region, given), {name: score.at_bandwidth(1.0)}
    probs, size = means.sampling.base_probs, means.sampling.kish_size
    width = float(np.sqrt(probs @ score.residual.values(params) ** 2))
    least = _least_scale(score.left.values(params), means)
    scale = max(Sample.of(score.residual.values(params), probs, size).scale, least)
    # Outliers distort least squares and its residuals, so their scale is taken again.
    for _ in range(20):
        wide, width = width, _PILOT * scale
        params = _narrowed(means, unit, region, params, (max(wide, width), width))
        scale = max(Sample.of(score.residual.values(params), probs, size).scale, least)
        if _PILOT * scale > width / 1.5:
            break
    if score.bandwidth < _NARROWEST * scale:
        raise InputError(
            f"quantile_bandwidth={score.bandwidth:g} is lost in rounding beside residuals of size "
            f"{scale:.3g}. Use {_NARROWEST * scale:.1g} or more, or 'auto'."
        )
    plug_in = scale * normal_reference(score.level, size)
    chosen = score.at_bandwidth(score.bandwidth, plug_in, score.bandwidth < plug_in)
    return _Pilot(chosen, params, width)


def _shifted(
    block: Instrumented,
    probs: FloatArray,
    region: Constraints,
    params: FloatArray,
    shift: FloatArray,
) -> FloatArray:
    """Raise a fit by a shift in each row, as nearly as a Gauss-Newton step can."""
    moments, free = block.at(params), region.at(params).directions
    slopes = moments.jacobian(probs) @ free
    scale = np.linalg.norm(slopes, axis=0).clip(1e-300)
    step = np.linalg.lstsq(slopes / scale, block.times(shift).total(probs), rcond=None)[0]
    moved = region.enter(params - free @ (step / scale))
    gaps = block.residual.values(moved) - moments.residual + shift
    return moved if gaps**2 @ probs < shift**2 @ probs else params


def _automatic(
    means: Problem, name: str, score: QuantileScore, region: Constraints, given: dict[int, float]
) -> _Pilot:
    """Choose each row's bandwidth.

    A row's is the normal reference for a law as dense at the quantile as its own, undersmoothed.
    """
    params, sampling = _mean_start(means, region, given), means.sampling
    block, size = linearised(means, name, params), sampling.kish_size
    covariates = Covariates.of(block, params, sampling)
    least = _least_scale(score.left.values(params), means) / score.scale(params)
    sparsity = Sparsity(score.residual.values(params), score.level, covariates)
    params = _shifted(block, sampling.base_probs, region, params, sparsity.quantiles)
    # A poor fit inflates the spreads, so they are measured until they stop falling.
    for _ in range(20):
        before, spreads = max(sparsity.scale, least), sparsity.spreads
        unit, span = score.at_bandwidth(1.0, spreads=spreads), (_PILOT * before, _PILOT * before)
        params = _narrowed(means, {name: unit}, region, params, span, 1e-5)
        sparsity = Sparsity(score.residual.values(params), score.level, covariates)
        scale = max(sparsity.scale, least)
        if (before * spreads < 3 * scale * sparsity.spreads).all():
            break
    wanted = _UNDERSMOOTHING * scale * normal_reference(score.level, size)
    # A row in a cell of under a quarter of the sample takes the bandwidth for four times that cell.
    spreads = sparsity.spreads * np.cbrt((covariates.leverage * size / 4).clip(1))
    typical = float(np.exp(np.log(spreads) @ sampling.base_probs))
    chosen = score.at_bandwidth(wanted * typical, wanted * typical, True, spreads / typical)
    return _Pilot(chosen, params, _PILOT * scale)


def _pilot(
    means: Problem, name: str, score: QuantileScore, region: Constraints, given: dict[int, float]
) -> _Pilot:
    """Fit one equation's quantile, by itself if its own moments identify it.

    Otherwise the other equations of a system stay in the model, with the moments of their means.
    """
    if blocks := means.equations.get(name):
        positions = frozenset().union(*(block.positions for block in blocks))
        if sum(block.width for block in blocks) >= len(positions):
            values = means.parameters.start.copy()
            values[list(given)] = list(given.values())
            origin = region.enter(means.parameters.from_user(values))
            alone = region.moving_only(positions, origin)
            if alone.n_free <= len(positions):
                means, region = means.only(tuple(blocks)), alone
    with naming_equation(name):
        choose = _automatic if score.bandwidth is None else _as_given
        return choose(means, name, score, region, given)


def _joined(
    means: Problem, pilots: Mapping[str, _Pilot], region: Constraints, given: dict[int, float]
) -> FloatArray:
    """Take each parameter of a system from the pilot fits of the equations that have it."""
    if not means.equations:
        return pilots[""].params
    params = _mean_start(means, region, given)
    totals, counts = np.zeros(len(params)), np.zeros(len(params))
    for name, blocks in means.equations.items():
        positions = sorted(frozenset().union(*(block.positions for block in blocks)))
        totals[positions] += pilots[name].params[positions]
        counts[positions] += 1
    return region.enter(np.where(counts > 0, totals / counts.clip(1), params))


def prepared(
    problem: Problem, region: Constraints, given: dict[int, float]
) -> tuple[Problem, dict[int, float]]:
    """Give the model with each equation at its bandwidth, and a start there.

    Neither restrictions nor the starts of linear coefficients affect an automatic bandwidth.
    """
    scores = {
        name: score if score.bandwidth else score.without_units()
        for name, score in scores_of(problem).items()
    }
    # The equations keep these residuals when they drop their scores.
    started = {name: score.at_bandwidth(1.0) for name, score in scores.items()}
    means, whole = _of_the_mean(with_scores(problem, started)), read_constraints(problem.parameters)
    restricted = region.n_free < whole.n_free or bool(region.bounds)
    free = whole if restricted and len(problem.names) >= whole.n_free else region
    automatic = [name for name, score in scores.items() if score.bandwidth is None]
    needed = {i: value for i, value in given.items() if not automatic or i not in means.linear}
    pilots = {name: _pilot(means, name, score, free, needed) for name, score in scores.items()}
    chosen = {name: pilot.score for name, pilot in pilots.items()}
    if len(given) < len(problem.parameters.names):
        if free is not region or len(needed) < len(given):
            pilots = {k: _pilot(means, k, score, region, given) for k, score in scores.items()}
        # An automatic bandwidth is wide enough for the search to finish what a rough step begins.
        stride, tol = (_STRIDE**2, 0.3) if len(automatic) == len(scores) else (2.0, 1e-7)
        widest = max(pilots[k].width / (score.bandwidth or np.inf) for k, score in chosen.items())
        params = _joined(means, pilots, region, given)
        params = _narrowed(problem, chosen, region, params, (max(widest / stride, 1.0), 1.0), tol)
        given = dict(enumerate(problem.parameters.to_user(params)))
    return with_scores(problem, chosen), given
