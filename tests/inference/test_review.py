"""What a summary says of the probabilities, and the points at which a profile is drawn."""

import numpy as np
import pytest

from gelresid import GELModel
from tests.compare import assert_close
from tests.samples import serial_sample


def test_smoothing_alone_is_not_reported_as_reweighting():
    result = GELModel("y ~ x", serial_sample(1, 50), smooth=3).fit()
    facts = {row[2]: row[3] for row in result.summary().tables[0].data}
    labels = "Least probability:", "Greatest probability:", "Effective sample size:"
    assert result.implied_probs.min() < 0.8 / 50
    assert_close([float(facts[label]) for label in labels], [0.02, 0.02, 50], 1e-6)
    assert "end rows also weigh less" in " ".join(result.summary().notes)


def test_lopsided_profile_has_points_on_its_short_side():
    y = np.random.default_rng(0).normal(size=200)
    result = GELModel("y ~ 1/a | 1", {"y": y - y.mean() + 0.15}, params={"a": 5}).fit()
    values = result.plot_profile("a").lines[0].get_xdata()
    low, high = result.profile_conf_int("a").iloc[0]
    centre = result.params["a"]
    assert high - centre > 10 * (centre - low)
    assert ((low < values) & (values < centre)).sum() == pytest.approx(21, abs=1)
