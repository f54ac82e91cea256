"""A job's memory on a cluster, and the loss of a worker."""

from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool

import pytest

import fracinv as fi
from fracinv import machine, parallel


def test_the_memory_that_slurm_gives_a_node_is_the_limit(monkeypatch):
    monkeypatch.delenv("FRACINV_MEMORY", raising=False)
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "50")
    assert machine.memory_limit() == 50 * 2**20


class KilledWorker(Exception):
    """Stands for dask's error, which is known by its name."""


@pytest.mark.parametrize("kind", [BrokenProcessPool, KilledWorker])
def test_a_lost_worker_is_explained(kind):
    future = Future()
    future.set_exception(kind())
    with pytest.raises(fi.FracinvError, match="worker was lost.*fewer workers"):
        parallel.result_of(future)
