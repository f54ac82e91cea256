"""Coefficients as fields: accuracy, bands and cost. All data come from a finer mesh."""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import fracinv as fi
from benchmarks.common import Report, arguments, isolated, timed
from benchmarks.workload import unstructured
from fracinv.inverse.unknowns import vertex_modes

SEEDS = range(500, 512)
WELLS = np.array(list(product((0.25, 0.5, 0.75), repeat=2)))
NOISE = 0.01
# The random logarithms are sums of cosines, with these variances.
WAVES = np.pi * np.arange(32)
SHIFT = 0.15**-2
SMOOTHNESS = 3
SPECTRUM = (WAVES[:, None] ** 2 + WAVES**2 + SHIFT) ** -SMOOTHNESS
SCALE = 0.6**2 / SPECTRUM.ravel()[1:].sum()
Function = Callable[[np.ndarray], np.ndarray]


class Case(NamedTuple):
    name: str
    model: fi.ForwardModel
    data: Any
    truth: Function


class Score(NamedTuple):
    error: float
    absolute: float
    coverage: float
    steps: int
    warnings: int
    seconds: float


def random_field(seed: int) -> Function:
    norms = np.where(WAVES > 0, np.sqrt(2), 1)
    weights = np.random.default_rng(seed).standard_normal(SPECTRUM.shape) * np.outer(norms, norms)
    weights *= np.sqrt(SCALE * SPECTRUM)
    weights[0, 0] = 0

    def field(x: np.ndarray) -> np.ndarray:
        first, second = (np.cos(each[..., None] * WAVES) for each in x)
        return np.exp(((first @ weights) * second).sum(axis=-1))

    return field


def square(cells: int, alpha: float, **physics: Any) -> fi.ForwardModel:
    return fi.ForwardModel(fi.GalerkinP1(fi.Mesh.rectangle(cells, cells), **physics), alpha)


def potential(shape: Function, alpha: float, seed: int) -> Case:
    def truth(x: np.ndarray) -> np.ndarray:
        return 20 * shape(x)

    known = {"initial": 1, "source": 5}
    fine = square(96, alpha, reaction=truth, boundary=fi.Dirichlet(1))
    model = square(32, alpha, reaction=20 * 3.0 ** (-1) ** seed, boundary=fi.Dirichlet(1))
    values = fine.space.evaluate(fine.solve([0.3], **known), model.space.dof_points)
    values += (
        NOISE * np.sqrt(np.mean(values**2)) * np.random.default_rng(seed).normal(size=values.shape)
    )
    return Case("reaction", model, [fi.Experiment(fi.Snapshots([0.3], values), known)], truth)


def pumped(model: fi.ForwardModel, wells: np.ndarray, times: np.ndarray, seed: int) -> list:
    """Pump each well in turn, and read the others."""
    rng = np.random.default_rng(seed)
    tests = []
    for number, well in enumerate(wells):
        known = {"initial": 0, "source": fi.Delta(well, -1)}
        others = np.delete(wells, number, axis=0)
        values = model.space.evaluate(model.solve(times, **known), others)
        values += NOISE * np.sqrt(np.mean(values**2)) * rng.standard_normal(values.shape)
        tests.append(fi.Experiment(fi.SensorData(times, others, values), known))
    return tests


def tomography(truth: Function, alpha: float, seed: int) -> Case:
    tests = pumped(square(96, alpha, diffusivity=truth), WELLS, np.geomspace(0.01, 0.5, 6), seed)
    return Case("diffusivity", square(32, alpha, diffusivity=3.0 ** (-1) ** seed), tests, truth)


def scored(case: Case, prior: fi.Prior | None = None) -> Score:
    solver = fi.BayesianSolver(case.model, [case.name], priors={case.name: prior or fi.Prior()})
    stages = []
    with fi.report_progress(lambda stage, *_: stages.append(stage)):
        seconds, result = timed(solver.solve, case.data)
    truth = case.truth(case.model.space.mesh.points.T)
    gaps = np.log(result.coefficients[case.name] / truth)
    lower, upper = result.interval(case.name)
    return Score(
        np.sqrt(np.mean(gaps**2)) / np.log(truth).std(),
        np.abs(gaps).mean(),
        np.mean((lower <= truth) & (truth <= upper)),
        stages.count("linearising"),
        len(result.warnings),
        seconds,
    )


def random_fields(report: Report) -> None:
    rows = []
    for make, alpha in product((potential, tomography), (0.5, 1.0, 1.4)):
        cases = [make(random_field(seed), alpha, seed) for seed in SEEDS]
        scores = list(map(scored, cases))
        prior = fi.Prior(scale=SCALE, smoothness=SMOOTHNESS, shift=SHIFT)
        with patch.object(vertex_modes, "_COLLAR", 0):  # The modes are then the true cosines.
            told = np.mean([scored(case, prior).error for case in cases])
        mean = Score(*np.mean(scores, axis=0).tolist())
        most = max(each.steps for each in scores)
        is_met = mean.error <= 1.1 * told and mean.coverage >= 0.9 and most <= 8
        verdict = report.verdict(f"{make.__name__}, alpha {alpha}", is_met)
        rows.append(
            [make.__name__, alpha, mean.error, told, mean.coverage, most, *mean[4:], verdict]
        )
    header = ["", "alpha", "error", "told the prior", "covered", "most steps", "warnings", "s", ""]
    report.table("Twelve random logarithms, from guesses three times off", header, rows)


def inclusions(report: Report) -> None:
    rows = []
    for make, seed in product((potential, tomography), SEEDS[:3]):
        rng = np.random.default_rng(seed)
        centre = rng.uniform(0.4, 0.6, 2)
        factor = rng.choice([0.2, 4])

        def block(x: np.ndarray, centre: np.ndarray = centre, factor: float = factor) -> np.ndarray:
            return np.where((np.abs(x.T - centre) < [0.2, 0.15]).all(axis=-1).T, factor, 1.0)

        case = make(block, 0.7, seed)
        smooth, blocky = scored(case), scored(case, fi.Prior(kind="blocky"))
        gain = smooth.absolute / blocky.absolute
        verdict = report.verdict(f"inclusion {seed}", gain >= 1.5 and blocky.coverage >= 0.85)
        figures = [smooth.absolute, smooth.coverage, blocky.absolute, blocky.coverage, gain]
        rows.append([make.__name__, factor, *figures, blocky.warnings, blocky.seconds, verdict])
    header = ["", "factor", "smooth", "covered", "blocky", "covered", "gain", "warnings", "s", ""]
    report.table("An inclusion: the mean absolute error of the logarithm", header, rows)


def semilinear(report: Report) -> None:
    def error(alpha: float, seed: int, nonlinear: Any) -> float:
        weights = np.random.default_rng(seed).standard_normal(6) / np.arange(1, 7)

        def start(x: np.ndarray) -> np.ndarray:
            return np.sin(np.pi * x[0][..., None] * np.arange(1, 7)) @ weights

        fine, coarse = (
            fi.TimeStepper(
                fi.GalerkinP1(fi.Mesh.interval(n), diffusivity=0.02), alpha, n, nonlinear=nonlinear
            )
            for n in (320, 80)
        )
        data = fi.Snapshots([0.5], fine.solve([0.5], start)[:, ::4]).with_noise(NOISE, seed=seed)
        result = fi.BayesianSolver(coarse, ["initial"]).solve(data)
        return coarse.space.error(result.initial, start, relative=True)

    rows = []
    for alpha in (0.5, 1.0, 1.4):
        terms = (lambda u: u - u**3), None
        cubic, linear = (np.mean([error(alpha, s, term) for s in SEEDS[:6]]) for term in terms)
        rows.append([alpha, cubic, linear, report.verdict(f"cubic {alpha}", cubic <= 1.5 * linear)])
    report.table("Backward in time with u - u³", ["alpha", "error", "if linear", ""], rows)


def timed_tomography(count: int) -> tuple[float, Score]:
    """Return the time of a forward run of all tests, and the score."""
    wells = np.random.default_rng(0).uniform(0.15, 0.85, (20, 2))
    times = np.geomspace(0.01, 0.5, 10)
    truth = random_field(SEEDS[0])
    tests = pumped(square(300, 0.7, diffusivity=truth), wells, times, 0)
    mesh = fi.Mesh(*unstructured(count, 2))

    def forward() -> None:
        pumped(fi.ForwardModel(fi.GalerkinP1(mesh, diffusivity=truth), 0.7), wells, times, 0)

    model = fi.ForwardModel(fi.GalerkinP1(mesh, diffusivity=3), 0.7)
    return timed(forward)[0], scored(Case("diffusivity", model, tests, truth))


def cost(report: Report) -> None:
    ((_, small), _), ((run, large), peak) = (isolated(timed_tomography, n) for n in (5000, 50000))
    report.say(f"20 wells, 50,000 unknowns: {large}")
    report.target(
        "Forward runs of all tests", f"{large.seconds / run:.1f}", large.seconds <= 20 * run
    )
    report.target("Memory", f"{peak:.1f} GB", peak <= 4)
    ratio = large.seconds / small.seconds
    report.target("Ten times the unknowns", f"{ratio:.1f} times the time", ratio <= 15)


def main() -> None:
    parts = {each.__name__: each for each in (random_fields, inclusions, semilinear, cost)}
    options = arguments(__doc__, parts)
    report = Report(options.out / "coefficients.md")
    for name in options.only:
        parts[name](report)
    report.finish()


if __name__ == "__main__":
    main()
