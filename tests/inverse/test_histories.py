"""Unknown histories, from data that the time stepper makes on a finer mesh."""

import pickle
from functools import cache

import numpy as np
import pytest

import fracinv as fi
from fracinv.forward.memory import as_memory
from fracinv.inverse.prior import Held
from fracinv.inverse.problem import Problem
from fracinv.inverse.unknowns.knots import Knots
from fracinv.inverse.variant import Variant
from tests.inverse.models import check_gradient, model_of
from tests.inverse.problems import rod
from tests.support import bump, distance, heater, quietly

TIMES = np.linspace(0.01, 1, 100)
SOURCE = "source_profile"
LEFT = "boundary:left"
RIGHT = "boundary:right"
POINT = {"source": fi.Delta([0.5])}


def pulse(t):
    return 0.5 + 2 * np.exp(-(((t - 0.4) / 0.2) ** 2))


def wave(t):
    return 1 + 0.6 * np.cos(5 * t)


def flux(profile=None):
    return {"left": fi.Neumann(1, profile=profile)}


def value(profile=None):
    return {"left": fi.Dirichlet(1, profile=profile), "right": fi.Neumann()}


def ambient(profile=None):
    return {"left": fi.Robin(5, 1, profile=profile), "right": fi.Neumann()}


def exact(alpha, points, boundary=None, profile=None, times=TIMES, **fields):
    fine = rod(120, boundary=boundary)
    values = fi.TimeStepper(fine, alpha, 400, source_profile=profile).solve(times, **fields)
    return values[:, ::3] if points is None else fine.evaluate(values, points)


def noisy(values, points, seed=0, times=TIMES):
    rng = np.random.default_rng(seed)
    values = values + 0.005 * np.abs(values).max() * rng.standard_normal(values.shape)
    return fi.Snapshots(times, values) if points is None else fi.SensorData(times, points, values)


def solver(alpha, unknowns, boundary=None, **options):
    return fi.BayesianSolver(
        fi.ForwardModel(rod(40, boundary=boundary), alpha), unknowns, **options
    )


def error_of(series, truth):
    return distance(series.values, truth(series.times))


def scores_of(series, truth):
    return (series.values - truth(series.times)) / series.std


@cache
def with_an_initial_value():
    points = np.linspace(0.1, 0.9, 6)
    times = np.geomspace(0.01, 1, 30)
    values = exact(0.8, points, value(wave), times=times, initial=lambda x: 1.6 + bump(x))
    return solver(0.8, (LEFT, "initial"), value()).solve(noisy(values, points, times=times))


@pytest.mark.parametrize(("name", "limit"), [(SOURCE, 0.03), (LEFT, 0.1)])
def test_one_sensor_gives_a_history_and_its_band(name, limit):
    scores = []
    for seed, alpha in enumerate([0.5, 0.9, 1.3]):
        if name == SOURCE:
            data = noisy(exact(alpha, [0.3], profile=pulse, **POINT), [0.3], seed)
            result = solver(alpha, name).solve(data, POINT)
        else:
            data = noisy(exact(alpha, [0.2], flux(pulse)), [0.2], seed)
            result = solver(alpha, name, flux()).solve(data)
        error = error_of(result.profiles[name], pulse)
        assert error < limit
        assert 0.25 < error / result.expected_error[0] < 2.5
        assert 0.75 < result.noise[0] / (0.005 * data.values.max()) < 1.25
        scores.append(scores_of(result.profiles[name], pulse))
    assert np.mean(np.abs(scores) < 1.96) >= 0.85
    assert 0.4 < np.mean(np.abs(scores) < 1) < 0.9


@pytest.mark.parametrize("initial", ["number", "array", "unknown"])
@pytest.mark.parametrize("condition", [value, ambient])
def test_the_zero_of_the_scale_does_not_matter(condition, initial):
    points = [0.0, 0.3, 0.7]
    times = TIMES[::4]
    data = noisy(exact(0.7, points, condition(wave), times=times, initial=1), points, times=times)
    found = []
    for zero in (0, 300):
        given = {"number": 1 + zero, "array": np.full(41, 1 + zero)}
        known = {"initial": given[initial]} if initial in given else {}
        unknowns = (LEFT,) if known else (LEFT, "initial")
        shifted = fi.SensorData(times, points, data.values + zero)
        found.append(solver(0.7, unknowns, condition(), sensor_modes=20).solve(shifted, known))
    celsius, kelvin = (result.profiles[LEFT] for result in found)
    assert error_of(celsius, wave) < 0.03
    assert kelvin.values - 300 == pytest.approx(celsius.values, abs=1e-4)
    assert kelvin.std == pytest.approx(celsius.std, rel=0.02)
    assert found[1].expected_error == pytest.approx(found[0].expected_error, rel=0.02)

    # The prediction is that of a model with the recovered profile, and it is what was fitted.
    model = fi.ForwardModel(rod(40, boundary=condition(kelvin)), 0.7)
    moments = np.append(0, times)
    predicted = found[1].predict(moments)
    start = known.get("initial", found[1].initial)
    assert predicted == pytest.approx(model.solve(moments, start), abs=1e-7)
    misfit = np.linalg.norm(model.space.evaluate(predicted[1:], points) - shifted.values)
    size = np.linalg.norm(Problem.of(found[1].model, shifted, unknowns, known).values)
    assert misfit / size == pytest.approx(found[1].residual, rel=1e-4)


def test_units_and_bases_do_not_matter():
    data = noisy(exact(0.8, [0.2], flux(pulse)), [0.2])
    plain = solver(0.8, LEFT, flux()).solve(data).profiles[LEFT]
    length = 0.02
    hour = 3600
    conductivity = 50
    mesh = fi.Mesh.interval(40, bounds=(0, length))
    capacity = conductivity * hour**0.8 / length**2
    space = fi.GalerkinP1(mesh, diffusivity=conductivity, capacity=capacity, boundary=flux())
    model = fi.ForwardModel(space, 0.8, fi.KrylovBasis(space))
    in_si = fi.SensorData(hour * TIMES, [0.2 * length], data.values)
    series = fi.BayesianSolver(model, LEFT).solve(in_si).profiles[LEFT]
    assert series.times == pytest.approx(hour * plain.times)
    assert series.values * length / conductivity == pytest.approx(plain.values, abs=1e-3)


def test_snapshots_give_several_histories():
    def both(left=None, right=None):
        return {"left": fi.Dirichlet(1, profile=left), "right": fi.Neumann(2, profile=right)}

    times = TIMES[3::4]
    values = exact(0.8, None, both(wave, pulse), wave, times, source=heater)
    data = noisy(values, None, times=times)
    result = solver(0.8, (RIGHT, SOURCE, LEFT), both()).solve(data, {"source": heater})
    for name, truth in {LEFT: wave, RIGHT: pulse, SOURCE: wave}.items():
        assert error_of(result.profiles[name], truth) < 0.05
    assert distance(result.predict(times), values) < 0.003


def test_a_field_is_recovered_beside_a_history():
    result = with_an_initial_value()
    assert result.unknowns == (LEFT, "initial")
    assert error_of(result.profiles[LEFT], wave) < 0.02
    assert distance(result.initial, 1.6 + result.model.space.interpolate(bump)) < 0.05
    draws = {name: result.sample(name, 2000, seed=1) for name in result.unknowns}
    assert draws["initial"][:, 0] == pytest.approx(draws[LEFT][:, 0], abs=0.01)
    for name, samples in draws.items():
        assert samples.std(axis=0) == pytest.approx(result.std(name), rel=0.2)


def test_a_result_is_printed_written_drawn_and_pickled(tmp_path):
    data = noisy(exact(0.8, [0.3], profile=pulse, **POINT), [0.3])
    alone = solver(0.8, SOURCE).solve(data, POINT)
    assert "Recovered source profile" in str(alone)
    for result, table in [(alone, "out.csv"), (with_an_initial_value(), "out_profiles.csv")]:
        name = result.unknowns[0]
        series = result.profiles[name]
        result.write(tmp_path / "out.csv")
        written = np.loadtxt(tmp_path / table, delimiter=",", skiprows=1)
        assert np.array_equal(written.T, [series.times, series.values, series.std])
        figure = result.plot(tmp_path / "out.png", truth={name: pulse})
        assert len(figure.axes) == len(result.unknowns)
        assert np.array_equal(result.summary()["profiles"][name]["std"], series.std)
        assert pickle.loads(pickle.dumps(result)).profiles == result.profiles


def test_a_history_that_no_sensor_sees_draws_a_warning():
    times = TIMES / 200
    data = noisy(exact(1, [0.8], flux(), times=times, source=1), [0.8], times=times)
    result = quietly(solver(1, LEFT, flux()).solve, data, {"source": 1})
    assert len(result.warnings) == 1
    assert "hardly determine 'boundary:left'" in result.warnings[0]


def test_the_error_of_the_mesh_does_not_run_away_on_data_without_noise():
    data = fi.SensorData(TIMES, [0.3], exact(0.8, [0.3], profile=pulse, **POINT))
    result = quietly(solver(0.8, SOURCE).solve, data, POINT)
    assert error_of(result.profiles[SOURCE], pulse) < 0.01


def beside_a_source(alpha=0.8, diffusivity=1):
    points = [0.2, 0.6]
    times = TIMES[::5]
    data = noisy(exact(0.8, points, value(wave), times=times, source=heater), points, times=times)
    model = fi.ForwardModel(rod(20, boundary=value(), diffusivity=diffusivity), alpha)
    problem = Problem.of(model, data, (LEFT, "source"), {"initial": bump})
    return model_of(problem, problem.noise)


def test_the_gradient_is_that_of_the_cost():
    check_gradient(beside_a_source(), Held())


def test_a_variant_is_the_model_of_that_order_and_diffusivity():
    found = beside_a_source()
    responses = found.problem.responses(found.problem.data.times, as_memory(1.4))
    varied = found.varied(Variant(responses, found.problem.system, factor=3))
    other = beside_a_source(1.4, 3)
    draws = np.random.default_rng(0).standard_normal(found.n_columns)
    own = [each.recovered[LEFT] for each in (varied, other)]
    values = [
        each.predicted(each.flat({history: draws[each.places[history]]}))
        for each, history in zip((varied, other), own, strict=True)
    ]
    assert values[0] == pytest.approx(values[1], abs=1e-6)


@pytest.mark.parametrize(
    ("unknowns", "boundary", "profile", "message"),
    [
        (
            ("source", SOURCE),
            None,
            None,
            "cannot both be unknown: the data depend on their product",
        ),
        (SOURCE, None, None, "source is zero or missing"),
        (SOURCE, None, wave, "already gives the source_profile"),
        (LEFT, flux(wave), None, "already gives the profile on boundary 'left'"),
        ("boundary:top", flux(), None, "no boundary 'top'; known"),
        (RIGHT, flux(), None, "has the value zero"),
        (LEFT, fi.Neumann(1), None, "only a part of where its condition holds"),
        ("left", flux(), None, "'boundary:NAME'"),
    ],
)
def test_refusals(unknowns, boundary, profile, message):
    model = fi.ForwardModel(rod(10, boundary=boundary), 0.8, source_profile=profile)
    with pytest.raises(fi.FracinvError, match=message):
        fi.BayesianSolver(model, unknowns).solve(fi.SensorData(TIMES, [0.3], TIMES[:, None]))


def test_two_names_of_one_condition_are_refused():
    line = fi.Mesh.interval(4)
    mesh = fi.Mesh(line.points, line.cells, boundaries={"left": [[0]], "inlet": [[0]]})
    model = fi.ForwardModel(fi.GalerkinP1(mesh, boundary={"left": fi.Neumann(1)}), 1)
    data = fi.SensorData(TIMES[4::5], [0.3], TIMES[4::5][:, None])
    with pytest.raises(fi.FracinvError, match="name the same boundary condition"):
        fi.BayesianSolver(model, ("boundary:left", "boundary:inlet")).solve(data)


def test_the_error_of_lines_is_that_of_the_best_fit_to_a_parabola():
    knots = Knots.of(TIMES[4::5])
    dense = np.linspace(0, 1, 12001)
    hats = np.array([np.interp(dense, knots.times, row) for row in np.eye(len(knots.times))])
    misses = knots.times**2 - np.linalg.solve(hats @ hats.T, hats @ dense**2)
    assert knots.error_of_lines(knots.times**2) == pytest.approx(misses, rel=0.03)


def test_a_band_is_no_narrower_than_the_error_of_its_lines():
    space = fi.GalerkinP1(fi.Mesh.interval(4), boundary={"left": fi.Dirichlet(1)})
    # A sensor on the boundary reads the history itself, so the mesh adds no error.
    times = np.linspace(0, 1, 61)[1:]
    data = fi.SensorData(times, [0.0], np.sin(6 * times)[:, None], 1e-6)
    solver = fi.BayesianSolver(fi.ForwardModel(space, 1), "boundary:left")
    series = quietly(solver.solve, data).profiles["boundary:left"]
    assert np.median(series.std) == pytest.approx((6 / 60) ** 2 / 12 * np.sqrt(1 / 2), rel=0.2)


def test_a_daily_cycle_is_recovered_from_two_months():
    days = np.arange(1, 301) / 5
    root = np.sqrt(2j * np.pi)

    # The periodic state of a slab with the flux sin 2πt at x = 0, and u = 0 at x = 1.
    def periodic(t, x):
        return (np.exp(2j * np.pi * t) * np.sinh(root * (1 - x)) / (root * np.cosh(root))).imag

    points = np.array([0.05, 0.2])
    noise = 0.003 * np.random.default_rng(0).standard_normal((300, 2))
    data = fi.SensorData(days, points, periodic(days[:, None], points) + noise)
    result = solver(1, LEFT, flux()).solve(data, {"initial": lambda x: periodic(0, x[0])})
    assert distance(result.profiles[LEFT](days), np.sin(2 * np.pi * days)) < 0.2
    assert result.noise_model == "white"


def test_the_band_of_a_forecast_holds_the_error_of_a_coarse_mesh():
    times = np.linspace(0.01, 0.4, 40)

    def tube(cells, profile=None):
        mesh = fi.Mesh.interval(cells, bounds=(0.1, 3.1))
        return fi.ForwardModel(fi.GalerkinP1(mesh, symmetry="axial", boundary=flux(profile)), 1)

    fine = tube(600, lambda t: 100 * t * np.exp(-10 * t))
    data = fi.SensorData(times, [0.2, 0.3], fine.space.evaluate(fine.solve(times), [0.2, 0.3]))
    result = fi.BayesianSolver(tube(30), [LEFT]).solve(data.with_noise(0.003, seed=0))
    score = (result.predict(0.15) - fine.solve(0.15)[::20])[0] / result.predict_std(0.15)[0]
    assert 0.2 < abs(score) < 3
