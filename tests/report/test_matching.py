"""Which coefficients share a row of a comparison, and how interactions are renamed."""

import numpy as np
import pytest

from gelresid import GELModel, compare
from tests.compare import assert_close
from tests.samples import mixed_sample

DATA = mixed_sample().assign(p=lambda d: np.exp(d.z), d=lambda d: d.b * 1, h=lambda d: d.k % 3 + 5)


def fits(*terms):
    return [GELModel(f"y ~ {term}", DATA).fit() for term in terms]


def rows(results, **options):
    table = compare(results, stats=[], **options).tables[0].data
    return {row[0]: row[1:] for row in table[1::2]}


@pytest.mark.parametrize(
    "spellings",
    [
        ("x:w", "w:x", "I(x*w)", "I(w * x)", "I(x):w"),
        ("x:w:z", "z:x:w", "I(z*w):x"),
        ("I(x^2)", "I( x ** 2 )", "{x^2}", "I(x*x)", "I(x^2.0)"),
        ("I(x + w)", "I(w + x)"),
        ("log(p) + asinh(x)", "np.log(p) + np.arcsinh(x)"),
        ("lag(log(p))", "lag(log(p), 1)", "log(lag(p))", "lead(log(p), -1)"),
        ("poly(x, 2)", "poly(x, degree=2)"),
        ("g", "C(g)", "factor(g)", "C(g, contr.treatment)", "relevel(g, 'north')"),
        ("C(k)", "as.factor(k)", "as.character(k)", "C(k, Treatment(0))"),
        ("relevel(g, 'west')", "C(g, Treatment('west'))", "C(g, contr.SAS)"),
        ("C(g, contr.sum)", "C(g, Sum)", "factor(g, contr.sum(3))"),
        ("g*C(k)", "factor(k)*C(g)"),
        ("0 + g:x", "0 + x:C(g)"),
        ("b*x", "x*C(b)"),
        ("d", "C(d)"),
        ("I(x > 0)", "C(x > 0)", "(x > 0)"),
    ],
)
def test_spellings_of_one_model_share_every_row(spellings):
    results = fits(*spellings)
    found = rows(results)
    assert list(found) == list(results[0].params.index)
    for name, cells in found.items():
        assert_close([cell.value for cell in cells], results[0].params[name], 1e-6)
    assert len(compare(results).notes) == 1


@pytest.mark.parametrize(
    "terms",
    [
        ("I(x/p)", "I(p/x)", "x:p", "I(x - p)", "I(p - x)", "I(x + p)", "I(x*p^2)", "I(2*x*p)"),
        ("x", "I(x^2)", "I(x^3)", "poly(x, 2)", "poly(x, 2, raw=TRUE)", "scale(x)", "I(2^x)"),
        ("lag(x)", "lag(x, 2)", "lead(x)", "diff(x)", "lag(diff(x))", "diff(x, 2)", "x"),
        ("log(p)", "log(p, 2)", "log10(p)", "lag(scale(p))", "scale(lag(p))"),
        ("k", "C(k)", "C(k, Treatment(1))", "C(k, contr.sum)", "C(k, contr.helmert)", "C(h)"),
        ("C(k)", "C(k, labels=c(0, 2, 1, 3))", "0 + factor(k)"),
        ("d", "C(d, Treatment(1))", "C(d, contr.sum)", "0 + C(d)", "C(d + 1)"),
        ("I(x > w)", "I(w > x)", "I(x > 0)", "I(x > 1)"),
    ],
)
def test_terms_that_differ_share_none(terms):
    found = rows(fits(*terms), drop="Intercept")
    assert all(sum(map(bool, cells)) == 1 for cells in found.values())


def test_equations_keep_their_own_rows():
    systems = [{"a": "y ~ x:w", "b": "z ~ x:w"}, {"b": "z ~ w:x", "a": "y ~ w:x"}]
    found = rows([GELModel(system, DATA).fit() for system in systems], rename={"w": "W"})
    assert list(found) == ["a_Intercept", "a_x:W", "b_Intercept", "b_x:W"]
    assert all(first == second for first, second in found.values())


def test_one_name_for_different_things_gets_a_note():
    data = [DATA, DATA[DATA.g != "north"], DATA[DATA.g != "south"]]
    whole, other_base, same_base = (GELModel("y ~ g", part).fit() for part in data)
    assert "differ in what 'g[T.west]' measures" in compare([whole, other_base]).notes[-1]
    assert len(compare([whole, same_base]).notes) == 1


def test_a_row_answers_to_every_spelling():
    results = fits("g + x:w", "C(g)*w + w:x")
    assert list(rows(results, keep=["w:x", "C(g)"])) == ["x:w", "g[T.south]", "g[T.west]"]
    assert list(rows(results, keep="w:C(g)[T.west]")) == ["C(g)[T.west]:w"]
    labels = list(rows(results, drop="Intercept", rename={"g": "R", "w:x": "Both"}))
    assert labels == ["R[T.south]", "R[T.west]", "Both", "w", "R[T.south]:w", "R[T.west]:w"]


def test_labels_reach_inside_interactions():
    labels = {"C(g)": "Constraints", "C(g)[T.west]": "West", "w": "x", "x": "w", "I(z^2)": "z²"}
    found = rows(fits("C(g)*w + w:x + x:I(z^2):b + I(w^2)"), drop="Intercept", rename=labels)
    mains = ["Constraints[T.south]", "West", "x", "I(w ** 2)"]
    assert list(found) == [*mains, "Constraints[T.south]:x", "West:x", "x:w", "w:z²:b"]
