"""Generated models give the same estimates, errors and warnings however they are spelled."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from gelresid import GELError, GELModel, GELWarning
from tests.compare import assert_close
from tests.generated import SCALE

SEEDS = range(12 * SCALE)
# What each guard says, without the names and counts that depend on the spelling.
KINDS = {
    "few clusters": r"rest on few of the \d+ clusters",
    "crossing": r"cut across the clusters, and take \d+%",
    "rounding": r"absorb .* up to rounding",
    "jackknife": r"could not be fitted without \d+",
    "short panel": r"With [\d.]+ rows for each effect",
    "thin cells": r"too few rows beyond",
}


@dataclass
class Case:
    data: pd.DataFrame
    regressors: list
    instruments: list
    options: dict
    method: str
    cov_type: str

    def formula(self, more=""):
        return f"y ~ {' + '.join(self.regressors)}{more} | {' + '.join(self.instruments)}{more}"


def generate(seed, overidentified=False):
    """Draw an unbalanced panel, with any of the features that a guard looks for."""
    rng = np.random.default_rng([seed, overidentified])
    units, periods = rng.choice([8, 14, 24] if not overidentified else [40, 60]), rng.integers(4, 7)
    unit, period = np.divmod(np.arange(units * periods), periods)
    z1, z2, w, noise, error = rng.normal(size=(5, len(unit)))
    effects = rng.normal(size=units)[unit] + rng.normal(size=periods)[period]
    data = pd.DataFrame({"id": unit, "t": period, "z1": z1, "z2": z2, "w": w + effects})
    data["x"] = (z1 + z2 + noise + error / 2) * 10.0 ** rng.integers(-3, 4)
    data["y"] = data.x / data.x.std() + effects + error * (1 + (unit % 2))
    treated = units // 2 if overidentified else rng.choice([1, 2, 3, units // 2])
    data["d"] = 1.0 * (unit < treated) * (period >= 2)
    data["v"], data["f"] = rng.uniform(0.5, 2, len(unit)), rng.integers(1, 4, len(unit))
    data["region"] = unit // 2
    data = data[(period < 4) | (rng.random(len(unit)) < 0.7)].sample(frac=1, random_state=seed)
    regressors = ["x", "w", *["d"] * (rng.random() < 0.6)]
    instruments = ["z1", *["z2"] * overidentified, *regressors[1:]]
    options = {"weights": "v"} if rng.random() < 0.4 else {}
    options |= [{}, {"groups": "id"}, {"groups": "id"}, {"groups": "region"}][rng.integers(4)]
    method = rng.choice(["el", "et", "cue", "gmm"])
    cov_type = rng.choice(["robust", "robust", "jackknife", "many"])
    return Case(data, regressors, instruments, options, str(method), str(cov_type))


def heard(work):
    """Give a result, or None if it is refused, and the kinds of all that was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value, said = work(), []
        except GELError as error:
            value, said = None, [type(error).__name__]
    for message in (str(w.message) for w in caught if issubclass(w.category, GELWarning)):
        found = (re.search(pattern, message) for pattern in KINDS.values())
        said.append(next((match[0] for match in found if match), message.split(": ")[-1]))
    return value, sorted(said)


def assert_alike(case, one, other, names, other_names=None, factor=1.0, rtol=1e-6):
    """Compare two spellings' fits, and then what each says of its residuals' distribution."""
    (a, said_a), (b, said_b) = (
        heard(lambda make=make: make().fit(case.method, cov_type=case.cov_type))
        for make in (one, other)
    )
    assert said_a == said_b
    if a is None:
        return None
    others = other_names or names
    assert_close(a.params[names], b.params[others], rtol=rtol, atol=1e-9)
    errors = a.bse[names].to_numpy(), b.bse[others].to_numpy() * factor
    np.testing.assert_allclose(*errors, rtol=10 * rtol)
    assert np.isfinite(errors[0]).all() or any("could not be" in text for text in said_a)
    assert_close(a.overid_test().statistic, b.overid_test().statistic, rtol=1e-5, atol=1e-8)
    assert heard(lambda: a.residual_cdf([0.0]))[1] == heard(lambda: b.residual_cdf([0.0]))[1]
    return a, b


@pytest.mark.slow_except("^[0-3]$")
@pytest.mark.parametrize("seed", SEEDS)
def test_dummies_and_absorbed_effects(seed):
    case = generate(seed)
    factors = [["id"], ["t"], ["id", "t"], ["region", "t"]][seed % 4]
    dummies = "".join(f" + C({name})" for name in factors)
    factor = 1.0
    if "groups" not in case.options and case.cov_type != "jackknife":
        # Absorbing raises unclustered variances for the degrees of freedom that it takes.
        count = sum(case.data[name].nunique() for name in factors) - len(factors) + 1
        factor = (1 - count / len(case.data)) ** -0.5
    (absorbed, said), (written, also) = (
        heard(lambda m=make: m().fit(case.method, cov_type=case.cov_type))
        for make in (
            lambda: GELModel(case.formula(), case.data, absorb=factors, **case.options),
            lambda: GELModel(case.formula(dummies), case.data, **case.options),
        )
    )
    names = case.regressors
    assert_close(absorbed.params[names], written.params[names], rtol=1e-6)
    np.testing.assert_allclose(absorbed.bse[names], written.bse[names] * factor, rtol=1e-5)
    # Dummies for pairs of clusters are warned of, but that is no word on the common coefficients.
    own = [n for n in written.summary().notes if "rest on few of" in n]
    if own and not any(f"{name!r} (" in own[0] for name in names) and "region" in factors:
        also = [text for text in also if "rest on few of" not in text or text in said]
    assert said == also
    caveats = [heard(lambda r=r: r.residual_cdf([0.0]))[1] for r in (absorbed, written)]
    assert caveats[0] == caveats[1]


@pytest.mark.slow_except("^[0-3]-")
@pytest.mark.parametrize("overidentified", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_frequency_weights_and_repeated_rows(seed, overidentified):
    case = generate(seed, overidentified)
    case.options |= [{}, {"absorb": "id + t"}, {"quantile": 0.3}][seed % 3]
    if seed % 3 and "groups" not in case.options and case.cov_type == "jackknife":
        case.cov_type = "robust"
    repeated = case.data.loc[case.data.index.repeat(case.data.f)]
    fits = assert_alike(
        case,
        lambda: GELModel(case.formula(), case.data, freq_weights="f", **case.options),
        lambda: GELModel(case.formula(), repeated, **case.options),
        case.regressors,
    )
    assert fits is None or fits[0].summary().notes == fits[1].summary().notes


@pytest.mark.slow_except("^[0-3]-")
@pytest.mark.parametrize("overidentified", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_one_equation_and_a_system_of_one(seed, overidentified):
    case = generate(seed, overidentified)
    formula = case.formula(["", " + C(t)", " + C(id)" * (not overidentified)][seed % 3])
    assert_alike(
        case,
        lambda: GELModel(formula, case.data, **case.options),
        lambda: GELModel({"eq": formula}, case.data, **case.options),
        case.regressors,
        [f"eq_{name}" for name in case.regressors],
    )


@pytest.mark.slow_except("^[1-3]-")
@pytest.mark.parametrize("overidentified", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_formula_and_its_moments(seed, overidentified):
    case = generate(seed, overidentified)
    # Without a formula, two-step GMM has no two-stage least squares to start from.
    case.method = "cue" if overidentified and case.method == "gmm" else case.method
    if overidentified and case.cov_type == "jackknife":
        case.options["groups"] = "region"
    x, z = (
        np.column_stack([np.ones(len(case.data)), case.data[names]])
        for names in (case.regressors, case.instruments)
    )

    def residual(params, data):
        return data.y.to_numpy() - x @ params

    def moments(params, data):
        return z * residual(params, data)[:, None]

    starts = dict.fromkeys(["Intercept", *case.regressors], 0.0)
    assert_alike(
        case,
        lambda: GELModel(case.formula(), case.data, **case.options),
        lambda: GELModel.from_moments(
            moments, case.data, starts, residual=residual, **case.options
        ),
        list(starts),
        rtol=1e-5,
    )
