"""The corpus's families of seeded samples, from the easy to those that have defeated the solver.

A family draws a model from a seed, and names a true value of one parameter for the tests that
follow the fit. Recordings are compared by family and seed, so add families and do not change them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from gelresid import GELModel, datasets
from gelresid.simulation import scenario
from tests import samples
from tests.samples import IV, SYSTEM, count_sample, iv_frame, iv_sample, system_sample
from tests.studies import far_minima

ALL = ("el", "et", "cue", "hd", "etel", "gmm", "el+adjust")
GEL = ("el", "cue", "et", "el", "hd", "etel")
MAIN = ("el", "cue", "et")
HULL = ("el", "et", "hd", "el", "el+adjust")
CURVED = "y ~ exp(linear(x)) | poly(x, 3)"
NORMAL = ["s^2 - resid^2", "x^3 - mu*(mu^2 + 3*s^2)"]
DEMAND = "consump ~ price + income | income + farmPrice + trend"
SUPPLY = "consump ~ price + farmPrice + trend | income + farmPrice + trend"


@dataclass(frozen=True)
class Case:
    """A model, a parameter with a value to test, and the keywords of ``fit``."""

    model: GELModel
    name: str
    null: float
    options: dict = field(default_factory=dict)


@dataclass(frozen=True)
class Family:
    """A way to draw cases, how many seeds it has, and the methods that they take in turn.

    Where refits are slow, ``resampled`` is false, and only a test and an interval follow a fit.
    """

    draw: Callable[[int], Case]
    count: int
    methods: tuple[str, ...] = ALL
    resampled: bool = True


def pick(seed, *choices):
    """Choose at random, so that the choice is unrelated to the method and to the part."""
    return choices[np.random.default_rng([seed, len(choices), 7]).integers(len(choices))]


def with_options(draw, *choices):
    """Make a family that fits another's samples with one of several sets of keywords."""

    def changed(seed):
        case = draw(seed)
        return Case(case.model, case.name, case.null, case.options | pick(seed, *choices))

    return changed


def sampling_options(kind, seed, n):
    rng = np.random.default_rng([seed, 2])
    return {
        "weights": {"weights": rng.uniform(0.3, 3, n)},
        "freq_weights": {"freq_weights": rng.integers(1, 5, n)},
        "groups": {"groups": np.arange(n) // 4},
        "smooth": {"smooth": pick(seed, 2, ("bartlett", 3.5), "auto")},
        None: {},
    }[kind]


# Linear models


def instrumented(seed, n=200, sampling=None, **design):
    data = iv_sample(seed, n, heteroskedastic=pick(seed, False, True), **design)
    return Case(GELModel(IV, data, **sampling_options(sampling, seed, n)), "x", 2)


def many_instruments(seed, n=250, count=20, strength=0.19):
    rng = np.random.default_rng(seed)
    z, error = rng.normal(size=(count, n)), rng.normal(size=n)
    data = iv_frame(rng, z, error, error, strength)
    return Case(GELModel(f"y ~ x | {' + '.join(data.columns[2:])}", data), "x", 2)


def irrelevant_instruments(seed):
    rng = np.random.default_rng(seed)
    z, error = rng.normal(size=(6, 100)), rng.standard_t(3, 100)
    data = iv_frame(rng, z, error * np.exp(z[0]), error, strength=0.0)
    left = pick(seed, "y ~ x", "y ~ 0 + x")
    return Case(GELModel(f"{left} | {' + '.join(data.columns[2:])}", data), "x", 2)


def two_endogenous(seed, n=150):
    rng = np.random.default_rng(seed)
    z, (error, *noise) = rng.normal(size=(5, n)), rng.normal(size=(3, n))
    x, w = rng.normal(0, 0.15, (2, 5)) @ z + 0.6 * error + noise
    data = {"y": 1 + 2 * x - w + error, "x": x, "w": w} | {f"z{i}": z[i] for i in range(5)}
    return Case(GELModel("y ~ x + w | z0 + z1 + z2 + z3 + z4", data), "x", 2)


def invalid_instrument(seed):
    data = iv_sample(seed, 300, strength=0.3)
    data["y"] += pick(seed, 0.2, 0.4, 1.0) * (data.z1 - data.z2)
    return Case(GELModel(IV, data), "x", 2)


def just_identified(seed):
    return Case(GELModel(pick(seed, "y ~ x | z1", "y ~ x + z2"), iv_sample(seed, 100)), "x", 2)


def clustered(seed, clusters):
    return Case(GELModel(IV, samples.clustered_sample(seed, clusters), groups="g"), "x", 2)


def serial(seed):
    data = samples.serial_sample(seed, 200, pick(seed, 0.3, 0.7))
    return Case(GELModel(IV, data, **sampling_options("smooth", seed, 200)), "x", 2)


def birth_quarters(seed):
    data = samples.birth_quarter_sample(seed, 5000, 6, pick(seed, 0.1, 0.1, 1.0))
    groups = pick(seed, None, np.arange(5000) // 5)
    return Case(GELModel("y ~ C(s) | x | C(q):C(s)", data, groups=groups), "x", 0.1)


def false_variance(seed, variances):
    extra = f"z1^2 - {pick(seed, *variances)}"
    return Case(GELModel(IV, iv_sample(seed, 60), extra_moments=extra), "x", 2)


# Nonlinear models


def exponential(seed, sampling=None):
    options = sampling_options(sampling, seed, 200)
    return Case(GELModel(CURVED, count_sample(seed), **options), "x", 0.5)


def exponential_in_units(seed):
    data, unit = count_sample(seed), pick(seed, 1e-6, 1e-3, 1, 1e4, 1e7)
    data = data.assign(y=unit * np.exp(0.5 + 0.5 * data.x) * (1 + 0.3 * data.u))
    left = pick(seed, "y ~ a*exp(b*x)", "y*exp(-b*x) - a ~ 0")
    data["x"] += pick(seed, -8, 0, 5)
    return Case(GELModel(f"{left} | poly(x, 3)", data, params={"a": 1, "b": 0.1}), "b", 0.5)


def distant_origin(seed):
    rng = np.random.default_rng(seed)
    x, w = rng.normal(0, 8, 400), rng.normal(size=400)
    origin = pick(seed, 0, 500, 1990, -1990)
    data = {"y": rng.poisson(2 * np.exp(0.1 * x - 0.2 * w)), "x": x + origin, "w": w}
    formula = "y*exp(-b*x - c*w) - k ~ 0 | poly(x, 2) + w"
    return Case(GELModel(formula, data, params={"b": 0, "c": 0, "k": 1}), "b", 0.1)


def far(seed, design, starts=None):
    model, truth = design(np.random.default_rng(seed))
    return Case(model, "t", truth, {"starts": starts} if starts else {})


def resampled(name, seed):
    """Give a data set as it is for seeds 0 and 1, and otherwise a resample of its rows."""
    data = datasets.load(name)
    return data if seed < 2 else data.sample(frac=1, replace=True, random_state=seed)


def euler_data(seed):
    data = resampled("euler", seed).reset_index(drop=True)
    return Case(GELModel(samples.EULER, data, params={"beta": 1, "gamma": 1}), "gamma", 1)


def wages(seed):
    curved = "wage ~ exp(linear(educ + exper)) | motheduc + fatheduc + exper"
    data = resampled("mroz", seed).reset_index(drop=True)
    return Case(GELModel(pick(seed, samples.MROZ, curved), data), "educ", 0.08)


def wealth(seed):
    data = datasets.load("wealth").sample(1000, random_state=seed)
    return Case(GELModel(samples.WEALTH, data, params={"theta": 0.1}), "theta", 0.2)


def paper(seed, number, n, sampling=None):
    data = scenario(number).draw(np.random.default_rng([seed, number, n]), n)[0]
    formula = f"asinh(theta*y)/theta ~ x | poly(x, {pick(seed, 2, 3, 3, 4, 4, 4)})"
    options = sampling_options(sampling, seed, n)
    return Case(GELModel(formula, data, params={"theta": 0.1}, **options), "theta", 0.08)


def asinh_towards_the_logarithm(seed):
    x, error = np.random.default_rng(seed).uniform(-1, 1, (2, 200))
    data, start = {"y": 50 / (2 - x - 0.3 * error), "x": x}, {"theta": pick(seed, 0.01, 1e4)}
    return Case(GELModel("asinh(theta*y)/theta ~ x | poly(x, 3)", data, params=start), "theta", 1)


def box_cox_frame(seed, n=300):
    z, w, v, error = np.random.default_rng(seed).normal(size=(4, n))
    x = z + 0.3 * (w + v)
    y = np.abs(1 + 0.3 * (3 + 0.8 * x + 0.3 * (error + 0.5 * v))) ** (1 / 0.3)
    return pd.DataFrame({"y": y, "x": x, "z": z, "w": w})


def box_cox(seed, units=(1,), sampling=None, extra=None):
    data = box_cox_frame(seed)
    data["y"] *= pick(seed, *units)
    options = sampling_options(sampling, seed, 300) | {"extra_moments": extra}
    formula = "boxcox(y, lam) ~ x | z + I(z^2) + I(z^3) + w"
    return Case(GELModel(formula, data, params={"lam": 0.5}, **options), "lam", 0.3)


def inverse_power(seed, units):
    x, error = np.random.default_rng(seed).uniform(-1, 1, (2, 200))
    y = pick(seed, *units) * (1 - 2.5 * (0.2 * x + 0.12 * error)) ** (-1 / 2.5)
    formula = "boxcox(y, lam) ~ x | poly(x, 3)"
    return Case(GELModel(formula, {"y": y, "x": x}, params={"lam": 1}), "lam", -2.5)


def houses(seed):
    data = samples.reference_data("house_prices").sample(400, random_state=seed)
    data["price"] *= pick(seed, 1, 1e3, 1 / 60_000)
    formula = "boxcox(price, lam) ~ log(lotsize) + bathrooms | poly(log(lotsize), 3) + bathrooms"
    return Case(GELModel(formula, data, params={"lam": pick(seed, 0.5, 1)}), "lam", 0)


# Extra moments and moment functions


def own_parameters(seed):
    extra, names = pick(
        seed,
        (["s^2 - resid^2"], "s"),
        (["exp(s) - resid^2"], "s"),
        (["s^3 - abs(resid)^3"], "s"),
        (["resid^2/s^2 - 1"], "s"),
        (["resid^4 - k*s^4", "resid^2 - s^2"], "sk"),
        (["resid^2 - exp(s + k*z1)", "(resid^2 - exp(s + k*z1))*z1"], "sk"),
    )
    data, unit = iv_sample(seed, 100), pick(seed, 1, 1, 1e6, 1e-6)
    data["y"] *= unit
    model = GELModel(IV, data, params=dict.fromkeys(names, 0), extra_moments=extra)
    return Case(model, "x", 2 * unit)


def symmetry(seed, sample):
    extra = ["resid^2 - s^2", "resid^3"]
    return Case(GELModel(IV, sample(seed, 100), params={"s": 1}, extra_moments=extra), "x", 2)


def _normal_moments(params, x):
    mean, sd = params
    return np.c_[x - mean, sd**2 - (x - mean) ** 2, x**3 - mean * (mean**2 + 3 * sd**2)]


def normal_moments(seed, as_function):
    unit = pick(seed, 1, 1e4, 1e-4)
    x, zeros = np.random.default_rng(seed).normal(4, 2, 200) * unit, {"mu": 0, "s": 0}
    if as_function:
        return Case(GELModel.from_moments(_normal_moments, x, zeros), "mu", 4 * unit)
    model = GELModel("x - mu ~ 0 | 1", {"x": x}, params=zeros, extra_moments=NORMAL)
    return Case(model, "mu", 4 * unit)


def _exponential_moments(params, data):
    y, x = data.T
    return (y - np.exp(params[0] + params[1] * x))[:, None] * np.vander(x, 3)


def exponential_function(seed):
    options = sampling_options(pick(seed, None, "weights", "groups", "smooth"), seed, 200)
    data, start = count_sample(seed)[["y", "x"]].to_numpy(), {"a": 0, "b": 0}
    return Case(GELModel.from_moments(_exponential_moments, data, start, **options), "b", 0.5)


def _box_cox_moments(params, data):
    (y, x, z, w), (a, b, power) = data.T, params
    return (np.array([z**0, z, z**2, z**3, w]) * ((y**power - 1) / power - a - b * x)).T


def box_cox_function(seed):
    data = box_cox_frame(seed).to_numpy() * [pick(seed, 1, 1e4), 1, 1, 1]
    model = GELModel.from_moments(_box_cox_moments, data, {"a": 0, "b": 0, "lam": 0.5})
    return Case(model, "lam", 0.3)


# Systems, panels, quantiles and least squares


def linear_system(seed, n=200, sampling=None):
    options = sampling_options(sampling, seed, n)
    return Case(GELModel(SYSTEM, system_sample(seed, n), **options), "b_x", -1)


def market(seed, as_system):
    """Disturb Kmenta's 20 years of supply and demand, where zero is near the edge of the hull."""
    data = samples.reference_data("kmenta")
    data["consump"] += np.random.default_rng(seed).normal(0, 0.5, len(data))
    if as_system:
        return Case(GELModel({"d": DEMAND, "s": SUPPLY}, data), "s_trend", 0.25)
    residual = "(consump - s0 - s1*price - s2*farmPrice - s3*trend)"
    extra = [f"{residual}*{z}" for z in ("1", "income", "farmPrice", "trend")]
    zeros = dict.fromkeys(["s0", "s1", "s2", "s3"], 0)
    return Case(GELModel(DEMAND, data, params=zeros, extra_moments=extra), "s3", 0.25)


def curved_system(seed):
    data = box_cox_frame(seed)
    data["q"] = 1 + data.z + np.random.default_rng([seed, 1]).normal(size=len(data))
    data["y"] *= pick(seed, 1, 1, 1e4)
    equations = [("a", "boxcox(y, lam) ~ x | poly(z, 3) + w"), ("b", "q ~ z | z + w")]
    ordered = dict(equations[:: pick(seed, 1, -1)])
    return Case(GELModel(ordered, data, params={"lam": 0.5}), "lam", 0.3)


def shared_parameter(seed):
    data = count_sample(seed)
    data["q"] = 0.5 * data.x + data.u / 2 + np.random.default_rng([seed, 1]).normal(size=200)
    system = {"one": "y ~ a*exp(b*x) | poly(x, 2)", "two": "q ~ c + b*x | x"}
    return Case(GELModel(system, data, params={"a": 1, "b": 0, "c": 0}), "b", 0.5)


def absorbed(seed, curved=False):
    data = samples.panel_sample(seed, 60, 4)
    options = pick(seed, {}, {"groups": "id"}, sampling_options("weights", seed, 240))
    if not curved:
        return Case(GELModel("y ~ w | id + t | x ~ z1 + z2", data, **options), "x", 2)
    formula = "asinh(theta*y)/theta ~ x + w | poly(z1, 3) + z2 + w"
    data["y"] = np.sinh(0.2 * data.y) / 0.2
    model = GELModel(formula, data, params={"theta": 0.1}, absorb="id + t", **options)
    return Case(model, "theta", 0.2)


def dynamic(seed, kind, persistence=0.5, lags="2:3"):
    data = samples.dynamic_sample(seed, 100, 6, persistence)
    formula = f"y ~ lag(y) + x | gmm(y, {lags}) + x"
    return Case(GELModel(formula, data, panel=("id", "t"), dynamic=kind), "lag(y)", persistence)


def quantile(seed, formula=IV, n=300, bandwidth="auto", sampling=None):
    options = {"quantile": pick(seed, 0.25, 0.5, 0.5, 0.75, 0.9), "quantile_bandwidth": bandwidth}
    options |= sampling_options(sampling, seed, n)
    return Case(GELModel(formula, iv_sample(seed, n), **options), "x", 2)


def curved_quantile(seed):
    return Case(GELModel(CURVED, count_sample(seed, 300), quantile=pick(seed, 0.3, 0.5)), "x", 0.5)


def box_cox_quantile(seed):
    data = box_cox_frame(seed)
    data["y"] *= pick(seed, 1, 1, 1e4)
    formula = "boxcox(y, lam) ~ x | poly(z, 3) + w"
    return Case(GELModel(formula, data, params={"lam": 0.5}, quantile=0.5), "lam", 0.3)


def least_squares(seed):
    formula = "y ~ a*exp(b*x) | " + pick(seed, "gradient()", "gradient() + 1", "gradient() + 1 + x")
    return Case(GELModel(formula, count_sample(seed), params={"a": 1, "b": 0.1}), "b", 0.5)


def saturation(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0.1, 10, 80)
    data = {"y": (200 * x / (0.7 + x) + 8 * rng.normal(size=80)) * pick(seed, 1e-4, 1, 1e5), "x": x}
    return Case(GELModel("y ~ v*x/(k + x) | gradient()", data, params={"v": 1, "k": 1}), "k", 0.7)


def mixed(seed):
    data = samples.mixed_sample(seed, 150)
    return Case(GELModel("y ~ x + w | z + w + I(z^2)", data), "Intercept", 1.8)


def held(draw):
    """Make a family whose cases hold the tested parameter at its null, and test another."""

    def changed(seed):
        case = draw(seed)
        other = next(name for name in case.model.exog_names if name != case.name)
        return Case(case.model, other, 1, {"fixed": {case.name: case.null}})

    return changed


_weak = partial(instrumented, n=250, strength=np.sqrt(1 / 750), endogeneity=0.8)
_scenario_one = partial(paper, number=1, n=200)
_SAMPLINGS = ("weights", "freq_weights", "groups", "smooth")
_UNITS = (1e-6, 1e-3, 1e2, 1e4, 1e7)

FAMILIES = {
    "linear-strong": Family(instrumented, 98),
    "linear-weak": Family(_weak, 42),
    "linear-irrelevant": Family(irrelevant_instruments, 36, GEL),
    "linear-two-endogenous": Family(two_endogenous, 36, GEL),
    "linear-many": Family(many_instruments, 28),
    "linear-many-weak": Family(partial(many_instruments, strength=0.03), 14, resampled=False),
    "linear-misspecified": Family(invalid_instrument, 28, resampled=False),
    "linear-just-identified": Family(just_identified, 14),
    "linear-ten-rows": Family(partial(instrumented, n=10), 42),
    "linear-quarters": Family(birth_quarters, 16, ("el", "gmm", "cue", "el")),
    "linear-weights": Family(partial(instrumented, sampling="weights"), 28),
    "linear-freq_weights": Family(partial(instrumented, sampling="freq_weights"), 28),
    "linear-groups": Family(partial(clustered, clusters=60), 28),
    "linear-nine-groups": Family(partial(clustered, clusters=9), 42, resampled=False),
    "linear-smooth": Family(serial, 28),
    "linear-covariances": Family(
        with_options(instrumented, *({"cov_type": c} for c in ("implied", "misspecified", "many"))),
        30,
        ALL[:5],
    ),
    "hull-edge": Family(partial(false_variance, variances=(2.5, 3.5)), 20, HULL, resampled=False),
    "hull-outside": Family(partial(false_variance, variances=(100,)), 4, ("el", "el+adjust")),
    "hull-far-start": Family(
        with_options(
            partial(instrumented, n=30), {"start_params": [1e4, 0]}, {"start_params": [30, -30]}
        ),
        20,
        HULL,
    ),
    "hull-far-fixed": Family(
        with_options(
            partial(instrumented, n=30),
            {"fixed": {"Intercept": 2.5}},
            {"fixed": {"Intercept": -20}},
        ),
        20,
        HULL,
    ),
    "exp-mean": Family(exponential, 56),
    **{f"exp-{kind}": Family(partial(exponential, sampling=kind), 14) for kind in _SAMPLINGS},
    "exp-units": Family(exponential_in_units, 42),
    "exp-origin": Family(distant_origin, 12, MAIN),
    "exp-noisy": Family(partial(far, design=far_minima.growth), 42),
    "exp-bad-start": Family(
        with_options(exponential, *({"start_params": s} for s in ([5, -3], [-20, 0], [0, 8]))),
        24,
        ALL[:6],
    ),
    "euler": Family(partial(far, design=far_minima.euler), 56),
    "euler-data": Family(euler_data, 28),
    "euler-random-starts": Family(
        partial(far, design=far_minima.euler, starts=5), 4, ("el", "cue")
    ),
    "cycle-bad-start": Family(partial(far, design=far_minima.wave), 18, MAIN),
    "wages": Family(wages, 28),
    "asinh-wealth": Family(wealth, 14),
    **{
        f"asinh-scenario{number}-{n}": Family(
            partial(paper, number=number, n=n), count, GEL, number < 3
        )
        for number in (1, 2, 3)
        for n, count in ((100, 96), (500, 72))
    },
    **{
        f"asinh-{kind}": Family(partial(_scenario_one, sampling=kind), 6, MAIN)
        for kind in _SAMPLINGS
    },
    "asinh-gmm-adjust": Family(_scenario_one, 16, ("gmm", "el+adjust")),
    "asinh-bad-start": Family(
        with_options(_scenario_one, *({"start_params": {"theta": t}} for t in (0, -0.1, 5, 100))),
        24,
        MAIN,
    ),
    "asinh-logarithm": Family(asinh_towards_the_logarithm, 4, ("el", "cue")),
    "boxcox": Family(box_cox, 42),
    "boxcox-units": Family(partial(box_cox, units=_UNITS), 42),
    "boxcox-small": Family(partial(far, design=far_minima.box_cox), 36, GEL),
    "boxcox-inverse": Family(partial(inverse_power, units=(1e-4, 1, 20)), 18, MAIN),
    "boxcox-dollars": Family(partial(inverse_power, units=(300, 2e4, 1e7)), 6, MAIN),
    "boxcox-houses": Family(houses, 18, MAIN),
    "boxcox-extra": Family(partial(box_cox, units=(1, 1e4), extra="resid^3"), 12, MAIN),
    **{f"boxcox-{kind}": Family(partial(box_cox, sampling=kind), 6, MAIN) for kind in _SAMPLINGS},
    "extra-own-parameters": Family(own_parameters, 42),
    "extra-symmetric": Family(partial(symmetry, sample=iv_sample), 28),
    "extra-skewed": Family(partial(symmetry, sample=samples.skewed_sample), 42),
    "extra-normal": Family(partial(normal_moments, as_function=False), 14),
    "extra-market": Family(partial(market, as_system=False), 6, MAIN),
    "function-normal": Family(partial(normal_moments, as_function=True), 14),
    "function-exp": Family(exponential_function, 28),
    "function-boxcox": Family(box_cox_function, 6, MAIN),
    "system-linear": Family(linear_system, 42),
    "system-small": Family(partial(linear_system, n=50), 8, GEL, resampled=False),
    **{
        f"system-{kind}": Family(partial(linear_system, sampling=kind), 6, MAIN)
        for kind in _SAMPLINGS
    },
    "system-market": Family(partial(market, as_system=True), 14),
    "system-boxcox": Family(curved_system, 18, MAIN, resampled=False),
    "system-shared": Family(shared_parameter, 14),
    "absorb-linear": Family(absorbed, 42),
    "absorb-asinh": Family(partial(absorbed, curved=True), 6, MAIN),
    "dynamic-difference": Family(partial(dynamic, kind="difference"), 28),
    "dynamic-system": Family(partial(dynamic, kind="system"), 28),
    "dynamic-persistent": Family(
        partial(dynamic, kind="difference", persistence=0.9, lags="2:99"), 28
    ),
    "quantile-instrumented": Family(quantile, 42),
    "quantile-plain": Family(partial(quantile, formula="y ~ x + z1"), 14),
    "quantile-small": Family(partial(quantile, n=80), 24, GEL),
    "quantile-narrow": Family(partial(quantile, formula="y ~ x", bandwidth=0.01), 8, ("el", "gmm")),
    "quantile-bandwidth": Family(partial(quantile, bandwidth=0.3), 14),
    **{
        f"quantile-{kind}": Family(partial(quantile, sampling=kind), 4, ("el", "gmm"))
        for kind in _SAMPLINGS
    },
    "quantile-exp": Family(curved_quantile, 14),
    "quantile-boxcox": Family(box_cox_quantile, 6, MAIN),
    "gradient-exp": Family(least_squares, 28),
    "gradient-saturation": Family(saturation, 14),
    "fixed-linear": Family(held(instrumented), 14),
    "fixed-weak": Family(held(two_endogenous), 14),
    "fixed-asinh": Family(held(partial(paper, number=2, n=100)), 28),
    "fixed-system": Family(held(linear_system), 14),
    "bounds-linear": Family(
        with_options(
            instrumented,
            {"bounds": {"x": (2, None)}},
            {"bounds": {"x": (0, 2), "Intercept": (1, 3)}},
        ),
        28,
    ),
    "bounds-weak": Family(with_options(_weak, {"bounds": {"x": (0, 3)}}), 28),
    "bounds-asinh": Family(
        with_options(_scenario_one, *({"bounds": {"theta": b}} for b in ((0, None), (0.03, 0.12)))),
        24,
        GEL,
    ),
    "bounds-boxcox": Family(
        with_options(partial(box_cox, units=(1, 1e4)), {"bounds": {"lam": (0.25, 1)}}), 12, MAIN
    ),
    "constraint-linear": Family(with_options(mixed, {"constraints": "x + w = 2.1"}), 14),
    "constraint-nonlinear": Family(
        with_options(
            mixed, *({"constraints": c} for c in ("x*w = 1.2", "x^2 + w^2 = 2", "log(x/w) = 0"))
        ),
        42,
    ),
    "constraint-bounded": Family(
        with_options(mixed, {"constraints": "x*w = 1.2", "bounds": {"x": (0.5, 1.1)}}), 14
    ),
    "constraint-exp": Family(
        with_options(
            exponential, *({"constraints": c} for c in ("x = Intercept", "x*Intercept = 0.25"))
        ),
        14,
    ),
    "constraint-system": Family(
        with_options(
            linear_system, *({"constraints": c} for c in ("a_x = -2*b_x", "a_x*b_x = -2"))
        ),
        14,
    ),
    "constraint-boxcox": Family(
        with_options(box_cox, {"constraints": "x = 0.5 + lam"}), 12, MAIN, resampled=False
    ),
}
