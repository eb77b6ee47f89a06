"""When lags lose rows because of what one period was taken to be, the message says what it was."""

import numpy as np
import pandas as pd
import pytest

from gelresid import DataError, DataWarning, GELModel

FIRM, STEP = np.divmod(np.arange(240), 6)
START = pd.Timestamp("2000-06-30")


def model(periods, formula="y ~ lag(x)", keep=slice(None), **options):
    y, x = np.random.default_rng(0).normal(size=(2, 240))
    data = pd.DataFrame({"y": y, "x": x, "firm": FIRM, "t": periods})
    return GELModel(formula, data[keep], panel=("firm", "t"), **options)


@pytest.mark.parametrize(
    ("convert", "period"),
    [
        (lambda k: k, "1"),
        (lambda k: pd.date_range(START, periods=12, freq="6ME")[k], "6 months"),
        (lambda k: START + pd.to_timedelta(2 * k, "h"), "2 hours"),
        (lambda k: pd.to_timedelta(90 * k, "s"), "90 seconds"),
        (lambda k: pd.Categorical.from_codes(k, list("abcdefghijkl"), True), "1 level"),
    ],
)
def test_units_on_alternate_periods(convert, period):
    with pytest.raises(DataError, match=f"taken to be {period}, but many rows lie 2 periods after"):
        model(convert(2 * STEP + FIRM % 2))


def test_some_units_on_a_longer_step():
    with pytest.warns(DataWarning, match="taken to be 1, but .* 2 periods .* the same 'firm'"):
        result = model(np.where(FIRM < 10, 2 * STEP + FIRM % 2, STEP)).fit()
    assert result.nobs == 30 * 5


def test_lag_longer_than_the_data():
    with pytest.raises(DataError, match=r"No rows are left.*taken to be 5\. .*length of the lags"):
        model(1990 + 5 * STEP, "y ~ lag(x, 10)")


@pytest.mark.parametrize("seed", range(5))
def test_rows_missing_by_chance_get_no_warning(seed):
    kept = np.random.default_rng(seed).random(240) < 0.5
    assert model(STEP, keep=kept).fit().nobs == (kept[1:] & kept[:-1] & (STEP[1:] > 0)).sum()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ lag(x)", {}),
        ("y ~ lag(x)", {"absorb": "firm"}),
        ("y ~ x | gmm(x, 1:2)", {"dynamic": "difference"}),
    ],
)
def test_one_stray_period_leaves_too_few_rows(formula, options):
    with pytest.raises(DataError, match="taken to be 1, but many rows lie 2 periods after"):
        model(2 * STEP + (np.arange(240) == 3), formula, **options)


def test_dynamic_panel_with_no_lag_in_its_formula():
    with pytest.warns(DataWarning, match="taken to be 1, but many rows"):
        model(
            np.where(FIRM < 10, 2 * STEP + FIRM % 2, STEP), "y ~ x | gmm(x, 1:1)", dynamic="system"
        )
