"""Reading meshes and tables of a million nodes, and of a tenth of that."""

import tempfile
from pathlib import Path

import meshio
import numpy as np

import fracinv as fi
from benchmarks.common import Report, isolated, timed


def write_ascii(path: Path, mesh: fi.Mesh) -> None:
    n = len(mesh.points)
    m = len(mesh.cells)
    with path.open("w") as file:
        file.write(f"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 {n} 1 {n}\n2 1 0 {n}\n")
        np.savetxt(file, np.arange(1, n + 1), "%d")
        np.savetxt(file, mesh.file_points, "%.16g")
        file.write(f"$EndNodes\n$Elements\n1 {m} 1 {m}\n2 1 2 {m}\n")
        np.savetxt(file, np.column_stack([np.arange(m), mesh.cells]) + 1, "%d")
        file.write("$EndElements\n")


def read_mesh(path: Path, by_meshio: bool) -> float:
    return timed(lambda: meshio.read(path, "gmsh") if by_meshio else fi.Mesh.read(path))[0]


def read_table(path: Path, mesh: Path) -> float:
    space = fi.GalerkinP1(fi.Mesh.read(mesh))
    seconds, values = timed(fi.read_field, path, space)
    assert np.allclose(values, space.dof_points @ [2, 3])
    return seconds


def compare(report: Report, out: Path) -> None:
    runs = {"ASCII": [], "binary": [], "table": []}
    theirs = {}
    with tempfile.TemporaryDirectory(dir=out) as folder:
        paths = {
            name: Path(folder, f"{name}.{'csv' if name == 'table' else 'msh'}") for name in runs
        }
        for cells in (315, 999):
            grid = fi.Mesh.rectangle(cells, cells)
            rng = np.random.default_rng(0)
            mesh = fi.Mesh(grid.points + rng.random(grid.points.shape) / cells / 4, grid.cells)
            write_ascii(paths["ASCII"], mesh)
            mesh.write(paths["binary"])
            rows = rng.permutation(np.column_stack([mesh.points, mesh.points @ [2, 3]]))
            np.savetxt(paths["table"], rows, "%.9g", ",", header="x,y,u", comments="")
            runs["table"].append(isolated(read_table, paths["table"], paths["binary"]))
            for name in ("ASCII", "binary"):
                runs[name].append(isolated(read_mesh, paths[name], False))
                theirs[name] = isolated(read_mesh, paths[name], True)[0]
    rows = [[name, large[0], theirs.get(name, ""), large[1], *np.divide(large, small)]
            for name, (small, large) in runs.items()]  # fmt: skip
    header = ["", "seconds", "meshio", "GB", "time from a tenth", "memory from a tenth"]
    report.table("Reading a million nodes", header, rows)
    for name, seconds in theirs.items():
        ratio = runs[name][1][0] / seconds
        report.target(f"{name} MSH as fast as meshio", f"{ratio:.2f} times its time", ratio <= 1)
