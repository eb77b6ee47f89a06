"""The interval in which a variable lies."""

from dataclasses import dataclass

import numpy as np

from gelresid.numerics.arrays import BoolArray, FloatArray


@dataclass(frozen=True)
class Support:
    """A closed interval, whose ends may be infinite."""

    low: float = -np.inf
    high: float = np.inf

    @property
    def ends(self) -> FloatArray:
        """Give the ends that are finite."""
        return np.array([end for end in (self.low, self.high) if np.isfinite(end)])

    @property
    def bounded(self) -> bool:
        """Tell whether either end is finite."""
        return self.low > -np.inf or self.high < np.inf

    def clip(self, points: FloatArray) -> FloatArray:
        """Move points that are outside to the nearer end."""
        return points.clip(self.low, self.high) if self.bounded else points

    def mirror(self, values: FloatArray) -> FloatArray:
        """Move values that have strayed past an end to the same distance inside it."""
        return self.clip(2 * self.clip(values) - values) if self.bounded else values

    def spread(self, values: FloatArray, step: float) -> tuple[FloatArray, FloatArray]:
        """Spread rounded values evenly over what lies inside of their steps, by Gauss's rule.

        This gives a row of places for each node of the rule, and the nodes' shares.
        """
        if not step:
            return values[None], np.ones(1)
        nodes, weights = np.polynomial.legendre.leggauss(5)
        first, last = self.clip(values - step / 2), self.clip(values + step / 2)
        return first + np.outer(1 + nodes, last - first) / 2, weights / 2

    def cuts(self, values: FloatArray, bandwidth: float) -> bool:
        """Tell whether an end cuts much off some value's kernel, were that the default one."""
        if not self.bounded:
            return False
        return bool(min(values.min() - self.low, self.high - values.max()) < 2 * bandwidth)

    def excludes(self, points: FloatArray) -> BoolArray:
        """Mark the points that are outside."""
        return (points < self.low) | (points > self.high)


WHOLE_LINE = Support()
