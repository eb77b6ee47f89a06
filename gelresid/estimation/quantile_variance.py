"""The two matrices of a quantile fit's sandwich, where its smoothed moments would be too noisy."""

from dataclasses import dataclass

import numpy as np

from gelresid.estimation.sparsity import Covariates, Sparsity
from gelresid.moments.evaluated import Evaluated
from gelresid.moments.problem import Problem
from gelresid.moments.products import Product
from gelresid.moments.quantile import quantile_of, with_first
from gelresid.numerics.arrays import FloatArray


@dataclass(frozen=True)
class QuantileVariance:
    """``units`` are moments whose Jacobian stands in for the fit's own.

    ``shortfall`` is to be added to the variance of the mean of the fit's moments.
    """

    units: Evaluated
    shortfall: FloatArray


def quantile_variance(problem: Problem, params: FloatArray) -> QuantileVariance | None:
    """Estimate them; None means that the moments serve as they are."""
    if (block := quantile_of(problem)) is None or not (block.bandwidth and block.plug_in):
        return None
    sampling, width = problem.sampling, len(problem.names)
    if not block.by_density:
        if block.bandwidth >= block.plug_in:
            return None
        wider = with_first(problem, block.at_bandwidth(block.plug_in))
        return QuantileVariance(wider.units(params), np.zeros((width, width)))
    residual, scores = block.residual.at(params), block.expression.values(params)
    covariates = Covariates.of(block.of_the_mean, params, sampling)
    sparsity = Sparsity(residual.values, block.level, covariates)
    densities = sparsity.densities(min(block.bandwidth, block.plug_in))
    parts = [Product(scores, residual.gradient * -densities, block.instruments)]
    units = problem.in_units(problem.stacked(parts + [b.at(params) for b in problem.parts[1:]]))
    lacking = sparsity.shortfall(scores, densities * block.bandwidths @ sampling.base_probs)
    lacking *= sampling.to_rows(sampling.frequencies / sampling.size) ** 2
    lacking /= 1.0 if sampling.copies is None else sampling.copies
    sizes, axes = np.linalg.eigh(covariates.instruments.cross(lacking))
    # Dependent rows can cancel within a unit, which leaves no variance to take an excess from.
    sizes = sizes if sampling.by_row and not problem.parts[1:] else sizes.clip(0)
    axes = axes if problem.mixing is None else problem.mixing[:, : block.width] @ axes
    return QuantileVariance(units, axes * sizes @ axes.T)
