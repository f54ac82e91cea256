"""Boundary conditions that vary in time, against closed forms and the other solver."""

import math
import pickle

import numpy as np
import pytest
import skfem
from scipy.special import erfc

import fracinv as fi
from fracinv.forward.courses import Course, Hats
from fracinv.forward.drives import unit_drive
from fracinv.forward.model import drives_of, with_order
from fracinv.forward.responses import Responses
from fracinv.studies.fingerprint import fingerprint
from tests.support import distance, last_order

pytestmark = pytest.mark.filterwarnings("error")

# At this time nothing has reached the far end of the unit interval, so it is a half space.
EARLY = 0.01
FREQUENCY = 2000.0
RAMP = fi.Series([0, 1], [0, 1])
LOG = fi.Series([0, 0.1, 0.25, 0.8], [1, 2, -1, 0.5])


class P2(fi.Discretization):
    element = skfem.ElementTriP2()


def similar(x):
    return x / (2 * np.sqrt(EARLY))


def after_step(x):
    return erfc(similar(x))


def after_flux(x):
    return 2 * np.sqrt(EARLY / np.pi) * np.exp(-(similar(x) ** 2)) - x * after_step(x)


def after_ramp(x):
    return EARLY * after_step(x) - x / 2 * after_flux(x)


def after_robin(x):
    return after_step(x) - np.exp(5 * x + 25 * EARLY) * erfc(similar(x) + 5 * np.sqrt(EARLY))


def wave(x, t=EARLY):
    return np.exp(1j * FREQUENCY * t - np.sqrt(1j * FREQUENCY) * x).real


def switched_on(t):
    return 1.0 * (t > 0)


HALF_SPACES = {
    "step": (fi.Dirichlet(1, profile=switched_on), after_step),
    "ramp": (fi.Dirichlet(1, profile=RAMP), after_ramp),
    "wave": (fi.Dirichlet(1, profile=lambda t: np.cos(FREQUENCY * t)), wave),
    "flux": (fi.Neumann(0.5, profile=fi.Series([0], [2])), after_flux),
    "singular flux": (fi.Neumann(np.pi**-0.5, profile=lambda t: t**-0.5), after_step),
    "robin": (fi.Robin(5, 1, profile=switched_on), after_robin),
}


def interval(cells, graded=False):
    mesh = fi.Mesh.interval(cells)
    if not graded:
        return mesh
    return fi.Mesh(mesh.points**2, mesh.cells, boundaries=mesh.boundaries)


def plate(kind=fi.GalerkinP1, cells=6):
    boundary = {
        "left": fi.Dirichlet(lambda x: 1 + x[1], profile=LOG),
        "bottom": fi.Dirichlet(2, profile=np.cos),
        "right": fi.Robin(3, 2, profile=LOG),
        "top": fi.Neumann(lambda x: x[0], profile=LOG),
    }
    return kind(fi.Mesh.rectangle(cells, cells), diffusivity=0.5, reaction=1, boundary=boundary)


@pytest.mark.parametrize("graded", [False, True])
@pytest.mark.parametrize("case", HALF_SPACES)
def test_half_spaces_converge_at_second_order(case, graded):
    condition, exact = HALF_SPACES[case]
    initial = (lambda x: wave(x[0], 0)) if case == "wave" else 0
    errors = []
    for cells in (100, 200):
        space = fi.GalerkinP1(interval(cells, graded), boundary={"left": condition})
        u = fi.ForwardModel(space, 1).solve(EARLY, initial)
        errors.append(space.error(u, lambda x: exact(x[0]), relative=True))
    assert 1.9 < last_order(errors) < 2.1
    assert errors[-1] < 5e-3


@pytest.mark.parametrize("kind", [fi.GalerkinP1, fi.LumpedMassP1])
@pytest.mark.parametrize("alpha", [0.4, 1.5, 2])
def test_a_boundary_value_that_starts_with_a_velocity(alpha, kind):
    def profile(t):
        return 1 + t + t**2

    def shape(x):
        return np.cos(2 * x[0])

    def forcing(x, t):
        derivative = 2 * t ** (2 - alpha) / math.gamma(3 - alpha)
        if alpha <= 1:
            derivative += t ** (1 - alpha) / math.gamma(2 - alpha)
        return shape(x) * (derivative + 4 * profile(t))

    errors = []
    for cells in (16, 32):
        space = kind(fi.Mesh.interval(cells), boundary=fi.Dirichlet(shape, profile=profile))
        velocity = shape if alpha > 1 else 0
        u = fi.ForwardModel(space, alpha).solve(0.3, shape, velocity=velocity, forcing=forcing)
        errors.append(space.error(u, lambda x: profile(0.3) * shape(x)))
    assert 1.9 < last_order(errors) < 2.1


@pytest.mark.parametrize("kind", [fi.GalerkinP1, fi.LumpedMassP1, P2])
@pytest.mark.parametrize("alpha", [0.6, 1.4])
def test_the_stepper_converges_to_the_model(alpha, kind):
    space = plate(kind)
    problem = {"times": [0, 0.5, 1], "initial": 1, "source": 2}
    exact = fi.ForwardModel(space, alpha, source_profile=RAMP).solve(**problem)
    steppers = [fi.TimeStepper(space, alpha, steps, source_profile=RAMP) for steps in (200, 400)]
    errors = [distance(stepper.solve(**problem), exact) for stepper in steppers]
    assert 1.8 < last_order(errors) < 2.2
    assert errors[-1] < 2e-4


@pytest.mark.parametrize("alpha", [0.6, 1.6])
def test_every_basis_gives_the_same(alpha):
    boundary = {"left": fi.Dirichlet(1, profile=LOG), "right": fi.Dirichlet(2, profile=np.sin)}
    space = fi.GalerkinP1(fi.Mesh.interval(100), boundary=boundary)
    bases = [fi.EigenBasis(space), fi.SineBasis(space), fi.KrylovBasis(space)]
    first, *others = (fi.ForwardModel(space, alpha, basis).solve([0, 0.2, 1]) for basis in bases)
    assert max(distance(other, first) for other in others) < 1e-6


@pytest.mark.parametrize(("kind", "last"), [(fi.Dirichlet, 1), (fi.Dirichlet, 0), (fi.Neumann, 0)])
def test_the_krylov_basis_stops_when_the_solution_has_caught_up(kind, last):
    condition = kind(1, profile=fi.Series([0, 0.1, 0.2], [0, 1, last]))
    space = fi.GalerkinP1(fi.Mesh.interval(500), boundary={"left": condition})
    u = fi.ForwardModel(space, 1, fi.KrylovBasis(space, max_vectors=90)).solve([30, 100])
    assert np.abs(u - last * (1 - space.dof_points[:, 0])).max() < 1e-10


@pytest.mark.parametrize("kind", [fi.Dirichlet, fi.Neumann])
def test_the_krylov_basis_resolves_what_a_short_pulse_leaves(kind):
    condition = kind(1, profile=fi.Series(0.01 + 1e-11 * np.arange(3), [0, 1, 0]))
    space = fi.GalerkinP1(fi.Mesh.interval(200), boundary={"left": condition})
    exact = fi.ForwardModel(space, 0.8, fi.EigenBasis(space)).solve(0.02)
    assert distance(fi.ForwardModel(space, 0.8, fi.KrylovBasis(space)).solve(0.02), exact) < 1e-6


@pytest.mark.parametrize("logged", [False, True])
def test_the_zero_of_the_scale_does_not_matter(logged):
    hours = 3600.0 * np.arange(25)

    def temperatures(zero):
        def weather(t):
            return zero + np.sin(t / 1e4)

        profile = fi.Series(hours, weather(hours)) if logged else weather
        boundary = {
            "left": fi.Dirichlet(1, profile=profile),
            "right": fi.Robin(1e-5, 1, profile=profile),
        }
        mesh = fi.Mesh.interval(40, bounds=(0, 0.3))
        space = fi.GalerkinP1(mesh, diffusivity=5e-7, boundary=boundary)
        return fi.ForwardModel(space, 0.9).solve(hours, initial=zero) - zero

    np.testing.assert_allclose(temperatures(300), temperatures(0), atol=1e-7)


def test_a_corner_follows_the_boundary_that_is_named_later():
    space = plate()
    u = fi.ForwardModel(space, 0.8).solve(0.2)
    found = space.evaluate(u, [[0, 0], [0, 0.5]])
    np.testing.assert_allclose(found, [2 * np.cos(0.2), 1.5 * LOG(0.2)], atol=1e-9)


@pytest.mark.parametrize("profile", [fi.Series([0, 0.3], [0, 1], True), lambda t: 1.0 * (t >= 0.3)])
def test_a_jump_has_no_effect_at_its_own_time(profile):
    space = fi.GalerkinP1(interval(8), boundary=fi.Dirichlet(1, profile=profile))
    u = fi.ForwardModel(space, 0.7).solve([0.3, 0.1 + 0.2, 0.31])
    np.testing.assert_allclose(u[:2], 0, atol=1e-9)
    assert u[2, 0] == pytest.approx(1)


def test_drives_are_shared_and_pickle():
    model = fi.ForwardModel(plate(), 0.8)
    assert len(drives_of(model, np.ones(1)).kinds) == 3
    assert drives_of(with_order(model, 1.2), np.ones(1)) is drives_of(model, np.ones(1))
    drives = drives_of(model, np.ones(1))
    times = np.array([0, 0.5])
    expected = [[0, 0, 0], [LOG(0.5) - 1, np.cos(0.5) - 1, LOG(0.5)]]
    np.testing.assert_allclose(pickle.loads(pickle.dumps(drives)).factors(times), expected)
    assert distance(model.solve(times)[0], model.solve(0)) < 1e-12


@pytest.mark.parametrize("make", [fi.Dirichlet, fi.Neumann, lambda *a, **k: fi.Robin(2, *a, **k)])
def test_a_unit_drive_with_hats_repeats_the_model(make):
    times = np.array([0.05, 0.5, 1])
    mesh = interval(20)
    varying = fi.GalerkinP1(mesh, boundary={"right": make(3, profile=LOG)})
    model = fi.ForwardModel(fi.GalerkinP1(mesh, boundary={"right": make(3)}), 0.7)
    drive = unit_drive(model.space, "right")
    assert drive.kind is None
    assert unit_drive(varying, "right").kind is not None
    course = Course(Hats(LOG.times), drive.is_flux)
    changes = LOG.values - 1
    kernels = Responses(model.memory, times, [course])
    answer = model.basis.expand(np.outer(changes, drive.field), kernels.scale).resolve(kernels)
    direct = np.outer(course.values(times) @ changes, drive.direct)
    exact = fi.ForwardModel(varying, 0.7).solve(times)
    assert distance(model.solve(times) + answer.fields() + direct, exact) < 1e-9


def test_a_unit_drive_needs_a_name_and_a_value():
    space = fi.GalerkinP1(interval(4), boundary={"left": fi.Neumann(1)})
    with pytest.raises(fi.FracinvError, match="'right' has the value zero"):
        unit_drive(space, "right")
    with pytest.raises(fi.FracinvError, match="boundary.*'top'"):
        unit_drive(space, "top")
    lone = fi.GalerkinP1(interval(4), boundary=fi.Dirichlet(2))
    np.testing.assert_allclose(unit_drive(lone, "left").direct, 2)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: fi.Dirichlet(profile=LOG), "value is zero.*pass 1"),
        (lambda: fi.Neumann(np.zeros(3), profile=LOG), "flux is zero.*pass 1"),
        (lambda: fi.Robin(2, profile=LOG), r"Robin\(coefficient, 1, profile="),
        (lambda: fi.Dirichlet(1, profile=[1, 2]), "Dirichlet profile must be a function.*Series"),
        (lambda: fi.Dirichlet(LOG), "depends on time.*profile="),
        (lambda: fi.Neumann(lambda t: t), "depends on time.*profile="),
        (lambda: fi.Robin(1, lambda x, t: t, profile=LOG), "depends on time.*profile="),
        (lambda: fi.Robin(LOG, 1), r"Robin coefficient takes \(time\).*\(x, t\)"),
    ],
)
def test_a_bad_condition_is_refused(make, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        make()


def test_doubts_name_the_condition():
    def solve(condition):
        fi.ForwardModel(fi.GalerkinP1(interval(4), boundary=condition), 0.5).solve(1)

    with pytest.raises(fi.FracinvError, match="Dirichlet profile is NaN or infinite at t = 0"):
        solve(fi.Dirichlet(1, profile=lambda t: t**-0.5))
    with pytest.warns(fi.FracinvWarning, match="Robin profile is zero wherever") as caught:
        solve(fi.Robin(1, 1, profile=lambda t: 0 * t))
    assert len(caught) == 1


def test_a_changed_profile_changes_the_fingerprint():
    def key(value, profile):
        return fingerprint(
            fi.GalerkinP1(interval(4), boundary=fi.Dirichlet(value, profile=profile))
        )

    steps = fi.Series([0, 1], [0, 1], steps=True)
    cases = [(1, RAMP), (2, RAMP), (1, steps), (1, np.sin), (1, np.tanh)]
    assert len({key(*case) for case in cases}) == len(cases)
    assert key(1, RAMP) == key(1, fi.Series([0, 1], [0, 1]))
    assert fingerprint(RAMP) != fingerprint(steps)
