"""Finds the cells that hold given points, on meshes of any grading."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from fracinv.arrays import Floats, Indices, chunks
from fracinv.mesh.mapping import CellMaps

_INSIDE = -1e-10
# Squared distances overflow from 1e154 on. No mesh reaches beyond 1e50.
_FAR = 1e100
# A calibration asks for the same wells again and again. So many sets of so many values are kept.
_KEPT = 256


class CellSearch:
    """A search among the cells' centres, first by rank and then by distance."""

    def __init__(self, maps: CellMaps, diameters: Floats) -> None:
        from scipy.spatial import KDTree

        self._maps = maps
        self._diameters = diameters
        self._centres = sum(maps.points[column] for column in maps.cells.T) / maps.cells.shape[1]
        self._tree = KDTree(self._centres, balanced_tree=False)
        self._found: dict[bytes, tuple[Indices, Floats]] = {}

    def depths(self, targets: Floats, cells: Indices) -> Floats:
        """Return the depth of each target in its reference cell, which is negative outside."""
        parts = (self._maps.reference_points(targets[p], cells[p]) for p in chunks(len(cells)))
        return np.concatenate([np.empty(0), *map(self._maps.shape.depths, parts)])

    def locate(self, targets: Floats) -> tuple[Indices, Floats]:
        """Return the cell that holds each target, or misses it least, and the depth in it."""
        if targets.size > _KEPT or len(self._found) > _KEPT:
            return self._located(targets)
        if (key := targets.tobytes()) not in self._found:
            self._found[key] = self._located(targets)
        cells, depths = self._found[key]
        return cells.copy(), depths.copy()

    def _located(self, targets: Floats) -> tuple[Indices, Floats]:
        targets = targets.clip(-_FAR, _FAR)
        cells = np.zeros(len(targets), np.int64)
        depths = np.full(len(targets), -np.inf)

        def consider(rows: Indices, candidates: Indices) -> None:
            found = self.depths(targets[rows], candidates)
            np.maximum.at(depths, rows, found)
            best = found == depths[rows]
            cells[rows[best]] = candidates[best]

        for count in (1, min(12, len(self._centres))):
            lost = np.flatnonzero(depths < _INSIDE)
            consider(lost.repeat(count), self._tree.query(targets[lost], count)[1].ravel())
        lost = np.flatnonzero(depths < _INSIDE)
        for rows, candidates in self.neighbours(targets[lost]):
            consider(lost[rows], candidates)
        return cells, depths

    def neighbours(self, targets: Floats) -> Iterator[tuple[Indices, Indices]]:
        """Yield pairs of targets and cells, among them every cell that holds a target."""
        from scipy.spatial import KDTree

        if not len(targets):
            return
        # Cells of like size share a search radius, so a large cell never meets many small ones.
        octaves = np.frexp(self._diameters)[1]
        for octave in np.unique(octaves):
            members = np.flatnonzero(octaves == octave)
            tree = KDTree(self._centres[members], balanced_tree=False)
            for part in chunks(len(targets), 4096):
                near = tree.query_ball_point(targets[part], self._diameters[members].max())
                rows = np.arange(part.start, part.stop).repeat(list(map(len, near)))
                yield rows, members[np.fromiter(chain.from_iterable(near), np.int64)]
