"""The initial value or the source of a stepper whose equation is not linear, or not constant."""

import numpy as np
import pytest

import fracinv as fi


def start(x):
    return 1.5 * np.sin(np.pi * x[0]) + 0.6 * np.sin(3 * np.pi * x[0])


def cubic(u):
    return u - u**3


def stepper(cells, steps, nonlinear=cubic, diffusivity=0.05):
    space = fi.GalerkinP1(fi.Mesh.interval(cells), diffusivity=diffusivity)
    return fi.TimeStepper(space, 0.7, steps, nonlinear=nonlinear)


def solved(name, **equation):
    values = stepper(160, 120, **equation).solve([0.5], **{name: start})[:, ::4]
    data = fi.Snapshots([0.5], values).with_noise(0.01, seed=2)
    result = fi.BayesianSolver(stepper(40, 60, **equation), [name]).solve(data)
    exact = result.model.space.interpolate(start)
    lower, upper = result.interval(name)
    assert np.mean((lower <= exact + 1e-9) & (exact - 1e-9 <= upper)) > 0.85
    return result, result.model.space.error(getattr(result, name), start, relative=True)


@pytest.mark.parametrize("name", ["initial", "source"])
def test_a_cubic_term_costs_little_accuracy(name):
    assert 1e-3 < solved(name)[1] < 1.7 * solved(name, nonlinear=None)[1]


def test_a_coefficient_that_changes_in_time(tmp_path):
    equation = {"nonlinear": None, "diffusivity": lambda x, t: 0.02 + t / 10}
    result, error = solved("initial", **equation)
    assert 1e-3 < error < 0.05
    result.save(tmp_path / "varying.fracinv")
    loaded = fi.load(tmp_path / "varying.fracinv", stepper(40, 60, **equation))
    assert loaded.predict_std(0.3) == pytest.approx(result.predict_std(0.3))


def test_a_saved_result_asks_for_the_nonlinear_term(tmp_path):
    result, _ = solved("initial")
    result.save(tmp_path / "cubic.fracinv")
    with pytest.raises(fi.FracinvError, match="nonlinear"):
        fi.load(tmp_path / "cubic.fracinv").predict(0.3)
    loaded = fi.load(tmp_path / "cubic.fracinv", stepper(40, 60))
    assert loaded.predict(0.3) == pytest.approx(result.predict(0.3))
    assert loaded.sample("initial", 3, seed=0) == pytest.approx(result.sample("initial", 3, seed=0))


def test_other_unknowns_are_refused():
    data = fi.SensorData([0.5], [0.5], [[1]])
    with pytest.raises(fi.FracinvError, match="only the initial value and the source"):
        fi.BayesianSolver(stepper(8, 9), ["source_profile"]).solve(data, {"source": 1})
