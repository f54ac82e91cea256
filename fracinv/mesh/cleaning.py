"""Turns what a file holds into cells of one shape, and says what that took."""

from dataclasses import dataclass, field

import numpy as np

from fracinv.arrays import Floats, Indices
from fracinv.errors import FracinvError, listing
from fracinv.io.contents import FileContents
from fracinv.io.records import SIMPLICES, Block, GroupName, facet_width, families_of, groups_of
from fracinv.io.vtk.boundaries import stale_boundaries
from fracinv.mesh.bends import Bends, bends_of
from fracinv.mesh.frame import Frame, frame_of
from fracinv.mesh.geometry import bounds_of
from fracinv.mesh.shapes import SHAPES
from fracinv.mesh.splitting import conforming_ranks, coordinate_ranks, simplices_of
from fracinv.mesh.topology import Skin, facet_keys, first_copies, locate_facets, sorted_columns


@dataclass
class Draft:
    """A mesh in the making. `rows` gives the row of each point among the file's nodes.

    `vertices` gives the point that each of those nodes has become, or -1.
    """

    points: Floats
    cells: Indices
    regions: dict[GroupName, Indices]
    boundaries: dict[GroupName, Indices]
    rows: Indices
    vertices: Indices
    frame: Frame
    bends: Bends | None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def renumber(self, numbering: Indices) -> None:
        """Replace each vertex by another one, and drop the points that no cell uses then."""
        self._relabel(numbering)
        self.drop_unused_points()

    def _relabel(self, numbering: Indices) -> None:
        self.cells = numbering[self.cells]
        self.boundaries = {name: numbering[facets] for name, facets in self.boundaries.items()}
        self.vertices = np.where(self.vertices < 0, -1, numbering[self.vertices])
        if self.bends is not None:
            self.bends = Bends(numbering[self.bends.pairs], self.bends.steps)

    def drop_unused_points(self) -> int:
        used = np.zeros(len(self.points), bool)
        used[self.cells] = True
        if not used.all():
            self._relabel(np.where(used, np.cumsum(used) - 1, -1))
            self.points = self.points[used]
            self.rows = self.rows[used]
        return int((~used).sum())


def cleaned(source: FileContents, *, split: bool = True) -> Draft:
    dim = source.dim
    if dim == 0:
        raise FracinvError(
            "The file holds no cells. gmsh saves only what is in a physical group: add a Physical "
            "Surface or Physical Volume and mesh again, or set Mesh.SaveAll = 1."
        )
    if not (max(source.points.max(), -source.points.min()) < 1e50):
        raise FracinvError("A coordinate is NaN or absurdly large; export the mesh again.")
    cell_blocks = [block for block in source.blocks if block.dim == dim]
    facet_blocks = [block for block in source.blocks if block.dim == dim - 1 and block.groups]
    frame = _fitted_frame(source.points, cell_blocks, dim)
    points = np.ascontiguousarray(frame.to_mesh(source.points))
    shapes = sorted({block.shape for block in cell_blocks})
    if not split and (len(shapes) > 1 or shapes[0] not in SHAPES):
        raise FracinvError(
            f"The file holds {_plurals(shapes)}, but split=False keeps quadrilaterals alone or "
            "hexahedra alone; leave it out, or in gmsh set Mesh.SubdivisionAlgorithm."
        )
    ranks = None
    if split or shapes[0] in SIMPLICES:
        plain = all(block.shape in SIMPLICES for block in cell_blocks + facet_blocks)
        ranks = None if plain else conforming_ranks(cell_blocks, points)
    cells, regions = _joined(cell_blocks, points, ranks)
    width = facet_width(dim, cells.shape[1])
    if ranks is None and any(block.corners.shape[1] != width for block in facet_blocks):
        raise FracinvError("Triangles name the sides of hexahedra; leave out split=False.")
    facets, members = (
        _joined(facet_blocks, points, ranks) if facet_blocks else (cells[:0, :width], {})
    )

    if not len(cells):
        raise FracinvError("All cells are degenerate: their nodes coincide; mesh the domain again.")

    rows = np.arange(len(points))
    draft = Draft(points, cells, regions, {}, rows, rows, frame, bends_of(cell_blocks, points))
    draft.warnings += source.warnings + _changes(cell_blocks, draft)
    draft.notes += source.notes
    _drop_repeated_cells(draft)
    if source.numbering_in_doubt and (locate_facets(facets, cells, len(points))[0] < 0).any():
        draft.warnings.append(stale_boundaries(list(members)))
    else:
        _attach_boundaries(draft, facets, members)
    lower = {name: None for block in source.blocks if block.dim < dim - 1 for name in block.groups}
    if lost := [name for name in lower if name not in regions and name not in members]:
        draft.warnings.append(
            f"The groups {listing(lost)} were dropped: they hold only "
            f"{'points' if dim == 2 else 'points or curves'}, which are no region and no boundary."
        )
    if unused := draft.drop_unused_points():
        draft.notes.append(f"Dropped {unused} nodes that are not a corner of any cell.")
    return draft


def _fitted_frame(points: Floats, blocks: list[Block], dim: int) -> Frame:
    if dim == 3 or not points[:, dim:].any():
        return Frame.standard(dim)
    used = np.zeros(len(points), bool)
    for block in blocks:
        used[block.corners] = True
    if not np.subtract(*bounds_of(points[used])).any():
        raise FracinvError("All cells are degenerate: their nodes coincide; mesh the domain again.")
    if frame := frame_of(points[used], dim):
        return frame
    if dim == 1:
        raise FracinvError(
            "The file holds only curves, and they do not lie on one straight line. gmsh saves "
            "only what is in a physical group: add a Physical Surface for the domain and mesh it "
            "with -2, or set Mesh.SaveAll = 1."
        )
    triangles = _joined(blocks, points, coordinate_ranks(points))[0]
    if np.unique(facet_keys(triangles, len(points)), return_counts=True)[1].min() > 1:
        raise FracinvError(
            "The file holds only the closed surface of a solid. gmsh saves only what is in a "
            "physical group: add a Physical Volume and mesh it with -3."
        )
    raise FracinvError(
        "The cells form a curved surface: they do not lie in one plane, and there are no volume "
        "cells. Mesh a flat domain, or add a Physical Volume and mesh the solid with -3."
    )


def _joined(
    blocks: list[Block], points: Floats, ranks: Indices | None
) -> tuple[Indices, dict[GroupName, Indices]]:
    """Return the elements of all blocks in the order of their tags, and each group's rows.

    Given the `ranks` of the vertices, they are split into simplices.
    """
    pieces = []
    tags = []
    offset = 0
    groups: dict[GroupName, list[Indices]] = {}
    for block in blocks:
        simplices = block.corners
        members = block.groups
        own_tags = np.zeros(len(simplices), np.int8) if block.tags is None else block.tags
        if ranks is not None and block.shape not in SIMPLICES:
            simplices, parents = simplices_of(block.shape, block.corners, points, ranks)
            # A cell that repeats corners stands for a simpler shape, and has fewer simplices.
            proper = (np.diff(sorted_columns(simplices), axis=0) > 0).all(axis=0)
            simplices = simplices[proper]
            parents = parents[proper]
            numbers, families = families_of(members, len(block.corners))
            members = groups_of(numbers[parents], families)
            own_tags = own_tags[parents]
        for name, rows in members.items():
            groups.setdefault(name, []).append(rows + offset)
        pieces.append(simplices)
        tags.append(own_tags)
        offset += len(simplices)
    joined = np.vstack(pieces) if len(pieces) > 1 else pieces[0]
    all_tags = np.concatenate(tags) if len(tags) > 1 else tags[0]
    rows_of = {name: np.concatenate(parts) for name, parts in groups.items()}
    if (all_tags[1:] >= all_tags[:-1]).all():
        return joined, rows_of
    order = np.argsort(all_tags, kind="stable")
    places = np.argsort(order)
    return joined[order], {name: places[rows] for name, rows in rows_of.items()}


def _plurals(shapes: list[str]) -> str:
    names = (SHAPES[name].plural if name in SHAPES else f"{name}s" for name in shapes)
    return " and ".join(names).replace("wedges", "prisms")


def _changes(blocks: list[Block], draft: Draft) -> list[str]:
    changes = []
    frame = draft.frame
    dim = len(frame.axes)
    if draft.bends is None and any(block.extras is not None for block in blocks):
        changes.append(
            "Higher-order cells were taken by their corners, so their edges are straight. Curved "
            "cells are kept if all are of second order, and none is a prism or a pyramid."
        )
    shapes = sorted({block.shape for block in blocks} - set(SIMPLICES))
    if shapes and draft.cells.shape[1] == dim + 1:
        changes.append(f"The {_plurals(shapes)} were split into {_plurals([SIMPLICES[dim]])}.")
    if not frame.is_standard:
        changes.append(f"The mesh was laid into {dim}D: {frame}.")
    return changes


def _drop_repeated_cells(draft: Draft) -> None:
    first = first_copies(draft.cells)
    if first is not None:
        kept = first == np.arange(len(first))
        places = (np.cumsum(kept) - 1)[first]
        draft.cells = draft.cells[kept]
        draft.regions = {name: places[rows] for name, rows in draft.regions.items()}
        draft.notes.append(
            f"Dropped {(~kept).sum()} repeated cells; they stay in all their groups."
        )


def node_set_boundaries(draft: Draft, source: FileContents, skin: Skin) -> dict[GroupName, Indices]:
    """Return, for each set of nodes on the skin, the outer facets whose corners are all in it."""
    boundaries = {}
    lost = []
    on_skin = np.zeros(len(draft.points), bool)
    on_skin[skin.facets] = True
    for name, rows in source.node_sets.items():
        listed = np.zeros(len(source.points), bool)
        listed[rows] = True
        members = np.zeros(len(draft.points), bool)
        members[draft.vertices[listed & (draft.vertices >= 0)]] = True
        facets = skin.facets[members[skin.facets].all(axis=1)]
        # Abaqus/CAE and gmsh repeat each group of elements as a set of nodes of the same name.
        if members.all() or (isinstance(name, str) and name in draft.boundaries):
            continue
        if name in draft.regions and members[draft.cells[draft.regions[name]]].all():
            continue
        if len(facets) and on_skin[members].all():
            boundaries[f"nodes_{name}" if name in draft.boundaries else name] = facets
        else:
            lost.append(name)
    if boundaries:
        draft.notes.append(
            f"The sets of nodes {listing(boundaries)} became boundaries: the outer facets whose "
            "corners are all in the set."
        )
    if lost:
        draft.warnings.append(
            f"The groups of nodes {listing(lost)} were dropped, as they trace no outer boundary."
        )
    return boundaries


def _attach_boundaries(draft: Draft, facets: Indices, members: dict[GroupName, Indices]) -> None:
    if not members:
        return
    attached = locate_facets(facets, draft.cells, len(draft.points))[0] >= 0
    if stray := [name for name, rows in members.items() if not attached[rows].all()]:
        draft.warnings.append(
            f"Elements of {listing(stray)} are not a side of any cell and were dropped. A part of "
            "the domain may lack a physical group, or an inner curve or surface is not embedded."
        )
    for name, rows in members.items():
        if attached[rows].any():
            draft.boundaries[name] = facets[rows[attached[rows]]]
