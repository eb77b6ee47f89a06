"""How much of the bias from estimation the correction removes."""

import numpy as np
import pandas as pd

from gelresid import GELModel
from gelresid.smoothing.kernels import get_kernel
from tests.samples import count_sample
from tests.studies.harness import draws, percent, show, simulate

GRID = np.linspace(-4, 4, 81)
BANDWIDTH = 0.7


def linear(seed):
    rng = np.random.default_rng(seed)
    x, error = rng.normal(size=(50, 4)), rng.normal(size=50)
    data = pd.DataFrame(x, columns=list("abcd")).assign(y=1 + x.sum(axis=1) + error)
    return GELModel("y ~ a + b + c + d", data), error


def nonlinear(seed):
    data = count_sample(seed, 100)
    model = GELModel("y ~ exp(a + b*x) | x + sin(2*x) + cos(2*x)", data, params={"a": 0, "b": 0})
    return model, data.u.to_numpy()


def draw(seed, design, method):
    """Give the density and c.d.f., plain and corrected, less those from the true errors."""
    model, errors = design(seed)
    result, gaps = model.fit(method), []
    for derivative, estimate in ((0, result.residual_density), (-1, result.residual_cdf)):
        known = get_kernel()((GRID[:, None] - errors) / BANDWIDTH, derivative).mean(axis=1)
        for correct in (False, True):
            values = estimate(GRID, bandwidth=BANDWIDTH, bias_correct=correct, proper=False).values
            gaps.append(values - known / BANDWIDTH ** (derivative + 1))
    return gaps


def removed(count, design, method, **options):
    bias = np.abs(simulate(draw, count, design, method, **options).mean(axis=0)).sum(axis=1)
    return 1 - bias[1::2] / bias[::2]


if __name__ == "__main__":
    cases = [("linear, 5 coefficients, n = 50", linear, "el")]
    cases += [
        ("exponential, 4 moments, n = 100", nonlinear, m)
        for m in ("el", "et", "cue", "etel", "gmm")
    ]
    rows = [
        [name, m.upper(), *percent(removed(draws(2000), design, m))] for name, design, m in cases
    ]
    show(["model", "method", "density, %", "c.d.f., %"], rows)
