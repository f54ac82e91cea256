"""What the machine can hold, and how many threads its BLAS uses."""

import os
import re
import threading
from contextlib import AbstractContextManager, ContextDecorator, nullcontext, suppress
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

from fracinv.errors import FracinvError

_SETTING = "FRACINV_MEMORY"
_SIZE = re.compile(r"(\d+\.?\d*) *([kmgt])(i?)b?", re.I)
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
# Slurm counts memory in these.
_MEBIBYTE = 2**20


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


class _OneBlasThread(ContextDecorator):
    """Holds BLAS to one thread while any caller, in any thread, is inside.

    NumPy and SciPy each bring a thread pool that spins while the other works, so small calls that
    alternate between them run several times faster on one thread.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depth = 0

    @cached_property
    def _controller(self) -> Any:
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._depth:
                self._limits = self._controller.limit(limits=1, user_api="blas")
            self._depth += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if not self._depth:
                self._limits.restore_original_limits()


one_blas_thread = _OneBlasThread()


def threads_for(length: int) -> AbstractContextManager[None]:
    """Let BLAS use all cores only on vectors long enough to repay it."""
    return one_blas_thread if length < 300_000 else nullcontext()
