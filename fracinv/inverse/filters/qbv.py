"""The quasi-boundary value equations of each mode.

With shifts s₁ and s₂, the limit of the alternating iteration solves

    (S(T₁) + s₁) a + Q(T₁) f = g₁,      S(T₂) a + (Q(T₂) + s₂) f = g₂.
"""

from dataclasses import dataclass

import numpy as np

from fracinv.arrays import Floats, Mask, as_positive
from fracinv.errors import FracinvError
from fracinv.forward.model import ForwardModel
from fracinv.series import LATE, profile_values

# A mode's inverse is near a pole when it exceeds 1/μ by this factor.
POLE = 10.0
# A determinant below this share of its terms is zero, but for the error of the responses.
_SINGULAR = 1e-11
# A profile below this share of its largest value, among so many samples, is zero.
_VANISHING = 1e-12
_PROFILE_SAMPLES = 34


def a_priori_mu(delta: float, p: float, constant: float = 1) -> float:
    """Return the paper's choice ``constant * delta ** (1 / (p + 1))``.

    Parameters
    ----------
    delta : float
        The L2 size of the noise.
    p : float
        The smoothness, with ``0 < p <= 1``: both fields lie in the domain of Aᵖ.
    constant : float
        The theory leaves it open.
    """
    if as_positive(p, "p") > 1:
        raise FracinvError(f"p must be at most 1, not {p:g}; for smoother fields take p = 1.")
    return float(as_positive(constant, "constant") * as_positive(delta, "delta") ** (1 / (p + 1)))


def shift_signs(model: ForwardModel, times: Floats) -> Floats:
    """Return the signs that S(T₁) and Q(T₂) have in the high modes, which the shifts must share."""
    last = 1.0
    if model.source_profile is not None:
        end = min(times[-1], LATE)
        values = profile_values(model.source_profile, end * np.linspace(0.01, 1, _PROFILE_SAMPLES))
        last = values[-1]
        if abs(last) <= _VANISHING * np.abs(values).max():
            raise FracinvError(
                f"source_profile is zero at the last time, t = {times[-1]:g}, so the alternating "
                "method cannot see the source; take another time, or use BayesianSolver."
            )
    return np.array([model.memory.high_mode_sign(times[0]), np.sign(last)])


@dataclass(frozen=True)
class ShiftedEquations:
    """The matrices ``[[a, b], [c, d]]`` of all modes. Shifts may carry leading axes."""

    a: Floats
    b: Floats
    c: Floats
    d: Floats
    shifts: Floats

    @classmethod
    def of(cls, design: Floats, shifts: Floats) -> "ShiftedEquations":
        (a, b), (c, d) = design.transpose(1, 2, 0)
        return cls(a + shifts[0], b, c, d + shifts[1], shifts)

    @property
    def determinant(self) -> Floats:
        """The determinant, kept off exact zero so that a singular mode shows as a huge gain."""
        value = self.a * self.d - self.b * self.c
        return np.where(value == 0, 1e-17 * np.abs(self.b * self.c) + 1e-150, value)

    @property
    def singular(self) -> Mask:
        terms = (np.abs(self.a) + abs(self.shifts[0])) * np.abs(self.d) + np.abs(self.b * self.c)
        return np.asarray(np.abs(self.determinant) <= _SINGULAR * terms)

    @property
    def factor(self) -> Floats:
        """The factor ρ by which one sweep multiplies the error."""
        diagonal = self.a * self.d
        return np.asarray(self.b * self.c / np.where(diagonal == 0, 1e-150, diagonal))

    def limit(self, values: Floats) -> Floats:
        """Solve for ``(2, mode)`` right-hand sides."""
        first, second = values
        solution = [self.d * first - self.b * second, self.a * second - self.c * first]
        return np.array(solution) / self.determinant

    def inverse(self) -> Floats:
        """Return the ``(mode, 2, 2)`` inverses."""
        adjugate = np.array([[self.d, -self.b], [-self.c, self.a]])
        return np.asarray((adjugate / self.determinant).transpose(2, 0, 1))

    def gain(self, first: Floats | float = 1.0, second: Floats | float = 1.0) -> Floats:
        """Return the norm of each inverse, with its rows multiplied by two weights."""
        a = first * self.d
        b = -first * self.b
        c = -second * self.c
        d = second * self.a
        return np.asarray(
            (np.hypot(a + d, b - c) + np.hypot(a - d, b + c)) / np.abs(2 * self.determinant)
        )

    def pole_gain(self) -> Floats:
        """Return the gain in units of 1/μ, where each field has its own μ."""
        return self.gain(*np.abs(self.shifts))

    def sweep(self, values: Floats, source: Floats) -> tuple[Floats, Floats]:
        """Return aᵏ and fᵏ⁺¹ from fᵏ."""
        initial = (values[0] - self.b * source) / self.a
        return initial, (values[1] - self.c * initial) / self.d

    def after(self, sweeps: int) -> Floats:
        """Return the ``(mode, 2, 3)`` matrices that take g₁, g₂ and f⁰ to aᵏ and fᵏ."""
        values = np.eye(3)[:2, :, None]
        factor = self.factor
        power = np.ones_like(factor)
        series = np.zeros_like(factor)
        for bit in f"{sweeps:b}":  # ρᵏ and 1 + ρ + ... + ρᵏ⁻¹, without dividing by 1 - ρ
            series = series * (1 + power)
            power = power**2
            if bit == "1":
                series = series + power
                power = power * factor
        source = series * self.sweep(values, np.zeros(1))[1] + power * np.eye(3)[2, :, None]
        return np.array([self.sweep(values, source)[0], source]).transpose(2, 0, 1)

    def subset(self, modes: Mask) -> "ShiftedEquations":
        return ShiftedEquations(
            self.a[modes], self.b[modes], self.c[modes], self.d[modes], self.shifts
        )
