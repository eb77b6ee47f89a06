"""A parameter that only rescales the moments is refused, unless something sets the scale."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gelresid import GELModel, IdentificationError, datasets
from tests.samples import EULER

Z = " | z1 + z2 + z3"
REMEDY = r".*only rescales.*'\.\.\. - 1 ~ 0'"


@pytest.mark.slow_except("-1-")
@pytest.mark.parametrize("method", ["el", "cue", "gmm"])
@pytest.mark.parametrize("unit", [1, 1e6, 1e-6])
@pytest.mark.parametrize(
    ("formula", "options", "names"),
    [
        ("w*exp(-linear(x)) ~ 1", {}, "'[^']*Intercept', '[^']*Intercept'"),
        ("(y - linear(x))/s ~ 0", {"params": {"s": 1}}, "'s'"),
        ("(y - linear(x))/s ~ 0", {"params": {"s": 1}, "extra_moments": ["resid^3"]}, "'s'"),
        ("s*(y - linear(x)) ~ 0", {"params": {"s": 0}}, "'s'"),
        ("a*y ~ x", {"params": {"a": 1}}, "'Intercept', 'x', 'a'"),
        ("y ~ x", {"params": {"s": 1}, "extra_moments": ["s*resid^3"]}, "'s'"),
    ],
)
def test_free_scale_is_refused(iv, formula, options, names, unit, method):
    model = GELModel(formula + Z, iv.assign(y=unit * iv.y, w=unit * np.exp(iv.y / 3)), **options)
    with pytest.raises(IdentificationError, match=f"do not determine {names}:{REMEDY}"):
        model.fit(method)


def test_euler_equation_set_equal_to_one():
    data, starts = datasets.load("euler"), {"beta": 1, "gamma": 1}
    model = GELModel("beta*R*c^(-gamma) ~ 1 | c1 + R1", data, params=starts)
    with pytest.raises(IdentificationError, match=f"determine 'Intercept', 'beta':{REMEDY}"):
        model.fit()
    held, right = model.fit(fixed={"Intercept": 1}), GELModel(EULER, data, params=starts).fit()
    assert_allclose(held.params[["beta", "gamma"]], right.params, rtol=1e-6)
    assert held.lr_test("gamma = 1").statistic == pytest.approx(
        right.lr_test("gamma = 1").statistic
    )


def test_free_scale_in_a_function(iv):
    def moments(b, data):
        return data[:, 1:] * ((data[:, 0] - b[0]) / b[1])[:, None]

    data = iv.assign(one=1.0)[["y", "one", "z1", "z2"]].to_numpy()
    with pytest.raises(IdentificationError, match=f"do not determine 's':{REMEDY}"):
        GELModel.from_moments(moments, data, {"m": 0, "s": 1}).fit()


@pytest.mark.parametrize("unit", [1, 1e6, 1e-6])
@pytest.mark.parametrize(("formula", "power"), [("(y - linear(x))/s ~ 0", 1), ("s*y ~ x", -1)])
def test_extra_moment_sets_the_scale(iv, result, formula, power, unit):
    data = iv.assign(y=unit * iv.y)
    found = GELModel(formula + Z, data, params={"s": 1}, extra_moments=["resid^2 - 1"]).fit()
    deviation = unit * np.sqrt(result.implied_probs @ result.resid**2)
    assert_allclose(abs(found.params["s"]), deviation**power, rtol=1e-6)
    assert_allclose(found.overid_test().statistic, result.overid_test().statistic, rtol=1e-6)
    with pytest.raises(IdentificationError, match="only rescales"):
        found.overid_test(subset="resid^2 - 1")


def test_restriction_sets_the_scale(iv, result):
    found = GELModel("a*y ~ x" + Z, iv, params={"a": 1}).fit(constraints="a + x = 3")
    assert_allclose(found.params[:2] / found.params["a"], result.params, rtol=1e-6)


def test_nearly_perfect_fit_is_not_a_free_scale(iv):
    def moments(b, data):
        return data[:, 2:] * (data[:, 0] - b[0] * data[:, 1])[:, None]

    data = iv.assign(y=iv.y + 1e8 * iv.x)[["y", "x", "z1", "z2"]].to_numpy()
    found = GELModel.from_moments(moments, data, {"b": 0}).fit(tol=1e-5)
    expected = GELModel("y ~ 0 + x | 0 + z1 + z2", iv).fit()
    assert found.params["b"] - 1e8 == pytest.approx(expected.params["x"], abs=1e-3)
