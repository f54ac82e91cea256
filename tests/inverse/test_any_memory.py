"""The inverse problems under other memories, from the time stepper's data on a finer mesh."""

from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np
import pytest
from scipy.optimize import brentq

import fracinv as fi
from tests.support import TIMES, bump, distance, heater, quietly, sine

MESH = fi.Mesh.interval(60)
SPACE = fi.GalerkinP1(MESH)
FINE = fi.GalerkinP1(MESH.refined())
TWO_TERMS = fi.MultiTerm({0.9: 1, 0.4: 2})
MANY_TIMES = np.linspace(0.02, 1, 50)
POINTS = np.array([[0.2], [0.5], [0.7]])


class Sum(fi.Memory):
    def __init__(self, weight):
        self.weight = weight

    def symbol(self, s):
        return s**0.9 + self.weight * s**0.4


def stepped(memory, times, profile=None, **fields):
    fields = fields or {"initial": sine, "source": heater}
    return fi.TimeStepper(FINE, memory, 1000, source_profile=profile).solve(times, **fields)


def snapshots(memory, times=TIMES, noise=1e-3, **fields):
    values = stepped(memory, times, **fields)
    return fi.Snapshots(times, values[:, : SPACE.n_dofs]).with_noise(noise, seed=0)


def sensors(memory, profile=None, **fields):
    values = FINE.evaluate(stepped(memory, MANY_TIMES, profile, **fields), POINTS)
    noise = 1e-3 * np.random.default_rng(0).standard_normal(values.shape)
    return fi.SensorData(MANY_TIMES, POINTS, values + noise)


@cache
def errors(memory, solver):
    """Return the mean errors of both fields over two draws of the noise."""
    clean = snapshots(memory, noise=0, initial=bump, source=heater)
    solve = solver(fi.ForwardModel(SPACE, memory)).solve
    results = [quietly(solve, clean.with_noise(1e-3, seed)) for seed in range(2)]
    pairs = [[(result.initial, bump), (result.source, heater)] for result in results]
    return np.mean([[SPACE.error(*pair, relative=True) for pair in both] for both in pairs], axis=0)


@pytest.mark.parametrize("solver", [fi.AlternatingQBVSolver, fi.BayesianSolver])
@pytest.mark.parametrize(
    ("memory", "order"),
    [
        (fi.DistributedOrder(1.25, (0, 0.8)), 0.8),
        (fi.MultiTerm({1.5: 1, 1.2: 0.5}), 1.5),
        # This keeps as little of the initial value as its mean order does.
        (fi.DistributedOrder(2.5, (1.1, 1.5)), 1.3),
    ],
    ids=repr,
)
def test_both_fields_come_out_as_under_one_term(memory, order, solver):
    ratios = errors(memory, solver) / errors(order, solver)
    assert (ratios > 0.4).all()
    assert (ratios < 1.5).all()


def test_the_first_shift_has_the_sign_of_the_high_modes():
    """Early the order 1.5 rules, and S is negative there. Late it is the order 0.5."""
    model = fi.ForwardModel(SPACE, fi.MultiTerm({1.5: 1, 0.5: 2}))
    mode = np.sin(20 * np.pi * SPACE.dof_points[:, 0])
    for time, sign in ((0.15, -1), (3, 1)):
        assert np.sign(model.solve(time, mode) @ mode) == model.memory.high_mode_sign(time) == sign
    data = fi.Snapshots([3, 30], model.solve([3, 30], mode))
    result = quietly(fi.AlternatingQBVSolver(model, 3e-4).solve, data)
    assert 0 < result.initial @ mode / (mode @ mode) < 1


def test_a_velocity_is_recovered_beside_a_friction():
    memory = fi.MultiTerm({1.8: 1, 1: 2})
    data = snapshots(memory, (0.05, 0.1, 0.3), initial=sine, velocity=heater)
    solver = fi.BayesianSolver(fi.ForwardModel(SPACE, memory), ("initial", "velocity"))
    result = quietly(solver.solve, data, {"source": 0})
    assert SPACE.error(result.velocity, heater, relative=True) < 0.03
    assert "MultiTerm({1.8: 1, 1: 2})" in str(result)
    assert result.summary()["memory"] == "MultiTerm({1.8: 1, 1: 2})"


@pytest.mark.parametrize("memory", [TWO_TERMS, fi.Tempered(1.4, 2)], ids=repr)
def test_an_unknown_history(memory):
    def truth(t):
        return 1 + 0.6 * np.cos(5 * t)

    solver = fi.BayesianSolver(fi.ForwardModel(SPACE, memory), ("source_profile",))
    result = solver.solve(sensors(memory, truth, source=heater), {"source": heater})
    found = result.profiles["source_profile"]
    assert distance(found.values, truth(found.times)) < 0.03


def two_terms(order, weight):
    return fi.ForwardModel(SPACE, fi.MultiTerm([(0.9, 1), (order, weight)]))


def scores(result, **truth):
    return [(result.parameters[n] - v) / result.parameter_std[n] for n, v in truth.items()]


def test_calibrate_finds_a_second_order_and_its_weight_from_many_times():
    data = sensors(TWO_TERMS, initial=bump, source=heater)
    parameters = {"order": fi.Parameter(0.7, bounds=(0.05, 0.9)), "weight": fi.Parameter(0.3)}
    result = fi.calibrate(two_terms, data, parameters, ("source",), {"initial": bump})
    assert np.abs(scores(result, order=0.4, weight=2)).max() < 3
    assert 1e-4 < result.parameter_std["order"] < 0.03
    assert 1e-3 < result.parameter_std["weight"] < 0.2


def test_calibrate_finds_them_beside_both_fields_from_four_snapshots():
    parameters = {"order": fi.Parameter(0.7, bounds=(0.05, 0.9)), "weight": fi.Parameter(0.3)}
    result = fi.calibrate(two_terms, snapshots(TWO_TERMS, (0.01, 0.05, 0.2, 1)), parameters)
    assert np.abs(scores(result, order=0.4, weight=2)).max() < 3
    assert 1e-4 < result.parameter_std["order"] < 0.1
    assert 1e-3 < result.parameter_std["weight"] < 0.5


def test_calibrate_keeps_a_users_memory_beside_a_factor():
    def build(diffusivity):
        return fi.ForwardModel(fi.GalerkinP1(MESH, diffusivity=diffusivity), Sum(2))

    data = sensors(TWO_TERMS, initial=bump, source=heater)
    parameters = {"diffusivity": fi.Parameter(2)}
    result = fi.calibrate(build, data, parameters, ("source",), {"initial": bump})
    assert abs(scores(result, diffusivity=1)[0]) < 3
    assert 1e-4 < result.parameter_std["diffusivity"] < 0.03


def test_times_are_planned_as_for_the_same_single_term():
    nearly = fi.ForwardModel(SPACE, fi.MultiTerm({1.5: 1, 1.2: 1e-9}))
    plain = fi.ForwardModel(SPACE, 1.5)
    found, truth = (fi.check_times(model, TIMES) for model in (nearly, plain))
    assert found.unique
    assert found.separation == pytest.approx(truth.separation, rel=1e-5)
    assert found.contraction == pytest.approx(truth.contraction, rel=1e-5)
    assert np.array_equal(*(fi.suggest_times(model, 3, (0.05, 2)) for model in (nearly, plain)))


def test_a_users_symbol_of_low_order_may_still_oscillate():
    class Ringing(fi.Memory):
        def symbol(self, s):
            return s**2 / (1 + s / 100) ** 1.2

    model = fi.ForwardModel(fi.LumpedMassP1(fi.Mesh.interval(2)), Ringing())
    assert model.alpha == pytest.approx(0.8)
    alike = brentq(
        lambda t: np.diff(model.solve([0.8, t], np.ones(3))[:, 1])[0], 1.1, 2, xtol=1e-14
    )
    assert fi.check_times(model, [0.8, alike]).unique is False
    assert fi.check_times(model, [0.8, 1.1]).unique


def test_the_studies_take_a_memory_and_their_caches_tell_memories_apart(tmp_path):
    meshes = [fi.Mesh.interval(n) for n in (16, 32, 64)]

    def study(memory, **options):
        return fi.convergence_study(fi.GalerkinP1, meshes, memory, TIMES, mu=0.1, **options)

    first = study(Sum(2), cache=tmp_path)
    assert "Sum(weight=2)" in str(first)
    assert first.alpha == 0.9
    assert [orders[-1] for orders in first.orders.values()] == pytest.approx([2] * 4, abs=0.1)
    with ProcessPoolExecutor(1) as pool:
        same = study(TWO_TERMS, executor=pool)
    assert same.errors["forward"] == pytest.approx(first.errors["forward"], rel=1e-6)
    for memory, cases in ((Sum(2), 3), (Sum(3), 6), (TWO_TERMS, 9), (fi.MultiTerm({0.9: 2}), 12)):
        study(memory, cache=tmp_path)
        assert len(list(tmp_path.iterdir())) == cases


def test_the_noise_study_has_the_rate_of_one_term():
    study = fi.noise_study(
        fi.GalerkinP1,
        lambda h: fi.Mesh.interval(round(0.3 / h)),
        [1e-5, 1e-6],
        initial=sine,
        source=lambda x: sine(2 * x),
        times=[0.9, 3.0],
        alpha=fi.MultiTerm({1.5: 1, 1.2: 0.5}),
        mu_constant=0.1,
        seeds=3,
    )
    assert list(study.rates.values()) == pytest.approx([0.5, 0.5], abs=0.1)
