"""The lowest eigenpairs of a pencil, each to a relative accuracy, and verified.

An eigensolver errs by a rounding of the largest eigenvalue that it sees. Where the spectrum spans
many decades it is therefore taken in slices, from the bottom up. A slice holds the large
eigenvalues ``θ = σ / (λ + σ)`` of ``B = σ (K + σM)⁻¹ M``, among the modes not yet found.
All vectors are rows, and orthonormal in M.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigsh

from fracinv.arrays import Floats, Mask
from fracinv.errors import FracinvError
from fracinv.linalg.factors import Factors
from fracinv.linalg.pencil import Pencil
from fracinv.linalg.refinement import EPSILON, beyond_precision

# A slice reaches this factor above and below its shift, which costs as many digits of λ.
_SLICE = 1e5
# Where θ is below this, it is rounding, and tells only that the next slice lies far above.
_LEAST_VALUE = 1e-12
# The relative error of an eigenvalue that the solves may cause.
_SOLVE_TOLERANCE = 1e-9
# The relative residual that a pair may have. Its eigenvalue is off by about the square of it.
_RESIDUAL = 1e-6
# Eigenvalues within this relative distance are copies of one, and any of them may end the count.
_CLUSTER = 1e-6
# Up to this ratio of the largest eigenvalue to the lowest, one dense solve can pass the test.
_NARROW = 1e9
# This many slices span the whole range of double precision.
_MOST_SLICES = 130
# ARPACK needs a handful of restarts where it works. Where it fails, it tries with more vectors.
_MOST_RESTARTS = 1000
_MOST_FAILURES = 3
_WIDENING = 4
# Up to this size the dense solver takes seconds, and so is better than another try.
_SMALL = 1500
_FEWEST_LANCZOS_VECTORS = 20


class Pairs(NamedTuple):
    """Ascending ``(mode,)`` eigenvalues and their ``(mode, node)`` vectors."""

    values: Floats
    vectors: Floats

    def first(self, count: int) -> "Pairs":
        return Pairs(self.values[:count], self.vectors[:count])

    def joined(self, other: "Pairs") -> "Pairs":
        values = np.concatenate([self.values, other.values])
        order = np.argsort(values, kind="stable")
        return Pairs(values[order], np.vstack([self.vectors, other.vectors])[order])


def _null_pairs(pencil: Pencil, most: int) -> Pairs:
    vectors = pencil.null_modes[:most].toarray()
    return Pairs(np.zeros(len(vectors)), vectors)


def _norms(pencil: Pencil, vectors: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("mn,mn->m", vectors, pencil.weighted(vectors))))


def _without(pencil: Pencil, vectors: Floats, found: Floats) -> Floats:
    """Return ``V - (V M Fᵀ) F``: the vectors V without their parts in the modes F."""
    return vectors - (pencil.weighted(vectors) @ found.T) @ found if len(found) else vectors


def _image(factors: Factors, vectors: Floats) -> Floats:
    """Apply B to each row."""
    return factors(factors.shift * factors.pencil.weighted(vectors))


def _verified(factors: Factors, values: Floats, vectors: Floats, found: Pairs) -> Pairs:
    """Turn eigenpairs (θ, v) of B, from the largest down, into those of the pencil.

    Each must have ``‖B v / θ - v‖ ≤ 1e-6`` outside the modes already found. ``B v / θ`` then takes
    the place of v, because it is also accurate at nodes that have next to no mass.
    """
    pencil = factors.pencil
    images = _without(pencil, _image(factors, vectors) / values[:, None], found.vectors)
    residual = _norms(pencil, images - vectors).max()
    if not residual <= _RESIDUAL:
        raise beyond_precision(f"an eigenvector keeps the relative residual {residual:.0e}")
    root = np.linalg.cholesky(images @ pencil.weighted(images).T)
    images = scipy.linalg.solve_triangular(root, images, lower=True)
    return Pairs(factors.shift * (1 - values) / values, images)


def _in_slice(values: Floats) -> Mask:
    """Mark the θ that a shift resolves. There is none if the largest shows that it is too high."""
    return np.asarray((values > 1 / _SLICE) & (values.max() < 1 - 1 / _SLICE))


def _shift_at(shift: float, value: float) -> float:
    """Return the eigenvalue λ that belongs to θ, as far as rounding lets θ tell it."""
    return shift * max(1 - value, _LEAST_VALUE) / max(value, _LEAST_VALUE)


def all_pairs(pencil: Pencil) -> Pairs:
    """Return every eigenpair, by dense solvers."""
    if pencil.top <= _NARROW * pencil.bottom:
        pairs = _all_at_once(pencil)
        if _have_small_residuals(pencil, pairs):
            return pairs
    return _all_in_slices(pencil)


def _all_at_once(pencil: Pencil) -> Pairs:
    stiffness = pencil.stiffness.toarray(order="F")
    mass = pencil.mass.toarray(order="F")
    try:
        values, columns = scipy.linalg.eigh(stiffness, mass, overwrite_a=True, overwrite_b=True)
    except np.linalg.LinAlgError as error:
        raise FracinvError(
            f"The dense eigensolver failed ({error}); run check_discretization(space)."
        ) from error
    vectors = columns.T
    # Solving again among the low modes alone removes the rounding of the largest eigenvalue.
    low = slice(np.searchsorted(values, values[-1] / _SLICE))
    values[low], turn = np.linalg.eigh(vectors[low] @ pencil.network.product(vectors[low]).T)
    vectors[low] = turn.T @ vectors[low]
    null = _null_pairs(pencil, pencil.size)
    values[: len(null.values)] = null.values
    vectors[: len(null.values)] = null.vectors
    return Pairs(values, vectors)


def _have_small_residuals(pencil: Pencil, pairs: Pairs) -> bool:
    """Test ``‖K v - λ M v‖ ≤ 1e-6 λ`` outside the null space, with M's diagonal for the norm."""
    values = pairs.values[pencil.null_modes.shape[0] :]
    vectors = pairs.vectors[pencil.null_modes.shape[0] :]
    residuals = pencil.weighted(vectors)
    residuals *= values[:, None]
    residuals -= (pencil.stiffness @ vectors.T).T
    squares = np.einsum("mn,mn,n->m", residuals, residuals, 1 / pencil.mass.diagonal())
    return bool((np.sqrt(squares) < _RESIDUAL * values).all())


def _complement(pencil: Pencil, vectors: Floats) -> Floats:
    """Return an orthonormal basis of all that is orthogonal to the vectors."""
    root = scipy.linalg.cholesky(pencil.mass.toarray(), overwrite_a=True)
    rest = np.linalg.qr(root @ vectors.T, mode="complete")[0][:, len(vectors) :]
    return np.asarray(scipy.linalg.solve_triangular(root, rest).T)


def _all_in_slices(pencil: Pencil) -> Pairs:
    found = _null_pairs(pencil, pencil.size)
    rest = _complement(pencil, found.vectors)
    shift = pencil.bottom
    for _ in range(_MOST_SLICES):
        factors = pencil.factors(shift, _SOLVE_TOLERANCE / _SLICE)
        values, turn = np.linalg.eigh(pencil.weighted(rest) @ _image(factors, rest).T)
        values = values[::-1]
        rest = turn.T[::-1] @ rest
        taken = _in_slice(values)
        if taken.any():
            found = found.joined(_verified(factors, values[taken], rest[taken], found))
        if taken.all():
            return found
        rest = _without(pencil, rest[~taken], found.vectors)
        shift = _shift_at(shift, values[~taken][0])
    raise beyond_precision("some eigenvalues cannot be told from zero")


def _lanczos_pairs(
    factors: Factors, count: int, found: Floats, width: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return up to `count` eigenpairs (θ, v) of B outside the modes found, from the largest down.

    ARPACK keeps `width` vectors. It may skip copies of a repeated eigenvalue.
    """
    pencil = factors.pencil
    # ARPACK's tests have an absolute floor, so it gets the problem without units.
    unit = pencil.mass.diagonal().mean()

    def solve(load: Floats) -> Floats:
        if len(found):
            load = load - pencil.mass @ (found @ load @ found)
        return _without(pencil, factors(factors.shift * unit * load[None]), found)[0]

    inverse = LinearOperator(pencil.mass.shape, solve, dtype=float)
    start = rng.standard_normal(pencil.size) * np.sqrt(unit / pencil.mass.diagonal())
    options = {"sigma": 0.0, "OPinv": inverse, "v0": start, "ncv": width, "maxiter": _MOST_RESTARTS}
    try:
        # In this mode ARPACK never applies its first argument, and returns 1 / θ.
        inverses, columns = eigsh(inverse, count, pencil.mass / unit, **options)
    except ArpackNoConvergence as partly:
        inverses = partly.eigenvalues
        columns = partly.eigenvectors
    except ArpackError:
        return np.empty(0), found[:0]
    order = np.argsort(-1 / inverses)
    return 1 / inverses[order], columns.T[order] / np.sqrt(unit)


def _skipped_below(factors: Factors, found: Pairs, limit: float) -> int | None:
    """Count the modes below a limit that were not found, unless rounding could falsify that."""
    pencil = factors.pencil
    if min(factors.rounding, EPSILON * pencil.top / limit) > _CLUSTER:
        return None
    total = pencil.count_below(limit)
    known = int(np.searchsorted(found.values, limit))
    return None if total is None or total < known else total - known


def few_pairs(pencil: Pencil, count: int) -> Pairs:
    """Return the lowest eigenpairs, which must be a small share of all, by sparse solvers.

    The search ends when the inertia shows that no mode was skipped, or else when a search from a
    new random vector finds no lower one.
    """
    found = _null_pairs(pencil, count)
    if len(found.values) == count:
        return found
    rng = np.random.default_rng(0)
    factors = pencil.factors(pencil.bottom, _SOLVE_TOLERANCE)
    wanted = count - len(found.values)
    limit = np.inf
    failures = 0
    for _ in range(count + _MOST_SLICES):
        width = max(2 * wanted + 1, _FEWEST_LANCZOS_VECTORS) * _WIDENING**failures
        width = min(width, pencil.size - len(found.values))
        values, vectors = _lanczos_pairs(factors, wanted, found.vectors, width, rng)
        if len(values) < wanted and pencil.size <= _SMALL:
            return all_pairs(pencil).first(count)
        failures += len(values) < wanted
        if failures == _MOST_FAILURES:
            break
        if not len(values):
            continue
        if len(values) == wanted and _shift_at(factors.shift, values[0]) >= limit:
            return found.first(count)
        taken = _in_slice(values)
        if taken.any():
            found = found.joined(_verified(factors, values[taken], vectors[taken], found))
        wanted = count - len(found.values)
        if wanted <= 0:
            limit = (1 - _CLUSTER) * found.values[count - 1]
            skipped = _skipped_below(factors, found, limit)
            if skipped == 0:
                return found.first(count)
            wanted = min(skipped or 1, count)
        if not taken.all():
            shift = _shift_at(factors.shift, values[~taken][0])
            factors = pencil.factors(shift, _SOLVE_TOLERANCE)
    raise FracinvError(
        f"The sparse eigensolver did not converge to the lowest {count} modes, which lie too close "
        "together; ask for another number of them, or use all modes or KrylovBasis."
    )
