"""A formula means what was written: precedence, names, text and R's spellings."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from scipy import stats

from gelresid import (
    DataError,
    DataWarning,
    FormulaError,
    GELError,
    GELModel,
    GELWarning,
    IdentificationWarning,
    InputError,
    datasets,
)
from tests.compare import assert_close, assert_regression, assert_same_fit


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("b & w > 0", lambda d: d.b & (d.w > 0)),
        ("(x < 0 | w > 0 & b)", lambda d: (d.x < 0) | ((d.w > 0) & d.b)),
        ("!w > 0 & b", lambda d: (d.w <= 0) & d.b),
        ("(~b & w > 0)", lambda d: ~d.b & (d.w > 0)),
        ("x * !b", lambda d: d.x * ~d.b),
        ("k & b", lambda d: (d.k != 0) & d.b),
        ("-k %% 3 * 2", lambda d: (-d.k % 3) * 2),
        ("2 * k %% 3", lambda d: 2 * (d.k % 3)),
        ("2 * k % 3", lambda d: (2 * d.k) % 3),
        ("x %/% 0.5", lambda d: np.floor(d.x / 0.5)),
        ("1 + k %in% 1:2", lambda d: 1 + d.k.isin([1, 2])),
        ("!g %in% c('north', 'west')", lambda d: d.g == "south"),
        ("2^-w^2", lambda d: 2 ** -(d.w**2)),
        ("pnorm(x, 1, sd=2) + 1L", lambda d: 1 + stats.norm.cdf(d.x, 1, 2)),
        ("as.numeric(factor(10*k))", lambda d: d.k + 1),
        ("as.numeric(as.character(factor(10*k)))", lambda d: 10 * d.k),
    ],
)
def test_precedence_is_rs(mixed, written, meant):
    assert_close(GELModel(f"{written} ~ 0 | 0", mixed).fit().resid, meant(mixed), atol=1e-14)


def test_precedence_is_the_same_in_an_expectation(mixed):
    result = GELModel("y ~ x", mixed).fit()
    found, bracketed = map(result.expectation, ["b & resid > 0", "b & (resid > 0)"])
    assert found.value == pytest.approx((mixed.b & (result.resid > 0)).mean())
    assert found.bse == pytest.approx(bracketed.bse)
    assert result.expectation("k & resid > 0").value == pytest.approx(
        ((mixed.k > 0) & (result.resid > 0)).mean()
    )


def test_parameter_used_twice():
    formula = "lwage ~ a + b^2*exper + b*educ | motheduc + fatheduc + exper"
    model = GELModel(formula, datasets.load("mroz"), params={"a": 0, "b": 0.1})
    result = model.fit("et", cov_type="misspecified")
    assert_close(result.bse, [0.29946504, 0.01863164], 1e-5)
    assert_close(result.params_bias, [0.00918235, -0.0007726], 1e-4)


@pytest.mark.parametrize("name", ["pop_f25_34", "_v78_", "v0", "आयु", "รายได้", "e\u0301", "x.mean"])
def test_name_comes_back_as_written(mixed, name):
    result = GELModel(f"y ~ {name}*g + I({name}^2)", mixed.rename(columns={"w": name})).fit()
    assert {name, f"I({name} ** 2)", f"{name}:g[T.west]"} < set(result.params.index)


@pytest.mark.parametrize(
    ("label", "written"),
    [
        ("O'Brien", '"O\'Brien"'),
        ('6" pipe', r'"6\" pipe"'),
        ("a\\b", r"'a\\b'"),
        ("`", "'`'"),
        ("é\n", r"'\u00e9\n'"),
    ],
)
def test_text_stays_text(mixed, label, written):
    result = GELModel(f"y ~ scale(x*(g == {written}))", mixed.replace({"west": label})).fit()
    assert_regression(result, mixed.y, mixed.x * (mixed.g == "west"))


def test_variable_that_cannot_be_called_hides_no_function(mixed):
    lag, linear, log, Q = 3, 1, "text", 2  # noqa: F841
    result = GELModel("y ~ linear(lag(x, lag) + log(Q('k') + 1))", mixed).fit()
    assert_regression(result, mixed.y, mixed.x.shift(3), np.log(mixed.k + 1))


def test_own_function_hides_the_languages(mixed):
    def diff(values):
        return values**3

    assert_regression(GELModel("y ~ diff(x)", mixed).fit(), mixed.y, mixed.x**3)


@pytest.mark.parametrize(
    ("written", "power"),
    [("(resid^2 - 1)/2", 2), ("(resid^3 - 1)/3 + 1/3", 3), ("2*(resid^4 - 1)/4", 4)],
)
def test_power_is_not_taken_for_box_cox(mixed, written, power):
    plain = f"resid^{power} - {power != 3}"
    fits = [GELModel("w ~ 1", mixed, extra_moments=[m]).fit("et") for m in (written, plain)]
    assert_same_fit(*fits)


@pytest.mark.parametrize(
    ("term", "remedy"),
    [
        ("min(w, 0)", "pmin"),
        ("max(w, x)", "pmax"),
        ("sum(w, x)", r"a \+ b"),
        ("mean(w, 0)", "row by row"),
    ],
)
def test_summary_of_two_points_to_the_elementwise_form(mixed, term, remedy):
    with pytest.raises(FormulaError, match=remedy):
        GELModel(f"y ~ I(x*{term})", mixed)


def test_numpys_axis_is_pointed_out(mixed):
    with pytest.warns(GELWarning, match="0 is an axis.*pmax"):
        GELModel("y ~ I(x*np.max(w, 0))", mixed)


def standardised(values):
    return values / values.std()


def shifted(values, amount):
    return (values - amount) / np.std(values - amount)


@pytest.mark.parametrize(
    "text",
    ["resid/np.nanstd(resid)", "standardised(resid)", "np.cumsum(resid)", "np.ptp(resid)*resid",
     "np.sort(resid)", "rank(resid)", "resid - resid.mean()", "np.roll(resid, 1)*resid"],
)  # fmt: skip
def test_function_of_other_rows_estimates_is_refused_whatever_its_name(mixed, text):
    with pytest.raises(FormulaError, match="draws on other rows.*Make it a parameter"):
        GELModel("y ~ x", mixed, extra_moments=[f"({text})^4 - 3"])
    with pytest.raises(FormulaError, match="draws on other rows"):
        GELModel("y ~ x", mixed).fit().expectation(text)


@pytest.mark.parametrize(
    "text", ["standardised(z)", "scale(z)", "np.nanmedian(z) - z", "shifted(z, a)"]
)
def test_statistic_of_data_in_a_moment_is_noticed_whatever_its_name(mixed, text):
    with pytest.warns(DataWarning, match="treat it as known"):
        GELModel("y ~ a*x", mixed, params={"a": 1}, extra_moments=[f"resid*({text})"])


def test_own_function_that_works_row_by_row_is_let_be(mixed):
    weights = mixed.z.to_numpy() ** 2

    def weighted(values):
        return np.tanh(values) * weights

    found = GELModel("y ~ x", mixed, extra_moments=["weighted(resid)"]).fit()
    assert_same_fit(found, GELModel("y ~ x", mixed, extra_moments=["tanh(resid)*z^2"]).fit(), 1e-6)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + [x ~ z]",
        "y ~ x*w + [x ~ z]",
        "y ~ 1 | x | x + z",
        "y ~ I(x^2) | x ~ z",
        "y ~ x:g | x | z",
    ],
)
def test_endogenous_variable_among_the_instruments_is_named(mixed, formula):
    with pytest.warns(IdentificationWarning, match="'x' is declared endogenous"):
        result = GELModel(formula, mixed).fit()
    assert "declared endogenous" in " ".join(result.summary().notes)


@pytest.mark.parametrize(
    "formula",
    ["y ~ w | x ~ z", "y ~ w | 0 | x ~ z", "y ~ . - g - b - k | x ~ z", "y ~ w + x | . - x + z"],
)
def test_fixests_form_and_the_dot(mixed, formula):
    peer = IV2SLS.from_formula("y ~ 1 + w + [x ~ z]", mixed).fit()
    result = GELModel(formula, mixed).fit()
    assert_close(result.params, peer.params[result.params.index])
    assert_close(result.bse, peer.std_errors[result.params.index])


def test_offsets(mixed):
    for formula in ("y ~ x + offset(w) + offset(2*z)", "y ~ linear(x + offset(w + 2*z))"):
        result = GELModel(formula, mixed).fit()
        assert_same_fit(result, GELModel("y - w - 2*z ~ x", mixed).fit())
        assert_close(result.predict(mixed.head()), (mixed.y - result.resid).head())


def test_named_index_is_shared(mixed):
    extra = ["(y - linear(w + x, name='m'))*z", "resid^2 - exp(linear(1, name='s'))"]
    found = GELModel("y ~ linear(x + w, name='m')", mixed, extra_moments=extra).fit()
    params = dict.fromkeys(["a", "c", "d", "s"], 0.5)
    expected = GELModel(
        "y ~ a + c*x + d*w", mixed, params=params, extra_moments=["resid*z", "resid^2 - exp(s)"]
    ).fit()
    assert list(found.params.index) == ["m_Intercept", "m_x", "m_w", "s_Intercept"]
    assert_same_fit(found, expected)
    again = found.expectation("linear(x + w, name='m') - m_x*x")
    assert again.value == pytest.approx(expected.expectation("a + d*w").value)
    assert again.bse == pytest.approx(expected.expectation("a + d*w").bse)


def test_index_shared_by_the_two_sides(mixed):
    found = GELModel("y - linear(x, name='b') ~ linear(x, name='b')", mixed).fit()
    assert_close(2 * found.params, GELModel("y ~ x", mixed).fit().params)


def test_unnamed_index_in_an_extra_moment(mixed):
    found = GELModel("y ~ x", mixed, extra_moments=["w - linear(z)", "(w - linear(0 + k))*k"])
    assert found.exog_names == ["Intercept", "x", "linear2:Intercept", "linear2:z", "k"]


@pytest.mark.parametrize(
    ("formula", "lines"),
    [
        ("y ~ w | x | z + I(z^2)", ["Instrumented: x", "Excluded instruments: z, I(z ** 2)"]),
        ("y ~ x | poly(x, 3)", ["Instrumented: nothing", "Excluded instruments: poly(x, 3)"]),
        ("y ~ exp(linear(x + w)/9) | z + w", ["Instrumented: x", "Excluded instruments: z"]),
        ("y ~ x", []),
    ],
)
def test_summary_lists_what_is_instrumented(mixed, formula, lines):
    assert GELModel(formula, mixed).fit().summary().preamble[1:] == lines


def test_factor_after_the_bar_is_pointed_out(mixed):
    text = " ".join(str(GELModel("y ~ x | g", mixed).fit().summary()).split())
    assert "Instrumented: x Excluded instruments: g" in text
    assert "For fixed effects, put the factor among the regressors" in text


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda d: GELModel("y ~ x", d, cluster="g"), "GELModel.*'cluster'. Did you mean 'groups'"),
        (lambda d: GELModel("y ~ x", d, weight="k"), "Did you mean 'weights'"),
        (lambda d: GELModel("y ~ x", d, method="et"), r"Give method= to fit\(\)"),
        (lambda d: GELModel.from_formula("y ~ x", d, extra_moment="z"), "'extra_moments'"),
        (lambda d: GELModel.from_arrays(d.y, d.x, grups="g"), "Did you mean 'groups'"),
        (lambda d: GELModel.from_moments(min, d, {}, jacobain=min), "Did you mean 'jacobian'"),
        (lambda d: GELModel("y ~ x", d).fit(max_iter=3), "Did you mean 'maxiter'"),
        (lambda d: GELModel("y ~ x", d).fit(groups="g"), r"Give groups= to GELModel\(\)"),
        (lambda d: GELModel("y ~ x", d).fit().cdf("x", bandwith=1), "Did you mean 'bandwidth'"),
    ],
)
def test_unknown_keyword_gets_a_suggestion(mixed, work, message):
    with pytest.raises(InputError, match=message):
        work(mixed)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("bs(x, knots=many[:20000])", "limit is 2,000 columns"),
        ("ns(x, knots=np.linspace(-1, 1, 20000))", "limit is 2,000 columns"),
        ("cr(x, None, 1:20000)", "limit is 2,000 columns"),
        ("bs(x, None, None, 9999)", "limit of 30"),
        ("C(k, levels=many)", "limit is 2,000 columns"),
        ("C(k, levels=0:999999)", "limit is 2,000 columns"),
        ("cut(x, 10^9)", "limit is 2,000 columns"),
        ("I(k %in% 1:1e12)", "limit of 1,000,000"),
        ("lag(x, 1:99999)", "up to 2,000"),
        (":".join(f"C(0*k + {i})" for i in range(40)), "limit of 11 factors"),
        ("a*" + "diff(" * 25 + "a*x" + ")" * 25 + " | z", "limit of 200 times"),
        ("I(" + "-" * 999 + "x)", "limit of 150 operations"),
    ],
    ids=lambda text: text[:25],
)
def test_limits(mixed, term, message):
    many = list(range(10**6 if "many" in term else 0))  # noqa: F841
    with pytest.raises(FormulaError, match=message):
        GELModel(f"y ~ {term}", mixed, params={"a": 1} if "a*" in term else None)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ w + x > 0", r"condition inside I\(\)"),
        ("y ~ x + (1 | g)", "bar outside all brackets"),
        ("y ~ g %in% c('north')", r"write I\(g %in%"),
        ("y ~ I(x:w)", r"To multiply, use '\*'"),
        ("y ~ I(k = 1)", "unexpected keyword"),
        ("y ~ I(b && x > 0)", "'&&', which does not work row by row"),
        ("y ~ x - offset(w)", r"add offset\(-x\)"),
        ("y ~ 2*x", "2 is not a term"),
        ("y ~ 'x'", "backticks"),
        ("y ~ relevel(g, 'West')", "Did you mean 'west'"),
        ("y ~ relevel(factor(k), ref=2)", "a level or, as in R, a position"),
        ("y ~ cut(x, c(0, 1, 2))", "none of the intervals"),
        ("y ~ C(g, Treatment('east'))", "do not suit its levels"),
        ("y ~ log(lag(k, 1:2))", r"lag\(log\(x\), 1:2\)"),
        ("y - linear(x, name='a') ~ linear(w, name='a')", "must have the same terms"),
        ("y ~ I(log(x) > 0)", r"log\(x\) > 0\)' is NaN in"),
    ],
)
def test_errors_name_the_cause(mixed, formula, message):
    with pytest.raises(GELError, match=message):
        GELModel(formula, mixed)


def test_cut_has_rs_labels():
    data = pd.DataFrame({"x": np.arange(30.0), "y": np.sin(np.arange(30.0))})
    # levels(cut(0:29, 3)) in R
    labels = ["(-0.029,9.67]", "(9.67,19.3]", "(19.3,29]"]
    assert GELModel("y ~ 0 + cut(x, 3)", data).exog_names == [f"cut(x, 3)[{s}]" for s in labels]


def test_natural_spline_is_straight_beyond_its_ends(mixed):
    result = GELModel("y ~ ns(x, df=4)", mixed).fit()
    far = result.predict({"x": mixed.x.max() + np.array([-1e-5, 0, 1, 2])}).to_numpy()
    assert_close(np.diff(far) / [1e-5, 1, 1], np.full(3, far[3] - far[2]), 1e-6)
    with pytest.raises(DataError, match=r"outside the spline's range.*ns\(\)"):
        GELModel("y ~ bs(x, df=4)", mixed).fit().predict({"x": [99.0]})


def test_hypotheses(mixed):
    data = mixed.replace({"west": "z's (w), = 1"}).assign(**{"x-w": mixed.z, "2020": mixed.k})
    result = GELModel("y ~ x + w + `x-w` + `2020` + g + I(x^2)", data).fit()
    p = result.params
    for text, effect in {
        "x - w = 0": p["x"] - p["w"],
        "`x-w` = 2020": p["x-w"],
        "(x + 2*w)/4 - `2020`": (p["x"] + 2 * p["w"]) / 4 - p["2020"],
        "g[T.z's (w), = 1] = sqrt(4)": p["g[T.z's (w), = 1]"],
        "2^3*I( x^2 ) = 0": 8 * p["I(x ** 2)"],
    }.items():
        assert_close(result.t_test(text).effect, [effect])
    with pytest.warns(GELWarning, match="2020 is read as the parameter"):
        assert_close(result.t_test("2020 = 0").effect, [p["2020"]])
    for text, message in {
        "floor(x) = 0": "nor a smooth function",
        "x = F": "'F' is not a parameter",
        "x =": "side is empty",
        "2*np.hypot(x, 1) = 3": "with known derivatives",
        "x.real = 0": "not a parameter",
    }.items():
        with pytest.raises(FormulaError, match=message):
            result.wald_test(text)


@pytest.mark.parametrize(
    "terms", ["x + I(w^2)/100", "x*(w - 12)", "x + 1/w", "x %in% 12", "x*(1 - b)", "x + 5", "2^2"]
)
def test_number_among_terms_is_never_swallowed(mixed, terms):
    with pytest.raises(FormulaError, match=r"is not a term. Put arithmetic inside I\(\)"):
        GELModel(f"y ~ {terms}", mixed)


def test_numbers_that_have_a_meaning_among_terms_are_pointed_out(mixed):
    with pytest.warns(GELWarning, match="multiplies a column"):
        assert_close(
            100 * GELModel("y ~ 100:x", mixed).fit().params["x"], np.polyfit(mixed.x, mixed.y, 1)[0]
        )
    with pytest.warns(GELWarning, match="removes the intercept"):
        assert GELModel("y ~ x*(w - 1)", mixed).exog_names == ["x", "w", "x:w"]


def test_repeated_offset_counts_once(mixed):
    assert_same_fit(
        GELModel("y ~ offset(w) + offset(w)", mixed).fit(), GELModel("y - w ~ 1", mixed).fit()
    )


@pytest.mark.parametrize(
    "code",
    ["w.rolling(3, min_periods=1).mean()", "k.map(w.groupby(k).max())", "w.ewm(span=3).mean()",
     "w - w.groupby(g).transform('mean')", "w.rank(na_option='top')", "w/w.sum(min_count=1)"],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore:.*order of the rows")
def test_methods_of_columns_are_pandas(mixed, code):
    mixed.loc[::9, "w"] = np.nan
    used = mixed.dropna()
    assert_regression(
        GELModel(f"y ~ I({code})", mixed).fit(), used.y, eval(code, dict(used.items()))
    )
