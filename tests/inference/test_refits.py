"""Each resample of the bootstrap, the wild bootstrap and the jackknife against an ordinary fit."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from gelresid import GELModel
from gelresid.simulation import scenario
from tests import samples
from tests.compare import assert_close
from tests.samples import IHS, IV, SYSTEM, count_sample, iv_sample, system_sample

CURVED = "y ~ exp(linear(x)) | poly(x, 3)"
THIRDS = 1 + np.arange(200) % 3


@dataclass
class Sample:
    """A model whose data can be replaced. ``unit`` names the column of independent units."""

    formula: object
    data: pd.DataFrame
    options: dict = field(default_factory=dict)
    unit: str | None = None

    def model(self, data=None):
        data = self.data if data is None else data
        if callable(self.formula):
            return GELModel.from_moments(self.formula, data, **self.options)
        return GELModel(self.formula, data, **self.options)

    @property
    def codes(self):
        return self.data[self.unit].to_numpy() if self.unit else np.arange(len(self.data))

    def repeated(self, counts):
        """Give the model in which each unit occurs some number of times, as new units."""
        if "freq_weights" in self.options:
            return self.model(self.data.assign(k=counts)[counts > 0])
        copies = [self.data[counts[self.codes] > copy] for copy in range(counts.max())]
        if self.unit:
            copies = [
                rows.assign(**{self.unit: rows[self.unit] + copy * len(counts)})
                for copy, rows in enumerate(copies)
            ]
        return self.model(pd.concat(copies, ignore_index=True))

    def bootstrap_counts(self, result, reps, seed, adjust=False):
        """Draw the units with EL's probabilities, unless the fit has positive ones of its own."""
        probs = result.implied_probs
        if probs.min() < 0 or adjust:
            probs = result.model.fit(fixed=result.params.to_dict()).implied_probs
        if "weights" in self.options:
            probs = probs / self.data.k
        probs = probs.groupby(self.codes[probs.index]).first().to_numpy()
        size = self.data.k.sum() if "freq_weights" in self.options else len(probs)
        rng = np.random.default_rng(np.random.SeedSequence(seed).spawn(1)[0])
        return rng.multinomial(size, probs / probs.sum(), reps)


def exponential_moments(params, data):
    residual = data.y.to_numpy() - np.exp(params[0] + params[1] * data.x.to_numpy())
    return residual[:, None] * np.vander(data.x, 4)


def box_cox_sample():
    x, error = np.random.default_rng(0).normal(size=(2, 300))
    return pd.DataFrame({"y": 1e4 * (6 + x + error / 2) ** 2, "x": x})


def asinh_sample(seed, n):
    return scenario(1).draw(np.random.default_rng(seed), n)[0]


COUNTS = count_sample(0).assign(k=THIRDS, g=np.arange(200) // 2)
SAMPLES = {
    "linear": Sample(IV, iv_sample(0)),
    "nonlinear": Sample(CURVED, COUNTS),
    "weighted": Sample(CURVED, COUNTS, {"weights": "k"}),
    "repeated": Sample(CURVED, COUNTS, {"freq_weights": "k"}),
    "clustered": Sample(IV, samples.clustered_sample(0), {"groups": "g"}, "g"),
    "clustered nonlinear": Sample(CURVED, COUNTS, {"groups": "g"}, "g"),
    "extra": Sample(IV, iv_sample(0, 400), {"params": {"s": 1}, "extra_moments": "resid^2 - s^2"}),
    "asinh": Sample(IHS, asinh_sample(0, 2000), {"params": {"theta": 0.1}}),
    "Box-Cox": Sample(
        "boxcox(y, lam) ~ x | poly(x, 3)", box_cox_sample(), {"params": {"lam": 0.4}}
    ),
    "function": Sample(exponential_moments, COUNTS, {"params": {"a": 0.5, "b": 0.5}}),
    "absorbed": Sample(
        "y ~ w | id + t | x ~ z1 + z2", samples.panel_sample(0, 60, 4), {"groups": "id"}, "id"
    ),
    "system": Sample(SYSTEM, system_sample(0, 200)),
    "dynamic": Sample(
        "y ~ lag(y) + x | gmm(y, 2:3, collapse=TRUE) + x",
        samples.dynamic_sample(0, 100, 4),
        {"panel": ("id", "t"), "dynamic": "system"},
        "id",
    ),
    "quantile": Sample(
        "y1 ~ x | z1 + z2", system_sample(0, 400), {"quantile": 0.4, "quantile_bandwidth": 0.4}
    ),
    "gradient": Sample("y ~ exp(linear(x)) | gradient()", COUNTS),
}


def assert_bootstrap_is_refits(sample, reps, seed=0, **options):
    """Compare the resamples' estimates, and give the fit, its bootstrap and the refits."""
    result = sample.model().fit(**options)
    counts = sample.bootstrap_counts(result, reps, seed, options.get("adjust"))
    refits = [sample.repeated(row).fit(**options) for row in counts]
    found = result.bootstrap(reps, seed=seed)
    gaps = found.params.to_numpy() - [refit.params for refit in refits]
    assert_close(gaps / result.bse.fillna(1).to_numpy(), 0, atol=1e-5)
    return result, found, refits


@pytest.mark.slow_except("-el$|^nonlinear")
@pytest.mark.parametrize("options", [{}, {"method": "et", "adjust": True}], ids=["el", "adjusted"])
@pytest.mark.parametrize("kind", SAMPLES)
def test_bootstrap(kind, options):
    assert_bootstrap_is_refits(SAMPLES[kind], 3, **options)


@pytest.mark.slow_except("'el'|weighted")
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *(("linear", {"method": method}) for method in ("el", "et", "cue", "hd", "etel")),
        ("weighted", {"fixed": {"x": 0.5}}),
        ("clustered", {"fixed": {"x": 2, "Intercept": 1}}),
        ("Box-Cox", {}),
    ],
    ids=str,
)
def test_bootstrap_intervals_and_tests_use_each_refits_errors_and_statistics(kind, options):
    result, found, refits = assert_bootstrap_is_refits(SAMPLES[kind], 9, **options)
    # With nine resamples, the ends of an 80% interval come from the two extreme ones.
    ratios = np.array([(refit.params - result.params) / refit.bse for refit in refits])
    ends = [result.params - result.bse * ratio for ratio in (ratios.max(0), ratios.min(0))]
    np.testing.assert_allclose(found.conf_int(0.2), np.transpose(ends), rtol=1e-5)
    for test in ("lr", "lm", "j"):
        own, *draws = (fit.overid_test(test).statistic for fit in (result, *refits))
        assert_close(found.overid_test(test).pvalue, (1 + np.sum(np.array(draws) >= own)) / 10)


def test_bootstrap_of_two_step_gmm_keeps_the_samples_first_weight_matrix():
    sample = SAMPLES["linear"]
    result, data = sample.model().fit("gmm"), sample.data.assign(one=1.0)
    y, x, z = data.y.values, data[["one", "x"]].values, data[["one", "z1", "z2", "z3"]].values

    def step(counts, variance):
        weighted = np.linalg.solve(variance, (z.T * counts) @ x).T @ (z.T * counts)
        return np.linalg.solve(weighted @ x, weighted @ y)

    expected = [
        step(counts, (z.T * counts * (y - x @ step(counts, z.T @ z)) ** 2) @ z)
        for counts in sample.bootstrap_counts(result, 5, 0)
    ]
    assert_close(result.bootstrap(5, seed=0).params, expected, 1e-6)


def test_negative_probabilities_are_replaced_by_ones_that_keep_the_null():
    sample = Sample(IV, iv_sample(2, 40), {"extra_moments": ["z1 - 0.7"]})
    result = assert_bootstrap_is_refits(sample, 3, seed=1, method="cue")[0]
    assert result.implied_probs.min() < 0


@pytest.mark.slow_except("bounds1")
@pytest.mark.filterwarnings("ignore::gelresid.IdentificationWarning")
@pytest.mark.parametrize(("bounds", "least"), [(None, 0), ({"theta": (0.03, 0.12)}, 0.03)])
def test_bootstrap_keeps_to_the_bounds_and_to_the_sign_of_the_estimate(bounds, least):
    sample = Sample(IHS, asinh_sample(1, 200), {"params": {"theta": 0.1}})
    found = assert_bootstrap_is_refits(sample, 30, bounds=bounds)[1].params.theta
    assert_close(found.min(), least, atol=1e-12)
    assert bounds is None or found.max() == pytest.approx(0.12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gelresid.GELWarning")
def test_a_resample_with_irrelevant_instruments_is_taken_to_its_lowest_minimum():
    rng = np.random.default_rng(1)
    z, error = rng.normal(size=(6, 100)), rng.standard_t(3, 100)
    data = samples.iv_frame(rng, z, error * np.exp(z[0]), error, strength=0.0)
    sample = Sample(f"y ~ 0 + x | {' + '.join(data.columns[2:])}", data)
    assert_bootstrap_is_refits(sample, 20, method="cue")


@pytest.mark.slow_except("clustered nonlinear-el")
@pytest.mark.parametrize("method", ["el", "gmm"])
@pytest.mark.parametrize("kind", ["clustered nonlinear", "dynamic", "system", "absorbed"])
def test_jackknife(kind, method):
    sample = SAMPLES[kind]
    size = sample.codes.max() + 1
    refits = [sample.repeated(row).fit(method).params for row in 1 - np.eye(size, dtype=int)]
    found = sample.model().fit(method, cov_type="jackknife").bse
    assert_close(found, np.sqrt((size - 1) * np.var(refits, axis=0)), 1e-5)


def instrumented(residual, *instruments):
    return np.column_stack([residual, *(residual * z for z in instruments)])


def linear_moments(b, d):
    return instrumented(d["y"] - b[0] - b[1] * d["x"], d["z1"], d["z2"], d["z3"])


def curved_moments(b, d):
    return (d["y"] - np.exp(b[0] + b[1] * d["x"]))[:, None] * np.vander(d["x"], 4)


def summed(moments, d):
    return np.array([np.bincount(d["g"], column) for column in moments.T]).T


# Each unit's moments, written out.
MOMENTS = {
    "linear": linear_moments,
    "nonlinear": curved_moments,
    "function": curved_moments,
    "weighted": lambda b, d: curved_moments(b, d) * d["k"][:, None],
    "clustered": lambda b, d: summed(linear_moments(b, d), d),
    "clustered nonlinear": lambda b, d: summed(curved_moments(b, d), d),
    "extra": lambda b, d: np.c_[linear_moments(b, d), linear_moments(b, d)[:, 0] ** 2 - b[2] ** 2],
    "asinh": lambda b, d: (
        (np.arcsinh(b[2] * d["y"]) / b[2] - b[0] - b[1] * d["x"])[:, None] * np.vander(d["x"], 5)
    ),
    "Box-Cox": lambda b, d: (
        ((d["y"] ** b[2] - 1) / b[2] - b[0] - b[1] * d["x"])[:, None] * np.vander(d["x"], 4)
    ),
    "system": lambda b, d: np.c_[
        instrumented(d["y1"] - b[0] - b[1] * d["x"], d["z1"], d["z2"]),
        instrumented(d["y2"] - b[2] - b[3] * d["z1"] - b[4] * d["x"], d["z1"], d["z2"], d["z3"]),
    ],
    "quantile": lambda b, d: instrumented(
        stats.norm.cdf((b[0] + b[1] * d["x"] - d["y1"]) / 0.4) - 0.4, d["z1"], d["z2"]
    ),
}


@pytest.mark.slow_except(r"^(nonlinear|clustered|weighted)-\{\}")
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {}) for kind in MOMENTS),
        *(("clustered nonlinear", {"method": method}) for method in ("cue", "etel")),
        ("nonlinear", {"method": "et", "adjust": True}),
    ],
    ids=str,
)
def test_wild_bootstrap(kind, options):
    """A wild sample has the moments g + kappa (signs - 1) g0, with kappa the slope of g on g0."""
    result = SAMPLES[kind].model().fit(**options)
    name, data = result.params.index[-1], {c: v.to_numpy() for c, v in SAMPLES[kind].data.items()}
    null = {name: result.params[name] + result.bse[name] / 2}
    start = result.model.fit(fixed=null, **options).params
    base = MOMENTS[kind](start.to_numpy(), data)
    loadings = base @ np.linalg.inv(base.T @ base) / base.shape[1]

    def flipped(params, signs):
        own = MOMENTS[kind](params, data)
        return own + np.sum(own * loadings) * (signs - 1)[:, None] * base

    ratios = [
        GELModel.from_moments(flipped, signs, start.to_dict())
        .fit(**options)
        .lr_test(null)
        .statistic
        for signs in samples.wild_signs(0, 2, len(base))
    ]
    test = result.lr_test(null, calibration="bartlett", reps=2, seed=0)
    assert_close(test.details["Bartlett factor"], np.mean(ratios), 1e-5)
