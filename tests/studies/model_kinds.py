"""Coverage and size for each kind of model, with 500 units."""

import numpy as np
from scipy import stats

from gelresid import GELModel
from tests.samples import SYSTEM, dynamic_sample, iv_frame, panel_sample, system_sample
from tests.studies.harness import draws, percent, show, simulate

FIRST_SEED, UNITS = 100_000, 500
PAIRS = np.array([(a, b) for a in (-1.0, 0.0, 1.0) for b in (-1.0, 0.0, 1.0)])
JOINT = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf(PAIRS)


def absorbed(seed, **options):
    data = panel_sample(seed, UNITS, 4)
    return GELModel("y ~ w | id + t | x ~ z1 + z2", data, **options), "x", 2


def dynamic(seed, kind, persistence=0.5, lags="2:3"):
    data, formula = (
        dynamic_sample(seed, UNITS, 6, persistence),
        f"y ~ lag(y) + x | gmm(y, {lags}) + x",
    )
    return GELModel(formula, data, panel=("id", "t"), dynamic=kind), "lag(y)", persistence


def cross_section(seed):
    rng = np.random.default_rng(seed)
    error, *z = rng.normal(size=(4, UNITS))
    return iv_frame(rng, np.array(z), error, error), error


def quantile(seed, level):
    return GELModel("y ~ x | z1 + z2 + z3", cross_section(seed)[0], quantile=level), "x", 2


def least_squares(seed):
    data, error = cross_section(seed)
    formula, data = (
        "y ~ a*exp(b*z1) | gradient() + z2",
        data.assign(y=2 * np.exp(data.z1 / 2) + error),
    )
    return GELModel(formula, data, params={"a": 1, "b": 0.3}), "b", 0.5


KINDS = {
    "absorbed effects, 4 periods": absorbed,
    "the same, clustered by unit": lambda seed: absorbed(seed, groups="id"),
    "two equations": lambda seed: (GELModel(SYSTEM, system_sample(seed, UNITS)), "b_x", -1),
    "difference, 6 periods": lambda seed: dynamic(seed, "difference"),
    "system, 6 periods": lambda seed: dynamic(seed, "system"),
    "median": lambda seed: quantile(seed, 0.5),
    "lower quartile": lambda seed: quantile(seed, 0.25),
    "`gradient()` and one more": least_squares,
}


def draw(seed, kind):
    model, name, truth = KINDS[kind](FIRST_SEED + seed)
    result = model.fit()
    low, high = result.conf_int().loc[name]
    rejects = result.overid_test().pvalue <= 0.05
    return [result.k_moments, low <= truth <= high, rejects, not result.converged]


def jointly(seed):
    result = GELModel(SYSTEM, system_sample(FIRST_SEED + seed, UNITS)).fit()
    low, high = result.residual_cdf(PAIRS, equation=["a", "b"]).conf_int().to_numpy().T
    return (low <= JOINT) & (high >= JOINT)


def errors_at_high_persistence(seed, kind):
    model, name, truth = dynamic(FIRST_SEED + seed, kind, 0.8, "2:99")
    return [model.fit(method).params[name] - truth for method in ("el", "gmm")]


def _accuracy(errors):
    figures = errors.mean(axis=0), np.median(errors, axis=0), np.sqrt((errors**2).mean(axis=0))
    return [f"{value:.4f}" for value in np.transpose(figures).ravel()]


if __name__ == "__main__":
    rates = ((kind, simulate(draw, draws(2000), kind).mean(axis=0)) for kind in KINDS)
    rows = ([kind, round(rate[0]), *percent(rate[1:])] for kind, rate in rates)
    show(["model", "moments", "Wald", "LR", "failed fits"], rows)
    covered = simulate(jointly, draws(2000)).mean(axis=0).reshape(3, 3)
    show(
        ["first residual", "second: -1", "0", "1"],
        ([a - 1, *percent(covered[a])] for a in range(3)),
    )
    header = [f"{m}, {what}" for m in ("EL", "GMM") for what in ("mean", "median", "RMSE")]
    errors = (
        (k, simulate(errors_at_high_persistence, draws(1000), k)) for k in ("difference", "system")
    )
    show(["`dynamic`", *header], ([kind, *_accuracy(found)] for kind, found in errors))
