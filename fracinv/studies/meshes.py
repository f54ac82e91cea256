"""The sequence of meshes of a study."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from fracinv.discretization.delta import deltas_in
from fracinv.discretization.fields import Field
from fracinv.errors import FracinvError
from fracinv.mesh.curving import refined_along_boundary
from fracinv.mesh.geometry import spelled
from fracinv.mesh.mesh import Mesh

# Chords cut off a share of a curved domain that grows with h², and lie within this share of h of
# it.
_LOST_BY_CHORDS = 1.5
_SAGITTA = 0.4
_ROUNDING = 1e-9


def mean_size(mesh: Mesh) -> float:
    return float((mesh.measure / len(mesh.cells)) ** (1 / mesh.dim))


def are_curved(meshes: Sequence[Mesh]) -> bool:
    """Meshes of one domain differ in measure only if they follow a curve."""
    return not np.allclose([mesh.measure for mesh in meshes], meshes[0].measure, 1e-9, 0)


def reference_mesh(mesh: Mesh, *, curved: bool) -> Mesh:
    return refined_along_boundary(mesh) if curved else mesh.refined()


def require_no_arrays(*fields: Field | None) -> None:
    if any(np.ndim(field) for field in fields if not deltas_in(field)):  # type: ignore[arg-type]
        raise FracinvError(
            "An array fits one mesh only; give each field as a number or a function."
        )


def checked_meshes(meshes: Any) -> list[Mesh]:
    given = list(meshes) if np.iterable(meshes) else [meshes]
    if len(given) < 2 or not all(isinstance(mesh, Mesh) for mesh in given):
        raise FracinvError(
            "An order needs a list of at least two Mesh objects, such as "
            "[mesh.refined(k) for k in range(4)]."
        )
    if len({mesh.dim for mesh in given}) > 1:
        raise FracinvError("The meshes cover different domains: their dimensions differ.")
    ordered = sorted(given, key=mean_size, reverse=True)
    for coarse, fine in pairwise(ordered):
        _check_same_domain(coarse, fine)
        if mean_size(coarse) < 1.02 * mean_size(fine):
            raise FracinvError(
                f"Two meshes have about equal h ({coarse.h:.3g} and {fine.h:.3g}), which gives no "
                "order; leave one out."
            )
    return ordered


def _check_same_domain(coarse: Mesh, fine: Mesh) -> None:
    """The vertices of each boundary lie in the other mesh, but for the sagitta of a curve."""
    gap = abs(coarse.measure / fine.measure - 1)
    relative_size = coarse.h / np.linalg.norm(np.ptp(fine.points, axis=0))
    if gap > _LOST_BY_CHORDS * relative_size**2 * coarse.dim * (coarse.dim - 1) + _ROUNDING:
        raise FracinvError(
            f"The meshes cover different domains: they measure {coarse.measure:.6g} and "
            f"{fine.measure:.6g}. Give meshes of one domain."
        )
    for mesh, other in ((coarse, fine), (fine, coarse)):
        vertices = mesh.points[np.unique(mesh.skin.facets)]
        cells, depths = other.search.locate(vertices)
        allowed = _SAGITTA * coarse.h * (mesh.dim > 1) + _ROUNDING * fine.h
        stray = depths * other.diameters[cells] < -allowed
        if stray.any():
            raise FracinvError(
                f"The meshes cover different domains: {spelled(vertices[stray.argmax()])} lies in "
                "one but not in another. Give meshes of one domain."
            )
