"""A user's program, for mpiexec: ``program.py CASE SOLVER FOLDER``."""

import sys
from pathlib import Path

import numpy as np

import fracinv as fi

TIMES = (0.05, 0.6)


def initial(x):
    return np.exp(-30 * ((x - 0.4) ** 2).sum(axis=0))


def source(x):
    return 10 * np.exp(-30 * ((x - 0.6) ** 2).sum(axis=0))


def space_of(case):
    if case == "plane":  # Graded, and with a boundary value.
        grid = fi.Mesh.rectangle(20, 18)
        return fi.GalerkinP1(fi.Mesh(grid.points**1.3, grid.cells), boundary=fi.Dirichlet(2.0))
    return fi.GalerkinP1(fi.Mesh.box(6, 7, 8), boundary=fi.Neumann(0))


def main(case, solver, folder):
    space = space_of(case)
    model = fi.ForwardModel(space, 1.3, fi.KrylovBasis(space, solver=solver))
    exact = fi.ForwardModel(space, 1.3, fi.EigenBasis(space)).solve(TIMES, initial, source)
    data = fi.Snapshots(TIMES, exact).with_noise(3e-3, seed=0)
    alternating = fi.AlternatingQBVSolver(model, 1e-2).solve(data)
    result = fi.BayesianSolver(model, noise_model="white").solve(data)
    priors = dict.fromkeys(result.unknowns, fi.Prior(scale=1e4, smoothness=2, shift=30))
    held = fi.BayesianSolver(model, priors=priors, noise=data.noise, mesh_error=0).solve(data)
    result.write(folder / "result.csv")
    found = {
        "forward": model.solve(TIMES, initial, source),
        "alternating": alternating.source,
        "held": held.source,
        "source": result.source,
        "std": result.std("source"),
    }
    rank = sys.modules["mpi4py.MPI"].COMM_WORLD.rank if solver == "petsc" else 0
    np.savez(folder / f"rank-{rank}.npz", exact=exact, **found)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], Path(sys.argv[3]))
