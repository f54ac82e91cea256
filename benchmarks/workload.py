"""The workload of the speed benchmarks: unstructured meshes, fields and noisy data."""

from pathlib import Path
from typing import Any

import numpy as np
import pyamg
import skfem
from scipy.fft import dstn
from scipy.ndimage import map_coordinates
from scipy.spatial import Delaunay
from skfem.models.poisson import laplace, unit_load

import fracinv as fi

ALPHA = 1.5
TIMES = (0.2, 0.6)
MU = 1e-4
NOISE = 1e-3
SENSOR_TIMES = (0.05, 0.2, 0.6)
# From this many unknowns in 3D no finer mesh is affordable, and the data come from a sine series,
# which is summed on a grid with this many cells a side.
BY_SERIES = 300_000
SERIES_CELLS = 192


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
    # Qhull takes very long over many points in one plane, unless it may joggle them.
    cells = Delaunay(
        points, qhull_options="QJ Qbb" if unknowns >= BY_SERIES and dim == 3 else None
    ).simplices
    # Flat cells lie in the faces of the cube, where four points can share a circle.
    volumes = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))
    return points, cells[volumes > 1e-9 * volumes.mean()]


def by_series(points: np.ndarray, alpha: float) -> np.ndarray:
    """Return the solution in the unit cube at the `TIMES`, from the continuous problem's modes."""
    numbers = np.arange(1, SERIES_CELLS)
    grid = np.stack(np.meshgrid(*[numbers / SERIES_CELLS] * 3, indexing="ij"))
    squares = np.add.outer(np.add.outer(numbers**2, numbers**2), numbers**2)
    distinct, places = np.unique(squares, return_inverse=True)
    eigenvalues = np.pi**2 * distinct
    of_initial, of_source = (dstn(field(grid), 1, norm="ortho") for field in (initial, source))
    values = []
    for time in TIMES:
        decay = fi.mittag_leffler(-eigenvalues * time**alpha, alpha)
        coefficients = decay[places] * of_initial + ((1 - decay) / eigenvalues)[places] * of_source
        inside = dstn(coefficients, 1, norm="ortho")
        # An odd continuation keeps the splines accurate up to the boundary.
        padded = np.pad(np.pad(inside, 1), 8, "reflect", reflect_type="odd")
        values.append(map_coordinates(padded, SERIES_CELLS * points.T + 8))
    return np.array(values)


def by_a_finer_mesh(points: np.ndarray, alpha: float, times: tuple[float, ...]) -> np.ndarray:
    grid = fi.Mesh.rectangle(1200, 1200) if points.shape[1] == 2 else fi.Mesh.box(80, 80, 80)
    fine = fi.LumpedMassP1(grid)
    return fine.evaluate(fi.ForwardModel(fine, alpha).solve(times, initial, source), points)


def stored(
    folder: Path, unknowns: int, dim: int = 2, alpha: float = ALPHA
) -> dict[str, np.ndarray]:
    """Return points, cells and data, which come from another mesh or from a series."""
    path = folder / f"workload-{dim}d-{unknowns}-{alpha}.npz"
    if not path.exists():
        points, cells = unstructured(unknowns, dim)
        if dim == 3 and unknowns >= BY_SERIES:
            values = by_series(points, alpha)
        else:
            values = by_a_finer_mesh(points, alpha, TIMES)
        data = fi.Snapshots(TIMES, values).with_noise(NOISE, seed=0)
        np.savez(path, points=points, cells=cells, values=data.values, noise=data.noise)
    return dict(np.load(path))


def sensor_data(folder: Path) -> fi.SensorData:
    """Return the readings of 200 scattered sensors in the square."""
    points = np.random.default_rng(0).uniform(0.02, 0.98, (200, 2))
    path = folder / "sensors.npy"
    if not path.exists():
        np.save(path, by_a_finer_mesh(points, ALPHA, SENSOR_TIMES))
    return fi.SensorData(SENSOR_TIMES, points, np.load(path)).with_noise(NOISE, seed=0)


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


def whole_answer(
    workload: dict[str, np.ndarray], alpha: float, solver: str = "auto", sensors: Any = None
) -> fi.BayesianReconstruction:
    """Go from points and cells to both fields and both error bars."""
    model, data = model_and_data(workload, alpha)
    if solver != "auto":
        model = fi.ForwardModel(model.space, alpha, fi.KrylovBasis(model.space, solver=solver))
    result = fi.BayesianSolver(model).solve(sensors or data)
    for name in result.unknowns:
        result.std(name)
    return result


def _poisson_system(workload: dict[str, np.ndarray]) -> tuple[Any, ...]:
    kind = skfem.MeshTri if workload["points"].shape[1] == 2 else skfem.MeshTet
    mesh = kind(workload["points"].T.copy(), workload["cells"].T.copy())
    basis = skfem.Basis(mesh, mesh.elem())
    system = laplace.assemble(basis), unit_load.assemble(basis)
    return skfem.condense(*system, D=basis.get_dofs())


def direct_poisson(workload: dict[str, np.ndarray]) -> np.ndarray:
    """Solve Poisson's equation as scikit-fem does by default."""
    return skfem.solve(*_poisson_system(workload))


def multigrid_poisson(workload: dict[str, np.ndarray]) -> np.ndarray:
    """Assemble with scikit-fem, and solve by CG with smoothed aggregation. This is the unit."""
    matrix, load, solution, free = _poisson_system(workload)
    hierarchy = pyamg.smoothed_aggregation_solver(matrix)
    solution[free], status = hierarchy.solve(
        load, tol=1e-8, maxiter=1000, accel="cg", return_info=True
    )
    assert status == 0
    return solution
