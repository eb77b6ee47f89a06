"""One table of text, HTML, LaTeX or CSV, with names kept as plain text in each."""

import copy
import html
import numbers
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from statsmodels.iolib.table import Cell, SimpleTable

from gelresid.display import NOT_MATHEMATICS
from gelresid.exceptions import InputError
from gelresid.report.cells import Figure, mark_of, to_csv, to_html, to_latex

WIDTH = 78
_LONGEST_NAME = 36
_SIDES = {"l": "left", "c": "center", "r": "right"}


@dataclass(frozen=True)
class Table:
    """Rows of text under an optional header; ``labels`` numbers the columns that hold names.

    ``rules`` numbers the rows that have a line below. ``centred`` numbers are so in HTML and LaTeX.
    """

    rows: Sequence[Sequence[str]]
    header: Sequence[str] | None = None
    labels: tuple[int, ...] = (0,)
    rules: tuple[int, ...] = ()
    centred: bool = False
    title: str = ""

    @property
    def lines(self) -> list[Sequence[str]]:
        """Give the header, if any, and the rows."""
        return [self.header, *self.rows] if self.header else list(self.rows)

    @property
    def aligns(self) -> str:
        """Give each column's alignment, as l or r."""
        return "".join("l" if i in self.labels else "r" for i in range(len(self.lines[0])))

    def simple(self, width: int = WIDTH) -> "EscapedTable":
        """Lay the table out for statsmodels, so that its text fills the width."""
        rows = [[part, *rest] for name, *rest in self.rows for part in _folded(name)]
        columns = zip(*rows, *[self.header] * bool(self.header), strict=True)
        widths = [max(map(len, _hung(column))) + 1 for column in columns]
        spare = max(width - sum(widths) - len(widths) + 1, 0)
        widths = [size + (spare + i) // len(widths) for i, size in enumerate(widths)]
        indented = [i and i in self.labels and not self.header for i in range(len(widths))]
        style = {
            "colwidths": widths,
            "data_aligns": self.aligns,
            "header_align": "r",
            "data_fmts": ["  %s" if indent else "%s" for indent in indented],
            "table_dec_below": "",
        }
        # statsmodels starts a new tabular wherever a row's alignment differs from the last one's.
        typeset = {"data_aligns": self.aligns, "header_align": "r"}
        table = _FoldedTable(self.rows, self.header, txt_fmt=style, ltx_fmt=typeset)
        table.labels, table.centred, table.title = self.labels, self.centred, self.title
        if self.header:
            table[0][0].datatype = "stub"
        for position in self.rules:
            table[position + bool(self.header)].add_format("txt", row_dec_below="-")
        return table

    @classmethod
    def of(cls, table: SimpleTable) -> "Table":
        """Read a statsmodels table as it now stands, whoever made or edited it."""
        if not isinstance(table, SimpleTable):
            raise InputError(
                f"A summary's tables must be statsmodels' SimpleTable, not {type(table).__name__}. "
                "Wrap the rows in one, or add text with add_extra_txt."
            )
        own = isinstance(table, _FoldedTable)
        size = max(map(len, table))
        lines = [[_read(cell, own) for cell in row] + [""] * (size - len(row)) for row in table]
        start = int(table[0].datatype == "header" and len(table) > 1)
        ruled = [row.special_fmts.get("txt", {}).get("row_dec_below") for row in table[start:]]
        stubs = tuple(i for i, cell in enumerate(table[-1]) if cell.datatype == "stub")
        return cls(
            lines[start:],
            lines[0] if start else None,
            table.labels if own else stubs,
            tuple(position for position, rule in enumerate(ruled) if rule),
            own and table.centred,
            str(table.title or ""),
        )

    def html(self) -> list[str]:
        """Give the lines of an HTML table."""
        parts = ['<table class="simpletable" style="margin-bottom:1em;border-collapse:collapse">']
        parts += [f"<caption>{html.escape(self.title)}</caption>"] * bool(self.title)
        for line, ruled in self._ruled_lines:
            cells = [
                to_html("th" if line is self.header or align == "l" else "td", cell, _SIDES[align])
                for cell, align in zip(line, self._typeset_aligns, strict=True)
            ]
            style = ' style="border-bottom:1px solid"' * ruled
            parts.append(f"<tr{style}>{''.join(cells)}</tr>")
        return [*parts, "</table>"]

    def latex(self) -> str:
        """Give a LaTeX ``tabular``."""
        columns = list(self._typeset_aligns)
        if max(len(row[0]) for row in self.rows) > _LONGEST_NAME:
            columns[0] = r"p{0.3\linewidth}"
        for position, column in enumerate(zip(*self.rows, strict=True)):
            # Stars take no width, so that the numbers line up; they hang into this space.
            if most := max(len(mark_of(cell)) for cell in column):
                columns[position] += rf"@{{\hspace{{{1 + 0.45 * most:g}em}}}}"
        parts = [rf"\begin{{tabular}}{{{''.join(columns)}}}", r"\hline"]
        for line, ruled in self._ruled_lines:
            parts.append(" & ".join(map(to_latex, line)) + r" \\" + r" \hline" * ruled)
        return "\n".join([*parts, r"\hline", r"\end{tabular}"])

    def csv(self) -> list[Sequence[str]]:
        """Give the lines of a spreadsheet, in which stars have columns of their own."""
        columns: list[Sequence[str]] = []
        for column in zip(*self.lines, strict=True):
            marks = list(map(mark_of, column))
            columns += [column, marks] if any(marks) else [column]
        return [*[[self.title]] * bool(self.title), *zip(*columns, strict=True)]

    @property
    def _typeset_aligns(self) -> str:
        return self.aligns.replace("r", "c") if self.centred else self.aligns

    @property
    def _ruled_lines(self) -> list[tuple[Sequence[str], bool]]:
        rows = [(row, position in self.rules) for position, row in enumerate(self.rows)]
        return [(self.header, True), *rows] if self.header else rows


def _read(cell: Cell, own: bool) -> str:
    """Give a cell's text; statsmodels' own tables pad theirs, and hold numbers as text."""
    if own and isinstance(cell.data, str):
        return cell.data
    text = cell.format(0, "txt").strip()
    try:
        value = float(cell.data)
    except (TypeError, ValueError):
        return text
    return text if cell.datatype in ("stub", "header") else Figure(text, value)


def _hung(column: Sequence[str]) -> list[str]:
    """Pad a column of plain text so that stars hang to the right of the digits."""
    most = max(len(mark_of(cell)) for cell in column)
    return [cell + " " * (most - len(mark_of(cell))) for cell in column]


class EscapedTable(SimpleTable):
    """A statsmodels table whose title and cells stay text in HTML, LaTeX and CSV.

    The cells hold the names as they are, and are escaped each time that the table is rendered.
    """

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        """Copy the table into a plain one, with its text passed through a function."""
        table = SimpleTable([], title=self.title and escape(str(self.title)))
        table.output_formats = self.output_formats
        for row in self:
            table.append(twin := copy.copy(row))
            twin.table, twin[:] = table, map(copy.copy, row)
            for cell in twin:
                cell.row = twin
                if not isinstance(cell.data, numbers.Number):
                    cell.data = escape(cell.data if isinstance(cell.data, str) else str(cell.data))
        return table

    def as_html(self, **formats: object) -> str:
        """Render as HTML.

        Parameters
        ----------
        **formats
            Settings of statsmodels' ``SimpleTable``.

        Returns
        -------
        str

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ | motheduc + fatheduc", datasets.load("mroz")).fit()
        >>> table = res.t_test("educ = 0").summary()
        >>> table.as_html().startswith("<table")
        True
        """
        return self._escaped(html.escape).as_html(**formats)

    def as_latex_tabular(self, center: bool = True, **formats: object) -> str:
        """Render as LaTeX, with the rules of the booktabs package.

        Parameters
        ----------
        center : bool
            Whether to put the table in a ``center`` environment.
        **formats
            Settings of statsmodels' ``SimpleTable``.

        Returns
        -------
        str

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ | motheduc + fatheduc", datasets.load("mroz")).fit()
        >>> table = res.t_test("educ = 0").summary()
        >>> "toprule" in table.as_latex_tabular()
        True
        """
        # statsmodels deletes every pair of dollar signs, even if the first is an escaped one.
        table = self._escaped(lambda text: to_latex(text).replace("$$", "${}$"))
        return table.as_latex_tabular(center, **{"replacements": {}, **formats})

    def as_csv(self, **formats: object) -> str:
        """Render as CSV, with numbers at full precision.

        Parameters
        ----------
        **formats
            Settings of statsmodels' ``SimpleTable``, such as ``colsep``.

        Returns
        -------
        str

        Examples
        --------
        >>> from gelresid import GELModel, datasets
        >>> res = GELModel("lwage ~ educ | motheduc + fatheduc", datasets.load("mroz")).fit()
        >>> table = res.t_test("educ = 0").summary()
        >>> table.as_csv(colsep=";").splitlines()[1]
        ';coef;std err;z;P>|z|;[0.025;0.975]'
        """
        table = self._escaped(partial(to_csv, separator=str(formats.get("colsep", ","))))
        # Padding would become part of a name, and hide the quotes around it.
        title, table.title = table.title, ""
        body = table.as_csv(**{"colwidths": 0, **formats})
        return f"{title}\n{body}" if title else body

    def _repr_html_(self, **formats: object) -> str:
        return f'<div class="{NOT_MATHEMATICS}">{self.as_html(**formats)}</div>'


class _FoldedTable(EscapedTable):
    """A table whose plain text continues a long name on further lines."""

    labels: tuple[int, ...] = (0,)
    centred = False

    def as_text(self, **formats: object) -> str:
        """Render as plain text."""
        table = self._escaped(lambda text: text)
        for column in zip(*table, strict=False):
            if any(mark_of(cell.data) for cell in column):
                texts = [c.data if isinstance(c.data, str) else str(c.data) for c in column]
                for cell, text in zip(column, _hung(texts), strict=True):
                    cell.data = text
        for position, row in reversed(list(enumerate(table))):
            if row.datatype == "data":
                row[0].data, *parts = _folded(str(row[0].data))
                # A row with no name, such as one of standard errors, stays next to its estimates.
                if parts and position + 1 < len(table) and table[position + 1][0].data == "":
                    position += 1
                    table[position][0].data = parts.pop(0)
                for place, part in enumerate(parts, start=position + 1):
                    table.insert(place, [part, *[""] * (len(row) - 1)], "data")
                    for cell, above in zip(table[place], row, strict=True):
                        cell.datatype = above.datatype
                    table[place].special_fmts = table[place - 1].special_fmts
                    table[place - 1].special_fmts = {}
        return table.as_text(**formats)


def _folded(name: str) -> list[str]:
    return textwrap.wrap(name, _LONGEST_NAME, subsequent_indent="  ") or [""]
