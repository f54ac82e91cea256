"""Separates a general right-hand side into a few products of a field and a function of time.

Projecting a field is dear, and sampling it is cheap. So the course in time is found from a sketch,
a few random sums of point values, and the forcing is projected at only as many times as it has
independent shapes.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Sparse, chunks
from fracinv.discretization.base import Discretization, system_of
from fracinv.discretization.fields import at_time, sampled
from fracinv.discretization.rules import cell_rule
from fracinv.forward.fitting import SCAN_POINTS, completed, resolving_edges
from fracinv.forward.inputs import Forcing, forcing_values
from fracinv.forward.piecewise import TO_LEGENDRE, Piecewise, nodes_of
from fracinv.forward.sampling import TimeSampler
from fracinv.progress import report

# A shape that is this small beside the forcing at the same time is dropped.
_NEGLIGIBLE = 1e-11
# The finest scan in time looks at this many points at least, and at one in the next number. It
# then costs about as much as fifty samples of the whole field.
_FEWEST_PROBES = 512
_LARGEST_STRIDE = 256
# Each further scan takes up to this many times more points, and as many times fewer times.
_STRIDE_RATIO = 16
# A few random sums are as rough in time as the whole field.
_SCAN_SUMS = 4
# To tell shapes apart, each point enters one sum in each of so many blocks of the next size.
_BLOCKS = 4
_BLOCK_SIZE = 12
# Those sums tell this many shapes apart with room to spare. Two pieces never have more.
_MOST_SHAPES = 32
# A call of the user's function takes so many points, and returns so many values, at most.
_POINTS_PER_CALL = 4096
_VALUES_PER_CALL = 262_144


class _PointSampler(TimeSampler):
    """The forcing at ``(dim, point)`` places, summed by a ``(sum, point)`` matrix."""

    def __init__(self, forcing: Forcing, x: Floats, mixing: Floats | Sparse, name: str) -> None:
        self._forcing = forcing
        self._name = name
        self._x = x
        self._mixing = mixing

    def _parts(self, times: Floats) -> Iterator[Floats]:
        size = _VALUES_PER_CALL // self._x.shape[1]
        return (times[part] for part in chunks(len(times), size))

    def _values(self, times: Floats) -> Floats:
        """Return ``(time, point)`` values. The checks of `sampled` would double the cost."""
        try:
            with np.errstate(all="ignore"):
                values = np.array([self._forcing(self._x, time) for time in times])
            regular = values.shape == (len(times), self._x.shape[1]) and values.dtype.kind in "biuf"
            if regular and np.isfinite(values).all():
                return values
        except (IndexError, TypeError, ValueError):
            pass  # The calls below name the cause, or take a mixture of numbers and arrays.
        return np.array([sampled(at_time(self._forcing, t), self._x, self._name) for t in times])

    def one_by_one(self, times: Floats) -> Floats:
        return np.hstack([self._mixing @ self._values(part).T for part in self._parts(times)]).T

    def together(self, times: Floats) -> Floats:
        sums = []
        for part in self._parts(times):
            values = np.asarray(self._forcing(self._x[:, None], part[:, None]))  # type: ignore[arg-type]
            values = values.astype(float, casting="safe", copy=False).reshape(len(part), -1)
            values = np.broadcast_to(values, (len(part), self._x.shape[1]))
            sums.append(self._mixing @ values.T)
        return np.hstack(sums).T


class Sketch:
    """Random sums of the forcing over ``(dim, point)`` places, as a function of time."""

    def __init__(self, forcing: Forcing, x: Floats, mixing: Floats | Sparse, name: str) -> None:
        self._samplers = [
            _PointSampler(forcing, np.ascontiguousarray(x[:, part]), mixing[:, part], name)
            for part in chunks(x.shape[1], _POINTS_PER_CALL)
        ]

    def __call__(self, times: Floats) -> Floats:
        return np.asarray(sum(sampler(times) for sampler in self._samplers))


def _quadrature_points(space: Discretization) -> Floats:
    """Return the ``(dim, point)`` places."""
    dofs = system_of(space).dofs
    rule = cell_rule(space.mesh.shape, 2 * dofs.degree + 2)[0]
    return dofs.maps.places(rule).swapaxes(1, 2).reshape(len(rule), -1)


def _scans(forcing: Forcing, x: Floats, name: str) -> Iterator[tuple[Sketch, int]]:
    """Scan a few points at many times, then ever more points at fewer times, and at last all."""
    rng = np.random.default_rng(0)
    widest = int(np.clip(x.shape[1] // _FEWEST_PROBES, 1, _LARGEST_STRIDE))
    further = int(np.ceil(np.log2(widest) / np.log2(_STRIDE_RATIO)))
    for stride in np.geomspace(widest, 1, further + 1).round().astype(int):
        report("scanning the forcing")
        probes = x[:, ::stride]
        sketch = Sketch(forcing, probes, rng.standard_normal((_SCAN_SUMS, probes.shape[1])), name)
        yield sketch, SCAN_POINTS * stride // widest


def _sparse_mixing(points: int) -> Sparse:
    """Return a random ``(sum, point)`` matrix with one entry per point and block."""
    rng = np.random.default_rng(0)
    rows = rng.integers(_BLOCK_SIZE, size=(points, _BLOCKS)) + _BLOCK_SIZE * np.arange(_BLOCKS)
    entries = (rng.standard_normal(rows.size), rows.ravel(), _BLOCKS * np.arange(points + 1))
    return sp.csc_matrix(entries, (_BLOCKS * _BLOCK_SIZE, points))


def _skeletons(sketches: Floats, start: int, stop: int) -> Iterator[tuple[slice, Indices, Floats]]:
    """Express the ``(piece, node, sum)`` sketches of some pieces by a few among them.

    Yield runs of pieces, the flat indices of the chosen nodes, and the ``(piece, node, chosen)``
    weights. The first piece holds a mean and no value at a node, so it is never chosen.
    """
    nodes, sums = sketches.shape[1:]
    first = max(start, 1)
    # Each piece counts at its own size, for a forcing may span hundreds of decades.
    sizes = np.abs(sketches[first:stop]).max(axis=(1, 2)).repeat(nodes)
    sizes[sizes < np.finfo(float).tiny / _NEGLIGIBLE] = np.inf
    candidates = sketches[first:stop].reshape(-1, sums) / sizes[:, None]
    q, r, order = scipy.linalg.qr(candidates.T, mode="economic", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(r)) > _NEGLIGIBLE)
    if rank > _MOST_SHAPES:
        middle = (first + stop) // 2
        yield from _skeletons(sketches, start, middle)
        yield from _skeletons(sketches, middle, stop)
    elif rank:
        chosen = order[:rank]
        coordinates = sketches[start:stop].reshape(-1, sums) @ q[:, :rank]
        weights = scipy.linalg.solve_triangular(r[:rank, :rank], coordinates.T).T
        yield slice(start, stop), first * nodes + chosen, weights.reshape(-1, nodes, rank)


def _extended(terms: Floats, fields: Floats) -> Floats:
    """Add to the orthonormal rows `terms` what they lack to span the rows `fields`."""
    rest = fields - fields @ terms.T @ terms
    _, weights, directions = np.linalg.svd(rest, full_matrices=False)
    new = directions[weights > _NEGLIGIBLE * np.linalg.norm(fields)]
    # Small directions have lost their orthogonality to rounding.
    new = new - new @ terms.T @ terms
    return np.vstack([terms, np.linalg.qr(new.T)[0].T])


def separated_forcing(
    space: Discretization, forcing: Forcing, times: Floats, *, allow_rough: bool = False
) -> tuple[Floats, Piecewise]:
    """Return orthonormal ``(term, n_dofs)`` fields, and their factors in time for all `times`."""
    projected = partial(forcing_values, space, forcing)
    x = _quadrature_points(space)
    return separated(forcing, x, projected, times, "forcing", allow_rough=allow_rough)


def separated(
    forcing: Forcing,
    x: Floats,
    projected: Callable[[float], Floats],
    times: Floats,
    name: str,
    *,
    allow_rough: bool,
) -> tuple[Floats, Piecewise]:
    """Separate the vector `projected` from a function of x and t, which is watched at `x`."""
    from scipy.spatial import KDTree

    times = np.unique(times[times > 0])
    size = len(projected(times[-1]))  # This refuses a wrong function before the scan.
    # In this order, every n-th point gives an even cover.
    x = x[:, KDTree(x.T, compact_nodes=False).indices]
    edges = resolving_edges(_scans(forcing, x, name), times, name, allow_rough=allow_rough)
    sketches = completed(Sketch(forcing, x, _sparse_mixing(x.shape[1]), name), edges, name)
    edges = np.append(0.0, edges)
    moments = nodes_of(edges[:-1], edges[1:])
    sizes = np.abs(sketches).max(axis=(1, 2)).repeat(moments.shape[1])
    terms: Floats = np.empty((0, size))
    runs = []
    for pieces, chosen, weights in _skeletons(sketches, 0, len(sketches)):
        report("sampling the forcing", pieces.start, len(sketches))
        fields = np.array([projected(time) for time in moments.flat[chosen]])
        fields /= sizes[chosen, None]
        terms = _extended(terms, fields)
        runs.append((pieces, weights @ (fields @ terms.T)))
    factors = np.zeros((*moments.shape, len(terms)))
    for pieces, values in runs:
        factors[pieces, :, : values.shape[2]] = values
    return terms, Piecewise(edges, TO_LEGENDRE @ factors)
