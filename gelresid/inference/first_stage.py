"""The strength of the instruments."""

import numpy as np
import pandas as pd
from scipy import special

from gelresid.estimation.asymptotics import quadratic
from gelresid.estimation.fit import Fit
from gelresid.exceptions import UnsupportedError
from gelresid.moments.blocks import Instrumented
from gelresid.moments.gradient import Gradient
from gelresid.moments.problem import Problem
from gelresid.numerics import linalg
from gelresid.numerics.arrays import FloatArray

COLUMNS = ["partial_r2", "f_statistic", "df", "pvalue"]


def _regress(
    responses: FloatArray, regressors: FloatArray, probs: FloatArray | float
) -> FloatArray:
    """Give a row of least-squares coefficients for each response, in any units."""
    root = np.sqrt(probs)
    scale = np.linalg.norm(regressors * root, axis=1)
    scale[scale == 0] = 1.0
    design = (regressors * root).T / scale
    return np.linalg.lstsq(design, (responses * root).T, rcond=None)[0].T / scale


def with_first_stages(problem: Problem) -> list[Instrumented]:
    """List the equations whose instruments are all columns of their own rows."""
    blocks = problem.equation_blocks if problem.has_first_stage else []
    generated = {block.equation for block in blocks if isinstance(block, Gradient)}
    return [b for b in blocks if isinstance(b, Instrumented) and b.equation not in generated]


def first_stage(fit: Fit) -> pd.DataFrame:
    """Regress each endogenous regressor, or derivative of the residual, on the instruments.

    For a parameter that enters nonlinearly the F is conditional on the other parameters, in the
    manner of Sanderson and Windmeijer.
    """
    equations = with_first_stages(fit.problem)
    if not fit.problem.has_first_stage:
        raise UnsupportedError(
            "A system of differences and levels has no single first stage. Look at that of "
            "dynamic='difference', or compare robust_conf_set() with conf_int()."
        )
    if not equations:
        raise UnsupportedError(
            "A first stage needs a formula with columns as its instruments. For other moments, "
            "judge identification by comparing robust_conf_set() with conf_int()."
        )
    rows = [row for equation in equations for row in _strengths(fit, equation).items()]
    table = pd.DataFrame([row for _, row in rows], [name for name, _ in rows], COLUMNS)
    return table.astype(float).astype({"df": int})


def _strengths(fit: Fit, equation: Instrumented) -> dict[str, list[float]]:
    sampling, parameters = fit.sampling, fit.problem.parameters
    equation = equation if equation.quantile is None else equation.with_score(None)
    free = [
        i for i in sorted(equation.positions) if i not in fit.region.fixed and i not in fit.held
    ]
    expansion, instruments = equation.expression.at(fit.params), equation.instruments
    regressors = linalg.invert_lower(parameters.basis.T)[free] @ expansion.gradient
    probs, curved = sampling.base_probs, np.isin(free, sorted(equation.curved(fit.params)))
    if fit.orthogonalised and curved.any():
        # Other units add a multiple of the residual to these derivatives.
        shares = _regress(
            regressors[curved], np.vstack([expansion.values, regressors[~curved]]), probs
        )
        regressors[curved] -= shares[:, :1] * expansion.values
    bare = equation.times(np.ones(len(probs)))
    projections = bare.cross(probs, regressors).T @ linalg.invert(bare.cross(probs))
    errors = regressors - projections @ instruments
    exogenous = errors**2 @ probs <= 1e-20 * (regressors**2 @ probs)
    rows = {}
    for i in np.flatnonzero(~exogenous):
        if not fit.convergence.converged:
            df = equation.width - (len(free) - 1 if curved[i] else exogenous.sum())
            rows[parameters.names[free[i]]] = [np.nan, np.nan, df, np.nan]
            continue
        given, error = exogenous, errors[i]
        if curved[i]:
            # Other units mix the other derivatives into this one, so it is taken net of them.
            given = np.arange(len(free)) != i
            error = error - _regress(projections[[i]], projections[given], 1.0)[0] @ errors[given]
        # The instruments are orthonormal, so the excluded ones span what the given ones leave.
        excluded = np.linalg.qr(projections[given].T, mode="complete")[0][:, given.sum() :]
        coefficients, df = projections[i] @ excluded, excluded.shape[1]
        scores = fit.problem.in_units(equation.times(error)).cross(fit.plain_probs)
        variance = excluded.T @ scores @ excluded / sampling.effective_size
        variance /= (fit.plain_probs @ sampling.extents) ** 2
        wald, explained = (
            float(quadratic(linalg.invert(variance), coefficients)),
            coefficients @ coefficients,
        )
        strength = [explained / (explained + error**2 @ probs), wald / df if df else np.nan]
        rows[parameters.names[free[i]]] = [*strength, df, special.chdtrc(df, wald)]
    return rows
