"""Inverts the Laplace transforms ``G(s) / (φ(s) + λ)`` of all modes on one hyperbola.

On ``z(u) = μ (1 + sin(iu - a))`` the trapezoidal rule with the step h converges geometrically. No
one hyperbola encloses the root p of ``φ(p) = -λ`` for every λ. But the rule's error from a simple
pole is known exactly, on whichever side it lies. With the nodes ``uₖ = (k + offset) h``,

    ``(1/2πi) ∫ G / (φ + λ) dz = (h/π) Im Σₖ z'ₖ G(zₖ) / (φ(zₖ) + λ) + 2 Re(W G(p) / φ'(p))``,
    ``W = 1 / (1 - exp(-2πi (u(p) / h - offset)))``.

W is 1 far to the right of the hyperbola and 0 far to its left. So roots beside the negative axis,
where they may be double or meet the cut, need not be known.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats, Indices, chunks
from fracinv.forward.roots import MARGIN, RootCurve, unestablished
from fracinv.forward.symbols import Symbol

# Times within this ratio share a hyperbola, and μ times the latest of them is the next number.
_BAND = 8.0
_REACH = 4.0
# The hyperbola lies midway between a vertical line and the rim of the known roots.
_ANGLE = (np.pi / 2 - MARGIN) / 2
# The rule errs by the exponential of minus this.
_RULE_EXPONENT = 38.0
_STEP = 2 * np.pi * _ANGLE / _RULE_EXPONENT
# The nodes reach to this u, where the transform of any history is below rounding.
_LONGEST = 39.0
# Within this share of μ, a root lies as deep inside the hyperbola as those beyond the rim.
_LEAST_ROOT = MARGIN**2 / 2
# Above this |W| a root is so near a node that their terms cancel, and the other offset serves.
_LARGEST_WEIGHT = 3.0
# Nodes and roots are left out once they have decayed by the exponential of minus this.
_DECAYED = 50.0
# From this multiple of the largest |φ| at the nodes on, a series in 1/λ replaces their sum. At most
# so many terms take it to rounding.
_FAR = 4.0
_FAR_TERMS = 28
_ROUNDING = 1e-17
# So many modes are summed over the nodes at once.
_MODES = 512
# Cauchy's theorem is tried at these multiples of μ, and should hold to this share of the terms. Up
# to the next share, a symbol has merely lost digits.
_TEST_RADII = np.exp(np.arange(0, 25, 2))
_TEST_TOLERANCE = 1e-9
_WORST_ERROR = 1e-6
_TEST_STRIDE = 3


@dataclass(frozen=True, eq=False)
class Nodes:
    """The ``(node,)`` places z on the upper half, with ``φ(z)`` and the weights ``z' h / π``."""

    places: Floats
    symbols: Floats
    weights: Floats

    def resolvents(self, eigenvalues: Floats) -> Floats:
        """Return the ``(mode, node)`` values of ``weight / (φ + λ)``."""
        return np.asarray(self.weights / (self.symbols + eigenvalues[:, None]))

    def alive_at(self, time: float) -> "Nodes":
        alive = (self.places.real - self.places[0].real) * time > -_DECAYED
        return Nodes(self.places[alive], self.symbols[alive], self.weights[alive])

    def sums(self, eigenvalues: Floats, numerators: Floats) -> Floats:
        """Return the rule's ``(column, mode)`` sums for ``(node, column)`` values of G."""
        sums = np.empty((numerators.shape[1], len(eigenvalues)))
        threshold = _FAR * np.abs(self.symbols).max()
        is_near = eigenvalues < threshold
        if not is_near.all():
            moments = self._moments(numerators, threshold)
            for part in chunks(len(eigenvalues)):
                ratios = threshold / np.maximum(eigenvalues[part], threshold)
                sums[:, part] = moments @ _powers(ratios, moments.shape[1])
        near = np.flatnonzero(is_near)
        for part in chunks(len(near), _MODES):
            sums[:, near[part]] = (self.resolvents(eigenvalues[near[part]]) @ numerators).imag.T
        return sums

    def _moments(self, numerators: Floats, unit: float) -> Floats:
        """Return the ``(column, j)`` coefficients of ``(unit / λ)ʲ⁺¹`` in the sums."""
        terms = (self.weights[:, None] * numerators).T / unit
        powers = np.vander(-self.symbols / unit, _FAR_TERMS, increasing=True)
        sizes = np.abs(terms) @ np.abs(powers)
        count = np.count_nonzero((sizes >= _ROUNDING * sizes[:, :1]).any(axis=0))
        return np.asarray((terms @ powers[:, :count]).imag)


def _powers(x: Floats, count: int) -> Floats:
    """Return the rows ``x, x², ...``."""
    powers = np.empty((count, len(x)))
    powers[0] = x
    for row in range(1, count):
        np.multiply(powers[row - 1], x, out=powers[row])
    return powers


@dataclass(frozen=True, eq=False)
class Residues:
    """The `modes` that have a root, its `places` p, and the `weights` ``2 W / φ'(p)``.

    Those among the modes that are `displaced` take the second set of nodes.
    """

    modes: Indices
    places: Floats
    weights: Floats
    displaced: Indices


def bands_of(times: Floats) -> Iterator[tuple[int, Indices]]:
    """Yield the number of each hyperbola that positive times need, and the indices of its times."""
    positive = np.flatnonzero(times > 0)
    numbers = band_of(times[positive])
    for number in np.unique(numbers):
        yield int(number), positive[numbers == number]


def band_of(times: Floats | float) -> Floats:
    return np.asarray(np.ceil(np.log2(times) / np.log2(_BAND)))


class Contour:
    """The hyperbola for one band of times, with both sets of `nodes` and the `curve` of roots.

    It may be moved to the left by `shift`, if the cuts of φ and G begin no earlier.
    """

    def __init__(self, symbol: Symbol, band: int, shift: float = 0.0) -> None:
        self.symbol = symbol
        self._shift = shift
        self._size = _REACH / _BAND**band
        self.nodes = (self._nodes(0.5), self._nodes(0.0))
        self.curve = RootCurve(symbol, _LEAST_ROOT * self._size, np.exp(_LONGEST) * self._size)

    def _nodes(self, offset: float) -> Nodes:
        u = np.arange(offset * _STEP, _LONGEST, _STEP)
        places = self._size * (1 + np.sin(1j * u - _ANGLE)) - self._shift
        weights: Floats = np.asarray(self._size * 1j * np.cos(1j * u - _ANGLE) * _STEP / np.pi)
        weights[u == 0] /= 2
        symbols = self.symbol(places)
        self.symbol.require_stable(places, symbols)
        return Nodes(places, symbols, weights)

    def is_current(self) -> bool:
        """Tell whether a user's symbol still has the values that it had."""
        nodes = self.nodes[0]
        return np.array_equal(self.symbol(nodes.places), nodes.symbols)

    def roots(self, eigenvalues: Floats, highest: float) -> tuple[Indices, Floats, Floats]:
        """Return the modes, the roots and the slopes, of which that of a real root is doubled."""
        return self.curve.roots(eigenvalues, highest)

    def poles(self, eigenvalues: Floats, highest: float = np.inf) -> Residues:
        """Return the roots of the eigenvalues up to `highest`."""
        modes, places, slopes = self.roots(eigenvalues, highest)
        u = -1j * (np.arcsin((places + self._shift) / self._size - 1) + _ANGLE)
        turns = np.exp(-2j * np.pi * u / _STEP)
        displaced = np.abs(1 + turns) < 1 / _LARGEST_WEIGHT
        weights = 2 / (slopes * np.where(displaced, 1 - turns, 1 + turns))
        return Residues(modes, places, weights, modes[displaced])

    def integrals(
        self,
        eigenvalues: Floats,
        numerators: Callable[[Floats, Floats], Floats],
        earliest: float = 0.0,
    ) -> Floats:
        """Return the ``(column, mode)`` integrals of ``G / (φ + λ)``.

        `numerators` takes s and ``φ(s)`` to the ``(s, column)`` values of G, which decay like
        ``exp(s earliest)`` at least.
        """
        highest = self.curve.last_alive(_DECAYED / earliest + self._shift) if earliest else np.inf
        poles = self.poles(eigenvalues, highest)
        nodes = self.nodes[0].alive_at(earliest)
        values = nodes.sums(eigenvalues, numerators(nodes.places, nodes.symbols))
        if len(poles.displaced):
            nodes = self.nodes[1].alive_at(earliest)
            at_nodes = numerators(nodes.places, nodes.symbols)
            values[:, poles.displaced] = nodes.sums(eigenvalues[poles.displaced], at_nodes)
        for part in chunks(len(poles.modes), _MODES):
            modes = poles.modes[part]
            at_poles = numerators(poles.places[part], -eigenvalues[modes])
            values[:, modes] += (poles.weights[part] * at_poles.T).real
        return values

    def verify(self, factor: Symbol | None = None) -> list[str]:
        """Refuse a symbol with singularities that the rule does not know; return lesser doubts.

        ``G = (r / (s + r))⁴`` is analytic to the right of the hyperbola, so its integrals are zero.
        Any root, pole or cut that was missed near ``|s| = r`` spoils that, for some of the sampled
        eigenvalues. A `factor` of G is tested likewise, divided by s².
        """
        nodes = self.nodes[0]
        radii = self._size * _TEST_RADII

        def numerators(s: Floats, _: Floats) -> Floats:
            values = (radii / (s[:, None] + radii)) ** 4
            return values if factor is None else values * (factor(s) / s**2)[:, None]

        within = np.abs(nodes.places) < radii[-1]
        eigenvalues = np.append(0, np.abs(nodes.symbols[within][::_TEST_STRIDE]))
        terms = np.abs(numerators(nodes.places, nodes.symbols))
        sizes = (np.abs(nodes.resolvents(eigenvalues)) @ terms).T.clip(np.finfo(float).tiny)
        errors = (np.abs(self.integrals(eigenvalues, numerators)) / sizes).max(axis=1)
        symbol = factor or self.symbol
        if not errors.max() <= _WORST_ERROR:
            raise unestablished(symbol, radii[errors.argmax()])
        doubt = (
            f"The responses of {symbol.name} are uncertain by {errors.max():.0e} of their size: "
            f"near |s| = {radii[errors.argmax()]:.1g} it loses digits, or has a faint singularity. "
            "Write it without differences that cancel."
        )
        return [doubt] if errors.max() > _TEST_TOLERANCE else []
