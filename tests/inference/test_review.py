"""What a summary says of the probabilities, and the points at which a profile is drawn."""

import numpy as np
import pytest

from gelresid import GELModel
from gelresid.inference.profile import profile_curve
from gelresid.inference.review import reviewed
from tests.compare import assert_close
from tests.samples import serial_sample


def test_smoothing_alone_is_not_reported_as_reweighting():
    result = GELModel("y ~ x", serial_sample(1, 50), smooth=3).fit()
    review = reviewed(result._built, result._fit)
    assert result.implied_probs.min() < 0.8 / 50
    assert_close([review.least, review.greatest, review.effective_size], [0.02, 0.02, 50], 1e-6)
    assert "end rows also weigh less" in " ".join(result.summary().notes)


def test_lopsided_profile_has_points_on_its_short_side():
    y = np.random.default_rng(0).normal(size=200)
    result = GELModel("y ~ 1/a | 1", {"y": y - y.mean() + 0.15}, params={"a": 5}).fit()
    values, _, (low, high), _ = profile_curve(result._fit, 0, None, 0.05)
    centre = result.params["a"]
    assert high - centre > 10 * (centre - low)
    assert ((low < values) & (values < centre)).sum() == pytest.approx(21, abs=1)
