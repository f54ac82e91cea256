"""Advection: where a drifting plume started, and the cost of a forward solve."""

from itertools import product

import numpy as np

import fracinv as fi
from benchmarks.common import Report, arguments, isolated, timed
from benchmarks.workload import multigrid_poisson, unstructured

TIMES = np.linspace(0.1, 1.0, 10)
FIELD = ((0, 2), (0, 1))
SEEDS = range(100, 103)


def aquifer(cells: int, peclet: float, alpha: float) -> fi.ForwardModel:
    mesh = fi.Mesh.rectangle(2 * cells, cells, bounds=FIELD)
    boundary = dict.fromkeys(mesh.boundaries, fi.Neumann()) | {"left": fi.Dirichlet(0)}
    space = fi.GalerkinP1(mesh, diffusivity=1 / peclet, advection=[1, 0], boundary=boundary)
    return fi.ForwardModel(space, alpha)


def one_plume(peclet: float, alpha: float, seed: int) -> list[float]:
    """Return the error, the stated one, the coverage everywhere and on the plume, and the time."""
    rng = np.random.default_rng(seed)
    centre = rng.uniform([0.35, 0.35], [0.6, 0.65])
    width = rng.uniform(0.1, 0.16)

    def plume(x: np.ndarray) -> np.ndarray:
        return np.exp(-((x.T - centre) ** 2).sum(axis=-1).T / width**2)

    wells = rng.uniform([0.5, 0.1], [1.7, 0.9], (40, 2))
    fine = aquifer(120, peclet, alpha)
    clean = fine.space.evaluate(fine.solve(TIMES, plume), wells)
    readings = clean + 0.01 * clean.max() * rng.standard_normal(clean.shape)
    model = aquifer(40, peclet, alpha)
    solver = fi.BayesianSolver(model, ["initial"])
    seconds, result = timed(solver.solve, fi.SensorData(TIMES, wells, readings))
    truth = model.space.interpolate(plume)
    covered = np.abs(result.initial - truth) <= 1.96 * result.std("initial")
    error = model.space.error(result.initial, plume, relative=True)
    free = model.space.free_dofs
    shares = [covered[free].mean(), covered[truth > 0.1].mean()]
    return [error, result.expected_error[0], *shares, len(result.warnings), seconds]


def plumes(report: Report) -> None:
    rows = []
    for peclet, alpha in product((10, 100, 500), (0.7, 1.0)):
        means = np.mean([one_plume(peclet, alpha, seed) for seed in SEEDS], axis=0).tolist()
        verdict = report.verdict(f"Péclet {peclet}, alpha {alpha}", min(means[2:4]) >= 0.85)
        rows.append([peclet, alpha, *means, verdict])
    header = ["Péclet", "alpha", "error", "stated", "covered", "on the plume", "warnings", "s"]
    report.table("A plume's start from 40 wells", [*header, "85% covered"], rows)


def forward(points: np.ndarray, cells: np.ndarray, alpha: float) -> float:
    def solved() -> np.ndarray:
        space = fi.GalerkinP1(fi.Mesh(points, cells), diffusivity=0.01, advection=[0.8, 0.6])
        return fi.ForwardModel(space, alpha).solve(np.linspace(0.01, 0.5, 50), start)

    def start(x: np.ndarray) -> np.ndarray:
        return np.exp(-100 * ((x - 0.3) ** 2).sum(axis=0))

    return timed(solved)[0]


def cost(report: Report) -> None:
    points, cells = unstructured(200_000, 2)
    unit = min(timed(multigrid_poisson, {"points": points, "cells": cells})[0] for _ in range(2))
    for alpha in (0.7, 1.0):
        seconds, memory = isolated(forward, points, cells, alpha)
        figure = f"{seconds / unit:.1f} Poisson solves of {unit:.1f} s, and {memory:.1f} GB"
        met = seconds <= 6 * unit and memory <= 3
        report.target(f"200,000 unknowns, 50 times, Péclet 100, alpha {alpha}", figure, met)


PARTS = {part.__name__: part for part in (plumes, cost)}

if __name__ == "__main__":
    options = arguments(__doc__, PARTS)
    report = Report(options.out / "transport.md")
    for name in options.only:
        PARTS[name](report)
    report.finish()
