"""The automatic bandwidth and the standard errors, where errors are skewed or unequally spread."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from gelresid import DataWarning, GELModel, compare, datasets
from tests.compare import assert_close, assert_reopens
from tests.samples import IV, iv_sample
from tests.studies.quantiles import LAWS, linear_programme

ignoring_thin_cells = pytest.mark.filterwarnings("ignore:Some estimates have too few rows")


@pytest.mark.parametrize("level", [0.05, 0.1, 0.5, 0.95])
@pytest.mark.parametrize(("name", "column"), [("employment", "capital"), ("wealth", "inc")])
def test_a_skewed_variables_quantile_is_the_samples(name, column, level):
    data = datasets.load(name)
    result = GELModel(f"{column} ~ 1", data, quantile=level).fit()
    assert abs(result.params.iloc[0] - data[column].quantile(level)) < result.bse.iloc[0]


@pytest.mark.parametrize("level", [0.05, 0.5, 0.9])
@pytest.mark.parametrize("law", LAWS)
def test_groups_of_unequal_spread_against_the_closed_form(law, level):
    # Evenly spaced ranks leave no sampling error, so any gap is the smoothing's bias.
    sizes, spreads = np.array([3000, 1000, 2000]), np.array([1.0, 0.03, 10.0])
    errors = np.concatenate([LAWS[law].ppf((np.arange(size) + 0.5) / size) for size in sizes])
    data = {"g": np.repeat(list("abc"), sizes), "y": errors * np.repeat(spreads, sizes)}
    result = GELModel("y ~ 0 + g", data, quantile=level).fit()
    quantile = LAWS[law].ppf(level)
    expected = spreads * np.sqrt(level * (1 - level) / sizes) / LAWS[law].pdf(quantile)
    assert (np.abs(result.params - spreads * quantile) < 0.2 * expected).all()
    assert_close(result.bse, expected, rtol=0.1)
    widths = result.quantile_bandwidths.groupby(data["g"]).mean()
    assert_close(widths / widths["a"], spreads, rtol=0.3)
    assert_close(stats.gmean(result.quantile_bandwidths), result.quantile_bandwidth)


@pytest.mark.parametrize("level", [0.05, 0.9])
@pytest.mark.parametrize("spread", ["1 + 9*w", "exp(3*w)", "0.1 + abs(x)"])
def test_a_smoothly_changing_spread_keeps_the_linear_programmes_estimate(spread, level):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"w": rng.random(3000), "x": rng.normal(size=3000)})
    errors = rng.lognormal(size=3000) - LAWS["lognormal"].ppf(level)
    data["y"] = data.x + data.eval(spread) * errors
    result = GELModel("y ~ w + x", data, quantile=level).fit()
    peer = linear_programme(sm.add_constant(data[["w", "x"]]).to_numpy(), data.y.to_numpy(), level)
    assert (np.abs(result.params - peer) < 0.7 * result.bse).all()


@pytest.mark.parametrize(
    ("level", "nid", "bootstrap"),
    [(0.05, 0.0499, 0.0423), (0.25, 0.0291, 0.0340), (0.5, 0.0283, 0.0342), (0.9, 0.0285, 0.0265)],
)
def test_engels_slope_has_about_the_errors_of_rq(level, nid, bootstrap):
    # From summary(rq(foodexp ~ income, tau, engel), se = ...) in R's quantreg, with 2,000 draws.
    data = sm.datasets.engel.load_pandas().data
    error = GELModel("foodexp ~ income", data, quantile=level).fit().bse["income"]
    assert 0.8 * min(nid, bootstrap) < error < 1.6 * max(nid, bootstrap)


@pytest.mark.slow_except("robust")
@ignoring_thin_cells
@pytest.mark.parametrize("cov_type", ["robust", "implied", "misspecified", "many"])
@pytest.mark.parametrize("level", [0.05, 0.9])
def test_small_cells_have_errors_of_the_right_size(level, cov_type):
    # With 20 rows a cell the quantile lies in the gap between two of them, here often a wide one.
    law = stats.t(3)
    expected = np.sqrt(2 * level * (1 - level) / 20) / law.pdf(law.ppf(level))
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x, cell = rng.normal(size=200), np.arange(200) % 10
        data = {"x": x, "cell": cell, "y": x + law.rvs(200, random_state=rng)}
        result = GELModel("y ~ x + C(cell)", data, quantile=level).fit(cov_type=cov_type)
        assert result.converged
        assert (np.abs(np.log(result.bse.filter(like="cell") / expected)) < np.log(5)).all()


@pytest.mark.slow
def test_a_dummy_for_ten_rows_covers():
    hits = []
    for seed in range(100):
        data = {"d": 1.0 * (np.arange(300) < 10), "y": np.random.default_rng(seed).normal(size=300)}
        hits.append(GELModel("y ~ d", data, quantile=0.5).fit().pvalues["d"] > 0.05)
    assert 0.89 <= np.mean(hits) < 1


def test_a_thin_cell_is_named():
    rng = np.random.default_rng(2)
    data = {"g": np.repeat(list("abc"), [500, 30, 400]), "y": rng.normal(size=930)}
    with pytest.warns(DataWarning, match=r"beyond the 0.9 quantile.*low for 'g\[b\]' \(3.0\)\. "):
        GELModel("y ~ 0 + g", data, quantile=0.9).fit()
    assert "too few" not in str(GELModel("y ~ 0 + g", data, quantile=0.75).fit().summary())


def test_a_given_bandwidth_that_a_cell_has_few_rows_in_is_named():
    data = {"d": 1.0 * (np.arange(500) < 11), "y": np.random.default_rng(4).normal(size=500)}
    with pytest.warns(DataWarning, match=r"near the 0.5 quantile.*low for 'd'.*bandwidth='auto'"):
        GELModel("y ~ d", data, quantile=0.5, quantile_bandwidth=0.2).fit()


def test_far_values_of_a_regressor_get_a_note():
    data = sm.datasets.engel.load_pandas().data
    notes = GELModel("foodexp ~ income", data, quantile=0.05).fit().summary().notes
    assert any("too few rows beyond" in note and "'income'" in note for note in notes)


@pytest.mark.parametrize("options", [{}, {"weights": "v", "groups": "g"}, {"smooth": 2}])
def test_the_bandwidths_follow_the_design_and_not_its_coding(options, tmp_path):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.lognormal(size=900), "k": rng.integers(3, size=900)})
    data = data.assign(v=1 + data.index % 3, g=data.index // 6)
    data["y"] = data.x + (1 + 4 * data.k) * rng.exponential(size=900)
    one = GELModel("y ~ x + C(k)", data, quantile=0.3, **options).fit()
    other = GELModel("I(5 - y/1e4) ~ 0 + C(k) + I(1990 - x)", data, quantile=0.7, **options).fit()
    assert_close(1e4 * other.quantile_bandwidths, one.quantile_bandwidths, rtol=1e-6)
    assert_close(1e4 * other.bse.iloc[-1], one.bse["x"], rtol=1e-6)
    assert "as the spread varies" in " ".join(one.summary().notes)
    assert_reopens(one, tmp_path)


def test_starts_do_not_move_the_bandwidth():
    model = GELModel(IV, iv_sample(5, 400), quantile=0.25)
    for start in ({"x": 1.5}, {"Intercept": 0.3, "x": 2.1}):
        assert_close(
            model.fit(start_params=start).quantile_bandwidths, model.fit().quantile_bandwidths
        )


def test_instruments_that_suffice_for_the_mean_are_weak_in_a_tail():
    data = iv_sample(6, 2000, strength=0.085)
    fits = [GELModel(IV, data, quantile=level).fit() for level in (None, 0.1)]
    assert 16 < fits[0].first_stage().f_statistic["x"] < 29
    assert ["may be weak" in " ".join(fit.summary().notes) for fit in fits] == [False, True]
    assert re.search(r"Quantile +0\.1", compare(fits).as_text())
