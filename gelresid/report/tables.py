"""Tables that render as text, HTML, LaTeX and CSV, with names kept as plain text in each."""

import copy
import html
import numbers
import re
import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from gelresid.display import NOT_MATHEMATICS, html_cell

WIDTH = 78
_LONGEST_NAME = 36
_LATEX = {
    **{mark: f"\\{mark}" for mark in "#$%&_{}"},
    **{mark: f"${mark}$" for mark in "<>|"},
    **{mark: f"{{{mark}}}" for mark in "[]*"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"$\sim$",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
}
_GREEK_CAPITALS = {"gamma", "delta", "theta", "lambda", "xi", "pi", "sigma", "phi", "psi", "omega"}


class Figure(str):
    """A formatted number that remembers its value."""

    value: float

    def __new__(cls, text: str, value: float = float("nan")) -> "Figure":
        figure = super().__new__(cls, text)
        figure.value = value
        return figure


@dataclass(frozen=True)
class Table:
    """Rows of text under an optional header; ``labels`` numbers the columns that hold names."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] | None = None
    labels: tuple[int, ...] = (0,)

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
        widths = [max(map(len, column)) + 1 for column in columns]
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
        table = _FoldedTable(self.rows, self.header, txt_fmt=style)
        if self.header:
            table[0][0].datatype = "stub"
        return table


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
        """Render as HTML."""
        return self._escaped(html.escape).as_html(**formats)

    def as_latex_tabular(self, center: bool = True, **formats: object) -> str:
        """Render as LaTeX, with the rules of the booktabs package."""
        # statsmodels deletes every pair of dollar signs, even if the first is an escaped one.
        table = self._escaped(lambda text: _latex(text).replace("$$", "${}$"))
        return table.as_latex_tabular(center, **{"replacements": {}, **formats})

    def as_csv(self, **formats: object) -> str:
        """Render as CSV, with numbers at full precision."""
        table = self._escaped(partial(_csv, separator=str(formats.get("colsep", ","))))
        # Padding would become part of a name, and hide the quotes around it.
        title, table.title = table.title, ""
        body = table.as_csv(**{"colwidths": 0, **formats})
        return f"{title}\n{body}" if title else body

    def _repr_html_(self, **formats: object) -> str:
        return f'<div class="{NOT_MATHEMATICS}">{self.as_html(**formats)}</div>'


class _FoldedTable(EscapedTable):
    """A table whose plain text continues a long name on further lines."""

    def as_text(self, **formats: object) -> str:
        """Render as plain text."""
        table = self._escaped(str)
        for position, row in reversed(list(enumerate(table))):
            if row.datatype == "data":
                row[0].data, *parts = _folded(str(row[0].data))
                for part in reversed(parts):
                    table.insert(position + 1, [part, *[""] * (len(row) - 1)], "data")
                    for cell, above in zip(table[position + 1], row, strict=True):
                        cell.datatype = above.datatype
        return table.as_text(**formats)


def _folded(name: str) -> list[str]:
    return textwrap.wrap(name, _LONGEST_NAME, subsequent_indent="  ") or [""]


def _latex(text: str) -> str:
    escaped = "".join(_LATEX.get(letter) or _latex_letter(letter) for letter in text)
    if isinstance(text, Figure):
        return escaped.replace("-", "$-$")
    # Hyphens side by side would be set as one dash.
    return re.sub("-(?=-)", "-{}", escaped)


def _latex_letter(letter: str) -> str:
    """Write a character in a form that pdflatex knows without any package."""
    words = unicodedata.name(letter, "").lower().replace("lamda", "lambda").split()
    if ord(letter) < 0x7F or (words[:1] == ["latin"] and _has_plain_accent(letter)):
        return letter if letter.isprintable() else " "
    if words[:3] == ["greek", "small", "letter"] and len(words) == 4 and words[3] != "omicron":
        return f"$\\{words[3]}$"
    if words[:2] == ["greek", "capital"] and words[-1] in _GREEK_CAPITALS:
        return f"$\\{words[-1].capitalize()}$"
    return letter if letter in "£€°µ" else f"(U+{ord(letter):04X})"


def _has_plain_accent(letter: str) -> bool:
    marks = unicodedata.normalize("NFD", letter)[1:]
    return letter in "ßæÆøØœŒłŁ" or (ord(letter) < 0x180 and marks not in ("", "\u0328"))


def _csv(cell: str, separator: str = ",") -> str:
    if isinstance(cell, Figure):
        return str(cell.value)
    # A spreadsheet would run a name that starts like a formula.
    text = f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
    if any(mark in text for mark in (separator, '"', "\r", "\n")):
        return '"' + text.replace('"', '""') + '"'
    return text


class Summary(summary.Summary):
    """A statsmodels summary: ``as_text``, ``as_html``, ``as_latex``, ``as_csv`` and ``tables``."""

    def __init__(
        self, title: str, preamble: Sequence[str], tables: Sequence[Table], notes: Sequence[str]
    ) -> None:
        super().__init__()
        self.title, self.preamble, self.notes = title, list(preamble), list(notes)
        self._tables = [table for table in tables if table.rows]
        self._width = max(len(str(t.simple()).partition("\n")[0]) for t in self._tables)
        self.tables = [table.simple(self._width) for table in self._tables]

    @property
    def _numbered(self) -> list[str]:
        return [f"[{number}] {note}" for number, note in enumerate(self.notes, start=1)]

    def as_text(self) -> str:
        """Render as plain text."""

        def fold(paragraphs: list[str]) -> list[str]:
            return [
                textwrap.fill(text, self._width, subsequent_indent="    ") for text in paragraphs
            ]

        rule = "=" * self._width
        parts = [
            self.title.center(self._width),
            *([rule, *fold(self.preamble)] * bool(self.preamble)),
        ]
        parts += [*(table.as_text() for table in self.tables), rule, *fold(self._numbered)]
        return "\n".join(line.rstrip() for part in parts for line in part.splitlines())

    def as_html(self) -> str:
        """Render as HTML."""
        parts = [f"<p><strong>{html.escape(self.title)}</strong>"]
        parts += [f"<br>{html.escape(line)}" for line in self.preamble] + ["</p>"]
        for table in self._tables:
            parts.append('<table class="simpletable" style="margin-bottom:1em">')
            for line in table.lines:
                cells = []
                for cell, align in zip(line, table.aligns, strict=True):
                    tag = "th" if line is table.header or align == "l" else "td"
                    side = "left" if align == "l" else "right"
                    cells.append(html_cell(tag, cell, side))
                parts.append(f"<tr>{''.join(cells)}</tr>")
            parts.append("</table>")
        parts += [f'<p style="max-width:50em">{html.escape(note)}</p>' for note in self._numbered]
        return "\n".join([f'<div class="{NOT_MATHEMATICS}">', *parts, "</div>"])

    def as_latex(self) -> str:
        """Render as LaTeX that needs no package."""
        parts = [r"\begin{center}", rf"\textbf{{{_latex(self.title)}}}\par"]
        parts += [rf"{_latex(line)}\par" for line in self.preamble]
        for table in self._tables:
            columns = table.aligns
            if max(len(row[0]) for row in table.rows) > _LONGEST_NAME:
                columns = r"p{0.3\linewidth}" + columns[1:]
            parts += [rf"\medskip{{\small\begin{{tabular}}{{{columns}}}", r"\hline"]
            for line in table.lines:
                cells = map(_latex, line)
                parts.append(" & ".join(cells) + r" \\" + r" \hline" * (line is table.header))
            parts += [r"\hline", r"\end{tabular}}\par"]
        parts.append(r"\end{center}")
        return "\n".join(
            parts + [rf"{{\noindent\footnotesize {_latex(n)}\par}}" for n in self._numbered]
        )

    def as_csv(self) -> str:
        """Render as CSV, with numbers at full precision."""
        lines: list[Sequence[str]] = [[text] for text in (self.title, *self.preamble)]
        lines += [line for table in self._tables for line in table.lines]
        lines += [[note] for note in self._numbered]
        width = max(map(len, lines))
        rows = ([*map(_csv, line), *[""] * (width - len(line))] for line in lines)
        return "".join(",".join(row) + "\n" for row in rows)

    def __repr__(self) -> str:
        return self.as_text()
