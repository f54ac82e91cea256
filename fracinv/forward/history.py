"""The one loop in time, and the past that it keeps.

With the `Kernel`'s rates x and weights l and u, and the scheme's derivative D, the operator is

    ``∂w = Σⱼ lⱼ yⱼ + uⱼ D yⱼ``,   where   ``D yⱼ + xⱼ yⱼ = D w``.

So the whole past of w is in each yⱼ and its last increment, however many steps have gone by.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from math import isclose

import numpy as np

from fracinv.arrays import Floats, chunks
from fracinv.errors import FracinvError
from fracinv.forward.kernels import Kernel
from fracinv.forward.memory import Memory
from fracinv.forward.schemes import BDF2, Scheme
from fracinv.machine import require_memory

# From a step's number, and each memory's shift and past in ``∂w = shift w + past``, to its w.
Step = Callable[[int, list[float], list[Floats]], Floats]
# It yields a step's shift and past, and is sent its w.
_Pasts = Generator[tuple[float, Floats], Floats, None]

# So many steps share one matrix product with the distant past.
_BLOCK = 32
# Shifts this close differ by the rounding of the grid, and so share a factorisation.
_SAME_SHIFT = 1e-10


@dataclass(frozen=True)
class _Block:
    """What some steps make of the ``(rate, 2)`` sums y and Δy before them, and of their own D w.

    Those give ∂w by `distant`, ``(step, 2 rate)``, and by `local`, ``(step, step)``. They give the
    next sums by `kept`, ``(rate, 2, 2)``, and by `added`, ``(2 rate, step)``.
    """

    distant: Floats
    local: Floats
    kept: Floats
    added: Floats


class History:
    """Marches ``∂w = ...`` from rest, for a memory under a scheme."""

    def __init__(self, memory: Memory, scheme: Scheme) -> None:
        self._scheme = scheme
        self._kernel = memory.exponential_sum(scheme.grid)
        if self._kernel is not None:
            return
        if not (scheme.is_even and isinstance(scheme, BDF2)):
            raise FracinvError(
                f"No sum of decaying exponentials meets {memory!r}, whose symbol may have a pole "
                "off the negative axis, or lose digits; take equal steps, and leave scheme out."
            )
        self._weights = memory.quadrature_weights(scheme.sizes[0], len(scheme.sizes))

    def solution(self, step: Step, size: int, *others: "History") -> Floats:
        """Return the ``(time, size)`` values of w at the scheme's times, beside other memories."""
        matrix = self._scheme.interpolation.tocsc()
        values = np.zeros((matrix.shape[0], size))
        histories = [history._pasts(size) for history in (self, *others)]
        state = None
        for number in range(len(self._scheme.sizes)):
            shifts, pasts = zip(*(each.send(state) for each in histories), strict=True)  # type: ignore[arg-type]
            state = step(number, list(shifts), list(pasts))
            entries = slice(*matrix.indptr[number : number + 2])
            if entries.start < entries.stop:
                values[matrix.indices[entries]] += np.outer(matrix.data[entries], state)
        return values

    def derivative(self, states: Floats) -> Floats:
        """Return ∂w at each step, for a given ``(step,)`` sequence w."""
        values = np.empty_like(states)

        def step(number: int, shifts: list[float], pasts: list[Floats]) -> Floats:
            values[number] = shifts[0] * states[number] + pasts[0][0]
            return states[number : number + 1]

        self.solution(step, 1)
        return values

    def _pasts(self, size: int) -> _Pasts:
        if self._kernel is None:
            return self._with_every_step(size)
        return self._with_sums(self._kernel, size)

    def _with_sums(self, kernel: Kernel, size: int) -> _Pasts:
        count = len(kernel.rates)
        require_memory(32.0 * count * size, "The history", "use a coarser mesh")
        sums = np.zeros((2 * count, size))
        slopes = np.zeros((_BLOCK, size))
        state: Floats = np.zeros(size)
        increment = state
        shift = 0.0
        is_alike = self._scheme.is_even and not callable(kernel.weights)
        for part in chunks(len(self._scheme.sizes), _BLOCK):
            if part.start == 0 or not is_alike:
                block = self._block(kernel, part)
            distant = block.distant @ sums
            for row, number in enumerate(range(part.start, part.stop)):
                leading, lagging = self._scheme.difference(number)
                if not isclose(block.local[row, row] * leading, shift, rel_tol=_SAME_SHIFT):
                    shift = block.local[row, row] * leading
                # This is the w for which D w vanishes.
                still = state + lagging / leading * increment
                past = distant[row] + block.local[row, :row] @ slopes[:row] - shift * still
                previous = state
                state = yield shift, past
                increment = state - previous
                slopes[row] = leading * (state - still)
            sums = (block.kept @ sums.reshape(count, 2, size)).reshape(-1, size)
            sums += block.added @ slopes

    def _block(self, kernel: Kernel, part: slice) -> _Block:
        """Take the steps on unit inputs: the two sums before them, and then each D w."""
        rates = kernel.rates
        inputs = np.eye(2 + _BLOCK)
        sums = np.tile(inputs[0], (len(rates), 1))
        increments = np.tile(inputs[1], (len(rates), 1))
        distant = np.zeros((_BLOCK, len(rates), 2))
        local = np.zeros((_BLOCK, _BLOCK))
        for row, number in enumerate(range(part.start, part.stop)):
            leading, lagging = self._scheme.difference(number)
            lag = lagging * increments
            gains = self._scheme.gains(number, rates)
            increments = gains[:, None] * (inputs[2 + row] + lag - rates[:, None] * sums)
            sums = sums + increments
            weights = kernel.weights
            lower, upper = weights(self._scheme.grid[number + 1]) if callable(weights) else weights
            terms = lower[:, None] * sums + upper[:, None] * (leading * increments - lag)
            distant[row] = terms[:, :2]
            local[row] = terms[:, 2:].sum(axis=0)
        after = np.stack([sums, increments], axis=1)
        added = after[:, :, 2:].reshape(-1, _BLOCK)
        return _Block(distant.reshape(_BLOCK, -1), local, after[:, :, :2], added)

    def _with_every_step(self, size: int) -> _Pasts:
        """Keep the whole past, for a symbol that is only known to be analytic where Re s > 0."""
        weights = self._weights
        require_memory(8.0 * len(weights) * size, "The history", "take fewer steps")
        states = np.zeros((len(weights), size))
        for number in range(len(weights)):
            states[number] = yield weights[0], weights[number:0:-1].copy() @ states[:number]


def friction(memory: Memory, scheme: Scheme) -> Floats:
    """Return what the orders up to 1 make of t at each step. The others vanish on it."""
    linear = scheme.constant_and_linear()[1]
    if (upper := memory.above_first_order()) is memory:
        return np.zeros_like(linear)
    return History(memory, scheme).derivative(linear) - History(upper, scheme).derivative(linear)
