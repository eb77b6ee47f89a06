"""A few nodes that stand for all the residuals in the mean of a smooth function of them.

The function is interpolated by a polynomial in each cell of the residuals' range, so each row
shares its probability among the nodes of its cell. Means, and their influence, then take no
product of the fitted rows with the new ones.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev
from scipy import sparse

from gelresid.distribution.influence import Pooling
from gelresid.distribution.target import Target
from gelresid.numerics.arrays import FloatArray, IntArray

_PLACES = chebyshev.chebpts1(8)
# From values at those places to Chebyshev coefficients.
_EXPANSION = np.linalg.inv(chebyshev.chebvander(_PLACES, len(_PLACES) - 1))
# In robust standard deviations; each finer rule has cells a quarter as wide.
_WIDEST_CELL = 2.0


class _ByCell(Pooling):
    """Units that are single rows, so that the products of their shares stay within a cell."""

    @cached_property
    def gram(self) -> sparse.csr_array:
        cells = self.shares.indices[:: len(_PLACES)] // len(_PLACES)
        order = np.argsort(cells.astype(np.min_scalar_type(cells.max())), kind="stable")
        scaled = self.shares.data.reshape(len(cells), -1).take(order, axis=0)
        scaled *= np.sqrt(self.target.fit.plain_probs[order, None])
        runs = np.split(scaled, np.cumsum(np.bincount(cells))[:-1])
        return sparse.csr_array(sparse.block_diag([run.T @ run for run in runs]))


@dataclass(frozen=True)
class Rule:
    """Row ``i`` gives ``shares[i]`` of itself to the nodes at ``slots[i]``.

    ``exact`` says that no interpolation error is left.
    """

    target: Target
    nodes: FloatArray
    slots: IntArray
    shares: FloatArray
    exact: bool

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """Give the map from values at the nodes to values at the rows."""
        starts = np.arange(0, self.slots.size + 1, self.slots.shape[1])
        shape = len(self.slots), len(self.nodes)
        return sparse.csr_array((self.shares.ravel(), self.slots.ravel(), starts), shape)

    @cached_property
    def masses(self) -> FloatArray:
        """Give the nodes' probabilities."""
        return self.matrix.T @ self.target.probs

    @cached_property
    def plain(self) -> FloatArray:
        """Give them before the moment conditions tilt them."""
        return self.matrix.T @ self.target.fit.sampling.base_probs

    @cached_property
    def pulls(self) -> FloatArray:
        """Give each node's share of the mean gradient of the residuals."""
        gradient = self.target.expansion.gradient * self.target.fit.sampling.base_probs
        return (self.matrix.T @ gradient.T).T

    @cached_property
    def pooling(self) -> Pooling:
        """Give the units' shares of the nodes."""
        plain = not self.exact and not self.target.fit.sampling.mapped
        return (_ByCell if plain else Pooling).of(self.target, self.nodes, self.slots, self.shares)

    def error(self, values: FloatArray) -> FloatArray:
        """Gauge the error in the means of some columns by their cells' highest coefficients."""
        cells = values.reshape(-1, len(_PLACES), values.shape[1])
        return self.plain.reshape(len(cells), -1).sum(axis=1) @ np.abs(_EXPANSION[-1] @ cells)


@dataclass(frozen=True)
class Quadrature:
    """Ever finer rules for a target, of which the last is the sample itself."""

    target: Target
    _rules: dict[int, Rule] = field(default_factory=dict)

    @cached_property
    def line(self) -> Rule:
        """Give the rule of two nodes, which is exact for a linear function."""
        values = self.target.values
        nodes = np.array([values.min(), values.max()])
        upper = (values - nodes[0]) / (np.ptp(nodes) or 1.0)
        slots = np.broadcast_to([0, 1], (len(values), 2))
        return Rule(self.target, nodes, slots, np.column_stack([1 - upper, upper]), True)

    @cached_property
    def whole(self) -> Rule:
        """Give the rule with a node for each distinct value."""
        nodes, slots = np.unique(self.target.values, return_inverse=True)
        return Rule(self.target, nodes, slots[:, None], np.ones((len(slots), 1)), True)

    def rule(self, fineness: int) -> Rule:
        """Give the rule whose cells have been quartered so many times."""
        if fineness not in self._rules:
            self._rules[fineness] = self._build(_WIDEST_CELL / 4**fineness)
        return self._rules[fineness]

    def _build(self, width: float) -> Rule:
        sample, values = self.target.sample, self.target.values
        low, span = values.min(), np.ptp(values)
        count = np.ceil(span / (width * sample.scale))
        if not count < 1e12:
            return self.whole
        places = (values - low) * (count / span)
        cells = np.minimum(np.floor(places), count - 1)
        starts = np.sort(pd.unique(cells))
        if 2 * len(starts) * len(_PLACES) > len(sample.values):
            return self.whole
        shares = chebyshev.chebvander(2 * (places - cells) - 1, len(_PLACES) - 1) @ _EXPANSION
        slots = np.searchsorted(starts, cells)[:, None] * len(_PLACES) + np.arange(len(_PLACES))
        nodes = low + (starts[:, None] + (_PLACES + 1) / 2).ravel() * (span / count)
        return Rule(self.target, nodes, slots, shares, False)
