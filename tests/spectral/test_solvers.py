"""The Krylov basis on each linear solver, and in single precision, against exact modes."""

import pickle
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve
from threadpoolctl import threadpool_limits

import fracinv as fi
from fracinv import ranks
from fracinv.cli.main import main
from fracinv.discretization.base import system_of
from fracinv.errors import collected_warnings
from fracinv.linalg import factors, multigrid, pencil
from fracinv.linalg.resolvents import Resolvents
from fracinv.results.reconstruction import for_comparisons
from fracinv.spectral.krylov import basis as krylov
from fracinv.spectral.krylov import variance
from fracinv.spectral.krylov.poles import KeptPoles
from tests.support import ROOT, bump, distance, heater, quietly

TIMES = (0.05, 0.6)
SOLID = fi.LumpedMassP1(fi.Mesh.box(10, 11, 12))
GRID = fi.Mesh.rectangle(24, 25)
SPACE = fi.LumpedMassP1(GRID)
PENCIL = system_of(SPACE).pencil
NOISE = np.random.default_rng(0).standard_normal((1, SPACE.n_dofs))
LOADS = PENCIL.restrict(NOISE)
SHIFT = 300.0
POLES = np.array([1000, 1500, 2200, 3000, 3600]) * (1 + 0.002j)


def data_on(space, alpha=1.3, times=TIMES):
    exact = fi.ForwardModel(space, alpha).solve(times, bump, heater)
    return fi.Snapshots(times, exact).with_noise(1e-3, seed=0)


def alternating(space, basis, data, alpha=1.3):
    return quietly(fi.AlternatingQBVSolver(fi.ForwardModel(space, alpha, basis), 1e-3).solve, data)


def stages_of(work, *arguments):
    stages = []
    with fi.report_progress(lambda stage, *_: stages.append(stage)):
        return work(*arguments), stages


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


def band(eigenvalues):
    return np.exp(-((np.log(eigenvalues[:, None].clip(1) / 1500) / 0.2) ** 2))


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_each_solver_meets_the_tolerance(solver):
    data = data_on(SOLID)
    found, stages = stages_of(alternating, SOLID, fi.KrylovBasis(SOLID, solver=solver), data)
    assert found.converged
    assert ("factoring" in stages) == (solver == "direct")
    assert distance(found.source, alternating(SOLID, None, data).source) < 1e-6
    again = pickle.loads(pickle.dumps(found)).predict(0.3)
    assert distance(again, found.predict(0.3)) < 1e-6


def test_steps_that_prove_too_rough_are_taken_again(monkeypatch):
    monkeypatch.setattr(krylov, "_MARGIN_OF_STEPS", 1e3)
    data = data_on(SOLID)
    found = alternating(SOLID, fi.KrylovBasis(SOLID, solver="multigrid"), data)
    assert found.converged
    assert distance(found.initial, alternating(SOLID, None, data).initial) < 1e-6


def test_solves_that_cannot_be_accurate_enough_say_so(monkeypatch):
    monkeypatch.setattr(pencil, "_LEAST_ACCURACY", 1e-4)
    data = data_on(SOLID)
    found = alternating(SOLID, fi.KrylovBasis(SOLID, solver="multigrid"), data)
    assert distance(found.initial, alternating(SOLID, None, data).initial) > 1e-6
    assert not found.converged
    assert "iterative solves cannot be made accurate enough" in found.warnings[0]


def test_an_unknown_or_absent_solver_is_refused(monkeypatch, capsys):
    with pytest.raises(fi.FracinvError, match="one of 'auto', 'direct', 'multigrid', 'petsc'"):
        fi.KrylovBasis(SOLID, solver="amg")
    monkeypatch.setattr(ranks, "_joined", [])
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    with pytest.raises(fi.FracinvError, match="conda install -c conda-forge petsc4py"):
        fi.KrylovBasis(SOLID, solver="petsc")
    assert (
        main(
            ["invert", "no.msh", "--alpha=1", "--out=none", "--snapshot=1=u.csv", "--solver=petsc"]
        )
        == 2
    )
    assert "petsc4py" in capsys.readouterr().err


def test_the_command_line_takes_a_solver(tmp_path):
    words = ["simulate", str(ROOT / "meshes" / "disk.msh"), "--alpha=1.3", "--times=0.1"]
    words += ["--source=1", f"--out={tmp_path}"]
    assert main([*words, "--solver=multigrid"]) == 0
    by_multigrid = np.loadtxt(tmp_path / "snapshot_0.1.csv", delimiter=",", skiprows=1)[:, -1]
    assert main(words) == 0
    usual = np.loadtxt(tmp_path / "snapshot_0.1.csv", delimiter=",", skiprows=1)[:, -1]
    assert 0 < distance(by_multigrid, usual) < 1e-6


def test_calibration_shares_a_basis_with_a_chosen_solver():
    mesh = fi.Mesh.rectangle(12, 12)

    def build(diffusivity):
        space = fi.LumpedMassP1(mesh, diffusivity=diffusivity)
        return fi.ForwardModel(space, 1.3, fi.KrylovBasis(space, solver="direct"))

    data = data_on(fi.LumpedMassP1(mesh), times=(0.02, 0.1, 0.6))
    parameters = {"diffusivity": fi.Parameter(1.2)}
    found, stages = stages_of(quietly, fi.calibrate, build, data, parameters)
    assert found.parameters["diffusivity"] == pytest.approx(1, abs=0.05)
    assert 0 < stages.count("factoring") < 15


def test_a_second_data_set_keeps_the_factors_at_the_poles():
    space = fi.LumpedMassP1(fi.Mesh.rectangle(36, 37))
    basis = fi.KrylovBasis(space, max_vectors=700)
    first = data_on(space, 1.8, (0.2, 0.6))
    assert stages_of(alternating, space, basis, first, 1.8)[1].count("factoring") > 10
    second = first.with_noise(1e-2, seed=1)
    found, stages = stages_of(alternating, space, basis, second, 1.8)
    assert "factoring at the poles" in stages
    assert "factoring" not in stages
    assert distance(found.source, alternating(space, None, second, 1.8).source) < 1e-6
    other_times = fi.Snapshots((0.21, 0.6), first.values)
    found, stages = stages_of(alternating, space, basis, other_times, 1.8)
    assert stages.count("factoring") > 10
    assert distance(found.source, alternating(space, None, other_times, 1.8).source) < 1e-6


@cache
def large():
    """In metres and seconds, and large enough for dense fronts, single precision and threads."""
    grid = fi.Mesh.rectangle(178, 176)
    space = fi.LumpedMassP1(fi.Mesh(0.2 * grid.points, grid.cells), diffusivity=0.04 / 60**1.3)
    times = 60 * np.array(TIMES)
    exact = fi.ForwardModel(space, 1.3)
    values = exact.solve(times, lambda x: bump(5 * x), lambda x: heater(5 * x) / 60**1.3)
    return space, exact, fi.Snapshots(times, values).with_noise(3e-3, seed=0)


def test_a_large_mesh_gives_the_exact_modes_whole_answer():
    space, exact, data = large()
    learned = fi.BayesianSolver(exact).solve(data)
    held = {"priors": learned.priors, "noise": data.noise, "mesh_error": 0.3}
    truth = fi.BayesianSolver(exact, **held).solve(data)
    model = fi.ForwardModel(space, 1.3, fi.KrylovBasis(space))
    with threadpool_limits(2):
        found = fi.BayesianSolver(model, **held).solve(data)
        for name in found.unknowns:
            gap = np.linalg.norm(getattr(found, name) - getattr(truth, name))
            assert gap < 0.1 * np.linalg.norm(truth.std(name))
            assert 1e-3 < distance(found.std(name), truth.std(name)) < 0.05


def test_single_precision_gives_way_to_a_tight_tolerance():
    space, exact, data = large()
    scale = 50 * exact.basis.eigenvalues[0]

    def transfer(values):
        return (values / scale / (1 + values / scale) ** 3)[:, None, None]

    truth = exact.basis.expand(data.values[:1], scale).resolve(transfer).fields()
    expansion = fi.KrylovBasis(space).expand(data.values[:1], scale, tolerance=1e-2)
    assert 1e-8 < distance(expansion.resolve(transfer, 1e-4).fields(), truth) < 1e-4
    assert distance(expansion.resolve(transfer, 1e-9).fields(), truth) < 1e-9


def test_an_offset_costs_an_insulated_body_no_accuracy():
    space = fi.GalerkinP1(fi.Mesh.box(6, 7, 8), boundary=fi.Neumann())
    ripple = 0.01 * space.project(bump)
    exact = fi.ForwardModel(space, 1.3, fi.EigenBasis(space)).solve(TIMES, ripple)
    model = fi.ForwardModel(space, 1.3, fi.KrylovBasis(space))
    assert distance(model.solve(TIMES, 300 + ripple) - 300, exact) < 1e-6
    assert distance(model.solve(TIMES, 300), np.full(exact.shape, 300)) < 1e-13


def test_a_large_result_is_drawn_and_checked_by_rough_predictions(tmp_path):
    space, exact, data = large()
    model = fi.ForwardModel(space, 1.3, fi.KrylovBasis(space))
    result = quietly(fi.AlternatingQBVSolver(exact, 1e-2).solve, data)
    rough = for_comparisons(replace(result, model=model))
    assert 1e-8 < distance(rough.predict(data.times), result.predict(data.times)) < 5e-5
    replace(result, model=model).save(tmp_path / "result.fracinv")
    assert (fi.load(tmp_path / "result.fracinv", model=exact).source == result.source).all()


def test_a_preview_stops_at_its_size():
    noise = np.random.default_rng(0).standard_normal((1, SOLID.n_dofs))
    expansion = fi.KrylovBasis(SOLID).expand(noise, 100.0)

    def gentle(values):
        return 1 / (values[:, None, None] + 200)

    def wild(values):
        return np.sin(values)[:, None, None]

    assert len(expansion.previewed(gentle, 1e-3, 40).eigenvalues) < 15
    assert 40 <= len(expansion.previewed(wild, 1e-3, 40).eigenvalues) <= 50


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
    answer, stages = stages_of(expansion.resolve, resonant, 1e-2)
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
    assert stages_of(lambda: resolvents(POLES[0], LOADS, refined=False))[1] == ["factoring"]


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


@pytest.mark.parametrize("other", [{"tol": 1e-9}, {"max_vectors": 50}, {"solver": "multigrid"}])
def test_bases_with_other_settings_are_not_alike(other):
    assert krylov.is_made_alike(fi.KrylovBasis(SPACE), fi.KrylovBasis(SPACE))
    assert not krylov.is_made_alike(fi.KrylovBasis(SPACE), fi.KrylovBasis(SPACE, **other))


def test_a_variance_beyond_the_budget_warns():
    with collected_warnings() as doubts:
        fi.KrylovBasis(SPACE, max_vectors=48).variance(band, SHIFT)
    assert any("did not converge" in doubt for doubt in doubts)


def test_sampling_goes_on_until_its_goal_or_its_limit(monkeypatch):
    monkeypatch.setattr(variance, "_CHEAP", 0)
    monkeypatch.setattr(variance, "_GOAL", 0.0)
    monkeypatch.setattr(variance, "_MOST_SAMPLES", 3 * variance._BLOCK)
    stages = stages_of(fi.KrylovBasis(SPACE).variance, lambda v: smoothing(v)[:, 0], SHIFT)[1]
    assert stages.count("sampling the posterior") == 3
