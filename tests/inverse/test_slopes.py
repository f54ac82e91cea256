"""The slopes of the readings by a coefficient, or through a nonlinear term, against differences."""

import numpy as np
import pytest
import scipy.sparse as sp
import skfem

import fracinv as fi
from fracinv.forward.stepped import model_for
from fracinv.inverse import evolved as evolved_module
from fracinv.inverse.evolved import Evolved
from fracinv.inverse.problem import Problem
from fracinv.inverse.run import completed, readings_of
from fracinv.measurements.joined import as_one

TIMES = np.array([0.02, 0.1, 0.6])
POINTS = [[0.3, 0.4], [0.7, 0.2], [0.5, 0.8]]
NAMES = ["diffusivity", "reaction", "capacity"]


class Quadratic(fi.Discretization):
    element = skfem.ElementTriP2()


def hill(x):
    return 1 + np.sin(3 * x[0]) * np.tanh(x[-1]) / 2


def space_of(kind=fi.GalerkinP1, mesh=None, **changes):
    physics = {"diffusivity": hill, "reaction": 2, "capacity": 1.5, "ambient": 0.3}
    physics["boundary"] = {"left": fi.Dirichlet(1), "right": fi.Robin(2, 0.5)}
    return kind(mesh or fi.Mesh.rectangle(5, 5), **physics | changes)


def sensors(times=TIMES, points=POINTS):
    return fi.SensorData(times, points, np.ones((len(times), len(points))))


def of_two_regions():
    mesh = fi.Mesh.rectangle(4, 4)
    is_left = mesh.points[mesh.cells, 0].mean(axis=1) < 0.5
    regions = {"a": np.flatnonzero(is_left), "b": np.flatnonzero(~is_left)}
    mesh = fi.Mesh(mesh.points, mesh.cells, regions=regions, boundaries=mesh.boundaries)
    return fi.ForwardModel(space_of(mesh=mesh), {"a": 0.6, "b": 1}), sensors(), {}


def of_fluxes():
    space = space_of()
    rows = sp.vstack([space.fluxes(["left"]), space.fluxes(["right"])])
    data = fi.LinearData(TIMES, space.fluxes(["left", "right"]), np.ones((3, rows.shape[0])))
    return fi.ForwardModel(space, 0.8), data, {}


def of_experiments():
    well = fi.Delta([0.3, 0.4], 2, profile=np.cos)
    tests = [
        fi.Experiment(sensors(), known={"source": well}),
        fi.Experiment(sensors(points=POINTS[:2]), boundary={"left": fi.Neumann(1)}),
        fi.Experiment(sensors(), boundary={"left": fi.Dirichlet(2, profile=np.sin)}),
    ]
    return fi.ForwardModel(space_of(), 0.7), tests, {}


def of_a_well():
    boundary = {"inner": fi.Reservoir(0.1, 1, 0.2), "outer": fi.Dirichlet(0)}
    space = space_of(mesh=fi.Mesh.radial(0.1, 2, 12), boundary=boundary, symmetry="axial")
    return fi.ForwardModel(space, 1), sensors(points=[0.1, 0.5]), {}


CASES = {
    "slow": lambda: (fi.ForwardModel(space_of(), 0.5), sensors(), {}),
    "wave": lambda: (fi.ForwardModel(space_of(), 1.4), sensors(), {"velocity": hill}),
    "steady": lambda: (fi.ForwardModel(space_of(), 1), sensors([0.1, np.inf]), {}),
    "flow": lambda: (fi.ForwardModel(space_of(advection=[25, 0]), 0.8), sensors(), {}),
    "projected": lambda: (
        fi.ForwardModel(space_of(Quadratic, fi.Mesh.rectangle(7, 7)), 1),
        sensors(),
        {},
    ),
    "lumped": lambda: (
        fi.ForwardModel(space_of(fi.LumpedMassP1), fi.Tempered(0.6, 2)),
        sensors(),
        {},
    ),
    "regions": of_two_regions,
    "fluxes": of_fluxes,
    "experiments": of_experiments,
    "well": of_a_well,
}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("case", CASES)
def test_the_slopes_by_a_coefficient_are_those_of_differences(case, name, monkeypatch):
    model, data, known = CASES[case]()
    known = {"initial": lambda x: 1 - x[0] ** 2, "source": hill} | known
    if (case, name) == ("flow", "capacity"):  # A stabilised source's load is taken as fixed.
        known["source"] = 0
    problem = Problem.of(model, as_one(data), (name,), known)
    times = problem.data.times
    count = len(model.space.mesh.points)
    point, move = 0.3 * np.random.default_rng(0).standard_normal((2, count))
    ahead, behind = (
        readings_of(completed(problem.runs, {name: point + step * move}), times)
        for step in (1e-3, -1e-3)
    )
    expected = (ahead - behind) / 2e-3
    for most_adjoints in (100, 0):
        monkeypatch.setattr(evolved_module, "_MOST_ADJOINTS", most_adjoints)
        evolved = Evolved(problem, completed(problem.runs, {name: point}), times)
        shapes = sp.identity(count, format="csr")
        slopes = evolved.to_coefficient(name, np.ones(count, bool), shapes, move[None])[:, :, 0]
        assert slopes == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("name", ["initial", "source"])
@pytest.mark.parametrize(("alpha", "scheme"), [(0.6, "l1"), (0.6, "bdf2"), (1.5, "bdf2")])
def test_the_slopes_through_a_nonlinear_term_are_those_of_differences(alpha, scheme, name):
    space = space_of(mesh=fi.Mesh.interval(10), diffusivity=lambda x, t: 1 + t * x[0])
    stepper = fi.TimeStepper(space, alpha, 12, scheme=scheme, nonlinear=lambda u: u - u**3)
    times = np.array([0.33, 0.6])
    data = sensors(times, [0.3, 0.8])
    problem = Problem.of(model_for(stepper, times), data, (name,), {})
    point, move = np.random.default_rng(0).random((2, 11)) * (np.arange(11) > 0)

    def runs_at(step):
        return completed(problem.runs, problem.fields_of((point + step * move)[None]))

    expected = (readings_of(runs_at(1e-3), times) - readings_of(runs_at(-1e-3), times)) / 2e-3
    slopes = Evolved(problem, runs_at(0), times).to_fields(name, move[None])[:, :, 0]
    assert slopes == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())
