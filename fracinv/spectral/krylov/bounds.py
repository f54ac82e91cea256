"""Bounds on the error of a transfer function in a Krylov space.

The test is a bound, not a comparison of successive answers, so a stall cannot pass it. With Ritz
values θⱼ, residuals rⱼ and coefficients cⱼ, the error of F(B) in a true mode θ is at most the norm
of ``Σⱼ rⱼ (F(θⱼ) - F(θ)) cⱼ / (θⱼ - θ)``. It is sampled wherever the spectrum may lie.

Steps that err by ε add a residual of that size to every pair, and so the error
``ε ‖(F(θⱼ) - F(θ)) cⱼ / (θⱼ - θ)‖``.
"""

import numpy as np

from fracinv.arrays import Floats, chunks
from fracinv.linalg.refinement import EPSILON
from fracinv.spectral.krylov.ritz import CROWDED, EXACT, FINAL, LEAST_VALUE, SOLVE_GAIN, RitzModes
from fracinv.spectral.protocol import Bracket, SpectralFunction

# The largest eigenvalue exceeds the largest diagonal quotient by less than this factor.
HEADROOM = 8.0
# A defect in the recurrence shows in the answer at most about this many times larger.
DEFECT_GAIN = 10.0
# The bound is sampled at these places between Ritz values, and on a ladder of at least 80 rungs,
# 6 to a decade, that starts well below the estimate of the lowest eigenvalue.
_BETWEEN = (0.3, 0.7)
_FEWEST_RUNGS = 80
_RUNGS_PER_DECADE = 6
# These rungs lie 0.5% apart, for a function that may be zero but for a narrow band.
_CLOSE_RUNGS_PER_DECADE = 460
_LADDER_FOOT = 0.01
_SAMPLE_CHUNK = 1024
# A sample this close to a Ritz value, relatively, gives a difference quotient of rounding errors.
_COINCIDENT = 1e-9
# A pole that was taken in magnifies rounding in the samples beside it, and there alone.
_PERCENTILE_WITH_POLES = 98
# An output that cancels below this share of its terms is judged against that share.
_CANCELLED = 1e-6
_TOP_SAMPLES = 8


class ErrorBounds:
    """`matrices` are a function's values at the modes, and `outputs` what they give.

    The bounds look `closely` between the modes for a function that has narrow features.
    """

    def __init__(self, ritz: RitzModes, *, closely: bool) -> None:
        self._ritz = ritz
        self._space = ritz.space
        self._pairs = ritz.pairs
        self._modes = ritz.modes
        self._rungs_per_decade = _CLOSE_RUNGS_PER_DECADE if closely else _RUNGS_PER_DECADE

    def _samples(self, settled: float) -> Floats:
        """Return eigenvalues that cover all the spectrum but the pairs that are settled."""
        pairs = self._pairs
        known = self._modes.eigenvalues
        pencil = self._space.pencil
        open_pairs = np.flatnonzero(pairs.radii > settled * self._ritz.scales())
        if not len(open_pairs) and not self._space.width:
            return np.empty(0)
        first = open_pairs[0] if len(open_pairs) else len(known)
        low = known[first - 1] if first else 0.0
        ends = np.concatenate([[low], known[first:]])
        between = ends[:-1] + np.outer(_BETWEEN, np.diff(ends))
        foot = _LADDER_FOOT * pencil.bottom
        head = HEADROOM * pencil.top
        rungs = max(_FEWEST_RUNGS, int(self._rungs_per_decade * np.log10(head / foot)))
        ladder = np.geomspace(foot, head, rungs)
        return np.concatenate([between.ravel(), ladder[ladder > low], [] if first else [0.0]])

    def error(self, transfer: SpectralFunction, matrices: Floats, outputs: Floats) -> float:
        """Bound the relative error of the worst output."""
        pairs = self._pairs
        inputs = self._modes.coefficients
        shift = self._space.shift
        floor = DEFECT_GAIN * self._space.defect
        if not self._space.width:
            return floor
        samples = self._samples(FINAL)
        places = shift / (samples + shift)
        # Near θ = 1 small gaps are real: they separate slow modes, and a Ritz value from zero.
        relative = _COINCIDENT * np.minimum((1 - pairs.values) / CROWDED, 1)
        coincident = pairs.values * np.maximum(relative, SOLVE_GAIN * EPSILON)
        bounds = np.empty((len(samples), len(outputs)))
        weighted = [np.einsum("bm,km->mbk", pairs.residuals, part) for part in (outputs, inputs)]
        for part in chunks(len(samples), _SAMPLE_CHUNK):
            gaps = pairs.values - places[part, None]
            apart = np.abs(gaps) > coincident
            cauchy = np.divide(1, gaps, out=np.zeros_like(gaps), where=apart)
            of_outputs, of_inputs = (np.tensordot(cauchy, each, 1) for each in weighted)
            errors = of_outputs - of_inputs @ transfer(samples[part]).transpose(0, 2, 1)
            bounds[part] = np.linalg.norm(errors, axis=1)
        worst = np.percentile(bounds, _PERCENTILE_WITH_POLES if floor else 100, axis=0)
        return max(floor, self._relative(worst, matrices, outputs))

    def error_of_steps(
        self, transfer: SpectralFunction, matrices: Floats, outputs: Floats
    ) -> float:
        """Bound the relative error that inexact steps cause in the worst output."""
        space = self._space
        if not space.step_error:
            return 0.0
        known = self._modes.eigenvalues
        samples = np.append((known[:-1] + known[1:]) / 2, HEADROOM * space.pencil.top)
        places = space.shift / (samples + space.shift)
        gaps = self._pairs.values - places[:, None]
        # Pairs closer than their error cannot be told apart, and their quotient is rounding.
        weights = 1 / (gaps**2 + space.step_error**2)
        squares = [
            weight @ (outputs - matrix @ self._modes.coefficients).T ** 2
            for weight, matrix in zip(weights, transfer(samples), strict=True)
        ]
        worst = space.step_error * np.sqrt(np.max(squares, axis=0))
        return self._relative(worst, matrices, outputs)

    def _relative(self, errors: Floats, matrices: Floats, outputs: Floats) -> float:
        """Return the largest of the ``(output,)`` errors, each relative to its output."""
        terms = np.einsum("moi,im->om", np.abs(matrices), np.abs(self._modes.coefficients))
        least = _CANCELLED * np.linalg.norm(terms, axis=1)
        sizes = np.maximum(np.linalg.norm(outputs, axis=1), least).clip(np.finfo(float).tiny)
        return float(np.nan_to_num(errors / sizes, nan=np.inf).max(initial=0))

    def rounding_error(
        self, transfer: SpectralFunction, matrices: Floats, outputs: Floats
    ) -> float:
        """Estimate the error from Ritz values that lie within rounding of 0 or of 1.

        They stand for eigenvalues many decades from the shift, which the bound takes as exact.
        """
        values = self._pairs.values
        known = self._modes.eigenvalues
        moved = self._ritz.eigenvalues_at(values.clip(LEAST_VALUE) + EPSILON * values[0])
        pencil = self._space.pencil
        if pencil.bottom < SOLVE_GAIN * self._space.factors.error * self._space.shift:
            hidden = known <= pencil.bottom
            moved[hidden] = known[hidden] + pencil.bottom
        change = self._modes.mapped(transfer(moved)) - outputs
        return self._relative(np.linalg.norm(change, axis=1), matrices, outputs)

    def bracket(self, function: SpectralFunction, top: tuple[float, float]) -> Bracket:
        """Bracket the maximum, given a range that holds the largest eigenvalue."""
        pairs = self._pairs
        modes = self._modes
        values = function(modes.eigenvalues)
        if not self._space.width:
            return Bracket(float(values.max()), float(values.max()))
        # An eigenvalue lies within the radius of each Ritz value, wherever exactly.
        nearby = pairs.values + np.outer([-1, -0.5, 0.5, 1], pairs.radii)
        around = function(self._ritz.eigenvalues_at(nearby.clip(max=1).ravel())).reshape(4, -1)
        least = np.where(modes.exact, values, np.minimum(values, around.min(axis=0)))
        samples = self._samples(EXACT)
        highest = function(np.geomspace(*top, _TOP_SAMPLES))
        rest = function(samples[samples < top[1]]).max(initial=0)
        return Bracket(
            float(max(least.max(), highest.min())), float(max(values.max(), rest, highest.max()))
        )
