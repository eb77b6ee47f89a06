"""Random formulas give the fitted values of R's ``lm`` and ``AER::ivreg``.

``tests/reference/formulas.R`` made the data, the formulas and R's numbers.
"""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gelresid import GELModel

REFERENCE = Path(__file__).parents[1] / "reference"
FITTED = pd.read_csv(REFERENCE / "formulas.csv", index_col=["topic", "formula"])


@pytest.fixture(scope="module")
def data():
    return pd.read_csv(REFERENCE / "formulas_data.csv")


def test_reference_is_whole(data):
    topics, formulas = (FITTED.index.get_level_values(name) for name in FITTED.index.names)
    assert formulas.nunique() == len(FITTED) >= 300
    assert topics.str.startswith("instruments").sum() >= 60
    assert FITTED.shape[1] == len(data)
    assert FITTED.isna().any().tolist() == data.m.isna().tolist()


@pytest.mark.slow_except("^(?!terms)|%in%")
@pytest.mark.parametrize(("topic", "formula"), list(FITTED.index))
def test_fitted_values_are_rs(data, topic, formula):
    expected = FITTED.loc[(topic, formula)].set_axis(data.index).dropna()
    result = GELModel(formula, data).fit()
    assert result.converged
    assert result.df_overid == 0
    assert list(result.fittedvalues.index) == list(expected.index)
    # A fitted value near zero is a difference of larger terms, and carries their rounding.
    assert_allclose(result.fittedvalues, expected, rtol=1e-8, atol=1e-10 * expected.abs().max())
