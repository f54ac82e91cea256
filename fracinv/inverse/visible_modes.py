"""The modes of a dense model: the lowest, and those that the readings see of the others."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Sparse
from fracinv.discretization.base import system_of
from fracinv.discretization.system import System
from fracinv.inverse.problem import Problem
from fracinv.linalg.blocks import (
    dot_products,
    groups_of,
    mixed_in_place,
    sparse_products,
    subtract_mixtures,
)
from fracinv.linalg.factors import Factors
from fracinv.linalg.pencil import Pencil
from fracinv.machine import LONG, one_blas_thread
from fracinv.measurements.observation import Observation
from fracinv.spectral.protocol import Basis

# The lowest modes that are taken by default for each reading of a time, on a small mesh and on a
# large one, and the limits on their number.
_MODES_PER_READING = (2.0, 1.5)
_FEWEST_PER_DIMENSION = 100
_MOST_AT_FIRST = 600
# Too many readings to grow modes from start with this many. They are doubled while the readings
# still see the highest, up to this many, and as long as their values fit in so many numbers.
_FIRST_OF_MANY = 300
_MOST_LOWEST = 2400
_MOST_ENTRIES = 3e8
# The budget of modes that are grown from the readings, and the most steps of that growth.
_MOST_GROWN = 400
_MOST_STEPS = 4
# On a large mesh, more readings than this get one step.
_MANY_READINGS = 150
# Beside a prior with modes of its own, all the model's are taken up to this many. Beyond, so many
# steps grow them from the prior's.
ALL_UP_TO = 1500
_STEPS_FROM_THE_PRIOR = 2
# A direction that holds less than this share of a block's energy is rounding: in double precision,
# and in single.
_DEFLATION = (1e-14, 1e-9)
# On a large mesh, the modes that are grown come from solves of this accuracy.
_ACCURACY = 1e-4


@dataclass(frozen=True, eq=False)
class VisibleModes:
    """The `n_lowest` eigenpairs of a `basis`, and Ritz pairs for what matters of all the others.

    `vectors` are ``(mode, n_dofs)`` and orthonormal in the mass matrix, and `readings` are their
    ``(reading, mode)`` observations. The basis has `n_total` modes in all. `may_double` tells
    whether nothing stands for the higher modes, and the user has left their number open. `plain`
    are the prior's modes, if it has others.
    """

    basis: Basis
    eigenvalues: Floats
    vectors: Floats
    readings: Floats
    n_lowest: int
    n_total: int
    may_double: bool = False
    plain: "VisibleModes | None" = None

    @classmethod
    def of(cls, problem: Problem, prior: Basis, count: int | None, *, grow: bool) -> "VisibleModes":
        """Take `count` of the lowest modes, or as many as suit the number of readings."""
        system = problem.system
        seen = problem.present.any(axis=0)
        is_large = len(system.free) >= LONG
        steps = min(_MOST_GROWN // seen.sum(), _MOST_STEPS)
        if not problem.has_modes:  # What the readings see need not lie around them.
            steps = 0
        if is_large and seen.sum() > _MANY_READINGS:
            steps = min(steps, 1)
        may_double = count is None and not steps
        if count is None:
            wanted = _MODES_PER_READING[is_large] * seen.sum()
            fewest = _FEWEST_PER_DIMENSION * system.dim
            count = int(np.clip(wanted, fewest, _MOST_AT_FIRST)) if steps else _FIRST_OF_MANY
        steps *= grow
        loads = problem.observation.matrix[seen]
        modes = replace(cls.grown(problem, prior, count, loads, steps), may_double=may_double)
        if prior is problem.basis:
            return modes
        if len(system.free) <= max(ALL_UP_TO, 3 * count):
            count = len(system.free)
        elif not steps:
            loads = (system.mass @ modes.vectors.T).T
            steps = _STEPS_FROM_THE_PRIOR
        own = cls.grown(problem, problem.basis, count, loads, steps)
        return replace(own, plain=modes)

    @classmethod
    def grown(
        cls, problem: Problem, basis: Basis, count: int, loads: Sparse, steps: int
    ) -> "VisibleModes":
        """Take `count` of the lowest modes, and some Krylov `steps` from ``(k, n_dofs)`` loads."""
        system = system_of(basis.space)
        n_total = problem.n_modes if basis is problem.basis else len(system.free)
        eigenvalues: Floats = np.zeros(0)
        vectors: Floats = np.zeros((0, system.n_dofs))
        if count:
            eigenvalues, vectors = basis.nearly_lowest(count)
        n_lowest = len(eigenvalues)
        # A truncated basis cannot run forward what lies beyond it.
        if steps and n_lowest < n_total == len(system.free):
            shift = eigenvalues.max(initial=system.pencil.bottom)
            values, grown = _ritz_pairs(basis.factors(float(shift)), vectors, loads, steps)
            eigenvalues = np.concatenate([eigenvalues, values])
            vectors = np.vstack([vectors, grown])
        readings = _read(problem.observation, vectors)
        return cls(basis, eigenvalues, vectors, readings, n_lowest, n_total)

    def doubled(self, problem: Problem) -> "VisibleModes | None":
        """Return twice as many of the lowest modes, or ``None`` if those are too many."""
        count = 2 * self.prior.n_lowest
        most = _MOST_LOWEST if self.plain is None else _MOST_AT_FIRST
        if count > most or count * (len(self.readings) + self.n_total) > _MOST_ENTRIES:
            return None
        modes = VisibleModes.of(problem, self.prior.basis, count, grow=False)
        prior = replace(modes.prior, may_double=True)
        return prior if modes.plain is None else replace(modes, plain=prior)

    @property
    def prior(self) -> "VisibleModes":
        """The modes in which the prior is diagonal."""
        return self.plain or self

    @cached_property
    def system(self) -> System:
        return system_of(self.basis.space)

    @property
    def is_complete(self) -> bool:
        return len(self.eigenvalues) >= self.n_total

    def coefficients_of(self, loads: Floats) -> Floats:
        """Take ``(k, n_dofs)`` loads to the ``(k, mode)`` coefficients of their fields."""
        return _product(loads, self.vectors.T)

    def analyze(self, fields: Floats) -> Floats:
        """Take ``(k, n_dofs)`` fields, of which only the free entries count, to coefficients."""
        free = fields.copy()
        free[:, self.system.constrained] = 0
        return self.coefficients_of((self.system.mass @ free.T).T)

    def synthesize(self, coefficients: Floats) -> Floats:
        # The rows of a triangular factor begin with zeros.
        first = np.argmax(coefficients.any(axis=0)) if coefficients.size else 0
        return _product(coefficients[:, first:], self.vectors[first:])


def _product(rows: Floats, vectors: Floats) -> Floats:
    """Multiply in the precision of the vectors, which may be single and too many to convert."""
    sizes = np.abs(rows).max(axis=1, keepdims=True, initial=np.finfo(float).tiny)
    return np.asarray(sizes * ((rows / sizes).astype(vectors.dtype, copy=False) @ vectors))


def _read(observation: Observation, vectors: Floats) -> Floats:
    """Return the ``(reading, mode)`` readings, without transposing the nodes that none sees."""
    if observation.is_identity:
        return vectors.T.astype(float, copy=False)
    seen = np.unique(observation.matrix.indices)
    return np.asarray(observation.matrix[:, seen] @ vectors[:, seen].T, float)


@one_blas_thread
def _ritz_pairs(
    factors: Factors, lowest: Floats, loads: Sparse, steps: int
) -> tuple[Floats, Floats]:
    """Return the Ritz pairs of the Krylov space of ``(K + σM)⁻¹ M`` from ``(K + σM)⁻¹ loads``.

    The space is kept orthogonal to the ``(mode, n_dofs)`` `lowest` modes.
    """
    pencil = factors.pencil
    precision = factors.precision
    blocks = [pencil.restrict(lowest.astype(precision, copy=False))]
    loads = loads[:, pencil.dofs]
    # At this size the solutions have about the norm 1, whatever the units.
    size = factors.shift * np.sqrt(pencil.mass.diagonal().mean()) / abs(loads).max()
    loads = (size * loads).astype(precision)

    def grow(own: Floats) -> Floats:
        blocks.append(_new_directions(pencil, factors.roughly(own, _ACCURACY), blocks))
        return blocks[-1]

    groups = (loads[part] for part in groups_of(*loads.shape))
    newest = [grow(group.toarray() if sp.issparse(group) else group) for group in groups]
    shift = precision(factors.shift)
    for _ in range(steps - 1):
        newest = [grow(shift * pencil.weighted(block)) for block in newest if len(block)]
    space = np.vstack(blocks[1:])
    blocks.clear()
    newest.clear()
    # A product with K cancels digits, which single precision cannot spare.
    product = pencil.network.product
    if precision is np.float32:
        product = partial(sparse_products, pencil.stiffness)
    energies = np.empty((len(space), len(space)))
    for part in groups_of(*space.shape):
        energies[part] = dot_products(product(space[part]) / factors.shift, [space])
    values, turn = np.linalg.eigh(energies)
    return factors.shift * values.clip(0), pencil.extend(mixed_in_place(turn.T, space))


def _new_directions(pencil: Pencil, vectors: Floats, blocks: list[Floats]) -> Floats:
    """Return an orthonormal basis of what rows of `vectors` add to the orthonormal `blocks`."""
    least_share = _DEFLATION[vectors.dtype == np.float32]
    for _ in range(2):  # The second pass restores the digits that the first cancels.
        overlaps = dot_products(pencil.weighted(vectors), blocks)
        subtract_mixtures(vectors, overlaps, blocks)
        squares, turn = np.linalg.eigh(dot_products(vectors, [pencil.weighted(vectors)]))
        kept = squares > least_share * (squares.sum() + (overlaps**2).sum())
        vectors = mixed_in_place((turn[:, kept] / np.sqrt(squares[kept])).T, vectors)
    return vectors
