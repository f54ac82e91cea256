"""The diffusivity, the reaction or the capacity: the model's own, times ``exp(m)``."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fracinv.arrays import Floats, Sparse
from fracinv.discretization.factors import at_corners, on_vertices
from fracinv.errors import FracinvError
from fracinv.inverse.evolved import Evolved
from fracinv.inverse.prior import Held, Prior, support_mask
from fracinv.inverse.problem import Problem
from fracinv.inverse.unknowns.laws import LogLaw
from fracinv.inverse.unknowns.protocol import Recovered, Scales, Synthesis
from fracinv.inverse.unknowns.vertex_modes import Support
from fracinv.mesh.geometry import spelled

# The deviation of the mean of m, which is a factor of 10.
OPEN_MEAN = np.log(10)
# So many modes are solved for at first.
_FIRST_MODES = 128


@dataclass(frozen=True, eq=False)
class Coefficient(Recovered):
    """Its values are m at the vertices, a sum of `vectors` times `shapes`, and NaN off the support.

    The ``(mode, shape)`` `vectors` have a `spectrum`, and the first `count` are solved for. With a
    `prior`, they are no modes, but a root of its covariance.
    """

    name: str
    support: Support
    shapes: Sparse
    vectors: Floats
    spectrum: Floats
    count: int
    centre: Floats
    prior: Prior | None = None

    @classmethod
    def of(cls, problem: Problem, name: str, held: Held) -> "Coefficient":
        support = support_of(problem, name, held.prior(name))
        spectrum, shapes, vectors = support.modes()
        count = min(held.n_modes or _FIRST_MODES, len(spectrum))
        centre = np.where(support.sought, 0, np.nan)
        return cls(name, support, shapes, vectors, spectrum, count, centre)

    @property
    def laws(self) -> tuple[str, ...]:  # type: ignore[override]
        return (self.name,)

    @property
    def _dim(self) -> int:
        return int(self.support.graph.points.shape[1])

    @cached_property
    def squares(self) -> Floats:
        """Each mode's mean square over the vertices, which crowd where the detail matters."""
        products = self.vectors @ (self.shapes @ self.shapes.T)
        return np.asarray(np.einsum("ms,ms->m", products, self.vectors) / len(self.support.graph))

    def by_visibility(self, evolved: Evolved) -> "Coefficient":
        """Put first the modes that few readings see most, as those among a cluster of wells."""
        if not evolved.has_few_readings:
            return self
        slopes = self._slopes(evolved, self.vectors) / evolved.problem.observation.gains[:, None]
        squares = np.einsum("tr,trm->m", evolved.problem.present, slopes**2)
        seen = squares * (self.spectrum + self.spectrum[:3][-1]) ** -(self._dim / 2 + 1)
        order = np.lexsort([-seen, self.spectrum > 0])
        return replace(self, vectors=self.vectors[order], spectrum=self.spectrum[order])

    def doubled(self) -> "Coefficient":
        return replace(self, count=min(2 * self.count, len(self.spectrum)))

    def eigenvalues(self, scales: Scales) -> Floats:
        return self.spectrum[: self.count]

    def law(self, scales: Scales, held: Held) -> LogLaw:
        prior = self.prior or held.prior(self.name)
        return LogLaw(self.spectrum, self.squares, self._dim, prior, OPEN_MEAN)

    def _slopes(self, evolved: Evolved, rows: Floats) -> Floats:
        return evolved.to_coefficient(self.name, self.support.sought, self.shapes, rows)

    def evolved(self, evolved: Evolved, coefficients: Floats, modes: Synthesis) -> Floats:
        return self._slopes(evolved, coefficients @ self.vectors[: self.count])

    def values(self, name: str, coefficients: Floats, modes: Synthesis) -> Floats:
        return np.asarray(coefficients @ self.vectors[: self.count] @ self.shapes)

    def loads(self, fields: Sparse) -> Sparse:
        return (self.support.mass @ fields.T).T

    def squared_norms(self, rows: Floats) -> Floats:
        return np.asarray(np.einsum("kn,kn->k", rows, self.loads(rows)))

    def squared_size(self, change: Floats) -> float:
        """An error of the logarithm is a relative one already."""
        return 1.0


def support_of(problem: Problem, name: str, prior: Prior) -> Support:
    """Refuse a coefficient that cannot be sought under a prior."""
    space = problem.model.space
    mesh = space.mesh
    guess = at_corners(space, name)
    if guess.ndim > 2:
        raise FracinvError(
            f"The {name} is a tensor, and only a scalar one can be an unknown field; give the "
            "model a scalar guess, or find the tensor's entries with calibrate."
        )
    if prior.kind == "compact" or prior.lower is not None or prior.upper is not None:
        raise FracinvError(
            f"The {name} is positive by its logarithm, and takes no bounds or compact prior; "
            "give it the kind 'smooth' or 'blocky', and perhaps a support."
        )
    cells = support_mask(on_vertices(space), prior.support, name)[mesh.cells].all(axis=1)
    if not cells.any():
        raise FracinvError(
            f"The support of {name!r} holds no whole cell; check its units, or widen it."
        )
    if (is_zero := cells & (guess <= 0).any(axis=1)).any():
        place = spelled(mesh.points[mesh.cells[is_zero][0]].mean(axis=0))
        raise FracinvError(
            f"The model's {name} is the first guess and must be positive, but is "
            f"{guess[is_zero][0].min():g} at {place}; give the space {name}= of about the right "
            "size, or seek it only within Prior(support=...)."
        )
    return Support.of(mesh, np.asarray(cells))
