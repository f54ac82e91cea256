"""The exact response of a mode to a piecewise polynomial history.

The response to p at time t is ``(1/2πi) ∫ P(z) / (φ(z) + λ) dz``, with P from `transform`. The
contour runs into the left half plane, where the trapezoidal rule converges geometrically, and any
poles that lie beyond it add their residues. So neither stiffness nor oscillation needs resolving
in time. The last instant τ, which P leaves out, adds ``p(t) Q(τ)``.

One Caputo derivative takes a pair of rays, and any other memory the hyperbola of `contour`.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from fracinv.arrays import Floats, chunks
from fracinv.forward.contour import Contour
from fracinv.forward.mittag_leffler import decay
from fracinv.forward.piecewise import Piecewise
from fracinv.forward.transform import LAST_INSTANT, NodeSums, Transform

# From a history and ascending times of one magnitude, to the function from the eigenvalues to the
# (time, function, mode) responses.
Band: TypeAlias = Callable[[Piecewise, Floats], Callable[[Floats], Floats]]

# Times within this ratio share a contour. Over more, rays and residues would cancel at small λ tᵅ.
_BAND = 32.0
# Outside this range of log |z t| the integrand is below rounding.
_LOG_RANGE = (-50.0, 38.0)
# The trapezoidal rule errs by the exponential of minus this.
_RULE_EXPONENT = 32.0
# From this order on, there is more room for the rays behind the poles than before them.
_POLES_PASSED_FROM = 4 / 3
# The rays and residues cancel at λ = 0, so λ tᵅ is raised to this, which is the error made.
_LEAST_EIGENVALUE = 1e-9
# So many modes are worked on at once.
_MODES = 512


def _ray(alpha: float) -> tuple[Floats, float]:
    """Return log z at the nodes of the upper ray, and their spacing.

    The ray keeps clear of the imaginary axis and of the pole, whose angle is π/α.
    """
    pole = np.pi / alpha
    if alpha > _POLES_PASSED_FROM:
        angle = np.pi
        clearance = np.pi - pole
    else:
        clearance = (min(pole, 1.5 * np.pi) - np.pi / 2) / 2
        angle = np.pi / 2 + clearance
    step = 2 * np.pi * clearance / _RULE_EXPONENT
    return np.arange(*_LOG_RANGE, step) + 1j * angle, step


class OnRays:
    """The `Band` of ``coefficient ∂ₜᵅ``, with the latest time as the unit of time."""

    def __init__(self, alpha: float, coefficient: float, history: Piecewise, times: Floats) -> None:
        self._alpha = alpha
        self._unit = times[-1] ** alpha / coefficient
        self._transform = Transform(history, times)
        logs, step = _ray(alpha)
        z = np.exp(logs)
        self._powers = np.exp(alpha * logs)
        self._weights = step / np.pi * z
        self._sums = NodeSums(self._transform, z)

    def __call__(self, eigenvalues: Floats) -> Floats:
        x = np.maximum(eigenvalues * self._unit, _LEAST_EIGENVALUE)
        values = self._sums(self._weights / (self._powers + x[:, None]))
        if self._alpha > _POLES_PASSED_FROM:
            self._add_residues(values, x)
        power = LAST_INSTANT**self._alpha
        instant = power * decay(x * power, self._alpha, self._alpha + 1)
        alive = self._transform.present != 0
        values[alive] += np.outer(self._transform.present[alive], instant)
        values *= self._unit
        return values

    def _add_residues(self, values: Floats, x: Floats) -> None:
        """Add ``(2/α) Re(z^(1-α) P(z))`` at the poles ``zᵅ = -x``."""
        alpha = self._alpha
        direction = 1j if alpha == 2 else np.exp(1j * np.pi / alpha)
        z = x ** (1 / alpha) * direction
        weights = 2 / alpha * z ** (1 - alpha)
        for row, transforms in enumerate(self._transform(z)):
            values[row, : len(transforms)] += (weights * transforms).real


class OnHyperbola:
    """The `Band` of any memory, given the function from a time to its contour."""

    def __init__(
        self, contour_at: Callable[[float], Contour], history: Piecewise, times: Floats
    ) -> None:
        self._unit = times[-1]
        self._contour = contour_at(self._unit)
        self._of_instant = contour_at(LAST_INSTANT * self._unit)
        self._transform = Transform(history, times)
        self._sums: dict[int, NodeSums] = {}

    def __call__(self, eigenvalues: Floats) -> Floats:
        poles = self._contour.poles(eigenvalues)
        values = self._on_nodes(0, eigenvalues)
        if len(poles.displaced):
            values[:, :, poles.displaced] = self._on_nodes(1, eigenvalues[poles.displaced])
        if len(poles.modes):
            for row, transforms in enumerate(self._transform(poles.places * self._unit)):
                values[row, : len(transforms)][:, poles.modes] += (poles.weights * transforms).real
        values *= self._unit
        instant = LAST_INSTANT * self._unit
        response = self._of_instant.integrals(
            eigenvalues, lambda s, _: (np.exp(s * instant) / s)[:, None], instant
        )
        alive = self._transform.present != 0
        values[alive] += np.outer(self._transform.present[alive], response)
        return values

    def _on_nodes(self, which: int, eigenvalues: Floats) -> Floats:
        """Sum over one of the two sets of nodes. Most memories never need the second."""
        nodes = self._contour.nodes[which]
        if which not in self._sums:
            self._sums[which] = NodeSums(self._transform, nodes.places * self._unit)
        return self._sums[which](nodes.resolvents(eigenvalues))


class Convolution:
    """The response to a history at given times, as a function of the eigenvalues."""

    def __init__(self, band: Band, history: Piecewise, times: Floats) -> None:
        times = history.snapped(times)
        positive = np.flatnonzero(times > 0)
        numbers = np.floor(np.log(times.max() / times[positive]) / np.log(_BAND))
        self._shape = (len(times), history.count)
        self._bands = []
        for number in np.unique(numbers):
            rows = positive[numbers == number]
            distinct, order = np.unique(times[rows], return_inverse=True)
            self._bands.append((band(history, distinct), rows, order))

    def __call__(self, eigenvalues: Floats) -> Floats:
        """Return the ``(mode, time, function)`` responses."""
        values = np.zeros((*self._shape, len(eigenvalues)))
        for part in chunks(len(eigenvalues), _MODES):
            for band, rows, order in self._bands:
                responses = band(eigenvalues[part])
                for row, place in zip(rows, order, strict=True):
                    values[row, :, part] = responses[place]
        return values.transpose(2, 0, 1)
