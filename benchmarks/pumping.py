"""Oude Korendijk by `calibrate` and by TTim's ``Calibrate``: in a new process, and a second time.

Give the folder of the measured files; docs/benchmarks.md says where they come from.
"""

import sys
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path

import numpy as np

from benchmarks.common import Report, isolated, timed
from benchmarks.measured import OUDE_KORENDIJK, aquifer, wells

THICKNESS = 7.0
# The guesses of TTim's own example.
CONDUCTIVITY = 10.0
SPECIFIC_STORAGE = 1e-4


def ours(folder: Path) -> float:
    fi = import_module("fracinv")
    files, unit, rate = OUDE_KORENDIJK
    guesses = {"transmissivity": CONDUCTIVITY, "storage": SPECIFIC_STORAGE}
    parameters = {name: fi.Parameter(THICKNESS * guess) for name, guess in guesses.items()}
    known = {"initial": 0, "source": fi.Delta([0], -rate)}
    result = fi.calibrate(aquifer, wells(folder, files, unit), parameters, (), known)
    return result.parameters["transmissivity"]


def theirs(folder: Path) -> float:
    ttim = import_module("ttim")
    files, unit, rate = OUDE_KORENDIJK
    model = ttim.ModelMaq(CONDUCTIVITY, [THICKNESS, 0], Saq=SPECIFIC_STORAGE, tmin=1e-5, tmax=1)
    ttim.Well(model, 0, 0, 0.2, [(0, rate)], layers=0)
    model.solve(silent=True)
    calibration = ttim.Calibrate(model)
    calibration.set_parameter("kaq", layers=0, initial=CONDUCTIVITY)
    calibration.set_parameter("Saq", layers=0, initial=SPECIFIC_STORAGE)
    for distance, name in files.items():
        minutes, heads = np.loadtxt(folder / name).T
        is_read = minutes > 0
        calibration.series(name, distance, 0, 0, unit * minutes[is_read], -np.abs(heads[is_read]))
    calibration.fit(report=False, printdot=False)
    return THICKNESS * calibration.parameters["optimal"].iloc[0]


def twice(work: Callable[[Path], float], folder: Path) -> tuple[float, float, float]:
    """Return when the first run ended, the best time of further ones, and the transmissivity."""
    transmissivity = work(folder)
    return time.time(), min(timed(work, folder)[0] for _ in range(5)), transmissivity


def main() -> None:
    Path("out/bench").mkdir(parents=True, exist_ok=True)
    report = Report(Path("out/bench/pumping.md"))
    rows = []
    for work in (ours, theirs):
        isolated(twice, work, Path(sys.argv[1]))  # This fills the caches of compiled code.
        start = time.time()
        (end, again, transmissivity), _ = isolated(twice, work, Path(sys.argv[1]))
        rows.append([work.__name__, end - start, again, transmissivity])
    report.table("Oude Korendijk", ["", "new process, s", "again, s", "transmissivity"], rows)
    first, later = np.divide(rows[0][1:3], rows[1][1:3])
    report.target("In a new process", f"{first:.2f} times TTim's time", first < 1)
    report.target("After a first run", f"{later:.2f} times TTim's time", later <= 1.5)
    report.finish()


if __name__ == "__main__":
    main()
