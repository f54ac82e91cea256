"""A filter and a memory of one's own, through a noise study to a table for a paper."""

import numpy as np

import fracinv as fi


class TemperedStable(fi.Memory):
    def symbol(self, s: np.ndarray) -> np.ndarray:
        return (s + 1) ** 0.6 - 1


def showalter(singular: np.ndarray, mu: float) -> np.ndarray:
    return -np.expm1(-(singular**2) / mu)


def backward(method: object) -> fi.NoiseStudy:
    return fi.noise_study(
        fi.GalerkinP1,
        lambda h: fi.Mesh.interval(round(1 / h)),
        deltas=[1e-4, 1e-5, 1e-6],
        initial=lambda x: x[0] * (1 - x[0]),
        source=0,
        times=0.5,
        alpha=TemperedStable(),
        solver=lambda model: fi.FilterSolver(model, method, unknowns="initial"),
        seeds=5,
    )


if __name__ == "__main__":
    table = fi.compare({"Showalter": backward(showalter), "Tikhonov": backward("tikhonov")})
    print(table)
    table.write("own_method.tex", columns=["delta", "mu", "initial", "initial_order"])
    table.plot("own_method.png")
