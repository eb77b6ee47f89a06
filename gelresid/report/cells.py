"""What a table's cell may hold, and how it is written in HTML, LaTeX and CSV."""

import html
import re
import unicodedata

from gelresid.display import html_cell

_SYMBOLS = ("times", "pm", "cdot", "dagger", "leq", "geq", "neq", "infty")
_LATEX = {
    **{mark: f"\\{mark}" for mark in "#$%&_{}"},
    **{mark: f"${mark}$" for mark in "<>|"},
    **{mark: f"{{{mark}}}" for mark in "[]*"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"$\sim$",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
    **{mark: f"$^{power}$" for power, mark in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{mark: f"$_{place}$" for place, mark in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{mark: f"$\\{name}$" for mark, name in zip("×±·†≤≥≠∞", _SYMBOLS, strict=True)},
    **dict(zip("−–—‘’“”", ("$-$", "{--}", "{---}", "{`}", "{'}", "{``}", "{''}"), strict=True)),
    "\N{NO-BREAK SPACE}": "~",
}
_GREEK_CAPITALS = {"gamma", "delta", "theta", "lambda", "xi", "pi", "sigma", "phi", "psi", "omega"}


class Figure(str):
    """A formatted number that remembers its value, and the ``mark`` of stars that ends it."""

    value: float
    mark: str = ""

    def __new__(cls, text: str, value: float = float("nan"), mark: str = "") -> "Figure":
        figure = super().__new__(cls, text + mark)
        figure.value, figure.mark = value, mark
        return figure


class Remark(str):
    """Words that stand in for a missing number; CSV leaves the cell empty."""


def mark_of(cell: object) -> str:
    """Give the stars that end a cell, if any."""
    return cell.mark if isinstance(cell, Figure) else ""


def to_html(tag: str, text: str, side: str) -> str:
    """Write a table cell, with any stars raised."""
    if not (mark := mark_of(text)):
        return html_cell(tag, text, side)
    cell, end = html_cell(tag, text.removesuffix(mark), side), f"</{tag}>"
    return f"{cell.removesuffix(end)}<sup>{html.escape(mark)}</sup>{end}"


def to_latex(text: str) -> str:
    """Write text so that pdflatex prints it as it stands, with any stars raised."""
    if mark := mark_of(text):
        raised = (
            f"$^{{{mark}}}$" if set(mark) == {"*"} else rf"\textsuperscript{{{to_latex(mark)}}}"
        )
        return rf"{to_latex(Figure(text.removesuffix(mark)))}\rlap{{{raised}}}"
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


def to_csv(cell: str, separator: str = ",") -> str:
    """Write a cell: a number at full precision, and text so that a spreadsheet leaves it alone."""
    if isinstance(cell, Remark):
        return ""
    if isinstance(cell, Figure):
        return str(cell.value)
    # A spreadsheet would run a name that starts like a formula.
    text = f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
    if any(mark in text for mark in (separator, '"', "\r", "\n")):
        return '"' + text.replace('"', '""') + '"'
    return text
