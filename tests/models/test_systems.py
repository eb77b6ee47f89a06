"""Systems of equations, and the joint distribution of two residuals."""

import ast

import numpy as np
import pandas as pd
import pytest
from linearmodels.system import SUR, IVSystemGMM
from scipy import stats

from gelresid import FormulaError, GELModel, IdentificationError, InputError, UnsupportedError
from tests.compare import assert_close, assert_reopens, assert_same_fit
from tests.samples import METHODS, SYSTEM, reference_data, system_sample

ALL = "income + farmPrice + trend"
MARKET = {
    "demand": f"consump ~ price + income | {ALL}",
    "supply": f"consump ~ price + farmPrice + trend | {ALL}",
}
BOTH, PAIRS = ["a", "b"], np.array([[0.0, 0.0], [-1.0, 0.5], [1.0, 1.0]])


@pytest.fixture
def kmenta():
    return reference_data("kmenta").sample(frac=1, random_state=0)


@pytest.fixture
def result():
    return GELModel(SYSTEM, system_sample(0, 300)).fit()


@pytest.mark.parametrize(
    ("method", "demand", "supply", "statistic"),
    [
        (
            "gmm",
            [95.675754, -0.24462437, 0.30410447],
            [53.634653, 0.21578422, 0.22890651, 0.33838936],
            3.516608,
        ),
        (
            "el",
            [94.408677, -0.22009193, 0.29124015],
            [56.355359, 0.21095338, 0.20486, 0.33475295],
            3.5205487,
        ),
        (
            "cue",
            [93.846273, -0.14361866, 0.2238616],
            [64.737112, 0.18908014, 0.15601986, 0.25074478],
            2.6043119,
        ),
    ],
)
def test_reference_numbers(kmenta, method, demand, supply, statistic):
    result = GELModel(MARKET, kmenta).fit(method)
    assert_close(
        [*result.params, result.overid_test().statistic], [*demand, *supply, statistic], 1e-6
    )
    assert list(result.params.index[:4]) == [
        "demand_Intercept",
        "demand_price",
        "demand_income",
        "supply_Intercept",
    ]
    if method == "el":
        errors = [
            5.0201627,
            0.076400057,
            0.043895875,
            7.5157673,
            0.057843365,
            0.038951997,
            0.061977887,
        ]
        assert_close(result.bse, errors, rtol=1e-6)


def test_a_shared_parameter_is_a_restriction_across_equations(kmenta):
    shared = {
        "demand": "consump ~ linear(price) + c*income | income + farmPrice",
        "supply": f"consump ~ linear(price + farmPrice) + c*trend | {ALL}",
    }
    result = GELModel(shared, kmenta, params={"c": 0}).fit()
    expected = [0.32916709, 0.043434343, 1.7717987]
    assert_close([result.params.c, result.bse.c, result.overid_test().statistic], expected, 1e-6)
    apart = GELModel(MARKET | {"demand": "consump ~ price + income | income + farmPrice"}, kmenta)
    tied = apart.fit(constraints="demand_income = supply_trend")
    assert_close([tied.params.supply_trend, tied.bse.demand_income], expected[:2], 1e-6)
    assert_close(apart.fit().lr_test("demand_income = supply_trend").statistic, expected[2], 1e-6)


def test_two_step_gmm_with_weights_is_that_of_linearmodels():
    data = system_sample(1, 200).assign(v=lambda d: 1.0 + d.index % 3)
    theirs = {"a": "y1 ~ 1 + [x ~ z1 + z2]", "b": "y2 ~ 1 + z1 + [x ~ z2 + z3]"}
    peer = IVSystemGMM.from_formula(theirs, data, weights={"a": data.v, "b": data.v}).fit()
    ours = GELModel(SYSTEM, data, weights="v").fit("gmm")
    assert_close(ours.params, peer.params[ours.params.index])


@pytest.mark.slow_except("options0-el")
@pytest.mark.parametrize("method", METHODS[:-1])
@pytest.mark.parametrize("options", [{}, {"groups": "g"}, {"smooth": 1}])
def test_it_is_one_equation_with_extra_moments(method, options, tmp_path):
    data = system_sample(2, 300).assign(g=lambda d: d.index // 3)
    system = {"a": SYSTEM["a"], "b": "y2 ~ exp(linear(z1)) | z1 + z3"}
    ours = GELModel(system, data, extra_moments="resid_a*z3", **options).fit(method)
    second = '(y2 - exp(linear(z1, name="b")))'
    extra = [second, f"z1*{second}", f"z3*{second}", "resid*z3"]
    assert_same_fit(
        ours, GELModel(SYSTEM["a"], data, extra_moments=extra, **options).fit(method), 1e-6
    )
    if method == "el":
        assert_reopens(ours, tmp_path)


def test_rows_margins_and_predictions_go_by_equation():
    data = system_sample(3, 300)
    data.loc[5, "y2"] = np.nan
    formulas = {"a": "asinh(y1) ~ z1", "b": "y2 ~ x | z2"}
    system = GELModel(formulas, data).fit()
    assert list(system.resid) == list(system.fittedvalues) == list(system.predict(data)) == BOTH
    assert system.model.formula == formulas
    for name, formula in formulas.items():
        alone = GELModel(formula, data.dropna()).fit()
        assert_close(system.resid[name], alone.resid)
        for kind in ("residual_density", "residual_cdf"):
            ours = getattr(system, kind)([0.0, 1.0], equation=name).to_frame()
            assert_close(ours, getattr(alone, kind)([0.0, 1.0]).to_frame(), rtol=1e-6)
        assert_close(system.expectation(f"resid_{name}^2").bse, alone.expectation("resid^2").bse)
    assert_close(
        system.get_margeff(equation="b").summary_frame(), alone.get_margeff().summary_frame(), 1e-6
    )
    new = {"x": [1.0]}
    assert_close(
        system.get_prediction(new, equation="b").summary_frame(),
        alone.get_prediction(new).summary_frame(),
    )
    assert_close(
        system.independence_test(equation="b", reps=9).statistic,
        alone.independence_test(reps=9).statistic,
    )
    assert_close(system.first_stage().loc["b_x"], alone.first_stage().loc["x"])
    assert system.plot_diagnostics("qq", equation="a").get_ylabel().startswith("resid")
    assert "Equation b: y2 ~ x | z2, with x instrumented" in system.summary().as_text()


def test_joint_estimates_are_the_weighted_sums(result):
    residuals, probs = result.resid.to_numpy(), result.implied_probs.to_numpy()
    gaps = (PAIRS[:, None] - residuals) / [0.5, 0.8]
    options = {"equation": BOTH, "bandwidth": (0.5, 0.8), "order": 2}
    density, cdf = result.residual_density(PAIRS, **options), result.residual_cdf(PAIRS, **options)
    assert_close(density.values, stats.norm.pdf(gaps).prod(axis=2) @ probs / 0.4)
    assert_close(cdf.values, stats.norm.cdf(gaps).prod(axis=2) @ probs)
    assert_close(
        result.residual_cdf(equation=BOTH, bandwidth=0)(PAIRS), (gaps >= 0).all(axis=2) @ probs
    )


def test_joint_errors_reduce_to_those_of_a_margin_and_of_an_event(result):
    joint = result.residual_cdf([[0.5, np.inf], [0.0, 0.5]], equation=BOTH, bandwidth=0)
    margin = result.residual_cdf([0.5], equation="a", bandwidth=0)
    event = result.expectation("(resid_a <= 0) & (resid_b <= 0.5)")
    assert_close([joint.values[0], joint.bse[0]], [margin.values[0], margin.bse[0]], rtol=1e-6)
    assert_close([joint.values[1], joint.bse[1]], [event.value, event.bse], rtol=0.01)


def test_the_joint_density_is_proper_and_follows_the_units(result):
    density, axis = result.residual_density(equation=BOTH), np.linspace(-7, 7, 141)
    heights = density(np.stack(np.meshgrid(axis, axis), axis=-1))
    assert heights.min() >= 0
    assert_close(heights.sum() * 0.01, 1, rtol=2e-3)
    assert_close(density([0, 0]), 1 / (2 * np.pi * np.sqrt(0.75)), rtol=0.25)
    other = GELModel(SYSTEM, system_sample(0, 300).eval("y2 = 100*y2").iloc[::-1]).fit()
    scaled = other.residual_density(PAIRS * [1, 100], equation=BOTH).to_frame().iloc[:, 2:]
    assert_close(
        100 * scaled, result.residual_density(PAIRS, equation=BOTH).to_frame().iloc[:, 2:], 1e-5
    )
    assert {text.get_text() for text in density.plot().texts} == {"20%", "50%", "80%", "95%"}


@pytest.mark.slow
def test_joint_density_errors_match_the_spread_of_the_estimates():
    fits = (GELModel(SYSTEM, system_sample(seed, 400)).fit() for seed in range(100))
    found = [
        fit.residual_density(PAIRS, equation=BOTH, bandwidth=0.7, proper=False) for fit in fits
    ]
    spread = np.std([each.values for each in found], axis=0)
    assert_close(np.mean([each.bse for each in found], axis=0), spread, rtol=3 / np.sqrt(200))


def test_an_equation_that_is_not_identified_is_named(kmenta):
    model = GELModel(MARKET | {"supply": f"consump ~ price + {ALL} | {ALL}"}, kmenta)
    with pytest.raises(IdentificationError, match="equation 'supply' is not identified: it has 5"):
        model.fit()
    assert model.fit(constraints="supply_income = 0").converged


@pytest.mark.parametrize(
    ("formulas", "options", "error", "message"),
    [
        ({}, {}, FormulaError, "dict from names to formulas"),
        ({"my eq": "y1 ~ x"}, {}, FormulaError, "must be one word"),
        (SYSTEM, {"extra_moments": "resid^3"}, FormulaError, "residuals are 'resid_a', 'resid_b'"),
        (SYSTEM, {"quantile": 0.5, "absorb": "I(z1 > 0)"}, UnsupportedError, "rest on means"),
        (SYSTEM, {"quantile": 0.5, "quantile_bandwidth": {"c": 1}}, InputError, "names 'c', but"),
        ({"a": "y1 ~ x", "b": "log(y2) ~ x"}, {}, InputError, "In the equation 'b'"),
    ],
)
def test_bad_systems(formulas, options, error, message):
    with pytest.raises(error, match=message):
        GELModel(formulas, system_sample(4, 50), **options)


def test_bad_requests(result):
    for call in (
        result.residual_density,
        result.plot_diagnostics,
        result.get_margeff,
        result.goodness_of_fit,
    ):
        with pytest.raises(InputError, match="give equation= as one of 'a', 'b'"):
            call()
    with pytest.raises(InputError, match="two different ones"):
        result.residual_cdf(equation=["a", "a"])
    with pytest.raises(InputError, match="points must be pairs"):
        result.residual_cdf([0, 1, 2], equation=BOTH)
    with pytest.raises(UnsupportedError, match="apply to one residual"):
        result.residual_cdf(equation=BOTH, bias_correct=True)
    with pytest.raises(InputError, match="equation= is for a system"):
        GELModel("y1 ~ x", system_sample(4, 50)).fit().residual_cdf(equation="a")


def test_a_frame_of_points_is_read_by_name(result):
    cdf = result.residual_cdf(equation=BOTH)
    for names in (["resid_b", "resid_a"], ["b", "a"]):
        assert_close(cdf(pd.DataFrame(PAIRS[:, ::-1], columns=names)), cdf(PAIRS))


@pytest.mark.parametrize("second", ["y1 ~ x", "1 - y1 ~ x"])
def test_equations_that_add_up_are_named(second):
    model = GELModel({"a": "y1 ~ x", "b": second, "c": "y2 ~ x"}, system_sample(5, 80))
    with pytest.raises(IdentificationError, match="residuals of 'a', 'b' are linearly dependent"):
        model.fit()


UNRELATED = {"a": "y1 ~ x1", "b": "y2 ~ x2"}


def unrelated_sample(n):
    x1, x2, first, own = np.random.default_rng(0).normal(size=(4, n))
    columns = {"y1": x1 + first, "y2": x2 + 0.9 * first + 0.44 * own, "x1": x1, "x2": x2}
    return pd.DataFrame(columns).assign(**{"x 3": x1 * x2})


def test_the_summary_says_how_to_get_sur():
    data = unrelated_sample(5000)
    plain, peer = GELModel(UNRELATED, data).fit(), {k: f"{v} + 1" for k, v in UNRELATED.items()}
    assert_close(plain.params, SUR.from_formula(peer, data).fit(method="ols").params)
    advice = ast.literal_eval(plain.summary().notes[-1].partition("as in instruments=")[2][:-1])
    result = GELModel(UNRELATED, data, instruments=advice).fit("gmm")
    assert "least squares" not in str(result.summary())
    blocks = {
        name: (data[y], data[[x]].assign(one=1.0)[["one", x]], data[[]], data[[other]])
        for name, y, x, other in (("a", "y1", "x1", "x2"), ("b", "y2", "x2", "x1"))
    }
    assert_close(result.params, IVSystemGMM(blocks).fit().params)
    zellner = SUR.from_formula(peer, data).fit(cov_type="unadjusted")
    assert np.abs((result.params - zellner.params) / result.bse).max() < 0.2
    assert_close(result.bse, zellner.std_errors, 0.05)
    assert result.bse["a_x1"] < plain.bse["a_x1"] / 2


@pytest.mark.parametrize(
    ("first", "second", "options", "remark"),
    [
        ("y1 ~ x1 + x2", "y2 ~ x2 + x1", {}, "also SUR when all have the same regressors"),
        ("y1 ~ 0 + `x 3`", "y2 ~ 0 + x2", {}, "instruments='0 + `x 3` + x2'"),
        ("y1 ~ x1 | x1", "y2 ~ x2 + y1", {}, "would take the outcomes among the regressors"),
        ("y1 ~ x1", "y2 ~ y1 | x1", {}, None),
        ("y1 ~ x1", "y2 ~ x2", {"constraints": "a_x1 = b_x2"}, None),
    ],
)
def test_only_least_squares_is_called_that(first, second, options, remark):
    result = GELModel({"a": first, "b": second}, unrelated_sample(200)).fit(**options)
    found = [note for note in result.summary().notes if "least squares in each" in note]
    assert [remark in note for note in found] == [True] * bool(remark)
