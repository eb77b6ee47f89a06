"""Refusals of models whose moments do not determine their parameters."""

import numpy as np

from gelresid import checks
from gelresid.estimation.carriers import CUE
from gelresid.estimation.constraints import Constraints
from gelresid.estimation.flatness import flat_parameters
from gelresid.estimation.minimise import minimise_one
from gelresid.estimation.objectives import GELObjective
from gelresid.estimation.runs import Runs
from gelresid.exceptions import DataError, IdentificationError
from gelresid.moments.blocks import Instrumented
from gelresid.moments.problem import Problem
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray


def require_relevant(problem: Problem, region: Constraints) -> None:
    """Refuse a linear model in which some regressors are uncorrelated with every instrument."""
    if not problem.is_linear_iv or not region.n_free:
        return
    block, weights = problem.parts[0], problem.sampling.base_probs
    assert isinstance(block, Instrumented)
    moments, directions = block.at(problem.parameters.start), region.directions
    own = np.ones(len(directions))
    named = moments.gradient[problem.parameters.n_design :]
    own[problem.parameters.n_design :] = np.sqrt(named**2 @ weights)
    scale = np.linalg.norm(own[:, None] * directions, axis=0)
    scale[scale == 0] = 1.0
    _, values, vectors = np.linalg.svd(block.mean_jacobian(weights) @ directions / scale)
    if values[-1] < 1e-9:
        raise unidentified(problem, directions @ (vectors[-1] / scale), own + (own == 0))


def require_each_equation(problem: Problem, region: Constraints) -> None:
    """Refuse a system in which an equation has more parameters of its own than instruments."""
    for name, blocks in problem.equations.items():
        others = [b.positions for b in problem.parts if not any(b is mine for mine in blocks)]
        own, width = blocks[0].positions.difference(*others), sum(b.width for b in blocks)
        held = [i for i in range(len(problem.parameters.names)) if i not in own]
        count = region.linear_part.directions_holding(held).shape[1] - len(region.nonlinear)
        if count > width:
            raise IdentificationError(
                f"The equation {name!r} is not identified: it has "
                f"{checks.counted(count, 'free parameter')} of its own, but only "
                f"{checks.counted(width, 'instrument')}. Add instruments that it excludes, "
                "or restrictions that tie it to another equation."
            )


def require_distinct(problem: Problem, params: FloatArray) -> None:
    """Refuse a system in which some residuals add up to zero."""
    residuals = np.array([own[0].expression.values(params) for own in problem.equations.values()])
    products = linalg.cross(residuals, residuals, problem.sampling.base_probs)
    if np.isfinite(products).all() and (mix := linalg.singular_direction(products)) is not None:
        names = [
            name for name, part in zip(problem.equations, mix, strict=True) if abs(part) > 1e-4
        ]
        raise IdentificationError(
            f"The residuals of {checks.listing(names)} are linearly dependent, as those of shares "
            "that add up to one are. Drop one of these equations."
        ) from None


def require_imperfect_fit(problem: Problem, params: FloatArray) -> None:
    """Refuse residuals that are only rounding, which leave nothing to weight."""
    with np.errstate(all="ignore"):
        exact = any(block.fits_exactly(params) for block in problem.parts)
    if exact:
        raise DataError(
            "The residuals are all zero: the response is constant, or the model fits it "
            "perfectly. Check that the left side varies and is not also among the regressors."
        )


def names_along(problem: Problem, directions: FloatArray, scale: FloatArray) -> list[str]:
    """Name the parameters that move along any of some directions, given one a row."""
    basis = problem.parameters.basis
    shares = np.abs(directions @ basis.T) / (np.abs(basis) @ (1 / scale))
    moving = (shares > 1e-4 * shares.max(axis=1, keepdims=True)).any(axis=0)
    return [problem.parameters.names[i] for i in np.flatnonzero(moving)]


def unidentified(problem: Problem, direction: FloatArray, scale: FloatArray) -> Exception:
    """Name the parameters in a direction along which the moments do not change."""
    names = names_along(problem, direction[None], scale)
    return IdentificationError(
        f"The moments do not determine {checks.listing(names)}: they stay the same when "
        f"{'it changes' if len(names) == 1 else 'these change together'}. Use instruments that are "
        "correlated with each regressor, or hold a parameter with fit(fixed=...)."
        + " If the model is identified, try other starting values."
        * (not problem.is_linear_iv)
    )


def _singular(run: Runs, directions: FloatArray) -> FloatArray | None:
    information = directions.T @ run.information @ directions
    vector = linalg.singular_direction(information)
    return None if vector is None else directions @ (vector / linalg.unit_diagonal(information)[1])


def require_identified(run: Runs, problem: Problem, region: Constraints, start: FloatArray) -> bool:
    """Refuse a model whose Jacobian lacks rank everywhere; say whether it has it at this run."""
    if problem.is_linear_iv or not region.n_free:
        return True
    tangent = region.at(run.params)
    held = flat_parameters(run, problem, region) if run.converged else []
    real = [i for i in held if run.hessian[i, i] > 0]
    if (
        _singular(
            run, tangent.on_bounds(region.active(run.params, run.step)).directions_holding(real)
        )
        is None
    ):
        return True
    shift = 0.03 * np.cos(np.arange(1.0, len(start) + 1)) * np.where(start == 0, 1.0, start)
    elsewhere = minimise_one(
        GELObjective(problem, CUE), region, region.enter(start + shift), 0, 0.0
    )
    if elsewhere is None:
        return False
    if (lost := _singular(elsewhere, region.at(elsewhere.params).directions)) is not None:
        scale = linalg.unit_diagonal(elsewhere.information)[1]
        raise unidentified(problem, lost, scale)
    return False
