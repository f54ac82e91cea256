"""Inverse problems of equations without modes, with data from closed forms or finer meshes."""

import pickle

import numpy as np
import pytest
from scipy.special import erfc, erfcx, exp1

import fracinv as fi

TIMES = np.linspace(0.05, 0.6, 12)
WELLS = np.array([0.3, 0.5, 0.7, 0.9])
OPEN = {"left": fi.Dirichlet(0), "right": fi.Neumann()}


def column(cells=100, alpha=0.8, boundary=OPEN, dispersion=0.02, speed=1.0, **options):
    mesh = fi.Mesh.interval(cells)
    space = fi.GalerkinP1(mesh, diffusivity=dispersion, advection=speed, boundary=boundary)
    return fi.ForwardModel(space, alpha, **options)


def plume(x):
    return np.exp(-(((x[0] - 0.3) / 0.08) ** 2))


def logged(model, noise=0.003, times=TIMES, **fields):
    values = model.space.evaluate(model.solve(times, **fields), WELLS)
    return fi.SensorData(times, WELLS, values).with_noise(noise, seed=1)


def covered(result, name, truth):
    gaps = getattr(result, name) - result.model.space.interpolate(truth)
    return np.mean(np.abs(gaps) <= 1.96 * result.std(name) + 1e-6)


@pytest.mark.parametrize("name", ["initial", "source"])
def test_a_field_from_sensors(name, tmp_path):
    data = logged(column(800), **{name: plume})
    result = fi.BayesianSolver(column(), [name]).solve(data)
    error = result.model.space.error(getattr(result, name), plume, relative=True)
    assert error < 0.2
    assert 0.2 < error / result.expected_error[0] < 2
    assert covered(result, name, plume) > 0.85
    assert not result.warnings

    later = column(800).solve(0.8, **{name: plume})[::8]
    assert np.mean(np.abs(result.predict(0.8) - later) <= 2 * result.predict_std(0.8)) > 0.85
    assert np.median(result.predict_std(0.8)) < 0.05 * later.max()

    result.save(tmp_path / "plume.fracinv")
    for again in (fi.load(tmp_path / "plume.fracinv"), pickle.loads(pickle.dumps(result))):
        assert again.predict(0.8) == pytest.approx(result.predict(0.8))
        assert again.predict_std(0.8) == pytest.approx(result.predict_std(0.8), rel=0.01)
        assert "resolvents" in str(again)


def test_both_fields_from_snapshots():
    def source(x):
        return 3 * np.sin(np.pi * x[0]) ** 2

    snapshots = column(480).solve([0.05, 0.4], plume, source)[:, ::8]
    data = fi.Snapshots([0.05, 0.4], snapshots).with_noise(0.002, seed=0)
    result = fi.BayesianSolver(column(60)).solve(data)
    for name, truth in {"initial": plume, "source": source}.items():
        assert result.model.space.error(getattr(result, name), truth, relative=True) < 0.08
        assert covered(result, name, truth) > 0.85


def test_the_history_of_an_inlet():
    def inlet(t):
        return np.sin(5 * t) ** 2

    def ends(**profile):
        return OPEN | {"left": fi.Robin(1, 1, **profile)}

    data = logged(column(800, boundary=ends(profile=inlet)), times=np.linspace(0.02, 1.2, 60))
    solver = fi.BayesianSolver(column(boundary=ends()), ["boundary:left"])
    found = solver.solve(data, {"initial": 0}).profiles["boundary:left"]
    gaps = (found.values - inlet(found.times))[found.times < 1]
    assert np.abs(gaps).mean() < 0.02
    assert np.mean(np.abs(gaps) < 2 * found.std[found.times < 1]) > 0.85


def test_a_compact_plume_is_sharper():
    def block(x):
        return 1.0 * (np.abs(x[0] - 0.25) < 0.05)

    data = logged(column(800), initial=block)
    errors = []
    for prior in (fi.Prior(), fi.Prior(kind="blocky", lower=0)):
        result = fi.BayesianSolver(column(), ["initial"], priors={"initial": prior}).solve(data)
        errors.append(np.abs(result.initial - result.model.space.project(block)).mean())
    assert errors[1] < 0.6 * errors[0]


def test_a_breakthrough_curve_gives_its_coefficients():
    times = np.linspace(0.15, 0.8, 30)
    behind, ahead = ((0.5 + sign * 1.2 * times) / np.sqrt(0.04 * times) for sign in (-1, 1))
    front = (erfc(behind) + np.exp(-(behind**2)) * erfcx(ahead)) / 2
    data = fi.SensorData(times, [0.5], front[:, None]).with_noise(0.005, seed=0)

    def build(speed, dispersion, alpha):
        return column(200, alpha, OPEN | {"left": fi.Dirichlet(1)}, dispersion, speed)

    truth = {"speed": 1.2, "dispersion": 0.01, "alpha": 1}
    guesses = {"speed": 0.5, "dispersion": 0.03, "alpha": 0.8}
    result = fi.calibrate(build, data, {n: fi.Parameter(g) for n, g in guesses.items()}, ())
    for name, value in truth.items():
        assert abs(result.parameters[name] - value) < 3 * result.parameter_std[name] < 0.3 * value


def test_the_speed_beside_an_unknown_plume():
    data = logged(column(400, 1), initial=plume)
    guess = {"speed": fi.Parameter(0.8, bounds=(0.6, 1.5))}
    result = fi.calibrate(lambda speed: column(50, 1, speed=speed), data, guess, ["initial"])
    assert abs(result.parameters["speed"] - 1) < 3 * result.parameter_std["speed"] < 0.05
    assert result.model.space.error(result.initial, plume, relative=True) < 0.1


@pytest.mark.parametrize("profile", [fi.Series([0, 0.3], [1, 0], steps=True), lambda t: t < 0.3])
def test_a_known_well_keeps_its_schedule_in_a_file(profile, tmp_path):
    days = np.linspace(0.02, 0.6, 30)
    days = days[np.abs(days - 0.3) > 0.01]
    since = np.array([days, (days - 0.3).clip(1e-12)])
    heads = -100 / (4 * np.pi * 50) * ([1, -1] @ exp1(20**2 * 1e-3 / (4 * 50 * since)))
    data = fi.SensorData(days, [20], heads[:, None]).with_noise(0.003, seed=0)
    mesh = fi.Mesh.radial(0, 5e3, 120)

    def build(transmissivity):
        space = fi.GalerkinP1(mesh, diffusivity=transmissivity, capacity=1e-3, symmetry="axial")
        return fi.ForwardModel(space, 1)

    known = {"initial": 0, "source": fi.Delta([0], -100, profile=profile)}
    result = fi.calibrate(build, data, {"transmissivity": fi.Parameter(20)}, known=known)
    assert result.parameters["transmissivity"] == pytest.approx(50, rel=0.01)
    result.save(tmp_path / "test.fracinv")
    loaded = fi.load(tmp_path / "test.fracinv")
    if isinstance(profile, fi.Series):
        assert loaded.predict(0.5) == pytest.approx(result.predict(0.5))
        assert loaded.predict_std(0.5) == pytest.approx(result.predict_std(0.5))
    else:
        with pytest.raises(fi.FracinvError, match="profile as a Series"):
            loaded.predict(0.5)


def test_a_well_and_a_piezometer_count_alike_beside_a_wrong_model(tmp_path):
    """The truth has a skin, which the model lacks. The far boundary is never felt."""

    def build(transmissivity, skin=0.0, mesh=fi.Mesh.radial(0.1, 1e5, 100)):  # noqa: B008
        boundary = {"inner": fi.Reservoir(0.03, -500, skin)}
        physics = {"diffusivity": transmissivity, "capacity": 1e-3, "symmetry": "axial"}
        return fi.ForwardModel(fi.GalerkinP1(mesh, boundary=boundary, **physics), 1)

    days = np.geomspace(1e-4, 1, 40)

    def readings(model):
        heads = model.solve(days)
        return heads @ model.space.levels(["inner"]).T, model.space.evaluate(heads, [30])

    truth = build(100, 1e-3)
    in_well, beside = readings(truth)
    data = [
        fi.LinearData(days, truth.space.levels(["inner"]), in_well),
        fi.SensorData(days, [30], beside),
    ]
    with pytest.warns(fi.FracinvWarning, match="smooth part"):
        result = fi.calibrate(build, data, {"transmissivity": fi.Parameter(30)}, ())
    found = result.parameters["transmissivity"]
    squares = [
        ((np.array(readings(build(found * factor))) - [in_well, beside]) ** 2).sum()
        for factor in (0.998, 1, 1.002)
    ]
    assert np.argmin(squares) == 1
    result.save(tmp_path / "well.fracinv")
    assert fi.load(tmp_path / "well.fracinv").predict_std(2) == pytest.approx(result.predict_std(2))


@pytest.mark.parametrize("alpha", [0.7, 1.2])
def test_the_operator_has_its_transpose(alpha):
    model = column(30, alpha, dispersion=0.2)
    operator = model.operator([0.1, 0.5], ("initial", "source"))
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((2, 62))
    assert y @ operator.matvec(x) == pytest.approx(x @ operator.rmatvec(y), rel=1e-6)
    assert operator.matvec(x) == pytest.approx(model.solve([0.1, 0.5], *x.reshape(2, -1)).ravel())


@pytest.mark.parametrize(
    "work",
    [
        lambda model, data: fi.AlternatingQBVSolver(model, 0.01).solve(data),
        lambda model, data: fi.FilterSolver(model).solve(data),
        lambda model, data: fi.suggest_times(model, 2, (0.1, 1)),
    ],
)
def test_methods_of_modes_name_the_solver_that_needs_none(work):
    model = column(20)
    with pytest.raises(fi.FracinvError, match="BayesianSolver"):
        work(model, fi.Snapshots([0.1, 0.3], model.solve([0.1, 0.3], plume, 1)))


def test_a_study_of_the_inverse_problem():
    def space(mesh):
        return fi.GalerkinP1(mesh, diffusivity=0.1, advection=1)

    def solver(model):
        return fi.BayesianSolver(model, ["initial"], noise=1e-3)

    meshes = [fi.Mesh.interval(n) for n in (16, 32)]
    with pytest.warns(fi.FracinvWarning, match="pre-asymptotic"):
        study = fi.convergence_study(space, meshes, alpha=0.7, times=[0.01], solver=solver)
    assert study.orders["forward"][0] == pytest.approx(2, abs=0.15)
    assert study.errors["initial"][1] < 0.2


def test_snapshots_on_a_radius_that_grows_by_decades(tmp_path):
    def radial(cells):
        return fi.ForwardModel(fi.GalerkinP1(fi.Mesh.radial(0, 1e3, cells), symmetry="axial"), 1)

    def bell(x):
        return np.exp(-(x[0] ** 2) / 4)

    model = radial(80)
    times = np.array([0.01, 1])
    exact = [bell(model.space.dof_points.T / np.sqrt(1 + t)) / (1 + t) for t in times]
    data = fi.Snapshots(times, exact).with_noise(0.01, seed=0)
    result = fi.BayesianSolver(model, ["initial"]).solve(data)
    assert result.initial[:20] == pytest.approx(1, abs=0.04)
    assert result.plot(tmp_path / "radius.png").axes[0].get_xscale() == "symlog"


def test_the_band_of_a_pumps_rate_allows_for_a_coarse_mesh():
    def well(cells, profile=None):
        pump = {"inner": fi.Reservoir(0.03, -500, 2e-3, profile=profile)}
        physics = {"diffusivity": 100, "capacity": 1e-3, "symmetry": "axial", "boundary": pump}
        return fi.ForwardModel(fi.GalerkinP1(fi.Mesh.radial(0.1, 1e4, cells), **physics), 1)

    times = np.linspace(0.02, 1, 50)
    heads = well(600, lambda t: 1 + np.sin(8 * t) / 2).solve(times)[:, :1]
    data = fi.SensorData(times, [0.1], heads + 0.01 * np.random.default_rng(0).normal(size=(50, 1)))
    result = fi.BayesianSolver(well(40), ["boundary:inner"]).solve(data)
    total, deviation = result.integral("boundary:inner")
    assert 0.1 < abs(total - 1 - (1 - np.cos(8)) / 16) / deviation < 2
