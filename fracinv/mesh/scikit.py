"""Converts between our cells and scikit-fem's, which lists the corners of a cube otherwise."""

from dataclasses import replace
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.mesh.mapping import CellMaps
from fracinv.mesh.shapes import Shape, shape_of

_NAMES = {"line": "Line", "triangle": "Tri", "quad": "Quad", "tetra": "Tet", "hexahedron": "Hex"}


def skfem_name(shape: Shape) -> str:
    return _NAMES[shape.name]


def _columns(shape: Shape, refdom: Any) -> Indices:
    """Return where each of our corners stands among those of a reference cell of scikit-fem."""
    return np.asarray((shape.corners[:, None] == refdom.p.T).all(axis=2).argmax(axis=1))


def cells_and_middles(mesh: Any) -> tuple[Indices, Floats | None]:
    """Return those of a scikit-fem mesh, such that `CellMaps` is that mesh's own mapping."""
    shape = shape_of(len(mesh.p), len(mesh.t))
    cells = mesh.t.T[:, _columns(shape, mesh.refdom)]
    if len(mesh.elem.doflocs) == len(shape.corners):
        return cells, None
    return cells, mesh.mapping().F(shape.middle_points).transpose(1, 2, 0)


def skfem_mesh(maps: CellMaps) -> Any:
    """Return the scikit-fem mesh, with the same order of points and cells."""
    import skfem

    shape = maps.shape
    kind = getattr(skfem, f"Mesh{skfem_name(shape)}1")
    columns = _columns(shape, kind.elem.refdom).argsort()
    straight = kind(maps.points.T.copy(), maps.cells.T[columns])
    if maps.middles is None:
        return straight
    curved = getattr(skfem, f"Mesh{skfem_name(shape)}2").from_mesh(straight)
    # The corners of triangles were sorted, as elements with several nodes on an edge need them.
    corners = shape.positions(cells_and_middles(straight)[0], maps.cells)
    nodes = shape.lagrange(curved.elem.doflocs.T).T @ corners
    places = curved.doflocs.copy()
    new = slice(len(shape.corners), None)
    places[:, curved.dofs.element_dofs[new]] = maps.places(nodes[:, new])
    return replace(curved, doflocs=places)
