"""The time of a whole answer, in units of one Poisson solve by multigrid in the same run."""

import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import fracinv as fi
from benchmarks import workload
from benchmarks.common import Report, errors_of, isolated, timed
from benchmarks.workload import MU, initial, source

# Runs up to this size feel the machine's noise most, and so are the best of two.
SHORT = 250_000


class Case(NamedTuple):
    size: int
    dim: int
    alpha: float
    most_units: float
    most_memory: float = np.inf
    sensors: bool = False

    @property
    def name(self) -> str:
        return f"{self.dim}D, {self.size:,}" + ", 200 sensors" * self.sensors


CASES = {
    "plane": Case(200_000, 2, 1.5, 2.5),
    "large-plane": Case(1_000_000, 2, 1.5, 2, 3),
    "sensors": Case(200_000, 2, 1.5, 5, sensors=True),
    "solid": Case(100_000, 3, 1.3, 4),
    "large-solid": Case(1_000_000, 3, 1.3, 6, 10),
}


def _ours(folder: Path, case: Case) -> tuple[float, list[float]]:
    inputs = workload.stored(folder, case.size, case.dim, case.alpha)
    sensors = workload.sensor_data(folder) if case.sensors else None
    seconds, result = timed(workload.whole_answer, inputs, case.alpha, "auto", sensors)
    assert result.converged, result.warnings
    return seconds, list(errors_of(result, initial, source))


def _unit(folder: Path, case: Case) -> float:
    inputs = workload.stored(folder, case.size, case.dim, case.alpha)
    return timed(workload.multigrid_poisson, inputs)[0]


def _best(work: partial, size: int) -> tuple:
    return min(isolated(work) for _ in range(2 if size <= SHORT else 1))


def in_units(case: Case, report: Report, out: Path) -> None:
    isolated(workload.stored, out, case.size, case.dim, case.alpha)
    isolated(workload.sensor_data, out)
    unit, _ = _best(partial(_unit, out, case), case.size)
    (seconds, errors), memory = _best(partial(_ours, out, case), case.size)
    figure = f"{seconds / unit:.1f} units of {unit:.1f} s ({seconds:.1f} s), {memory:.1f} GB; "
    figure += "errors {:.2%} and {:.2%}".format(*errors)
    met = seconds <= case.most_units * unit and not memory > case.most_memory
    report.target(case.name, figure, met)


def command_line(report: Report, out: Path) -> None:
    """Time ``fracinv invert``, from an MSH file and two tables to all its outputs."""
    case = CASES["plane"]
    inputs = workload.stored(out, case.size)
    mesh = out / "workload.msh"
    fi.Mesh(inputs["points"], inputs["cells"]).write(mesh)
    words = ["invert", mesh, f"--alpha={case.alpha}", "--out", out / "inverted"]
    for time, values in zip(workload.TIMES, inputs["values"], strict=True):
        table = out / f"workload-{time}.csv"
        rows = np.column_stack([inputs["points"], values])
        np.savetxt(table, rows, delimiter=",", header="x,y,u", comments="")
        words.append(f"--snapshot={time}={table}")
    command = [sys.executable, "-m", "fracinv", *words]
    seconds = min(timed(subprocess.check_output, command)[0] for _ in range(2))
    (library, _), _ = _best(partial(_ours, out, case), case.size)
    figure = f"{seconds / library:.2f} times the library's work ({seconds:.1f} s)"
    report.target("The command line", figure, seconds <= 1.5 * library)


def _fixed_mu(folder: Path, size: int, is_ours: bool) -> float:
    work = partial(workload.inverted, mu=MU) if is_ours else workload.direct_poisson
    return timed(work, workload.stored(folder, size))[0]


def fixed_mu(report: Report, out: Path) -> None:
    """Compare the alternating method with scikit-fem's default solve, on 450 by 450 nodes."""
    size = 448**2
    isolated(workload.stored, out, size)
    ours, theirs = (_best(partial(_fixed_mu, out, size, each), size)[0] for each in (True, False))
    figure = f"{ours / theirs:.2f} direct Poisson solves ({ours:.1f} s)"
    report.target(f"The alternating method with mu = {MU:g}", figure, ours <= 1.3 * theirs)


PARTS = {name: partial(in_units, case) for name, case in CASES.items()}
PARTS |= {"command": partial(command_line), "mu": partial(fixed_mu)}
