"""Formulas whose right side is a constant, so that the outcome is only implied."""

import numpy as np
import pytest

from gelresid import DataWarning, GELModel, UnsupportedError, datasets
from tests.compare import assert_close
from tests.samples import EULER, outcome_sample

pytestmark = pytest.mark.filterwarnings("ignore:The residuals do not look independent")
DATA, NEW = outcome_sample(0), {"x": [0.2, 0.7]}


@pytest.mark.parametrize(
    ("formula", "params"),
    [
        ("y*exp(-linear(x)) - 1 ~ 0 | x", None),
        ("y*exp(-linear(x)) - 1 ~ -1 | x", None),
        ("y*exp(-linear(0 + x)) ~ 1 | x", None),
        ("y*exp(-b*x) ~ a | x", {"a": 1, "b": 1}),
    ],
)
def test_only_the_solved_formula_predicts(formula, params):
    result = GELModel(formula, DATA, params=params).fit()
    for ask in (lambda: result.predict(NEW), result.predict, lambda: result.fittedvalues):
        with pytest.warns(DataWarning, match="predict no outcome.*get_prediction") as caught:
            ask()
        assert len(caught) == 1
    slope = result.params["b" if params else "x"]
    level = np.mean(DATA.y * np.exp(-slope * DATA.x))
    means = level * np.exp(slope * np.array(NEW["x"]))
    assert_close(result.get_prediction(NEW).predicted_mean, means)
    assert_close(result.get_margeff({"x": 0.2}).margeff, slope * means[0], 1e-6)
    x, y = result.get_prediction().plot().lines[-1].get_data()
    assert_close(y, level * np.exp(slope * x))
    assert result.plot_diagnostics("residuals").get_xlabel() == "row number"


def test_an_estimated_constant_is_a_prediction():
    assert_close(GELModel("I(y/w) ~ 1", DATA).fit().predict(NEW), np.mean(DATA.y / DATA.w))
    assert_close(GELModel("y ~ 0 + offset(x) | 0", DATA).fit().predict(NEW), NEW["x"])


def test_a_system_names_the_equation_that_predicts_nothing():
    result = GELModel({"a": "w ~ x", "b": "y - linear(x) ~ 0 | x"}, DATA).fit()
    with pytest.warns(DataWarning, match=r"formula for 'y - linear\(x\)' is a constant"):
        result.predict(NEW)


def test_a_formula_with_no_one_outcome():
    result = GELModel(EULER, datasets.load("euler"), params={"beta": 1, "gamma": 1}).fit()
    for ask in (result.get_prediction, result.get_margeff):
        with pytest.raises(UnsupportedError, match="any could be the outcome"):
            ask()
