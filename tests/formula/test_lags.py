"""Lags, leads and differences, against pandas' shifts on a full grid of units and periods."""

import numpy as np
import pandas as pd
import pytest

from gelresid import DataError, DataWarning, GELError, GELModel, IdentificationWarning
from tests.compare import (
    assert_close,
    assert_regression,
    assert_same_distributions,
    assert_same_fit,
)
from tests.samples import IV, mixed_sample, serial_sample

PANEL = ("firm", "year")


@pytest.fixture
def firms():
    """Give an unbalanced panel with gaps, in no order."""
    data = mixed_sample(n=400).assign(firm=np.arange(400) // 10, year=1990 + np.arange(400) % 10)
    return data.sample(frac=0.85, random_state=0)


def earlier(data, values, periods=1):
    by_place = dict(zip(zip(data.firm, data.year, strict=True), values, strict=True))
    return np.array(
        [by_place.get(p, np.nan) for p in zip(data.firm, data.year - periods, strict=True)]
    )


@pytest.mark.parametrize(
    ("terms", "meant"),
    [
        ("lag(exp(w)) + lead(x, 2)", lambda d: [np.exp(d.w).shift(), d.x.shift(-2)]),
        ("diff(w) + diff(x, 2)", lambda d: [d.w.diff(), d.x.diff(2)]),
        (
            "diff(w, differences=2) + lag(diff(x), k=2)",
            lambda d: [d.w.diff().diff(), d.x.diff().shift(2)],
        ),
        ("lag(x, 0:2)", lambda d: [d.x, d.x.shift(), d.x.shift(2)]),
        (
            "lag(g == 'west') + lag(scale(w))",
            lambda d: [(1.0 * (d.g == "west")).shift(), d.w.shift()],
        ),
        ("lag(poly(x, 2))", lambda d: [d.x.shift(), d.x.shift() ** 2]),
        ("lag(C(k))", lambda d: [(1.0 * (d.k == j)).shift() for j in (1, 2, 3)]),
        ("I(w*lag(x - mean(x)))", lambda d: [d.w * (d.x - d.x.mean()).shift()]),
        ("I(lag(x).fillna(0))", lambda d: [d.x.shift().fillna(0)]),
    ],
)
def test_by_row(mixed, terms, meant):
    mixed.loc[[20, 21, 90], "y"], mixed.loc[50, "x"] = np.nan, np.nan
    result = GELModel(f"y ~ {terms}", mixed).fit()
    assert_regression(result, mixed.y, *meant(mixed))
    assert_close(result.predict(mixed)[result.resid.index], result.fittedvalues)


PERIODS = {
    "years": lambda t: t,
    "every five": lambda t: 5 * t,
    "months as decimals": lambda t: (t / 12).round(2),
    "categorical": lambda t: t.astype("category"),
    "ordered labels": lambda t: pd.Categorical(
        "wave " + (3000 - t).astype(str), [f"wave {3000 - y}" for y in range(1990, 2000)], True
    ),
    "year ends": lambda t: pd.to_datetime(t.astype(str) + "-12-31"),
    "month ends": lambda t: pd.date_range("2020-01", periods=10, freq="ME")[t - 1990],
    "working month ends": lambda t: pd.date_range("2020-01", periods=10, freq="BME")[t - 1990],
    "quarters": lambda t: pd.period_range("2020-01", periods=10, freq="Q")[t - 1990],
    "weeks": lambda t: pd.date_range("2020-01", periods=10, freq="W")[t - 1990].date,
    "working days": lambda t: pd.bdate_range("2020-01", periods=10)[t - 1990],
    "days across summer time": lambda t: pd.date_range("2020-03-25", periods=10, tz="Europe/Paris")[
        t - 1990
    ],
    "hours": lambda t: pd.date_range("2020-03-28 22:00", periods=10, freq="h", tz="Europe/Paris")[
        t - 1990
    ],
}


@pytest.mark.parametrize("kind", PERIODS)
@pytest.mark.parametrize("indexed", [False, True])
def test_by_unit_and_period(firms, kind, indexed):
    data = firms.assign(year=PERIODS[kind](firms.year))
    data = data.set_index(list(PANEL)) if indexed else data
    result = GELModel("y ~ lag(x^2) + lead(w, 2) + diff(z)", data, panel=PANEL).fit()
    expected = (
        earlier(firms, firms.x**2),
        earlier(firms, firms.w, -2),
        firms.z - earlier(firms, firms.z),
    )
    assert_regression(result, firms.y, *expected)
    assert_close(result.predict(data[::-1])[result.resid.index], result.fittedvalues)


def test_new_rows_keep_the_fitted_spacing(firms):
    result = GELModel("y ~ lag(x)", firms, panel=PANEL).fit()
    assert result.predict(firms[firms.year % 2 == 0]).isna().all()


def test_lag_of_parameters(firms):
    data = firms.assign(y1=earlier(firms, firms.y), x1=earlier(firms, firms.x))
    params, moments = {"a": 0.5, "c": 0.5, "rho": 0.1}, "x + x1 + y1"
    expected = GELModel(f"y ~ a + c*x + rho*(y1 - a - c*x1) | {moments}", data, params=params).fit()
    named = GELModel(
        f"y ~ a + c*x + rho*lag(y - a - c*x) | {moments}", data, params=params, panel=PANEL
    )
    index = "linear(x, name='m')"
    shared = GELModel(
        f"y ~ {index} + rho*lag(y - {index}) | {moments}", data, params={"rho": 0.1}, panel=PANEL
    )
    for found in (named.fit(), shared.fit()):
        assert_same_fit(found, expected)
        assert_close(found.params_bias, expected.params_bias, 1e-6)
        assert_close(found.predict(data).dropna(), expected.fittedvalues)


def test_lag_of_the_residual(mixed):
    # With x1 a column of its own, its origin can move apart from that of x, and the plain averages
    # are corrected for that. The implied ones need no correction.
    found = GELModel("y ~ x", mixed, extra_moments=["resid*lag(resid)"]).fit(cov_type="implied")
    data, extra = mixed.assign(y1=mixed.y.shift(), x1=mixed.x.shift()), ["resid*(y1 - a - c*x1)"]
    assert_same_fit(
        found,
        GELModel("y ~ a + c*x", data, params={"a": 1, "c": 1}, extra_moments=extra).fit(
            cov_type="implied"
        ),
    )


@pytest.mark.parametrize("options", [{"smooth": "auto"}, {"smooth": 3, "weights": "w"}])
def test_smoothing_follows_time(options):
    data = serial_sample(0, 200).assign(t=np.arange(200), w=np.resize([1.0, 2, 3], 200))
    expected = GELModel(IV, data, **options).fit()
    found = GELModel(IV, data.sample(frac=1, random_state=0), time="t", **options).fit()
    assert_same_fit(found, expected)
    assert_same_distributions(found, expected)
    assert_close(found.implied_probs.sort_index(), expected.implied_probs)


DAYS = pd.date_range("2020", periods=301)


@pytest.mark.parametrize("term", ["log(lag(k + 1))", "lead(x)", "diff(x)"])
@pytest.mark.parametrize(
    ("index", "groups", "cause"),
    [
        (None, np.arange(300) // 10, "another cluster of 'groups'"),
        (pd.MultiIndex.from_product([range(30), range(10)], names=PANEL), None, "level 'firm'"),
        (
            pd.MultiIndex.from_product([range(10), range(30)], names=PANEL[::-1]),
            None,
            "index level",
        ),
        (pd.Index(np.arange(300) // 10, name="firm"), None, "level 'firm'"),
        (DAYS.delete(100), None, "in 1 row .* gap or a break in the index"),
        (DAYS[:0:-1], None, "break in the index"),
    ],
)
def test_lag_that_crosses_is_noticed(mixed, term, index, groups, cause):
    data = mixed if index is None else mixed.set_axis(index)
    with pytest.warns(DataWarning, match=f"{cause}.*panel=.*time="):
        GELModel(f"y ~ {term}", data, groups=groups)


@pytest.mark.parametrize(
    "index",
    [DAYS[1:], pd.bdate_range("2020", periods=300), pd.period_range("2000", periods=300, freq="Q")],
)
def test_unbroken_series_gets_no_warning(mixed, index):
    assert GELModel("y ~ lag(x)", mixed.set_axis(index)).fit().nobs == 299


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda d: pd.concat([d, d.head(2)]),
            {"panel": PANEL},
            r"has firm \d+ and year \d+; 2 rows",
        ),
        (lambda d: d, {"time": "year"}, r"More than one row.*panel=\(unit, period\)"),
        (lambda d: d.assign(year=np.sqrt(d.year - 1990)), {"panel": PANEL}, "not evenly spaced"),
        (
            lambda d: d.assign(year=d.year.astype(str)),
            {"panel": PANEL},
            "numbers, dates or an ordered",
        ),
        (
            lambda d: d.assign(year=202001 + d.year % 3 + 100 * (d.year // 3 - 663)),
            {"panel": PANEL},
            "dates written as digits",
        ),
        (lambda d: d, {"panel": ("firm", "yaer")}, "Did you mean 'year'"),
        (lambda d: d, {"panel": "firm"}, "two columns"),
        (lambda d: d, {"panel": PANEL, "time": "year"}, "not both"),
        (lambda d: d, {"panel": PANEL, "smooth": 2}, "cannot be combined with panel"),
    ],
)
def test_unusable_panels(firms, change, options, message):
    with pytest.raises(GELError, match=message):
        GELModel("y ~ lag(x)", change(firms), **options)


def test_prediction_needs_the_periods_only_for_lags(firms):
    assert GELModel("y ~ x", firms, panel=PANEL).fit().predict({"x": [1.0]}).notna().all()
    with pytest.raises(DataError, match="'firm' is not a column"):
        GELModel("y ~ lag(x)", firms, panel=PANEL).fit().predict({"x": [1.0, 2.0]})


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("lag(x, 1:2) - lag(x)", ["lag(x, 2)"]),
        ("lag(x, 0:1) - x", ["lag(x, 1)"]),
        ("lead(x) + lag(x, -1)", ["lead(x)"]),
    ],
)
def test_spellings_of_a_lag_are_one_term(mixed, terms, names):
    assert GELModel(f"y ~ 0 + {terms}", mixed).exog_names == names


@pytest.mark.parametrize("parts", ["lag(x) ~ lag(x, 1:2)", "x ~ lag(x, 0:1)"])
def test_lag_that_instruments_itself_is_named(mixed, parts):
    with pytest.warns(IdentificationWarning, match="declared endogenous"):
        GELModel(f"y ~ 1 | {parts}", mixed)


@pytest.mark.parametrize(
    ("terms", "panel"),
    [
        ("cumsum(x)", PANEL),
        ("lag(cumsum(x))", PANEL),
        ("I(x.shift(1).fillna(0))", PANEL),
        ("I(x.groupby(firm).transform('first')) + lag(w)", None),
        ("I(x/x[0]) + lag(w)", None),
    ],
)
def test_term_that_goes_by_row_order_is_noticed(firms, terms, panel):
    with pytest.warns(DataWarning, match="goes by the order of the rows"):
        GELModel(f"y ~ {terms}", firms, panel=panel)


@pytest.mark.parametrize(
    "periods",
    [
        1950 + np.arange(300) // 4 + (np.arange(300) % 4 + 1) / 10,
        100 * (np.arange(300) // 12) + np.arange(300) % 12 + 1,
        pd.bdate_range("2020", periods=300, freq="C", weekmask="Mon Tue Wed Thu Fri Sat"),
    ],
)
def test_gaps_that_come_from_the_spelling_of_periods_are_noticed(mixed, periods):
    with pytest.warns(DataWarning, match="One period of 't' is taken to be.*number the periods"):
        GELModel("y ~ lag(x)", mixed.assign(t=periods), time="t")


@pytest.mark.parametrize(
    "terms",
    ["I((x - mean(x))^2) + lag((x - mean(x))^2)", "lag((x - mean(x))^2) + I((x - mean(x))^2)"],
)
def test_lagged_statistic_is_learnt_apart_in_any_order(mixed, terms):
    mixed.loc[0, "x"] = 9.0
    now, before = (mixed.x - mixed.x[1:].mean()) ** 2, (mixed.x - mixed.x.mean()).shift() ** 2
    assert_regression(GELModel(f"y ~ {terms}", mixed).fit(), mixed.y, now, before)
