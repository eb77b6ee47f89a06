"""Tables under a title and above notes, which render together."""

import html
import textwrap
from collections.abc import Iterable, Sequence

from statsmodels.iolib import summary

from gelresid import checks
from gelresid.display import NOT_MATHEMATICS
from gelresid.exceptions import InputError
from gelresid.report.cells import Figure, to_csv, to_latex
from gelresid.report.layout import EscapedTable, Table

__all__ = ["EscapedTable", "Figure", "Summary", "Table"]


class Summary(summary.Summary):
    """A statsmodels summary, which renders as text, HTML, LaTeX and CSV.

    Every format shows the attributes as they stand, so they may be edited. All text in them is
    plain, and is escaped for the format.

    Attributes
    ----------
    title : str
    preamble : list of str
        The lines above the tables.
    tables : list of SimpleTable
        statsmodels' ``add_table_params`` and ``add_table_2cols`` add to it.
    notes : list of str
        The numbered notes below the tables.
    extra_txt : str or None
        What :meth:`add_extra_txt` put below the notes.
    """

    def __init__(
        self, title: str, preamble: Sequence[str], tables: Sequence[Table], notes: Sequence[str]
    ) -> None:
        super().__init__()
        self.title, self.preamble, self.notes = title, list(preamble), list(notes)
        tables = [table for table in tables if table.rows]
        self._width = max(len(line) for t in tables for line in str(t.simple()).splitlines())
        self.tables = [table.simple(self._width) for table in tables]

    @property
    def _tables(self) -> list[Table]:
        return [Table.of(table) for table in self.tables if len(table)]

    @property
    def _footer(self) -> list[str]:
        numbered = [f"[{number}] {note}" for number, note in enumerate(self.notes, start=1)]
        return [*numbered, *(self.extra_txt or "").splitlines()]

    def add_extra_txt(self, etext: str | Iterable[str]) -> None:
        """Put lines of your own below the notes, in every format.

        As in statsmodels, a second call replaces the lines of the first. The notes remain.

        Parameters
        ----------
        etext : str or list of str
            Plain text.

        Returns
        -------
        None

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ | motheduc + fatheduc", datasets.load("mroz")).fit()
        >>> table = res.summary()
        >>> table.add_extra_txt(["Source: Mroz (1987)."])
        >>> table.as_text().splitlines()[-1]
        'Source: Mroz (1987).'
        """
        lines = checks.as_list(etext)
        if not all(isinstance(line, str) for line in lines):
            raise InputError(f"add_extra_txt takes text or a list of lines, not {etext!r:.60}.")
        super().add_extra_txt(lines)

    def as_text(self) -> str:
        """Render as plain text, which is also what ``print`` shows.

        Returns
        -------
        str

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ | motheduc + fatheduc", datasets.load("mroz")).fit()
        >>> res.summary().as_text().splitlines()[2]
        'Model: lwage ~ educ | motheduc + fatheduc'
        """

        def fold(paragraphs: list[str]) -> list[str]:
            return [
                textwrap.fill(text, self._width, subsequent_indent="    ") for text in paragraphs
            ]

        rule = "=" * self._width
        parts = [self.title.center(self._width)] if self.title else []
        parts += [rule, *fold(self.preamble)] * bool(self.preamble)
        parts += [*map(str, self.tables), rule, *fold(self._footer)]
        return "\n".join(line.rstrip() for line in "\n".join(parts).splitlines())

    def as_html(self) -> str:
        """Render as HTML that needs no style sheet.

        Returns
        -------
        str

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ | motheduc + fatheduc", datasets.load("mroz")).fit()
        >>> "P&gt;|z|" in res.summary().as_html()
        True
        """
        heading = [f"<strong>{html.escape(self.title)}</strong>"] if self.title else []
        parts = [f"<p>{'<br>'.join([*heading, *map(html.escape, self.preamble)])}</p>"]
        parts += [line for table in self._tables for line in table.html()]
        parts += [f'<p style="max-width:50em">{html.escape(note)}</p>' for note in self._footer]
        return "\n".join([f'<div class="{NOT_MATHEMATICS}">', *parts, "</div>"])

    def as_latex(self) -> str:
        """Render as LaTeX that needs no package.

        Returns
        -------
        str
            It may stand in the text, or in a ``table`` environment with a caption of yours.

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ | motheduc + fatheduc", datasets.load("mroz")).fit()
        >>> res.summary().as_latex().count("begin{tabular}")
        3
        """
        parts = [r"\begin{center}"]
        parts += [rf"\textbf{{{to_latex(self.title)}}}\par"] * bool(self.title)
        parts += [rf"{to_latex(line)}\par" for line in self.preamble]
        tables = self._tables
        notes = [rf"{{\noindent\footnotesize {to_latex(note)}\par}}" for note in self._footer]
        for table in tables:
            parts += [rf"\medskip {to_latex(table.title)}\par"] * bool(table.title)
            if len(tables) > 1 or not table.centred:
                parts.append(rf"\medskip{{\small{table.latex()}}}\par")
                continue
            # The notes of a table that stands alone are set to its width, if that is not narrow.
            spaced = rf"\small\renewcommand{{\arraystretch}}{{1.15}}{table.latex()}"
            parts.append(rf"\medskip\sbox0{{{spaced}}}\usebox0\par\smallskip")
            parts += [r"\parbox{\ifdim\wd0>0.5\linewidth\wd0\else0.5\linewidth\fi}{%", *notes, "}"]
            notes = []
        return "\n".join([*parts, r"\end{center}", *notes])

    def as_csv(self) -> str:
        """Render as CSV, with numbers at full precision and any stars in columns of their own.

        Returns
        -------
        str

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ | motheduc + fatheduc", datasets.load("mroz")).fit()
        >>> ",coef,std err,z,P>|z|,[0.025,0.975]" in res.summary().as_csv().splitlines()
        True
        """
        lines: list[Sequence[str]] = [[text] for text in (self.title, *self.preamble) if text]
        lines += [line for table in self._tables for line in table.csv()]
        lines += [[note] for note in self._footer]
        width = max(map(len, lines), default=0)
        rows = ([*map(to_csv, line), *[""] * (width - len(line))] for line in lines)
        return "".join(",".join(row) + "\n" for row in rows)

    def __repr__(self) -> str:
        return self.as_text()
