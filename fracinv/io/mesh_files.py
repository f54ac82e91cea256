"""Chooses the reader or writer of a mesh file by its suffix."""

import shlex
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from fracinv.arrays import PathLike
from fracinv.errors import FracinvError, listing, warn
from fracinv.io.abaqus.reader import read_abaqus
from fracinv.io.contents import FileContents
from fracinv.io.counted import is_freefem, read_freefem, read_medit, read_tetgen
from fracinv.io.exodus import read_exodus
from fracinv.io.files import atomic, naming, read_bytes
from fracinv.io.foreign.audits import AUDITS
from fracinv.io.foreign.formats import read_with_meshio, write_with_meshio
from fracinv.io.med import read_med
from fracinv.io.msh.reader import read_msh
from fracinv.io.msh.writer import msh_chunks
from fracinv.io.nastran import read_nastran
from fracinv.io.parsing import EXPORT, guarded
from fracinv.io.records import SimplexMesh, group_label
from fracinv.io.tecplot import has_elements, read_tecplot
from fracinv.io.unpacking import unpacked
from fracinv.io.vtk.legacy import read_legacy_vtk
from fracinv.io.vtk.writer import vtu_chunks
from fracinv.io.vtk.xml_files import read_vtk_xml
from fracinv.io.xdmf.reader import read_xdmf

Reader = Callable[[bytes, Path], FileContents]


def _read_msh(content: bytes, path: Path) -> FileContents:
    """Choose among the formats that share this suffix."""
    if content[:_HEAD].lstrip().startswith(b"*"):
        return read_abaqus(content, path)
    return read_freefem(content) if is_freefem(content) else read_msh(content)


_FORMATS: dict[str, tuple[Reader, str]] = {
    "MSH": (_read_msh, ".msh .msh2 .msh22 .msh4 .msh41 .gmsh"),
    "VTK's XML": (read_vtk_xml, ".vtu .pvtu .vtp .pvtp .pvd .vti .vtr .vts .vtm"),
    "legacy VTK": (read_legacy_vtk, ".vtk"),
    "Abaqus input": (read_abaqus, ".inp"),
    "Nastran's bulk data": (read_nastran, ".bdf .fem .nas"),
    "MED": (read_med, ".med .rmed .mmed"),
    "XDMF": (read_xdmf, ".xdmf .xmf .xdmf2 .xdmf3"),
    "Exodus II": (read_exodus, ".e .exo .ex2 .exii .g .gen"),
    "Medit's format": (read_medit, ".mesh"),
    "Triangle and TetGen": (read_tetgen, ".node .ele"),
    "Tecplot's format": (read_tecplot, ".tec .dat"),
    "this format": (read_with_meshio, " ".join(AUDITS)),
}
_KINDS = {suffix: kind for kind, (_, suffixes) in _FORMATS.items() for suffix in suffixes.split()}
_COMPRESSED = (".gz", ".bz2", ".xz")
_OWN_WRITERS = {".msh": msh_chunks, ".vtu": vtu_chunks}
# TetGen's format is not among these, since several files cannot be replaced atomically.
_MESHIO_WRITES = {
    *AUDITS,
    *[".bdf", ".fem", ".nas"],
    *[".vtk", ".inp", ".med", ".xdmf", ".xmf", ".e", ".exo", ".ex2", ".mesh", ".tec", ".dat"],
}
# A file says within this many bytes which format it has, and Tecplot's whether it has cells.
_HEAD = 2**14


def _without_compression(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in _COMPRESSED else path


def is_mesh_file(path: Path) -> bool:
    """Tell a mesh from a table. A Tecplot file without cells is a table."""
    suffix = _without_compression(path).suffix.lower()
    if suffix not in (".dat", ".tec"):
        return suffix in _KINDS
    try:
        with path.open("rb") as file:
            return has_elements(file.read(_HEAD))
    except OSError:
        return False


def parse_mesh_file(path: Path) -> FileContents:
    inner = _without_compression(path)
    suffix = inner.suffix.lower()
    if suffix in (".geo", ".step", ".stp", ".brep"):
        raise FracinvError(
            f"This is a geometry; mesh it first, by: gmsh -3 {shlex.quote(str(path))}"
        )
    if suffix not in _KINDS:
        raise FracinvError(f"The suffix names no mesh format that fracinv reads; {EXPORT}.")
    if inner != path and suffix in (".node", ".ele"):
        raise FracinvError(
            "Triangle's and TetGen's files are not read compressed; unpack them all."
        )
    content = unpacked(read_bytes(path))
    if content.startswith(b"version https://git-lfs"):
        raise FracinvError("This is only Git LFS's pointer to the file; run 'git lfs pull'.")
    with guarded(_KINDS[suffix]):
        contents = _FORMATS[_KINDS[suffix]][0](content, inner)
        contents.check_corners()
    return contents


def write_mesh_file(path: PathLike, mesh: SimplexMesh, spare: bool = False) -> None:
    """Write all of a mesh, or nothing. Only boundaries that are `spare` may be left out."""
    suffix = Path(path).suffix.lower()
    if suffix in _OWN_WRITERS:
        with atomic(path) as scratch, scratch.open("wb") as file:
            file.writelines(_OWN_WRITERS[suffix](mesh))
        return
    if suffix not in _MESHIO_WRITES:
        raise FracinvError(f"Cannot write a mesh as {path}; end the name in .vtu or .msh.")
    with atomic(path) as scratch, naming(path):
        scratch.touch()
        write_with_meshio(scratch, mesh)
        lost = _lost(mesh, scratch)
        sides = {group_label("boundary", name) for name in mesh.boundaries if spare}
        if needed := [label for label in lost if label not in sides]:
            raise FracinvError(
                f"A {suffix} file would lose the fields or groups {listing(needed)}; write .vtu or "
                ".msh, or only the cells, by mesh.write(path, groups=False)."
            )
    if lost:
        warn([f"{suffix} files cannot hold {listing(lost)}; write .vtu or .msh to keep them."])


def _lost(mesh: SimplexMesh, path: Path) -> list[str]:
    """Read a written file back, and return the labels of the fields and groups that it lacks."""
    refusal = FracinvError("This format cannot hold the cells; write .vtu or .msh instead.")
    try:
        stored = parse_mesh_file(path)
    except FracinvError as error:
        raise refusal from error
    if sum(len(b.corners) for b in stored.blocks if b.dim == mesh.dim) != len(mesh.cells):
        raise refusal
    sizes: Counter[object] = Counter()
    for block in stored.blocks:
        sizes.update({(block.dim, name): len(rows) for name, rows in block.groups.items()})
    lost = [name for name in mesh.fields if name not in stored.fields]
    for dim, kind, groups in (
        (mesh.dim, "region", mesh.regions),
        (mesh.dim - 1, "boundary", mesh.boundaries),
    ):
        lost += [group_label(kind, n) for n, own in groups.items() if sizes[dim, n] != len(own)]
    return lost
