"""The record of a mesh, with its groups and its place in the file that it came from."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fracinv.io.archive import Record
from fracinv.mesh.frame import Frame
from fracinv.mesh.mesh import FileNodes, Mesh, as_read, bent


def named(items: Mapping[Any, Any]) -> list[dict[str, Any]]:
    """List a mapping, since the keys of JSON cannot be numbers."""
    return [{"name": name, "value": value} for name, value in items.items()]


def numbers_in(record: Record, key: str) -> dict[str, float]:
    """Undo `named`, for numbers by their names."""
    return {part.text("name"): part.number("value") for part in record.parts(key)}


def mesh_record(mesh: Mesh) -> dict[str, Any]:
    nodes = mesh.file_nodes
    return {
        "points": mesh.points,
        "cells": mesh.cells,
        "middles": mesh.middles,
        "regions": named(mesh.regions),
        "boundaries": named(mesh.boundaries),
        "origin": mesh.frame.origin,
        "axes": mesh.frame.axes,
        "file": nodes and {"points": nodes.points, "rows": nodes.rows, "tags": nodes.tags},
        "fields": named(mesh.fields),
        "notes": mesh.notes,
    }


def mesh_of(record: Record) -> Mesh:
    points = record.floats("points", (None, None))
    count, dim = points.shape
    cells = record.indices("cells", (None, None), count)
    regions = {
        part.entry("name", str, int): part.indices("value", (None,), len(cells))
        for part in record.parts("regions")
    }
    boundaries = {
        part.entry("name", str, int): part.indices("value", (None, None), count)
        for part in record.parts("boundaries")
    }
    fields = {
        part.text("name"): part.floats("value", (count,), finite=False)
        for part in record.parts("fields")
    }
    mesh = Mesh(points, cells, regions=regions, boundaries=boundaries, check=False)
    if "middles" in record:
        bent(mesh, record.floats("middles", (len(cells), len(mesh.shape.middles), dim)))
    return as_read(
        mesh,
        Frame(record.floats("origin", (3,)), record.floats("axes", (dim, 3))),
        _file_nodes(record.part("file"), count) if "file" in record else None,
        fields,
        record.each("notes", str),
    )


def _file_nodes(record: Record, count: int) -> FileNodes:
    points = record.floats("points", (None, 3), finite=False)
    tags = record.indices("tags", (len(points),), np.inf) if "tags" in record else None
    return FileNodes(points, record.indices("rows", (count,), len(points)), tags)
