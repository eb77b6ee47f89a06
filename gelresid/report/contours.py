"""Drawing a joint density or distribution function."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gelresid.numerics.arrays import FloatArray
from gelresid.report import plots

_SHARES = (0.95, 0.8, 0.5, 0.2)
_MOST_MARKS = 3_000


def _enclosing(heights: FloatArray) -> dict[float, str]:
    """Give the heights of the contours that enclose certain shares of a density."""
    ordered = np.sort(heights.clip(0).ravel())[::-1]
    places = np.searchsorted(np.cumsum(ordered) / ordered.sum(), _SHARES)
    return {ordered[i]: f"{share:.0%}" for i, share in zip(places, _SHARES, strict=True)}


def draw(
    ax: Axes | None,
    grid: FloatArray,
    heights: FloatArray,
    residuals: list[FloatArray],
    labels: tuple[str, str],
    is_density: bool,
    style: dict[str, Any],
) -> Axes:
    """Draw labelled contours on a grid of pairs, over some of the residuals."""
    ax, names = plots.axes(ax), None
    shown = np.random.default_rng(0).permutation(len(residuals[0]))[:_MOST_MARKS]
    ax.scatter(residuals[0][shown], residuals[1][shown], 5, plots.GREY, alpha=0.3, linewidths=0)
    if "levels" not in style:
        names = _enclosing(heights) if is_density else None
        style = style | {"levels": sorted(names or (0.05, 0.1, 0.25, 0.5, 0.75, 0.9))}
    colour: dict[str, Any] = {} if {"colors", "cmap"} & set(style) else {"colors": plots.BLUE}
    lines = ax.contour(grid[..., 0], grid[..., 1], heights, **colour | style)
    ax.clabel(lines, fmt=names or "%.2g", fontsize="small")
    ax.set(xlim=grid[[0, -1], 0, 0], ylim=grid[0, [0, -1], 1])
    plots.finish(ax, *labels)
    return ax
