"""The strength of the instruments."""

import numpy as np
import pandas as pd
from scipy import special

from gelresid.estimation.asymptotics import quadratic
from gelresid.estimation.fit import Fit
from gelresid.exceptions import UnsupportedError
from gelresid.moments.blocks import Instrumented
from gelresid.numerics import linalg

COLUMNS = ["partial_r2", "f_statistic", "df", "pvalue"]


def first_stage(fit: Fit) -> pd.DataFrame:
    """Regress each endogenous regressor, or derivative of the residual, on the instruments."""
    sampling, parameters = fit.sampling, fit.problem.parameters
    equation = next((b for b in fit.problem.parts if isinstance(b, Instrumented)), None)
    if equation is None:
        raise UnsupportedError(
            "A first stage needs a formula with instruments. For other moments, judge "
            "identification by comparing robust_conf_set() with conf_int()."
        )
    free = [
        i for i in sorted(equation.positions) if i not in fit.region.fixed and i not in fit.held
    ]
    gradient = equation.expression.at(fit.params).gradient
    regressors = linalg.invert_lower(parameters.basis.T)[free] @ gradient
    instruments, probs = equation.instruments, sampling.base_probs
    projections = linalg.cross(regressors, instruments, probs)
    projections = projections @ linalg.invert(linalg.cross(instruments, instruments, probs))
    errors = regressors - projections @ instruments
    unexplained = errors**2 @ probs
    exogenous = unexplained <= 1e-20 * (regressors**2 @ probs)
    # The instruments are orthonormal, so the excluded ones span what the exogenous leave.
    excluded = np.linalg.qr(projections[exogenous].T, mode="complete")[0][:, exogenous.sum() :]
    rows = {}
    for i in np.flatnonzero(~exogenous):
        coefficients, df = projections[i] @ excluded, excluded.shape[1]
        scores = sampling.to_units((excluded.T @ instruments) * errors[i])
        variance = linalg.cross(scores, scores, fit.plain_probs) / sampling.effective_size
        variance /= (fit.plain_probs @ sampling.extents) ** 2
        wald, explained = (
            float(quadratic(linalg.invert(variance), coefficients)),
            coefficients @ coefficients,
        )
        strength = [explained / (explained + unexplained[i]), wald / df if df else np.nan]
        rows[parameters.names[free[i]]] = [*strength, df, special.chdtrc(df, wald)]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS)
    return table.astype(float).astype({"df": int})
