"""The processes of an MPI program, which all run the same steps. Without MPI there is one."""

import os
import platform
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

from fracinv.arrays import PathLike
from fracinv.errors import FracinvError

_Value = TypeVar("_Value")

_HOW_TO_GET = (
    'The solver "petsc" needs the packages petsc4py and mpi4py, built on one MPI. The easiest way '
    "is 'conda install -c conda-forge petsc4py mpi4py'; with PETSc and MPI on the system, "
    "'pip install fracinv[petsc]' builds them."
)
# Launchers tell a process its rank in one of these variables: Open MPI, PMIx and MPICH.
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
# The seconds for which a rank that has failed waits for the others to do so too.
_PATIENCE = 3.0


class Ranks:
    """All processes of the program. `gathered` must be called by every one."""

    def __init__(self, communicator: Any) -> None:
        self.communicator = communicator
        self.rank: int = communicator.rank
        self.count: int = communicator.size
        self.n_machines = len(set(self.gathered(platform.node())))
        # A rank that has failed must not get in the way of the others' messages.
        self._aside = communicator.Dup()

    def share(self, length: int, rank: int | None = None) -> slice:
        """Return the part of a range that falls to a rank, by default to this one."""
        rank = self.rank if rank is None else rank
        return slice(length * rank // self.count, length * (rank + 1) // self.count)

    def gathered(self, value: _Value) -> list[_Value]:
        return list(self.communicator.allgather(value))

    def failures(self, message: str) -> list[str] | None:
        """Return every rank's message if all have failed, or ``None`` if some still work."""
        arrived = self._aside.Ibarrier()
        deadline = time.monotonic() + _PATIENCE
        while not arrived.Test():
            if time.monotonic() > deadline:
                return None
            time.sleep(_PATIENCE / 100)
        return list(self._aside.allgather(message))

    def abort(self, status: int) -> None:
        """End all ranks at once, since the others would wait for this one for ever."""
        if self.count > 1:
            sys.stdout.flush()
            sys.stderr.flush()
            self.communicator.Abort(status)


_joined: list[Ranks] = []
_sharing: ContextVar[Ranks | None] = ContextVar("sharing", default=None)


def join() -> Ranks:
    """Start MPI and PETSc. From then on, an uncaught error on one rank ends them all."""
    if threading.current_thread() is not threading.main_thread():
        raise FracinvError(
            'The solver "petsc" works in the main thread alone, since all ranks must take the same '
            "steps in the same order; leave the executor out."
        )
    if not _joined:
        try:
            from mpi4py import MPI
            from petsc4py import PETSc  # noqa: F401
        except (ImportError, RuntimeError) as error:
            raise FracinvError(f"{_HOW_TO_GET} Here: {error}") from error
        ranks = Ranks(MPI.COMM_WORLD)
        launched = (os.environ.get(name, "") for name in _RANK_VARIABLES)
        if ranks.count == 1 and any(rank.isdecimal() and int(rank) for rank in launched):
            raise FracinvError(
                "Each process finds itself alone, so mpiexec belongs to another MPI than mpi4py; "
                "use the mpiexec that came with it."
            )
        _abort_after_errors(ranks)
        _joined.append(ranks)
    return _joined[0]


def joined() -> Ranks | None:
    """Return the ranks, if this program has joined any."""
    return _joined[0] if _joined else None


def _abort_after_errors(ranks: Ranks) -> None:
    report = sys.excepthook

    def report_and_abort(*details: Any) -> None:
        report(*details)
        ranks.abort(1)

    sys.excepthook = report_and_abort


def is_first() -> bool:
    """Tell whether this is the process that speaks and writes for all."""
    return not (_joined and _joined[0].rank)


@contextmanager
def written_once(path: PathLike, *, is_shared: bool) -> Iterator[PathLike]:
    """Yield the path, or for what all ranks share, on all but the first one that is thrown away.

    What is written may take the work of all ranks, so they all go through the motions. They leave
    together, so that any may then read the file.
    """
    if not is_shared or is_first():
        yield path
    else:
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder, Path(path).name)
    if is_shared:
        join().communicator.Barrier()


@contextmanager
def sharing_work(ranks: Ranks) -> Iterator[None]:
    """Let the work inside be shared out, where it can be. All ranks must do the same work."""
    token = _sharing.set(ranks)
    try:
        yield
    finally:
        _sharing.reset(token)


def sharing() -> Ranks | None:
    """Return the ranks that share the present work, if any do."""
    return _sharing.get()
