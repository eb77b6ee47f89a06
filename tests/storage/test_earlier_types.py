"""A saved fit keeps its estimates, although a new fit would read its columns differently."""

import json
from pathlib import Path

import pytest

import gelresid
from tests.compare import assert_close

FOLDER = Path(__file__).with_name("format-3-types")
NUMBERS = json.loads((FOLDER / "numbers.json").read_text("utf-8"))


@pytest.mark.parametrize("name", NUMBERS)
def test_columns_are_read_as_they_were_fitted(name, tmp_path):
    loaded, expected = gelresid.load(FOLDER / f"{name}.gel"), NUMBERS[name]
    loaded.save(tmp_path / "again.gel")
    for found in (loaded, gelresid.load(tmp_path / "again.gel")):
        assert list(found.params.index) == list(expected["params"])
        assert_close(found.params, list(expected["params"].values()))
        assert_close(found.bse, expected["bse"], 1e-6)
