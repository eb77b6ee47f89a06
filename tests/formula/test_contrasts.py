"""Calls of contr.*, against R's coefficients and against Treatment(), which is not ambiguous."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gelresid import DataWarning, FormulaError, GELModel, load
from tests.compare import assert_close, assert_reopens
from tests.samples import mixed_sample, reference_data

TESTS = Path(__file__).parents[1]
FROM_R = pd.read_csv(TESTS / "reference" / "contrasts.csv", index_col="call")


@pytest.fixture(scope="module")
def wages():
    return reference_data("wage1_columns").assign(k=lambda d: np.take([2, 3, 5, 9], d.educ % 4))


@pytest.fixture
def coded():
    return mixed_sample(n=60).assign(k=lambda d: d.k + 1)


def params(term, data):
    return GELModel(f"y ~ w + {term}", data).fit().params


@pytest.mark.parametrize("call", FROM_R.index)
def test_coefficients_are_those_of_r(wages, call):
    assert_close(GELModel(f"wage ~ C(k, {call})", wages).fit().params, FROM_R.loc[call])


@pytest.mark.parametrize(
    ("term", "base"),
    [
        ("C(k, contr.treatment(3))", "3"),
        ("C(k, contr.treatment(base=4))", "4"),
        ("C(k, contr.SAS(4))", "4"),
        ("C(k, contr.SAS(base=2))", "2"),
        ("C(g, contr.treatment('west'))", "'west'"),
        ("C(g, contr.treatment(3, base=2))", "'south'"),
    ],
)
def test_a_call_with_one_reading_gets_no_warning(coded, term, base):
    assert_close(params(term, coded), params(f"C({term[2]}, Treatment({base}))", coded))


def test_a_number_that_is_the_count_and_a_label_is_read_as_in_r(coded, tmp_path):
    with pytest.warns(DataWarning, match=r"so the base level is 1.*write Treatment\(4\)"):
        result = GELModel("y ~ w + C(k, contr.treatment(4))", coded).fit()
    assert_close(result.params, params("C(k)", coded))
    assert_close(result.predict(coded.head(2)), result.fittedvalues.head(2))
    assert "as in R" in result.summary().notes[0]
    assert_reopens(GELModel("y ~ C(k, contr.treatment(4, 2))", coded).fit(), tmp_path)


def test_uneven_numbers_are_scores(coded):
    with pytest.warns(DataWarning, match="taken as scores, where R would space the levels evenly"):
        found = params("C(k, contr.poly(c(1, 2, 4, 8)))", coded)
    assert_close(found, params("C(k, contr.poly(scores=c(1, 2, 4, 8)))", coded))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("contr.sum(5)", "do not suit its 4 levels.*the call is for 5 levels"),
        ("contr.treatment(4, base=0)", "base is a position from 1 to 4"),
        ("contr.treatment(5, base=2)", "do not suit its 4 levels"),
        ("contr.treatment(4, contrasts=FALSE)", "contrasts=FALSE is not supported"),
        ("contr.treatment(7)", "do not suit its levels"),
    ],
)
def test_calls_that_do_not_suit(coded, call, message):
    with pytest.raises(FormulaError, match=message):
        params(f"C(k, {call})", coded)


def test_a_lost_level_does_not_turn_the_count_into_a_label(coded):
    with pytest.raises(FormulaError, match="the data have 4 levels, but the rows in use have few"):
        params("C(k, contr.treatment(4))", coded.assign(w=coded.w.mask(coded.k == 2)))


def test_a_file_of_format_three_keeps_its_base_level(coded):
    expected = params("C(k, Treatment(4))", coded)
    loaded = load(TESTS / "storage" / "format-3" / "contrasts.gel")
    assert_close(loaded.params, expected)
    assert list(loaded.params.index[2:]) == [f"C(k, contr.treatment(4))[T.{k}]" for k in (1, 2, 3)]
