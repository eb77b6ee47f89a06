"""The number of independent fixed effects among some factors.

The levels of the two largest factors are the nodes of a graph whose edges are the rows. Their
dummies have the rank of a spanning forest. Another factor's dummy adds to that only through its
sums around the graph's cycles, which are whole numbers.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from gelresid.numerics.arrays import IntArray

# The most levels, of a third and further factors, that are factored together as a dense matrix.
_MOST_LEVELS = 8_000


def is_nested(inner: IntArray, outer: IntArray) -> bool:
    """Tell whether each level of one factor lies within a single level of another."""
    owner = np.empty(inner.max() + 1, outer.dtype)
    owner[inner] = outer
    return bool((owner[inner] == outer).all())


def _dummies(codes: IntArray, count: int) -> Any:
    entries = (np.ones(len(codes)), codes, np.arange(len(codes) + 1))
    return sparse.csr_array(entries, (len(codes), count))


def _cycle_sums(tails: IntArray, heads: IntArray, components: IntArray, others: Any) -> Any:
    """Give what is left of some dummies once the graph's effects fit them on a spanning forest."""
    size, roots = len(components), np.unique(components, return_index=True)[1]
    # One more node joins the components, so that a single search reaches them all.
    ends = np.append(tails, roots), np.append(heads, np.full(len(roots), size))
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), (size + 1, size + 1))
    parents = csgraph.breadth_first_order(graph, size, directed=False)[1]
    edges = np.full(size, -1)
    for child, parent in ((tails, heads), (heads, tails)):
        rows = np.flatnonzero(parents[child] == parent)
        edges[child[rows]] = rows
    nodes = np.flatnonzero(edges >= 0)
    ones = np.ones(len(nodes))
    effects = sparse.csr_array((ones, (nodes, edges[nodes])), (size, len(tails))) @ others
    # A node's effect is its edge's dummy less its parent's effect; each turn doubles the reach.
    above = sparse.csr_array((-ones, (nodes, parents[nodes])), (size, size))
    while above.nnz:
        effects, above = effects + above @ effects, above @ above
    return others - effects[tails] - effects[heads]


def _column_rank(matrix: Any) -> int:
    """Give the rank of a sparse matrix, by a pivoted Cholesky factor of each connected block."""
    products = sparse.csr_array(matrix.T @ matrix)
    products.eliminate_zeros()
    blocks = csgraph.connected_components(products, directed=False)[1]
    sizes = np.bincount(blocks)
    rank = int(np.count_nonzero(products.diagonal()[sizes[blocks] == 1]))
    for block in np.flatnonzero(sizes > 1):
        if sizes[block] > _MOST_LEVELS:
            rank += int(sizes[block]) - 1
            continue
        levels = np.flatnonzero(blocks == block)
        dense = products[levels][:, levels].toarray()
        scale = np.sqrt(dense.diagonal())
        rank += int(lapack.dpstrf(dense / scale / scale[:, None], tol=1e-10)[2])
    return rank


def count_effects(factors: Sequence[IntArray]) -> int:
    """Give the rank of the factors' dummies; every level must occur.

    It is an upper bound if over ``_MOST_LEVELS`` levels beyond the two largest factors' are linked.
    """
    kept: list[IntArray] = []
    for codes in sorted(factors, key=lambda codes: -codes.max()):
        if not any(is_nested(finer, codes) for finer in kept):
            kept.append(codes)
    if len(kept) < 2:
        return sum(int(codes.max()) + 1 for codes in kept)
    tails, heads = kept[0], kept[1] + (kept[0].max() + 1)
    size = int(heads.max()) + 1
    graph = sparse.coo_array((np.ones(len(tails)), (tails, heads)), (size, size))
    count, components = csgraph.connected_components(graph, directed=False)
    if len(kept) == 2:
        return size - count
    others = sparse.hstack([_dummies(codes, codes.max() + 1) for codes in kept[2:]], format="csr")
    return size - count + _column_rank(_cycle_sums(tails, heads, components, others))
