"""Formulas, vectors and points, from the axes of the mesh's file to the mesh's own."""

from typing import Any

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import FracinvError
from fracinv.formulas.formula import Formula, field_of, names_in
from fracinv.mesh.frame import Frame
from fracinv.mesh.geometry import spelled
from fracinv.mesh.mesh import Mesh

# A point is typed with few digits, so it may miss a flat mesh by this share of the largest cell.
_OFF_THE_MESH = 0.05


def field_in_time(text: str, frame: Frame) -> Any:
    """Return a number, a function of x, or a function of (x, t)."""
    if "t" not in names_in(text):
        return field_of(text, frame)
    formula = Formula(text, "xyzt")
    return lambda x, t: formula(dict(zip("xyz", frame.to_file(x.T).T, strict=True), t=t))


def function_of_u(text: str) -> Any:
    formula = Formula(text, "u")
    return lambda u: formula({"u": u}) + np.zeros_like(u)


def vector_of(entries: list[Any], frame: Frame) -> Any:
    """Return an array, or a function of position, for entries that are numbers or functions."""
    sizes = (len(frame.axes), 3) if frame.is_standard else (3,)
    if len(entries) not in sizes:
        raise FracinvError(f"A vector has {sizes[0]} entries on this mesh, not {len(entries)}.")

    def vector(x: Floats) -> Floats:
        parts = [(each(x) if callable(each) else each) + np.zeros(x.shape[1:]) for each in entries]
        return np.tensordot(frame.axes[:, : len(entries)], np.array(parts), 1)

    return vector if any(map(callable, entries)) else vector(np.zeros(len(frame.axes)))


def point_in(mesh: Mesh, point: Any) -> Any:
    frame = mesh.frame
    if frame.is_standard and np.size(point) == mesh.dim:
        return point
    if np.size(point) != 3:
        wanted = ", ".join("xyz"[: mesh.dim if frame.is_standard else 3])
        raise FracinvError(
            f"A point has {np.size(point)} coordinate(s), but on this mesh it is delta({wanted})."
        )
    inside = frame.to_mesh(np.array([point]))
    if np.linalg.norm(frame.to_file(inside) - point) > _OFF_THE_MESH * mesh.h:
        raise FracinvError(
            f"The point {spelled(np.array(point))} lies off the line or plane of the mesh; move it "
            "inside, or check its units."
        )
    return inside[0]
