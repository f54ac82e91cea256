"""What the machine can hold, and how many threads its BLAS uses."""

import os
import threading
from contextlib import AbstractContextManager, ContextDecorator, nullcontext, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from fracinv.errors import FracinvError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """Return the bytes that this process may use, or 8 GB where the system does not say."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return float(min((limit for limit in limits if limit > 0), default=8e9))


def require_memory(needed: float, purpose: str, cure: str) -> None:
    """Refuse, before anything is allocated, work that would exhaust the machine."""
    if needed > 1e8 and needed > 0.75 * (limit := memory_limit()):
        raise FracinvError(
            f"{purpose} needs about {needed / 1e9:.3g} GB of memory and the machine has "
            f"{limit / 1e9:.3g} GB; {cure}."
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
