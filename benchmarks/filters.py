"""What the filters cost on the Krylov basis, and the operator in other libraries' solvers."""

import logging
import time
from typing import Any

import numpy as np

import fracinv as fi
from benchmarks.common import Report, arguments

ALPHA = 0.7
TIME = 0.3
METHODS = ("tikhonov", "truncation", "landweber", "qbv", "modified-qbv")


def initial(x: np.ndarray) -> np.ndarray:
    return np.exp(-20 * ((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2)) * np.sin(np.pi * x).prod(axis=0)


def cpu_seconds(work: Any, *arguments: Any) -> tuple[float, Any]:
    start = time.process_time()
    result = work(*arguments)
    return time.process_time() - start, result


def costs(report: Report, cells: int) -> None:
    """Each run has a fresh model, so it pays for its own factorisation."""
    space = fi.GalerkinP1(fi.Mesh.rectangle(cells, cells))
    other = fi.GalerkinP1(fi.Mesh.rectangle(cells * 5 // 4, cells * 5 // 4))
    clean = other.evaluate(fi.ForwardModel(other, ALPHA).solve(TIME, initial), space.dof_points)
    data = fi.Snapshots(TIME, clean).with_noise(1e-2, seed=0)
    fi.ForwardModel(space, ALPHA).solve(TIME, initial)
    unit, _ = cpu_seconds(fi.ForwardModel(space, ALPHA).solve, TIME, initial)
    rows = []
    for method in METHODS:
        for rule in ("discrepancy", "gcv", "lcurve") if method == "tikhonov" else ("discrepancy",):
            solver = fi.FilterSolver(fi.ForwardModel(space, ALPHA), method, rule, "initial")
            seconds, result = cpu_seconds(solver.solve, data)
            error = space.error(result.initial, initial, relative=True)
            rows.append([method, rule, seconds / unit, error, len(result.warnings)])
    title = f"The backward problem with {len(space.free_dofs):,} unknowns"
    report.table(title, ["filter", "rule", "forward solves", "true error", "warnings"], rows)
    made, operator = cpu_seconds(fi.ForwardModel(space, ALPHA).operator, TIME, "initial")
    used, _ = cpu_seconds(operator.matvec, clean)
    report.say(
        f"A forward solve takes {unit:.2g} s of CPU. The operator takes {made / unit:.2g} of them "
        f"to make, and {used / unit:.2g} for each product."
    )


def peers(report: Report) -> None:
    """With a uniform lumped mass, plain damped least squares is the solver's Tikhonov problem."""
    import pylops
    from regpy.hilbert import L2
    from regpy.operators import Operator
    from regpy.solvers import Setting
    from regpy.solvers.linear.tikhonov import TikhonovCG
    from regpy.stoprules import CountIterations
    from regpy.vecsps import NumPyVectorSpace

    logging.disable(logging.WARNING)
    space = fi.LumpedMassP1(fi.Mesh.rectangle(30, 30))
    model = fi.ForwardModel(space, ALPHA, fi.KrylovBasis(space))
    data = fi.Snapshots(TIME, model.solve(TIME, initial)).with_noise(1e-2, seed=0)
    mu = 1e-5
    expected = fi.FilterSolver(model, "tikhonov", mu, "initial").solve(data).initial
    operator = model.operator(TIME, "initial")

    class Wrapped(Operator):
        def _eval(self, x: np.ndarray) -> np.ndarray:
            return operator.matvec(x)

        def _adjoint(self, y: np.ndarray) -> np.ndarray:
            return operator.rmatvec(y)

    in_pylops = pylops.aslinearoperator(operator)
    report.target("PyLops' dot test", "to 1e-10", pylops.utils.dottest(in_pylops, rtol=1e-10))
    vectors = NumPyVectorSpace(space.n_dofs)
    setting = Setting(Wrapped(vectors, vectors, linear=True), L2, L2)
    regpy = TikhonovCG(setting, data=data.values[0].copy(), regpar=mu, reltolx=1e-9)
    found = {
        "PyLops' cgls": pylops.optimization.basic.cgls(
            in_pylops, data.values[0], niter=300, damp=mu**0.5, tol=1e-30
        )[0],
        "RegPy's TikhonovCG": regpy.run(CountIterations(300))[0],
    }
    for name, field in found.items():
        gap = space.error(field, expected, relative=True)
        report.target(f"{name} against FilterSolver", f"{gap:.0e} apart", gap < 1e-5)


if __name__ == "__main__":
    options = arguments(__doc__, ["costs", "peers"])
    report = Report(options.out / "filters.md")
    if "costs" in options.only:
        costs(report, 1000 if options.large else 250)
    if "peers" in options.only:
        peers(report)
    report.finish()
