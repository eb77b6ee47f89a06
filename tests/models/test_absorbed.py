"""Absorbed effects: outside numbers, dummies, lost degrees of freedom and bad input."""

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
    UnsupportedError,
    datasets,
)
from tests.compare import assert_close, assert_reopens, assert_same_fit
from tests.samples import METHODS, panel_sample, reference_data


@pytest.fixture
def cigar():
    data = reference_data("cigar").sample(frac=1, random_state=0)
    logs = {"ls": "sales", "lp": "price/cpi", "ly": "ndi/cpi", "lpm": "pimin/cpi", "lpop": "pop16"}
    return data.assign(**{name: np.log(data.eval(text)) for name, text in logs.items()})


def check(result, params, errors):
    assert_close([result.params[["lp", "ly"]], result.bse[["lp", "ly"]]], [params, errors], 2e-7)


def test_reference_numbers(cigar):
    formula = "ls ~ ly | state + year | lp ~ lpm"
    result = GELModel(formula, cigar, groups="state").fit()
    check(result, [-1.7170746, 0.41868787], [0.55412813, 0.17192167])
    assert list(result.params.index) == ["ly", "lp"]
    fewer = GELModel(formula, cigar.query("state > 10 or year == 92"), groups="state").fit()
    check(fewer, [-2.0367616, 0.32254609], [1.5067503, 0.27369572])
    assert fewer.nobs == 1140
    assert "Dropped (singletons): 8" in " ".join(fewer.summary().as_text().split())
    result = GELModel("ls ~ ly | lp | lpm + lpop", cigar, absorb="state", groups="state").fit()
    check(result, [-0.66115699, -0.067123119], [0.030167465, 0.065010563])
    assert_close(result.overid_test().statistic, 1.2500159)


@pytest.mark.parametrize("weights", [None, "v"])
@pytest.mark.parametrize(
    ("absorb", "dummies"),
    [
        ("id", "C(id)"),
        ("t + id", "C(id) + C(t)"),
        ("id + t + k", "C(id) + C(t) + C(k)"),
        ("id + t:k", "C(id) + C(t*10 + k)"),
        ("id + I(id %/% 5) + t", "C(id) + C(t)"),
    ],
)
def test_dummies_give_the_same_fit(absorb, dummies, weights):
    data = panel_sample(0, 40, 8).sample(frac=0.9, random_state=0)
    data = data.assign(k=(data.z1 * 1000).round() % 3, v=1 + data.index % 4, y=data.y + 1e6)
    swept = GELModel("y ~ w + offset(z2) | x | z1", data, absorb=absorb, weights=weights).fit()
    whole = GELModel(f"y ~ w + offset(z2) + {dummies} | x | z1", data, weights=weights).fit()
    assert_close(swept.params, whole.params[["w", "x"]])
    assert_close(swept.resid, whole.resid, atol=1e-7)
    assert_close(swept.fittedvalues, whole.fittedvalues, rtol=1e-12)
    assert swept.df_resid == whole.df_resid
    lost = (swept.df_resid + 2) / swept.nobs
    assert_close(swept.bse, whole.bse[["w", "x"]] / np.sqrt(lost), rtol=1e-6)


@pytest.mark.slow_except("^(el|gmm)")
@pytest.mark.parametrize("method", METHODS)
def test_it_is_the_fit_of_demeaned_data(method, tmp_path):
    data = panel_sample(1, 60, 5)
    within = (data - data.groupby("id").transform("mean")).assign(id=data.id)
    swept = GELModel("y ~ w | x | z1 + z2", data, absorb="id", groups="id").fit(method)
    plain = GELModel("y ~ 0 + w | x | z1 + z2", within, groups="id").fit(method)
    assert_same_fit(swept, plain)
    assert_close(swept.profile_conf_int("x"), plain.profile_conf_int("x"))
    assert_close(swept.first_stage(), plain.first_stage())
    with pytest.warns(DataWarning, match="With 5 rows for each effect, they have about 89%"):
        density = swept.residual_density([0.0, 1.0])
    assert_close(density.to_frame(), plain.residual_density([0.0, 1.0]).to_frame(), rtol=1e-6)
    assert_reopens(swept, tmp_path)


def test_transformed_outcome():
    data = panel_sample(2, 50, 30).assign(y=lambda d: np.sinh(0.3 * d.y) / 0.3)
    start = {"params": {"theta": 0.2}}
    formula = "asinh(theta*y)/theta ~ x + w {0}| z1 + I(z1^2) + w {0}"
    swept = GELModel(formula.format(""), data, absorb="id + t", **start).fit()
    whole = GELModel(formula.format("+ C(id) + C(t)"), data, **start).fit()
    assert_close(swept.params, whole.params[swept.params.index], rtol=1e-6)
    lost = (swept.df_resid + 3) / swept.nobs
    assert_close(swept.bse, whole.bse[swept.params.index] / np.sqrt(lost), rtol=1e-5)


def test_frequency_weights_are_repeated_rows_and_no_singletons():
    data = panel_sample(3, 30, 4).assign(f=lambda d: 1 + d.index % 3)
    data = data.query("id > 5 or t == 0")
    weighted = GELModel("y ~ w | x | z1 + z2", data, absorb="id + t", freq_weights="f").fit()
    repeated = GELModel("y ~ w | x | z1 + z2", data.loc[data.index.repeat(data.f)], absorb="id + t")
    assert_same_fit(weighted, repeated.fit())


def test_singletons_are_dropped_until_none_is_left():
    chain = pd.DataFrame({"id": [100, 101, 101], "t": [50, 50, 51]})
    data = panel_sample(4, 20, 4)
    more = pd.concat([data, data.iloc[:3].assign(id=chain.id, t=[50, 50, 0])], ignore_index=True)
    found = GELModel("y ~ x", more, absorb="id + t").fit()
    assert found.nobs == len(data)
    assert_same_fit(found, GELModel("y ~ x", data, absorb="id + t").fit())


def test_a_long_chain_of_movers():
    worker = np.repeat(np.arange(300), 4)
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"worker": worker, "firm": worker + np.tile([0, 0, 1, 1], 300)})
    data = data.assign(x=rng.normal(size=1200), y=rng.normal(size=1200) + data.firm**2)
    swept = GELModel("y ~ x", data, absorb="worker + firm").fit()
    cells = GELModel("y ~ x", data, absorb="worker:firm").fit()
    assert_same_fit(swept, cells, rtol=1e-6)


def test_few_effects_act_on_the_curves_as_dummies_do():
    data, points = panel_sample(6, 4, 500), [-1.0, 0.0, 1.0]
    swept = GELModel("y ~ w | x | z1", data, absorb="id").fit()
    whole = GELModel("y ~ w + C(id) | x | z1", data).fit()
    for options in ({}, {"bandwidth": 0}):
        ours, theirs = (r.residual_cdf(points, **options).bse for r in (swept, whole))
        assert_close(ours, theirs, rtol=0.05)
    assert swept.residual_density().label == "residual within the effects"


def test_what_the_effects_absorb_is_named():
    data = panel_sample(7, 30, 5).assign(born=lambda d: 1950 + d.id, age=lambda d: d.t + d.id / 7)
    with pytest.raises(IdentificationError, match="effects of id and t absorb 'born', 'age'"):
        GELModel("y ~ x + born + age", data, absorb="id + t")
    with pytest.raises(
        IdentificationError, match="collinear: 'I.x . age.' is a combination of 'x'"
    ):
        GELModel("y ~ x + I(x + age)", data, absorb="id + t")
    with pytest.warns(IdentificationWarning) as caught:
        model = GELModel("y ~ x | born + z1", data, absorb="id")
    assert "absorb the instrument 'born'" in str(caught[0].message)
    assert model.moment_names == ["z1"]


def test_effects_that_cut_across_clusters():
    with pytest.warns(DataWarning, match="levels of 'id' cut across the clusters, and take 25%"):
        GELModel(
            "y ~ x",
            panel_sample(8, 50, 4).assign(g=lambda d: d.index % 41),
            absorb="id",
            groups="g",
        )


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ w | id | x ~ z1", {}, FormulaError, "given twice"),
        ("y ~ x", {"absorb": "id^t"}, FormulaError, "write 'state:year'"),
        ("y ~ x", {"absorb": "1"}, FormulaError, "must list factors"),
        ("y ~ x", {"absorb": 3}, FormulaError, "absorb must name factors"),
        ("y ~ x", {"absorb": "idd"}, FormulaError, "Did you mean 'id'"),
        ("y ~ x", {"absorb": "id:t"}, DataError, "Every row is alone"),
        ("y ~ x", {"absorb": "id:w"}, DataError, "slopes cannot be absorbed"),
        ("y ~ x", {"extra_moments": "resid^3"}, UnsupportedError, "cannot use resid"),
    ],
)
def test_bad_input(formula, options, error, message):
    with pytest.raises(error, match=message):
        GELModel(formula, panel_sample(9, 30, 5), **{"absorb": "id"} | options)


def test_what_needs_the_effects_is_refused_by_name():
    data = panel_sample(10, 30, 5)
    result = GELModel("y ~ x", data, absorb="id").fit()
    for call in (
        lambda: result.predict(data),
        result.get_prediction,
        result.get_margeff,
        result.independence_test,
    ):
        with pytest.raises(
            UnsupportedError, match="not available for a model with absorbed effects"
        ):
            call()
    with pytest.raises(UnsupportedError, match="error in absorbed effects"):
        result.params_bias  # noqa: B018


def test_the_summary_says_what_is_instrumented():
    formula = "log(emp) ~ log(capital) | firm + year | log(wage) ~ log(output)"
    text = GELModel(formula, datasets.load("employment")).fit().summary().as_text()
    assert "Instrumented: log(wage)\nExcluded instruments: log(output)\n" in text
    assert "windows" not in text
