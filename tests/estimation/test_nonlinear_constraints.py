"""Nonlinear equations, imposed and tested, against formulas that have them built in."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

import gelresid
from gelresid import (
    FormulaError,
    GELModel,
    IdentificationError,
    IdentificationWarning,
    InputError,
    StorageError,
    datasets,
)
from tests import samples
from tests.compare import assert_close
from tests.storage import editing

FREE = "y ~ x + w | z + w + I(z^2)"
BUILT_IN = "y ~ c + b*x + 1.2/b*w | z + w + I(z^2)"
PRODUCT = "x*w = 1.2"
DATA = (
    samples.mixed_sample(n=150)
    .drop(columns="b")
    .assign(cluster=np.arange(150) // 3, count=lambda d: 1 + d.k)
)


def both(model=None, data=DATA, **options):
    """Fit with the constraint, and with the formula in which it is substituted."""
    built_in = GELModel(BUILT_IN, data, params={"c": 1, "b": 1}, **model or {})
    return (
        GELModel(FREE, data, **model or {}).fit(constraints=PRODUCT, **options),
        built_in.fit(**options),
    )


@pytest.fixture(scope="module")
def pair():
    return both()


@pytest.fixture(scope="module")
def free():
    return GELModel(FREE, DATA).fit()


def assert_same_fit(one, other):
    assert one.converged
    assert (one.df_overid, one.df_resid) == (other.df_overid, other.df_resid)
    assert_close(one.params[:2], other.params, 1e-7)
    assert_close(one.bse, [*other.bse, other.bse["b"] * 1.2 / other.params["b"] ** 2], 1e-6)
    assert_close(one.overid_tests(), other.overid_tests(), 1e-6)


@pytest.mark.slow_except("^(el|gmm)")
@pytest.mark.parametrize("method", samples.METHODS)
def test_every_method_with_its_bias(method):
    one, other = both(method=method)
    assert_same_fit(one, other)
    b, bias = other.params["b"], other.params_bias
    third = -1.2 / b**2 * bias["b"] + 1.2 / b**3 * other.bse["b"] ** 2
    assert_close(one.params_bias, [*bias, third], 1e-6)


@pytest.mark.parametrize("cov_type", ["implied", "misspecified", "many"])
def test_every_covariance(cov_type):
    assert_same_fit(*both(cov_type=cov_type))


@pytest.mark.slow
def test_jackknife():
    one, other = both({"groups": "cluster"}, cov_type="jackknife")
    assert_close(one.bse[:2], other.bse, 1e-5)


@pytest.mark.slow_except("model[012]")
@pytest.mark.parametrize(
    "model", [{"groups": "cluster"}, {"weights": "count"}, {"freq_weights": "count"}, {"smooth": 3}]
)
def test_every_sampling_option(model):
    one, other = both(model, adjust="smooth" in model)
    assert_same_fit(one, other)
    assert_close(one.residual_cdf([0.0, 1.0]).bse, other.residual_cdf([0.0, 1.0]).bse, 1e-6)


CALIBRATED = {"calibration": "bartlett", "reps": 10, "seed": 0}
LATER_CALLS = {
    "density": lambda r, _: r.residual_density([0.0, 1.0]).bse,
    "corrected": lambda r, _: r.residual_density([0.0, 1.0], bias_correct=True).values,
    "bootstrap": lambda r, _: r.bootstrap(20, seed=0).conf_int(0.2)[:2],
    "subset": lambda r, _: r.overid_test(subset="I(z^2)").statistic,
    "calibrated overid": lambda r, _: r.overid_test(**CALIBRATED).pvalue,
    "calibrated lr": lambda r, b: r.lr_test({b: 1}, **CALIBRATED).pvalue,
    "tests": lambda r, b: [
        getattr(r, f"{kind}_test")({b: 1}).pvalue for kind in ("wald", "lr", "lm", "ar", "k")
    ],
    "profile": lambda r, b: r.profile_conf_int(b),
    "function": lambda r, b: r.estimate(f"{b} + log({b})").profile_conf_int(),
    "pickle": lambda r, b: pickle.loads(pickle.dumps(r)).lr_test({b: 1}).statistic,
}


@pytest.mark.parametrize("call", LATER_CALLS.values(), ids=LATER_CALLS)
def test_constrained_fit_works_as_any_other(pair, call):
    assert_close(call(pair[0], "x"), call(pair[1], "b"), 1e-5)


def test_summary_states_the_constraint(pair):
    assert "Imposed, not estimated: x * w = 1.2." in str(pair[0].summary())


@pytest.mark.slow_except("^lr")
@pytest.mark.parametrize("kind", ["lr", "lm", "ar", "k"])
def test_statistics_do_not_depend_on_the_form_of_the_equation(free, kind):
    test = getattr(free, f"{kind}_test")
    ratio = ["x = 2*w", "x/w = 2", "log(x/w) = log(2)", "log(x) - log(w) = log(2)", {"w/x": 0.5}]
    product = [
        PRODUCT,
        "x = 1.2/w",
        "sqrt(x)*sqrt(w) = sqrt(1.2)",
        "exp(x*w) + x*w = exp(1.2) + 1.2",
    ]
    for first, *others in (ratio, product):
        assert_close(
            [test(text).statistic for text in others], [test(first).statistic] * len(others), 1e-7
        )
    assert test("x*w = 1.2, Intercept = 2").df == 2 + (kind == "ar")


def test_likelihood_ratio_is_the_rise_in_the_criterion(free, pair):
    rise = pair[1].overid_test().statistic - free.overid_test().statistic
    assert_close(free.lr_test(PRODUCT).statistic, rise, 1e-8)
    other = GELModel(
        "y ~ c + b*x + p/b*w | z + w + I(z^2)", DATA, params=dict.fromkeys("cbp", 1)
    ).fit()
    for kind, options in [("lm", {}), ("k", {}), ("wald", {}), ("lr", CALIBRATED)]:
        one, two = (getattr(r, f"{kind}_test") for r in (free, other))
        assert_close(one(PRODUCT, **options).pvalue, two("p = 1.2", **options).pvalue, 1e-6)


def test_wald_and_t_take_the_equations_as_written(free):
    (c, x, w), covariance = free.params, free.cov_params().to_numpy()
    rows, gaps = np.array([[0, 1 / w, -x / w**2], [1, 0, 0]]), np.array([x / w - 2, c - 2])
    variance = rows @ covariance @ rows.T
    test, table = free.wald_test("x/w = 2, Intercept = 2"), free.t_test("x/w = 2, Intercept = 2")
    assert_close(test.statistic, gaps @ np.linalg.solve(variance, gaps))
    assert (test.df, test.null) == (2, "x / w = 2, Intercept = 2")
    assert_close(table.effect, [x / w, c])
    assert_close(table.statistic, gaps / np.sqrt(variance.diagonal()))


@pytest.mark.parametrize(("x_unit", "w_unit"), [(1e6, 1e-5), (1e-7, 1e-6)])
def test_units_of_the_data_change_nothing(pair, x_unit, w_unit):
    data = DATA.assign(x=DATA.x * x_unit, w=DATA.w * w_unit)
    result = GELModel(FREE, data).fit(constraints={"x*w": 1.2 / x_unit / w_unit})
    assert_close(result.params * [1, x_unit, w_unit], pair[0].params, 1e-7)
    assert_close(result.bse * [1, x_unit, w_unit], pair[0].bse, 1e-7)


@pytest.mark.slow_except("^(1.0|0.6)")
@pytest.mark.parametrize(("x", "w"), [(1.0, 0.7), (0.6, 1.0), (1.25, 0.9), (0.7, 1.3)])
def test_lowest_of_two_branches_is_found(free, x, w):
    lowest = min(free.lr_test({"x": x}).statistic, free.lr_test({"w": w}).statistic)
    null = f"(x - {x})*(w - {w}) = 0"
    assert_close(free.lr_test(null).statistic, lowest, 1e-7)
    # This start is on the branch with w at its value, whichever is lower.
    result = free.model.fit(constraints=null, start_params={"x": x + 1, "w": w})
    assert_close(result.overid_test().statistic - free.overid_test().statistic, lowest, 1e-7)


def test_resamples_choose_their_own_branch(free):
    x, w = free.params[1:] + free.bse[1:]
    draws = free.model.fit(constraints=f"(x - {x})*(w - {w}) = 0").bootstrap(20, seed=0).params
    on_first, on_second = np.isclose(draws.x, x), np.isclose(draws.w, w)
    assert (on_first | on_second).all()
    assert min(on_first.sum(), on_second.sum()) > 1


def test_minimum_on_a_circle_is_that_of_a_search_by_angle(free):
    def ratio(angle):
        return free.lr_test({"x": 1.2 * np.cos(angle), "w": 1.2 * np.sin(angle)}).statistic

    lowest = optimize.minimize_scalar(ratio, bounds=(0.5, 1.1), method="bounded").fun
    assert_close(free.lr_test("x^2 + w^2 = 1.44").statistic, lowest, 1e-6)


@pytest.mark.slow
def test_cleared_denominator_is_not_a_solution(free):
    # Cleared, this has the factor w - 1, which is not rejected.
    null = "x/(w - 1) + 1/(2*w - 2) = 4"
    assert free.lr_test("w = 1").statistic < 3
    assert_close(free.lr_test(null).statistic, free.lr_test("x + 1/2 = 4*(w - 1)").statistic, 1e-7)


@pytest.mark.slow
def test_mixed_with_fixed_values_bounds_and_linear_equations(free):
    model = free.model
    held = model.fit(fixed={"x": 0.8, "w": 1.5})
    with pytest.warns(IdentificationWarning, match="'x', 'w' is on its bound"):
        bounded = model.fit(constraints=PRODUCT, bounds={"x": (None, 0.8)})
    for result in (
        bounded,
        model.fit(constraints=PRODUCT, fixed={"x": 0.8}),
        model.fit(constraints="x*w = 1.2, w - x = 0.7"),
    ):
        assert_close(result.params, held.params, 1e-8)
        assert_close(result.bse["Intercept"], held.bse["Intercept"], 1e-8)
        assert result.bse[1:].isna().all()


def test_constraint_may_identify_the_model_or_set_its_scale(free):
    result = GELModel("y ~ x + w | w", DATA).fit(constraints=PRODUCT)
    assert result.df_overid == 0
    assert_close(result.params["x"] * result.params["w"], 1.2)
    assert abs(result.resid @ DATA.w) < 1e-7
    starts = {"p": 1, "q": 1, "s": 0, "c": 1}
    model = GELModel("p*y - q*x - s*w - c ~ 0 | z + w + I(z^2)", DATA, params=starts)
    assert_close(
        model.fit(constraints="p^2 + q^2 = 1").estimate("q/p").value, free.params["x"], 1e-7
    )
    with pytest.raises(IdentificationError, match="do not determine 'x', 'v'"):
        GELModel("y ~ x + w + v | w + z", DATA.assign(v=residual_of_z())).fit(
            constraints="Intercept*w = 2"
        )


def residual_of_z():
    """Give a regressor that the instruments cannot tell from x."""
    instruments = np.column_stack([np.ones(len(DATA)), DATA.w, DATA.z])
    return instruments @ np.linalg.lstsq(instruments, DATA.x, rcond=None)[0]


def test_nonlinear_model():
    data = datasets.load("euler")
    model = GELModel(samples.EULER, data, params={"beta": 1, "gamma": 1})
    other = GELModel("exp(0.002*g)*R*c^(-g) - 1 ~ 0 | c1 + R1", data, params={"g": 1}).fit()
    result = model.fit(constraints="log(beta)/gamma = 0.002")
    assert_close(result.params["gamma"], other.params["g"], 1e-7)
    assert_close(result.bse["gamma"], other.bse["g"], 1e-6)


@pytest.mark.parametrize(
    ("null", "error", "message"),
    [
        ("exp(x) = -1", FormulaError, "has no solution"),
        ("1/x = 0", FormulaError, "has no solution"),
        ("x^2 = -1", InputError, "No parameters were found that satisfy x \\*\\* 2 = -1"),
        ("(x - w)^2 = 0", InputError, "has a zero derivative"),
        ("x*w = 1, w*x = 2", InputError, "follows from the others"),
        ("x/w = 1, x/w = 2", InputError, "contradict each other"),
        ("x/w = 1, w = 0", InputError, "contradict each other"),
    ],
)
def test_equations_without_a_regular_solution(free, null, error, message):
    with pytest.raises(error, match=message):
        free.lr_test(null)
    with pytest.raises(error, match=message):
        free.model.fit(constraints=null)


@pytest.mark.parametrize("null", ["x/w = 1, x = w", "x^3 = w^3, x = w", "x*w = 0, x = 0"])
def test_wald_does_not_count_an_equation_twice(free, null):
    with pytest.raises(InputError, match="follows from the others"):
        free.wald_test(null)


@pytest.mark.parametrize("kind", ["t", "wald", "lr"])
def test_null_that_is_imposed_is_refused(pair, kind):
    with pytest.raises(InputError, match="already imposes x = 1.2 / w"):
        getattr(pair[0], f"{kind}_test")("x = 1.2/w")


def test_saved_constraint_is_read_again_whatever_the_names(tmp_path):
    data = DATA.assign(**{"2": DATA.k})
    model = GELModel("y ~ x + I(w^3) + C(g) + `2`", data)
    with pytest.warns(gelresid.GELWarning, match="read as the parameter"):
        result = model.fit(constraints="x*I(w^3) = 2.0*C(g)[T.west]/5, x + 2 = 1.2")
    result.save(tmp_path / "fit.gel")
    loaded = gelresid.load(tmp_path / "fit.gel")
    assert str(loaded.summary()) == str(result.summary())
    assert_close(loaded.profile_conf_int("x"), result.profile_conf_int("x"), 1e-7)


def test_function_of_a_coefficient_is_not_the_coefficient_of_that_function(tmp_path):
    model = GELModel("y ~ x + w + tanh(w)", DATA)
    result = model.fit(constraints="tanh(coef(w))/tanh(w) = 2*x")
    result.save(tmp_path / "fit.gel")
    p = gelresid.load(tmp_path / "fit.gel").params
    assert_close(np.tanh(p["w"]) / p["tanh(w)"], 2 * p["x"])


def test_sample_file_opens():
    loaded = gelresid.load(Path(__file__).parents[1] / "storage" / "format-2" / "nonlinear.gel")
    assert_same_fit(loaded, both(data=samples.mixed_sample(n=60).drop(columns="b"))[1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x * w = 1.3", "does not solve the model"),
        ("x * open('f') = 1", "cannot be read"),
        ("x * (2).conjugate() * w = 1", "cannot be read"),
        ("x = 1", "damaged"),
        (7, "damaged"),
    ],
)
def test_altered_constraint_is_refused_and_never_run(pair, tmp_path, text, message):
    pair[0].save(path := tmp_path / "fit.gel")
    editing.rewrite(path, json.dumps("x * w = 1.2"), json.dumps(text))
    with editing.watched() as events, pytest.raises(StorageError, match=message):
        gelresid.load(path)
    assert not [event for event, arguments in events if event == "open" and arguments[0] == "f"]
