"""A fit does not depend on the data's units, or on the order of rows, terms and equations."""

import re
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gelresid import GELModel, IdentificationWarning, datasets
from gelresid.simulation import scenario
from tests import samples
from tests.compare import assert_close, assert_same_distributions, assert_same_fit
from tests.samples import IV, METHODS, WEALTH, count_sample, iv_sample
from tests.studies.corpus_families import box_cox_frame


@dataclass(frozen=True)
class Kind:
    """A model, and one of its parameters with that parameter's unit.

    The terms in square brackets, the equations and the extra moments may come in any order.
    The first of ``scaled`` is the outcome. ``unit`` maps the columns' units to the parameter's.
    """

    formula: str | dict | Callable
    data: pd.DataFrame
    scaled: str
    name: str
    unit: Callable = lambda units: 1.0
    options: dict = field(default_factory=dict)
    fit: Callable = lambda units: {}


def slope(y, x):
    return lambda units: units[y] / units[x]


def per(column):
    return lambda units: 1 / units[column]


def inverse_power_sample():
    x, error, noise = np.random.default_rng(0).uniform(-1, 1, (3, 200))
    y = (1 - 2.5 * (0.2 * x + 0.12 * error)) ** (-1 / 2.5)
    return pd.DataFrame({"y": y, "x": x, "q": 1 + x + noise})


def instrumented_moments(params, data):
    residual = data.y.to_numpy() - params[0] - params[1] * data.x.to_numpy()
    return residual[:, None] * np.c_[np.ones(len(data)), data.z1, data.z2, data.z3]


def box_cox_moments(params, data):
    (a, b, power), y, x = params, data.y.to_numpy(), data.x.to_numpy()
    return ((y**power - 1) / power - a - b * x)[:, None] * np.vander(x, 4)


ROWS = np.arange(300)
LABELS = {"k": 1 + ROWS % 3, "g": ROWS // 3, "t": ROWS}
PLAIN = iv_sample(0, 300).assign(**LABELS)
COUNTS = count_sample(1, 300).assign(w=PLAIN.z1)
POWERS = box_cox_frame(1).assign(**LABELS, q=lambda d: 1 + d.z + PLAIN.z1)
PANEL = samples.dynamic_sample(0, 150, 5)
LINEAR = ("y ~ [x + z3] | [z1 + z2 + z3]", PLAIN, "y x z1 z2 z3", "x", slope("y", "x"))
BOX_COX = ("boxcox(y, lam) ~ [x + w] | [poly(z, 3) + w]", POWERS, "y x z w", "lam")
DYNAMIC = ("y ~ [lag(y) + x] | [gmm(y, 2:3) + x]", PANEL, "y x", "x", slope("y", "x"))
POWER, UNITS_AND_PERIODS = {"params": {"lam": 0.5}}, {"panel": ("id", "t")}
KINDS = {
    "linear": Kind(*LINEAR),
    "weights": Kind(*LINEAR, {"weights": "k"}),
    "freq_weights": Kind(*LINEAR, {"freq_weights": "k"}),
    "groups": Kind(*LINEAR, {"groups": "g"}),
    "smooth": Kind(*LINEAR, {"smooth": 2, "time": "t"}),
    "bound": Kind(*LINEAR, fit=lambda u: {"bounds": {"Intercept": (1.1 * u["y"], None)}}),
    "constraint": Kind(
        *LINEAR, fit=lambda u: {"constraints": f"x*Intercept = {2 * u['y'] ** 2 / u['x']}"}
    ),
    "exponential": Kind(
        "y ~ exp(linear([x + w])) | [poly(x, 3) + w]", COUNTS, "y x w", "x", per("x")
    ),
    "multiplicative": Kind(
        "y*exp(-b*x) - a ~ 0 | [poly(x, 2) + w]",
        COUNTS.assign(y=np.exp(0.5 * COUNTS.x) * (1 + 0.3 * COUNTS.u)),
        "y x w",
        "b",
        per("x"),
        {"params": {"a": 1, "b": 0}},
    ),
    "Euler": Kind(
        "beta*R*c^(-gamma) - 1 ~ 0 | [c1 + R1]",
        datasets.load("euler"),
        "R c1 R1",
        "gamma",
        options={"params": {"beta": 1, "gamma": 1}},
    ),
    "asinh": Kind(
        "asinh(theta*y)/theta ~ x | [x + I(x^2) + I(x^3) + I(x^4)]",
        scenario(1).draw(np.random.default_rng(0), 2000)[0],
        "y x",
        "theta",
        per("y"),
        {"params": {"theta": 0.1}},
        lambda units: {"start_params": {"theta": 0.1 / units["y"]}},
    ),
    "Box-Cox": Kind(*BOX_COX, options=POWER),
    "Box-Cox, inverse": Kind(
        "boxcox(y, lam) ~ x | [x + I(x^2) + I(x^3)]",
        inverse_power_sample(),
        "y x",
        "lam",
        options={"params": {"lam": 1}},
    ),
    "Box-Cox, groups": Kind(*BOX_COX, options=POWER | {"groups": "g"}),
    "Box-Cox, extra": Kind(*BOX_COX, options=POWER | {"extra_moments": ["resid^3"]}),
    "Box-Cox, quantile": Kind(*BOX_COX, options=POWER | {"quantile": 0.5}),
    "Box-Cox, absorb": Kind(*BOX_COX, options=POWER | {"absorb": "k"}),
    "Box-Cox, system": Kind(
        {"a": BOX_COX[0], "b": "q ~ z | [z + w]"}, POWERS, "y q x z w", "lam", options=POWER
    ),
    "Box-Cox, function": Kind(
        box_cox_moments,
        COUNTS.assign(y=(6 + COUNTS.x + COUNTS.u / 2) ** 2),
        "y x",
        "lam",
        options={"params": {"a": 0, "b": 0, "lam": 0.4}},
    ),
    "extra": Kind(*LINEAR, {"params": {"s": 1}, "extra_moments": ["resid^2 - s^2", "resid^3"]}),
    "function": Kind(instrumented_moments, *LINEAR[1:], {"params": {"a": 0, "x": 0}}),
    "system": Kind(
        {"a": "y1 ~ x | [z1 + z2]", "b": "y2 ~ [z1 + x] | [z1 + z2 + z3]"},
        samples.system_sample(0, 200),
        "y2 y1 x z1 z2 z3",
        "b_x",
        slope("y2", "x"),
    ),
    "absorb": Kind(
        "y ~ w | [id + t] | x ~ [z1 + z2]",
        samples.panel_sample(0, 60, 4),
        "y x w z1 z2",
        "x",
        slope("y", "x"),
    ),
    "dynamic difference": Kind(*DYNAMIC, UNITS_AND_PERIODS | {"dynamic": "difference"}),
    "dynamic system": Kind(*DYNAMIC, UNITS_AND_PERIODS | {"dynamic": "system"}),
    "quantile": Kind(*LINEAR, {"quantile": 0.4}),
    "gradient": Kind("y ~ exp(linear([x + w])) | [gradient() + x]", COUNTS, "y x w", "x", per("x")),
}
WAYS = {method: {"method": method} for method in METHODS} | {"adjusted": {"adjust": True}}
# The quick set has EL for every kind, and every method for three of them.
QUICK = "-el(-|$)|^(linear|Box-Cox|system)-"


def ordered(formula, step):
    """Write the bracketed terms, or the equations, forwards or (with a step of -1) backwards."""
    if isinstance(formula, dict):
        return {name: ordered(text, step) for name, text in list(formula.items())[::step]}
    return re.sub(r"\[(.*?)\]", lambda terms: " + ".join(terms[1].split(" + ")[::step]), formula)


def fitted(label, way, units=None, shuffle=False):
    """Give the numbers that no change of units or order should move."""
    kind, step = KINDS[label], -1 if shuffle else 1
    units = dict.fromkeys(kind.scaled.split(), 1.0) | (units or {})
    data = kind.data.assign(**{column: kind.data[column] * unit for column, unit in units.items()})
    data = data.sample(frac=1, random_state=0) if shuffle else data
    options = {k: v[::step] if k == "extra_moments" else v for k, v in kind.options.items()}
    if callable(kind.formula):
        model = GELModel.from_moments(lambda b, d: kind.formula(b, d)[:, ::step], data, **options)
    else:
        model = GELModel(ordered(kind.formula, step), data, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IdentificationWarning)
        result = model.fit(**WAYS[way], **kind.fit(units))
    own = np.array([result.params[kind.name], result.bse[kind.name]]) / kind.unit(units)
    probs = result.implied_probs.sort_index()
    return own, result.overid_test().statistic, probs * len(probs)


as_drawn = cache(fitted)


def assert_same_numbers(found, expected):
    assert_close(found[0], expected[0], rtol=1e-5)
    assert_close(found[1], expected[1], rtol=1e-6, atol=1e-7)
    assert_close(found[2], expected[2], rtol=1e-5, atol=1e-5)


@pytest.mark.slow_except(QUICK)
@pytest.mark.parametrize("outcome", [1e-6, 1e7], ids=["small", "large"])
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("label", KINDS)
def test_units(label, way, outcome):
    rng = np.random.default_rng(zlib.crc32(f"{label} {way} {outcome}".encode()))
    first, *others = KINDS[label].scaled.split()
    units = {column: 10 ** rng.uniform(-6, 7) for column in others}
    # The power rescales the moments by the outcome's unit, which a fixed weight matrix feels.
    if not (way == "gmm" and label.startswith("Box-Cox")):
        units[first] = outcome
    assert_same_numbers(fitted(label, way, units), as_drawn(label, way))


@pytest.mark.slow_except(QUICK)
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("label", KINDS)
def test_order_of_rows_terms_and_equations(label, way):
    assert_same_numbers(fitted(label, way, shuffle=True), as_drawn(label, way))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("factor", [1e8, 1e-8])
@pytest.mark.parametrize("column", ["y", "x", "z1"])
def test_units_of_a_linear_model(iv, method, factor, column):
    plain = GELModel(IV, iv).fit(method)
    scaled = GELModel(IV, iv.assign(**{column: iv[column] * factor})).fit(method)
    units = {"y": [factor, factor], "x": [1, 1 / factor], "z1": [1, 1]}[column]
    assert_allclose(scaled.params / units, plain.params, rtol=1e-9)
    assert_allclose(scaled.bse / units, plain.bse, rtol=1e-9)
    assert_allclose(scaled.implied_probs, plain.implied_probs, rtol=1e-9)


@pytest.mark.parametrize("factor", [1e8, 1e-8])
def test_units_of_the_wealth_model(wealth, factor):
    data = datasets.load("wealth")
    data = data.assign(nettfa=data.nettfa * factor, inc=data.inc / factor)
    scaled = GELModel(WEALTH, data, params={"theta": 0.1 / factor}).fit()
    assert_allclose(scaled.params / [factor, factor**2, 1 / factor], wealth.params, rtol=1e-8)
    assert_allclose(scaled.tvalues, wealth.tvalues, rtol=1e-8)
    points = np.array([-10.0, 0.0, 20.0])
    ours, theirs = scaled.residual_density(points * factor), wealth.residual_density(points)
    assert_allclose(ours.to_frame().iloc[:, 1:] * factor, theirs.to_frame().iloc[:, 1:], rtol=1e-6)


@pytest.mark.parametrize("factor", [1e8, 1e-8])
def test_exponential_mean_needs_no_start_in_any_units(factor):
    data, formula = count_sample(0), "y ~ exp(linear(x)) | poly(x, 3)"
    plain = GELModel(formula, data).fit()
    scaled = GELModel(formula, data.assign(y=data.y * factor)).fit()
    assert_allclose(scaled.params - [np.log(factor), 0], plain.params, rtol=1e-8)


def test_row_order_names_and_polynomial_basis(wealth):
    data = datasets.load("wealth").sample(frac=1, random_state=0)
    data = data.rename(columns={"inc": "lambda", "nettfa": "net assets"})
    formula = "ihs(`net assets`, E) ~ lambda | poly(lambda, 4, raw=TRUE)"
    other = GELModel(formula, data, params={"E": 0.1}).fit()
    assert_same_fit(other, wealth)
    assert_same_distributions(other, wealth)
    assert_allclose(other.implied_probs.sort_index(), wealth.implied_probs, rtol=1e-8)


def test_ill_conditioned_regressors_lose_no_accuracy(iv):
    data = iv.assign(t=np.arange(len(iv)) % 20, year=2000 + np.arange(len(iv)) % 20)
    near = GELModel("y ~ t + I(t^2) | x | z1 + z2", data).fit()
    far = GELModel("y ~ year + I(year^2) | x | z1 + z2", data).fit()
    assert_allclose(far.tidy().iloc[2:], near.tidy().iloc[2:], rtol=1e-7)


def test_long_data_in_blocks_equal_the_same_rows_counted():
    data = iv_sample(1, 500)
    long = GELModel(IV, data.loc[data.index.repeat(120)]).fit()
    counted = GELModel(IV, data, freq_weights=np.full(500, 120)).fit()
    assert_same_fit(long, counted)
    assert_same_distributions(long, counted, rtol=1e-5, bandwidth=0.4)
