"""One fixed set of modes, in which the equation is cheap enough to iterate on.

The modes are the Ritz pairs of the space ``(K + σM)⁻¹ loads``, for the loads of small pieces of the
domain and of the sensors. That space holds the steady response to each piece exactly, and the low
modes to a high order. On a small mesh the pieces are the nodes, and the modes are all there are.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Sparse, chunks
from fracinv.inverse.problem import InverseProblem
from fracinv.inverse.sharp.graph import Graph, shares
from fracinv.machine import require_memory
from fracinv.progress import report

# Up to this many unknowns all modes are taken. A larger mesh is cut into so many pieces.
_ALL_UP_TO = 1500
_PIECES = 1000
# Up to this many readings of a time bring their own loads.
FEW_READINGS = 400
# A direction with less than this share of the largest energy or mass is rounding.
_DEFLATION = 1e-13
# The loads that are solved for at once, and the nodes that are turned at once.
_SOLVES = 32
_NODES = 4096
# The modes, their readings and the smooth fields made of them are held together.
_BYTES_PER_ENTRY = 24.0


@dataclass(frozen=True, eq=False)
class FixedModes:
    """Ascending `eigenvalues`, and ``(n_dofs, mode)`` `vectors` that are orthonormal in M."""

    eigenvalues: Floats
    vectors: Floats

    @classmethod
    def of(cls, problem: InverseProblem, graph: Graph, detail: Floats) -> "FixedModes":
        """Resolve best where the ``(n_dofs,)`` weights of `detail`, with the sum 1, are large."""
        system = problem.system
        pencil = system.pencil
        loads = _loads(problem, graph, detail)
        count = loads.shape[0]
        require_memory(
            _BYTES_PER_ENTRY * count * system.n_dofs,
            "A prior that is not Gaussian",
            "use a coarser mesh",
        )
        solve = pencil.factors(pencil.bottom)
        vectors = np.zeros((system.n_dofs, count))
        for part in chunks(count, _SOLVES):
            report("fixing the modes", part.start, count)
            vectors[pencil.dofs, part] = solve(loads[part][:, pencil.dofs].toarray()).T
        masses = np.zeros((count, count))
        for part in chunks(system.n_dofs, _NODES):
            masses += vectors[part].T @ (system.mass[part] @ vectors)
        values, turn = _ritz_pairs(masses, loads @ vectors)
        for part in chunks(system.n_dofs, _NODES):
            vectors[part, : len(values)] = vectors[part] @ turn
        eigenvalues = (1 / values - pencil.bottom).clip(0)
        eigenvalues[: problem.n_insulated] = 0
        return cls(eigenvalues, np.ascontiguousarray(vectors[:, : len(values)]))


def _loads(problem: InverseProblem, graph: Graph, detail: Floats) -> Sparse:
    """Half the pieces follow the detail. The others follow the low modes, and the mesh itself."""
    system = problem.system
    free = graph.within(np.isin(graph.nodes, system.free))
    if len(free) <= _ALL_UP_TO:
        return free.on_all_dofs(sp.identity(len(free))) @ system.mass
    quotients = (system.stiffness.diagonal() / system.mass.diagonal())[free.nodes]
    of_low_modes = shares((quotients / quotients.min()) ** (-system.dim / 2))
    weights = 4 * detail[free.nodes] + 3 * of_low_modes + 1 / len(free)
    loads = free.on_all_dofs(free.pieces(weights, _PIECES)) @ system.mass
    readings = problem.observation.matrix
    if readings.shape[0] > FEW_READINGS:
        return loads
    return sp.vstack([loads, readings[~problem.blind]], format="csr")


def _ritz_pairs(masses: Floats, energies: Floats) -> tuple[Floats, Floats]:
    """Return the descending θ of ``masses v = θ energies v``, and columns v of unit mass."""
    scale = np.diag(energies) ** -0.5
    sizes, directions = np.linalg.eigh(energies * np.outer(scale, scale))
    kept = sizes > _DEFLATION * sizes[-1]
    basis = scale[:, None] * directions[:, kept] / np.sqrt(sizes[kept])
    values, turn = np.linalg.eigh(basis.T @ masses @ basis)
    order = np.flatnonzero(values > _DEFLATION * values[-1])[::-1]
    return values[order], basis @ (turn[:, order] / np.sqrt(values[order]))
