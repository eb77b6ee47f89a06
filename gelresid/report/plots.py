"""Drawing. Colours are Okabe and Ito's, and lines also differ in their dashes."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gelresid.numerics.arrays import FloatArray, IntArray
from gelresid.report import ticks
from gelresid.report.point_labels import label_points, label_text

BLUE, VERMILION, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#555555"
_CYCLE = (BLUE, VERMILION, GREEN, "#CC79A7", "#E69F00")
NOT_CONVERGED = "The fit did NOT converge"
_MOST_MARKS = 10_000
_CELLS = 64
_TITLES = {
    "density": "Density",
    "cdf": "Distribution function",
    "qq": "Weighted quantiles",
    "probabilities": "Implied probabilities",
    "residuals": "Residuals",
}


class _Figure(Figure):
    def _repr_mimebundle_(self, **_: object) -> dict[str, object]:
        # A notebook would otherwise show the figure twice: as a cell's value, and as an open one.
        if "inline" in plt.get_backend():
            plt.close(self)
        return {}


def axes(ax: Axes | None) -> Axes:
    """Give the user's axes, or new ones."""
    return plt.subplots(figsize=(6.0, 4.0), layout="constrained")[1] if ax is None else ax


def new_figure(size: tuple[float, float]) -> Figure:
    """Give a figure that a notebook shows once."""
    return plt.figure(figsize=size, layout="constrained", FigureClass=_Figure)


def panel_grid(names: Sequence[str], title: str | None) -> tuple[Figure, dict[str, Axes]]:
    """Lay out lettered panels: two on top and three below, or one alone."""
    rows: Any = (
        [list(names)] if len(names) == 1 else [np.repeat(names[:2], 3), np.repeat(names[2:], 2)]
    )
    size = (6.0, 4.0) if len(names) == 1 else (11.0, 7.0)
    figure = new_figure(size)
    grid = figure.subplot_mosaic([[str(name) for name in row] for row in rows])
    for letter, (name, ax) in zip("abcde", grid.items(), strict=False):
        ax.set_title(
            f"({letter}) " * (len(names) > 1) + _TITLES[name], loc="left", fontsize="medium"
        )
    if title:
        figure.suptitle(title, color=VERMILION)
    return figure, grid


def plain(text: str) -> str:
    """Keep a name from being read as mathematics."""
    return text.replace("$", r"\$")


def _wrapped(text: str, length: float) -> str:
    """Fold an axis's label to a length in inches; beyond three lines, its middle is left out."""
    width = max(int(12 * length), 36)
    lines = textwrap.wrap(text, width)
    if len(lines) > 3:
        lines = [*lines[:2], f"…{text[1 - width :]}"]
    return plain("\n".join(lines))


def finish(ax: Axes, xlabel: str, ylabel: str) -> None:
    """Label the axes, and add the legend."""
    width, height = np.divide(ax.bbox.size, ax.figure.dpi)
    ax.set(xlabel=_wrapped(xlabel, width), ylabel=_wrapped(ylabel, height))
    ax.spines[["top", "right"]].set_visible(False)
    ticks.keep_apart(ax.xaxis)
    ticks.keep_apart(ax.yaxis)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")


def mark_failed(ax: Axes) -> None:
    """Say above the axes that they show a fit that did not converge."""
    ax.set_title(NOT_CONVERGED, loc="right", color=VERMILION, fontsize="medium")


def _note(ax: Axes, text: str) -> None:
    backing = {"facecolor": ax.get_facecolor(), "alpha": 0.85, "linewidth": 0, "pad": 1.5}
    style: Any = {"ha": "right", "va": "bottom", "size": "x-small", "color": GREY, "bbox": backing}
    ax.text(0.99, 0.015, text, transform=ax.transAxes, **style).set_in_layout(False)


def _tame(ax: Axes, axis: str, values: FloatArray) -> str:
    """Compress an axis whose tails would hide the body; give the words to add to its label."""
    low, high = np.quantile(values[:: max(len(values) // 50_000, 1)], [0.1, 0.9])
    width = max(abs(low), abs(high))
    if not 0 < 6 * width < np.abs(values).max():
        return ""
    getattr(ax, f"set_{axis}scale")("asinh", linear_width=width, subs=())
    ticks.use_powers(getattr(ax, f"{axis}axis"), 0.0)
    return " (asinh scale)"


def _marked(*variables: FloatArray) -> IntArray:
    """Choose the rows to mark: all, or else all but some of those in the most crowded places."""
    size = len(variables[0])
    if size <= _MOST_MARKS:
        return np.arange(size)
    cells = np.zeros(size, np.int64)
    for values in variables:
        places = (values - values.min()) / (np.ptp(values) or 1.0)
        cells = cells * _CELLS + (places * _CELLS).astype(int).clip(max=_CELLS - 1)
    # The shuffle keeps the order of the rows from showing as a pattern inside a cell.
    shuffled = np.random.default_rng(0).permutation(size)
    order = shuffled[np.argsort(cells[shuffled], kind="stable")]
    ranks = np.arange(size) - np.searchsorted(cells[order], cells[order])
    depth = np.searchsorted(np.cumsum(np.bincount(ranks)), _MOST_MARKS, side="right")
    extremes = [end for values in variables for end in (values.argmin(), values.argmax())]
    return np.union1d(order[ranks < depth], extremes)


def _scatter(ax: Axes, x: FloatArray, y: FloatArray) -> IntArray:
    """Mark points on axes whose scales are already set, and give those that were marked."""
    shown = _marked(*ax.transScale.transform(np.column_stack([x, y])).T)
    size, opacity = (12, 0.7) if len(shown) < 1000 else (4, 0.35)
    ax.scatter(x[shown], y[shown], size, BLUE, alpha=opacity, linewidths=0, rasterized=size < 12)
    if len(shown) < len(x):
        _note(ax, f"{len(shown):,} of {len(x):,} rows")
    return shown


def draw_curve(
    ax: Axes | None,
    points: FloatArray,
    values: FloatArray,
    limits: dict[str, FloatArray] | None,
    labels: tuple[str, str, str],
    style: dict[str, Any],
) -> Axes:
    """Draw an estimate and its band; ``labels`` are for the two axes and the band."""
    ax = axes(ax)
    if not {"c", "color"} & set(style):
        style = style | {"color": _CYCLE[len(ax.lines) % len(_CYCLE)]}
    (line,) = ax.plot(points, values, **style)
    if limits is not None:
        step: Any = "post" if style["drawstyle"] == "steps-post" else None
        shading: Any = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0, "label": labels[2]}
        ax.fill_between(points, limits["lower"], limits["upper"], step=step, **shading)
    finish(ax, *labels[:2])
    return ax


def add_comparisons(
    ax: Axes, points: FloatArray, unweighted: FloatArray, reference: FloatArray, name: str
) -> None:
    """Add the unweighted estimate and a reference law to a drawn estimate."""
    steps = ax.lines[-1].get_drawstyle()
    ax.plot(points, unweighted, "--", color=VERMILION, label="unweighted", drawstyle=steps)
    # A law fitted to a heap of ties can have a spike that would flatten the estimates.
    ceiling = 2 * ax.dataLim.y1
    ax.plot(points, reference, ":", color="black", label=plain(name))
    if (reference > ceiling).any():
        ax.set_ylim(-0.05 * ceiling, ceiling)
    ax.legend(frameon=False, fontsize="small")


def draw_qq(ax: Axes, expected: FloatArray, observed: FloatArray, name: str) -> None:
    """Draw quantiles against those of a law."""
    across, up = _tame(ax, "x", expected), _tame(ax, "y", observed)
    # On unlike scales the line of equality is a curve, so it needs points of its own.
    line = np.union1d(expected, np.linspace(expected.min(), expected.max(), 200))
    # Far beyond the data it would flatten them, as when the law has much the heavier tails.
    near = np.abs(line - line.clip(observed.min(), observed.max())) <= np.ptp(observed) / 2
    ax.plot(line[near], line[near], ":", color="black")
    _scatter(ax, expected, observed)
    finish(ax, f"quantile of {name}{across}", f"residual{up}")


def is_spread_out(ratios: FloatArray) -> bool:
    """Tell whether ratios call for a logarithmic scale."""
    return bool(ratios.min() > 0 and ratios.max() > 20 * ratios.min())


def _count_along(ax: Axes) -> None:
    locator = ticks.EvenTicks()
    locator.set_params(integer=True, steps=[1, 2, 5, 10])
    ax.xaxis.set_major_locator(locator)


def draw_probabilities(
    ax: Axes, order: tuple[FloatArray, str], ratios: FloatArray, named: Mapping[int, object]
) -> None:
    """Draw each row's implied probability over its ordinary one, and label the ``named`` rows.

    ``order`` gives the rows' places along the axis, and its label.
    """
    places, xlabel = order
    if logarithmic := is_spread_out(ratios):
        ax.set_yscale("log")
        ticks.use_powers(ax.yaxis, 1.0)
    ax.axhline(1.0, color="black", linestyle=":")
    if ratios.min() < 0:
        ax.axhline(0.0, color=GREY, linewidth=0.6)
    points = np.column_stack([places, ratios])
    shown = _scatter(ax, places, ratios)
    if named:
        spots = points[list(named)]
        ax.plot(*spots.T, "D", color=VERMILION, markersize=4)
        texts = [plain(label_text(label)) for label in named.values()]
        label_points(ax, spots, texts, points[shown])
    elif np.ptp(ratios) < 1e-4:
        ax.set_ylim(0.9, 1.1)
        ax.text(0.5, 0.7, "no row is reweighted", transform=ax.transAxes, ha="center", color=GREY)
    _count_along(ax)
    finish(ax, xlabel, "implied / ordinary" + " (log scale)" * logarithmic)


def draw_residuals(
    ax: Axes, fitted: FloatArray | None, residuals: FloatArray, order: tuple[FloatArray, str]
) -> None:
    """Draw residuals against fitted values, or in the rows' ``order`` if those do not vary."""
    if fitted is None or np.ptp(fitted) <= 1e-13 * np.abs(fitted).max():
        fitted, xlabel = order
        _count_along(ax)
    else:
        xlabel = f"fitted value{_tame(ax, 'x', fitted)}"
    ylabel = f"residual{_tame(ax, 'y', residuals)}"
    ax.axhline(0.0, color="black", linestyle=":")
    _scatter(ax, fitted, residuals)
    finish(ax, xlabel, ylabel)


def draw_profile(
    ax: Axes,
    curve: tuple[FloatArray, FloatArray],
    parabola: tuple[FloatArray, FloatArray],
    ends: FloatArray,
    critical: float,
    about: tuple[str, float],
) -> None:
    """Draw the likelihood ratio and the Wald statistic; ``about`` is the name and the level."""
    (values, statistics), (grid, wald), (name, alpha) = curve, parabola, about
    ceiling = max(1.5 * critical, statistics[np.isfinite(statistics)].max(initial=0))
    ax.plot(
        values, statistics, color=BLUE, label="likelihood ratio", marker="o" * (len(values) < 2)
    )
    if np.isfinite(wald).all():
        ax.plot(grid, np.where(wald <= ceiling, wald, np.nan), "--", color=VERMILION, label="Wald")
    ax.axhline(critical, color="black", linestyle=":", label="critical value")
    label = f"{100 * (1 - alpha):g}% interval"
    if not np.isfinite(ends).all():
        label += ", unbounded"
    elif ends[0] < values[0] or ends[1] > values[-1]:
        label += ", in part"
    span = ends.clip(values[0], values[-1])
    # The legend has the top of the axes to itself.
    ax.axvspan(span[0], span[1], ymax=0.8, color=BLUE, alpha=0.12, linewidth=0, label=label)
    ax.set_ylim(0, ceiling / 0.8)
    finish(ax, name, "test statistic")
    compact: Any = {"ncols": 2, "columnspacing": 0.8, "handlelength": 1.5, "handletextpad": 0.4}
    ax.legend(frameon=False, fontsize="small", loc="upper center", **compact)
