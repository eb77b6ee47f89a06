"""The interval in which a variable lies, and the reflection that keeps a kernel estimate in it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gelresid.numerics.arrays import BoolArray, FloatArray


@dataclass(frozen=True)
class Support:
    """A closed interval, whose ends may be infinite."""

    low: float = -np.inf
    high: float = np.inf

    @property
    def bounded(self) -> bool:
        """Tell whether either end is finite."""
        return self.low > -np.inf or self.high < np.inf

    def clip(self, points: FloatArray) -> FloatArray:
        """Move points that are outside to the nearer end."""
        return points.clip(self.low, self.high) if self.bounded else points

    def excludes(self, points: FloatArray) -> BoolArray:
        """Mark the points that are outside."""
        return (points < self.low) | (points > self.high)

    def _mirrors(self, reach: float) -> list[tuple[float, float]]:
        """List the maps ``sign * point + shift`` that give the images within reach."""
        ends, period = np.array([self.low, self.high]), 2 * (self.high - self.low)
        mirrors = [(1.0, 0.0), *((-1.0, 2 * end) for end in ends[np.isfinite(ends)])]
        # Between two ends an image has images of its own.
        for turn in range(1, math.floor(reach / period + 0.5) + 1):
            shift = turn * period
            mirrors += [(1.0, shift), (1.0, -shift)]
            mirrors += [(-1.0, 2 * self.low - shift), (-1.0, 2 * self.high + shift)]
        return mirrors

    def fold(
        self,
        estimate: Callable[[FloatArray], FloatArray],
        points: FloatArray,
        derivative: int,
        reach: float,
    ) -> FloatArray:
        """Reflect back what a density (0) or distribution function (-1) puts beyond the ends.

        ``estimate`` gives the points on its last axis, and spills no further than ``reach``.
        """
        if not self.bounded:
            return estimate(points)
        inside = np.append(self.clip(points), self.low)
        images = (
            sign**derivative * estimate(sign * inside + shift)
            for sign, shift in self._mirrors(reach)
        )
        total = sum(images, np.zeros(1))
        if derivative < 0:
            return total[..., :-1] - total[..., -1:]
        return np.where(self.excludes(points), 0.0, total[..., :-1])


WHOLE_LINE = Support()
