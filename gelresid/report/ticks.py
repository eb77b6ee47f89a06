"""Ticks whose labels keep apart, measured each time that the axis is drawn."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker

from gelresid.numerics.arrays import FloatArray

# The width of a digit, as a share of the font's size.
_DIGIT = 0.64


def _apart(axis: Any, ticks: Sequence[float] | FloatArray, spacing: float = 0.4) -> bool:
    """Tell whether the labels in view leave ``spacing`` times the font's size between them."""
    low, high = sorted(axis.get_view_interval())
    values, slack = np.sort(ticks), 1e-9 * (high - low)
    shown = (values >= low - slack) & (values <= high + slack)
    if shown.sum() < 2:
        return True
    label, box = axis.majorTicks[0].label1, axis.axes.bbox
    em, across = label.get_fontsize() * axis.axes.figure.dpi / 72, axis.axis_name == "x"
    sizes = np.full(shown.sum(), em)
    if across != (45 < label.get_rotation() % 180 < 135):
        texts = np.array(axis.get_major_formatter().format_ticks(values))[shown]
        sizes *= [_DIGIT * len(text) if "$" not in text else 4.0 for text in texts]
    start, end, *places = axis.get_transform().transform(np.r_[low, high, values[shown]])
    gaps = np.diff(places) / (end - start) * (box.width if across else box.height)
    return bool((gaps >= (sizes[1:] + sizes[:-1]) / 2 + spacing * em).all())


def _even_ticks(axis: Any, low: float, high: float) -> Sequence[float]:
    """Give the most round, evenly spaced ticks that have room."""
    for count in range(8, 0, -1):
        ticks = ticker.MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(low, high)
        if _apart(axis, ticks):
            return ticks
    return [tick for tick in ticks if min(low, high) <= tick <= max(low, high)][:1]


class EvenTicks(ticker.AutoLocator):
    """matplotlib's usual ticks, or fewer if their labels are too long for that many."""

    def __call__(self) -> Sequence[float]:
        axis: Any = self.axis
        ticks = super().__call__()
        return ticks if _apart(axis, ticks) else _even_ticks(axis, *axis.get_view_interval())


class PowerTicks(ticker.Locator):
    """Ticks for a logarithmic or asinh axis: ``origin``, then what round numbers have room."""

    def __init__(self, origin: float) -> None:
        self._origin = origin

    def __call__(self) -> Sequence[float]:
        axis: Any = self.axis
        return self.tick_values(*axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        low, high = sorted((vmin, vmax))
        top = math.floor(math.log10(max(abs(low), abs(high))))
        powers = [float(f"1e{power}") for power in range(top, top - 40, -1)]
        ticks = [self._origin] * int(low <= self._origin <= high)
        for multiples in ((1,), (5, 2)):
            for size in (power * multiple for multiple in multiples for power in powers):
                pair = [tick for tick in (-size, size) if low <= tick <= high and tick not in ticks]
                if pair and _apart(self.axis, [*ticks, *pair], spacing=1.0):
                    ticks += pair
            if len(ticks) >= 5:
                break
        return sorted(ticks) if len(ticks) > 1 else _even_ticks(self.axis, low, high)


class _Plain(ticker.Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.fix_minus(f"{x:g}")


def keep_apart(axis: Any) -> None:
    """Thin an axis's ticks as needed, unless they are dates or the user's own choice."""
    if type(axis.get_major_locator()) is ticker.AutoLocator and axis.isDefault_majloc:
        axis.set_major_locator(EvenTicks())


def use_powers(axis: Any, origin: float) -> None:
    """Give a logarithmic or asinh axis its ticks."""
    axis.set_major_locator(PowerTicks(origin))
    axis.set_major_formatter(_Plain())
    axis.set_minor_locator(ticker.NullLocator())
