"""The degrees of freedom as a graph, and its division into pieces of any size."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from fracinv.arrays import Floats, Indices, Mask, Sparse
from fracinv.discretization.system import System


@dataclass(frozen=True, eq=False)
class Graph:
    """Some degrees of freedom, the `nodes`, of which those that share a cell are linked.

    `volumes` are plain shares of the cells, without a capacity or a symmetry's weight. A link's
    weight is the volume of its cells over its squared length, as in a Laplacian.
    """

    nodes: Indices
    n_dofs: int
    points: Floats
    volumes: Floats
    links: Sparse

    @classmethod
    def of(cls, system: System) -> "Graph":
        dofs = system.dofs
        n_local = dofs.of_cells.shape[1]
        shares = np.repeat(dofs.mesh.volumes[:, None] / n_local, n_local, axis=1)
        first, second = (dofs.of_cells[:, ends] for ends in np.triu_indices(n_local, 1))
        squares = ((dofs.points[first] - dofs.points[second]) ** 2).sum(axis=2)
        entries = (shares[:, :1] / squares).ravel(), (first.ravel(), second.ravel())
        half = sp.csr_matrix(entries, (system.n_dofs,) * 2)
        nodes = np.arange(system.n_dofs)
        return cls(nodes, system.n_dofs, dofs.points, dofs.summed(shares), half + half.T)

    def __len__(self) -> int:
        return len(self.nodes)

    def within(self, mask: Mask) -> "Graph":
        links = self.links[mask][:, mask]
        return Graph(self.nodes[mask], self.n_dofs, self.points[mask], self.volumes[mask], links)

    def on_all_dofs(self, rows: Sparse) -> Sparse:
        """Take ``(k, node)`` rows to ``(k, n_dofs)`` ones."""
        rows = sp.csr_matrix(rows)
        entries = rows.data, self.nodes[rows.indices], rows.indptr
        return sp.csr_matrix(entries, (rows.shape[0], self.n_dofs))

    def slopes(self, values: Floats) -> Floats:
        """Return, up to a common factor, the size of the gradient of values at the nodes."""
        links = self.links.tocoo()
        squares = links.data * (values[links.row] - values[links.col]) ** 2
        return np.asarray(np.sqrt(np.bincount(links.row, squares, len(self)) / self.volumes))

    def pieces(self, weights: Floats, count: int) -> Sparse:
        """Return the ``(piece, node)`` indicators of about `count` connected pieces.

        The heaviest pieces are halved across their longest side, so the `weights` of the nodes
        decide where the pieces are small.
        """
        if count >= len(self):
            return sp.identity(len(self), format="csr")
        labels: Indices = np.zeros(len(self), np.int64)
        while (present := labels.max() + 1) < count:
            halved = self._halved(labels, weights, count - present)
            if halved.max() < present:
                break
            labels = halved
        links = self.links.tocoo()
        inside = labels[links.row] == labels[links.col]
        entries = links.data[inside], (links.row[inside], links.col[inside])
        labels = connected_components(sp.csr_matrix(entries, links.shape), directed=False)[1]
        return sp.csr_matrix((np.ones(len(self)), (labels, np.arange(len(self)))))

    def _halved(self, labels: Indices, weights: Floats, most: int) -> Indices:
        """Halve the pieces with at least half the weight of the heaviest, and at `most` so many."""
        order = np.argsort(labels, kind="stable")
        starts = np.searchsorted(labels[order], np.arange(labels.max() + 1))
        low = np.minimum.reduceat(self.points[order], starts)
        high = np.maximum.reduceat(self.points[order], starts)
        axes = (high - low).argmax(axis=1)[labels]
        middles = (low + high)[labels, axes] / 2
        beyond = self.points[np.arange(len(self)), axes] > middles
        totals = np.bincount(labels, weights) * (np.bincount(labels, beyond) > 0)
        heaviest = np.argsort(-totals, kind="stable")[:most]
        chosen = heaviest[totals[heaviest] > totals.max() / 2]
        fresh = np.arange(len(starts))
        fresh[chosen] = len(starts) + np.arange(len(chosen))
        return np.where(beyond, fresh[labels], labels)

    def scattered(self, weights: Floats, count: int) -> Indices:
        """Return about `count` of the `nodes`, which lie densest where the `weights` are large."""
        pieces = self.pieces(weights, count)
        return self.nodes[pieces.indices[(pieces.indptr[:-1] + pieces.indptr[1:]) // 2]]


def shares(weights: Floats) -> Floats:
    """Scale weights to the sum 1, unless all are zero."""
    return weights / (weights.sum() or 1.0)
