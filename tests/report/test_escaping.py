"""Names stay text in every table that a user is handed."""

import csv
import io
import pickle
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
from statsmodels.iolib.table import SimpleTable
from statsmodels.stats.contrast import ContrastResults

import gelresid
from gelresid import GELModel
from tests.compare import assert_close
from tests.samples import iv_sample

LABELS = ["west<b>", "a & b", "one, two", 'say "no"', "$<5%_{x}#~^\\", "a--b", "long " * 12 + "end"]
COLUMN = "=1+1"
HEADING = '@<b>, "&" 5% $_'


@pytest.fixture(scope="module")
def fit():
    data = iv_sample(0).assign(g=np.resize(["!", *LABELS], 200), **{COLUMN: np.sin(range(200))})
    return GELModel(f"y ~ g + `{COLUMN}` | x | z1 + z2", data).fit()


@pytest.fixture(scope="module")
def tables(fit):
    """Give each table, with the names that it must show."""
    names, contrasts = list(fit.params.index), fit.t_test(np.eye(len(fit.params)))
    compared = gelresid.compare({HEADING: fit, "plain": fit})
    assert all(any(label in name for name in names) for label in [*LABELS, COLUMN])
    return {
        "summary": (fit.summary(), names),
        "facts": (fit.summary().tables[0], ["Observations:", "Method:"]),
        "coefficients": (fit.summary().tables[1], [*names, "P>|z|"]),
        "overidentification": (fit.summary().tables[2], ["Overidentification"]),
        "comparison": (compared, [*names, HEADING]),
        "comparison's table": (compared.tables[0], [*names, HEADING]),
        "contrasts": (contrasts.summary(), contrasts.c_names),
        "named contrasts": (contrasts.summary(names, title=HEADING), [*names, HEADING]),
        "title of two lines": (contrasts.summary(title="one\n$_"), ["one\n$_"]),
    }


def latex(table):
    return table.as_latex_tabular() if isinstance(table, SimpleTable) else table.as_latex()


def test_html(tables):
    for table, names in tables.values():
        for page in (table.as_html(), table._repr_html_()):
            tree = ElementTree.fromstring(page.replace("<br>", "<br/>"))
            assert not list(tree.iter("b"))
            assert set(names) <= {(element.text or "").strip() for element in tree.iter()}
        assert "mathjax_ignore" in table._repr_html_()


def test_csv(tables):
    for table, names in tables.values():
        cells = {cell for row in csv.reader(io.StringIO(table.as_csv())) for cell in row}
        assert {f"'{name}" if name[0] in "=@" else name for name in names} <= cells
        assert not any(cell.lstrip().startswith(("=", "@")) for cell in cells)


@pytest.mark.parametrize("separator", [",", ";", " "])
@pytest.mark.parametrize("which", ["coefficients", "contrasts"])
def test_csv_keeps_each_number_in_its_column(fit, tables, which, separator):
    text = tables[which][0].as_csv(colsep=separator)
    rows = list(csv.reader(io.StringIO(text), delimiter=separator))[-len(fit.params) :]
    assert_close([list(map(float, row[1:])) for row in rows], fit.tidy(), rtol=1e-10)


def test_latex(tables):
    for which, (table, _) in tables.items():
        if which not in ("facts", "overidentification"):
            text = latex(table).replace("${}$", "$$")
            assert r"\$$<$5\%\_\{x\}\#$\sim$\textasciicircum{}\textbackslash{}" in text
            assert all(name in text for name in (r"a \& b", "a-{}-b", LABELS[-1]))


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")
def test_latex_compiles(tables, tmp_path):
    rules = [rf"\let\{place}rule\hline" for place in ("top", "mid", "bottom")]
    body = [latex(table) for table, _ in tables.values()]
    lines = [r"\documentclass{article}", *rules, r"\begin{document}", *body, r"\end{document}"]
    (tmp_path / "t.tex").write_text("\n".join(lines), "utf-8")
    command = ["pdflatex", "-halt-on-error", "t.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert run.returncode == 0, run.stdout[-800:]


def test_rendering_leaves_the_cells_alone_and_follows_edits(fit):
    table = fit.summary().tables[1]
    for render in (table.as_html, table.as_latex_tabular, table.as_csv, table.as_text):
        render()
    assert [row[0] for row in table.data[1:]] == list(fit.params.index)
    table.title, table[1][0].data = "<i>", "<u>"
    page = ElementTree.fromstring(table.as_html())
    assert [page.find("caption").text, page.find("tr/td").text] == ["<i>", "<u>"]


def test_contrasts_are_statsmodels_own(fit):
    ours = fit.t_test(np.eye(len(fit.params)))
    params, errors = fit.params.to_numpy(), fit.bse.to_numpy()
    theirs = ContrastResults(
        effect=params, statistic=params / errors, sd=errors, distribution="norm"
    )
    theirs.c_names = ours.c_names
    assert isinstance(ours, ContrastResults)
    assert str(ours) == str(pickle.loads(pickle.dumps(ours))) == str(theirs)
    assert str(ours.summary(alpha=0.1, title="")) == str(theirs.summary(alpha=0.1, title=""))
    assert_close(ours.summary_frame(), theirs.summary_frame())


def test_cards(fit):
    name = "g[T.west<b>]"
    cards = [fit, fit.t_test(f"{name} = 0").summary(), fit.wald_test({name: 0})]
    cards += [fit.expectation("g == 'west<b>'"), fit.cdf("x + (g == 'west<b>')")]
    for card in cards:
        tree = ElementTree.fromstring(card._repr_html_())
        assert not list(tree.iter("b"))
        assert "mathjax_ignore" in tree.get("class")
    assert all("west&lt;b&gt;" in card._repr_html_() for card in cards[1:])
