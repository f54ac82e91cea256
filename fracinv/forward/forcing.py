"""Separates a general right-hand side into a few products of a field and a function of time."""

import numpy as np

from fracinv.arrays import Floats
from fracinv.discretization.base import Discretization
from fracinv.discretization.fields import at_time, sampled
from fracinv.forward.inputs import Forcing, forcing_values
from fracinv.forward.piecewise import Piecewise, nodes_of, resolving_edges
from fracinv.progress import report

_NEGLIGIBLE = 1e-11


def separated(space: Discretization, forcing: Forcing, end: float) -> tuple[Floats, Piecewise]:
    """Return ``(term, n_dofs)`` fields, and their factors in time up to `end`."""
    forcing_values(space, forcing, end)
    centres = space.mesh.points[space.mesh.cells].mean(axis=1).T
    mixing = np.random.default_rng(0).standard_normal((centres.shape[1], 4))

    def sketch(times: Floats) -> Floats:
        """A few random averages are as rough in time as the whole field."""
        return np.array([sampled(at_time(forcing, t), centres, "forcing") @ mixing for t in times])

    edges = resolving_edges(sketch, end, "forcing")
    terms = np.empty((0, space.n_dofs))
    factors = []
    size = 0.0
    for done, times in enumerate(nodes_of(edges)[::-1]):
        report("sampling the forcing", done, len(edges) - 1)
        values = np.array([forcing_values(space, forcing, time) for time in times])
        size = max(size, float(np.linalg.norm(values)))
        rest = values - values @ terms.T @ terms
        _, weights, directions = np.linalg.svd(rest, full_matrices=False)
        new = directions[weights > _NEGLIGIBLE * size]
        terms = np.vstack([terms, np.linalg.qr((new - new @ terms.T @ terms).T)[0].T])
        factors.append(values @ terms.T)
    samples = [np.pad(part, ((0, 0), (0, len(terms) - part.shape[1]))) for part in factors[::-1]]
    return terms, Piecewise(edges, np.array(samples))
