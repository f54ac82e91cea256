"""Every figure of speed and memory, as ratios measured in one run. It takes about 35 minutes."""

import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import fracinv as fi
from benchmarks import hard_corner, peers, reading, workload
from benchmarks.common import Report, arguments, errors_of, isolated, timed
from benchmarks.workload import MU, initial, source
from fracinv.linalg import pencil

SIZES = (100_000, 200_000, 450_000, 1_000_000)


def ours(folder: Path, size: int, dim: int, alpha: float, mu: Any, library: str) -> dict[str, Any]:
    """Time one inversion, and within it the floor: the factorisation and its solves."""
    os.environ["FRACINV_FACTORIZATION"] = library
    inputs = workload.stored(folder, size, dim, alpha)
    factorize = pencil.factorize
    floor = []

    def clocked(work: Callable[..., Any], *given: Any, **options: Any) -> Any:
        seconds, result = timed(lambda: work(*given, **options))
        floor.append(seconds)
        return result

    def clocked_factorize(*given: Any, **options: Any) -> Callable[..., Any]:
        solve = clocked(factorize, *given, **options)
        return lambda rows: clocked(solve, rows)

    pencil.factorize = clocked_factorize
    seconds, result = timed(workload.inverted, inputs, mu, alpha)
    assert result.converged, result.warnings
    return {"time": seconds, "floor": sum(floor), "errors": errors_of(result, initial, source)}


def theirs(folder: Path, size: int, dim: int, alpha: float) -> float:
    return timed(workload.poisson, workload.stored(folder, size, dim, alpha))[0]


def against_poisson(report: Report, out: Path) -> None:
    runs = {}
    poisson = {}
    rows = []
    plan = [(size, 2, 1.5, MU, "superlu") for size in SIZES]
    plan += [(size, 2, 1.5, mu, "superlu") for size in SIZES[1::2] for mu in ("auto", None)]
    plan += [(SIZES[-1], 2, 1.5, MU, "cholmod")]
    plan += [(100_000, 3, 1.3, MU, library) for library in ("superlu", "cholmod")]
    for size, dim, alpha, mu, library in sorted(plan, key=lambda run: (run[1], run[0])):
        tries = (
            3 if dim == 2 and size <= 200_000 else 1
        )  # Short runs feel the machine's noise most.
        if (size, dim) not in poisson:
            workload.stored(out, size, dim, alpha)
            runs_of_theirs = (isolated(theirs, out, size, dim, alpha) for _ in range(tries))
            poisson[size, dim] = min(runs_of_theirs)
            rows.append([f"{dim}D, {size:,}", "Poisson", poisson[size, dim][0], 1, ""])
            rows[-1] += [poisson[size, dim][1], ""]
        tried = (isolated(ours, out, size, dim, alpha, mu, library) for _ in range(tries))
        run, memory = min(tried, key=lambda pair: pair[0]["time"])
        run |= {"memory": memory, "ratio": run["time"] / poisson[size, dim][0]}
        runs[size, dim, mu, library] = run
        method = "Bayesian" if mu is None else f"mu = {mu}"
        rows.append(["", f"{method}, {library}", run["time"], run["ratio"]])
        rows[-1] += [run["time"] / run["floor"], memory, "{:.3g}, {:.3g}".format(*run["errors"])]
    header = ["unknowns", "work", "seconds", "Poisson solves", "floors", "GB", "true errors"]
    report.table("From points and cells to the result", header, rows)

    for key, most, memory in [
        ((200_000, 2, MU, "superlu"), 1.5, 2),
        ((1_000_000, 2, MU, "superlu"), 1.0, 5),
        ((1_000_000, 2, MU, "cholmod"), 0.7, 5),
        ((100_000, 3, MU, "superlu"), 1.0, 5),
    ]:
        run = runs[key]
        name = f"{key[1]}D, {key[0]:,}, {key[3]}: {most} Poisson solves, {memory} GB"
        met = run["ratio"] <= most and not run["memory"] > memory
        report.target(name, f"{run['ratio']:.2f}, {run['memory']:.1f} GB", met)
    for size, mu, most in [(200_000, "auto", 1.5), (1_000_000, "auto", 1.5), (200_000, None, 3)]:
        ratio = runs[size, 2, mu, "superlu"]["time"] / runs[size, 2, MU, "superlu"]["time"]
        name = f"{mu or 'Bayesian'} at {size:,}: {most} times the fixed mu"
        report.target(name, f"{ratio:.2f}", ratio <= most)

    figure = Figure((8, 3.3), layout="constrained")
    for k, (name, most, unit) in enumerate([("time", 1.3, "seconds"), ("memory", 1.1, "GB")]):
        values = [runs[size, 2, MU, "superlu"][name] for size in SIZES]
        power = np.polyfit(np.log(SIZES), np.log(values), 1)[0]
        report.target(f"The {name} grows at most like N^{most}", f"N^{power:.2f}", not power > most)
        axes = figure.add_subplot(1, 2, k + 1, xlabel="unknowns", ylabel=unit)
        axes.loglog(SIZES, values, "o-", label=f"inverse problem, $N^{{{power:.2f}}}$")
        axes.loglog(SIZES, [poisson[size, 2][k] for size in SIZES], "s--", label="Poisson solve")
        axes.set_xticks(SIZES, [f"{size / 1e6:g}M" for size in SIZES])
        axes.set_xticks([], minor=True)
        axes.legend(frameon=False)
    figure.savefig(out / "scaling.png", dpi=110)


def error_against_time(report: Report, out: Path) -> None:
    inputs = workload.stored(out, 200_000)
    runs = {}
    runs['mu="auto"'] = timed(workload.inverted, inputs, "auto")
    runs["Bayesian"] = timed(workload.inverted, inputs, None)

    def truncated(count: int) -> fi.Reconstruction:
        model, data = workload.model_and_data(inputs)
        few = fi.ForwardModel(model.space, model.alpha, fi.EigenBasis(model.space, count))
        return fi.AlternatingQBVSolver(few, 1e-12).solve(data)

    runs |= {f"{count} modes": timed(truncated, count) for count in (25, 50, 100, 200)}
    rows = [
        [name, time, *errors_of(result, initial, source)] for name, (time, result) in runs.items()
    ]
    report.table("True errors at 200,000 unknowns", ["", "seconds", "initial", "source"], rows)
    figure = Figure((8, 3.3), layout="constrained")
    for column, name in ((2, "initial value"), (3, "source")):
        axes = figure.add_subplot(1, 2, column - 1, xlabel="seconds", title=f"error of the {name}")
        axes.semilogy(*np.transpose([(row[1], row[column]) for row in rows[2:]]), "s--", c="0.5")
        for row in rows[:2]:
            axes.plot(row[1], row[column], "o")
        for row in rows:
            axes.annotate(row[0], (row[1], row[column]), (5, 3), textcoords="offset points")
        axes.set_xlim(0, 1.4 * max(row[1] for row in rows))
        axes.margins(y=0.15)
    figure.savefig(out / "error-against-time.png", dpi=110)

    seconds = timed(runs["Bayesian"][1].std, "source")[0]
    report.say(f"std of one field: {seconds / runs['Bayesian'][0]:.0f} times the Bayesian solve")

    result = runs['mu="auto"'][1]
    stages = []
    with fi.report_progress(lambda stage, *_: stages.append(stage)):
        fi.AlternatingQBVSolver(result.model, MU).solve(result.data.with_noise(1e-3, seed=1))
    count = stages.count("factoring")
    report.target("A second data set on the same model", f"{count} factorisations", not count)


def demo(report: Report, out: Path) -> None:
    command = [sys.executable, "-m", "fracinv", "demo", "--out", out / "demo"]
    seconds = timed(subprocess.check_output, command)[0]
    report.target("The demo takes about ten seconds", f"{seconds:.1f} s", seconds < 15)


if __name__ == "__main__":
    parts = {"demo": demo, "poisson": against_poisson, "accuracy": error_against_time}
    parts |= {"eigh": peers.dense, "iterative": peers.iterative, "pycaputo": peers.stepping}
    parts |= {"corner": hard_corner.cost_map, "reading": reading.compare}
    options = arguments(__doc__, parts)
    os.environ["FRACINV_FACTORIZATION"] = "superlu"
    report = Report(options.out / "speed.md")
    for name in options.only:
        parts[name](report, options.out)
    report.finish()
