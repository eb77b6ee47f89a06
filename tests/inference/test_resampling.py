import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gelresid import ConvergenceWarning, GELModel, IdentificationError, InputError
from tests.reference import direct
from tests.samples import IV, iv_sample, skewed_sample
from tests.studies import size
from tests.studies.harness import simulate


@pytest.mark.slow_except("^(el|gmm)")
@pytest.mark.parametrize("method", ["el", "etel", "gmm"])
def test_large_sample_bootstrap_is_near_its_limit(method):
    result = GELModel(IV, iv_sample(0, 1500)).fit(method)
    found = result.bootstrap(299, seed=0)
    assert (
        np.abs((found.conf_int(0.1) - result.conf_int(0.1)).div(result.bse, axis=0))
        .to_numpy()
        .max()
        < 0.4
    )
    for kind in ("lr", "lm", "j"):
        assert found.overid_test(kind).pvalue == pytest.approx(
            result.overid_test(kind).pvalue, abs=0.09
        )


@pytest.mark.slow
def test_seed_fixes_the_result_on_any_workers(wage):
    alone, shared = (wage.bootstrap(400, seed=1, n_jobs=jobs).params for jobs in (1, 2))
    assert alone.notna().all(axis=None)
    assert alone.equals(shared)
    assert not alone.equals(wage.bootstrap(400, seed=2).params)
    assert len({wage.goodness_of_fit(seed=1, n_jobs=jobs).pvalue for jobs in (1, 2)}) == 1


def test_failures_are_counted_and_shown():
    result = GELModel(IV, iv_sample(0, 10)).fit()
    with pytest.warns(ConvergenceWarning, match=r"\d+ of 40 bootstrap fits failed"):
        found = result.bootstrap(40, seed=0)
    assert found.params.isna().all(axis=1).sum() == found.failures > 0
    assert found.overid_test().pvalue >= found.failures / 41
    assert f"{found.failures} failed" in repr(found.overid_test())
    with pytest.raises(InputError, match="Use at least 39"):
        found.conf_int()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "false"), [("invalid instrument", slice(0, 5)), ("χ²(4) errors", slice(5, 8))]
)
def test_power(design, false):
    rates = simulate(size.draw, 30, size.DESIGNS[design], n_jobs=1).mean(axis=0)
    assert (rates[false] > 0.55).all()


def null_pvalues(seed):
    # With 19 resamples a test rejects at 5% when the sample is the most extreme of the 20.
    result = GELModel(IV, iv_sample(seed, heteroskedastic=bool(seed % 2))).fit()
    options = {"reps": 19, "seed": seed}
    tests = [result.overid_test(), result.bootstrap(**options).overid_test()]
    tests += [result.distribution_overid_test(kind, **options) for kind in size.OVERID]
    tests += [result.goodness_of_fit("norm", kind, **options) for kind in size.FIT]
    return [test.pvalue for test in tests]


@pytest.mark.slow
def test_size():
    draws = 400
    pvalues = simulate(null_pvalues, draws, n_jobs=1)
    assert np.isfinite(pvalues).all()
    for level in (0.05, 0.5):
        error = np.sqrt(level * (1 - level) / draws)
        assert_allclose((pvalues <= level + 1e-9).mean(axis=0), level, atol=3.5 * error)


def test_gap_statistics_follow_their_definitions(result):
    shifts = (result.implied_probs - 1 / 200).to_numpy()
    gaps = np.cumsum(shifts[np.argsort(result.resid.to_numpy())])
    grid = np.linspace(-8, 8, 1601)
    curve = (
        direct.kernels(grid, result.resid, result.residual_density(bandwidth="plugin").bandwidth)
        @ shifts
    )
    expected = {
        "cvm": gaps @ gaps,
        "ks": np.sqrt(200) * np.abs(gaps).max(),
        "ise": 2 * curve @ curve,
    }
    for kind, value in expected.items():
        assert result.distribution_overid_test(kind, reps=9, seed=0).statistic == pytest.approx(
            value, rel=1e-4
        )


def test_frozen_law_on_known_errors_is_the_classical_test(iv):
    result, law = GELModel("z1 ~ 0 | 0", iv).fit(), stats.t(20, 0.05)
    for kind, classical in (("cvm", stats.cramervonmises), ("ks", stats.kstest)):
        ours, theirs = (
            result.goodness_of_fit(law, kind, reps=4000, seed=0),
            classical(iv.z1, law.cdf),
        )
        assert ours.statistic == pytest.approx(
            theirs.statistic * (np.sqrt(200) if kind == "ks" else 1)
        )
        assert ours.pvalue == pytest.approx(theirs.pvalue, abs=0.03)
    fitted = np.sort(law.cdf(iv.z1))
    darling = -200 - np.mean(np.arange(1, 400, 2) * np.log(fitted * (1 - fitted[::-1])))
    assert result.goodness_of_fit(law, "ad", reps=9).statistic == pytest.approx(darling)


@pytest.mark.parametrize(
    "law", [stats.uniform(), stats.expon(), stats.t(4), stats.gamma(2), stats.beta(2, 3)]
)
def test_any_family_is_fitted_and_accepted(law):
    result = GELModel("y ~ 1", {"y": 1e6 * law.rvs(600, random_state=1)}).fit()
    outcome = result.goodness_of_fit(law.dist.name, reps=199, seed=0)
    assert outcome.pvalue > 0.02
    assert outcome.details["scale"] == pytest.approx(1e6, rel=0.3)


def test_right_family_is_told_from_a_wrong_one():
    result = GELModel(IV, skewed_sample(0, 500)).fit()
    assert result.goodness_of_fit(stats.gamma, seed=0).pvalue > 0.05
    assert result.goodness_of_fit("logistic", seed=0).pvalue < 0.01


def test_bad_requests(iv, result):
    for request, error, message in (
        (lambda: result.goodness_of_fit("normal"), InputError, "Did you mean 'norm'"),
        (lambda: result.goodness_of_fit(stats.poisson(2)), InputError, "continuous family"),
        (lambda: result.bootstrap(0), InputError, "reps must be"),
        (lambda: result.bootstrap(n_jobs=0), InputError, "n_jobs must be"),
        (
            lambda: GELModel("y ~ x", iv).fit().distribution_overid_test(),
            IdentificationError,
            "just identified",
        ),
    ):
        with pytest.raises(error, match=message):
            request()
