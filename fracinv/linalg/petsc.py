"""Vectors, matrices and solves that PETSc spreads over the ranks of an MPI program.

Each rank owns a range of the rows. They are in the order of nested dissection, so a range is a
compact piece of the domain, with a thin part of some separators.
"""

from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from fracinv.arrays import Floats, Indices, Sparse
from fracinv.errors import FracinvError
from fracinv.linalg.multigrid import NOT_CONVERGED, NoConvergence
from fracinv.progress import report
from fracinv.ranks import join

_PREFIX = "fracinv_"
_MOST_ITERATIONS = 2000
# Up to this condition number, as a shift often leaves it, an incomplete factorisation on each rank
# is faster than multigrid.
_WELL_CONDITIONED = 500
# PETSC_OPTIONS may override these settings.
_INCOMPLETE = {"pc_type": "bjacobi", "sub_pc_type": "icc"}
_MULTIGRID = {
    "pc_type": "gamg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": "1",
    "mg_levels_pc_type": "sor",
}


class Distributed:
    """A `Layout`, and conjugate gradients for one matrix on it, of a typical `condition`."""

    def __init__(
        self, matrix: Sparse, mass: Sparse, dofs: Indices, n_dofs: int, condition: float
    ) -> None:
        report("setting up PETSc")
        self._ranks = join()
        # PETSc frees what the ranks share only when all of them ask for it.
        PETSc.garbage_cleanup(self._ranks.communicator)
        self._dofs = dofs
        self._n_dofs = n_dofs
        if np.dtype(PETSc.ScalarType) != np.float64:
            raise FracinvError("This PETSc is not built for real doubles; install one that is.")
        if len(dofs) < self._ranks.count:
            raise FracinvError(
                f"{self._ranks.count} ranks cannot share {len(dofs)} unknowns; use fewer."
            )
        self.own = self._ranks.share(len(dofs))
        # The matrix is brought to entries near 1, since PETSc has absolute thresholds.
        self._unit = matrix.diagonal().mean()
        self._mass = self._spread(mass[self.own])
        settings = _INCOMPLETE if condition < _WELL_CONDITIONED else _MULTIGRID
        self._solver = self._solver_for(self._spread(matrix[self.own] / self._unit), settings)
        self._given, self._found = self._mass.createVecs()

    def __reduce__(self) -> NoReturn:
        raise FracinvError(
            "What is spread over MPI ranks cannot be pickled or copied; keep a result with its "
            "method save."
        )

    def _spread(self, rows: Sparse) -> Any:
        rows = sp.csr_matrix(rows).sorted_indices()
        entries = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        shape = (rows.shape, rows.shape)
        matrix = PETSc.Mat().createAIJ(shape, csr=entries, comm=self._ranks.communicator)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix

    def _solver_for(self, matrix: Any, settings: dict[str, str]) -> Any:
        options = PETSc.Options(_PREFIX)
        ours = {} if "pc_type" in options else settings
        ours = {name: value for name, value in ours.items() if name not in options}
        for name, value in ours.items():
            options[name] = value
        solver = PETSc.KSP().create(self._ranks.communicator)
        solver.setOptionsPrefix(_PREFIX)
        solver.setOperators(matrix)
        solver.setType("cg")
        # This norm of the residual stands for the energy of the error.
        solver.setNormType(PETSc.KSP.NormType.NATURAL)
        solver.setFromOptions()
        solver.setUp()
        solver.setUpOnBlocks()
        for name in ours:
            del options[name]
        return solver

    def restrict(self, fields: Floats) -> Floats:
        return fields.take(self._dofs[self.own], axis=-1)

    def extend(self, vectors: Floats) -> Floats:
        ranks = self._ranks
        shares = [ranks.share(len(self._dofs), rank) for rank in range(ranks.count)]
        lengths = [share.stop - share.start for share in shares]
        fields = np.zeros((len(vectors), self._n_dofs))
        whole = np.empty(len(self._dofs))
        for field, vector in zip(fields, vectors, strict=True):
            ranks.communicator.Allgatherv(np.ascontiguousarray(vector, float), (whole, lengths))
            field[self._dofs] = whole
        return fields

    def weighted(self, vectors: Floats) -> Floats:
        products = np.empty(vectors.shape, vectors.dtype)
        for product, vector in zip(products, vectors, strict=True):
            self._given.array[:] = vector
            self._mass.mult(self._given, self._found)
            product[:] = self._found.array_r
        return products

    def summed(self, values: Floats) -> Floats:
        total = np.array(values, float, order="C")
        self._ranks.communicator.Allreduce(MPI.IN_PLACE, total)
        return total

    def solve(self, loads: Floats, accuracy: float) -> Floats:
        """Solve for this rank's part of each load, to a relative accuracy in energy."""
        self._solver.setTolerances(rtol=accuracy, atol=0, max_it=_MOST_ITERATIONS)
        solutions = np.zeros(loads.shape)
        for solution, load in zip(solutions, loads, strict=True):
            self._given.array[:] = load
            size = self._given.norm(PETSc.NormType.INFINITY)
            if not size:
                continue
            self._given.scale(1 / size)
            self._solver.solve(self._given, self._found)
            if self._solver.getConvergedReason() < 0:
                raise NoConvergence(NOT_CONVERGED)
            solution[:] = size / self._unit * self._found.array_r
        return solutions
