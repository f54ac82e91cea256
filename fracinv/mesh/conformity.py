"""Checks that a mesh is one conforming body, and tells a slit from a seam that nobody fused."""

from collections.abc import Mapping

import numpy as np

from fracinv.arrays import Floats, Indices, Mask
from fracinv.errors import FracinvError
from fracinv.io.records import GroupName, families_of
from fracinv.mesh.frame import Frame
from fracinv.mesh.geometry import spelled
from fracinv.mesh.surface import Surface
from fracinv.mesh.topology import Skin, components, facet_keys, find_rows, shells_of

FUSE = "Fuse the parts in gmsh (BooleanFragments, or Coherence) and mesh again"


class Conformity:
    """What the skin of a mesh tells about it. Cells that overlap are refused at once.

    `mismatches` are the places where sides touch with different nodes. Where they touch with nodes
    at the same places, the facets are `twins`, as `Surface.twins` gives them.
    """

    def __init__(self, points: Floats, skin: Skin, frame: Frame | None = None) -> None:
        self._points = points
        self._skin = skin
        self._frame = frame
        self._refuse_overlap(points[skin.folds].mean(axis=1))
        cells = np.column_stack([skin.facets, skin.opposite])
        surface = Surface(points, cells)
        self.twins, self._twin_vertices = surface.twins()
        self._twin_places = surface.centres[self.twins[0]]
        if self.twins.size:
            # Twins cancel, and leave the skin that the mesh would have if they were fused.
            fused = self.fused_numbering(np.ones(self.twins.shape[1], bool))
            surface = Surface(points, fused[np.delete(cells, self.twins.ravel(), axis=0)])
        overlaps, self.mismatches, diagonals = surface.defects()
        self._refuse_overlap(overlaps)
        self.warnings = []
        if len(diagonals):
            self.warnings.append(
                f"Cells cut their common face at {self.spelled(diagonals)} along different "
                f"diagonals, so it counts as a boundary. {FUSE}."
            )

    def _refuse_overlap(self, places: Floats) -> None:
        if len(places):
            raise FracinvError(
                f"Cells overlap at {self.spelled(places)}: that place is meshed twice, or cells "
                f"are folded over their neighbours. {FUSE}."
            )

    def refuse_mismatches(self, option: str) -> None:
        if len(self.mismatches):
            raise FracinvError(
                f"Sides touch or overlap at {self.spelled(self.mismatches)} with different nodes "
                "or facets, so the seam would act as a wall, and cannot be merged. "
                f"{FUSE}, or pass {option} if the wall is meant."
            )

    def refuse_seams(self, seams: Mask, option: str) -> None:
        if seams.any():
            raise FracinvError(
                f"Parts touch at {self.spelled(self._twin_places[seams])} but share no nodes, so "
                f"the seam would act as a wall. {FUSE}, or pass {option}."
            )

    def spelled(self, places: Floats) -> str:
        """Spell the first of some places, with enough digits for a mesh far from the origin."""
        return spelled(self._frame.to_file(places[0]) if self._frame else places[0], digits=9)

    def contacts(self, seams: Mask) -> Floats:
        """Return the places where sides touch: the mismatches, and the twins that are seams."""
        return np.vstack([self.mismatches, self._twin_places[seams]])

    def seams(
        self,
        n_cells: int,
        regions: Mapping[GroupName, Indices],
        boundaries: Mapping[GroupName, Indices],
    ) -> Mask:
        """Tell the twins that are no slit.

        A slit lies within one part. Unless both its sides are in a boundary, it also lies within
        one region, and is open where it reaches the surface.
        """
        if not self.twins.size:
            return np.zeros(0, bool)
        facets = self._skin.facets
        n_points = len(self._points)
        shells = shells_of(facets, n_points)[self.twins]
        families = families_of(regions, n_cells)[0][self._skin.owners[self.twins]]
        listed = np.vstack([facets[:0], *boundaries.values()])
        named = (find_rows(facets, listed, n_points)[self.twins] >= 0).all(axis=0)
        unintended = (families[0] != families[1]) | np.isin(shells[0], shells[0, self._pinched()])
        return (shells[0] != shells[1]) | (unintended & ~named)

    def _pinched(self) -> Mask:
        """Tell the twins that end at an edge or a point at which the rest of the skin is closed."""
        facets = self._skin.facets
        if facets.shape[1] == 1:
            return np.zeros(self.twins.shape[1], bool)
        ridges = facet_keys(facets, len(self._points))
        others, counts = np.unique(np.delete(ridges, self.twins.ravel(), 1), return_counts=True)
        return np.asarray(np.isin(ridges[:, self.twins[0]], others[counts > 1]).any(axis=0))

    def fused_numbering(self, chosen: Mask) -> Indices:
        """Map each vertex of the chosen twins to the first one at its place."""
        labels = components(len(self._points), *self._twin_vertices[:, chosen].reshape(2, -1))
        return np.unique(labels, return_index=True)[1][labels]
