"""Parameters with unknown fields: do the spreads and the bands hold, and what does it cost?"""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

import fracinv as fi
from benchmarks import workload
from benchmarks.common import Report, arguments, errors_of, geometric_mean, isolated, timed
from benchmarks.random_models import random_bumps

# No constant was chosen on these.
SEEDS = range(3000, 3100)
NOISE = 1e-3
# Once every mode is past its first decay, a slow one shows only the field over the diffusivity.
TIMES = (0.002, 0.03, 0.4)
MESHES = {1: fi.Mesh.interval(100), 2: fi.Mesh.rectangle(32, 32)}


def draw(seed: int, times: Iterable[float], alpha: float | None = None) -> dict[str, Any]:
    """Return a mesh, the true parameters and fields, and the solution on a finer mesh."""
    rng = np.random.default_rng([seed, 10])
    mesh = MESHES[1 + seed // 2 % 2]
    truth = {"diffusivity": rng.uniform(0.5, 2), "alpha": alpha or rng.uniform(0.5, 1.6)}
    fields = random_bumps(rng, mesh.dim, 1.0, 1.0), random_bumps(rng, mesh.dim, 20.0, 1.0)
    fine = fi.GalerkinP1(mesh.refined(3 - mesh.dim), diffusivity=truth["diffusivity"])
    solution = fi.ForwardModel(fine, truth["alpha"]).solve(list(times), *fields)
    return {"rng": rng, "mesh": mesh, "truth": truth, "fields": fields, "fine": fine, "u": solution}


def models_on(mesh: fi.Mesh, order: float = 1.0) -> Callable[..., fi.ForwardModel]:
    def build(diffusivity: float, alpha: float = order) -> fi.ForwardModel:
        return fi.ForwardModel(fi.GalerkinP1(mesh, diffusivity=diffusivity), alpha)

    return build


def coverage(result: fi.BayesianReconstruction, fields: Iterable[Any]) -> float:
    space = result.model.space
    misses = [
        np.abs(getattr(result, name) - space.interpolate(field)) <= 1.96 * result.std(name)
        for name, field in zip(result.unknowns, fields, strict=True)
    ]
    return float(np.mean(np.array(misses)[:, space.free_dofs]))


def order_and_diffusivity(seed: int) -> dict[str, Any]:
    """Three snapshots for an even seed, and fifty sensors for an odd one."""
    times = np.geomspace(0.02, 0.8, 8) if seed % 2 else np.array(TIMES)
    case = draw(seed, times)
    mesh = case["mesh"]
    if seed % 2:
        points = case["rng"].uniform(0.03, 0.97, (50, mesh.dim))
        data = fi.SensorData(times, points, case["fine"].evaluate(case["u"], points))
    else:
        data = fi.Snapshots(times, case["u"][:, : len(mesh.points)])
    data = data.with_noise(NOISE, seed)
    truth = case["truth"]
    guess = truth["diffusivity"] * case["rng"].choice([0.75, 1.25])
    parameters = {"diffusivity": fi.Parameter(guess), "alpha": fi.Parameter(1.0)}
    seconds, result = timed(fi.calibrate, models_on(mesh), data, parameters)
    plain = fi.BayesianSolver(models_on(mesh)(**truth)).solve(data)
    return {
        "scores": [(result.parameters[n] - truth[n]) / result.parameter_std[n] for n in truth],
        "ratios": errors_of(result, *case["fields"]) / errors_of(plain, *case["fields"]),
        "warnings": result.warnings,
        "seconds": seconds,
    }


def spreads(report: Report, _: Path) -> None:
    runs = [order_and_diffusivity(seed) for seed in SEEDS]
    for label, some in (("three snapshots", runs[::2]), ("50 sensors", runs[1::2])):
        scores = np.abs([run["scores"] for run in some])
        shares = (scores <= 2).mean(axis=0)
        figure = "{:.0%} for the diffusivity, {:.0%} for alpha".format(*shares)
        figure += f"; worst {scores.max():.1f} deviations"
        met = bool(((shares >= 0.88) & (shares <= 0.99)).all())
        report.target(f"The truth within 2 deviations, from {label}", figure, met)
        ratios = np.array([run["ratios"] for run in some])
        figure = f"{geometric_mean(ratios):.2f} times; {(ratios > 1.5).mean():.0%} above 1.5"
        report.target("Errors over those of the true model", figure, geometric_mean(ratios) <= 1.5)
        report.say(f"{sum(bool(run['warnings']) for run in some)} of {len(some)} runs warned.")


def two_snapshots(seed: int, alpha: float) -> float:
    times = (0.05, 0.6)
    case = draw(seed, times, alpha)
    mesh = case["mesh"]
    data = fi.Snapshots(times, case["u"][:, : len(mesh.points)]).with_noise(NOISE, seed)
    guess = case["truth"]["diffusivity"] * case["rng"].choice([0.8, 0.95, 1.05, 1.2])
    parameters = {"diffusivity": fi.Parameter(guess, std=0.3 * guess)}
    return coverage(fi.calibrate(models_on(mesh, alpha), data, parameters), case["fields"])


def bands(report: Report, _: Path) -> None:
    for alpha in (0.7, 1.4):
        shares = [two_snapshots(seed, alpha) for seed in SEEDS[:20]]
        figure = f"{np.mean(shares):.1%}; worst {min(shares):.0%}"
        report.target(
            f"Two snapshots at alpha = {alpha}, in the band", figure, np.mean(shares) >= 0.85
        )


def history(seed: int, name: str) -> tuple[float, float]:
    """Return the error and the coverage of a random history, from one sensor at 100 times."""
    rng = np.random.default_rng([seed, 11])
    heights = rng.uniform(-0.5, 0.5, 3)
    phases = rng.uniform(0, 2 * np.pi, 3)
    alpha = rng.uniform(0.6, 1.4)

    def profile(t: np.ndarray) -> np.ndarray:
        return 1 + np.sin(np.multiply.outer(t, [2, 5, 9]) + phases) @ heights

    def model(cells: int, course: Any) -> fi.ForwardModel:
        mesh = fi.Mesh.interval(cells)
        if name == "source_profile":
            return fi.ForwardModel(fi.GalerkinP1(mesh), alpha, source_profile=course)
        ends = {"left": fi.Neumann(1, profile=course)}
        return fi.ForwardModel(fi.GalerkinP1(mesh, boundary=ends), alpha)

    times = np.linspace(0.01, 1, 100)
    known = {"source": random_bumps(rng, 1, 20.0, 1.0) if name == "source_profile" else 0}
    place = [0.5 if name == "source_profile" else 0.15]
    fine = model(240, profile)
    values = fine.space.evaluate(fine.solve(times, **known), place)
    values += 0.005 * np.abs(values).max() * rng.standard_normal(values.shape)
    solver = fi.BayesianSolver(model(60, None), (name,))
    found = solver.solve(fi.SensorData(times, place, values), known).profiles[name]
    misses = found.values - profile(found.times)
    error = np.linalg.norm(misses) / np.linalg.norm(profile(found.times))
    return float(error), float(np.mean(np.abs(misses) <= 1.96 * found.std))


def histories(report: Report, _: Path) -> None:
    for name, limit in (("source_profile", 0.03), ("boundary:left", 0.1)):
        errors, shares = np.array([history(seed, name) for seed in SEEDS[:20]]).T
        figure = f"median {np.median(errors):.1%}, worst {errors.max():.1%}"
        figure += f"; the band covers {shares.mean():.0%}"
        met = np.median(errors) <= limit and shares.mean() >= 0.85
        report.target(f"The error of {name}", figure, met)


def _large(folder: Path, calibrating: bool) -> tuple[float, dict[str, float]]:
    stored = workload.stored(folder, 50_000)
    times = (0.05, 0.2, 0.6)
    path = folder / "three-snapshots.npy"
    if not path.exists():
        fine = fi.LumpedMassP1(fi.Mesh.rectangle(900, 900))
        values = fi.ForwardModel(fine, 1.3).solve(times, workload.initial, workload.source)
        np.save(path, fine.evaluate(values, stored["points"]))
    data = fi.Snapshots(times, np.load(path)).with_noise(NOISE, seed=0)

    def work() -> dict[str, float]:
        build = models_on(fi.Mesh(stored["points"], stored["cells"]))
        if not calibrating:
            fi.BayesianSolver(build(1.0, 1.3)).solve(data)
            return {}
        parameters = {"diffusivity": fi.Parameter(1.25), "alpha": fi.Parameter(1.0)}
        return dict(fi.calibrate(build, data, parameters).parameters)

    return timed(work)


def speed(report: Report, out: Path) -> None:
    isolated(_large, out, False)  # This one makes the data.
    (plain, _), _ = isolated(_large, out, False)
    (seconds, found), memory = isolated(_large, out, True)
    figure = f"{seconds / plain:.1f} solves ({seconds:.1f} s), {memory:.2f} GB; found {found}"
    report.target(
        "50,000 unknowns in 5 solves and 2 GB", figure, seconds <= 5 * plain and memory <= 2
    )


if __name__ == "__main__":
    parts = {"spreads": spreads, "bands": bands, "histories": histories, "speed": speed}
    options = arguments(__doc__, parts)
    report = Report(options.out / "calibration.md")
    for name in options.only:
        parts[name](report, options.out)
    report.finish()
