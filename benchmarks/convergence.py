"""The h-convergence suite. It fails when an order is missed."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import skfem
from scipy.special import jn_zeros

import fracinv as fi
from benchmarks.common import MESHES, Report, arguments
from benchmarks.rough_data import CASES, exact_solution
from examples import interior_penalty
from examples.blended_mass import BlendedMassP1
from examples.crouzeix_raviart import CrouzeixRaviart
from examples.cubic_elements import GalerkinP3
from examples.cubic_elements import solution as single_mode
from examples.finite_volumes import FiniteVolumeP1
from examples.isoparametric import IsoparametricP2
from examples.isoparametric import solution as mode_of_disk
from examples.lumped_quadratic import LumpedP2
from examples.quadratic_elements import GalerkinP2
from examples.quadrilaterals import GalerkinQ2

QUANTITIES = ("eigenvalue", "forward", "initial", "source")
SECOND = dict.fromkeys(QUANTITIES, 2.0)
L_SHAPE = 9.6397238440  # Fox, Henrici and Moler's first eigenvalue, as later refined


def moved(mesh: fi.Mesh, points: np.ndarray) -> fi.Mesh:
    return fi.Mesh(points, mesh.cells, boundaries=mesh.boundaries)


def disks(count: int) -> list[fi.Mesh]:
    """Refine the unit disk, and push each new boundary vertex out to the circle."""
    meshes = [fi.Mesh.read(MESHES / "disk.msh")]
    while len(meshes) < count:
        mesh = meshes[-1].refined()
        points = mesh.points.copy()
        rim = np.unique(mesh.boundaries["rim"])
        points[rim] /= np.linalg.norm(points[rim], axis=1, keepdims=True)
        meshes.append(moved(mesh, points))
    return meshes


def graded(mesh: fi.Mesh) -> fi.Mesh:
    """Draw the L-shape's nodes towards its re-entrant corner, which is the origin."""
    return moved(mesh, mesh.points * np.abs(mesh.points).max(axis=1, keepdims=True) ** 0.8)


def orders_in_space(report: Report, out: Path, extra: int) -> None:
    def refinements(name: str, count: int) -> list[fi.Mesh]:
        mesh = fi.Mesh.read(MESHES / f"{name}.msh")
        return [mesh.refined(k) for k in range(count + extra)]

    squares = [fi.Mesh.rectangle(8 << k, 8 << k) for k in range(4 + extra)]
    domains = {
        "interval": ([fi.Mesh.interval(16 << k) for k in range(4 + extra)], np.pi**2),
        "uniform square": (squares, 2 * np.pi**2),
        "unstructured square": (refinements("square", 4), 2 * np.pi**2),
        "disk": (disks(3 + extra), jn_zeros(0, 1)[0] ** 2),
        "cube": ([fi.Mesh.box(n, n, n) for n in (6, 10, 14, 18, 24)[: 4 + extra]], 3 * np.pi**2),
        "L-shape": (refinements("lshape", 4), L_SHAPE),
        "graded L-shape": ([graded(mesh) for mesh in refinements("lshape", 4)], L_SHAPE),
    }
    plain = list(domains)[:5]
    symmetric = ("interval", "uniform square", "cube")
    rows = []
    for kind, name, expected in [
        *((fi.GalerkinP1, name, SECOND) for name in plain),
        *((fi.LumpedMassP1, name, SECOND if name in symmetric else {}) for name in plain),
        *((GalerkinP2, name, {"eigenvalue": 4, "forward": 3}) for name in plain[1:3]),
        (BlendedMassP1, "interval", {"eigenvalue": 4}),
        (fi.GalerkinP1, "L-shape", {"eigenvalue": 4 / 3}),
        (fi.GalerkinP1, "graded L-shape", {"eigenvalue": 2}),
    ]:
        meshes, eigenvalue = domains[name]
        meshes = meshes[:-1] if kind is GalerkinP2 else meshes
        study = fi.convergence_study(kind, meshes, exact={"eigenvalue": eigenvalue})
        study.plot(out / f"orders-{kind.__name__}-{name.replace(' ', '-')}.png")
        found = {quantity: study.orders[quantity][-1] for quantity in QUANTITIES}
        met = all(abs(found[quantity] - order) <= 0.2 for quantity, order in expected.items())
        verdict = report.verdict(f"{kind.__name__} on the {name}", met) if expected else "no target"
        orders = (f"{order:.2f}" for order in found.values())
        rows.append([kind.__name__, name, study.unknowns[-1], *orders, verdict])
    header = ["space", "domain", "unknowns", *QUANTITIES, ""]
    report.table("Orders between the two finest meshes", header, rows)


def judged(report: Report, title: str, study: fi.ForwardStudy, expected: tuple[float, ...]) -> list:
    """Return the last orders, the theory's and the verdict, for a row of a table."""
    found = [orders[-1] for orders in study.orders.values()]
    met = np.allclose(found, expected, rtol=0, atol=0.1)
    spelled = [", ".join(f"{order:.2f}" for order in each) for each in (found, expected)]
    return [study.name, study.unknowns[-1], *spelled, report.verdict(f"{study.name}, {title}", met)]


def orders_from_rough_data(report: Report, out: Path) -> None:
    """An odd number of cells keeps the jump and the point off the nodes, where they do no harm."""
    lines = [fi.Mesh.interval(2**k + 1) for k in range(4, 9)]
    squares = [fi.Mesh.rectangle(n, n) for n in (17, 33, 65)]
    kinds = (fi.GalerkinP1, fi.LumpedMassP1)
    rows = []
    for name, case in CASES.items():
        for alpha, time in ((0.1, 1), (0.5, 0.1), (0.9, 0.01)):
            options = {"initial": case.initial, "exact": exact_solution(name, alpha, time)}
            studies = {
                k.__name__: fi.forward_study(k, lines, alpha, time, **options) for k in kinds
            }
            title = f"{name}, 1D, alpha = {alpha}, t = {time}"
            rows += [[title, *judged(report, title, s, case.orders)] for s in studies.values()]
        fi.compare(studies).plot(out / f"rough-{name.replace(' ', '')}.png")
    # In 2D a point mass has s = 1, and the solution is not in H1.
    for name, initial, norms, expected in [
        ("a = 1", 1.0, ("L2", "H1"), (2, 1)),
        ("jump", CASES["jump"].initial, ("L2", "H1"), (2, 1)),
        ("point mass", fi.Delta([0.5, 0.5]), "L2", (1,)),
    ]:
        title = f"{name}, 2D, alpha = 0.5, t = 0.1"
        for kind in kinds:
            study = fi.forward_study(kind, squares, 0.5, 0.1, initial=initial, norms=norms)
            rows.append([title, *judged(report, title, study, expected)])
    header = ["initial value", "space", "unknowns", "L2, H1", "theory", ""]
    report.table("Orders of the forward problem with rough data", header, rows)


def rounded(mesh: fi.Mesh, count: int) -> list[fi.Mesh]:
    """Refine a curved mesh of a disk or a ball, and push the new nodes out to its surface."""
    meshes = [mesh]
    while len(meshes) < count:
        fine = meshes[-1].refined().to_skfem()
        rim = fine.dofs.get_facet_dofs(fine.boundary_facets()).flatten()
        places = fine.doflocs.copy()
        places[:, rim] /= np.linalg.norm(places[:, rim], axis=0)
        meshes.append(fi.Mesh.from_skfem(replace(fine, doflocs=places)))
    return meshes


class IsoparametricTetrahedra(fi.Discretization):
    element = skfem.ElementTetP2()


def mode_of_ball(x: np.ndarray, t: float) -> np.ndarray:
    return fi.mittag_leffler(-(np.pi**2) * t**0.5, 0.5) * np.sinc(np.linalg.norm(x, axis=0))


def mode_of_cube(x: np.ndarray, t: float) -> np.ndarray:
    return fi.mittag_leffler(-3 * np.pi**2 * t**0.5, 0.5) * np.sin(np.pi * x).prod(axis=0)


def orders_of_subclasses(report: Report) -> None:
    square = fi.Mesh.read(MESHES / "square.msh")
    squares = [square.refined(k) for k in range(3)]
    disk = fi.Mesh.read(MESHES / "curved_disk.msh")
    ball = fi.Mesh.read(MESHES / "curved_ball.msh")
    quadrilaterals = rounded(fi.Mesh.read(MESHES / "quadrilateral_disk.msh", split=False), 4)
    cube = fi.Mesh.from_skfem(skfem.MeshHex().refined(1))
    warped = moved(cube, cube.points + 0.1 * (cube.points == 0.5).all(axis=1, keepdims=True))
    cases = [
        ("square", GalerkinP3, squares, single_mode, 4),
        ("square", LumpedP2, squares, single_mode, 3),
        ("square", FiniteVolumeP1, squares, single_mode, 2),
        ("square", CrouzeixRaviart, squares, single_mode, 2),
        ("square", interior_penalty.held, squares, interior_penalty.solution, 2),
        ("curved disk", IsoparametricP2, rounded(disk, 4), mode_of_disk, 3),
        ("curved ball", IsoparametricTetrahedra, rounded(ball, 3), mode_of_ball, 3),
        ("disk of quadrilaterals", fi.GalerkinP1, quadrilaterals, mode_of_disk, 2),
        ("disk of quadrilaterals", GalerkinQ2, quadrilaterals, mode_of_disk, 3),
        (
            "warped hexahedra",
            fi.GalerkinP1,
            [warped.refined(k) for k in (1, 2, 3)],
            mode_of_cube,
            2,
        ),
    ]
    rows = []
    for domain, kind, meshes, exact, order in cases:
        study = fi.forward_study(kind, meshes, 0.5, 0.1, exact=exact)
        rows.append([domain, *judged(report, domain, study, (order, order - 1))])
    header = ["domain", "space", "unknowns", "L2, H1", "theory", ""]
    report.table("Orders of other elements and cells", header, rows)


def orders_in_time(report: Report) -> None:
    space = fi.GalerkinP1(fi.Mesh.interval(32))
    rough = {"initial": lambda x: 1.0 * (x[0] < 0.5), "source": 5.0}
    rows = []
    for alpha in (0.3, 0.7, 1.0, 1.3, 1.6, 1.9):
        truth = fi.ForwardModel(space, alpha).solve(1.0, **rough)
        steps = (3200, 6400) if alpha > 1.8 else (400, 800)
        solutions = (fi.TimeStepper(space, alpha, n).solve(1.0, **rough) for n in steps)
        coarse, fine = (space.error(u, truth, relative=True) for u in solutions)
        order = np.log2(coarse / fine)
        verdict = report.verdict(f"TimeStepper at alpha = {alpha}", abs(order - 2) <= 0.2)
        rows.append([alpha, steps[1], fine, f"{order:.2f}", verdict])
    title = "TimeStepper against ForwardModel, from a jump"
    report.table(title, ["alpha", "steps", "error", "order", ""], rows)


def rates_in_noise(report: Report, out: Path) -> None:
    """Sine coefficients n^-(2p + 1/2) are exactly as smooth as the domain of Aᵖ."""
    alpha = 1.5
    times = (0.45, 1.5)
    n = np.arange(1, 4001)
    eigenvalues = (np.pi * n) ** 2
    rows = []
    for p in (1.0, 0.5):
        weights = n ** -(2 * p + 0.5)

        def series(x: np.ndarray, weights: np.ndarray = weights) -> np.ndarray:
            return np.sin(np.pi * x[0][..., None] * n) @ weights

        def solution(x: np.ndarray, t: float, weights: np.ndarray = weights) -> np.ndarray:
            decay = fi.mittag_leffler(-eigenvalues * t**alpha, alpha)
            return series(x, weights * (decay + (1 - decay) / eigenvalues))

        study = fi.noise_study(
            fi.GalerkinP1,
            lambda h: fi.Mesh.interval(round(1 / h)),
            np.logspace(-4, -6.5, 6),
            initial=series,
            source=series,
            times=times,
            alpha=alpha,
            p=p,
            mu_constant=0.2,
            exact=solution,
        )
        study.plot(out / f"noise-p{p}.png")
        met = all(abs(rate - study.expected_rate) <= 0.07 for rate in study.rates.values())
        verdict = report.verdict(f"the rate for p = {p}", met)
        rows.append([p, study.expected_rate, *study.rates.values(), verdict])
    report.table("Rates in delta, over 20 seeds", ["p", "theory", "initial", "source", ""], rows)


def rates_of_filters(report: Report) -> None:
    """The backward problem, from initial values exactly as smooth as the domain of Aᵖ.

    S falls like 1/λ, so the rate is q / (q + 1), where q is p up to the filter's qualification.
    """
    n = np.arange(1, 2001)
    rows = []
    for method, power, qualification in (("tikhonov", 2, 2), ("qbv", 1, 1)):
        for alpha, p in ((0.5, 0.5), (0.5, 1), (0.5, 2), (0.5, 3), (1.5, 1)):
            weights = n ** -(2 * p + 0.5)
            decay = fi.mittag_leffler(-((np.pi * n) ** 2), alpha)
            q = min(p, qualification)

            def series(x: np.ndarray, weights: np.ndarray = weights) -> np.ndarray:
                return np.sin(np.pi * x[0][..., None] * n) @ weights

            def a_priori(
                model: fi.ForwardModel, delta: float, rule: Any = (method, power, q)
            ) -> Any:
                name, power, q = rule
                return fi.FilterSolver(
                    model, name, (0.2 * delta ** (1 / (q + 1))) ** power, "initial"
                )

            solvers = {"a priori": a_priori}
            if p <= 1:  # The discrepancy principle saturates there. Its theory keeps τ fixed.
                solvers["discrepancy"] = partial(
                    fi.FilterSolver, method=method, unknowns="initial", tau=1.2
                )
            for rule, solver in solvers.items():
                study = fi.noise_study(
                    fi.GalerkinP1,
                    lambda h: fi.Mesh.interval(round(1 / h)),
                    np.logspace(-4, -6.5, 6),
                    initial=series,
                    source=0,
                    times=1,
                    alpha=alpha,
                    exact=lambda x, t, decayed=weights * decay: series(x, decayed),
                    solver=solver,
                    seeds=10,
                )
                rate = study.rates["initial"]
                title = f"{method}, {rule}, alpha = {alpha}, p = {p}"
                verdict = report.verdict(title, abs(rate - q / (q + 1)) <= 0.1)
                rows.append([method, rule, alpha, p, q / (q + 1), rate, verdict])
    header = ["filter", "mu", "alpha", "p", "theory", "rate", ""]
    report.table("Rates in delta of the backward problem, over 10 seeds", header, rows)


if __name__ == "__main__":
    options = arguments(__doc__, ["space", "rough", "subclasses", "time", "noise", "filters"])
    report = Report(options.out / "convergence.md")
    if "space" in options.only:
        orders_in_space(report, options.out, int(options.large))
    if "rough" in options.only:
        orders_from_rough_data(report, options.out)
    if "subclasses" in options.only:
        orders_of_subclasses(report)
    if "time" in options.only:
        orders_in_time(report)
    if "noise" in options.only:
        rates_in_noise(report, options.out)
    if "filters" in options.only:
        rates_of_filters(report)
    report.finish()
