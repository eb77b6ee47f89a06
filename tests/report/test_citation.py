from pathlib import Path

import gelresid


def test_the_citation_names_this_version():
    text = (Path(__file__).parents[2] / "CITATION.cff").read_text("utf-8")
    assert f"version: {gelresid.__version__}" in text.splitlines()
