"""A few thousand splines that hold the low modes of a large pencil.

They are quadratic B-splines on a lattice, times a weight that vanishes on the Dirichlet boundary,
as in Höllig, Reif and Wipper's *Weighted extended B-spline approximation of Dirichlet problems*.
The lattice knows nothing of slits, fins or interfaces, so each space is tested before it is used.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian

from fracinv.arrays import Floats, Sparse, chunks
from fracinv.linalg.blocks import dot_products, groups_of, mixed_in_place, sparse_products
from fracinv.linalg.factors import Factors
from fracinv.linalg.ordering import nested_dissection
from fracinv.linalg.pencil import Pencil
from fracinv.machine import one_blas_thread, side_by_side

# With so many splines for each mode and direction, the last eigenvalue errs by about 1%.
_SPLINES_PER_MODE = 2.8
# The splines repay their making if the pencil has so many unknowns for each.
_LEAST_RATIO = 10
# A spline that barely touches the domain is tied to its neighbours by this share of their common
# mass, with an eigenvalue of so many shifts. The splines would else be linearly dependent.
_TIE = 1e-10
_EIGENVALUE_OF_TIES = 1e4
_NODES_AT_ONCE = 50_000
# The test smooths so many random fields so often, and allows this error at any node, as a share of
# their root mean square.
_TEST_FIELDS = 2
_TEST_STEPS = 6
_TEST_TOLERANCE = 0.05
# The relative error of each solve that smooths.
_ACCURACY = 1e-5


class CoarsePencil(Pencil):
    """``PᵀK P`` and ``PᵀM P``, for the ``(node, spline)`` values P of the weighted splines.

    As a layout, it takes whole fields in by their projection. The nodes are those of the pencil of
    the `fine` factors, and lie at some `points`.
    """

    def __init__(self, fine: Factors, points: Floats, splines: Sparse, weight: Floats) -> None:
        pencil = fine.pencil
        ones = np.ones(splines.shape[1])
        centres = splines.T @ points / (splines.T @ np.ones(pencil.size))[:, None]
        splines = sp.csr_matrix(splines)
        splines.data = splines.data * weight.repeat(np.diff(splines.indptr))
        stiffness, mass = (_projected(each, splines) for each in (pencil.stiffness, pencil.mass))
        ties = _TIE * laplacian(abs(mass))
        stiffness += _EIGENVALUE_OF_TIES * fine.shift * ties
        # The splines sum to the weight. Rounding must not give an insulated part a leak.
        row_sums = pencil.network.product(weight[None])[0] @ splines
        stiffness += sp.diags(row_sums - stiffness @ ones)
        order = nested_dissection(mass, centres, np.arange(len(ones)))
        super().__init__(stiffness, mass + ties, order, points.shape[1], row_sums)
        self._fine = fine
        self._splines = splines.astype(fine.precision)
        self._solve_mass = self.factored(self.mass)

    def restrict(self, fields: Floats) -> Floats:
        pencil = self._fine.pencil
        loads = sparse_products(self._splines.T, pencil.weighted(pencil.restrict(fields)))
        return self._solve_mass(super().restrict(loads))

    def extend(self, vectors: Floats) -> Floats:
        return np.asarray(self._fine.pencil.extend(self._values(vectors)))

    def _values(self, vectors: Floats) -> Floats:
        return sparse_products(self._splines, super().extend(vectors))

    @one_blas_thread
    def fine_pairs(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Return the fine pencil's Ritz pairs, given some ``(mode, spline)`` eigenvectors Y.

        They lie in the span of ``Z = σ Y PᵀM (K + σM)⁻¹``, which adds the detail at corners and
        edges. Then ``Z (K + σM) Zᵀ = σ Z M P Yᵀ`` needs no product with K.
        """
        fine = self._fine
        pencil = fine.pencil
        images = np.empty((len(vectors), pencil.size), fine.precision)
        groups = groups_of(*images.shape)
        for part in groups:
            images[part] = _smoothed(fine, self._values(vectors[part].astype(fine.precision)), 1)
        shifted, mass = np.empty((2, len(vectors), len(vectors)))
        for part in groups:
            weighted = pencil.weighted(images[part])
            loads = super().restrict(sparse_products(self._splines.T, weighted))
            shifted[part] = loads @ vectors.T
            mass[part] = dot_products(weighted, [images])
        values, turn = scipy.linalg.eigh(shifted, mass)
        values[: pencil.null_modes.shape[0]] = 1  # Null modes have exactly the eigenvalue zero.
        return fine.shift * (values - 1), pencil.extend(mixed_in_place(turn.T, images))


@one_blas_thread
def coarsened(fine: Factors, points: Floats, volume: float, n_modes: float) -> Factors:
    """Return the factors of a `CoarsePencil` that holds so many modes, or else the `fine` ones.

    `points` are the ``(n_dofs, dim)`` places of the degrees of freedom.
    """
    pencil = fine.pencil
    dim = points.shape[1]
    n_splines = n_modes * _SPLINES_PER_MODE**dim
    # In a solid each spline meets 124 others, and their factors outweigh the whole mesh.
    if dim == 3 or pencil.size < _LEAST_RATIO * n_splines or fine.refined:
        return fine
    points = points[pencil.dofs]
    splines = _splines(points, (volume / n_splines) ** (1 / dim))
    if pencil.size < _LEAST_RATIO * splines.shape[1]:
        return fine
    # Smoothed, the constant is the weight, and white noise holds each low mode alike.
    noise = np.random.default_rng(0).standard_normal((_TEST_FIELDS, pencil.size))
    noise /= np.sqrt(pencil.mass.diagonal())
    once = _smoothed(fine, np.vstack([np.ones(pencil.size), noise]), 1)
    weight = once[0]
    weight[pencil.null_modes.indices] = 1
    coarse = CoarsePencil(fine, points, splines, weight)
    factors = coarse.factors(fine.shift)
    expected = pencil.extend(_smoothed(fine, once[1:], _TEST_STEPS - 1))
    found = coarse.extend(_smoothed(factors, coarse.restrict(pencil.extend(noise)), _TEST_STEPS))
    error = np.abs(found - expected).max() / np.sqrt(np.mean(expected**2))
    return factors if error <= _TEST_TOLERANCE else fine


def _smoothed(factors: Factors, vectors: Floats, steps: int) -> Floats:
    """Apply ``σ (K + σM)⁻¹ M`` so many times."""
    for _ in range(steps):
        vectors = factors.roughly(factors.shift * factors.pencil.weighted(vectors), _ACCURACY)
    return vectors


def _splines(points: Floats, spacing: float) -> Sparse:
    """Return the ``(node, spline)`` values of those splines that touch any node."""
    from scipy.interpolate import NdBSpline

    places = (points - points.min(axis=0)) / spacing
    knots = tuple(np.arange(-2.0, np.floor(end) + 4) for end in places.max(axis=0))
    splines = sp.csr_matrix(NdBSpline.design_matrix(places, knots, 2))
    splines.eliminate_zeros()
    return splines[:, np.flatnonzero(splines.getnnz(axis=0))]


def _projected(matrix: Sparse, splines: Sparse) -> Sparse:
    def of_rows(part: slice) -> Sparse:
        return sp.csr_matrix(splines[part].T) @ (matrix[part] @ splines)

    size = matrix.shape[0]
    total: Sparse = sum(side_by_side(of_rows, chunks(size, _NODES_AT_ONCE), size))
    return sp.csr_matrix(total + total.T) / 2
