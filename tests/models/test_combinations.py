"""Options in pairs, each against an equivalent model that needs only one of them or neither."""

import contextlib
import itertools
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, special

from gelresid import (
    DataError,
    DataWarning,
    GELModel,
    IdentificationError,
    IdentificationWarning,
    InputError,
    UnsupportedError,
)
from tests.compare import assert_close, assert_mean, assert_reopens, assert_same_fit
from tests.samples import dynamic_sample, panel_sample

PANEL = {"panel": ("id", "t")}
IV = {"a": "y ~ x + w | z1 + w", "b": "q ~ w + z2"}
VAR = {
    "a": "y ~ lag(y) + x | gmm(y, 2:2, collapse=TRUE) + x",
    "b": "q ~ lag(q) | gmm(q, 2:2, collapse=TRUE)",
}
CURVE = "e ~ a*exp(b*w)"
STARTS = {"params": {"a": 1.0, "b": 0.2}}


@pytest.fixture(scope="module")
def static():
    """An unbalanced panel; e is a curve in w plus effects, and c the same without them."""
    data, rng = panel_sample(0, 30, 6), np.random.default_rng(1)
    curve = np.exp(0.3 + 0.4 * data.w) + rng.normal(size=len(data)) / 3
    q = 10 * (data.w - data.z2 + rng.normal(size=len(data)))
    data = data.assign(c=curve, e=curve + data.id % 3 + data.t / 4, q=q, v=1 + data.id % 4)
    return data.drop(index=range(0, len(data), 7))


@pytest.fixture(scope="module")
def dynamic():
    data, rng = dynamic_sample(0, 90, 5), np.random.default_rng(1)
    curve = np.exp(0.3 + 0.4 * data.x) + rng.normal(size=len(data)) / 3
    data = data.assign(q=dynamic_sample(1, 90, 5).y, w=data.x, g=data.id % 3)
    return data.assign(c=curve, e=curve + data.g)


def assert_same_slopes(one, other, prefix="", rtol=1e-6):
    """Compare the parameters of ``one`` with those of the same names in a larger model."""
    names = [prefix + name for name in one.params.index]
    assert_close(other.params[names], one.params, rtol=rtol)
    assert_close(other.bse[names], one.bse, rtol=rtol)


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        yield


# The manual's table


def table_of_the_manual():
    text = (Path(__file__).parents[2] / "docs" / "systems.md").read_text(encoding="utf-8")
    section = text.split("## Which options combine")[1].split("##")[0]
    lines = [line for line in section.splitlines() if line.startswith("|")]
    heads, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    cells = ((row[0], head, cell) for row in rows for head, cell in zip(heads, row, strict=True))
    return [(row, head, cell) for row, head, cell in cells if head and cell]


def model_with(features, data, absorb):
    right = "a*exp(b*w)" if "nonlinear right side" in features else "w"
    listed = ["gradient()"] if "`gradient()`" in features else ["w", "I(w^2)"]
    listed += ["gmm(w, 1:1, collapse=TRUE)"] * ("`gmm()`" in features)
    formula = f"c ~ {right} | {' + '.join(listed)}"
    options = {
        "`absorb=`": {"absorb": absorb},
        "`dynamic=`": {"dynamic": "difference"},
        "`quantile=`": {"quantile": 0.5},
        "nonlinear right side": STARTS,
        "`resid` in `extra_moments`": {
            "extra_moments": ("resid_a" if "system" in features else "resid") + "^2 - s",
            "params": {"s": 1.0},
        },
    }
    chosen = {key: value for name in features for key, value in options.get(name, {}).items()}
    formula = {"a": formula, "b": "q ~ x"} if "system" in features else formula
    return GELModel(formula, data, groups="id", **PANEL, **chosen)


def test_the_table_has_every_pair_of_its_options():
    cells = table_of_the_manual()
    heads, rows = {head for _, head, _ in cells}, {row for row, _, _ in cells}
    pairs = {frozenset(pair) for pair in itertools.product(heads, heads | rows)}
    assert {frozenset(cell[:2]) for cell in cells} == {pair for pair in pairs if len(pair) == 2}
    assert len(heads | rows) == 8


@pytest.mark.parametrize(("row", "head", "verdict"), table_of_the_manual())
def test_the_manual_says_which_options_combine(dynamic, row, head, verdict):
    allowed = {"yes": ["id", "g:t"], "periods": ["g:t"], "no": []}[verdict]
    for absorb in ["id", "g:t"][: 1 + ("`absorb=`" in (row, head))]:
        if absorb in allowed:
            assert model_with((row, head), dynamic, absorb).fit("cue").converged
        else:
            with pytest.raises(UnsupportedError, match="absorb|Absorb"):
                model_with((row, head), dynamic, absorb)


# Systems


@pytest.mark.parametrize(
    ("formulas", "options"),
    [
        (IV, {"absorb": "id + t"}),
        (IV, {"absorb": "id + t", "groups": "id", "weights": "v"}),
        ({"a": "y ~ w | id | x ~ z1", "b": "q ~ 1 | t | w ~ z1", "c": "c ~ w"}, {"groups": "id"}),
        ({"a": IV["a"], "b": "c ~ exp(linear(w)) | gradient()"}, {}),
        ({"a": "q ~ w | gradient()", "b": "e ~ exp(linear(w)) | gradient()"}, {"absorb": "id"}),
        (IV, {"quantile": 0.4}),
        (IV, {"quantile": 0.4, "groups": "id"}),
        (IV, {"quantile": 0.4, "quantile_bandwidth": 0.5}),
        ({"a": "c ~ exp(linear(w)) | gradient()", "b": IV["b"]}, {"quantile": 0.6}),
        (VAR, {"dynamic": "difference"}),
        (VAR, {"dynamic": "difference", "absorb": "g:t"}),
    ],
)
def test_just_identified_equations_give_what_each_gives_alone(
    static, dynamic, formulas, options, tmp_path
):
    data, options = dynamic if "dynamic" in options else static, options | PANEL
    system = GELModel(formulas, data, **options).fit()
    for name, formula in formulas.items():
        alone = GELModel(formula, data, **options).fit()
        assert_same_slopes(alone, system, f"{name}_", 1e-5)
        assert_close(system.resid[name], alone.resid, atol=1e-5)
        assert_close(system.fittedvalues[name], alone.fittedvalues, atol=1e-5)
        own = system.serial_test(1, equation=name)
        assert_close(own.statistic, alone.serial_test(1).statistic, rtol=1e-4)
        if "quantile" in options:
            assert_close(system.quantile_bandwidths[name], alone.quantile_bandwidths, rtol=1e-5)
            assert_close(system.quantile_bandwidth[name], alone.quantile_bandwidth, rtol=1e-5)
        with quietly():
            found = system.residual_cdf([0.1], equation=name, bandwidth=0.5)
            assert_close(found.bse, alone.residual_cdf([0.1], bandwidth=0.5).bse, rtol=1e-4)
    assert_reopens(system, tmp_path)


OVER = {"a": "y ~ x + w | z1 + z2 + w", "b": "q ~ w + z2 | z1 + z2 + w"}


@pytest.mark.parametrize(
    ("formulas", "options", "method"),
    [
        ({"a": "y ~ w | id | x ~ z1 + z2", "b": OVER["b"]}, {"groups": "id"}, "el"),
        ({"a": OVER["a"], "b": "c ~ exp(linear(w)) | gradient() + z1"}, {}, "el"),
        (OVER, {"quantile": 0.4}, "el"),
        (OVER, {"quantile": 0.4, "quantile_bandwidth": {"b": 6.0}}, "gmm"),
        ({k: f.replace("2:2", "2:3") for k, f in VAR.items()}, {"dynamic": "difference"}, "gmm"),
        (VAR, {"dynamic": "system", "absorb": "t"}, "gmm"),
    ],
)
def test_the_order_of_equations_changes_nothing(static, dynamic, formulas, options, method):
    data = dynamic if "dynamic" in options else static
    one, other = (
        GELModel(dict(pairs), data, **PANEL, **options).fit(method)
        for pairs in (formulas.items(), reversed(formulas.items()))
    )
    assert_same_slopes(one, other)
    assert_close(one.overid_tests(), other.overid_tests(), rtol=1e-6)


@pytest.mark.parametrize("options", [{"dynamic": "difference"}, {"dynamic": "system"}])
def test_a_system_of_one_is_that_equation(dynamic, options):
    formula = "y ~ lag(y) + x | gmm(y, 2:3) + x"
    fits = [
        GELModel(own, dynamic, **PANEL, **options).fit("gmm", cov_type="many")
        for own in (formula, {"a": formula})
    ]
    assert_same_fit(*fits)


def test_a_system_refits_the_effects_of_each_equation(static):
    data = static.assign(g=static.id % 8)
    system = GELModel({"a": "y ~ w | id | x ~ z1", "b": "q ~ 1 | t | w ~ z1"}, data, groups="g")
    alone = GELModel("q ~ w + C(t) | z1 + C(t)", data, groups="g")
    found, expected = (model.fit(cov_type="jackknife").bse for model in (system, alone))
    assert_close(found["b_w"], expected["w"], rtol=1e-6)


def test_equations_share_an_index_from_which_they_absorb(static):
    index = "linear(0 + w, name='s')"
    shared = {"a": f"y ~ {index} | w", "b": f"e ~ {index} | w"}
    tied = {"a": "y ~ w", "b": "e ~ w"}
    one = GELModel(shared, static, absorb="id").fit()
    other = GELModel(tied, static, absorb="id").fit(constraints="a_w = b_w")
    assert_close([one.params["s_w"], one.bse["s_w"]], [other.params["a_w"], other.bse["a_w"]])
    # Outside the residual the index keeps its means.
    mean = one.expectation(index, weighted=False).value
    assert_close(mean, one.params["s_w"] * static.w.mean())


def test_quantiles_with_a_shared_parameter_are_those_under_a_constraint(static):
    options = {"quantile": 0.5, "quantile_bandwidth": 0.8}
    shared = {"a": "y ~ m + s*w | w", "b": "c ~ k + s*w | 1"}
    one = GELModel(shared, static, params={"m": 0, "k": 0, "s": 1}, **options).fit()
    tied = GELModel({"a": "y ~ w", "b": "c ~ w | 1"}, static, **options)
    other = tied.fit(constraints="a_w = b_w")
    assert_close(one.params, other.params[["a_Intercept", "b_Intercept", "a_w"]], rtol=1e-6)


def test_other_quantiles_of_a_system_are_their_own_fits(static):
    fits = GELModel(IV, static, quantile=0.5).fit().fit_quantiles([0.3])
    direct = GELModel(IV, static, quantile=0.3).fit()
    assert_same_fit(fits[0.3], direct)
    assert "0.3 quantile" in str(fits[0.3].get_margeff(equation="b").summary())


def test_a_margin_of_the_joint_law_allows_for_the_effects(static):
    result = GELModel(IV, static, absorb="id").fit()
    with quietly():
        joint = result.residual_cdf([[0.3, 1e6]], equation=["a", "b"], bandwidth=0)
        margin = result.residual_cdf([0.3], equation="a", bandwidth=0)
    assert_close(joint.bse, margin.bse, rtol=0.01)


def test_unequal_effects_without_clusters_are_named(static):
    formulas = {"a": "y ~ w | id | x ~ z1", "b": IV["b"]}
    with pytest.warns(DataWarning, match="standard errors of 'b' up to 11% too large"):
        result = GELModel(formulas, static).fit()
    assert_same_slopes(GELModel(formulas["a"], static).fit(), result, "a_")
    assert "Absorbed in a: id (30 levels)" in result.summary().as_text()


@pytest.mark.parametrize(
    ("second", "options", "said"),
    [
        ("y ~ I((id == 0)*(t > 2))", {"absorb": "id + t", "groups": "id"}, "rest on few of the 30"),
        ("y ~ w | z1 + w + v", {"absorb": "id"}, "'b': The effects of id absorb the instrument"),
        ("I(1*(y > 0)) ~ 1", {"quantile": 0.3}, "'b': The outcome has ties"),
        ("y ~ I(id == 1)", {"quantile": 0.5}, "'b': Some estimates have too few rows beyond"),
        ("y ~ lag(y) | lag(y)", {"dynamic": "difference"}, "'b': As an instrument, 'lag(y)'"),
        ("y ~ lag(y) | gradient()", {"dynamic": "difference"}, "As an instrument, 'gradient"),
    ],
)
def test_a_later_equation_gets_its_warnings(static, second, options, said):
    with pytest.warns((DataWarning, IdentificationWarning)) as caught:
        GELModel({"a": "q ~ w", "b": second}, static, **PANEL, **options).fit()
    assert any(said in str(warning.message) for warning in caught)


def test_a_later_equation_gets_its_notes_and_errors(static):
    formulas = {"a": "c ~ exp(linear(w)) | gradient()", "b": "q ~ z1 | C(v)"}
    result = GELModel(formulas, static).fit("cue")
    notes = " ".join(result.summary().as_text().split())
    assert "may be weak for 'b_z1'" in notes
    assert "In the equation 'b': What follows '|' is a list of instruments" in notes
    with pytest.raises(IdentificationError, match="'b': The effects of id absorb 'v'"):
        GELModel({"a": "q ~ w", "b": "y ~ v"}, static, absorb="id")
    with pytest.raises(UnsupportedError, match="cannot use resid"):
        GELModel({"a": "q ~ w", "b": "y ~ 1 | id | x ~ z1"}, static, extra_moments="resid_b^3")
    rough = GELModel(IV, static, quantile=0.5, quantile_bandwidth={"b": 0.05})
    with pytest.raises(UnsupportedError, match="'b': cov_type='many' needs a smooth criterion"):
        rough.fit(cov_type="many")
    with pytest.raises(InputError, match="give equation="):
        GELModel(IV, static, **PANEL).fit().serial_test()


def test_a_dynamic_system_counts_all_its_moments(dynamic):
    formulas = {name: f"{name} ~ lag({name}) | gmm({name}, 2:9)" for name in "yq"}
    with pytest.raises(DataError, match="12 moments but only 10 units"):
        GELModel(formulas, dynamic[dynamic.id < 10], dynamic="difference", **PANEL)


# Effects with a nonlinear right side

DUMMIES = "linear(C(id) + C(t))"


@pytest.mark.parametrize(
    ("right", "instruments", "options"),
    [
        ("a*exp(b*w)", "w + I(w^2)", STARTS),
        ("exp(linear(w + z1, name='s'))", "w + I(w^2) + z1", {}),
        ("linear(0 + z1, name='s') - a*exp(b*w) + 2*a*exp(b*w)", "w + I(w^2) + z1", STARTS),
        ("linear(0 + z1, name='s') + linear(0 + w, name='r')", "w + z2", {}),
        ("a*exp(b*w)", "gradient()", STARTS),
        ("exp(linear(w, name='s')) + linear(0 + z1, name='r')", "gradient()", {}),
    ],
)
def test_absorbing_from_a_curve_is_fitting_dummies(static, right, instruments, options):
    options = options | {"groups": "id", "weights": "v"}
    absorbed = GELModel(f"e ~ {right} | {instruments}", static, absorb="id + t", **options).fit()
    listed = instruments + " + C(id) + C(t)" * (instruments != "gradient()")
    written = GELModel(f"e ~ {right} + {DUMMIES} | {listed}", static, **options)
    written = written.fit(start_params=absorbed.params)
    assert_same_slopes(absorbed, written, rtol=1e-5)
    assert_close(absorbed.fittedvalues, written.fittedvalues, atol=1e-6)


def test_the_jackknife_absorbs_anew_from_a_curve(static):
    data, formula = static.assign(g=static.id % 6), "e ~ exp(linear(w)) + linear(z1) | gradient()"
    result = GELModel(formula, data, absorb="id + t", groups="g").fit(cov_type="jackknife")
    refits = [GELModel(formula, data[data.g != g], absorb="id + t").fit().params for g in range(6)]
    assert_close(result.bse, np.sqrt(5 * np.var(refits, axis=0)), rtol=1e-5)


@pytest.mark.parametrize("options", [{"absorb": "id + t"}, {"dynamic": "difference"}])
@pytest.mark.parametrize("instruments", ["w + I(w^2) + z1", "gradient()"])
@pytest.mark.parametrize("term", ["k", "k*v"])
def test_a_parameter_that_the_effects_absorb_is_named(static, options, instruments, term):
    formula = f"e ~ {term} + exp(b*w) | {instruments}"
    with pytest.raises(IdentificationError, match=r"(not determine|absorb|removes) 'k'"):
        GELModel(formula, static, params={"k": 1, "b": 0.2}, **PANEL, **options).fit()


def test_a_curve_keeps_the_guards_of_a_regressor(static):
    options = {"params": {"b": 0.1}, "absorb": "id + t", "groups": "id"}
    data = static.assign(d=(static.id == 0) * (static.t > 2))
    with pytest.warns(DataWarning, match="rest on few of the 30 clusters"):
        GELModel("I(y + 9*d) ~ exp(b)*d | d", data, **options).fit()
    data["real"] = (np.log(static.v + 0.1) + static.t / 7).astype("float32")
    with pytest.warns(IdentificationWarning, match=r"'gradient\[b\]' up to rounding"):
        GELModel("y ~ b*real | gradient()", data, **options)


# Dynamic panels


@pytest.mark.parametrize(
    ("formula", "by_hand"),
    [
        (f"{CURVE} | w + I(w^2)", "diff(e) ~ diff(a*exp(b*w)) | 0 + diff(w) + diff(w^2)"),
        (f"{CURVE} | gradient()", "diff(e) ~ diff(a*exp(b*w)) | gradient()"),
        (
            "e ~ exp(linear(w, name='s')) + linear(q, name='r') | gradient()",
            "diff(e) ~ diff(exp(linear(w, name='s'))) + linear(0 + diff(q), name='r') | gradient()",
        ),
    ],
)
def test_differencing_a_curve_is_doing_so_by_hand(dynamic, formula, by_hand, tmp_path):
    options = PANEL | (STARTS if "a*" in formula else {})
    result = GELModel(formula, dynamic, dynamic="difference", **options).fit()
    model = GELModel(by_hand, dynamic, groups="id", **options)
    written = model.fit(start_params=result.params.to_numpy())
    assert_same_fit(result, written, rtol=1e-6)
    means = [own.expectation("resid^2") for own in (result, written)]
    assert_close(*[[mean.value, mean.bse] for mean in means], rtol=1e-6)
    assert_reopens(result, tmp_path)


@pytest.mark.parametrize("options", [{}, {"absorb": "t"}])
def test_a_system_takes_the_gradient_as_any_other_term(dynamic, options):
    fits = [
        GELModel(f"e ~ w | {listed}", dynamic, dynamic="system", **PANEL, **options).fit()
        for listed in ("gradient()", "w")
    ]
    assert fits[0].df_overid == 1
    assert_same_fit(*fits, rtol=1e-6)


def test_independence_after_differencing_is_that_of_the_differences(dynamic):
    built = GELModel("e ~ w | w + q", dynamic, dynamic="difference", **PANEL)
    by_hand = GELModel(
        "diff(e) ~ 0 + diff(w) | 0 + diff(w) + diff(q)", dynamic, groups="id", **PANEL
    )
    tests = [model.fit().independence_test(reps=99, seed=0) for model in (built, by_hand)]
    assert_close(*[[test.statistic, test.pvalue] for test in tests], rtol=1e-6)
    with pytest.raises(UnsupportedError, match="include the units' effects"):
        GELModel(VAR, dynamic, dynamic="system", **PANEL).fit().independence_test(equation="b")


def test_an_extra_moment_has_the_differenced_residual(dynamic):
    options = {"params": {"s": 1.0}, "dynamic": "difference", **PANEL}
    result = GELModel(VAR, dynamic, extra_moments="resid_a*resid_b - s", **options).fit()
    assert_close(result.params["s"], result.resid.prod(axis=1).mean())
    assert "a residual is the differenced one" in result.summary().as_text()


@pytest.mark.parametrize("effects", ["t", "g:t"])
def test_absorbed_periods_are_dummies_in_the_differences(dynamic, effects):
    data = dynamic.drop(index=range(0, len(dynamic), 11))
    data["cell"] = data.t + 10 * data.g * (effects != "t")
    by_hand = "diff(y) ~ lag(diff(y)) + diff(x){0} | gmm(y, 2:2, collapse=TRUE) + diff(x){0}"
    options = {"groups": "id", **PANEL}
    written = GELModel(by_hand.format(" + C(cell)"), data, **options).fit(cov_type="jackknife")
    for model in (
        GELModel(VAR["a"], data, dynamic="difference", absorb=effects, **PANEL),
        GELModel(by_hand.format(""), data, absorb=effects, **options),
    ):
        result = model.fit(cov_type="jackknife")
        assert_close(result.params, written.params[1:3])
        assert_close(result.bse, written.bse[1:3], rtol=1e-6)


def test_absorbed_periods_in_a_system_are_dummies_to_a_tenth_of_an_error():
    data = dynamic_sample(2, 400, 5).eval("y = y + t * t")
    formula = "y ~ lag(y) + x{0} | gmm(y, 2:3, collapse=TRUE) + x{0}"
    options = {"dynamic": "system", **PANEL}
    absorbed = GELModel(formula.format(""), data, absorb="t", **options).fit("cue")
    written = GELModel(formula.format(" + C(t)"), data, **options).fit("cue")
    names = absorbed.params.index
    assert absorbed.df_overid == written.df_overid
    assert (abs(absorbed.params - written.params[names]) < 0.1 * absorbed.bse).all()
    assert_close(absorbed.bse, written.bse[names], rtol=0.05)


def test_a_difference_alone_in_its_period_is_dropped(dynamic):
    data = dynamic[(dynamic.t < 4) | (dynamic.id == 0)]
    fits = [
        GELModel(VAR["a"], own, dynamic="difference", absorb="t", **PANEL).fit()
        for own in (data, data[data.t < 4])
    ]
    assert_same_fit(*fits)
    assert "Dropped (singletons):" in fits[0].summary().as_text()


def test_groups_that_units_leave_are_not_absorbed_from_differences(dynamic):
    data = dynamic.assign(g=(dynamic.id + dynamic.t * (dynamic.id < 9)) % 3)
    with pytest.raises(UnsupportedError, match="Some units change their group in 'g:t'"):
        GELModel(VAR["a"], data, dynamic="difference", absorb="g:t", **PANEL)


# Quantiles with gradient()


@pytest.mark.parametrize("bandwidth", ["auto", 0.1, 1.0])
def test_the_gradient_of_a_linear_quantile_is_its_regressors(static, bandwidth):
    options = {"quantile": 0.3, "quantile_bandwidth": bandwidth}
    fits = [GELModel(f"y ~ w + z1{bar}", static, **options).fit() for bar in (" | gradient()", "")]
    assert_same_fit(*fits, rtol=1e-5)


def test_a_nonlinear_quantile_minimises_the_smoothed_check_function(static):
    level, width = 0.7, 0.2

    def loss(params):
        gaps = (static.c - params[0] * np.exp(params[1] * static.w)).to_numpy() / width
        return (
            gaps * (level - special.ndtr(-gaps)) + np.exp(-(gaps**2) / 2) / np.sqrt(2 * np.pi)
        ).sum()

    best = optimize.minimize(loss, [1.0, 0.5], method="Nelder-Mead", options={"xatol": 1e-9}).x
    options = {"quantile": level, "quantile_bandwidth": width, **STARTS}
    assert_close(
        GELModel("c ~ a*exp(b*w) | gradient()", static, **options).fit().params, best, 1e-6
    )


def test_a_nonlinear_quantile_follows_the_units_of_its_outcome(static):
    formula = "c ~ exp(linear(w)) | gradient() + z1"
    one, other = (
        GELModel(formula, static.assign(c=static.c * unit), quantile=0.4).fit(
            cov_type="misspecified"
        )
        for unit in (1.0, 1e-4)
    )
    assert_close(other.params, one.params + np.array([np.log(1e-4), 0]), rtol=1e-5)
    assert_close(other.bse, one.bse, rtol=1e-4)


# Serial correlation in any panel


def test_the_serial_test_is_the_same_however_the_effects_are_fitted(static):
    options = {"groups": "id", **PANEL}
    statistics = [
        GELModel(formula, static, **(options | own)).fit().serial_test().statistic
        for formula, own in [
            ("y ~ w", {"absorb": "id"}),
            ("y ~ w", {"absorb": "id", "groups": None}),
            ("y ~ w + C(id)", {}),
        ]
    ]
    assert_close(statistics[1:], statistics[0], rtol=1e-6)


def test_the_serial_test_of_a_static_panel_is_standard_normal_and_has_power():
    formula = "y ~ w | id + t | x ~ z1 + z2"
    models = (GELModel(formula, panel_sample(seed, 80, 6), **PANEL) for seed in range(60))
    draws = np.array([model.fit("gmm").serial_test().statistic for model in models])
    assert_mean(draws, 0.0, within=0.55)
    assert_mean(draws**2, 1.0, within=0.9)
    data = dynamic_sample(0, 400, 6, persistence=-0.5)
    assert GELModel("y ~ x", data, absorb="id", **PANEL).fit().serial_test().pvalue < 1e-4


def test_the_serial_test_does_not_difference_twice(dynamic):
    by_hand = GELModel("diff(e) ~ 0 + diff(w)", dynamic, **PANEL).fit().serial_test()
    built = GELModel("e ~ w", dynamic, dynamic="difference", **PANEL).fit().serial_test()
    assert_close(by_hand.statistic, built.statistic, atol=0.05)


@pytest.mark.parametrize(
    ("formula", "options", "said"),
    [
        ("y ~ w", {"groups": "t"}, "groups that hold whole units"),
        ("y ~ w", {"freq_weights": "v"}, "without freq_weights"),
        ("y ~ w", {"absorb": "I((id + t) // 2)"}, "Estimating so many effects"),
        ("diff(y) ~ diff(w)", {"absorb": "id"}, "Estimating so many effects"),
    ],
)
def test_the_serial_test_refuses_what_it_cannot_allow_for(static, formula, options, said):
    result = GELModel(formula, static, **PANEL, **options).fit()
    with pytest.raises(UnsupportedError, match=said):
        result.serial_test()
