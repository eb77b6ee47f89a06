import numpy as np
import pytest
from scipy import integrate

from gelresid import InputError
from gelresid.smoothing.kernels import get_kernel
from gelresid.smoothing.sums import kernel_sum
from tests.compare import assert_close
from tests.reference import direct

KERNELS = [("gaussian", order) for order in (2, 4, 6, 12, 40)]
KERNELS += [(name, order) for name in ("epanechnikov", "biweight", "triweight") for order in (2, 4)]


@pytest.mark.parametrize("derivative", [-1, 0, 1, 2])
def test_default_kernel_is_the_papers(derivative):
    x = np.linspace(-5, 5, 41)
    assert_close(get_kernel()(x, derivative), direct.kernel(x, derivative), atol=1e-14)


def test_papers_constants():
    assert get_kernel().variance_constant(0) == pytest.approx(27 / (32 * np.sqrt(np.pi)))
    assert get_kernel().variance_constant(-1) == pytest.approx(7 / (16 * np.sqrt(np.pi)))
    assert get_kernel("epanechnikov", 2)(np.array([0.5])) == pytest.approx(0.75 * 0.75)


@pytest.mark.parametrize(("name", "order"), [pair for pair in KERNELS if pair[1] < 40])
def test_order_integral_and_transform(name, order):
    kernel = get_kernel(name, order)
    x = np.linspace(-1, 1, 40_001) * min(kernel.reach() ** 2, 13)
    moments = [integrate.simpson(kernel(x) * x**power, x=x) for power in range(order + 1)]
    assert_close(moments, [1, *[0] * (order - 1), kernel.moment], atol=1e-8, rtol=1e-8)
    assert_close(integrate.cumulative_trapezoid(kernel(x), x), kernel(x[1:], -1), atol=1e-6)
    assert kernel.transform(np.array([2.5])) == pytest.approx(
        integrate.simpson(kernel(x) * np.cos(2.5 * x), x=x)
    )


@pytest.mark.parametrize(("name", "order"), KERNELS)
@pytest.mark.parametrize("derivative", [1, 2])
def test_derivatives_are_the_slopes(name, order, derivative):
    kernel, x, step = get_kernel(name, order), np.linspace(-0.9, 0.9, 19), 1e-5
    slopes = (kernel(x + step, derivative - 1) - kernel(x - step, derivative - 1)) / (2 * step)
    assert_close(kernel(x, derivative), slopes, atol=1e-7 * np.abs(slopes).max())


@pytest.mark.parametrize(("name", "order"), KERNELS)
@pytest.mark.parametrize("derivative", [-1, 0, 1, 2])
@pytest.mark.parametrize("size", [3, 700, 60_000])
def test_fast_sum_equals_the_direct_one(name, order, derivative, size):
    rng, kernel = np.random.default_rng(size), get_kernel(name, order)
    values, weights = rng.normal(size=size).round(2), rng.normal(0.3, 1, (2, size))
    values[0] = 1e6
    points = np.array([*rng.normal(size=30), 1e6 + 0.1, -1e9, 5e5, 1e300])
    distinct, slots = np.unique(values, return_inverse=True)
    pooled = np.array([np.bincount(slots, column) for column in weights])
    expected = (
        pooled @ kernel((points - distinct[:, None]) / 0.3, derivative) / 0.3 ** (derivative + 1)
    )
    found = kernel_sum(values, weights, points, kernel, 0.3, derivative)
    assert np.abs(found - expected).max() < 3e-7 * np.abs(expected).max()


@pytest.mark.parametrize("size", [500, 60_000])
@pytest.mark.parametrize(("centre", "bandwidth"), [(0, 0.2), (0, 1e-3), (1e9, 0.2), (0, 50)])
def test_continuous_values_at_any_location_and_bandwidth(size, centre, bandwidth):
    values = centre + np.random.default_rng(0).standard_t(3, size)
    expected = direct.kernels(values[:20], values, bandwidth).mean(axis=1)
    found = kernel_sum(values, np.full(size, 1 / size), values[:20], get_kernel(), bandwidth)
    assert np.abs(found - expected).max() < 3e-7 * expected.max()


@pytest.mark.parametrize(
    ("name", "order", "message"),
    [
        ("gaussian", 3, "gaussian kernel must be even, from 2 to 40, not 3"),
        ("gaussian", 0, "order must be a whole number, 2 or more, not 0"),
        ("biweight", 6, "biweight kernel must be even, from 2 to 4, not 6"),
        ("box", 2, "kernel must be one of 'gaussian', .*not 'box'"),
    ],
)
def test_unknown_kernels(name, order, message):
    with pytest.raises(InputError, match=message):
        get_kernel(name, order)


@pytest.mark.parametrize("derivative", [-1, 0, 1])
@pytest.mark.parametrize("count", [2, 15])
def test_a_batch_of_samples_equals_the_direct_sums(derivative, count):
    rng, kernel = np.random.default_rng(0), get_kernel()
    values, weights = rng.standard_cauchy((count, 80)), rng.normal(size=(count, 2, 80))
    points = np.append(rng.normal(0, 4, 60), [-1e4, 1e4])
    terms = kernel((points - values[..., None]) / 0.3, derivative) / 0.3 ** (derivative + 1)
    found = kernel_sum(values, weights, points, kernel, 0.3, derivative)
    assert np.abs(found - weights @ terms).max() < 1e-7
