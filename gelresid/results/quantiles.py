"""The members of a result that belong to quantile regression."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from gelresid import checks
from gelresid.exceptions import InputError, UnsupportedError
from gelresid.moments.build import at_quantile
from gelresid.moments.quantile import scores_of
from gelresid.moments.specification import read_quantile
from gelresid.numerics.progress import shown
from gelresid.results.estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


class Quantiles(Estimates):
    """The same model at other quantiles."""

    @property
    def quantile_bandwidth(self) -> float | pd.Series | None:
        """The bandwidth of a quantile regression's moments, or None for another model.

        An automatic one may vary by row, and this is then its geometric mean. A system has one for
        each equation.
        """
        own = {
            name: (score.bandwidth or 0.0) * score.scale(self._fit.params)
            for name, score in scores_of(self._fit.problem).items()
        }
        return pd.Series(own, name="quantile_bandwidth") if any(own) else own.get("")

    @property
    def quantile_bandwidths(self) -> pd.Series | pd.DataFrame | None:
        """Each row's bandwidth in a quantile regression; a system has a column an equation."""
        own = {
            name: score.bandwidths * score.scale(self._fit.params)
            for name, score in scores_of(self._fit.problem).items()
        }
        if any(own):
            return pd.DataFrame(own, self._built.equation.rows.index.copy())
        return self._by_row(own[""], "quantile_bandwidths") if own else None

    def fit_quantiles(self, quantiles: float | Iterable[float] = _DECILES) -> dict[float, Self]:
        """Fit this quantile regression at other levels, with the same method and restrictions.

        Parameters
        ----------
        quantiles : float or list of float

        Returns
        -------
        dict of GELResults
            By rising level; :func:`gelresid.compare` tabulates it.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("faminc ~ educ", datasets.load("mroz"), quantile=0.5).fit()
        >>> [int(fit.params["educ"]) // 100 for fit in res.fit_quantiles([0.1, 0.9]).values()]
        [10, 28]
        """
        if not scores_of(self._fit.problem):
            raise UnsupportedError("This is not a quantile regression. Give GELModel quantile=0.5.")
        if not (levels := sorted({read_quantile(level) for level in checks.as_list(quantiles)})):
            raise InputError("quantiles is empty. Give some levels, such as [0.25, 0.5, 0.75].")
        models = {level: self._model._around(at_quantile(self._built, level)) for level in levels}
        method, region = self._fit.method, self._fit.region
        fits = {k: models[k]._solve(method, region, {}) for k in shown(levels, "quantiles")}
        return {k: type(self)(models[k], models[k]._built, fit) for k, fit in fits.items()}

    def plot_quantiles(
        self,
        names: str | Iterable[str] | None = None,
        ax: "Axes | None" = None,
        *,
        quantiles: Iterable[float] = _DECILES,
        alpha: float = 0.05,
    ) -> "Figure | Axes":
        """Draw coefficients across quantiles, with pointwise intervals.

        Parameters
        ----------
        names : str or list of str, optional
            By default, all the parameters.
        ax : Axes, optional
            Where to draw a single one.
        quantiles : list of float
        alpha : float

        Returns
        -------
        Figure or Axes
            The axes for one name given as text, and otherwise a figure with a panel for each. A
            level whose fit did not converge is left blank.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("faminc ~ educ", datasets.load("mroz"), quantile=0.5).fit()
        >>> res.plot_quantiles("educ").get_xlabel()
        'quantile'
        """
        from gelresid.report.across import draw_across

        parameters, alpha = self._fit.problem.parameters, checks.level(alpha)
        wanted = self._names if names is None else checks.as_list(names)
        wanted = [self._names[parameters.position(name)] for name in wanted]
        if not wanted or (ax is not None and len(wanted) > 1):
            raise InputError("Name some parameters, and just one if you give ax.")
        fits = self.fit_quantiles(quantiles)
        tables = np.array(
            [
                np.column_stack([fit.params, fit.conf_int(alpha)])
                * (1 if fit.converged else np.nan)
                for fit in fits.values()
            ]
        )
        curves = {name: tables[:, self._names.index(name)].T for name in wanted}
        alone = isinstance(names, str) or ax is not None
        return draw_across(np.array(list(fits)), curves, alpha, ax, alone)
