"""Atoms and bounded supports."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from gelresid import DataError, DataWarning, GELModel, InputError, datasets
from tests.compare import assert_close
from tests.samples import IV, iv_frame, iv_sample

LEVELS = np.linspace(0, 1, 201)


def known(values, **options):
    return GELModel("y ~ 0 | 0", {"y": values}, **options).fit()


def exponential(n=400):
    return np.random.default_rng(0).exponential(size=n)


@pytest.fixture(scope="module")
def women():
    data = datasets.load("mroz").fillna(0)
    return data, GELModel("lwage ~ 1", data).fit()


def test_jump_at_no_hours(women):
    cdf, share = women[1].cdf("hours", [-1e-9, 0.0]), 325 / 753
    error = np.sqrt(share * (1 - share) / 753)
    assert_close(cdf.values, [0, share], atol=1e-12)
    assert_close(cdf.bse, [0, error], atol=1e-9)
    assert_close(cdf.conf_int().iloc[1], share + np.array([-1.96, 1.96]) * error, atol=1e-3)
    assert_close(cdf.quantile([0, 0.1, 0.43]), 0)
    assert_close(cdf.quantile_conf_int(0.2), [[0, 0]])
    assert cdf.quantile(0.44) > 0


def test_mixed_law_is_close_to_its_steps_and_inverted_by_its_quantiles():
    values = np.random.default_rng(0).normal(size=3000).clip(-1, 1.5)
    values[:400] = 0.25
    cdf = known(values).cdf("y")
    assert_close(cdf.atoms, [-1, 0.25, 1.5])
    steps = (values <= cdf.points[:, None]).mean(axis=1)
    assert_close(cdf.values, steps, atol=0.01)
    assert_close(cdf.bse, np.sqrt(steps * (1 - steps) / 3000), atol=1e-3)
    quantiles = cdf.quantile(LEVELS)
    assert (cdf(quantiles) >= LEVELS - 1e-9).all()
    assert (cdf(quantiles - 1e-6)[1:] < LEVELS[1:]).all()
    assert_close(quantiles[[0, -1]], [-1, 1.5])
    truth = (2600 * stats.norm.cdf(cdf.points) + 400 * (cdf.points >= 0.25)) / 3000
    truth = np.select([cdf.points < -1, cdf.points >= 1.5], [0, 1], truth)
    band = cdf.conf_band(seed=0)
    assert ((band.lower <= truth) & (truth <= band.upper)).all()


@pytest.mark.parametrize("name", ["kidslt6", "educ", "age", "log(age)", "hours > 0"])
def test_discrete_variable_has_its_empirical_distribution(women, name):
    data, result = women
    values, cdf = data.eval(name).to_numpy(float), result.cdf(name)
    assert_close(cdf(cdf.points + 1e-9), (values <= cdf.points[:, None] + 1e-9).mean(axis=1))
    assert_close(cdf.quantile(LEVELS), np.quantile(values, LEVELS, method="inverted_cdf"))


def test_quantile_interval_reaches_below_the_last_atom():
    cdf = known(np.repeat([0.0, 1.0], [49, 51])).cdf("y")
    assert_close(cdf.quantile_conf_int([0.5, 0.8]), [[0, 1], [1, 1]])


def test_rounding_and_copied_rows_are_not_atoms(women):
    rng = np.random.default_rng(0)
    copied = GELModel(IV, iv_sample(0), freq_weights=rng.integers(1, 40, 200)).fit()
    rounded = known(rng.normal(size=2000).round(2))
    for result in (copied, rounded):
        assert not len(result.residual_cdf().atoms)
        assert result.residual_density().values.max() > 0.3
    assert not len(women[1].cdf("age", bandwidth=2.0).atoms)


def test_frequency_weights_give_the_jumps_of_repeated_rows(women):
    table = women[0].hours.value_counts()
    tabulated = known(table.index.to_numpy(float), freq_weights=table.to_numpy()).cdf("y")
    repeated = known(women[0].hours.to_numpy(float)).cdf("y")
    assert_close(tabulated.to_frame(), repeated.to_frame(), rtol=1e-6, atol=1e-8)
    assert_close(tabulated.conf_band(seed=0), repeated.conf_band(seed=0), rtol=1e-5, atol=1e-8)


def test_sampling_weights_size_a_jump_but_make_none():
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=500).clip(0), rng.lognormal(size=500)
    cdf = known(values, weights=weights).cdf("y")
    assert_close(cdf.atoms, [0])
    assert_close(cdf(0.0), np.average(values <= 0, weights=weights))


def test_limits_allow_for_an_atom_that_moves_with_the_parameters(women):
    hours = women[0].hours
    places = -hours.mean() + hours.sem() * np.array([-3, -1, 1, 3])
    cdf = GELModel("hours ~ 1", women[0]).fit().residual_cdf(places)
    ends = cdf.conf_int().to_numpy()
    assert ends[0, 1] < 0.01 < 0.39 < ends[3, 0]
    assert ends[1:3, 0].max() < 0.01 < 0.43 < ends[1:3, 1].min()
    margins = np.array([[-1.96, 1.96]]) * hours.sem()
    assert_close(cdf.quantile_conf_int(0.2), margins - hours.mean(), rtol=1e-3)


@pytest.mark.parametrize(("name", "words"), [("hours", "43.2% .* value 0"), ("kidslt6", "80.5%")])
def test_density_of_a_variable_with_atoms_warns(women, name, words):
    with pytest.warns(DataWarning, match=f"point mass of {words}.*Use cdf"):
        women[1].density(name)


@pytest.mark.parametrize(
    "options", [{}, {"bandwidth": 2.0}, {"bandwidth": 0.01}, {"kernel": "epanechnikov"}]
)
def test_all_probability_stays_between_two_ends(options):
    result = known(np.random.default_rng(0).beta(1, 2, 300))
    points = np.linspace(0, 1, 20_001)
    density, cdf = (f("y", support=(0, 1), **options) for f in (result.density, result.cdf))
    assert_close(integrate.trapezoid(density(points), points), 1, atol=1e-5)
    assert_close(density([-0.01, 1.01]), 0)
    assert_close(cdf([-1, 0, 1, 2]), [0, 0, 1, 1], atol=1e-12)
    assert_close(cdf(cdf.quantile(LEVELS)), LEVELS, atol=1e-9)
    assert 0 <= density.points.min() < density.points.max() <= 1
    assert_close(cdf.quantile_conf_int([0.0001, 0.9999]).to_numpy().diagonal(), [0, 1])


def test_errors_with_support_are_the_infinitesimal_jackknife():
    data = pd.DataFrame({"y": exponential(8)})
    options = {"bandwidth": 0.5, "proper": False, "support": (-data.y.mean() - 0.1, 9)}

    def density(counts):
        result = GELModel("y ~ 1", data.assign(w=counts), weights="w").fit()
        return result.residual_density([-0.5, 0, 1], **options)

    shares = [(density(1 + s).values - density(1 - s).values) / 2e-3 for s in 1e-3 * np.eye(8)]
    assert_close(density(1.0).bse, np.linalg.norm(shares, axis=0), rtol=1e-4)


def test_residuals_may_stray_only_by_their_estimation_error():
    rng, error = np.random.default_rng(1), exponential() - 1
    result = GELModel(IV, iv_frame(rng, rng.normal(size=(3, 400)), error, error)).fit()
    assert result.resid.min() < -1
    assert_close(result.residual_cdf(support=(-1, None))(-1), 0, atol=1e-12)
    with pytest.raises(DataError, match="outside the support .* more than the estimation error"):
        result.residual_density(support=(0, None))


def test_pile_at_an_edge_suggests_support():
    for sign, words in ((1, r"\(low, None\)"), (-1, r"\(None, high\)")):
        for estimate in (known(sign * exponential()).density, known(sign * exponential()).cdf):
            with pytest.warns(DataWarning, match=f"pile up at an edge.*support={words}"):
                estimate("y")


def test_bad_supports():
    result = known(exponential())
    for support in (0, (1, 0), (0, 1, 2), (np.nan, 1), "ab"):
        with pytest.raises(InputError, match=r"support must be a pair \(low, high\)"):
            result.density("y", support=support)
    with pytest.raises(DataError, match=r"outside the support \(0.1, inf\) in \d+ rows"):
        result.cdf("y", support=(0.1, None))
    with pytest.raises(InputError, match="far wider than the support"):
        result.density("y", support=(0, 10), bandwidth=1e6)


def test_a_top_code_far_from_a_grid_is_an_atom():
    brackets = np.repeat([*np.arange(2.5, 50, 2.5), 65.0], [*[60] * 19, 100])
    result = GELModel("y ~ 0 | 0", {"y": brackets}).fit()
    with pytest.warns(DataWarning, match="point mass of 8.06% at the repeated value 65"):
        result.density("y")
