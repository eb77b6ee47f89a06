"""Moving averages against the banded matrix that they stand for."""

import numpy as np
import pytest
from scipy import sparse

from gelresid.data import windows
from gelresid.data.serial import Smoothing
from tests.compare import assert_close

KERNELS = [("truncated", 0), ("truncated", 7), ("bartlett", 1), ("bartlett", 1.5), ("bartlett", 6)]


@pytest.mark.parametrize("kernel", [*KERNELS, ("bartlett", 6.25)])
@pytest.mark.parametrize("size", [45, 700])
def test_maps_are_those_of_the_matrix(kernel, size, monkeypatch):
    monkeypatch.setattr(windows, "CACHE_CELLS", 400)
    monkeypatch.setattr(windows, "_BAND_CELLS", 900)
    own, rng = windows.Windows(Smoothing(*kernel)), np.random.default_rng(0)
    count = size - len(own.taps) + 1
    matrix = sum(tap * np.eye(count, size, lag) for lag, tap in enumerate(own.taps))
    series, weights = rng.normal(size=(2, 3, size)), rng.normal(size=(2, count))
    assert_close(own.forward(series), series @ matrix.T, atol=1e-14)
    assert_close(own.backward(weights), weights @ matrix, atol=1e-14)
    shares = rng.random((size, 9)) * (rng.random((size, 9)) < 0.2)
    averages = matrix @ shares
    assert_close(own.squares(sparse.csr_array(shares)).toarray(), averages.T @ averages, atol=1e-13)


@pytest.mark.parametrize("size", [200, 900])
def test_an_outlier_costs_no_digits_outside_its_windows(size):
    own, series = windows.Windows(Smoothing("truncated", 3)), np.cos(np.arange(size))
    spiked = np.where(np.arange(size) == 20, 1e30, series)
    assert_close(own.forward(spiked)[21:], own.forward(series)[21:], 1e-15)
