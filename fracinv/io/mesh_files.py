"""Chooses the reader or writer of a mesh file by its suffix."""

from pathlib import Path

from fracinv.arrays import PathLike
from fracinv.errors import FracinvError, listing, warn
from fracinv.io import meshio_formats
from fracinv.io.files import atomic, naming, read_bytes
from fracinv.io.msh.reader import read_msh
from fracinv.io.msh.writer import msh_chunks
from fracinv.io.records import MeshFile, SimplexMesh
from fracinv.io.vtu import vtu_chunks

_MSH_SUFFIXES = (".msh", ".msh2", ".msh22", ".msh4", ".msh41", ".gmsh")
_OWN_WRITERS = {".msh": msh_chunks, ".vtu": vtu_chunks}
# meshio writes these as several files, which cannot be replaced atomically.
_SEVERAL_FILES = (".node", ".ele")


def is_mesh_file(path: Path) -> bool:
    """Tell a mesh from a table. Tecplot shares ``.dat`` with tables, which are far more usual."""
    suffix = path.suffix.lower()
    if suffix in (".csv", ".tsv", ".txt", ".dat", ".npy"):
        return False
    return suffix in _MSH_SUFFIXES or meshio_formats.knows(path)


def parse_mesh_file(path: Path) -> MeshFile:
    if path.suffix.lower() in _MSH_SUFFIXES:
        return read_msh(read_bytes(path))
    if path.suffix.lower() in (".geo", ".step", ".stp", ".brep"):
        raise FracinvError(f"This is a geometry; mesh it first with 'gmsh -3 {path.name}'.")
    if not meshio_formats.knows(path):
        raise FracinvError("The suffix names no mesh format; use .msh, .vtu or one of meshio's.")
    return meshio_formats.read_with_meshio(path)


def write_mesh_file(path: PathLike, mesh: SimplexMesh) -> None:
    suffix = Path(path).suffix.lower()
    if suffix in _OWN_WRITERS:
        with atomic(path) as scratch, scratch.open("wb") as file:
            file.writelines(_OWN_WRITERS[suffix](mesh))
        return
    if suffix in _SEVERAL_FILES or not meshio_formats.knows(Path(path)):
        raise FracinvError(f"Cannot write a mesh as {path}; end the name in .vtu or .msh.")
    with atomic(path) as scratch, naming(path):
        lost = meshio_formats.write_with_meshio(scratch, mesh)
    if lost:
        warn([f"{suffix} files cannot hold {listing(lost)}; write .vtu or .msh to keep them."])
