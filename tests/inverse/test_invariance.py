"""What must not change an answer, and what must not make it worse."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import fracinv as fi
from fracinv.measurements.observation import Observation
from tests.inverse.problems import TRUTH, like, observed, on_a_rod, rod, said
from tests.support import bump, distance, heater, quietly, shuffled

FEW = np.array([0.02, 0.1, 0.5])
MANY = np.linspace(0.01, 1, 70)
KINDS = pytest.mark.parametrize(
    ("times", "sensors"), [(FEW, None), (MANY, None), (FEW, 30), (MANY, 9)], ids=str
)
AT_OFFSET = {
    "insulated": lambda offset: fi.Neumann(),
    "heated": lambda offset: {"left": fi.Neumann(1), "right": fi.Neumann()},
    "held": fi.Dirichlet,
    "cooled": lambda offset: fi.Robin(3, offset),
}


def check_same(first, second, offset=0, tolerance=1e-3):
    assert distance(second.initial - offset, first.initial) < tolerance
    assert distance(second.source, first.source) < tolerance
    stated = first.expected_error and pytest.approx(first.expected_error, rel=10 * tolerance)
    assert second.expected_error == stated
    assert second.residual == pytest.approx(first.residual, rel=10 * tolerance)
    assert said(second) == said(first)


@pytest.mark.parametrize("condition", AT_OFFSET)
@pytest.mark.parametrize(("times", "sensors"), [(FEW, None), (MANY[::2], 9)], ids=["whole", "9"])
def test_the_zero_of_the_scale(times, sensors, condition):
    results = []
    for offset in (0, -3e4):
        boundary = AT_OFFSET[condition](offset)
        model, data = on_a_rod(times, sensors, offset=offset, boundary=boundary)
        solve = fi.BayesianSolver(model).solve
        known = {"initial": lambda x, offset=offset: offset + bump(x)}
        results.append((quietly(solve, data), quietly(solve, data, known)))
    for plain, shifted in zip(*results, strict=True):
        check_same(plain, shifted, -3e4)
    assert distance(results[1][0].std("initial"), results[0][0].std("initial")) < 0.01


@pytest.mark.parametrize("condition", AT_OFFSET)
@pytest.mark.parametrize("mu", ["auto", 1e-2])
def test_the_zero_of_the_scale_in_the_alternating_method(mu, condition):
    results = []
    for offset in (0, 300):
        model, data = on_a_rod(FEW[::2], offset=offset, boundary=AT_OFFSET[condition](offset))
        results.append(quietly(fi.AlternatingQBVSolver(model, mu).solve, data))
    check_same(*results, 300)


@pytest.mark.parametrize("basis", [fi.EigenBasis, fi.KrylovBasis])
def test_each_insulated_part_has_its_own_zero(basis):
    line = fi.Mesh.interval(40)
    mesh = fi.Mesh(
        np.vstack([line.points, line.points + 2]), np.vstack([line.cells, line.cells + 41])
    )
    space = fi.GalerkinP1(mesh, boundary=fi.Neumann())
    halves = [on_a_rod(FEW, cells=40, seed=k, boundary=fi.Neumann())[1].values for k in (0, 1)]
    solve = fi.BayesianSolver(fi.ForwardModel(space, 0.8, basis(space))).solve
    offsets = np.repeat([300.0, -20.0], 41)
    plain, shifted = (solve(fi.Snapshots(FEW, np.hstack(halves) + k * offsets)) for k in (0, 1))
    check_same(plain, shifted, offsets)
    assert distance(plain.initial, np.tile(bump(line.points.T), 2)) < 0.05


def test_a_uniform_initial_value_keeps_the_doubt_about_its_level():
    model = fi.ForwardModel(rod(60, boundary=fi.Neumann()), 0.8)
    values = model.solve(FEW, 293, heater) + 1e-2 * np.random.default_rng(0).normal(size=(3, 61))
    result = quietly(fi.BayesianSolver(model).solve, fi.Snapshots(FEW, values))
    assert np.abs(result.initial - 293).max() < 3 * result.std("initial").max() < 0.05


@KINDS
def test_units_and_the_order_of_nodes_and_times(times, sensors):
    model, data = on_a_rod(times, sensors, alpha=1.3)
    plain = fi.BayesianSolver(model).solve(data)

    length, duration, size = 2e-3, 86_400.0, 1e5
    mesh, old = shuffled(fi.Mesh.interval(60, bounds=(0, length)))
    space = fi.GalerkinP1(mesh, diffusivity=length**2 / duration**1.3)
    rows = np.random.default_rng(0).permutation(len(times))
    values = size * data.values[rows]
    if sensors:
        other = fi.SensorData(duration * times[rows], length * data.points[::-1], values[:, ::-1])
    else:
        other = fi.Snapshots(duration * times[rows], values[:, old])
    result = fi.BayesianSolver(fi.ForwardModel(space, 1.3)).solve(other)
    assert distance(result.initial / size, plain.initial[old]) < 1e-3
    assert distance(result.source * duration**1.3 / size, plain.source[old]) < 1e-3
    assert result.expected_error == pytest.approx(plain.expected_error, rel=0.01)
    assert result.noise / size == pytest.approx(plain.noise, rel=0.01)


@KINDS
def test_the_basis(times, sensors):
    model, data = on_a_rod(times, sensors)
    space = model.space
    bases = (fi.SineBasis, fi.EigenBasis, fi.KrylovBasis)
    models = (fi.ForwardModel(space, 0.8, basis(space)) for basis in bases)
    sine, dense, krylov = (fi.BayesianSolver(each).solve(data) for each in models)
    check_same(sine, dense)
    check_same(sine, krylov, tolerance=0.025)


@pytest.mark.parametrize(("sensors", "alpha"), [(None, 0.5), (12, 0.5), (5, 1.4)])
def test_more_readings_never_make_it_worse(sensors, alpha):
    errors = []
    stated = []
    for count in (10, 100, 1000):
        model, data = on_a_rod(np.linspace(0.01, 1, count), sensors, alpha=alpha, noise=3e-3)
        result = fi.BayesianSolver(model).solve(data)
        assert result.noise == pytest.approx(3e-3, rel=0.25 if count == 10 else 0.06)
        pairs = [(getattr(result, name), truth) for name, truth in TRUTH.items()]
        errors.append(sum(model.space.error(*pair, relative=True) for pair in pairs))
        stated.append(sum(result.expected_error))
    assert stated[2] < min(stated[:2])
    slack = 1.2 if sensors == 5 else 1  # Five sensors leave the prior in doubt.
    assert stated[1] < slack * stated[0]
    # The true error also holds the luck of one draw of the noise.
    assert errors[2] < errors[0]
    assert (np.array(errors) < 1.5 * np.array(stated)).all()


@pytest.mark.parametrize("seed", range(3))
def test_sensors_at_every_node_agree_with_snapshots(seed):
    """The two paths share no algebra."""
    rng = np.random.default_rng(seed)
    times = np.sort(rng.uniform(0.02, 0.8, rng.integers(3, 8)))
    model, data = on_a_rod(times, alpha=rng.uniform(0.4, 1.7), cells=36, noise=1e-2, seed=seed)
    readings = fi.SensorData(times, model.space.dof_points[1:-1], data.values[:, 1:-1])
    solve = fi.BayesianSolver(model, mesh_error=0).solve
    modal = quietly(solve, data)
    coupled = quietly(solve, readings)
    for name in modal.unknowns:
        assert distance(getattr(coupled, name), getattr(modal, name)) < 0.02
    assert coupled.noise == pytest.approx(modal.noise, rel=0.1)
    assert said(coupled) == said(modal)


@pytest.mark.parametrize("basis", [fi.SineBasis, fi.KrylovBasis])
def test_memory_is_linear_in_the_snapshots(basis):
    space = fi.LumpedMassP1(fi.Mesh.rectangle(12, 12))
    times = np.linspace(0.02, 1, 1500)
    data = fi.Snapshots(times, fi.ForwardModel(space, 0.8).solve(times, bump, heater))
    data = data.with_noise(1e-3, seed=0)
    tracemalloc.start()
    fi.BayesianSolver(fi.ForwardModel(space, 0.8, basis(space))).solve(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25 * data.values.nbytes


@pytest.mark.parametrize("sensors", [None, 20])
def test_noise_follows_the_times_as_they_were_given(sensors):
    times = [0.6, 0.02, 0.2]
    noise = [1e-2, 1e-4, 1e-3]
    model, data = on_a_rod(times, sensors, noise=noise)
    assert fi.BayesianSolver(model, noise=noise).solve(data).noise == pytest.approx(sorted(noise))
    stated = like(data, times=times, values=data.values[[2, 0, 1]], noise=noise)
    result = fi.BayesianSolver(model, noise=noise).solve(stated)
    assert result.noise == pytest.approx(sorted(noise))


@pytest.mark.parametrize("sensors", [None, 12])
def test_noise_that_changes_over_many_times_is_learned(sensors):
    noise = 1e-2 * np.exp(-4 * MANY)
    result = fi.BayesianSolver(on_a_rod(MANY, sensors)[0]).solve(
        on_a_rod(MANY, sensors, noise=noise)[1]
    )
    assert np.abs(np.log(result.noise / noise)).max() < 0.35


def test_one_noisy_snapshot_among_many_gets_its_own_level():
    noise = np.where(np.arange(70) == 30, 2e-2, 1e-3)
    model, data = on_a_rod(MANY, noise=noise)
    assert fi.BayesianSolver(model).solve(data).noise == pytest.approx(noise, rel=0.3)


@KINDS
def test_results_pickle_and_keep_nothing_of_the_callers(times, sensors):
    space = rod(40, diffusivity=heater, boundary=fi.Robin(heater, bump))
    model = fi.ForwardModel(space, 0.8, source_profile=np.cos)
    data = on_a_rod(times, sensors, cells=40)[1]
    data = like(data, values=observed(space, data, model.solve(times, bump, heater)))
    data = data.with_noise(1e-3, seed=0)
    known = space.project(bump)
    noise = data.noise.copy()
    solver = fi.BayesianSolver(model, noise=noise)
    noise *= 100
    result = solver.solve(
        data, {"initial": lambda x: space.evaluate(known, x.ravel()).reshape(x[0].shape)}
    )
    before = result.predict(0.01)
    known *= 5
    copy = pickle.loads(pickle.dumps(result))
    assert result.noise == pytest.approx(data.noise)
    assert np.array_equal(result.predict(0.01), before)
    assert copy.predict(0.01) == pytest.approx(before)
    assert copy.std("source") == pytest.approx(result.std("source"))


@pytest.mark.parametrize("solver", [fi.BayesianSolver, fi.AlternatingQBVSolver])
@pytest.mark.parametrize("modes", [3, 59])
def test_the_residual_is_that_of_the_prediction(solver, modes):
    model, data = on_a_rod(FEW[::2])
    model = fi.ForwardModel(model.space, 0.8, fi.EigenBasis(model.space, modes))
    result = quietly(solver(model).solve, data)
    predicted = quietly(result.predict, data.times)
    assert result.residual == pytest.approx(distance(predicted[:, 1:-1], data.values[:, 1:-1]))


def test_masks_are_kept_or_refused():
    rows = [np.ma.masked_equal(row, -9999) for row in ([1, -9999], [2, 3])]
    for values in (rows, np.ma.vstack(rows), [[1, np.ma.masked], [2, 3]]):
        data = fi.SensorData([1, 2], [0.3, 0.6], values)
        assert np.array_equal(data.values, [[1, np.nan], [2, 3]], equal_nan=True)
        assert np.array_equal(fi.Snapshots([1, 2], values).values, data.values, equal_nan=True)
        with pytest.raises(fi.FracinvError, match="masked"):
            fi.LinearData([1, 2], values, np.eye(2))


def test_objects_refuse_to_change():
    model, data = on_a_rod(FEW)
    owners = {
        model: ("alpha", "space", "basis", "source_profile"),
        model.space: ("mesh", "mass"),
        model.basis: ("space", "eigenvalues"),
        data: ("times", "values", "noise"),
        fi.TimeStepper(model.space, 0.8, 10): ("alpha", "steps"),
        fi.BayesianSolver(model): ("model", "unknowns"),
        fi.AlternatingQBVSolver(model): ("model", "mu", "tol"),
    }
    for owner, names in owners.items():
        for name in names:
            with pytest.raises(fi.FracinvError, match=f"{name} cannot be changed"):
                setattr(owner, name, 3)


def test_noise_that_scatters_from_time_to_time_is_learned():
    noise = 1e-3 * np.exp(0.4 * np.random.default_rng(1).standard_normal(70))
    model, data = on_a_rod(MANY, noise=noise)
    result = quietly(fi.BayesianSolver(model).solve, data)
    assert np.log(result.noise / noise).std() < 0.14


@pytest.mark.parametrize("sensors", [None, 9])
def test_a_known_uniform_source_only_moves_the_mean(sensors):
    model, data = on_a_rod([0.05], sensors and 20, boundary=fi.Neumann(), noise=1e-4)
    results = []
    for power in (0, 1000):
        values = data.values + observed(model.space, data, model.solve(data.times, source=power))
        known = {"source": lambda x, power=power: heater(x) + power}
        results.append(fi.BayesianSolver(model).solve(like(data, values=values), known))
    assert distance(results[1].initial, results[0].initial) < 0.01
    assert results[1].expected_error == pytest.approx(results[0].expected_error, rel=0.05)


@pytest.mark.parametrize("sensors", [None, 9])
def test_a_time_that_is_stated_as_worthless_costs_no_more_than_itself(sensors):
    noise = np.where(np.arange(70) == 30, 1e3, 1e-3)
    model, data = on_a_rod(MANY, sensors, noise=noise)
    result = fi.BayesianSolver(model).solve(like(data, noise=noise))
    assert result.noise == pytest.approx(noise)
    assert model.space.error(result.initial, bump, relative=True) < 0.05


def test_a_new_kind_of_data_is_a_subclass():
    class Doubled(fi.Snapshots):
        def observation(self, space):
            return Observation(space, 2 * scipy.sparse.identity(space.n_dofs, format="csr"))

    model, data = on_a_rod(FEW, cells=30)
    result = quietly(fi.BayesianSolver(model).solve, Doubled(FEW, 2 * data.values))
    assert distance(result.source, quietly(fi.BayesianSolver(model).solve, data).source) < 0.02


def test_a_function_must_not_return_masked_values():
    with pytest.raises(fi.FracinvError, match="masked"):
        rod().project(lambda x: np.ma.masked_greater(x[0], 0.5))


def test_the_order_of_the_unknowns_where_the_prior_is_in_doubt():
    """The draws of the hyperparameters differ, so this bounds the error of their average."""
    model, data = on_a_rod(np.linspace(0.01, 1, 10), 5, alpha=1.4, noise=3e-3)
    forth = fi.BayesianSolver(model, ["initial", "source"]).solve(data)
    back = fi.BayesianSolver(model, ["source", "initial"]).solve(data)
    assert np.mean(forth.std("source")) == pytest.approx(np.mean(back.std("source")), rel=0.3)
