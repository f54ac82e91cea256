"""Rules for the regularisation parameter."""

import numpy as np

from fracinv.arrays import Floats, as_positive
from fracinv.errors import FracinvError
from fracinv.inverse.filters.qbv import POLE, ShiftedEquations
from fracinv.inverse.gaussian.snapshot_posterior import SnapshotPosterior


def a_priori_mu(delta: float, p: float, constant: float = 1) -> float:
    """Return the paper's choice ``constant * delta ** (1 / (p + 1))``.

    Parameters
    ----------
    delta : float
        The L2 size of the noise.
    p : float
        The smoothness, with ``0 < p <= 1``: both fields lie in the domain of Aᵖ.
    constant : float
        The theory leaves it open.
    """
    if as_positive(p, "p") > 1:
        raise FracinvError(f"p must be at most 1, not {p:g}; for smoother fields take p = 1.")
    return float(as_positive(constant, "constant") * as_positive(delta, "delta") ** (1 / (p + 1)))


def least_expected_error(posterior: SnapshotPosterior, signs: Floats) -> Floats:
    """Return the pair of μ whose errors are least under the posterior.

    The expected squared error of any estimate is its squared distance from the posterior mean,
    plus the posterior variance. A pair near a pole must be 28% better than one that is clear to be
    taken, and one for which the iteration diverges 8% better.
    """
    evidence = posterior.evidence
    means, variances = posterior.moments()
    sizes = ((means**2).sum(axis=1) + variances).clip(1e-300)
    # The second μ has the unit of Q. A grid fixed in that unit follows a change of units.
    unit = np.array([1.0, np.abs(evidence.design[:, 1, 1]).max()])

    def scored(exponents: Floats) -> Floats:
        system = ShiftedEquations.of(
            evidence.design, (signs * unit * 10.0**exponents).T[:, :, None]
        )
        distances = ((system.limit(evidence.values) - means[:, None]) ** 2).sum(axis=2)
        errors = np.sqrt((distances.T + variances) / sizes)
        exact = evidence.summary.exact
        near_pole = (system.pole_gain() * exact).max(axis=1) > 0.8 * POLE
        diverges = (np.abs(system.factor) * exact).max(axis=1) > 0.95
        return np.asarray(np.log(errors.sum(axis=1)) + 0.25 * near_pole + 0.08 * diverges)

    def around(centres: Floats, offsets: Floats) -> Floats:
        square = np.stack(np.meshgrid(offsets, offsets), axis=-1).reshape(-1, 2)
        return (centres[:, None] + square).reshape(-1, 2)

    best = np.array([[-3.0, -3.0]])
    for step, reach, kept in ((1 / 2, 12, 4), (1 / 8, 3, 2), (1 / 32, 3, 1)):
        candidates = around(best, step * np.arange(-reach, reach + 1))
        # Rounding makes the first of equals win, whatever the last digits of the data.
        best = candidates[np.argsort(scored(candidates).round(5), kind="stable")[:kept]]
    return np.asarray(unit * 10.0 ** best[0])


def expected_errors(posterior: SnapshotPosterior, fields: Floats) -> tuple[float, float]:
    """Return the relative errors that the posterior expects of any two recovered fields."""
    mass = posterior.observation.model.space.mass
    variances = posterior.moments()[1]
    distances, sizes = (
        np.einsum("un,nu->u", each, mass @ each.T) + variances
        for each in (fields - posterior.means, posterior.means)
    )
    first, second = np.sqrt(distances / sizes.clip(1e-300))
    return float(first), float(second)
