"""The two matrices of a quantile fit's sandwich, where its smoothed moments would be too noisy."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from gelresid.estimation.sparsity import Covariates, Sparsity, linearised
from gelresid.moments.blocks import EquationBlock
from gelresid.moments.problem import Problem
from gelresid.moments.products import Product
from gelresid.moments.quantile import scores_of, with_scores
from gelresid.moments.quantile_score import QuantileScore
from gelresid.moments.values import MomentValues
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray


@dataclass(frozen=True)
class QuantileVariance:
    """``units`` are moments whose Jacobian stands in for the fit's own.

    ``shortfall`` is to be added to the variance of the mean of the fit's moments.
    """

    units: MomentValues
    shortfall: FloatArray


@dataclass(frozen=True)
class _Equation:
    """An equation's scores times orthonormal instruments, with the ``excess`` variance they hide.

    ``densities`` is None if the scores serve as they are.
    """

    moments: Product
    densities: FloatArray | None
    excess: FloatArray


def _by_density(
    problem: Problem, name: str, score: QuantileScore, params: FloatArray, shares: FloatArray
) -> _Equation:
    block, sampling = linearised(problem, name, params), problem.sampling
    scores = score.expression().values(params)
    if not (score.by_density and score.bandwidth and score.plug_in):
        return _Equation(block.times(scores), None, np.zeros((block.width, block.width)))
    covariates = Covariates.of(block, params, sampling)
    sparsity = Sparsity(score.residual.values(params), score.level, covariates)
    densities = sparsity.densities(min(score.bandwidth, score.plug_in))
    lacking = sparsity.shortfall(scores, densities * score.bandwidths @ sampling.base_probs)
    return _Equation(block.times(scores), densities, covariates.instruments.cross(lacking * shares))


def _power(matrix: FloatArray, exponent: float) -> FloatArray:
    """Raise the positive part of a symmetric matrix to a power."""
    sizes, axes = np.linalg.eigh(matrix)
    kept = sizes > 1e-14 * np.abs(sizes).max()
    return axes[:, kept] * sizes[kept] ** exponent @ axes[:, kept].T


def _shortfall(problem: Problem, equations: list[_Equation], shares: FloatArray) -> FloatArray:
    """Give what the variance of the equations' mean moments lacks, in their orthonormal bases."""
    if not problem.sampling.by_row or len(problem.equation_blocks) < len(problem.parts):
        # Dependent rows can cancel within a unit, which leaves no variance to take an excess from.
        return block_diag(*(_power(own.excess, 1.0) for own in equations))
    if len(equations) == 1:
        return equations[0].excess
    # Each equation's moments are rescaled to their corrected variance, which keeps correlations.
    maps = []
    for own in equations:
        variance = own.moments.cross(shares)
        root, inverse = _power(variance, 0.5), _power(variance, -0.5)
        maps.append(root @ _power(inverse @ (variance + own.excess) @ inverse, 0.5) @ inverse)
    values, rescaling = np.vstack([own.moments.values for own in equations]), block_diag(*maps)
    variance = linalg.cross(values, values, shares)
    return rescaling @ variance @ rescaling.T - variance


def quantile_variance(problem: Problem, params: FloatArray) -> QuantileVariance | None:
    """Estimate them; None means that the moments serve as they are."""
    scores, sampling = scores_of(problem), problem.sampling
    wider = {
        name: score.at_bandwidth(score.plug_in)
        for name, score in scores.items()
        if score.bandwidth and score.plug_in and score.bandwidth < score.plug_in
    }
    if not wider and not any(score.by_density for score in scores.values()):
        return None
    shares = sampling.to_rows(sampling.frequencies / sampling.size) ** 2
    shares /= 1.0 if sampling.copies is None else sampling.copies
    equations = {k: _by_density(problem, k, score, params, shares) for k, score in scores.items()}
    parts, loadings = [], []
    for block in with_scores(problem, wider).parts:
        spans = [np.zeros((block.width, own.moments.width)) for own in equations.values()]
        part = None
        if isinstance(block, EquationBlock):
            own, instruments = equations[block.equation], block.instruments_at(params)
            span = spans[list(equations).index(block.equation)]
            same = instruments is own.moments.instruments
            span += (
                np.eye(block.width)
                if same
                else linalg.cross(instruments, own.moments.instruments, sampling.base_probs)
            )
            if own.densities is not None:
                slopes = block.residual.at(params).gradient * -own.densities
                part = Product(own.moments.residual, slopes, instruments)
        parts.append(part or block.at(params))
        loadings.append(np.hstack(spans))
    basis = np.vstack(loadings) if problem.mixing is None else problem.mixing @ np.vstack(loadings)
    shortfall = basis @ _shortfall(problem, list(equations.values()), shares) @ basis.T
    return QuantileVariance(problem.in_units(problem.stacked(parts)), shortfall)
