"""Functions of time as piecewise polynomials, and the exact response of a mode to them.

The response to p at time t is ``(1/2πi) ∫ P(z) / (zᵅ + λ) dz`` with ``P(z) = ∫₀ᵗ eᶻˢ p(t - s) ds``.
P is known in closed form on each piece. The contour is a pair of rays into the left half plane,
on which the trapezoidal rule in log |z| converges geometrically, and any poles that lie beyond the
rays add their residues. So neither stiffness nor oscillation needs resolving in time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from fracinv.arrays import Floats, chunks
from fracinv.errors import FracinvError

_DEGREE = 11
# Just inside the ends of a piece, so that no jump hides there and t = 0 is never asked for.
NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE) * (1 - 1e-9)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(NODES, _DEGREE))
_GAUSS, _WEIGHTS = legendre.leggauss(40)
_MOMENTS = _WEIGHTS[:, None] * legendre.legvander(_GAUSS, _DEGREE)
# Derivative k of Legendre polynomial n at +1 and at -1, as [k, n].
_AT_RIGHT, _AT_LEFT = (
    np.array(
        [legendre.legval(end, legendre.legder(np.eye(_DEGREE + 1), k)) for k in range(_DEGREE + 1)]
    )
    for end in (1.0, -1.0)
)
_MOST_PIECES = 4000


def nodes_of(edges: Floats) -> Floats:
    """Return the ``(piece, node)`` times at which a function is sampled."""
    return edges[:-1, None] + np.diff(edges)[:, None] * (NODES + 1) / 2


def resolving_edges(function: Callable[[Floats], Floats], end: float, name: str) -> Floats:
    """Halve pieces of ``[0, end]`` until they resolve a function with ``(time, k)`` values."""
    pending = list(pairwise(np.linspace(0, end, 9)))
    edges = [0.0]
    size = 0.0
    while pending:
        samples = [function(nodes_of(np.array(piece))[0]) for piece in pending]
        size = size or max(float(np.median(np.abs(values), axis=0).max()) for values in samples)
        halves = []
        for (low, high), values in zip(pending, samples, strict=True):
            tail = np.abs(_TO_LEGENDRE[-2:] @ values).max()
            share = (high - low) / end
            # The present counts for more than its length: stiff modes follow it at once.
            if tail * (share**0.5 if high == end else share) <= 1e-10 * size or share < 1e-12:
                edges.append(high)
            else:
                halves += [(low, (low + high) / 2), ((low + high) / 2, high)]
        pending = halves
        if len(edges) + len(pending) > _MOST_PIECES:
            raise FracinvError(
                f"{name} is too rough in time for {_MOST_PIECES} polynomial pieces; smooth it, "
                "or use TimeStepper."
            )
    return np.sort(edges)


@dataclass(frozen=True)
class Piecewise:
    """Several functions on ``[0, edges[-1]]``, from ``(piece, node, function)`` samples."""

    edges: Floats
    samples: Floats

    @cached_property
    def _coefficients(self) -> Floats:
        return _TO_LEGENDRE @ self.samples

    @property
    def final(self) -> Floats:
        """The values at the end."""
        return np.asarray(self._coefficients[-1].sum(axis=0))

    def until(self, end: float) -> "Piecewise":
        """Return the same functions on a shorter interval."""
        edges = np.append(self.edges[self.edges < end * (1 - 1e-13)], end)
        last = len(edges) - 2
        share = (end - edges[last]) / (self.edges[last + 1] - edges[last])
        cut = legendre.legvander(share * (NODES + 1) - 1, _DEGREE) @ self._coefficients[last]
        return Piecewise(edges, np.concatenate([self.samples[:last], cut[None]]))

    def _transform(self, z: Floats) -> Floats:
        """Return ``(z, function)`` values of P for ``p - final``, with time scaled to end at 1."""
        edges = self.edges / self.edges[-1]
        total = np.zeros((len(z), self.samples.shape[2]), complex)
        for (low, high), coefficients in zip(pairwise(edges), self._coefficients, strict=True):
            half = (high - low) / 2
            w = z * half
            near = np.abs(w) <= 25
            moments = np.empty((len(z), _DEGREE + 1), complex)  # of exp(w (1 - x)) on [-1, 1]
            moments[near] = np.exp(np.outer(w[near], 1 - _GAUSS)) @ _MOMENTS
            powers = np.vander(1 / w[~near], _DEGREE + 2, increasing=True)[:, 1:]
            moments[~near] = np.exp(2 * w[~near, None]) * (powers @ _AT_LEFT) - powers @ _AT_RIGHT
            integrals = moments @ coefficients - np.outer(moments[:, 0], self.final)
            total += (half * np.exp(z * (1 - high)))[:, None] * integrals
        return total

    def lag(self, alpha: float) -> Callable[[Floats], Floats]:
        """Return the ``(mode, function)`` response to ``p - final``, as a function of λ."""
        pole = np.pi / alpha
        unit = self.edges[-1] ** alpha
        # The rays keep clear of the imaginary axis and of the poles, on whichever side has room.
        beyond = alpha > 4 / 3
        low, high = (pole, 1.5 * np.pi) if beyond else (np.pi / 2, min(pole, 1.5 * np.pi))
        angle = np.pi if beyond else (low + high) / 2
        step = 2 * np.pi * min(angle - low, high - angle) / 32
        logs = np.arange(-50, 32, step) + 1j * angle
        weights = (step / np.pi * np.exp(logs))[:, None] * self._transform(np.exp(logs))
        powers = np.exp(alpha * logs)

        def response(eigenvalues: Floats) -> Floats:
            x = np.maximum(eigenvalues * unit, 1e-9)  # The rays and residues cancel at zero.
            values = np.empty((len(x), weights.shape[1]))
            for part in chunks(len(x), 256):
                values[part] = (1 / (powers + x[part, None]) @ weights).imag
                if beyond:
                    z = x[part] ** (1 / alpha) * (1j if alpha == 2 else np.exp(1j * pole))
                    values[part] += (
                        2 / alpha * ((z ** (1 - alpha))[:, None] * self._transform(z)).real
                    )
            return unit * values

        return response
