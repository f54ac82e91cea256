import subprocess
import sys
import threading
from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import scipy.sparse as sp

import fracinv as fi
from fracinv import machine, parallel
from fracinv.linalg import factorization


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """Return the root of the control groups on a machine of 0.9 GB."""
    for name in ("FRACINV_MEMORY", "SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=9e8))
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    return tmp_path


class KilledWorker(Exception):
    """Stands for dask's error, which is known by its name."""


@pytest.mark.parametrize(
    ("own", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("0::/user.slice/run.scope", "user.slice/run.scope/memory.high"),
        ("3:cpu:/a\n2:memory:/slurm/job", "memory/slurm/memory.limit_in_bytes"),
        ("0::/outside", "memory.max"),
    ],
)
def test_a_limit_on_any_enclosing_group_counts(groups, own, file):
    (groups / "own").write_text(own)
    (groups / file).parent.mkdir(parents=True, exist_ok=True)
    (groups / file).write_text("max\n")
    assert machine.memory_limit() == 9e8
    (groups / file).write_text("500000000\n")
    assert machine.memory_limit() == 5e8


def test_slurm_lowers_the_limit_and_the_user_overrides_all(groups, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "3")
    assert machine.memory_limit() == 300 * 2**20
    for setting, size in (("64GB", 64e9), ("1.5 GiB", 1.5 * 2**30), ("500m", 5e8)):
        monkeypatch.setenv("FRACINV_MEMORY", setting)
        assert machine.memory_limit() == size
    monkeypatch.setenv("FRACINV_MEMORY", "16")
    with pytest.raises(fi.FracinvError, match="such as 16GB"):
        machine.memory_limit()


@pytest.mark.parametrize(
    ("error", "most_entries", "cause"),
    [
        (MemoryError(), 2, "32-bit counts, so more memory would not help"),
        (MemoryError(), 3, "exhausted the memory;"),
        (RuntimeError("SUPERLU_MALLOC fails for buf"), 3, "exhausted the memory;"),
        (RuntimeError("Factor is exactly singular"), 3, "singular"),
    ],
)
def test_a_failed_factorisation_names_its_cause(groups, monkeypatch, error, most_entries, cause):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(factorization, "splu", fail)
    monkeypatch.setattr(factorization, "_MOST_ENTRIES", most_entries)
    with pytest.raises(fi.FracinvError, match=cause):
        factorization.factorize(sp.identity(3, format="csr"), definite=False)


def test_threads_treat_floating_point_errors_as_their_caller_does(monkeypatch):
    monkeypatch.setattr(machine, "thread_count", lambda _: 2)
    both = threading.Barrier(2, timeout=10)

    def setting(_):
        both.wait()
        return np.geterr()["divide"]

    with np.errstate(divide="raise"):
        assert machine.side_by_side(setting, range(2), 0) == ["raise", "raise"]


def test_the_memory_that_slurm_gives_a_node_is_the_limit(monkeypatch):
    monkeypatch.delenv("FRACINV_MEMORY", raising=False)
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "50")
    assert machine.memory_limit() == 50 * 2**20


@pytest.mark.parametrize("kind", [BrokenProcessPool, KilledWorker])
def test_a_lost_worker_is_explained(kind):
    future = Future()
    future.set_exception(kind())
    with pytest.raises(fi.FracinvError, match="worker was lost.*fewer workers"):
        parallel.result_of(future)


def test_a_blas_that_loads_later_is_held_to_one_thread_too():
    program = """
from threadpoolctl import threadpool_info, threadpool_limits
from fracinv.machine import one_blas_thread

with one_blas_thread:
    pass
import cvxopt.cholmod

with threadpool_limits(2):
    before = [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]
    with one_blas_thread:
        inside = {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}
    after = [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]
assert inside == {1} and after == before and 2 in after
assert one_blas_thread.allowed == 2
"""
    subprocess.run([sys.executable, "-c", program], check=True)
