"""The members of a result that show it and save it."""

import os
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gelresid import checks
from gelresid.arguments import Distribution
from gelresid.display import digits_for, number, p_statement
from gelresid.inference.review import reviewed
from gelresid.results.hypotheses import Hypotheses

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from gelresid.report.tables import Summary


class Reports(Hypotheses):
    """Tables, plots and files."""

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the coefficient table as a frame.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            Indexed by ``term``, with ``estimate``, ``std_error``, ``statistic``, ``p_value``,
            ``conf_low`` and ``conf_high``. The tests and intervals are Wald's.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ | motheduc + fatheduc", datasets.load("mroz")).fit()
        >>> res.tidy().loc["educ", ["estimate", "std_error"]].round(2).tolist()
        [0.05, 0.03]
        """
        limits = self.conf_int(alpha)
        columns = {"estimate": self.params, "std_error": self.bse, "statistic": self.tvalues}
        columns |= {"p_value": self.pvalues, "conf_low": limits[0], "conf_high": limits[1]}
        return pd.DataFrame(columns).rename_axis("term")

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Summarise the fit, with notes on anything doubtful.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        Summary
            It renders with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``. Its ``tables``
            are the facts of the fit, the coefficients and any overidentification tests.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ | motheduc + fatheduc", datasets.load("mroz")).fit()
        >>> res.summary(alpha=0.1).tables[1].data[0]
        ['', 'coef', 'std err', 'z', 'P>|z|', '[0.05', '0.95]']
        """
        from gelresid.report.summary import summarise

        review = reviewed(self._built, self._fit)
        return summarise(review, self.tidy(alpha), self.overid_tests(), alpha)

    def plot_diagnostics(
        self,
        panel: str | None = None,
        ax: "Axes | None" = None,
        *,
        reference: str | Distribution = "norm",
        equation: str | None = None,
    ) -> "Figure | Axes":
        """Draw the diagnostic panels and give the figure, or draw one and give its axes.

        Parameters
        ----------
        panel : {"density", "cdf", "qq", "probabilities", "residuals"}, optional
        ax : Axes, optional
            Where to draw a single panel.
        reference : str, family or frozen distribution
            The ``scipy.stats`` law to compare with; a family is fitted to the residuals.
        equation : str, optional
            In a system, the equation that is meant.

        Returns
        -------
        Figure or Axes
            The figure of all panels, or the axes of the one that was named.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ | motheduc + fatheduc", datasets.load("mroz")).fit()
        >>> len(res.plot_diagnostics().axes)
        5
        >>> res.plot_diagnostics("qq", reference="logistic").get_xlabel()
        'quantile of fitted logistic'
        """
        from gelresid.diagnostics import plot_diagnostics

        built = self._built if panel == "probabilities" else self._built.pick(equation)
        return plot_diagnostics(built, self._fit, panel, ax, reference)

    def plot_profile(
        self,
        name: str,
        ax: "Axes | None" = None,
        *,
        values: ArrayLike | None = None,
        alpha: float = 0.05,
    ) -> "Axes":
        """Draw the likelihood ratio against a parameter, with its interval.

        The other parameters are fitted again at each value. Where the curve departs from the
        Wald statistic's parabola, prefer :meth:`profile_conf_int` to :meth:`conf_int`.

        Parameters
        ----------
        name : str
            The parameter.
        ax : Axes, optional
            Where to draw; by default, a new figure.
        values : array, optional
            The parameter's values; by default, a grid a little wider than the interval.
        alpha : float
            The interval has level ``1 - alpha``.

        Returns
        -------
        Axes

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ | motheduc + fatheduc", datasets.load("mroz")).fit()
        >>> res.plot_profile("educ", values=[-0.05, 0.0, 0.05, 0.1, 0.15]).get_xlabel()
        'educ'
        """
        from gelresid.diagnostics import plot_profile

        return plot_profile(self._fit, name, ax, values, alpha)

    def save(self, path: str | os.PathLike[str], columns: Literal["all", "used"] = "all") -> None:
        """Write the result, with its data, to a file that :func:`gelresid.load` opens.

        Parameters
        ----------
        path : str or path
        columns : {"all", "used"}
            With ``"used"``, the file has the index and only the columns that the model reads.

        Returns
        -------
        None

        Raises
        ------
        StorageError
            If the file would not open again. Nothing is written then.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> from gelresid import GELModel, datasets, load
        >>> res = GELModel("lwage ~ educ | motheduc + fatheduc", datasets.load("mroz")).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.save(path := pathlib.Path(folder, "wage.gel"), columns="used")
        ...     load(path).nobs
        428
        """
        from gelresid.storage.record import write_result

        write_result(path, self._built, self._fit, columns)

    def _card(self) -> tuple[str, dict[str, str]]:
        sizes = checks.counted(self.nobs, "row"), checks.counted(self.k_moments, "moment")
        facts = {"sample": ", ".join(sizes)}
        facts["converged"] = "yes" if self.converged else f"NO. {self.convergence.message}"
        for name, estimate, error in list(zip(self._names, self.params, self.bse, strict=True))[:8]:
            facts[f"{name} "] = number(estimate, digits_for(estimate, error)) + (
                "" if np.isnan(error) else f" ({number(error)})"
            )
        if len(self._names) > 8:
            facts["..."] = f"{len(self._names) - 8} more in summary()"
        if self.df_overid and self.converged:
            test = self.overid_test()
            facts["overid. LR"] = f"{number(test.statistic)}, {p_statement(test.pvalue)}"
        return f"{self._fit.method.title}: {self._built.title}", facts
