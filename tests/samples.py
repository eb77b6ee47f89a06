"""Seeded samples that the tests, the studies and the benchmarks share."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal, stats

from gelresid import GELModel

MROZ = "lwage ~ educ + exper + expersq | exper + expersq + motheduc + fatheduc"
WEALTH = "asinh(theta*nettfa)/theta ~ inc | poly(inc, 4)"
EULER = "beta*R*c^(-gamma) - 1 ~ 0 | c1 + R1"
IHS = "asinh(theta*y)/theta ~ x | poly(x, 4)"
IV = "y ~ x | z1 + z2 + z3"
SYSTEM = {"a": "y1 ~ x | z1 + z2", "b": "y2 ~ z1 + x | z1 + z2 + z3"}
METHODS = ["el", "et", "cue", "hd", "etel", "gmm"]


def iv_frame(rng, z, error, shock, strength=0.5, endogeneity=0.5):
    """Give y = 1 + 2x + error, where x loads on each instrument and on ``shock``."""
    noise = endogeneity * shock + np.sqrt(1 - endogeneity**2) * rng.normal(size=len(error))
    x = strength * z.sum(axis=0) + noise
    columns = {f"z{number + 1}": column for number, column in enumerate(z)}
    return pd.DataFrame({"y": 1 + 2 * x + error, "x": x, **columns})


def iv_sample(seed, n=200, heteroskedastic=False, **options):
    """Draw an instrumental-variables sample whose error is marginally standard normal.

    In the heteroskedastic form the error's size and z1 have a Gaussian copula with correlation
    0.5, and its sign is independent, so its conditional mean is still zero.
    """
    rng = np.random.default_rng(seed)
    z, error = rng.normal(size=(3, n)), rng.normal(size=n)
    if heteroskedastic:
        rank = stats.norm.cdf(0.5 * z[0] + np.sqrt(0.75) * rng.normal(size=n))
        error = np.sign(error) * stats.halfnorm.ppf(rank)
    return iv_frame(rng, z, error, error, **options)


def skewed_sample(seed, n=200):
    """Draw a sample with centred chi-squared(4) errors."""
    rng = np.random.default_rng(seed)
    error = (rng.chisquare(4, n) - 4) / np.sqrt(8)
    return iv_frame(rng, rng.normal(size=(3, n)), error, error)


def clustered_sample(seed, clusters=100):
    """Draw clusters of 2 to 10 rows; half of each variable's variance is shared in a cluster."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(clusters), rng.integers(2, 11, clusters))
    shared, own = rng.normal(size=(4, clusters))[:, group], rng.normal(size=(4, len(group)))
    *z, error = (shared + own) / np.sqrt(2)
    return iv_frame(rng, np.array(z), error, error).assign(g=group)


def serial_sample(seed, n=500, persistence=0.5):
    """Draw AR(1) instruments and errors whose products have the given autocorrelation."""
    rng = np.random.default_rng(seed)
    root = np.sqrt(persistence)
    series = signal.lfilter([np.sqrt(1 - persistence)], [1, -root], rng.normal(size=(4, n + 50)))
    *z, error = series[:, 50:]
    return iv_frame(rng, np.array(z), error, error)


def count_sample(seed, n=200):
    """Draw y = exp(0.5 + 0.5x) plus a standard normal error."""
    rng = np.random.default_rng(seed)
    x, error = rng.normal(size=(2, n))
    return pd.DataFrame({"y": np.exp(0.5 + 0.5 * x) + error, "x": x, "u": error})


def mixed_sample(seed=5, n=300):
    """Draw numbers, codes, labels and a boolean; x is endogenous, and z its instrument."""
    rng = np.random.default_rng(seed)
    z, w, v, e = rng.standard_normal((4, n))
    g, b = rng.choice(["north", "south", "west"], n), rng.random(n) < 0.5
    y = 1 + z + v + w + b + (g == "west") + v / 2 + e
    return pd.DataFrame({"y": y, "x": z + v, "z": z, "w": w, "g": g, "b": b, "k": np.arange(n) % 4})


def outcome_sample(seed, n=200):
    """Draw log(y) = 1 + x + u with a skewed u; w is a positive variable that plays no part."""
    rng = np.random.default_rng(seed)
    x, error = rng.uniform(size=n), (rng.gamma(8, size=n) - 8) / 8
    return pd.DataFrame({"y": np.exp(1 + x + error), "x": x, "w": rng.uniform(1, 3, n)})


def wild_signs(seed, reps, units):
    """Give the signs of the first few wild samples that a calibration draws from a seed."""
    root = int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
    rng = np.random.default_rng(np.random.SeedSequence(root).spawn(1)[0])
    return np.where(rng.random((reps, units)) < 0.5, -1.0, 1.0)


def reference_data(name):
    return pd.read_csv(Path(__file__).parent / "reference" / "data" / f"{name}.csv")


def panel_sample(seed, units, periods):
    """Draw y = 2x + w + effects + error, where x and its instruments all move with the effects."""
    rng, size = np.random.default_rng(seed), units * periods
    unit, period = np.divmod(np.arange(size), periods)
    effects = rng.normal(size=units)[unit] + rng.normal(size=periods)[period]
    (z1, z2, w), (error, noise) = (
        rng.normal(size=(3, size)) + effects / 2,
        rng.normal(size=(2, size)),
    )
    x = (z1 + z2 + error + noise) / 2
    columns = {"y": 2 * x + w + effects + error, "x": x, "w": w, "z1": z1, "z2": z2}
    return pd.DataFrame({"id": unit, "t": period, **columns})


def dynamic_sample(seed, units, periods=6, persistence=0.5):
    """Draw a stationary panel: y is persistence times its lag, plus x, an effect and an error."""
    rng = np.random.default_rng(seed)
    x, error = rng.normal(size=(2, units, periods + 50))
    y = signal.lfilter([1], [1, -persistence], x + error + rng.normal(size=(units, 1)))
    unit, period = np.divmod(np.arange(units * periods), periods)
    return pd.DataFrame({"id": unit, "t": period, "y": y[:, 50:].ravel(), "x": x[:, 50:].ravel()})


def system_sample(seed, n):
    """Draw two equations in one endogenous x, with standard normal errors of correlation 0.5."""
    *z, first, own = np.random.default_rng(seed).normal(size=(5, n))
    data = iv_frame(np.random.default_rng([seed, 1]), np.array(z), first, first)
    second = first / 2 + np.sqrt(0.75) * own
    return data.rename(columns={"y": "y1"}).assign(y2=3 + data.z1 - data.x + second)


# The models in storage/format-3 and format-4, whose files must never be written again.
KINDS = {
    "absorbed": lambda: GELModel("y ~ w | id + t | x ~ z1 + z2", panel_sample(0, 20, 4)),
    "system": lambda: GELModel(SYSTEM, system_sample(0, 80)),
    "dynamic": lambda: GELModel(
        "y ~ lag(y) + x | gmm(y, 2:3, collapse=TRUE) + x",
        dynamic_sample(0, 60, 4),
        panel=("id", "t"),
        dynamic="system",
    ),
    "quantile": lambda: GELModel("y1 ~ x | z1 + z2", system_sample(0, 80), quantile=0.4),
    "gradient": lambda: GELModel("y2 ~ exp(linear(z1)) | gradient()", system_sample(0, 80)),
}


def birth_quarter_sample(seed, n, states, strength=0.1):
    """Draw y = 0.1x + effects of the state s + error, where x moves little with the quarter q."""
    rng = np.random.default_rng(seed)
    q, s = rng.integers(4, size=n), rng.integers(states, size=n)
    effects, (error, noise) = rng.normal(size=(2, states))[:, s], rng.normal(size=(2, n))
    x = effects[0] + strength * (q == 0) + 3 * (0.5 * error + np.sqrt(0.75) * noise)
    return pd.DataFrame({"y": effects[1] + 0.1 * x + error, "x": x, "q": q, "s": s})
