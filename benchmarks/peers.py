"""Other ways to the same answers: all eigenpairs, a few, an iteration over time steps, pycaputo."""

from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, gmres, splu

import fracinv as fi
from benchmarks import workload
from benchmarks.common import Report, errors_of, timed
from benchmarks.workload import ALPHA, MU, TIMES

SHIFTS = np.array([[-MU], [MU]])


def dense(report: Report, out: Path) -> None:
    inputs = workload.stored(out, 10_000)

    def by_eigh() -> fi.Reconstruction:
        model, data = workload.model_and_data(inputs)
        exact = fi.ForwardModel(model.space, ALPHA, fi.EigenBasis(model.space))
        return fi.AlternatingQBVSolver(exact, MU).solve(data)

    (ours, result) = timed(workload.inverted, inputs)
    (theirs, truth) = timed(by_eigh)
    gap = errors_of(result, truth.initial, truth.source).max()
    figure = f"{theirs / ours:.0f} times ({ours:.2f} s against {theirs:.0f} s), {gap:.0e} apart"
    report.target("100 times faster than dense eigh at 10,000", figure, theirs >= 100 * ours)


def by_eigsh(inputs: dict[str, np.ndarray], count: int) -> np.ndarray:
    """Solve in the lowest modes, and treat what they leave as if its eigenvalue were infinite."""
    model, data = workload.model_and_data(inputs)
    space = model.space
    rest = np.zeros_like(data.values)
    basis = fi.EigenBasis(space, count)
    result = fi.AlternatingQBVSolver(fi.ForwardModel(space, ALPHA, basis), MU).solve(data)
    rest[:, space.free_dofs] = data.values[:, space.free_dofs]
    rest -= rest @ space.mass @ basis.eigenvectors @ basis.eigenvectors.T
    return np.array([result.initial, result.source]) + rest / SHIFTS


def by_gmres(inputs: dict[str, np.ndarray], iterations: int) -> np.ndarray:
    model, data = workload.model_and_data(inputs)
    space = model.space
    stepper = fi.TimeStepper(model.space, ALPHA, 120)
    values = data.values * np.isin(np.arange(space.n_dofs), space.free_dofs)

    def shifted(stacked: np.ndarray) -> np.ndarray:
        fields = stacked.reshape(2, -1)
        return (stepper.solve(TIMES, *fields) + SHIFTS * fields).ravel()

    operator = LinearOperator((values.size,) * 2, shifted, dtype=float)
    return gmres(operator, values.ravel(), restart=iterations, maxiter=1)[0].reshape(2, -1)


def iterative(report: Report, out: Path) -> None:
    inputs = workload.stored(out, 50_000)
    ours, result = timed(workload.inverted, inputs)
    for name, peer, count in (("eigsh modes", by_eigsh, 50), ("GMRES steps", by_gmres, 3)):
        while True:
            theirs, fields = timed(peer, inputs, count)
            gap = errors_of(result, *fields).max()
            if gap <= 1e-3 or theirs >= 20 * ours:
                break
            count *= 2
        figure = (
            f"{count} took {theirs / ours:.0f} times our {ours:.2f} s, and were {gap:.2g} apart"
        )
        report.target(f"10 times faster than {name} at 50,000", figure, theirs >= 10 * ours)


def by_pycaputo(space: fi.Discretization, fields: list[np.ndarray], steps: int) -> np.ndarray:
    """Take trapezoidal steps on two equations of half the order, which is the stabler form."""
    from pycaputo.controller import make_fixed_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode.caputo import Trapezoidal
    from pycaputo.stepping import evolve

    free = space.free_dofs
    step = TIMES[1] / steps
    factors = {}
    operator = (sp.diags(1 / space.mass.diagonal()) @ space.stiffness)[free][:, free]
    start, heat = (field[free] for field in fields)

    def rates(_: float, y: np.ndarray) -> np.ndarray:
        u, v = y.reshape(2, -1)
        return np.concatenate([v, heat - operator @ u])

    class SparseTrapezoidal(Trapezoidal):
        def solve(self, t: float, y0: np.ndarray, c: np.ndarray, r: np.ndarray) -> np.ndarray:
            weight = float(f"{np.ravel(c)[0]:.9e}")
            (first, second) = r.reshape(2, -1)
            if weight not in factors:
                matrix = (sp.eye(len(free)) + weight**2 * operator).tocsc()
                options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
                factors[weight] = splu(matrix, "MMD_AT_PLUS_A", **options)
            u = factors[weight].solve(first + weight * second + weight**2 * heat)
            return np.concatenate([u, (u - first) / weight])

    method = SparseTrapezoidal(
        ds=(CaputoDerivative(ALPHA / 2),) * (2 * len(free)),
        control=make_fixed_controller(step, tfinal=TIMES[1]),
        source=rates,
        source_jac=None,
        y0=(np.concatenate([start, 0 * start]),),
    )
    solution = np.zeros(space.n_dofs)
    for event in evolve(method, dtinit=step):
        if abs(event.t - TIMES[1]) < step / 2:
            solution[free] = event.y[: len(free)]
    return solution


def stepping(report: Report, out: Path, size: int = 20_000) -> None:
    space = fi.LumpedMassP1(fi.Mesh(*workload.unstructured(size, 2)))
    fields = [space.project(workload.initial), space.project(workload.source)]

    def forward(tol: float) -> np.ndarray:
        return fi.ForwardModel(space, ALPHA, fi.KrylovBasis(space, tol)).solve(TIMES[1], *fields)

    truth = forward(1e-10)
    (ours, u) = timed(forward, 1e-4)
    steps = 100
    while True:
        theirs, v = timed(by_pycaputo, space, fields, steps)
        if np.isfinite(v).all() and space.error(v, truth, relative=True) <= 1e-4:
            break
        steps = int(1.4 * steps)
    errors = " and ".join(f"{space.error(each, truth, relative=True):.0e}" for each in (u, v))
    figure = f"{theirs / ours:.0f} times ({ours:.2f} s; {steps} steps), with the errors {errors}"
    report.target(f"20 times faster than pycaputo at {size:,}", figure, theirs >= 20 * ours)
