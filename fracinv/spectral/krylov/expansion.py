"""Grows a Krylov space until a transfer function is resolved.

The test is a bound, not a comparison of successive answers, so a stall cannot pass it. With Ritz
values θⱼ, residuals rⱼ and coefficients cⱼ, the error of F(B) in a true mode θ is at most the norm
of ``Σⱼ rⱼ (F(θⱼ) - F(θ)) cⱼ / (θⱼ - θ)``. It is sampled wherever the spectrum may lie.

Steps that err by ε add a residual of that size to every pair, and so the error
``ε ‖(F(θⱼ) - F(θ)) cⱼ / (θⱼ - θ)‖``. Where that is too much, the space is made anew with finer
steps.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fracinv.arrays import Floats, Mask, chunks
from fracinv.linalg.factors import Factors
from fracinv.linalg.refinement import CONTRAST_CURE, EPSILON
from fracinv.machine import one_blas_thread
from fracinv.progress import report
from fracinv.spectral.krylov.lanczos import KrylovSpace, RitzPairs
from fracinv.spectral.krylov.poles import KeptPoles, Poles, rough_plain_size
from fracinv.spectral.protocol import Answer, Bracket, Expansion, Modes, SpectralFunction

# Relative residuals below which a Ritz pair is an eigenpair, and below which it is one to rounding.
_EXACT = 1e-6
_FINAL = 1e-10
# Below this one it mixes only with its neighbours, among which so many gaps are tried.
_NEARLY = 0.01
_GAPS_TRIED = 4
# A function falls about as fast as θ if, over this factor on λ, it does so with this power.
_FAR_BEYOND = 10.0
_SLOWEST_FALL = 0.75
# A count of modes by random probes strays by up to this many of its standard deviations.
_CHANCE_DEVIATIONS = 4.0
# The largest eigenvalue exceeds the largest diagonal quotient by less than this factor.
_HEADROOM = 8.0
# A defect in the recurrence shows in the answer at most about this many times larger.
_DEFECT_GAIN = 10.0
# The error of a Ritz value is at most about this many times that of a solve.
_SOLVE_GAIN = 10.0
# Ritz values below this are rounding, and stand for eigenvalues beyond all that matters.
_LEAST_VALUE = 1e-17
# Rounding below this level draws no warning, whatever the tolerance.
_NOTICEABLE = 1e-8
# Below this share of the shift, eigenvalues crowd at θ = 1 and are judged by their distance to it.
_CROWDED = 0.01
# No bound can tell anything before this many steps.
_FIRST_STEPS = 3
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
# Poles are looked for once this many vectors and steps leave the error this far above its goal.
_SLOW_VECTORS = 200
_SLOW_STEPS = 50
_SLOW_EXCESS = 30
# Up to this size, they wait until the space has this many times the vectors that it should need.
_PATIENT_SIZE = 1500
_PATIENCE = 2.0
# The fit starts a little below the first Ritz value that is not settled.
_FIT_MARGIN = 0.9
# A slow space must grow by at least this factor to converge.
_LEAST_GROWTH = 1.5
# A few lone poles, as low orders have, are left to plain steps unless they cost this many vectors.
_LONE_POLE_SIZE = 1000
# Resolvents cost a few digits, which a tighter tolerance than this cannot spare.
_POLE_TOLERANCE = 1e-8
# One step of refinement squares a resolvent's error, so the plain factors must be this good.
_POLE_ROUNDING = 1e-4
# Between checks the space grows by a share within these limits, and by at least the third number
# while the error is more than a thousand times too large.
_STRIDES = (0.04, 0.25)
_FAR_STRIDE = 0.12
_NEAR = 1e3
# A bracket is sharpened only up to these unknowns, vectors and their product, while it is cheap.
_BRACKET_UNKNOWNS = 50_000
_BRACKET_VECTORS = 500
_BRACKET_ENTRIES = 4e6
_BRACKET_GROWTH = 1.4
# The estimate of the largest eigenvalue is low by less than this factor.
_LARGEST_MARGIN = 1.03
_TOP_SAMPLES = 8
# Inexact steps may take this share of a tolerance. Finer ones aim at the second share.
_SHARE_OF_STEPS = 0.5
_AIM_OF_STEPS = 0.1


class KrylovExpansion(Expansion):
    """The first `n_fields` start vectors are the inputs, and the rest are probes.

    Given a keeper of `poles`, it may take in resolvents at those of a function. They need a
    factorisation in double precision; if the space has none, `factored` may make one. The budget
    `most` is a number of vectors in double precision, and one in single.
    """

    def __init__(
        self,
        space: KrylovSpace,
        n_fields: int,
        tolerance: float,
        most: tuple[int, int],
        *,
        poles: KeptPoles | None,
        factored: Callable[[], Factors] | None = None,
    ) -> None:
        self._space = space
        self._n_fields = n_fields
        self._kept_poles = poles
        self._factored = factored
        self._tolerance = tolerance
        self._budgets = most
        self._rungs_per_decade = _RUNGS_PER_DECADE
        self.grown(_FIRST_STEPS * space.width)

    def _renew(self, factors: Factors, accuracy: float) -> None:
        """Grow the same space again, with finer steps."""
        old = self._space
        start = old.start_fields()
        self._space = KrylovSpace(
            factors, start, sketched=old.sketch is not None, accuracy=accuracy
        )
        size = old.size
        # This frees the old vectors before the new ones are made.
        del old, self._modes
        self.grown(size)

    def expect_narrow_features(self) -> None:
        self._rungs_per_decade = _CLOSE_RUNGS_PER_DECADE

    @property
    def _most(self) -> int:
        return self._budgets[bool(self._space.rounding)]

    def _can_grow(self) -> bool:
        return self._space.width > 0 and self._space.rows.count + self._space.width <= self._most

    def grown(self, size: float) -> Modes:
        """Grow to at least `size` vectors, if the budget allows, and return the modes."""
        space = self._space
        with one_blas_thread:
            while space.width and (not space.size or (space.size < size and self._can_grow())):
                space.step()
                report("growing the Krylov space", space.size)
            pairs = space.ritz_pairs()
        self._pairs = pairs
        start = space.start @ pairs.vectors[: space.start.shape[1]]
        exact = pairs.radii <= _EXACT * self._scales()
        self._modes = Modes(
            self._eigenvalues(pairs.values),
            start[: self._n_fields],
            exact,
            partial(_synthesize, space, pairs),
            partial(_count_noise, space, pairs, start[self._n_fields :], exact),
        )
        return self._modes

    def smooth_fields(self, coefficients: Floats) -> Floats:
        """Synthesize with ``B y / θ`` in the place of each Ritz vector y, which costs no solve.

        The error bound weighs the nodes by their mass. Where that is tiny, or where a field is, the
        little that a Ritz vector keeps of rough inputs would show. B removes it.
        """
        pairs = self._pairs
        beyond = (coefficients / pairs.values.clip(_LEAST_VALUE)) @ pairs.residuals.T
        with one_blas_thread:
            return self._space.fields(np.hstack([coefficients @ pairs.vectors.T, beyond]))

    def filtered(self, deviations: SpectralFunction, inputs: slice = slice(None)) -> Floats:
        """Multiply rough inputs by ``(mode, input or 1)`` factors, and return their fields."""
        modes = self._modes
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
        values = self._pairs.values
        if not self._space.width:
            return len(values)
        counts = np.arange(1, len(values) + 1)
        modes_held = np.cumsum((self._modes.coefficients**2).mean(axis=0))
        allowed = counts + _CHANCE_DEVIATIONS * np.sqrt(2 * counts / self._n_fields)
        is_found = (self._pairs.radii <= _NEARLY * self._scales()) & (modes_held <= allowed)
        count = int(np.argmin(is_found))
        if not count:
            return 0
        first = max(count - _GAPS_TRIED, 0)
        return first + 1 + int(np.argmax(-np.diff(values[first : count + 1])))

    def _scales(self) -> Floats:
        """Return the size against which an error in each Ritz value θ counts."""
        values = self._pairs.values
        distances = np.maximum(1 - values, self._space.pencil.bottom / self._space.shift)
        return np.asarray(values * np.minimum(distances / _CROWDED, 1))

    def _eigenvalues(self, values: Floats) -> Floats:
        """Return ``λ = σ / θ - σ``. What rounding hides is zero only if a part is insulated."""
        space = self._space
        pencil = space.pencil
        eigenvalues = space.shift / values.clip(_LEAST_VALUE) - space.shift
        rounding = _SOLVE_GAIN * max(space.factors.error, space.rounding) * space.shift
        if eigenvalues.min() > rounding:
            return eigenvalues
        lowest = 0.0 if pencil.null_modes.shape[0] else min(pencil.bottom, rounding)
        return np.where(eigenvalues > rounding, eigenvalues, lowest)

    def _samples(self, settled: float) -> Floats:
        """Return eigenvalues that cover all the spectrum but the pairs that are settled."""
        pairs = self._pairs
        known = self._modes.eigenvalues
        pencil = self._space.pencil
        open_pairs = np.flatnonzero(pairs.radii > settled * self._scales())
        if not len(open_pairs) and not self._space.width:
            return np.empty(0)
        first = open_pairs[0] if len(open_pairs) else len(known)
        low = known[first - 1] if first else 0.0
        ends = np.concatenate([[low], known[first:]])
        between = ends[:-1] + np.outer(_BETWEEN, np.diff(ends))
        foot = _LADDER_FOOT * pencil.bottom
        head = _HEADROOM * pencil.top
        rungs = max(_FEWEST_RUNGS, int(self._rungs_per_decade * np.log10(head / foot)))
        ladder = np.geomspace(foot, head, rungs)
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
        # Near θ = 1 small gaps are real: they separate slow modes, and a Ritz value from zero.
        relative = _COINCIDENT * np.minimum((1 - pairs.values) / _CROWDED, 1)
        coincident = pairs.values * np.maximum(relative, _SOLVE_GAIN * EPSILON)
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

    def _error_of_steps(
        self, transfer: SpectralFunction, matrices: Floats, outputs: Floats
    ) -> float:
        """Bound the relative error that inexact steps cause in the worst output."""
        space = self._space
        if not space.step_error:
            return 0.0
        known = self._modes.eigenvalues
        samples = np.append((known[:-1] + known[1:]) / 2, _HEADROOM * space.pencil.top)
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

    def _rounding_error(
        self, transfer: SpectralFunction, matrices: Floats, outputs: Floats
    ) -> float:
        """Estimate the error from Ritz values that lie within rounding of 0 or of 1.

        They stand for eigenvalues many decades from the shift, which the bound takes as exact.
        """
        values = self._pairs.values
        known = self._modes.eigenvalues
        moved = self._eigenvalues(values.clip(_LEAST_VALUE) + EPSILON * values[0])
        pencil = self._space.pencil
        if pencil.bottom < _SOLVE_GAIN * self._space.factors.error * self._space.shift:
            hidden = known <= pencil.bottom
            moved[hidden] = known[hidden] + pencil.bottom
        change = self._modes.mapped(transfer(moved)) - outputs
        return self._relative(np.linalg.norm(change, axis=1), matrices, outputs)

    def _answer(
        self, transfer: SpectralFunction, matrices: Floats, outputs: Floats, tolerance: float
    ) -> Answer:
        """Return outputs that meet the bound, unless rounding has spoilt them."""
        pencil = self._space.pencil
        shift = self._space.shift
        known = self._modes.eigenvalues
        lowest = known[known > 0].min(initial=pencil.bottom)
        if _SOLVE_GAIN * EPSILON * max(pencil.top / shift, shift / lowest) < tolerance:
            return Answer(self._modes, outputs)
        with np.errstate(all="ignore"):
            error = self._rounding_error(transfer, matrices, outputs)
        if error <= max(tolerance, _NOTICEABLE):
            return Answer(self._modes, outputs)
        doubt = (
            "The fields lie in modes whose eigenvalues are too many decades apart for the Krylov "
            f"basis, so rounding may cause a relative error of {error:.0e}. Use EigenBasis. "
            f"Otherwise: {CONTRAST_CURE}"
        )
        return Answer(self._modes, outputs, False, (doubt,))

    def resolve(self, transfer: SpectralFunction, tolerance: float | None = None) -> Answer:
        tolerance = tolerance or self._tolerance
        poles: Poles | None = None
        while True:
            matrices = transfer(self._modes.eigenvalues)
            outputs = self._modes.mapped(matrices)
            with np.errstate(all="ignore"), one_blas_thread:
                error = self._error(transfer, matrices, outputs)
                of_steps = self._error_of_steps(transfer, matrices, outputs)
            if of_steps > _SHARE_OF_STEPS * tolerance:
                if self._refine_steps(_AIM_OF_STEPS * tolerance / of_steps):
                    continue
                if error <= max(tolerance, of_steps):
                    return Answer(self._modes, outputs, False, (_rough_solves(error + of_steps),))
            error += of_steps
            if error <= tolerance:
                return self._answer(transfer, matrices, outputs, tolerance)
            if poles is None and self._is_slow(error / tolerance):
                poles = self._poles_of(transfer, tolerance)
            if poles is not None and self._repays(poles, tolerance):
                self._add_poles(poles)
                poles = replace(poles, places=())
                continue
            hopeless = poles is not None and error > 1 and poles.beyond(self._most)
            if hopeless or error <= _DEFECT_GAIN * self._space.defect or not self._can_grow():
                doubt = self._shortfall(error, tolerance, poles)
                return Answer(self._modes, outputs, False, (doubt,))
            self.grown(self._space.size * (1 + self._stride(error / tolerance)))

    def _refine_steps(self, factor: float) -> bool:
        """Make the steps' error smaller by a factor, and tell whether that could be done."""
        factors = self._space.factors
        error = self._space.step_error
        if factors.iteration is None or self._space.accuracy > factors.iteration.least_accuracy:
            self._renew(factors, factor * min(error, self._space.accuracy))
        elif self._factored is not None:
            self._renew(self._factored(), 0.0)
        else:
            return False
        return True

    def _poles_of(self, transfer: SpectralFunction, tolerance: float) -> Poles | None:
        """A fit takes seconds, so it waits while a few more plain steps may do."""
        if self._kept_poles is None:
            return None
        if (known := self._kept_poles.known(transfer, tolerance)) is not None:
            return known
        low = self._open_from()
        expected = _PATIENCE * rough_plain_size(transfer, self._space.pencil, low)
        if self._space.size < expected <= min(_PATIENT_SIZE, self._most):
            return None
        return self._kept_poles.fitted(transfer, low, tolerance, self._space.shift)

    def _add_poles(self, poles: Poles) -> None:
        """Resolvents cost digits, so they need exact steps."""
        if self._space.factors.iteration is not None:
            assert self._factored is not None
            self._renew(self._factored(), 0.0)
        elif self._space.step_error:
            self._renew(self._space.factors, 0.0)
        assert self._kept_poles is not None
        self._space.add_poles(poles.places, self._kept_poles.resolvents, self._most)
        self.grown(0)

    def _is_slow(self, excess: float) -> bool:
        many = max(_SLOW_VECTORS, _SLOW_STEPS * self._space.width)
        return self._space.size >= many and excess > _SLOW_EXCESS

    def _stride(self, excess: float) -> float:
        """A check costs size³ and a step costs unknowns × size, so space the checks to match."""
        balanced = 2 * np.sqrt(self._space.size / self._space.pencil.size)
        stride = float(np.clip(balanced, *_STRIDES))
        return stride if excess < _NEAR else max(stride, _FAR_STRIDE)

    def _open_from(self) -> float:
        """Return an eigenvalue below which all pairs are settled."""
        first = np.argmax(self._pairs.radii > _FINAL * self._scales())
        return float(max(_FIT_MARGIN * self._modes.eigenvalues[first], self._space.pencil.bottom))

    def _repays(self, poles: Poles, tolerance: float) -> bool:
        """Tell whether the poles fit in the budget, and cost less than the steps still to come."""
        space = self._space
        if not poles.places or space.factors.rounding > _POLE_ROUNDING:
            return False
        if space.factors.iteration is not None and self._factored is None:
            return False
        if space.rows.count + poles.blocks * space.width > self._most:
            return False
        size = min(max(poles.plain_size, _LEAST_GROWTH * space.size), space.pencil.size)
        if size > self._most:
            return True
        if tolerance < _POLE_TOLERANCE or not (poles.band or poles.plain_size > _LONE_POLE_SIZE):
            return False
        return poles.cheaper_than_steps(space.size, size, space.width)

    def _shortfall(self, error: float, tolerance: float, poles: Poles | None) -> str:
        cause = "Too many modes still oscillate"
        if poles is None or not poles.plain_size:
            cause = "The solution varies over more modes than the budget resolves"
        reached = f"{error:.1e}" if error < 1 else f"{error:.1e}, so it may be wholly wrong"
        return (
            f"The Krylov basis did not converge: it stopped at {self._space.size} of at most "
            f"{self._most} vectors with an estimated relative error of {reached} (tolerance "
            f"{tolerance:g}). {cause}. Use later times, a larger mu, a "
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
        highest = function(np.geomspace(*top, _TOP_SAMPLES))
        rest = function(samples[samples < top[1]]).max(initial=0)
        return Bracket(
            float(max(least.max(), highest.min())), float(max(values.max(), rest, highest.max()))
        )

    def maximum(self, function: SpectralFunction) -> Bracket:
        space = self._space
        pencil = space.pencil
        bracket = self._bracket(function, (pencil.top, _HEADROOM * pencil.top))
        affordable = min(_BRACKET_VECTORS, _BRACKET_ENTRIES / pencil.size)
        # The largest eigenvalue and more vectors sharpen the bracket.
        while bracket.value is None and pencil.size <= _BRACKET_UNKNOWNS:
            bracket = self._bracket(function, (pencil.largest, _LARGEST_MARGIN * pencil.largest))
            if bracket.value is not None or space.size >= affordable or not self._can_grow():
                break
            self.grown(_BRACKET_GROWTH * space.size)
        return bracket


def _rough_solves(error: float) -> str:
    return (
        "The Krylov basis did not converge: its iterative solves cannot be made accurate enough, "
        f"and may cause a relative error of {error:.0e}. Use a larger tol, or "
        'KrylovBasis(space, solver="direct").'
    )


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
