"""A row is dropped when a value that the model needs is missing, and only then."""

import numpy as np
import pandas as pd  # noqa: F401 (a formula uses it)
import pytest

from gelresid import DataError, GELModel
from tests.compare import assert_close, assert_regression


@pytest.fixture
def data(mixed):
    return mixed.assign(
        w=mixed.w.mask(mixed.index % 10 == 3), g=mixed.g.mask(mixed.index % 50 == 0)
    )


def zeroed(values):
    return values.fillna(0)


def positive_part(values):
    return np.where(values > 0, values, 0)


@pytest.mark.parametrize(
    ("term", "meant"),
    [
        ("I(w.fillna(0))", lambda d: d.w.fillna(0)),
        ("I(log(w^2).fillna(z))", lambda d: np.log(d.w**2).fillna(d.z)),
        ("I(w.fillna(w.mean()))", lambda d: d.w.fillna(d.w.mean())),
        ("ifelse(is.na(w), median(w, na.rm=TRUE), w)", lambda d: d.w.fillna(d.w.median())),
        ("np.where(np.isnan(w), 0, w > 0)", lambda d: d.w > 0),
        ("ifelse(!is.na(w), scale(w), 0)", lambda d: (d.w - d.w.mean()).fillna(0)),
        ("ifelse(b, w, 0)", lambda d: d.w.where(d.b, 0)),
        ("is.na(w)", lambda d: d.w.isna()),
        ("pd.notna(g)", lambda d: d.g.notna()),
        ("I(g.fillna('none') == 'none')", lambda d: d.g.isna()),
        ("np.nan_to_num(w)", lambda d: d.w.fillna(0)),
        ("zeroed(w)", lambda d: d.w.fillna(0)),
        ("I(b & w > 0)", lambda d: (1.0 * (d.b & (d.w > 0))).mask(d.b & d.w.isna())),
        ("I(b | w > 0)", lambda d: (1.0 * (d.b | (d.w > 0))).mask(~d.b & d.w.isna())),
        ("I(z - mean(w, na.rm=TRUE))", lambda d: d.z),
    ],
)
def test_filled_rows_are_kept(data, term, meant):
    result = GELModel(f"y ~ x + {term}", data).fit()
    assert_regression(result, data.y, data.x, meant(data))
    assert_close(result.predict(data[:40]).dropna(), result.fittedvalues.loc[:39])


@pytest.mark.parametrize(
    ("term", "meant"),
    [
        ("I(w > 0)", lambda d: d.w > 0),
        ("I(!(w > 0))", lambda d: d.w <= 0),
        ("ifelse(w > 0, 1, 0)", lambda d: d.w > 0),
        ("I(sign(w) %in% 1)", lambda d: d.w > 0),
        ("I(w.between(0, 9))", lambda d: d.w > 0),
        ("positive_part(w)", lambda d: d.w.clip(0)),
        ("positive_part(w^2)", lambda d: d.w**2),
        ("I(w.fillna(0) + w)", lambda d: d.w),
    ],
)
def test_missing_value_is_never_taken_for_false(data, term, meant):
    result = GELModel(f"y ~ {term}", data).fit()
    assert_regression(result, data.y.mask(data.w.isna()), meant(data))
    assert result.predict(data).isna().equals(data.w.isna())


def test_filling_from_neighbours_sees_the_dropped_rows(data):
    data.loc[[2, 12], "y"] = np.nan
    assert_regression(GELModel("y ~ I(w.ffill())", data).fit(), data.y, data.w.ffill())


def test_literal_na_drops_a_row(mixed):
    assert_regression(
        GELModel("y ~ ifelse(k == 0, NA, x)", mixed).fit(), mixed.y, mixed.x.mask(mixed.k == 0)
    )


def test_filled_variable_beside_parameters(data):
    result = GELModel("y ~ a + c*w.fillna(0)", data, params={"a": 0, "c": 0}).fit()
    assert_regression(result, data.y, data.w.fillna(0))


def test_only_rows_that_are_lost_are_counted(data):
    with pytest.raises(DataError, match=f"'w' in {(data.b & data.w.isna()).sum()} rows"):
        GELModel("y ~ ifelse(b, w, 0)", data, missing="raise")
    assert GELModel("y ~ I(w.fillna(0))", data, missing="raise").fit().nobs == len(data)
