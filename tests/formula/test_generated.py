"""Whatever the formula or frame, the outcome is a verified fit or an error that names its cause."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gelresid import DataError, FormulaError, GELError, GELModel, GELWarning
from tests.compare import assert_close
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


# What may be wrong with a formula, each with what must then stand in it.
CAUSES = {
    "is not a column of the data|neither a built-in function": "",
    "needs one '~'|empty part|closes nothing|never closed|closing mark": "",
    "Cannot read|only in a list": "",
    "must have one value for each|one (number|label) for each row": "",
    "shifts no column|cannot be shifted": "lag",
    "Numbers are needed|never equal": r"g|C\(|['\"]",
    "Terms must be data|draws on other rows|not a smooth function|is arithmetic": r"\ba\b|linear",
    "The degree of poly|df (of|must)|Several columns|distinct values|knots": "poly|bs",
    "is NaN in|is infinite in|past the limit of|the limit is": r"log|sqrt|boxcox|scale|1e300|[/^]",
    "counts from one number": ":",
    "The intercept is exogenous": "0|-",
    "as many columns as the data|singles? out|is zero in every": r"C\(|bs|poly|>|0|-",
    "residuals are all zero|are collinear|parameters? but only|do not determine|convex hull": "",
    "rescale|never mentions": r"\ba\b|linear|~",
}


def attempt(formula, data, method, **options):
    """Give a fit whose convergence has been checked from outside, or the error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GELWarning)
        try:
            result = GELModel(formula, data, **options).fit(method)
        except GELError as error:
            return error
    assert result.summary().as_text()
    if not result.converged:
        assert any("did not converge" in str(warning.message) for warning in caught)
        return result
    assert np.isfinite(result.params).all()
    probs = result.implied_probs.to_numpy()
    moments = result._fit.problem.rows(result._fit.params).values
    assert probs.sum() == pytest.approx(1)
    assert (np.abs(moments @ probs) <= 1e-7 * np.abs(moments).max(axis=1, initial=0)).all()
    return result


@examples(300)
@given(FORMULAS, st.sampled_from(METHODS))
def test_any_formula(formula, method):
    named = re.search(r"(?<![\w.])a(?![\w.(])", formula)
    outcome = attempt(formula, DATA, method, params={"a": 0.5} if named else None)
    if isinstance(outcome, GELError):
        signs = [sign for cause, sign in CAUSES.items() if re.search(cause, str(outcome))]
        assert any(re.search(sign, formula) for sign in signs), outcome


SOUND = st.sampled_from(["z3", "exp(z3)", "g", "b:z3", "poly(z3, 2)", "lag(z3)", "I(z3 > 0 & b)"])
DEFECTS = {
    "no": (FormulaError, "'no' is not a column"),
    "log(z2)": (DataError, r"log\(z2\)' is NaN in"),
    "sqrt(g)": (DataError, "Numbers are needed, but 'g'"),
    "I(g == 1)": (DataError, "'g' holds labels"),
    "I(x*1e300)": (DataError, "past the limit of 1e\\+100"),
    "poly(z2, 0.5)": (FormulaError, "degree of poly"),
    "mean(z2)": (FormulaError, "one value for each"),
    "C(z2)": (DataError, "as many columns"),
    "(z2": (FormulaError, "never closed"),
}


@examples(100)
@given(
    SOUND,
    st.sampled_from([None, None, None, *DEFECTS]),
    st.integers(0, 2),
    st.sampled_from(METHODS),
)
def test_sound_formula_fits_and_a_defect_is_named(term, defect, place, method):
    parts = [term, "x", "z1 + z2"]
    parts[place] += f" + {defect}" if defect else ""
    outcome = attempt(f"y ~ {' | '.join(parts)}", DATA, method)
    if defect is None:
        assert outcome.converged
    else:
        assert type(outcome) is DEFECTS[defect][0]
        assert re.search(DEFECTS[defect][1], str(outcome))


CLEAN = DATA.assign(w=1.0, c=np.arange(40) // 2)
FRAME_FORMULAS = ["y ~ x | z1 + z2", "y ~ g + b | x | poly(z1, 2)", "y ~ exp(linear(x)) | z1 + x"]
OPTIONS = [{}, {"weights": "w"}, {"freq_weights": "w"}, {"groups": "c"}, {"smooth": "auto"}]
TOO_FEW = "No rows are left|must be more (rows|clusters)|as many columns|singles? out|distinct"
DEGENERATE = "collinear|but only|all zero|zero in every|convex hull|do not determine|too wide"


@examples(300)
@given(
    st.sampled_from([0, 1, 5, 9, 40, 40, 40, 40]),
    st.tuples(st.sampled_from(list(CLEAN)), ODD, st.sampled_from([1, 2, 100, 100])),
    st.sampled_from([object, None, "category"]),
    st.tuples(*map(st.sampled_from, (FRAME_FORMULAS, METHODS, OPTIONS))),
)
def test_any_frame(size, spoiling, dtype, model):
    (column, odd, step), (formula, method, options) = spoiling, model
    values = CLEAN[column].astype(object)
    values.iloc[::step] = odd
    values = values.infer_objects() if dtype is None else values.astype(dtype)
    outcome = attempt(formula, CLEAN.assign(**{column: values}).head(size), method, **options)
    used = column in [*re.findall(r"\w+", formula), *options.values()]
    only_missing = pd.isna(odd) and step == 100 and dtype != "category"
    if size == 40 and (not used or only_missing):
        expected = attempt(formula, CLEAN[int(used) :], method, **options)
        assert outcome.converged == expected.converged
        assert_close(outcome.params, expected.params)
    elif isinstance(outcome, GELError):
        causes = [TOO_FEW, DEGENERATE] + [rf"'{column}'|\b{column}\b"] * used
        assert re.search("|".join(causes), str(outcome)), outcome
