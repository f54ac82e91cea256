"""Chooses the reader or writer of a mesh file by its suffix."""

import shlex
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from fracinv.arrays import PathLike
from fracinv.errors import FracinvError, listing
from fracinv.io.abaqus.reader import read_abaqus
from fracinv.io.contents import FileContents
from fracinv.io.counted import is_freefem, read_freefem, read_medit, read_tetgen
from fracinv.io.exodus import read_exodus
from fracinv.io.files import atomic, naming, read_bytes
from fracinv.io.foreign.audits import AUDITS
from fracinv.io.foreign.formats import WRITE_WHOLE, read_with_meshio, write_with_meshio
from fracinv.io.med import read_med
from fracinv.io.msh.reader import is_binary_msh, read_msh
from fracinv.io.msh.writer import msh_chunks
from fracinv.io.nastran import read_nastran
from fracinv.io.parsing import EXPORT, guarded, plain_text
from fracinv.io.records import MeshRecord, group_label
from fracinv.io.tecplot import has_elements, read_tecplot
from fracinv.io.unpacking import unpacked
from fracinv.io.vtk.legacy import read_legacy_vtk
from fracinv.io.vtk.writer import vtu_chunks
from fracinv.io.vtk.xml_files import read_vtk_xml
from fracinv.io.xdmf.reader import read_xdmf

Reader = Callable[[bytes, Path], FileContents]


def _read_msh(content: bytes, path: Path) -> FileContents:
    """Choose among the formats that share this suffix."""
    if not is_binary_msh(content):
        content = plain_text(content)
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
# These come as several files, which cannot be replaced atomically.
_IN_PAIRS = (".node", ".ele")
# A file says within this many bytes which format it has, and Tecplot's whether it has cells.
_HEAD = 2**14


def without_compression(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in _COMPRESSED else path


def is_mesh_file(path: Path) -> bool:
    """Tell a mesh from a table. A Tecplot file without cells is a table."""
    suffix = without_compression(path).suffix.lower()
    if suffix not in (".dat", ".tec"):
        return suffix in _KINDS
    try:
        with path.open("rb") as file:
            return has_elements(file.read(_HEAD))
    except OSError:
        return False


def parse_mesh_file(path: Path) -> FileContents:
    inner = without_compression(path)
    suffix = inner.suffix.lower()
    if suffix in (".geo", ".step", ".stp", ".brep"):
        raise FracinvError(
            f"This is a geometry; mesh it first, by: gmsh -3 {shlex.quote(str(path))}"
        )
    if suffix not in _KINDS:
        raise FracinvError(f"The suffix names no mesh format that fracinv reads; {EXPORT}.")
    if inner != path and suffix in _IN_PAIRS:
        raise FracinvError(
            "Triangle's and TetGen's files are not read compressed; unpack them all."
        )
    content = unpacked(read_bytes(path))
    if content.startswith(b"version https://git-lfs"):
        raise FracinvError("This is only Git LFS's pointer to the file; run 'git lfs pull'.")
    with guarded(_KINDS[suffix], EXPORT):
        contents = _FORMATS[_KINDS[suffix]][0](content, inner)
        contents.check_corners()
    return contents


def write_mesh_file(path: PathLike, mesh: MeshRecord) -> None:
    """Write all of a mesh, or nothing."""
    suffix = Path(path).suffix.lower()
    if suffix in _OWN_WRITERS:
        with atomic(path) as scratch, scratch.open("wb") as file:
            file.writelines(_OWN_WRITERS[suffix](mesh))
        return
    if suffix not in _KINDS or suffix in _IN_PAIRS:
        raise FracinvError(f"Cannot write a mesh as {path}; end the name in .vtu or .msh.")
    if mesh.nodes(mesh.cells[:1]).size > mesh.cells.shape[1]:
        raise FracinvError(f"{path} would lose the curved geometry; write .vtu or .msh.")
    with atomic(path) as scratch, naming(path):
        scratch.touch()
        write_with_meshio(scratch, mesh)
        if lost := _lost(mesh, scratch):
            raise FracinvError(f"This format would lose {listing(lost)}; {WRITE_WHOLE}.")


def _lost(mesh: MeshRecord, path: Path) -> list[str]:
    """Read a written file back, and return the labels of the fields and groups that it lacks."""
    refusal = FracinvError(f"This format cannot hold the mesh; {WRITE_WHOLE}.")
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
    kinds = [("region", mesh.dim, mesh.regions), ("boundary", mesh.dim - 1, mesh.boundaries)]
    for kind, dim, groups in kinds:
        lost += [group_label(kind, n) for n, own in groups.items() if sizes[dim, n] != len(own)]
    return lost
