"""The table that ``t_test`` gives."""

from collections.abc import Sequence

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from gelresid import checks
from gelresid.inference.wald import Contrasts
from gelresid.report.tables import EscapedTable, Figure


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
        """
        plain = super().summary(xname, checks.level(alpha), title)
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
