"""Factorisations of many small matrices at once, one for each mode."""

import numpy as np

from fracinv.arrays import Floats


def orthonormalized(columns: Floats, *, twice: bool = False) -> tuple[Floats, Floats]:
    """Factor ``[W; I] = QR`` for each mode, where W is ``(column, row, mode)``.

    Returns Q, whose lower block is the inverse of R, and the log determinant of R. This square
    root form stays accurate where the covariance matrix is singular to rounding. A product with
    Q as a whole needs each column orthogonalised `twice`, or data without noise lose every digit.
    """
    n_columns, n_rows, n_modes = columns.shape
    basis = np.zeros((n_columns, n_rows + n_columns, n_modes))
    basis[:, :n_rows] = columns
    log_determinant = np.zeros(n_modes)
    for j, column in enumerate(basis):
        column[n_rows + j] = 1
        if twice:
            column -= np.einsum("cm,crm->rm", np.einsum("crm,rm->cm", basis[:j], column), basis[:j])
        norm = np.sqrt(np.einsum("rm,rm->m", column, column))
        column /= norm
        log_determinant += np.log(norm)
        later = basis[j + 1 :]
        later -= np.einsum("crm,rm->cm", later, column)[:, None] * column
    return basis, log_determinant
