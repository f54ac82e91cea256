"""The hook through which long work tells how far it is."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Hook = Callable[[str, int, int | None], None]

_hook: ContextVar[Hook | None] = ContextVar("fracinv_progress", default=None)


@contextmanager
def report_progress(hook: Hook) -> Iterator[None]:
    """Call ``hook(stage, done, total)`` during long work inside the ``with`` block.

    `total` is ``None`` where it is not known in advance.
    """
    token = _hook.set(hook)
    try:
        yield
    finally:
        _hook.reset(token)


def report(stage: str, done: int = 0, total: int | None = None) -> None:
    """Tell the hook, if there is one."""
    if (hook := _hook.get()) is not None:
        hook(stage, done, total)
