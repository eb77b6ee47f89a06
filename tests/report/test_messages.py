"""Errors stay short however many names are at fault."""

import numpy as np
import pandas as pd
import pytest

from gelresid import GELError, GELModel

NAMES = [f"v{i}" for i in range(60)]
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 61)), columns=["y", *NAMES])
TOTALS = {f"s{i}": DATA[NAMES].sum(axis=1) + DATA[name] for i, name in enumerate(NAMES[:20])}


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: GELModel("y ~ lag(v0, 1:500)", DATA), "No rows are left"),
        (lambda: GELModel("y ~ lag(v0, 1:50)", DATA, missing="raise"), "Values are missing"),
        (lambda: GELModel("y ~ .", DATA.assign(**TOTALS)), "collinear.*so on for 17 more"),
        (lambda: GELModel.from_arrays(DATA.y, DATA[[*NAMES, "v7"]]), "but repeat 'v7'"),
        (lambda: GELModel("y ~ .", DATA).fit().t_test("income = 0"), "income"),
        (
            lambda: GELModel("y ~ .", DATA).fit(
                fixed=dict.fromkeys(NAMES, 0), constraints="v0 + v1 = 1"
            ),
            "contradict each other",
        ),
    ],
)
def test_no_error_lists_scores_of_names(work, message):
    with pytest.raises(GELError, match=message) as caught:
        work()
    assert len(str(caught.value)) < 500
