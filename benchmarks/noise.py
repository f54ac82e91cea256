"""Real noise and partial views: do the errors fall, and do the bands hold?"""

import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

import fracinv as fi
from benchmarks import workload
from benchmarks.common import Report, arguments, errors_of, geometric_mean, isolated, timed
from benchmarks.random_models import Bumps, random_bumps

# No constant was chosen on these.
SEEDS = range(4000, 4012)
NOISE = 3e-3
MESH = fi.Mesh.rectangle(30, 30)
FRAMES = (0.02, 0.1, 0.5)
LOGS = np.geomspace(0.01, 1, 10)
N_SENSORS = 28
# Where a field exceeds this share of its peak, it is said to be there.
PEAK = 0.3


class Case(NamedTuple):
    """A model, exact data from a finer mesh, and the true fields."""

    model: fi.ForwardModel
    data: Any
    fields: tuple[Bumps, Bumps]
    fine: fi.ForwardModel


@cache
def case(seed: int, sensors: bool = False) -> Case:
    rng = np.random.default_rng([seed, 11])
    alpha = (0.7, 1.4)[seed % 2]
    fields = random_bumps(rng, 2, 1.0, 1.0), random_bumps(rng, 2, 20.0, 1.0)
    fine = fi.ForwardModel(fi.LumpedMassP1(fi.Mesh.rectangle(150, 150)), alpha)
    points = rng.uniform(0.05, 0.95, (N_SENSORS, 2)) if sensors else MESH.points
    times = LOGS if sensors else FRAMES
    values = fine.space.evaluate(fine.solve(times, *fields), points)
    data = fi.SensorData(times, points, values) if sensors else fi.Snapshots(times, values)
    return Case(_model(alpha), data, fields, fine)


@cache
def _model(alpha: float) -> fi.ForwardModel:
    space = fi.GalerkinP1(MESH)
    return fi.ForwardModel(space, alpha, fi.EigenBasis(space))


def unstated(data: Any, values: Any = None) -> Any:
    """Return the data without their stated noise, perhaps with other values."""
    values = data.values if values is None else values
    if isinstance(data, fi.Snapshots):
        return fi.Snapshots(data.times, values)
    return fi.SensorData(data.times, data.points, values)


def scores(result: Any, fields: tuple[Bumps, Bumps]) -> np.ndarray:
    """Return the ``(field, free node)`` errors over the stated deviations."""
    space = result.model.space
    misses = [
        (getattr(result, name) - space.interpolate(field)) / result.std(name).clip(1e-300)
        for name, field in zip(result.unknowns, fields, strict=True)
    ]
    return np.abs(misses)[:, space.free_dofs]


def covered(result: Any, fields: tuple[Bumps, Bumps]) -> float:
    return float(np.mean(scores(result, fields) <= 1.96))


def _in_space(data: Any, seed: int) -> Any:
    """Draw from the exact exponential covariance, over 3% to 10% of the domain."""
    rng = np.random.default_rng(seed)
    root = np.linalg.cholesky(np.exp(-cdist(MESH.points, MESH.points) / rng.uniform(0.03, 0.1)))
    draws = rng.standard_normal(data.values.shape) @ root.T
    return unstated(data, data.values + NOISE * np.abs(data.values).max(axis=1)[:, None] * draws)


def _white(data: Any, seed: int) -> Any:
    return unstated(data.with_noise(NOISE, seed))


def _with(kind: str, level: float) -> Callable[[Any, int], Any]:
    return lambda data, seed: unstated(
        data.with_noise(NOISE, seed).with_noise(level, seed + 1, kind)
    )


def _only(kind: str, level: float) -> Callable[[Any, int], Any]:
    return lambda data, seed: unstated(data.with_noise(level, seed, kind))


KINDS = {
    "white, snapshots": (False, _white),
    "white, sensors": (True, _white),
    "correlated in space, snapshots": (False, _in_space),
    "correlated in time, sensors": (True, _only("time", NOISE)),
    "0.5% outliers, snapshots": (False, _with("outliers", 1)),
    "0.5% outliers, sensors": (True, _with("outliers", 1)),
    "fixed pattern, snapshots": (False, _with("offset", 3 * NOISE)),
    "fixed offsets, sensors": (True, _with("offset", 3 * NOISE)),
    "proportional, snapshots": (False, _only("proportional", 3 * NOISE)),
    "proportional, sensors": (True, _only("proportional", 3 * NOISE)),
    "a level for each sensor": (True, _only("per-sensor", NOISE)),
}


def noisy_run(kind: str, seed: int) -> dict[str, Any]:
    sensors, spoil = KINDS[kind]
    model, exact, fields, _ = case(seed, sensors)
    data = spoil(exact, seed)
    # Outliers are compared with the same data without them.
    plain = _white(exact, seed) if "outliers" in kind else data
    solver = fi.BayesianSolver(model, noise_model="white")
    start = time.process_time()
    white = solver.solve(plain)
    middle = time.process_time()
    result = fi.BayesianSolver(model).solve(data)
    end = time.process_time()
    return {
        "chosen": result.noise_model,
        "ratio": geometric_mean(errors_of(result, *fields) / errors_of(white, *fields)),
        "covered": covered(result, fields),
        "white covered": covered(white, fields),
        "time": (end - middle) / (middle - start),
        "warnings": result.warnings,
    }


def kinds(report: Report, _: Path) -> None:
    rows = []
    for kind in KINDS:
        runs = [noisy_run(kind, seed) for seed in SEEDS[: 6 if KINDS[kind][0] else None]]
        ratio, cost = (geometric_mean([run[name] for run in runs]) for name in ("ratio", "time"))
        shares = [np.mean([run[name] for run in runs]) for name in ("covered", "white covered")]
        white = np.mean([run["chosen"] == "white" for run in runs])
        met = shares[0] >= (0.88 if "in space" in kind else 0.85)
        if kind.startswith("white"):
            met &= white >= 0.95 and cost <= 1.3
        met &= ratio <= (1 / 2.2 if "in space" in kind else 1.2)
        percents = [f"{share:.0%}" for share in (white, *shares)]
        rows.append([kind, ratio, cost, *percents, report.verdict(kind, met)])
    header = ["noise", "error", "time", "white chosen", "covered", "by white", "target"]
    report.table("Errors and times of auto, over those of white", header, rows)


def band_run(seed: int, sensors: bool) -> dict[str, Any]:
    model, exact, fields, fine = case(seed, sensors)
    result = fi.BayesianSolver(model).solve(_white(exact, seed))
    space = model.space
    truth = np.array([space.interpolate(field) for field in fields])
    is_there = (np.abs(truth) > PEAK * np.abs(truth).max(axis=1)[:, None])[:, space.free_dofs]
    widths = [
        np.linalg.norm(result.std(name)) / np.linalg.norm(getattr(result, name) - values)
        for name, values in zip(result.unknowns, truth, strict=True)
    ]
    integrals = []
    for name, field in zip(result.unknowns, fields, strict=True):
        mean, std = result.integral(name)
        exactly = fine.space.averages(None) @ fine.space.interpolate(field)
        integrals.append((mean - exactly[0]) / std)
    later = (0.005, 0.3, 2.0)
    misses = result.predict(later) - fine.space.evaluate(fine.solve(later, *fields), MESH.points)
    return {
        "on peaks": np.mean(scores(result, fields)[is_there] <= 1.96),
        "overall": covered(result, fields),
        "width": geometric_mean(widths),
        "integrals": np.mean(np.abs(integrals) <= 2),
        "forecasts": np.mean((np.abs(misses) <= 2 * result.predict_std(later))[:, space.free_dofs]),
    }


def bands(report: Report, _: Path) -> None:
    rows = []
    for sensors in (False, True):
        runs = [band_run(seed, sensors) for seed in range(SEEDS[0], SEEDS[0] + 24)]
        means = {name: np.mean([run[name] for run in runs]) for name in runs[0]}
        met = means["on peaks"] >= 0.85 and means["width"] <= 1.8
        met &= all(0.88 <= means[name] <= 0.99 for name in ("integrals", "forecasts"))
        label = "sensors" if sensors else "snapshots"
        rows.append([label, *means.values(), report.verdict(f"Bands from {label}", met)])
    report.table("What the bands cover", ["data", *runs[0], "target"], rows)


def hidden_run(seed: int) -> tuple[float, float]:
    """Return the error in view over that of a full view, and the coverage out of view."""
    model, exact, fields, _ = case(seed)
    space = model.space
    is_hidden = MESH.points[:, seed // 2 % 2] > 2 / 3
    whole = _white(exact, seed)
    part = fi.Snapshots(whole.times, np.where(is_hidden, np.nan, whole.values))
    results = [fi.BayesianSolver(model).solve(data) for data in (part, whole)]
    errors = [
        [
            np.linalg.norm((getattr(result, name) - space.interpolate(field))[~is_hidden])
            for name, field in zip(result.unknowns, fields, strict=True)
        ]
        for result in results
    ]
    unseen = scores(results[0], fields)[:, is_hidden[space.free_dofs]]
    return geometric_mean(np.divide(*errors)), float(np.mean(unseen <= 1.96))


def hidden(report: Report, _: Path) -> None:
    ratios, shares = np.array([hidden_run(seed) for seed in SEEDS]).T
    figure = (
        f"{geometric_mean(ratios):.2f} times the error in view, {shares.mean():.0%} covered beyond"
    )
    report.target("A third hidden", figure, geometric_mean(ratios) <= 1.5 and shares.mean() >= 0.8)


def _large(folder: Path, pixels: bool) -> tuple[float, np.ndarray]:
    stored = workload.stored(folder, 50_000)
    times = (0.05, 0.15, 0.3, 0.6)
    centres = (np.arange(316) + 1 / 2) / 316
    camera = np.stack(np.meshgrid(centres, centres), axis=-1).reshape(-1, 2)
    points = camera if pixels else stored["points"]
    fine = fi.LumpedMassP1(fi.Mesh.rectangle(700, 700))
    values = fi.ForwardModel(fine, 1.3).solve(times, workload.initial, workload.source)
    values = fine.evaluate(values, points)
    data = fi.SensorData(times, points, values) if pixels else fi.Snapshots(times, values)
    data = data.with_noise(NOISE, seed=0)

    def work() -> Any:
        space = fi.GalerkinP1(fi.Mesh(stored["points"], stored["cells"]))
        return fi.BayesianSolver(fi.ForwardModel(space, 1.3)).solve(data)

    seconds, result = timed(work)
    return seconds, errors_of(result, workload.initial, workload.source)


def camera(report: Report, out: Path) -> None:
    (plain, best), _ = isolated(_large, out, False)
    (seconds, errors), memory = isolated(_large, out, True)
    figure = f"{seconds / plain:.1f} solves ({seconds:.0f} s), {memory:.1f} GB; "
    figure += f"errors {errors.round(4)}, from snapshots {best.round(4)}"
    report.target("100,000 pixels in 4 frames", figure, seconds <= 20 * plain and memory <= 4)


if __name__ == "__main__":
    parts = {"kinds": kinds, "bands": bands, "hidden": hidden, "camera": camera}
    options = arguments(__doc__, parts)
    report = Report(options.out / "noise.md")
    for name in options.only:
        parts[name](report, options.out)
    report.finish()
