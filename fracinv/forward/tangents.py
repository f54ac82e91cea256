"""The slopes of a `TimeStepper`'s solution by its initial value or its source.

They take the same steps, with ``K - M N'(u)`` for the stiffness, along the solution u.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Sparse, chunks
from fracinv.discretization.instants import at_instant, plain_mass
from fracinv.errors import collected_warnings
from fracinv.forward.equation import Equation
from fracinv.forward.history import History
from fracinv.forward.newton import Reaction
from fracinv.forward.profiles import fitted_profile
from fracinv.forward.schemes import Scheme
from fracinv.forward.stepper import TimeStepper
from fracinv.progress import report

# So many values are marched at once, each with about 200 numbers of its past.
_AT_ONCE = 2**18


def tangents(
    stepper: TimeStepper, scheme: Scheme, about: Mapping[str, Any], name: str, moves: Floats
) -> Floats:
    """Return ``(time, n_dofs, k)`` slopes along ``(k, n_dofs)`` initial values or rates."""
    origin = at_instant(stepper.space, 0.0)
    first = Equation(origin, stepper.memory)
    states = first.states
    grid = scheme.grid
    slopes: Floats = np.zeros((len(grid), 1))
    if stepper.nonlinear is not None:
        with collected_warnings():
            path = stepper.solve(grid, **about)
        reaction = Reaction(stepper.nonlinear, first.of_sources)
        slopes = states.extended(np.array(list(map(reaction.slopes, path, grid))))
    mass = states.extended_matrix(plain_mass(origin))
    constant = course = scheme.constant_and_linear()[0]
    if stepper.source_profile is not None:
        history = fitted_profile(stepper.source_profile, scheme.span, allow_rough=True)
        course = scheme.factors(history, "source_profile")[:, 0]

    def stiffness_of(equation: Equation, number: int) -> Sparse:
        return equation.stiffness - mass @ sp.diags(slopes[number] * np.ones(states.size))

    def step(start: Floats, load: Floats, number: int, shifts: list[float], pasts: Any) -> Floats:
        report("linearising the steps", number + 1, len(constant))
        now = first
        if origin is not stepper.space:
            now = Equation(at_instant(stepper.space, grid[number + 1]), stepper.memory)
        stiffness = stiffness_of(now, number + 1)
        matrix = sum((s * each for s, each in zip(shifts, now.masses, strict=True)), stiffness)
        held = constant[number] * (states.tying @ start - start)
        right = course[number] * load - stiffness @ start - matrix @ held
        right -= (constant[number] - 1) * (stiffness_of(first, 0) @ start)
        for each, past in zip(now.masses, pasts, strict=True):
            right -= each @ past.reshape(start.shape)
        solve = states.factored(states.restricted(matrix))
        return np.ravel(held + states.spread @ solve(states.spread.T @ right))

    parts = []
    for part in chunks(len(moves), max(_AT_ONCE // states.size, 1)):
        start = states.with_levels(moves[part], as_given=False).T * (name == "initial")
        load = first.of_sources @ states.extended(moves[part]).T * (name == "source")
        marching, *others = (History(memory, scheme) for memory in first.memories)
        changes = marching.solution(partial(step, start, load), start.size, *others)
        parts.append((start + changes.reshape(-1, *start.shape))[:, : states.n_dofs])
    return np.concatenate(parts, axis=2)
