"""Which columns are linked, directly or through others, by rows that observe both."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dcur.linalg.matrices import Array, Indices


def block_links(seen: Array, columns: Indices) -> tuple[Indices, Array]:
    """Each row's first observed column (−1 if none), and links from those to the rows' others."""
    first = seen.argmax(axis=1)
    leaders, groups = np.unique(first, return_inverse=True)
    members = sp.csr_array((np.ones(len(first), bool), (groups, np.arange(len(first)))))
    which, others = np.nonzero(members @ seen)
    links = np.array([columns[leaders[which]], columns[others]])
    return np.where(seen.any(axis=1), columns[first], -1), pruned([links])


def pruned(links: Sequence[Array]) -> Array:
    """The same groups with one link for each column: to the first column of its group."""
    ids, ends = np.unique(np.concatenate(links, axis=1), return_inverse=True)
    if not ids.size:
        return np.zeros((2, 0), np.intp)
    pairs = tuple(ends.reshape(2, -1))
    graph = sp.coo_array((np.ones(len(pairs[0]), bool), pairs), (len(ids),) * 2)
    groups = connected_components(graph, directed=False)[1]
    return np.array([ids[np.unique(groups, return_index=True)[1]][groups], ids])


def joined(parts: Sequence[tuple[Indices, Array]]) -> tuple[Indices, Array]:
    """`block_links` of blocks side by side."""
    firsts, links = zip(*parts, strict=True)
    leader = np.maximum.reduce(firsts)
    across = [np.array([leader, first])[:, first >= 0] for first in firsts]
    return leader, pruned([*links, *across])
