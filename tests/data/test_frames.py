"""Data frames as people really have them."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from gelresid import DataError, FormulaError, GELError, GELModel
from tests.compare import assert_close, assert_same_fit
from tests.samples import IV

FORMULA = "y ~ b + g | x | z1 + k + I(k^4)"


@pytest.fixture
def clean(iv):
    rng = np.random.default_rng(1)
    extra = {"k": rng.integers(0, 100_000, 200), "b": rng.integers(0, 2, 200)}
    return iv.assign(**extra).astype("float32").astype(float).assign(g=rng.choice(list("uvw"), 200))


CONVERSIONS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow table": lambda d: pa.Table.from_pandas(d),
    "boolean": lambda d: d.astype({"b": bool}),
    "nullable boolean": lambda d: d.astype({"b": "boolean"}),
    "float32": lambda d: d.astype(dict.fromkeys(["y", "x", "k"], "float32")),
    "integers": lambda d: d.astype({"k": "int32", "b": "uint8"}),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(x=d.x.map(decimal.Decimal)),
    "unused levels": lambda d: d.assign(g=pd.Categorical(d.g, list("auvwz"))),
    "string": lambda d: d.astype({"g": "string"}),
    "polars": lambda d: pl.DataFrame(d.to_dict("list")),
    "polars enum": lambda d: pl.LazyFrame(d.to_dict("list")).cast({"g": pl.Enum(list("auvw"))}),
    "dict": lambda d: {name: values.to_numpy() for name, values in d.items()},
    "duplicate index": lambda d: d.set_axis(np.arange(len(d)) // 3),
    "unsorted index": lambda d: d.set_axis(np.arange(len(d))[::-1]),
    "multi-index": lambda d: d.set_index(["g", "z3"], drop=False),
}


@pytest.mark.slow_except("False$")
@pytest.mark.parametrize("with_gaps", [False, True])
@pytest.mark.parametrize("kind", CONVERSIONS)
def test_same_result_as_the_clean_frame(clean, kind, with_gaps):
    if with_gaps:
        clean.loc[[3, 7], "z1"], clean.loc[9, "g"] = np.nan, None
        clean["g"] = clean.g.astype(object).where(clean.g.notna(), None)
    expected, data = GELModel(FORMULA, clean.dropna()).fit(), CONVERSIONS[kind](clean)
    found = GELModel(FORMULA, data).fit()
    assert_same_fit(found, expected, rtol=1e-10)
    assert list(found.params.index) == list(expected.params.index)
    assert_allclose(found.predict(data).dropna(), expected.predict(clean).dropna())
    if isinstance(data, pd.DataFrame):
        assert found.resid.index.equals(data.index[clean.notna().all(axis=1).to_numpy()])


def test_level_emptied_by_dropped_rows(clean):
    clean.loc[clean.g == "u", "z1"] = np.nan
    found = GELModel(FORMULA, clean.astype({"g": "category"})).fit()
    assert_same_fit(found, GELModel(FORMULA, clean.dropna()).fit())


def test_one_mask_comes_before_transforms_learn(clean):
    data = clean.assign(w=1.0 + clean.b, c=np.arange(200) // 2.0, unused=np.nan)
    for row, column in enumerate(["y", "x", "z1", "z2", "w", "c"]):
        data.loc[row, column] = np.nan
    options = {"extra_moments": ["z2"], "weights": "w", "groups": "c"}
    formula = "y ~ poly(x, 2) | poly(z1, 3)"
    found = GELModel(formula, data, **options).fit()
    assert_same_fit(found, GELModel(formula, data.iloc[6:], **options).fit())
    assert "Dropped (missing): 6" in " ".join(str(found.summary()).split())
    with pytest.raises(DataError, match="'y' in 1 row.*'c' in 1 row.*missing='drop'"):
        GELModel(formula, data, missing="raise", **options)


@pytest.mark.parametrize(
    "formula", ["y ~ v", "v ~ x", "y ~ x | log(v)", "y ~ poly(v, 2)", "y ~ I(v == 1)"]
)
@pytest.mark.parametrize("odd", ["1,5", "1,200", "12%", ".", "NA", "$3"])
def test_numbers_read_as_text(clean, formula, odd):
    text = clean.k.astype(int).astype(str).astype(object)
    text[4] = odd
    with pytest.raises(DataError) as caught:
        GELModel(formula, clean.assign(v=text))
    assert f"Column 'v' holds numbers as text, such as {odd!r}" in str(caught.value)


def test_codes_are_labels_when_declared(clean):
    data = clean.assign(v=clean.g.map({"u": "01", "v": "02", "w": "03"}))
    assert_same_fit(GELModel("y ~ C(v)", data).fit(), GELModel("y ~ g", data).fit())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ log(b)", r"'log\(b\)' is infinite in \d+ rows"),
        ("y ~ x | log(z1)", r"'log\(z1\)' is NaN in \d+ rows"),
        ("log(b) ~ x", r"'log\(b\)' is infinite in \d+ rows"),
        ("y ~ poly(log(z1), 2)", r"log\(z1\).* is NaN in \d+ rows"),
        ("y ~ huge", "'huge' is infinite in 2 rows"),
        ("y ~ when", "'when' is of type datetime"),
        ("g ~ x", "'g' is of type"),
        ("y ~ poly(b, 2)", "2 distinct values"),
        ("b*0 + 3 ~ x", "response is constant"),
        ("1 + 2*x ~ x | z1 + z2", "fits it perfectly"),
        ("y ~ x + once", "'once' singles out the one row 17"),
        ("y ~ x + lonely", "the one row 17"),
        ("y ~ x + block", "block.* is zero in every row"),
    ],
)
def test_unusable_values_are_named(clean, formula, message):
    data = clean.assign(
        huge=np.where(clean.index < 2, np.inf, clean.x),
        when=pd.date_range("2020", periods=200),
        once=clean.index == 17,
        lonely=np.where(clean.index == 17, "a", clean.g),
        block=clean.index < 3,
    )
    data.loc[:2, ["y", "x"]] = 1.0
    with pytest.raises(DataError, match=message):
        GELModel(formula, data).fit()


def test_unusable_tables(iv):
    for data, message in (
        (iv.head(3), "4 moments but only 3 rows"),
        (iv.head(0), "No rows are left"),
        (iv.assign(y=np.nan), "'y' in 200 rows"),
        (pd.concat([iv, iv.x], axis=1), "Several columns are named 'x'"),
        ({"y": [1, 2], "x": [1]}, "one length"),
        (iv.to_numpy(), "from_arrays"),
    ):
        with pytest.raises(DataError, match=message):
            GELModel(IV, data)


def test_predictions_on_awkward_rows(clean):
    result = GELModel("y ~ x + g + C(b)", clean).fit()
    new = clean.head(3).assign(x=[np.nan, *clean.x[1:3]])
    assert_allclose(result.predict(new), [np.nan, *result.fittedvalues[1:3]])
    for data, message in (
        (new.assign(g="zz"), "level 'zz', which the fitted sample did not"),
        (new.assign(b=7), "level '7'"),
        (new.assign(x="a"), "Numbers are needed"),
        (new.drop(columns="x"), "'x' is not a column"),
    ):
        with pytest.raises(DataError, match=message):
            result.predict(data)


def test_data_and_result_are_apart(clean):
    before = clean.copy(deep=True)
    result = GELModel(FORMULA, clean).fit()
    pd.testing.assert_frame_equal(clean, before)
    seen = str(result.summary()), result.expectation("z3").value, result.resid.sum()
    clean.iloc[:, :-1] *= 2
    for member in (result.params, result.resid, result.implied_probs, result.cov_params()):
        member.iloc[:] = 0
    assert (str(result.summary()), result.expectation("z3").value, result.resid.sum()) == seen
    with pytest.raises(AttributeError):
        result.params = None


@pytest.mark.slow_except("^(?!y ~ I)")
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ C(row)", "limit is 2,000 columns.*groups="),
        ("y ~ name", "limit is 2,000 columns"),
        ("y ~ C(row % 100):C(row % 101)", "limit is 2,000 columns"),
        ("y ~ poly(x, 100000)", "limit of 30"),
        ("y ~ bs(x, df=100000)", "limit is 2,000 columns"),
        ("y ~ I(x*9^9^9^9)", "is infinite"),
        ("y + 9^9^9^9 ~ x", "is infinite"),
        ("y ~ (x + row)^99", "limit of 2,000 terms"),
        ("y ~ " + "*".join(f"I(x + {i})" for i in range(40)), "limit of 2,000 terms"),
        ("(" * 99 + "y" + ")" * 99 + " ~ x", "limit of 30"),
        ("y" + " + y" * 5000 + " ~ x", "limit of 150 operations|as arithmetic"),
        ("y ~ x" + " + x" * 20_000, "limit is 50,000"),
    ],
    ids=lambda text: text[:25],
)
def test_limits(formula, message):
    rows = np.arange(20_000)
    data = {"y": np.sin(rows), "x": np.cos(rows), "row": rows, "name": [f"id{i}" for i in rows]}
    with pytest.raises(GELError, match=message):
        GELModel(formula, data)


def test_wide_formula_within_the_limits():
    matrix = np.random.default_rng(0).normal(size=(900, 400))
    assert len(GELModel.from_arrays(matrix[:, 0], matrix[:, 1:]).exog_names) == 399


def test_missing_argument_is_checked(iv):
    with pytest.raises(FormulaError, match="must be a formula"):
        GELModel(iv.y, iv)


def test_plain_doubles_are_read_as_any_other_numbers_are():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 3)), columns=["y", "x", "z"])
    data.loc[3, "y"] = np.nan
    frames = (data, data.astype("Float64"), data.assign(unused="a"))
    fits = [GELModel("y ~ x + x | z + x", frame).fit() for frame in frames]
    for other in fits[1:]:
        assert_same_fit(other, fits[0])
    assert_close(fits[0].predict({"x": [1, 2]}), fits[1].predict({"x": [1.0, 2.0]}))
