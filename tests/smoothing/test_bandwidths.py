import numpy as np
import pytest
from scipy import optimize, stats

from gelresid.simulation.designs import scenario_law
from gelresid.smoothing.bandwidths import SELECTORS, select_bandwidth
from gelresid.smoothing.kernels import get_kernel
from gelresid.smoothing.sample import Sample
from tests.studies import bandwidths

VALUES = np.random.default_rng(0).gamma(4, size=400) / 2


def choose(selector, values, derivative=0, probs=None, kernel=("gaussian", 4)):
    probs = np.ones(len(values)) if probs is None else probs
    return select_bandwidth(
        selector, Sample.of(values, probs, len(values)), get_kernel(*kernel), derivative
    )


def test_normal_reference_is_the_papers_optimum():
    values, root = np.linspace(-1, 1, 500), np.sqrt(np.pi)
    density = (27 / (4 * root) / (105 / (32 * root)) / 500) ** (1 / 9)
    distribution = (7 / (2 * root) / (15 / (16 * root)) / 500) ** (1 / 7)
    assert choose("normal", values) == pytest.approx(values.std(ddof=1) * density)
    assert choose("normal", values, -1) == pytest.approx(values.std(ddof=1) * distribution)


@pytest.mark.parametrize("derivative", [0, -1])
@pytest.mark.parametrize("selector", SELECTORS)
class TestEverySelector:
    @pytest.mark.parametrize("kernel", [("gaussian", 4), ("gaussian", 10), ("epanechnikov", 2)])
    def test_is_equivariant(self, selector, derivative, kernel):
        plain = choose(selector, VALUES, derivative, kernel=kernel)
        for factor in (1e8, 1e-8):
            moved = choose(selector, factor * (VALUES[::-1] + 5), derivative, kernel=kernel)
            assert moved == pytest.approx(factor * plain, rel=1e-7)

    def test_follows_the_weights(self, selector, derivative):
        values = np.concatenate([VALUES, 8 * VALUES])
        narrow, wide = (
            choose(selector, values, derivative, np.repeat(p, 400)) for p in ([1, 0], [0, 1])
        )
        assert wide == pytest.approx(8 * narrow, rel=0.1)

    def test_ignores_an_outlier(self, selector, derivative):
        ratio = choose(selector, np.append(VALUES, 1e12), derivative) / choose(
            selector, VALUES, derivative
        )
        assert 0.8 < ratio < 1.25

    @pytest.mark.parametrize(
        "values",
        [VALUES.round(), np.repeat(VALUES[:40], 10), VALUES * (np.arange(400) < 80),
         VALUES * (np.arange(400) < 2), 1.0 * (VALUES > 2), np.array([0.0, 1.0])],
    )  # fmt: skip
    def test_survives_ties(self, selector, derivative, values):
        assert 0.003 < choose(selector, values, derivative) / values.std() < 4


def test_cross_validation_minimises_its_direct_criterion():
    gaps, size = np.subtract.outer(VALUES, VALUES), len(VALUES)
    pairs = gaps[~np.eye(size, dtype=bool)]

    def criterion(b):
        return (
            stats.norm.pdf(gaps, scale=np.sqrt(2) * b).mean()
            - 2 * stats.norm.pdf(pairs, scale=b).mean()
        )

    best = optimize.minimize_scalar(criterion, bounds=(0.1, 1)).x
    assert choose("cv", VALUES, kernel=("gaussian", 2)) == pytest.approx(best, rel=0.02)


@pytest.mark.parametrize("selector", ["auto", "plugin", "cv"])
def test_large_samples_come_near_the_true_optimum(selector):
    law = scenario_law(3)
    values = law.draw(np.random.default_rng(1), 200_000)[0]
    assert 0.9 < choose(selector, values) / law.bandwidth(len(values), "pdf") < 1.4


@pytest.mark.slow
def test_defaults_beat_scipy_and_the_empirical_distribution():
    density, distribution = bandwidths.ratios(scenario_law(2), 500, 60, n_jobs=1)
    assert density < 0.9
    assert distribution < 0.9
