"""Rules for the regularisation parameter."""

import numpy as np

from fracinv.arrays import Floats, as_positive
from fracinv.errors import FracinvError
from fracinv.inverse.filters.qbv import POLE, ShiftedEquations
from fracinv.inverse.gaussian.modal_posterior import ModalPosterior

# The factors by which a pair of μ must be better to be taken though it is near a pole, or though
# the iteration diverges with it. Either would draw a warning.
_POLE_HANDICAP = 1.28
_DIVERGENCE_HANDICAP = 1.08
# Both limits are kept this far from those at which the warnings come.
_NEAR_POLE = 0.8 * POLE
_NEARLY_DIVERGENT = 0.95
# The search in log₁₀ μ starts here. Each round has a step, a reach in steps, and pairs that go on.
_FIRST_EXPONENT = -3.0
_ROUNDS = ((1 / 2, 12, 4), (1 / 8, 3, 2), (1 / 32, 3, 1))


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


def least_expected_error(posterior: ModalPosterior, signs: Floats) -> Floats:
    """Return the pair of μ whose relative errors have the least sum under the posterior.

    The expected squared error of any estimate is its squared distance from the posterior mean,
    plus the posterior variance.
    """
    evidence = posterior.evidence
    exact = evidence.summary.exact
    means, variances = posterior.moments()
    sizes = posterior.squared_sizes()
    # The second μ has the unit of Q. A grid fixed in that unit follows a change of units.
    unit = np.array([1.0, np.abs(evidence.design[:, 1, 1]).max()])

    def scored(exponents: Floats) -> Floats:
        """Return the log of the summed errors for each of ``(pair, 2)`` exponents."""
        shifts = signs * unit * 10.0**exponents
        equations = ShiftedEquations.of(evidence.design, shifts.T[:, :, None])
        distances = ((equations.limit(evidence.values) - means[:, None]) ** 2).sum(axis=2)
        errors = np.sqrt((distances.T + variances) / sizes).sum(axis=1)
        near_pole = (equations.pole_gain() * exact).max(axis=1) > _NEAR_POLE
        diverges = (np.abs(equations.factor) * exact).max(axis=1) > _NEARLY_DIVERGENT
        return np.asarray(
            np.log(errors * _POLE_HANDICAP**near_pole * _DIVERGENCE_HANDICAP**diverges)
        )

    best = np.full((1, 2), _FIRST_EXPONENT)
    for step, reach, kept in _ROUNDS:
        offsets = step * np.arange(-reach, reach + 1)
        square = np.stack(np.meshgrid(offsets, offsets), axis=-1).reshape(-1, 2)
        candidates = (best[:, None] + square).reshape(-1, 2)
        # Rounding makes the first of equals win, whatever the last digits of the data.
        best = candidates[np.argsort(scored(candidates).round(5), kind="stable")[:kept]]
    return np.asarray(unit * 10.0 ** best[0])


def expected_errors(posterior: ModalPosterior, fields: Floats) -> tuple[float, float]:
    """Return the relative errors that the posterior expects of any two recovered fields."""
    gaps = fields - posterior.estimate.means
    distances = np.einsum("un,nu->u", gaps, posterior.problem.system.mass @ gaps.T)
    first, second = np.sqrt((distances + posterior.moments()[1]) / posterior.squared_sizes())
    return float(first), float(second)
