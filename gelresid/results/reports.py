"""The members of a result that show it and save it."""

import os
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gelresid import checks
from gelresid.arguments import Distribution
from gelresid.display import digits_for, number, probability
from gelresid.inference.review import reviewed
from gelresid.results.hypotheses import Hypotheses

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from gelresid.report.tables import Summary


class Reports(Hypotheses):
    """Tables, plots and files."""

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the coefficient table as a frame, indexed by ``term``."""
        limits = self.conf_int(alpha)
        columns = {"estimate": self.params, "std_error": self.bse, "statistic": self.tvalues}
        columns |= {"p_value": self.pvalues, "conf_low": limits[0], "conf_high": limits[1]}
        return pd.DataFrame(columns).rename_axis("term")

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Summarise the fit, with notes on anything doubtful; renders as text, HTML, LaTeX, CSV."""
        from gelresid.report.summary import summarise

        review = reviewed(self._built, self._fit)
        return summarise(review, self.tidy(alpha), self.overid_tests(), alpha)

    def plot_diagnostics(
        self,
        panel: str | None = None,
        ax: "Axes | None" = None,
        *,
        reference: str | Distribution = "norm",
    ) -> "Figure | Axes":
        """Draw the diagnostic panels and give the figure, or draw one and give its axes.

        Parameters
        ----------
        panel : {"density", "cdf", "qq", "probabilities", "residuals"}, optional
        ax : Axes, optional
            Where to draw a single panel.
        reference : str, family or frozen distribution
            The ``scipy.stats`` law to compare with; a family is fitted to the residuals.
        """
        from gelresid.diagnostics import plot_diagnostics

        return plot_diagnostics(self._built, self._fit, panel, ax, reference)

    def plot_profile(
        self,
        name: str,
        ax: "Axes | None" = None,
        *,
        values: ArrayLike | None = None,
        alpha: float = 0.05,
    ) -> "Axes":
        """Draw the likelihood ratio against a parameter, with its interval."""
        from gelresid.diagnostics import plot_profile

        return plot_profile(self._fit, name, ax, values, alpha)

    def save(self, path: str | os.PathLike[str], columns: Literal["all", "used"] = "all") -> None:
        """Write the result, with its data, to a file that :func:`gelresid.load` opens.

        Parameters
        ----------
        path : str or path
        columns : {"all", "used"}
            With ``"used"``, the file has the index and only the columns that the model reads.

        Raises
        ------
        StorageError
            If the file would not open again. Nothing is written then.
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
            facts["overid. LR"] = f"{number(test.statistic)}, p = {probability(test.pvalue)}"
        return f"{self._fit.method.title}: {self._built.title}", facts
