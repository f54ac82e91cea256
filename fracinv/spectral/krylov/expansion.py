"""Grows a Krylov space until a transfer function is resolved.

On the way it may take finer steps, or resolvents at the function's poles. `ErrorBounds` tells when.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fracinv.arrays import Floats
from fracinv.linalg.factors import Factors
from fracinv.linalg.refinement import CONTRAST_CURE, EPSILON
from fracinv.machine import one_blas_thread
from fracinv.progress import report
from fracinv.spectral.krylov.bounds import DEFECT_GAIN, HEADROOM, ErrorBounds
from fracinv.spectral.krylov.lanczos import KrylovSpace
from fracinv.spectral.krylov.poles import KeptPoles, Poles, rough_plain_size
from fracinv.spectral.krylov.ritz import SOLVE_GAIN, RitzModes
from fracinv.spectral.protocol import Answer, Bracket, Expansion, Modes, SpectralFunction

# Rounding below this level draws no warning, whatever the tolerance.
_NOTICEABLE = 1e-8
# No bound can tell anything before this many steps.
_FIRST_STEPS = 3
# Poles are looked for once this many vectors and steps leave the error this far above its goal.
_SLOW_VECTORS = 200
_SLOW_STEPS = 50
_SLOW_EXCESS = 30
# Up to this size, they wait until the space has this many times the vectors that it should need.
_PATIENT_SIZE = 1500
_PATIENCE = 2.0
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
        self._looks_closely = False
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
        del old, self.ritz
        self.grown(size)

    def expect_narrow_features(self) -> None:
        self._looks_closely = True

    @property
    def _bounds(self) -> ErrorBounds:
        return ErrorBounds(self.ritz, closely=self._looks_closely)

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
            self.ritz = RitzModes(space, self._n_fields)
        return self.ritz.modes

    def _answer(
        self, transfer: SpectralFunction, matrices: Floats, outputs: Floats, tolerance: float
    ) -> Answer:
        """Return outputs that meet the bound, unless rounding has spoilt them."""
        pencil = self._space.pencil
        shift = self._space.shift
        known = self.ritz.modes.eigenvalues
        lowest = known[known > 0].min(initial=pencil.bottom)
        if SOLVE_GAIN * EPSILON * max(pencil.top / shift, shift / lowest) < tolerance:
            return Answer(self.ritz.modes, outputs)
        with np.errstate(all="ignore"):
            error = self._bounds.rounding_error(transfer, matrices, outputs)
        if error <= max(tolerance, _NOTICEABLE):
            return Answer(self.ritz.modes, outputs)
        doubt = (
            "The fields lie in modes whose eigenvalues are too many decades apart for the Krylov "
            f"basis, so rounding may cause a relative error of {error:.0e}. Use EigenBasis. "
            f"Otherwise: {CONTRAST_CURE}"
        )
        return Answer(self.ritz.modes, outputs, False, (doubt,))

    def resolve(self, transfer: SpectralFunction, tolerance: float | None = None) -> Answer:
        tolerance = tolerance or self._tolerance
        poles: Poles | None = None
        while True:
            matrices = transfer(self.ritz.modes.eigenvalues)
            outputs = self.ritz.modes.mapped(matrices)
            with np.errstate(all="ignore"), one_blas_thread:
                error = self._bounds.error(transfer, matrices, outputs)
                of_steps = self._bounds.error_of_steps(transfer, matrices, outputs)
            if of_steps > _SHARE_OF_STEPS * tolerance:
                if self._refine_steps(_AIM_OF_STEPS * tolerance / of_steps):
                    continue
                if error <= max(tolerance, of_steps):
                    return Answer(
                        self.ritz.modes, outputs, False, (_rough_solves(error + of_steps),)
                    )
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
            if hopeless or error <= DEFECT_GAIN * self._space.defect or not self._can_grow():
                doubt = self._shortfall(error, tolerance, poles)
                return Answer(self.ritz.modes, outputs, False, (doubt,))
            self.grown(self._space.size * (1 + self._stride(error / tolerance)))

    def previewed(self, transfer: SpectralFunction, tolerance: float, most: int) -> Modes:
        while self._space.size < most and self._can_grow():
            modes = self.ritz.modes
            matrices = transfer(modes.eigenvalues)
            with np.errstate(all="ignore"), one_blas_thread:
                error = self._bounds.error(transfer, matrices, modes.mapped(matrices))
            if error <= tolerance:
                break
            self.grown(self._space.size * (1 + self._stride(error / tolerance)))
        return self.ritz.modes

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
        low = self.ritz.open_from()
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

    def _repays(self, poles: Poles, tolerance: float) -> bool:
        """Tell whether the poles fit in the budget, and cost less than the steps still to come."""
        space = self._space
        if not poles.places or space.factors.rounding > _POLE_ROUNDING:
            return False
        if self._factored is None:
            return False
        if space.rows.count + poles.blocks * space.width > self._budgets[0]:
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

    def maximum(self, function: SpectralFunction) -> Bracket:
        space = self._space
        pencil = space.pencil
        bracket = self._bounds.bracket(function, (pencil.top, HEADROOM * pencil.top))
        affordable = min(_BRACKET_VECTORS, _BRACKET_ENTRIES / pencil.size)
        # The largest eigenvalue and more vectors sharpen the bracket.
        while bracket.value is None and pencil.size <= _BRACKET_UNKNOWNS:
            bracket = self._bounds.bracket(
                function, (pencil.largest, _LARGEST_MARGIN * pencil.largest)
            )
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
