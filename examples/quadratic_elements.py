"""One line makes a P2 space. It recovers both fields on a mesh of only 12 by 12 squares."""

import numpy as np
import skfem

import fracinv as fi


class GalerkinP2(fi.Discretization):
    element = skfem.ElementTriP2()


def initial(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1])


def source(x: np.ndarray) -> np.ndarray:
    return 10 * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


def solution(x: np.ndarray, t: float) -> np.ndarray:
    """Both fields are eigenfunctions, so the solution has a closed form."""
    decay = fi.mittag_leffler(-5 * np.pi**2 * t**1.5, 1.5)
    growth = t**1.5 * fi.mittag_leffler(-2 * np.pi**2 * t**1.5, 1.5, 2.5)
    return decay * initial(x) + growth * source(x)


if __name__ == "__main__":
    space = GalerkinP2(fi.Mesh.rectangle(12, 12))
    times = [0.2, 0.6]
    values = [solution(space.dof_points.T, t) for t in times]
    data = fi.Snapshots(times, values).with_noise(1e-3, seed=0)
    result = fi.BayesianSolver(fi.ForwardModel(space, 1.5)).solve(data)
    error = space.error(result.initial, initial, relative=True)
    print(result, f"true error of the initial value: {error:.2%}", sep="\n")
    result.plot("quadratic_elements.png")
