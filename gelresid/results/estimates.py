"""The members of a result that describe the fit itself."""

from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from gelresid import checks
from gelresid.data.frames import Data
from gelresid.display import Card
from gelresid.estimation.fit import Convergence, Fit
from gelresid.exceptions import ConvergenceWarning, warn
from gelresid.formula.arrays import label_columns
from gelresid.formula.equation import Equation
from gelresid.formula.prediction import check_right_side, predict
from gelresid.inference import wald
from gelresid.moments.specification import BuiltModel

if TYPE_CHECKING:
    from gelresid.model import GELModel


class Estimates(Card):
    """The estimates, the rows and the record of the solver."""

    use_t = False

    def __init__(self, model: "GELModel", built: BuiltModel, fit: Fit) -> None:
        self._model, self._built, self._fit = model, built, fit

    @property
    def model(self) -> "GELModel":
        """The :class:`GELModel` that was fitted."""
        return self._model

    @property
    def method(self) -> str:
        """The short name of the estimator."""
        return self._fit.method.name

    @property
    def cov_type(self) -> str:
        """The kind of covariance matrix."""
        return self._fit.method.cov_type

    # Estimates

    @property
    def _names(self) -> list[str]:
        return list(self._fit.problem.parameters.names)

    def _by_parameter(self, values: ArrayLike) -> pd.Series:
        return pd.Series(
            np.array(values, float), self._fit.problem.parameters.index.view(), copy=False
        )

    @property
    def params(self) -> pd.Series:
        """The estimates, with any fixed parameters."""
        return self._by_parameter(self._fit.estimates)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN if a parameter is fixed, on a bound or flat, or the fit failed."""
        return self._by_parameter(wald.standard_errors(self._fit))

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided normal p-values."""
        return self._by_parameter(2 * special.ndtr(-self.tvalues.abs().to_numpy()))

    @property
    def params_bias(self) -> pd.Series:
        """The estimated bias of order 1/n; subtract it from ``params`` to correct them."""
        return self._by_parameter(wald.params_bias(self._fit))

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance matrix of the estimates, of the kind that ``cov_type`` names.

        Returns
        -------
        DataFrame
            Labelled by parameter. A fixed parameter's row and column are zero, and those of
            any other without a standard error are NaN.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ | motheduc + fatheduc", datasets.load("mroz")).fit()
        >>> round(float(res.cov_params().loc["educ", "educ"]) ** 0.5, 2)
        0.03
        """
        covariance, own = self._fit.covariance.copy(), list(self._fit.problem.cluster_effects)
        covariance[own, :] = covariance[:, own] = np.nan
        return pd.DataFrame(covariance, self._names, self._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give Wald intervals: the estimates plus or minus a normal quantile times ``bse``.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each parameter, with the lower and upper ends in columns 0 and 1.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ | motheduc + fatheduc", datasets.load("mroz")).fit()
        >>> res.conf_int().loc["educ"].round(2).tolist()
        [-0.02, 0.12]
        """
        margin = special.ndtri(1 - checks.level(alpha) / 2) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    # Sizes

    @property
    def nobs(self) -> int:
        """The number of rows used, counting the repeats of frequency weights."""
        return self._fit.sampling.nobs

    @property
    def k_moments(self) -> int:
        """The number of moments, less any that were redundant."""
        return len(self._fit.problem.names)

    @property
    def df_overid(self) -> int:
        """The number of moments less the number of free parameters."""
        return self._fit.df_overid

    @property
    def df_model(self) -> int:
        """The number of free parameters, not counting an intercept."""
        free = [name for i, name in enumerate(self._names) if i not in self._fit.region.fixed]
        return self._fit.region.n_free - ("Intercept" in free)

    @property
    def df_resid(self) -> int:
        """``nobs`` less the number of free parameters and absorbed effects."""
        return self.nobs - self._fit.region.n_free - self._fit.sampling.absorbed

    # Rows

    def _by_row(self, values: ArrayLike, name: str) -> pd.Series:
        return pd.Series(values, self._built.equation.rows.index.copy(), name=name, copy=True)

    def _by_equation(self, compute: Callable[[Equation], pd.Series]) -> pd.Series | pd.DataFrame:
        equation = self._built.equation
        if not equation.members:
            return compute(equation)
        columns = {name: compute(member) for name, member in equation.members.items()}
        index = next(iter(columns.values())).index
        return pd.DataFrame({name: column.to_numpy() for name, column in columns.items()}, index)

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The left side minus the right side; in a system, a column for each equation."""
        fit = self._fit
        return self._by_equation(lambda own: self._by_row(fit.values_of(own.residual), "resid"))

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The right side; in a system, a column for each equation."""
        return self._by_equation(self._fitted)

    def _fitted(self, equation: Equation) -> pd.Series:
        check_right_side(equation)
        return self._by_row(equation.fitted(self._fit.written_params), "fittedvalues")

    @property
    def implied_probs(self) -> pd.Series:
        """The rows' implied probabilities, which sum to one; those of CUE may be negative."""
        return self._by_row(self._fit.row_probs, "implied_probs")

    def predict(self, newdata: Data | ArrayLike | None = None) -> pd.Series | pd.DataFrame:
        """Evaluate the right side on new rows.

        That of a formula such as ``expression ~ 0`` predicts nothing, and gets a warning;
        :meth:`get_prediction` solves such a formula for its outcome.

        Parameters
        ----------
        newdata : DataFrame or dict of arrays, optional
            By default, the fitted rows. Columns are read with the types and levels of the fit,
            and lags are taken among the new rows.

        Returns
        -------
        Series
            With the index of ``newdata``, and NaN in a row that lacks a value. A system gives a
            frame, with a column for each equation.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ | motheduc + fatheduc", datasets.load("mroz")).fit()
        >>> res.predict({"educ": [12, 16]}).round(1).tolist()
        [1.2, 1.4]
        """
        if not self.converged:
            warn("These predictions come from a fit that did not converge.", ConvergenceWarning)
        if newdata is None:
            return self.fittedvalues
        params, rows = self._fit.written_params, self._labelled(newdata)
        return self._by_equation(lambda own: predict(own, params, rows))

    def _labelled(self, newdata: Data | ArrayLike) -> Data:
        names = self._built.specification.exog
        return cast(Data, newdata if names is None else label_columns(newdata, names))

    # Solver

    @property
    def multipliers(self) -> pd.Series:
        """The Lagrange multipliers of your own moments, in the paper's sign."""
        problem = self._fit.problem
        return pd.Series(self._fit.multipliers @ problem.basis, list(problem.names), dtype=float)

    @property
    def converged(self) -> bool:
        """Whether the solution was verified."""
        return self._fit.convergence.converged

    @property
    def convergence(self) -> Convergence:
        """How the inner and outer problems ended."""
        return self._fit.convergence
