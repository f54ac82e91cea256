"""Calibrates on public tracer columns, wells with storage or a skin, and a borehole.

The files are not part of this project; docs/benchmarks.md says where they come from.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import fracinv as fi
from benchmarks.common import Report, timed

radii = cache(fi.Mesh.radial)
AT_REST = {"initial": 0, "source": 0}


class Site(NamedTuple):
    """`reference` holds each parameter's value and deviation, or ``None`` if it is undetermined."""

    name: str
    build: Callable[..., fi.ForwardModel]
    data: Any
    reference: Mapping[str, tuple[float, float | None]]
    known: Mapping[str, Any] = AT_REST


def column(
    mesh: fi.Mesh,
    inlet: Callable[[float], Any],
    velocity: float,
    dispersion: float,
    alpha: Any = 1.0,
    mobile: float = 1.0,
    exchange: float | None = None,
    length: float = 1.0,
) -> fi.ForwardModel:
    """The share `mobile` of the water flows, and `exchange` is the ω of the CXTFIT manual."""
    boundary = {"left": inlet(velocity), "right": fi.Neumann()}
    physics = {"diffusivity": dispersion, "advection": velocity, "capacity": mobile}
    if exchange is not None:
        delay = (1 - mobile) * length / (exchange * velocity)
        alpha = fi.DualPorosity(1 / mobile - 1, delay)
    return fi.ForwardModel(fi.GalerkinP1(mesh, boundary=boundary, **physics), alpha)


def columns(folder: Path) -> Iterator[Site]:
    times, values = np.loadtxt(folder / "sand_11cm.csv", delimiter=",", skiprows=1).T
    data = fi.SensorData(times, [11], values[:, None])
    mesh = fi.Mesh.interval(700, bounds=(0, 14))
    sand = partial(column, mesh, lambda speed: fi.Robin(speed, 1), length=11)
    yield Site("Sand", sand, data, {"velocity": (2.4515, 0.0015), "dispersion": (0.154, 0.0025)})
    row = {"velocity": (2.4526, 0), "dispersion": (0.1355, 0), "alpha": (0.9964, 4e-4)}
    yield Site("Sand, free order", sand, data, row)
    row = {"velocity": (2.4401, 0), "dispersion": (0.101, 0.009)}
    row |= {"mobile": (0.947, 0), "exchange": (1.3, 0.5)}
    yield Site("Sand, immobile water", sand, data, row)

    times, values = np.loadtxt(folder / "tritium.csv", delimiter=",", skiprows=1).T
    data = fi.SensorData(times, [30], values[:, None])
    pulse = fi.Dirichlet(1, profile=fi.Series([0, 3.102], [1, 0], steps=True))
    mesh = fi.Mesh.interval(400, bounds=(0, 45))

    def tritium(
        dispersion: float, alpha: Any = 1.0, mobile: float = 1.0, exchange: float | None = None
    ) -> fi.ForwardModel:
        """A pore volume lasts 0.8 days."""
        return column(mesh, lambda _: pulse, 30, 0.8 * dispersion, alpha, mobile, exchange, 30)

    yield Site("Tritium", tritium, data, {"dispersion": (50.2, 3.3)})
    row = {"dispersion": (19.1, 1.9), "alpha": (0.954, 0.003)}
    yield Site("Tritium, free order", tritium, data, row)
    row = {"dispersion": (15.55, 3.8), "mobile": (0.822, 0.029), "exchange": (0.872, 0.25)}
    yield Site("Tritium, immobile water", tritium, data, row)


def radial(
    mesh: fi.Mesh, reservoir: fi.Reservoir, memory: Any = 1.0, **physics: float
) -> fi.ForwardModel:
    space = fi.GalerkinP1(mesh, symmetry="axial", boundary={"inner": reservoir}, **physics)
    return fi.ForwardModel(space, memory)


def levels(model: fi.ForwardModel, times: np.ndarray, values: np.ndarray) -> fi.LinearData:
    return fi.LinearData(times, model.space.levels(["inner"]), values[:, None])


def wells(folder: Path) -> Iterator[Site]:
    def slug(transmissivity: float, storage: float) -> fi.ForwardModel:
        mesh = radii(0.076, 1e3, 150)
        casing = np.pi * 0.076**2
        well = fi.Reservoir(casing, initial=0.01016 / casing)
        return radial(mesh, well, diffusivity=transmissivity, capacity=storage)

    data = levels(slug(1, 1), *np.loadtxt(folder / "dawsonville_slug.txt").T)
    row = {"transmissivity": (41.23, 1.9), "storage": (1.67e-3, 0.53e-3)}
    yield Site("Dawsonville", slug, data, row)

    def recovery(
        transmissivity: float, storage: float, skin: float, leakage: float = 0.0
    ) -> fi.ForwardModel:
        mesh = radii(0.155, 3e4, 200)
        schedule = fi.Series([0, 0.013889], [1, 0], steps=True)
        well = fi.Reservoir(inflow=-1848, resistance=skin / 27, profile=schedule)
        return radial(mesh, well, diffusivity=transmissivity, capacity=storage, reaction=leakage)

    data = levels(recovery(1, 1, 1), *np.loadtxt(folder / "recovery.txt").T)
    row = {"transmissivity": (1314, 15), "storage": (2.1e-3, None), "skin": (0.0221, None)}
    yield Site("Hardinxveld", recovery, data, row)
    row = {"transmissivity": (1203, 18), "storage": (1.74e-4, 0), "skin": (0.0162, 0)}
    yield Site("Hardinxveld, leaky", partial(recovery, leakage=1 / 500), data, row)

    def rock(
        transmissivity: float, storage: float, blocks: float, resistance: float, casing: float
    ) -> fi.ForwardModel:
        mesh = radii(0.11, 3e4, 200)
        well = fi.Reservoir(np.pi * casing**2, -3093.12)
        memory = fi.DualPorosity(blocks / storage, blocks * resistance)
        return radial(mesh, well, memory, diffusivity=transmissivity, capacity=storage)

    times, heads = np.loadtxt(folder / "double-porosity-110m.txt").T
    in_well = np.loadtxt(folder / "double-porosity-pumpingwell.txt").T
    data = [levels(rock(1, 1, 1, 1, 1), *in_well), fi.SensorData(times, [110], heads[:, None])]
    row = {"transmissivity": (364.0, 2.4), "storage": (1.334e-3, 0), "blocks": (0.057, 0)}
    yield Site("Nevada", rock, data, row | {"resistance": (15.8, 0), "casing": (0.109, 0)})


def borehole(folder: Path) -> Iterator[Site]:
    text = (folder / "Linz.csv").read_text().replace(",", ".").splitlines()
    seconds, temperatures, powers = np.loadtxt(text, delimiter=";", skiprows=1).T
    mesh = fi.Mesh.radial(0.0665, 20, 100)

    def ground(conductivity: float, resistance: float, fluid: float) -> fi.ForwardModel:
        pipe = fi.Reservoir(fluid, powers.mean() / 150, 2 * np.pi * 0.0665 * resistance)
        boundary = {"inner": pipe, "outer": fi.Dirichlet(11.7)}
        physics = {"diffusivity": conductivity, "capacity": 2.3e6, "symmetry": "axial"}
        return fi.ForwardModel(fi.GalerkinP1(mesh, boundary=boundary, **physics), 1)

    data = levels(ground(1, 1, 1), seconds, temperatures)
    row = {"conductivity": (2.326, 0), "resistance": (0.1175, 0), "fluid": (3.0e4, 0)}
    yield Site("Linz", ground, data, row, {"initial": 11.7, "source": 0})


def guess_for(name: str, value: float, factor: float) -> fi.Parameter:
    if name == "alpha":
        return fi.Parameter(0.8)
    return (
        fi.Parameter(0.5, bounds=(0.01, 0.999))
        if name == "mobile"
        else fi.Parameter(value * factor)
    )


def sites(report: Report, folder: Path, off: float, only: str = "") -> None:
    rows = []
    for site in (*columns(folder), *wells(folder), *borehole(folder)):
        if only not in site.name:
            continue
        pairs = enumerate(site.reference.items())
        guesses = {n: guess_for(n, value, off ** (-1) ** k) for k, (n, (value, _)) in pairs}
        seconds, result = timed(fi.calibrate, site.build, site.data, guesses, (), site.known)
        report.say(f"{site.name}: {result.noise_model}; {result.warnings}")
        for name, (value, deviation) in site.reference.items():
            found = result.parameters[name]
            is_near = deviation is None or abs(found - value) <= max(0.03 * value, deviation)
            verdict = report.verdict(f"{site.name}, {name}", is_near and seconds < 10)
            ours = f"{found:.4g} ± {result.parameter_std[name]:.2g}"
            rows.append([site.name, name, ours, f"{value:g}", seconds, verdict])
    header = ["site", "parameter", "ours", "reference", "seconds", "within 3% and 10 s"]
    report.table(f"Columns, wells and a borehole, from guesses {off:g} times off", header, rows)
