"""The domain and the data as a picture shows them, which is known before anything is solved."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fracinv.arrays import Floats, Indices, Mask
from fracinv.discretization.base import Discretization, physics_of, system_of
from fracinv.errors import FracinvError
from fracinv.measurements.data import Measurements, SensorData, Snapshots
from fracinv.plotting.scene import Domain, Marks
from fracinv.plotting.sheets import MOST_SENSORS
from fracinv.plotting.view import View

# A pixel sees as far as its fourth neighbour, which holds for oblong and scattered ones too.
_NEIGHBOUR = 4


class Display:
    """Some data `sets` on a `domain`, through a `view`. The options are those of `View.checked`."""

    def __init__(
        self, space: Discretization, data: Any, unknowns: Sequence[str], **options: Any
    ) -> None:
        self._space = space
        self.sets: tuple[Measurements, ...] = sets_of(data)
        self.view = View.checked(space.mesh.dim, [*unknowns, *range(len(self.sets))], **options)
        self.domain = _domain_of(space, self.view)
        self.at_vertices = system_of(space).dofs.at_nodes

    @property
    def nodes(self) -> Indices:
        """The degree of freedom that counts most at each vertex of the domain."""
        entries = self.at_vertices.tocoo()
        return np.asarray(entries.col[np.lexsort([-entries.data, entries.row])])[
            self.at_vertices.indptr[:-1]
        ]

    def places(self, data: Measurements) -> Floats | None:
        """Return where the readings were taken, if they have places."""
        mesh = self._space.mesh
        length = self.view.unit("length")
        if isinstance(data, Snapshots):
            return length.of(self._space.dof_points)
        if isinstance(data, SensorData):
            is_in_file = data.points.shape[1] != mesh.dim
            return length.of(mesh.frame.to_mesh(data.points) if is_in_file else data.points)
        return None

    def selections(self) -> dict[int, tuple[Indices, Indices]]:
        """Return the rows and the columns in the period and the window, of the sets with any."""
        chosen: dict[int, tuple[Indices, Indices]] = {}
        for index, data in enumerate(self.sets):
            is_shown = np.isfinite(data.values)
            if self.view.period is not None:
                first, last = self.view.period
                is_shown[(data.times < first) | (data.times > last)] = False
            if self.view.window is not None and (places := self.places(data)) is not None:
                is_shown[:, ~self.domain.holds(places)] = False
            if is_shown.any():
                rows = np.flatnonzero(is_shown.any(axis=1))
                chosen[index] = (rows, np.flatnonzero(is_shown.any(axis=0)))
        if not chosen:
            raise FracinvError(
                "No reading lies in the window and the period; widen them, and give both in the "
                "model's own units."
            )
        return chosen

    def marks(self, outliers: Sequence[Mask]) -> Marks:
        """Only snapshots and cameras have a view, outside which the domain is unseen."""
        vertices = self.domain.points
        sensors = [vertices[:0]]
        strays = [vertices[:0]]
        views = []
        for data, mask in zip(self.sets, outliers, strict=True):
            if (places := self.places(data)) is None:
                continue
            is_read = np.asarray(np.isfinite(data.values).any(axis=0))
            strays.append(places[mask.any(axis=0)])
            if isinstance(data, Snapshots):
                views.append(is_read[self.nodes])
            elif is_read.sum() > MOST_SENSORS:
                views.append(self._near_pixels(places[is_read]))
            else:
                sensors.append(places[is_read])
        unseen = ~np.any(views, axis=0) if views else np.zeros(len(vertices), bool)
        return Marks(np.vstack(sensors), np.vstack(strays), np.asarray(unseen))

    def _near_pixels(self, pixels: Floats) -> Mask:
        from scipy.spatial import KDTree

        tree = KDTree(pixels)
        reach = np.median(tree.query(pixels, [_NEIGHBOUR + 1])[0])
        return np.asarray(tree.query(self.domain.points)[0] <= reach)


def sets_of(data: Any) -> tuple[Any, ...]:
    """Return what belongs to one data set, or to each of several, as a tuple."""
    return tuple(data) if isinstance(data, tuple | list) else (data,)


def _domain_of(space: Discretization, view: View) -> Domain:
    mesh = space.mesh.refined(int(space.mesh.is_curved)).simplices
    length = view.unit("length")
    bounds = np.column_stack([mesh.points.min(axis=0), mesh.points.max(axis=0)])
    window = bounds if view.window is None else view.window
    domain = Domain(
        points=length.of(mesh.points),
        cells=mesh.cells,
        facets=mesh.skin.facets,
        normals=mesh.skin.normals,
        window=length.of(window),
        letters=("rz" if physics_of(space).symmetry.power else "xyz")[: mesh.dim],
        unit=length.name,
    )
    if not len(domain.shown_cells):
        raise FracinvError(
            f"The window {window.tolist()} misses the mesh, which spans {bounds.tolist()}; give "
            "it in the mesh's own units."
        )
    return domain
