"""Marginal effects, as the user holds them."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from gelresid import checks
from gelresid.display import Card, digits_for, number
from gelresid.numerics.arrays import BoolArray
from gelresid.prediction.effects import METHODS, Effect, Effects
from gelresid.prediction.quantile import FittedQuantile

if TYPE_CHECKING:
    from gelresid.report.tables import Summary

# statsmodels' names, with its spelling of the last.
_COLUMNS = ("Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi.")
_TITLES = {
    "dydx": "Marginal effects on",
    "eyex": "Elasticities of",
    "dyex": "Semi-elasticities of",
    "eydx": "Semi-elasticities of",
}


class MarginalEffects(Card):
    """The effects of the variables on the outcome's mean, on the outcome's own scale.

    After a quantile regression they are the effects on that quantile. A variable with two levels is
    listed under its name, and one with more as ``name[T.level]``.

    Attributes
    ----------
    outcome : str
        What the effects are on.
    method : str
        ``"dydx"``, or the kind of elasticity.
    quantile_level : float or None
        After a quantile regression, the level of the outcome's quantile.

    Examples
    --------
    >>> from gelresid import GELModel, datasets
    >>> res = GELModel("log(wage) ~ educ + poly(age, 2)", datasets.load("mroz")).fit()
    >>> res.get_margeff().margeff.round(2).to_dict()
    {'educ': 0.46, 'age': 0.03}
    """

    def __init__(
        self, source: Effects, effects: list[Effect], notes: dict[str, str], lacking: BoolArray
    ) -> None:
        location = source.location
        self.outcome, self.method, self._notes = source.outcome.label, source.method, notes
        self.quantile_level = location.level if isinstance(location, FittedQuantile) else None
        self._title = f"{_TITLES[self.method]} the {location.name} of {self.outcome}"
        self._covariance = location.covariance([effect.average for effect in effects])
        self._covariance[lacking, :] = self._covariance[:, lacking] = np.nan
        self._names = [effect.name for effect in effects]
        self._values = np.array([effect.average.value for effect in effects])
        self._changes = {effect.name: effect.change for effect in effects if effect.change}

    @property
    def margeff(self) -> pd.Series:
        """The effects: derivatives for numbers, and changes from the reference for levels."""
        return pd.Series(self._values, self._names, copy=True)

    @property
    def margeff_se(self) -> pd.Series:
        """Their standard errors, which for a mean include the averaging over rows."""
        return pd.Series(np.sqrt(self._covariance.diagonal().clip(0)), self._names)

    @property
    def margeff_cov(self) -> pd.DataFrame:
        """Their covariance matrix."""
        return pd.DataFrame(self._covariance, self._names, self._names, copy=True)

    @property
    def tvalues(self) -> pd.Series:
        """The effects over their standard errors."""
        return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided normal p-values."""
        return 2 * special.ndtr(-self.tvalues.abs())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give normal confidence intervals.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            With the ends in columns 0 and 1.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("log(wage) ~ educ", datasets.load("mroz")).fit()
        >>> res.get_margeff().conf_int().round(2).to_numpy()
        array([[0.33, 0.58]])
        """
        margin = special.ndtri(1 - checks.level(alpha) / 2) * self.margeff_se
        return pd.DataFrame({0: self.margeff - margin, 1: self.margeff + margin})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the effects with their tests and intervals.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            With the columns of statsmodels' marginal effects.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("log(wage) ~ educ", datasets.load("mroz")).fit()
        >>> res.get_margeff().summary_frame()["Std. Err."].round(2).to_dict()
        {'educ': 0.06}
        """
        ends = self.conf_int(alpha)
        parts = (self.margeff, self.margeff_se, self.tvalues, self.pvalues, ends[0], ends[1])
        return pd.DataFrame(dict(zip((METHODS[self.method], *_COLUMNS), parts, strict=True)))

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Summarise the effects, with what was held and which are changes of level.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        Summary
            It renders as text, HTML, LaTeX and CSV.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("log(faminc) ~ educ + C(city)", datasets.load("mroz")).fit()
        >>> "city (0 to 1)" in res.get_margeff().summary().as_text()
        True
        """
        from gelresid.report.summary import estimates_table
        from gelresid.report.tables import Summary

        frame = self.summary_frame(alpha).rename(index=self._described)
        preamble = [f"{label[0].upper()}{label[1:]}: {text}" for label, text in self._notes.items()]
        table = estimates_table(frame, alpha, METHODS[self.method])
        return Summary(self._title, preamble, [table], [])

    def _described(self, name: str) -> str:
        if name not in self._changes:
            return name
        return f"{name.rpartition('[T.')[0] or name} ({self._changes[name]})"

    def _card(self) -> tuple[str, dict[str, str]]:
        facts = {}
        for name, value, error in zip(self._names, self._values, self.margeff_se, strict=True):
            effect = number(value, digits_for(value, error))
            facts[f"{self._described(name)} "] = f"{effect} ({number(error)})"
        if self.method != "dydx":
            facts["method"] = METHODS[self.method]
        return self._title, facts | self._notes
