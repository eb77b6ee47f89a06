"""The bias terms, against closed forms and against simulation."""

import numpy as np
import pytest
from scipy import special, stats

from gelresid import GELModel, UnsupportedError
from gelresid.distribution import correction
from gelresid.estimation.bias import second_order_bias
from gelresid.simulation import example_b4
from gelresid.smoothing.kernels import get_kernel
from gelresid.smoothing.sums import kernel_sum
from tests.compare import POINTS, assert_close
from tests.reference import direct
from tests.samples import IV, iv_frame
from tests.studies import bias
from tests.studies.harness import simulate


def estimated_bias(result, bandwidth, derivative=0, **options):
    """Give n times what the correction removes."""
    estimate = result.residual_cdf if derivative else result.residual_density
    plain, corrected = (
        estimate(POINTS, bandwidth=bandwidth, proper=False, bias_correct=flag, **options).values
        for flag in (False, True)
    )
    return result.nobs * (plain - corrected)


def terms(result, bandwidth):
    """Give the density's bias terms in the kernel and in its first and second derivatives."""
    target = result._residual(None)
    found = second_order_bias(target.fit)
    weights = [
        correction.bias_from_weights(target, found),
        *correction.bias_from_parameters(target, found),
    ]
    return [
        kernel_sum(target.values, w, POINTS, get_kernel(), bandwidth, j)
        for j, w in enumerate(weights)
    ]


def test_regression_on_a_constant_is_example_b2():
    result = GELModel("y ~ 1", {"y": 3 + stats.norm.ppf((np.arange(50_000) + 0.5) / 50_000)}).fit()
    f, u = stats.norm.pdf(POINTS), POINTS
    assert_close(terms(result, 0.1), [0 * u, f - u**2 * f, (u**2 - 1) * f / 2], atol=3e-4)
    assert_close(estimated_bias(result, 0.1, -1), u * f / 2, atol=1e-4)


def test_exponential_of_a_constant():
    y = np.random.default_rng(0).gamma(3, size=300)
    result = GELModel("y ~ exp(b)", {"y": y}, params={"b": 0}).fit()
    assert result.params_bias["b"] == pytest.approx(-y.var() / (2 * len(y) * y.mean() ** 2))
    # The residuals are those of a regression on a constant, so the curvature terms must cancel.
    assert_close(
        estimated_bias(result, 0.6), estimated_bias(GELModel("y ~ 1", {"y": y}).fit(), 0.6)
    )


@pytest.mark.slow_except("^et")
@pytest.mark.parametrize(("method", "factor"), [("el", 0), ("et", 0.5), ("cue", 1)])
def test_example_b4_term_by_term(method, factor):
    design, nu = example_b4(), 8

    def moment(k):
        return (2 / nu) ** (k / 2) * special.poch(nu / 2, k / 2)

    def given(k, u):
        """Give E[x^k | u] times the density of u."""
        return moment(k + 1) / moment(1) / (1 + u**2 / nu) ** (k / 2) * stats.t.pdf(u, nu)

    def derivative(function, order, step=1e-3):
        up, down = function(POINTS + step), function(POINTS - step)
        return (
            (up - down) / (2 * step) if order == 1 else (up + down - 2 * function(POINTS)) / step**2
        )

    def form(matrix, u):
        return sum(matrix[i, j] * given(i + j, u) for i, j in np.ndindex(matrix.shape))

    powers = np.add.outer(np.arange(4), np.arange(4))
    precision, jacobian = np.linalg.inv(moment(powers - 2)), -moment(powers)[:, :2]
    sigma = np.linalg.inv(jacobian.T @ precision @ jacobian)
    h = sigma @ jacobian.T @ precision
    p = precision - precision @ jacobian @ h
    expected = [
        factor * (2 * stats.t.pdf(POINTS, nu) - POINTS**2 * form(p, POINTS)),
        derivative(lambda u: -u * form(h, u), 1),
        derivative(lambda u: form(sigma, u), 2) / 2,
    ]
    data = design.draw(np.random.default_rng(0), 1_000_000)[0]
    found = terms(GELModel("y ~ x | poly(x, 3)", data).fit(method), 0.3)
    assert_close(found, expected, atol=0.035)


@pytest.mark.parametrize(("method", "factor"), [("el", 0), ("hd", 0.25), ("et", 0.5), ("cue", 1)])
def test_known_parameters_leave_only_the_weights(iv, method, factor):
    result = GELModel(IV, iv).fit(method, fixed={"Intercept": 1, "x": 2})
    g = direct.design(iv, "z1", "z2", "z3") * result.resid.to_numpy()[:, None]
    leverage = g @ np.linalg.solve(g.T @ g / len(g), g.T)
    weights = factor * (4 - leverage.diagonal() + leverage @ leverage.diagonal() / len(g))
    expected = direct.kernels(POINTS, result.resid, 0.5) @ (weights - weights.mean()) / len(g)
    assert_close(estimated_bias(result, 0.5), expected, atol=1e-7)
    assert_close(estimated_bias(result, 0.5, weighted=False), 0, atol=1e-12)


def skewed_heteroskedastic(seed, size):
    rng = np.random.default_rng(seed)
    z, shock = rng.uniform(-1.7, 1.7, (3, size)), (rng.beta(1, 4, size) - 0.2) / 0.163
    return iv_frame(rng, z, shock * (1 + 0.5 * z[0]), shock, endogeneity=0.8)


def expansion(data, method):
    """Give half the mean second derivative of the estimates in one row's probability.

    That is n times the bias of order 1/n for any smooth estimator, and needs no formula.
    """
    size, base, extra = len(data), 400, 4

    def estimates(row, change):
        counts = np.full(size, base) + change * (np.arange(size) == row)
        result = GELModel(IV, data, freq_weights=counts).fit(method)
        return np.append(result.params, result.multipliers)

    up, down = (change / (size * base + change) for change in (extra, -extra))
    centre = estimates(0, 0)
    slopes = [
        (estimates(r, extra) - centre) / up - (estimates(r, -extra) - centre) / down
        for r in range(size)
    ]
    return np.mean(slopes, axis=0) / (up - down)


@pytest.mark.slow_except("^(el|gmm)")
@pytest.mark.parametrize("method", ["el", "et", "cue", "etel", "gmm"])
def test_bias_formulas_equal_the_estimators_own_expansion(method):
    data = skewed_heteroskedastic(0, 40)
    z = direct.design(data, "z1", "z2", "z3")
    errors = data.y - 1 - 2 * data.x
    # With the moments exactly true in these rows, they serve as the population.
    data["y"] -= z @ np.linalg.lstsq(z, errors, rcond=None)[0]
    result = GELModel(IV, data).fit(method)
    multipliers = second_order_bias(result._fit).multipliers @ result._fit.problem.basis
    assert_close([*(40 * result.params_bias), *multipliers], expansion(data, method), atol=2e-3)


@pytest.mark.slow
def test_correction_removes_most_of_the_bias():
    gaps = simulate(bias.draw, 400, bias.linear, "el", n_jobs=1).mean(axis=0)
    plain, corrected = np.abs(gaps).sum(axis=1).reshape(2, 2).T
    assert (corrected < 0.4 * plain).all()


def test_rough_kernels_are_refused(iv, result):
    for request in (
        lambda: result.residual_density(kernel="biweight", bias_correct=True),
        lambda: result.residual_cdf(kernel="epanechnikov", bias_correct=True),
        lambda: result.residual_cdf(bandwidth=0, bias_correct=True),
    ):
        with pytest.raises(UnsupportedError, match="not that smooth"):
            request()
    # A column is not estimated, so its steps can be corrected, by less than one row's probability.
    steps = result.cdf("z1", [0], bandwidth=0, bias_correct=True)
    assert 1e-6 < abs(steps.values[0] - result.implied_probs[iv.z1 <= 0].sum()) < 1 / 200
