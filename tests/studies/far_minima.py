"""Whether a fit does well to keep a near minimum when a far one is only a little lower."""

import numpy as np
import pandas as pd

from gelresid import GELError, GELModel
from tests.studies.harness import draws, show, simulate

FIRST_SEED, STARTS = 700_000, 10


def euler(rng, n=100):
    """Draw growth that follows its last value, and returns that meet the Euler equation at 2."""
    growth = np.zeros(n + 2)
    for period, shock in enumerate(rng.normal(0, 0.02, n + 1)):
        growth[period + 1] = 0.5 * growth[period] + shock
    returns = np.exp(2 * growth + rng.normal(-(0.03**2) / 2, 0.03, n + 2)) / 0.98
    c, r = np.exp(growth[1:]), returns[1:]
    data = pd.DataFrame({"c": c[1:], "R": r[1:], "c1": c[:-1], "R1": r[:-1]})
    return GELModel("b*R*c^(-t) - 1 ~ 0 | c1 + R1 + c1:R1", data, params={"b": 1, "t": 1}), 2.0


def box_cox(rng, n=100):
    x, error = rng.uniform(0, 2, n), rng.normal(0, 0.3, n)
    data = pd.DataFrame({"y": (1 + 0.5 * (1 + x + error)) ** 2, "x": x})
    return GELModel("boxcox(y, t) ~ x | poly(x, 4)", data, params={"t": 1}), 0.5


def growth(rng, n=60):
    x, error = rng.normal(size=(2, n))
    data = pd.DataFrame({"y": np.exp(0.5 * x) + 2 * error, "x": x})
    return GELModel("y ~ a*exp(t*x) | poly(x, 4)", data, params={"a": 1, "t": 0}), 0.5


def wave(rng, n=100):
    """Draw a faint cycle, and start from the wrong frequency: here the far minimum is the truth."""
    x, error = rng.uniform(0, 3, n), rng.normal(size=n)
    data = pd.DataFrame({"y": np.sin(5 * x) + 1.5 * error, "x": x})
    return GELModel("y ~ a*sin(t*x) | poly(x, 7)", data, params={"a": 1, "t": 1}), 5.0


DESIGNS = {"Euler": euler, "Box-Cox": box_cox, "exponential": growth, "cycle, bad start": wave}


def errors(seed, design, method):
    """Give the error of the estimate, and that of the lowest minimum that the fit met."""
    model, truth = design(np.random.default_rng(FIRST_SEED + seed))
    try:
        minima = model.fit(method, starts=STARTS).convergence.minima
    except GELError:
        minima = ()
    if not minima:
        return np.nan, np.nan
    kept = next(minimum for minimum in minima if minimum.kept)
    lowest = minima[0] if minima[0].remote else kept
    signless = abs if design is wave else float
    return [signless(minimum.params["t"]) - truth for minimum in (kept, lowest)]


if __name__ == "__main__":
    rows = []
    for name, design in DESIGNS.items():
        for method in ("el", "cue"):
            found = np.abs(simulate(errors, draws(100), design, method))
            kept, lowest = found[~np.isnan(found[:, 0])].T
            counts = (kept != lowest).sum(), (kept < lowest).sum()
            spreads = [f"{np.sqrt(np.mean(error**2)):.3g}" for error in (kept, lowest)]
            rows.append([name, method.upper(), len(kept), *counts, *spreads])
    header = ["fits", "rule decides", "kept is nearer the truth", "RMSE", "RMSE of the lowest"]
    show(["design", "method", *header], rows)
