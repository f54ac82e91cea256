"""The solution of an equation without modes, exact in time, from its resolvents.

Each input is a field g that the solution holds, and a load, both times a course q in time. The rest
of the solution has the transform ``(Σ φᵣ Mᵣ + K)⁻¹ Σ factor(s) load q(s)``, with these loads:

    an initial value a     ``-K a``, where g = a and q = 1
    a velocity b           ``φ₂ᵣ / s`` times ``Mᵣ b``
    a source or a flux     its own
    Dirichlet values g     ``-K g``, and ``φᵣ`` times ``-Mᵣ g``
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Sparse, chunks, finite_or_zero
from fracinv.discretization.boundary import BoundaryData
from fracinv.forward.courses import Course, Fitted
from fracinv.forward.enclosure import Enclosure
from fracinv.forward.equation import Equation
from fracinv.forward.resolvents import Resolvents
from fracinv.forward.transform import LAST_INSTANT, NodeSums, Transform
from fracinv.spectral.eigen import lowest_pairs

# A Krylov space has a shift for each such ratio of the times, at this multiple of their inverse.
_RATIO_PER_SHIFT = 100.0
_SHIFT = 8.0
# After a history, a projection also resolves steps down to this share of the earliest time ago.
_RECENT = 1e-2
# A flow that crosses so many of its own lengths of dispersion is worth the lowest eigenvalue.
_FAR = 1e4
# So many steps of the power method find a bound to within the next factor.
_POWER_STEPS = 12
_MARGIN = 2.0


@dataclass(frozen=True, eq=False)
class Excitation:
    """The ``(input, extended)`` fields `held`, and ``(factor, input, extended)`` `vectors`.

    The first factor's vectors are loads, and the others' are still to be multiplied by their Mᵣ.
    `rates` are the sources among the loads.
    """

    vectors: Floats
    held: Floats
    rates: Floats

    @classmethod
    def joined(cls, parts: Sequence["Excitation"]) -> "Excitation":
        members = zip(*(vars(each).values() for each in parts), strict=True)
        return cls(*(np.concatenate(each, axis=-2) for each in members))

    def __add__(self, other: "Excitation") -> "Excitation":
        return Excitation(*map(np.add, vars(self).values(), vars(other).values()))

    def __getitem__(self, inputs: slice) -> "Excitation":
        return Excitation(self.vectors[:, inputs], self.held[inputs], self.rates[inputs])


class Evolution:
    """The factors are 1, each φᵣ, and each ``φ₂ᵣ / s``. `keeps` is that of `Resolvents`."""

    def __init__(
        self, equation: Equation, times: Floats, *, with_histories: bool, keeps: bool = False
    ) -> None:
        self._keeps = keeps
        self.equation = equation
        self.times = times
        self._finite = finite_or_zero(times)
        self._with_histories = with_histories

    def __reduce__(self) -> tuple[Any, ...]:
        """SuperLU's factors cannot be pickled."""
        return partial(Evolution, with_histories=self._with_histories), (self.equation, self.times)

    def _maps(self, kind: str) -> tuple[dict[int, Sparse], Sparse]:
        """Return the maps from an extended field to each factor's vector, and to what it holds."""
        equation = self.equation
        count = len(equation.masses)
        identity = sp.identity(equation.states.size, format="csr")
        if kind == "source":
            return {0: equation.of_sources}, 0 * identity
        if kind == "velocity":
            return dict.fromkeys(range(1 + count, 1 + 2 * count), identity), 0 * identity
        held = identity if kind == "values" else equation.states.tying
        jump = -identity if kind == "values" else identity - held
        return {0: -equation.stiffness @ held, **dict.fromkeys(range(1, 1 + count), jump)}, held

    def _excitation(self, kind: str, fields: Floats) -> Excitation:
        vectors = np.zeros((1 + 2 * len(self.equation.masses), *fields.shape))
        if not fields.any():
            return Excitation(vectors, fields, fields)
        maps, holding = self._maps(kind)
        for factor, matrix in maps.items():
            vectors[factor] = (matrix @ fields.T).T
        return Excitation(vectors, (holding @ fields.T).T, fields * (kind == "source"))

    def loads(self, excitation: Excitation) -> Floats:
        """Return the ``(factor, input, state)`` loads."""
        first, *others = excitation.vectors
        pairs = zip(2 * self.equation.masses, others, strict=True)
        loads = [first, *((mass @ each.T).T if each.any() else each for mass, each in pairs)]
        return np.array([each @ self.equation.states.spread for each in loads])

    def of_fields(self, kind: str, fields: Floats, *, as_given: bool = False) -> Excitation:
        """Return that of ``(input, n_dofs)`` initial values, velocities, or sources' rates.

        A reservoir with a level of its own starts from it if `as_given`, and else from zero.
        """
        states = self.equation.states
        if kind == "initial":
            return self._excitation(kind, states.with_levels(fields, as_given=as_given))
        return self._excitation(kind, states.extended(fields))

    def of_conditions(self, data: BoundaryData, *, from_rest: bool = True) -> Excitation:
        """Return that of conditions, whose values the initial value holds unless `from_rest`."""
        states = self.equation.states
        excitation = self._excitation(
            "values", from_rest * np.atleast_2d(states.extended(data.values))
        )
        excitation.vectors[0] += states.load(data)
        return excitation

    @cached_property
    def _span(self) -> tuple[float, float]:
        positive = self._finite[self._finite > 0]
        return positive.min(), positive.max()

    @cached_property
    def _enclosure(self) -> Enclosure:
        equation = self.equation
        earliest, latest = self._span
        bound = _bound_of(equation)
        lowest = 0.0
        oscillates = any(memory.oscillates for memory in equation.memories)
        is_far = bound > _FAR * min(memory.eigenvalue_at(latest) for memory in equation.memories)
        if bound and (oscillates or is_far) and not equation.states.reservoirs:
            lowest = float(lowest_pairs(equation.system.pencil, 1)[0][0]) / 2
        shortest = min(earliest, LAST_INSTANT * latest) if self._with_histories else earliest
        return Enclosure.of(equation.memories, bound, lowest, shortest, latest)

    @cached_property
    def _factors(self) -> Floats:
        """The ``(factor, node)`` values of 1 and of the φᵣ."""
        s = self._enclosure.places
        memories = self.equation.memories
        symbols = [memory.checked_symbol(s) for memory in memories]
        return np.array([np.ones(len(s)), *symbols])

    def _factor(self, number: int) -> Floats:
        """Return its values at the nodes, times the weights of the rule."""
        s = self._enclosure.places
        if number < len(self._factors):
            return np.asarray(self._factors[number] * self._enclosure.weights)
        memory = self.equation.memories[number - len(self._factors)]
        upper = memory.velocity_symbol(s) if memory.oscillates else 0
        return np.asarray(upper / s * self._enclosure.weights)

    @cached_property
    def _resolvents(self) -> Resolvents:
        earliest, latest = self._span
        earliest *= _RECENT if self._with_histories else 1
        count = max(int(np.ceil(np.log(latest / earliest) / np.log(_RATIO_PER_SHIFT))), 1)
        moments = np.geomspace(latest, earliest, 2 * count + 1)
        shifts = [self.equation.memories[0].eigenvalue_at(time / _SHIFT) for time in moments[1::2]]
        s = self._enclosure.places
        steps = (
            np.exp(np.outer(np.geomspace(earliest, latest, 12 * count), s)) / s * self._factor(0)
        )
        return Resolvents(
            self.equation,
            self._factors[1:],
            np.array(shifts),
            lambda y: (steps @ y).imag,
            keeps=self._keeps,
        )

    def _inverter(self, course: Course | None) -> Callable[[Floats], Floats]:
        """Return the map from ``(node, m)`` values times q(s) to ``(time, function, m)`` ones."""
        s = self._enclosure.places
        times = self._finite
        if course is None:
            steps = np.exp(np.outer(times, s)) / s * (times > 0)[:, None]
            return lambda values: (steps @ values).imag[:, None]
        history = course.history(times)
        distinct, rows = np.unique(np.append(0, history.snapped(times)), return_inverse=True)
        unit = distinct[-1]
        transform = Transform(history, distinct[1:])
        sums = NodeSums(transform, s * unit)
        # The transform leaves out the last instant.
        instant = np.exp(s * LAST_INSTANT * unit) / s

        def inverted(values: Floats) -> Floats:
            whole = unit * sums(np.ascontiguousarray(values.T))
            whole += transform.present[:, :, None] * (instant @ values).imag
            return np.concatenate([0 * whole[:1], whole])[rows[1:]]

        return inverted

    def summed(
        self, excitation: Excitation, course: Course | None, observe: Sparse | None = None
    ) -> Floats:
        """Return the ``(time, reading)`` sum over inputs that each follow one of the functions."""
        if course is None or course.profile.count == 1:
            return np.asarray(self.responses(excitation, course, observe).sum(axis=(1, 2)))
        history = course.history(self._finite)
        parts = []
        for own in chunks(history.count, 1):
            function = Fitted(replace(history, coefficients=history.coefficients[..., own]))
            parts.append(self.summed(excitation[own], Course(function, True), observe))
        return np.asarray(np.sum(parts, axis=0))

    def responses(
        self, excitation: Excitation, course: Course | None, observe: Sparse | None = None
    ) -> Floats:
        """Return ``(time, function, input, reading)`` values; ``None`` is a step, or all nodes."""
        states = self.equation.states
        observe = sp.identity(states.n_dofs, format="csr") if observe is None else observe
        factors = np.ones((len(self.times), 1)) if course is None else course.values(self.times)
        values = factors[:, :, None, None] * (observe @ excitation.held[:, : states.n_dofs].T).T
        loads = self.loads(excitation)
        rows = observe @ states.spread[: states.n_dofs]
        if (is_final := np.isinf(self.times)).any():
            steady = (rows @ self._steady_solver(loads[0].T)).T
            values[is_final] += factors[is_final, :, None, None] * steady
        if loads.any() and self._finite.any():
            self._add_transients(values, loads, rows, self._inverter(course))
        return np.asarray(values)

    @cached_property
    def _steady_solver(self) -> Callable[..., Floats]:
        return self.equation.states.factored(self.equation.restricted[0])

    def _add_transients(
        self, values: Floats, loads: Floats, rows: Sparse, inverted: Callable[[Floats], Floats]
    ) -> None:
        """With fewer readings than loads, the transposed equation is solved for the readings."""
        numbers, inputs = np.nonzero(loads.any(axis=2))
        loads = loads[numbers, inputs]
        if len(loads) <= rows.shape[0]:
            solved = self._resolvents.solved(loads, rows, transposed=False)
            for number, own, each in zip(numbers.tolist(), inputs, solved, strict=True):
                values[:, :, own] += each.in_time(self._factor(number), inverted)
            return
        solved = self._resolvents.solved(rows.toarray(), loads, transposed=True)
        for reading, each in enumerate(solved):
            for number in np.unique(numbers).tolist():
                is_own = numbers == number
                found = each.in_time(self._factor(number), inverted)
                values[..., reading][:, :, inputs[is_own]] += found[:, :, is_own]

    def weights(self, course: Course | None) -> Any:
        """Return the ``(time, function, node)`` W with which a response is ``Im Σ W transform``.

        The nodes are those of the contour, if any time needs it, and last the steady state.
        """
        factors = np.ones((len(self.times), 1)) if course is None else course.values(self.times)
        final = 1j * (factors * np.isinf(self.times)[:, None])[:, :, None]
        if not self._finite.any():
            return final
        inverted = self._inverter(course)
        units: Any = np.diag(self._factor(0))
        return np.dstack([inverted(1j * units) + 1j * inverted(units), final])

    def node_factors(self) -> Floats:
        """Return the ``(factor, node)`` values at the nodes of `weights`."""
        final = np.eye(1 + 2 * len(self.equation.masses), 1)
        if not self._finite.any():
            return final
        factors = [self._factor(number) / self._factor(0) for number in range(len(final))]
        return np.hstack([factors, final])

    def solutions(self, loads: Floats, *, transposed: bool) -> Callable[[int], Floats]:
        """Return the map from a node to the ``(state, k)`` solutions for ``(k, state)`` loads."""
        solved = []
        if self._finite.any():
            solved = list(self._resolvents.solved(loads, None, transposed=transposed))

        def at(node: int) -> Any:
            if not solved or node == len(self._enclosure.places):
                return self._steady_solver(loads.T, "T" if transposed else "N") + 0j
            return np.column_stack([each.at(node) for each in solved])

        return at

    def solution_at(self, node: int, loads: Floats) -> Floats:
        """Solve for complex ``(state, k)`` loads at one node."""
        if not self._finite.any() or node == len(self._enclosure.places):
            return self._steady_solver(loads.real)
        return self._resolvents.at_nodes(self._factors[1:, [node]], loads.T, False)[:, 0]

    def transposed(self, kind: str, course: Course | None, weights: Floats) -> Floats:
        """Apply the transpose of the map from a field to its ``(time, n_dofs)`` `responses`."""
        states = self.equation.states
        maps, holding = self._maps(kind)
        extended = states.extended(weights)
        masses = 2 * self.equation.masses
        total = holding.T @ extended.sum(axis=0)
        if self._finite.any():
            inverted = self._inverter(course)
            solved = self._resolvents.solved(
                extended @ states.spread, states.spread, transposed=True
            )
            for row, each in enumerate(solved):
                for factor, matrix in maps.items():
                    back = each.in_time(self._factor(factor), inverted, row)[0]
                    total += matrix.T @ (masses[factor - 1].T @ back if factor else back)
        own, levels = np.split(total, [states.n_dofs])
        is_drawn = [kind == "initial" and each.initial is None for each in states.reservoirs]
        return np.asarray(own + (levels * is_drawn) @ states.means)


def _bound_of(equation: Equation) -> float:
    """Return a c with ``(Im z)² ≤ c Re z`` in the numerical range, also of a subclass's flow."""
    system = equation.system
    built_in = system.transport.bound if system.transport else 0.0
    skew = system.own_skew
    if skew is None:
        return built_in
    # It is the largest ``‖N x‖² / xᵀ K x``, for the skew part N and the norm of the inverse mass.
    pencil = system.pencil
    skew = skew[pencil.dofs][:, pencil.dofs]
    solve = pencil.factors(pencil.bottom)
    vector = np.random.default_rng(0).standard_normal(pencil.size)
    for _ in range(_POWER_STEPS):
        image = system.mass_solver.solve(pencil.extend(skew @ (vector / np.linalg.norm(vector))))
        vector = solve((skew.T @ pencil.restrict(image))[None])[0]
    return float((np.sqrt(built_in) + np.sqrt(_MARGIN * np.linalg.norm(vector))) ** 2)
