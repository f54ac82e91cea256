"""Priors that are not Gaussian. All data come from a finer mesh."""

import pickle

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import fracinv as fi
from fracinv.inverse.sharp import blocky, family, likelihood, search
from fracinv.inverse.sharp.bounds import Bounds, Projection
from tests.support import distance

ROD = fi.Mesh.interval(80)
AT_REST = {"initial": 0}


def step(x):
    return 1.0 * ((x[0] > 0.306) & (x[0] < 0.569))


def plume(x):
    return np.exp(-((x[0] - 0.62) ** 2) / (2 * 0.035**2))


def arch(x):
    return np.sin(np.pi * x[0])


def dome(x):
    return arch(x) * np.sin(np.pi * x[1])


def blocks(x):
    box = (abs(x[0] - 0.3) < 0.17) & (abs(x[1] - 0.34) < 0.21)
    return box + 0.6 * (np.hypot(x[0] - 0.72, x[1] - 0.7) < 0.17)


def setting(times, mesh=ROD, alpha=0.8, sensors=None, noise=1e-3, physics=None, **fields):
    """Return a model, and data whose noise is a share of their range."""
    space, finer = (fi.GalerkinP1(each, **physics or {}) for each in (mesh, mesh.refined()))
    u = fi.ForwardModel(finer, alpha).solve(times, **fields)
    if sensors is None:
        values = u[:, : space.n_dofs]
    else:
        values = np.array([finer.evaluate(row, sensors) for row in u])
    values = values + noise * np.ptp(values) * np.random.default_rng(3).normal(size=values.shape)
    data = fi.Snapshots(times, values) if sensors is None else fi.SensorData(times, sensors, values)
    return fi.ForwardModel(space, alpha), data


def source_from(model, data, known=AT_REST, **prior):
    return fi.BayesianSolver(model, priors={"source": fi.Prior(**prior)}).solve(data, known)


def l1_error(result, name, truth):
    exact = result.model.space.interpolate(truth)
    return abs(getattr(result, name) - exact).sum() / abs(exact).sum()


def check_band(result, name, truth):
    exact = result.model.space.interpolate(truth)
    errors = abs(getattr(result, name) - exact)
    assert np.mean((errors <= 1.96 * result.std(name))[exact > 0.3 * exact.max()]) >= 0.85
    assert 0.5 < np.linalg.norm(result.std(name)) / np.linalg.norm(errors) < 2.5
    true_error = result.model.space.error(getattr(result, name), truth, relative=True)
    assert 0.5 < result.expected_error[result.unknowns.index(name)] / true_error < 2.5


@pytest.fixture(scope="module")
def heated():
    return setting([0.5], source=step)


def test_the_projection_solves_bounded_least_squares():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(40, 12))
    values = 5 * rng.normal(size=(3, 40))
    bounds = Bounds(np.eye(12), np.zeros(12), np.full(12, 0.5), np.zeros(12))
    project = Projection(bounds, np.linalg.inv(design.T @ design))
    found = project(np.linalg.lstsq(design, values.T)[0].T)[0]
    exact = np.array([lsq_linear(design, each, (0, 0.5), "bvls").x for each in values])
    assert project.converged and (exact == 0).any() and (exact == 0.5).any()
    assert found == pytest.approx(exact, abs=1e-2)


@pytest.mark.parametrize("sensors", [None, np.linspace(0.07, 0.93, 9)[:, None]])
def test_bounds_that_never_bind_leave_the_gaussian_posterior(sensors):
    physics = {"capacity": 3, "boundary": fi.Dirichlet(2)}
    fields = {"initial": lambda x: 2 + arch(x), "source": lambda x: 5 * arch(x) * x[0]}
    times = np.geomspace(0.02, 1, 40)
    model, data = setting(times, fi.Mesh.interval(40), 0.8, sensors, 1e-2, physics, **fields)
    spectrum = {"scale": 1e3, "smoothness": 2, "shift": 10}
    gaussian, bounded = (
        fi.BayesianSolver(
            model,
            priors={name: fi.Prior(lower=lower, **spectrum) for name in fields},
            noise=0.012,
            mesh_error=0,
        ).solve(data)
        for lower in (None, -1e3)
    )
    for name in fields:
        assert getattr(bounded, name) == pytest.approx(getattr(gaussian, name), abs=1e-3)
        assert bounded.std(name) == pytest.approx(gaussian.std(name), rel=1e-2)
    assert bounded.residual == pytest.approx(gaussian.residual, rel=1e-4)


@pytest.mark.parametrize("in_pieces", [False, True])
def test_flat_blocks_come_out_twice_as_well(monkeypatch, in_pieces):
    if in_pieces:  # This is how a large mesh is treated.
        for module in blocky, likelihood:
            monkeypatch.setattr(module, "ALL_UP_TO", 0)
            monkeypatch.setattr(module, "_PIECES", 260)
    model, data = setting([0.5], fi.Mesh.rectangle(22, 22), noise=3e-3, source=blocks)
    result = source_from(model, data, kind="blocky")
    smooth = l1_error(source_from(model, data), "source", blocks)
    assert 2 < smooth / l1_error(result, "source", blocks) < 6
    check_band(result, "source", blocks)
    assert result.converged and "source: blocky" in str(result)


def test_a_plume_between_sensors_comes_out_twice_as_well():
    sensors = np.array([[0.1], [0.3], [0.48], [0.66], [0.85]])
    model, data = setting(np.geomspace(0.002, 0.5, 8), sensors=sensors, noise=3e-3, source=plume)
    result = source_from(model, data, kind="compact", lower=0)
    smooth = l1_error(source_from(model, data), "source", plume)
    assert 2 < smooth / l1_error(result, "source", plume) < 50
    assert result.source.min() == 0
    check_band(result, "source", plume)


def test_the_noise_and_the_view_are_those_of_the_gaussian_fit():
    """Two data sets: averages over strips, and snapshots with a hidden end and a hot pixel."""
    model, exact = setting([0.05, 0.2, 0.5], noise=0, source=step)
    seen = np.where(ROD.points[:, 0] < 0.85, exact.values, np.nan)
    seen[2, 40] *= 1.5
    camera = fi.Snapshots(exact.times, seen).with_noise(2e-3, seed=0)
    means = np.kron(np.eye(9), np.full(9, 1 / 9))
    strips = fi.LinearData(exact.times, means, exact.values @ means.T).with_noise(1e-2, seed=1)
    with pytest.warns(fi.FracinvWarning, match="outlier"):
        result = source_from(model, [camera, strips], kind="blocky", lower=0)
    assert len(result.warnings) == 1 and result.outliers[0][2, 40]
    assert l1_error(result, "source", step) < 0.08
    assert (
        0.5 < result.expected_error[0] / model.space.error(result.source, step, relative=True) < 2
    )


def test_integrals_and_forecasts_have_their_bands(heated):
    result = source_from(*heated, kind="blocky", lower=0)
    total, std = result.integral("source")
    assert abs(total - 0.263) < 2 * std and 0.001 < std / total < 0.05
    errors = abs(result.predict(2.0) - setting([2.0], noise=0, source=step)[1].values[0])
    band = result.predict_std(2.0)
    assert np.mean(errors <= 2 * band + 1e-12) > 0.85
    assert 0.5 < np.linalg.norm(band) / np.linalg.norm(errors) < 4


def test_the_weight_follows_the_data(heated):
    """A field without flat pieces is not forced into steps."""
    flat = str(source_from(*heated, kind="blocky"))
    model, data = setting([0.5], fi.Mesh.rectangle(20, 20), noise=1e-2, source=dome)
    curved = source_from(model, data, kind="blocky")
    steps = [float(text.split("steps of ")[1].split()[0]) for text in (flat, str(curved))]
    assert steps[0] < 0.005 < 0.02 < steps[1]
    assert l1_error(curved, "source", dome) < 0.2


@pytest.mark.parametrize("kind", ["smooth", "blocky", "compact"])
def test_fields_and_samples_keep_their_limits(heated, kind):
    model, data = heated
    support = abs(ROD.points[:, 0] - 0.45) < 0.3
    result = source_from(model, data, kind=kind, lower=0, upper=1.02, support=support)
    samples = result.sample("source", 300, seed=0)
    for values in result.source, samples:
        assert values.min() == 0 and 0.98 < values.max() <= 1.02
        assert not values[..., ~support].any()
    assert not result.std("source")[~support].any()
    assert distance(np.sqrt(((samples - result.source) ** 2).mean(0)), result.std("source")) < 0.2
    assert l1_error(result, "source", step) < 0.7 * l1_error(source_from(*heated), "source", step)
    # Samples fit the data, which clipping alone would not achieve.
    misfits = [model.solve(0.5, source=each) - data.values[0] for each in samples[:10]]
    assert 0.8 < np.std(misfits) / result.noise[0] < 1.5
    assert result.priors["source"].kind == kind
    assert (pickle.loads(pickle.dumps(result)).sample("source", 300, seed=0) == samples).all()


def test_bounds_are_held_between_the_first_probes(heated, monkeypatch):
    everywhere = source_from(*heated, lower=0)
    monkeypatch.setattr(family, "_MOST_PROBES", 8)
    assert distance(source_from(*heated, lower=0).source, everywhere.source) < 0.03


def test_a_region_a_mask_and_a_function_give_the_same_support(heated):
    mesh = fi.Mesh(ROD.points, ROD.cells, regions={"a": range(20, 30), 7: range(30, 50)})
    model = fi.ForwardModel(fi.GalerkinP1(mesh), 0.8)
    mask = (np.arange(81) >= 20) & (np.arange(81) <= 50)
    supports = ["a", 7], mask, lambda x: (x[0] > 0.245) & (x[0] < 0.63)
    first, *others = (source_from(model, heated[1], support=each).source for each in supports)
    assert (first.astype(bool) == mask).all()
    assert all((first == other).all() for other in others)


def test_each_field_has_its_own_kind():
    fields = {"initial": plume, "source": lambda x: 9 * step(x), "velocity": arch}
    model, data = setting([0.05, 0.2, 0.5], alpha=1.5, **fields)
    priors = {"initial": fi.Prior(kind="compact"), "source": fi.Prior(kind="blocky", lower=0)}
    result = fi.BayesianSolver(model, list(fields), priors=priors).solve(data)
    smooth = fi.BayesianSolver(model, list(fields)).solve(data)
    for name in priors:
        assert l1_error(result, name, fields[name]) < 0.6 * l1_error(smooth, name, fields[name])
    assert l1_error(result, "velocity", arch) < 0.03
    # Samples are joint: with another seed for one field, they no longer fit the data.
    misfits = []
    for seeds in (1, 1, 1), (1, 1, 2):
        draws = [result.sample(name, 8, seed) for name, seed in zip(fields, seeds, strict=True)]
        solutions = [model.solve(data.times, *each) for each in zip(*draws, strict=True)]
        misfits.append(np.std(solutions - result.predict(data.times)))
    assert misfits[0] < 0.7 * misfits[1]


@pytest.mark.parametrize("kind", ["smooth", "blocky", "compact"])
def test_units_and_offsets_change_nothing(kind):
    """A graded rod with a capacity that varies, once in plain numbers and once as steel."""
    results = []
    for length, conductivity, capacity, offset in (1, 1, 1, 0), (0.2, 50, 4e6, 293):
        physics = {
            "diffusivity": conductivity,
            "capacity": lambda x, size=capacity, length=length: size * (1 + 2 * x[0] / length),
            "boundary": fi.Dirichlet(offset),
        }
        power = 20 * conductivity / length**2
        model, data = setting(
            [0.5 * capacity * length**2 / conductivity],
            fi.Mesh(length * ROD.points**1.5, ROD.cells),
            alpha=1,
            physics=physics,
            initial=offset,
            source=lambda x, power=power, length=length: power * step(x / length),
        )
        result = source_from(model, data, {"initial": offset}, kind=kind, lower=0)
        results.append(np.array([result.source, result.std("source")]) / power)
    assert results[1] == pytest.approx(results[0], abs=0.02)
    assert distance(results[0][0], step(ROD.points.T**1.5)) < 0.25


def test_a_hot_spot_rests_on_any_level():
    physics = {"boundary": fi.Neumann()}
    model, data = setting([0.002], alpha=1, physics=physics, initial=lambda x: 293 + plume(x))
    solver = fi.BayesianSolver(model, ["initial"], priors={"initial": fi.Prior(kind="compact")})
    result = solver.solve(data)
    assert result.initial[:30] == pytest.approx(293, abs=1e-3)
    assert distance(result.initial - 293, plume(ROD.points.T)) < 0.1
    assert 0.005 < result.expected_error[0] < 0.1


def test_calibration_ends_under_the_sharp_prior():
    _, data = setting([0.02, 0.1, 0.5], physics={"diffusivity": 0.7}, source=step)
    prior = fi.Prior(kind="blocky", lower=0, support=lambda x: x[0] < 0.8)
    result = fi.calibrate(
        lambda k: fi.ForwardModel(fi.GalerkinP1(ROD, diffusivity=k), 0.8),
        data,
        {"k": fi.Parameter(1)},
        known=AT_REST,
        priors={"source": prior},
    )
    assert result.parameters["k"] == pytest.approx(0.7, rel=0.01)
    assert l1_error(result, "source", step) < 0.08
    samples = result.sample("source", 20, seed=0)
    assert samples.min() == 0 and not samples[:, 64:].any() and not result.std("source")[64:].any()
    assert 0.05 < result.expected_error[0] < 0.3


@pytest.mark.parametrize(
    "prior", [{"upper": 0.5}, {"lower": 0.2}, {"kind": "blocky", "support": lambda x: x[0] < 0.45}]
)
def test_limits_that_the_data_contradict_draw_a_warning(heated, prior):
    with pytest.warns(fi.FracinvWarning, match="The data contradict the prior of 'source'"):
        result = source_from(*heated, **prior)
    assert prior.get("lower", -np.inf) <= result.source.min()
    assert result.source.max() <= prior.get("upper", np.inf)


def test_a_search_that_is_cut_short_says_so(heated, monkeypatch):
    monkeypatch.setattr(search, "_MOST_STEPS", 1)
    with pytest.warns(fi.FracinvWarning, match="bounds or support did not converge"):
        assert not source_from(*heated, kind="blocky").converged


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"kind": "sparse"}, "known: 'smooth', 'blocky', 'compact'"),
        ({"lower": 1, "upper": 0}, "bounds cross.*swap them"),
        ({"lower": np.nan}, "lower bound"),
        ({"lower": lambda x: x[0], "upper": 0.5}, "cross at"),
        ({"upper": np.ones(5)}, "each of the 81"),
        ({"support": np.zeros(81, bool)}, "support is empty; mark"),
        ({"support": []}, "support is empty; name"),
        ({"support": lambda x: x[0] > 2}, "is empty.*Check its units"),
        ({"support": np.arange(81) == 0}, "no node off the Dirichlet boundary"),
        ({"support": np.ones(80, bool)}, "has 80 entries"),
        ({"support": np.arange(5)}, "a boolean for each"),
        ({"support": "heater"}, "no region 'heater'"),
        ({"kind": "compact", "lower": 1}, "which its bounds rule out"),
    ],
)
def test_bad_priors_are_refused(heated, prior, message):
    with pytest.raises(fi.FracinvError, match=message):
        source_from(*heated, **prior)


def test_what_the_problem_rules_out_is_refused(heated):
    model, data = heated
    with pytest.raises(fi.FracinvError, match="Dirichlet value 0 at .* breaks the bounds"):
        fi.BayesianSolver(model, ["initial"], priors={"initial": fi.Prior(lower=1)}).solve(data)
    solver = fi.BayesianSolver(
        model, ["source_profile"], priors={"source_profile": fi.Prior(lower=0)}
    )
    with pytest.raises(fi.FracinvError, match="unknown history 'source_profile'"):
        solver.solve(setting([0.1, 0.2, 0.3], source=step)[1], {"source": step})


def test_priors_compare_by_value():
    mask = np.arange(5) > 2
    prior = fi.Prior(support=mask, upper=np.inf)
    assert {prior, fi.Prior(support=mask.tolist())} == {prior} and prior != fi.Prior(support=~mask)
    assert mask.flags.writeable


def test_a_cap_is_found_as_one_whole_plume():
    def cap(x):
        return (1 - ((x[0] - 0.62) / 0.09) ** 2).clip(0)

    sensors = np.array([[0.1], [0.3], [0.48], [0.66], [0.85]])
    model, data = setting(np.geomspace(0.002, 0.5, 8), sensors=sensors, noise=3e-3, source=cap)
    result = source_from(model, data, kind="compact", lower=0)
    assert "1 whole plume" in str(result)
    smooth = l1_error(source_from(model, data), "source", cap)
    assert 2 < smooth / l1_error(result, "source", cap) < 50
