"""Programs under mpiexec, whose ranks stay on this machine's shared memory."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import fracinv as fi
from fracinv.cli.main import main
from tests.support import ROOT, distance

PROGRAM = Path(__file__).with_name("program.py")
# Open MPI reads these, and other launchers ignore them.
SHARED_MEMORY = {
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,sm",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}
DISK = ROOT / "meshes" / "disk.msh"


@pytest.fixture(autouse=True)
def _with_mpi(request):
    if not (shutil.which("mpiexec") and importlib.util.find_spec("petsc4py")):
        leave = pytest.fail if request.config.getoption("--needs-mpi") else pytest.skip
        leave("PETSc and MPI are not installed; 'make test-mpi' sets them up.")


def on_ranks(count, *words, seconds=600):
    command = ["mpiexec", "-n", str(count), sys.executable, *map(str, words)]
    environment = os.environ | SHARED_MEMORY
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=seconds)


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    @cache
    def answer(case):
        folder = tmp_path_factory.mktemp(case)
        command = [sys.executable, PROGRAM, case, "direct", folder]
        subprocess.run(command, env=os.environ | SHARED_MEMORY, check=True)
        return np.load(folder / "rank-0.npz")

    return answer


@pytest.mark.parametrize("count", [1, 2, 4])
@pytest.mark.parametrize("case", ["plane", "solid"])
def test_every_rank_has_the_serial_answer(case, count, serial, tmp_path):
    done = on_ranks(count, PROGRAM, case, "petsc", tmp_path)
    assert done.returncode == 0, done.stderr
    files = {path.name for path in tmp_path.iterdir()}
    assert files == {"result.csv", *(f"rank-{rank}.npz" for rank in range(count))}
    for rank in range(count):
        found = np.load(tmp_path / f"rank-{rank}.npz")
        assert distance(found["forward"], found["exact"]) < 1e-5
        for name in ("alternating", "held"):
            assert distance(found[name], serial(case)[name]) < 1e-5, name
        # The search for the prior stops within a small share of the error bars.
        gap = np.linalg.norm(found["source"] - serial(case)["source"])
        assert gap < 0.02 * np.linalg.norm(found["std"])
        assert distance(found["std"], serial(case)["std"]) < 0.02


def test_the_first_rank_alone_writes_a_result(tmp_path):
    script = f"""
import fracinv as fi
space = fi.GalerkinP1(fi.Mesh.rectangle(8, 8))
model = fi.ForwardModel(space, 1.3, fi.KrylovBasis(space, solver="petsc"))
from mpi4py import MPI
data = fi.Snapshots([0.2, 0.6], model.solve([0.2, 0.6], 1, 1))
result = fi.AlternatingQBVSolver(model, 1e-3).solve(data)
stem = {str(tmp_path)!r} + f"/{{MPI.COMM_WORLD.rank}}"
result.write(stem + ".vtu")
result.save(stem + ".fracinv")
result.plot(stem + ".png")
fi.load(stem[:-1] + "0.fracinv")
import pickle, pytest
with pytest.raises(fi.FracinvError, match="cannot be pickled"):
    pickle.dumps(fi.BayesianSolver(model).solve(data.with_noise(1e-2, seed=0)))
"""
    done = on_ranks(2, "-c", script)
    assert done.returncode == 0, done.stderr
    assert {path.name for path in tmp_path.iterdir()} == {"0.vtu", "0.fracinv", "0.png"}


def invert(data, out, *more):
    snapshots = [f"--snapshot={t}={data}/snapshot_{t}.csv" for t in (0.05, 0.6)]
    return ["invert", str(DISK), "--alpha=1.3", "--method=bayes", *snapshots, f"--out={out}", *more]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    fields = ["--initial=x*(1-x^2-y^2)", "--source=5*(1-x^2-y^2)", "--noise=1e-2"]
    words = ["simulate", str(DISK), "--alpha=1.3", "--times", "0.05", "0.6", *fields]
    assert main([*words, f"--out={folder}"]) == 0
    return folder


def test_the_command_speaks_and_writes_once(data, tmp_path):
    assert main(invert(data, tmp_path / "serial", "--solver=direct")) == 0
    done = on_ranks(2, "-m", "fracinv", *invert(data, tmp_path / "ranks", "--solver=petsc"))
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Wrote") == 1
    assert sorted(os.listdir(tmp_path / "ranks")) == sorted(os.listdir(tmp_path / "serial"))
    assert "petsc4py" in json.dumps(json.loads((tmp_path / "ranks" / "summary.json").read_text()))
    found, alone = (fi.load(tmp_path / name / "result.fracinv") for name in ("ranks", "serial"))
    assert distance(found.source, alone.source) < 1e-5


def test_a_refusal_of_all_ranks_is_said_once(data, tmp_path):
    done = on_ranks(2, "-m", "fracinv", *invert(data / "nowhere", tmp_path, "--solver=petsc"))
    assert done.returncode == 2
    assert done.stderr.count("does not exist") == 1


def test_a_refusal_of_one_rank_ends_the_command(data, tmp_path):
    script = f"""
import sys
from mpi4py import MPI
from fracinv.cli.main import main
words = {invert(data, tmp_path / "out", "--solver=petsc")!r}
sys.exit(main([word.replace("0.6.csv", "0.6.csv" + "x" * MPI.COMM_WORLD.rank) for word in words]))
"""
    done = on_ranks(2, "-c", script, seconds=60)
    assert done.returncode != 0
    assert "on rank 1:" in done.stderr
    assert "does not exist" in done.stderr
    assert not (tmp_path / "out").exists()


def test_an_error_on_one_rank_ends_a_program():
    script = """
import fracinv as fi
space = fi.GalerkinP1(fi.Mesh.rectangle(8, 8))
model = fi.ForwardModel(space, 1.3, fi.KrylovBasis(space, solver="petsc"))
from mpi4py import MPI
model.solve([-1.0 if MPI.COMM_WORLD.rank else 1.0], 1)
"""
    done = on_ranks(2, "-c", script, seconds=60)
    assert done.returncode != 0
    assert "FracinvError" in done.stderr


def test_other_threads_are_refused():
    script = """
from concurrent.futures import ThreadPoolExecutor
import fracinv as fi
space = fi.GalerkinP1(fi.Mesh.rectangle(8, 8))
model = fi.ForwardModel(space, 1.3, fi.KrylovBasis(space, solver="petsc"))
print(ThreadPoolExecutor().submit(model.solve, [1.0], 1).exception())
"""
    assert "main thread alone" in on_ranks(1, "-c", script).stdout
