"""Maps of a transmissivity on other people's problems: hIPPYlib's, pyPCGA's, and Horkheim's wells.

The files are not part of this project; docs/benchmarks.md says where they come from.
"""

import argparse
import csv
import subprocess
from functools import partial
from itertools import groupby, product
from pathlib import Path

import numpy as np
import skfem
from scipy.spatial import Delaunay

import fracinv as fi
from benchmarks.common import Report, quiet, timed


class Quadratic(fi.Discretization):
    element = skfem.ElementTriP2()


def logs_and_coverage(
    result: fi.BayesianReconstruction, at: np.ndarray, truth: np.ndarray
) -> tuple:
    plain = fi.GalerkinP1(result.model.space.mesh)
    each = [result.coefficients["diffusivity"], *result.interval("diffusivity")]
    logs, lower, upper = plain.evaluate(np.log(each), at)
    return logs, np.mean((lower <= truth) & (truth <= upper))


def hippylib(report: Report, folder: Path, python: str | None) -> None:
    """Times include the band. The peer is timed too, given a `python` that has it."""
    path = folder / "hippylib" / "subsurface_from_hippylib.npz"
    given = np.load(path)
    boundary = {"bottom": fi.Dirichlet(0), "top": fi.Dirichlet(1)}
    boundary |= dict.fromkeys(["left", "right"], fi.Neumann())
    data = fi.SensorData([np.inf], given["targets"], [given["data"]])
    truth = given["truth"] - given["truth"].mean()

    def answer(kind: type[fi.Discretization]) -> tuple:
        model = fi.ForwardModel(kind(fi.Mesh.rectangle(64, 64), boundary=boundary), 1)
        result = fi.BayesianSolver(model, ["diffusivity"]).solve(data)
        return logs_and_coverage(result, given["points"], given["truth"])

    seconds = {}
    for kind in (fi.GalerkinP1, Quadratic):
        seconds[kind], (logs, coverage) = timed(answer, kind)
        error = np.linalg.norm(logs - logs.mean() - truth) / np.linalg.norm(truth)
        figure = f"{error:.3f}, coverage {coverage:.2f}, in {seconds[kind]:.1f} s"
        report.target(f"hIPPYlib's tutorial, {kind.__name__}", figure, error <= 0.56)
    if python:
        command = [python, "-m", "benchmarks.hippylib_peer", path]
        subprocess.check_output(command)  # This fills the cache of compiled forms.
        theirs, error = map(float, subprocess.check_output(command).split()[-2:])
        ratio = theirs / seconds[Quadratic]
        figure = f"{error:.3f} in {theirs:.1f} s, which is {ratio:.1f} times our time"
        report.target("hIPPYlib itself", figure, ratio >= 5)


def pypcga(report: Report, folder: Path) -> None:
    truth = np.loadtxt(folder / "pypcga" / "true_logK.txt").ravel()
    heads = np.loadtxt(folder / "pypcga" / "obs.txt").reshape(30, 29)
    wells = 5.0 + 10 * np.array(list(product(range(5, 70, 16), range(9, 90, 16))))[:, ::-1]
    boundary = {"left": fi.Dirichlet(120), "right": fi.Dirichlet(110)}
    boundary |= dict.fromkeys(["bottom", "top"], fi.Neumann())
    mesh = fi.Mesh.rectangle(99, 75, bounds=((5, 995), (0, 750)))
    space = fi.GalerkinP1(mesh, diffusivity=1, boundary=boundary)
    tests = []
    for number, well in enumerate(wells):
        data = fi.SensorData([np.inf], np.delete(wells, number, axis=0), heads[[number]])
        source = 0.001 + space.project(fi.Delta(well, 25))
        tests.append(fi.Experiment(data, {"source": source}))
    seconds, result = timed(
        fi.BayesianSolver(fi.ForwardModel(space, 1), ["diffusivity"]).solve, tests
    )
    centres = 5.0 + 10 * np.array(list(product(range(75), range(100))))[:, ::-1]
    logs, coverage = logs_and_coverage(result, centres, truth)
    error = np.linalg.norm(logs - truth) / np.linalg.norm(truth)
    figure = f"{error:.3f}, coverage {coverage:.2f}, in {seconds:.1f} s"
    report.target("pyPCGA's example", figure, error <= 0.078)


def around(wells: np.ndarray) -> fi.Mesh:
    """Return a mesh of 600 m in radius, whose cells grow with the distance from the wells."""
    centre = wells.mean(axis=0)
    points = [wells]
    for step in 0.5 * 2.0 ** np.arange(9):
        grid = step * np.array(list(product(range(-7, 8), repeat=2)))
        near = np.unique(np.vstack([grid + step * np.round(w / step) for w in wells]), axis=0)
        distances = np.linalg.norm(near[:, None] - wells, axis=2).min(axis=1)
        points.append(near[(distances > 0.1) & (distances < 7.5 * step)])
    points = np.unique(np.vstack(points), axis=0)
    points = points[(np.abs(points - 128 * np.round(centre / 128)) <= 640).all(axis=1)]
    return fi.Mesh(points, Delaunay(points).simplices)


def horkheim_tests(folder: Path) -> tuple[dict, np.ndarray]:
    """Return a test for each pumped well, without its own log and per unit of its rate."""
    with (folder / "horkheim_wells.csv").open() as file:
        wells = {
            row["well"]: (float(row["x_m"]), float(row["y_m"])) for row in csv.DictReader(file)
        }
    with (folder / "horkheim_drawdowns.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["pumped"] != row["observed"]]
    logs: dict[str, list] = {}
    for (pumped, observed), own in groupby(rows, lambda row: (row["pumped"], row["observed"])):
        times, values, rates = np.array(
            [[r["t_s"], r["value_m"], r["rate_m3_s"]] for r in own], float
        ).T
        data = fi.SensorData(times, [wells[observed]], (values / rates)[:, None], names=[observed])
        logs.setdefault(pumped, []).append(data)
    known = {name: {"initial": 0, "source": fi.Delta(wells[name], 1)} for name in logs}
    return {name: fi.Experiment(logs[name], known[name]) for name in logs}, np.array(
        [*wells.values()]
    )


def misfit(model: fi.ForwardModel, test: fi.Experiment) -> float:
    times = np.unique(np.concatenate([data.times for data in test.data]))
    solution = model.solve(times, **test.known)
    gaps = [
        model.space.evaluate(solution[np.searchsorted(times, data.times)], data.points)
        - data.values
        for data in test.data
    ]
    return float(np.sqrt(np.mean(np.vstack(gaps) ** 2)))


def horkheim(report: Report, folder: Path) -> None:
    tests, wells = horkheim_tests(folder)
    mesh = around(wells)

    def aquifer(transmissivity: float, storage: float) -> fi.ForwardModel:
        return fi.ForwardModel(fi.GalerkinP1(mesh, diffusivity=transmissivity, capacity=storage), 1)

    parameters = {"transmissivity": fi.Parameter(0.01), "storage": fi.Parameter(0.05)}
    seconds, joint = timed(fi.calibrate, aquifer, [*tests.values()], parameters)
    for name, exact in {"transmissivity": 0.0355, "storage": 0.0158}.items():
        value = joint.parameters[name]
        figure = f"{value:.4f} for {exact}, in {seconds:.0f} s"
        report.target(f"Horkheim's {name}", figure, abs(value / exact - 1) <= 0.03)
    rows = []
    for name, left_out in tests.items():
        others = [test for test in tests.values() if test is not left_out]
        guesses = {key: fi.Parameter(value) for key, value in joint.parameters.items()}
        uniform = fi.calibrate(aquifer, others, guesses)
        build = partial(aquifer, uniform.parameters["transmissivity"])
        storage = {"storage": fi.Parameter(uniform.parameters["storage"])}
        seconds, mapped = timed(fi.calibrate, build, others, storage, ["diffusivity"])
        figures = [misfit(each.model, left_out) for each in (uniform, mapped)]
        rows.append([name, *figures, len(mapped.warnings), seconds])
    header = ["left out", "uniform T", "map of T", "warnings", "s"]
    report.table("Horkheim: the misfit on a test that was left out, in s/m²", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("published", type=Path, help="the folder of the other programs' results")
    parser.add_argument("measured", type=Path, help="the folder of the measured data")
    parser.add_argument("--hippylib", metavar="PYTHON", help="a Python with FEniCS and hIPPYlib")
    options = parser.parse_args()
    quiet()
    Path("out/bench").mkdir(parents=True, exist_ok=True)
    report = Report(Path("out/bench/aquifers.md"))
    hippylib(report, options.published, options.hippylib)
    pypcga(report, options.published)
    horkheim(report, options.measured)
    report.finish()


if __name__ == "__main__":
    main()
