"""The boundaries that have no stated condition, and the refusal of data that refute a default."""

from collections.abc import Mapping
from typing import NamedTuple, NoReturn

import numpy as np
from scipy.special import chdtrc

from fracinv.arrays import Floats, Indices
from fracinv.discretization.boundary import BoundaryData
from fracinv.discretization.conditions import Dirichlet, Unstated
from fracinv.errors import FracinvError
from fracinv.inverse.gaps import neighbours_of, robust_scale, spikes_of
from fracinv.inverse.problem import Problem

# Up to this many named parts of the boundary may each have a level of their own.
_MOST_PARTS = 6
# A level below this share of the data may be the mesh's, as on the chords of a curved boundary.
LEAST_LEVEL = 0.01
# The chance of refusing a right model, and the factor to which its noise is known.
_FALSE_REFUSALS = 1e-6
_NOISE_TOLERANCE = 1.5
# A part is named if its level is this many deviations from 0.
_CLEAR = 3.0
# The noise of snapshots is measured at so many nodes.
_SAMPLE = 2000


def unstated_parts(problem: Problem) -> dict[object, Indices]:
    """Return the nodes held at zero by default: all as ``None``, and each named part's."""
    system = problem.system
    held = np.zeros(system.n_dofs, bool)
    for condition, facets in system.conditions:
        if isinstance(condition, Dirichlet):
            held[system.dofs.on_facets(facets)] = isinstance(condition, Unstated)
    held[system.free] = False
    if not held.any():
        return {}
    named: dict[object, Indices] = {
        name: nodes[held[nodes]]
        for name, facets in system.dofs.mesh.boundaries.items()
        if held[nodes := np.unique(system.dofs.on_facets(facets))].mean() > 1 / 2
    }
    return {None: np.flatnonzero(held), **(named if 1 < len(named) <= _MOST_PARTS else {})}


def steady_states(problem: Problem, parts: Mapping[object, Indices]) -> Floats:
    """Return the ``(part, n_dofs)`` steady states of the value 1 on each part."""
    system = problem.system
    values = np.zeros((len(parts), system.n_dofs))
    for row, nodes in zip(values, parts.values(), strict=True):
        row[nodes] = 1
    if not system.is_symmetric:
        return np.array([system.equilibrium(BoundaryData(row, 0 * row, 0 * row)) for row in values])
    # Where nothing absorbs and no part floats, a body that is held at 1 all round is at 1 inside.
    keeps_constants = not system.absorption.any() and not system.insulated_parts.shape[0]
    if keeps_constants and values[:, system.constrained].all():
        return np.ones_like(values)
    pencil = system.pencil
    loads = pencil.restrict(-(system.stiffness @ values.T).T)
    return np.asarray(values + pencil.extend(pencil.factors(0.0)(loads)))


class Level(NamedTuple):
    value: float
    deviation: float

    def __str__(self) -> str:
        is_exact = self.deviation <= 1e-9 * abs(self.value)
        return f"{self.value:.5g}" + f" +/- {self.deviation:.2g}" * (not is_exact)


def refuse(parts: Mapping[object, Level], initial: Level | None = None) -> NoReturn:
    """Refuse, given the level on each named part or as ``None`` on all, and the initial one."""
    sentences = []
    if parts:
        largest = max(parts.values(), key=lambda level: abs(level.value) / level.deviation)
        parts = {name: own for name, own in parts.items() if own is largest or _is_clear(own)}
        shown = (f"{own}" + f" on {name!r}" * (name is not None) for name, own in parts.items())
        conditions = {name: f"Dirichlet({own.value:.5g})" for name, own in parts.items()}
        by_name = ", ".join(f"{name!r}: {text}" for name, text in conditions.items())
        stated = conditions.get(None, f"{{{by_name}}}")
        flags = (
            f"{name}=" * (name is not None) + f"dirichlet:{own.value:.5g}"
            for name, own in parts.items()
        )
        sentences.append(
            "Where the boundary has no stated condition it is held at 0, but the data show about "
            f"{' and '.join(shown)}. State its true value, as in boundary={stated} or --boundary "
            f"{' '.join(flags)}, or another condition; or give a named boundary Dirichlet(1), and "
            "seek its value as the unknown 'boundary:NAME'."
        )
    if initial is not None:
        sentences.append(
            "The initial value was neither given nor sought, so it is 0, but the data show about "
            f"{initial}. State its true value, as in known={{'initial': {initial.value:.5g}}} or "
            f"--known initial={initial.value:.5g}, or add 'initial' to the unknowns."
        )
    raise FracinvError(" ".join(sentences))


def _is_clear(level: Level) -> bool:
    return abs(level.value) > _CLEAR * level.deviation


def require_zero_boundary(problem: Problem) -> None:
    """Refuse snapshots whose values on an unstated boundary, and beside it, are not zero."""
    parts = unstated_parts(problem)
    if not parts or not problem.observation.is_identity or problem.is_blind:
        return
    values = problem.measured.copy()
    values[:, problem.blind] = problem.on_boundary
    nodes = parts[None]
    # A value that its neighbours in the domain do not follow is a mere placeholder.
    around = neighbours_of(nodes, problem.observation, 3**problem.system.dim)
    inside = np.ma.median(np.ma.masked_invalid(problem.measured[:, around]), axis=2).filled(0)
    shown = np.where(np.abs(values[:, nodes] - inside) < np.abs(inside), values[:, nodes], 0)
    noise = _noise_of(problem) + problem.rounding
    allowed = _NOISE_TOLERANCE * noise[:, None] + LEAST_LEVEL * problem.size
    if chdtrc(shown.size, ((shown / allowed) ** 2).sum()) > _FALSE_REFUSALS:
        return
    levels = {
        name: Level(np.ma.median(np.ma.masked_invalid(values[:, own])) or 0.0, noise.max())
        for name, own in parts.items()
    }
    whole = levels.pop(None)
    is_uniform = all(abs(level.value - whole.value) <= allowed.max() for level in levels.values())
    refuse({None: whole} if is_uniform else levels)


def _noise_of(problem: Problem) -> Floats:
    """Estimate each snapshot's noise from how far its values lie off their neighbours' planes."""
    free = problem.system.free
    nodes = free[:: len(free) // _SAMPLE + 1]
    spikes = [
        spikes_of(row[None], np.zeros(len(nodes), int), nodes, problem.observation)
        for row in problem.measured
    ]
    return robust_scale(np.abs(spikes))
