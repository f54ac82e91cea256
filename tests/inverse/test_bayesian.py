import pickle

import numpy as np
import pytest

import fracinv as fi
from benchmarks.cases import Case
from benchmarks.dense_posterior import gaps_to_dense
from tests.support import (
    TIMES,
    bump,
    distance,
    double_sine,
    finer_data,
    heater,
    lshape,
    quietly,
    sine,
    sine_data,
)

SQUARE = fi.LumpedMassP1(fi.Mesh.rectangle(32, 32))
MODEL = fi.ForwardModel(SQUARE, 1.5)
THREE = finer_data(fi.LumpedMassP1, SQUARE.mesh, 1.5, (0.1, 0.3, 0.8)).with_noise(1e-3, seed=0)


@pytest.mark.parametrize(("basis", "allowed"), [(fi.EigenBasis, 0.02), (fi.KrylovBasis, 0.15)])
def test_against_the_dense_gaussian_posterior(basis, allowed):
    means, spreads = gaps_to_dense(basis)
    assert means < 0.02
    assert spreads < allowed


@pytest.mark.parametrize("alpha", [0.5, 1.2, 1.5])
@pytest.mark.parametrize("basis", [fi.EigenBasis, fi.KrylovBasis])
def test_accurate_and_honest_with_nothing_stated(basis, alpha):
    space, times = fi.GalerkinP1(lshape()), (0.02, 0.6) if alpha < 1 else TIMES
    noisy = finer_data(fi.GalerkinP1, space.mesh, alpha, times).with_noise(3e-3, seed=0)
    model = fi.ForwardModel(space, alpha, basis(space))
    result = fi.BayesianSolver(model).solve(fi.Snapshots(times, noisy.values))
    assert result.noise == pytest.approx(noisy.noise, rel=0.15)
    for name, truth in (("initial", bump), ("source", heater)):
        misses = np.abs(getattr(result, name) - space.interpolate(truth))
        assert space.error(getattr(result, name), truth, relative=True) < 0.25
        assert (misses < 1.96 * result.std(name))[space.free_dofs].mean() > 0.85


@pytest.mark.parametrize("basis", [fi.SineBasis, fi.KrylovBasis])
def test_samples_have_the_stated_spread(basis):
    space = fi.LumpedMassP1(fi.Mesh.rectangle(16, 16))
    data = finer_data(fi.LumpedMassP1, space.mesh, 1.5).with_noise(1e-2, seed=0)
    result = fi.BayesianSolver(fi.ForwardModel(space, 1.5, basis(space))).solve(data)
    draws = result.sample("source", 400, seed=1)
    assert (
        distance(np.sqrt(((draws - result.source) ** 2).mean(axis=0)), result.std("source")) < 0.12
    )
    assert np.array_equal(*(result.sample("initial", 2, seed=3) for _ in range(2)))


def test_the_drift_of_the_meshs_eigenvalues_is_corrected():
    case = Case("disk", "smooth", 1.8, 1e-3)
    model, data, truth = case.model(), case.clean().with_noise(1e-3, seed=0), case.fields[0]
    space, free = model.space, fi.BayesianSolver(model).solve(data)
    fixed = quietly(fi.BayesianSolver(model, mesh_error=0.3).solve, data)
    assert space.error(free.initial, truth) < 0.5 * space.error(fixed.initial, truth)
    misfit = (free.predict(TIMES) - data.values)[:, space.free_dofs]
    assert free.residual == pytest.approx(
        np.linalg.norm(misfit) / np.linalg.norm(data.values[:, space.free_dofs])
    )


def test_velocity_as_a_third_unknown():
    space, times = fi.GalerkinP1(fi.Mesh.interval(100)), (0.05, 0.15, 0.3, 0.6)
    fields = {"initial": double_sine, "source": heater, "velocity": lambda x: 5 * sine(x)}
    data = finer_data(fi.GalerkinP1, space.mesh, 1.6, times, **fields).with_noise(1e-3, seed=0)
    result = fi.BayesianSolver(fi.ForwardModel(space, 1.6), tuple(fields)).solve(data)
    for name, truth in fields.items():
        assert space.error(getattr(result, name), truth, relative=True) < 0.08


def test_one_snapshot_needs_a_known_field():
    data = fi.Snapshots(THREE.times[:1], THREE.values[:1])
    with pytest.raises(fi.FracinvError, match="cannot separate"):
        fi.BayesianSolver(MODEL).solve(data)
    result = fi.BayesianSolver(MODEL).solve(data, known={"source": heater})
    assert SQUARE.error(result.initial, bump, relative=True) < 0.1
    assert distance(result.predict(0.8), THREE.values[2]) < 0.02


def test_fixed_hyperparameters_stay_fixed():
    options = {"priors": {"source": fi.Prior(smoothness=3)}, "noise": 0.002, "mesh_error": 0.5}
    result = fi.BayesianSolver(MODEL, **options).solve(fi.Snapshots(THREE.times, THREE.values))
    assert (result.priors["source"].smoothness, result.mesh_error) == pytest.approx((3, 0.5))
    assert result.noise == pytest.approx(0.002)


@pytest.mark.parametrize("basis", [fi.SineBasis, fi.KrylovBasis])
@pytest.mark.parametrize("solver", [fi.BayesianSolver, fi.AlternatingQBVSolver])
def test_degenerate_data(solver, basis):
    solve = solver(fi.ForwardModel(SQUARE, 1.5, basis(SQUARE))).solve
    zero = quietly(solve, fi.Snapshots(TIMES, np.zeros((2, SQUARE.n_dofs))))
    assert not zero.initial.any()
    assert "all zero" in zero.warnings[0]

    clean = sine_data(SQUARE, 1.5)
    for noise in (None, 0):
        exact = quietly(solve, fi.Snapshots(TIMES, clean.values, noise))
        assert SQUARE.error(exact.initial, double_sine, relative=True) < 0.05

    noise = 0.01 * np.random.default_rng(0).standard_normal(SQUARE.n_dofs)
    blind = quietly(solve, fi.Snapshots(TIMES, [noise, clean.values[1]]))
    assert any("cannot be told from noise" in message for message in blind.warnings)


@pytest.mark.parametrize("solver", [fi.BayesianSolver, fi.AlternatingQBVSolver])
@pytest.mark.parametrize(
    ("alpha", "times", "name"),
    [(1.0, (5, 10), "initial"), (1.5, (1e5, 2e5), "initial"), (1.5, (1e-6, 2e-6), "source")],
)
def test_a_field_that_leaves_no_trace_is_announced(solver, alpha, times, name):
    data = finer_data(fi.LumpedMassP1, SQUARE.mesh, alpha, times).with_noise(1e-3, seed=0)
    result = quietly(solver(fi.ForwardModel(SQUARE, alpha)).solve, data)
    assert any(f"hardly determine {name!r}" in message for message in result.warnings)


@pytest.mark.parametrize("basis", [fi.SineBasis, fi.KrylovBasis])
def test_a_result_can_go_to_another_process(basis):
    result = fi.BayesianSolver(fi.ForwardModel(SQUARE, 1.5, basis(SQUARE))).solve(THREE)
    assert pickle.loads(pickle.dumps(result)).predict(1.0) == pytest.approx(result.predict(1.0))


def with_outliers(values):
    values = values.copy()
    values[1, [200, 500]] += 0.01
    return values


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize(
    ("model", "values"),
    [
        (fi.ForwardModel(SQUARE, 1.45), THREE.values),
        (fi.ForwardModel(fi.LumpedMassP1(SQUARE.mesh, diffusivity=1.5), 1.5), THREE.values),
        (fi.ForwardModel(fi.LumpedMassP1(SQUARE.mesh, boundary=fi.Neumann()), 1.5), THREE.values),
        (MODEL, THREE.values[[1, 0, 2]]),
        (MODEL, with_outliers(THREE.values)),
    ],
    ids=["alpha", "diffusivity", "boundary", "swapped", "outliers"],
)
def test_a_wrong_model_is_announced(model, values, stated):
    noise = THREE.noise if stated else None
    assert (
        not fi.BayesianSolver(MODEL).solve(fi.Snapshots(THREE.times, THREE.values, noise)).warnings
    )
    with pytest.warns(fi.FracinvWarning):
        assert fi.BayesianSolver(model).solve(fi.Snapshots(THREE.times, values, noise)).warnings


def test_no_false_alarm_where_ritz_pairs_stand_for_many_modes():
    space = fi.GalerkinP1(fi.Mesh.rectangle(170, 170))
    data = sine_data(space, 1.3).with_noise(1e-3, seed=0)
    result = fi.BayesianSolver(fi.ForwardModel(space, 1.3)).solve(data)
    assert not result.warnings
    assert space.error(result.initial, double_sine, relative=True) < 0.01


@pytest.mark.parametrize(
    "mesh", [fi.Mesh.interval(20), fi.Mesh.rectangle(8, 8), fi.Mesh.box(5, 5, 5)]
)
def test_results_are_written_and_drawn(tmp_path, mesh):
    space = fi.LumpedMassP1(mesh)
    data = sine_data(space, 1.5).with_noise(0.02, seed=0)
    result = quietly(fi.BayesianSolver(fi.ForwardModel(space, 1.5)).solve, data)
    for name in ("r.vtu", "r.csv", "r.msh"):
        result.write(tmp_path / name)
        assert np.array_equal(fi.read_field(tmp_path / name, space, "initial"), result.initial)
        assert np.array_equal(
            fi.read_field(tmp_path / name, space, "source_std"), result.std("source")
        )
    figure = result.plot(tmp_path / "r.png", truth={"initial": double_sine})
    assert any("source" in axes.get_title() + axes.get_ylabel() for axes in figure.axes)
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")
