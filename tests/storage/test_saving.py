import datetime
import decimal
import json
import os
import pickle
import uuid
import zipfile
from pathlib import Path

import dateutil.tz
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gelresid
from gelresid import Carrier, CressieRead, DataWarning, GELModel, StorageError
from gelresid.storage import codec
from tests.compare import assert_close, assert_same_distributions, assert_same_fit
from tests.samples import IV, KINDS, count_sample, iv_sample, mixed_sample
from tests.storage.editing import rewrite

FOLDER = Path(__file__).parent
SHIFT = np.array([0.5, 1.5])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.gel"


def assert_same_result(loaded, result):
    assert str(loaded.summary()) == str(result.summary())
    assert loaded.params.equals(result.params)
    assert_same_fit(loaded, result, rtol=1e-9)
    assert_same_distributions(loaded, result)
    pd.testing.assert_series_equal(loaded.implied_probs, result.implied_probs)


@pytest.mark.slow_except("setup[01]")
@pytest.mark.parametrize(
    ("formula", "setup", "options"),
    [
        ("y ~ g + poly(z3, 2) | x | z1 + np.tanh(z2)", {}, {"method": "etel"}),
        (
            "y ~ linear(z3) + exp(b)*(x - x.mean()) | z1 + z2 + z3",
            {"params": {"b": 1}},
            {"fixed": {"z3": 0}},
        ),
        (
            "y - SHIFT[0] ~ x | z1 + z2",
            {"weights": np.linspace(1, 2, 200), "groups": "c"},
            {"method": "gmm"},
        ),
        (
            IV,
            {"smooth": "auto", "extra_moments": ["resid^3"]},
            {"method": CressieRead(-2), "adjust": True},
        ),
        (
            IV,
            {"freq_weights": "c"},
            {"constraints": "x = 2*Intercept", "bounds": {"x": (0, 9)}, "cov_type": "implied"},
        ),
    ],
)
def test_round_trip(iv, path, monkeypatch, formula, setup, options):
    data = iv.assign(
        g=pd.Categorical(np.resize(list("cab"), 200), list("cba")), c=np.arange(200) // 2
    )
    data.loc[0, "y"] = np.nan
    result = GELModel(
        formula, data.set_axis(pd.period_range("2000", periods=200, freq="M")), **setup
    ).fit(**options)
    result.save(path)
    monkeypatch.setattr(gelresid.model, "estimate", None)
    for loaded in (gelresid.load(path), pickle.loads(pickle.dumps(result))):
        assert_same_result(loaded, result)
        assert_close(loaded.predict(data.tail(4)), result.predict(data.tail(4)))
        null = f"{result.params.index[-1]} = 2.1"
        assert loaded.lr_test(null).statistic == pytest.approx(result.lr_test(null).statistic)
        assert loaded.expectation("c").value == pytest.approx(result.expectation("c").value)


def test_own_functions_are_passed_in(iv, path):
    def bend(values):
        return np.tanh(values)

    carrier = Carrier(*[lambda v: -np.exp(v)] * 3)
    result = GELModel("y ~ x | z1 + bend(z2)", iv).fit(carrier)
    result.save(path)
    with pytest.raises(StorageError, match="'bend', 'carrier'.*functions="):
        gelresid.load(path)
    assert_same_result(gelresid.load(path, {"bend": bend, "carrier": carrier}), result)
    with pytest.raises(StorageError, match="the very functions"):
        gelresid.load(path, {"bend": np.sin, "carrier": carrier})


@pytest.mark.slow_except("[03]$")
@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d,
        lambda d: d.to_dict("series"),
        lambda d: pl.DataFrame(d.to_dict("list")),
        lambda d: d.to_records(),
    ],
)
def test_moment_function(path, convert):
    def residual(params, data):
        return np.asarray(data["y"] - params[0] * data["x"] - params[1])

    def moments(params, data):
        return residual(params, data)[:, None] * np.vander(data["x"], 3)

    result = GELModel.from_moments(
        moments, convert(count_sample(0)), {"a": 0, "b": 0}, residual=residual
    ).fit()
    result.save(path)
    assert_same_result(gelresid.load(path, {"moments": moments, "residual": residual}), result)


def test_unconverged_fit_stays_unconverged(iv, path):
    with pytest.warns(gelresid.ConvergenceWarning):
        GELModel(IV, iv).fit(maxiter=0).save(path)
    assert not gelresid.load(path).converged


def test_every_kind_of_column_and_index_survives():
    dates = pd.date_range("2020", periods=3, tz="Europe/Paris")
    frame = pd.DataFrame(
        {
            "nullable": pd.array([1, None, 2**60], "Int64"),
            "arrow": pd.array([0.5, None, 1], "float64[pyarrow]"),
            "text": ["é", None, ""],
            "mixed": [decimal.Decimal("1.10"), datetime.date(2020, 1, 1), (1, np.inf)],
            "zoned": dates,
            "gap": dates - dates[0],
            "bins": pd.cut([1, 5, 9], 2),
            7: np.array([1, 2, 3], "float32"),
        }
    )
    for index in (
        frame.index,
        dates,
        pd.MultiIndex.from_arrays([list("aab"), [1, 2, 1]], names=["i", None]),
    ):
        encoder = codec.Encoder()
        text = json.dumps(encoder(frame.set_axis(index)), allow_nan=False)
        pd.testing.assert_frame_equal(
            codec.decode(json.loads(text), encoder.arrays), frame.set_axis(index)
        )


def test_arbitrary_objects_are_kept_as_text(iv, path):
    with pytest.warns(DataWarning, match="'thing' can be saved only as text"):
        GELModel(IV, iv.assign(thing=object())).fit().save(path)
    assert gelresid.load(path).converged


def test_other_methods_need_trust(iv, path):
    GELModel("y ~ x | z1 + I(z2.cumsum())", iv).fit().save(path)
    with pytest.raises(StorageError, match="trust=True"):
        gelresid.load(path)
    assert gelresid.load(path, trust=True).k_moments == 3


def test_bad_files(result, path):
    with pytest.raises(StorageError, match="Cannot open"):
        gelresid.load(path)
    result.save(path)
    whole = path.read_bytes()
    for content in (b"", whole[:-30], whole[:2000] + bytes(50) + whole[2050:], pickle.dumps(1)):
        path.write_bytes(content)
        with pytest.raises(StorageError, match="truncated or damaged"):
            gelresid.load(path)
    result.save(path)
    rewrite(path, '"version": 4', '"version": 5')
    with pytest.raises(StorageError, match="version 5, newer.*Upgrade"):
        gelresid.load(path)


def test_failed_write_leaves_the_old_file(result, path, monkeypatch):
    path.write_text("old")

    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "save", full)
    with pytest.raises(StorageError, match="No space left"):
        result.save(path)
    assert (path.read_text(), os.listdir(path.parent)) == ("old", [path.name])


def test_failed_flush_leaves_the_old_file(result, path, monkeypatch):
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", lambda _: os.stat(path / "nothing"))
    with pytest.raises(StorageError, match="Cannot write"):
        result.save(path)
    assert (path.read_text(), os.listdir(path.parent)) == ("old", [path.name])


def first_format():
    """Fit the model that ``format-1.gel`` holds. That file must never be written again."""
    data = iv_sample(0, 120).assign(g=np.resize(list("abc"), 120), c=np.arange(120) // 2)
    data.loc[3, "z1"] = np.nan
    formula = "ihs(y, theta) ~ x + g | poly(z1, 2) + z2 + z3 + g"
    options = {
        "params": {"theta": 0.1},
        "extra_moments": ["z2"],
        "groups": "c",
        "weights": 1 + data.z3**2,
    }
    return GELModel(formula, data, **options).fit("et", fixed={"theta": 0.05}), data


def test_file_of_format_one_opens():
    loaded, (result, data) = gelresid.load(FOLDER / "format-1.gel"), first_format()
    assert_same_fit(loaded, result)
    assert_same_distributions(loaded, result)
    assert_close(loaded.predict(data).dropna(), result.predict(data).dropna())


EARLIER = json.loads((FOLDER / "format-1" / "numbers.json").read_text("utf-8"))


@pytest.mark.parametrize("name", EARLIER)
def test_format_one_is_read_as_it_was_fitted(name, path):
    trust = name == "unused-levels"
    loaded, expected = (
        gelresid.load(FOLDER / "format-1" / f"{name}.gel", trust=trust),
        EARLIER[name],
    )
    loaded.save(path)
    for found in (loaded, gelresid.load(path, trust=trust)):
        assert list(found.params.index) == list(expected["params"])
        assert found.model.moment_names == expected["moments"]
        assert_close(found.params, list(expected["params"].values()))
        # That model is not identified, so the standard errors that it had meant nothing.
        if name != "second-intercept":
            assert_close(found.bse, expected["bse"], 1e-6)
        assert_close(found.resid, expected["resid"], atol=1e-12)
        assert found.overid_test().statistic == pytest.approx(expected["lr"], abs=1e-9)
        assert ("Fit again for R's meaning" in " ".join(found.summary().notes)) == (
            "precedence" in name
        )


def test_format_one_with_a_zone_that_it_could_not_read():
    seen = gelresid.load(FOLDER / "format-1" / "time-zone.gel")._built.data.seen
    assert seen[0].isoformat() == "2020-01-01T00:00:00+01:00"


def second_format():
    """Fit the model that ``format-2.gel`` holds. That file must never be written again."""
    data = mixed_sample(n=120).assign(firm=np.arange(120) // 4, year=2 * (np.arange(120) % 4))
    data = data.assign(w=data.w.mask(data.index % 9 == 0)).set_index(["firm", "year"])
    formula = "y ~ I(b & z > 0) + I(w.fillna(0)) | x ~ z + lag(z)"
    return GELModel(formula, data, panel=("firm", "year"), groups="firm").fit(), data


def test_file_of_format_two_opens():
    loaded, (result, data) = gelresid.load(FOLDER / "format-2.gel"), second_format()
    assert_same_fit(loaded, result)
    assert_close(loaded.predict(data), result.predict(data))


def test_a_quantile_of_format_three_keeps_its_bandwidth_and_numbers(path):
    gelresid.load(FOLDER / "format-3" / "quantile.gel").save(path)
    for loaded in map(gelresid.load, (FOLDER / "format-3" / "quantile.gel", path)):
        assert_close(loaded.params, [0.6300332588, 2.1447739807])
        assert_close(loaded.bse, [0.1459046224, 0.1915727371])
        assert_close(loaded.quantile_bandwidths, 0.2459368661)
        assert_close(loaded.overid_test().statistic, 0.4599582131)
        assert " ".join(loaded.summary().notes).count("one automatic bandwidth for all rows") == 1


@pytest.mark.parametrize("kind", KINDS)
def test_files_of_format_four_open(kind):
    loaded, result = gelresid.load(FOLDER / "format-4" / f"{kind}.gel"), KINDS[kind]().fit()
    assert_same_fit(loaded, result, 1e-6)


@pytest.mark.parametrize("kind", sorted(KINDS.keys() - {"quantile"}))
def test_files_of_format_three_open(kind):
    loaded, result = gelresid.load(FOLDER / "format-3" / f"{kind}.gel"), KINDS[kind]().fit()
    assert_same_fit(loaded, result, 1e-6)
    assert_close(loaded.resid, result.resid, rtol=1e-6)


class Code:
    def __init__(self, text):
        self.text = text

    def __str__(self):
        return self.text


IDS = [uuid.UUID(int=i % 40) if i else None for i in range(300)]
CODES = {number: Code(f"c{number}") for number in range(40)}
OBJECTS = [CODES[i % 40] if i else None for i in range(300)]


@pytest.mark.filterwarnings("ignore:The objects in")
@pytest.mark.parametrize(
    ("change", "groups"),
    [
        pytest.param(
            lambda d: d.assign(seen=pd.Timestamp("2020-01-01", tz="dateutil/Europe/Paris")),
            None,
            marks=pytest.mark.skipif(pd.__version__ < "3", reason="pandas 2 fails on this zone"),
        ),
        (
            lambda d: d.set_axis(
                pd.date_range("2020", periods=300, tz=dateutil.tz.tzoffset(None, -12600))
            ),
            None,
        ),
        (lambda d: d.assign(seen=pd.Timestamp("2020-01-01", tz=dateutil.tz.tzlocal())), None),
        (
            lambda d: d.rename(
                columns={"w": pd.Interval(0, 1), "z": Code("z"), "k": pd.Period("2020")}
            ),
            None,
        ),
        (lambda d: d.assign(a=pd.arrays.SparseArray(d.w), c=1j * d.w, l=[[{1}]] * 300), None),
        (lambda d: d.assign(a=pd.array([[1]] * 300, pd.ArrowDtype(pa.list_(pa.int8())))), None),
        (lambda d: d.assign(id=IDS), "id"),
        (lambda d: d, IDS),
        (lambda d: d.assign(id=OBJECTS), "id"),
        (lambda d: d.assign(id=pd.Categorical(OBJECTS, list(CODES.values()))), "id"),
        (lambda d: d.set_axis(pd.Index(OBJECTS, name=Code("i"))), OBJECTS),
    ],
)
def test_what_saves_loads(mixed, path, change, groups):
    result = GELModel("y ~ x", change(mixed), groups=groups).fit()
    result.save(path)
    assert_same_fit(gelresid.load(path), result)
    assert gelresid.load(path).nobs == result.nobs


def test_what_would_not_load_is_refused(mixed, path):
    twins = [Code("same") for _ in range(50)] * 6
    with pytest.raises(StorageError, match="not saved, because it would not open again"):
        GELModel("y ~ x", mixed, groups=twins).fit().save(path)
    assert not path.exists()


def test_own_names_do_not_collide_with_the_files(mixed, path):
    data, carrier, moments, levels = 2.0, 3.0, mixed.z.to_numpy(), {"north", "west"}  # noqa: F841
    tilting = Carrier(*[lambda v: -np.exp(v)] * 3)
    result = GELModel("y ~ I(data*x + carrier) + moments + I(g %in% levels)", mixed).fit(tilting)
    result.save(path)
    assert_same_fit(gelresid.load(path, {"carrier": tilting}), result)


@pytest.mark.parametrize(
    "term", ['I(other["z"])', "other.z", 'I(other.loc[:, "z"].abs())', 'I(x/other["z"].std())']
)
def test_only_what_is_used_is_saved(mixed, path, term):
    other = mixed[["z"]].assign(secret="hidden")  # noqa: F841
    data = mixed.assign(private="hidden", cluster=np.arange(300) // 2)
    result = GELModel(f"y ~ g + {term}", data, groups="cluster").fit()
    result.save(path, columns="used")
    with zipfile.ZipFile(path) as archive:
        assert b"hidden" not in archive.read("manifest.json")
    loaded = gelresid.load(path)
    assert_same_fit(loaded, result)
    assert set(loaded._built.data) - {"x"} == {"y", "g", "cluster"}


def test_used_columns_of_a_moment_function_are_unknown(mixed, path):
    result = GELModel.from_moments(lambda b, d: d.y - b[0], mixed, {"m": 0}).fit()
    with pytest.raises(StorageError, match="columns='used' cannot"):
        result.save(path, columns="used")
