"""Drawing a fan chart."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from gelresid.prediction.fan import Fan
from gelresid.report import plots

_MOST_MARKS = 2_000
_MOST_HELD = 6


def draw_fan(ax: Axes | None, fan: Fan) -> Axes:
    """Draw nested intervals, darker towards the median, with any mean over them."""
    ax, count = plots.axes(ax), len(fan.levels)
    finite = fan.ends[~np.isnan(fan.ends)].clip(*fan.window)
    if fan.quantile and fan.data is not None:
        # A confidence band is narrow, and the data should be seen on both sides of it.
        finite = np.append(finite, np.quantile(fan.data[1], [0.01, 0.99]))
    margin = np.ptp(finite) / 20
    low, high = finite.min() - margin, finite.max() + margin
    ends = fan.ends.clip(low, high)
    for depth, level in enumerate(fan.levels):
        colour = 1 - (1 - np.array(to_rgb(plots.BLUE))) * (0.15 + 0.45 * depth / count)
        lower, upper = ends[depth], ends[-1 - depth]
        label = f"{100 * level:g}% {'confidence interval' if fan.quantile else 'of outcomes'}"
        if fan.ticks is None:
            ax.fill_between(fan.places, lower, upper, color=colour, linewidth=0, label=label)
        else:
            ax.bar(fan.places, upper - lower, 0.6, lower, color=colour, label=label)
    if fan.data is not None:
        x, y = fan.data
        shown = np.flatnonzero((fan.places[0] <= x) & (x <= fan.places[-1]))
        shown = np.random.default_rng(0).permutation(shown)[:_MOST_MARKS]
        ax.scatter(x[shown], y[shown], 4, plots.GREY, alpha=0.35, linewidths=0)
    lines, middle = fan.ticks is None, fan.quantile or "median"
    ax.plot(fan.places, ends[count], "-" if lines else "s", color="black", label=middle)
    if fan.means is not None:
        means = np.where(fan.means == fan.means.clip(*fan.window), fan.means, np.nan)
        ax.plot(fan.places, means, "--" if lines else "D", color=plots.VERMILION, label="mean")
        low = np.fmin.reduce(means - margin, initial=low)
        high = np.fmax.reduce(means + margin, initial=high)
    ax.set_ylim(low, high)
    if fan.ticks is not None:
        ax.set_xticks(fan.places, [plots.plain(tick) for tick in fan.ticks])
        # The space on the right is the legend's.
        ax.set_xlim(-0.5, 1.45 * len(fan.ticks) - 0.5)
    held = ", ".join(fan.held[:_MOST_HELD]) + ", …" * (len(fan.held) > _MOST_HELD)
    plots.finish(ax, fan.names[0] + f" (with {held})" * bool(held), fan.names[1])
    return ax
