"""The Gaussian posterior by dense linear algebra at the nodes, which no modal shortcut enters."""

import numpy as np
import scipy.linalg

import fracinv as fi
from benchmarks.cases import TIMES, Case


def gaps_to_dense(basis: type, grading: float = 1.0) -> tuple[float, float]:
    """Return the larger relative distance of the two means, and that of the two spreads."""
    grid = fi.Mesh.rectangle(20, 20)
    alpha = 1.5
    space = fi.GalerkinP1(fi.Mesh(grid.points**grading, grid.cells))
    priors = {
        "initial": fi.Prior(scale=1e4, smoothness=3, shift=50),
        "source": fi.Prior(scale=1e5, smoothness=2.5, shift=50),
    }
    model = fi.ForwardModel(space, alpha, basis(space))
    clean = model.solve(TIMES, *Case("square", "kinked", alpha, 0).fields)
    data = fi.Snapshots(TIMES, clean).with_noise(1e-2, seed=0)
    result = fi.BayesianSolver(model, priors=priors, noise=data.noise, mesh_error=0).solve(data)

    free = space.free_dofs
    matrices = (matrix.toarray()[np.ix_(free, free)] for matrix in (space.stiffness, space.mass))
    eigenvalues, vectors = scipy.linalg.eigh(*matrices)
    roots = [p.scale**0.5 * (eigenvalues + p.shift) ** (-p.smoothness / 2) for p in priors.values()]
    rows = []
    for time, noise in zip(TIMES, data.noise, strict=True):
        decay = fi.mittag_leffler(-eigenvalues * time**alpha, alpha)
        responses = decay * roots[0], (1 - decay) / eigenvalues * roots[1]
        rows.append([vectors * response / noise for response in responses])
    design = np.block(rows)
    to_nodes = scipy.linalg.block_diag(*(vectors * root for root in roots))
    covariance = np.linalg.inv(np.eye(len(to_nodes)) + design.T @ design)
    mean = to_nodes @ covariance @ design.T @ (data.values[:, free] / data.noise[:, None]).ravel()
    spread = np.sqrt(np.diag(to_nodes @ covariance @ to_nodes.T))

    def gap(found: list[np.ndarray], truth: np.ndarray) -> float:
        truth = truth.reshape(2, -1)
        distances = np.linalg.norm(np.array(found)[:, free] - truth, axis=1)
        return float((distances / np.linalg.norm(truth, axis=1)).max())

    return gap([result.initial, result.source], mean), gap(list(map(result.std, priors)), spread)
