"""The outcome's distribution in new rows, as the user holds it."""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from gelresid import checks, limits
from gelresid.curves import read_levels, read_points
from gelresid.display import Card, number
from gelresid.numerics.arrays import FloatArray
from gelresid.prediction.fan import fan_along
from gelresid.prediction.rows import PredictedRows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Prediction(Card):
    """The distribution of the outcome in each of some rows, on the outcome's own scale.

    Every table has the index of the new rows, with NaN in a row that lacks a value. Standard errors
    count the error in the parameters and in the residuals' distribution.

    Attributes
    ----------
    outcome : str
        What is predicted.

    Examples
    --------
    >>> from gelresid import GELModel, datasets
    >>> res = GELModel("log(wage) ~ educ", datasets.load("mroz")).fit()
    >>> res.get_prediction({"educ": [12, 16]}).predicted_mean.round(2).tolist()
    [3.76, 5.81]
    """

    def __init__(self, rows: PredictedRows, index: pd.Index, notes: dict[str, str]) -> None:
        self._rows, self._index, self._notes = rows, index, notes
        self.outcome = rows.outcome.label

    def _frame(self, values: FloatArray, labels: ArrayLike) -> pd.DataFrame:
        """Lay out values that have a column for each complete row."""
        table = np.full((len(self._index), len(values)), np.nan)
        table[self._rows.places] = values.T
        return pd.DataFrame(table, self._index.copy(), pd.Index(labels))

    def _series(self, values: FloatArray, name: str) -> pd.Series:
        return self._frame(values[None], [name])[name]

    def _checked(self, values: FloatArray) -> FloatArray:
        remedy = "Ask for fewer rows or values at a time."
        limits.check_count(
            values.size * len(self._index), limits.MAX_POINTS, "A table's size", remedy
        )
        return values

    @cached_property
    def _means(self) -> FloatArray:
        return self._rows.means()

    @property
    def predicted_mean(self) -> pd.Series:
        """The mean of the outcomes that each row would have with each of the residuals."""
        return self._series(self._means[0], "mean")

    @property
    def se_mean(self) -> pd.Series:
        """The standard errors of ``predicted_mean``."""
        return self._series(self._means[1], "mean_se")

    @property
    def n_outside(self) -> pd.Series:
        """For each row, how many residuals lie outside the range of its transformation."""
        return self._series(self._rows.outside, "n_outside")

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Give confidence intervals for the mean, or prediction intervals for a new outcome.

        Parameters
        ----------
        obs : bool
            Give the outcome's quantiles at ``alpha/2`` and ``1 - alpha/2``.
        alpha : float

        Returns
        -------
        DataFrame
            With columns ``lower`` and ``upper``.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("log(wage) ~ educ", datasets.load("mroz")).fit()
        >>> res.get_prediction({"educ": [12]}).conf_int(obs=True).round(1).to_numpy()
        array([[0.6, 9.4]])
        """
        tail = checks.level(alpha) / 2
        if checks.flag(obs, "obs"):
            ends = self._rows.cdf.quantiles(np.array([tail, 1 - tail]))
        else:
            ends = self._means[0] + np.outer([1, -1], special.ndtri(tail) * self._means[1])
        return self._frame(ends, ["lower", "upper"])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the means with both kinds of interval.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            With statsmodels' columns: ``mean``, ``mean_se``, ``mean_ci_lower``, ``mean_ci_upper``,
            ``obs_ci_lower`` and ``obs_ci_upper``.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("log(wage) ~ educ", datasets.load("mroz")).fit()
        >>> res.get_prediction({"educ": [12]}).summary_frame().round(1).iloc[0].tolist()
        [3.8, 0.1, 3.5, 4.0, 0.6, 9.4]
        """
        table = self._frame(self._means, ["mean", "mean_se"])
        for kind in ("mean", "obs"):
            ends = self.conf_int(kind == "obs", alpha).to_numpy()
            table[[f"{kind}_ci_lower", f"{kind}_ci_upper"]] = ends
        return table

    def quantile(self, q: ArrayLike) -> pd.DataFrame:
        """Give quantiles of the outcome.

        Parameters
        ----------
        q : float or list of float
            Levels between 0 and 1.

        Returns
        -------
        DataFrame
            With a column for each level.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("log(wage) ~ educ", datasets.load("mroz")).fit()
        >>> res.get_prediction({"educ": [12]}).quantile([0.5, 0.9]).round(1).to_numpy()
        array([[3.3, 6.1]])
        """
        levels = self._checked(read_levels(q).ravel())
        return self._frame(self._rows.cdf.quantiles(levels), levels)

    def quantile_se(self, q: ArrayLike) -> pd.DataFrame:
        """Give the standard errors of :meth:`quantile`.

        Parameters
        ----------
        q : float or list of float

        Returns
        -------
        DataFrame
            NaN where the quantile is at an end of the outcome's range, or at an atom.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("log(wage) ~ educ", datasets.load("mroz")).fit()
        >>> res.get_prediction({"educ": [12]}).quantile_se(0.5).round(2).to_numpy()
        array([[0.1]])
        """
        levels = self._checked(read_levels(q).ravel())
        return self._frame(self._rows.cdf.quantile_errors(levels), levels)

    def cdf(self, y: ArrayLike) -> pd.DataFrame:
        """Give the probability that the outcome is at most some values.

        Parameters
        ----------
        y : float or list of float

        Returns
        -------
        DataFrame
            With a column for each value.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("log(wage) ~ educ", datasets.load("mroz")).fit()
        >>> res.get_prediction({"educ": [12]}).cdf([0, 3]).round(2).to_numpy()
        array([[0.  , 0.43]])
        """
        points = self._checked(read_points(y, "y"))
        return self._frame(self._rows.cdf.cdf(points), points)

    def cdf_se(self, y: ArrayLike) -> pd.DataFrame:
        """Give the standard errors of :meth:`cdf`.

        Parameters
        ----------
        y : float or list of float

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("log(wage) ~ educ", datasets.load("mroz")).fit()
        >>> res.get_prediction({"educ": [12]}).cdf_se(3).round(2).to_numpy()
        array([[0.02]])
        """
        points = self._checked(read_points(y, "y"))
        return self._frame(self._rows.cdf.curve_errors(points), points)

    def density(self, y: ArrayLike) -> pd.DataFrame:
        """Give the outcome's density at some values.

        Parameters
        ----------
        y : float or list of float

        Returns
        -------
        DataFrame
            With a column for each value.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("log(wage) ~ educ", datasets.load("mroz")).fit()
        >>> res.get_prediction({"educ": [12]}).density([4, 10]).round(2).to_numpy()
        array([[0.18, 0.  ]])
        """
        points = self._checked(read_points(y, "y"))
        return self._frame(self._rows.density.density(points), points)

    def density_se(self, y: ArrayLike) -> pd.DataFrame:
        """Give the standard errors of :meth:`density`, which leave out its smoothing bias.

        Parameters
        ----------
        y : float or list of float

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("log(wage) ~ educ", datasets.load("mroz")).fit()
        >>> res.get_prediction({"educ": [12]}).density_se(4).round(2).to_numpy()
        array([[0.01]])
        """
        points = self._checked(read_points(y, "y"))
        return self._frame(self._rows.density.curve_errors(points), points)

    def plot(
        self,
        x: str | None = None,
        ax: "Axes | None" = None,
        *,
        levels: float | Iterable[float] = (0.5, 0.8, 0.95),
    ) -> "Axes":
        """Draw a fan chart: the median, the mean and prediction intervals along one regressor.

        The regressor runs over its range in these rows, and each other variable is held at its
        median or commonest level in them.

        Parameters
        ----------
        x : str, optional
            The regressor; by default, the first that varies, with numbers before factors.
        ax : Axes, optional
        levels : float or list of float
            The intervals' probabilities.

        Returns
        -------
        Axes

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("log(wage) ~ educ", datasets.load("mroz")).fit()
        >>> res.get_prediction().plot("educ").get_ylabel()
        'wage'
        """
        from gelresid.report.fan import draw_fan

        return draw_fan(ax, fan_along(self._rows, x, levels))

    def _card(self) -> tuple[str, dict[str, str]]:
        facts = {"rows": f"{len(self._index):,}"}
        shown = self.summary_frame().iloc[:5]
        for place, (label, mean, error, _, _, low, high) in enumerate(shown.itertuples()):
            found = (
                f"mean {number(mean)} ({number(error)}), 95% from {number(low)} to {number(high)}"
            )
            facts[f"{label}{' ' * (place + 1)}"] = "a value is missing" if np.isnan(low) else found
        if len(self._index) > len(shown):
            facts["..."] = f"{len(self._index) - len(shown):,} more in summary_frame()"
        return f"Prediction of {self.outcome}", facts | self._notes
