import pickle
from functools import cache

import numpy as np
import pytest
import scipy.linalg
from scipy.optimize import minimize_scalar
from scipy.stats import chi2

import fracinv as fi
from tests.inverse.problems import by_sines, noisy
from tests.support import TIMES, Dense, bump, distance, finer_data, heater, sine

BASES = [fi.EigenBasis, fi.SineBasis, fi.KrylovBasis]
BOTH = ("initial", "source")
SQUARE = fi.LumpedMassP1(fi.Mesh.rectangle(15, 12))
LINE = fi.GalerkinP1(fi.Mesh.interval(100))
BACKWARD = fi.ForwardModel(LINE, 0.6)


def hill(x):
    return bump(x) * sine(x)


def steeper(singular, mu):
    return singular**4 / (singular**4 + mu**2)


class Reference:
    """Each method by its own equations, in coordinates where the mass matrix is the identity."""

    def __init__(self, space, alpha, data, unknowns, *, weighted=False):
        dense = Dense(space, alpha, data.times)
        self.size = size = len(dense.free)
        self.free = dense.free
        self.root = scipy.linalg.cholesky(dense.mass)
        self.inverse = np.linalg.inv(self.root)
        columns = np.concatenate([BOTH.index(name) * size + np.arange(size) for name in unknowns])
        weights = data.noise**-1 if weighted else np.ones(len(data.times))
        rows = np.kron(np.diag(weights / np.sqrt(np.mean(weights**2))), self.root)
        self.matrix = rows @ dense.matrix[:, columns] @ np.kron(np.eye(len(unknowns)), self.inverse)
        self.values = rows @ dense.stacked(data.values)
        self.noise = rows * data.noise.repeat(size)
        self.unit = np.eye(len(columns))
        operator = self.root @ dense.function(dense.eigenvalues) @ self.inverse
        self.operator = np.kron(np.eye(len(unknowns)), operator)

    def tikhonov_inverse(self, mu):
        return np.linalg.solve(self.matrix.T @ self.matrix + mu * self.unit, self.matrix.T)

    def solution(self, method, mu, step=None):
        normal = self.matrix.T @ self.matrix
        back = self.matrix.T @ self.values
        if method == "tikhonov":
            return self.tikhonov_inverse(mu) @ self.values
        if method == "truncation":
            return scipy.linalg.pinv(self.matrix, atol=mu**0.5, rtol=0) @ self.values
        if method == "landweber":
            x = np.zeros(len(back))
            for _ in range(round(1 / mu)):
                x += step * (back - normal @ x)
            return x
        if method is steeper:
            return np.linalg.solve(normal @ normal + mu**2 * self.unit, normal @ back)
        turn, positive = scipy.linalg.polar(self.matrix)
        shift = self.unit if method == "qbv" else self.operator
        return np.linalg.solve(positive + mu * shift, turn.T @ self.values)

    def of(self, result):
        return np.concatenate([self.root @ getattr(result, n)[self.free] for n in result.unknowns])

    def misfit(self, x):
        return np.linalg.norm(self.matrix @ x - self.values)


@cache
def square_case(alpha, times, unknowns):
    fields = {name: {"initial": hill, "source": heater}[name] for name in unknowns}
    values = fi.ForwardModel(SQUARE, alpha).solve(times, **fields)
    data = fi.Snapshots(times, values).with_noise(1e-2, seed=0)
    return data, Reference(SQUARE, alpha, data, unknowns)


@cache
def backward_data(level=1e-3):
    clean = finer_data(fi.GalerkinP1, LINE.mesh, 0.6, [0.3], hill, 0)
    return clean.with_noise(level, seed=3)


def backward(*arguments, data=None, model=BACKWARD, **options):
    solver = fi.FilterSolver(model, *arguments, **options)
    return solver.solve(backward_data() if data is None else data, known={"source": 0})


@pytest.mark.parametrize(
    ("method", "mu"),
    [
        ("tikhonov", 1e-5),
        ("truncation", 1e-5),
        ("landweber", 1e-3),
        ("qbv", 1e-3),
        ("modified-qbv", 1e-5),
        (steeper, 1e-5),
    ],
)
@pytest.mark.parametrize(
    "case",
    [(1.5, (0.3,), ("initial",)), (0.7, (0.5,), ("source",)), (1.3, (0.05, 0.2, 0.6), BOTH[::-1])],
)
def test_each_filter_agrees_with_a_dense_solve_on_each_basis(method, mu, case):
    data, reference = square_case(*case)
    truth = None
    for kind in BASES:
        model = fi.ForwardModel(SQUARE, case[0], kind(SQUARE))
        result = fi.FilterSolver(model, method, mu, case[2]).solve(data)
        truth = reference.solution(method, mu, result.step) if truth is None else truth
        assert distance(reference.of(result), truth) < 1e-6
        assert result.misfit == pytest.approx(reference.misfit(truth), rel=1e-5)
        assert result.norm == pytest.approx(np.linalg.norm(truth), rel=1e-5)
        predicted = result.predict(data.times)[:, reference.free]
        residual = distance(predicted, data.values[:, reference.free])
        assert result.residual == pytest.approx(residual, rel=1e-3)


def test_the_quasi_boundary_value_is_met():
    data = backward_data()
    result = backward("qbv", 1e-3)
    reached = result.predict(0.3) + 1e-3 * result.initial
    assert distance(reached[LINE.free_dofs], data.values[0, LINE.free_dofs]) < 1e-9


@pytest.mark.parametrize("kind", [fi.EigenBasis, fi.KrylovBasis])
def test_many_snapshots_and_known_fields(kind):
    space = fi.GalerkinP1(fi.Mesh.interval(12))
    model = fi.ForwardModel(space, 0.8, kind(space))
    times = np.linspace(0.1, 1, 40)
    data = fi.Snapshots(times, model.solve(times, hill, heater)).with_noise(1e-2, seed=0)
    rest = fi.Snapshots(times, data.values - model.solve(times, source=heater), data.noise)
    reference = Reference(space, 0.8, rest, ("initial",), weighted=True)
    result = fi.FilterSolver(model, tau=1.2).solve(data, known={"source": heater})
    truth = reference.solution("tikhonov", result.mu)
    assert distance(reference.of(result), truth) < 1e-6
    assert reference.misfit(truth) == pytest.approx(1.2 * np.linalg.norm(reference.noise))


@pytest.mark.parametrize("kind", [fi.SineBasis, fi.KrylovBasis])
def test_the_rules_find_what_dense_matrices_give(kind):
    space = fi.GalerkinP1(fi.Mesh.interval(60))
    data = finer_data(fi.GalerkinP1, space.mesh, 0.7, (0.02, 0.3), hill, 0).with_noise(1e-2, seed=0)
    reference = Reference(space, 0.7, data, ("initial",), weighted=True)
    model = fi.ForwardModel(space, 0.7, kind(space))

    def found(rule, **options):
        return fi.FilterSolver(model, "tikhonov", rule, "initial", **options).solve(data).mu

    def point(exponent):
        x = reference.solution("tikhonov", 10**exponent)
        return np.log([reference.misfit(x), np.linalg.norm(x)])

    def score(exponent):
        hat = reference.matrix @ reference.tikhonov_inverse(10**exponent)
        left = np.trace(reference.noise.T @ (reference.noise - hat @ reference.noise))
        return point(exponent)[0] - np.log(left)

    def bend(exponent):
        before, here, after = (point(exponent + step) for step in (-0.01, 0, 0.01))
        slope, second = (after - before) / 2, after - 2 * here + before
        return (slope[1] * second[0] - slope[0] * second[1]) / np.linalg.norm(slope) ** 3

    misfit = np.exp(point(np.log10(found("discrepancy", tau=1.1)))[0])
    assert misfit == pytest.approx(1.1 * np.linalg.norm(reference.noise), rel=1e-6)
    for rule, cost in (("gcv", score), ("lcurve", bend)):
        best = minimize_scalar(cost, bounds=(-7, -3), options={"xatol": 0.01}).x
        assert np.log10(found(rule)) == pytest.approx(best, abs=0.1), rule


@pytest.mark.parametrize("method", ["tikhonov", "truncation", "landweber", "qbv", "modified-qbv"])
def test_the_discrepancy_principle_is_the_same_on_each_basis(method):
    first, second = (
        backward(method, model=fi.ForwardModel(LINE, 0.6, kind(LINE))) for kind in BASES[1:]
    )
    assert distance(second.initial, first.initial) < 1e-5
    assert 1e-3 < LINE.error(first.initial, hill, relative=True) < 0.1


@pytest.mark.parametrize("rule", ["discrepancy", "gcv", "lcurve"])
def test_units_and_an_offset_change_nothing(rule):
    def solved(length, time, capacity, size, offset):
        mesh = fi.Mesh.interval(80)
        mesh = fi.Mesh(length * mesh.points**1.3, mesh.cells)
        diffusivity = capacity * length**2 / time**1.4
        space = fi.GalerkinP1(
            mesh, capacity=capacity, diffusivity=diffusivity, boundary=fi.Dirichlet(offset)
        )
        model = fi.ForwardModel(space, 1.4)
        unit = size * capacity / time**1.4
        x = space.dof_points.T / length
        times = time * np.array([0.05, 0.6])
        values = model.solve(times, offset + size * hill(x), unit * heater(x))
        values += 2e-3 * size * np.random.default_rng(0).standard_normal(values.shape)
        data = fi.Snapshots(times, values, 2e-3 * size)
        result = fi.FilterSolver(model, parameter=rule).solve(data)
        return [(result.initial - offset) / size, result.source / unit]

    in_si = solved(0.01, 1e5, 2e6, 30, 293)
    assert distance(in_si, solved(1, 1, 1, 1, 0)) < (1e-6 if rule == "discrepancy" else 3e-3)


@pytest.mark.parametrize("kind", [fi.SineBasis, fi.KrylovBasis])
def test_another_memory(kind):
    memory = fi.MultiTerm({1.4: 1, 0.5: 2})
    space = fi.GalerkinP1(fi.Mesh.interval(40))
    values = fi.TimeStepper(space, memory, 400).solve(0.1, hill)
    data = fi.Snapshots(0.1, values).with_noise(1e-3, seed=0)
    result = backward(data=data, model=fi.ForwardModel(space, memory, kind(space)))
    assert 1e-3 < space.error(result.initial, hill, relative=True) < 0.05


def test_the_initial_value_with_the_velocity():
    data = finer_data(fi.GalerkinP1, LINE.mesh, 1.6, (0.05, 0.2), hill, 0, velocity=sine)
    solver = fi.FilterSolver(fi.ForwardModel(LINE, 1.6), unknowns=("initial", "velocity"))
    result = solver.solve(data.with_noise(1e-3, seed=0))
    assert 1e-4 < LINE.error(result.initial, hill, relative=True) < 0.04
    assert 1e-4 < LINE.error(result.velocity, sine, relative=True) < 0.1


def test_merged_terms_give_the_misfit_of_all():
    space = fi.LumpedMassP1(fi.Mesh.rectangle(150, 150))
    model = fi.ForwardModel(space, 1.4)
    data = fi.Snapshots(0.3, model.solve(0.3, space.interpolate(hill))).with_noise(1e-2, seed=0)
    result = backward(data=data, model=model, tau=1.05)
    rest = (result.predict(0.3) - data.values[0])[space.free_dofs]
    assert np.linalg.norm(rest) / len(rest) ** 0.5 == pytest.approx(1.05 * data.noise[0], rel=1e-4)


def test_a_truncated_basis_counts_what_it_drops():
    model = fi.ForwardModel(LINE, 0.6, fi.EigenBasis(LINE, 30))
    assert backward(model=model).mu == pytest.approx(backward().mu, rel=0.1)


@pytest.mark.parametrize("method", ["tikhonov", "landweber", "modified-qbv"])
def test_the_discrepancy_principle_follows_very_precise_data(method):
    model = fi.ForwardModel(fi.GalerkinP1(fi.Mesh.interval(6)), 0.6)
    field = model.space.interpolate(hill)
    data = fi.Snapshots(0.3, model.solve(0.3, field)).with_noise(1e-9, seed=0)
    result = backward(method, data=data, model=model)
    assert 1e-11 < distance(result.initial, field) < 1e-7


NOISE = fi.Snapshots(0.3, np.random.default_rng(1).standard_normal(101), 1.0)


@pytest.mark.parametrize(
    ("rule", "data", "cause"),
    [
        ("discrepancy", NOISE, "cannot be told from the stated noise"),
        ("gcv", NOISE, "least at the largest mu"),
        ("gcv", backward_data(0), "falls to the smallest mu"),
        ("lcurve", backward_data(0), "no corner"),
        ("gcv", fi.Snapshots(0.3, np.zeros(101)), ""),
        ("lcurve", fi.Snapshots(0.3, np.zeros(101)), "no corner"),
        (
            "discrepancy",
            fi.Snapshots([0.3, 0.4], backward_data().values * [[1], [2]], 1e-5),
            "no mu brings the misfit below",
        ),
    ],
)
def test_a_rule_without_an_answer_says_so(rule, data, cause):
    with pytest.warns(fi.FracinvWarning, match=f"found no answer: .*{cause}"):
        result = backward("tikhonov", rule, data=data)
    assert not result.converged
    assert np.isfinite(result.initial).all()


def test_a_poor_choice_is_doubted():
    data = backward_data(1e-2)
    with pytest.warns(fi.FracinvWarning, match="norm is noise; the noise may be understated"):
        backward(data=fi.Snapshots(0.3, data.values, data.noise / 2))
    with pytest.warns(fi.FracinvWarning, match="norm is noise; take the discrepancy"):
        backward("qbv", "gcv", data=data)
    with pytest.warns(fi.FracinvWarning, match="times the stated noise; take a smaller mu"):
        backward("tikhonov", "gcv", data=fi.Snapshots(0.3, data.values, data.noise / 10))


def test_the_result_prints_pickles_and_plots(tmp_path):
    result = pickle.loads(pickle.dumps(backward("landweber")))
    assert f"Landweber, {result.iterations:,} steps of 1\n" in str(result)
    assert (np.diff(result.lcurve["misfit"]) >= 0).all()
    assert (np.diff(result.lcurve["norm"]) <= 0).all()
    marker = result.plot_lcurve(tmp_path / "l.png").axes[0].lines[1]
    assert marker.get_xydata().tolist() == [[result.misfit, result.norm]]


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        (("ridge",), {}, "'tikhonov'"),
        (("tikhonov", "auto"), {}, "'lcurve'"),
        (("tikhonov", 0), {}, "positive"),
        ((), {"tau": 0.5}, "at least 1"),
        (("tikhonov", "gcv"), {"tau": 2}, "belongs to"),
        ((), {"scales": {"velocity": 1}}, "scales must map"),
        ((), {"data": fi.Snapshots(0.3, LINE.interpolate(hill))}, "size of the noise"),
        (
            (),
            {
                "model": fi.ForwardModel(LINE, 1),
                "data": fi.Snapshots(99, LINE.interpolate(hill), 1),
            },
            "trace",
        ),
        ((lambda s: s,), {}, "filter failed"),
        ((lambda s, mu: 0.5, 1), {}, "shape"),
        ((lambda s, mu: np.log(s - mu), 1), {}, "NaN"),
        ((lambda s, mu: s / s.max() > mu, 0.1), {}, "depends on the others"),
        ((lambda s, mu: s > 1 / mu,), {}, "fall as mu grows"),
        ((lambda s, mu: s > 0.1,), {}, "fall as mu grows"),
    ],
)
def test_bad_input_is_refused(arguments, options, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        backward(*arguments, **options)


@pytest.mark.parametrize("kind", [fi.FilterSolver, fi.AlternatingQBVSolver])
def test_problems_that_couple_the_modes_are_sent_to_the_bayesian_solver(kind):
    snapshots = fi.Snapshots(TIMES, np.ones((2, 101)))
    for data in (fi.SensorData(TIMES, [0.5], [[1], [2]]), [snapshots, snapshots]):
        with pytest.raises(fi.FracinvError, match="each mode alone.*use BayesianSolver"):
            kind(BACKWARD).solve(data)
    with pytest.raises(fi.FracinvError, match="an unknown profile; use BayesianSolver"):
        fi.FilterSolver(BACKWARD, unknowns="source_profile").solve(snapshots, {"source": 1})


@pytest.mark.parametrize("kind", [fi.SineBasis, fi.KrylovBasis])
def test_the_alternating_solver_takes_a_known_velocity(kind):
    model = fi.ForwardModel(LINE, 1.5, kind(LINE))
    times = (0.9, 3.0)
    still = fi.Snapshots(times, model.solve(times, hill, heater))
    moving = fi.Snapshots(times, model.solve(times, hill, heater, sine))
    truth = Dense(LINE, 1.5, times).regularised(still.values, [-1e-3, 1e-3])
    solver = fi.AlternatingQBVSolver(model, 1e-3)
    result = solver.solve(moving, known={"velocity": sine})
    assert distance(np.array([result.initial, result.source])[:, LINE.free_dofs], truth) < 1e-5
    assert result.velocity == pytest.approx(LINE.project(sine))
    sweep = next(solver.iterate(moving, known={"velocity": sine}))
    assert distance(sweep[0], next(solver.iterate(still))[0]) < 1e-5
    with pytest.raises(fi.FracinvError, match="only 'velocity'"):
        solver.solve(moving, known={"source": 0})


LUMPED = fi.LumpedMassP1(fi.Mesh.interval(100))
ON_LUMPED = fi.ForwardModel(LUMPED, 0.6)
NOISY = fi.Snapshots(0.3, ON_LUMPED.solve(0.3, bump)).with_noise(1e-3, seed=0)


def test_a_krylov_space_that_is_too_small_is_announced():
    model = fi.ForwardModel(LUMPED, 0.6, fi.KrylovBasis(LUMPED, max_vectors=20))
    with pytest.warns(fi.FracinvWarning, match="Krylov basis did not converge"):
        result = fi.FilterSolver(model, "truncation", 1e-8, "initial").solve(NOISY)
    assert not result.converged


def test_the_default_tau_is_what_chance_exceeds_once_in_a_hundred_times():
    result = fi.FilterSolver(ON_LUMPED, unknowns="initial").solve(NOISY)
    count = len(LUMPED.free_dofs)
    chance = chi2.sf(count * (result.misfit / result.delta) ** 2, count)
    assert 0.005 < chance < 0.02


def test_missing_values_are_sent_to_the_bayesian_solver():
    values = np.where(np.arange(LUMPED.n_dofs) == 50, np.nan, NOISY.values)
    solver = fi.FilterSolver(ON_LUMPED, parameter=1e-4, unknowns="initial")
    with pytest.raises(fi.FracinvError, match="missing values; use BayesianSolver"):
        solver.solve(fi.Snapshots(0.3, values))


def test_a_filter_without_mu_has_no_lcurve():
    result = fi.FilterSolver(ON_LUMPED, lambda singular, _: singular > 0.01, 1, "initial").solve(
        NOISY
    )
    with pytest.raises(fi.FracinvError, match="no L-curve"):
        result.plot_lcurve()


def test_a_rule_is_not_spoilt_by_a_snapshot_that_is_stated_to_be_poor():
    times = np.array([0.1, 0.3, 0.6])
    noise = np.array([1e-3, 1e-3, 0.1])
    values = noisy(by_sines(times, LINE.dof_points[:, 0], source=heater), noise[:, None])
    solve = fi.FilterSolver(fi.ForwardModel(LINE, 1), unknowns="source").solve
    good, both = (solve(fi.Snapshots(times[:n], values[:n], noise[:n])) for n in (2, 3))
    errors = [LINE.error(result.source, heater, relative=True) for result in (good, both)]
    assert errors[1] == pytest.approx(errors[0], rel=0.3)
