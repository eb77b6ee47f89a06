"""Coefficients and columns of the same name, in expressions."""

import numpy as np
import pytest

from gelresid import FormulaError, GELModel
from tests.compare import assert_close


@pytest.fixture
def fitted(mixed):
    return GELModel("y ~ x*w + I(x^2) + C(g)", mixed).fit()


@pytest.mark.parametrize(
    ("inside", "name"),
    [
        ("x", "x"),
        ("`x:w`", "x:w"),
        ("x:w", "x:w"),
        ("I(x^2)", "I(x ** 2)"),
        ("C(g)[T.west]", "C(g)[T.west]"),
        ('"C(g)[T.west]"', "C(g)[T.west]"),
    ],
)
def test_mean_of_a_coefficient_is_the_coefficient(fitted, inside, name):
    mean = fitted.expectation(f"coef({inside})")
    assert_close([mean.value, mean.bse], [fitted.params[name], fitted.bse[name]], 1e-8)
    assert mean.columns == ()


def test_coef_is_as_a_named_parameter(mixed):
    result = GELModel("y ~ x | z + w", mixed).fit()
    named = GELModel("y ~ a + s*x | z + w", mixed, params={"a": 0, "s": 0}).fit()
    assert_close(result.expectation("coef(x)*x^2").bse, named.expectation("s*x^2").bse, 1e-7)
    for kind in ("density", "cdf"):
        one = getattr(result, kind)("y - coef(x)*x", [0.0, 2.0])
        other = getattr(named, kind)("y - s*x", [0.0, 2.0])
        assert_close([one.values, one.bse], [other.values, other.bse], 1e-6)


def test_result_shows_the_names_read_as_columns(fitted, mixed):
    mean = fitted.expectation("x*k + resid + Intercept*coef(w)")
    p = fitted.params
    assert_close(mean.value, np.mean(mixed.x * mixed.k) + p["Intercept"] * p["w"], 1e-8)
    assert (mean.columns, mean.also_coefficients) == (("x", "k"), ("x",))
    for shown in (repr(mean), mean._repr_html_()):
        assert "x, k" in shown
        assert "write coef(x), or use estimate()" in shown
    assert "estimate()" not in repr(fitted.expectation("k"))


def test_own_function_or_column_called_coef_keeps_its_meaning(mixed):
    result = GELModel("y ~ x + coef", mixed.assign(coef=mixed.w)).fit()
    assert_close(result.expectation("coef").value, mixed.w.mean())
    assert_close(result.expectation("coef(coef)").value, result.params["coef"])

    def with_a_function():
        def coef(values):
            return 2 * values

        return result.expectation("coef(x)"), GELModel("y ~ coef(x)", mixed).fit()

    mean, other = with_a_function()
    assert_close(mean.value, 2 * mixed.x.mean())
    assert_close(other.estimate("2*coef(x)").value, np.polyfit(mixed.x, mixed.y, 1)[0])


def test_misuse(fitted, mixed):
    with pytest.raises(FormulaError, match=r"In coef\(\), 'k' is not a parameter"):
        fitted.expectation("coef(k)")
    with pytest.raises(FormulaError, match="names a coefficient of a fitted model"):
        GELModel("y ~ x", mixed, extra_moments="coef(x) - w")
