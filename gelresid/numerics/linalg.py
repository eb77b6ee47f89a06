"""Linear algebra whose answers do not depend on the units of the variables."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from gelresid.numerics.arrays import CACHE_CELLS, BoolArray, FloatArray, row_blocks
from gelresid.numerics.threads import one_blas_thread

# A variable counts as dependent when less than this share of its length is its own.
RANK_TOLERANCE = 1e-11
# Above this share the cross-product matrix has lost few enough digits to be factored directly.
_WELL_CONDITIONED = 1e-2
# From so many variables on, BLAS is quicker if it knows that their product is symmetric.
_SYMMETRY_PAYS = 64
# Up to so many variables, each at least so long, it is quicker still to take them one at a time.
_FEW, _LONG = 14, 4_000


def cross(left: FloatArray, right: FloatArray, weights: FloatArray | None = None) -> FloatArray:
    """Sum the weighted outer products of two sets of variables, in one sample or in each."""
    if left.ndim + right.ndim > 4 or (weights is not None and weights.ndim > 1):
        return _cross_each(left, right, weights)
    if left.size <= CACHE_CELLS:
        return _cross_block(left, right, weights)
    total = np.zeros((len(left), len(right)))
    with one_blas_thread(len(left) < _SYMMETRY_PAYS):
        for rows in row_blocks(left.shape[1], len(left) + len(right)):
            own, some = left[:, rows], None if weights is None else weights[rows]
            total += _cross_block(own, own if right is left else right[:, rows], some)
    return total


def _cross_block(left: FloatArray, right: FloatArray, weights: FloatArray | None) -> FloatArray:
    if right.shape[-1] >= _LONG and len(right) <= (_FEW if right is left else _FEW // 2):
        return _cross_by_vectors(left, right, weights)
    if weights is None:
        return left @ right.T
    if right is left and len(left) >= _SYMMETRY_PAYS and weights.min() >= 0:
        scaled = left * np.sqrt(weights)
        return scaled @ scaled.T
    return left @ (right * weights).T


def _cross_by_vectors(
    left: FloatArray, right: FloatArray, weights: FloatArray | None
) -> FloatArray:
    """Do the same for a few long variables, which a matrix product would first have to repack."""
    total, symmetric = np.empty((len(left), len(right))), right is left
    for number, variable in enumerate(right):
        first = number * symmetric
        total[first:, number] = left[first:] @ (variable if weights is None else variable * weights)
        if symmetric:
            total[number, first:] = total[first:, number]
    return total


def _cross_each(left: FloatArray, right: FloatArray, weights: FloatArray | None) -> FloatArray:
    if weights is None:
        return left @ right.swapaxes(-1, -2)
    if left.ndim + right.ndim > 4 or len(weights) < max(len(left), len(right)):
        if left.shape[-2] < right.shape[-2]:
            return (left * weights[..., None, :]) @ right.swapaxes(-1, -2)
        return left @ (right * weights[..., None, :]).swapaxes(-1, -2)
    # Samples that differ only in their weights share the variables' products.
    total = np.zeros((len(weights), len(left) * len(right)))
    for rows in row_blocks(left.shape[1], total.shape[1]):
        products = np.multiply(left[:, None, rows], right[:, rows], order="C")
        total += weights[:, rows] @ products.reshape(total.shape[1], products.shape[-1]).T
    return total.reshape(len(weights), len(left), len(right))


def cholesky(matrix: FloatArray) -> FloatArray | None:
    """Give the lower Cholesky factor, or None if the matrix is not positive definite."""
    factor, info = lapack.dpotrf(matrix, lower=True)
    return None if info else factor


def is_positive(matrices: FloatArray) -> BoolArray:
    """Mark the positive definite ones in a stack of symmetric matrices."""
    marked = np.isfinite(matrices.sum(axis=(1, 2)))
    try:
        np.linalg.cholesky(matrices[marked])
    except np.linalg.LinAlgError:
        marked[marked.copy()] = [cholesky(matrix) is not None for matrix in matrices[marked]]
    return marked


def solve_factored(factor: FloatArray, right: FloatArray) -> FloatArray:
    """Solve a system from the lower Cholesky factor of its matrix."""
    return lapack.dpotrs(factor, right, lower=True)[0] if right.size else right


def solve_positive(matrix: FloatArray, right: FloatArray) -> FloatArray:
    """Solve one positive definite system or a stack of them; a singular one gives NaN.

    In a stack an indefinite matrix may go unnoticed, so the caller must check what it keeps.
    """
    if not right.size:
        return right
    if matrix.ndim == 2:
        _, solution, info = lapack.dposv(matrix, right, lower=True)
        return np.full(right.shape, np.nan) if info else solution
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.array([solve_positive(*system) for system in zip(matrix, right, strict=True)])


def invert_lower(factor: FloatArray) -> FloatArray:
    """Invert a lower triangular matrix."""
    return lapack.dtrtri(factor, lower=True)[0] if factor.size else factor


def unit_diagonal(matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Rescale symmetric matrices to a unit diagonal; also give the scales."""
    scale = np.sqrt(np.abs(matrix.diagonal(axis1=-2, axis2=-1)))
    scale[scale == 0] = 1.0
    return matrix / scale[..., None] / scale[..., None, :], scale


def invert(matrix: FloatArray) -> FloatArray:
    """Invert one symmetric matrix or a stack of them; a singular one gives NaN."""
    scaled, scale = unit_diagonal(matrix)
    try:
        return np.linalg.inv(scaled) / scale[..., None] / scale[..., None, :]
    except np.linalg.LinAlgError:
        if matrix.ndim == 2:
            return np.full_like(matrix, np.nan)
        return np.array([invert(one) for one in matrix])


def relative_eigen(matrix: FloatArray, metric: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Give the eigenvalues of symmetric matrices relative to semidefinite ones, and their axes."""
    if matrix.ndim == 3 and len(matrix) == 1:
        values, axes = relative_eigen(matrix[0], metric[0])
        return values[None], axes[None]
    if matrix.ndim == 2:
        values, axes, info = lapack.dsygv(matrix, metric)
        if not info:
            return values, axes
    scaled, scale = unit_diagonal(metric)
    frame = _inverse_roots(scaled) / scale[..., None]
    values, axes = np.linalg.eigh(np.nan_to_num(frame.swapaxes(-1, -2) @ matrix @ frame))
    return values, frame @ axes


def _inverse_roots(matrices: FloatArray) -> FloatArray:
    """Orthonormalise the axes in metrics with a unit diagonal, by Gram and Schmidt's method."""
    frame = np.zeros(matrices.shape)
    for number in range(matrices.shape[-1]):
        shares = matrices[..., number, None, :] @ frame
        length = np.sqrt(np.maximum(1 - (shares * shares).sum(axis=-1), 1e-14))
        frame[..., number] = -(frame * shares).sum(axis=-1) / length
        frame[..., number, number] = 1 / length[..., 0]
    return frame


def singular_direction(matrix: FloatArray) -> FloatArray | None:
    """Give a direction in which a semidefinite matrix vanishes, in units of its diagonal."""
    if not matrix.size or not np.isfinite(matrix).all():
        return None
    values, vectors = np.linalg.eigh(unit_diagonal(matrix)[0])
    return vectors[:, 0] if values[0] < 1e-13 else None


def independent_columns(matrix: FloatArray, tolerance: float = RANK_TOLERANCE) -> list[int]:
    """List the columns that are not combinations of earlier ones."""
    kept: list[int] = []
    basis = np.zeros((len(matrix), min(matrix.shape)))
    for position, column in enumerate(matrix.T):
        used = basis[:, : len(kept)]
        own = column - used @ (used.T @ column)
        own -= used @ (used.T @ own)
        length = np.linalg.norm(own)
        if len(kept) < len(matrix) and length > tolerance * np.linalg.norm(column):
            basis[:, len(kept)] = own / length
            kept.append(position)
    return kept


def triangular_factor(variables: FloatArray, weights: FloatArray | None = None) -> FloatArray:
    """Give the R of a QR decomposition of the weighted observations, a block at a time."""
    factor = np.zeros((0, len(variables)))
    for rows in row_blocks(variables.shape[1], len(variables)):
        block = variables[:, rows]
        if weights is not None:
            block = block * np.sqrt(weights[rows])
        factor = np.asarray(np.linalg.qr(np.vstack([factor, block.T]), mode="r"))
    return factor


@dataclass(frozen=True)
class Whitening:
    """A change of basis: ``basis @ variables[kept]`` has the identity as its mean square.

    ``dependent`` maps each variable left out to the kept ones that it is made of.
    """

    kept: list[int]
    basis: FloatArray
    dependent: dict[int, list[int]]

    def overwrite(self, variables: FloatArray) -> FloatArray:
        """Apply the change of basis in the memory of its argument."""
        kept = self.kept if self.dependent else slice(None)
        result = variables[: len(self.kept)]
        for rows in row_blocks(variables.shape[1], 2 * len(variables)):
            result[:, rows] = self.basis @ variables[kept, rows]
        return result


def whiten(
    variables: FloatArray, weights: FloatArray | None = None, tolerance: float = RANK_TOLERANCE
) -> Whitening:
    """Find an orthonormal basis for the variables, leaving out the later of dependent ones."""
    root_total = np.sqrt(variables.shape[1] if weights is None else weights.sum())
    gram = cross(variables, variables, weights)
    lower = cholesky(gram)
    if lower is not None and (lower.diagonal() > _WELL_CONDITIONED * gram.diagonal() ** 0.5).all():
        return Whitening(list(range(len(gram))), invert_lower(lower) * root_total, {})
    factor = triangular_factor(variables, weights)
    kept = independent_columns(factor, tolerance)
    orthogonal, upper = np.linalg.qr(factor[:, kept])
    signs = np.sign(upper.diagonal())
    inverse = invert_lower(upper.T)
    lengths = np.linalg.norm(factor, axis=0)
    dependent = {}
    for position in sorted(set(range(len(gram))) - set(kept)):
        shares = np.abs(factor[:, position] @ orthogonal @ inverse) * lengths[kept]
        dependent[position] = [kept[i] for i in np.flatnonzero(shares > 1e-7 * lengths[position])]
    return Whitening(kept, signs[:, None] * inverse * root_total, dependent)


def pivot_columns(rows: FloatArray) -> list[int]:
    """Choose the coordinates in which independent linear equations are best solved."""
    scaled = rows / np.abs(rows).max(axis=1, keepdims=True)
    return sorted((lapack.dgeqp3(scaled)[1][: len(rows)] - 1).tolist())


def null_basis(rows: FloatArray) -> FloatArray:
    """Span the directions that leave independent linear equations unchanged.

    Elimination, unlike a rotation, keeps coordinates with unlike units apart, and leaves a
    coordinate that is fixed outright exactly where it is.
    """
    basis = np.eye(rows.shape[1])
    if not len(rows):
        return basis
    pivots = pivot_columns(rows)
    free = [position for position in range(len(basis)) if position not in pivots]
    basis = basis[:, free]
    basis[pivots] = -np.linalg.solve(rows[:, pivots], rows[:, free])
    return basis
