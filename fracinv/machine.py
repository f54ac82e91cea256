"""What the machine can hold, and how many threads work at once."""

import os
import re
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ContextDecorator, suppress
from contextvars import copy_context
from functools import cache, lru_cache
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from fracinv.errors import FracinvError

_SETTING = "FRACINV_MEMORY"
_SIZE = re.compile(r"(\d+\.?\d*) *([kmgt])(i?)b?", re.I)
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
# Slurm counts memory in these.
_MEBIBYTE = 2**20
# Work on shorter vectors than this does not repay the start of a thread. Memory is the bottleneck
# of such work, so more threads than the second number gain nothing.
LONG = 30_000
_MOST_THREADS = 8

_Part = TypeVar("_Part")
_Outcome = TypeVar("_Outcome")


def memory_limit() -> float:
    """Return the bytes that this process may use: as the user says, or the least of all limits."""
    if setting := os.environ.get(_SETTING, "").strip():
        return _stated_size(setting)
    import psutil

    limits = [psutil.virtual_memory().total, *_group_limits(), _slurm_limit()]
    with suppress(ImportError):
        import resource

        limits += [resource.getrlimit(k)[0] for k in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return float(min(limit for limit in limits if limit > 0))


def _stated_size(setting: str) -> float:
    match = _SIZE.fullmatch(setting)
    if not match or not float(match[1]):
        raise FracinvError(
            f"{_SETTING} is {setting!r:.60}; set it to a size such as 16GB or 500MB, or unset it."
        )
    base = 1024.0 if match[3] else 1000.0
    return float(match[1]) * base ** (1 + "kmgt".index(match[2].lower()))


def _group_limits() -> list[int]:
    """Return the limits of the control groups around this process, which psutil does not know.

    Containers, systemd and Slurm set them, often on a group above the process's own.
    """
    groups = [PurePosixPath()]
    with suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = PurePosixPath(path.lstrip("/"))
                groups += [own, *own.parents]
    files = [_GROUPS / group / name for group in groups for name in ("memory.max", "memory.high")]
    files += [_GROUPS / "memory" / group / "memory.limit_in_bytes" for group in groups]
    limits = []
    for file in files:
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return limits


def _slurm_limit() -> int:
    """Return a job's memory, or 0. Some clusters enforce it without control groups."""

    def count(name: str) -> int:
        text = os.environ.get(name, "")
        return int(text) if text.isdecimal() else 0

    by_processors = count("SLURM_MEM_PER_CPU") * count("SLURM_CPUS_ON_NODE")
    return _MEBIBYTE * (count("SLURM_MEM_PER_NODE") or by_processors)


def require_memory(needed: float, purpose: str, cure: str) -> None:
    """Refuse, before anything is allocated, work that would exhaust the machine."""
    if needed > 1e8 and needed > 0.75 * (limit := memory_limit()):
        raise FracinvError(
            f"{purpose} needs about {needed / 1e9:.3g} GB of memory and the machine has "
            f"{limit / 1e9:.3g} GB; {cure}. If it has more, set {_SETTING}."
        )


@lru_cache(maxsize=1)
def _blas_libraries(n_modules: int) -> list[Any]:
    """Search anew whenever modules were imported, since each may bring a BLAS of its own."""
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    # One that was built without threads, as cvxopt's is, says nothing of the user's limit.
    return [each for each in libraries if getattr(each, "threading_layer", None) != "disabled"]


class _OneBlasThread(ContextDecorator):
    """Holds BLAS to one thread while any caller, in any thread, is inside.

    NumPy and SciPy each bring a thread pool that spins while the other works, so small calls that
    alternate between them run several times faster on one thread. `allowed` is the number of
    threads that BLAS had outside, which is how users limit them.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depth = 0
        self._held: dict[str, tuple[Any, int]] = {}
        self.allowed = 1

    def __enter__(self) -> None:
        with self._lock:
            libraries = _blas_libraries(len(sys.modules))
            if not self._depth:
                self.allowed = min((each.num_threads for each in libraries), default=1)
            for library in libraries:
                if library.filepath not in self._held:
                    self._held[library.filepath] = (library, library.num_threads)
                    library.set_num_threads(1)
            self._depth += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            while self._held and not self._depth:
                library, count = self._held.popitem()[1]
                library.set_num_threads(count)


one_blas_thread = _OneBlasThread()


def thread_count(length: int) -> int:
    """Return the number of threads for work on vectors of some length."""
    if length < LONG:
        return 1
    with one_blas_thread:
        return min(one_blas_thread.allowed, _MOST_THREADS)


def even_parts(count: int, n_parts: int) -> list[slice]:
    """Cut a range into up to `n_parts` slices of nearly one size."""
    n_parts = max(min(n_parts, count), 1)
    return [slice(count * k // n_parts, count * (k + 1) // n_parts) for k in range(n_parts)]


@cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MOST_THREADS - 1, thread_name_prefix="fracinv")


if hasattr(os, "register_at_fork"):  # A child process inherits no threads.
    os.register_at_fork(after_in_child=_helpers.cache_clear)


def side_by_side(
    work: Callable[[_Part], _Outcome], parts: Iterable[_Part], length: int
) -> list[_Outcome]:
    """Do some work on vectors of a length for each part, in threads if those are long."""
    waiting = deque(enumerate(parts))
    count = min(thread_count(length), len(waiting))
    if count <= 1:
        return [work(part) for _, part in waiting]
    outcomes: list[Any] = [None] * len(waiting)

    def drain() -> None:
        try:
            while True:
                try:
                    number, part = waiting.popleft()
                except IndexError:
                    return
                outcomes[number] = work(part)
        finally:
            waiting.clear()  # After a failure or Ctrl-C, the other threads stop too.

    with one_blas_thread:
        # The context carries NumPy's handling of floating-point errors.
        helping = [_helpers().submit(copy_context().run, drain) for _ in range(count - 1)]
        try:
            drain()
        finally:
            started = [each for each in helping if not each.cancel()]
            wait(started)
    for each in started:
        each.result()
    return outcomes
