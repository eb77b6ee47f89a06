"""Labels for a few points of a scatter plot, placed each time that it is drawn."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.text import Annotation, Text
from matplotlib.transforms import Bbox

from gelresid.numerics.arrays import FloatArray

_LONGEST = 22
# Steps from the point, in lines of text and from the nearest out.
_PLACES = [(side, rise) for rise in sorted(range(-6, 7), key=abs) for side in (1, -1, 0)]
_PLACES.remove((0, 0))


def label_text(label: object) -> str:
    """Write a label of an index briefly; a long one keeps both its ends."""
    parts = label if isinstance(label, tuple) else (label,)
    text = " ".join(", ".join(map(_part, parts)).split())
    half = _LONGEST // 2
    return text if len(text) <= _LONGEST else f"{text[:half]}…{text[1 - half :]}"


def _part(value: object) -> str:
    if not isinstance(value, datetime.datetime):
        return str(value)
    return str(value.replace(tzinfo=None)).removesuffix(" 00:00:00")


class _Placer(Artist):
    """Moves labels to stay inside the axes, and clear of each other and, if it can, of the data."""

    zorder = 0

    def __init__(self, labels: Sequence[Annotation], points: FloatArray) -> None:
        super().__init__()
        self._labels, self._points = labels, points
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        points, pad = ax.transData.transform(self._points), renderer.points_to_pixels(1.5)
        spots = ax.transData.transform([label.xy for label in self._labels])
        taken = [Bbox([spot, spot]).padded(2 * pad) for spot in spots]
        for label in self._labels:
            costs = []
            for place in _PLACES:
                box = _move(label, place, renderer).padded(pad / 2)
                inside = ax.bbox.contains(*box.min) and ax.bbox.contains(*box.max)
                covered = min(box.count_contains(points), 20)
                clashes = box.count_overlaps(taken) + (not inside)
                costs.append(100 * clashes + covered + 2 * abs(place[1]))
                if not costs[-1]:
                    break
            taken.append(_move(label, _PLACES[int(np.argmin(costs))], renderer).padded(pad / 2))


def _move(label: Annotation, place: tuple[int, int], renderer: Any) -> Bbox:
    """Put a label in a place, and give the box of its text."""
    side, rise = place
    label.xyann = (6.0 * side, 1.3 * rise * float(label.get_fontsize()))
    label.set_horizontalalignment(("center", "left", "right")[side])  # type: ignore[arg-type]
    if label.arrow_patch is not None:
        label.arrow_patch.set_visible(rise != 0)
    label.update_positions(renderer)
    return Text.get_window_extent(label, renderer)


def label_points(ax: Axes, spots: FloatArray, texts: Sequence[str], others: FloatArray) -> None:
    """Name the ``spots``, a point a row, while covering as few of the ``others`` as may be."""
    labels = []
    for (x, y), text in zip(spots, texts, strict=True):
        line = {"arrowstyle": "-", "color": "0.35", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 2}
        style: Any = {"va": "center", "size": "small", "bbox": {"visible": False, "pad": 1}}
        labels.append(
            ax.annotate(text, (x, y), (6, 0), textcoords="offset points", arrowprops=line, **style)
        )
        labels[-1].set_in_layout(False)
    ax.add_artist(_Placer(labels, others))
