"""The wild bootstrap of the LM and J tests of the moments."""

import numpy as np
import pytest

from gelresid import GELModel
from tests.compare import assert_close
from tests.samples import IV, iv_sample

OPTIONS = {"calibration": "bartlett", "reps": 99, "seed": 0}


@pytest.mark.parametrize("kind", ["lm", "j"])
def test_they_are_the_likelihood_ratio_under_continuous_updating(iv, kind):
    result = GELModel(IV, iv).fit("cue")
    ratio, other = (result.overid_test(own, **OPTIONS) for own in ("lr", kind))
    assert_close(other.details["Bartlett factor"], ratio.details["Bartlett factor"], 1e-4)
    assert_close(other.pvalue, ratio.pvalue, 1e-4)


@pytest.mark.parametrize("method", ["el", "gmm"])
@pytest.mark.parametrize(("kind", "subset"), [("lm", None), ("j", None), ("lm", "z3"), ("j", "z3")])
def test_their_mean_is_that_of_chi_squared_in_a_large_sample(method, kind, subset):
    result = GELModel(IV, iv_sample(0, 1000)).fit(method)
    test = result.overid_test(kind, subset=subset, **OPTIONS | {"reps": 400})
    assert_close(test.statistic, result.overid_test(kind, subset=subset).statistic)
    assert abs(test.details["Bartlett factor"] - 1) < 3 * np.sqrt(2 / test.df / 400)
