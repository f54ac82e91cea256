"""The safeguards of the solvers for large meshes, brought into play on small ones."""

import pickle
import threading
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import fracinv as fi
from fracinv import machine
from fracinv.discretization.base import system_of
from fracinv.errors import collected_warnings
from fracinv.linalg import factors, multigrid, pencil
from fracinv.linalg.multifrontal import Multifrontal
from fracinv.linalg.multigrid import Multigrid, NoConvergence
from fracinv.linalg.resolvents import Resolvents
from fracinv.spectral.krylov import basis as krylov
from fracinv.spectral.krylov import variance
from fracinv.spectral.krylov.poles import KeptPoles
from tests.support import distance

GRID = fi.Mesh.rectangle(24, 25)
SPACE = fi.LumpedMassP1(GRID)
PENCIL = system_of(SPACE).pencil
NOISE = np.random.default_rng(0).standard_normal((1, SPACE.n_dofs))
LOADS = PENCIL.restrict(NOISE)
SHIFT = 300.0
POLES = np.array([1000, 1500, 2200, 3000, 3600]) * (1 + 0.002j)


@pytest.fixture
def as_if_large(monkeypatch):
    """Take dense fronts and single precision on any mesh."""
    monkeypatch.setattr(pencil, "_IN_FRONTS", (0, 0, 0))
    monkeypatch.setattr(factors, "LONG", 0)
    monkeypatch.setattr(krylov, "LONG", 0)


def smoothing(eigenvalues):
    return (1 + eigenvalues[:, None, None] / SHIFT) ** -2


def resonant(eigenvalues):
    return (POLES.imag / (eigenvalues[:, None] - POLES)).real.sum(axis=1)[:, None, None]


def exactly(transfer):
    return fi.SineBasis(SPACE).expand(NOISE, SHIFT).resolve(transfer).fields()


def with_stages(work, *arguments):
    stages = []
    with fi.report_progress(lambda stage, *_: stages.append(stage)):
        return work(*arguments), stages


@pytest.mark.parametrize("size", [1e-60, 1e60])
def test_single_precision_takes_fields_in_any_unit(as_if_large, size):
    expansion = fi.KrylovBasis(SPACE).expand(size * NOISE, SHIFT, tolerance=1e-2)
    found = expansion.resolve(smoothing, 1e-4).fields() / size
    assert 1e-8 < distance(found, exactly(smoothing)) < 1e-4


@pytest.mark.parametrize("capacity", [1e-90, 1e90])
def test_matrices_beyond_single_precision_stay_in_double(as_if_large, capacity):
    space = fi.LumpedMassP1(GRID, diffusivity=capacity, capacity=capacity)
    expansion = fi.KrylovBasis(space).expand(NOISE, SHIFT, tolerance=1e-2)
    assert distance(expansion.resolve(smoothing, 1e-4).fields(), exactly(smoothing)) < 1e-4


@pytest.mark.parametrize(("reaction", "suits"), [(1.0, True), (1e-4, False)])
def test_a_mode_far_below_the_shift_rules_single_precision_out(as_if_large, reaction, suits):
    space = fi.LumpedMassP1(GRID, boundary=fi.Neumann(0), reaction=reaction)
    assert fi.KrylovBasis(space).factors(SHIFT).suits_single_precision == suits


def test_an_ill_conditioned_matrix_is_solved_in_double_precision(as_if_large):
    space = fi.GalerkinP1(fi.Mesh.interval(3000))
    rod = system_of(space).pencil
    loads = np.ones((1, rod.size))
    found = rod.factors(1.0, rough=True).roughly(loads, 1e-2)
    assert distance(found[0], spsolve(rod.shifted(1.0), loads[0])) < 1e-9


def test_steps_that_cannot_be_refined_give_way_to_exact_ones(as_if_large, monkeypatch):
    monkeypatch.setattr(pencil, "_LEAST_ACCURACY", 1e-4)
    answer = fi.KrylovBasis(SPACE).expand(NOISE, SHIFT, tolerance=1e-2).resolve(smoothing, 1e-10)
    assert answer.converged
    assert distance(answer.fields(), exactly(smoothing)) < 1e-10


def test_a_refined_solver_offers_no_rough_steps():
    space = fi.GalerkinP1(GRID, diffusivity=lambda x: 1 + 1e10 * (abs(x - 0.5) < 0.2).all(axis=0))
    made = system_of(space).pencil.factors(SHIFT, solver="multigrid")
    assert made.refined
    assert made.iteration is None


@pytest.mark.parametrize("solver", ["auto", "multigrid"])
def test_poles_are_taken_with_exact_steps_and_a_direct_solver_alone(as_if_large, solver):
    basis = fi.KrylovBasis(SPACE, max_vectors=300, solver=solver)
    expansion = basis.expand(NOISE, 2000.0, tolerance=1e-2)
    answer, stages = with_stages(expansion.resolve, resonant, 1e-2)
    assert ("factoring at the poles" in stages) == (solver == "auto")
    assert answer.converged == (solver == "auto")
    assert not answer.converged or distance(answer.fields(), exactly(resonant)) < 1e-7


def test_vectors_in_single_precision_give_way_beside_an_exact_solver(as_if_large, monkeypatch):
    monkeypatch.setenv("FRACINV_FACTORIZATION", "superlu")
    basis = fi.KrylovBasis(SPACE, max_vectors=300)
    tight = basis.expand(NOISE, 2000.0, tolerance=1e-2).resolve(smoothing, 1e-10)
    assert distance(tight.fields(), exactly(smoothing)) < 1e-10
    with_poles = basis.expand(NOISE, 2000.0, tolerance=1e-2).resolve(resonant, 1e-2)
    assert distance(with_poles.fields(), exactly(resonant)) < 1e-7


def test_poles_are_fitted_again_for_a_tighter_tolerance():
    kept = KeptPoles(PENCIL)
    poles = kept.fitted(resonant, 500.0, 1e-4, SHIFT)
    assert kept.known(resonant, 1e-3) is poles
    assert kept.known(resonant, 1e-6) is None


def test_factors_at_poles_are_not_kept_beyond_the_memory(monkeypatch):
    monkeypatch.setenv("FRACINV_MEMORY", "1MB")
    resolvents = Resolvents(PENCIL)
    resolvents(POLES[0], LOADS, refined=False)
    assert with_stages(lambda: resolvents(POLES[0], LOADS, refined=False))[1] == ["factoring"]


def test_kept_factors_at_poles_do_not_hinder_pickling():
    resolvents = Resolvents(PENCIL)
    resolvents(POLES[0], LOADS, refined=False)
    found = pickle.loads(pickle.dumps(resolvents))(POLES[0], LOADS, refined=False)
    assert distance(found[0], spsolve(PENCIL.shifted(-POLES[0]), LOADS[0])) < 1e-10


def test_the_factors_of_ranks_solve_alone_in_another_process():
    sent = pickle.loads(pickle.dumps(replace(PENCIL.factors(SHIFT), solver="petsc")))
    assert sent.solver == "auto"
    assert distance(sent(LOADS)[0], spsolve(PENCIL.shifted(SHIFT), LOADS[0])) < 1e-10


def test_a_chosen_library_takes_the_place_of_fronts(as_if_large, monkeypatch):
    monkeypatch.setenv("FRACINV_FACTORIZATION", "superlu")
    found = PENCIL.factors(SHIFT, rough=True).roughly(LOADS, 1e-2)
    assert distance(found[0], spsolve(PENCIL.shifted(SHIFT), LOADS[0])) < 1e-12


def test_factors_that_would_not_fit_are_refused(as_if_large, monkeypatch):
    monkeypatch.setattr(pencil.Pencil, "fill", 1e12)
    with pytest.raises(fi.FracinvError, match="The factorisation needs about"):
        PENCIL.factors(SHIFT)
    monkeypatch.setattr(pencil.Pencil, "can_factor", False)
    monkeypatch.setattr(multigrid, "_MOST_ITERATIONS", 1)
    with pytest.raises(fi.FracinvError, match="direct solver cannot take over. The factorisation"):
        PENCIL.factors(SHIFT)(LOADS)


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


@pytest.mark.parametrize("other", [{"tol": 1e-9}, {"max_vectors": 50}, {"solver": "multigrid"}])
def test_bases_with_other_settings_are_not_alike(other):
    assert krylov.is_made_alike(fi.KrylovBasis(SPACE), fi.KrylovBasis(SPACE))
    assert not krylov.is_made_alike(fi.KrylovBasis(SPACE), fi.KrylovBasis(SPACE, **other))


def band(eigenvalues):
    return np.exp(-((np.log(eigenvalues[:, None].clip(1) / 1500) / 0.2) ** 2))


def test_a_variance_beyond_the_budget_warns():
    with collected_warnings() as doubts:
        fi.KrylovBasis(SPACE, max_vectors=48).variance(band, SHIFT)
    assert any("did not converge" in doubt for doubt in doubts)


def test_sampling_goes_on_until_its_goal_or_its_limit(monkeypatch):
    monkeypatch.setattr(variance, "_CHEAP", 0)
    monkeypatch.setattr(variance, "_GOAL", 0.0)
    monkeypatch.setattr(variance, "_MOST_SAMPLES", 3 * variance._BLOCK)
    stages = with_stages(fi.KrylovBasis(SPACE).variance, lambda v: smoothing(v)[:, 0], SHIFT)[1]
    assert stages.count("sampling the posterior") == 3


def test_threads_treat_floating_point_errors_as_their_caller_does(monkeypatch):
    monkeypatch.setattr(machine, "thread_count", lambda _: 2)
    both = threading.Barrier(2, timeout=10)

    def setting(_):
        both.wait()
        return np.geterr()["divide"]

    with np.errstate(divide="raise"):
        assert machine.side_by_side(setting, range(2), 0) == ["raise", "raise"]
