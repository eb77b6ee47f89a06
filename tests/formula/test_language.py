import math

import formulaic
import numpy as np
import pandas as pd
import pytest
from statsmodels.api import GLM, families

from gelresid import DataError, FormulaError, GELModel, GELWarning, IdentificationError
from tests.compare import assert_close, assert_same_fit
from tests.samples import IV, count_sample


@pytest.fixture
def data(iv):
    return iv.assign(g=np.resize(list("abc"), len(iv)), p=np.exp(iv.z3 / 2))


@pytest.mark.parametrize("intercept", ["", "0 + "])
@pytest.mark.parametrize(
    ("formula", "instruments"),
    [
        ("y ~ {}z3 + x", "~ {}z1 + z2 + z3"),
        ("y ~ {}z3 + x", "{}z1 + z2 + z3"),
        ("y ~ {}z3 | x | z1 + z2", None),
        ("y ~ {}z3 + [x ~ z1 + z2]", None),
    ],
)
def test_ways_to_write_instruments(iv, formula, instruments, intercept):
    expected = GELModel(f"y ~ {intercept}z3 + x | {intercept}z1 + z2 + z3", iv).fit()
    instruments = instruments and instruments.format(intercept)
    found = GELModel.from_formula(formula.format(intercept), iv, instruments=instruments).fit()
    assert_same_fit(found, expected)
    assert found.k_moments == 4 - bool(intercept)


@pytest.mark.parametrize(
    "terms",
    ["x*g", "C(g, contr.sum) + poly(x, 3)", "x:g - 1", "(x + z1 + z2)^2", "bs(x, df=4) + np.log(p)",
     "C(g, Treatment('b')) + scale(x)", "C(x > 0) + {z1 * z2}", "I((x > 0) & (z1 < 0)) + x"],
)  # fmt: skip
def test_terms_are_formulaics(data, terms):
    matrix = formulaic.model_matrix(terms, data).astype(float)
    result = GELModel(f"y ~ {terms}", data).fit()
    assert result.model.exog_names == list(matrix.columns)
    assert_close(result.params, np.linalg.lstsq(matrix, data.y, rcond=None)[0], rtol=1e-8)
    assert_close(result.predict(data.iloc[5:7]), result.fittedvalues.iloc[5:7])


def test_left_side_is_arithmetic(iv):
    found = GELModel("asinh(0.08*y)/0.08 ~ x | poly(x,4)", iv).fit()
    assert_same_fit(
        found, GELModel("t ~ x | poly(x,4)", iv.assign(t=np.arcsinh(0.08 * iv.y) / 0.08)).fit()
    )
    assert (len(found.params), found.k_moments) == (2, 5)
    assert found.model.endog_names == "asinh(0.08*y)/0.08"


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("-z1^2 + 2^-1", lambda d: -(d.z1**2) + 0.5),
        ("log(p, 10) * pi", lambda d: np.log10(d.p) * np.pi),
        ("(x > 0) + (z1 > 0)", lambda d: 1.0 * (d.x > 0) + 1.0 * (d.z1 > 0)),
        ("exp(x > 0)", lambda d: np.exp(1.0 * (d.x > 0))),
        ("ifelse(g == 'a', x, pmax(z1, 0))", lambda d: np.where(d.g == "a", d.x, d.z1.clip(0))),
        ("(x - mean(x))/sd(x) + z1.std()", lambda d: (d.x - d.x.mean()) / d.x.std() + d.z1.std()),
        ("boxcox(p, 0) + ihs(x, 0)", lambda d: np.log(d.p) + d.x),
    ],
)
def test_arithmetic(data, written, meant):
    assert_close(GELModel(f"{written} ~ 0 | 0", data).fit().resid, meant(data), rtol=1e-13)


def test_named_parameters_and_linear_index_are_poisson_regression():
    data = count_sample(0).assign(g=np.resize([1, 2, 3], 200))
    data["y"] = np.random.default_rng(0).poisson(np.exp(0.5 + 0.5 * data.x))
    for ours, theirs, params in (
        ("y ~ exp(a + b*x)", "y ~ x", {"a": 0, "b": 0}),
        ("y ~ exp(linear(C(g) + x))", "y ~ C(g) + x", None),
    ):
        expected = GLM.from_formula(theirs, data, family=families.Poisson()).fit(cov_type="HC0")
        found = GELModel(ours, data, params=params).fit()
        assert_close(found.params, expected.params, rtol=1e-6)
        assert_close(found.bse, expected.bse, rtol=1e-4)
        assert_close(found.predict(data.head(3)), expected.predict(data.head(3)), rtol=1e-6)


def test_design_columns_come_before_named_parameters(iv):
    model = GELModel("y ~ b*z2 + linear(x) + a*z1", iv, params={"a": 0, "b": 0})
    assert model.exog_names == ["Intercept", "x", "a", "b"]


@pytest.mark.parametrize(
    "name",
    ["lambda", "gamma", "beta", "yield", "E", "N", "S", "weights", "C", "I", "exp", "np", "in",
     "Air.Flow", "âge", "µ", "T", "linear", "poly", "None", "`my x`", "`2020`", "`a+b (%)`"],
)  # fmt: skip
def test_any_name_is_a_column_or_a_parameter(iv, result, name):
    bare = name.strip("`")
    column = GELModel(
        f"y ~ {name} | I(z1) + poly(z2, 1) + z3", iv.rename(columns={"x": bare})
    ).fit()
    named = GELModel(f"y ~ a + {name}*x | z1 + z2 + z3", iv, params={"a": 0, bare: 0}).fit()
    for found in (column, named):
        assert_same_fit(found, result)
        assert found.params.index[1] == bare
        assert found.wald_test(f"{name} = 2").statistic == pytest.approx(
            result.wald_test("x = 2").statistic
        )


def test_callers_variables_and_functions(iv, result):
    half, outside = 0.5, iv.z3.to_numpy().copy()

    def twice(values, factor=2):
        return values * factor

    model = GELModel("twice(y)*half ~ x | I(math.pi*z1) + twice(z2, factor=3) + outside", iv)
    outside[:] = half * math.pi
    assert_same_fit(model.fit(), result)


def test_summaries_and_bases_are_learnt_from_the_fitted_rows(data):
    result = GELModel(
        "y ~ b*(z1 - mean(z1)) + linear(I(x - x.mean()) + poly(z2, 2))", data, params={"b": 0}
    ).fit()
    assert_close(result.predict(data.drop(columns="y").tail(2)), result.fittedvalues.tail(2))


def test_lags_are_taken_before_rows_are_dropped(iv):
    iv.loc[50, "y"] = np.nan
    expected = GELModel("y ~ x | z1 + z2 + old", iv.assign(old=iv.z3.shift(2))).fit()
    assert_same_fit(GELModel("y ~ x | z1 + z2 + lag(z3, 2)", iv).fit(), expected)


def test_power_in_a_list_of_terms_warns(iv):
    with pytest.warns(GELWarning, match=r"write I\(x\^2\)"):
        assert GELModel("y ~ x + x^2", iv).exog_names == ["Intercept", "x"]


def test_names_in_hypotheses_may_be_spelt_as_in_the_formula(data):
    result = GELModel("y ~ x + I(x^2) + factor(g)", data).fit()
    table = result.t_test("I(x^2) = -1e-2, factor(g)[T.b] - 2*x = 0")
    expected = [
        result.params["I(x ** 2)"],
        result.params["factor(g)[T.b]"] - 2 * result.params["x"],
    ]
    assert_close(table.effect, expected)
    assert table.tvalue[0] == pytest.approx((expected[0] + 0.01) / result.bse["I(x ** 2)"])


def test_from_arrays(iv, result):
    exog, instruments = (
        iv[names].assign(one=1.0).iloc[:, ::-1] for names in (["x"], ["z1", "z2", "z3"])
    )
    labelled = GELModel.from_arrays(iv.y, exog, instruments).fit()
    bare = GELModel.from_arrays(iv.y.to_numpy(), exog.to_numpy(), instruments.to_numpy()).fit()
    assert (labelled.model.exog_names, bare.model.exog_names) == (["one", "x"], ["x1", "x2"])
    for found, rows in ((labelled, exog), (bare, exog.to_numpy())):
        assert_same_fit(found, result)
        assert_close(found.predict(rows), result.fittedvalues)
    with pytest.raises(DataError, match="each of the 200 rows"):
        GELModel.from_arrays(iv.y, np.ones(5))
    with pytest.raises(DataError, match="index of exog"):
        GELModel.from_arrays(iv.y, pd.Series(1.0, index=iv.index + 1))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y", {}, "needs one '~'"),
        ("y ~ x | ", {}, "empty part"),
        ("y ~ x | z1 | z2 | z3", {}, "more than two bars"),
        (IV, {"instruments": "z1"}, "instruments twice"),
        ("y ~ log(x", {}, r"never closed.\n.*\n +\^"),
        ("y ~ X", {}, "Did you mean 'x'"),
        ("y ~ x | zz1", {}, "Did you mean 'z1'"),
        ("y ~ lgo(x)", {}, "Did you mean 'log'"),
        ("y ~ x z1", {}, "Cannot read the terms"),
        ("y + ~ x", {}, "as arithmetic"),
        ("y ~ z3 | x | 0 + z1", {}, "among the exogenous terms"),
        ("y ~ z3 + [x - 1 ~ z1]", {}, "among the exogenous terms"),
        ("y ~ log(.)", {}, "only in a list of terms"),
        ("y ~ x + pi", {}, "one value for each"),
        ("y if x else y ~ x", {}, "row by row"),
        ("poly(y, 2) ~ x", {}, "Several columns"),
        ("y ~ x", {"params": {"a": 1}}, "never mentions"),
        ("y ~ x", {"params": {"x": 1}}, "both a parameter and a column"),
        ("y ~ a*x | I(z1^a)", {"params": {"a": 1}}, "Terms must be data"),
        ("y ~ a*z1 | x | z2", {"params": {"a": 1}}, "after one '|'"),
        ("y ~ (x > a) | z1", {"params": {"a": 0}}, "not a smooth function"),
        ("y ~ x", {"extra_moments": ["linear(resid)"]}, "Terms must be data"),
    ],
)
def test_errors_name_the_cause(iv, formula, options, message):
    with pytest.raises(FormulaError, match=message):
        GELModel(formula, iv, **options)


def test_collinear_regressors_are_named(iv):
    with pytest.raises(IdentificationError, match="'w' is a combination of 'x', 'z1'"):
        GELModel("y ~ x + z1 + z2 + w", iv.assign(w=1e9 * (iv.x - iv.z1)))
