"""Studies without an exact solution, against the same studies with it.

Fifteen kinds of problem are each drawn four times, with random shapes, orders, times, elements and
meshes. Each size is meshed anew. It fails if an error or an order is missed without a warning.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import skfem
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.spatial import Delaunay
from scipy.special import erf, gamma, j0, j1, jn_zeros, jv

import fracinv as fi
from benchmarks.common import Report, arguments, timed

SEED = 2026
DRAWS = 4
NORMS = ("L2", "H1", "max")


class Quadratic(fi.Discretization):
    def __init__(self, mesh: fi.Mesh, **physics: Any) -> None:
        super().__init__(mesh, **physics)
        self.element = (skfem.ElementLineP2, skfem.ElementTriP2, skfem.ElementTetP2)[mesh.dim - 1]()


class Problem(NamedTuple):
    """`mesh` takes about the number of cells across, and `exact` is the solution at the time."""

    mesh: Callable[[int], fi.Mesh]
    exact: Callable[[np.ndarray], np.ndarray]
    fields: dict[str, Any]
    physics: dict[str, Any] | None = None
    alpha: float | None = None
    time: float | None = None


def mapped(mesh: fi.Mesh, function: Callable[..., Any]) -> fi.Mesh:
    return fi.Mesh(np.transpose(function(*mesh.points.T)), mesh.cells, boundaries=mesh.boundaries)


def radius(x: np.ndarray) -> np.ndarray:
    return np.sqrt((x**2).sum(axis=0))


def rings(radii: np.ndarray, spacing: float) -> fi.Mesh:
    points = [np.zeros((1, 2))]
    for turn, each in enumerate(radii):
        count = max(round(2 * np.pi * each / spacing), 5)
        angles = turn + 2 * np.pi * np.arange(count) / count
        points.append(each * np.c_[np.cos(angles), np.sin(angles)])
    return fi.Mesh(np.vstack(points), Delaunay(np.vstack(points)).simplices)


def disk(n: int) -> fi.Mesh:
    return rings(np.linspace(0, 1, n // 2 + 1)[1:], 2 / n)


def ball(n: int) -> fi.Mesh:
    """Each shell holds a spiral of points."""
    points = [np.zeros((1, 3))]
    for each in np.linspace(0, 1, n // 2 + 1)[1:]:
        count = round(np.pi * (each * n) ** 2)
        heights = np.linspace(-1, 1, 2 * count + 1)[1::2]
        angles = np.pi * (3 - np.sqrt(5)) * np.arange(count)
        widths = np.sqrt(1 - heights**2)
        points.append(each * np.c_[widths * np.cos(angles), widths * np.sin(angles), heights])
    return fi.Mesh(np.vstack(points), Delaunay(np.vstack(points)).simplices)


def decay(eigenvalue: Any, alpha: float, time: float) -> Any:
    return fi.mittag_leffler(-eigenvalue * time**alpha, alpha)


def one_mode(mesh: Any, mode: Any, eigenvalue: float, alpha: float, time: float) -> Problem:
    factor = decay(eigenvalue, alpha, time)
    return Problem(mesh, lambda x: factor * mode(x), {"initial": mode})


def steady(mesh: Any, u: Any, **physics: Any) -> Problem:
    """Start from u, with the source -Δu by differences of fourth order."""

    def source(x: np.ndarray) -> np.ndarray:
        weights = {-2: 1, -1: -16, 0: 30, 1: -16, 2: 1}
        moves = [(w, 2e-3 * k * axis) for k, w in weights.items() for axis in np.eye(len(x))]
        return sum(w * u((x.T + move).T) for w, move in moves) / (12 * 2e-3**2)

    return Problem(mesh, u, {"initial": u, "source": source}, physics)


def graded_line(random: Any, alpha: float, time: float) -> Problem:
    power = random.uniform(1, 2.5)
    wave = np.pi * random.integers(1, 4)

    def mesh(n: int) -> fi.Mesh:
        return mapped(fi.Mesh.interval(n), lambda x: [x**power])

    return one_mode(mesh, lambda x: np.sin(wave * x[0]), wave**2, alpha, time)


def point_mass(random: Any, alpha: float, time: float) -> Problem:
    """For large λ a mode decays to ``1 / (Γ(1 - α) λ tᵅ)``, whose sum is Green's function."""
    place = random.uniform(0.2, 0.8)
    alpha = min(alpha, 0.9)
    waves = np.pi * np.arange(1, 601)
    leading = 1 / (gamma(1 - alpha) * time**alpha)
    weights = 2 * np.sin(waves * place) * (decay(waves**2, alpha, time) - leading / waves**2)
    grid = np.linspace(0, 1, 4001)
    rest = CubicSpline(grid, np.sin(np.outer(grid, waves)) @ weights)

    def exact(x: np.ndarray) -> np.ndarray:
        return leading * np.minimum(x[0] * (1 - place), place * (1 - x[0])) + rest(x[0])

    return Problem(fi.Mesh.interval, exact, {"initial": fi.Delta(place)}, alpha=alpha)


def slab(x: np.ndarray, low: float, high: float, time: float) -> np.ndarray:
    """The heat from (low, high) in the unit interval, by images."""
    width = 2 * np.sqrt(time)
    images = (sign * x + shift for sign in (1, -1) for shift in (-2, 0, 2))
    parts = [erf((high - y) / width) - erf((low - y) / width) for y in images]
    return (sum(parts[:3]) - sum(parts[3:])) / 2


def early_time(random: Any, alpha: float, time: float) -> Problem:
    time = 10 ** random.uniform(-7, -4)
    return Problem(fi.Mesh.interval, lambda x: slab(x[0], 0, 1, time), {"initial": 1}, {}, 1, time)


def hot_patch(random: Any, alpha: float, time: float) -> Problem:
    low, high = random.uniform([0.1, 0.6], [0.4, 0.9])
    time = 10 ** random.uniform(-3.3, -1.7)
    return Problem(
        lambda n: fi.Mesh.rectangle(n, n),
        lambda x: slab(x[0], low, high, time) * slab(x[1], 0, high, time),
        {"initial": lambda x: 1.0 * ((low < x[0]) & (x[0] < high) & (x[1] < high))},
        alpha=1,
        time=time,
    )


def aquifer(random: Any, alpha: float, time: float) -> Problem:
    """In metres, and far from the origin."""
    sides = 10 ** random.uniform(1, 4) * np.array([1, random.uniform(0.3, 1)])
    corner = np.array([4e5, 6e6])

    def mode(x: np.ndarray) -> np.ndarray:
        return np.sin(np.pi * (x.T - corner) / sides).prod(axis=-1).T

    def mesh(n: int) -> fi.Mesh:
        return fi.Mesh.rectangle(n, n, bounds=np.c_[corner, corner + sides])

    problem = one_mode(mesh, mode, np.pi**2 * sides.prod() * np.sum(sides**-2), alpha, time)
    return problem._replace(physics={"diffusivity": sides.prod()})


def polygon(random: Any, alpha: float, time: float) -> Problem:
    """It has blunt corners, and the solution is the product of the distances from its sides."""
    count = random.integers(7, 14)
    angles = 2 * np.pi * np.arange(count) / count
    fan = fi.Mesh(
        np.vstack([np.c_[np.cos(angles), np.sin(angles)], [0, 0]]),
        np.c_[np.arange(count), np.roll(np.arange(count), 1), np.full(count, count)],
    )
    normals = np.array([np.cos(angles + np.pi / count), np.sin(angles + np.pi / count)])
    return steady(
        lambda n: fan.refined(n), lambda x: (np.cos(np.pi / count) - x.T @ normals).prod(axis=-1).T
    )


def box(random: Any, alpha: float, time: float) -> Problem:
    def mode(x: np.ndarray) -> np.ndarray:
        return np.sin(np.pi * x).prod(axis=0)

    return one_mode(lambda n: fi.Mesh.box(n, n, n), mode, 3 * np.pi**2, alpha, time)


def cooled_disk(random: Any, alpha: float, time: float) -> Problem:
    root = random.uniform(1, 2.2)
    problem = one_mode(disk, lambda x: j0(root * radius(x)), root**2, alpha, time)
    return problem._replace(physics={"boundary": fi.Robin(root * j1(root) / j0(root))})


def quenched_disk(random: Any, alpha: float, time: float) -> Problem:
    roots = jn_zeros(0, 300)
    alpha = min(alpha, 0.9)
    leading = 1 / (gamma(1 - alpha) * time**alpha)
    weights = 2 / (roots * j1(roots)) * (decay(roots**2, alpha, time) - leading / roots**2)
    grid = np.linspace(0, 1, 2001)
    profile = CubicSpline(grid, j0(np.outer(grid, roots)) @ weights + leading * (1 - grid**2) / 4)
    return Problem(disk, lambda x: profile(radius(x)), {"initial": 1}, alpha=alpha)


def sector(random: Any, alpha: float, time: float) -> Problem:
    """Its corner is re-entrant."""
    opening = random.uniform(1.2, 1.8) * np.pi
    order = np.pi / opening
    root = brentq(partial(jv, order), 2.4, 3.9)

    def mesh(n: int) -> fi.Mesh:
        arcs = [
            k / (n // 2) * np.exp(1j * opening * np.linspace(-0.5, 0.5, 5 * k + 1))
            for k in range(1, n // 2 + 1)
        ]
        points = np.concatenate([[0], *arcs])
        cells = Delaunay(np.c_[points.real, points.imag]).simplices
        inside = abs(np.angle(points[cells].mean(axis=1))) < opening / 2 - 1e-9
        return fi.Mesh(np.c_[points.real, points.imag], cells[inside])

    def mode(x: np.ndarray) -> np.ndarray:
        return jv(order, root * radius(x)) * np.cos(order * np.arctan2(x[1], x[0]))

    return one_mode(mesh, mode, root**2, alpha, time)


def flower(random: Any, alpha: float, time: float) -> Problem:
    """Its rim bends both ways."""
    depth = random.uniform(0.03, 0.09)
    petals = random.integers(3, 6)

    def level(x: np.ndarray) -> np.ndarray:
        return 1 - radius(x) ** 2 + depth * ((x[0] + 1j * x[1]) ** petals).real

    def onto_rim(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        directions = np.array([np.cos(np.arctan2(y, x)), np.sin(np.arctan2(y, x))])
        reach = np.ones(len(x))
        for _ in range(60):
            reach += level(reach * directions) / 2
        return reach * [x, y]

    return Problem(lambda n: mapped(disk(n), onto_rim), level, {"initial": level, "source": 4})


def inclusion(random: Any, alpha: float, time: float) -> Problem:
    inner = random.uniform(0.4, 0.6)
    contrast = 10 ** random.uniform(-1.5, 1.5)

    def mesh(n: int) -> fi.Mesh:
        radii = np.r_[np.linspace(0, inner, n // 4 + 1)[1:], np.linspace(inner, 1, n // 4 + 1)[1:]]
        plain = rings(radii, 2 / n)
        inside = radius(plain.points.T)[plain.cells].max(axis=1) < inner + 1e-9
        return fi.Mesh(plain.points, plain.cells, regions={"core": inside, "shell": ~inside})

    def u(x: np.ndarray) -> np.ndarray:
        squares = radius(x) ** 2
        return 1 - np.maximum(squares, inner**2) + np.maximum(inner**2 - squares, 0) / contrast

    physics = {"diffusivity": {"core": contrast, "shell": 1}}
    return Problem(mesh, u, {"initial": u, "source": 4}, physics)


def bent_channel(random: Any, alpha: float, time: float) -> Problem:
    """All its meshes have the same area."""
    height = random.uniform(0.1, 0.4)

    def mesh(n: int) -> fi.Mesh:
        return mapped(fi.Mesh.rectangle(n, n), lambda x, y: [x, y + height * np.cos(4 * x)])

    def u(x: np.ndarray) -> np.ndarray:
        return x[0] * (1 - x[0]) * np.sin(np.pi * (x[1] - height * np.cos(4 * x[0])))

    return steady(mesh, u)


def ellipsoid(random: Any, alpha: float, time: float) -> Problem:
    axes = random.uniform(0.7, 1.4, 3)

    def mesh(n: int) -> fi.Mesh:
        return mapped(ball(n), lambda *x: axes[:, None] * x)

    return steady(mesh, lambda x: np.cos(np.pi / 2 * radius((x.T / axes).T) ** 2))


def pipe(random: Any, alpha: float, time: float) -> Problem:
    """A piece of a thick pipe, which has curved edges."""
    angle = random.uniform(1, 2)

    def bent(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> list[np.ndarray]:
        return [(1 + x) * np.cos(angle * y), (1 + x) * np.sin(angle * y), z]

    def u(x: np.ndarray) -> np.ndarray:
        across = (radius(x[:2]) - 1) * (2 - radius(x[:2]))
        return across * np.sin(np.pi * np.arctan2(x[1], x[0]) / angle) * x[2] * (1 - x[2])

    return steady(lambda n: mapped(fi.Mesh.box(n, n, n), bent), u)


STRAIGHT = (graded_line, point_mass, early_time, hot_patch, aquifer, polygon, box)
CURVED = (cooled_disk, quenched_disk, sector, flower, inclusion, bent_channel, ellipsoid, pipe)


def drawn_study(kind: Any, random: Any) -> tuple[str, Callable[..., fi.ForwardStudy], Any]:
    """Return a title, the study that is still to be called, and its exact solution."""
    alpha = round(random.uniform(0.2, 1.7), 2)
    time = round(10 ** random.uniform(-2, -0.3), 3)
    problem = kind(random, alpha, time)
    element = (fi.GalerkinP1, fi.LumpedMassP1, Quadratic)[random.integers(3)]
    counts = np.array([[8, 16, 32], [8, 12, 20], [12, 20, 28]][random.integers(3)])
    if kind in (box, ellipsoid, pipe):
        counts = np.array([4, 6, 8]) if element is Quadratic else np.array([4, 6, 10])
    meshes = [problem.mesh(n) for n in ((1, 2, 3) if kind is polygon else counts.tolist())]
    study = partial(
        fi.forward_study,
        partial(element, **(problem.physics or {})),
        meshes,
        problem.alpha or alpha,
        problem.time or time,
        norms=NORMS,
        **problem.fields,
    )
    return f"{kind.__name__}, {element.__name__}", study, lambda x, t: problem.exact(x)


def compared(title: str, study: Any, exact: Any) -> dict[str, Any]:
    """Return the ``(norm, row)`` deviations of the errors, their uncertainties, and the orders'."""
    seconds, blind = timed(study)
    known = study(exact=exact)
    return {
        "title": title,
        "errors": np.array([blind.errors[n] / known.errors[n] - 1 for n in NORMS]),
        "stated": np.array([blind.uncertainty[n] for n in NORMS]),
        "orders": np.array([blind.orders[n] - known.orders[n] for n in NORMS]),
        "warned": any("are uncertain" in text for text in blind.warnings),
        "seconds": seconds,
    }


if __name__ == "__main__":
    options = arguments(__doc__)
    report = Report(options.out / "references.md")
    results = [
        compared(*drawn_study(kind, np.random.default_rng([SEED, number, draw])))
        for number, kind in enumerate(STRAIGHT + CURVED)
        for draw in range(DRAWS)
    ]
    errors, orders, stated = (
        np.abs([result[key] for result in results]) for key in ("errors", "orders", "stated")
    )
    rows = [
        [result["title"], *error.max(axis=1), *order.max(axis=1), result["seconds"]]
        for result, error, order in zip(results, errors, orders, strict=True)
    ]
    header = ["study", *(f"{what}, {n}" for what in ("error", "order") for n in NORMS), "seconds"]
    report.table("The largest deviation in any row", header, rows)
    holds = (errors <= 0.2).all(axis=2) & (orders <= 0.1).all(axis=2)
    rows = [
        [
            norm,
            holds[:, k].sum(),
            np.sum((errors[:, k, -1] <= 0.2) & (orders[:, k, -1] <= 0.1)),
            *np.percentile(errors[:, k], [50, 100]),
            *np.percentile(orders[:, k], [50, 100]),
            np.mean(errors[:, k] <= np.maximum(stated[:, k], 0.01)),
        ]
        for k, norm in enumerate(NORMS)
    ]
    header = ["norm", "hold", "in the last row", "error, median", "worst", "order, median", "worst"]
    report.table(f"{len(results)} studies, in every row", [*header, "within uncertainty"], rows)
    warned = np.array([result["warned"] for result in results])
    report.say(f"{warned.sum()} studies warned of their reference.")
    met = holds.all(axis=1)
    report.target("Errors within 20% and orders within 0.1", f"{met.sum()}", (met | warned).all())
    report.finish()
