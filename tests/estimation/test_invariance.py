import numpy as np
import pytest
from numpy.testing import assert_allclose

from gelresid import GELModel, datasets
from tests.compare import assert_same_distributions, assert_same_fit
from tests.samples import IV, METHODS, WEALTH, count_sample, iv_sample


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("factor", [1e8, 1e-8])
@pytest.mark.parametrize("column", ["y", "x", "z1"])
def test_units_of_a_linear_model(iv, method, factor, column):
    plain = GELModel(IV, iv).fit(method)
    scaled = GELModel(IV, iv.assign(**{column: iv[column] * factor})).fit(method)
    units = {"y": [factor, factor], "x": [1, 1 / factor], "z1": [1, 1]}[column]
    assert_allclose(scaled.params / units, plain.params, rtol=1e-9)
    assert_allclose(scaled.bse / units, plain.bse, rtol=1e-9)
    assert_allclose(scaled.implied_probs, plain.implied_probs, rtol=1e-9)


@pytest.mark.parametrize("factor", [1e8, 1e-8])
def test_units_of_the_wealth_model(wealth, factor):
    data = datasets.load("wealth")
    data = data.assign(nettfa=data.nettfa * factor, inc=data.inc / factor)
    scaled = GELModel(WEALTH, data, params={"theta": 0.1 / factor}).fit()
    assert_allclose(scaled.params / [factor, factor**2, 1 / factor], wealth.params, rtol=1e-8)
    assert_allclose(scaled.tvalues, wealth.tvalues, rtol=1e-8)
    points = np.array([-10.0, 0.0, 20.0])
    ours, theirs = scaled.residual_density(points * factor), wealth.residual_density(points)
    assert_allclose(ours.to_frame().iloc[:, 1:] * factor, theirs.to_frame().iloc[:, 1:], rtol=1e-6)


@pytest.mark.parametrize("factor", [1e8, 1e-8])
def test_exponential_mean_needs_no_start_in_any_units(factor):
    data, formula = count_sample(0), "y ~ exp(linear(x)) | poly(x, 3)"
    plain = GELModel(formula, data).fit()
    scaled = GELModel(formula, data.assign(y=data.y * factor)).fit()
    assert_allclose(scaled.params - [np.log(factor), 0], plain.params, rtol=1e-8)


def test_row_order_names_and_polynomial_basis(wealth):
    data = datasets.load("wealth").sample(frac=1, random_state=0)
    data = data.rename(columns={"inc": "lambda", "nettfa": "net assets"})
    formula = "ihs(`net assets`, E) ~ lambda | poly(lambda, 4, raw=TRUE)"
    other = GELModel(formula, data, params={"E": 0.1}).fit()
    assert_same_fit(other, wealth)
    assert_same_distributions(other, wealth)
    assert_allclose(other.implied_probs.sort_index(), wealth.implied_probs, rtol=1e-8)


def test_ill_conditioned_regressors_lose_no_accuracy(iv):
    data = iv.assign(t=np.arange(len(iv)) % 20, year=2000 + np.arange(len(iv)) % 20)
    near = GELModel("y ~ t + I(t^2) | x | z1 + z2", data).fit()
    far = GELModel("y ~ year + I(year^2) | x | z1 + z2", data).fit()
    assert_allclose(far.tidy().iloc[2:], near.tidy().iloc[2:], rtol=1e-7)


def test_long_data_in_blocks_equal_the_same_rows_counted():
    data = iv_sample(1, 500)
    long = GELModel(IV, data.loc[data.index.repeat(120)]).fit()
    counted = GELModel(IV, data, freq_weights=np.full(500, 120)).fit()
    assert_same_fit(long, counted)
    assert_same_distributions(long, counted, rtol=1e-5, bandwidth=0.4)
