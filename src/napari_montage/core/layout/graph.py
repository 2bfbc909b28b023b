"""The graph whose nodes are tiles and whose edges are pairs.

Every function takes the number of ``nodes``, and the ``edges`` as an ``(E, 2)`` array of nodes.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from napari_montage.core.arrays import Indices, Mask, changed


def _adjacency(nodes: int, edges: Indices) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(edges)), (edges[:, 0], edges[:, 1])), (nodes, nodes))


def components(nodes: int, edges: Indices) -> Indices:
    """Label each node by its connected group, from 0, largest first. A lone node is a group too."""
    _, labels = csgraph.connected_components(_adjacency(nodes, edges), directed=False)
    largest_first = np.argsort(-np.bincount(labels), kind="stable")
    rank = np.argsort(largest_first)
    return rank[labels]


def degrees(nodes: int, edges: Indices) -> Indices:
    """Count the edges at each node."""
    return np.bincount(edges.ravel(), minlength=nodes)


def around(mask: Mask, edges: Indices) -> Mask:
    """Add to some nodes those that an edge joins to one of them."""
    return changed(mask, edges[mask[edges[:, 0]] | mask[edges[:, 1]]], True)


def any_in_group(labels: Indices, mask: Mask) -> Mask:
    """Mask the nodes whose group has a masked node."""
    return (np.bincount(labels, mask) > 0)[labels]


def one_of_each(labels: Indices, held: Mask) -> Mask:
    """Mask the first node of every group that has no held node.

    Matches fix a group only up to a movement of the whole. Pinning these nodes removes it.
    """
    _, first = np.unique(labels, return_index=True)
    has_no_held = np.bincount(labels, held) == 0
    mask = np.zeros(len(labels), bool)
    mask[first[has_no_held]] = True
    return mask


def edges_by_locality(nodes: int, edges: Indices) -> Indices:
    """Order the edges so that those at one node come soon after each other."""
    order = csgraph.reverse_cuthill_mckee(_adjacency(nodes, edges))
    return np.argsort(np.argsort(order)[edges].max(1), kind="stable")


def bridges(nodes: int, edges: Indices) -> Mask:
    """Mask the edges that lie on no loop.

    Every edge outside a spanning forest gets 62 random bits, at both its ends. An edge of the
    forest is a bridge exactly when the bits below it cancel: no other edge leaves that subtree.
    """
    if not len(edges):
        return np.zeros(0, bool)
    order, parent = _spanning_tree(nodes, edges)
    a, b = edges.T
    child = np.select([parent[a] == b, parent[b] == a], [a, b], default=-1)
    _, first_of_parallel_edges = np.unique(child, return_index=True)
    in_forest = np.zeros(len(edges), bool)
    in_forest[first_of_parallel_edges] = True
    in_forest &= child >= 0

    bits = np.random.default_rng(0).integers(1, 2**62, len(edges))
    bits[in_forest] = 0
    at_node = np.zeros(nodes + 1, np.int64)
    np.bitwise_xor.at(at_node, edges, bits[:, None])
    below, parent_of = at_node.tolist(), parent.tolist()  # Lists are faster in a loop.
    for node in reversed(order[1:].tolist()):
        below[parent_of[node]] ^= below[node]
    return in_forest & (np.array(below)[child] == 0)


def _spanning_tree(nodes: int, edges: Indices) -> tuple[Indices, Indices]:
    """Hang every group from one extra node, and search breadth first from there.

    Returns the ``(nodes + 1,)`` order of the search, and the parent of each node.
    """
    roots = np.flatnonzero(one_of_each(components(nodes, edges), np.zeros(nodes, bool)))
    stems = np.column_stack([np.full(len(roots), nodes), roots])
    joined = _adjacency(nodes + 1, np.concatenate([edges, stems]))
    return csgraph.breadth_first_order(joined, nodes, directed=False)
