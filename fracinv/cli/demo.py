"""Recover both fields on a plate with holes and two materials, by both methods."""

import argparse
from importlib import resources

import numpy as np

from fracinv.arrays import Floats
from fracinv.cli.output import Output, add_output
from fracinv.discretization.p1 import GalerkinP1
from fracinv.forward.model import ForwardModel
from fracinv.inverse.bayesian.solver import BayesianSolver
from fracinv.inverse.filters.alternating import AlternatingQBVSolver
from fracinv.measurements.data import Snapshots
from fracinv.mesh.mesh import Mesh

EXAMPLE = "fracinv demo --out demo"
_ALPHA = 1.3
_TIMES = (0.05, 0.6)
_NOISE = 1e-3
_DIFFUSIVITY = {"body": 1.0, "insert": 0.5}


def _initial(x: Floats) -> Floats:
    return np.asarray(np.exp(-100 * ((x[0] - 0.7) ** 2 + (x[1] - 0.3) ** 2)))


def _source(x: Floats) -> Floats:
    return np.asarray(20 * np.exp(-100 * ((x[0] - 0.3) ** 2 + (x[1] - 0.7) ** 2)))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output(parser, default="fracinv-demo", help="default: fracinv-demo")


def run(options: argparse.Namespace) -> None:
    output = Output(options, ["result.png", "result.vtu"])
    with resources.as_file(resources.files("fracinv") / "data" / "plate.msh") as path:
        mesh = Mesh.read(path)
    space, fine = (GalerkinP1(each, diffusivity=_DIFFUSIVITY) for each in (mesh, mesh.refined()))
    values = ForwardModel(fine, _ALPHA).solve(_TIMES, _initial, _source)[:, : space.n_dofs]
    data = Snapshots(_TIMES, values).with_noise(_NOISE, seed=0)
    print(f"Two snapshots with {_NOISE:.1%} noise, made on a mesh with four times as many cells.\n")

    model = ForwardModel(space, _ALPHA)
    truth = {"initial": _initial, "source": _source}
    for solver in AlternatingQBVSolver(model), BayesianSolver(model):
        result = solver.solve(data)
        errors = [space.error(getattr(result, name), truth[name], relative=True) for name in truth]
        print(result, "  true error   initial {:.1%}, source {:.1%}\n".format(*errors), sep="\n")
    with output.staged() as stage:
        result.plot(stage / "result.png", truth=truth)
        result.write(stage / "result.vtu")
