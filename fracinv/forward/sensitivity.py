"""The exact slopes of readings by a coefficient, from the resolvents of the forward problem.

With ``A = Σ φᵣ Mᵣ + K``, a reading ``rᵀu`` changes at each node of a contour by ``-pᵀ δA u``, where
``Aᵀp = r``. Few readings take those adjoints p. Many take one solve with ``δA u`` for each shape.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Sparse, chunks
from fracinv.discretization.base import Discretization, system_of
from fracinv.discretization.factors import Slopes
from fracinv.discretization.system import System
from fracinv.forward.courses import Course
from fracinv.forward.equation import Equation
from fracinv.forward.evolution import Evolution, Excitation
from fracinv.forward.memory import Memory

# Shapes of about the same extent are multiplied together, up to so many rows, which stay in cache.
_AT_ONCE = 4096


def _kinds(name: str, system: System) -> tuple[bool, bool, bool]:
    """Tell whether K, the Mᵣ and the sources' load hold a coefficient. Stabilisation does."""
    is_stabilised = name == "diffusivity" and system.transport is not None
    return name != "capacity", name == "capacity" or is_stabilised, is_stabilised


def matrices_with(name: str, memory: Memory, space: Discretization) -> list[Sparse]:
    """Return those that hold a coefficient. A last column of K holds the ambient value's load."""
    system = system_of(space)
    own = slice(system.n_dofs)
    in_stiffness, in_masses, in_sources = _kinds(name, system)
    matrices = []
    if in_stiffness:
        load = sp.csr_matrix(system.boundary.ambient_load[:, None])
        matrices.append(sp.hstack([system.states.stiffness[own, own], -load], format="csr"))
    if in_masses:
        equation = Equation(space, memory)
        matrices += [
            each[own, own] for each in equation.masses + [equation.of_sources] * in_sources
        ]
    return matrices


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The `terms` of several runs of one `evolution`, and the `slopes` by the coefficient `name`.

    The first term of each run is the one that holds its ambient values.
    """

    evolution: Evolution
    terms: Sequence[Sequence[tuple[Excitation, Course | None]]]
    slopes: Slopes
    name: str

    def _fields(self) -> Iterator[tuple[int, list[Floats], Floats]]:
        """Yield each node, the ``(dof, input)`` u of each matrix, and ``(run, time, input)`` W."""
        evolution = self.evolution
        states = evolution.equation.states
        flat = [(run, *term) for run, terms in enumerate(self.terms) for term in terms]
        inputs = Excitation.joined([each for _, each, _ in flat])
        in_stiffness, in_masses, in_sources = _kinds(self.name, evolution.equation.system)
        owners = np.concatenate([[run] * len(each.held) for run, each, _ in flat])
        is_first = np.diff(owners, prepend=-1) > 0
        weights = np.hstack([evolution.weights(course) for _, _, course in flat])
        is_own = owners == np.arange(len(self.terms))[:, None, None]
        loads = evolution.loads(inputs)
        numbers, fed = np.nonzero(loads.any(axis=2))
        solutions = evolution.solutions(loads[numbers, fed], transposed=False)
        factors = evolution.node_factors()
        count = len(evolution.equation.masses)
        for node in np.flatnonzero(weights.any(axis=(0, 1)) & bool(len(fed))).tolist():
            own = factors[:, node]
            sums = sp.csr_matrix(
                (own[numbers], (fed, np.arange(len(fed)))), (len(owners), len(fed))
            )
            rest = (states.spread @ (sums @ solutions(node).T).T)[: states.n_dofs]
            fields = []
            if in_stiffness:
                fields.append(np.vstack([rest + inputs.held[:, : states.n_dofs].T, is_first]))
            if in_masses:
                moved = (own[1:, None, None] * inputs.vectors[1:, :, : states.n_dofs]).swapaxes(
                    1, 2
                )
                fields += [own[1 + r] * rest - moved[r] - moved[count + r] for r in range(count)]
            if in_sources:
                fields.append(-inputs.rates[:, : states.n_dofs].T + 0j)
            yield node, list(map(np.ascontiguousarray, fields)), is_own * weights[:, :, node]

    def by_adjoints(self, rows: Sparse, count: int) -> Floats:
        """Return the ``(run, time, reading, shape)`` slopes along all `count` shapes."""
        states = self.evolution.equation.states
        spread = states.spread[: states.n_dofs]
        adjoints = self.evolution.solutions((rows @ spread).toarray(), transposed=True)
        groups = list(_padded(self.slopes, count))
        total = np.zeros((len(self.terms), len(self.evolution.times), count * rows.shape[0]))
        for node, fields, weights in self._fields():
            adjoint = spread @ adjoints(node)
            products = np.empty((weights.shape[2], count, rows.shape[0]), complex)
            for shapes, dofs, matrices in groups:
                changes = _applied(matrices, fields).reshape(*dofs.shape, -1)
                products[:, shapes] = (changes.swapaxes(1, 2) @ adjoint[dofs]).swapaxes(0, 1)
            _subtract(total, weights, products)
        return total.reshape(*total.shape[:2], count, -1).swapaxes(2, 3)

    def by_tangents(self, rows: Sparse, mixing: Floats) -> Floats:
        """Return the same along some ``(shape, k)`` sums of the shapes."""
        states = self.evolution.equation.states
        spread = states.spread[: states.n_dofs]
        places = self.slopes.rows, self.slopes.owners
        count = mixing.shape[1]
        total = np.zeros((len(self.terms), len(self.evolution.times), rows.shape[0] * count))
        for node, fields, weights in self._fields():
            changes = _applied(self.slopes.matrices, fields)
            each = (sp.csr_matrix((own, places), (states.n_dofs, len(mixing))) for own in changes.T)
            loads = np.hstack([spread.T @ (own @ mixing) for own in each])
            readings = rows @ spread @ self.evolution.solution_at(node, loads)
            _subtract(total, weights, readings.reshape(rows.shape[0], -1, count).swapaxes(0, 1))
        return total.reshape(*total.shape[:2], -1, count)


def _subtract(total: Floats, weights: Floats, products: Floats) -> None:
    """Take ``Im Σ weights products`` over the inputs off each run's ``(time, k)`` total."""
    for own, of_inputs in zip(total, weights, strict=True):
        for number in np.flatnonzero(of_inputs.any(axis=0)):
            weight = of_inputs[:, number]
            values = products[number].ravel()
            own -= np.c_[weight.real, weight.imag] @ np.array([values.imag, values.real])


def _applied(matrices: Sequence[Sparse], fields: Sequence[Floats]) -> Floats:
    """Return δA u. A real matrix takes the real and the imaginary parts as further columns."""
    first, *others = (matrix @ u.view(float) for matrix, u in zip(matrices, fields, strict=True))
    return np.asarray(sum(others, first)).view(complex)


def _padded(slopes: Slopes, count: int) -> Iterator[tuple[Indices, Indices, list[Sparse]]]:
    """Yield some shapes, their ``(shape, k)`` dofs, and those rows of the slopes, or zeros."""
    starts = np.searchsorted(slopes.owners, np.arange(count + 1))
    sizes = np.diff(starts)
    order = np.argsort(sizes)
    for part in chunks(count, max(_AT_ONCE // sizes.max(), 1)):
        shapes = order[part]
        steps = np.arange(sizes[shapes].max())
        is_used = steps < sizes[shapes, None]
        places = (starts[shapes, None] + steps) * is_used
        mask = sp.diags(is_used.ravel().astype(float))
        yield shapes, slopes.rows[places], [mask @ each[places.ravel()] for each in slopes.matrices]
