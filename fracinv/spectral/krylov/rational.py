"""The poles of a rational fit, by the AAA algorithm of Nakatsukasa, Sète and Trefethen.

SciPy's has warnings for outcomes that are ordinary here, and no thread can silence those alone.
"""

import numpy as np
import scipy.linalg

from fracinv.arrays import Floats


def rational_poles(
    z: Floats, f: Floats, tolerance: float, most_terms: int
) -> tuple[Floats, Floats, bool]:
    """Return the poles and residues of a fit to ``f(z)``, and whether it met the tolerance.

    The fit is ``r(z) = sum_j w_j f_j / (z - z_j) / sum_j w_j / (z - z_j)``. Each step adds the
    worst sample to the support ``z_j``, and takes the ``w`` of least linearised residual.
    """
    allowed = tolerance * np.abs(f).max()
    is_free = np.ones(len(z), bool)
    errors = np.abs(f - f.mean())
    if errors.max() <= allowed:
        return np.empty(0, complex), np.empty(0, complex), True
    for _ in range(most_terms):
        is_free[np.flatnonzero(is_free)[errors.argmax()]] = False
        support = z[~is_free]
        values = f[~is_free]
        cauchy = 1 / (z[is_free, None] - support)
        loewner = (f[is_free, None] - values) * cauchy
        sizes = np.linalg.norm(loewner, axis=0).clip(np.finfo(float).tiny)
        triangle = np.linalg.qr(loewner / sizes, mode="r")
        weights = np.linalg.svd(triangle)[2][-1] / sizes
        errors = np.abs(f[is_free] - cauchy @ (weights * values) / (cauchy @ weights))
        if errors.max() <= allowed:
            break
    poles = _zeros_of_denominator(support, weights)
    cauchy = 1 / (poles[:, None] - support)
    residues = -(cauchy @ (weights * values)) / (cauchy**2 @ weights)
    return poles, residues, bool(errors.max() <= allowed)


def _zeros_of_denominator(support: Floats, weights: Floats) -> Floats:
    """They are the finite eigenvalues of ``[[0, w], [1, diag(z_j)]]`` against ``diag(0, I)``."""
    arrow = np.diag(np.append(0.0, support))
    arrow[0, 1:] = weights / np.linalg.norm(weights)
    arrow[1:, 0] = 1
    zeros = scipy.linalg.eigvals(arrow, np.diag(np.append(0.0, np.ones(len(support)))))
    return np.asarray(zeros[np.isfinite(zeros)])
