"""Several experiments that share their unknowns. The data come from a finer mesh."""

import functools

import numpy as np
import pytest

import fracinv as fi

TIMES = np.geomspace(0.01, 0.3, 5)
PLACES = np.linspace(0.1, 0.9, 9)
WELLS = np.array([(x, y) for x in (0.25, 0.5, 0.75) for y in (0.25, 0.5, 0.75)])
ENDS = [fi.Dirichlet(0), {"left": fi.Dirichlet(0), "right": fi.Neumann(0.5)}]


def rod(cells=40, alpha=0.8, diffusivity=1, boundary=ENDS[0]):
    space = fi.GalerkinP1(fi.Mesh.interval(cells), diffusivity=diffusivity, boundary=boundary)
    return fi.ForwardModel(space, alpha)


def heater(x):
    return 10 * np.sin(np.pi * x[0]) ** 2


def readings(model, places=PLACES, seed=0, **known):
    values = model.space.evaluate(model.solve(TIMES, **known), places)
    return fi.SensorData(TIMES, places, values).with_noise(3e-3, seed=seed)


def under_two_conditions(source=heater, **physics):
    first, second = (readings(rod(200, boundary=ends, **physics), source=source) for ends in ENDS)
    return [fi.Experiment(first), fi.Experiment(second, boundary={"right": fi.Neumann(0.5)})]


@functools.cache
def of_a_source():
    return fi.BayesianSolver(rod(), ["source"]).solve(under_two_conditions(), {"initial": 0})


def test_experiments_share_a_source_and_keep_their_conditions(tmp_path):
    result = of_a_source()
    assert 1e-3 < result.model.space.error(result.source, heater, relative=True) < 0.04
    result.save(tmp_path / "two.fracinv")
    for each in (result, fi.load(tmp_path / "two.fracinv")):
        for number, ends in enumerate(ENDS):
            exact = rod(200, boundary=ends).solve(1.0, source=heater)[::5]
            gaps = (each.predict(1.0, experiment=number) - exact)[1:-1]
            scores = gaps / each.predict_std(1.0, experiment=number)[1:-1]
            assert 0.2 < np.sqrt(np.mean(scores**2)) < 2.5
    with pytest.raises(fi.FracinvError, match="experiment must be from 0 to 1"):
        result.predict(1.0, experiment=2)


def test_the_fit_is_drawn_by_experiment(tmp_path):
    figure = of_a_source().plot_fit(tmp_path / "fit.png")
    titles = [part.get_suptitle() for part in figure.subfigs]
    assert [title.split(",")[0] for title in titles] == ["experiment 0", "experiment 1"]


def test_one_experiment_is_its_data_and_its_known_fields():
    data = readings(rod(200), source=heater)
    plain = fi.BayesianSolver(rod()).solve(data, {"initial": 0})
    wrapped = fi.BayesianSolver(rod()).solve([fi.Experiment(data, known={"initial": 0})])
    assert wrapped.source == pytest.approx(plain.source, rel=2e-3)


def test_experiments_share_parameters_and_their_known_fields_may_take_them(tmp_path):
    truth = rod(200, 0.6, 0.5)
    tests = [
        fi.Experiment(readings(truth, source=fi.Delta(0.3, 2)), {"source": fi.Delta(0.3, 2)}),
        fi.Experiment(readings(truth, seed=1, source=3), lambda rate: {"source": rate}),
    ]
    guesses = {"alpha": 1, "diffusivity": 2, "rate": 1}
    parameters = {name: fi.Parameter(guess) for name, guess in guesses.items()}
    build = functools.partial(rod, 100)
    result = fi.calibrate(build, tests, parameters, known={"initial": 0})
    for name, exact in {"alpha": 0.6, "diffusivity": 0.5, "rate": 3}.items():
        assert (
            abs(result.parameters[name] - exact) < 3.5 * result.parameter_std[name] < 0.02 * exact
        )
    result.save(tmp_path / "shared.fracinv")
    loaded = fi.load(tmp_path / "shared.fracinv")
    assert loaded.predict_std(1, experiment=1) == pytest.approx(result.predict_std(1, experiment=1))


def test_a_sharp_prior_takes_experiments():
    def block(x):
        return 10.0 * (abs(x[0] - 0.5) < 0.21)

    solver = fi.BayesianSolver(rod(), ["source"], priors={"source": fi.Prior(kind="blocky")})
    result = solver.solve(under_two_conditions(block), {"initial": 0})
    assert result.source[[4, 20, 36]] == pytest.approx([0, 10, 0], abs=0.4)


def test_wells_pumped_in_turn_give_a_map_with_its_band():
    def truth(x):
        return np.exp(np.sin(3 * x[0]) * np.cos(3 * x[1]))

    def aquifer(cells, diffusivity):
        mesh = fi.Mesh.rectangle(cells, cells)
        return fi.ForwardModel(fi.GalerkinP1(mesh, diffusivity=diffusivity), 1)

    fine = aquifer(40, truth)
    tests = []
    for number, well in enumerate(WELLS):
        known = {"initial": 0, "source": fi.Delta(well, -1)}
        tests.append(
            fi.Experiment(readings(fine, np.delete(WELLS, number, 0), number, **known), known)
        )
    result = fi.BayesianSolver(aquifer(20, 3), ["diffusivity"]).solve(tests)
    exact = truth(result.model.space.mesh.points.T)
    lower, upper = result.interval("diffusivity")
    assert np.mean((lower < exact) & (exact < upper)) > 0.88
    assert 0.01 < np.std(np.log(result.coefficients["diffusivity"] / exact)) < 0.15


def test_experiments_on_different_meshes_are_refused():
    tests = [fi.Experiment(fi.Snapshots([1], np.ones((1, count)))) for count in (41, 21)]
    with pytest.raises(fi.FracinvError, match="Experiment 1: .* share the model's one mesh"):
        fi.BayesianSolver(rod(), ["source"]).solve(tests)


def test_a_list_that_mixes_experiments_and_data_is_refused():
    data = readings(rod(), source=1)
    with pytest.raises(fi.FracinvError, match="put each data set in an Experiment"):
        fi.BayesianSolver(rod(), ["source"]).solve([data, fi.Experiment(data)])


@pytest.mark.parametrize("name", ["initial", "source"])
def test_a_field_is_free_wherever_one_experiment_frees_it(name):
    def ramp(x):
        return 1 + x[0]

    tests = [
        fi.Experiment(readings(rod(200, boundary=ends), **{name: ramp}), boundary=ends)
        for ends in (fi.Dirichlet(0), fi.Neumann())
    ]
    for ordered in (tests, tests[::-1]):
        found = getattr(fi.BayesianSolver(rod(), [name]).solve(ordered), name)
        assert found[[0, 1, 20, -2, -1]] == pytest.approx([1, 1.025, 1.5, 1.975, 2], abs=0.12)


def test_the_solvers_own_model_loads_a_result_of_experiments(tmp_path):
    """Its function is not saved, and the result has changed its coefficient and conditions."""
    space = fi.GalerkinP1(fi.Mesh.interval(40), diffusivity=2, reaction=lambda x: 0 * x[0])
    model = fi.ForwardModel(space, 0.8)
    tests = under_two_conditions()[::-1]
    tests[1] = fi.Experiment(tests[1].data, boundary=fi.Dirichlet(0))
    result = fi.BayesianSolver(model, ["diffusivity"]).solve(
        tests, {"initial": 0, "source": heater}
    )
    result.save(tmp_path / "own.fracinv")
    loaded = fi.load(tmp_path / "own.fracinv", model)
    for number in (0, 1):
        assert loaded.predict(1, experiment=number) == pytest.approx(
            result.predict(1, experiment=number)
        )
