"""Blocky and compact priors against the smooth one: errors, bands, time and memory."""

import time
from collections.abc import Callable, Iterator

import numpy as np

import fracinv as fi
from benchmarks.common import Report, arguments, geometric_mean, isolated

Field = Callable[[np.ndarray], np.ndarray]
Case = tuple[str, fi.ForwardModel, Field, fi.Snapshots | fi.SensorData]

# No constant was chosen on the fields, meshes and noise that follow from this seed.
SEED = 3313
ORDERS = (0.6, 1.0, 1.4)
KNOWN = {"initial": 0}


def square(n: int, rng: np.random.Generator, grading: float = 1.0) -> fi.Mesh:
    """A grid whose inner vertices are moved at random, and which may be finer towards a corner."""
    grid = fi.Mesh.rectangle(n, n)
    inner = ((grid.points > 0) & (grid.points < 1)).all(axis=1, keepdims=True)
    points = grid.points + inner * rng.uniform(-0.2, 0.2, grid.points.shape) / n
    return fi.Mesh(points**grading, grid.cells)


def two_places(rng: np.random.Generator) -> np.ndarray:
    angle = rng.uniform(0, 2 * np.pi)
    return 0.5 + np.outer([1, -1] * rng.uniform(0.2, 0.28, 2), [np.cos(angle), np.sin(angle)])


def blocks(rng: np.random.Generator) -> Field:
    first, second = two_places(rng)
    halves = rng.uniform(0.1, 0.15, 3)
    height = rng.uniform(0.5, 1.5)

    def field(x: np.ndarray) -> np.ndarray:
        in_box = (abs(x[0] - first[0]) < halves[0]) & (abs(x[1] - first[1]) < halves[1])
        return in_box + height * (np.hypot(x[0] - second[0], x[1] - second[1]) < halves[2])

    return field


def plumes(rng: np.random.Generator) -> Field:
    terms = list(zip(two_places(rng), rng.uniform(0.035, 0.065, (2, 2)), [1, 0.7], strict=True))
    return lambda x: sum(
        height * np.exp(-(((x[0] - a) / wide) ** 2 + ((x[1] - b) / tall) ** 2) / 2)
        for (a, b), (wide, tall), height in terms
    )


def caps(rng: np.random.Generator) -> Field:
    terms = list(zip(two_places(rng), [0.1, 0.12], [1, 0.7], strict=True))
    return lambda x: sum(
        height * (1 - ((x[0] - a) ** 2 + (x[1] - b) ** 2) / radius**2).clip(0)
        for (a, b), radius, height in terms
    )


def comets(rng: np.random.Generator) -> Field:
    """Cones that are drawn out into a tail, as by a flow."""
    turn = np.exp(2j * np.pi * rng.random())
    terms = list(zip(two_places(rng) @ [1, 1j], [1, 0.7], strict=True))

    def field(x: np.ndarray) -> np.ndarray:
        total = 0
        for head, height in terms:
            z = (x[0] + 1j * x[1] - head) * turn
            distance = np.hypot(z.real / np.where(z.real > 0, 0.18, 0.08), z.imag / 0.09)
            total = total + height * (1 - distance).clip(0)
        return total

    return field


def block_cases(count: int) -> Iterator[Case]:
    for number in range(count):
        rng = np.random.default_rng([SEED, 0, number])
        alpha = ORDERS[number % 3]
        noise = (1e-3, 1e-2)[number % 2]
        mesh = square(36, rng, 1.4 if number % 4 == 3 else 1.0)
        source = blocks(rng)
        u = fi.ForwardModel(fi.GalerkinP1(mesh.refined()), alpha).solve([0.5], source=source)
        data = fi.Snapshots([0.5], u[:, : len(mesh.points)]).with_noise(noise, seed=number)
        model = fi.ForwardModel(fi.GalerkinP1(mesh), alpha)
        yield f"order {alpha}, noise {noise:.1%}", model, source, data


def plume_cases(count: int, shape: Callable[[np.random.Generator], Field]) -> Iterator[Case]:
    times = np.geomspace(0.01, 0.6, 8)
    for number in range(count):
        rng = np.random.default_rng([SEED, {plumes: 1, caps: 3, comets: 4}[shape], number])
        alpha = ORDERS[number % 3]
        sensors = rng.uniform(0.05, 0.95, ((30, 60, 45, 30)[number % 4], 2))
        mesh = square(34, rng, 1.4 if number % 4 == 2 else 1.0)
        source = shape(rng)
        finer = fi.GalerkinP1(mesh.refined())
        solution = fi.ForwardModel(finer, alpha).solve(times, source=source)
        readings = [finer.evaluate(u, sensors) for u in solution]
        data = fi.SensorData(times, sensors, readings).with_noise(1e-2, seed=number)
        model = fi.ForwardModel(fi.GalerkinP1(mesh), alpha)
        yield f"order {alpha}, {len(sensors)} sensors", model, source, data


def solved(case: Case, prior: fi.Prior) -> fi.BayesianReconstruction:
    _, model, _, data = case
    return fi.BayesianSolver(model, priors={"source": prior}).solve(data, KNOWN)


def relative_error(result: fi.Reconstruction, source: Field, power: int) -> float:
    """Measure between the nodes too, on a mesh that is refined twice."""
    space = result.model.space
    finer = fi.LumpedMassP1(space.mesh.refined(2))
    exact = finer.interpolate(source)
    errors = space.evaluate(result.source, finer.dof_points) - exact
    weights = finer.mass.diagonal()
    return float((weights @ abs(errors) ** power / (weights @ abs(exact) ** power)) ** (1 / power))


def compare(report: Report, title: str, cases: Iterator[Case], prior: fi.Prior, power: int) -> None:
    rows = []
    lowest = np.inf
    for case in cases:
        name, model, source, _ = case
        result = solved(case, prior)
        smooth = relative_error(solved(case, fi.Prior()), source, power)
        sharp = relative_error(result, source, power)
        exact = model.space.interpolate(source)
        errors = abs(result.source - exact)
        std = result.std("source")
        covered = float(np.mean((errors <= 1.96 * std)[exact > 0.3 * exact.max()]))
        band = float(np.linalg.norm(std) / np.linalg.norm(errors))
        stated = result.expected_error[0] / relative_error(result, source, 2)
        lowest = min(lowest, result.source.min(), result.sample("source", 20, seed=0).min())
        rows.append([name, smooth, sharp, smooth / sharp, covered, band, stated])
        rows[-1].append(len(result.warnings))
    errors = [f"smooth, L{power}", f"{prior.kind}, L{power}", "gain"]
    bands = ["covered at the peaks", "std over error", "stated over true error", "warnings"]
    report.table(title, ["case", *errors, *bands], rows)
    gains, covered, bands = np.array([row[3:6] for row in rows]).T
    gain = geometric_mean(gains)
    report.target(f"{title}: gain", f"{gain:.2f}, at least {gains.min():.2f}", gain >= 2)
    report.target(f"{title}: coverage", f"{covered.mean():.0%}", covered.mean() >= 0.85)
    band = geometric_mean(bands)
    report.target(f"{title}: band", f"{band:.2f} times the error", band <= 1.8)
    report.target(f"{title}: lowest value", f"{lowest:g}", lowest >= 0)


def of_blocks(report: Report, count: int) -> None:
    compare(report, "Flat blocks", block_cases(count), fi.Prior(kind="blocky", lower=0), 1)


def of_plumes(report: Report, count: int) -> None:
    prior = fi.Prior(kind="compact", lower=0)
    for title, shape in {"Gaussian plumes": plumes, "Caps": caps, "Comets": comets}.items():
        compare(report, title, plume_cases(count, shape), prior, 2)


def timed_solve(mesh: fi.Mesh, data: fi.Snapshots, prior: fi.Prior) -> tuple[float, np.ndarray]:
    start = time.process_time()
    model = fi.ForwardModel(fi.GalerkinP1(mesh), 1.0)
    result = fi.BayesianSolver(model, priors={"source": prior}).solve(data, KNOWN)
    return time.process_time() - start, result.source


def of_size(report: Report, count: int) -> None:
    rng = np.random.default_rng([SEED, 2])
    mesh = square(225, rng)
    source = blocks(rng)
    finer = fi.GalerkinP1(mesh.refined())
    u = fi.ForwardModel(finer, 1.0).solve([0.5], source=finer.interpolate(source))
    data = fi.Snapshots([0.5], u[:, : len(mesh.points)]).with_noise(1e-2, seed=0)
    exact = source(mesh.points.T)
    rows = []
    for prior in fi.Prior(), fi.Prior(kind="blocky", lower=0):
        (seconds, found), memory = isolated(timed_solve, mesh, data, prior)
        rows.append([prior.kind, seconds, memory, float(abs(found - exact).sum() / exact.sum())])
    report.table("50,000 unknowns", ["prior", "processor seconds", "GB", "L1 error"], rows)
    ratio = rows[1][1] / rows[0][1]
    report.target("Time", f"{ratio:.1f} times the smooth solve", ratio <= 20)
    report.target("Memory", f"{rows[1][2]:.2f} GB", not rows[1][2] > 4)


PARTS = {"blocks": of_blocks, "plumes": of_plumes, "size": of_size}

if __name__ == "__main__":
    options = arguments(__doc__, PARTS)
    report = Report(options.out / "sharp.md")
    for part in options.only:
        PARTS[part](report, 24 if options.large else 6)
    report.finish()
