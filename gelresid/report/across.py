"""Drawing coefficients across quantiles."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gelresid.numerics.arrays import FloatArray
from gelresid.report import plots


def draw_across(
    levels: FloatArray, curves: dict[str, FloatArray], alpha: float, ax: Axes | None, alone: bool
) -> Figure | Axes:
    """Draw each coefficient's estimates, lower limits and upper limits."""
    columns = min(len(curves), 2 if len(curves) == 4 else 3)
    rows = -(-len(curves) // columns)
    figure = None if alone else plots.new_figure((3.7 * columns, 2.9 * rows))
    for number, (name, (values, lower, upper)) in enumerate(curves.items(), start=1):
        ax = plots.axes(ax) if figure is None else figure.add_subplot(rows, columns, number)
        label = f"{100 * (1 - alpha):g}% intervals" if number == 1 else None
        ax.fill_between(levels, lower, upper, color=plots.BLUE, alpha=0.2, linewidth=0, label=label)
        ax.plot(levels, values, "o-", color=plots.BLUE, markersize=3)
        if np.fmin.reduce(lower) < 0 < np.fmax.reduce(upper):
            ax.axhline(0.0, color="black", linestyle=":", linewidth=1)
        plots.finish(ax, "quantile", name)
    assert ax is not None
    return ax if figure is None else figure
