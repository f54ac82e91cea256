"""Calibrates on public measurements, and prints our values beside the published ones.

The files are not part of this project; docs/benchmarks.md says where they come from.
"""

import argparse
from collections.abc import Mapping
from pathlib import Path

import numpy as np

import fracinv as fi
from benchmarks.common import Report, quiet, timed
from benchmarks.sites import sites

# The guesses are this many times off, alternately too large and too small.
OFF = 5.0
# Each test's wells by their distance in metres, its unit of time in days, and its rate in m³/d.
OUDE_KORENDIJK = ({30: "piezometer_h30.txt", 90: "piezometer_h90.txt"}, 1 / 1440, 788)
DALEM = ({r: f"dalem_p{r}.txt" for r in (30, 60, 90, 120)}, 1.0, 761)
PUMPING = {
    "Oude Korendijk": (OUDE_KORENDIJK, {"transmissivity": 462.6, "storage": 1.779e-4}),
    "Oude Korendijk, free order": (
        OUDE_KORENDIJK,
        {"transmissivity": 359.1, "storage": 7.42e-4, "alpha": 0.773},
    ),
    "Dalem": (DALEM, {"transmissivity": 1677, "storage": 1.762e-3, "resistance": 331.1}),
}
SOIL_DIFFUSIVITY = 10.35


def wells(folder: Path, files: Mapping[int, str], unit: float) -> fi.SensorData:
    """Join logs of the head, each with its own times."""
    logs = [np.loadtxt(folder / name, ndmin=2) for name in files.values()]
    logs = [log[log[:, 0] > 0] for log in logs]
    times = np.unique(np.concatenate([log[:, 0] for log in logs]))
    heads = np.full((len(times), len(logs)), np.nan)
    for column, log in enumerate(logs):
        heads[np.searchsorted(times, log[:, 0]), column] = -np.abs(log[:, 1])
    return fi.SensorData(unit * times, list(files), heads)


def aquifer(
    transmissivity: float, storage: float, alpha: float = 1.0, resistance: float = np.inf
) -> fi.ForwardModel:
    physics = {"diffusivity": transmissivity, "capacity": storage, "reaction": 1 / resistance}
    return fi.ForwardModel(fi.GalerkinP1(RADIAL, symmetry="axial", **physics), alpha)


RADIAL = fi.Mesh.radial(0, 5e4, 240)


def pumping_tests(report: Report, folder: Path, off: float = OFF) -> None:
    rows = []
    for name, ((files, unit, rate), published) in PUMPING.items():
        guesses = {n: value * off ** (-1) ** k for k, (n, value) in enumerate(published.items())}
        parameters = {n: fi.Parameter(1.0 if n == "alpha" else g) for n, g in guesses.items()}
        known = {"initial": 0, "source": fi.Delta([0], -rate)}
        data = wells(folder, files, unit)
        seconds, result = timed(fi.calibrate, aquifer, data, parameters, (), known)
        for each, value in published.items():
            found = result.parameters[each]
            met = abs(found / value - 1) <= 0.02 and seconds < 10
            verdict = report.verdict(f"{name}, {each}", met)
            ours = f"{found:.4g} ± {result.parameter_std[each]:.2g}"
            rows.append([name, each, ours, f"{value:g}", seconds, verdict])
    header = ["test", "parameter", "ours", "reference", "seconds", "within 2% and 10 s"]
    report.table(f"Pumping tests, from guesses {off:g} times off", header, rows)


def soil(report: Report, folder: Path) -> None:
    table = np.genfromtxt(folder / "lambert.soiltemp.txt", names=True)
    depths = np.unique(table["depth"])
    order = np.lexsort([table["depth"], table["month"]])
    temperatures = table["temp"][order].reshape(-1, len(depths))
    months = np.arange(len(temperatures))
    mesh = fi.Mesh.interval(230, bounds=(depths[0], depths[-1]))
    top, bottom = (fi.Series(months, temperatures[:, k]) for k in (0, -1))
    ends = {"left": fi.Dirichlet(1, profile=top), "right": fi.Dirichlet(1, profile=bottom)}
    data = fi.SensorData(months[1:], depths[1:-1], temperatures[1:, 1:-1])

    def ground(diffusivity: float, alpha: float = 1.0) -> fi.ForwardModel:
        return fi.ForwardModel(fi.GalerkinP1(mesh, diffusivity=diffusivity, boundary=ends), alpha)

    parameters = {"diffusivity": fi.Parameter(OFF * SOIL_DIFFUSIVITY)}
    january = np.interp(mesh.points[:, 0], depths, temperatures[0])
    result = fi.calibrate(ground, data, parameters, known={"initial": january, "source": 0})
    found = result.parameters["diffusivity"]
    figure = f"{found:.4g} ± {result.parameter_std['diffusivity']:.2g} against {SOIL_DIFFUSIVITY}"
    report.target("The soil's diffusivity", figure, abs(found / SOIL_DIFFUSIVITY - 1) <= 0.02)
    parameters["alpha"] = fi.Parameter(1.0)
    report.say(f"```\n{fi.calibrate(ground, data, parameters, known={'source': 0})}\n```")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the public files")
    parser.add_argument("--off", type=float, default=OFF, help="how far off the guesses are")
    parser.add_argument("--out", type=Path, default=Path("out/bench"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    quiet()
    report = Report(options.out / "measured.md")
    pumping_tests(report, options.folder, options.off)
    soil(report, options.folder)
    sites(report, options.folder, options.off)
    report.finish()
