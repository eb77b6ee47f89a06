"""The same data give the same fit, whichever library and type hold them."""

import datetime
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from gelresid import DataError, DataWarning, GELModel, load
from tests.compare import assert_close, assert_regression, assert_same_fit
from tests.data.containers import KINDS, OTHERS, PLACE, SIZES, ZONE, in_pandas, with_pandas

Y, X = OTHERS["y"], OTHERS["x"]
KNOWN = np.where(np.isnan(PLACE), np.nan, 1.0)


def holders(*kinds):
    pairs = [(kind, holder) for kind in kinds or KINDS for holder in KINDS[kind].holders]
    return pytest.mark.parametrize(("kind", "holder"), pairs)


def column_of(data):
    if isinstance(data, pd.DataFrame) and "v" not in data:
        return data.index
    return (data.collect() if isinstance(data, pl.LazyFrame) else data)["v"]


@pytest.mark.slow_except("^(long integers|text|ordered numbers|zoned-datetime)")
@holders()
def test_comparisons_go_by_value(kind, holder, tmp_path):
    data, third = KINDS[kind].frame(holder), KINDS[kind].third
    terms = f"I(v > {third}) + I(v == {third}) + I(x*v.between({third}, {third}))"
    terms += f" + I(x^2*(v %in% c({third}))) + I(x^3*np.isin(v, [{third}]))"
    result = GELModel(f"y ~ {terms}", data).fit()
    assert_regression(result, Y * KNOWN, PLACE > 2, *((PLACE == 2) * X**k for k in range(4)))
    result.save(tmp_path / "fit.gel")
    assert_same_fit(load(tmp_path / "fit.gel"), result)


@pytest.mark.slow_except("^(integers|text|ordered labels|dates)")
@holders()
def test_factor_has_the_same_levels_and_reads_the_other_types(kind, holder):
    data, plain = KINDS[kind].frame(holder), KINDS[kind].frame()
    found, expected = (GELModel("y ~ C(v)", frame).fit() for frame in (data, plain))
    assert list(found.params.index) == list(expected.params.index)
    means = pd.Series(Y).groupby(PLACE).mean()
    assert_close(found.params, [means[0], *(means.iloc[1:] - means[0])])
    for result, new in ((found, plain), (expected, data)):
        assert_allclose(result.predict(new), means.reindex(PLACE))


@pytest.mark.slow_except("^(integers|text|dates)")
@holders()
def test_clusters_and_absorbed_effects(kind, holder):
    data, plain = KINDS[kind].frame(holder), with_pandas(PLACE)
    expected = GELModel("y ~ x", plain, absorb="v", groups="v").fit()
    for groups in ("v", column_of(data)):
        assert_same_fit(GELModel("y ~ x", data, absorb="v", groups=groups).fit(), expected)


@holders("integers", "decimals", "singles", "halves")
def test_numbers_as_regressor_and_weights(kind, holder):
    data, doubles = KINDS[kind].frame(holder), KINDS[kind].frame().astype(float)
    expected = GELModel("y ~ v", doubles, weights="v").fit()
    for weights in ("v", column_of(data)):
        assert_same_fit(GELModel("y ~ v", data, weights=weights).fit(), expected, 1e-10)


@holders(
    "ordered labels", "ordered dates", "dates", "time stamps", "zoned", "durations", "quarters"
)
def test_lags_go_by_period(kind, holder):
    result = GELModel("y ~ lag(x)", KINDS[kind].frame(holder), panel=("id", "v")).fit()
    assert_regression(result, Y * KNOWN, pd.Series(X * KNOWN).groupby(OTHERS["id"]).shift())
    assert_close(result.predict(KINDS[kind].frame()).dropna(), result.fittedvalues)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda v: with_pandas(pd.array(v, "boolean")),
        lambda v: in_pandas(pa.array(v)),
        lambda v: pa.table(OTHERS | {"v": v}),
        lambda v: pl.DataFrame(OTHERS | {"v": v}),
    ],
)
def test_truth_values_with_gaps_and_nothing_but_gaps(wrap):
    result = GELModel("y ~ C(v)", wrap([None if np.isnan(p) else bool(p > 2) for p in PLACE])).fit()
    assert list(result.params.index) == ["Intercept", "C(v)[T.True]"]
    assert_regression(result, Y * KNOWN, PLACE > 2)
    with pytest.raises(DataError, match="'v' in 72 rows"):
        GELModel("y ~ v", wrap([None] * 72))


@pytest.mark.parametrize("wrap", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("nest", [lambda k: [k, 1], lambda k: {"state": k, "year": 1}])
def test_lists_and_records_are_labels(wrap, nest):
    data = wrap(OTHERS | {"v": [None if np.isnan(p) else nest(int(p)) for p in PLACE]})
    expected = GELModel("y ~ x", with_pandas(PLACE), groups="v").fit()
    assert_same_fit(GELModel("y ~ x", data, groups="v").fit(), expected)
    assert GELModel("y ~ v", data).exog_names[1] == f"v[T.{nest(1)}]"


@holders("integers")
def test_integers_with_gaps_stay_integers(kind, holder):
    result = GELModel("y ~ I(v.astype(str) == '3')", KINDS[kind].frame(holder)).fit()
    assert_regression(result, Y * KNOWN, PLACE == 2)


def chunks(*levels):
    """Give an ordered dictionary whose chunks each cycle through levels of their own."""
    codes = [np.arange(72 // len(levels)) % len(own) for own in levels]
    parts = map(pa.DictionaryArray.from_arrays, codes, map(pa.array, levels))
    return pa.chunked_array(
        [pa.DictionaryArray.from_arrays(p.indices, p.dictionary, ordered=True) for p in parts]
    )


@pytest.mark.parametrize("wrap", [in_pandas, lambda array: pa.table(OTHERS | {"v": array})])
def test_chunks_with_levels_of_their_own(wrap):
    array = chunks(["low", "high"], ["low", "mid", None, "high", "mid"])
    labels = pd.Series(array.to_pylist())
    result = GELModel("y ~ I(v >= 'mid')", wrap(array)).fit()
    assert_regression(result, np.where(labels.isna(), np.nan, Y), labels != "low")
    with pytest.raises(DataError, match="levels of 'v' have no order"):
        GELModel("y ~ I(v >= 'mid')", wrap(chunks(["low", "high"], ["low", "mid"])))


def test_model_has_its_own_codes():
    codes = (np.arange(72) % 6).astype(np.int8)
    result = GELModel("y ~ x", in_pandas(pa.DictionaryArray.from_arrays(codes, SIZES))).fit()
    codes[:] = 0
    assert result.expectation("v == 'none'").value == pytest.approx(1 / 6)


def test_arrow_table_keeps_the_index_that_pandas_gave_it():
    for index in (pd.RangeIndex(5, 77), pd.date_range("2020", periods=72, tz=ZONE, name="t")):
        table = pa.Table.from_pandas(pd.DataFrame(OTHERS, index))
        assert GELModel("y ~ x", table).fit().resid.index.equals(index)


@pytest.mark.parametrize("vector", [pl.Series, pa.array])
def test_variables_and_functions_of_the_users(vector):
    own, wanted = vector(X), vector(["a", "c"])  # noqa: F841

    def squared(values):
        return vector(np.asarray(values) ** 2)

    result = GELModel("y ~ own + squared(x) + I(v %in% wanted)", KINDS["text"].frame()).fit()
    assert_regression(result, Y * KNOWN, X, X**2, np.isin(PLACE, (0, 2)))


def elapsed(dates):
    return (dates - pd.Timestamp("2020-01-01")).dt.days


@pytest.mark.parametrize(
    ("kind", "holder"),
    [("dates", "object"), ("dates", "date32[day] pandas"), ("time stamps", "polars Date")],
)
def test_dates_can_be_used_as_time_stamps(kind, holder):
    formula = "y ~ elapsed(v) + I(v.dt.day_name() == 'Wednesday')"
    days = pd.Series([0, 31, 60, 91, 121, 152]).reindex(PLACE)
    assert_regression(GELModel(formula, KINDS[kind].frame(holder)).fit(), Y, days, days % 7 == 0)


@pytest.mark.parametrize(
    "start", [datetime.date(2020, 3, 1), pd.Timestamp("2020-02-29 15:00", tz="UTC")]
)
def test_date_without_a_zone_is_read_on_the_columns_clock(start):
    result = GELModel("y ~ I(v >= start) + I(v == start)", KINDS["zoned"].frame()).fit()
    assert_regression(result, Y * KNOWN, PLACE >= 2, PLACE == 2)


def test_new_rows_in_another_zone():
    data = KINDS["zoned"].frame()
    result = GELModel("y ~ lag(x) + I(v.dt.month)", data, panel=("id", "v")).fit()
    new = pl.from_pandas(data.assign(v=data.v.dt.tz_convert("America/New_York")))
    assert_close(result.predict(new).dropna(), result.fittedvalues)
    unzoned = GELModel("y ~ C(v)", KINDS["time stamps"].frame()).fit()
    with pytest.warns(DataWarning, match="zone Asia/Tokyo, but in the fit it had none"):
        assert_close(unzoned.predict(data).dropna(), unzoned.fittedvalues)


@pytest.mark.parametrize("fitted", ["dates", "time stamps"])
@pytest.mark.parametrize("new", ["dates", "time stamps"])
def test_categorical_of_dates_meets_plain_ones(fitted, new):
    data = KINDS[fitted].frame().astype({"v": "category"})
    result = GELModel("y ~ I(x*(v > '2020-02-15')) + v", data).fit()
    assert_regression(result, Y * KNOWN, X * (PLACE > 1), *(k == PLACE for k in range(1, 6)))
    assert_close(result.predict(KINDS[new].frame()).dropna(), result.fittedvalues)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("zoned == stamp", "One side has a time zone and the other has none"),
        ("stamp == text", "column of dates and the other a column of text"),
        ("clock > '9'", "'9' is not a time of day"),
    ],
)
def test_times_that_cannot_be_compared(condition, message):
    zoned, stamp, clock = (KINDS[k].frame().v for k in ("zoned", "time stamps", "times of day"))
    data = OTHERS | {"zoned": zoned, "stamp": stamp, "clock": clock, "text": stamp.astype(str)}
    with pytest.raises(DataError, match=message):
        GELModel(f"y ~ I(x + ({condition}))", data)


def test_gap_in_an_index_that_arrow_holds():
    days = pd.date_range("2020", periods=73).delete(30).astype("timestamp[s][pyarrow]")
    with pytest.warns(DataWarning, match="in 1 row .* gap or a break in the index"):
        GELModel("y ~ lag(x)", pd.DataFrame(OTHERS, days))


def mean(params, data):
    return np.asarray(data["y"]) - params[0]


@pytest.mark.parametrize("holder", ["dictionary pandas", "dictionary index"])
def test_moment_function_keeps_the_order_in_a_file(holder, tmp_path):
    data = KINDS["ordered labels"].frame(holder)[~np.isnan(PLACE)]
    GELModel.from_moments(mean, data, {"m": 0}).fit().save(tmp_path / "fit.gel")
    share = load(tmp_path / "fit.gel", {"moments": mean}).expectation("v > 'mid'").value
    assert share == pytest.approx(np.mean(PLACE[~np.isnan(PLACE)] > 2))


def test_moment_function_has_its_own_polars_frame():
    y = Y.copy()
    model = GELModel.from_moments(mean, pl.DataFrame({"y": y}), {"m": 0})
    y += 5
    assert model.fit().params["m"] == pytest.approx(Y.mean())


WITHOUT_ARROW = """
import sys
sys.modules["pyarrow"] = None
import numpy as np, polars as pl, gelresid
hours = pl.Series(np.arange(48) * 3_600_000).cast(pl.Datetime("ms", "Asia/Tokyo"))
sizes = pl.Series(["low", "high"] * 24, dtype=pl.Enum(["low", "high"]))
data = pl.DataFrame({"y": np.sin(np.arange(48)), "t": hours, "s": sizes, "k": [None, *range(47)]})
result = gelresid.GELModel("y ~ k", data, time="t").fit()
result.save(sys.argv[1])
again = gelresid.load(sys.argv[1])
print(*(again.expectation(text).value for text in ("t < '1970-01-02'", "s > 'low'")))
"""


@pytest.mark.slow
def test_polars_needs_no_arrow(tmp_path):
    command = [sys.executable, "-c", WITHOUT_ARROW, tmp_path / "fit.gel"]
    shares = subprocess.check_output(command, text=True, cwd=Path(__file__).parents[2]).split()
    assert_close(list(map(float, shares)), [14 / 47, 24 / 47])


@pytest.mark.parametrize(
    "wrap",
    [
        pa.table,
        pa.record_batch,
        lambda d: pl.LazyFrame(d).with_columns(unused=pl.lit(1, pl.Int128)),
        lambda d: pd.DataFrame(d).to_records(),
        lambda d: {name: values.tolist() for name, values in d.items()},
        lambda d: {name: pl.Series(values) for name, values in d.items()},
        lambda d: {name: pa.array(values) for name, values in d.items()},
    ],
)
def test_moments_that_depend_on_the_units_have_the_formulas_errors(wrap):
    x, noise = np.random.default_rng(0).normal(size=(2, 200))
    data, starts = {"x": x + 3, "y": np.exp(0.3 * (x + 3 + noise))}, {"p": 0.1, "a": 0.1, "b": 0.3}

    def moments(params, data):
        data = data.collect() if isinstance(data, pl.LazyFrame) else data
        (p, a, b), x, y = params, np.asarray(data["x"]), np.asarray(data["y"])
        return ((y**p - 1) / p - a - b * x)[:, None] * np.vander(x, 5)

    expected = GELModel("boxcox(y, p) ~ a + b*x | poly(x, 4)", data, params=starts).fit()
    assert_same_fit(GELModel.from_moments(moments, wrap(data), starts).fit(), expected, 1e-4)


@pytest.mark.parametrize(
    ("kind", "holder"),
    [(kind, name) for kind in KINDS for name in KINDS[kind].holders if name.startswith("polars ")],
)
def test_moment_function_gets_its_polars_types_back(kind, holder, tmp_path):
    data, seen = KINDS[kind].frame(holder), []

    def moments(params, data):
        seen.append(data["v"])
        return mean(params, data)

    GELModel.from_moments(moments, data, {"m": 0}).fit().save(tmp_path / "fit.gel")
    seen.clear()
    load(tmp_path / "fit.gel", {"moments": moments})
    assert seen[0].to_list() == data["v"].to_list()
    # Python's objects do not say how wide they were.
    assert seen[0].dtype == data["v"].dtype or "128" in holder or "Decimal" in holder


def test_smoothing_sees_a_gap_in_an_index_that_arrow_holds():
    days = pd.date_range("2020", periods=73).delete(30).astype("timestamp[s][pyarrow]")
    with pytest.warns(DataWarning, match="the index has 1 gap"):
        GELModel("y ~ x", pd.DataFrame(OTHERS, days), smooth=2)
