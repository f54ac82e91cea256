"""hIPPYlib's answer to its subsurface problem, with the settings of its tutorial.

`benchmarks.aquifers` runs this file with a Python that has FEniCS and hIPPYlib. Given the file of
the problem, it prints the seconds for the map and its variance, and the map's error.
"""

import sys
import time
from typing import Any

import dolfin
import hippylib
import numpy as np
from scipy.spatial import KDTree


def steady_flow(spaces: list[Any]) -> Any:
    def weak_form(head: Any, log_k: Any, test: Any) -> Any:
        fluxes = dolfin.exp(log_k) * dolfin.dot(dolfin.grad(head), dolfin.grad(test))
        # FEniCS cannot assemble a form that has no load at all.
        return (fluxes - dolfin.Constant(0) * test) * dolfin.dx

    ends = "on_boundary && (near(x[1], 0) || near(x[1], 1))"
    values = dolfin.Expression("x[1]", degree=1), dolfin.Constant(0)
    held, homogeneous = (dolfin.DirichletBC(spaces[0], each, ends) for each in values)
    return hippylib.PDEVariationalProblem(spaces, weak_form, held, homogeneous, is_fwd_linear=True)


def map_and_variance(spaces: list[Any], given: Any) -> tuple[Any, Any]:
    # The eigenvalues are 2 and 1/2, along the diagonals.
    anisotropy = dolfin.Constant([[1.25, 0.75], [0.75, 1.25]])
    prior = hippylib.BiLaplacianPrior(spaces[1], 0.1, 0.5, anisotropy, robin_bc=True)
    misfit = hippylib.PointwiseStateObservation(spaces[0], given["targets"])
    misfit.d.set_local(given["data"])
    misfit.noise_variance = float(given["sigma"]) ** 2
    model = hippylib.Model(steady_flow(spaces), prior, misfit)
    newton = hippylib.ReducedSpaceNewtonCG(model)
    for name, value in {"rel_tolerance": 1e-6, "max_iter": 25, "print_level": -1}.items():
        newton.parameters[name] = value
    point = newton.solve([None, prior.mean.copy(), None])
    model.setPointForHessianEvaluations(point, gauss_newton_approx=False)
    probes = hippylib.MultiVector(point[1], 70)
    hippylib.parRandom.normal(1.0, probes)
    hessian = hippylib.ReducedHessian(model, misfit_only=True)
    pairs = hippylib.doublePassG(hessian, prior.R, prior.Rsolver, probes, 50)
    posterior = hippylib.GaussianLRPosterior(prior, *pairs)
    return point[1], posterior.pointwise_variance(method="Randomized", r=200)[0]


def main() -> None:
    dolfin.set_log_active(False)
    given = np.load(sys.argv[1])
    start = time.perf_counter()
    mesh = dolfin.UnitSquareMesh(64, 64)
    linear, quadratic = (dolfin.FunctionSpace(mesh, "Lagrange", degree) for degree in (1, 2))
    spaces = [quadratic, linear, quadratic]
    logs = map_and_variance(spaces, given)[0].get_local()
    seconds = time.perf_counter() - start
    vertices = KDTree(given["points"]).query(linear.tabulate_dof_coordinates())[1]
    truth = given["truth"][vertices] - given["truth"].mean()
    print(seconds, np.linalg.norm(logs - logs.mean() - truth) / np.linalg.norm(truth))


if __name__ == "__main__":
    main()
