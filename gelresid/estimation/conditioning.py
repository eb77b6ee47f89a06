"""Preparation of the moments at a preliminary estimate: their basis, and their rank."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gelresid import checks
from gelresid.data.columns import require_finite
from gelresid.estimation.notes import Note
from gelresid.exceptions import DataError, GELError, IdentificationWarning
from gelresid.formula.indexes import describe_dependence
from gelresid.moments.instruments import involved
from gelresid.moments.problem import Problem
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

# Least eigenvalues of the moments' correlations, at which they are whitened, and whitened anew.
_COLLINEAR, _DRIFTED = 1e-4, 1e-6


def _row_values(problem: Problem, params: FloatArray) -> FloatArray:
    with np.errstate(all="ignore"):
        return problem.rows(params).values


def rebased(problem: Problem, params: FloatArray, kept: Sequence[int]) -> Problem:
    """Keep some moments, and give them one size at some parameters; collinear ones are whitened."""
    if problem.instrumental or not problem.names:
        return problem
    if len(kept) < len(problem.names):
        problem = problem.without([i for i in range(len(problem.names)) if i not in kept])
    whitening = linalg.whiten(_row_values(problem, params), problem.sampling.row_weights)
    if whitening.dependent:
        return problem
    factor = linalg.invert_lower(whitening.basis)
    scaled, sizes = linalg.unit_diagonal(factor @ factor.T)
    if np.linalg.eigvalsh(scaled)[0] > _COLLINEAR:
        # Moments that are mixed lose digits when the parameters change their relative sizes.
        mixing = np.eye(len(sizes)) if problem.mixing is None else problem.mixing
        return replace(
            problem, basis=problem.basis / sizes[:, None], mixing=mixing / sizes[:, None]
        )
    return problem.keeping(range(len(problem.names)), whitening.basis @ problem.basis)


def condition(problem: Problem, params: FloatArray) -> tuple[Problem, list[Note]]:
    """Drop the moments that repeat others whatever the parameters, and rebase the rest."""
    if problem.instrumental or not problem.names:
        return problem, []
    values = _row_values(problem, params)
    for name, moment in zip(problem.names, values, strict=True):
        remedy = "Check the data, and start from parameters at which it is defined."
        require_finite(moment, f"The moment {name!r} at the starting values", remedy)
    whitening = linalg.whiten(values)
    if whitening.dependent:
        shift = 0.1 * np.cos(np.arange(1.0, len(params) + 1)) * np.where(params == 0, 1.0, params)
        try:
            values = np.hstack([values, np.nan_to_num(_row_values(problem, params + shift))])
        except GELError:
            values = _row_values(problem, params)
        whitening = linalg.whiten(np.linalg.solve(problem.basis, values))
    findings = []
    if whitening.dependent:
        message = (
            f"Redundant moments were dropped: {describe_dependence(whitening, problem.names)}. "
            "The degrees of freedom count those that remain."
        )
        findings.append(Note(message, IdentificationWarning))
    return rebased(problem, params, whitening.kept), findings


def has_drifted(problem: Problem, omega: FloatArray) -> bool:
    """Tell whether moments that were prepared at the start now differ in size, or are collinear."""
    if problem.mixing is None or not np.isfinite(omega).all():
        return False
    scaled, sizes = linalg.unit_diagonal(omega)
    return bool(min(np.linalg.eigvalsh(scaled)[0], (sizes.min() / sizes.max()) ** 2) < _DRIFTED)


def require_full_rank(problem: Problem, omega: FloatArray) -> None:
    """Refuse moments of which a combination is zero in every unit."""
    if not omega.size or not np.isfinite(omega).all():
        return
    # Instruments share one scale, so among them a vanishing moment shows without rescaling.
    scale = np.ones(len(omega)) if problem.instrumental else linalg.unit_diagonal(omega)[1]
    values, vectors = np.linalg.eigh(omega / scale / scale[:, None])
    if values[0] > 1e-15 * values[-1]:
        return
    names = involved(vectors[:, 0] / scale, problem.basis, problem.names)
    unit = "cluster" if problem.sampling.clustered else "row"
    raise DataError(
        f"The moment of {checks.listing(names)} is zero in every {unit} at the solution, or a "
        f"combination of these is. That happens when a dummy picks out a single {unit}, or rows "
        "that the model fits exactly. Remove the term, or merge its level with another."
    )
