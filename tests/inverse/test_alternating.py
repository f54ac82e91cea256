import itertools

import numpy as np
import pytest

import fracinv as fi
from tests.inverse.problems import noisy
from tests.support import (
    CONTROL,
    TIMES,
    Dense,
    bump,
    distance,
    double_sine,
    finer_data,
    heater,
    lshape,
    quietly,
    responses,
    sine,
    sine_data,
)

LINE = fi.GalerkinP1(fi.Mesh.interval(64))
MODEL = fi.ForwardModel(LINE, 1.5)


@pytest.mark.parametrize("basis", [fi.EigenBasis, fi.KrylovBasis])
def test_iterate_is_the_papers_iteration(basis):
    mesh = fi.Mesh.read(CONTROL)
    space, data = fi.GalerkinP1(mesh), finer_data(fi.GalerkinP1, mesh, 1.5)
    dense, guess = Dense(space, 1.5), space.interpolate(bump)
    (s1, q1), (s2, q2) = (np.hsplit(row, 2) for row in np.vsplit(dense.matrix, 2))
    (g1, g2), source, shift = data.values[:, dense.free], guess[dense.free], 0.01 * np.eye(len(s1))
    solver = fi.AlternatingQBVSolver(fi.ForwardModel(space, 1.5, basis(space)), 0.01)
    for found in itertools.islice(solver.iterate(data, guess), 6):
        initial = np.linalg.solve(s1 - shift, g1 - q1 @ source)
        assert distance(found[0][dense.free], initial) < 1e-6
        assert distance(found[1][dense.free], source) < 1e-6
        source = np.linalg.solve(q2 + shift, g2 - s2 @ initial)


def test_the_limit_is_found_where_the_iteration_diverges():
    times, mu = (0.6, 1.5), 2.9e-4
    data, dense = sine_data(LINE, 1.6, times).with_noise(1e-3, seed=0), Dense(LINE, 1.6, times)
    with pytest.warns(fi.FracinvWarning, match="diverges"):
        result = fi.AlternatingQBVSolver(fi.ForwardModel(LINE, 1.6), mu).solve(data)
    (s1, s2), (q1, q2) = responses(dense.eigenvalues, 1.6, times)
    inverses = np.linalg.inv(np.moveaxis([[s1 - mu, q1], [s2, q2 + mu]], 2, 0))
    assert result.converged
    assert distance(result.initial[1:-1], dense.regularised(data.values, [-mu, mu])[0]) < 1e-8
    assert result.contraction == pytest.approx(np.abs(q1 * s2 / (s1 - mu) / (q2 + mu)).max())
    assert result.noise_gain == pytest.approx(np.linalg.norm(inverses, 2, axis=(1, 2)).max())
    assert "diverges" in str(result)


def test_a_contracting_iteration_keeps_its_history():
    data = sine_data(LINE, 1.5, (0.9, 3))
    result = fi.AlternatingQBVSolver(MODEL, (1e-2, 1e-3)).solve(data, source_guess=heater)
    assert len(result.history) == result.iterations > 3
    assert result.history[-1] < 1e-8
    assert distance(result.predict(data.times), data.values) == pytest.approx(result.residual)
    with pytest.warns(fi.FracinvWarning, match="max_iter"):
        hurried = fi.AlternatingQBVSolver(MODEL, (1e-2, 1e-3), max_iter=2).solve(data)
    assert distance(hurried.source, result.source) < 1e-8


def test_poles_are_announced_and_singular_systems_refused():
    (s1, s2), (q1, q2) = responses(Dense(LINE, 1.5).eigenvalues, 1.5, TIMES)
    pole, data = (s1 - q1 * s2 / (q2 + 1e-3))[0], sine_data(LINE, 1.5)
    with pytest.raises(fi.FracinvError, match="singular"):
        fi.AlternatingQBVSolver(MODEL, (pole, 1e-3)).solve(data)
    near = quietly(fi.AlternatingQBVSolver(MODEL, (1.001 * pole, 1e-3)).solve, data)
    assert any("near a pole" in message for message in near.warnings)


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("alpha", [0.7, 1.5])
def test_auto_is_near_the_best_pair_in_hindsight(alpha, stated):
    model = fi.ForwardModel(LINE, alpha)
    data = finer_data(fi.GalerkinP1, LINE.mesh, alpha, initial=double_sine).with_noise(1e-3, seed=1)
    data = data if stated else fi.Snapshots(data.times, data.values)

    def error(mu):
        result = quietly(fi.AlternatingQBVSolver(model, mu).solve, data)
        pairs = (result.initial, double_sine), (result.source, heater)
        return sum(LINE.error(*pair, relative=True) for pair in pairs)

    expected = quietly(fi.AlternatingQBVSolver(model).solve, data).expected_error
    assert sum(expected) == pytest.approx(error("auto"), rel=0.3)
    assert error("auto") < 1.5 * min(
        map(error, itertools.product(np.logspace(-5, -1, 9), repeat=2))
    )


@pytest.mark.parametrize("solver", [fi.AlternatingQBVSolver, fi.BayesianSolver])
@pytest.mark.parametrize("basis", [fi.EigenBasis, fi.KrylovBasis])
def test_units_do_not_matter(solver, basis):
    mesh, alpha = lshape(), 1.3
    data = finer_data(fi.GalerkinP1, mesh, alpha).with_noise(1e-3, seed=0)

    def solved(length, time, size):
        scaled = fi.Mesh(length * mesh.points, mesh.cells)
        space = fi.GalerkinP1(scaled, diffusivity=length**2 / time**alpha)
        given = fi.Snapshots(time * data.times, size * data.values)
        result = quietly(solver(fi.ForwardModel(space, alpha, basis(space))).solve, given)
        return result.initial / size, result.source * time**alpha / size

    plain = solved(1, 1, 1)
    for units in [(1000, 1, 1), (1, 1, 1e-9), (1e-3, 3600, 1e6)]:
        assert max(map(distance, solved(*units), plain)) < 3e-4


@pytest.mark.parametrize("profile", [None, lambda t: 1 - 4 * t])
def test_boundary_values_and_profiles(profile):
    conditions = {"left": fi.Dirichlet(2), "right": fi.Neumann(1)}
    space = fi.GalerkinP1(fi.Mesh.interval(100), boundary=conditions)

    def initial(x):
        return 2 + x[0] + sine(x) ** 2

    stepper = fi.TimeStepper(space, 1.3, 1500, source_profile=profile)
    data = fi.Snapshots(TIMES, stepper.solve(TIMES, initial, heater))
    model = fi.ForwardModel(space, 1.3, source_profile=profile)
    result = quietly(fi.AlternatingQBVSolver(model, 1e-6).solve, data)
    assert space.error(result.initial, initial, relative=True) < 0.01
    assert space.error(result.source, heater, relative=True) < 0.02


def test_snapshots_are_sorted_and_noise_is_recorded():
    values = np.array([np.full(20_000, 4.0), np.full(20_000, -2.0)])
    data = fi.Snapshots([0.6, 0.2], values, noise=[0, 0])
    assert (list(data.times), list(data.values[:, 0])) == ([0.2, 0.6], [-2, 4])
    for kind, factor in (("gaussian", 1), ("uniform", 3**-0.5)):
        noisy = data.with_noise(0.1, seed=0, kind=kind)
        assert noisy.noise == pytest.approx([0.2 * factor, 0.4 * factor])
        assert noisy.values.std(axis=1) == pytest.approx(noisy.noise, rel=0.02)


def test_the_a_priori_rule():
    assert fi.a_priori_mu(1e-6, 0.5, 3) == pytest.approx(3e-4)


@pytest.mark.parametrize(
    ("times", "shape", "mu", "cause"),
    [
        ([0.2, 0.2], (2, 65), 0.1, "equal"),
        ([0, 0.2], (2, 65), 0.1, "positive"),
        ([0.2, 0.6], (65, 2), 0.1, "transpose"),
        ([0.2, 0.6], (2, 63), 0.1, "boundary included"),
        ([0.2, 0.4, 0.6], (3, 65), 0.1, "BayesianSolver"),
        ([0.2, 0.6], (2, 65), -1, "mu must"),
    ],
)
def test_bad_input_is_refused(times, shape, mu, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        fi.AlternatingQBVSolver(MODEL, mu).solve(fi.Snapshots(times, np.ones(shape)))


def test_a_hot_body_is_not_pulled_to_the_ambient_value():
    def error(excess):
        def initial(x):
            return excess + bump(x)

        def rod(cells):
            ends = {"left": fi.Neumann(), "right": fi.Robin(0.01)}
            return fi.ForwardModel(fi.GalerkinP1(fi.Mesh.interval(cells), boundary=ends), 1)

        values = rod(400).solve([0.005, 0.3], initial, heater)[:, ::4]
        result = quietly(
            fi.AlternatingQBVSolver(rod(100)).solve,
            fi.Snapshots([0.005, 0.3], noisy(values, 0.004), 0.004),
        )
        return result.model.space.error(result.initial, initial)

    assert error(300) == pytest.approx(error(0), rel=0.5)
