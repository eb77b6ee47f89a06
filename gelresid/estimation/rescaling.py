"""The refusal of models in which a change of the parameters only rescales the moments.

GEL is unchanged when every row's moments are multiplied by the same matrix. So a direction in which
the derivative of each moment is a fixed combination of the moments themselves is not identified,
although the sample Jacobian has full rank wherever the mean of the moments is not zero.
"""

import contextlib

import numpy as np

from gelresid import checks
from gelresid.estimation.carriers import CUE
from gelresid.estimation.constraints import Constraints
from gelresid.estimation.identification import names_along
from gelresid.estimation.minimise import minimise_one
from gelresid.estimation.multistart import LEVEL
from gelresid.estimation.objectives import GELObjective
from gelresid.estimation.starts import other_scales
from gelresid.exceptions import GELError, IdentificationError
from gelresid.moments.blocks import Instrumented
from gelresid.moments.problem import Problem
from gelresid.moments.values import MomentValues
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

# The share of a derivative outside the span of the moments that counts as none. Numerical
# derivatives are good to about a thousandth of this.
_TOLERANCE = 1e-7
_SHRUNK = np.array([1e-2, 1e-4, 1e-8, 1e-16])


def _clearly_independent(rows: MomentValues, free: FloatArray) -> bool:
    """Settle most models in one pass, from the derivatives of one combination of the moments."""
    ones = np.ones(rows.size)
    omega, scale = linalg.unit_diagonal(rows.cross(ones))
    slopes = free.T @ rows.slopes(np.cos(np.arange(1.0, rows.width + 1)) / scale)
    mixed, own = rows.cross(ones, slopes) / scale[:, None], linalg.cross(slopes, slopes)
    gram = np.vstack([np.hstack([omega, mixed]), np.hstack([mixed.T, own])])
    factor = linalg.cholesky(linalg.unit_diagonal(gram)[0])
    return factor is not None and bool(np.abs(linalg.invert_lower(factor)).max() < 1e5)


def _rescaling(problem: Problem, free: FloatArray, params: FloatArray) -> list[str] | None:
    """Name the parameters that can rescale the moments here; None if the point cannot tell."""
    rows = problem.rows(params)
    if _clearly_independent(rows, free):
        return []
    sizes = np.linalg.norm(rows.values, axis=1)
    if not np.isfinite(sizes.sum()) or not sizes.any():
        return None
    whitening = linalg.whiten(rows.values)
    span = whitening.basis @ rows.values[whitening.kept] / np.sqrt(rows.size)
    factors = []
    for axis, size in zip(np.eye(rows.width), sizes, strict=True):
        slopes = free.T @ rows.slopes(axis / (size or 1.0))
        rest = slopes - (slopes @ span.T) @ span
        rest -= (rest @ span.T) @ span
        # A moment that vanishes only here has been rescaled all the way to zero.
        if not np.isfinite(rest.sum()) or (size == 0 and slopes.any()):
            return None
        factors.append([linalg.triangular_factor(slopes), linalg.triangular_factor(rest)])
    whole, outside = np.array(factors).swapaxes(0, 1)
    # Each parameter and each moment gets its own scale, so that units decide nothing.
    scale = np.linalg.norm(whole, axis=1).max(axis=0)
    scale[scale == 0] = 1.0
    shares = np.linalg.norm(whole / scale, axis=(1, 2), keepdims=True)
    shares[shares == 0] = 1.0
    whole, outside = ((x / scale / shares).reshape(-1, len(scale)) for x in (whole, outside))
    _, lengths, axes = np.linalg.svd(whole, full_matrices=False)
    if not (moving := lengths > 1e-8 * lengths[0]).any():
        return []
    frame = axes[moving].T / lengths[moving]
    _, sines, vectors = np.linalg.svd(outside @ frame, full_matrices=False)
    directions = vectors[sines < _TOLERANCE] @ frame.T / scale @ free.T
    reach = np.abs(free) @ (1 / scale)
    return names_along(problem, directions, 1 / np.where(reach > 0, reach, 1.0))


def _far_out(problem: Problem, region: Constraints, params: FloatArray) -> list[int]:
    """List the nonlinear parameters that do more than rescale one equation when nearer to zero."""
    found = []
    for position in sorted(problem.parts[0].curved(params)) if problem.instrumental else ():
        values = np.append(params[position] * _SHRUNK, np.sign(params[position]) * _SHRUNK)
        for value in values if position not in region.fixed else ():
            moved = params.copy()
            moved[position] = value
            with contextlib.suppress(GELError):
                if _rescaling(problem, region.directions, region.enter(moved)) == []:
                    found.append(position)
                    break
    return found


@np.errstate(all="ignore")
def require_fixed_scale(problem: Problem, region: Constraints, params: FloatArray) -> list[int]:
    """Refuse a model whose moments can be rescaled, both at a well-fitting point and beside it.

    Some parameters come to do that only far out, as the asinh one does where the transform is a
    logarithm. Such a model is sound, and they are listed.
    """
    if not region.n_free:
        return []
    block, free = problem.parts[0], region.directions
    if problem.is_linear_iv and isinstance(block, Instrumented) and len(block.spans) == 1:
        return []
    if _rescaling(problem, free, params) == []:
        return []
    shift = np.cos(np.arange(1.0, len(params) + 1)) * np.where(params == 0, 1.0, params)
    for step in (0.03, 1e-6):
        try:
            names = _rescaling(problem, free, region.enter(params + step * shift))
        except GELError:
            continue
        if names and (far := _far_out(problem, region, params)):
            return far
        if names:
            raise IdentificationError(
                f"The moments do not determine {checks.listing(names)}: changing "
                f"{'it' if len(names) == 1 else 'these together'} only rescales the residual or "
                "the moments, which hold no less for it. A right side of 1 is an intercept "
                "to estimate, so for 'equals one' write '... - 1 ~ 0'. Otherwise set the scale "
                "with fit(fixed=...), or with an extra moment such as 'resid^2 - 1'."
            )
        if names is not None:
            break
    return []


def with_fixed_scale(
    problem: Problem, region: Constraints, starts: list[FloatArray]
) -> list[FloatArray]:
    """Give starts at which the scale is determined, or refuse the model.

    A moment such as ``resid^2 - 1`` sets the scale only where the residual is not vast beside 1.
    """
    try:
        require_fixed_scale(problem, region, starts[0])
    except IdentificationError:
        for trial in () if problem.instrumental else other_scales(problem, region, starts[-1]):
            with contextlib.suppress(GELError):
                run = minimise_one(GELObjective(problem, CUE), region, trial, 40, 1e-6)
                if run is not None and run.converged and run.curvature > LEVEL:
                    require_fixed_scale(problem, region, run.params)
                    return [run.params, *starts]
        raise
    return starts
