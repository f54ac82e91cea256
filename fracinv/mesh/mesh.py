"""The mesh."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fracinv.arrays import Floats, Indices, Mask, PathLike, as_count, as_floats, as_positive, frozen
from fracinv.errors import FracinvError, listing, warn
from fracinv.io.files import existing_file, naming
from fracinv.io.mesh_files import parse_mesh_file, write_mesh_file
from fracinv.io.records import GroupName, MeshRecord
from fracinv.machine import require_memory
from fracinv.mesh import validation
from fracinv.mesh.cleaning import Draft, cleaned, node_set_boundaries
from fracinv.mesh.conformity import Conformity
from fracinv.mesh.frame import Frame
from fracinv.mesh.geometry import diameters_of
from fracinv.mesh.grids import uniform_grid
from fracinv.mesh.mapping import CellMaps, positively_oriented
from fracinv.mesh.refinement import Refinement
from fracinv.mesh.scikit import cells_and_middles, skfem_mesh
from fracinv.mesh.search import CellSearch
from fracinv.mesh.shapes import CORNER_COUNTS, Shape
from fracinv.mesh.splitting import coordinate_ranks, simplices_of
from fracinv.mesh.topology import Skin, find_rows, skin_of, skin_of_boxes
from fracinv.progress import report

# A middle that is this close to its straight place, for the size of its cell, is rounded.
_STRAIGHT = 1e-8
_FIRST_RING = 1e-5


@dataclass(frozen=True)
class FileNodes:
    """All ``(n, 3)`` nodes of the file that a mesh came from, and the row of each vertex."""

    points: Floats
    rows: Indices
    tags: Indices | None


class Mesh:
    """Intervals, triangles, quadrilaterals, tetrahedra or hexahedra, with named groups.

    Parameters
    ----------
    points : array_like, shape (n, dim)
        Coordinates; dim is 1, 2 or 3.
    cells : array_like, shape (m, corners)
        Vertex indices, in any orientation. Those of quadrilaterals and hexahedra are in gmsh's
        order: around a face, and then around the opposite one.
    regions : mapping, optional
        Cell indices, or a mask over the cells, for each name.
    boundaries : mapping, optional
        For each name, a row of vertices for each facet, or a function that takes the
        ``(dim, k)`` centres of the outer facets and returns a mask.
    check : bool
        Whether to refuse cells that overlap, and sides that touch without nodes in common.
    """

    def __init__(
        self,
        points: ArrayLike,
        cells: ArrayLike,
        *,
        regions: Mapping[Any, Any] | None = None,
        boundaries: Mapping[Any, Any] | None = None,
        check: bool = True,
    ) -> None:
        self._points = validation.checked_points(points)
        self._cells = validation.checked_cells(cells, self._points)
        self._maps = CellMaps(self._points, self._cells)
        volumes = validation.signed_volumes(self._maps)
        self._volumes = np.abs(volumes)
        self._diameters = diameters_of(self._points, self._cells)
        validation.check_volumes(self._maps, self._volumes, self._diameters)
        if self.shape.is_simplex:
            self._skin = skin_of(self._points, self._cells, volumes > 0)
        else:
            self._skin = skin_of_boxes(self._points, self._cells)
        self._regions = validation.checked_regions(regions or {}, len(self._cells))
        self._boundaries = validation.checked_boundaries(
            boundaries or {}, self._points, self._cells, self._skin
        )
        if check:
            conformity, seams = self._conformity()
            conformity.refuse_mismatches("check=False")
            conformity.refuse_seams(seams, "check=False if it is a slit")
            warn(conformity.warnings)
        self._frame = Frame.standard(self.dim)
        self._file_nodes: FileNodes | None = None
        self._fields: dict[str, Floats] = {}
        self._notes: tuple[str, ...] = ()
        self._is_grid = False
        self._middles: Floats | None = None
        self._tangle: str | None = None

    def _conformity(self, frame: Frame | None = None) -> tuple[Conformity, Mask]:
        """Return it, and which of its twins are seams."""
        mesh = self.simplices
        conformity = Conformity(self._points, mesh.skin, frame)
        return conformity, conformity.seams(len(mesh.cells), mesh.regions, mesh.boundaries)

    @property
    def points(self) -> Floats:
        """Coordinates, of shape ``(n, dim)``."""
        return self._points

    @property
    def cells(self) -> Indices:
        """Vertex indices, of shape ``(m, corners)``."""
        return self._cells

    @property
    def dim(self) -> int:
        """The dimension: 1, 2 or 3."""
        return int(self._points.shape[1])

    @property
    def measure(self) -> float:
        """The length, area or volume, with straight edges."""
        return float(self._volumes.sum())

    @property
    def is_curved(self) -> bool:
        """Whether the cells have a geometry of second order, which elements of higher order use."""
        return self._middles is not None

    @property
    def h(self) -> float:
        """The largest cell diameter."""
        return float(self._diameters.max())

    @property
    def regions(self) -> Mapping[GroupName, Indices]:
        """The cell indices of each group, by its name, or its number where it has none."""
        return MappingProxyType(self._regions)

    @property
    def boundaries(self) -> Mapping[GroupName, Indices]:
        """The vertices of each group's facets, one in a row. A group may lie inside the domain."""
        return MappingProxyType(self._boundaries)

    @property
    def fields(self) -> Mapping[str, Floats]:
        """The file's point data: ``u``, or ``u@0.2`` per time step, or ``u[0]`` per component."""
        return MappingProxyType(self._fields)

    @property
    def notes(self) -> tuple[str, ...]:
        """What reading cleaned, changed or ignored."""
        return self._notes

    @property
    def file_points(self) -> Floats:
        """The points in the ``(n, 3)`` coordinates of the file, which `write` uses too."""
        if self._file_nodes is None:
            return self._frame.to_file(self._points)
        return self._file_nodes.points[self._file_nodes.rows]

    @property
    def volumes(self) -> Floats:
        """The length, area or volume of each cell."""
        return frozen(self._volumes)

    @property
    def diameters(self) -> Floats:
        """The longest edge or diagonal of each cell."""
        return frozen(self._diameters)

    # The members up to `__repr__` serve the other layers of the package, and are not in the manual.

    @property
    def shape(self) -> Shape:
        return self._maps.shape

    @property
    def middles(self) -> Floats | None:
        return self._middles

    def maps(self, *, curved: bool) -> CellMaps:
        if curved and self._tangle:
            raise FracinvError(self._tangle)
        return CellMaps(self._points, self._cells, self._middles) if curved else self._maps

    @property
    def simplices(self) -> Mesh:
        return self if self.shape.is_simplex else self._split

    @cached_property
    def _split(self) -> Mesh:
        """Each box has as many simplices as its shape, and they stand together."""
        points = self._points
        ranks = coordinate_ranks(points)
        cells = simplices_of(self.shape.name, self._cells, points, ranks)[0]
        numbers = np.arange(len(cells)).reshape(len(self._cells), -1)
        regions = {name: numbers[members] for name, members in self._regions.items()}
        boundaries = {
            name: simplices_of("quad", facets, points, ranks)[0] if self.dim == 3 else facets
            for name, facets in self._boundaries.items()
        }
        return Mesh(points, cells, regions=regions, boundaries=boundaries, check=False)

    @property
    def skin(self) -> Skin:
        return self._skin

    @property
    def frame(self) -> Frame:
        return self._frame

    @property
    def file_nodes(self) -> FileNodes | None:
        return self._file_nodes

    @cached_property
    def search(self) -> CellSearch:
        return CellSearch(self._maps, self._diameters)

    def __repr__(self) -> str:
        return f"<Mesh: {self.dim}D, {len(self.points)} points, {len(self.cells)} cells>"

    @classmethod
    def interval(cls, n: int, *, bounds: ArrayLike | None = None) -> Mesh:
        """Cut ``bounds=(low, high)`` into `n` cells. The ends are ``left`` and ``right``."""
        return cls._grid([n], bounds)

    @classmethod
    def radial(cls, inner: float, outer: float, cells: int) -> Mesh:
        """Cut a radius into `cells` that grow geometrically. The ends are ``inner`` and ``outer``.

        The space needs ``symmetry="axial"`` or ``"spherical"``; without it this is a straight rod.
        With ``inner=0`` the first cell spans a hundred-thousandth.
        """
        count = as_count(cells, "The number of cells")
        if not as_positive(inner, "inner", or_zero=True) < as_positive(outer, "outer"):
            raise FracinvError(f"inner must be less than outer, not {inner:g} and {outer:g}.")
        radii = np.geomspace(inner or _FIRST_RING * outer, outer, count + 1)
        if not inner:
            radii = np.append(0, np.geomspace(outer, radii[0], count)[::-1])
        mesh = cls(radii, np.c_[:count, 1 : count + 1], boundaries={"inner": [0], "outer": [count]})
        mesh._is_grid = True
        return mesh

    @classmethod
    def rectangle(cls, nx: int, ny: int, *, bounds: ArrayLike | None = None) -> Mesh:
        """Mesh ``bounds=((x0, x1), (y0, y1))``; sides ``left``, ``right``, ``bottom``, ``top``."""
        return cls._grid([nx, ny], bounds)

    @classmethod
    def box(cls, nx: int, ny: int, nz: int, *, bounds: ArrayLike | None = None) -> Mesh:
        """Mesh a box; sides ``left``, ``right``, ``front``, ``back``, ``bottom``, ``top``."""
        return cls._grid([nx, ny, nz], bounds)

    @classmethod
    def _grid(cls, counts: list[int], bounds: ArrayLike | None) -> Mesh:
        points, cells, sides = uniform_grid(counts, bounds)
        mesh = cls(points, cells, boundaries=sides, check=False)
        mesh._is_grid = True
        return mesh

    @classmethod
    def from_skfem(cls, m: Any) -> Mesh:
        """Convert a scikit-fem mesh of first or second order, with its subdomains and boundaries.

        Points that no cell uses are dropped; the others keep their order.
        """
        is_known = hasattr(m, "refdom") and len(m.t) in CORNER_COUNTS[len(m.p)]
        # A periodic mesh lists the points of each cell apart, in an element of another kind.
        if not is_known or m.elem.nodal_dofs != 1:
            raise FracinvError(
                "Expected a MeshLine, MeshTri, MeshQuad, MeshTet or MeshHex, of first or second "
                f"order, not {type(m).__name__}; convert it first, as with to_meshtet()."
            )
        cells, middles = cells_and_middles(m)
        regions = {name: rows for name, rows in (m.subdomains or {}).items() if len(rows)}
        # scikit-fem keeps points that no cell uses.
        used = np.unique(m.t)
        boundaries = {
            name: np.searchsorted(used, m.facets[:, facets].T)
            for name, facets in (m.boundaries or {}).items()
            if len(facets)
        }
        cells = np.searchsorted(used, cells)
        mesh = bent(cls(m.p.T[used], cells, regions=regions, boundaries=boundaries), middles)
        if mesh._tangle:
            raise FracinvError(mesh._tangle)
        return mesh

    def to_skfem(self, *, curved: bool = True) -> Any:
        """Return the scikit-fem mesh, with the same order of points and cells, and the groups.

        It is of second order if this mesh is curved, unless `curved` is false.
        """
        mesh = skfem_mesh(self.maps(curved=curved))
        if self._regions:
            mesh = mesh.with_subdomains(self._regions)
        if self._boundaries:
            facets = mesh.facets.T
            n_points = len(self.points)
            mesh = mesh.with_boundaries(
                {name: find_rows(f, facets, n_points) for name, f in self._boundaries.items()}
            )
        return mesh

    def refined(self, times: int = 1) -> Mesh:
        """Halve every edge `times` times. Groups are kept, and the old vertices come first.

        In curved cells the new vertices follow the curves.
        """
        growth = 2.0 ** min(self.dim * as_count(times, "times", 0), 200)
        require_memory(400 * len(self.cells) * growth, "The refined mesh", "refine less")
        mesh = self
        for _ in range(times):
            step = Refinement(mesh.points, mesh.cells, mesh.middles)
            mesh = type(self)(
                step.points,
                step.cells,
                regions={name: step.children(cells) for name, cells in mesh.regions.items()},
                boundaries={name: step.split(facets) for name, facets in mesh.boundaries.items()},
                check=False,
            )
            mesh._middles = step.middles()
            mesh._tangle = self._tangle
            mesh._frame = self._frame
            mesh._is_grid = self._is_grid
        return mesh

    @classmethod
    def read(
        cls,
        path: PathLike,
        *,
        touching: Literal["refuse", "merge", "keep"] = "refuse",
        split: bool = True,
    ) -> Mesh:
        """Read a file of gmsh, VTK, Abaqus, Salome, FEniCS or another mesher.

        Unused nodes and repeated cells are dropped; the other nodes keep their order. A change of
        the geometry raises a warning, and `notes` lists everything that was done.

        Parameters
        ----------
        path : path-like
            The file.
        touching : {"refuse", "merge", "keep"}
            What to do with sides that touch but share no nodes. Cells that overlap are refused.
        split : bool
            Whether to split quadrilaterals and hexahedra into simplices.
        """
        if touching not in ("refuse", "merge", "keep"):
            raise FracinvError(f"touching must be 'refuse', 'merge' or 'keep', not {touching!r}.")
        report("reading the mesh")
        path = existing_file(path)
        with naming(path):
            source = parse_mesh_file(path)
            draft = cleaned(source, split=split)
            mesh = cls._from_draft(draft)._with_seams_settled(draft, touching)
        if draft.bends is not None and mesh.dim > 1:
            bent(mesh, draft.bends.middles(mesh._maps))
            draft.warnings += [mesh._tangle] if mesh._tangle else []
        if source.node_sets:
            traced = node_set_boundaries(draft, source, mesh.skin)
            mesh._boundaries |= validation.checked_boundaries(
                traced, mesh.points, mesh.cells, mesh.skin
            )
        nodes = FileNodes(source.points, draft.rows, source.tags)
        fields = {name: frozen(values[draft.rows]) for name, values in source.fields.items()}
        as_read(mesh, draft.frame, nodes, fields, (*draft.warnings, *draft.notes))
        warn(f"{path}: {message}" for message in draft.warnings)
        return mesh

    @classmethod
    def _from_draft(cls, draft: Draft) -> Mesh:
        return cls(
            draft.points,
            draft.cells,
            regions=draft.regions,
            boundaries=draft.boundaries,
            check=False,
        )

    def _with_seams_settled(self, draft: Draft, touching: str) -> Mesh:
        conformity, seams = self._conformity(draft.frame)
        if not seams.all():
            draft.notes.append(f"Kept a slit open: {(~seams).sum()} pairs of facets coincide.")
        draft.warnings += conformity.warnings
        if touching != "keep":
            conformity.refuse_mismatches("touching='keep' (--touching)")
        if touching == "refuse":
            conformity.refuse_seams(
                seams, "touching='merge', or 'keep' if it is a slit (--touching)"
            )
        contacts = conformity.contacts(seams)
        if not len(contacts):
            return self
        if touching == "keep":
            place = conformity.spelled(contacts)
            draft.notes.append(f"Kept apart the parts that touch, as at {place}.")
            return self
        draft.renumber(conformity.fused_numbering(seams))
        merged = len(self._points) - len(draft.points)
        draft.warnings.append(f"Merged {merged} nodes where parts touch.")
        return self._from_draft(draft)

    def write(
        self, path: PathLike, fields: Mapping[str, ArrayLike] | None = None, *, groups: bool = True
    ) -> None:
        """Write the mesh with its groups, atomically, in the format that the suffix names.

        Points and cells keep their order, and each cell is written with a positive volume.

        Parameters
        ----------
        path : path-like
            ``.vtu`` and ``.msh`` keep everything; meshio writes the other formats, and one that
            would lose a field or a group is refused. Only the names that a uniform grid gave its
            own sides may be left out, with a warning.
        fields : mapping, optional
            One value per point, for each name. A curved mesh is written with cells of second
            order, and also takes one value per point of ``refined()``.
        groups : bool
            Whether to write the regions and boundaries.
        """
        cells = positively_oriented(self.points, self.cells)
        regions, boundaries = (self.regions, self.boundaries) if groups else ({}, {})
        record = MeshRecord(self.dim, self.file_points, cells, regions, boundaries, {})
        step = Refinement(self.points, self.cells, self._middles) if self.is_curved else None
        if step is not None:
            middles = self._frame.to_file(step.points[len(self.points) :])
            record = replace(record, points=np.vstack([record.points, middles]), nodes=step.nodes)
        arrays = {}
        for name, values in (fields or {}).items():
            if not isinstance(name, str) or not name:
                raise FracinvError(f"A field's name must be text, not {name!r}.")
            array = as_floats(values, f"Field {name!r}", allow_nan=True)
            if array.shape not in ((len(self.points),), (len(record.points),)):
                raise FracinvError(
                    f"Field {name!r} has the shape {array.shape}; give one value for each of the "
                    f"{len(self.points)} points."
                )
            is_short = len(array) < len(record.points)
            arrays[name] = step.interpolation() @ array if step and is_short else array
        record.fields = arrays
        try:
            write_mesh_file(path, record)
        except FracinvError:
            if not (groups and self._is_grid):
                raise
            # Nobody asked for these names, and the coordinates still tell the sides.
            self.write(path, fields, groups=False)
            warn([f"{path} cannot hold the sides {listing(boundaries)}; .vtu and .msh keep them."])


def bent(mesh: Mesh, middles: Floats | None) -> Mesh:
    """Give a new mesh the `middles` of `CellMaps`, unless they are straight, and return it."""
    if middles is None:
        return mesh
    straight = mesh.maps(curved=False).places(mesh.shape.middle_points).T
    if (np.abs(middles - straight).max(axis=(1, 2)) > _STRAIGHT * mesh.diameters).any():
        mesh._tangle = validation.tangle_in(CellMaps(mesh.points, mesh.cells, middles))
        mesh._middles = None if mesh._tangle else frozen(middles)
    return mesh


def as_read(
    mesh: Mesh,
    frame: Frame,
    nodes: FileNodes | None,
    fields: Mapping[str, Floats],
    notes: tuple[str, ...],
) -> Mesh:
    """Give a new mesh what is known of its file, and return it."""
    mesh._frame = frame
    mesh._file_nodes = nodes
    mesh._fields = dict(fields)
    mesh._notes = notes
    return mesh


def moved(mesh: Mesh, points: Floats) -> Mesh:
    """Return a mesh with the same cells, groups and frame on other points."""
    other = Mesh(points, mesh.cells, regions=mesh.regions, boundaries=mesh.boundaries, check=False)
    other._frame = mesh.frame
    return other


def group_named(groups: Mapping[GroupName, Indices], name: Any, kind: str) -> Indices:
    """Look a group up, and list the known ones if it is not there."""
    if name not in groups and isinstance(name, int) and name <= 0 and str(name) in groups:
        return groups[str(name)]
    if name not in groups:
        raise FracinvError(f"The mesh has no {kind} {name!r}; known: {listing(groups)}.")
    return groups[name]
