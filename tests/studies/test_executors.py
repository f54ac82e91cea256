import multiprocessing
import os
import signal
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from dask.distributed import Client, LocalCluster

import fracinv as fi

LINES = [fi.Mesh.interval(n) for n in (16, 32, 64, 128)]


def same(study, other):
    return all(np.array_equal(study.errors[name], other.errors[name]) for name in study.errors)


def test_dask_gives_the_serial_numbers_though_a_worker_is_killed(tmp_path):
    parent, marker = os.getpid(), str(tmp_path / "killed")

    class Mortal(fi.LumpedMassP1):
        def assemble_mass(self):
            if os.getpid() != parent and self.n_dofs == 257 and not os.path.exists(marker):
                os.mkdir(marker)
                os.kill(os.getpid(), signal.SIGKILL)
            return super().assemble_mass()

    problem = (lambda mesh: Mortal(mesh, reaction=lambda x: x[0]), LINES)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        parallel = fi.convergence_study(*problem, executor=client)
    assert os.path.exists(marker)
    assert same(parallel, fi.convergence_study(*problem))


@pytest.mark.parametrize(
    "pool",
    [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, multiprocessing.get_context("spawn"))],
    ids=["threads", "processes"],
)
def test_standard_executors_give_the_serial_numbers(pool):
    problem = (lambda mesh: fi.GalerkinP1(mesh, diffusivity=2), LINES)
    with pool(2) as executor:
        assert same(
            fi.convergence_study(*problem, executor=executor), fi.convergence_study(*problem)
        )


def test_an_interrupt_costs_no_finished_case(tmp_path):
    def interrupt(stage, done, total):
        if (stage, done) == ("running cases", 2):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), fi.report_progress(interrupt):
        fi.convergence_study(fi.GalerkinP1, LINES, cache=tmp_path)
    counts = []
    with fi.report_progress(
        lambda stage, done, _: stage == "running cases" and counts.append(done)
    ):
        resumed = fi.convergence_study(fi.GalerkinP1, LINES, cache=tmp_path)
    assert counts == [2, 3, 4]
    assert same(resumed, fi.convergence_study(fi.GalerkinP1, LINES))


def test_a_changed_setting_never_meets_a_stale_case(tmp_path):
    hidden = {"k": 1.0, "wave": 1.0}

    def discretize(mesh):
        return fi.GalerkinP1(mesh, diffusivity=hidden["k"])

    def initial(x):
        return np.sin(hidden["wave"] * np.pi * x[0])

    settings = {"initial": initial, "times": (0.5, 1.5)}
    for change in [{}, {"alpha": 1.2}, {"mu": 0.3}, {"k": 1.001}, {"wave": 2.0}]:
        (hidden if set(change) <= set(hidden) else settings).update(change)
        cached = fi.convergence_study(discretize, LINES[2:], cache=tmp_path, **settings)
        assert same(cached, fi.convergence_study(discretize, LINES[2:], **settings))


class Forgetful:
    """Settles the first task, and like dask never acknowledges that another was cancelled."""

    def __init__(self, settle):
        self._settle = [settle]

    def submit(self, *_):
        future = Future()
        if self._settle:
            self._settle.pop()(future)
        return future


@pytest.mark.parametrize(
    ("settle", "cause"),
    [
        (lambda future: future.set_exception(fi.FracinvError("A bad case")), "A bad case"),
        (Future.cancel, "scheduler is closed"),
    ],
)
def test_a_study_never_waits_for_cancelled_cases(settle, cause):
    with pytest.raises(fi.FracinvError, match=cause):
        fi.convergence_study(fi.GalerkinP1, LINES, executor=Forgetful(settle))


def test_a_closed_executor_is_refused():
    with ThreadPoolExecutor(1) as executor:
        pass
    with pytest.raises(fi.FracinvError, match="closed"):
        fi.convergence_study(fi.GalerkinP1, LINES, executor=executor)
