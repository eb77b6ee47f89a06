"""Derivatives of the residual against SymPy's, evaluated to 120 digits."""

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose

from gelresid import GELModel
from tests.compare import assert_close

X = np.array([0.3, 0.7, 1.9, 2.5])
A, B, COLUMN = sympy.symbols("a b x")
SYMPY = {
    "plogis": lambda t: 1 / (1 + sympy.exp(-t)),
    "qlogis": lambda t: sympy.log(t / (1 - t)),
    "pnorm": lambda t: (1 + sympy.erf(t / sympy.sqrt(2))) / 2,
    "qnorm": lambda t: sympy.sqrt(2) * sympy.erfinv(2 * t - 1),
    "dnorm": lambda t: sympy.exp(-(t**2) / 2) / sympy.sqrt(2 * sympy.pi),
    "lgamma": sympy.loggamma,
    "log1p": lambda t: sympy.log(1 + t),
    "expm1": lambda t: sympy.exp(t) - 1,
    "exp2": lambda t: 2**t,
    "log2": lambda t: sympy.log(t, 2),
    "log10": lambda t: sympy.log(t, 10),
    "ihs": lambda y, t: sympy.asinh(t * y) / t,
    "boxcox": lambda y, t: (y**t - 1) / t,
    "mine": lambda s, t: sympy.exp(s) * sympy.sin(t),
}
UNARY = ["exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan",
         "asinh", "atanh", *list(SYMPY)[:11]]  # fmt: skip


def mine(s, t):
    return np.exp(s) * np.sin(t)


def check(text, a, b, rtol, atol=1e-13):
    model = GELModel(f"{text} ~ 0 | 0", {"x": X}, params={"a": a, "b": b})
    found = model._built.equation.residual.at(np.array([a, b]))
    expression = sympy.sympify(text, SYMPY)
    for row, x in enumerate(X):
        point = {s: sympy.Float(v or 1e-24, 120) for s, v in ((A, a), (B, b), (COLUMN, x))}
        exact = [sympy.Matrix([expression]).jacobian([A, B]), sympy.hessian(expression, [A, B])]
        gradient, hessian = (np.array(matrix.subs(point), dtype=float) for matrix in exact)
        assert found.values[row] == pytest.approx(float(expression.subs(point)), rel=1e-13)
        assert_close(found.gradient[:, row], gradient[0], rtol=rtol, atol=atol)
        assert_close(found.curvature(np.eye(4)[row]), hessian, rtol=100 * rtol, atol=100 * atol)


@pytest.mark.parametrize(
    "text",
    [*(f"{name}(a*b*x)" for name in UNARY), "acosh(2 + a*b*x)", "x^a / (b + x)", "(a + x)^(-b)",
     "ihs(x*b, a)", "boxcox(x + b, a)", "log(a*x, b)", "a^2*x + a*b", "exp(a)*a + sin(b)*b*x"],
)  # fmt: skip
def test_built_in_functions(text):
    check(text, 0.4, 0.6, 1e-11)


@pytest.mark.slow_except("-(0.0|1e-06|0.011)$")
@pytest.mark.parametrize("a", [0.0, 1e-12, 1e-6, 1e-3, 0.011, 0.03])
@pytest.mark.parametrize(
    "text",
    ["b*asinh(a*x)/a", "(1/a)*asinh(x*a*b)", "b*ihs(x, a)", "(x^a - 1)/a*b", "b*boxcox(x, a)"],
)
def test_limits_at_zero(text, a):
    check(text, a, 2.0, 1e-9, 1e-12)


@pytest.mark.parametrize(
    ("scale", "a"), [(1, 0.0), (1, 0.4), (10**8, 0.0), (10**8, 4e-9), (1e-8, 0.0)]
)
def test_own_function_in_any_units(scale, a):
    check(f"mine(a*x*{scale}, b)", a, 0.6, 1e-8, 0)


def test_rows_at_zero_keep_finite_derivatives():
    data = {"x": [0.0, 1.0, 2.0]}
    model = GELModel("x^a + boxcox(x, a) + sqrt(a*x) ~ 0 | 0", data, params={"a": 0.5})
    found = model._built.equation.residual.at(np.array([0.5]))
    assert_allclose(
        [found.values[0], found.gradient[0, 0], found.trace(np.eye(1))[0]], [-2, 4, -16]
    )


def test_gradient_follows_a_kink():
    residual = GELModel("pmax(x, a) ~ 0 | 0", {"x": X}, params={"a": 0})._built.equation.residual
    assert residual.at(np.array([0.5])).gradient.tolist() == [[1, 0, 0, 0]]
    assert residual.at(np.array([2.0])).gradient.tolist() == [[1, 1, 1, 0]]
