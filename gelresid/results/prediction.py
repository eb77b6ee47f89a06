"""The outcome's distribution or quantile in new rows, as the user holds it."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from gelresid import checks, limits
from gelresid.curves import read_levels, read_points
from gelresid.display import Card, number
from gelresid.exceptions import UnsupportedError
from gelresid.numerics.arrays import FloatArray
from gelresid.prediction.fan import fan_along
from gelresid.prediction.rows import PredictedRows, QuantileRows, SmearedRows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Prediction(Card):
    """The distribution of the outcome in each of some rows, on the outcome's own scale.

    Every table has the index of the new rows, with NaN in a row that lacks a value. Standard errors
    count the error in the parameters and in the residuals' distribution.

    After a quantile regression it is that one quantile, with delta-method errors. The members that
    need the rest of the distribution, the mean among them, raise :class:`UnsupportedError`.

    Attributes
    ----------
    outcome : str
        What is predicted.
    quantile_level : float or None
        After a quantile regression, the level of the outcome's quantile.

    Examples
    --------
    >>> from gelresid import GELModel, datasets
    >>> res = GELModel("log(wage) ~ educ", datasets.load("mroz")).fit()
    >>> res.get_prediction({"educ": [12, 16]}).predicted_mean.round(2).tolist()
    [3.76, 5.81]
    """

    def __init__(
        self, rows: PredictedRows, index: pd.Index, notes: dict[str, str], has_errors: bool = True
    ) -> None:
        self._rows, self._index, self._notes = rows, index, notes
        self._known = 1.0 if has_errors else np.nan
        self.outcome = rows.outcome.label
        self.quantile_level = rows.quantile.level if isinstance(rows, QuantileRows) else None
        self._kind = "mean" if self.quantile_level is None else "quantile"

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

    def _smeared(self, wanted: str) -> SmearedRows:
        """Give the rows, if their whole distribution is known."""
        if isinstance(self._rows, QuantileRows):
            raise UnsupportedError(
                f"This fit gives the {self._rows.quantile.name} of {self.outcome!r}, which is in "
                f"predicted and se, and not its {wanted}. Trace the distribution with "
                f"fit_quantiles(), or for the {wanted} fit the model without quantile=."
            )
        return self._rows

    @property
    def predicted(self) -> pd.Series:
        """What the model fits: the outcome's mean, or after a quantile regression its quantile."""
        return self._series(self._rows.predicted[0], self._kind)

    @property
    def se(self) -> pd.Series:
        """The standard errors of ``predicted``."""
        return self._series(self._rows.predicted[1] * self._known, f"{self._kind}_se")

    @property
    def predicted_mean(self) -> pd.Series:
        """The mean of the outcomes that each row would have with each of the residuals."""
        return self._series(self._smeared("mean").predicted[0], "mean")

    @property
    def se_mean(self) -> pd.Series:
        """The standard errors of ``predicted_mean``."""
        return self._series(self._smeared("mean").predicted[1] * self._known, "mean_se")

    @property
    def n_outside(self) -> pd.Series:
        """For each row, how many residuals lie outside the range of its transformation.

        A quantile regression uses a single residual, zero, so its counts are 0 or 1.
        """
        return self._series(self._rows.outside, "n_outside")

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Give confidence intervals for ``predicted``, or prediction intervals for a new outcome.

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
            ends = self._rows.quantiles(np.array([tail, 1 - tail]))
        else:
            values, errors = self._rows.predicted
            ends = values + np.outer([1, -1], special.ndtri(tail) * errors * self._known)
        return self._frame(ends, ["lower", "upper"])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the means with both kinds of interval, or the quantiles with theirs.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            With statsmodels' columns: ``mean``, ``mean_se``, ``mean_ci_lower``, ``mean_ci_upper``,
            ``obs_ci_lower`` and ``obs_ci_upper``. After a quantile regression they are
            ``quantile``, ``quantile_se``, ``quantile_ci_lower`` and ``quantile_ci_upper``.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("log(wage) ~ educ", datasets.load("mroz")).fit()
        >>> res.get_prediction({"educ": [12]}).summary_frame().round(1).iloc[0].tolist()
        [3.8, 0.1, 3.5, 4.0, 0.6, 9.4]
        """
        table = pd.concat([self.predicted, self.se], axis=1)
        for kind in ("mean", "obs") if self._kind == "mean" else (self._kind,):
            ends = self.conf_int(kind == "obs", alpha).to_numpy()
            table[[f"{kind}_ci_lower", f"{kind}_ci_upper"]] = ends
        return table

    def quantile(self, q: ArrayLike) -> pd.DataFrame:
        """Give quantiles of the outcome.

        Parameters
        ----------
        q : float or list of float
            Levels between 0 and 1; after a quantile regression, only ``quantile_level``.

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
        return self._frame(self._rows.quantiles(levels), levels)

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
        return self._frame(self._rows.quantile_errors(levels) * self._known, levels)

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
        return self._frame(self._smeared("distribution").cdf.cdf(points), points)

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
        return (
            self._frame(self._smeared("distribution").cdf.curve_errors(points), points)
            * self._known
        )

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
        return self._frame(self._smeared("density").density.density(points), points)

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
        return (
            self._frame(self._smeared("density").density.curve_errors(points), points) * self._known
        )

    def plot(
        self,
        x: str | None = None,
        ax: "Axes | None" = None,
        *,
        levels: float | Iterable[float] | None = None,
    ) -> "Axes":
        """Draw a fan chart: the median, the mean and prediction intervals along one regressor.

        The regressor runs over its range in these rows, and each other variable is held at its
        median or commonest level in them. After a quantile regression the chart has that quantile
        alone, with pointwise confidence intervals.

        Parameters
        ----------
        x : str, optional
            The regressor; by default, the first that varies, with numbers before factors.
        ax : Axes, optional
        levels : float or list of float, optional
            The intervals' probabilities: by default 0.5, 0.8 and 0.95, or for a quantile 0.95.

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
        facts, shown = {"rows": f"{len(self._index):,}"}, self.summary_frame().iloc[:5]
        title, span = self.outcome, "95%"
        if isinstance(self._rows, QuantileRows):
            title, span = f"the {self._rows.quantile.name} of {title}", "95% confidence interval"
        for place, (label, value, error, *_, low, high) in enumerate(shown.itertuples()):
            found = f"{self._kind} {number(value)} ({number(error)})"
            found += f", {span} from {number(low)} to {number(high)}" * (not np.isnan(low))
            known = place in self._rows.places
            facts[f"{label}{' ' * (place + 1)}"] = found if known else "a value is missing"
        if len(self._index) > len(shown):
            facts["..."] = f"{len(self._index) - len(shown):,} more in summary_frame()"
        return f"Prediction of {title}", facts | self._notes
