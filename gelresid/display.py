"""Short text and HTML forms for the objects that a notebook shows."""

import html
import math

# The HTML classes that keep MathJax 2 and 3 from reading a name's dollar signs as mathematics.
NOT_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


def number(value: float, digits: int = 4) -> str:
    """Write a number with some significant digits, in fixed notation where that is short."""
    if not math.isfinite(value):
        return str(value)
    if value == 0:
        return "0"
    if not 1e-4 <= abs(value) < 1e7:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def digits_for(value: float, error: float) -> int:
    """Give four significant digits, or more if two of the standard error would not show."""
    if not (math.isfinite(value) and value and 0 < error < math.inf):
        return 4
    return min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2, 4), 9)


def probability(value: float) -> str:
    """Write a p-value to three decimals, as the tables of statsmodels do."""
    return f"{value:.3f}"


def p_statement(value: float) -> str:
    """Write a p-value within a sentence, as 'p = 0.012' or 'p < 0.001'."""
    return "p < 0.001" if value < 0.001 else f"p = {probability(value)}"


def html_cell(tag: str, text: str, side: str = "left", span: int = 1) -> str:
    """Write a table cell that is legible without a style sheet."""
    style = f"text-align:{side};padding:0.15em 0.6em"
    return f'<{tag} colspan="{span}" style="{style}">{html.escape(text)}</{tag}>'


class Card:
    """Shows an object as a title over a few labelled facts."""

    def _card(self) -> tuple[str, dict[str, str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        title, facts = self._card()
        width = max(map(len, facts))
        return "\n".join([title, *(f"  {key:<{width}}  {fact}" for key, fact in facts.items())])

    def _repr_html_(self) -> str:
        title, facts = self._card()
        rows = "".join(
            f"<tr>{html_cell('th', k)}{html_cell('td', v)}</tr>" for k, v in facts.items()
        )
        head = f"<tr>{html_cell('th', title, span=2)}</tr>"
        return (
            f'<table class="{NOT_MATHEMATICS}"><thead>{head}</thead><tbody>{rows}</tbody></table>'
        )
