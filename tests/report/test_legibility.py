"""What a reader sees once a figure is drawn: the boxes of its text, and the rows that it names."""

import io
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import ticker
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

from gelresid import ConvergenceWarning, GELModel, InputError, datasets
from gelresid.report import plots
from tests.compare import assert_close
from tests.samples import IV, WEALTH, clustered_sample, iv_sample, serial_sample


def small_axes(size=(3.6, 3.2)):
    return FigureCanvasAgg(Figure(size, layout="constrained")).figure.subplots()


def overlap(texts):
    boxes = [Text.get_window_extent(text) for text in texts]
    return any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def check_ticks(ax, least=2):
    ax.figure.canvas.draw()
    for axis in (ax.xaxis, ax.yaxis):
        low, high = axis.get_view_interval()
        pairs = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=True)
        shown = [label for place, label in pairs if low <= place <= high]
        assert len({label.get_text() for label in shown}) == len(shown) >= least
        assert not overlap(shown)


def labels(ax):
    return [text.get_text() for text in ax.texts]


@pytest.mark.slow_except("^(0.4-1e-12|3-40)$")
@pytest.mark.parametrize("unit", [1e-12, 3e-4, 1, 40, 7e11])
@pytest.mark.parametrize("degrees", [0.4, 1, 3])
def test_asinh_ticks_keep_apart(unit, degrees):
    values = unit * np.sort(np.random.default_rng(0).standard_t(degrees, (2, 2000)))
    plots.draw_qq(ax := small_axes((4.5, 3.2)), *values, "t")
    assert ax.get_yscale() == "asinh"
    check_ticks(ax, 3)
    ax.set_ylim(3.1 * unit, 3.9 * unit)
    check_ticks(ax)


@pytest.mark.slow
def test_ticks_of_real_fits_keep_apart(wage):
    fit = GELModel("nettfa ~ inc", datasets.load("wealth")).fit()
    for panel in ("qq", "probabilities", "residuals"):
        check_ticks(fit.plot_diagnostics(panel, small_axes()))
    check_ticks(wage.plot_profile("expersq", small_axes()))


def test_the_users_ticks_are_left_alone(result):
    ax = small_axes()
    ax.xaxis.set_major_locator(own := ticker.MultipleLocator(0.01))
    assert result.plot_diagnostics("qq", ax).xaxis.get_major_locator() is own


@pytest.mark.parametrize("smooth", [3, ("bartlett", 5)])
def test_smoothing_alone_moves_no_row(smooth):
    fit = GELModel("y ~ x | z1", serial_sample(0, 200), smooth=smooth).fit()
    ax = fit.plot_diagnostics("probabilities")
    assert_close(np.asarray(ax.collections[0].get_offsets())[:, 1], 1, atol=1e-7)
    assert labels(ax) == ["no row is reweighted"]


@pytest.mark.slow_except("^3")
@pytest.mark.parametrize("smooth", [3, ("bartlett", 5)])
def test_smoothed_fits_do_not_single_out_their_ends(smooth):
    named = []
    for seed in range(10):
        fit = GELModel(IV, serial_sample(seed, 200), smooth=smooth).fit()
        rows = sorted(map(int, labels(fit.plot_diagnostics("probabilities", small_axes()))))
        assert np.diff(rows).min() > 6
        named += rows
    # Four rows in 200 would take one of these 50 labels by chance.
    assert sum(row < 2 or row >= 198 for row in named) <= 1


def test_a_shuffled_series_is_drawn_in_time_order():
    data = serial_sample(0, 200).assign(t=range(200))
    drawn = []
    for frame in (data, data.sample(frac=1, random_state=0)):
        ax = GELModel(IV, frame, smooth=3, time="t").fit().plot_diagnostics("probabilities")
        points = np.asarray(ax.collections[0].get_offsets())
        drawn.append((points[points[:, 0].argsort()], labels(ax)))
    assert_close(drawn[0][0], drawn[1][0], atol=1e-6)
    assert drawn[0][1] == drawn[1][1]


def test_clusters_are_named_once():
    data = clustered_sample(0, 30).assign(g=lambda frame: "s" + frame["g"].astype(str))
    data.loc[:3, "y"] = np.nan
    fit = GELModel(IV, data, groups="g").fit()
    gaps = (fit.implied_probs * fit.nobs - 1).abs().groupby(data["g"]).mean()
    expected = [f"cluster {name}" for name in gaps.nlargest(5).index]
    assert labels(fit.plot_diagnostics("probabilities")) == expected


@pytest.mark.parametrize(
    ("index", "form"),
    [
        ([f"Saint Vincent and the $Grenadines$ {i}" for i in range(200)], r"Saint.*….*\\\$ \d+"),
        (pd.date_range("2000", periods=200, tz="UTC"), r"2000-\d\d-\d\d"),
        (
            pd.MultiIndex.from_product([range(20), pd.date_range("2000", periods=10)]),
            r"\d+, 2000-01-\d\d",
        ),
    ],
)
def test_row_labels_are_distinct_apart_and_inside(iv, index, form):
    ax = GELModel(IV, iv.set_axis(index)).fit().plot_diagnostics("probabilities", small_axes())
    ax.figure.canvas.draw()
    assert pd.Series(labels(ax)).drop_duplicates().str.fullmatch(form).tolist() == [True] * 5
    assert not overlap(ax.texts)
    for box in map(Text.get_window_extent, ax.texts):
        assert ax.bbox.contains(*box.min)
        assert ax.bbox.contains(*box.max)


def test_figures_save_in_any_format_and_pickle(result):
    figure = pickle.loads(pickle.dumps(result.plot_diagnostics("probabilities").figure))
    for form in ("pdf", "svg", "png"):
        figure.savefig(stream := io.BytesIO(), format=form, bbox_inches="tight")
        assert stream.tell() > 1000


def test_a_long_name_stays_on_the_page(iv):
    name = "net_financial_assets_in_$1991$_" * 6
    fit = GELModel(f"y ~ `{name}` | z1 + z2", iv.rename(columns={"x": name})).fit()
    ax = fit.plot_profile(name, small_axes())
    ax.figure.canvas.draw()
    box = ax.xaxis.label.get_window_extent()
    assert 0 <= box.x0 < box.x1 <= ax.figure.bbox.x1


def test_profile_legend_is_clear_of_the_curves():
    ax = GELModel(IV, iv_sample(1, 20)).fit().plot_profile("x")
    ax.figure.canvas.draw()
    top = max(np.nanmax(line.get_ydata()) for line in ax.lines)
    assert ax.transData.transform((0, top))[1] < ax.get_legend().get_window_extent().y0


def test_profile_says_when_it_shows_part_of_the_interval(result):
    ax = result.plot_profile("x", values=result.params["x"] + np.array([-1e-3, 1e-3]))
    assert "95% interval, in part" in ax.get_legend_handles_labels()[1]
    for values, message in (([], "values is empty"), ([1, np.nan], "must be a finite number")):
        with pytest.raises(InputError, match=message):
            result.plot_profile("x", values=values)


def test_thinning_keeps_every_isolated_point():
    x, y = np.random.default_rng(0).normal(size=(2, 100_000))
    plots.draw_residuals(ax := small_axes(), x, y, (x, ""))
    marks = np.asarray(ax.collections[0].get_offsets())
    assert len(marks) <= 10_004
    assert (np.hypot(*marks.T) > 3.7).sum() == (np.hypot(x, y) > 3.7).sum() > 50


def test_one_panel_of_a_failed_fit_says_so(result):
    model = GELModel(WEALTH, datasets.load("wealth")[:500], params={"theta": 3})
    with pytest.warns(ConvergenceWarning):
        failed = model.fit(maxiter=1)
    assert "NOT converge" in failed.plot_diagnostics("qq").get_title("right")
    assert not result.plot_diagnostics("qq").get_title("right")


def test_a_heavy_tailed_law_does_not_flatten_the_quantiles(result):
    ax = result.plot_diagnostics("qq", reference="cauchy")
    assert np.ptp(ax.get_ylim()) < 2.5 * np.ptp(result.resid)
