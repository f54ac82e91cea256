"""Data on other points than the nodes: other units, or another grid to interpolate from."""

import numpy as np

from fracinv.arrays import Floats
from fracinv.discretization.base import Discretization
from fracinv.errors import FracinvError
from fracinv.measurements.files.samples import Samples
from fracinv.mesh.geometry import bounds_of, spelled

_USUAL_FACTORS = np.array(
    [*(10.0 ** np.arange(1, 10)), 2.54, 25.4, 12, 1 / 0.0254, 1 / 0.3048, 304.8]
)


def check_units(points: Floats, nodes: Floats, *, any_factor: bool) -> None:
    """Refuse coordinates that are a multiple of the mesh's. A grid may be a little larger."""
    own = np.array(bounds_of(points))
    mesh = np.array(bounds_of(nodes))
    factor = np.linalg.norm(own[1] - own[0]) / np.linalg.norm(mesh[1] - mesh[0])
    if factor == 0:
        return
    usual = np.concatenate([_USUAL_FACTORS, 1 / _USUAL_FACTORS])
    nearest = usual[np.abs(np.log(usual / factor)).argmin()]
    fits = np.abs(own / factor - mesh).max() < 0.01 * np.ptp(mesh, axis=0).max()
    far = not 0.15 < factor < 7
    if far or (
        fits and (abs(np.log(nearest / factor)) < 0.01 or (any_factor and abs(factor - 1) > 0.05))
    ):
        factor = nearest if abs(np.log(nearest / factor)) < (0.01 if fits else 0.4) else factor
        raise FracinvError(
            f"The coordinates are {factor:.6g} times the mesh's, so they seem to be in other "
            f"units; convert them, or pass scale={1 / factor:.6g} (--scale)."
        )


def interpolated(samples: Samples, nodes: Floats, space: Discretization) -> Floats:
    """Interpolate linearly between the samples, which must cover the domain."""
    from scipy.spatial import KDTree, QhullError

    given = np.isfinite(samples.values)
    dim = space.mesh.dim
    points, first = np.unique(samples.points[given], axis=0, return_index=True)
    values = samples.values[given][first]
    if len(points) < dim + 2:
        raise FracinvError(f"{len(points)} points are too few to interpolate from; give more.")
    tree = KDTree(points)
    if (differs := values[tree.query(samples.points[given])[1]] != samples.values[given]).any():
        row = np.flatnonzero(given)[differs.argmax()]
        raise FracinvError(
            f"The point in {samples.place(row)} stands twice with different values, so it cannot "
            "be interpolated; remove one."
        )
    gaps, nearest = tree.query(nodes)
    spacing = tree.query(points, [min(2 * dim, len(points) - 1) + 1])[0][:, 0]
    # In the plane of a flat mesh, whatever the axes of the data.
    centre = nodes.mean(axis=0)
    plane = (
        np.linalg.svd(nodes - centre, full_matrices=False)[2][:dim].T
        if nodes.shape[1] > dim
        else np.eye(dim)
    )
    try:
        result = _linear((points - centre) @ plane, values, (nodes - centre) @ plane)
    except QhullError:
        raise FracinvError("The data lie on a line or plane and do not cover the domain.") from None
    outside = np.isnan(result)
    if (bare := gaps > np.where(outside, 0.75, 3.0) * spacing[nearest]).any():
        raise FracinvError(
            f"The data do not cover the domain: {bare.sum()} nodes are far from them, the first at "
            f"{spelled(nodes[bare.argmax()])}. Give data there, or treat the points as sensors."
        )
    # Just outside the hull, continue the plane through the nearest data.
    near = tree.query(nodes[outside], min(4 * dim, len(points)))[1]
    offsets = (points[near] - nodes[outside, None]) @ plane / spacing[nearest[outside], None, None]
    changes = values[near] - values[near[:, :1]]
    slopes = np.linalg.pinv(offsets - offsets[:, :1], rtol=1e-6) @ changes[..., None]
    result[outside] = values[near[:, 0]] - (offsets[:, :1] @ slopes)[:, 0, 0]
    return result


def _linear(points: Floats, values: Floats, targets: Floats) -> Floats:
    from scipy.interpolate import LinearNDInterpolator
    from scipy.spatial import KDTree

    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        return np.asarray(np.interp(targets[:, 0], points[order, 0], values[order], np.nan, np.nan))
    # The search walks from one target to the next, so neighbours should follow each other.
    order = KDTree(targets).indices
    result = np.empty(len(targets))
    result[order] = LinearNDInterpolator(points, values)(targets[order])
    return result
