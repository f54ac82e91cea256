"""Which points the surface of a solid hides from a viewer."""

from itertools import chain

import numpy as np

from fracinv.arrays import Floats, Mask

# A point this far outside a triangle, as a share of it, is on its edge but for rounding.
_RIM = 1e-6


def hidden(corners: Floats, targets: Floats) -> Mask:
    """Mark the ``(k, 3)`` targets that lie behind any ``(triangle, 3, 3)`` corners.

    The last coordinate points at the viewer. A target within a triangle's radius behind it is
    taken to lie on it.
    """
    from scipy.spatial import KDTree

    flat = corners[:, :, :2]
    centres = flat.mean(axis=1)
    radii = np.linalg.norm(flat - centres[:, None], axis=2).max(axis=1)
    near = KDTree(targets[:, :2]).query_ball_point(centres, radii)
    triangles = np.arange(len(corners)).repeat(list(map(len, near)))
    candidates = np.fromiter(chain.from_iterable(near), np.int64)
    edges = corners[:, 1:] - corners[:, :1]
    offsets = targets[candidates] - corners[triangles, 0]
    shares = np.einsum("pi,pie->pe", offsets[:, :2], np.linalg.inv(edges[:, :, :2])[triangles])
    covers = (shares >= -_RIM).all(axis=1) & (shares.sum(axis=1) <= 1 + _RIM)
    depths = np.einsum("pe,pe->p", shares, edges[triangles, :, 2]) - offsets[:, 2]
    return np.isin(np.arange(len(targets)), candidates[covers & (depths > radii[triangles])])
