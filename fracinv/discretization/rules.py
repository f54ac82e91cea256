"""Fixed rules on one cell. Those on a simplex are in barycentric coordinates."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement, permutations

import numpy as np
from scipy.linalg import null_space

from fracinv.arrays import Floats, Mask
from fracinv.mesh.refinement import children_of
from fracinv.mesh.shapes import Shape, shape_of

# A corner is sampled this share of the way towards the centre. That is far more than rounding, so
# a jump on a face goes unseen, and too little for a jump beside a face to hide anything.
INSET = 1e-7
# Differences below this share of the values, or of the coordinates, are rounding.
ROUNDING = 200 * np.finfo(float).eps
# With elements of degree p, a piece is smooth if its misfit is below this share of its range to
# the power p + 1. A wave passes with about six pieces per period, and a jump misses by a tenth of
# its height or more. These factors, by dimension, allow more where halving is dear.
_SMOOTH = 0.1
_FIRST_ALLOWANCE = {1: 1, 2: 3, 3: 5}
_LATER_ALLOWANCE = {1: 0.1, 2: 1, 3: 1}

# Walkington's rule of degree 5 for tetrahedra, as one point and the weight of each orbit.
# scikit-fem's has points on the faces, where a function that jumps there has no value.
_ORBITS = (
    ((0.3108859192633006,) * 3 + (0.0673422422100982,), 0.1126879257180159),
    ((0.0927352503108912,) * 3 + (0.7217942490673264,), 0.0734930431163619),
    ((0.0455037041256497,) * 2 + (0.4544962958743503,) * 2, 0.0425460207770815),
)


def simplex_rule(dim: int, degree: int) -> tuple[Floats, Floats]:
    """Return barycentric points ``(dim + 1, q)`` and weights that sum to 1, exact to `degree`."""
    from skfem.quadrature import get_quadrature
    from skfem.refdom import RefLine, RefTet, RefTri

    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    if dim == 3 and degree <= 5:
        terms = [(x, weight) for point, weight in _ORBITS for x in sorted(set(permutations(point)))]
        return np.array([x for x, _ in terms]).T, np.array([weight for _, weight in terms])
    if dim == 3 and degree > 6:
        # A cube is collapsed onto the tetrahedron, with the determinant (1 - a)² (1 - b).
        (a, b, c), weights = cell_rule(shape_of(3, 8), degree + 2)
        points = np.array([(1 - a) * (1 - b) * (1 - c), a, (1 - a) * b, (1 - a) * (1 - b) * c])
        return points, 6 * weights * (1 - a) ** 2 * (1 - b)
    # From order 5 on, scikit-fem's rules for tetrahedra are exact to one degree less than named.
    order = degree + 1 if dim == 3 else degree
    points, weights = get_quadrature((RefLine, RefTri, RefTet)[dim - 1], order)
    return np.vstack([1 - points.sum(axis=0), points]), weights * math.factorial(dim)


def cell_rule(shape: Shape, degree: int) -> tuple[Floats, Floats]:
    """Return reference points ``(axis, q)`` and such weights. A box's degree is along each axis."""
    if shape.is_simplex:
        coordinates, weights = simplex_rule(shape.dim, degree)
        return coordinates[1:], weights
    roots, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    grid = np.indices([len(roots)] * shape.dim).reshape(shape.dim, -1)
    return (1 + roots[grid]) / 2, (weights[grid] / 2).prod(axis=0)


@cache
def children(dim: int) -> Floats:
    """Return the ``(child, corner, parent's corner)`` coordinates of the 2^dim halved simplices."""
    shape = shape_of(dim, dim + 1)
    return np.asarray(shape.lagrange(shape.nodes.T).T[children_of(shape)])


@dataclass(frozen=True)
class Stencil:
    """Gauss points, followed by the corners, which see a jump that passes all of the former.

    `degree` is the element's. `points` is ``(dim + 1, sample)`` and `weights` ``(q,)``. The rows of
    `null_rules`, N, are orthonormal and give zero on the samples of any polynomial of low degree.
    `misfit` is ``Nᵀ N``, which leaves of the samples what the best such polynomial misses.
    """

    dim: int
    degree: int
    points: Floats
    weights: Floats
    null_rules: Floats
    misfit: Floats

    @property
    def gauss(self) -> slice:
        return slice(len(self.weights))

    @property
    def corners(self) -> slice:
        return slice(len(self.weights), None)

    def roughness(self, values: Floats) -> Floats:
        """Return the largest misfit of each column of ``(sample, piece)`` values."""
        misfit = self.misfit @ values
        return np.asarray(np.abs(misfit, out=misfit).max(axis=0))

    def may_be_rough(self, inner: Floats, corners: Floats) -> Mask:
        """Clear most pieces quickly, by a bound above the misfit and one below the range."""
        rules = self.null_rules
        misfits = rules[:, self.gauss] @ inner
        misfits += rules[:, self.corners] @ corners
        leverage = self.misfit.diagonal().max()
        bounds = np.sqrt(leverage * np.einsum("rp,rp->p", misfits, misfits))
        smooth = self.smooth_misfit(corners.max(axis=0), corners.min(axis=0), first=True)
        return np.asarray(~(bounds - smooth <= 0))

    def smooth_misfit(self, top: Floats, bottom: Floats, *, first: bool) -> Floats:
        """Return the largest misfit of smooth samples that lie between `bottom` and `top`."""
        allowances = _FIRST_ALLOWANCE if first else _LATER_ALLOWANCE
        share = allowances[self.dim] * _SMOOTH ** (self.degree + 1)
        return share * (top - bottom) + ROUNDING * np.abs(top)


@cache
def stencil_for(dim: int, element_degree: int, exactness: int) -> Stencil:
    gauss, weights = simplex_rule(dim, exactness)
    corners = (1 - INSET) * np.eye(dim + 1) + INSET / (dim + 1)
    points = np.hstack([gauss, corners])
    for degree in range(element_degree + 1, -1, -1):
        factors = combinations_with_replacement(range(dim + 1), degree)
        monomials = np.array([points[list(chosen)].prod(axis=0) for chosen in factors]).T
        # With fewer than two samples to spare, a kink at the wrong place would fit.
        if monomials.shape[1] <= len(monomials) - 2:
            break
    null_rules = null_space(monomials.T).T
    return Stencil(dim, element_degree, points, weights, null_rules, null_rules.T @ null_rules)
