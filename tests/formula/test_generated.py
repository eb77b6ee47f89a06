"""Whatever the formula or frame, the outcome is a verified fit or one of our errors."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gelresid import GELError, GELModel, GELWarning
from tests.generated import examples
from tests.samples import METHODS, iv_sample

DATA = iv_sample(0, 40).assign(g=np.resize(list("abc"), 40), b=np.resize([True, False], 40))
ATOMS = st.sampled_from(
    ["y", "x", "x", "z1", "z2", "z3", "g", "b", "a", "0", "1", "2", "1e300", "no"]
)
CALLS = ["log", "exp", "asinh", "sqrt", "abs", "I", "C", "linear", "scale", "lag", "mean", "-"]


def grown(parts):
    return st.one_of(
        st.tuples(parts, st.sampled_from([*"+++-*/^:>|~"]), parts).map(" ".join),
        st.tuples(st.sampled_from(CALLS), parts).map(lambda pair: "{}({})".format(*pair)),
        st.tuples(st.sampled_from(["poly", "ihs", "boxcox", "bs"]), parts, parts).map(
            lambda call: "{}({}, {})".format(*call)
        ),
    )


PIECES = st.recursive(ATOMS, grown, max_leaves=4)
FORMULAS = st.one_of(
    st.tuples(PIECES, PIECES, PIECES).map(lambda p: "y + {} ~ {} | z1 + z2 + {}".format(*p)),
    st.tuples(PIECES, PIECES).map(" ~ ".join),
    st.text("yxa1g ~|+-*/^()[]{}`'\",.:=%", max_size=14).map("y ~ {}".format),
    st.text(max_size=12),
)
ODD = st.sampled_from(
    [None, np.nan, np.inf, pd.NA, 0, -1, 1e12, 1e-300, 1e200, "a", "1,5", True, 1j]
)


@st.composite
def frames(draw):
    data = DATA.assign(w=1.0, c=np.arange(40) // 2).head(
        draw(st.sampled_from([0, 1, 5, 9, 40, 40]))
    )
    for column in draw(st.lists(st.sampled_from(list(data)), max_size=2)):
        values = data[column].astype(object)
        values.iloc[:: draw(st.sampled_from([1, 2, 100]))] = draw(ODD)
        data[column] = draw(
            st.sampled_from([values, values.infer_objects(), values.astype("category")])
        )
    return data


def verified_or_refused(formula, data, method, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GELWarning)
        try:
            result = GELModel(formula, data, **options).fit(method)
        except GELError as error:
            assert len(str(error)) > 20  # noqa: PT017
            return
    assert result.summary().as_text()
    if not result.converged:
        assert any("did not converge" in str(warning.message) for warning in caught)
        return
    assert np.isfinite(result.params).all()
    probs, moments = (
        result.implied_probs.to_numpy(),
        result._fit.problem.rows(result._fit.params).values,
    )
    assert probs.sum() == pytest.approx(1)
    assert (np.abs(moments @ probs) <= 1e-7 * np.abs(moments).max(axis=1, initial=0)).all()


@examples(400)
@given(FORMULAS, st.sampled_from(METHODS))
def test_any_formula(formula, method):
    named = "a" in formula.replace("(", " ").replace(")", " ").replace(",", " ").split()
    verified_or_refused(formula, DATA, method, params={"a": 0.5} if named else None)


@examples(300)
@given(
    frames(),
    st.sampled_from(
        ["y ~ x | z1 + z2", "y ~ g + b | x | poly(z1, 2)", "y ~ exp(linear(x)) | z1 + x"]
    ),
    st.sampled_from(METHODS),
    st.sampled_from(
        [{}, {"weights": "w"}, {"freq_weights": "w"}, {"groups": "c"}, {"smooth": "auto"}]
    ),
)
def test_any_frame(data, formula, method, options):
    verified_or_refused(formula, data, method, **options)
