"""A model of the error that the mesh causes."""

import numpy as np

from fracinv.arrays import Floats

# The relative error of the eigenvalues levels off near this value at the top of the spectrum.
_LARGEST_EIGENVALUE_ERROR = 0.2


def eigenvalue_error(eigenvalues: Floats, cell_eigenvalue: float, degree: int) -> Floats:
    """Return the order of magnitude of the eigenvalues' relative error, ``(λ h²)ᵖ``.

    `cell_eigenvalue` stands for ``1 / h²``, and `degree` is the element's p.
    """
    error = (eigenvalues / cell_eigenvalue) ** degree
    return np.asarray(error / (1 + error / _LARGEST_EIGENVALUE_ERROR))
