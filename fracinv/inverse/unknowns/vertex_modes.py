"""The modes of a coefficient's logarithm: those of the Laplacian, with nothing held."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, laplacian

from fracinv.arrays import Floats, Mask, Sparse, frozen
from fracinv.discretization.base import Discretization, system_of, with_physics
from fracinv.discretization.conditions import Neumann
from fracinv.inverse.graph import Graph
from fracinv.mesh.mesh import Mesh

# Up to this many vertices, each has a shape of its own. More share so many shapes.
_ALL_UP_TO = 1200
_SHAPES = 900
# A vertex takes its value from this many centres for each dimension.
_NEIGHBOURS = 4
# Centres that lie on a line leave the slope across it open, and this share of a weight holds it.
_LEVELLING = 1e-6
# The modes reach this share of the support's size beyond its edge.
_COLLAR = 0.03


@dataclass(frozen=True, eq=False)
class Support:
    """The vertices at which a coefficient is `sought`, with the matrices of the cells among them.

    The `mass` sums to 1, and the `stiffness` is in the same unit.
    """

    sought: Mask
    graph: Graph
    mass: Sparse
    stiffness: Sparse
    on_edge: Mask

    @classmethod
    def of(cls, mesh: Mesh, cells: Mask) -> "Support":
        shares = frozen(cells[:, None] / mesh.volumes[cells].sum())
        plain = Discretization(mesh, boundary=Neumann())
        within = with_physics(plain, diffusivity=shares, capacity=shares)
        sought = np.bincount(mesh.cells[cells].ravel(), minlength=len(mesh.points)) > 0
        graph = Graph.of(system_of(plain)).within(sought)
        beyond = np.append(mesh.skin.facets, mesh.cells[~cells])
        on_edge = sought & np.isin(np.arange(len(sought)), beyond)
        return cls(sought, graph, within.assemble_mass(), within.assemble_stiffness(), on_edge)

    def _with_collar(self) -> tuple[Sparse, Sparse]:
        """Thicken the layer of cells along the edge, which else forces a flat field there."""
        volumes = self.mass @ np.ones(len(self.sought))
        edge = self.on_edge
        width = _COLLAR * self.graph.volumes.sum() ** (1 / self.graph.points.shape[1])
        layers = np.zeros(len(edge))
        layers[edge] = width * np.sqrt(self.stiffness.diagonal()[edge] / volumes[edge])
        roots = sp.diags(np.sqrt(layers))
        along = laplacian((-roots @ self.stiffness @ roots).maximum(0))
        return self.stiffness + along, self.mass + sp.diags(layers * volumes)

    def modes(self) -> tuple[Floats, Sparse, Floats]:
        """Return eigenvalues, ``(shape, vertex)`` shapes, and the modes as ``(mode, shape)``."""
        graph = self.graph
        local = sp.identity(len(graph)) if len(graph) <= _ALL_UP_TO else _smooth_shapes(graph)
        shapes = graph.on_all_dofs(local)
        pencil = [(shapes @ matrix @ shapes.T).toarray() for matrix in self._with_collar()]
        eigenvalues, vectors = scipy.linalg.eigh(*pencil)
        n_parts = connected_components(pencil[1])[0]
        eigenvalues[:n_parts] = 0
        return eigenvalues, shapes, vectors.T


def _smooth_shapes(graph: Graph) -> Sparse:
    """Fit a plane through the centres around each vertex, by moving least squares.

    The centres crowd where the vertices do, so that a graded mesh keeps its detail.
    """
    from scipy.spatial import KDTree

    pieces = graph.pieces(np.ones(len(graph)), _SHAPES)
    centres = pieces @ graph.points / (pieces @ np.ones((len(graph), 1)))
    dim = centres.shape[1]
    distances, near = KDTree(centres).query(graph.points, _NEIGHBOURS * dim + 1)
    reach = distances[:, -1:]
    weights = (1 - distances / reach) ** 3 * (1 + 3 * distances / reach)
    offsets = (centres[near] - graph.points[:, None]) / reach[:, :, None]
    terms = np.dstack([np.ones(near.shape), offsets])
    normal = np.einsum("vc,vci,vcj->vij", weights, terms, terms)
    normal += _LEVELLING * normal[:, :1, :1] * np.diag(np.arange(dim + 1) > 0)
    shares = weights * np.einsum("vci,vi->vc", terms, np.linalg.inv(normal)[:, 0])
    starts = near.shape[1] * np.arange(len(graph) + 1)
    return sp.csr_matrix((shares.ravel(), near.ravel(), starts), (len(graph), len(centres))).T
