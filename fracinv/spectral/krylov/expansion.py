"""Grows a Krylov space until a transfer function is resolved.

The test is a bound, not a comparison of successive answers, so a stall cannot pass it. With Ritz
values θⱼ, residuals rⱼ and coefficients cⱼ, the error of F(B) in a true mode θ is at most the norm
of ``Σⱼ rⱼ (F(θⱼ) - F(θ)) cⱼ / (θⱼ - θ)``. It is sampled wherever the spectrum may lie.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from fracinv.arrays import Floats, Mask, chunks
from fracinv.machine import one_blas_thread, threads_for
from fracinv.progress import report
from fracinv.spectral.krylov.lanczos import KrylovSpace, RitzPairs
from fracinv.spectral.krylov.poles import Poles
from fracinv.spectral.protocol import Answer, Bracket, Expansion, Modes, SpectralFunction

# Relative residuals below which a Ritz pair is an eigenpair, and below which it is one to rounding.
_EXACT = 1e-6
_FINAL = 1e-10
# The largest eigenvalue exceeds the largest diagonal quotient by less than this factor.
_HEADROOM = 8.0
# A defect in the recurrence shows in the answer at most about this many times larger.
_DEFECT_GAIN = 10.0


class KrylovExpansion(Expansion):
    """The first `n_fields` start vectors are the inputs, and the rest are probes.

    A `rational` expansion may take in resolvents at the poles of a function.
    """

    def __init__(
        self, space: KrylovSpace, n_fields: int, tolerance: float, most: int, *, rational: bool
    ) -> None:
        self._space = space
        self._n_fields = n_fields
        self._rational = rational
        self._tolerance = tolerance
        self._most = most
        self.grown(3 * space.width)

    def _can_grow(self) -> bool:
        return self._space.width > 0 and self._space.rows.count + self._space.width <= self._most

    def grown(self, size: float) -> Modes:
        """Grow to at least `size` vectors, if the budget allows, and return the modes."""
        space = self._space
        with threads_for(space.pencil.size):
            while space.width and (not space.size or (space.size < size and self._can_grow())):
                space.step()
                report("growing the Krylov space", space.size)
            self._pairs = pairs = space.ritz_pairs()
        start = space.start @ pairs.vectors[: space.start.shape[1]]
        exact = pairs.radii <= _EXACT * pairs.values
        self._modes = Modes(
            self._eigenvalues(pairs.values),
            start[: self._n_fields],
            exact,
            partial(_synthesize, space, pairs),
            partial(_count_noise, space, pairs, start[self._n_fields :], exact),
        )
        return self._modes

    def _eigenvalues(self, values: Floats) -> Floats:
        shift = self._space.shift
        return self._space.pencil.cleaned(shift / values.clip(1e-17) - shift, 1e-14 * shift)

    def _samples(self, settled: float) -> Floats:
        """Return eigenvalues that cover all the spectrum but the pairs that are settled."""
        pairs = self._pairs
        known = self._modes.eigenvalues
        pencil = self._space.pencil
        open_pairs = np.flatnonzero(pairs.radii > settled * pairs.values)
        if not len(open_pairs) and not self._space.width:
            return np.empty(0)
        first = open_pairs[0] if len(open_pairs) else len(known)
        low = known[first - 1] if first else 0.0
        ends = np.concatenate([[low], known[first:]])
        between = ends[:-1] + np.outer([0.3, 0.7], np.diff(ends))
        ladder = np.geomspace(0.01 * pencil.bottom, _HEADROOM * pencil.top, 80)
        return np.concatenate([between.ravel(), ladder[ladder > low], [] if first else [0.0]])

    def _error(self, transfer: SpectralFunction, matrices: Floats, outputs: Floats) -> float:
        """Bound the relative error of the worst output."""
        pairs = self._pairs
        inputs = self._modes.coefficients
        shift = self._space.shift
        floor = _DEFECT_GAIN * self._space.defect
        if not self._space.width:
            return floor
        samples = self._samples(_FINAL)
        places = shift / (samples + shift)
        bounds = np.empty((len(samples), len(outputs)))
        weighted = [np.einsum("bm,km->mbk", pairs.residuals, part) for part in (outputs, inputs)]
        for part in chunks(len(samples), 1024):
            gaps = pairs.values - places[part, None]
            apart = np.abs(gaps) > 1e-9 * pairs.values
            cauchy = np.divide(1, gaps, out=np.zeros_like(gaps), where=apart)
            of_outputs, of_inputs = (np.tensordot(cauchy, each, 1) for each in weighted)
            errors = of_outputs - of_inputs @ transfer(samples[part]).transpose(0, 2, 1)
            bounds[part] = np.linalg.norm(errors, axis=1)
        # A pole that was taken in magnifies rounding in the samples beside it, and there alone.
        worst = np.percentile(bounds, 98 if floor else 100, axis=0)
        # An output that cancels to nothing is known no better than the terms that cancel.
        terms = np.einsum("moi,im->om", np.abs(matrices), np.abs(inputs))
        sizes = np.maximum(np.linalg.norm(outputs, axis=1), 1e-6 * np.linalg.norm(terms, axis=1))
        return float(np.nan_to_num(worst / sizes.clip(1e-300), nan=np.inf).max(initial=floor))

    def resolve(self, transfer: SpectralFunction, tolerance: float | None = None) -> Answer:
        tolerance = tolerance or self._tolerance
        space = self._space
        poles: Poles | None = None
        while True:
            matrices = transfer(self._modes.eigenvalues)
            outputs = self._modes.mapped(matrices)
            with np.errstate(all="ignore"), one_blas_thread:
                error = self._error(transfer, matrices, outputs)
            if error <= tolerance:
                return Answer(self._modes, outputs)
            slow = space.size >= max(200, 50 * space.width) and error > 30 * tolerance
            if poles is None and slow and self._rational:
                poles = Poles.of(transfer, space.pencil, self._open_from())
            if poles is not None and self._repays(poles, tolerance):
                space.add_poles(poles.places, self._most)
                self.grown(0)
                poles = replace(poles, places=())
                continue
            hopeless = poles is not None and error > 1 and poles.beyond(self._most)
            if hopeless or error <= _DEFECT_GAIN * space.defect or not self._can_grow():
                return Answer(self._modes, outputs, False, (self._shortfall(error, tolerance),))
            # A check costs size³ and a step costs unknowns × size: space the checks to match.
            stride = np.clip(np.sqrt(space.size * 4 / space.pencil.size), 0.04, 0.25)
            near = error < 1e3 * tolerance
            self.grown(space.size * (1 + (stride if near else max(stride, 0.12))))

    def _open_from(self) -> float:
        """Return an eigenvalue below which all pairs are settled."""
        first = np.argmax(self._pairs.radii > _FINAL * self._pairs.values)
        return float(max(0.9 * self._modes.eigenvalues[first], self._space.pencil.bottom))

    def _repays(self, poles: Poles, tolerance: float) -> bool:
        """Tell whether the poles fit in the budget, and cost less than the steps still to come."""
        space = self._space
        if not poles.places or space.rows.count + poles.blocks * space.width > self._most:
            return False
        size = max(poles.plain_size, 1.5 * space.size)
        if min(size, space.pencil.size) > self._most:
            return True
        # Resolvents cost a few digits, which a tight tolerance cannot spare.
        return tolerance >= 1e-8 and poles.cheaper_than_steps(space.size, size, space.width)

    def _shortfall(self, error: float, tolerance: float) -> str:
        reached = f"{error:.1e}" if error < 1 else f"{error:.1e}, so it may be wholly wrong"
        return (
            f"The Krylov basis did not converge: it stopped at {self._space.size} of at most "
            f"{self._most} vectors with an estimated relative error of {reached} (tolerance "
            f"{tolerance:g}). Too many modes still oscillate. Use later times, a larger mu, a "
            "coarser mesh with EigenBasis, or KrylovBasis(space, max_vectors=...)."
        )

    def _bracket(self, function: SpectralFunction, top: tuple[float, float]) -> Bracket:
        """Bracket the maximum, given a range that holds the largest eigenvalue."""
        pairs = self._pairs
        modes = self._modes
        values = function(modes.eigenvalues)
        if not self._space.width:
            return Bracket(float(values.max()), float(values.max()))
        # An eigenvalue lies within the radius of each Ritz value, wherever exactly.
        nearby = pairs.values + np.outer([-1, -0.5, 0.5, 1], pairs.radii)
        around = function(self._eigenvalues(nearby.clip(max=1).ravel())).reshape(4, -1)
        least = np.where(modes.exact, values, np.minimum(values, around.min(axis=0)))
        samples = self._samples(_EXACT)
        highest = function(np.geomspace(*top, 8))
        rest = function(samples[samples < top[1]]).max(initial=0)
        return Bracket(
            float(max(least.max(), highest.min())), float(max(values.max(), rest, highest.max()))
        )

    def maximum(self, function: SpectralFunction) -> Bracket:
        space = self._space
        pencil = self._space.pencil
        bracket = self._bracket(function, (pencil.top, _HEADROOM * pencil.top))
        # The largest eigenvalue and more vectors sharpen the bracket; buy them only while cheap.
        while bracket.value is None and pencil.size <= 50_000:
            bracket = self._bracket(function, (pencil.largest, 1.03 * pencil.largest))
            if (
                bracket.value is not None
                or space.size >= min(500, 4e6 / pencil.size)
                or not self._can_grow()
            ):
                break
            self.grown(1.4 * space.size)
        return bracket


def _synthesize(space: KrylovSpace, pairs: RitzPairs, coefficients: Floats) -> Floats:
    return space.pencil.extend(space.rows.combine(coefficients @ pairs.vectors.T))


def _count_noise(
    space: KrylovSpace, pairs: RitzPairs, probes: Floats, exact: Mask
) -> tuple[Floats, Floats]:
    """A probe is white noise, so its squared coefficient over one mode's share counts modes."""
    assert space.sketch is not None, "Counting noise needs an expansion with probes."
    blocks = (space.sketch.combine(pairs.vectors.T[part]) for part in chunks(len(exact), 256))
    variance = np.concatenate([np.einsum("mn,mn->m", block, block) for block in blocks])
    return variance, np.where(exact, 1.0, (probes**2).mean(axis=0) / variance)
