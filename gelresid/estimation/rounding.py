"""The recognition of data whose units or origin cost a model too many of its digits."""

import numpy as np

from gelresid.estimation.carriers import CUE
from gelresid.estimation.criteria import Criterion, Profile
from gelresid.estimation.newton import Run, descend
from gelresid.estimation.region import Region
from gelresid.estimation.standardised import (
    Standardised,
    box_cox_outcome,
    descend_standardised,
    standardise,
)
from gelresid.moments.problem import Problem
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

# With a least eigenvalue below this, inverting the information leaves under four digits.
_SINGULAR = 1e-11
# The units are to blame if the information is this many times further from singular without them.
_BLAMED = 1e3
# A residual this small beside its terms keeps too few digits for a minimum to be verified.
_CANCELLED = 1e-10
# Past this size, or its inverse, the squares of a residual near the limits of floating point.
_VAST = 1e140


def _conditioning(run: Run | None, region: Region) -> float:
    """Measure how far the information is from singular; 0 if it cannot be computed."""
    if run is None:
        return 0.0
    free = region.at(run.point.params).directions
    scaled = linalg.unit_diagonal(free.T @ run.derivatives.information @ free)[0]
    return float(np.linalg.eigvalsh(scaled).min(initial=1.0)) if np.isfinite(scaled).all() else 0.0


def _least_eigenvalue(problem: Problem, region: Region, params: FloatArray) -> float:
    return _conditioning(descend(Profile(problem, CUE), region, params, 0, 0.0), region)


def _is_lost(block: Standardised, problem: Problem, region: Region, params: FloatArray) -> bool:
    free = [int(i) for i in np.flatnonzero(block.bent) if i not in region.fixed]
    if not block.is_informative(params, free):
        return False
    spread, sound = block.spread(params), block.two_stage(params)
    terms = np.abs(block.written.expression.values(params * block.bent)).max()
    if spread < _CANCELLED * terms or not 1 / _VAST < spread < _VAST:
        return True
    least = _least_eigenvalue(problem, region, block.to_written(sound))
    if least >= _SINGULAR:
        return False
    return _least_eigenvalue(block.within(problem), region, sound) > _BLAMED * max(least, 1e-14)


@np.errstate(all="ignore")
def lost_digits(problem: Problem, region: Region, params: FloatArray) -> str | None:
    """Give the cause and the remedy, if rounding spoils the numbers here and other units do not."""
    block = standardise(problem, region)
    if block is None or not _is_lost(block, problem, region, params):
        return None
    names = problem.parameters.names
    place = ", ".join(f"{names[i]} = {params[i]:.4g}" for i in np.flatnonzero(block.bent))
    if (outcome := box_cox_outcome(block.written.expression)) is not None:
        typical = float(f"{np.exp(np.log(outcome).mean()):.1g}")
        return (
            f"at {place}, the power of the outcome is so small in these units, beside the constant "
            "in its Box-Cox transform, that rounding spoils its digits. Rescale the outcome: "
            f"divide it by a typical value, such as {typical:,.12g}"
        )
    return (
        f"at {place}, rounding spoils the digits of the residual, because of the units or the "
        "origin of the data. Rescale the outcome to a typical size of 1, and centre the variables "
        "that those parameters multiply"
    )


@np.errstate(all="ignore")
def lost_at_minimum(run: Run, problem: Problem, region: Region) -> str | None:
    """Give ``lost_digits`` for a converged run, most of which are cleared at a glance."""
    if problem.affine or _conditioning(run, region) > _BLAMED * _SINGULAR:
        return None
    return lost_digits(problem, region, run.point.params)


def lost_on_the_way(criterion: Criterion, region: Region, start: FloatArray) -> str | None:
    """Give ``lost_digits`` at the minimum that a failed search would reach in other units."""
    problem = criterion.problem
    if (block := standardise(problem, region)) is None:
        return None
    own = criterion if isinstance(criterion, Profile) else Profile(problem, CUE)
    run = descend_standardised(block, own, region, start, 100, 1e-6)
    with np.errstate(all="ignore"):
        if run is None or (
            not run.converged and 1 / _VAST < block.spread(run.point.params) < _VAST
        ):
            return None
    return lost_digits(problem, region, run.point.params)
