"""The operator in time, which alone decides how a mode answers to each field."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from fracinv.arrays import Floats
from fracinv.errors import FracinvError, warn
from fracinv.forward.contour import Contour, band_of, bands_of
from fracinv.forward.convolution import Convolution
from fracinv.forward.kernels import Kernel, fitted_kernel, power_weights, rates_for
from fracinv.forward.mittag_leffler import as_order, decay
from fracinv.forward.piecewise import Piecewise
from fracinv.forward.symbols import Symbol

# Above this response to the initial value, 1 - S would lose more than half a digit.
CANCELS_FROM = 0.7
# Near α = 2 nothing decays. This floor on the damping keeps the oscillating band finite.
_LEAST_DAMPING = 0.02
# The rates among which that of an eigenvalue is sought. None is 1, where formulas like to be 0/0.
_LOG_RATES = np.arange(-90.05, 90, 0.1)
# So many of those steps lie between the samples that identify a symbol.
_SAMPLE_STRIDE = 10
# A symbol that tends to s² from below has a slope that is still this much steeper.
_OVERSHOOT = 1e-3
# A sum below this share of its terms has no sign.
_SIGNLESS = 1e-12
# A symbol's damping shows between these s, and its value at zero between the next.
_FREQUENCIES = np.geomspace(1e-20, 1e20, 41)
_NEAR_ZERO = np.array([1e-101, 1e-100])


class Memory(ABC):
    """An operator in time, which goes wherever `alpha` does. A subclass defines `symbol`.

    A mode with the eigenvalue λ is ``S a + T b + Q f``, for initial value, velocity and source.
    With the symbol φ, and its part φ₂ from orders above 1, these have the Laplace transforms

        ``φ / (s (φ + λ))``,  ``φ₂ / (s² (φ + λ))``  and  ``1 / (s (φ + λ))``.

    Responses have the shape ``(mode, time)``. A symbol is refused where they cannot be established.
    """

    # A class may say of its own symbol that it is analytic, with one pair of roots at most.
    _is_proven: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls._is_proven and "symbol" in vars(cls) and "_is_proven" not in vars(cls):
            raise FracinvError(
                f"{cls.__name__} redefines symbol, which {cls.__bases__[0].__name__} would ignore "
                "in places; derive it from Memory itself."
            )

    @abstractmethod
    def symbol(self, s: Any) -> Any:
        """Return φ at an array of complex s. It is ``s**alpha`` for one Caputo derivative.

        It must be positive for positive s, analytic off the negative real axis, and grow like a
        power of s of at most 2.
        """

    def velocity_symbol(self, s: Any) -> Any:
        """Return φ₂, the part of the symbol that comes from orders above 1.

        Only an initial velocity needs it. It is found without help if all orders lie above 1, or
        if φ is ``c s + q s**alpha``. Otherwise a subclass defines it, since φ does not decide it.
        """
        symbol = self._checked
        friction = symbol.friction()
        if friction is None:
            raise FracinvError(
                "An initial velocity acts through the orders above 1 alone, and the values of "
                f"{symbol.name} do not tell which part those are; define velocity_symbol(self, s) "
                "as that part, or use MultiTerm."
            )
        return symbol(s) - friction * s

    def __repr__(self) -> str:
        own = [f"{name}={value!r:.40}" for name, value in vars(self).items() if name[0] != "_"]
        return f"{type(self).__name__}({', '.join(own)})"

    def __getstate__(self) -> object:
        """Leave the contours behind, which are larger than all else and quickly made again."""
        state = super().__getstate__()
        if isinstance(state, dict):
            return {name: value for name, value in state.items() if name != "_contours"}
        return state

    @property
    def leading_order(self) -> float:
        """The highest order of a derivative."""
        exponent = self._checked.exponent()
        return 2.0 if 2 < exponent < 2 + _OVERSHOOT else exponent

    @property
    def oscillates(self) -> bool:
        """Whether the equation is a wave equation, with an initial velocity."""
        return self.leading_order > 1

    @property
    def relaxes(self) -> bool:
        """Whether S is known to fall strictly in time, for every mode."""
        return self._is_proven and not self.oscillates

    def require_velocity(self) -> None:
        if not self.oscillates:
            raise FracinvError(
                f"An equation of order alpha = {self.leading_order:g} has no initial velocity; "
                "leave the velocity out, or take alpha > 1."
            )
        self._checked_upper(np.array([1 + 1j]))

    def require_settling(self) -> None:
        """Refuse a memory under which the solution does not tend to that of ``A u = f``."""
        values = self._checked.unchecked(np.asarray(1j * _FREQUENCIES))
        if (np.abs(values.imag) <= _SIGNLESS * np.abs(values)).all():
            raise FracinvError(
                "At the order 2 nothing is damped, so there is no steady state; give a finite "
                "time in place of inf, or add friction, as in MultiTerm({2: 1, 1: friction})."
            )
        if self._checked.exponent(_NEAR_ZERO) == 0:
            raise FracinvError(
                f"The symbol of {self!r} does not vanish at s = 0, so the final state is not the "
                "steady one; give a finite time in place of inf."
            )

    def simplified(self) -> Memory:
        """Return the same operator as a `Caputo` if it is one term, and otherwise itself."""
        return self

    def with_leading_order(self, order: float) -> Memory | None:
        """Return the memory with another leading order, if there is such a one."""
        return None

    @property
    def _checked(self) -> Symbol:
        return Symbol(self.symbol, f"{type(self).__name__}.symbol")

    def checked_symbol(self, s: Floats) -> Floats:
        """Return `symbol`, unless it is not finite or lets the modes grow."""
        values = self._checked(s)
        self._checked.require_stable(s, values)
        return values

    @property
    def _checked_upper(self) -> Symbol:
        return Symbol(self.velocity_symbol, f"{type(self).__name__}.velocity_symbol")

    @cached_property
    def _contours(self) -> dict[int, tuple[Memory, Contour, list[str]]]:
        return {}

    def _new_contour(self, band: int) -> Contour:
        return Contour(self._checked, band)

    def _contour(self, band: int) -> Contour:
        """Return a kept contour, unless a user's object has been copied or changed since."""
        kept = self._contours.get(band)
        if kept is None or not (self._is_proven or (kept[0] is self and kept[1].is_current())):
            contour = self._new_contour(band)
            kept = (self, contour, [] if self._is_proven else contour.verify())
            self._contours[band] = kept
        warn(kept[2])
        return kept[1]

    def contour_at(self, time: float) -> Contour:
        """Return the contour that serves a positive time."""
        return self._contour(int(band_of(time)))

    def _inverted(
        self, eigenvalues: Floats, times: Floats, count: int, factors: Callable[..., list[Floats]]
    ) -> Floats:
        """Return the ``(factor, mode, time)`` inverse transforms of ``factor / (φ + λ)``.

        `factors` gives `count` of them from s and φ. The result is zero at t = 0.
        """

        def numerators(moments: Floats, s: Floats, symbols: Floats) -> Floats:
            growth = np.exp(np.outer(s, moments))
            return np.hstack([factor[:, None] * growth for factor in factors(s, symbols)])

        values = np.zeros((count, len(times), len(eigenvalues)))
        for band, rows in bands_of(times):
            integrand = partial(numerators, times[rows])
            integrals = self._contour(band).integrals(eigenvalues, integrand, times[rows].min())
            values[:, rows] = integrals.reshape(count, len(rows), len(eigenvalues))
        return values.transpose(0, 2, 1)

    def initial_and_source(self, eigenvalues: Floats, times: Floats) -> tuple[Floats, Floats]:
        """Return S, and Q for a source that is constant in time."""
        initial, source = self._inverted(eigenvalues, times, 2, lambda s, phi: [phi / s, 1 / s])
        initial[:, times == 0] = 1
        return initial, source

    def velocity(self, eigenvalues: Floats, times: Floats) -> Floats:
        """Return T."""
        upper = self._checked_upper
        if not self._is_proven and type(self).velocity_symbol is not Memory.velocity_symbol:
            for band, _ in bands_of(times):
                warn(self._contour(band).verify(upper))
        return np.asarray(self._inverted(eigenvalues, times, 1, lambda s, _: [upper(s) / s**2])[0])

    def convolution(self, history: Piecewise, times: Floats) -> Callable[[Floats], Floats]:
        """Return the ``(mode, time, function)`` response to sources that follow a history.

        The result is a function of the eigenvalues, and must pickle.
        """
        return Convolution(self.contour_at, history, times)

    def eigenvalue_at(self, time: float) -> float:
        """Return ``φ(1 / time)``, the eigenvalue of the mode that changes within that time."""
        # Just off the axis, no formula is 0/0.
        return float(np.abs(self._checked(np.array([(1 + 1e-6j) / time]))[0]))

    def time_of(self, eigenvalue: float) -> float:
        """Return the inverse of `eigenvalue_at`, to about three digits."""
        values = np.nan_to_num(self._checked.unchecked(np.exp(_LOG_RATES)).real)
        return float(np.exp(-np.interp(eigenvalue, np.maximum.accumulate(values), _LOG_RATES)))

    def oscillation_edge(self, time: float, decay_exponent: float) -> float:
        """Return the eigenvalue whose oscillation has decayed by ``exp(-decay_exponent)``."""
        of_roots = self.contour_at(time).curve.last_alive(decay_exponent / time, _LEAST_DAMPING)
        return max(of_roots, self.eigenvalue_at(time / decay_exponent))

    def high_mode_sign(self, time: float) -> float:
        """Return the sign of S for large λ, where λ S tends to the inverse transform of φ / s."""
        nodes = self.contour_at(time).nodes[0]
        terms = nodes.weights * nodes.symbols / nodes.places * np.exp(nodes.places * time)
        return -1.0 if terms.sum().imag < -_SIGNLESS * np.abs(terms).sum() else 1.0

    def quadrature_weights(self, step: float, count: int) -> Floats:
        """Return the first weights of the convolution quadrature with BDF2."""
        return self._checked.quadrature_weights(step, count)

    def exponential_sum(self, grid: Floats) -> Kernel | None:
        """Return the kernel for the steps of a grid, unless no sum of exponentials meets it."""
        return fitted_kernel(self._checked, self.leading_order, grid)

    def above_first_order(self) -> Memory:
        """Return the memory of φ₂, which is the object itself if that is known to be all of it."""
        return self if self._is_proven else _Upper(self)

    def typical_on(self, grid: Floats) -> Memory:
        """Return a memory that does not vary in time, and has about the same scales on a grid."""
        return self

    def history_times(self, times: Floats) -> Floats:
        """Return the times for which `convolution` needs its history, to answer at these."""
        return times

    def telling_values(self) -> Floats:
        """Return values of the symbol, and of a user's φ₂, that tell one memory from another."""
        s = np.exp(_LOG_RATES[::_SAMPLE_STRIDE] / 2 + 1j)
        functions = [self.symbol]
        if type(self).velocity_symbol is not Memory.velocity_symbol:
            functions.append(self.velocity_symbol)
        return np.array([Symbol(function, repr(self)).unchecked(s) for function in functions])


@dataclass(frozen=True)
class _Upper(Memory):
    whole: Memory

    def symbol(self, s: Any) -> Any:
        return self.whole.velocity_symbol(s)


@dataclass(frozen=True)
class Caputo(Memory):
    """One Caputo derivative times q. With ``x = λ tᵅ / q`` and the Mittag-Leffler function E,

    ``S = E_{α,1}(-x)``, ``T = t E_{α,2}(-x)`` and ``Q = tᵅ E_{α,α+1}(-x) / q``.
    """

    alpha: float
    coefficient: float = 1.0

    _is_proven = True

    def symbol(self, s: Any) -> Any:
        return self.coefficient * s**self.alpha

    def velocity_symbol(self, s: Any) -> Any:
        return self.symbol(s)

    @property
    def leading_order(self) -> float:
        return self.alpha

    def with_leading_order(self, order: float) -> Caputo:
        return Caputo(as_order(order), self.coefficient)

    def initial_and_source(self, eigenvalues: Floats, times: Floats) -> tuple[Floats, Floats]:
        powers = times**self.alpha / self.coefficient
        x = np.outer(eigenvalues, powers)
        initial = decay(x.ravel(), self.alpha, 1.0, tabulated=True).reshape(x.shape)
        # Q = (1 - S) / λ spares a second evaluation wherever the difference does not cancel.
        cancels = initial > CANCELS_FROM
        source = np.divide(1 - initial, x, out=np.zeros_like(x), where=~cancels)
        source[cancels] = decay(x[cancels], self.alpha, self.alpha + 1)
        return initial, powers * source

    def velocity(self, eigenvalues: Floats, times: Floats) -> Floats:
        x = np.outer(eigenvalues, times**self.alpha / self.coefficient)
        return times * decay(x.ravel(), self.alpha, 2.0, tabulated=True).reshape(x.shape)

    def eigenvalue_at(self, time: float) -> float:
        return float(self.coefficient / time**self.alpha)

    def time_of(self, eigenvalue: float) -> float:
        with np.errstate(over="ignore", divide="ignore"):
            return float((self.coefficient / np.float64(eigenvalue)) ** (1 / self.alpha))

    def oscillation_edge(self, time: float, decay_exponent: float) -> float:
        damping = max(abs(np.cos(np.pi / self.alpha)), _LEAST_DAMPING) if self.oscillates else 1.0
        with np.errstate(over="ignore"):
            return float(self.symbol(np.float64(decay_exponent) / (time * damping)))

    def high_mode_sign(self, time: float) -> float:
        return -1.0 if self.oscillates else 1.0

    def exponential_sum(self, grid: Floats) -> Kernel:
        rates = rates_for(grid)
        return Kernel(rates, self.coefficient * power_weights(self.alpha, rates))


def label_of(memory: Memory, digits: int = 6) -> str:
    """Return what a heading calls a memory."""
    if not isinstance(memory, Caputo):
        return repr(memory)
    if memory.coefficient == 1:
        return f"alpha = {memory.alpha:.{digits}g}"
    return f"MultiTerm({{{memory.alpha:g}: {memory.coefficient:g}}})"


def differ_in_order_alone(first: Memory, second: Memory) -> bool:
    """Tell whether two memories are one term with any two orders, or else have the same symbol."""
    if isinstance(first, Caputo) and isinstance(second, Caputo):
        return first.coefficient == second.coefficient
    return np.array_equal(first.telling_values(), second.telling_values(), equal_nan=True)


def log_ratio(first: Memory, second: Memory, times: Floats) -> float:
    """Return the largest ``|log(φ₁/φ₂)|`` at the inverse times, or 0 if the order alone differs.

    Modes that were adapted to one memory suit the other as they would such a factor on λ.
    """
    times = times[(times > 0) & np.isfinite(times)]
    if not len(times) or differ_in_order_alone(first, second):
        return 0.0
    ends = (times.min(), times.max())
    return float(max(abs(np.log(first.eigenvalue_at(t) / second.eigenvalue_at(t))) for t in ends))


def with_orders(memory: Memory, orders: Floats) -> list[Memory]:
    """Return the memories with these orders that `differ_in_order_alone` from the given one."""
    if isinstance(memory, Caputo):
        return [memory.with_leading_order(order) for order in orders]
    return [memory]


def as_memory(alpha: Any) -> Memory:
    """Return the memory that a caller's `alpha` stands for."""
    if isinstance(alpha, type) and issubclass(alpha, Memory):
        raise FracinvError(f"alpha is the class {alpha.__name__}; pass {alpha.__name__}(...).")
    if isinstance(alpha, Mapping):
        raise FracinvError(
            "Here alpha cannot give each region its order; for several terms pass "
            f"MultiTerm({alpha!r:.60})."
        )
    if not isinstance(alpha, Memory):
        if callable(alpha):
            raise FracinvError(
                "alpha is a function; for an order that varies in time, give TimeStepper "
                "VariableOrder(function)."
            )
        return Caputo(as_order(alpha))
    if not 0 < (order := alpha.leading_order) <= 2:
        found = "is not positive, or overflows," if np.isnan(order) else f"grows like s^{order:g}"
        raise FracinvError(
            f"{type(alpha).__name__}.symbol {found} for large positive s, such as 1e40; it must "
            "grow like a power in (0, 2]."
        )
    return alpha.simplified()
