"""First differences among some rows of a panel."""

from dataclasses import dataclass

import numpy as np

from gelresid.data.table import Table
from gelresid.exceptions import DataError
from gelresid.numerics.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Differences:
    """The differences among the ``rows`` of a table: each of ``later`` less that of ``earlier``."""

    rows: IntArray
    later: IntArray
    earlier: IntArray

    @classmethod
    def among(cls, rows: IntArray, table: Table) -> "Differences":
        """Pair each of some rows with the one before it, if that is among them."""
        places = np.full(len(table) + 1, -1)
        places[rows] = np.arange(len(rows))
        earlier = places[table.sources(1)[rows]]
        if not len(later := np.flatnonzero(earlier >= 0)):
            raise DataError(
                "No unit has all the variables in two periods running, so there is no difference "
                "to fit. Use fewer lags, or check the periods."
            )
        return cls(rows, later, earlier[later])

    def keeping(self, kept: BoolArray) -> "Differences":
        """Keep some of the differences, and only the rows that take part in those."""
        later, earlier = self.later[kept], self.earlier[kept]
        used = np.union1d(later, earlier)
        return Differences(self.rows[used], used.searchsorted(later), used.searchsorted(earlier))

    def __call__(self, values: FloatArray) -> FloatArray:
        return values[..., self.later] - values[..., self.earlier]

    def transposed(self, values: FloatArray) -> FloatArray:
        """Spread weights on the differences over the levels."""
        spread = np.zeros((*values.shape[:-1], len(self.rows)))
        spread[..., self.later] = values
        spread[..., self.earlier] -= values
        return spread

    def spread(self, values: FloatArray) -> FloatArray:
        """Give D'D times a variable: the instrument for the levels that its changes amount to."""
        return self.transposed(self(values))
