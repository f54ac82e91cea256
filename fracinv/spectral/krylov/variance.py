"""The variance ``Σⱼ v(λⱼ) φⱼ(x)²`` at each node, from a few blocks of random fields.

The lowest modes that the first block finds are summed as they are. The others are sampled: white
noise filtered by ``√v`` has their variance as its mean square. A `Pool` then smooths the total.
Two halves of the samples tell how far that model is from the truth, and so how much the samples
should count beside it, and whether more are needed.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from fracinv.arrays import Floats, chunks
from fracinv.discretization.system import System
from fracinv.errors import warn
from fracinv.progress import report
from fracinv.spectral.krylov.expansion import KrylovExpansion
from fracinv.spectral.krylov.pooling import Pool, sources_of_covariates
from fracinv.spectral.protocol import Modes, SpectralFunction

# Samples are filtered in blocks of this size, to a bound that is several times their true error.
_BLOCK = 16
_TOLERANCE = 0.15
# From these sizes on, in 1D, 2D and 3D, a narrower block saves memory. On a solid so many modes
# share a variance that it is mostly enough.
_NARROW_BLOCK = 8
_NARROW_FROM = (500_000, 500_000, 50_000)
# A filter that must remove nearly all modes takes at least this many steps.
_FEWEST_STEPS = 6
# On a small mesh so many samples times unknowns cost little, and are drawn in any case.
_CHEAP = 600_000
_MOST_CHEAP = 128
# This many samples alone give a standard deviation to 3%.
_MOST_SAMPLES = 512
# The relative error of the variance that is aimed at, which is twice that of its root.
_GOAL = 0.08
# Where few modes hold this share of a variance, it is cheaper to find them than to sample them.
# Each takes the second number of vectors, up to the third in all.
_BULK = 0.8
_VECTORS_PER_MODE = 3.5
_MOST_GROWN = 300
# The modes that hold this share of a variance are counted from so many eigenvalues.
_NEARLY_ALL = 0.99
_RANKS = 200
# The values at so many sets of eigenvalues are kept.
_REMEMBERED = 8
_TINY = np.finfo(float).tiny


class _Judgement(NamedTuple):
    """The share by which the samples count beside the model, and the relative error that stays."""

    trust: float
    error: float


class _Spectrum(NamedTuple):
    """The eigenvalue amid the variances, and the number of modes that hold the bulk of them.

    `n_independent` is ``(Σ v)² / Σ v²`` for each field: how many independent values a sample has.
    """

    centre: float
    n_in_bulk: float
    n_independent: Floats


def _spectrum_of(modes: Modes, variances: SpectralFunction, bottom: float) -> _Spectrum:
    """The squared coefficients of white noise count the modes for which a Ritz pair stands."""
    multiplicities = (modes.coefficients**2).mean(axis=0)
    values = variances(modes.eigenvalues)
    values = values / values.max(axis=0).clip(_TINY)
    sums = np.cumsum(multiplicities[:, None] * values, axis=0)
    middles = np.argmax(sums >= sums[-1] / 2, axis=0)
    last = np.argmax(sums >= _BULK * sums[-1], axis=0).max()
    return _Spectrum(
        float(np.exp(np.log(modes.eigenvalues[middles].clip(bottom)).mean())),
        float(multiplicities[: last + 1].sum()),
        sums[-1] ** 2 / (multiplicities @ values**2).clip(_TINY),
    )


def n_modes_of(variances: SpectralFunction, system: System) -> float:
    """Count, by Weyl's law, the lowest modes that hold nearly all of each variance."""
    ranks = np.geomspace(1, len(system.free), _RANKS)
    eigenvalues = system.eigenvalue_of_mode(1) * ranks ** (2 / system.dim)
    sums = np.cumsum(ranks[:, None] * variances(eigenvalues), axis=0)
    return float(ranks[np.argmax(sums >= _NEARLY_ALL * sums[-1], axis=0).max()])


def _remembering(function: SpectralFunction) -> SpectralFunction:
    """Each field asks for the values of all, and at the same eigenvalues."""

    @lru_cache(_REMEMBERED)
    def of_bytes(eigenvalues: bytes) -> Floats:
        return function(np.frombuffer(eigenvalues))

    return lambda eigenvalues: of_bytes(eigenvalues.tobytes())


class NodalVariances:
    """`expand` takes fields and a tolerance. `variances` gives ``(mode, field)`` values."""

    def __init__(
        self,
        system: System,
        expand: Callable[[Floats, float], KrylovExpansion],
        variances: SpectralFunction,
    ) -> None:
        self._system = system
        self._expand = expand
        self._variances = _remembering(variances)
        is_narrow = len(system.free) >= _NARROW_FROM[system.dim - 1]
        self._width = _NARROW_BLOCK if is_narrow else _BLOCK
        self._rng = np.random.default_rng(0)
        self._n_fields = variances(np.zeros(1)).shape[1]
        # The sums of squares of two halves of the samples, as ``(field, half, free node)``.
        self._squares = np.zeros((self._n_fields, 2, len(system.free)))
        self._count = 0

    def estimate(self) -> Floats:
        """Return the ``(field, n_dofs)`` variances."""
        system = self._system
        self._start()
        sources = self._expand(sources_of_covariates(system), _TOLERANCE)
        pool = Pool(system, sources, self._spectrum.centre)
        del sources
        fewest = min(_CHEAP / len(system.free), _MOST_CHEAP)
        while True:
            judgements = [self._judged(pool, field) for field in range(self._n_fields)]
            is_good = self._count >= fewest and max(each.error for each in judgements) <= _GOAL
            if is_good or self._count >= _MOST_SAMPLES:
                break
            expansion = self._next_block()
            expansion.grown(self._size)
            self._add(expansion)
            del expansion  # This frees its vectors before the next ones are made.
        variances = np.zeros((self._n_fields, system.n_dofs))
        for field, (trust, _) in enumerate(judgements):
            sampled = self._lowest[field] + self._squares[field].sum(axis=0) / self._count
            if trust < 1:
                model = pool.fitted(sampled[pool.chosen])(slice(None))
                sampled = model + trust * (sampled - model)
            variances[field, system.free] = sampled
        return variances

    def _next_block(self) -> KrylovExpansion:
        report("sampling the posterior", self._count)
        return self._expand(
            self._system.mass_solver.white_noise(self._width, self._rng), _TOLERANCE
        )

    def _filter(self, field: int, eigenvalues: Floats) -> Floats:
        deviations = np.sqrt(self._variances(eigenvalues)[:, field])
        return np.multiply.outer(deviations, np.eye(self._width))

    def _start(self) -> None:
        """Take the first block, which sets the size of all, and finds the lowest modes."""
        expansion = self._next_block()
        expansion.grown(_FEWEST_STEPS * self._width)
        for field in range(self._n_fields):
            answer = expansion.resolve(partial(self._filter, field), _TOLERANCE)
            warn(answer.warnings)
        modes = answer.modes
        self._spectrum = _spectrum_of(modes, self._variances, self._system.pencil.bottom)
        wanted = _VECTORS_PER_MODE * self._spectrum.n_in_bulk
        if wanted <= _MOST_GROWN:
            modes = expansion.grown(wanted + 2 * self._width)
        self._size = len(modes.eigenvalues)
        n_found = expansion.ritz.n_found()
        self._cut = -1.0
        if n_found:
            self._cut = np.append(modes.eigenvalues, np.inf)[n_found - 1 : n_found + 1].mean()
        weights = self._variances(modes.eigenvalues[: max(n_found, 1)]).T
        self._lowest = np.zeros((self._n_fields, len(self._system.free)))
        for part in chunks(n_found, self._width // 2):
            vectors = expansion.ritz.smooth_fields(np.eye(n_found, self._size)[part])
            self._lowest += weights[:, part] @ vectors[:, self._system.free] ** 2
        self._add(expansion)

    def _deviations(self, field: int, eigenvalues: Floats) -> Floats:
        """Return the ``(mode, 1)`` deviations of the modes that were not found."""
        deviations = np.sqrt(self._variances(eigenvalues)[:, field]) * (eigenvalues > self._cut)
        return np.asarray(deviations[:, None])

    def _add(self, expansion: KrylovExpansion) -> None:
        for field, squares in enumerate(self._squares):
            for total, half in zip(squares, chunks(self._width, self._width // 2), strict=True):
                samples = expansion.ritz.filtered(partial(self._deviations, field), half)
                total += np.einsum("sn,sn->n", samples, samples)[self._system.free]
        self._count += self._width

    def _judged(self, pool: Pool, field: int) -> _Judgement:
        """Compare the model with the samples, whose noise each half has for itself.

        With the relative residuals r₁ and r₂ of the halves, the mean of ``r₁ r₂`` is the model's
        squared misfit d, and that of ``(r₁ - r₂)² / 4`` the samples' noise n. Their best mixture
        trusts the samples by ``d / (d + n)``. What chance alone would give of d is left out.
        """
        nodes = pool.chosen
        halves = self._lowest[field, nodes] + 2 * self._squares[field][:, nodes] / self._count
        if not halves.any(axis=1).all():
            return _Judgement(1.0, 0.0)
        models = np.array([pool.fitted(half)(nodes) for half in halves])
        first, second = halves / models - 1
        noise = pool.weights @ (first - second) ** 2 / 4
        of_the_fit = pool.weights @ np.log(models[0] / models[1]) ** 2 / 4
        chance = noise / np.sqrt(self._spectrum.n_independent[field])
        misfit = max(pool.weights @ (first * second) - chance, 0.0)
        trust = misfit / (misfit + noise) if noise else 1.0
        error = np.sqrt(trust * noise + of_the_fit)
        return _Judgement(float(trust), float(error))
