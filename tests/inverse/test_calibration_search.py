"""The search of a calibration and its spreads, each on the smallest problem that shows them."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

import fracinv as fi
from fracinv.inverse.calibration.family import ModelFamily
from fracinv.inverse.calibration.nodes import nodes_of
from fracinv.inverse.calibration.objective import Objective
from fracinv.inverse.calibration.outcome import Outcome
from fracinv.inverse.calibration.parameter import Axes, Axis
from fracinv.inverse.calibration.result import sensitivity_of
from fracinv.inverse.calibration.ridge import along_the_ridge, over_the_range
from fracinv.inverse.calibration.search import Optimum, descended, explored, measured
from fracinv.inverse.refined import reading_errors
from fracinv.inverse.run import Run
from tests.inverse.problems import rod, said
from tests.support import bump, heater, quietly, sine

TIMES = np.linspace(0.02, 0.2, 12)
DECAY = np.exp(-(np.pi**2) * TIMES)
NOISE = 0.01
AT_REST = {"initial": 0}


class Toy(Objective):
    """A cost in closed form. Each parameter is its own coordinate, with a normal prior of 10."""

    def __init__(self, cost, names="a"):
        axis = Axis(fi.Parameter(0, std=10), 1.0, (-np.inf, np.inf), (-3, 3), 10.0)
        super().__init__(Axes(dict.fromkeys(names, axis)), None)
        self._cost = cost

    def misfit(self, u, near, refit):
        return self._cost(*u), None

    def outcome(self):
        start = self.point(np.zeros(len(self.axes)), None, "afresh")
        peak = measured(self, descended(self, start, rough=False))
        return Outcome(self.axes, self, peak, peak.point.cost)


def test_the_evidence_of_a_normal_peak_is_exact():
    reading = 1.5
    outcome = Toy(lambda a: (a - reading) ** 2 / 2).outcome()
    variance = 1 + 10**2
    exact = -(reading**2 / variance + np.log(2 * np.pi * variance)) / 2
    assert outcome.log_evidence(1) == pytest.approx(exact, abs=0.01)
    assert outcome.doubts() == []


@pytest.mark.parametrize(("handicap", "count"), [(2, 1), (9, 0)])
def test_a_second_peak_is_a_rival_if_it_is_nearly_as_high(handicap, count):
    toy = Toy(lambda a: min(50 * (a - 1) ** 2, 50 * (a + 2) ** 2 + handicap))
    best, second = explored(toy)
    others = ((second.point.u, second.point.cost - best.point.cost),)
    doubts = Outcome(toy.axes, toy, best, best.point.cost, others).doubts()
    assert best.point.u == pytest.approx([1], abs=0.01)
    assert [text.startswith("A rival peak at a = -") for text in doubts] == [True] * count


def test_a_flat_top_is_as_wide_as_its_profile():
    toy = Toy(lambda a, b: 50 * (a - np.clip(a, -0.2, 1)) ** 2 + 50 * (b - a / 2) ** 2, "ab")
    hessian = np.array([[50.0, -50.0], [-50.0, 100.0]])
    peak = along_the_ridge(toy, Optimum(toy.point(np.zeros(2), None, "near"), hessian, True), 2)
    covariance = np.linalg.inv(peak.hessian)
    # The cost has risen by 2 at a = 1.2, which counts as two deviations.
    assert np.sqrt(covariance[0, 0]) == pytest.approx(0.6, rel=0.1)
    assert covariance[0, 1] / covariance[0, 0] == pytest.approx(0.5, rel=0.1)


class Parabola(Toy):
    """A toy whose unknown is ``a + 3 a²``."""

    def __init__(self):
        super().__init__(lambda a: 2 * a**2)

    def means(self, u, near):
        return {"source": u + 3 * u**2}


def test_a_band_has_the_mean_square_of_a_field_that_is_quadratic_in_the_parameter():
    outcome = Parabola().outcome()
    variance = outcome.deviations["a"] ** 2
    nodes = nodes_of(SimpleNamespace(problem=lambda values: None), outcome)
    terms = sensitivity_of("source", nodes).terms()
    assert (terms**2).sum() == pytest.approx(variance + 9 * 3 * variance**2, rel=1e-6)


@cache
def fixed_model():
    return fi.ForwardModel(rod(8), 1)


def amplitude(values, stated=None, build=fixed_model, times=TIMES, **options):
    """Fit the height of a sine to readings of its middle, which is linear least squares."""
    data = fi.SensorData(times, [0.5], np.reshape(values, (-1, 1)), stated)

    def known(height):
        return {"initial": lambda x: height * sine(x), "source": 0}

    parameters = {"height": fi.Parameter(1, bounds=(0.5, 4))}
    return quietly(fi.calibrate, build, data, parameters, known=known, **options)


def noisy_decay():
    return 2 * DECAY + NOISE * np.random.default_rng(0).standard_normal(len(TIMES))


def test_the_learned_noise_allows_for_the_fit():
    result = amplitude(noisy_decay())
    residuals = noisy_decay() - result.predict(TIMES)[:, 4]
    assert result.noise == pytest.approx(np.sqrt(residuals @ residuals / (len(TIMES) - 1)), 1e-3)
    assert result.converged
    assert result.warnings == ()


def test_an_understated_noise_is_replaced_unless_the_caller_insists():
    refuted = amplitude(noisy_decay(), NOISE / 20)
    assert refuted.noise == pytest.approx(NOISE, rel=0.4)
    assert "noise" in said(refuted)
    assert amplitude(noisy_decay(), noise=NOISE / 20).noise == pytest.approx(NOISE / 20)


def test_one_reading_is_too_few_for_a_parameter_and_the_noise():
    with pytest.raises(fi.FracinvError, match="1 readings? cannot determine 1 param"):
        amplitude([1.0], times=[0.1])


def test_a_failure_on_the_refined_mesh_is_announced():
    class OneMesh(fi.GalerkinP1):
        def assemble_stiffness(self):
            return rod(8).stiffness

    result = amplitude(noisy_decay(), build=cache(lambda: fi.ForwardModel(rod(8, OneMesh), 1)))
    assert ["leave out the mesh's error" in text for text in result.warnings] == [True]


def test_a_search_that_cannot_move_has_not_converged():
    def build(diffusivity):
        if diffusivity != 1:
            raise ValueError("Only the guess will do.")
        return fixed_model()

    data = fi.SensorData(TIMES, [0.5], noisy_decay()[:, None] / 2)
    known = {"initial": sine, "source": 0}
    result = quietly(fi.calibrate, build, data, {"diffusivity": fi.Parameter(1)}, known=known)
    assert not result.converged
    assert "search" in said(result)


def test_one_refinement_finds_the_error_of_the_mesh():
    data = fi.SensorData(TIMES, [0.5], DECAY[:, None])
    known = {"initial": sine, "source": 0}
    lacking = DECAY - fixed_model().solve(TIMES, sine)[:, 4]
    found = reading_errors([Run(fixed_model(), [data], (), known)], TIMES)[:, 0]
    assert found == pytest.approx(lacking, abs=0.03 * np.abs(lacking).max())


def test_with_an_unknown_field_the_spread_covers_the_error_of_a_coarse_mesh():
    times = (0.005, 0.02, 0.1)
    values = fi.ForwardModel(rod(96), 1).solve(times, bump)[:, ::8]
    data = fi.Snapshots(times, values).with_noise(1e-4, seed=0)

    def build(diffusivity):
        return fi.ForwardModel(rod(12, diffusivity=diffusivity), 1)

    parameters = {"diffusivity": fi.Parameter(1, std=0.1)}
    result = quietly(fi.calibrate, build, data, parameters, known={"source": 0})
    assert abs(result.parameters["diffusivity"] - 1) < 3 * result.parameter_std["diffusivity"]
    assert result.parameter_std["diffusivity"] < 0.02


def law_of(physics, known=AT_REST, profile=lambda a: None):
    def build(a):
        return fi.ForwardModel(rod(8, **physics(a)), 0.8, source_profile=profile(a))

    data = fi.Snapshots(TIMES, fixed_model().solve(TIMES, bump, heater))
    return ModelFamily(build, data, {"a": fi.Parameter(2)}, ("source",), known, {}).factor_law()


@pytest.mark.parametrize("power", [1, -2])
def test_a_whole_power_of_a_parameter_is_a_law(power):
    assert law_of(lambda a: {"diffusivity": a**power}).powers == {"a": power}


@pytest.mark.parametrize(
    "options",
    [
        {"physics": lambda a: {"diffusivity": 1 + a}},
        {"physics": lambda a: {"reaction": a}},
        {"physics": lambda a: {"capacity": a}},
        {"physics": lambda a: {"boundary": fi.Dirichlet(a)}},
        {"physics": lambda a: {"boundary": {"left": fi.Neumann(a)}}},
        {"physics": lambda a: {}, "known": lambda a: {"initial": a}},
        {"physics": lambda a: {}, "profile": lambda a: fi.Series([0, 1], [1, a])},
    ],
    ids=["sum", "reaction", "capacity", "value", "flux", "known field", "profile"],
)
def test_any_other_effect_is_no_law(options):
    assert law_of(**options) is None


class Rugged(Objective):
    """A broad peak of the deviation 0.1, cut into narrow ones, of which the highest lies at 0.1."""

    is_cheap = True

    def misfit(self, u, near, refit):
        return 50 * (u[0] - 0.1) ** 2 + 2 * (1 - np.cos(2 * np.pi * u[0] / 0.1)), None


def test_a_rugged_range_gives_its_highest_peak_and_its_whole_spread():
    objective = Rugged(Axes({"a": Axis.of(fi.Parameter(1))}), None)
    low = Optimum(objective.point(np.array([-0.1]), None, "near"), np.array([[8000.0]]), True)
    found = over_the_range(objective, low, 1)
    assert found.point.u[0] == pytest.approx(0.1, abs=0.003)
    assert found.hessian[0, 0] ** -0.5 == pytest.approx(0.09, abs=0.02)
