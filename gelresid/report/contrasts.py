"""The table that ``t_test`` gives."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from gelresid import checks
from gelresid.exceptions import InputError
from gelresid.inference.wald import Contrasts
from gelresid.numerics.arrays import FloatArray
from gelresid.report.cells import Figure
from gelresid.report.layout import EscapedTable


class ContrastTable(ContrastResults):
    """statsmodels' results for contrasts, with a summary that keeps names as text."""

    def __init__(self, contrasts: Contrasts) -> None:
        super().__init__(
            effect=contrasts.effects,
            statistic=contrasts.statistics,
            sd=contrasts.errors,
            distribution="norm",
        )
        self.c_names = contrasts.names

    def summary(
        self, xname: Sequence[str] | None = None, alpha: float = 0.05, title: str | None = None
    ) -> EscapedTable:
        """Tabulate the tests.

        Parameters
        ----------
        xname : list of str, optional
            A name for each row; by default, its null hypothesis.
        alpha : float
            The intervals have level ``1 - alpha``.
        title : str, optional
            It replaces the default title; ``""`` gives none.

        Returns
        -------
        SimpleTable
            It renders with ``as_text``, ``as_html``, ``as_latex_tabular`` and ``as_csv``.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ | motheduc + fatheduc", datasets.load("mroz")).fit()
        >>> res.t_test("educ = 0.1").summary(xname=["ten percent"]).data[1][0]
        'ten percent'
        """
        plain = super().summary(self._row_names(xname), checks.level(alpha), title)
        (_, *header), *rows = plain.data
        values = np.column_stack(
            [self.effect, self.sd, self.statistic, np.ravel(self.pvalue), self.conf_int(alpha)]
        )
        figures = [
            list(map(Figure, row[1:], exact))
            for row, exact in zip(rows, values.tolist(), strict=True)
        ]
        names = [row[0] for row in rows]
        return EscapedTable(
            figures, header, names, plain.title, txt_fmt=plain.output_formats["txt"]
        )

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        """Give Wald intervals for the contrasts.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        ndarray
            A row for each contrast, with its lower and upper ends.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ | motheduc + fatheduc", datasets.load("mroz")).fit()
        >>> res.t_test("educ = 0").conf_int().round(2).tolist()
        [[-0.02, 0.12]]
        """
        return super().conf_int(checks.level(alpha))

    def summary_frame(
        self, xname: Sequence[str] | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Give the tests as a frame.

        Parameters
        ----------
        xname : list of str, optional
            A name for each row; by default, its null hypothesis.
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each contrast, with statsmodels' columns.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ | motheduc + fatheduc", datasets.load("mroz")).fit()
        >>> res.t_test("educ = 0").summary_frame()["coef"].round(2).tolist()
        [0.05]
        """
        return super().summary_frame(self._row_names(xname), checks.level(alpha))

    def _row_names(self, xname: Sequence[str] | None) -> list[str] | None:
        names = None if xname is None else checks.as_list(xname)
        if names is not None and len(names) != len(self.effect):
            raise InputError(f"xname needs one name for each of {checks.listing(self.c_names)}.")
        return names
