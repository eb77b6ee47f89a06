import csv
import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import maketables
import numpy as np
import pytest
from scipy import stats
from statsmodels.api import OLS
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

import gelresid
from gelresid import GELModel
from tests.compare import assert_close
from tests.samples import IV

AWKWARD = ["a_b", "50%", "=cmd()", "<b>&", "{x}#$~\\", "θ_é", "[1]", "n" * 60]


@pytest.fixture
def awkward(iv):
    rng = np.random.default_rng(1)
    data = iv.assign(
        **{name: rng.normal(size=200) * 10.0 ** (4 * i - 12) for i, name in enumerate(AWKWARD)}
    )
    terms = " + ".join(f"`{name}`" for name in AWKWARD)
    return GELModel(
        f"y ~ I(z3<1) + g + {terms} | x | z1 + z2", data.assign(g=np.resize(["+a", "=b"], 200))
    ).fit()


def test_summary_states_the_fit(wealth):
    summary = wealth.summary(alpha=0.1)
    text = " ".join(str(summary).split())
    assert isinstance(summary, Summary)
    for expected in (
        "Model: asinh(theta*nettfa)/theta ~ inc | poly(inc, 4)",
        "Observations: 9,275", "Method: EL",
        "Converged: True", "[0.05 0.95]", "theta 0.07146 0.01630 4.38", "Likelihood ratio 20.78 2",
        "Lagrange multiplier", "Hansen J", "restrictions are rejected",
        f"Least probability: {wealth.implied_probs.min():.2e}",
        f"Effective sample size: {1 / (wealth.implied_probs**2).sum():,.0f}",
    ):  # fmt: skip
        assert expected in text
    assert max(map(len, str(summary).splitlines())) == 78


def test_text_keeps_long_names_and_extreme_numbers(awkward):
    lines = awkward.summary().tables[1].as_text().splitlines()
    assert sum(line.split()[0].count("n") for line in lines if line.strip().startswith("nn")) == 60
    assert max(map(len, lines)) < 110
    for name in ("a_b", "[1]"):
        shown = next(line.split()[1] for line in lines if line.startswith(name))
        assert float(shown) == pytest.approx(awkward.params[name], rel=1e-3)


def test_html_keeps_names_as_text(awkward):
    page = ElementTree.fromstring(awkward.summary()._repr_html_().replace("<br>", "<br/>"))
    assert set(awkward.params.index) <= {cell.text for cell in page.iter("th")}


def test_csv_is_exact_and_runs_nothing(awkward):
    rows = {row[0]: row[1] for row in csv.reader(io.StringIO(awkward.summary().as_csv()))}
    assert "=cmd()" not in rows
    for name, value in awkward.params.items():
        assert rows[f"'{name}" if name.startswith("=") else name] == repr(value)


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")
def test_latex_compiles(awkward, wealth, tmp_path):
    tables = (awkward.summary(), wealth.summary(), gelresid.compare([awkward, wealth]))
    body = "\n".join(table.as_latex() for table in tables)
    assert r"50\%" in body
    (tmp_path / "t.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}\n{body}\n\\end{{document}}", "utf-8"
    )
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"],
        cwd=tmp_path,
        capture_output=True,
        stdin=subprocess.DEVNULL,
    )
    assert run.returncode == 0, run.stdout[-800:]


def test_everything_shows_briefly(awkward):
    shown = [awkward, awkward.model, awkward.wald_test("`<b>&` = 0"), awkward.residual_cdf()]
    shown += [awkward.expectation("resid < 1"), awkward.bootstrap(9, seed=0)]
    for value in [*shown, gelresid.ConfidenceSet("<b>", [(-np.inf, 1.0)], 0.05, "K")]:
        assert 2 <= len(repr(value).splitlines()) <= 14
        assert not list(ElementTree.fromstring(value._repr_html_()).iter("b"))


def test_tidy_and_compare(iv, result):
    estimate, error = result.params["x"], result.bse["x"]
    expected = [estimate, error, estimate / error, 2 * stats.norm.sf(estimate / error)]
    expected += stats.norm.interval(0.9, estimate, error)
    assert_close(result.tidy(0.1).loc["x"], expected, rtol=1e-10)
    other = GELModel("y ~ x + z1 | z1 + z2 + z3", iv).fit("cue")
    rows = list(
        csv.reader(io.StringIO(gelresid.compare({"short": result, "long": other}).as_csv()))
    )
    assert ["", "short", "long"] in rows
    assert ["z1", "", repr(float(other.params["z1"]))] in rows
    assert ["Method", "EL", "CUE"] in rows
    with pytest.raises(gelresid.InputError, match="summary_col"):
        gelresid.compare([result, OLS.from_formula("y ~ x", iv).fit()])


def test_other_packages_take_our_results(iv):
    models = [OLS.from_formula("y ~ x", iv).fit(), GELModel(IV, iv).fit()]
    tables = [
        summary_col(models, float_format="%.3f").as_text(),
        maketables.ETable(models).make("tex"),
    ]
    for table in tables:
        for model in models:
            assert f"{model.params['x']:.3f}" in table
            assert f"({model.bse['x']:.3f})" in table


def test_pvalues_have_one_style():
    rng = np.random.default_rng(0)
    x, w, v, z, e = rng.normal(size=(5, 2000))
    data = {"y": 5 * x + 0.4 * w + 0.3 * z + e, "x": x, "w": w, "v": v, "z": z}
    result = GELModel("y ~ x + w + v | x + w + v + z", data).fit()
    assert result.pvalues["x"] < 1e-320 < result.pvalues["w"] < 1e-10
    expected = ["0.000", "0.000", f"{result.pvalues['v']:.3f}"]
    contrasts = result.t_test("x = 0, w = 0, v = 0").summary()
    for table in (result.summary().tables[1], result.get_margeff().summary().tables[0], contrasts):
        assert [row[4].strip() for row in table.data[-3:]] == expected
        assert not re.search(r"e\W*\d\d", table.as_html() + table.as_latex_tabular())
        exact = [float(line.split(",")[4]) for line in table.as_csv().splitlines()[-3:]]
        assert exact == pytest.approx(result.pvalues.iloc[1:].tolist(), rel=1e-4, abs=0)
    assert gelresid.compare([result]).tables[0].data[-1] == ["p-value", "0.000"]
    assert "p < 0.001" in repr(result)
    assert "rejected (p < 0.001)" in result.summary().notes[0]
