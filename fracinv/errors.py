"""How fracinv refuses, and how it voices a doubt."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)
_collector: ContextVar[list[str] | None] = ContextVar("fracinv_warnings", default=None)


class FracinvError(ValueError):
    """A refusal. The message names the cause and the cure."""


class FracinvWarning(UserWarning):
    """A doubt about a result. Results keep the same text in ``warnings``."""


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings in a list, instead of issuing them."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


def warn(messages: Iterable[str]) -> None:
    """Issue each message as a warning that points at the caller's own line."""
    if (collector := _collector.get()) is not None:
        collector += [message for message in messages if message not in collector]
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    for message in messages:
        warnings.warn(message, FracinvWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 30) -> str:
    """Spell out the known names for a message."""
    spelled = [repr(name) for name in names]
    more = f" and {len(spelled) - most} more" if len(spelled) > most else ""
    return ", ".join(spelled[:most]) + more if spelled else "none"
