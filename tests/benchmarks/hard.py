"""Times the problems beside the easy one: many moments, few units, resamples and long series."""

from functools import partial

import numpy as np

from gelresid import GELModel, datasets
from tests.benchmarks.timing import in_new_process, race, seconds
from tests.samples import MROZ, birth_quarter_sample, iv_frame, serial_sample
from tests.studies.small_samples import DESIGNS

QUARTERS = "y ~ C(s) | x | C(q):C(s)"
WAGES = "wage ~ exp(linear(educ + exper)) | motheduc + fatheduc + exper"


def _fit(formula, data, method="el", **options):
    return GELModel(formula, data, **options).fit(method)


def _quarters_with_summary(n, states):
    GELModel(QUARTERS, birth_quarter_sample(0, n, states)).fit().summary()


def many_moments():
    data = birth_quarter_sample(0, 100_000, 30)
    el, gmm = race(*(partial(_fit, QUARTERS, data, method) for method in ("el", "gmm")))
    assert GELModel(QUARTERS, data).fit().converged
    work = "100,000 rows, 120 weak dummy instruments"
    yield f"EL, {work}", seconds(el), f"GMM {seconds(gmm)}", f"{el / gmm:.1f}× its time"
    groups = np.arange(len(data)) % 5000
    el, gmm = race(
        *(partial(_fit, QUARTERS, data, m, groups=groups) for m in ("el", "gmm")), runs=2
    )
    beside = f"GMM {seconds(gmm)}"
    yield "EL, the same in 5,000 clusters", seconds(el), beside, f"{el / gmm:.1f}× its time"
    few = birth_quarter_sample(0, 8_000, 9)
    el, gmm = race(*(partial(_fit, QUARTERS, few, method) for method in ("el", "gmm")))
    work = "EL, 8,000 rows, 36 weak dummy instruments"
    yield work, seconds(el), f"GMM {seconds(gmm)}", f"{el / gmm:.1f}× its time"
    time, peak = in_new_process(_quarters_with_summary, 330_000, 45)
    yield ("EL and its summary, 330,000 rows, 180 moments", seconds(time), "", f"{peak:.2f} GB")


def few_units():
    def with_tests(model):
        for seed in range(10):
            result = model(seed).fit()
            result.overid_test(), result.lr_test({"x": 2})

    times = race(*(partial(with_tests, model) for model in DESIGNS.values()), runs=3) / 10
    for name, time in list(zip(DESIGNS, times, strict=True))[1:]:
        beside = f"100 rows, 4 instruments {seconds(times[0])}"
        yield (
            f"EL with two tests, {name}",
            seconds(time),
            beside,
            f"{time / times[0]:.1f}× its time",
        )


def resamples():
    data = datasets.load("mroz")
    for name, formula in (("linear", MROZ), ("nonlinear", WAGES)):
        fit = partial(_fit, formula, data)
        result = fit()
        assert result.bootstrap(999, seed=0).failures == 0
        works = {
            f"999 bootstrap fits, {name} Mroz": partial(result.bootstrap, 999, seed=0),
            f"calibrated profile interval, {name} Mroz": partial(
                result.profile_conf_int, "educ", calibration="bootstrap", seed=0
            ),
        }
        for work, run in works.items():
            ours, fits = race(run, lambda fit=fit: [fit() for _ in range(20)])
            yield (
                work,
                seconds(ours),
                f"one fit {seconds(fits / 20)}",
                f"{20 * ours / fits:.0f} fits",
            )


def _normal_instruments(strength):
    rng = np.random.default_rng(0)
    z, error = rng.normal(size=(30, 330_000)), rng.normal(size=330_000)
    data = iv_frame(rng, z, error, error, strength)
    return f"y ~ x | {' + '.join(data.columns[2:])}", data


def robust_sets():
    designs = {
        "dummy": lambda: (QUARTERS, birth_quarter_sample(0, 330_000, 10)),
        "weak normal": partial(_normal_instruments, 0.003),
        "strong normal": partial(_normal_instruments, 0.1),
    }
    for name, design in designs.items():
        formula, data = design()
        result = GELModel(formula, data).fit()
        ours, one = race(partial(result.robust_conf_set, "x"), partial(_fit, formula, data), runs=1)
        strength = result.first_stage()["f_statistic"].iloc[0]
        work = f"`robust_conf_set`, 330,000 rows, 30 {name} instruments, F = {strength:,.0f}"
        yield work, seconds(ours), f"one fit {seconds(one)}", f"{ours / one:.1f} fits"


def _automatic(data):
    return GELModel("y ~ x | z1 + z2 + z3", data, smooth="auto").fit().bse


def _band(data):
    return GELModel("y ~ x | z1 + z2 + z3", data, smooth=10).fit().residual_density().conf_band()


def _on_a_series(work):
    work(serial_sample(0, 1_000_000))


def long_series():
    short, long = serial_sample(0, 100_000), serial_sample(0, 1_000_000)
    for name, work in (('`smooth="auto"`', _automatic), ("`smooth=10` and `conf_band`", _band)):
        small, large = race(partial(work, short), partial(work, long), runs=2)
        result = f"{large / small:.1f}× the time, {in_new_process(_on_a_series, work)[1]:.2f} GB"
        beside = f"a tenth of the rows {seconds(small)}"
        yield f"{name}, 1,000,000 rows", seconds(large), beside, result
