"""Random expressions, names, labels and types change nothing that they should not."""

import re
import tempfile
from pathlib import Path

import mpmath
import numpy as np
import pandas as pd
import sympy
from hypothesis import assume, given
from hypothesis import strategies as st

import gelresid
from gelresid import GELModel
from tests.compare import assert_close, assert_same_fit
from tests.generated import examples
from tests.samples import mixed_sample

A, B, C, X = SYMBOLS = sympy.symbols("a b c x")
# Each form keeps its argument inside the function's domain, and is written with few brackets.
UNARY = [
    ("-({})", lambda u: -u),
    ("exp(sin({}))", lambda u: sympy.exp(sympy.sin(u))),
    ("log(1 + ({})^2)", lambda u: sympy.log(1 + u**2)),
    ("sqrt(2 + cos({}))", lambda u: sympy.sqrt(2 + sympy.cos(u))),
    ("({})^3", lambda u: u**3),
    ("(({})^2 - 1)/2", lambda u: (u**2 - 1) / 2),
    ("tanh({})", sympy.tanh),
    ("atan({})", sympy.atan),
    ("asinh({})", sympy.asinh),
    ("plogis({})", lambda u: 1 / (1 + sympy.exp(-u))),
    ("pnorm({})", lambda u: (1 + sympy.erf(u / sympy.sqrt(2))) / 2),
    ("gamma(2 + sin({}))", lambda u: sympy.gamma(2 + sympy.sin(u))),
    ("asinh(a*({}))/a", lambda u: sympy.asinh(A * u) / A),
    ("ihs({}, b)", lambda u: sympy.asinh(B * u) / B),
    ("((2 + sin({}))^c - 1)/c", lambda u: ((2 + sympy.sin(u)) ** C - 1) / C),
    ("boxcox(2 + cos({}), a)", lambda u: ((2 + sympy.cos(u)) ** A - 1) / A),
]
BINARY = [
    ("{} + {}", lambda u, v: u + v),
    ("{} - ({})", lambda u, v: u - v),
    ("({})*({})", lambda u, v: u * v),
    ("({})/(1 + ({})^2)", lambda u, v: u / (1 + v**2)),
    ("(2 + sin({}))^cos({})", lambda u, v: (2 + sympy.sin(u)) ** sympy.cos(v)),
    ("log(3 + sin({}), 3 + cos({}))", lambda u, v: sympy.log(3 + sympy.sin(u), 3 + sympy.cos(v))),
    (
        "dnorm({}, sin({}), 2)",
        lambda u, v: sympy.exp(-((u - sympy.sin(v)) ** 2) / 8) / sympy.sqrt(8 * sympy.pi),
    ),
    ("ifelse(x > 1, {}, {})", lambda u, v: sympy.Piecewise((u, X > 1), (v, True))),
]


def joined(drawn):
    (form, function), *parts = drawn
    return form.format(*(text for text, _ in parts)), function(*(value for _, value in parts))


def grown(parts):
    unary, binary = st.sampled_from(UNARY), st.sampled_from(BINARY)
    return st.one_of(st.tuples(unary, parts), st.tuples(binary, parts, parts)).map(joined)


LEAVES = st.sampled_from(
    [*((str(s), s) for s in (A, A, B, B, C, X)), ("0.5", sympy.Rational(1, 2))]
)
EXPRESSIONS = st.recursive(LEAVES, grown, max_leaves=4)
VALUES = st.sampled_from([-1.3, -0.6, -0.01, 0.001, 0.4, 0.9])


@examples(40)
@given(
    st.tuples(st.sampled_from(BINARY), EXPRESSIONS, EXPRESSIONS).map(joined),
    st.tuples(*[VALUES] * 3),
)
def test_value_and_both_derivatives_are_sympys(drawn, point):
    text, exact = f"{drawn[0]} + a*b*c*a", drawn[1] + A * B * C * A
    rows = [0.3, 1.9]
    model = GELModel(f"{text} ~ 0 | 0", {"x": rows}, params=dict(zip("abc", point, strict=True)))
    found = model._built.equation.residual.at(np.array(point))
    gradient = [exact.diff(s) for s in (A, B, C)]
    hessian = [slope.diff(s) for slope in gradient for s in (A, B, C)]
    evaluate = sympy.lambdify(SYMBOLS, [exact, *gradient, *hessian], "mpmath", cse=True)
    for row, x in enumerate(rows):
        with mpmath.workdps(50):
            expected = np.array(evaluate(*map(mpmath.mpf, (*point, x))), dtype=float)
        ours = [found.values[row], *found.gradient[:, row], *found.curvature(np.eye(2)[row]).flat]
        assert_close(ours, expected, 1e-8, 1e-9 * np.abs(expected).max())


DATA = mixed_sample(n=80).assign(c=np.arange(80) // 2)
AWKWARD = st.sampled_from(
    [*"`'\"\\ ~|+-*:^()[]{},=.%#<&\n\t0aé́ไ名", "resid", "lag", "TRUE", "v0", "_f25_"]
)
TEXT = st.lists(AWKWARD | st.characters(codec="utf-8"), min_size=1, max_size=5).map("".join)


def backticked(name):
    return f"`{name.replace('`', '``')}`"


def quoted(label):
    return '"' + label.replace("\\", "\\\\").replace('"', '\\"') + '"'


def analyse(names, labels, write):
    """Fit, test, predict and save a model whose names and labels are given."""
    data = DATA.assign(g=pd.Categorical(DATA.g).rename_categories(labels))
    data = data.rename(columns=dict(zip("yxzwgc", names, strict=False)))
    (y, x, z, w, g, _, theta), west = map(write, names), quoted(labels[2])
    formula = (
        f"{y} - {theta}*{w} ~ {x} + {g} | poly({z}, 2) + {g} + scale({w}*({g} != {west})) + {w}"
    )
    result = GELModel(
        formula, data, params={names[6]: 0}, groups=names[5], extra_moments=[f"resid*{z}*{w}"]
    ).fit()
    level = f"{names[4]}[T.{labels[2]}]"
    assert list(result.params.index) == [
        "Intercept",
        names[1],
        f"{names[4]}[T.{labels[1]}]",
        level,
        names[6],
    ]
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder, "fit.gel"), columns="used")
        loaded = gelresid.load(path)
    assert loaded.params.equals(result.params)
    assert str(loaded.summary()) == str(result.summary())
    null = f"{backticked(names[1])} - 2*{backticked(names[6])} = 0, {backticked(level)} = 1"
    return result, [
        result.wald_test(null).statistic,
        result.wald_test({level: 1}).statistic,
        loaded.expectation(f"{w}*({g} == {west})").value,
        *loaded.predict(data.tail(9).astype({names[4]: object})),
    ]


@examples(40)
@given(
    st.lists(TEXT, min_size=7, max_size=7, unique=True),
    st.lists(TEXT, min_size=3, max_size=3, unique=True),
    st.booleans(),
)
def test_names_and_labels_change_nothing(names, labels, as_text):
    assume(not {"Intercept", "b", "k"} & set(names))
    assume(all(not re.fullmatch(r"(\.[a-z]?|nan)?", label.strip()) for label in labels))
    write = (lambda name: f"Q({quoted(name)})") if as_text else backticked
    # Beside a column called resid, the bare word gets a warning of its own.
    assume("resid" not in names)
    found, numbers = analyse(names, labels, write)
    expected, plain = analyse([*"yxzwgc", "theta"], ["north", "south", "west"], str)
    assert_same_fit(found, expected, 1e-10)
    assert_close(numbers, plain, 1e-10)


TYPED = DATA.assign(
    size=pd.Categorical(np.resize(["low", "mid", "high"], 80), ["low", "mid", "high"], True),
    firm=10**17 + np.arange(80) % 5,
    m=DATA.z.mask(DATA.index % 9 == 0),
    unit=np.arange(80) // 8,
    t=np.arange(80) % 8,
)
# No two groups share a variable, so one term from each gives a design of full rank.
TERMS = [
    ["x", "poly(x, 2)", "ns(x, 3)", "bs(x, df=4)", "cut(x, 2)", "I(x - mean(x))", "scale(x):w"],
    [
        "g",
        "C(g, contr.sum)",
        "relevel(g, 'west')",
        "I(g > 'p')",
        "I(g %in% c('west'))",
        "as.numeric(factor(g))",
    ],
    ["b", "C(b)", "I(!b)", "ifelse(b, 'u', 'v')", "I(b == 1)"],
    ["k", "C(k)", "I(k == 2)", "factor(k %% 2)"],
    ["size", "I(size >= 'mid')", "as.numeric(size)", "C(size, contr.poly)"],
    ["C(firm)", f"I(firm == {10**17 + 2})"],
    ["m", "I(m.fillna(m.mean()))", "lag(z)", "diff(exp(z))", "offset(z)"],
]
BACKWARDS = pd.CategoricalDtype(["west", "south", "north", "unused"], ordered=True)
TYPES = {
    "x": [float, object, "Float64", "float64[pyarrow]", "category"],
    "g": [object, "string", "category", BACKWARDS],
    "b": [bool, int, float, "boolean", object, "category", str],
    "k": [int, float, "uint8", "Int64", object, "category", str],
    "size": [object, "string", pd.CategoricalDtype(["high", "low", "mid"], ordered=True)],
    "firm": [int, "UInt64", object, "category", str],
    "t": [int, float, "category"],
    "unit": [int, str],
}


@examples(100)
@given(
    st.tuples(*(st.sampled_from([*group, "1"]) for group in TERMS)),
    st.fixed_dictionaries({name: st.sampled_from(types) for name, types in TYPES.items()}),
    st.integers(0, 2**31),
    st.sampled_from([1, 3, 80]),
    st.booleans(),
)
def test_prediction_on_the_fitted_rows_is_the_fitted_value(terms, types, seed, size, indexed):
    formula = f"y ~ {' + '.join(terms)}"
    result = GELModel(formula, TYPED, panel=("unit", "t")).fit()
    lagged = "lag" in formula or "diff" in formula
    new = TYPED.sample(80 if lagged else size, random_state=seed).astype(types).iloc[:, ::-1]
    expected = result.fittedvalues.reindex(new.index)
    found = result.predict(new.set_index(["g", "k"]) if indexed else new)
    assert found.isna().tolist() == expected.isna().tolist()
    assert_close(found.fillna(0), expected.fillna(0), 1e-9, 1e-12)
