"""The Krylov basis on each linear solver, and in single precision, against exact modes."""

import pickle
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import fracinv as fi
from fracinv import ranks
from fracinv.cli.main import main
from fracinv.inverse.result import for_comparisons
from fracinv.linalg import pencil
from fracinv.spectral.krylov import basis as krylov
from tests.support import ROOT, bump, distance, heater, quietly

TIMES = (0.05, 0.6)
SOLID = fi.LumpedMassP1(fi.Mesh.box(10, 11, 12))


def data_on(space, alpha=1.3, times=TIMES):
    exact = fi.ForwardModel(space, alpha).solve(times, bump, heater)
    return fi.Snapshots(times, exact).with_noise(1e-3, seed=0)


def alternating(space, basis, data, alpha=1.3):
    return quietly(fi.AlternatingQBVSolver(fi.ForwardModel(space, alpha, basis), 1e-3).solve, data)


def stages_of(work, *arguments):
    stages = []
    with fi.report_progress(lambda stage, *_: stages.append(stage)):
        return work(*arguments), stages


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
