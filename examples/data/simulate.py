"""Makes the tables in this folder, on finer meshes than those of the problem files."""

from pathlib import Path

import numpy as np

import fracinv as fi

FOLDER = Path(__file__).parent
RANDOM = np.random.default_rng(0)


def write(name: str, header: str, times: np.ndarray, readings: np.ndarray, noise: float) -> None:
    noisy = readings + RANDOM.normal(0, noise, readings.shape)
    rows = np.column_stack([times, noisy])
    np.savetxt(FOLDER / name, rows, fmt="%.5g", delimiter=",", header=header, comments="")


def pumping_test() -> None:
    schedule = fi.Series([0, 0.5], [1, 0], steps=True)
    well = fi.Reservoir(capacity=0.03, inflow=-500, resistance=2e-3, profile=schedule)
    terms = {"diffusivity": 120, "capacity": 1e-3, "boundary": {"inner": well}}
    space = fi.GalerkinP1(fi.Mesh.radial(0.1, 1e4, 600), symmetry="axial", **terms)
    days = np.arange(1, 25) / 25
    heads = fi.ForwardModel(space, 1).solve(days)
    levels = heads @ space.levels(["inner"]).T
    write("pumped_well.csv", "Logger 7, in the pumped well\ntime,level", days, levels, 0.01)
    write("piezometer.csv", "time,P1 (30)", days, space.evaluate(heads, [30]), 0.005)


def tracer_column() -> None:
    pulse = fi.Series([0, 1], [1, 0], steps=True)
    ends = {"left": fi.Robin(30, 1, profile=pulse), "right": fi.Neumann()}
    mesh = fi.Mesh.interval(600, bounds=(0, 45))
    space = fi.GalerkinP1(mesh, diffusivity=15, advection=30, boundary=ends)
    days = np.arange(1, 26) / 5
    readings = space.evaluate(fi.ForwardModel(space, 0.9).solve(days), [30])
    write("breakthrough.csv", "time,port (30)", days, readings, 0.005)


def tomography() -> None:
    def lens(x: np.ndarray) -> np.ndarray:
        return np.exp(1.5 * np.exp(-((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2) / 0.05))

    space = fi.GalerkinP1(fi.Mesh.rectangle(64, 64), diffusivity=lens)
    places = [(x, y) for x in (0.25, 0.5, 0.75) for y in (0.25, 0.5, 0.75)]
    wells = {f"P{number}": place for number, place in enumerate(places, 1)}
    rows = [f"{name},{x},{y}\n" for name, (x, y) in wells.items()]
    (FOLDER / "wells.csv").write_text("".join(["sensor,x,y\n", *rows]))
    times = np.array([0.02, 0.06, 0.2])
    for pumped in ("P1", "P5", "P9"):
        others = {name: place for name, place in wells.items() if name != pumped}
        heads = fi.ForwardModel(space, 1).solve(times, source=fi.Delta(wells[pumped], -1))
        readings = space.evaluate(heads, list(others.values()))
        write(f"pumping_{pumped}.csv", ",".join(["time", *others]), times, readings, 1e-3)


if __name__ == "__main__":
    pumping_test()
    tracer_column()
    tomography()
