"""Describe a mesh: its size, its groups, its cells, and what reading cleaned."""

import argparse

import numpy as np

from fracinv.cli.physics import add_mesh
from fracinv.errors import collected_warnings, listing
from fracinv.mesh.geometry import bounds_of, shape_quality, spelled
from fracinv.mesh.mesh import Mesh
from fracinv.mesh.topology import find_rows

EXAMPLE = "fracinv info meshes/plate.msh"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_mesh(parser)


def run(options: argparse.Namespace) -> None:
    with collected_warnings():  # They are all among the notes.
        mesh = Mesh.read(options.mesh, touching=options.touching)
    quality = shape_quality(mesh.points, mesh.cells)
    (low, high) = bounds_of(mesh.points)
    cells = "curved " * mesh.is_curved + mesh.shape.plural
    measure = ("length", "area", "volume")[mesh.dim - 1]
    skin = mesh.skin.facets
    regions = []
    boundaries = []
    for name, members in mesh.regions.items():
        regions.append(
            f"{name!r}: {len(members)} cells, {measure} {mesh.volumes[members].sum():.6g}"
        )
    unnamed = np.ones(len(skin), bool)
    for name, facets in mesh.boundaries.items():
        places = find_rows(facets, skin, len(mesh.points))
        unnamed[places[places >= 0]] = False
        inside = f", {(places < 0).sum()} of them inside the domain" * bool((places < 0).any())
        boundaries.append(f"{name!r}: {len(facets)} facets{inside}")
    sections = {
        "size": [f"{mesh.dim}D, {len(mesh.points)} nodes, {len(mesh.cells)} {cells}"],
        measure: [f"{mesh.measure:.6g}, from {spelled(low)} to {spelled(high)}"],
        "cell size": [f"h = {mesh.h:.4g}, smallest {mesh.diameters.min():.4g}"],
        "quality": [
            f"worst {quality.min():.3g}, median {np.median(quality):.3g} (1 is regular, 0 flat)"
        ],
        "regions": regions,
        "boundaries": boundaries
        + [f"without a name: {unnamed.sum()} facets"] * bool(unnamed.any()),
        "fields": [listing(mesh.fields)],
        "cleaned": list(mesh.notes) or ["nothing"],
    }
    print(options.mesh)
    for label, lines in sections.items():
        print(f"  {label:<12}" + f"\n{'':14}".join(lines or ["none"]))
