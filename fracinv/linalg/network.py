"""A stiffness matrix as a network of conductances, whose products do not cancel."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from fracinv.arrays import Floats, Indices, Sparse, chunks

# Assembly leaves a row's sum off by less than this share of the row, also for cubic elements.
_ASSEMBLY_ROUNDING = 1e-13
# A conductance below this share of the diagonal at either end may set a slow time scale.
_WEAK = 1e-3
# The number of differences that are held at once, which bounds the memory of a product.
_MOST_DIFFERENCES = 2**22


class Network:
    """The rows and columns `dofs` of K, written as ``(K v)ᵢ = gᵢ vᵢ + Σⱼ wᵢⱼ (vᵢ - vⱼ)``.

    The conductances ``wᵢⱼ = -Kᵢⱼ`` are accurate one by one. The diagonal of K is not: it is a sum
    in which a stiff cell drowns a soft one, a reaction or a Robin term. This form never uses it.

    The `leak` g is the conductance to the Dirichlet nodes, plus `absorption`: the ``(n_dofs,)`` row
    sums that K would have without rounding. If those do not fit K, as when a subclass adds a term,
    K's own row sums take their place, and `exact` is false.
    """

    def __init__(self, whole: Sparse, part: Sparse, dofs: Indices, absorption: Floats) -> None:
        ones = np.ones(whole.shape[0])
        outside = ones.copy()
        outside[dofs] = 0
        sums = (whole @ ones)[dofs]
        self.row_sizes: Floats = (abs(whole) @ ones)[dofs]
        fits = np.abs(sums - absorption[dofs]) <= _ASSEMBLY_ROUNDING * self.row_sizes
        self.exact = bool(fits.all())
        self.leak: Floats = np.where(fits, absorption[dofs], sums) - (whole @ outside)[dofs]
        self._size = len(dofs)
        self._diagonal = part.diagonal()
        tails = np.arange(self._size, dtype=part.indices.dtype).repeat(np.diff(part.indptr))
        edges = np.flatnonzero((tails < part.indices) & (part.data != 0))
        self._tails = tails[edges]
        self._heads = part.indices[edges]
        self._conductances = -part.data[edges]

    @cached_property
    def _incidence(self) -> Sparse:
        """The ``(edge, node)`` matrix that takes the difference along each edge."""
        count = len(self._tails)
        signs = np.tile([1.0, -1.0], count)
        ends = np.column_stack([self._tails, self._heads]).ravel()
        return sp.csr_matrix((signs, ends, 2 * np.arange(count + 1)), (count, self._size))

    def product(self, vectors: Floats) -> Floats:
        """Multiply each row of a ``(vector, node)`` array by K."""
        products = self.leak * vectors
        for part in chunks(len(vectors), 1 + _MOST_DIFFERENCES // (len(self._tails) + 1)):
            fluxes = self._conductances[:, None] * (self._incidence @ vectors[part].T)
            products[part] += (self._incidence.T @ fluxes).T
        return products

    def energy(self, vector: Floats) -> tuple[float, float]:
        """Return ``vᵀK v = Σ gᵢ vᵢ² + Σ wᵢⱼ (vᵢ - vⱼ)²``, and the sum of its terms' sizes."""
        leaking = self.leak * vector**2
        flowing = self._conductances * (vector[self._tails] - vector[self._heads]) ** 2
        sizes = np.abs(leaking).sum() + np.abs(flowing).sum()
        return float(leaking.sum() + flowing.sum()), float(sizes)

    @cached_property
    def _components(self) -> Indices:
        return _parts(self._size, self._tails, self._heads)

    @cached_property
    def insulated(self) -> Sparse:
        """The ``(part, node)`` indicators of the parts without a leak: the null space of K."""
        parts = self._components
        leaky = np.bincount(parts, self.leak != 0) > 0
        entries = (np.ones(self._size), (parts, np.arange(self._size)))
        return sp.csr_matrix(entries)[np.flatnonzero(~leaky)]

    def slowest_exchange(self, masses: Floats) -> float:
        """Return the least positive Rayleigh quotient among the strongly connected parts.

        A part exchanges heat through its leaks and weak edges alone, as a floating inclusion, a
        region behind a barrier or a nearly insulated body does. Parts then join in their turn.
        """
        slowest = _least_quotient(self._components, self.leak, masses)
        tails = self._tails
        heads = self._heads
        conductances = self._conductances
        leak = self.leak
        diagonal = self._diagonal
        while True:
            strong = np.abs(conductances) > _WEAK * np.maximum(diagonal[tails], diagonal[heads])
            if strong.all() or not strong.any():
                return slowest
            parts = _parts(len(leak), tails[strong], heads[strong])
            leak = _sums(parts, leak)
            masses = _sums(parts, masses)
            tails, heads, conductances = _between(parts[tails], parts[heads], conductances)
            diagonal = leak + np.bincount(tails, conductances, len(leak))
            diagonal += np.bincount(heads, conductances, len(leak))
            slowest = min(slowest, _least_quotient(np.arange(len(leak)), diagonal, masses))


def _parts(size: int, tails: Indices, heads: Indices) -> Indices:
    """Number the parts that edges hold together, and return each node's part. The tails ascend."""
    starts = np.r_[0, np.bincount(tails, minlength=size).cumsum()]
    graph = sp.csr_matrix((np.ones(len(heads)), heads, starts), (size, size))
    return np.asarray(connected_components(graph, directed=False)[1])


def _between(
    tails: Indices, heads: Indices, conductances: Floats
) -> tuple[Indices, Indices, Floats]:
    """Drop the edges whose ends are the same, and sum those that run side by side."""
    low = np.minimum(tails, heads)
    high = np.maximum(tails, heads)
    crossing = low < high
    shape = (high.max() + 1,) * 2
    edges = sp.csr_matrix((conductances[crossing], (low[crossing], high[crossing])), shape).tocoo()
    return edges.row, edges.col, edges.data


def _sums(parts: Indices, values: Floats) -> Floats:
    return np.asarray(np.bincount(parts, values), float)


def _least_quotient(parts: Indices, energies: Floats, masses: Floats) -> float:
    quotients = _sums(parts, energies) / _sums(parts, masses)
    return float(quotients[quotients > 0].min(initial=np.inf))
