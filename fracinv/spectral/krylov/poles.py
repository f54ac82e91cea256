"""Where a transfer function has poles near the spectrum, and what taking them in would cost.

A plain Krylov space must tell apart all the eigenvalues around such a pole, and there can be many
thousands. A resolvent at the pole deals with them at once, for the price of a factorisation.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats
from fracinv.linalg.pencil import Pencil
from fracinv.machine import one_blas_thread
from fracinv.spectral.protocol import SpectralFunction

_SAMPLES = 1500
_MOST_TERMS = 100
_MOST_SLICES = 14


@dataclass(frozen=True)
class Poles:
    """`places` holds one pole of each conjugate pair, and none if no rational function fits.

    `plain_size` predicts how many vectors the space needs without them.
    """

    pencil: Pencil
    places: tuple[complex, ...]
    plain_size: float

    @classmethod
    def of(cls, transfer: SpectralFunction, pencil: Pencil, low: float) -> "Poles":
        """Fit the function from the eigenvalue `low` up."""
        span = max(4 * pencil.top / low, 2.0)
        poles = _fitted_poles(lambda x: transfer(low * x), span)
        if poles is None:
            return cls(pencil, (), pencil.size)
        poles = low * np.sort(poles[(poles.imag >= 0) & (poles.imag < 0.5 * poles.real)])
        sharp = poles[poles.imag < 0.02 * poles.real].real.max(initial=0)
        # Each mode below the last sharp pole takes two or three vectors.
        size = min(2.5 * pencil.modes_below(sharp), pencil.size)
        return cls(pencil, tuple(map(complex, poles)), size)

    @property
    def blocks(self) -> int:
        """The number of blocks that they add to a space, with those that restore it."""
        return sum(1 + bool(pole.imag) for pole in self.places) * 5 // 4 + 8

    def beyond(self, budget: int) -> bool:
        """Tell whether plain steps have no chance within a budget of vectors."""
        return self.plain_size > 2 * budget

    def cheaper_than_steps(self, size: float, goal: float, width: int) -> bool:
        """Compare with growing from `size` to `goal` vectors. Work is counted in solves."""
        fill = self.pencil.fill
        unknowns = self.pencil.size

        def growth(end: float) -> float:
            orthogonalizing = (end**2 - size**2) / 12
            checking = end**3 / (30 * unknowns)
            return (end - size) / width + (orthogonalizing + checking) / fill

        factoring = 1.2 * self.blocks * (10 + fill**2 / 10_000)
        return factoring + growth(size + self.blocks * width) < growth(goal)


@one_blas_thread
def _fitted_poles(function: SpectralFunction, span: float) -> Floats | None:
    """Fit on ``[1, span]``, halved wherever it needs many terms; ``None`` if that does not end."""
    found: list[Floats] = []
    slices = [(1.0, span)]
    while slices:
        low, high = slices.pop(0)
        margin = (high / low) ** 0.05
        middle = np.sqrt(low * high)
        poles, fits = _poles_of_slice(function, max(low / margin, 1), high * margin)
        if fits:
            found.append(poles[(poles.real > low) & (poles.real <= high)])
        elif len(slices) + len(found) < _MOST_SLICES:
            slices += [(low, middle), (middle, high)]
        else:
            return None
    return np.concatenate(found)


def _poles_of_slice(function: SpectralFunction, low: float, high: float) -> tuple[Floats, bool]:
    """Fit a random mixture of the function's entries, which has the poles of them all."""
    from scipy.interpolate import AAA

    samples = np.geomspace(low, high, _SAMPLES)
    centre = np.sqrt(low * high)
    with warnings.catch_warnings(action="ignore"):
        entries = function(samples).reshape(_SAMPLES, -1)
        sizes = np.percentile(np.abs(entries), 98, axis=0).clip(1e-300)
        mixture = entries / sizes @ np.random.default_rng(0).uniform(0.5, 1, len(sizes))
        if not (np.isfinite(mixture).all() and mixture.any()):
            return np.empty(0, complex), True
        # In this bounded variable both ends of the slice are equally well conditioned.
        fit = AAA(centre / (samples + centre), mixture, rtol=1e-10, max_terms=_MOST_TERMS)
        return centre / fit.poles() - centre, len(fit.errors) < _MOST_TERMS
