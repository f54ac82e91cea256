"""Matches rows of data to degrees of freedom, by order, by index or by rounded coordinates."""

import numpy as np

from fracinv.arrays import Floats, Indices, Mask
from fracinv.discretization.base import Discretization, system_of
from fracinv.errors import FracinvError
from fracinv.measurements.files.samples import Samples
from fracinv.measurements.files.writing import file_coordinates
from fracinv.mesh.geometry import spelled


class OtherGrid(FracinvError):
    """The rows stand at other points than the nodes, which interpolation can bridge."""


def rows_by_order(samples: Samples, space: Discretization) -> Indices:
    """Bare values follow the degrees of freedom, or all the nodes of the mesh's file."""
    nodes = space.mesh.file_nodes
    count = len(samples.values)
    linear = system_of(space).dofs.are_vertices
    rows: Indices
    if count == space.n_dofs:
        rows = np.arange(count)
    elif nodes is not None and linear and count == len(nodes.points):
        rows = nodes.rows
    elif count == space.n_dofs + 1 and samples.values[0] == 0 and samples.lines is not None:
        raise FracinvError(
            f"There are {count} values for {space.n_dofs} degrees of freedom. If the first 0 is a "
            "header, as pandas writes it, remove it or give the column a name."
        )
    else:
        raise FracinvError(
            f"There are {count} values for {space.n_dofs} degrees of freedom; give one for each, "
            "in the order of the mesh's nodes, or add coordinates."
        )
    if samples.index is None:
        return rows
    order = np.argsort(samples.index)
    index = samples.index[order]
    readings = []
    if index[0] <= 1 and index[-1] - index[0] + 1 == count:
        readings.append(order[rows])
    if nodes is not None and nodes.tags is not None and linear:
        places = np.searchsorted(index, nodes.tags[nodes.rows]).clip(max=count - 1)
        if index[0] > 0 and (index[places] == nodes.tags[nodes.rows]).all():
            readings.append(order[places])
    if not readings or not np.array_equal(readings[0], readings[-1]):
        raise FracinvError(
            "The index column is not clearly the row numbers or the node tags of the mesh; add "
            "coordinates, or remove it if the rows follow the mesh's nodes."
        )
    return readings[0]


def node_positions(samples: Samples, space: Discretization) -> list[Floats]:
    """Return the nodes along the samples' axes: as in the mesh's file, and as laid flat."""
    frame = space.mesh.frame
    axes = list(samples.axes)
    dim = space.mesh.dim
    positions = []
    if np.linalg.matrix_rank(frame.axes[:, axes], tol=1e-6) == dim:
        positions.append(file_coordinates(space)[:, axes])
    if not frame.is_standard and axes == list(range(dim)):
        positions.append(space.dof_points)
    if not positions:
        raise FracinvError(
            f"The coordinates {', '.join('xyz'[axis] for axis in axes)} do not fix a point of this "
            f"{dim}D mesh; give columns named x, y and, if need be, z."
        )
    return positions


def _last_digit(points: Floats) -> Floats:
    """Return the worth of each coordinate's last digit, if all were rounded alike."""
    sample = points[:: max(len(points) // 2000, 1)]

    def decade(values: Floats) -> Floats:
        return 10.0 ** np.floor(np.log10(np.abs(values).clip(1e-30)))

    def coarsest(unit: Floats) -> float:
        for digits in range(13):
            steps = sample / unit * 10.0**digits
            if (np.abs(steps - np.rint(steps)) <= 1e-14 * np.abs(steps) + 1e-9).all():
                return 10.0**-digits
        return 0.0

    largest = decade(np.abs(points).max())
    return np.maximum(largest * coarsest(largest), decade(points) * coarsest(decade(sample)))


def _spacing(space: Discretization) -> Floats:
    """Return about the least height of the cells around each degree of freedom."""
    mesh = space.mesh
    spacing = np.full(space.n_dofs, np.inf)
    heights = mesh.volumes / mesh.diameters ** (mesh.dim - 1)
    for column in system_of(space).dofs.of_cells.T:
        np.minimum.at(spacing, column, heights)
    return spacing


def rows_by_position(samples: Samples, nodes: Floats, space: Discretization) -> Indices:
    from scipy.spatial import KDTree

    points = samples.points
    values = samples.values
    spacing = _spacing(space)[:, None]
    if not (whole := (np.abs(points) < 1e50).all(axis=1)).all():
        place = samples.place(int(whole.argmin()))
        raise FracinvError(f"A coordinate is missing in {place}; fill it in.")
    digit = _last_digit(points)
    single = (points == points.astype(np.float32)).all() if np.abs(points).max() < 1e30 else False
    slack = np.maximum(1e-3 * spacing, single * 1e-7 * np.abs(nodes))

    def agree(rows: Indices) -> Mask:
        # Half a digit is rounding. A whole one is cutting off, where no other node is that near.
        allowed = np.maximum(0.5001 * digit[rows], np.minimum(digit[rows], 0.1 * spacing))
        return np.asarray((np.abs(points[rows] - nodes) <= allowed + slack).all(axis=1))

    file_nodes = space.mesh.file_nodes
    in_order: Indices | None = np.arange(len(nodes)) if len(points) == len(nodes) else None
    if file_nodes is not None and len(points) == len(file_nodes.points) != len(nodes) == len(
        file_nodes.rows
    ):
        in_order = file_nodes.rows
    if in_order is not None and agree(in_order).all():
        return in_order

    tree = KDTree(points, balanced_tree=False)
    nearest, *runners_up = tree.query(nodes, range(1, min(len(points), 3) + 1), workers=-1)[1].T
    if not (found := agree(nearest)).all():
        raise OtherGrid(
            f"{(~found).sum()} of {len(nodes)} nodes have no row, the first at "
            f"{spelled(nodes[found.argmin()])}"
        )
    spare = np.delete(np.arange(len(points)), nearest)
    if len(spare):
        # Rows may repeat a node, or stand at nodes of the file that the mesh dropped.
        known = [points[nearest]] + (
            [] if file_nodes is None else [file_nodes.points[:, list(samples.axes)]]
        )
        gaps = KDTree(np.vstack(known)).query(points[spare], p=np.inf)[0]
        if (stray := gaps > 0.5001 * digit[spare].max(axis=1) + slack.min()).any():
            first = spare[stray][0]
            raise OtherGrid(f"Some rows stand at no node, the first in {samples.place(first)}")
    # Short coordinates that hit every node of their own were not rounded, and have no near rivals.
    is_exact = (np.abs(points[nearest] - nodes) <= slack).all() and len(spare) == 0
    for other in runners_up:
        is_near = (np.abs(points[other] - nodes) <= slack).all(axis=1) if is_exact else agree(other)
        rivals = is_near & ~np.isclose(values[other], values[nearest], 1e-12, 0, equal_nan=True)
        if rivals.any():
            node = rivals.argmax()
            raise FracinvError(
                f"{samples.place(nearest[node]).capitalize()} and {samples.place(other[node])} "
                f"both fit the node at {spelled(nodes[node])} but differ in value. Remove a "
                "duplicate row, save more digits or, for a mesh with a slit, keep the rows in the "
                "order of its nodes."
            )
    shared = np.flatnonzero(np.bincount(nearest)[nearest] > 1)
    if len(shared) and len(points) < len(nodes):
        raise OtherGrid(f"Several nodes share {samples.place(nearest[shared[0]])}")
    return nearest
