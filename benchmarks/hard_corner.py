"""The cost of the Krylov basis over α, T₁ and the dimension, checked against exact sines."""

from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import fracinv as fi
from benchmarks.common import Report, errors_of, timed
from benchmarks.workload import MU, NOISE, initial, source

ORDERS = (1.1, 1.3, 1.5, 1.7, 1.8, 1.9, 1.95)
FIRST_TIMES = (0.6, 0.2, 0.02)


def measured(
    space: fi.Discretization, alpha: float, first: float
) -> tuple[float, int, float, bool]:
    """Return the seconds, the factorisations, the true distance, and whether it converged."""
    exact = fi.ForwardModel(space, alpha)
    times = (first, 3 * first)
    stages = []
    data = fi.Snapshots(times, exact.solve(times, initial, source)).with_noise(NOISE, seed=0)
    truth = fi.AlternatingQBVSolver(exact, MU).solve(data)
    solver = fi.AlternatingQBVSolver(fi.ForwardModel(space, alpha, fi.KrylovBasis(space)), MU)
    with fi.report_progress(lambda stage, *_: stages.append(stage)):
        seconds, result = timed(solver.solve, data)
    gap = errors_of(result, truth.initial, truth.source).max()
    return seconds, stages.count("factoring"), gap, result.converged


def cost_map(report: Report, out: Path) -> None:
    meshes = fi.Mesh.interval(20_000), fi.Mesh.rectangle(141, 143), fi.Mesh.box(27, 28, 29)
    figure = Figure((13, 2.9), layout="constrained")
    found = []
    for axes, mesh in zip(figure.subplots(1, 3, sharey=True), meshes, strict=True):
        space = fi.LumpedMassP1(mesh)
        runs = np.array([[measured(space, alpha, t) for alpha in ORDERS] for t in FIRST_TIMES])
        found += list(runs.reshape(-1, 4))
        image = axes.imshow(runs[..., 0], "Oranges", LogNorm(0.1, 1000), aspect="auto")
        for place in np.ndindex(runs.shape[:2]):
            seconds, count, _, converged = runs[place]
            text = f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
            text += f"\n({count:.0f})" * int(count > 1) + "\nwarns" * int(not converged)
            axes.text(*place[::-1], text, ha="center", va="center", fontsize=8)
        axes.set(title=f"{mesh.dim}D, {len(space.free_dofs):,} unknowns", xlabel=r"$\alpha$")
        axes.set_xticks(range(len(ORDERS)), ORDERS)
        axes.set_yticks(range(len(FIRST_TIMES)), [f"$T_1$ = {t}" for t in FIRST_TIMES])
    figure.colorbar(image, label="seconds")
    figure.savefig(out / "hard-corner.png", dpi=100)
    gaps = [gap for _, _, gap, converged in found if converged]
    figure = (
        f"{len(gaps)} of {len(found)} converged, at worst {max(gaps):.1e} from the sines' answer"
    )
    report.target("No silent wrong answer in the hard corner", figure, max(gaps) <= 1e-5)
