"""The short cuts that large linear models take, against the long ways round."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from gelresid import GELModel
from gelresid.estimation import dual, multipliers, multistart
from gelresid.estimation.concentrated_cue import concentrated_cue
from gelresid.inference.restricted import RestrictedFits
from gelresid.numerics import linalg, pooled
from tests.compare import assert_close, assert_reopens, assert_same_fit
from tests.samples import birth_quarter_sample, iv_frame

QUARTERS = "y ~ C(s) | x | C(q):C(s)"


@pytest.fixture(scope="module")
def quarters():
    data = birth_quarter_sample(0, 10_000, 6, strength=1.0)
    rng = np.random.default_rng(1)
    dummies = pd.get_dummies(data.q * 6 + data.s, prefix="d", dtype=float)
    extra = {"age": 1e6 + rng.normal(size=len(data)), "w": rng.uniform(1, 3, len(data))}
    return data.assign(**extra, **dummies, g=np.arange(len(data)) // 5)


@pytest.mark.slow_except("^el")
@pytest.mark.filterwarnings("ignore:Redundant instruments")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (QUARTERS, {}),
        ("y ~ age + C(s) | x | C(q):C(s) + q:w", {"weights": "w"}),
        ("y ~ C(s) | x | " + " + ".join(f"d_{i}" for i in range(24)), {"groups": "g"}),
        ("y ~ x + C(q, Sum)*C(s, Sum)", {}),
        ("y ~ linear(C(s)) + exp(b)*x | C(q):C(s)", {"params": {"b": -2}}),
        ("y ~ age + C(s) | x | C(q):C(s)", {"groups": "g", "weights": "w"}),
        (QUARTERS, {"quantile": 0.5}),
    ],
)
@pytest.mark.parametrize("method", ["el", "gmm"])
def test_pooled_dummies_change_no_number(quarters, formula, options, method, monkeypatch):
    quick = GELModel(formula, quarters, **options).fit(method)
    assert quick._fit.problem.parts[0].pooled is not None
    monkeypatch.setattr(pooled, "pool", lambda *_: None)
    plain = GELModel(formula, quarters, **options).fit(method)
    assert_same_fit(quick, plain, 1e-6)
    assert quick.model.moment_names == plain.model.moment_names
    assert_close(quick.implied_probs, plain.implied_probs, 1e-6)
    assert quick.summary().as_text() == plain.summary().as_text()


def test_pooled_fit_reopens_and_tests_a_subset(quarters, tmp_path, monkeypatch):
    quick = GELModel(QUARTERS, quarters).fit()
    assert_reopens(quick, tmp_path)
    monkeypatch.setattr(pooled, "pool", lambda *_: None)
    plain = GELModel(QUARTERS, quarters).fit()
    for subset in (quick.model.moment_names[-2:], quick.model.moment_names[8:10]):
        assert_close(*(result.overid_test(subset=subset).statistic for result in (quick, plain)))


def test_values_that_the_sampled_rows_miss_are_not_lost():
    rng = np.random.default_rng(0)
    variables = (rng.integers(20, size=20_000) == np.arange(20)[:, None]).astype(float)
    variables[3, 7:20_000:400] = rng.normal(size=50)
    table = pooled.pool(variables, None)
    assert_close(table.write(np.empty_like(variables)), variables)
    varying = np.vstack([variables, np.arange(20_000) == 11])
    assert table.beside(varying) is None


def linear_model(seed, n, strength, count=5, formula="y ~ x + w", **options):
    """Draw heteroskedastic errors, and an exogenous w."""
    rng = np.random.default_rng(seed)
    z, error = rng.normal(size=(count, n)), rng.normal(size=n)
    data = iv_frame(rng, z, error * np.exp(z[0] / 2), error, strength).assign(w=rng.normal(size=n))
    return GELModel(f"{formula} | w + {' + '.join(data.columns[2:-1])}", data, **options)


@pytest.mark.parametrize("options", [{}, {"groups": np.arange(400) // 2}])
def test_concentrated_form_is_the_cue_criterion(options):
    model = linear_model(0, 400, 0.3, formula="y ~ 0 + x", **options)
    fit = model.fit("cue")._fit
    form = concentrated_cue(fit.problem, fit.region, fit.params)
    for value in (-30.0, 1.0, 2.5):
        at = model.fit("cue", fixed={"x": value})
        point = form.coordinates(at._fit.params)
        assert_close(form.statistic(point)[0], at.overid_test().statistic)
        assert_close(form.params(point), at._fit.params)


@pytest.mark.slow_except("^6000")
@pytest.mark.filterwarnings("ignore::gelresid.ConvergenceWarning")
@pytest.mark.parametrize(
    ("n", "strength", "method"), [(6000, 0.004, "el"), (50, 0.1, "el"), (50, 0.1, "cue")]
)
def test_screened_starts_find_the_lowest_point_of_a_profile(n, strength, method):
    several = 0
    for seed in range(8):
        result = (model := linear_model(seed, n, strength)).fit(method)
        several += len(result.convergence.minima) > 1
        for value in 2 + np.tan(np.linspace(-1.5, 1.5, 9)):
            assert model.fit(method, fixed={"x": value})._fit.value > result._fit.value
    assert several or n > 50


@pytest.mark.slow
def test_screened_starts_end_where_unscreened_ones_do(monkeypatch):
    models = [linear_model(seed, 50, 0.1) for seed in range(4, 8)]
    quick = [model.fit() for model in models]
    assert any(len(result.convergence.minima) > 1 for result in quick)
    monkeypatch.setattr(multistart, "concentrated_cue", lambda *_: None)
    for model, result in zip(models, quick, strict=True):
        assert_same_fit(result, model.fit(), 1e-6)


@pytest.mark.slow_except("-el$")
@pytest.mark.parametrize("method", ["el", "et", "hd", "cue"])
@pytest.mark.parametrize("option", [None, "weights", "freq_weights"])
def test_shorter_passes_change_no_number(method, option, monkeypatch):
    options = {option: 1 + np.arange(12_003) % 3} if option else {}
    quick = (model := linear_model(0, 12_003, 0.3, **options)).fit(method)
    far = quick.lr_test({"x": 3.5}).statistic
    monkeypatch.setattr(multipliers, "_LONG", np.inf)
    monkeypatch.setattr(dual, "_MANY", np.inf)
    assert_same_fit(quick, plain := model.fit(method), 1e-9)
    assert_close(far, plain.lr_test({"x": 3.5}).statistic, 1e-9)
    assert far > (1000 if (method, option) == ("el", None) else 500)


def test_a_far_null_takes_few_passes(monkeypatch):
    model, passes, expand = linear_model(0, 12_000, 0.3, 20, "y ~ 0 + x"), [], multipliers.expand
    monkeypatch.setattr(multipliers, "expand", lambda *given: (passes.append(1), expand(*given))[1])
    fit = model.fit(fixed={"x": 3.5})
    guarded = len(passes)
    monkeypatch.setattr(multipliers, "_LONG", np.inf)
    assert_close(fit.implied_probs, model.fit(fixed={"x": 3.5}).implied_probs, 1e-8)
    assert guarded < (len(passes) - guarded) / 3


@pytest.mark.slow
def test_large_cue_finds_the_minimum_that_a_skewed_regressor_makes():
    rng = np.random.default_rng(0)
    z, w, error = rng.normal(size=(4, 5000)), rng.lognormal(0, 1.5, 5000), rng.normal(size=5000)
    data = iv_frame(rng, z, error, error, 0.3).assign(w=w).eval("y = y + w + 0.25*z1")
    large, small = (
        GELModel("y ~ x + w | w + z1 + z2 + z3 + z4", rows).fit("cue") for rows in (data, data[1:])
    )
    assert_close(large.overid_test().statistic, small.overid_test().statistic, 0.05)
    assert_close(large.ar_test("x = 0").statistic, small.ar_test("x = 0").statistic, 0.05)
    assert large.overid_test().statistic < 100


@pytest.mark.slow_except("^0.015")
@pytest.mark.parametrize(
    ("strength", "test"), [(0.003, "k"), (0.015, "k"), (0.015, "ar"), (0.1, "k"), (0.5, "ar")]
)
def test_guided_scan_gives_the_set_of_the_whole_grid(strength, test, monkeypatch):
    model, fits, follow = linear_model(1, 6000, strength), [], RestrictedFits.follow
    # A bound that is never reached keeps the cross-products from guiding the scan.
    result, bounded = model.fit(), model.fit(bounds={"Intercept": (-1e15, None)})
    monkeypatch.setattr(
        RestrictedFits, "follow", lambda *given: (fits.append(1), follow(*given))[1]
    )
    guided, count = result.robust_conf_set("x", test=test).intervals, len(fits)
    assert_close(guided, bounded.robust_conf_set("x", test=test).intervals, 1e-8)
    assert count < (len(fits) - count) / 2
    critical = stats.chi2.ppf(0.95, 1 if test == "k" else 5)
    for end in filter(np.isfinite, np.ravel(guided)):
        assert_close(getattr(result, f"{test}_test")({"x": end}).statistic, critical, 1e-6)


@pytest.mark.parametrize("count", [1, 6, 14, 15, 70])
@pytest.mark.parametrize("weighted", [False, True])
def test_cross_products_are_the_same_by_every_route(count, weighted):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(count, 40_000)), rng.random((3, 40_000))
    weights = rng.random(40_000) if weighted else None
    for other in (left, right):
        expected = np.einsum("in,jn->ij", left, other * (weights if weighted else 1))
        assert_close(linalg.cross(left, other, weights), expected, atol=1e-9)
