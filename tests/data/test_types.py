"""Columns keep their kind and levels, and comparisons that cannot be true are named."""

import decimal
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from gelresid import DataError, DataWarning, GELModel, UnsupportedError
from tests.compare import assert_close, assert_regression, assert_same_fit

SIZES = ["low", "mid", "high"]


@pytest.fixture
def data(mixed):
    return mixed.assign(
        union=pd.Categorical(np.where(mixed.b, "yes", "no")),
        size=pd.Categorical(np.resize(SIZES, 300), SIZES, ordered=True),
        code=pd.Categorical(mixed.k),
        when=pd.date_range("2020", periods=300),
    )


@pytest.mark.parametrize(
    ("condition", "column"),
    [
        ("union == 1", "union"), ("1 != union", "union"), ("union == TRUE", "union"),
        ("size > 1", "size"), ("union %in% c(0, 1)", "union"), ("union.isin([1])", "union"),
        ("g == 2", "g"), ("g == k", "g"), ("lag(g) == 1", r"lag\(g\)"), ("k == '2'", "k"),
        ("k %in% c(1, '2')", "k"), ("np.isin(k, ['2'])", "k"), ("b == 'True'", "b"),
        ("code == '2'", "code"), ("factor(k) == 'two'", r"factor\(k\)"), ("when > 2020", "when"),
    ],
)  # fmt: skip
def test_comparison_of_unlike_kinds_is_refused(data, condition, column):
    with pytest.raises(DataError, match=f"'{column}' holds .* never equal"):
        GELModel(f"y ~ I(w + x*({condition}))", data)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("g == 'West'", "'g' is never 'West'.*Did you mean 'west'"),
        ("union != 'Yes'", "'union' is never 'Yes'"),
        ("g %in% c('west', 'east')", "'g' is never 'east'"),
        ("k == 7", "'k' is never '7'"),
        ("code == 7", "'code' is never '7'"),
        ("b == 2", "'b' is never '2'"),
    ],
)
def test_level_that_does_not_occur_is_noticed(data, condition, message):
    with pytest.warns(DataWarning, match=message):
        result = GELModel(f"y ~ I(w + x*({condition}))", data).fit()
    assert "is never" in result.summary().notes[0]
    with pytest.warns(DataWarning, match=message):
        result.expectation(condition)


def test_order_needs_ordered_levels(data):
    with pytest.raises(DataError, match="'middle' is not a level of 'size'. Did you mean 'mid'"):
        GELModel("y ~ I(size >= 'middle')", data)
    with pytest.raises(DataError, match="levels of 'union' have no order"):
        GELModel("y ~ I(union > 'no')", data)
    ends = data[data["size"] != "mid"]
    assert_regression(GELModel("y ~ I(size >= 'mid')", ends).fit(), ends.y, ends["size"] == "high")


@pytest.mark.parametrize("label", ["", " ", ".", ".a"])
@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_blank_label_is_noticed(data, label, dtype):
    school = pd.Series([f"s{i % 30}" if i % 7 else label for i in range(300)], dtype=dtype)
    data = data.assign(school=school, t=range(300))
    for formula, options in [
        ("y ~ x", {"groups": "school"}),
        ("y ~ x", {"panel": ("school", "t")}),
        ("y ~ C(school)", {}),
        ("y ~ I(school == 's1')", {}),
    ]:
        with pytest.warns(DataWarning, match=f"'school' has the label {label!r} in 43 rows"):
            GELModel(formula, data, **options)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda array: pd.DataFrame(array.T, columns=list("yxw"), copy=False),
        lambda array: pd.DataFrame(dict(zip("yxw", array, strict=True)), copy=False),
        lambda array: dict(zip("yxw", array, strict=True)),
        lambda array: pa.table(dict(zip("yxw", array, strict=True))),
        lambda array: pa.table(dict(zip("yxw", array, strict=True))).to_pandas(
            types_mapper=pd.ArrowDtype
        ),
        lambda array: pl.DataFrame(dict(zip("yxw", array, strict=True))),
        lambda array: pd.DataFrame(
            {"y": array[0], "x": array[1]}, pd.Index(array[2], name="w", copy=False)
        ),
    ],
)
def test_model_has_its_own_copy(mixed, wrap):
    array = np.array(mixed[["y", "x", "w"]].T, order="C")
    result = GELModel("y ~ x", wrap(array)).fit()
    array += 5
    assert result.expectation("w").value == pytest.approx(mixed.w.mean())


@pytest.mark.parametrize(
    "convert",
    [
        lambda ids: ids,
        lambda ids: ids.astype("uint64"),
        lambda ids: ids.astype("Int64").mask(ids.index == 299),
        lambda ids: ids.astype("category"),
        lambda ids: ids.map(lambda value: decimal.Decimal(int(value))),
    ],
)
@pytest.mark.parametrize("term", ["C(firm)", "C(firm %% 10)", "C(lag(firm, 0))"])
def test_long_identifiers_stay_distinct(mixed, convert, term):
    data = mixed.assign(firm=convert(10**17 + mixed.k))
    if "%%" in term and data.firm.dtype == "category":
        with pytest.raises(DataError, match="Numbers are needed"):
            GELModel(f"y ~ {term}", data)
        return
    y = mixed.y.mask(data.firm.isna())
    assert_regression(GELModel(f"y ~ {term}", data).fit(), y, *(mixed.k == j for j in (1, 2, 3)))
    assert_regression(GELModel(f"y ~ I(firm == {10**17 + 1})", data).fit(), y, mixed.k == 1)


def test_long_identifiers_as_floats_are_refused(mixed):
    data = mixed.assign(firm=10**17 + mixed.k)
    with pytest.raises(DataError, match="lost digits"):
        GELModel("y ~ C(firm)", data).fit().predict(data.astype({"firm": float}))


def test_index_levels(mixed):
    data = mixed.assign(firm=np.arange(300) // 6, year=np.arange(300) % 6 + 1)
    formula, options = "y ~ x + year + g", {"groups": "firm", "weights": "year"}
    indexed = data.set_index(["firm", "year", "g"])
    found, expected = (GELModel(formula, frame, **options).fit() for frame in (indexed, data))
    assert_same_fit(found, expected)
    assert_close(found.predict(data), expected.predict(indexed))
    assert found.expectation("firm").value == pytest.approx(expected.expectation("firm").value)


@pytest.mark.parametrize(
    ("term", "fitted", "new"),
    [
        ("C(b)", {"b": int}, {}), ("C(b)", {}, {"b": int}), ("C(b):x", {}, {"b": str}),
        ("I(!b)", {}, {"b": float}), ("C(k)", {}, {"k": str}), ("code", {}, {"code": float}),
        ("k", {}, {"k": "category"}), ("C(k)", {"k": str}, {}), ("I(k == '2')", {"k": str}, {}),
        ("I(size >= 'mid')", {}, {"size": str}), ("as.numeric(size)", {}, {"size": str}),
        ("as.numeric(factor(g))", {}, {}), ("I(size.cat.codes)", {}, {"size": object}),
        ("I(g > 'p')", {}, {"g": pd.CategoricalDtype(["west", "south", "north"], ordered=True)}),
        ("I(when > '2020-01-03')", {}, {"when": str}),
        ("relevel(g, 'west')", {}, {"g": "category"}),
    ],
)  # fmt: skip
def test_new_rows_are_read_as_the_fitted_ones(data, term, fitted, new):
    result = GELModel(f"y ~ {term}", data.astype(fitted)).fit()
    for rows in (slice(0, 8), slice(2, 3), slice(4, 5)):
        assert_close(result.predict(data[rows].astype(new)), result.fittedvalues[rows])


def test_new_labels_never_fall_to_the_base_level(data):
    result, new = GELModel("y ~ I(g == 'west') + I(size > 'low') + C(b)", data).fit(), data.head(2)
    with pytest.warns(DataWarning, match="'g' has the label 'West', which the fitted sample"):
        result.predict(new.assign(g="West"))
    for changes in ({"g": 3}, {"size": "huge"}, {"size": 1}, {"b": 0.5}):
        with pytest.raises(DataError, match="which the fitted sample did not"):
            result.predict(new.assign(**changes))


def rescaled(values):
    return values / values.max()


@pytest.mark.parametrize(
    "term", ["rescaled(k)", "lag(rescaled(x))", "I(x.groupby(g).transform('mean'))"]
)
def test_term_that_needs_other_rows_cannot_be_predicted(data, term):
    with pytest.raises(UnsupportedError, match="depends on the other rows"):
        GELModel(f"y ~ {term}", data).fit().predict(data.head())


def test_statistics_with_several_values_are_learnt(data):
    result = GELModel(
        "y ~ C(np.digitize(x, np.quantile(x, [0.3, 0.6]))) + I(w/np.ptp(w))", data
    ).fit()
    assert_close(result.predict(data.head(4)), result.fittedvalues.head(4))


ODD = {
    "lists": [[1, 2]] * 300,
    "dicts": [{"a": 1}] * 300,
    "complex": np.full(300, 1j),
    "ids": [uuid.UUID(int=i) for i in range(300)],
    "huge": [10**400] * 300,
    "empty": [None] * 300,
}


@pytest.mark.parametrize(
    "wrap",
    [
        lambda d: d.assign(**{k: pd.Series(v, dtype=object) for k, v in ODD.items()}),
        lambda d: pd.concat([d, d[["k", "k"]], d[["z"]].set_axis([np.nan], axis=1)], axis=1),
        lambda d: (
            d.to_dict("series")
            | {"matrix": np.ones((300, 2)), "title": "a", "meta": {"a": 1}, "f": min}
        ),
        lambda d: pl.DataFrame(d.to_dict("list")).with_columns(
            s=pl.struct("x", "w"), a=pl.concat_list("x", "w").list.to_array(2)
        ),
        lambda d: pa.Table.from_pandas(d).append_column(
            "u", pa.UnionArray.from_sparse(pa.array([0] * 300, pa.int8()), [pa.array(d.x)])
        ),
        lambda d: np.rec.fromarrays(
            [d.y, d.x, np.ones((300, 2))], [("y", float), ("x", float), ("m", float, 2)]
        ),
    ],
)
def test_unused_column_is_never_a_problem(mixed, wrap):
    result = GELModel("y ~ x", wrap(mixed)).fit()
    assert_regression(result, mixed.y, mixed.x)
    assert_close(result.predict(wrap(mixed)), result.fittedvalues)


def test_column_picked_from_another_frame_is_lined_up(mixed):
    other = mixed[["z", "w"]].sample(frac=1, random_state=0)  # noqa: F841
    mixed.loc[7, "y"] = np.nan
    assert_regression(GELModel('y ~ I(other["z"]*x)', mixed).fit(), mixed.y, mixed.z * mixed.x)


QUARTERS = pd.period_range("1950", periods=300, freq="Q")


@pytest.mark.parametrize("dates", [QUARTERS, QUARTERS.astype(object), QUARTERS.to_timestamp().date])
@pytest.mark.parametrize("start", ["'1979-07-01'", "'1979q3'", "'1979-7'", "stamp"])
def test_periods_compare_by_time(mixed, dates, start):
    stamp = pd.Timestamp("1979-07-01")  # noqa: F841
    result = GELModel(f"y ~ I(q >= {start}) + I(q.dt.quarter)", mixed.assign(q=dates)).fit()
    assert_regression(result, mixed.y, QUARTERS >= "1979Q3", QUARTERS.quarter)
    assert_close(result.predict({"q": QUARTERS.to_timestamp()}), result.fittedvalues)


@pytest.mark.parametrize("condition", ["f > 2.7", "f == 2.7", "f %in% c(2.7)", "2.7 <= f"])
def test_single_precision_meets_a_decimal(mixed, condition):
    doubles = mixed.assign(f=(26 + mixed.k) / 10)
    singles = doubles.astype({"f": "float32"})
    fits = [GELModel(f"y ~ I({condition})", frame).fit() for frame in (singles, doubles)]
    assert_same_fit(*fits)
    assert_close(fits[0].predict(doubles), fits[1].predict(singles))


def test_integers_as_text_have_no_decimals(mixed):
    result = GELModel("y ~ I(k.astype(str).str[-1] == '2')", mixed).fit()
    assert_regression(result, mixed.y, mixed.k == 2)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("text > '1'", "letter by letter"),
        ("when == '1999-01-01'", "is never"),
        ("g == union", "no label in common"),
    ],
)
def test_further_slips_in_comparisons(data, condition, message):
    with pytest.warns(DataWarning, match=message):
        GELModel(f"y ~ I(w + x*({condition}))", data.assign(text=(data.k**3).astype(str)))


def test_one_new_row_of_plain_values(mixed):
    result = GELModel("y ~ x + g", mixed).fit()
    assert_close(result.predict({"x": mixed.x[0], "g": mixed.g[0]}), result.fittedvalues[:1])
