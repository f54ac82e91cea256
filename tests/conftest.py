import gc

import matplotlib
import pytest
from threadpoolctl import threadpool_limits

import fracinv  # noqa: F401 - loads both BLAS libraries before their threads are limited

matplotlib.use("Agg")


def pytest_addoption(parser):
    parser.addoption("--needs-mpi", action="store_true", help="fail, not skip, without MPI")


def pytest_collection_finish():
    """Keep the garbage collector from walking all modules and tests again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True, scope="session")
def _one_thread():
    """The problems here are small, and run faster without BLAS's threads."""
    with threadpool_limits(1):
        yield
