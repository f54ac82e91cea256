"""Reading meshes and tables of a million nodes, and of a tenth of that."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import meshio
import numpy as np

import fracinv as fi
from benchmarks.common import Report, isolated, timed
from fracinv.io.mesh_files import parse_mesh_file
from fracinv.mesh.conformity import Conformity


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
    import scipy.spatial  # noqa: F401 - Mesh.read would load it on the clock

    return timed(lambda: meshio.read(path, "gmsh") if by_meshio else fi.Mesh.read(path))[0]


def read_table(path: Path, mesh: Path) -> float:
    space = fi.GalerkinP1(fi.Mesh.read(mesh))
    seconds, values = timed(fi.read_field, path, space)
    assert np.allclose(values, space.dof_points @ [2, 3])
    return seconds


def jittered(cells: int, rng: np.random.Generator) -> fi.Mesh:
    grid = fi.Mesh.rectangle(cells, cells)
    return fi.Mesh(grid.points + rng.random(grid.points.shape) / cells / 4, grid.cells)


def cpu_seconds(read: Callable[[Path], object], path: Path) -> float:
    import scipy.spatial  # noqa: F401 - Mesh.read would load it on the clock

    start = time.process_time()
    read(path)
    return time.process_time() - start


def best_of_three(read: Callable[[Path], object], path: Path) -> float:
    """Each reading has a fresh process, since a second one would reuse memory only if small."""
    return min(isolated(cpu_seconds, read, path)[0] for _ in range(3))


def compare_vtu(report: Report, out: Path) -> None:
    """Parsing is the work that meshio does too. Mesh.read also cleans and checks the mesh."""
    modes = {"base64": None, "zlib": {"compression": "zlib"}, "ASCII": {"binary": False}}
    runs = {name: [] for name in modes}
    with tempfile.TemporaryDirectory(dir=out) as folder:
        path = Path(folder, "mesh.vtu")
        for cells in (315, 999):
            mesh = jittered(cells, np.random.default_rng(0))
            fields = {"u": mesh.points @ [2, 3]}
            for name, options in modes.items():
                if options is None:
                    mesh.write(path, fields)
                else:
                    theirs = meshio.Mesh(mesh.file_points, [("triangle", mesh.cells)], fields)
                    theirs.write(path, **options)
                readers = meshio.read, parse_mesh_file, fi.Mesh.read
                runs[name].append([best_of_three(read, path) for read in readers])
    rows = [[name, *large, large[2] / small[2]] for name, (small, large) in runs.items()]
    header = ["", "meshio", "parsing", "Mesh.read", "Mesh.read from a tenth"]
    report.table("CPU seconds for a million nodes of VTU", header, rows)
    for name, theirs, parsing, whole, growth in rows:
        figure = f"{whole / theirs:.2f} times its time, and parsing alone {parsing / theirs:.2f}"
        report.target(f"{name} VTU as fast as meshio", figure, whole <= theirs)
        report.target(f"{name} VTU, ten times the size", f"{growth:.1f} times", growth <= 12)


def reading_and_checking(path: Path) -> tuple[float, float]:
    """Return the CPU seconds of Mesh.read, and of the check for overlaps that is part of it."""
    whole = cpu_seconds(fi.Mesh.read, path)
    mesh = fi.Mesh.read(path)
    return whole, cpu_seconds(lambda _: Conformity(mesh.points, mesh.skin), path)


def check_for_overlaps(report: Report, out: Path) -> None:
    """Binary MSH is read fastest, so the check weighs most there. Waves bend all the sides."""
    rows = []
    with tempfile.TemporaryDirectory(dir=out) as folder:
        path = Path(folder, "mesh.msh")
        for grid in (fi.Mesh.rectangle(999, 999), fi.Mesh.box(99, 99, 99)):
            waves = 0.05 * np.sin(9 * np.roll(grid.points, 1, axis=1))
            fi.Mesh(grid.points + waves, grid.cells).write(path)
            whole, check = np.min([isolated(reading_and_checking, path)[0] for _ in range(3)], 0)
            rows.append([f"{grid.dim}D", whole, check])
    report.table("CPU seconds for a million nodes of MSH", ["", "Mesh.read", "its check"], rows)
    for name, whole, check in rows:
        share = check / whole
        report.target(f"The check is at most a quarter in {name}", f"{share:.0%}", share <= 0.25)


def compare(report: Report, out: Path) -> None:
    check_for_overlaps(report, out)
    compare_vtu(report, out)
    runs = {"ASCII": [], "binary": [], "table": []}
    theirs = {}
    with tempfile.TemporaryDirectory(dir=out) as folder:
        paths = {
            name: Path(folder, f"{name}.{'csv' if name == 'table' else 'msh'}") for name in runs
        }
        for cells in (315, 999):
            rng = np.random.default_rng(0)
            mesh = jittered(cells, rng)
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
