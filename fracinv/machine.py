"""What the machine can hold."""

import os
from contextlib import suppress
from pathlib import Path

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
