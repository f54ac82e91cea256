"""The exact response of a mode to a piecewise polynomial history.

The response to p at time t is ``(1/2πi) ∫ P(z) / (φ(z) + λ) dz``, with P from `transform`. The
hyperbola of `contour` runs into the left half plane, where the trapezoidal rule converges
geometrically, and any poles that lie beyond it add their residues. So neither stiffness nor
oscillation needs resolving in time. The last instant τ, which P leaves out, adds ``p(t) Q(τ)``.
"""

from collections.abc import Callable

import numpy as np

from fracinv.arrays import Floats, chunks
from fracinv.forward.contour import Contour
from fracinv.forward.piecewise import Piecewise
from fracinv.forward.transform import LAST_INSTANT, NodeSums, Transform

# Times within this ratio share a contour. Over more, nodes and residues would cancel at small λ tᵅ.
_BAND = 32.0
# So many modes are worked on at once.
_MODES = 512


class _Band:
    """The responses at ascending times of one magnitude, which share a contour."""

    def __init__(
        self, contour_at: Callable[[float], Contour], history: Piecewise, times: Floats
    ) -> None:
        self._unit = times[-1]
        self._contour = contour_at(self._unit)
        self._of_instant = contour_at(LAST_INSTANT * self._unit)
        self._transform = Transform(history, times)
        self._sums: dict[int, NodeSums] = {}

    def __call__(self, eigenvalues: Floats) -> Floats:
        """Return the ``(time, function, mode)`` responses."""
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

    def __init__(
        self, contour_at: Callable[[float], Contour], history: Piecewise, times: Floats
    ) -> None:
        times = history.snapped(times)
        positive = np.flatnonzero(times > 0)
        numbers = np.floor(np.log(times.max() / times[positive]) / np.log(_BAND))
        self._shape = (len(times), history.count)
        self._bands = []
        for number in np.unique(numbers):
            rows = positive[numbers == number]
            distinct, order = np.unique(times[rows], return_inverse=True)
            self._bands.append((_Band(contour_at, history, distinct), rows, order))

    def __call__(self, eigenvalues: Floats) -> Floats:
        """Return the ``(mode, time, function)`` responses."""
        values = np.zeros((*self._shape, len(eigenvalues)))
        for part in chunks(len(eigenvalues), _MODES):
            for band, rows, order in self._bands:
                responses = band(eigenvalues[part])
                for row, place in zip(rows, order, strict=True):
                    values[row, :, part] = responses[place]
        return values.transpose(2, 0, 1)
