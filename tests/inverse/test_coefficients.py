"""A coefficient as an unknown field. The data come from a finer mesh, or from a closed form."""

import functools
import pickle

import meshio
import numpy as np
import pytest

import fracinv as fi
from fracinv.inverse.nonlinear import gauss_newton

TIMES = np.geomspace(0.01, 0.5, 6)
PLACES = np.linspace(0.05, 0.95, 19)
KNOWN = {"initial": 0, "source": 1}


def hill(x):
    return np.exp(0.8 * np.exp(-(((x[0] - 0.4) / 0.15) ** 2)) - 0.4 * x[0])


def rod(cells=60, alpha=0.7, **physics):
    boundary = {"left": fi.Dirichlet(0), "right": fi.Neumann(1)}
    space = fi.GalerkinP1(fi.Mesh.interval(cells), **{"boundary": boundary} | physics)
    return fi.ForwardModel(space, alpha)


def readings(model, times=TIMES, noise=1e-3, known=KNOWN, places=PLACES):
    values = model.space.evaluate(model.solve(times, **known), places)
    return fi.SensorData(times, places, values).with_noise(noise, seed=1)


def error_and_coverage(result, name, truth):
    exact = truth(result.model.space.mesh.points.T)
    lower, upper = result.interval(name)
    error = np.sqrt(np.mean(np.log(result.coefficients[name] / exact) ** 2))
    return error, np.mean((lower <= exact) & (exact <= upper))


def assert_holds(result, name, truth, largest):
    error, coverage = error_and_coverage(result, name, truth)
    assert error < largest
    assert coverage > 0.85
    assert 0.4 < result.expected_error[result.unknowns.index(name)] / error < 4
    assert result.converged


@functools.cache
def of_the_rod():
    data = readings(rod(300, diffusivity=hill))
    return fi.BayesianSolver(rod(diffusivity=3), ["diffusivity"]).solve(data, KNOWN)


@pytest.mark.parametrize(
    ("name", "size", "alpha"), [("diffusivity", 1, 1.4), ("reaction", 20, 0.5), ("capacity", 1, 1)]
)
def test_each_coefficient_is_found_from_a_guess_three_times_off(name, size, alpha):
    def truth(x):
        return size * hill(x)

    data = readings(rod(300, alpha, **{name: truth}))
    steps = []
    with fi.report_progress(lambda stage, *_: steps.append(stage)):
        result = fi.BayesianSolver(rod(60, alpha, **{name: size / 3}), [name]).solve(data, KNOWN)
    assert_holds(result, name, truth, 0.08)
    assert 2 <= steps.count("linearising") <= 8


def test_the_model_of_the_result_holds_the_coefficient():
    result = of_the_rod()
    again = rod(diffusivity=result.coefficients["diffusivity"])
    assert result.predict(0.3) == pytest.approx(again.solve(0.3, **KNOWN), abs=1e-8)
    assert 0.5e-3 < result.residual < 2e-3


def test_units_and_an_offset_change_nothing():
    """Here a metre is a kilometre, a second a day, and the zero lies 300 lower."""
    data = of_the_rod().data
    rate = 86400**-0.7
    boundary = {"left": fi.Dirichlet(300), "right": fi.Neumann(1e3 * rate)}
    mesh = fi.Mesh.interval(60, bounds=(5e5, 5e5 + 1e3))
    model = fi.ForwardModel(fi.GalerkinP1(mesh, diffusivity=3e6 * rate, boundary=boundary), 0.7)
    moved = fi.SensorData(86400 * TIMES, 5e5 + 1e3 * PLACES, data.values + 300, data.noise)
    result = fi.BayesianSolver(model, ["diffusivity"]).solve(
        moved, {"initial": 300, "source": rate}
    )
    expected = of_the_rod().coefficients["diffusivity"]
    assert result.coefficients["diffusivity"] / (1e6 * rate) == pytest.approx(expected, rel=5e-3)


def test_steady_heads_alone_leave_the_size_at_the_guess_and_say_so():
    """With ``k = exp(x)``, the head is ``(1 - exp(-x)) / (1 - 1/e)``."""
    heads = np.expm1(-PLACES) / np.expm1(-1)
    data = fi.SensorData([np.inf], PLACES, [heads]).with_noise(1e-3, seed=0)
    model = rod(diffusivity=5, boundary={"left": fi.Dirichlet(0), "right": fi.Dirichlet(1)})
    with pytest.warns(fi.FracinvWarning, match="overall size of 'diffusivity'"):
        result = fi.BayesianSolver(model, ["diffusivity"]).solve(data)
    logs = np.log(result.coefficients["diffusivity"] / 5)
    assert logs == pytest.approx(np.linspace(-0.5, 0.5, 61), abs=0.08)
    lower, upper = result.interval("diffusivity")
    assert 1e3 < (upper / lower).min() < 1e5


def test_a_support_holds_the_rest_at_the_guess():
    def truth(x):
        return 1 + np.sin(np.pi * (2 * x[0]).clip(1)) ** 2

    prior = fi.Prior(support=lambda x: x[0] > 0.49)
    solver = fi.BayesianSolver(rod(), ["diffusivity"], priors={"diffusivity": prior})
    result = solver.solve(readings(rod(300, diffusivity=truth)), KNOWN)
    assert result.coefficients["diffusivity"][:30] == pytest.approx(1)
    assert not result.std("diffusivity")[:30].any()
    assert error_and_coverage(result, "diffusivity", truth)[0] < 0.04


def test_a_layer_is_sharper_under_the_blocky_prior():
    def truth(x):
        return np.where(abs(x[0] - 0.51) < 0.15, 0.2, 1.0)

    data = readings(rod(300, diffusivity=truth), noise=3e-3)
    errors = {}
    for kind in ("smooth", "blocky"):
        priors = {"diffusivity": fi.Prior(kind=kind)}
        result = fi.BayesianSolver(rod(), ["diffusivity"], priors=priors).solve(data, KNOWN)
        exact = truth(result.model.space.mesh.points.T)
        errors[kind] = np.abs(np.log(result.coefficients["diffusivity"] / exact)).mean()
    assert errors["blocky"] < errors["smooth"] / 1.5
    assert error_and_coverage(result, "diffusivity", truth)[1] > 0.85
    assert "blocky" in str(result)


def test_beside_an_unknown_source():
    def source(x):
        return 4 * np.sin(np.pi * x[0] / 2)

    data = readings(rod(300, diffusivity=hill), known={"initial": 0, "source": source})
    result = fi.BayesianSolver(rod(diffusivity=2), ["source", "diffusivity"]).solve(data)
    assert_holds(result, "diffusivity", hill, 0.1)
    assert 1e-5 < result.model.space.error(result.source, source, relative=True) < 0.02


def test_beside_an_unknown_history():
    truth = rod(300, diffusivity=hill)
    truth = fi.ForwardModel(truth.space, 0.7, source_profile=lambda t: 3 * np.sin(4 * t))
    data = readings(truth, np.linspace(0.02, 0.5, 20))
    result = fi.BayesianSolver(rod(diffusivity=2), ["source_profile", "diffusivity"]).solve(
        data, KNOWN
    )
    assert_holds(result, "diffusivity", hill, 0.06)
    profile = result.profiles["source_profile"]
    assert profile(0.3) == pytest.approx(3 * np.sin(1.2), abs=0.1)
    assert result.predict(0.3) == pytest.approx(truth.solve(0.3, **KNOWN)[::5], abs=5e-3)


def test_beside_the_order(tmp_path):
    data = readings(rod(300, diffusivity=hill))
    parameters = {"alpha": fi.Parameter(1)}
    result = fi.calibrate(lambda alpha: rod(60, alpha), data, parameters, ["diffusivity"], KNOWN)
    assert abs(result.parameters["alpha"] - 0.7) < 3 * result.parameter_std["alpha"] < 5e-3
    assert_holds(result, "diffusivity", hill, 0.05)
    result.save(tmp_path / "order.fracinv")
    loaded = fi.load(tmp_path / "order.fracinv")
    assert loaded.predict_std(2.0) == pytest.approx(result.predict_std(2.0), rel=1e-4)


def test_in_a_flow():
    def column(cells, diffusivity):
        boundary = {"left": fi.Dirichlet(1), "right": fi.Neumann()}
        return rod(cells, 0.9, diffusivity=diffusivity, advection=2, boundary=boundary)

    known = {"initial": 0, "source": 0}
    data = readings(column(600, lambda x: 0.2 * hill(x)), known=known)
    result = fi.BayesianSolver(column(100, 0.6), ["diffusivity"]).solve(data, known)
    assert_holds(result, "diffusivity", lambda x: 0.2 * hill(x), 0.1)


def test_forecasts_samples_and_integrals_hold_and_are_saved(tmp_path):
    result = of_the_rod()
    result.save(tmp_path / "rod.fracinv")
    exact = rod(300, diffusivity=hill).solve(5.0, **KNOWN)[::5]
    for each in (result, fi.load(tmp_path / "rod.fracinv"), pickle.loads(pickle.dumps(result))):
        assert each.coefficients["diffusivity"] == pytest.approx(result.coefficients["diffusivity"])
        scores = (each.predict(5.0) - exact)[1:] / each.predict_std(5.0)[1:]
        assert 0.2 < np.sqrt(np.mean(scores**2)) < 2
        spread = each.sample("diffusivity", 400, seed=0).std(axis=0)
        assert spread == pytest.approx(each.std("diffusivity"), rel=0.25)
        mean, deviation = each.integral("diffusivity")
        assert abs(mean - hill([np.linspace(0, 1, 1001)]).mean()) < 3 * deviation < 0.03


def test_files_hold_the_coefficient_and_its_band(tmp_path):
    result = of_the_rod()
    result.write(tmp_path / "rod.vtu")
    written = meshio.read(tmp_path / "rod.vtu").point_data
    assert written["diffusivity"] == pytest.approx(result.coefficients["diffusivity"])
    assert written["diffusivity_upper"] == pytest.approx(result.interval("diffusivity")[1])
    axes = result.plot(tmp_path / "rod.png", truth={"diffusivity": hill}).axes[0]
    assert "log₁₀" in axes.get_ylabel()


def test_an_iteration_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(gauss_newton, "_MOST_STEPS", 1)
    with pytest.warns(fi.FracinvWarning) as caught:
        result = fi.BayesianSolver(rod(diffusivity=30), ["diffusivity"]).solve(
            of_the_rod().data, KNOWN
        )
    assert any("iteration for 'diffusivity' did not converge" in str(w.message) for w in caught)
    assert not result.converged


def test_heads_above_an_unstated_boundary_are_refused():
    model = fi.ForwardModel(fi.GalerkinP1(fi.Mesh.interval(60)), 1)
    data = fi.SensorData([np.inf], PLACES, [120 + PLACES * (1 - PLACES) / 2]).with_noise(
        1e-5, seed=0
    )
    with pytest.raises(fi.FracinvError, match=r"Dirichlet\(1(20|19\.9)"):
        fi.BayesianSolver(model, ["diffusivity"]).solve(data, {"source": 1})


SQUARE = fi.GalerkinP1(fi.Mesh.rectangle(4, 4), diffusivity=[[2, 0], [0, 1]])


@pytest.mark.parametrize(
    ("model", "name", "prior", "cure"),
    [
        (rod(), "reaction", fi.Prior(), "must be positive, but is 0 .* give the space reaction="),
        (fi.ForwardModel(SQUARE, 1), "diffusivity", fi.Prior(), "tensor.* scalar guess"),
        (rod(), "capacity", fi.Prior(lower=0), "takes no bounds"),
        (rod(), "capacity", fi.Prior(support=lambda x: x[0] > 2), "no whole cell"),
        (fi.TimeStepper(rod().space, 1, 50), "capacity", fi.Prior(), "use a ForwardModel"),
    ],
)
def test_what_cannot_be_sought_is_refused_with_the_cure(model, name, prior, cure):
    data = fi.SensorData([1], model.space.dof_points[6:19], np.ones((1, 13)))
    with pytest.raises(fi.FracinvError, match=cure):
        fi.BayesianSolver(model, [name], priors={name: prior}).solve(data, KNOWN)


def test_an_integral_keeps_the_jumps_of_the_guess():
    line = fi.Mesh.interval(40)
    mesh = fi.Mesh(line.points, line.cells, regions={"a": range(20), "b": range(20, 40)})
    model = fi.ForwardModel(fi.GalerkinP1(mesh, diffusivity={"a": 1, "b": 50}), 1)
    solver = fi.BayesianSolver(
        model, ["diffusivity"], priors={"diffusivity": fi.Prior(support="b")}
    )
    data = readings(
        rod(200, 1, diffusivity=lambda x: 1 + 29.0 * (x[0] > 0.5), boundary=fi.Dirichlet(0))
    )
    assert solver.solve(data, KNOWN).integral("diffusivity", "a")[0] == pytest.approx(0.5)


def test_a_zero_start_need_not_be_stated_beside_a_small_snapshot():
    def plate(cells, reaction):
        return fi.ForwardModel(fi.GalerkinP1(fi.Mesh.rectangle(cells, cells), reaction=reaction), 1)

    model = plate(14, 10)
    fine = plate(42, lambda x: 20 * hill(x))
    values = fine.space.evaluate(fine.solve([0.5], source=10), model.space.dof_points)
    data = fi.Snapshots([0.5], values).with_noise(3e-3, seed=0)
    result = fi.BayesianSolver(model, ["reaction"]).solve(data, {"source": 10})
    assert_holds(result, "reaction", lambda x: 20 * hill(x), 0.15)


def test_a_forgotten_start_is_refused():
    data = readings(rod(300, diffusivity=hill), known={"initial": 20, "source": 1})
    with pytest.raises(fi.FracinvError, match="initial value was neither given nor sought"):
        fi.BayesianSolver(rod(), ["diffusivity"]).solve(data, {"source": 1})
