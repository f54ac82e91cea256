"""Calibration, from closed forms and from data that a finer mesh makes."""

import pickle
import re
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from scipy.special import exp1

import fracinv as fi
from fracinv.spectral import eigen
from tests.inverse.problems import noisy, rod, said
from tests.support import bump, heater, quietly

WELLS = np.array([30.0, 90.0])
DAYS = np.geomspace(1e-3, 0.6, 20)
AQUIFER = {"transmissivity": 460.0, "storage": 1.8e-4}
RATE = 788.0
RADII = np.append(0, np.geomspace(1, 2e4, 90))
CELLS = np.column_stack([np.arange(90), np.arange(1, 91)])
PUMP = {"initial": 0, "source": fi.Delta([0], -RATE)}
EARLY = (0.002, 0.03, 0.4)


def theis(noise=0.005, seed=0):
    transmissivity, storage = AQUIFER.values()
    argument = WELLS**2 * storage / (4 * transmissivity * DAYS[:, None])
    heads = -RATE / (4 * np.pi * transmissivity) * exp1(argument)
    return heads + noise * np.random.default_rng(seed).standard_normal(heads.shape)


def aquifer(transmissivity, storage, metre=1.0):
    mesh = fi.Mesh(metre * RADII[:, None], CELLS)
    space = fi.GalerkinP1(mesh, diffusivity=transmissivity, capacity=storage, symmetry="axial")
    return fi.ForwardModel(space, 1.0)


def pumped(build=aquifer, off=(5, 0.2), heads=None, **options):
    guesses = {n: fi.Parameter(v * k) for (n, v), k in zip(AQUIFER.items(), off, strict=True)}
    data = fi.SensorData(DAYS, WELLS, theis() if heads is None else heads)
    return fi.calibrate(build, data, guesses, known=PUMP, **options)


@cache
def usual():
    return pumped()


def scores(result, truth):
    return np.array([(result.parameters[n] - truth[n]) / result.parameter_std[n] for n in truth])


def free_rod(diffusivity, alpha=0.7):
    return fi.ForwardModel(rod(diffusivity=diffusivity), alpha)


def snapshots(times, alpha=0.7, seed=0, **physics):
    values = fi.ForwardModel(rod(240, **physics), alpha).solve(times, bump, heater)
    return fi.Snapshots(times, values[:, ::4]).with_noise(1e-3, seed)


def test_a_pumping_test_has_the_spreads_of_least_squares():
    from scipy.optimize import curve_fit

    def heads(_, transmissivity, storage):
        argument = WELLS**2 * storage / (4 * transmissivity * DAYS[:, None])
        return (-RATE / (4 * np.pi * transmissivity) * exp1(argument)).ravel()

    best, covariance = curve_fit(heads, None, theis().ravel(), list(AQUIFER.values()))
    spreads = np.sqrt(np.diag(covariance))
    result = usual()
    assert result.warnings == ()
    assert result.unknowns == ()
    np.testing.assert_allclose(list(result.parameters.values()), best, rtol=0.01)
    np.testing.assert_allclose(list(result.parameter_std.values()), spreads, rtol=0.35)
    assert result.correlation[0, 1] == pytest.approx(covariance[0, 1] / spreads.prod(), abs=0.2)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_without_noise_the_spread_is_the_mesh_error():
    result = quietly(pumped, heads=theis(noise=1e-6))
    assert 0.3 < np.abs(scores(result, AQUIFER)).max() < 2


@pytest.mark.parametrize("off", [(100, 0.01), (0.01, 100), (100, 100)])
def test_guesses_a_hundred_times_off(off):
    assert pumped(off=off).parameters == pytest.approx(usual().parameters, rel=2e-3)


def test_seconds_and_millimetres():
    units = {"transmissivity": 1e6 / 86400, "storage": 1}
    guesses = {name: fi.Parameter(3 * units[name] * value) for name, value in AQUIFER.items()}
    data = fi.SensorData(86400 * DAYS, 1e3 * WELLS, 1e3 * theis())
    known = {"initial": 0, "source": fi.Delta([0], -RATE * 1e9 / 86400)}

    def build(transmissivity, storage):
        return aquifer(transmissivity, storage, metre=1e3)

    result = fi.calibrate(build, data, guesses, known=known)
    for name, unit in units.items():
        assert result.parameters[name] / unit == pytest.approx(usual().parameters[name], rel=1e-3)
        assert result.parameter_std[name] / unit == pytest.approx(usual().parameter_std[name], 0.02)


def test_refused_values_progress_and_an_executor():
    def choosy(transmissivity, storage):
        if transmissivity > 3000 or storage < 2e-5:
            raise fi.FracinvError("No such aquifer.")
        return aquifer(transmissivity, storage)

    stages = []
    with ThreadPoolExecutor(2) as pool, fi.report_progress(lambda stage, *_: stages.append(stage)):
        result = pumped(choosy, executor=pool)
    assert result.parameters == pytest.approx(usual().parameters, rel=2e-3)
    assert stages.count("calibrating") > 5


def test_a_common_factor_needs_one_basis(monkeypatch):
    made = []
    original = eigen.EigenBasis.__init__
    monkeypatch.setattr(
        eigen.EigenBasis, "__init__", lambda *a, **k: made.append(1) or original(*a, **k)
    )
    pumped()
    assert len(made) == 2  # The second is that of the refined mesh.


def test_a_combination_that_the_data_leave_open_keeps_its_std():
    def build(conductivity, thickness, storage):
        return aquifer(conductivity * thickness, storage)

    parameters = {
        "conductivity": fi.Parameter(30),
        "thickness": fi.Parameter(7, std=0.7),
        "storage": fi.Parameter(1e-4),
    }
    with pytest.warns(fi.FracinvWarning, match="cannot determine"):
        result = fi.calibrate(build, fi.SensorData(DAYS, WELLS, theis()), parameters, known=PUMP)
    assert "thickness" in result.undetermined[0]
    assert "storage" not in sum(result.undetermined, ())
    assert result.parameter_std["thickness"] == pytest.approx(0.7, rel=0.02)
    assert result.parameters["conductivity"] == pytest.approx(460 / 7, rel=0.02)
    assert result.correlation[0, 1] < -0.99


def test_the_place_and_strength_of_a_source():
    times, points = np.linspace(0.02, 0.3, 10), np.array([0.15, 0.6, 0.85])
    fine = rod(400)
    values = fine.evaluate(fi.ForwardModel(fine, 0.8).solve(times, 0, fi.Delta([0.37], -3)), points)
    data = fi.SensorData(times, points, values).with_noise(0.005, seed=0)
    parameters = {"place": fi.Parameter(0.9, bounds=(0, 1)), "strength": fi.Parameter(-0.1)}
    model = fi.ForwardModel(rod(), 0.8)

    def known(place, strength):
        return {"initial": 0, "source": fi.Delta([place], strength)}

    result = fi.calibrate(lambda: model, data, parameters, known=known)
    assert np.abs(scores(result, {"place": 0.37, "strength": -3})).max() < 3
    assert result.parameter_std["place"] < 0.005


def test_the_order_and_the_diffusivity_with_both_fields():
    data = snapshots(EARLY, diffusivity=1.3)
    result = fi.calibrate(
        free_rod, data, {"diffusivity": fi.Parameter(1), "alpha": fi.Parameter(1)}
    )
    plain = fi.BayesianSolver(free_rod(1.3)).solve(data)
    space = plain.model.space
    assert result.warnings == ()
    assert np.abs(scores(result, {"diffusivity": 1.3, "alpha": 0.7})).max() < 3
    assert 1e-4 < result.parameter_std["alpha"] < 0.005
    assert space.error(result.initial, bump) < 1.5 * space.error(plain.initial, bump)
    assert space.error(result.source, heater) < 1.5 * space.error(plain.source, heater)
    assert np.array_equal(pickle.loads(pickle.dumps(result)).std("source"), result.std("source"))


def test_bands_include_a_diffusivity_that_two_snapshots_cannot_tell():
    data = snapshots((0.05, 0.6))
    with pytest.warns(fi.FracinvWarning, match="cannot determine 'diffusivity', so the given std"):
        result = fi.calibrate(free_rod, data, {"diffusivity": fi.Parameter(1.2, std=0.2)})
    assert 0.14 < result.parameter_std["diffusivity"] < 0.26
    space = result.model.space
    free = space.free_dofs
    misses = (result.source - space.interpolate(heater))[free] / result.std("source")[free]
    assert 0.3 < np.sqrt(np.mean(misses**2)) < 1.5
    drawn = result.sample("source", 400, seed=0).std(axis=0)
    np.testing.assert_allclose(drawn[free], result.std("source")[free], rtol=0.3)
    error = space.error(result.source, heater, relative=True)
    assert 0.3 < error / result.expected_error[1] < 2


def test_a_plateau_is_no_answer():
    """Late snapshots of a slow mode show only the field over the diffusivity."""
    data = snapshots((0.05, 0.2, 0.6), alpha=0.55, diffusivity=3)
    parameters = {"diffusivity": fi.Parameter(2.5), "alpha": fi.Parameter(0.7)}
    with pytest.warns(fi.FracinvWarning, match="cannot determine 'diffusivity'"):
        result = fi.calibrate(free_rod, data, parameters)
    assert 1 < result.parameters["diffusivity"] < 12
    assert np.abs(scores(result, {"diffusivity": 3, "alpha": 0.55})).max() < 2.5


def test_two_materials_and_a_robin_coefficient_with_an_unknown_source():
    def build(first, second, transfer, cells=40):
        def conductivity(x):
            return np.where(x[0] < 0.5, first, second)

        space = rod(cells, diffusivity=conductivity, boundary={"right": fi.Robin(transfer)})
        return fi.ForwardModel(space, 0.9)

    truth = {"first": 1.0, "second": 0.3, "transfer": 2.0}
    values = build(**truth, cells=160).solve(EARLY, bump, heater)
    data = fi.Snapshots(EARLY, values[:, ::4]).with_noise(1e-3, seed=0)
    result = fi.calibrate(
        build, data, dict.fromkeys(truth, fi.Parameter(0.6)), known={"initial": bump}
    )
    assert np.abs(scores(result, truth)).max() < 3
    assert max(result.parameter_std[name] / truth[name] for name in truth) < 0.05


def test_a_diffusivity_beside_an_unknown_flux_history():
    def build(diffusivity, cells=30, profile=None):
        ends = {"left": fi.Neumann(1, profile=profile)}
        return fi.ForwardModel(rod(cells, diffusivity=diffusivity, boundary=ends), 1.0)

    times, points = np.linspace(0.04, 1, 25), np.array([0.1, 0.5])
    fine = build(0.7, 120, lambda t: 1 + np.sin(6 * t))
    values = fine.space.evaluate(fine.solve(times), points)
    data = fi.SensorData(times, points, values).with_noise(0.002, seed=0)
    result = fi.calibrate(build, data, {"diffusivity": fi.Parameter(1)}, ("boundary:left",))
    assert abs(scores(result, {"diffusivity": 0.7})[0]) < 3
    series = result.profiles["boundary:left"]
    misses = (series.values - 1 - np.sin(6 * series.times)) / series.std
    assert 0.2 < np.sqrt(np.mean(misses**2)) < 1.6


def test_the_order_with_every_field_known_and_a_wrong_diffusivity():
    data = snapshots(EARLY)
    known = {"initial": bump, "source": heater}
    estimate = fi.estimate_order(rod(), data, known=known)
    assert abs(estimate.alpha - 0.7) < min(3 * estimate.std, 1e-3)
    assert estimate.warnings == ()
    for fields in (known, None):
        wrong = quietly(fi.estimate_order, rod(diffusivity=1.3), data, known=fields)
        found = re.search(r"ask for (\S+) times .* then be (\S+),", " ".join(wrong.warnings))
        assert float(found[1]) == pytest.approx(1 / 1.3, rel=0.02)
        assert float(found[2]) == pytest.approx(0.7, abs=0.005)


def test_a_bound_that_stops_the_search_is_named():
    parameters = {
        "transmissivity": fi.Parameter(200, bounds=(100, 300)),
        "storage": fi.Parameter(1e-4),
    }
    result = quietly(fi.calibrate, aquifer, usual().data, parameters, known=PUMP)
    assert result.parameters["transmissivity"] == pytest.approx(300)
    assert any("'transmissivity' lies at the edge" in text for text in result.warnings)


ONE = fi.Parameter(1)


@pytest.mark.parametrize(
    ("work", "cause"),
    [
        (lambda: fi.Parameter(3, bounds=(0, 1)), "outside its bounds"),
        (lambda: fi.Parameter(1, bounds=(2, 0)), "low < high"),
        (lambda: fi.Parameter(1, std=0), "std"),
        (lambda: fi.calibrate(free_rod, usual().data, {"diffusivity": 1}), "to a Parameter"),
        (lambda: fi.calibrate(free_rod, usual().data, {"alpha": ONE}), "needs 'diffusivity'"),
        (
            lambda: fi.calibrate(free_rod, usual().data, {"diffusivity": ONE, "k": ONE}),
            "does not take 'k'",
        ),
        (lambda: fi.calibrate(lambda k: rod(), usual().data, {"k": ONE}), "return a ForwardModel"),
        (lambda: fi.calibrate(free_rod, usual().data, {"diffusivity": ONE}), "outside the mesh"),
        (lambda: pumped(nois=1), "no option 'nois'"),
    ],
)
def test_bad_input_is_refused(work, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        work()


def test_a_guess_of_zero_finds_its_scale():
    def known(rate):
        return {"initial": 0, "source": fi.Delta([0], 1e6 * rate)}

    data = fi.SensorData(DAYS, WELLS, theis())
    result = fi.calibrate(lambda: aquifer(**AQUIFER), data, {"rate": fi.Parameter(0)}, known=known)
    assert result.parameters["rate"] == pytest.approx(-RATE / 1e6, rel=0.005)
    assert 1e-4 < result.parameter_std["rate"] / (RATE / 1e6) < 0.005
    later = result.model.space.evaluate(
        result.predict_std(2.0) / -result.predict(2.0).clip(max=-1e-9), WELLS
    )
    assert later == pytest.approx(result.parameter_std["rate"] / (RATE / 1e6), rel=0.02)


def test_a_std_that_the_data_refute_is_named():
    parameters = {"transmissivity": fi.Parameter(100, std=10), "storage": fi.Parameter(1e-4)}
    with pytest.warns(fi.FracinvWarning, match="'transmissivity' lies 15 times its std"):
        result = fi.calibrate(aquifer, usual().data, parameters, known=PUMP)
    assert result.parameters["transmissivity"] == pytest.approx(460, rel=0.01)


def assert_as_usual(values):
    for name, value in values.items():
        assert abs(value - usual().parameters[name]) < usual().parameter_std[name]


def test_huge_bounds_count_as_none():
    guesses = {
        "transmissivity": fi.Parameter(100, bounds=(-1e10, 1e10)),
        "storage": fi.Parameter(1e-3),
    }
    result = fi.calibrate(aquifer, fi.SensorData(DAYS, WELLS, theis()), guesses, known=PUMP)
    assert_as_usual(result.parameters)


def test_logarithms_are_found_from_zero():
    guesses = dict.fromkeys("ab", fi.Parameter(0))
    data = fi.SensorData(DAYS, WELLS, theis())
    result = fi.calibrate(lambda a, b: aquifer(10**a, 10**b), data, guesses, known=PUMP)
    assert_as_usual(dict(zip(AQUIFER, 10 ** np.array([*result.parameters.values()]), strict=True)))


def test_a_datum_is_found_from_zero():
    def build(transmissivity, storage, level):
        physics = {
            "diffusivity": transmissivity,
            "capacity": storage,
            "boundary": fi.Dirichlet(level),
        }
        return fi.ForwardModel(
            fi.GalerkinP1(fi.Mesh(RADII[:, None], CELLS), symmetry="axial", **physics), 1
        )

    guesses = {
        "transmissivity": fi.Parameter(100),
        "storage": fi.Parameter(1e-3),
        "level": fi.Parameter(0),
    }
    data = fi.SensorData(DAYS, WELLS, 731.4 + theis())
    result = fi.calibrate(build, data, guesses, known=lambda level: PUMP | {"initial": level})
    assert np.abs(scores(result, AQUIFER | {"level": 731.4})).max() < 3
    assert result.parameter_std["level"] < 0.02


def test_a_dropout_with_a_huge_noise_counts_as_missing():
    is_lost = np.arange(40).reshape(20, 2) % 7 == 0
    guesses = {name: fi.Parameter(5 * value) for name, value in AQUIFER.items()}
    weighted = fi.SensorData(
        DAYS, WELLS, np.where(is_lost, 0, theis()), np.where(is_lost, 1e6, 0.005)
    )
    missing = fi.SensorData(DAYS, WELLS, np.where(is_lost, np.nan, theis()), 0.005)
    first, second = (
        fi.calibrate(aquifer, data, guesses, known=PUMP) for data in (weighted, missing)
    )
    assert first.parameters == pytest.approx(second.parameters, rel=1e-3)


def test_drawdowns_for_heads_are_refused():
    with pytest.raises(fi.FracinvError, match="opposite sign"):
        pumped(heads=-theis())


def heating_rate(times, values):
    model = fi.ForwardModel(rod(4, boundary=fi.Neumann()), 1)
    data = fi.SensorData(times, [0.5], values[:, None])
    guesses = {"rate": fi.Parameter(1)}
    return quietly(
        fi.calibrate,
        lambda: model,
        data,
        guesses,
        known=lambda rate: {"initial": 0, "source": rate},
    )


def test_the_estimate_stays_that_of_least_squares_where_the_model_lacks_something():
    times = np.linspace(0.02, 1, 100)
    values = noisy(2 * times + 0.1 * np.exp(-times / 0.1), 0.001)
    result = heating_rate(times, values)
    assert result.parameters["rate"] == pytest.approx(times @ values / (times @ times), rel=1e-3)
    assert "correlated in time" in str(result)
    assert "structure" in said(result)


def test_a_burst_of_correlated_readings_counts_for_its_duration():
    times = np.append(np.linspace(0.02, 0.9, 45), np.linspace(0.9005, 0.95, 155))
    covariance = 0.02**2 * np.exp(-np.abs(times[:, None] - times) / 0.02)
    root = np.linalg.cholesky(covariance)
    fits = [
        heating_rate(times, 2 * times + root @ noisy(np.zeros(200), 1, seed)) for seed in range(5)
    ]
    exact = np.sqrt(times @ covariance @ times) / (times @ times)
    assert np.mean([fit.parameter_std["rate"] for fit in fits]) == pytest.approx(exact, rel=0.35)


def test_a_slow_arch_in_a_long_log_is_announced_beside_quick_noise():
    from scipy.signal import lfilter

    times = np.linspace(0.001, 1, 3000)
    quick = lfilter([0.006], [1, -0.7], noisy(np.zeros(3000), 1))
    assert said(heating_rate(times, 2 * times + quick)) == set()
    assert said(heating_rate(times, 2 * times + quick + 0.015 * np.sin(np.pi * times))) == {
        "structure"
    }
