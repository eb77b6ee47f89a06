"""Whether the units or the origin of the data decide how a model's moments are normalised.

With prices multiplied by c, a Box-Cox residual is multiplied by c to the power of its parameter.
The model is the same and so is every GEL criterion, but the plain average of the Jacobian moves by
a multiple of the mean of the moments, and with it the standard errors. A model is like that if
some recoding of its data does to the moments what a change of the parameters and a matrix would
do, and the matrix is not the same at all parameters.
"""

import contextlib

import numpy as np

from gelresid.estimation import asymptotics
from gelresid.estimation.constraints import Constraints
from gelresid.exceptions import GELError
from gelresid.moments.problem import Problem
from gelresid.moments.recoding import Response, responses
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

_ROWS = 100
_ROUNDING = 1e-13
# A matrix for each point must mimic a recoding this many times better than one matrix for both.
_DECISIVE = 100.0
# Moments that come this near to repeating each other hide a recoding in rounding.
_COLLINEAR = 1e-5
# Where recodings cannot be followed, standard errors that the weights change by this factor decide.
_MATERIAL = 1.25


def _sizes(problem: Problem, params: FloatArray) -> FloatArray:
    """Give the length of each moment as it is written."""
    ones = np.ones(problem.sampling.n_rows)
    return np.sqrt(np.concatenate([b.at(params).cross(ones).diagonal() for b in problem.parts]))


def _neighbour(
    problem: Problem, region: Constraints, params: FloatArray, directions: FloatArray
) -> FloatArray | None:
    """Move every free parameter, by as much as changes the moments by a share of their spread."""
    probs = problem.sampling.frequencies / problem.sampling.size
    units = problem.units(params)
    terms = asymptotics.average(units, probs, directions, orthogonalised=True)
    slopes = terms.jacobian @ directions
    scaled, scale = linalg.unit_diagonal(slopes.T @ terms.precision @ slopes)
    if (factor := linalg.cholesky(scaled)) is None:
        return None
    pattern = np.cos(np.arange(1.0, len(scale) + 1)) / np.sqrt(len(scale))
    move = directions @ (pattern @ linalg.invert_lower(factor) / scale)
    sizes = _sizes(problem, params)
    for length in 0.3 * (-0.3) ** np.arange(8):
        try:
            growth = _sizes(problem, moved := region.enter(params + length * move)) / sizes
        except GELError:
            continue
        if (np.abs(np.log(growth[sizes > 0])) < 1).all() and (moved != params).any():
            return moved
    return None


def _net_of(values: FloatArray, others: FloatArray) -> FloatArray:
    """Take from each row of ``values`` its projection on the rows of ``others``."""
    sizes = np.linalg.norm(others, axis=1)
    _, lengths, axes = np.linalg.svd(
        others[sizes > 0] / sizes[sizes > 0, None], full_matrices=False
    )
    axes = axes[lengths > 10 * _ROUNDING]
    for _ in range(2):
        values = values - (values @ axes.T) @ axes
    return values


def _joined(blocks: list[Response], keys: list[object]) -> tuple[FloatArray, ...]:
    """Stack the blocks' moments, values, and derivatives in the parameters and in the data."""
    by_data = [[b.by_data.get(key, np.zeros_like(b.values)) for key in keys] for b in blocks]
    return (
        np.vstack([block.moments for block in blocks]),
        np.vstack([block.values for block in blocks]),
        np.concatenate([block.by_params for block in blocks], axis=1),
        np.concatenate(by_data, axis=1),
    )


def _matrix_varies(points: list[list[Response]]) -> bool | None:
    """Compare how well one matrix, and one for each of two points, mimic the recodings.

    None means that the recodings cannot be followed.
    """
    gaps = [
        np.abs(a.by_params - b.by_params) - 1e-8 * np.abs(a.by_params).max(axis=-1, keepdims=True)
        for a, b in zip(*points, strict=True)
    ]
    if all((gap <= 0).all() for gap in gaps):
        return False
    if not (keys := list(dict.fromkeys(key for block in points[0] for key in block.by_data))):
        return None
    here, there = (_joined(blocks, keys) for blocks in points)
    moments, values, _, by_data = (
        np.concatenate(x, axis=-1) for x in zip(here, there, strict=True)
    )
    by_params = np.block([[[here[2], 0 * here[2]]], [[0 * there[2], there[2]]]])
    apart = np.block([[here[0], 0 * here[0]], [0 * there[0], there[0]]])
    sizes = np.linalg.norm(values, axis=1, keepdims=True)
    by_params, by_data = (x / np.where(sizes > 0, sizes, 1.0) for x in (by_params, by_data))
    lengths = np.sqrt((by_data**2).sum(axis=(1, 2)))
    usable = np.isfinite(lengths) & (lengths > 0)
    by_data = by_data[usable] / lengths[usable, None, None]
    if not usable.any() or not np.isfinite(moments.sum() + by_params.sum()):
        return None
    # With too few distinct rows, anything can be mimicked.
    spare = len(np.unique(np.cos(np.arange(len(moments))) @ here[0])) - len(moments)
    if spare * len(values) <= len(here[2]) + 4:
        return False

    def unexplained(span: FloatArray) -> FloatArray:
        rest = _net_of(np.concatenate([by_data, by_params]), span).reshape(-1, values.size)
        return _net_of(rest[: len(by_data)], rest[len(by_data) :]).T

    floor = _ROUNDING * np.eye(len(by_data))
    upper = np.linalg.qr(np.vstack([unexplained(apart), floor]), mode="r")
    if np.linalg.norm(unexplained(moments) @ np.linalg.inv(upper), 2) > _DECISIVE:
        return True
    scales = np.linalg.norm(here[0], axis=1)
    written = here[0][scales > 0] / scales[scales > 0, None]
    return None if np.linalg.svd(written, compute_uv=False)[-1] < _COLLINEAR else False


def _weights_matter(problem: Problem, params: FloatArray, directions: FloatArray) -> bool:
    """Tell whether balancing the Jacobian changes some standard error materially."""
    units, probs = problem.units(params), problem.sampling.frequencies / problem.sampling.size
    plain, balanced = (
        asymptotics.average(units, probs, directions, orthogonalised=flag).sigma.diagonal()
        for flag in (False, True)
    )
    return bool((np.abs(np.log(balanced / plain)) > 2 * np.log(_MATERIAL)).any())


@np.errstate(all="ignore")
def depends_on_units(
    problem: Problem, region: Constraints, params: FloatArray, directions: FloatArray
) -> bool:
    """Tell whether recoding the data multiplies the moments by a function of free parameters."""
    if not directions.shape[1] or problem.is_linear:
        return False
    if problem.depends_on_units is not None:
        return problem.depends_on_units
    size, wanted = problem.sampling.n_rows, _ROWS + 2 * (len(problem.names) + len(params))
    # Steps of the golden ratio spread over sorted data without falling in with a panel's period.
    rows = np.unique((np.arange(wanted) * 0.6180339887 % 1 * size).astype(int))
    # Absorbed effects tie each row to the others, so then all are needed.
    rows, verdict = rows if size > wanted and not problem.absorbs else np.arange(size), None
    if (moved := _neighbour(problem, region, params, directions)) is not None:
        with contextlib.suppress(GELError):
            verdict = _matrix_varies(responses(problem.parts, [params, moved], rows))
    return _weights_matter(problem, params, directions) if verdict is None else verdict
