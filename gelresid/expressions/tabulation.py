"""The numerical inverse of a function that is monotone in each row, from its values on a grid."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gelresid.numerics.arrays import BoolArray, FloatArray, IntArray
from gelresid.numerics.roots import bracketed_roots

_OUTWARDS = np.r_[4.0 ** np.arange(-3, 16), 10.0 ** np.arange(12, 100, 6)]


def _grid(observed: FloatArray) -> FloatArray:
    """Cover the observed values, and reach out to infinity, and in to zero if that is outside."""
    low, high = observed[0], observed[-1]
    parts = [observed, np.linspace(low, high, 17)]
    parts += [low - (high - low) * _OUTWARDS, high + (high - low) * _OUTWARDS]
    if low * high > 0:
        parts += [min(low, high, key=abs) / (1 + _OUTWARDS), np.zeros(1)]
    grid = np.unique(np.concatenate(parts))
    return grid[np.diff(grid, prepend=-np.inf) > 1e-9 * np.abs(grid)]


@dataclass(frozen=True)
class Tabulation:
    """``table`` is a function times ``signs``, which makes it rise along the ``grid``.

    In each row it is defined and monotone from the point ``first`` to the point ``last``, and is
    taken as infinite beyond them. The sign is NaN if that stretch lacks some observed values.
    """

    function: Callable[[FloatArray], FloatArray]
    grid: FloatArray
    table: FloatArray
    signs: FloatArray
    first: IntArray
    last: IntArray
    spread: float

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, function: Callable[[FloatArray], FloatArray], observed: FloatArray) -> "Tabulation":
        """Tabulate a function, given sorted values of its argument that span those observed."""
        grid = _grid(observed)
        low, high = np.searchsorted(grid, observed[[0, -1]], "right") - 1
        table = function(grid[:, None])
        rise = table[high] - table[low]
        signs = np.sign(rise)
        table = table * signs
        climbs = np.diff(table, axis=0)
        signs[~((climbs[low:high] > 0).all(axis=0) & np.isfinite(rise))] = np.nan
        # Far out a function may level off to the last digit, which does not end its domain.
        sound = (climbs >= -1e-14 * np.abs(table[1:])) & np.isfinite(climbs)
        first = low - np.cumprod(sound[:low][::-1], axis=0).sum(axis=0)
        last = high + np.cumprod(sound[high:], axis=0).sum(axis=0)
        places = np.arange(len(grid))[:, None]
        table = np.where(places < first, -np.inf, np.where(places > last, np.inf, table))
        spread = float(np.median(np.abs(np.nan_to_num(rise))))
        return cls(function, grid, table, signs, first, last, spread)

    def _cells(self, wanted: FloatArray) -> IntArray:
        """Find the grid point at which the interval that holds each value starts."""
        low, high = np.zeros(wanted.shape, int), np.full(wanted.shape, len(self.grid) - 1)
        while (high - low > 1).any():
            middle = (low + high) // 2
            past = np.take_along_axis(self.table, middle, 0) > wanted
            low, high = np.where(past, low, middle), np.where(past, middle, high)
        return low

    @np.errstate(all="ignore")
    def invert(self, values: FloatArray) -> tuple[FloatArray, BoolArray]:
        """Give the arguments, and mark the values that the function does not reach."""
        wanted = np.nan_to_num(values * self.signs).clip(-1e300, 1e300)
        cells = self._cells(wanted) + np.array([0, 1])[:, None, None]
        heights = np.array([np.take_along_axis(self.table, side, 0) for side in cells])
        before, after = wanted < self.table[0], wanted > self.table[-1]
        # Past the last sound point, whatever is undefined or has turned back lies beyond the root.
        lost = np.where(cells[0] < self.first, -np.inf, np.inf)
        margin = 1e-13 * (self.spread + np.abs(np.nan_to_num(heights, posinf=0, neginf=0)).sum(0))

        def gaps(points: FloatArray) -> FloatArray:
            found = self.function(points) * self.signs
            sound = (heights[0] - margin <= found) & (found <= heights[1] + margin)
            return np.where(sound & np.isfinite(found), found - wanted, lost)

        ends = self.grid[cells]
        ends[1] = np.where(before | after | np.isnan(self.signs), ends[0], ends[1])
        roots, misses = bracketed_roots(gaps, ends, heights - wanted, 1e-14 * self.spread)
        outside = before | after | ~(np.abs(misses) <= 1e-7 * self.spread + margin)
        roots = np.select([before, after], [-np.inf, np.inf], roots)
        return np.where(np.isnan(self.signs), np.nan, roots), outside
