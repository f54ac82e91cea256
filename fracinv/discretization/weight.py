"""The weight ρ in a mass matrix, ``Mᵢⱼ ≈ ∫ ρ φᵢ φⱼ``: a capacity, and whatever a subclass adds.

A load must carry it too. The assembled matrix mixes the cells on both sides of a jump in ρ, so the
subclass is asked to assemble once more, on a mesh whose cells share no vertex. That gives each
cell's own matrix. The weight of a symmetry is part of every integral, and so no part of ρ.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fracinv.arrays import Floats, Mask, Sparse
from fracinv.discretization.assembly import row_sums
from fracinv.discretization.dofs import Dofs
from fracinv.errors import FracinvError
from fracinv.linalg.mass_solver import MassSolver
from fracinv.mesh.mesh import Mesh, bent

TwinMass = Callable[[Mesh], tuple[Sparse, Dofs]]

# Two assemblies of one matrix agree to this share of a row, even on a mesh far from the origin.
_SAME = 1e-9
# Lumping makes the diagonal's share of a mass matrix at most 3.4 times as large, on hexahedra.
_MOST_LUMPED = 4


def has_derivatives(mass: Sparse, dofs: Dofs) -> bool:
    """Derivatives add to the diagonal, and nothing to the sum of all entries."""
    plain = dofs.exact_weights().sum(axis=0)
    share = plain @ (dofs.exact_shapes**2).sum(axis=0) / plain.sum()
    is_diagonal = mass.count_nonzero() <= mass.shape[0]
    return not is_diagonal and bool(mass.diagonal().sum() > _MOST_LUMPED * share * mass.sum())


class MassWeight:
    """Makes loads that agree with a mass matrix."""

    def __init__(self, dofs: Dofs, mass: Sparse, twin_mass: TwinMass) -> None:
        self.dofs = dofs
        self.mass = mass
        self._twin_mass = twin_mass

    @cached_property
    def constant(self) -> float | None:
        """The weight, if it is one number. The row sums ``∫ ρ φᵢ`` tell, lumped or not."""
        dofs = self.dofs
        plain = dofs.summed(dofs.cell_integrals())
        sums = row_sums(self.mass)
        ratio = float(sums.sum() / plain.sum())
        if (np.abs(sums - ratio * plain) > _SAME * self.mass.diagonal()).any():
            return None
        return 1.0 if abs(ratio - 1) < _SAME else ratio

    @cached_property
    def _cell_matrices(self) -> Floats | None:
        """The ``(cell, local, local)`` terms of the mass matrix, if the subclass can give them."""
        try:
            loose, loose_dofs = self._twin_mass(_loose_cells(self.dofs.mesh))
            local = loose_dofs.of_cells
            rows, columns = np.broadcast_arrays(local[:, :, None], local[:, None, :])
            blocks = np.asarray(loose[rows.ravel(), columns.ravel()]).reshape(rows.shape)
            difference = self.dofs.summed_matrix(blocks) - self.mass
        except Exception:
            # A subclass may hold arrays that fit its own mesh only, and then fails in its own way.
            return None
        agrees = row_sums(abs(difference)) <= _SAME * row_sums(abs(self.mass))
        return blocks if agrees.all() else None

    @cached_property
    def _plain_solver(self) -> MassSolver:
        dofs = self.dofs
        plain = dofs.summed_matrix(dofs.cell_masses())
        return MassSolver(plain, np.arange(len(dofs.points)))

    def _cell_polynomials(self, moments: Floats) -> Floats:
        """Return the ``(cell, local)`` coefficients of the polynomials with these moments."""
        return np.linalg.solve(self.dofs.cell_masses(), moments[..., None])[..., 0]

    def load(self, moments: Floats) -> Floats:
        """Return ``∫ ρ f φᵢ``, given the ``(cell, local)`` moments ``∫ f φᵢ``.

        For a varying weight it is ``Σ M_c P_c f``, with each cell's matrix M_c and the plain L2
        projection P_c onto its polynomials. Without those matrices it is ``M P f``, with the plain
        projection P onto the whole space. Both are exact for the functions of the space.
        """
        if self.constant is not None:
            return self.constant * self.dofs.summed(moments)
        if self._cell_matrices is None:
            return np.asarray(self.mass @ self._plain_solver.solve(self.dofs.summed(moments)))
        polynomials = self._cell_polynomials(moments)
        return self.dofs.summed(np.einsum("cij,cj->ci", self._cell_matrices, polynomials))

    def within(self, cells: Mask) -> Sparse:
        """Return the part of the mass matrix that comes from some cells."""
        if self._cell_matrices is None:
            raise FracinvError(
                "An order for each region needs the mass matrix of each cell; in assemble_mass(), "
                "assemble from self.fe_basis or self.mesh."
            )
        return self.dofs.summed_matrix(self._cell_matrices[cells], np.flatnonzero(cells))

    def polynomials(self) -> Floats:
        """Return the weight as one polynomial per cell, with ``(cell, local)`` coefficients."""
        dofs = self.dofs
        if self.constant is not None:
            return np.full(dofs.of_cells.shape, self.constant)
        if self._cell_matrices is None:
            return self._plain_solver.solve(row_sums(self.mass))[dofs.of_cells]
        moments = self._cell_matrices.sum(axis=2)
        readings = [self._cell_polynomials(moments)]
        if dofs.degree == 1:
            # A lumped mass may take the weight at the vertices, instead of integrating it.
            readings.append(moments / dofs.cell_integrals())
        return min(readings, key=self._discontinuity)

    def candidates(self) -> list[Floats | None]:
        """Return the weights that a subclass's stiffness matrix may carry: none, or this one."""
        return [None] if self.constant == 1 else [None, self.polynomials()]

    def _discontinuity(self, polynomials: Floats) -> float:
        """Return how far the cells typically disagree about the value at a degree of freedom."""
        means = self.dofs.summed(polynomials) / self.dofs.summed(np.ones_like(polynomials))
        return float(np.abs(polynomials - means[self.dofs.of_cells]).mean())


def _loose_cells(mesh: Mesh) -> Mesh:
    """Give each cell vertices of its own, whose numbers are in the same order as before."""
    ranks = mesh.cells.argsort(axis=1).argsort(axis=1)
    cells = ranks + ranks.shape[1] * np.arange(len(ranks))[:, None]
    points = mesh.points[np.sort(mesh.cells, axis=1).ravel()]
    return bent(Mesh(points, cells, regions=mesh.regions, check=False), mesh.middles)
