"""Zero but for a few small places: a sum of bumps, whose variances are learned place by place.

The bumps are Gaussians on lattices, each finer than the last. Neighbours on a lattice pool what the
data say of their variance, so a place is either empty or holds a smooth random field. Without that
pooling the evidence would shrink every plume to a point.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from fracinv.arrays import Floats, Indices, Mask, Sparse
from fracinv.inverse.sharp.family import Family, Target
from fracinv.inverse.sharp.plumes import Plumes

# In units of a bump's deviation: the lattice's spacing, and the distance over which bumps pool.
_SPACING = 1.5
_POOLING = 2.0
# A Gaussian is cut off at this many deviations.
_REACH = 4.0
# Each lattice is finer than the last by this factor. The first has about so many cells to a side.
_FINER = 2**0.5
_FIRST_SIDE = 6
# A lattice has at most this many bumps, in the places where the field is largest. None is added
# to more than so many, since a step costs the cube of their number.
_MOST_BUMPS = 700
_MOST_REFINED = 1500
# A new bump's deviation starts at this share of the field there, plus this share of its height.
_START_SHARE = 0.3
_START_FLOOR = 0.02
# A bump whose deviation falls below this share of the height is dropped.
_NEGLIGIBLE = 1e-3
# The most that one step changes a variance by.
_LARGEST_STEP = 3.0
# A lattice must gain this much in log evidence, since each brings variances that can be fitted to
# noise. So many are tried beyond the best, since the gain may pause on the way to a narrow plume.
_PRICE = 15.0
_PATIENCE = 2
# The finest bumps keep a deviation of this share of the field. Without it, a plume that happens to
# match a few bumps would be given a band that allows for no other shape.
_LEAST_SHARE = 0.3
# The first guess at whole plumes came from the same data, so their band takes a wider prior.
_WIDER = 2.0


@dataclass(frozen=True, eq=False)
class _Bumps:
    """``(bump, n_dofs)`` shapes, their variances and floors to those, and the weights of pools."""

    shapes: Sparse
    variances: Floats
    floors: Floats
    pools: Sparse

    def within(self, kept: Mask) -> "_Bumps":
        pools = self.pools[kept][:, kept]
        return _Bumps(self.shapes[kept], self.variances[kept], self.floors[kept], pools)

    def __add__(self, other: "_Bumps") -> "_Bumps":
        return _Bumps(
            sp.vstack([self.shapes, other.shapes], format="csr"),
            np.append(self.variances, other.variances),
            np.append(self.floors, other.floors),
            sp.block_diag([self.pools, other.pools], format="csr"),
        )


class Compact(Family):
    """The coefficients are the heights of the bumps. `width` is the deviation of the finest.

    Around whole plumes, the first `n_parameters` coefficients are changes of their parameters.
    """

    learns_within_bounds = True

    def __init__(
        self, target: Target, bumps: _Bumps, width: float, *, is_held: bool = False
    ) -> None:
        super().__init__(target)
        self.width = width
        self.n_parameters = 0
        self.words = f"compact, resolved to a width of {width:.2g}"
        self.background = np.where(target.limits.sought, target.limits.rest, target.limits.lower)
        self.shapes = bumps.shapes
        self._bumps = bumps
        self._is_held = is_held

    @classmethod
    def of(cls, target: Target) -> "Compact":
        graph = target.graph
        dim = graph.points.shape[1]
        least = graph.volumes.min() ** (1 / dim)
        width = max(np.ptp(graph.points, axis=0).max() / _FIRST_SIDE, least) / _SPACING
        wanted = min(_FIRST_SIDE**dim, len(graph)) / 2
        while len(_lattice(graph.points, width)[0]) < wanted:
            width /= _FINER
        bumps = _bumps(target, width, np.full(len(graph), target.height))
        if target.has_open_level:
            bumps += _levels(target)
        return cls(target, bumps, width)

    def precision(self) -> Sparse:
        return sp.diags(1 / self._bumps.variances)

    def log_factor(self) -> float:
        return -float(np.log(self._bumps.variances).sum()) / 2

    def learn(self, mean: Floats, covariance: Floats) -> Mask:
        """MacKay's step: a pool's squared scores should equal the degrees of freedom it uses."""
        if self._is_held:
            return np.ones(len(self), bool)
        bumps = self._bumps
        used = (1 - np.diag(covariance) / bumps.variances).clip(np.finfo(float).eps)
        factors = (bumps.pools @ (mean**2 / bumps.variances)) / (bumps.pools @ used)
        factors = factors.clip(1 / _LARGEST_STEP, _LARGEST_STEP)
        variances = (bumps.variances * factors).clip(bumps.floors)
        least = (_NEGLIGIBLE * self.target.height) ** 2
        kept = (variances > least) | (variances == variances.max())
        self._bumps = replace(bumps, variances=variances.clip(least)).within(kept)
        self.shapes = self._bumps.shapes
        return kept

    def choice(self, scores: Floats) -> tuple[int, bool]:
        best = int(np.argmax(scores - _PRICE * np.arange(len(scores))))
        is_rising = np.diff(scores[-2:]).sum() > _PRICE / 2
        return best, bool(is_rising or len(scores) - 1 - best < _PATIENCE)

    def _sizes(self, mean: Floats) -> Floats:
        """Return how far the field is from its level, at the nodes of the graph."""
        values = (mean @ self.shapes)[self.target.graph.nodes]
        if self.target.has_open_level:
            values -= np.median(values)
        return np.asarray(np.abs(values))

    def refined(self, mean: Floats) -> Self | None:
        """Add a finer lattice, unless the bumps are too many, or as narrow as the mesh allows."""
        graph = self.target.graph
        sizes = self._sizes(mean)
        spacing = graph.volumes[sizes >= sizes.max() / 2].min() ** (1 / graph.points.shape[1])
        if _SPACING * self.width < spacing or len(self) > _MOST_REFINED:
            return None
        width = self.width / _FINER
        present = replace(self._bumps, floors=np.zeros(len(self)))
        return type(self)(self.target, present + _bumps(self.target, width, sizes), width)

    def finished(self, mean: Floats) -> Self:
        """Hold the variances, and allow for finer detail that the data neither show nor rule out.

        Further steps would go on narrowing a plume whose width the data leave open.
        """
        bumps = self._bumps + self._unresolved(self._sizes(mean))
        return type(self)(self.target, bumps, self.width, is_held=True)

    def _unresolved(self, sizes: Floats) -> _Bumps:
        finer = _bumps(self.target, self.width / _FINER, sizes)
        finer = replace(finer, variances=finer.floors)
        return finer.within(finer.variances > (_NEGLIGIBLE * self.target.height) ** 2)

    def simplified(self, mean: Floats) -> Plumes | None:
        return None if self.target.has_open_level else Plumes.like(self.target, self.field(mean))

    def around(self, simpler: Family) -> Self:
        """Allow for the doubt about its parameters, and for the same finer detail."""
        count = len(simpler)
        changes = _Bumps(simpler.shapes, np.ones(count), np.ones(count), sp.identity(count))
        sizes = np.abs(simpler.background - self.background)[self.target.graph.nodes]
        family = type(self)(
            self.target, changes + self._unresolved(sizes), self.width, is_held=True
        )
        family.background = simpler.background
        family.words = simpler.description()
        family.n_parameters = count
        return family

    def slack(self, mean: Floats) -> Floats:
        return (_WIDER**2 - 1) * (np.arange(len(self)) < self.n_parameters)

    def description(self) -> str:
        return self.words


def _lattice(points: Floats, width: float) -> tuple[Floats, Indices]:
    """Return the centres of the cells that hold points, and the cell of each point."""
    spacing = _SPACING * width
    extents = np.ptp(points, axis=0)
    counts = np.floor(extents / spacing).astype(int) + 1
    corner = points.min(axis=0) + (extents - counts * spacing) / 2
    places = np.floor((points - corner) / spacing).astype(int).clip(0, counts - 1)
    cells, owners = np.unique(np.ravel_multi_index(places.T, counts), return_inverse=True)
    return corner + spacing * (np.transpose(np.unravel_index(cells, counts)) + 0.5), owners


def _gaussians(centres: Floats, points: Floats, width: float) -> Sparse:
    """Return the ``(centre, point)`` values of ``exp(-distance² / 2 width²)``."""
    from scipy.spatial import KDTree

    pairs = KDTree(centres).sparse_distance_matrix(
        KDTree(points), _REACH * width, output_type="ndarray"
    )
    values = np.exp(-((pairs["v"] / width) ** 2) / 2) - np.exp(-(_REACH**2) / 2)
    return sp.csr_matrix((values, (pairs["i"], pairs["j"])), (len(centres), len(points)))


def _bumps(target: Target, width: float, sizes: Floats) -> _Bumps:
    """Return a lattice of bumps for a field that has the given `sizes` at the nodes."""
    graph = target.graph
    centres, owners = _lattice(graph.points, width)
    in_cells = np.bincount(owners, sizes) / np.bincount(owners)
    chosen = np.sort(np.argsort(-in_cells, kind="stable")[:_MOST_BUMPS])
    centres = centres[chosen]
    deviations = _START_SHARE * in_cells[chosen] + _START_FLOOR * target.height
    shapes = graph.on_all_dofs(_gaussians(centres, graph.points, width))
    floors = (_LEAST_SHARE * in_cells[chosen]) ** 2
    return _Bumps(shapes, deviations**2, floors, _gaussians(centres, centres, _POOLING * width))


def _levels(target: Target) -> _Bumps:
    """An initial value may rest at any level on an insulated part, which is one more shape."""
    parts = target.problem.system.insulated_parts
    parts = parts[parts @ ~target.limits.sought == 0]
    levels = parts @ (target.guess - target.limits.rest) / parts.getnnz(axis=1)
    pools = sp.identity(len(levels), format="csr")
    return _Bumps(parts, levels**2 + target.height**2, np.zeros(len(levels)), pools)
