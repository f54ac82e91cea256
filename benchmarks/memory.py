"""Other memories against one term: orders in the step, errors, rates in δ, and time."""

import time
from functools import partial
from typing import Any

import numpy as np

import fracinv as fi
from benchmarks import workload
from benchmarks.common import Report, arguments, errors_of, isolated
from benchmarks.workload import MU, NOISE, TIMES, initial, source

# Each leading order, with a two-term and a distributed memory whose coefficients are near 1.
FAMILIES = {
    0.8: (fi.MultiTerm({0.8: 1, 0.3: 0.5}), fi.DistributedOrder(1 / 0.8, (0, 0.8))),
    1.5: (fi.MultiTerm({1.5: 1, 1.2: 0.5}), fi.DistributedOrder(2.5, (1.1, 1.5))),
}
# These have orders on both sides of 1, whose traces of the initial value have opposite signs and
# may cancel. They are compared with the order 1.5 too, but have no target.
MIXED = (fi.MultiTerm({1.5: 1, 0.6: 0.5}), fi.DistributedOrder(1, (0.5, 1.5)))
ALLOWED_RATIO = 1.5


class Logarithmic(fi.Memory):
    def symbol(self, s: np.ndarray) -> np.ndarray:
        return s**0.6 * np.log(2 + s)


def families() -> list[tuple[float, tuple[fi.Memory, ...]]]:
    return [(0.8, FAMILIES[0.8]), (1.5, FAMILIES[1.5] + MIXED)]


def steps(report: Report) -> None:
    space = fi.GalerkinP1(fi.Mesh.interval(64))
    # The telegraph equation carries a jump along, and has second order once that has faded.
    others = [fi.MultiTerm({2: 0.02, 1: 1}), fi.MultiTerm({1: 1, 0.4: 0.5}), Logarithmic()]
    others += [fi.Tempered(0.6, 2), fi.Tempered(1.4, 1.5)]
    rows = []
    for memory in [*FAMILIES[0.8], *FAMILIES[1.5], *MIXED, *others]:
        model = fi.ForwardModel(space, memory, source_profile=np.cos)
        fields = {"initial": lambda x: 1.0 * (x[0] < 0.4), "source": source}
        fields["velocity"] = initial if model.alpha > 1 else 0
        exact = model.solve(1.5, **fields)
        steppers = [fi.TimeStepper(space, memory, n, source_profile=np.cos) for n in (800, 1600)]
        errors = [space.error(each.solve(1.5, **fields), exact, relative=True) for each in steppers]
        order = float(np.log2(errors[0] / errors[1]))
        rows.append([memory, errors[1], order, report.verdict(f"{memory}", abs(order - 2) < 0.1)])
    report.table("TimeStepper, from a jump", ["memory", "error", "order", "target 2"], rows)


def recovered(memory: Any) -> dict[str, np.ndarray]:
    """Return each solver's median errors of both fields, over five draws of the noise."""
    mesh = fi.Mesh.rectangle(32, 32)
    model = fi.ForwardModel(fi.GalerkinP1(mesh), memory)
    values = fi.TimeStepper(fi.GalerkinP1(mesh.refined()), memory, 600).solve(
        TIMES, initial, source
    )
    clean = fi.Snapshots(TIMES, values[:, : len(mesh.points)])
    draws = [clean.with_noise(NOISE, seed) for seed in range(5)]
    solvers = {"alternating": fi.AlternatingQBVSolver(model), "Bayesian": fi.BayesianSolver(model)}
    return {
        name: np.median([errors_of(solver.solve(data), initial, source) for data in draws], axis=0)
        for name, solver in solvers.items()
    }


def errors(report: Report) -> None:
    rows = []
    for order, memories in families():
        plain = recovered(order)
        rows += [[f"alpha = {order}", name, *found, "", ""] for name, found in plain.items()]
        for memory in memories:
            for name, found in recovered(memory).items():
                ratio = float((found / plain[name]).max())
                met = ratio <= ALLOWED_RATIO
                verdict = "none" if memory in MIXED else report.verdict(f"{memory}, {name}", met)
                rows.append([memory, name, *found, ratio, verdict])
    header = ["memory", "solver", "initial", "source", "worse ratio", "target 1.5"]
    report.table("Both fields, from TimeStepper on a finer mesh", header, rows)


def _stepped(points: np.ndarray, values: dict[float, np.ndarray], x: np.ndarray, t: float) -> Any:
    return np.interp(x[0], points, values[t])


def rates(report: Report) -> None:
    times = (0.9, 3.0)
    fields = {
        "initial": lambda x: np.sin(np.pi * x[0]),
        "source": lambda x: np.sin(2 * np.pi * x[0]),
    }
    fine = fi.GalerkinP1(fi.Mesh.interval(2000))
    rows = []
    for order, memories in families():
        for memory in (order, *memories):
            values = fi.TimeStepper(fine, memory, 3000).solve(times, **fields)
            exact = partial(_stepped, fine.dof_points[:, 0], dict(zip(times, values, strict=True)))
            study = fi.noise_study(
                fi.GalerkinP1,
                lambda h: fi.Mesh.interval(round(1 / h)),
                np.geomspace(1e-5, 1e-7, 4),
                times=times,
                alpha=memory,
                mu_constant=0.1,
                h_constant=3,
                exact=exact,
                **fields,
            )
            rows.append([memory, *study.rates.values()])
    report.table("The alternating method's rate in δ; theory 0.5", ["memory", *fields], rows)


def _inverted(
    kind: type, points: np.ndarray, cells: np.ndarray, memory: Any, data: fi.Snapshots, mu: Any
) -> tuple[float, np.ndarray, str]:
    """Return the CPU time from points and cells to the result, its errors, and its basis."""
    start = time.process_time()
    model = fi.ForwardModel(kind(fi.Mesh(points, cells)), memory)
    solver = fi.BayesianSolver(model) if mu is None else fi.AlternatingQBVSolver(model, mu)
    result = solver.solve(data)
    return time.process_time() - start, errors_of(result, initial, source), model.basis.name


def _at_size(report: Report, kind: type, points: np.ndarray, cells: np.ndarray, tries: int) -> None:
    fine = fi.LumpedMassP1(fi.Mesh.rectangle(700, 700))
    rows = []
    for order, memories in FAMILIES.items():
        plain = {}
        for memory in (order, *memories):
            values = fi.ForwardModel(fine, memory).solve(TIMES, initial, source)
            data = fi.Snapshots(TIMES, fine.evaluate(values, points)).with_noise(NOISE, seed=0)
            for name, mu in (("alternating", MU), ("Bayesian", None)):
                case = (kind, points, cells, memory, data, mu)
                runs = [isolated(_inverted, *case)[0] for _ in range(tries)]
                seconds, found, basis = min(runs, key=lambda run: run[0])
                ratio = seconds / plain.setdefault(name, seconds)
                verdict = report.verdict(f"{memory}, {name}, {basis}", ratio <= ALLOWED_RATIO)
                rows.append([memory, name, *found, seconds, ratio, verdict])
    header = ["memory", "solver", "initial", "source", "seconds", "ratio", "target 1.5"]
    report.table(f"200,000 unknowns on the {basis}", header, rows)


def krylov(report: Report) -> None:
    _at_size(report, fi.GalerkinP1, *workload.unstructured(200_000, 2), tries=1)


def sine(report: Report) -> None:
    grid = fi.Mesh.rectangle(448, 448)
    _at_size(report, fi.LumpedMassP1, grid.points, grid.cells, tries=2)


def main() -> None:
    parts = {part.__name__: part for part in (steps, errors, rates, sine, krylov)}
    options = arguments(__doc__, parts)
    report = Report(options.out / "memory.md")
    for name in options.only:
        parts[name](report)
    report.finish()


if __name__ == "__main__":
    main()
