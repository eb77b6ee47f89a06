import io

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from gelresid import GELModel, InputError
from gelresid.diagnostics import PANELS
from tests.compare import assert_close
from tests.samples import IV, iv_sample


def test_figure_is_labelled_and_leaves_settings_alone(wealth):
    plt.get_backend()
    before = dict(mpl.rcParams)
    figure = wealth.plot_diagnostics()
    figure.savefig(io.BytesIO(), format="png")
    assert dict(mpl.rcParams) == before
    assert len(figure.axes) == 5
    assert all(ax.get_xlabel() and ax.get_ylabel() and ax.get_title("left") for ax in figure.axes)
    legend = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    assert sorted(legend) == ["95% band", "fitted normal", "unweighted", "weighted"]
    assert str(wealth.implied_probs.idxmax()) in [text.get_text() for text in figure.axes[3].texts]


@pytest.mark.parametrize("panel", PANELS)
def test_panel_on_given_axes_opens_no_figure(result, panel):
    ax = Figure().subplots()
    assert result.plot_diagnostics(panel, ax, reference=stats.t(5)) is ax
    assert ax.has_data()
    assert not plt.get_fignums()


@pytest.mark.parametrize("bandwidth", ["auto", 0])
def test_curve_shows_the_estimate_and_its_band(result, bandwidth):
    cdf = result.residual_cdf(np.linspace(-2, 2, 9), bandwidth=bandwidth)
    ax = cdf.plot()
    assert_close(ax.lines[0].get_xydata().T, [cdf.points, cdf.values])
    drawn = ax.collections[0].get_paths()[0].vertices[:, 1]
    gaps = np.subtract.outer(cdf.conf_band(seed=0).to_numpy(), drawn)
    assert_close(np.abs(gaps).min(axis=-1), 0, atol=1e-12)


def test_outliers_and_long_data_stay_readable():
    data = iv_sample(0, 60_000)
    data.loc[5, "y"] = 1e5
    axes = GELModel(IV, data).fit("cue", fixed={"Intercept": 1, "x": 2}).plot_diagnostics().axes
    assert max(map(abs, axes[0].get_xlim())) < 10
    assert axes[4].get_yscale() == "asinh"
    marks = axes[4].collections[0].get_offsets()
    assert len(marks) < 12_000
    assert marks[:, 1].max() > 9e4


def test_profile_plot(result):
    value, statistic = result.plot_profile("x").lines[0].get_xydata()[3]
    assert statistic == pytest.approx(result.lr_test({"x": value}).statistic)


def test_model_without_a_residual_shows_its_probabilities(iv):
    result = GELModel.from_moments(lambda _, data: data[["z1"]], iv, {}).fit()
    assert len(result.plot_diagnostics().axes) == 1
    with pytest.raises(InputError, match="name it with panel="):
        result.plot_diagnostics(ax=Figure().subplots())
