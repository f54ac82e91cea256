"""A program written against release 0.1.0, which uses only its public interface.

That release ran it in an empty folder, as ``python program.py``, to write the files in
``tests/data/release-0.1.0``. It must not be edited.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import skfem

import fracinv as fi

PHYSICS = ["--diffusivity", "soft=1", "hard=2", "--boundary", "top=neumann", "left=robin:3"]
SNAPSHOTS = ["--snapshot", "0.05=data/snapshot_0.05.csv", "0.4=data/simulation.vtu:u"]
FIELDS = ["--initial", "x*(1-x)*y*(2-y)*4", "--source", "30*x*(1-x)*y"]
COMMANDS = [
    ["simulate", "mesh.msh", "--times", "0.05", "0.4", *FIELDS, "--noise", "0.01", "--out", "data"],
    ["invert", "mesh.vtu", *SNAPSHOTS, "--mu", "0.01", "--out", "qbv"],
    ["invert", "mesh.msh", *SNAPSHOTS, "--method", "bayes", "--out", "bayes"],
    ["convergence", "mesh.msh", "--refine", "1", "--out", "study"],
]


def initial(x):
    return np.sin(np.pi * x[0])


def source(x):
    return 20 * x[0] * (1 - x[0])


class Quadratic(fi.Discretization):
    """A subclass with attributes of its own, under names that the package might want too."""

    def __init__(self, mesh, **physics):
        self.element = skfem.ElementLineP2()
        super().__init__(mesh, **physics)
        self.system = self.physics = self.boundary = "mine"
        self.assemblies = 0

    def assemble_stiffness(self):
        self.assemblies += 1
        return 2 * super().assemble_stiffness()


def make_mesh():
    grid = fi.Mesh.rectangle(6, 6)
    soft = grid.points[grid.cells].mean(axis=1)[:, 0] < 0.5
    regions = {"soft": soft, "hard": ~soft}
    return fi.Mesh(grid.points, grid.cells, regions=regions, boundaries=grid.boundaries)


def make_objects():
    """Return one instance of each class that has attributes."""
    space = Quadratic(fi.Mesh.interval(20), reaction=1, boundary={"right": fi.Robin(2)})
    model = fi.ForwardModel(space, 1.3, fi.EigenBasis(space), np.cos)
    clean = fi.Snapshots([0.4, 0.1], model.solve([0.4, 0.1], initial, source))
    data = clean.with_noise(1e-3, 0)
    alternating = fi.AlternatingQBVSolver(model, 0.01, 1e-9, 500)
    bayesian = fi.BayesianSolver(model, ("initial", "source"))
    line = fi.GalerkinP1(fi.Mesh.interval(8))
    return {
        "space": space,
        "model": model,
        "eigen": model.basis,
        "sine": fi.SineBasis(line),
        "krylov": fi.KrylovBasis(line, 1e-5),
        "stepper": fi.TimeStepper(space, 1.3, 50),
        "snapshots": data,
        "sensors": fi.SensorData([1, 2], [0.3], [[1], [2]], 0.1),
        "alternating": alternating,
        "bayesian": bayesian,
        "qbv": alternating.solve(data, 0),
        "posterior": bayesian.solve(data, None),
    }


def numbers_of(objects):
    """Return results that follow from their definitions alone, so that no release may move them."""
    return {
        "eigenvalues": objects["eigen"].eigenvalues[:5],
        "forward": objects["snapshots"].values,
        "stepped": objects["stepper"].solve(0.4, initial, source),
        "initial": objects["qbv"].initial,
        "source": objects["qbv"].source,
    }


def write_files(run):
    """Write every kind of file into the current folder. `run` takes a command's arguments."""
    mesh = make_mesh()
    for name in ("mesh.msh", "mesh.vtu"):
        mesh.write(name, {"height": mesh.points[:, 1] / 3})
    for command in COMMANDS:
        run([*command, "--alpha", "1.3", *PHYSICS])
    study = fi.noise_study(
        fi.GalerkinP1,
        lambda h: fi.Mesh.interval(int(1 / h)),
        [1e-2, 1e-3],
        initial=initial,
        source=source,
        times=[0.9, 3],
        seeds=2,
    )
    study.write("noise.json")
    study.write("noise.csv")


if __name__ == "__main__":
    write_files(lambda words: subprocess.run([sys.executable, "-m", "fracinv", *words], check=True))
    made = make_objects()
    record = {
        "numbers": {name: values.tolist() for name, values in numbers_of(made).items()},
        "attributes": {
            name: [member for member in dir(each) if not member.startswith("_")]
            for name, each in made.items()
        },
    }
    Path("program.json").write_text(json.dumps(record) + "\n")
