"""Test problems on five domains, with data from a finer mesh, and the best μ in hindsight."""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np

import fracinv as fi
from benchmarks.common import MESHES
from benchmarks.paper_examples import Function

TIMES = (0.2, 0.6)
# Each domain's two centres and a radius, for fields that fit inside it.
_PLACES = {
    "interval": ([0.6], [0.35], 0.3),
    "square": ([0.6, 0.4], [0.35, 0.6], 0.3),
    "lshape": ([-0.45, -0.3], [0.3, 0.5], 0.45),
    "disk": ([0.3, -0.1], [-0.25, 0.2], 0.55),
    "cube": ([0.55, 0.45, 0.5], [0.45, 0.55, 0.5], 0.4),
}
_PROFILES = {
    "smooth": lambda r: np.exp(-5 * r**2),
    "kinked": lambda r: np.maximum(1 - r, 0),
    "discontinuous": lambda r: 1.0 * (r < 0.7),
}


@cache
def spaces(domain: str) -> tuple[fi.Discretization, fi.Discretization]:
    """Return the space to invert on, and a finer one whose first nodes are the same."""
    if domain in ("lshape", "disk"):
        mesh = fi.Mesh.read(MESHES / f"{domain}.msh").refined()
    else:
        grids = {
            "interval": (fi.Mesh.interval, [128]),
            "square": (fi.Mesh.rectangle, [48] * 2),
            "cube": (fi.Mesh.box, [14] * 3),
        }
        mesh = grids[domain][0](*grids[domain][1])
    kind = fi.LumpedMassP1 if domain in ("square", "cube") else fi.GalerkinP1
    return kind(mesh), kind(mesh.refined(1 if mesh.dim == 3 else 2))


@cache
def eigenbasis(domain: str) -> fi.EigenBasis:
    return fi.EigenBasis(spaces(domain)[0])


@dataclass(frozen=True)
class Case:
    domain: str
    shape: str
    alpha: float
    level: float

    def __str__(self) -> str:
        return f"{self.domain}, {self.shape}, alpha = {self.alpha}, noise {self.level:.2%}"

    @property
    def fields(self) -> tuple[Function, Function]:
        *centres, radius = _PLACES[self.domain]

        def bump(centre: list[float], height: float) -> Function:
            return lambda x: (
                height * _PROFILES[self.shape](np.linalg.norm(x.T - centre, axis=-1).T / radius)
            )

        return bump(centres[0], 1.0), bump(centres[1], 10.0)

    def model(self) -> fi.ForwardModel:
        exact = eigenbasis(self.domain) if self.domain in ("lshape", "disk") else None
        return fi.ForwardModel(spaces(self.domain)[0], self.alpha, exact)

    def clean(self, times: tuple[float, ...] = TIMES) -> fi.Snapshots:
        space, fine = spaces(self.domain)
        values = fi.ForwardModel(fine, self.alpha).solve(times, *self.fields)
        return fi.Snapshots(times, values[:, : space.n_dofs])

    def best_mu(self, data: fi.Snapshots) -> tuple[float, tuple[float, float]]:
        """Search with the answer in hand for the single μ, and the pair, of least summed error."""
        basis = eigenbasis(self.domain)
        powers = data.times[:, None] ** self.alpha
        space = basis.space
        free = basis.space.free_dofs
        analysis = space.mass[free][:, free] @ basis.eigenvectors[free]
        first, second = data.values[:, free] @ analysis
        truth = np.array([space.project(field)[free] for field in self.fields]) @ analysis
        s1, s2 = fi.mittag_leffler(-basis.eigenvalues * powers, self.alpha)
        q1, q2 = powers * fi.mittag_leffler(-basis.eigenvalues * powers, self.alpha, self.alpha + 1)
        grid = np.logspace(-7, 0, 71)
        scores = []
        for mu in grid:
            a = s1 + (mu if self.alpha <= 1 else -mu)
            d = q2 + grid[:, None]
            found = np.array([d * first - q1 * second, (a * second - s2 * first) + 0 * d]) / (
                a * d - q1 * s2
            )
            errors = np.linalg.norm(found - truth[:, None], axis=2)
            scores.append((errors / np.linalg.norm(truth, axis=1)[:, None]).sum(axis=0))
        row, column = np.unravel_index(np.argmin(scores), np.shape(scores))
        return grid[np.diag(scores).argmin()], (grid[row], grid[column])


def all_cases() -> list[Case]:
    """Cross domains, shapes and orders. The noise levels rotate, so that each meets them all."""
    levels = (1e-4, 1e-3, 1e-2, 5e-2)
    cases = []
    for turn, (domain, shape) in enumerate(itertools.product(_PLACES, _PROFILES)):
        for step, alpha in enumerate((0.5, 1.2, 1.5, 1.8)):
            cases.append(Case(domain, shape, alpha, levels[(turn + step) % 4]))
    return cases
