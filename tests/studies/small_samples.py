"""Size, coverage and power where chi-squared fails, and how often the summary says so."""

from functools import partial

import numpy as np
from scipy import signal

from gelresid import GELError, GELModel
from tests.samples import iv_frame
from tests.studies.harness import draws, percent, show, simulate

FIRST_SEED, REPS = 100_000, 99


def model(seed, n, count=4, errors="normal", clusters=0, persistence=0.0, invalid=0.0):
    """Draw y = 1 + 2x + error. The instruments explain three sevenths of the variance of x."""
    rng = np.random.default_rng(seed)
    draws, options = rng.normal(size=(count + 1, n + 50)), {}
    if persistence:
        draws, options = (
            signal.lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], draws),
            {"smooth": "auto"},
        )
    draws = draws[:, 50:]
    if clusters:
        options = {"groups": np.arange(n) * clusters // n}
        draws = (draws + rng.normal(size=(count + 1, clusters))[:, options["groups"]]) / np.sqrt(2)
    z, error = draws[1:], draws[0] if errors == "normal" else (draws[0] ** 2 - 1) / np.sqrt(2)
    data = iv_frame(rng, z, error + invalid * z[0], error, strength=np.sqrt(0.75 / count))
    return GELModel(f"y ~ x | {' + '.join(data.columns[2:])}", data, **options)


DESIGNS = {
    "100 rows, 4 instruments": partial(model, n=100),
    "the same, χ²(1) errors": partial(model, n=100, errors="skewed"),
    "250 rows, 20 instruments": partial(model, n=250, count=20),
    "20 clusters of 10 rows, 4 instruments": partial(model, n=200, clusters=20),
    "200 rows, AR(1) 0.7, smoothed": partial(model, n=200, persistence=0.7),
}
LARGE = {
    "2,000 rows, 4 instruments": partial(model, n=2000),
    "the same, χ²(1) errors": partial(model, n=2000, errors="skewed"),
    "300 rows, 4 instruments, χ²(1) errors": partial(model, n=300, errors="skewed"),
    "1,000 rows, 20 instruments": partial(model, n=1000, count=20),
    "70 clusters of 10 rows": partial(model, n=700, clusters=70),
    "1,000 rows, AR(1) 0.7, smoothed": partial(model, n=1000, persistence=0.7),
}
OTHER_WAYS = {
    "EL, Bartlett": ("el", "bartlett", REPS),
    "ET": ("et", "bootstrap", 39),
    "CUE": ("cue", "bootstrap", 39),
    "GMM": ("gmm", "bootstrap", 19),
}
OTHERS = {name: DESIGNS[name] for name in DESIGNS if "χ²" in name or "clusters" in name}


def _covers(result):
    return abs(result.params["x"] - 2) < 1.96 * result.bse["x"]


def _cautions(result):
    return any("cannot be trusted" in note for note in result.summary().notes)


def _rejects(test, **options):
    """Count a test that cannot be computed as a rejection."""
    try:
        return test(**options).pvalue <= 0.05
    except GELError:
        return True


def under_the_null(seed, design):
    """Test the moments and the slope; an interval covers where the test accepts the true slope."""
    wild = {"calibration": "bootstrap", "reps": REPS, "seed": seed}
    try:
        result = design(FIRST_SEED + seed).fit()
    except GELError:
        return [np.nan] * 8
    slope = partial(result.lr_test, "x = 2")
    if not result.converged:
        return [np.nan] * 8
    try:
        test = slope(**wild)
        covers = [test.statistic < 3.8415, test.pvalue > 0.05]
    except GELError:
        covers = [False, False]
    many = result.model.fit(cov_type="many")
    rejections = [_rejects(result.overid_test, **o) for o in ({}, {"kind": "j"}, wild)]
    return [*rejections, _covers(result), _covers(many), *covers, _cautions(result)]


def with_an_invalid_instrument(seed, design):
    sample = design(2 * FIRST_SEED + seed, invalid=0.4)
    wild = {"calibration": "bootstrap", "reps": REPS, "seed": seed}
    hansen = _rejects(sample.fit("gmm").overid_test)
    try:
        return [_rejects(sample.fit().overid_test, **wild), hansen]
    except GELError:
        return [True, hansen]


def by_other_means(seed, design):
    """Judge EL's Bartlett calibration and jackknife, then the bootstrap of each other method."""
    sample = design(3 * FIRST_SEED + seed)
    verdicts = []
    for method, calibration, reps in OTHER_WAYS.values():
        options = {"calibration": calibration, "reps": reps, "seed": seed}
        try:
            result = sample.fit(method)
        except GELError:
            verdicts += [True, False]
            continue
        slope = partial(result.lr_test, "x = 2")
        verdicts += [_rejects(result.overid_test, **options), not _rejects(slope, **options)]
    try:
        return [*verdicts, _covers(sample.fit(cov_type="jackknife"))]
    except GELError:
        return [*verdicts, False]


def in_a_large_sample(seed, design):
    result = design(FIRST_SEED + seed).fit()
    return [result.overid_test().pvalue <= 0.05, _cautions(result)]


if __name__ == "__main__":
    header = ["design", "LR", "J", "calibrated LR", "Wald", '`"many"`', "profile"]
    header += ["calibrated profile", "caution", "failed fits"]
    outcomes = ((name, simulate(under_the_null, draws(2000), d)) for name, d in DESIGNS.items())
    show(
        header, ([n, *percent(np.nanmean(o, axis=0)), np.isnan(o[:, 0]).sum()] for n, o in outcomes)
    )
    others = [f"{way}, {what}" for way in OTHER_WAYS for what in ("rejects", "covers")]
    for header, draw, designs in (
        (["LR", "caution"], in_a_large_sample, LARGE),
        (["calibrated LR", "two-step J"], with_an_invalid_instrument, DESIGNS),
        ([*others, "EL, jackknife"], by_other_means, OTHERS),
    ):
        rates = ((name, simulate(draw, draws(2000), d).mean(axis=0)) for name, d in designs.items())
        show(["design", *header], ([name, *percent(rate)] for name, rate in rates))
