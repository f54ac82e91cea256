"""The paper's Figures 1 to 5, from seed 0, and the error against k, μ and h, each alone."""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fracinv as fi
from benchmarks.common import errors_of
from benchmarks.paper_examples import ENTRIES, FIELDS, Entry, solution

NAMES = ("initial", "source")


def solved(entry: Entry) -> fi.Reconstruction:
    model = entry.model()
    return fi.AlternatingQBVSolver(model, entry.mu).solve(entry.data(model, 1)[0])


def curves(table: int) -> Figure:
    entries = [entry for entry in ENTRIES if entry.table == table]
    figure = Figure((9, 1.9 * len(entries)), layout="constrained")
    for row, entry in zip(figure.subplots(len(entries), 2, sharex=True), entries, strict=True):
        result = solved(entry)
        x = result.model.space.dof_points.T
        for axes, name, field in zip(row, NAMES, entry.fields, strict=True):
            axes.plot(x[0], field(x), "k--", linewidth=1, label="exact")
            axes.plot(x[0], getattr(result, name), linewidth=1, label="recovered")
            axes.set_title(f"{name}, {entry.label}", fontsize=10)
    figure.axes[0].legend(frameon=False)
    return figure


def surfaces(results: dict[Entry, fi.Reconstruction], name: str) -> Figure:
    figure = Figure((14, 5), layout="constrained")
    for column, (entry, result) in zip(figure.subplots(2, 5).T, results.items(), strict=True):
        mesh = result.model.space.mesh
        found = getattr(result, name)
        error = np.abs(found - entry.fields[NAMES.index(name)](mesh.points.T))
        for axes, values, title in zip(column, (found, error), (name, "error"), strict=True):
            figure.colorbar(axes.tripcolor(*mesh.points.T, mesh.cells, values, shading="gouraud"))
            axes.set(title=f"{title}, {entry.label}", aspect="equal", xticks=[], yticks=[])
    return figure


def error_terms() -> Figure:
    """Vary one term of δ/μ + μᵖ + h²/μ + ρᵏ at a time, on Example 1's fields without noise."""
    alpha = 1.5
    times = (0.9, 3.0)

    def solver_and_data(cells: int, mu: float) -> tuple[fi.AlternatingQBVSolver, fi.Snapshots]:
        space = fi.GalerkinP1(fi.Mesh.interval(cells))
        data = fi.Snapshots(times, solution(1, alpha, times)[0](space.dof_points))
        return fi.AlternatingQBVSolver(fi.ForwardModel(space, alpha), mu, tol=1e-14), data

    def solve(cells: int, mu: float) -> fi.Reconstruction:
        solver, data = solver_and_data(cells, mu)
        return solver.solve(data)

    def distances(space: fi.Discretization, fields: tuple, limit: fi.Reconstruction) -> list:
        fine = limit.model.space
        moved = space.evaluate(fields, fine.dof_points)
        truths = limit.initial, limit.source
        return [fine.error(*pair, relative=True) for pair in zip(moved, truths, strict=True)]

    (solver, data) = solver_and_data(2048, 1e-2)
    limit = solve(2048, 1e-2)
    sweeps = np.arange(7)
    mus = np.logspace(-5.5, -2.5, 7)
    cells = 2 ** np.arange(3, 9)
    iterates = itertools.islice(solver.iterate(data), len(sweeps))
    coarse = [solve(n, 1e-2) for n in cells]
    panels = {
        "sweep k": (sweeps, [distances(limit.model.space, pair, limit) for pair in iterates]),
        r"$\mu$": (mus, [errors_of(solve(4096, mu), *FIELDS[1]) for mu in mus]),
        "h": (1 / cells, [distances(r.model.space, (r.initial, r.source), limit) for r in coarse]),
    }
    figure = Figure((10, 3.2), layout="constrained")
    for axes, (label, (x, errors)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.semilogy(x, errors, "o-", label=NAMES)
        slope = np.polyfit(x if x is sweeps else np.log(x), np.log(errors)[:, 0], 1)[0]
        title = f"factor {np.exp(slope):.3f} a sweep" if x is sweeps else f"order {slope:.2f}"
        axes.set(xlabel=label, xscale="linear" if x is sweeps else "log", title=title)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("relative error")
    figure.axes[0].legend(frameon=False)
    return figure


def draw_all(out: Path) -> None:
    results = {entry: solved(entry) for entry in ENTRIES if entry.table == 4}
    figures = [*map(curves, (1, 2, 3)), *(surfaces(results, name) for name in NAMES)]
    for number, figure in enumerate(figures, 1):
        figure.savefig(out / f"paper-figure-{number}.png", dpi=110)
    error_terms().savefig(out / "error-terms.png", dpi=110)
