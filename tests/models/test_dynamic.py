"""Dynamic panels: plm's and xtabond2's numbers, gaps, subsets and bad input."""

import numpy as np
import pandas as pd
import pytest

from gelresid import (
    DataError,
    DataWarning,
    FormulaError,
    GELModel,
    IdentificationError,
    IdentificationWarning,
    InputError,
    UnsupportedError,
    datasets,
)
from tests.compare import assert_close, assert_reopens, assert_same_fit
from tests.samples import METHODS, dynamic_sample

EXOGENOUS = "lag(w, 0:1) + k + lag(ys, 0:1) + C(year)"
SMALL = "y ~ lag(y) + x | gmm(y, 2:3) + x"


def firms(dynamic, lags):
    data = datasets.load("employment").sample(frac=1, random_state=0)
    data[["n", "w", "k", "ys"]] = np.log(data[["emp", "wage", "capital", "output"]])
    formula = f"n ~ lag(n, 1:2) + {EXOGENOUS} | gmm(n, {lags}) + {EXOGENOUS}"
    if dynamic == "system":
        listed = " + ".join(f"gmm({name}, {lags})" for name in "nwk")
        formula = f"n ~ lag(n, 1) + lag(w, 0:1) + lag(k, 0:1) + C(year) | {listed} + C(year)"
    return GELModel(formula, data, panel=("firm", "year"), dynamic=dynamic)


def small(data, dynamic="difference", formula=SMALL, **options):
    return GELModel(formula, data, panel=("id", "t"), dynamic=dynamic, **options)


@pytest.mark.filterwarnings("ignore:113 moments are too many")
@pytest.mark.parametrize(
    ("dynamic", "lags", "method", "moments", "expected"),
    [
        ("difference", "2:99", "gmm", 38, [0.4741506, 0.18539845, 30.112467]),
        ("difference", "2:4", "gmm", 28, [0.03313166, 0.24297041, 15.4708]),
        ("difference", "2:4", "el", 28, [-0.29096946, 0.12142055, 21.070978]),
        ("system", "2:99", "gmm", 113, [0.93221352, 0.026859376, 110.70089]),
        ("system", "2:4, collapse=TRUE", "gmm", 20, [0.91917782, 0.077915887, 9.0049141]),
        ("system", "2:4, collapse=TRUE", "el", 20, [0.87901043, 0.12986902, 5.7751241]),
    ],
)
def test_reference_numbers(dynamic, lags, method, moments, expected):
    result = firms(dynamic, lags).fit(method, cov_type="many" if method == "gmm" else "robust")
    found = [result.params["lag(n, 1)"], result.bse["lag(n, 1)"], result.overid_test().statistic]
    assert_close(found, expected, rtol=1e-6)
    assert result.k_moments == moments
    assert (result.nobs, len(result.params)) == (611 if dynamic == "difference" else 891, 13)


@pytest.mark.filterwarnings("ignore:113 moments are too many")
@pytest.mark.parametrize(
    ("dynamic", "lags", "expected", "digits"),
    [
        ("difference", "2:99", [-1.5384502, -0.27968292], 1e-6),
        ("difference", "2:4", [0.19241722, -0.4885348], 1e-6),
        ("system", "2:99", [-5.58, -0.225], 2e-3),
    ],
)
def test_serial_correlation(dynamic, lags, expected, digits):
    result = firms(dynamic, lags).fit("gmm")
    assert_close([result.serial_test(order).statistic for order in (1, 2)], expected, rtol=digits)


def test_random_starts_find_the_lowest_continuous_updating_minimum():
    result = firms("difference", "2:4").fit("cue", starts=20)
    found = [result.params["lag(n, 1)"], result.bse["lag(n, 1)"], result.overid_test().statistic]
    assert_close(found, [1.4691726, 0.23999877, 12.945945], rtol=1e-6)


def by_hand(data):
    """Write out the differences and instruments of SMALL, with zeros for lags that are absent."""
    wide = {name: data.pivot(index="id", columns="t", values=name) for name in "yx"}
    y, x = (wide[name].reindex(columns=range(-3, 6)) for name in "yx")
    parts = []
    for t in range(2, 6):
        lags = {f"z{t}_{k}": y[t - k].fillna(0) for k in (2, 3) if t >= k}
        changes = {"dy": y[t] - y[t - 1], "dl": y[t - 1] - y[t - 2], "dx": x[t] - x[t - 1]}
        parts.append(pd.DataFrame(changes | lags).dropna())
    rows = pd.concat(parts).fillna(0).reset_index()
    return GELModel(
        f"dy ~ 0 + dl + dx | 0 + dx + {' + '.join(rows.filter(like='z'))}", rows, groups="id"
    )


@pytest.mark.parametrize("method", METHODS[:-1])
def test_an_unbalanced_panel_with_gaps(method):
    data = dynamic_sample(0, 300).sample(frac=0.85, random_state=0)
    data.loc[data.index[:20], "x"] = np.nan
    assert_same_fit(small(data).fit(method), by_hand(data).fit(method))


def test_gmm_terms_work_without_dynamic():
    data = dynamic_sample(1, 300)
    formula = "diff(y) ~ 0 + diff(lag(y)) + diff(x) | 0 + gmm(y, 2:3) + diff(x)"
    assert_same_fit(
        GELModel(formula, data, panel=("id", "t"), groups="id").fit(), small(data).fit()
    )


@pytest.mark.parametrize("dynamic", ["difference", "system"])
def test_the_rest_of_a_result_works(dynamic, tmp_path):
    data = dynamic_sample(2, 300).assign(v=lambda d: 1 + d.id % 3)
    result = small(data, dynamic, weights="v").fit("gmm")
    assert_reopens(result, tmp_path)
    dated = data.assign(
        t=pd.to_datetime((2000 + data.t).astype(str), format="%Y"), y=data.y * 1e3, x=data.x * 1e3
    )
    assert_close(small(dated, dynamic, weights="v").fit("gmm").params["x"], result.params["x"])
    low, high = small(data, dynamic).fit().profile_conf_int("lag(y)").iloc[0]
    assert low < 0.5 < high
    assert result.serial_test(1).pvalue < 1e-6 < 0.01 < result.serial_test(2).pvalue
    whole = data.y if dynamic == "system" else data.groupby("id").y.diff()
    assert_close(result.fittedvalues + result.resid, whole[result.resid.index], atol=1e-12)
    with pytest.raises(UnsupportedError, match="not available for a dynamic panel model"):
        result.get_prediction()


@pytest.mark.parametrize("dynamic", ["difference", "system"])
def test_jackknife_refits_without_each_unit(dynamic):
    data, formula = dynamic_sample(3, 25), "y ~ lag(y) | gmm(y, 2:3, collapse=TRUE)"
    fits = [small(data[data.id != i], dynamic, formula).fit("gmm").params for i in range(25)]
    found = small(data, dynamic, formula).fit("gmm", cov_type="jackknife").bse
    assert_close(found, np.sqrt(24 * np.var(fits, axis=0)), rtol=1e-6)


def test_subsets_of_instruments():
    data = dynamic_sample(4, 400)
    formula = "y ~ lag(y) + x | gmm(y, 2:3) + gmm(x, 1:2, collapse=TRUE) + x"
    whole, fewer = small(data, formula=formula).fit(), small(data).fit()
    test = whole.overid_test(subset="gmm(x, 1:2, collapse=TRUE)")
    assert test.df == 2
    assert_close(test.statistic, whole.overid_test().statistic - fewer.overid_test().statistic)
    assert small(data, "system").fit().overid_test(subset="levels").df == 4


def test_the_density_says_what_it_describes():
    data = dynamic_sample(5, 300)
    assert small(data).fit().residual_density().label == "differenced residual"
    with pytest.warns(DataWarning, match="includes its unit's effect"):
        small(data, "system").fit().residual_density()


def test_too_many_moments():
    formula = "y ~ lag(y) | gmm(y, 2:99)"
    with pytest.warns(
        IdentificationWarning, match="10 moments are too many for 15 units.*collapse"
    ):
        small(dynamic_sample(6, 15), formula=formula)
    with pytest.raises(DataError, match="10 moments but only 9 units.*collapse"):
        small(dynamic_sample(6, 9), formula=formula)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        (SMALL, {"panel": None}, InputError, "needs panel="),
        (SMALL, {"dynamic": "levels"}, InputError, "dynamic must be one of"),
        (SMALL, {"absorb": "id + t"}, UnsupportedError, "absorbing 'id' would mix"),
        (SMALL, {"groups": "t"}, DataError, "groups must be the same in all the rows of a unit"),
        (SMALL, {"weights": "v"}, DataError, "weights must be the same"),
        (SMALL, {"freq_weights": "v"}, UnsupportedError, "cannot be repeated"),
        ("y ~ lag(y) + id | gmm(y, 2:3)", {}, IdentificationError, "Differencing removes 'id'"),
        ("y ~ lag(y, 5) | gmm(y, 2:3)", {}, DataError, "two periods running"),
        ("y ~ lag(y) + x | x", {}, IdentificationError, r"gmm\(y, 2:4\)"),
        ("y ~ gmm(y, 2:3)", {}, FormulaError, "can only be added to the instruments"),
        ("y ~ lag(y) | x:gmm(y, 2:3)", {}, FormulaError, "can only be added"),
        ("y ~ lag(y) | gmm(y)", {}, FormulaError, "takes a variable and its lags"),
        ("y ~ lag(y) | gmm(y, 1.5)", {}, FormulaError, "must be whole numbers"),
        ("y ~ x | gmm(y, 2)", {"dynamic": None, "panel": None}, FormulaError, "needs panel="),
    ],
)
def test_bad_input(formula, options, error, message):
    data = dynamic_sample(7, 50).assign(v=lambda d: 1 + d.t)
    with pytest.raises(error, match=message):
        GELModel(formula, data, **{"panel": ("id", "t"), "dynamic": "difference"} | options).fit()


def test_serial_test_needs_a_dynamic_panel_that_is_long_enough(result):
    with pytest.raises(UnsupportedError, match="for models fitted with dynamic="):
        result.serial_test()
    with pytest.raises(DataError, match="4 periods apart"):
        small(dynamic_sample(8, 200)).fit().serial_test(4)


@pytest.mark.parametrize(
    ("kind", "listed", "named"),
    [
        ("difference", "", "lag(y)"),
        ("difference", "| gmm(y, 1:3) + x", "gmm(y, 1:3)"),
        ("system", "| gmm(x, 0:1) + lag(y, 2)", "lag(y, 2)"),
        ("difference", "| lag(y, 2) + x", None),
        ("system", "| gmm(lag(y), 1:2) + x", None),
    ],
)
def test_an_outcome_that_is_no_valid_instrument_is_named(kind, listed, named, recwarn):
    GELModel(f"y ~ lag(y) + x {listed}", dynamic_sample(0, 100), panel=("id", "t"), dynamic=kind)
    found = [str(caught.message).split(" is correlated")[0] for caught in recwarn]
    assert found == [f"As an instrument, {named!r}"] * bool(named)


@pytest.mark.parametrize("dynamic", ["difference", "system"])
@pytest.mark.parametrize(
    ("lags", "advice"),
    [("lag(y, 2:99)", r"y, 2:99"), ("x + lag(y, 2) + lag(log(x^2), 1:5)", r"log\(x \*\* 2\), 1:5")],
)
def test_lags_written_as_in_pgmm_point_to_gmm(dynamic, lags, advice):
    data = dynamic_sample(0, 50)
    with pytest.raises(DataError, match=rf"^No unit has enough .{{,200}}write gmm\({advice}\)\.$"):
        GELModel(f"y ~ lag(y) + x | {lags}", data, panel=("id", "t"), dynamic=dynamic)


def test_the_deepest_plain_lag_that_leaves_a_difference_still_fits():
    formula, data = "y ~ lag(y) + x | lag(y, 2:4) + x", dynamic_sample(0, 200)
    assert GELModel(formula, data, panel=("id", "t"), dynamic="difference").fit("gmm").nobs == 200
