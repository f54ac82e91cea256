"""A time stepper as the model of the inverse methods, and data at the steady state."""

import numpy as np
import pytest

import fracinv as fi
from tests.support import distance, last_order, sine

SPACE = fi.GalerkinP1(fi.Mesh.interval(16), diffusivity=0.3)
TIMES = [0.33, 1.0]
GRID = np.linspace(0, 1, 25) ** 2
RISING = fi.Series([0, 1], [0.4, 0.9])
SENSORS = np.linspace(0.1, 0.9, 7)


def heater(x):
    return 4 * x[0] * sine(x)


def snapshots(model, times=TIMES):
    return fi.Snapshots(times, model.solve(times, sine, heater))


@pytest.mark.parametrize(
    ("stepper", "sign"),
    [
        (fi.TimeStepper(SPACE, 1.5, 20, source_profile=np.exp), -1),
        (fi.TimeStepper(SPACE, 0.5, GRID, scheme="l1"), 1),
        (fi.TimeStepper(SPACE, fi.VariableOrder(RISING), 20), 1),
    ],
)
def test_the_methods_against_dense_solves(stepper, sign):
    free, units = SPACE.free_dofs, np.eye(SPACE.n_dofs)[SPACE.free_dofs]
    columns = [stepper.solve(TIMES, **{name: e}) for name in ("initial", "source") for e in units]
    matrix = np.array([column[:, free].ravel() for column in columns]).T
    data = snapshots(stepper).with_noise(1e-3, seed=0)
    values = data.values[:, free].ravel()

    result = fi.AlternatingQBVSolver(stepper, 1e-2).solve(data)
    shifts = np.diag(np.repeat([sign * 1e-2, 1e-2], len(free)))
    found = np.append(result.initial[free], result.source[free])
    assert distance(found, np.linalg.solve(matrix + shifts, values)) < 1e-5

    exact = snapshots(stepper)
    filtered = fi.FilterSolver(stepper, "tikhonov", 1e-24).solve(exact)
    assert distance(filtered.initial, SPACE.project(sine)) < 1e-5
    assert fi.check_times(stepper, TIMES).unique


@pytest.mark.parametrize(("scheme", "expected"), [(None, 2), ("l1", 1)])
def test_the_order_in_the_step(scheme, expected):
    model = fi.ForwardModel(SPACE, 0.5)
    data = snapshots(model, [0.25, 1])
    limit = fi.AlternatingQBVSolver(model, 1e-2).solve(data).source
    steppers = (fi.TimeStepper(SPACE, 0.5, n, scheme=scheme) for n in (80, 160))
    errors = [
        distance(fi.AlternatingQBVSolver(s, 1e-2).solve(data).source, limit) for s in steppers
    ]
    assert last_order(errors) == pytest.approx(expected, abs=0.15)


def test_forecasts_keep_the_grid_of_the_fit(tmp_path):
    ends = {"left": fi.Dirichlet(lambda x, t: 300 + t), "right": fi.Robin(2, 300, profile=np.cos)}
    space = fi.GalerkinP1(SPACE.mesh, boundary=ends)
    memory, known = fi.MultiTerm({1.4: 1, 0.5: 1}), {"initial": 300, "velocity": sine}
    stepper = fi.TimeStepper(space, memory, 20)
    data = fi.Snapshots(TIMES, stepper.solve(TIMES, source=heater, **known)).with_noise(1e-7, 0)
    result = fi.BayesianSolver(stepper, ["source"], mesh_error=0).solve(data, known)
    assert result.predict(TIMES[0]) == pytest.approx(data.values[0], abs=3e-4)
    later = fi.TimeStepper(space, memory, 40).solve(2, source=result.source, **known)
    assert result.predict(2) == pytest.approx(later, abs=1e-3)
    assert "20 steps of bdf2" in str(result)
    result.save(tmp_path / "own.fracinv")
    loaded = fi.load(tmp_path / "own.fracinv", stepper)
    assert loaded.predict(2) == pytest.approx(result.predict(2))
    with pytest.raises(fi.FracinvError, match="not the saved one"):
        fi.load(tmp_path / "own.fracinv", fi.TimeStepper(space, memory, 5))


def test_sensors_under_a_variable_order_are_solved_drawn_and_saved(tmp_path):
    stepper = fi.TimeStepper(SPACE, fi.VariableOrder(RISING), GRID, scheme="l1")
    values = SPACE.evaluate(stepper.solve(GRID[4:], 0, heater), SENSORS)
    data = fi.SensorData(GRID[4:], SENSORS, values).with_noise(1e-3, seed=0)
    result = fi.BayesianSolver(stepper, ["source"]).solve(data, {"initial": 0})
    assert 1e-4 < SPACE.error(result.source, heater, relative=True) < 0.03
    result.plot_fit(tmp_path / "fit.png")
    result.save(tmp_path / "result.fracinv")
    loaded = fi.load(tmp_path / "result.fracinv")
    assert loaded.predict(0.5) == pytest.approx(result.predict(0.5))
    with pytest.raises(fi.FracinvError, match="beyond the grid"):
        loaded.predict(2)


def test_a_variable_order_is_calibrated():
    def build(slope):
        return fi.TimeStepper(SPACE, fi.VariableOrder(lambda t: 0.4 + slope * t), 12, scheme="l1")

    data = snapshots(build(0.3), [0.5, 1]).with_noise(1e-4, seed=0)
    guesses = {"slope": fi.Parameter(0.1, bounds=(0, 0.6))}
    result = fi.calibrate(build, data, guesses, known={"initial": sine, "source": heater})
    assert result.parameters["slope"] == pytest.approx(0.3, abs=0.005)


@pytest.mark.parametrize("solver", [fi.AlternatingQBVSolver, fi.FilterSolver])
def test_the_linear_methods_refuse_other_steppers(solver):
    with pytest.raises(fi.FracinvError, match="nonlinear term; use BayesianSolver"):
        solver(fi.TimeStepper(SPACE, 1, 9, nonlinear=np.sin))
    space = fi.GalerkinP1(SPACE.mesh, reaction=lambda x, t: t)
    with pytest.raises(fi.FracinvError, match="reaction .* depends on t"):
        solver(fi.TimeStepper(space, 1, 9))


@pytest.mark.parametrize("basis", [fi.EigenBasis, fi.KrylovBasis])
@pytest.mark.parametrize("solver", [fi.AlternatingQBVSolver, fi.FilterSolver, fi.BayesianSolver])
def test_a_steady_snapshot_beside_an_early_one(solver, basis):
    ends = fi.Dirichlet(1, profile=fi.Series([0, 1], [0, 0.5]))
    space = fi.GalerkinP1(SPACE.mesh, diffusivity=0.3, boundary=ends)
    model = fi.ForwardModel(space, 0.7, basis(space), lambda t: 2 - np.exp(-t))
    result = solver(model).solve(snapshots(model, [np.inf, 0.1]).with_noise(1e-5, seed=0))
    assert 1e-6 < space.error(result.source, heater, relative=True) < 0.02
    assert 1e-6 < space.error(result.initial, sine, relative=True) < 0.02


def test_steady_sensors_alone_give_a_source_and_a_coefficient(tmp_path):
    values = SENSORS * (1 - SENSORS) / 0.3
    data = fi.SensorData([np.inf], SENSORS, [values]).with_noise(1e-3, seed=0)
    result = fi.BayesianSolver(fi.ForwardModel(SPACE, 0.5), ["source"]).solve(data)
    assert result.source[4:-4] == pytest.approx(2, rel=0.05)
    result.save(tmp_path / "result.fracinv")
    loaded = fi.load(tmp_path / "result.fracinv")
    assert loaded.predict_std(np.inf) == pytest.approx(result.predict_std(np.inf), rel=1e-3)

    def build(diffusivity):
        return fi.ForwardModel(fi.GalerkinP1(fi.Mesh.interval(60), diffusivity=diffusivity), 0.5)

    known = {"initial": 0, "source": 2}
    fit = fi.calibrate(build, data, {"diffusivity": fi.Parameter(1)}, known=known)
    assert fit.parameters["diffusivity"] == pytest.approx(0.3, rel=3e-3)


def test_a_long_log_with_its_steady_state(tmp_path):
    model, times = fi.ForwardModel(SPACE, 0.7), np.append(np.linspace(0.02, 1, 50), np.inf)
    values = SPACE.evaluate(model.solve(times, sine, heater), SENSORS)
    data = fi.SensorData(times, SENSORS, values).with_noise(1e-3, seed=0, kind="time")
    result = fi.BayesianSolver(model).solve(data)
    assert 1e-4 < SPACE.error(result.source, heater, relative=True) < 0.05
    result.plot_fit(tmp_path / "fit.png")


@pytest.mark.parametrize(
    ("boundary", "alpha", "times", "unknowns", "cause"),
    [
        (fi.Neumann(), 1, [1, np.inf], ["source"], "insulated body has no steady state"),
        (fi.Dirichlet(), 2, [1, np.inf], ["initial"], "nothing is damped"),
        (fi.Dirichlet(), 1, [np.inf], ["initial"], "forgotten the initial value"),
        (fi.Dirichlet(), 1, [1, np.inf], ["source_profile"], "unknown history"),
    ],
)
def test_steady_data_that_tell_nothing_are_refused(boundary, alpha, times, unknowns, cause):
    model = fi.ForwardModel(fi.GalerkinP1(SPACE.mesh, boundary=boundary), alpha)
    data = fi.SensorData(times, SENSORS, np.ones((len(times), 7)))
    with pytest.raises(fi.FracinvError, match=cause):
        fi.BayesianSolver(model, unknowns).solve(
            data, {} if "source" in unknowns else {"source": 1}
        )
