"""Times gelresid beside its peers, from formula and frame to results: ``make bench``.

Name some of the benchmarks as arguments to run only those.
"""

import shutil
import sys

import numpy as np
import pandas as pd

from gelresid import GELModel
from gelresid.simulation import scenario
from tests.benchmarks.hard import few_units, long_series, many_moments, resamples, robust_sets
from tests.benchmarks.model_kinds import absorbed, dynamic, median
from tests.benchmarks.timing import in_r, peak_memory, race, seconds
from tests.samples import IHS

EXOGENOUS, EXCLUDED = ["w1", "w2", "w3"], [f"z{number}" for number in range(1, 8)]
FORMULA = f"y ~ x + {' + '.join(EXOGENOUS)} | {' + '.join(EXOGENOUS + EXCLUDED)}"


def sample(n):
    """Draw a linear model with 5 parameters and 11 moments."""
    rng = np.random.default_rng(0)
    columns = {name: rng.normal(size=n) for name in EXOGENOUS + EXCLUDED}
    error = rng.normal(size=n)
    columns["x"] = 0.3 * sum(columns[name] for name in EXCLUDED) + 0.5 * error + rng.normal(size=n)
    columns["y"] = 1 + sum(columns[name] for name in ["x", *EXOGENOUS]) + error
    return pd.DataFrame(columns)


def fitter(data, method="el"):
    return lambda: GELModel(FORMULA, data).fit(method)


def same_optimum(result, theirs):
    """Check that a peer's estimate is ours, and that ours has the lower criterion."""
    theirs = pd.Series(theirs, result.params.index)
    gap = ((theirs - result.params) / result.bse).abs().max()
    at_theirs = result.model.fit(result.method, fixed=theirs).overid_test().statistic
    assert result.converged and gap < 0.2, gap  # noqa: PT018
    assert result.overid_test().statistic <= at_theirs + 1e-8
    return f"estimates within {gap:.0e} s.e."


def against_r():
    if shutil.which("Rscript") is None:
        yield "EL against `gmm::gel`", "", "", "skipped: needs R and its gmm package"
        return
    for n, runs in ((1_000, 5), (100_000, 1)):
        data = sample(n)
        theirs, *params = in_r("gel.R", data, runs)
        (ours,), check = (
            race(fitter(data), runs=200 if n < 10_000 else 20),
            same_optimum(fitter(data)(), params),
        )
        result = f"{theirs / ours:.0f}× faster; {check}"
        yield f"EL, n = {n:,}", seconds(ours), f"`gmm::gel` {seconds(theirs)}", result


def against_linearmodels():
    from linearmodels.iv import IV2SLS, IVGMMCUE

    data = sample(100_000)
    formula = f"y ~ 1 + {' + '.join(EXOGENOUS)} + [x ~ {' + '.join(EXCLUDED)}]"

    small = sample(1_000)
    ours, theirs = race(fitter(small), lambda: IV2SLS.from_formula(formula, small).fit(), runs=50)
    beside = f"`IV2SLS` {seconds(theirs)}"
    yield "EL, n = 1,000", seconds(ours), beside, f"{ours / theirs:.2f}× its time"

    def peer():
        return IVGMMCUE.from_formula(formula, data).fit()

    ours, theirs = race(fitter(data, "cue"), peer, runs=3)
    result = f"{theirs / ours:.0f}× faster; {same_optimum(fitter(data, 'cue')(), peer().params)}"
    yield "CUE, n = 100,000", seconds(ours), f"`IVGMMCUE` {seconds(theirs)}", result


def at_scale():
    data, larger = sample(1_000_000), sample(10_000_000)
    matrix, u = np.ascontiguousarray(data.iloc[:, :11]), data.y.to_numpy()

    def one_pass():
        g = matrix * u[:, None]
        return g.T @ g

    ours, theirs = race(fitter(data), one_pass)
    peer = f"one NumPy pass {seconds(theirs)}"
    yield "EL, n = 1,000,000", seconds(ours), peer, f"{ours / theirs:.1f} passes"
    peak, designs = peak_memory(fitter(data)), 16 * 8 * len(data)
    sizes = f"{peak / 1e6:.0f} MB", f"design matrices {designs / 1e6:.0f} MB"
    yield "peak memory, n = 1,000,000", *sizes, f"{peak / designs:.1f}×"
    small, large = race(fitter(data), fitter(larger), runs=3)
    result = f"{large / small:.1f}× the time, {peak_memory(fitter(larger)) / peak:.1f}× the memory"
    yield ("EL, n = 10,000,000", seconds(large), f"a tenth of the rows {seconds(small)}", result)


def against_kdepy():
    from KDEpy import FFTKDE

    result = fitter(sample(1_000_000))()
    residuals, probs = result.resid.to_numpy(), result.implied_probs.to_numpy()
    points = np.linspace(residuals.min() - 1, residuals.max() + 1, 1024)

    def density(order=4):
        return result.residual_density(points, bandwidth=0.1, order=order).values

    def peer():
        return FFTKDE(bw=0.1).fit(residuals, probs).evaluate(points)

    assert np.abs(density(order=2) - peer()).max() < 1e-3
    ours, theirs = race(density, peer, runs=10)
    work = "weighted density, 1,000,000 rows, 1,024 points"
    yield (work, seconds(ours), f"`FFTKDE` {seconds(theirs)}", f"{ours / theirs:.2f}× its time")


def predictions():
    def draw(n):
        return (
            scenario(1)
            .draw(np.random.default_rng(n), n)[0]
            .eval("w = exp(0.3*arcsinh(0.08*y)/0.08)")
        )

    data, new = draw(100_000), draw(10_000)
    for name, formula, params in (("log", "log(w) ~ x", {}), ("asinh", IHS, {"theta": 0.1})):

        def fit(formula=formula, params=params):
            return GELModel(formula, data, params=params).fit()

        def predict(results=[fit() for _ in range(7)]):  # noqa: B006, B008
            return results.pop().get_prediction(new).summary_frame()

        (ours, single), peak = race(predict, fit), peak_memory(predict)
        result = f"{ours / single:.1f} fits, {peak / 1e6:.0f} MB"
        work = f"10,000 predictions from 100,000 rows, {name}"
        yield work, seconds(ours), f"one fit {seconds(single)}", result


if __name__ == "__main__":
    print("| work | gelresid | beside | result |\n| --- | --- | --- | --- |")
    for benchmark in (
        against_r,
        against_linearmodels,
        at_scale,
        against_kdepy,
        many_moments,
        few_units,
        resamples,
        robust_sets,
        long_series,
        predictions,
        absorbed,
        dynamic,
        median,
    ):
        if benchmark.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            for row in benchmark():
                print("|", " | ".join(row), "|", flush=True)
