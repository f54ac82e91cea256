"""Seeded corruption of each format that we parse gives a valid mesh or a refusal."""

import gzip
import os
import re
import shutil

import numpy as np
import pytest

import fracinv as fi
from tests.support import FORMATS, quietly

TRIALS = int(os.environ.get("FRACINV_TEST_TRIALS", "30"))
SAMPLES = [path.name for path in sorted(FORMATS.glob("vtk*"))]
SAMPLES += ["clipped.vtu", "vtu_pieces.vtu", "vtu_some_cells_unknown.vtu", "gmsh.inp"]
SAMPLES += ["abaqus_surface.inp", "abaqus_placed_instances.inp", "groups.med", "salome.med.gz"]
SAMPLES += ["fenics_series.xdmf", "fenics_cell_tags.xdmf", "exodus_groups.e", "tecplot_steps.tec"]
SAMPLES += ["freefem.msh", "freefem_bamg.mesh", "triangle_2d.ele", "gmsh_partition_22_binary.msh"]
NUMBERS = [b"-1", b"0", b"2", b"99999", b"9" * 10, b"9" * 25, b"nan", b"1e200", b"0.5", b""]


def corrupted(content, rng):
    start, other = rng.integers(len(content), size=2)
    kind = rng.integers(5)
    if kind == 0:
        return content[:start]
    if kind == 1:
        return content[:start] + content[other : other + 40] + content[start + rng.integers(40) :]
    if kind == 2 and (number := re.compile(rb"\d+").search(content, start)):
        return content[: number.start()] + NUMBERS[other % len(NUMBERS)] + content[number.end() :]
    junk = rng.bytes(1) if kind == 3 else b"\xff\xff\xff\x7f"
    return content[:start] + junk + content[start + len(junk) :]


@pytest.mark.parametrize("name", SAMPLES)
def test_a_corrupt_file_gives_a_valid_mesh_or_a_refusal(tmp_path, name):
    content = (FORMATS / name).read_bytes()
    content = gzip.decompress(content) if name.endswith(".gz") else content
    path = tmp_path / name.removesuffix(".gz")
    shutil.copy(FORMATS / "triangle_2d.node", tmp_path)
    rng = np.random.default_rng(len(content))
    refused = 0
    for _ in range(TRIALS):
        path.write_bytes(corrupted(content, rng))
        try:
            mesh = quietly(fi.Mesh.read, path, touching="merge")
        except fi.FracinvError:
            refused += 1
        else:
            fi.Mesh(mesh.points, mesh.cells, regions=mesh.regions, boundaries=mesh.boundaries)
            assert all(len(values) == len(mesh.points) for values in mesh.fields.values())
    assert refused >= TRIALS / 10
