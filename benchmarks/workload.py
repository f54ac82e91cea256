"""The workload of the speed benchmarks: unstructured meshes, fields and noisy data."""

from pathlib import Path
from typing import Any

import numpy as np
import skfem
from scipy.spatial import Delaunay
from skfem.models.poisson import laplace, unit_load

import fracinv as fi

ALPHA = 1.5
TIMES = (0.2, 0.6)
MU = 1e-4
NOISE = 1e-3


def initial(x: np.ndarray) -> np.ndarray:
    return np.exp(-100 * ((x.T - [0.7, 0.3, 0.5][: len(x)]) ** 2).sum(axis=-1)).T


def source(x: np.ndarray) -> np.ndarray:
    return 20 * np.exp(-100 * ((x.T - [0.3, 0.7, 0.5][: len(x)]) ** 2).sum(axis=-1)).T


def unstructured(unknowns: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Triangulate a shaken grid of the unit square or cube. Nodes keep the grid's order."""
    n = round(unknowns ** (1 / dim)) + 2
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, n)] * dim), axis=-1).reshape(-1, dim)
    shake = np.random.default_rng(0).uniform(-0.3, 0.3, points.shape) / (n - 1)
    points += shake * ((points > 0) & (points < 1))
    cells = Delaunay(points).simplices
    # Flat cells lie in the faces of the cube, where four points can share a circle.
    volumes = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))
    return points, cells[volumes > 1e-9 * volumes.mean()]


def stored(
    folder: Path, unknowns: int, dim: int = 2, alpha: float = ALPHA
) -> dict[str, np.ndarray]:
    """Return points, cells and data, which come from another, structured mesh."""
    path = folder / f"workload-{dim}d-{unknowns}-{alpha}.npz"
    if not path.exists():
        points, cells = unstructured(unknowns, dim)
        grid = fi.Mesh.rectangle(1200, 1200) if dim == 2 else fi.Mesh.box(80, 80, 80)
        fine = fi.LumpedMassP1(grid)
        values = fi.ForwardModel(fine, alpha).solve(TIMES, initial, source)
        data = fi.Snapshots(TIMES, fine.evaluate(values, points)).with_noise(NOISE, seed=0)
        np.savez(path, points=points, cells=cells, values=data.values, noise=data.noise)
    return dict(np.load(path))


def model_and_data(
    workload: dict[str, np.ndarray], alpha: float = ALPHA
) -> tuple[fi.ForwardModel, fi.Snapshots]:
    space = fi.GalerkinP1(fi.Mesh(workload["points"], workload["cells"]))
    return fi.ForwardModel(space, alpha), fi.Snapshots(TIMES, workload["values"], workload["noise"])


def inverted(
    workload: dict[str, np.ndarray], mu: Any = MU, alpha: float = ALPHA
) -> fi.Reconstruction:
    """Go from points and cells to the result. A `mu` of ``None`` takes the Bayesian solver."""
    model, data = model_and_data(workload, alpha)
    solver = fi.BayesianSolver(model) if mu is None else fi.AlternatingQBVSolver(model, mu)
    return solver.solve(data)


def poisson(workload: dict[str, np.ndarray]) -> np.ndarray:
    """Solve Poisson's equation as scikit-fem does by default."""
    kind = skfem.MeshTri if workload["points"].shape[1] == 2 else skfem.MeshTet
    mesh = kind(workload["points"].T.copy(), workload["cells"].T.copy())
    basis = skfem.Basis(mesh, mesh.elem())
    system = laplace.assemble(basis), unit_load.assemble(basis)
    return skfem.solve(*skfem.condense(*system, D=basis.get_dofs()))
