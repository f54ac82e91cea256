"""Moves the error bars to where the field is.

A prior that is the same everywhere spreads its share of the error evenly. In truth that share is
the detail which the data cannot resolve, and it lies where the field has detail.
"""

from typing import NamedTuple

import numpy as np

from fracinv.arrays import Floats
from fracinv.discretization.base import system_of
from fracinv.spectral.protocol import Basis

# The prior's share is laid out by the energy of the recovered field itself, with this weight, and
# else by that of its finest detail. This much of it stays even.
_BY_THE_FIELD = 0.4
_EVEN = 0.15
# Energies are smoothed by ``(1 + width λ / resolution)⁻²``. They are divided by the variance, so
# their tolerance is this share of nearly its least value, within these limits.
_WIDTH = 0.5
_SHARE_OF_THE_LEAST = 0.01
_LEAST_PERCENTILE = 2
_TOLERANCES = (1e-5, 1e-3)
# Smoothing magnifies the errors of a basis's steps this much less than most functions do.
_GENTLENESS = 10.0


class Detail(NamedTuple):
    """What a posterior knows of the part of a field that it can only just resolve.

    Attributes
    ----------
    field, finest : ndarray, shape (n_dofs,)
        The mean without any constant whose prior is flat, and ``(I - R)`` times it, where R takes
        a true field to its recovered one.
    resolution : float
        The eigenvalue around which `finest` lies.
    prior_share : float
        The share of the total variance that is due to the prior, and not to the noise.
    """

    field: Floats
    finest: Floats
    resolution: float
    prior_share: float


def resolution_of(eigenvalues: Floats, coefficients: Floats) -> float:
    """Return the geometric mean of the positive eigenvalues, by the squared coefficients."""
    is_positive = eigenvalues > 0
    weights = (coefficients[is_positive] / (np.abs(coefficients).max() or 1.0)) ** 2 + 1e-300
    return float(np.exp(weights @ np.log(eigenvalues[is_positive]) / weights.sum()))


def widening(detail: Detail, variance: Floats, basis: Basis) -> Floats:
    """Return the factor on the variance at each node. Their total is kept."""
    system = system_of(basis.space)
    energies = np.array([variance, detail.finest**2, detail.field**2])
    volumes = system.mass.diagonal()
    totals = energies @ volumes
    if not totals.all():
        return np.ones(len(variance))
    least = np.percentile(variance[system.free], _LEAST_PERCENTILE) / variance.max()
    tolerance = float(np.clip(_SHARE_OF_THE_LEAST * least, *_TOLERANCES))
    shares = energies / totals[:, None]
    expected, finest, whole = _smoothed(shares, detail.resolution, basis, tolerance)
    expected = expected.clip(_TOLERANCES[0] * expected.max())

    def layout(energy: Floats) -> Floats:
        ratios = energy / expected
        return np.asarray(ratios * totals[0] / ((ratios * variance) @ volumes))

    uneven = (1 - _BY_THE_FIELD) * layout(finest) + _BY_THE_FIELD * layout(whole)
    factors = 1 + detail.prior_share * (1 - _EVEN) * (uneven - 1)
    factors[system.constrained] = 1
    return np.asarray(factors)


def _smoothed(fields: Floats, resolution: float, basis: Basis, tolerance: float) -> Floats:
    def transfer(eigenvalues: Floats) -> Floats:
        return np.multiply.outer((1 + _WIDTH * eigenvalues / resolution) ** -2, np.eye(len(fields)))

    expansion = basis.expand(fields, resolution, tolerance=_GENTLENESS * tolerance)
    answer = expansion.resolve(transfer, tolerance)
    return np.asarray(answer.fields().clip(0))
