"""Which of scikit-fem's elements a space takes, and their basis of values at nodes."""

import copy
from itertools import product
from typing import Any

import numpy as np
import skfem
from scipy.linalg import qr

from fracinv.arrays import Floats
from fracinv.errors import FracinvError
from fracinv.mesh.scikit import skfem_name
from fracinv.mesh.shapes import Shape, shape_of

# Nodes inside a cell are picked from a lattice with so many steps, which holds every centre.
_LATTICE_STEPS = 24


def checked_element(element: Any, shape: Shape, owner: str) -> Any:
    """Return an element whose degrees of freedom are values at its `doflocs`."""
    stem = f"Element{skfem_name(shape)}{'P' * shape.is_simplex}"
    if element is None:
        return getattr(skfem, f"{stem}1")()
    inner = element.elem if isinstance(element, skfem.ElementDG) else element
    example = f"such as skfem.{stem}2()"
    if not isinstance(inner, skfem.ElementH1) or inner.maxdeg < 1:
        raise FracinvError(
            f"{owner}.element must be an instance of a scalar element for problems of second "
            f"order, {example}, not {element!r}."
        )
    own = shape_of(element.refdom.dim(), element.refdom.nnodes)
    if own is not shape:
        cure = f"take one {example}"
        if own.dim == shape.dim and shape.is_simplex:
            cure += f", or keep a file's {own.plural} with Mesh.read(path, split=False)"
        raise FracinvError(
            f"{owner}.element is for {own.plural}, but the mesh has {shape.plural}; {cure}."
        )
    nodes = np.asarray(getattr(inner, "doflocs", np.nan))
    if np.isfinite(nodes).all() and np.allclose(_values(inner, nodes.T), np.eye(len(nodes))):
        return element
    return NodalElement(inner) if inner is element else skfem.ElementDG(NodalElement(inner))


def _values(element: Any, x: Floats) -> Floats:
    """Return the ``(local, q)`` values of the shape functions."""
    # Some elements keep their last values, and tell new points only by their number.
    fresh = copy.copy(element)
    return np.array([fresh.lbasis(x, k)[0] for k in range(len(element.doflocs))])


class NodalElement(skfem.ElementH1):
    """The functions of an element with bubbles or modes, in the basis of their values at nodes."""

    def __init__(self, modal: Any) -> None:
        self.modal = modal
        for name in ("nodal_dofs", "edge_dofs", "facet_dofs", "interior_dofs"):
            setattr(self, name, getattr(modal, name))
        self.maxdeg = modal.maxdeg
        self.dofnames = modal.dofnames
        self.refdom = modal.refdom
        self.doflocs = _nodes_for(modal)
        self._weights = np.linalg.inv(_values(modal, self.doflocs.T))

    def lbasis(self, x: Floats, i: int) -> tuple[Floats, Floats]:
        modal = copy.copy(self.modal)
        shapes, slopes = zip(*(modal.lbasis(x, k) for k in range(len(self._weights))), strict=True)
        return np.tensordot(self._weights[i], shapes, 1), np.tensordot(self._weights[i], slopes, 1)


def _nodes_for(modal: Any) -> Floats:
    """Give modes on an edge evenly spaced nodes, and inner ones those that tell them apart best."""
    refdom = modal.refdom
    nodes = np.array(modal.doflocs, dtype=float)
    count = modal.facet_dofs
    for row, (facet, k) in enumerate(product(refdom.facets, range(count)), refdom.nnodes):
        if np.isnan(nodes[row]).any():
            start, end = sorted(refdom.p.T[facet].tolist())
            nodes[row] = start + np.subtract(end, start) * (k + 1) / (count + 1)
    missing = np.isnan(nodes).any(axis=1)
    lattice = shape_of(refdom.dim(), refdom.nnodes).lattice(_LATTICE_STEPS)
    pivots = qr(_values(modal, lattice)[missing], mode="r", pivoting=True)[1]
    nodes[missing] = lattice.T[pivots[: missing.sum()]]
    return nodes
