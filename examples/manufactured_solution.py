"""A convergence study on a gmsh square, against the solution u = (1 + t²) sin(πx) sin(πy)."""

from math import gamma
from pathlib import Path

import numpy as np

import fracinv as fi

ALPHA = 1.5
EIGENVALUE = 2 * np.pi**2


def solution(x: np.ndarray, t: float) -> np.ndarray:
    return (1 + t**2) * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


def source(x: np.ndarray) -> np.ndarray:
    return EIGENVALUE * solution(x, 0)


def forcing(x: np.ndarray, t: float) -> np.ndarray:
    """The part of the right-hand side that varies in time."""
    derivative = 2 * t ** (2 - ALPHA) / gamma(3 - ALPHA)
    return (derivative + EIGENVALUE * t**2) * solution(x, 0)


mesh = fi.Mesh.read(Path(__file__).parents[1] / "meshes" / "square.msh")
study = fi.convergence_study(
    fi.GalerkinP1,
    [mesh.refined(k) for k in range(3)],
    ALPHA,
    source=source,
    exact={"eigenvalue": EIGENVALUE, "forward": solution},
    forcing=forcing,
)
print(study)
study.plot("manufactured_solution.png")
