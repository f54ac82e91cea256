"""Any memory, against high precision, closed forms, one term and the other solver."""

import cmath
import copy
import json
import pickle
from dataclasses import dataclass

import mpmath
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import fracinv as fi
from fracinv.forward import roots, tempered
from fracinv.forward.memory import as_memory
from fracinv.forward.piecewise import Piecewise
from tests.support import DATA, TIMES, bump, distance, heater, last_order, sine

pytestmark = pytest.mark.filterwarnings("error")

ROD = fi.GalerkinP1(fi.Mesh.interval(12))
REFERENCE = json.loads((DATA / "memory.json").read_text())
KINDS = {
    "multi": fi.MultiTerm,
    "tempered": lambda parameters: fi.Tempered(*parameters),
    "uniform": lambda bounds: fi.DistributedOrder(1, bounds),
}
BUILT_IN = [
    fi.MultiTerm({0.8: 1, 0.3: 2}),
    fi.MultiTerm({1.7: 1, 0.6: 3}),
    fi.MultiTerm({2: 0.05, 1: 1}),
    fi.Tempered(0.6, 2),
    fi.Tempered(1.4, 1.5),
    fi.DistributedOrder(),
    fi.DistributedOrder(np.exp, (0.5, 1.5)),
]
EIGENVALUES = np.append(0, np.geomspace(1e-6, 1e9, 1500))


@dataclass
class Own(fi.Memory):
    function: object

    def symbol(self, s):
        return self.function(s)


@dataclass
class OwnWithVelocity(Own):
    upper: object

    def velocity_symbol(self, s):
        return self.upper(s)


def all_three(memory, eigenvalues, times):
    """Return S, Q and T as (response, mode, time)."""
    arguments = np.array(eigenvalues, float, ndmin=1), np.array(times, float, ndmin=1)
    return np.array([*memory.initial_and_source(*arguments), memory.velocity(*arguments)])


@pytest.mark.parametrize("is_own", [False, True])
def test_the_reference_values(is_own):
    memories = {}
    for row in REFERENCE:
        key = str(row["parameters"])
        if key not in memories:
            memory = KINDS[row["kind"]](row["parameters"])
            own = OwnWithVelocity(memory.symbol, memory.velocity_symbol)
            memories[key] = own if is_own else memory
        found = all_three(memories[key], row["eigenvalue"], row["time"]).ravel()
        truth = [row["initial"], row["source"], row["velocity"]]
        assert found == pytest.approx(truth, rel=1e-10, abs=0), row


@pytest.mark.parametrize("alpha", [0.05, 0.5, 1.0, 1.02, 1.04, 1.3, 1.36, 1.7, 2.0])
def test_a_users_power_is_the_mittag_leffler_function(alpha):
    """So many eigenvalues take roots across the contour, past its nodes, and over the rim."""
    times = np.array([0, 1e-3, 0.13, 1, 2])
    own = Own(lambda s: s**alpha) if alpha > 1 else OwnWithVelocity(*[lambda s: s**alpha] * 2)
    found = all_three(own, EIGENVALUES, times)
    truth = all_three(as_memory(alpha), EIGENVALUES, times)
    amplitude = np.abs(truth) + 1e-2 / (1 + np.outer(EIGENVALUES, times**alpha)) + (alpha == 2)
    assert (np.abs(found - truth) / amplitude).max() < 1e-9


@pytest.mark.parametrize("inertia", [1e-3, 0.2, 30])
def test_the_telegraph_equation_has_its_closed_form(inertia):
    critical = 1 / (4 * inertia)
    eigenvalues = critical * np.array([1e-9, 0.5, 1 - 1e-9, 1 + 1e-12, 1.01, 1.02, 2, 50, 1e6])
    times = [0.01, 1.0]
    truth = np.empty((3, len(eigenvalues), 2))
    amplitude = np.empty_like(truth)
    with mpmath.workdps(60):
        for mode, time in np.ndindex(truth.shape[1:]):
            value = mpmath.mpf(eigenvalues[mode])
            root = mpmath.sqrt(1 - 4 * inertia * value)
            p, q = ((-1 + sign * root) / (2 * inertia) for sign in (1, -1))
            a, b = (mpmath.exp(pole * times[time]) for pole in (p, q))
            initial = (p * b - q * a) / (p - q)
            values = [initial, (1 - initial) / value, (a - b) / (p - q)]
            truth[:, mode, time] = [float(each.real) for each in values]
            amplitude[:, mode, time] = [
                float(abs(a)),
                0,
                float(abs(a) / (abs(p) + 1 / times[time])),
            ]
    amplitude += np.abs(truth)
    built_in = all_three(fi.MultiTerm({2: inertia, 1: 1}), eigenvalues, times)
    assert (np.abs(built_in - truth) <= 1e-10 * amplitude).all()
    own = all_three(Own(lambda s: inertia * s**2 + s), eigenvalues, times)
    assert (np.abs(own - truth) <= 1e-10 * amplitude + 1e-14).all()


@pytest.mark.parametrize("alpha", [0.1, 0.999, 1.01, 1.7])
def test_a_tempered_mode_keeps_its_digits_as_it_fades(alpha):
    rate = 30
    whole = int(np.ceil(alpha))
    eigenvalues = rate**alpha * np.array([1e-3, 0.3, 1.1, 2.5] + [1e6] * (alpha < 1))
    found = all_three(fi.Tempered(alpha, rate), eigenvalues, [0.2, 1])[:, :, 1]

    def inverse(power, eigenvalue):
        def transform(s):
            symbol = s**whole * (s + rate) ** (mpmath.mpf(alpha) - whole)
            return symbol / (s**power * (symbol + eigenvalue))

        return float(mpmath.invertlaplace(transform, 1, degree=120))

    for power, values in [(1, found[0]), (2, found[2])][:whole]:
        truth = [inverse(power, eigenvalue) for eigenvalue in eigenvalues]
        assert values == pytest.approx(truth, rel=1e-9, abs=0)


@pytest.mark.parametrize("memory", BUILT_IN, ids=repr)
def test_a_history_is_the_sum_of_its_steps(memory):
    edges = np.array([0, 0.3, 0.31, 2])
    heights = np.array([1.0, -4, 2])
    times = np.array([0.01, 0.305, 0.5, 2])
    history = Piecewise.of_lines(edges, heights[:, None], heights[:, None])
    found = memory.convolution(history, times)(EIGENVALUES)[:, :, 0]
    steps = [memory.initial_and_source(EIGENVALUES, (times - t).clip(0))[1] for t in edges[:-1]]
    truth = np.tensordot(np.diff(heights, prepend=0), steps, 1)
    assert (np.abs(found - truth) / np.abs(truth).max(axis=1, keepdims=True)).max() < 1e-9


@pytest.mark.parametrize("memory", [*BUILT_IN, Own(lambda s: s**1.2 * np.log(2 + s))])
def test_the_stepper_has_second_order_with_every_input(memory):
    boundary = {
        "left": fi.Dirichlet(1, profile=fi.Series([0, 0.5, 1], [1, 2, 0])),
        "right": fi.Neumann(2, profile=np.sin),
    }
    space = fi.GalerkinP1(fi.Mesh.interval(6), boundary=boundary, capacity=3)
    model = fi.ForwardModel(space, memory, source_profile=np.cos)
    fields = {"initial": bump, "source": heater, "forcing": lambda x, t: x[0] * t}
    fields["velocity"] = heater if model.alpha > 1 else 0
    truth = model.solve([0.75, 1], **fields)
    steppers = [fi.TimeStepper(space, memory, n, source_profile=np.cos) for n in (400, 800)]
    errors = [distance(stepper.solve([0.75, 1], **fields), truth) for stepper in steppers]
    assert last_order(errors) == pytest.approx(2, abs=0.1)


def test_the_telegraph_equation_is_an_ordinary_system():
    space = fi.LumpedMassP1(fi.Mesh.interval(6))
    free = space.free_dofs
    operator = (space.stiffness.toarray() / space.mass.diagonal()[:, None])[np.ix_(free, free)]
    start, speed, heat = np.random.default_rng(0).standard_normal((3, 7))

    def slopes(t, state):
        u, v = state.reshape(2, -1)
        return np.append(v, (np.cos(t) * heat[free] - 2 * v - operator @ u) / 0.3)

    first = np.append(start[free], speed[free])
    truth = solve_ivp(slopes, (0, 1), first, "DOP853", rtol=1e-12, atol=1e-13).y[:5, -1]
    model = fi.ForwardModel(space, fi.MultiTerm({2: 0.3, 1: 2}), source_profile=np.cos)
    assert distance(model.solve(1, start, heat, speed)[free], truth) < 1e-9


@pytest.mark.parametrize("memory", BUILT_IN, ids=repr)
def test_every_basis_agrees(memory):
    space = fi.LumpedMassP1(fi.Mesh.rectangle(14, 14))
    bases = [kind(space) for kind in (fi.EigenBasis, fi.SineBasis, fi.KrylovBasis)]
    dense, sine, krylov = (
        fi.ForwardModel(space, memory, basis).solve(TIMES, bump, heater) for basis in bases
    )
    assert distance(sine, dense) < 1e-11
    assert distance(krylov, dense) < 1e-5


@pytest.mark.parametrize("unit", [1e-9, 3e7])
def test_the_unit_of_time_does_not_matter(unit):
    pairs = [
        (BUILT_IN[1], fi.MultiTerm({1.7: unit**1.7, 0.6: 3 * unit**0.6})),
        (BUILT_IN[6], fi.DistributedOrder(lambda a: np.exp(a) * unit**a, (0.5, 1.5))),
    ]
    for plain, scaled in pairs:
        truth = fi.ForwardModel(ROD, plain, source_profile=np.cos).solve(TIMES, bump, heater, 1)
        model = fi.ForwardModel(ROD, scaled, source_profile=lambda t: np.cos(t / unit))
        assert distance(model.solve(unit * np.array(TIMES), bump, heater, 1 / unit), truth) < 1e-10


@pytest.mark.parametrize("alpha", [0.7, 1.0, 1.6])
def test_one_term_keeps_its_digits(alpha):
    def solved(memory, space=ROD, source=heater):
        return fi.ForwardModel(space, memory, source_profile=np.cos).solve(TIMES, bump, source)

    for memory in (fi.MultiTerm({alpha: 1, 0.2: 0}), fi.Tempered(alpha, 0)):
        assert np.array_equal(solved(memory), solved(alpha))
    heavy = fi.GalerkinP1(ROD.mesh, capacity=3)
    assert distance(solved(fi.MultiTerm([(alpha, 1), (alpha, 2)])), solved(alpha, heavy)) < 1e-10


@pytest.mark.parametrize(
    ("weight", "breaks", "order"),
    [
        (lambda a: 1.0 if 0.3 < a < 0.7001 else 0.0, [0.3, 0.7001], 0.7001),
        (lambda a: np.exp(-(((a - 0.6) / 0.004) ** 2)), [0.57, 0.63], None),
        (lambda a: np.sqrt(a) * abs(a - 1.1), [1.1], 1.5),
        (lambda a: a**-0.5, [], 1.5),
    ],
)
def test_a_rough_weight_is_integrated(weight, breaks, order):
    memory = fi.DistributedOrder(weight, (0, 1.5))
    for s in (1e-9, 0.5, 1e12):
        truth = quad(lambda a, s=s: weight(a) * s**a, 0, 1.5, points=breaks, epsabs=0, epsrel=1e-12)
        assert memory.symbol(s) == pytest.approx(truth[0], rel=1e-10, abs=0)
    assert order is None or memory.leading_order == pytest.approx(order)


def test_a_weight_that_cannot_be_integrated_draws_a_warning():
    with pytest.warns(fi.FracinvWarning, match="too rough or singular near the order 1,"):
        fi.DistributedOrder(lambda a: (1 - a) ** -0.9)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: fi.MultiTerm({0.5: -1}), "order 0.5 is negative"),
        (lambda: fi.MultiTerm({0: 1, 1: 1}), "0 < alpha <= 2"),
        (lambda: fi.MultiTerm({2.1: 1}), "0 < alpha <= 2"),
        (lambda: fi.MultiTerm({0.5: 0}), "are zero"),
        (lambda: fi.MultiTerm({0.5: np.nan}), "NaN"),
        (lambda: fi.MultiTerm({}), "takes orders with"),
        (lambda: fi.MultiTerm([0.5, 0.3]), "takes orders with"),
        (lambda: fi.Tempered(0.5, -1), "rate must be zero or positive"),
        (lambda: fi.Tempered(2.5, 1), "0 < alpha <= 2"),
        (lambda: fi.DistributedOrder(-1), "weight must be positive"),
        (lambda: fi.DistributedOrder(lambda a: a - 0.1), "negative at the order"),
        (lambda: fi.DistributedOrder(lambda a: 0), "zero at every order"),
        (lambda: fi.DistributedOrder(lambda a: [1, 2]), "one number for each order"),
        (lambda: fi.DistributedOrder(1, (-0.1, 1)), "0 <= low < high <= 2"),
        (lambda: fi.DistributedOrder(1, (1, 1)), "0 <= low < high <= 2"),
        (lambda: fi.ForwardModel(ROD, fi.MultiTerm), "is the class MultiTerm"),
        (lambda: fi.ForwardModel(ROD, {0.8: 1, 0.3: 2}), r"MultiTerm\({0.8"),
        (lambda: fi.ForwardModel(ROD, BUILT_IN[0]).solve(1, velocity=1), "no initial velocity"),
        (lambda: type("Mine", (fi.Tempered,), {"symbol": abs}), "derive it from Memory"),
    ],
)
def test_bad_memories_are_refused(make, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        make()


@pytest.mark.parametrize(
    ("symbol", "cause"),
    [
        (lambda s: s**2.5, r"grows like s\^2.5"),
        (lambda s: s / (1 + s), r"grows like s\^0"),
        (lambda s: -s, "not positive"),
        (lambda s: None, "one number for each complex s"),
        (lambda s: "s", "one number for each complex s"),
        (lambda s: s**2 - 0.5 * s, "negative imaginary part"),
        (lambda s: np.abs(s) ** 0.5, "cannot be established"),
        (lambda s: (s**2) ** 0.4, "cannot be established"),
        (lambda s: s + s * np.exp(-s), "not finite"),
        (lambda s: s**0.5 + s / (s**2 + 20 * s + 400), "cannot be established"),
        (lambda s: s**2 + s**2 * 400 / (s**2 + s + 400), "cannot be established"),
    ],
)
def test_a_symbol_that_cannot_be_inverted_is_refused(symbol, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        fi.ForwardModel(ROD, Own(symbol)).solve(TIMES, bump)


def test_a_symbol_that_loses_digits_draws_a_warning():
    model = fi.ForwardModel(ROD, Own(lambda s: (s + 1e8) ** 0.6 - 1e8**0.6))
    with pytest.warns(fi.FracinvWarning, match="loses digits"):
        found = model.solve(1, source=heater)
    truth = fi.ForwardModel(ROD, fi.MultiTerm({1: 0.6 * 1e8**-0.4})).solve(1, source=heater)
    assert distance(found, truth) < 1e-7


def test_the_stepper_needs_the_right_half_plane_only():
    resonant = Own(lambda s: s**0.5 + s / (s**2 + 20 * s + 400))
    space = fi.LumpedMassP1(fi.Mesh.interval(2))
    truth = mpmath.invertlaplace(lambda s: 1 / (s * (resonant.symbol(s) + 8)), 0.3)
    found = fi.TimeStepper(space, resonant, 400).solve(0.3, source=np.ones(3))
    assert found[1] == pytest.approx(float(truth), rel=1e-5)
    with pytest.raises(fi.FracinvError, match="not analytic in the right half plane"):
        fi.TimeStepper(space, Own(lambda s: np.abs(s) ** 0.5), 50).solve(1, 1)


def test_a_velocity_is_refused_where_the_symbol_does_not_determine_it():
    def mixed(s):
        return s**1.7 + 3 * s**0.6

    truth = fi.ForwardModel(ROD, BUILT_IN[1])
    model = fi.ForwardModel(ROD, Own(mixed))
    assert distance(model.solve(TIMES, bump), truth.solve(TIMES, bump)) < 1e-12
    for solver in (model, fi.TimeStepper(ROD, Own(mixed), 10)):
        with pytest.raises(fi.FracinvError, match="define velocity_symbol"):
            solver.solve(1, velocity=bump)
    with pytest.raises(fi.FracinvError, match="velocity_symbol cannot be established"):
        fi.ForwardModel(ROD, OwnWithVelocity(mixed, np.abs)).solve(1, velocity=bump)


def test_a_users_class_may_be_written_in_any_way():
    class Scalar(fi.Memory):
        def __init__(self, order):
            self.order = order

        def symbol(self, s):
            return s + cmath.exp(self.order * cmath.log(s))

    def error(memory):
        truth = fi.ForwardModel(ROD, fi.MultiTerm({1: 1, memory.order: 1})).solve(1, bump)
        return distance(fi.ForwardModel(ROD, memory).solve(1, bump), truth)

    memory = Scalar(0.5)
    assert repr(memory) == "Scalar(order=0.5)"
    assert memory.leading_order == 1
    assert error(memory) < 1e-12
    other = copy.copy(memory)
    other.order = 0.7
    assert error(other) < 1e-12
    memory.order = 0.3
    assert error(memory) < 1e-12


@pytest.mark.parametrize("memory", BUILT_IN, ids=repr)
def test_a_used_model_pickles(memory):
    model = fi.ForwardModel(ROD, memory)
    values = model.solve(TIMES, bump)
    assert np.array_equal(pickle.loads(pickle.dumps(model)).solve(TIMES, bump), values)


@pytest.mark.parametrize(
    "symbol",
    [
        lambda s: 0.1 * s**2 + s + 3 * s / (1 + 5 * s),
        lambda s: s**1.5 + s * (s + 1) ** -0.5,
        lambda s: s**1.1 + s,
        lambda s: 100 * s**1.05 + s,
    ],
)
def test_lower_orders_never_take_a_velocity_in_silence(symbol):
    with pytest.raises(fi.FracinvError, match="define velocity_symbol"):
        fi.ForwardModel(ROD, Own(symbol)).solve(1, velocity=bump)


@pytest.mark.parametrize(
    "terms", [{1.5: 1, 1: 2}, {2: 0.05, 1: 1}, {1.8: 1e-3, 1: 1e3}, {1.25: 1, 1.2: 1}]
)
def test_a_velocity_needs_no_help_where_the_symbol_decides(terms):
    built_in = fi.MultiTerm(terms)
    found, truth = (
        fi.ForwardModel(ROD, memory).solve(TIMES, velocity=bump)
        for memory in (Own(built_in.symbol), built_in)
    )
    assert distance(found, truth) < 1e-8


def test_a_weight_keeps_a_step_a_thousandth_wide_wherever_it_lies():
    for low in np.linspace(0.5, 0.53, 20):
        memory = fi.DistributedOrder(lambda a, low=low: 1 + 1e3 * ((a > low) & (a < low + 1e-3)))
        assert memory.symbol(np.array([1 + 0j])) == pytest.approx(2, rel=1e-9)


def test_a_faint_negative_friction_is_refused():
    """Its roots have the real part 5e-4, and so lie between all points that are sampled."""
    with pytest.raises(fi.FracinvError, match="the mode of the eigenvalue .* grows without bound"):
        fi.ForwardModel(ROD, Own(lambda s: s**2 - 1e-3 * s)).solve(1, bump)


def test_the_stepper_refuses_a_negative_friction():
    with pytest.raises(fi.FracinvError, match="negative imaginary part"):
        fi.TimeStepper(ROD, Own(lambda s: s**2 - 30 * s), 20).solve(1, bump)


def test_a_negative_term_beside_the_order_two_is_not_taken_for_a_higher_order():
    with pytest.raises(fi.FracinvError, match="look for a negative weight"):
        fi.ForwardModel(ROD, Own(lambda s: s**2 - s**1.9)).solve(1, bump)


@pytest.mark.parametrize(
    ("module", "limit", "memory"),
    [
        (roots, "_MOST_STEPS", fi.MultiTerm({1.7: 1, 0.6: 3})),
        (tempered, "_NEWTON_STEPS", fi.Tempered(0.6, 30)),
    ],
)
def test_roots_that_have_not_converged_are_refused(monkeypatch, module, limit, memory):
    monkeypatch.setattr(module, limit, 1)
    with pytest.raises(fi.FracinvError, match="cannot be established"):
        fi.ForwardModel(ROD, memory).solve(1, bump)


def test_a_kept_contour_repeats_its_warning():
    memory = Own(lambda s: (s + 1e8) ** 0.6 - 1e8**0.6)
    for _ in range(2):
        with pytest.warns(fi.FracinvWarning, match="loses digits"):
            fi.ForwardModel(ROD, memory).solve(1, source=heater)


def test_a_cache_tells_velocity_symbols_apart(tmp_path):
    @dataclass
    class Shared(fi.Memory):
        share: float

        def symbol(self, s):
            return s**1.5 + s**0.5

        def velocity_symbol(self, s):
            return s**1.5 + self.share * s**0.5

    meshes = [fi.Mesh.interval(n) for n in (16, 32)]
    for share, cases in ((0, 2), (0, 2), (1, 4)):
        fi.forward_study(fi.GalerkinP1, meshes, Shared(share), 0.2, velocity=sine, cache=tmp_path)
        assert len(list(tmp_path.iterdir())) == cases


@pytest.mark.parametrize("symbol", [lambda s: s**0.5 - 20, lambda s: s**0.5 * (1 + 0.3j)])
def test_the_stepper_refuses_a_symbol_that_is_not_positive(symbol):
    memory = type("Own", (fi.Memory,), {"symbol": staticmethod(symbol)})
    space = fi.GalerkinP1(fi.Mesh.interval(4))
    with pytest.raises(fi.FracinvError, match="grow without bound"):
        fi.TimeStepper(space, memory(), 20).solve(1, initial=1)
