"""Expressions that draw on other rows, or that jump with the parameters."""

import numpy as np
import pytest

from gelresid import DataError, DataWarning, FormulaError, GELModel, UnsupportedError
from tests.compare import assert_same_fit
from tests.samples import IV

COUNTS = np.resize([1, 3, 2], 200)


@pytest.mark.parametrize("text", ["resid / sd(resid)", "mean(resid^2)", "scale(resid)"])
def test_summary_of_estimated_values_is_refused(result, text):
    with pytest.raises(FormulaError, match="Make it a parameter"):
        result.expectation(text)


def test_summary_of_data_warns_and_follows_frequency_weights(iv):
    extra = ["resid * (z1 - mean(z1))^2"]
    with pytest.warns(DataWarning, match="treat it as known"):
        counted = GELModel(IV, iv, freq_weights=COUNTS, extra_moments=extra).fit()
    with pytest.warns(DataWarning, match="treat it as known"):
        repeated = GELModel(IV, iv.loc[iv.index.repeat(COUNTS)], extra_moments=extra).fit()
    assert_same_fit(counted, repeated)
    with pytest.warns(DataWarning, match="treat it as known"):
        assert counted.expectation("x - mean(x)", weighted=False).value == pytest.approx(0)


def test_terms_that_depend_on_other_rows(iv):
    with pytest.raises(UnsupportedError, match="depends on the other rows"):
        GELModel("y ~ I(x.rank())", iv).fit().predict(iv.head())
    with pytest.raises(DataError, match="frequency weights would change it"):
        GELModel("y ~ I(x.rank())", iv, freq_weights=COUNTS)


@pytest.mark.slow_except("^[02]")
@pytest.mark.parametrize("seed", range(3))
def test_jump_inside_a_function_is_refused(seed):
    def median_and_mean(params, y):
        return np.column_stack([(y <= params[0]) - 0.5, y - params[0]])

    y = np.random.default_rng(seed).normal(size=400)
    with pytest.raises(UnsupportedError, match="moments jump"):
        GELModel.from_moments(median_and_mean, y, {"m": 0.1}).fit()
    with pytest.raises(UnsupportedError, match="Write the event with <"):
        GELModel("y ~ 1", {"y": y}).fit().expectation("np.heaviside(resid, 0)")


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("~(resid > 0.5)", "resid <= 0.5"),
        ("0 < resid < 1", "(resid > 0) & (resid < 1)"),
        ("ifelse(resid > 0, log(1 + sqrt(resid)^4), 0)", "log(1 + pmax(resid, 0)^2)"),
        ("log(base=2, x=5 + resid)", "log2(5 + resid)"),
    ],
)
def test_two_ways_to_write_a_mean(result, one, other):
    found, expected = result.expectation(one), result.expectation(other)
    assert found.value == pytest.approx(expected.value)
    assert found.bse == pytest.approx(expected.bse, rel=0.02)
