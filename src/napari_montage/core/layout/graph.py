"""The graph whose nodes are tiles and whose edges are pairs."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from napari_montage.core.arrays import Indices, Mask


def _adjacency(nodes: int, edges: Indices) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(edges)), (edges[:, 0], edges[:, 1])), (nodes, nodes))


def components(nodes: int, edges: Indices) -> Indices:
    """Label the connected groups from 0, largest first. A lone node is a group too."""
    _, labels = csgraph.connected_components(_adjacency(nodes, edges), directed=False)
    rank = np.argsort(np.argsort(-np.bincount(labels), kind="stable"))
    return rank[labels]


def degrees(nodes: int, edges: Indices) -> Indices:
    """Count the edges at each node."""
    return np.bincount(edges.ravel(), minlength=nodes)


def one_of_each(labels: Indices, held: Mask) -> Mask:
    """Mask the first node of every group that has no held node."""
    _, first = np.unique(labels, return_index=True)
    mask = np.zeros(len(labels), bool)
    mask[first[np.bincount(labels, held) == 0]] = True
    return mask


def bridges(nodes: int, edges: Indices) -> Mask:
    """Mask the edges that lie on no loop.

    Every edge outside a spanning forest gets 62 random bits, at both its ends. An edge of the
    forest is a bridge exactly when the bits below it cancel: no other edge leaves that subtree.
    """
    if not len(edges):
        return np.zeros(0, bool)
    roots = np.flatnonzero(one_of_each(components(nodes, edges), np.zeros(nodes, bool)))
    stems = np.column_stack([np.full(len(roots), nodes), roots])
    graph = _adjacency(nodes + 1, np.concatenate([edges, stems]))
    order, parent = csgraph.breadth_first_order(graph, nodes, directed=False)
    a, b = edges.T
    child = np.where(parent[a] == b, a, np.where(parent[b] == a, b, -1))
    in_forest = np.zeros(len(edges), bool)
    in_forest[np.unique(child, return_index=True)[1]] = True
    in_forest &= child >= 0
    bits = np.random.default_rng(0).integers(1, 2**62, len(edges)) * ~in_forest
    at_node = np.zeros(nodes + 1, np.int64)
    np.bitwise_xor.at(at_node, edges, bits[:, None])
    below, above = at_node.tolist(), parent.tolist()
    for node in order[:0:-1].tolist():
        below[above[node]] ^= below[node]
    return in_forest & (np.array(below)[child] == 0)
