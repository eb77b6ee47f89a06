"""Drawing. Colours are Okabe and Ito's, and lines also differ in their dashes."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from gelresid.numerics.arrays import FloatArray, IntArray

BLUE, VERMILION, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#555555"
_CYCLE = (BLUE, VERMILION, GREEN, "#CC79A7", "#E69F00")
_MOST_MARKS = 10_000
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


def panel_grid(names: Sequence[str], title: str | None) -> tuple[Figure, dict[str, Axes]]:
    """Lay out lettered panels: two on top and three below, or one alone."""
    rows: Any = (
        [list(names)] if len(names) == 1 else [np.repeat(names[:2], 3), np.repeat(names[2:], 2)]
    )
    size = (6.0, 4.0) if len(names) == 1 else (11.0, 7.0)
    figure = plt.figure(figsize=size, layout="constrained", FigureClass=_Figure)
    grid = figure.subplot_mosaic([[str(name) for name in row] for row in rows])
    for letter, (name, ax) in zip("abcde", grid.items(), strict=False):
        ax.set_title(
            f"({letter}) " * (len(names) > 1) + _TITLES[name], loc="left", fontsize="medium"
        )
    if title:
        figure.suptitle(title, color=VERMILION)
    return figure, grid


def _plain(text: str) -> str:
    return text.replace("$", r"\$")


def _finish(ax: Axes, xlabel: str, ylabel: str) -> None:
    ax.set(xlabel=_plain(xlabel), ylabel=_plain(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")


def _tame(ax: Axes, axis: str, values: FloatArray) -> str:
    """Compress an axis whose tails would hide the body; give the words to add to its label."""
    low, high = np.quantile(values[:: max(len(values) // 50_000, 1)], [0.1, 0.9])
    width = max(abs(low), abs(high))
    if not 0 < 6 * width < np.abs(values).max():
        return ""
    getattr(ax, f"set_{axis}scale")("asinh", linear_width=width, subs=())
    getattr(ax, f"{axis}axis").set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    return " (asinh scale)"


def _marked(*variables: FloatArray) -> IntArray:
    """Choose the rows to mark: all, or else the extremes and an even spread of the rest."""
    size = len(variables[0])
    if size <= _MOST_MARKS:
        return np.arange(size)
    extremes = [np.argpartition(v, [200, size - 200])[np.r_[:200, -200:0]] for v in variables]
    return np.unique(np.concatenate([np.linspace(0, size - 1, _MOST_MARKS).astype(int), *extremes]))


def _scatter(ax: Axes, x: FloatArray, y: FloatArray) -> None:
    shown = _marked(x, y)
    size, opacity = (12, 0.7) if len(shown) < 1000 else (4, 0.35)
    ax.scatter(x[shown], y[shown], size, BLUE, alpha=opacity, linewidths=0, rasterized=size < 12)
    if len(shown) < len(x):
        note = f"{len(shown):,} of {len(x):,} rows"
        ax.text(0.99, 0.01, note, transform=ax.transAxes, ha="right", size="x-small", color=GREY)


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
    _finish(ax, *labels[:2])
    return ax


def add_comparisons(
    ax: Axes, points: FloatArray, unweighted: FloatArray, reference: FloatArray, name: str
) -> None:
    """Add the unweighted estimate and a reference law to a drawn estimate."""
    ax.plot(points, unweighted, "--", color=VERMILION, label="unweighted")
    ax.plot(points, reference, ":", color="black", label=_plain(name))
    ax.legend(frameon=False, fontsize="small")


def draw_qq(ax: Axes, expected: FloatArray, observed: FloatArray, name: str) -> None:
    """Draw quantiles against those of a law."""
    ax.plot(expected, expected, ":", color="black")
    _scatter(ax, expected, observed)
    scale = _tame(ax, "y", np.sort(observed))
    _finish(ax, f"quantile of {name}", f"residual{scale}")


def _label_rows(ax: Axes, rows: IntArray, heights: FloatArray, labels: pd.Index) -> None:
    """Mark some rows, stacking the labels of those that lie close together."""
    ax.plot(rows, heights[rows], "D", color=VERMILION, markersize=4)
    ax.autoscale_view()
    spots = (ax.transScale + ax.transLimits).transform(np.column_stack([rows, heights[rows]]))
    placed: list[tuple[float, float]] = []
    for row, (x, y) in sorted(zip(rows, spots, strict=True), key=lambda pair: -pair[1][1]):
        y = min([y, *(above - 0.05 for other, above in placed if abs(other - x) < 0.3)])
        placed.append((x, y))
        text = str(labels[row : row + 1].tolist()[0]).removesuffix(" 00:00:00")[:20]
        side, align = (-0.03, "right") if x > 0.7 else (0.03, "left")
        style: Any = {"ha": align, "va": "center", "size": "small", "textcoords": "axes fraction"}
        ax.annotate(_plain(text), (row, heights[row]), (x + side, y), **style)


def draw_probabilities(ax: Axes, ratios: FloatArray, labels: pd.Index) -> None:
    """Draw each row's implied probability over its ordinary one, and name the furthest from 1."""
    ax.axhline(1.0, color="black", linestyle=":")
    _scatter(ax, np.arange(len(ratios), dtype=float), ratios)
    logarithmic = ratios.min() > 0 and ratios.max() > 20 * ratios.min()
    if logarithmic:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    elif np.ptp(ratios) < 1e-6:
        ax.set_ylim(0.9, 1.1)
    gaps = np.abs(np.log(ratios) if logarithmic else ratios - 1)
    if gaps.max() > 1e-6:
        _label_rows(ax, np.argsort(-gaps)[:5], ratios, labels)
    ax.locator_params(axis="x", nbins=4)
    _finish(ax, "row number", "probability over its unweighted value")


def draw_residuals(ax: Axes, fitted: FloatArray | None, residuals: FloatArray) -> None:
    """Draw residuals against fitted values, or against row numbers if those do not vary."""
    ax.axhline(0.0, color="black", linestyle=":")
    if fitted is None or not np.ptp(fitted):
        fitted, xlabel = np.arange(len(residuals), dtype=float), "row number"
    else:
        xlabel = f"fitted value{_tame(ax, 'x', fitted)}"
    ylabel = f"residual{_tame(ax, 'y', residuals)}"
    _scatter(ax, fitted, residuals)
    _finish(ax, xlabel, ylabel)


def draw_profile(
    ax: Axes,
    curves: tuple[FloatArray, FloatArray, FloatArray],
    ends: FloatArray,
    critical: float,
    about: tuple[str, float],
) -> None:
    """Draw ``(values, likelihood ratio, Wald statistic)``; ``about`` is the name and the level."""
    (values, statistics, parabola), (name, alpha) = curves, about
    ax.plot(values, statistics, color=BLUE, label="likelihood ratio")
    if np.isfinite(parabola).all():
        ax.plot(values, parabola, "--", color=VERMILION, label="Wald")
    ax.axhline(critical, color="black", linestyle=":", label="critical value")
    span = ends.clip(values[0], values[-1])
    ax.axvspan(*span, color=BLUE, alpha=0.12, linewidth=0, label=f"{100 * (1 - alpha):g}% interval")
    ax.set_ylim(0, 1.1 * max(1.5 * critical, statistics[np.isfinite(statistics)].max(initial=0)))
    _finish(ax, name, "test statistic")
