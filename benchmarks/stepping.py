"""The time stepper: its cost over many steps, pycaputo beside it, and its orders."""

import tracemalloc
from math import gamma

import numpy as np

import fracinv as fi
from benchmarks import workload
from benchmarks.common import Report, arguments, isolated, timed
from benchmarks.peers import by_pycaputo
from benchmarks.workload import ALPHA, TIMES

UNKNOWNS = 1000
ROD = fi.LumpedMassP1(fi.Mesh.interval(8), diffusivity=0.1)


def sine(x: np.ndarray) -> np.ndarray:
    return np.sin(np.pi * x[0])


def order_of(errors: list[float]) -> float:
    return float(np.log2(errors[-2] / errors[-1]))


def plate() -> tuple[fi.Discretization, list[np.ndarray]]:
    space = fi.LumpedMassP1(fi.Mesh(*workload.unstructured(UNKNOWNS, 2)))
    return space, [space.project(workload.initial), space.project(workload.source)]


def marched(alpha: float, steps: int) -> tuple[float, float]:
    """Return the seconds of a solve, and the most MB that a second one allocates."""
    space, fields = plate()
    stepper = fi.TimeStepper(space, alpha, steps)
    seconds = timed(stepper.solve, TIMES[1], *fields)[0]
    tracemalloc.start()
    stepper.solve(TIMES[1], *fields)
    return seconds, tracemalloc.get_traced_memory()[1] / 1e6


def cost(report: Report) -> None:
    for alpha in (0.5, 1.5):
        few, many = (isolated(marched, alpha, steps)[0] for steps in (10_000, 100_000))
        for name, unit, limit, first, second in zip(
            ("time", "memory"), ("s", "MB"), (13, 1.5), few, many, strict=True
        ):
            target = f"Ten times the steps at alpha = {alpha}, in {limit} times the {name}"
            figure = f"{second / first:.2f} times ({first:.3g} and {second:.3g} {unit})"
            report.target(target, figure, second <= limit * first)


def peer(report: Report, steps: int = 1000) -> None:
    space, fields = plate()
    truth = fi.ForwardModel(space, ALPHA, fi.EigenBasis(space)).solve(TIMES[1], *fields)
    theirs, found = timed(by_pycaputo, space, fields, steps)
    goal = space.error(found, truth, relative=True)
    count = steps // 2
    while True:
        ours, found = timed(fi.TimeStepper(space, ALPHA, count).solve, TIMES[1], *fields)
        if space.error(found, truth, relative=True) <= goal or ours > theirs:
            break
        count = int(1.4 * count)
    figure = f"{theirs / ours:.0f} times ({count} steps in {ours:.2g} s, {steps} in {theirs:.3g} s)"
    report.target(f"Faster than pycaputo at its error of {goal:.0e}", figure, ours < theirs)


def graded(report: Report) -> None:
    rows = []
    for alpha, power in ((0.5, 1), (0.5, 2), (0.5, 3), (0.5, 4), (0.3, 17 / 3), (1.5, 2)):
        row: list[float | str] = [alpha, power]
        for scheme, best in (("l1", 2 - alpha), ("bdf2", 2)):
            if scheme == "l1" and alpha > 1:
                row += ["", ""]
                continue
            errors = []
            for steps in (512, 1024):
                grid = np.linspace(0, 1, steps + 1) ** power
                found = fi.TimeStepper(ROD, alpha, grid, scheme=scheme).solve(grid, sine)
                errors.append(np.abs(found - fi.ForwardModel(ROD, alpha).solve(grid, sine)).max())
            is_met = abs(order_of(errors) - min(best, power * alpha)) <= 0.1
            verdict = report.verdict(f"{scheme} at alpha = {alpha}, r = {power:g}", is_met)
            row += [errors[-1], f"{order_of(errors):.2f} ({verdict})"]
        rows.append(row)
    header = ["alpha", "r", "L1: error", "order", "BDF2: error", "order"]
    report.table("The largest error on graded grids of 1,024 steps", header, rows)


def manufactured(report: Report) -> None:
    """The solution ``(1 + t²) sin(πx)`` is along an eigenvector, so the space adds no error."""
    mode = ROD.interpolate(sine)
    eigenvalue = 0.1 * (16 * np.sin(np.pi / 16)) ** 2

    def profile(t: float, alpha: float = 0.5, factor: float = 1.0) -> float:
        return 2 * t ** (2 - alpha) / gamma(3 - alpha) + factor * eigenvalue * (1 + t**2)

    def order(t: float) -> float:
        return 0.5 - 0.2 * (1 - t) ** 2

    def cubes(x: np.ndarray, t: float) -> np.ndarray:
        """Cancel N(u). With this forcing the projection gives its values at the nodes."""
        return (1 + t**2) ** 3 * np.interp(x[0], ROD.dof_points[:, 0], loaded)

    loaded = np.linalg.solve(fi.GalerkinP1(ROD.mesh).mass.toarray(), ROD.mass @ mode**3)
    varying = fi.LumpedMassP1(ROD.mesh, diffusivity=lambda x, t: 0.1 * (1 + t))
    cases = {
        "N(u) = -u³": (ROD, 0.5, lambda u: -(u**3), profile),
        "k = (1 + t) / 10": (varying, 0.5, None, lambda t: profile(t, factor=1 + t)),
        "a variable order": (ROD, fi.VariableOrder(order), None, lambda t: profile(t, order(t))),
    }
    rows = []
    for name, (space, alpha, nonlinear, course) in cases.items():
        row = [name]
        for scheme, best in (("l1", 1.5), ("bdf2", 2)):
            errors = []
            for steps in (200, 400):
                options = {"scheme": scheme, "nonlinear": nonlinear, "source_profile": course}
                stepper = fi.TimeStepper(space, alpha, steps, **options)
                forcing = None if nonlinear is None else cubes
                errors.append(np.abs(stepper.solve(1, mode, mode, 0, forcing) - 2 * mode).max())
            verdict = report.verdict(f"{scheme} with {name}", abs(order_of(errors) - best) <= 0.15)
            row.append(f"{order_of(errors):.2f} ({verdict})")
        rows.append(row)
    report.table("Orders against a manufactured solution", ["", "L1", "BDF2"], rows)


def inverse(report: Report) -> None:
    space = fi.GalerkinP1(fi.Mesh.interval(32), diffusivity=0.3)
    rows = []
    cases = ((0.5, "l1", 1), (0.5, "l1", 3), (0.5, "bdf2", 1), (1.5, "bdf2", 1))
    for alpha, scheme, power in cases:
        model = fi.ForwardModel(space, alpha)
        data = fi.Snapshots([0.125, 1], model.solve([0.125, 1], sine, lambda x: 4 * x[0] * sine(x)))
        limit = fi.AlternatingQBVSolver(model, 1e-2).solve(data)
        errors = []
        for steps in (256, 512):
            stepper = fi.TimeStepper(
                space, alpha, np.linspace(0, 1, steps + 1) ** power, scheme=scheme
            )
            result = fi.AlternatingQBVSolver(stepper, 1e-2).solve(data)
            pairs = (result.initial, limit.initial), (result.source, limit.source)
            errors.append([space.error(*pair) for pair in pairs])
        rows.append([alpha, scheme, power, *map(order_of, np.transpose(errors))])
    header = ["alpha", "scheme", "r", "initial value", "source"]
    report.table("The fully discrete alternating method: orders in the step", header, rows)


PARTS = {part.__name__: part for part in (graded, manufactured, inverse, cost, peer)}

if __name__ == "__main__":
    options = arguments(__doc__, PARTS)
    report = Report(options.out / "stepping.md")
    for name in options.only:
        PARTS[name](report)
    report.finish()
