"""Each warning comes when its cause is there, and names that cause."""

import numpy as np
import pytest

import fracinv as fi
from benchmarks.random_models import judged, random_trial
from tests.inverse.problems import like, on_a_rod, rod, said
from tests.support import bump, finer_data, heater, quietly, responses

FEW = np.array([0.02, 0.1, 0.5])
MANY = np.linspace(0.01, 1, 70)
KINDS = pytest.mark.parametrize(
    ("times", "sensors"), [(FEW, None), (MANY, None), (MANY[::7], 30), (MANY, 9)], ids=str
)


def solved(model, data, known=None, **options):
    return quietly(fi.BayesianSolver(model, **options).solve, data, known)


@KINDS
def test_an_understated_noise_gives_way_unless_it_is_fixed(times, sensors):
    model, data = on_a_rod(times, sensors)
    for stated in (0, 3e-4):
        result = solved(model, like(data, noise=stated))
        assert said(result) == {"noise"}
        assert result.noise == pytest.approx(1e-3, rel=0.3)
    fixed = solved(model, data, noise=3e-4)
    assert any("noise= was kept" in text for text in fixed.warnings)
    assert fixed.noise == pytest.approx(3e-4)


@KINDS
def test_a_true_or_generous_noise_stands(times, sensors):
    model, data = on_a_rod(times, sensors)
    for result, noise in (
        (solved(model, like(data, noise=1e-3)), 1e-3),
        (solved(model, like(data, noise=1e-2)), 1e-2),
        (solved(model, like(data, noise=1e-3), noise=1e-2), 1e-2),
    ):
        assert not result.warnings
        assert result.noise == pytest.approx(noise)


@pytest.mark.parametrize("sensors", [None, 9])
def test_a_wrong_order_leaves_a_smooth_residual(sensors):
    model, data = on_a_rod(MANY, sensors, alpha=1.3)
    assert not solved(model, data).warnings
    wrong = fi.ForwardModel(model.space, 1.15)
    assert "structure" in said(solved(wrong, data, noise_model="white"))
    assert said(solved(wrong, data)) & {"structure", "mesh"}


def test_a_misfit_in_the_lowest_mode_alone_is_seen():
    model, data = on_a_rod([0.02, 0.1, 0.3, 0.6], cells=300)
    sine = np.sin(np.pi * model.space.dof_points[:, 0])
    values = data.values + 6e-4 * np.outer([0, 0, 1, -1], sine)
    assert said(solved(model, like(data, values=values), mesh_error=0)) == {"structure"}


@KINDS
def test_an_outlier_is_named(times, sensors):
    model, data = on_a_rod(times, sensors, cells=200)
    values = data.values.copy()
    values[-1, 5] += 0.02
    result = solved(model, like(data, values=values))
    assert said(result) == {"outliers"}
    assert ("sensor '5'" if sensors else "(0.025)") in result.warnings[0]


@pytest.mark.parametrize(
    ("change", "rival"),
    [
        ({"alpha": 1.85}, "alpha = 1.7 "),
        ({"true": 1.5, "diffusivity": 0.5}, "2 times the diffusivity"),
        ({"rows": [1, 0]}, "t = 0.2 and 0.6 swapped"),
    ],
)
def test_with_two_snapshots_a_better_rival_is_named(change, rival):
    mesh = fi.Mesh.rectangle(32, 32)
    alpha = change.get("true", 1.7)
    data = finer_data(fi.LumpedMassP1, mesh, alpha).with_noise(1e-3, seed=0)
    space = fi.LumpedMassP1(mesh, diffusivity=change.get("diffusivity", 1))
    given = fi.Snapshots(data.times, data.values[change.get("rows", [0, 1])])
    result = solved(fi.ForwardModel(space, change.get("alpha", alpha)), given)
    assert any(rival in text for text in result.warnings)


def test_fields_of_a_few_modes_raise_no_rival():
    grid = fi.Mesh.box(16, 16, 16)
    times = np.array([0.2, 0.6])
    values = 0
    for waves, a, f in (((1, 1, 1), 1, 10), ((2, 1, 3), 0.5, -8), ((3, 2, 2), 0.3, 12)):
        decay, growth = responses(np.array([np.pi**2 * np.dot(waves, waves)]), 1.3, times)
        values = values + (a * decay + f * growth) * np.sin(np.pi * grid.points * waves).prod(
            axis=1
        )
    data = fi.Snapshots(times, values).with_noise(1e-3, seed=0)
    assert "rival" not in said(solved(fi.ForwardModel(fi.LumpedMassP1(grid), 1.3), data))


def test_a_known_field_is_not_made_up_for_between_the_nodes():
    """The mesh's error at these sensors is twenty times their noise."""
    assert quietly(judged, random_trial(46))["error over stated"] < 2


def test_a_field_that_makes_up_for_a_wrong_model_is_announced():
    trial = random_trial(46)
    result = solved(trial.model, trial.data, trial.known, mesh_error=0, noise_model="white")
    assert "boundless" in said(result)


def test_a_wrong_diffusivity_shows_in_the_residual_of_sensors():
    model, data = on_a_rod([0.1, 0.2, 0.4], 25, alpha=1.6)
    assert not solved(model, data).warnings
    result = solved(fi.ForwardModel(rod(diffusivity=2), 1.6), data)
    assert said(result) == {"structure", "rival"}
    assert "0.5 times the diffusivity" in result.warnings[-1]


def test_a_mesh_error_beyond_belief_is_announced():
    model, data = on_a_rod(np.geomspace(0.02, 1, 6), alpha=1.5, noise=1e-4)
    assert "mesh" not in said(solved(model, data))
    assert "mesh" in said(solved(fi.ForwardModel(rod(diffusivity=1.15), 1.5), data))


@pytest.mark.parametrize("offset", [0, 300])
@pytest.mark.parametrize("slip", [0.5, 0.02])
def test_a_wrong_boundary_value(offset, slip):
    model, data = on_a_rod(FEW, offset=offset, boundary=fi.Dirichlet(offset))
    assert not solved(model, data).warnings
    wrong = fi.ForwardModel(rod(boundary=fi.Dirichlet(offset + slip)), 0.8)
    assert "boundary" in said(solved(wrong, data))


def test_sensors_on_a_dirichlet_boundary():
    model = fi.ForwardModel(rod(), 0.8)
    points = np.linspace(0, 1, 9)
    values = model.space.evaluate(model.solve(MANY, bump, heater), points)
    values += 1e-3 * np.random.default_rng(0).standard_normal(values.shape)
    assert not solved(model, fi.SensorData(MANY, points, values)).warnings
    assert said(solved(model, fi.SensorData(MANY, points[::8], values[:, ::8]))) == {"blind"}
    values[:, 0] += 0.01
    assert "boundary" in said(solved(model, fi.SensorData(MANY, points, values)))


def test_wells_are_not_sent_to_other_times():
    space = fi.LumpedMassP1(fi.Mesh.rectangle(24, 24), boundary=fi.Neumann())
    model = fi.ForwardModel(space, 1)
    times = np.linspace(0.002, 0.02, 10)
    plume = model.solve(times, source=lambda x: np.exp(-200 * ((x - 0.45) ** 2).sum(axis=0)))
    wells = np.random.default_rng(0).uniform(0.1, 0.9, (24, 2))
    data = fi.SensorData(times, wells, space.evaluate(plume, wells)).with_noise(1e-2, seed=0)
    assert not solved(model, data, {"initial": 0}).warnings


def test_too_few_sensors_and_a_field_without_a_trace():
    space = fi.LumpedMassP1(fi.Mesh.rectangle(20, 20))
    model = fi.ForwardModel(space, 0.6)
    values = space.evaluate(model.solve(MANY, source=heater), [[0.4, 0.6]])
    lonely = fi.SensorData(MANY, [[0.4, 0.6]], values).with_noise(1e-3, seed=0)
    rough = {"source": fi.Prior(smoothness=1, shift=1e3)}
    assert said(solved(model, lonely, {"initial": 0}, priors=rough)) == {"sensors"}
    assert said(solved(*on_a_rod(5 + MANY, 9, alpha=1))) == {"sensors"}


def test_a_profile_that_is_never_on_stays_in_the_result():
    model, data = on_a_rod(FEW)
    result = solved(fi.ForwardModel(model.space, 0.8, source_profile=lambda t: 0 * t), data)
    assert any("source_profile is zero" in text for text in result.warnings)


def test_the_edge_of_the_bounds_is_named_only_there():
    model, data = on_a_rod(FEW, alpha=1.1)
    inside = quietly(fi.estimate_order, model.space, data, (0.5, 1.0))
    assert inside.alpha == pytest.approx(1, abs=1e-3)
    assert any("edge of the bounds" in text for text in inside.warnings)
    late = on_a_rod([20, 30, 40], alpha=1.1, noise=1e-2)[1]
    vague = quietly(fi.estimate_order, model.space, late, (0.1, 1.5))
    assert vague.std > 0.2
    assert any("barely determine alpha" in text for text in vague.warnings)
    assert not any("edge" in text for text in vague.warnings)


@pytest.mark.parametrize(("sensors", "alpha"), [(None, 0.7), (6, 1.3)])
def test_the_order_from_many_times(sensors, alpha):
    model, data = on_a_rod(np.linspace(0.01, 1, 200), sensors, alpha=alpha, noise=3e-3)
    estimate = fi.estimate_order(model.space, data)
    assert abs(estimate.alpha - alpha) < 3.5 * estimate.std < 0.01
    assert estimate.log_evidence.max() == pytest.approx(0, abs=0.05)


def test_a_wasted_sensor_is_named_where_a_field_stays_open():
    model, data = on_a_rod(5 + MANY, 9, alpha=1)
    on_the_wall = 1e-3 * np.random.default_rng(1).standard_normal((70, 1))
    points = np.append(data.points, 0)
    result = solved(model, fi.SensorData(data.times, points, np.hstack([data.values, on_the_wall])))
    assert any("nothing is seen by sensor '9'" in text for text in result.warnings)


def test_data_at_the_steady_state_but_for_rounding():
    ends = {"left": fi.Dirichlet(293), "right": fi.Dirichlet(300)}
    model = fi.ForwardModel(rod(boundary=ends), 1)
    line = 293 + 7 * model.space.dof_points[:, 0]
    result = solved(model, fi.Snapshots(FEW, np.tile(line * (1 + 1e-14), (3, 1))))
    assert ["all at the steady state" in text for text in result.warnings] == [True]
    assert not result.source.any()


@pytest.mark.parametrize("sensors", [None, 12])
def test_a_basis_that_stops_short_is_reported(sensors):
    model, data = on_a_rod(FEW, sensors, alpha=1.7, cells=200)
    cramped = fi.ForwardModel(model.space, 1.7, fi.KrylovBasis(model.space, max_vectors=4))
    result = solved(cramped, data, {"source": heater})
    assert not result.converged
    assert any("max_vectors" in text for text in result.warnings)


def test_the_order_comes_with_the_doubts_about_its_fit():
    model, data = on_a_rod(FEW, cells=30)
    estimate = quietly(fi.estimate_order, model.space, like(data, noise=1e-4), (0.7, 0.9))
    assert "noise" in said(estimate)


@pytest.mark.parametrize(("sensors", "row", "stated"), [(None, 0, 1e-4), (9, 69, 0), (9, 10, 1e-5)])
def test_a_noise_understated_at_one_of_many_times_gives_way(sensors, row, stated):
    model, data = on_a_rod(MANY, sensors)
    result = solved(model, like(data, noise=np.where(np.arange(70) == row, stated, 1e-3)))
    assert said(result) == {"noise"}
    assert f"t = {MANY[row]:g} " in result.warnings[0]
    assert model.space.error(result.initial, bump, relative=True) < 0.05


def test_a_wrong_sensor_on_a_dirichlet_boundary_does_not_touch_the_fields():
    model, data = on_a_rod(MANY, 5)
    values = np.column_stack([data.values, np.full(70, 0.3)])
    result = solved(model, fi.SensorData(MANY, np.append(data.points, 0), values))
    assert said(result) == {"boundary"}
    assert result.initial == pytest.approx(solved(model, data).initial, abs=1e-3)


@pytest.mark.parametrize("boundary", [fi.Neumann(), fi.Dirichlet(20)])
def test_a_field_that_is_truly_absent_is_no_cause_for_alarm(boundary):
    model = fi.ForwardModel(rod(boundary=boundary), 0.8)
    values = model.solve(FEW, 20, heater) + 1e-3 * np.random.default_rng(0).normal(size=(3, 61))
    result = solved(model, fi.Snapshots(FEW, values))
    assert not result.warnings
    assert result.initial == pytest.approx(20, abs=0.01)


def test_sensors_that_stand_off_the_initial_value_may_take_it_for_a_source():
    times = np.geomspace(1e-3, 1, 37)
    fine = rod(400)
    points = [0.2, 0.8]

    def source(x):
        return 15 * np.exp(-80 * (x[0] - 0.4) ** 2)

    values = fi.ForwardModel(fine, 1.3).solve(
        times, lambda x: np.exp(-80 * (x[0] - 0.5) ** 2), source
    )
    data = fi.SensorData(times, points, fine.evaluate(values, points)).with_noise(7e-4, seed=0)
    result = solved(fi.ForwardModel(rod(50), 1.3), data)
    assert said(result) == {"ambiguous"}
    assert result.model.space.error(result.source, source, relative=True) < 0.8


def test_a_truncated_basis_is_named_as_the_cause():
    model, data = on_a_rod(FEW)
    kinds = said(solved(fi.ForwardModel(model.space, 0.8, fi.EigenBasis(model.space, 4)), data))
    assert "truncated" in kinds
    assert not kinds & {"outliers", "structure"}
