"""The paper's two spaces of piecewise linear functions."""

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Sparse
from fracinv.discretization.base import Discretization


class GalerkinP1(Discretization):
    """Piecewise linear elements with the consistent mass matrix."""


class LumpedMassP1(Discretization):
    """Piecewise linear elements with each row of the mass matrix summed onto the diagonal."""

    def assemble_mass(self) -> Sparse:
        """Return the diagonal mass matrix."""
        return sp.diags(super().assemble_mass() @ np.ones(self.n_dofs), format="csr")
