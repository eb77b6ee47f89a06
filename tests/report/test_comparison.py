"""The options of compare, and the summary's members that come from statsmodels."""

import copy
import csv
import io
import pickle
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats
from statsmodels.iolib.table import SimpleTable

from gelresid import ConvergenceWarning, GELModel, InputError, compare, datasets
from tests.samples import IV, WEALTH, clustered_sample, mixed_sample

FORMATS = ("as_text", "as_html", "as_latex", "as_csv")


@pytest.fixture(scope="module")
def model():
    data = mixed_sample().assign(w2=np.sin(range(300)))
    return GELModel("y ~ C(g)*w + I(w^2) + w2 | x | z + I(z^2)", data)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit()


@pytest.fixture(scope="module")
def failed():
    model = GELModel(WEALTH, datasets.load("wealth")[:500], params={"theta": 3})
    with pytest.warns(ConvergenceWarning):
        return model.fit(maxiter=1)


def rows(table):
    return {row[0]: row[1:] for row in table.tables[0].data if row[0]}


def names(fit, **options):
    return list(rows(compare([fit], stats=[], **options)))


def page(table):
    return ElementTree.fromstring(table.as_html().replace("<br>", "<br/>"))


@pytest.mark.parametrize(
    ("stars", "levels"),
    [(False, []), (True, [0.1, 0.05, 0.01]), ([0.001, 0.7, 0.5], [0.7, 0.5, 0.001]), (0.5, [0.5])],
)
def test_stars_count_the_levels_above_the_pvalue(fit, stars, levels):
    table = compare([fit], stars=stars)
    pvalues = 2 * stats.norm.sf(abs(fit.params / fit.bse))
    expected = [sum(p < level for level in levels) for p in pvalues]
    assert [rows(table)[name][0].count("*") for name in fit.params.index] == expected
    assert [len(mark.text) for mark in page(table).iter("sup")] == list(filter(None, expected))
    raised = re.findall(r"\$\^\{(\*+)\}\$", table.as_latex())
    assert list(map(len, raised)) == list(filter(None, expected))
    legend = re.findall(r"(\*+) p < ([\d.]+)", str(table))
    assert legend == [("*" * n, str(level)) for n, level in enumerate(levels, start=1)]


def test_csv_keeps_stars_apart_from_numbers(fit):
    lines = csv.reader(io.StringIO(compare([fit], stars={"a": 1e-9, "b": 0.1}).as_csv()))
    found = {line[0]: line[1:] for line in lines}
    assert [float(found["x"][0]), found["x"][1]] == [pytest.approx(fit.params["x"], 1e-15), "a"]
    assert found["w2"][1] == "b"


def test_keep_and_drop_take_whole_names_and_terms(fit):
    regions, slopes = ["C(g)[T.south]", "C(g)[T.west]"], ["C(g)[T.south]:w", "C(g)[T.west]:w"]
    assert names(fit, keep="w") == ["w"]
    assert names(fit, keep=["x", "I(w^2)", "C(g)", "x"]) == ["x", "I(w ** 2)", *regions]
    assert names(fit, keep="w:C(g)") == names(fit, keep="C(g):w") == slopes
    assert names(fit, keep="C(g)", drop="C(g)[T.south]") == regions[1:]
    assert names(fit, keep={"x", "w2", "w"}) == ["w", "w2", "x"]
    assert names(fit, drop=re.compile(r"^[CI]")) == ["w", "w2", "x"]


def test_terms_whose_levels_hold_brackets_and_named_indexes(mixed):
    fit = GELModel("y ~ cut(w, c(-9, -1, 1, 9)) + poly(z, 2)", mixed).fit()
    assert names(fit, drop=["cut(w, c(-9,-1,1,9))", "poly(z,2)"]) == ["Intercept"]
    fit = GELModel('y ~ linear(g, name="b") | g', mixed).fit()
    assert names(fit, keep="b_g") == ["b_g[T.south]", "b_g[T.west]"]


def test_numbers_follow_their_rows(fit, result):
    labels = {"x": "w", "w": "x", "C(g)[T.west]": "West", "C(g)": "Constraints", "y": "Outcome"}
    table = compare([fit, result], keep=["C(g)", "x", "w"], rename=labels, decimals=3, stats=[])
    order = {"Constraints[T.south]": "C(g)[T.south]", "West": "C(g)[T.west]", "w": "x", "x": "w"}
    expected = []
    for label, name in order.items():
        expected += [
            [label, *(f"{r.params[name]:.3f}" if name in r.params else "" for r in (fit, result))],
            ["", *(f"({r.bse[name]:.3f})" if name in r.params else "" for r in (fit, result))],
        ]
    assert table.tables[0].data[1:] == expected
    assert table.preamble == ["Left side: Outcome"]
    assert names(fit, keep="x", rename=str.upper) == ["X"]


def test_decimals_never_show_a_small_number_as_zero(wage):
    table = compare([wage], keep="expersq", decimals=2).tables[0].data
    assert float(table[1][1]) == pytest.approx(wage.params["expersq"], rel=0.05)
    assert float(table[2][1].strip("()")) == pytest.approx(wage.bse["expersq"], rel=0.05)


def test_statistics(fit):
    grouped = GELModel(IV, clustered_sample(0, 40), groups="g").fit("gmm")
    own = {"N": "nobs", "Mean": lambda res: res.fittedvalues.mean(), "Controls": ["Yes", None]}
    wanted = ["clusters", "lm", "j", "j_pvalue", "lr_pvalue", "first_stage_f", "effective_size"]
    table = compare([fit, grouped], keep="x", stats=[*wanted, "df_overid", own])
    found = rows(table)
    assert (found["Clusters"], found["Controls"]) == (["", "40"], ["Yes", ""])
    for column, res in enumerate([fit, grouped]):
        expected = {
            "Overidentification LM": res.overid_test("lm").statistic,
            "Hansen J": res.overid_test("j").statistic,
            "J p-value": res.overid_test("j").pvalue,
            "LR p-value": res.overid_test("lr").pvalue,
            "Smallest first-stage F": res.first_stage().loc["x", "f_statistic"],
            "Effective sample size": round(1 / (res.implied_probs**2).sum()),
            "Overidentifying restrictions": column + 1,
            "N": len(res.resid),
            "Mean": res.fittedvalues.mean(),
        }
        assert {k: found[k][column].value for k in expected} == pytest.approx(expected, rel=1e-12)
    assert "in (2), the LR test is Hansen's J" in table.notes[-1]


def test_a_failed_fit_is_marked_whatever_is_asked(wealth, failed):
    own = {"Converged": ["Yes", "Yes"], "Test": lambda res: res.lr_test("theta = 0.07").pvalue}
    table = compare([wealth, failed], stars=[0.999], keep="theta", stats=own)
    found = rows(table)
    assert [cell.count("*") for cell in found["theta"]] == [1, 0]
    assert (found["Converged"], found["Test"][1]) == (["True", "False"], "")
    for form in FORMATS:
        assert "NOT CONVERGED: (2)" in getattr(table, form)()
        assert ("(not converged)" in getattr(table, form)()) == (form != "as_csv")


def test_a_fixed_parameter_has_no_stars(model):
    table = compare([model.fit(fixed={"w": 1})], stars=True, keep="w")
    assert table.tables[0].data[1:3] == [["w", "1.000"], ["", "(fixed)"]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "intercept"}, "'intercept' in keep is not a .* Did you mean 'Intercept'"),
        ({"drop": "C(G)"}, r"in drop .* Did you mean 'C\(g\)'"),
        ({"keep": "w.*"}, "re.compile"),
        ({"keep": re.compile("q")}, "matches no coefficient"),
        ({"keep": [0]}, "takes names"),
        ({"keep": "x", "drop": "x"}, "leave no coefficient"),
        ({"rename": {"xx": "a"}}, "in rename .* Did you mean 'x'"),
        ({"rename": {"x": "w"}}, "both 'w' and 'x'"),
        ({"rename": {"C(g):w": "a"}}, "label of its own"),
        ({"rename": {"x": "Method"}}, "label of the statistic 'Method'"),
        ({"rename": {"x": ""}}, "must be some text"),
        ({"rename": ["x"]}, "must be a dict"),
        ({"stars": [5, 1]}, "between 0 and 1"),
        ({"stars": [0.1, 0.1]}, "distinct"),
        ({"stars": "yes"}, "stars must be"),
        ({"stars": {"1": 0.1}}, "without digits"),
        ({"stats": "n_obs"}, "Did you mean 'nobs'"),
        ({"stats": [len]}, "a label"),
        ({"stats": ["nobs", "nobs"]}, "two rows labelled"),
        ({"stats": {"a": [1, 2]}}, "one value for each"),
        ({"stats": {"a": lambda res: res.params}}, "gave a Series"),
        ({"decimals": -1}, "whole number"),
        ({"title": None}, "title must be text"),
    ],
)
def test_bad_options(fit, options, message):
    with pytest.raises(InputError, match=message):
        compare([fit], **options)


def test_headings_must_differ(fit):
    with pytest.raises(InputError, match="Two results have the heading '1'"):
        compare({1: fit, "1": fit})


@pytest.mark.parametrize("form", FORMATS)
def test_every_format_follows_edits(fit, form):
    summary = fit.summary()
    summary.add_extra_txt("First line")
    assert "First line" in getattr(summary, form)()
    summary.add_extra_txt(["Second line", "Third line"])
    summary.tables[1][1][0].data = "Constant"
    del summary.tables[2]
    summary.add_table_params(fit, xname=list("abcdefgh") + ["Last"], use_t=False)
    summary.add_table_2cols(fit, "Heading", [("Left:", ["-1.5"])], [("Right:", ["yes"])])
    summary.tables.append(SimpleTable([[-12.5]], ["Column"], ["Stub"]))
    for each in (summary, copy.deepcopy(summary), pickle.loads(pickle.dumps(summary))):
        text = getattr(each, form)()
        for word in ("Second line", "Third line", "Constant", "Last", "Heading", "Right:", "12.5"):
            assert word in text
        assert not any(word in text for word in ("First line", "Intercept", "Hansen", "'-1"))


@pytest.fixture
def awkward(fit, failed):
    text = 'a<b>&$%_#{}~^\\ "θ²" × ≤ –'
    options = {"rename": {"x": text}, "stats": {f"[{text}": [text, -1.5]}, "title": text}
    table = compare({text: fit, "*": failed}, stars={"†": 0.5, "<&_": 0.1, "*": 0.01}, **options)
    table.add_extra_txt([text])
    return text, table


def test_own_text_is_escaped_in_html(awkward):
    text, table = awkward
    assert [element.text for element in page(table).iter()].count(text) == 5
    assert "<&_" in [mark.text for mark in page(table).iter("sup")]


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")
def test_latex_compiles_in_the_text_and_in_a_float(awkward, tmp_path):
    body = awkward[1].as_latex()
    assert "U+" not in body
    lines = [r"\documentclass{article}\begin{document}", body, r"\begin{table}", body]
    (tmp_path / "t.tex").write_text("\n".join([*lines, r"\end{table}\end{document}"]), "utf-8")
    command = ["pdflatex", "-halt-on-error", "t.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert run.returncode == 0, run.stdout[-800:]


def test_contrasts_check_their_arguments(fit):
    with pytest.raises(InputError, match="strictly between 0 and 1"):
        fit.t_test("x = 1").conf_int(95)
    with pytest.raises(InputError, match="one name for each"):
        fit.t_test("x = 1, w = 1").summary(["only"])


def test_a_long_label_leaves_the_standard_error_under_its_estimate(fit):
    table = compare([fit], keep="x", rename={"x": "word " * 20}, stats="nobs")
    lines = table.tables[0].as_text().splitlines()[3:]
    assert [line.count("word") for line in lines] == [7, 7, 6, 0, 0]
    assert float(lines[1].split()[-1].strip("()")) == pytest.approx(fit.bse["x"], rel=1e-3)
    assert set(lines[3]) == {"-"}


def test_a_table_by_itself_is_one_tabular(fit):
    for table in (*fit.summary().tables, *compare([fit], stars=True).tables):
        assert table.as_latex_tabular().count(r"\begin{tabular}") == 1
