"""Tables that render as text, HTML, LaTeX and CSV, with names kept as plain text in each."""

import csv
import html
import io
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from gelresid.display import html_cell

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

    def simple(self, width: int = WIDTH) -> SimpleTable:
        """Lay the table out for statsmodels, folding long names and filling the width."""
        rows: list[list[str]] = []
        for name, *rest in self.rows:
            first, *more = textwrap.wrap(name, _LONGEST_NAME, subsequent_indent="  ") or [""]
            rows += [[first, *rest], *([part, *[""] * len(rest)] for part in more)]
        columns = zip(*rows, *[self.header] * bool(self.header), strict=True)
        widths = [max(map(len, column)) + 1 for column in columns]
        spare = max(width - sum(widths) - len(widths) + 1, 0)
        widths = [size + (spare + i) // len(widths) for i, size in enumerate(widths)]
        aligns = self.aligns
        style = {
            "colwidths": widths,
            "data_aligns": aligns,
            "header_align": "r",
            "data_fmts": ["%s"],
        }
        if not self.header:
            rows = [
                [f"  {c}" if i and aligns[i] == "l" else c for i, c in enumerate(r)] for r in rows
            ]
        header = self.header and [self.header[0].ljust(widths[0]), *self.header[1:]]
        return SimpleTable(rows, header, txt_fmt=style | {"table_dec_below": ""})


def _latex(text: str) -> str:
    return "".join(_LATEX.get(letter) or _latex_letter(letter) for letter in text)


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


def _csv(cell: str) -> Any:
    if isinstance(cell, Figure):
        return cell.value
    # A spreadsheet would run a name that starts like a formula.
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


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
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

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
                cells = [
                    _latex(c).replace("-", "$-$") if isinstance(c, Figure) else _latex(c)
                    for c in line
                ]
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
        width, output = max(map(len, lines)), io.StringIO()
        rows = ([*map(_csv, line), *[""] * (width - len(line))] for line in lines)
        csv.writer(output, lineterminator="\n").writerows(rows)
        return output.getvalue()

    def __repr__(self) -> str:
        return self.as_text()
