"""Dense fronts and multigrid, against SciPy's sparse solver."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve
from threadpoolctl import threadpool_limits

import fracinv as fi
from fracinv import machine
from fracinv.discretization.base import system_of
from fracinv.linalg import multigrid, pencil
from fracinv.linalg.fronts import is_dissected
from fracinv.linalg.multifrontal import Multifrontal
from fracinv.linalg.multigrid import Multigrid, NoConvergence
from tests.support import distance, lshape


def graded():
    grid = fi.Mesh.rectangle(40, 37)
    return fi.Mesh(grid.points**2, grid.cells)


def two_pieces():
    grid = fi.Mesh.rectangle(20, 20)
    points = np.vstack([grid.points, 0.1 * grid.points + 2])
    return fi.Mesh(points, np.vstack([grid.cells, grid.cells + len(grid.points)]))


SPACES = {
    "shuffled": lambda: fi.GalerkinP1(lshape().refined()),
    "graded": lambda: fi.LumpedMassP1(graded()),
    "two pieces": lambda: fi.GalerkinP1(two_pieces(), boundary=fi.Neumann(0)),
    "solid": lambda: fi.GalerkinP1(fi.Mesh.box(12, 11, 10)),
    "one front": lambda: fi.GalerkinP1(fi.Mesh.rectangle(3, 4)),
    "rod": lambda: fi.GalerkinP1(fi.Mesh.interval(700)),
}
GRID = fi.Mesh.rectangle(24, 25)
SPACE = fi.LumpedMassP1(GRID)
PENCIL = system_of(SPACE).pencil
NOISE = np.random.default_rng(0).standard_normal((1, SPACE.n_dofs))
LOADS = PENCIL.restrict(NOISE)
SHIFT = 300.0


def problem(name, shift=300.0):
    matrices = system_of(SPACES[name]()).pencil
    matrix = matrices.shifted(shift)
    loads = matrices.weighted(np.random.default_rng(0).standard_normal((3, matrices.size)))
    return matrices, matrix, loads, spsolve(matrix.tocsc(), loads.T).T


@pytest.mark.parametrize("name", SPACES)
def test_fronts_solve_in_both_precisions(name):
    matrices, matrix, loads, exact = problem(name)
    assert is_dissected(matrices.order, matrix)
    assert distance(Multifrontal(matrix, matrices.order, single=False)(loads), exact) < 1e-12
    single = Multifrontal(matrix, matrices.order, single=True)
    assert single.error / 30 < distance(single(loads, 1e-4), exact) < 3 * single.error < 1e-5
    assert distance(single(loads, 1e-11), exact) < 1e-11


@pytest.mark.parametrize("size", [1e-100, 1e100])
def test_single_precision_takes_loads_in_any_unit(size):
    matrices, matrix, loads, exact = problem("graded")
    loads[1] = exact[1] = 0
    for solve in (
        Multifrontal(matrix, matrices.order, single=True),
        Multigrid(matrix, single=True),
    ):
        assert distance(solve(size * loads, 1e-6) / size, exact) < 1e-5


def test_fronts_refuse_an_indefinite_matrix():
    matrices = system_of(SPACES["solid"]()).pencil
    with pytest.raises(fi.FracinvError, match="not positive definite"):
        Multifrontal(matrices.shifted(-100.0), matrices.order, single=False)


def test_a_matrix_that_the_order_does_not_dissect_goes_to_a_library(monkeypatch):
    monkeypatch.setattr(pencil, "_IN_FRONTS", (0, 0, 0))
    matrices, _, loads, _ = problem("graded")
    ends = [0, matrices.size * 3 // 4]
    link = sp.csr_matrix(([1.0, -1, -1, 1], (np.repeat(ends, 2), ends * 2)), matrices.mass.shape)
    matrices.stiffness = matrices.stiffness + link
    assert not is_dissected(matrices.order, matrices.stiffness)
    exact = spsolve(matrices.shifted(300.0).tocsc(), loads.T).T
    assert distance(matrices.factors(300.0)(loads), exact) < 1e-10


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("name", SPACES)
def test_multigrid_reaches_the_accuracy_that_is_asked_for(name, single):
    _, matrix, loads, exact = problem(name)
    solve = Multigrid(matrix, single=single)
    assert distance(solve(loads, 1e-10), exact) < 3e-10
    if name != "one front":
        assert 1e-5 < distance(solve(loads, 1e-3), exact) < 3e-3


def test_multigrid_needs_its_coarse_levels(monkeypatch):
    """Without them, conjugate gradients would take about 250 iterations on this mesh."""
    monkeypatch.setattr(multigrid, "_MOST_ITERATIONS", 100)
    matrix = system_of(fi.GalerkinP1(fi.Mesh.rectangle(120, 120))).pencil.shifted(0.0)
    load = np.random.default_rng(0).standard_normal((1, matrix.shape[0]))
    assert distance(Multigrid(matrix, single=False)(load, 1e-4)[0], spsolve(matrix, load[0])) < 1e-3


def test_multigrid_leaves_the_global_random_numbers_alone():
    before = np.random.get_state()[1:3]  # noqa: NPY002
    Multigrid(problem("solid")[1], single=True)
    after = np.random.get_state()[1:3]  # noqa: NPY002
    assert before[1] == after[1]
    assert (before[0] == after[0]).all()


def test_a_failure_of_multigrid_is_refused_or_mended(monkeypatch):
    monkeypatch.setattr(multigrid, "_MOST_ITERATIONS", 2)
    monkeypatch.setattr(pencil, "_BY_MULTIGRID", 0)
    monkeypatch.setattr(pencil, "_ALWAYS_FACTORED", 0)
    matrices, _, loads, exact = problem("solid")
    with pytest.raises(NoConvergence, match='solver="direct"'):
        matrices.factors(300.0, solver="multigrid")(loads)
    stages = []
    with fi.report_progress(lambda stage, *_: stages.append(stage)):
        assert distance(matrices.factors(300.0)(loads), exact) < 1e-10
    assert stages == ["setting up multigrid", "factoring"]


def test_multigrid_is_chosen_where_the_factors_would_not_fit(monkeypatch):
    matrices = system_of(fi.LumpedMassP1(fi.Mesh.box(30, 30, 30))).pencil
    assert matrices.can_factor
    monkeypatch.setenv("FRACINV_MEMORY", "200MB")
    assert not matrices.can_factor
    assert matrices.count_below(100.0) is None


def test_a_rough_solve_is_exact_on_the_constants():
    matrices, _, loads, exact = problem("two pieces")
    rough = matrices.factors(300.0, solver="multigrid").roughly(loads, 1e-2)
    assert distance(rough, exact) > 1e-5
    null = matrices.null_modes
    assert distance(matrices.weighted(rough) @ null.T, matrices.weighted(exact) @ null.T) < 1e-10


def test_threads_keep_the_order_and_pass_errors_on(monkeypatch):
    monkeypatch.setattr(machine, "thread_count", lambda _: 3)
    assert machine.side_by_side(abs, range(0, -50, -1), 0) == list(range(50))
    for failing in range(6):
        with pytest.raises(ZeroDivisionError):
            machine.side_by_side(lambda k, failing=failing: 1 / (k - failing), range(6), 0)


def test_the_threads_are_those_that_blas_may_use():
    with threadpool_limits(1):
        assert machine.thread_count(10**6) == 1
    with threadpool_limits(2):
        assert machine.thread_count(10**6) == 2
        assert machine.thread_count(100) == 1


def test_a_negative_diagonal_is_refused():
    with pytest.raises(fi.FracinvError, match="not positive definite"):
        Multigrid(-PENCIL.stiffness, single=False)
    with pytest.raises(fi.FracinvError, match="not positive definite"):
        Multifrontal(-PENCIL.stiffness, PENCIL.order, single=False)


def test_multigrid_refuses_an_indefinite_matrix():
    matrix = sp.block_diag([[[1.0, 2.0], [2.0, 1.0]]] * 2, format="csr")
    with pytest.raises(NoConvergence):
        Multigrid(matrix, single=False)(np.array([[1.0, -1, 2, -2]]), 1e-6)


def test_an_accuracy_out_of_reach_is_refused():
    matrix = PENCIL.shifted(SHIFT)
    with pytest.raises(NoConvergence):
        Multigrid(matrix, single=True)(LOADS, 1e-20)
    fronts = Multifrontal(matrix, PENCIL.order, single=True)
    fronts.error = 0.5
    with pytest.raises(NoConvergence):
        fronts(LOADS, 1e-10)


def test_fronts_solve_a_wide_block_to_the_same_accuracy():
    matrix = PENCIL.shifted(SHIFT)
    loads = np.random.default_rng(0).standard_normal((70, PENCIL.size))
    found = Multifrontal(matrix, PENCIL.order, single=True)(loads, 1e-11)
    assert distance(found, spsolve(matrix.tocsc(), loads.T).T) < 1e-11
