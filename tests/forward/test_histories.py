"""Profiles and forcings, against closed forms and quadrature of the mode's kernel."""

import math
import pickle
import warnings

import numpy as np
import pytest

import fracinv as fi
from fracinv.errors import collected_warnings
from fracinv.forward.memory import Caputo
from fracinv.forward.model import shared_profile, with_order
from fracinv.forward.responses import Responses
from tests.support import distance, last_order, sine

pytestmark = pytest.mark.filterwarnings("error")

SPACE = fi.LumpedMassP1(fi.Mesh.interval(16))
LOWEST = (32 * np.sin(np.pi / 32)) ** 2
EIGENVALUES = np.array([0, 1, 30, 1e3])
ORDERS = [0.1, 0.7, 1, 4 / 3, 1.6, 2]


def power(alpha, exponent, t, eigenvalues=EIGENVALUES):
    """Return the (mode, time) response to t^exponent, which is zero before t = 0."""
    t = np.maximum(np.atleast_1d(t), 0)
    decay = fi.mittag_leffler(-np.outer(eigenvalues, t**alpha), alpha, alpha + exponent + 1)
    return math.gamma(exponent + 1) * t ** (alpha + exponent) * decay


def box(alpha, start, stop, t, eigenvalues=EIGENVALUES):
    return power(alpha, 0, t - start, eigenvalues) - power(alpha, 0, t - stop, eigenvalues)


def by_quadrature(alpha, profile, breaks, t):
    """Integrate a profile against the kernel, by Gauss rules between breaks well before t."""
    x, weights = np.polynomial.legendre.leggauss(30)
    halves = np.diff(breaks)[:, None] / 2
    s = (np.array(breaks)[:-1, None] + halves * (x + 1)).ravel()
    decay = fi.mittag_leffler(-np.outer(EIGENVALUES, (t - s) ** alpha), alpha, alpha)
    return decay @ ((t - s) ** (alpha - 1) * profile(s) * (halves * weights).ravel())


def response(alpha, profile, times, eigenvalues=EIGENVALUES):
    kernels = Responses(Caputo(alpha), np.array(times, float), ["source"], profile)
    return kernels(eigenvalues)[:, :, 0]


def in_both_forms(solver, profile, times):
    """Yield the amplitude of the lowest mode, driven by a profile and by a forcing."""
    shape = SPACE.project(sine)[8]
    yield solver(source_profile=profile).solve(times, source=sine)[:, 8] / shape
    yield solver().solve(times, forcing=lambda x, t: sine(x) * profile(t))[:, 8] / shape


def model(alpha):
    return lambda **options: fi.ForwardModel(SPACE, alpha, **options)


def stepper(alpha, steps):
    return lambda **options: fi.TimeStepper(SPACE, alpha, steps, **options)


@pytest.mark.parametrize("alpha", ORDERS)
def test_boxes_at_any_place_in_any_units(alpha):
    rng = np.random.default_rng(round(100 * alpha))
    for place in (0, 1 - 1e-4, 1 - 1.001e-4, 0.5, *rng.uniform(0, 0.99, 4)):
        span, height = 10 ** rng.uniform(-6, 9), 10 ** rng.uniform(-30, 30)
        start, stop = span * place, min(span * (place + 1e-4), span)
        times, eigenvalues = np.array([stop, span]), EIGENVALUES / span**alpha
        got = response(
            alpha, lambda t, a=start, b=stop, h=height: h * ((a < t) & (t < b)), times, eigenvalues
        )
        assert distance(got, height * box(alpha, start, stop, times, eigenvalues)) < 1e-6


@pytest.mark.parametrize("alpha", ORDERS)
@pytest.mark.parametrize("background", [0, 1])
def test_gaussians_and_triangles(alpha, background):
    rng = np.random.default_rng(round(100 * alpha) + background)
    for shape, reach in ((lambda s: np.exp(-(s**2)), 6), (lambda s: np.maximum(1 - abs(s), 0), 1)):
        for half in (5e-5, 10 ** rng.uniform(-4, -2)):
            centre = rng.uniform(0.1, 0.9)

            def pulse(t, shape=shape, centre=centre, half=half):
                return shape((t - centre) / half)

            got = response(alpha, lambda t, pulse=pulse: pulse(t) + background * t, [1])
            truth = by_quadrature(alpha, pulse, centre + half * reach * np.array([-1, 0, 1]), 1)
            assert (
                distance((got - background * power(alpha, 1, 1))[:, 0], truth)
                < 1e-7 + 2e-4 * background
            )


@pytest.mark.parametrize("alpha", [0.5, 1.8])
def test_a_pulse_train_that_takes_only_numbers(alpha):
    starts, times = np.arange(40) / 40, np.array([0.33, 1])
    truth = sum(box(alpha, start, start + 1e-4, times, [LOWEST]) for start in starts)[0]
    for got in in_both_forms(model(alpha), lambda t: float(math.fmod(t, 0.025) < 1e-4), times):
        assert distance(got, truth) < 1e-6


def test_an_early_time_keeps_its_own_accuracy():
    times = np.array([1e-7, 1e-3, 1])
    for alpha in (0.5, 2):
        assert response(alpha, lambda t: t**14, times)[:2] == pytest.approx(
            power(alpha, 14, times)[:2], rel=1e-6, abs=0
        )
    got = response(0.5, lambda t: (t > 2e-8) & (t < 3e-8), times)
    assert got[:, 0] == pytest.approx(box(0.5, 2e-8, 3e-8, times)[:, 0], rel=1e-7)


def test_a_pulse_that_is_local_in_space():
    space = fi.GalerkinP1(fi.Mesh.rectangle(24, 24))
    solver = fi.ForwardModel(space, 0.8)
    rng = np.random.default_rng(0)
    for width, radius in ((1e-4, 0.08), (1e-2, 0.03)):
        centre, start = rng.uniform(0.2, 0.8, 2), rng.uniform(0.1, 0.9)

        def spot(x, centre=centre, radius=radius):
            square = ((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / radius**2
            return 1e4 * np.maximum(1 - square, 0) ** 4

        def forcing(x, t, spot=spot, start=start, stop=start + width):
            return sine(x) + spot(x) * ((start < t) & (t < stop))

        on, off = solver.solve([1 - start, 1 - start - width], source=spot)
        got = solver.solve(1, forcing=forcing) - solver.solve(1, source=sine)
        assert distance(got, on - off) < 1e-4


def test_a_forcing_with_many_shapes():
    """At α = 1 the solution is the integral over s of the decay of forcing(x, s) until t."""
    space = fi.GalerkinP1(fi.Mesh.interval(60))

    def forcing(x, t):
        return np.exp(-(((x[0] - 0.15 - 70 * t) / 0.02) ** 2))

    nodes, weights = np.polynomial.legendre.leggauss(150)
    solver = fi.ForwardModel(space, 1)
    truth = sum(
        0.005 * weight * solver.solve(0.01 - s, lambda x, s=s: forcing(x, s))
        for s, weight in zip(0.005 * (nodes + 1), weights, strict=True)
    )
    assert distance(solver.solve(0.01, forcing=forcing), truth) < 1e-6


def of_logarithm(alpha, times):
    """log t is the derivative of t^p by p at p = 0."""
    return (power(alpha, 1e-4, times, [LOWEST]) - power(alpha, -1e-4, times, [LOWEST]))[0] / 2e-4


SINGULAR = [
    (lambda t: float(t) ** -0.9, {-0.9: 1}),
    (lambda t: t**-0.99, {-0.99: 1}),
    (lambda t: t**-0.99 - 3 * t**-0.95 + t**-0.3, {-0.99: 1, -0.95: -3, -0.3: 1}),
    (
        lambda t: np.cos(t) / np.sqrt(t),
        {2 * k - 0.5: (-1) ** k / math.factorial(2 * k) for k in range(8)},
    ),
    (math.log, None),
]


@pytest.mark.parametrize("alpha", [0.3, 1, 1.7])
@pytest.mark.parametrize(("profile", "powers"), SINGULAR)
def test_singularities_at_zero(alpha, profile, powers):
    times = np.array([0.5, 1])
    if powers is None:
        truth = of_logarithm(alpha, times)
    else:
        truth = sum(c * power(alpha, p, times, [LOWEST])[0] for p, c in powers.items())
    for got in in_both_forms(model(alpha), profile, times):
        assert distance(got, truth) < 1e-6
    coarse, fine = (
        next(in_both_forms(stepper(alpha, steps), profile, times)) for steps in (200, 400)
    )
    assert last_order([distance(coarse, truth), distance(fine, truth)]) > 1.8


def test_a_sudden_release_is_not_taken_for_a_singularity():
    got = response(0.6, lambda t: 1e15 * np.exp(-1e15 * t), [1])
    assert distance(got[:, 0], fi.mittag_leffler(-EIGENVALUES, 0.6, 0.6)) < 1e-4


def test_singularities_that_differ_from_place_to_place():
    def ramp(x):
        return x[0] * (1 - x[0]) ** 2

    truth = model(0.6)(source_profile=lambda t: t**-0.99).solve(1, source=sine)
    truth += model(0.6)(source_profile=lambda t: t**-0.8).solve(1, source=ramp)
    for solver, tolerance in ((model(0.6), 1e-7), (stepper(0.6, 400), 1e-4)):
        got = solver().solve(1, forcing=lambda x, t: sine(x) * t**-0.99 + ramp(x) * t**-0.8)
        assert distance(got, truth) < tolerance


@pytest.mark.parametrize("solver", [model(0.6), stepper(0.6, 20)])
@pytest.mark.parametrize("exponent", [-1, -1.01, -3])
def test_what_is_not_integrable_is_refused(solver, exponent):
    with pytest.raises(fi.FracinvError, match="source_profile is not integrable.*power above -1"):
        solver(source_profile=lambda t: t**exponent).solve(1, source=1)
    with pytest.raises(fi.FracinvError, match="forcing is not integrable"):
        solver().solve(1, forcing=lambda x, t: x[0] * t**exponent)


@pytest.mark.parametrize(
    ("profile", "doubt"),
    [
        (lambda t: 1 / (t * np.log(t / 2) ** 2), "barely integrable"),
        (lambda t: (t - 0.3) ** -0.9 if t > 0.3 else 0, "not resolved near t = 0.3"),
    ],
)
def test_a_fit_that_stops_short_says_so(profile, doubt):
    with pytest.warns(fi.FracinvWarning, match=doubt):
        response(0.6, profile, [1])


@pytest.mark.parametrize("alpha", [0.6, 1.5])
def test_a_log_of_a_thousand_values(alpha):
    rng = np.random.default_rng(0)
    stamps, values = np.sort(np.r_[0, rng.random(998), 1]), rng.standard_normal(1000)
    bends = np.diff(np.diff(values) / np.diff(stamps), prepend=0)
    truth = values[0] * power(alpha, 0, 1)[:, 0] + power(alpha, 1, 1 - stamps[:-1]) @ bends
    got = response(alpha, lambda t: np.interp(t, stamps, values), [1])
    assert distance(got[:, 0], truth) < 1e-5


def test_single_precision_is_not_rough():
    got = response(0.7, lambda t: np.float32(1 + t), [0.4, 1])
    assert distance(got, power(0.7, 0, [0.4, 1]) + power(0.7, 1, [0.4, 1])) < 1e-6


def test_noise_is_refused_or_doubted():
    def noise(t):
        return np.sin(1e15 * t)

    with pytest.raises(fi.FracinvError, match="source_profile is too rough"):
        response(0.7, noise, [1])
    with pytest.warns(fi.FracinvWarning) as caught:
        stepper(0.7, 10)(source_profile=noise).solve(1, source=1)
    assert "too rough" in str(caught[0].message)


@pytest.mark.parametrize("solver", [model(0.6), stepper(0.6, 20)])
def test_a_history_that_was_never_seen_draws_a_warning(solver):
    def pulse(t):
        return (t > 0.3) & (t < 0.3 + 1e-9)

    with pytest.warns(fi.FracinvWarning, match="source_profile is zero wherever.*1e-4"):
        assert not solver(source_profile=pulse).solve(1, source=1).any()
    with pytest.warns(fi.FracinvWarning, match="forcing is zero wherever.*1e-4"):
        assert not solver().solve(1, forcing=lambda x, t: x[0] * pulse(t)).any()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for early, late in in_both_forms(solver, lambda t: t > 0.5, [0.25, 1]):
            assert early == pytest.approx(0, abs=1e-14)
            assert late > 0


@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_the_stepper_keeps_a_pulse_within_a_step(alpha):
    for start in np.random.default_rng(1).uniform(0, 0.7, 3):
        truth = box(alpha, start, start + 1e-4, np.array([0.8, 1]), [LOWEST])[0]
        for got in in_both_forms(
            stepper(alpha, 400), lambda t, a=start: (a < t) & (t < a + 1e-4), [0.8, 1]
        ):
            assert distance(got, truth) < 2e-3


def test_the_stepper_doubts_a_pulse_just_before_an_output():
    with pytest.warns(fi.FracinvWarning, match="faster than the steps can follow near t = 0.5"):
        stepper(0.5, 100)(source_profile=lambda t: 0.495 < t < 0.496).solve([0.5, 1], source=1)


def in_place(t):
    t -= 0.5
    return t + 0.5


@pytest.mark.parametrize(
    "profile",
    [in_place, lambda t: np.mean(t), lambda t: t + np.ptp(t), lambda t: t * np.size(t), float],
)
def test_a_function_that_mistakes_arrays(profile):
    for got in in_both_forms(model(0.7), profile, [1]):
        assert distance(got, power(0.7, 1, 1, [LOWEST])[0]) < 1e-8


def test_many_times_in_any_order():
    times = np.random.default_rng(0).permutation(np.r_[0, 0.5, 0.5, np.linspace(0.01, 1, 300)])
    for alpha in (0.7, 1.7):
        got = response(alpha, lambda t: np.minimum(t, 0.37), times)
        assert distance(got, power(alpha, 1, times) - power(alpha, 1, times - 0.37)) < 1e-8


def test_orders_share_one_fit_and_its_warning():
    sizes, height = [], [0]

    def profile(t):
        sizes.append(np.size(t))
        return height[0] * t

    first = model(0.5)(source_profile=profile)
    for alpha in (0.5, 0.6):
        sizes.clear()
        with collected_warnings() as doubts:
            response(alpha, shared_profile(with_order(first, alpha)), [1])
        assert ["zero wherever" in doubt for doubt in doubts] == [True]
    assert sum(sizes) < 200
    height[0] = 1
    assert distance(response(0.6, shared_profile(first), [1]), power(0.6, 1, 1)) < 1e-8


@pytest.mark.parametrize("alpha", [0.7, 1.7])
def test_responses_and_models_pickle(alpha):
    solver = model(alpha)(source_profile=np.cos)
    kernels = Responses(solver.memory, np.array([0, 1.0]), ["source"], shared_profile(solver))
    assert np.array_equal(pickle.loads(pickle.dumps(kernels))(EIGENVALUES), kernels(EIGENVALUES))
    for used in (solver, stepper(alpha, 20)(source_profile=np.cos)):
        u = used.solve(1, source=sine)
        assert pickle.loads(pickle.dumps(used)).solve(1, source=sine) == pytest.approx(u)


@pytest.mark.parametrize("alpha", [0.1, 1, 1.03, 1.6, 2])
@pytest.mark.parametrize("end", [1e-9, 1e9])
def test_a_constant_profile_keeps_eleven_digits_on_an_insulated_rod(alpha, end):
    space = fi.GalerkinP1(fi.Mesh.interval(8), diffusivity=end**-alpha, boundary=fi.Neumann())
    times = end * np.geomspace(1e-3, 1, 4)
    source = 1 + space.dof_points[:, 0]
    found = fi.ForwardModel(space, alpha, source_profile=np.ones_like).solve(times, source=source)
    expected = fi.ForwardModel(space, alpha).solve(times, source=source)
    assert found == pytest.approx(expected, rel=1e-11, abs=0)
