"""Densities and distribution functions at and near the ends of a support."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from gelresid import DataWarning, GELModel, datasets
from tests.compare import assert_close, assert_mean
from tests.studies import bounds
from tests.studies.harness import simulate

WEIGHTS = {
    "gaussian": stats.norm.pdf,
    "epanechnikov": lambda t: np.maximum(1 - t**2, 0),
    "biweight": lambda t: np.maximum(1 - t**2, 0) ** 2,
    "triweight": lambda t: np.maximum(1 - t**2, 0) ** 3,
}
NEAR = np.array([0.0, 0.02, 0.1, 0.3, 0.7])


def known(values, **options):
    return GELModel("y ~ 0 | 0", {"y": values}, **options).fit()


def ideal(law, size):
    """Give a sample without noise: the law's own quantiles."""
    return law.ppf((np.arange(size) + 0.5) / size)


def local_polynomial(point, values, weight, bandwidth, order, ends):
    """Give each value's term in the intercept of a weighted least-squares fit to the density."""
    reach = 12 if weight is WEIGHTS["gaussian"] else 1
    limits = np.clip((np.array(ends) - point) / bandwidth, -reach, reach)
    moments = integrate.quad_vec(lambda t: t ** np.arange(2 * order) * weight(t), *limits)[0]
    gram = moments[np.add.outer(range(order), range(order))]
    gaps = (values - point) / bandwidth
    return weight(gaps) * np.polyval(np.linalg.inv(gram)[0, ::-1], gaps) / bandwidth


@pytest.mark.slow_except("gaussian-2|epanechnikov-4")
@pytest.mark.parametrize("ends", [(0, np.inf), (-np.inf, 1), (0, 1)])
@pytest.mark.parametrize(
    ("kernel", "order"), [*((name, order) for name in WEIGHTS for order in (2, 4)), ("gaussian", 6)]
)
def test_density_is_the_local_polynomial_fit(kernel, order, ends):
    values, points = np.random.default_rng(0).beta(2, 2, 200), np.r_[NEAR, 1 - NEAR]
    width = 0.2 if kernel == "gaussian" else 0.6
    own = np.array(
        [local_polynomial(x, values, WEIGHTS[kernel], width, order, ends) for x in points]
    )
    options = {"kernel": kernel, "order": order, "bandwidth": width, "proper": False}
    found = known(values).density("y", points, support=ends, **options)
    assert_close(found.values, own.mean(axis=1), atol=1e-6)
    assert_close(found.bse, own.std(axis=1) / np.sqrt(200), atol=1e-6)


@pytest.mark.slow_except("-0.5$")
@pytest.mark.parametrize("bandwidth", [0.1, 0.5, 3.0])
@pytest.mark.parametrize(
    "options", [{}, {"kernel": "triweight"}, {"order": 12}, {"order": 40}], ids=str
)
def test_a_cubic_distribution_has_no_bias_anywhere(options, bandwidth):
    law, points = stats.beta(2, 2), np.r_[NEAR, 1 - NEAR]
    nodes, weights = np.polynomial.legendre.leggauss(600)
    result = known((nodes + 1) / 2, weights=weights * law.pdf((nodes + 1) / 2))
    options = options | {"bandwidth": bandwidth, "support": (0, 1), "proper": False}
    assert_close(result.density("y", **options)(points), law.pdf(points), atol=1e-3)
    assert_close(result.cdf("y", **options)(points), law.cdf(points), atol=1e-4)


@pytest.mark.parametrize("kind", ["density", "cdf"])
def test_units_origin_and_direction_do_not_matter(kind):
    values = np.random.default_rng(1).weibull(2, 300)
    plain = getattr(known(values), kind)("y", NEAR, support=(0, None))
    for factor in (1e7, -1e-7):
        ends = (3 * factor, None)[:: int(np.sign(factor))]
        moved = getattr(known(factor * (values + 3)), kind)("y", factor * (NEAR + 3), support=ends)
        found = moved.to_frame()[["values", "lower", "upper"]].to_numpy()
        if kind == "density":
            found = found * abs(factor)
        elif factor < 0:
            found = 1 - found[:, [0, 2, 1]]
        assert_close(moved.bandwidth, abs(factor) * plain.bandwidth, rtol=1e-4)
        assert_close(found, plain.to_frame()[["values", "lower", "upper"]], atol=2e-4)


def test_a_distant_bound_changes_nothing():
    result = known(np.random.default_rng(2).normal(size=300))
    for estimate in (result.density, result.cdf):
        far, free = estimate("y", NEAR, support=(-1e3, 1e9)), estimate("y", NEAR)
        assert_close(far.to_frame(), free.to_frame(), rtol=1e-4)
    result = known(-np.random.default_rng(2).exponential(size=300))
    far, free = (result.density("y", -NEAR, support=(low, 0)) for low in (-1e17, None))
    assert_close(far.to_frame(), free.to_frame(), rtol=1e-6)


def test_frequency_weights_are_repeated_rows_and_copies_in_a_cluster_are_one_row():
    rng = np.random.default_rng(3)
    values, counts = rng.rayleigh(size=200), rng.integers(1, 3, 200)
    weighted, repeated = known(values, freq_weights=counts), known(np.repeat(values, counts))
    frames = [r.density("y", NEAR, support=(0, None)).to_frame() for r in (weighted, repeated)]
    assert_close(*frames, rtol=1e-6, atol=1e-9)
    clustered = known(np.repeat(values, 2), groups=np.repeat(np.arange(200), 2))
    single, double = (r.density("y", NEAR, support=(0, None)) for r in (known(values), clustered))
    assert_close(double.bandwidth, single.bandwidth, rtol=0.02)
    assert_close(double.bse, single.bse, rtol=0.05)


@pytest.mark.parametrize("selector", ["auto", "plugin", "cv"])
def test_a_jump_at_the_bound_is_not_roughness_but_a_narrow_peak_is(selector):
    def chosen(values, name):
        return known(values).density("y", support=(0, None), bandwidth=name).bandwidth

    smooth = ideal(stats.halfnorm(), 2000)
    assert chosen(smooth, selector) > chosen(smooth, "normal")
    peaked = np.append(smooth, ideal(stats.norm(1, 0.03), 500))
    assert chosen(peaked, selector) < 0.5 * chosen(peaked, "normal")


def test_a_shift_of_the_residuals_from_the_bound_is_not_roughness():
    errors = ideal(stats.expon(), 500)
    result = GELModel("y ~ 1", {"y": errors}).fit()
    widths = [result.residual_density(support=(low, None)).bandwidth for low in (-1, -1.07)]
    assert_close(*widths, rtol=0.15)


@pytest.mark.slow_except("^0")
@pytest.mark.parametrize(
    "law", [stats.weibull_min(2), stats.maxwell(), stats.lomax(6), stats.triang(0)], ids=range(4)
)
def test_intervals_hold_the_true_density_of_a_large_sample_without_noise(law):
    points = law.std() * NEAR
    density = known(ideal(law, 20_000)).density("y", points, support=law.support())
    lower, upper = density.conf_int(0.3).to_numpy().T
    assert ((lower <= law.pdf(points)) & (law.pdf(points) <= upper)).all()
    assert (upper - lower).max() < 0.15 / law.std()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "residual"), [("Rayleigh", False), ("gamma(2)", True)])
def test_coverage_at_and_near_the_bound(name, residual):
    found = simulate(bounds.draw, 25, name, 500, residual, n_jobs=1)
    # With 95% coverage, five or more misses in 25 have a chance below 1%.
    assert found[:, [0, 7]].sum(axis=0).min() > 20
    assert found[:, 1:7].mean() > 0.9


@pytest.mark.slow
def test_standard_error_of_a_smoothed_series_at_the_bound():
    def draw(seed):
        noise = np.random.default_rng(seed).normal(size=1002)
        values = np.abs(noise[2:] + noise[1:-1] + noise[:-2]) / np.sqrt(3)
        options = {"support": (0, None), "bandwidth": 0.8, "proper": False}
        density = known(values, smooth=5).density("y", [0.0], **options)
        return density.values[0] - stats.halfnorm.pdf(0), density.bse[0]

    errors, bse = np.array([draw(seed) for seed in range(80)]).T
    assert_mean(errors, 0, 0.04)
    assert_mean((errors / bse) ** 2, 1, 0.8)


@pytest.mark.slow
def test_bias_correction_at_the_bound_undoes_the_error_in_the_mean():
    # With y ~ 1 the bias is the second derivative of the estimate in a shift, times var(mean) / 2,
    # and a term from each row's pull on the mean: in all, that of the jackknife.
    values, size = ideal(stats.expon(), 150), 150
    options = {"support": (-1.1, None), "bandwidth": 0.8, "proper": False}

    def density(rows, **more):
        return GELModel("y ~ 1", {"y": rows}).fit().residual_density(NEAR - 1.1, **options, **more)

    full = density(values).values
    others = np.mean([density(np.delete(values, i)).values for i in range(size)], axis=0)
    assert_close(
        full - density(values, bias_correct=True).values, (size - 1) * (others - full), atol=5e-3
    )


def test_smooth_part_rises_from_an_atom_without_bias():
    law, points = stats.gamma(2), np.array([0.05, 0.1, 0.2, 0.4])
    cdf = known(np.append(np.zeros(2000), ideal(law, 2000))).cdf("y", bandwidth=0.2)
    assert_close(cdf(points), 0.5 + law.cdf(points) / 2, atol=3e-4)
    assert_close(cdf.quantile([0.505, 0.52]), law.ppf([0.01, 0.04]), rtol=0.02)


def test_step_function_moves_with_the_density_at_the_bound():
    # For exponential errors about their mean, the influence at u is 1(e <= u) - F(u) + f(u) e.
    errors, point = ideal(stats.expon(), 2000), 0.05
    influence = (errors <= point) + np.exp(-point) * errors
    result = GELModel("y ~ 1", {"y": errors}).fit()
    steps = result.residual_cdf([point - 1], support=(-1, None), bandwidth=0)
    assert_close(steps.bse, influence.std() / np.sqrt(2000), rtol=0.03)


def test_predicted_quantile_near_a_bound_has_the_error_of_a_sample_quantile():
    law = stats.gamma(2)
    result = GELModel("y ~ 1", pd.DataFrame({"y": ideal(law, 4000)})).fit()
    level, rows = 0.05, pd.DataFrame(index=[0])
    found = result.get_prediction(rows, support=(-2, None)).quantile_se([level])
    assert_close(found, np.sqrt(level * (1 - level) / 4000) / law.pdf(law.ppf(level)), rtol=0.25)


@pytest.mark.parametrize("offset", [0.0, 0.5])
def test_rounded_values_stand_for_their_steps(offset):
    values = (np.round(ideal(stats.uniform(0, 20), 4000) - offset) + offset).clip(0, 20)
    density = known(values).density("y", 5 * NEAR, support=(0, 20), bandwidth=2.0)
    assert_close(density.values, 0.05, rtol=1e-3)
    assert_close(density.conf_int().mean(axis=1), 0.05, rtol=0.2)


def test_warnings_name_what_cannot_be_followed():
    rng = np.random.default_rng(4)
    with pytest.warns(DataWarning, match=r"bound 0\. It seems to be infinite.* power -0\.[456]"):
        known(rng.chisquare(1, 1000)).density("y", support=(0, None))
    with pytest.warns(DataWarning, match=r"bound 1\. It seems to be infinite"):
        known(rng.beta(2, 0.6, 1000)).density("y", support=(0, 1))
    with pytest.warns(DataWarning, match=r"rounded to steps of 0\.25.*few steps inside"):
        known((4 * rng.gamma(2, size=2000)).round() / 4).density("y", support=(0, None))
    women = GELModel("age ~ 1", datasets.load("mroz")).fit()
    with pytest.warns(DataWarning, match=r"bound 30\..*as an age does, use 29\.5"):
        women.density("age", support=(30, None))
    assert_close(women.density("age", support=(29.5, 60.5))(30), 38 / 753, rtol=0.1)
