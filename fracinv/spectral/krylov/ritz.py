"""The modes that a Krylov space offers at one size."""

from functools import partial

import numpy as np

from fracinv.arrays import Floats, Mask, chunks
from fracinv.linalg.coarse import CoarsePencil
from fracinv.machine import one_blas_thread
from fracinv.spectral.krylov.lanczos import KrylovSpace, RitzPairs
from fracinv.spectral.protocol import Modes, SpectralFunction

# Relative residuals below which a Ritz pair is an eigenpair, and below which it is one to rounding.
EXACT = 1e-6
FINAL = 1e-10
# Below this one it mixes only with its neighbours, among which so many gaps are tried.
_NEARLY = 0.01
_GAPS_TRIED = 4
# A function falls about as fast as θ if, over this factor on λ, it does so with this power.
_FAR_BEYOND = 10.0
_SLOWEST_FALL = 0.75
# A count of modes by random probes strays by up to this many of its standard deviations.
_CHANCE_DEVIATIONS = 4.0
# The error of a Ritz value is at most about this many times that of a solve.
SOLVE_GAIN = 10.0
# Ritz values below this are rounding, and stand for eigenvalues beyond all that matters.
LEAST_VALUE = 1e-17
# Below this share of the shift, eigenvalues crowd at θ = 1 and are judged by their distance to it.
CROWDED = 0.01
# The fit starts a little below the first Ritz value that is not settled.
_FIT_MARGIN = 0.9


class RitzModes:
    """The Ritz `pairs` as `modes`. The first `n_fields` start vectors are the inputs."""

    def __init__(self, space: KrylovSpace, n_fields: int) -> None:
        self.space = space
        self.pairs = pairs = space.ritz_pairs()
        self._n_fields = n_fields
        start = space.start @ pairs.vectors[: space.start.shape[1]]
        exact = pairs.radii <= EXACT * self.scales()
        self.modes = Modes(
            self.eigenvalues_at(pairs.values),
            start[:n_fields],
            exact,
            partial(_synthesize, space, pairs),
            partial(_count_noise, space, pairs, start[n_fields:], exact),
        )

    def scales(self) -> Floats:
        """Return the size against which an error in each Ritz value θ counts."""
        values = self.pairs.values
        distances = np.maximum(1 - values, self.space.pencil.bottom / self.space.shift)
        return np.asarray(values * np.minimum(distances / CROWDED, 1))

    def eigenvalues_at(self, values: Floats) -> Floats:
        """Return ``λ = σ / θ - σ``. What rounding hides is zero only if a part is insulated."""
        space = self.space
        pencil = space.pencil
        eigenvalues = space.shift / values.clip(LEAST_VALUE) - space.shift
        rounding = SOLVE_GAIN * max(space.factors.error, space.rounding) * space.shift
        if eigenvalues.min() > rounding:
            return eigenvalues
        lowest = 0.0 if pencil.null_modes.shape[0] else min(pencil.bottom, rounding)
        return np.where(eigenvalues > rounding, eigenvalues, lowest)

    def open_from(self) -> float:
        """Return an eigenvalue below which all pairs are settled."""
        first = np.argmax(self.pairs.radii > FINAL * self.scales())
        return float(max(_FIT_MARGIN * self.modes.eigenvalues[first], self.space.pencil.bottom))

    def lowest(self, count: int) -> tuple[Floats, Floats]:
        """Return some eigenvalues, and their fields in the precision of the space."""
        weights = self.pairs.vectors.T[:count].astype(self.space.precision)
        with one_blas_thread:
            if isinstance(pencil := self.space.pencil, CoarsePencil):
                return pencil.fine_pairs(self.space.rows.combine(weights))
            return self.modes.eigenvalues[:count], self.space.fields(weights)

    def smooth_fields(self, coefficients: Floats) -> Floats:
        """Synthesize with ``B y / θ`` in the place of each Ritz vector y, which costs no solve.

        The error bound weighs the nodes by their mass. Where that is tiny, or where a field is, the
        little that a Ritz vector keeps of rough inputs would show. B removes it.
        """
        pairs = self.pairs
        beyond = (coefficients / pairs.values.clip(LEAST_VALUE)) @ pairs.residuals.T
        with one_blas_thread:
            return self.space.fields(np.hstack([coefficients @ pairs.vectors.T, beyond]))

    def filtered(self, deviations: SpectralFunction, inputs: slice = slice(None)) -> Floats:
        """Multiply rough inputs by ``(mode, input or 1)`` factors, and return their fields."""
        modes = self.modes
        factors = deviations(modes.eigenvalues)
        coefficients = factors.T * modes.coefficients[inputs]
        beyond = deviations(np.array([_FAR_BEYOND * modes.eigenvalues[-1]]))[0]
        # Factors that fall more slowly than θ leave the fields rough in truth.
        if (beyond <= factors[-1] * _FAR_BEYOND**-_SLOWEST_FALL).all():
            return self.smooth_fields(coefficients)
        return modes.synthesize(coefficients)

    def n_found(self) -> int:
        """Count the lowest pairs that are nearly eigenpairs, if the inputs are white noise.

        Each must stand for one mode alone. The count ends at a gap, so that it parts no copies of
        an eigenvalue.
        """
        values = self.pairs.values
        if not self.space.width:
            return len(values)
        counts = np.arange(1, len(values) + 1)
        modes_held = np.cumsum((self.modes.coefficients**2).mean(axis=0))
        allowed = counts + _CHANCE_DEVIATIONS * np.sqrt(2 * counts / self._n_fields)
        is_found = (self.pairs.radii <= _NEARLY * self.scales()) & (modes_held <= allowed)
        count = int(np.argmin(is_found))
        if not count:
            return 0
        first = max(count - _GAPS_TRIED, 0)
        return first + 1 + int(np.argmax(-np.diff(values[first : count + 1])))


def _synthesize(space: KrylovSpace, pairs: RitzPairs, coefficients: Floats) -> Floats:
    with one_blas_thread:
        return space.fields(coefficients @ pairs.vectors.T)


def _count_noise(
    space: KrylovSpace, pairs: RitzPairs, probes: Floats, exact: Mask
) -> tuple[Floats, Floats]:
    """A probe is white noise, so its squared coefficient over one mode's share counts modes."""
    assert space.sketch is not None, "Counting noise needs an expansion with probes."
    blocks = (space.sketch.combine(pairs.vectors.T[part]) for part in chunks(len(exact), 256))
    squares = np.concatenate([np.einsum("mn,mn->m", block, block) for block in blocks])
    variance = space.layout.summed(squares)
    return variance, np.where(exact, 1.0, (probes**2).mean(axis=0) / variance)
